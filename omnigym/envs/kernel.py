"""The dynamics, written once: a batch of seasons, each advanced to its next decision.

Arrivals come from one unit-rate Poisson process, which the total expected demand maps to season
time. An alias table then picks the stream, in constant time for any number of stores. A season's
random numbers are a SplitMix64 sequence that starts from its slot's key and its episode number,
so no action can change an arrival.

Mispredicted branches would cost more than all the arithmetic. So the seasons of a block take
their arrivals in rounds, and whatever happens to an arrival is a row of one table of outcomes: a
sale through some option, a loss, or nothing. Indices are cast to unsigned, which spares numba's
test for negative ones.
"""

import math

import numpy as np
from numpy import uint32, uint64

from omnigym.arrays import Array
from omnigym.jit import inline_kernel, lean_kernel

# Columns of ``slots``. The stock by location follows, and then a place that is always empty.
PHASE, SEGMENT, PENDING, CURSOR, OUTCOME, STOCK = range(6)
RUNNING, OVER, STAGED = range(3)  # STAGED: to begin with the stock and cursor that it holds
# Rows of ``words``.
KEY, EPISODE, RANDOM = range(3)
# Rows of ``totals``: those of ``info``, then the rest. INTENSITY is the expected arrivals so far.
PROFIT, REVENUE, HANDLING_COST, LEFTOVER_COST, STOCKOUT_TIME = range(5)
REWARD, PAID, TIME, INTENSITY = range(5, 9)
# Rows of ``flags``.
TERMINATED, INVALID = range(2)
# Columns of ``streams``, whose last row stands for no stream: the outcome that is taken at once
# and its place, the first offer's place, the range of the other offers, the outcome of a loss,
# and the request's entry in the observation. Then come the outcomes of each action.
FIRST, FIRST_PLACE, OFFER_PLACE, OTHERS_START, OTHERS_STOP, LOST, ONE_HOT, ACTIONS = range(8)
# Columns of ``outcomes``, whose last row is that nothing happens, and of ``amounts``.
PLACE, UNITS, COUNT_ROW = range(3)
MARGIN, COST = range(2)
# Columns of ``places``.
FULL_STOCK, UNIT_LEFTOVER_COST, DIVISOR = range(3)
# Columns of ``segments``: its start, the expected arrivals before it, the total rate's line, and
# its width if any rate moves within it.
KNOT, BEFORE, LEVEL, SLOPE, WIDTH = range(5)

BLOCK = 256
_GAMMA = uint64(0x9E3779B97F4A7C15)


def _ziggurat_edges() -> Array:
    """Marsaglia and Tsang's 256 layers of equal area under exp(-x); layer 0 holds the tail."""
    edges = [_TAIL + 1, _TAIL]
    area = (_TAIL + 1) * math.exp(-_TAIL)
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_TAIL = 7.69711747013104972
_EDGES = _ziggurat_edges()
_HEIGHTS = np.exp(-_EDGES)


@inline_kernel
def _mix(word: uint64) -> uint64:
    word = (word ^ (word >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> uint64(27))) * uint64(0x94D049BB133111EB)
    return word ^ (word >> uint64(31))


@inline_kernel
def _fraction(word: uint64) -> float:
    return float(np.int64(word >> uint64(11))) * 2.0**-53


@lean_kernel
def _outside_layer(word: uint64) -> float:
    """The ziggurat's rare path. Its further random numbers branch off from ``word``."""
    shift = 0.0
    while True:
        layer = int(word & uint64(255))
        x = _fraction(word) * _EDGES[layer]
        if x < _EDGES[layer + 1]:
            return shift + x
        height = _fraction(_mix(word + _GAMMA))
        if layer == 0:
            shift += _TAIL
        elif _HEIGHTS[layer] + height * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return shift + x
        word = _mix(word + _GAMMA + _GAMMA)


@inline_kernel
def exponential(word: uint64) -> float:
    """A standard exponential variate from 64 random bits."""
    layer = word & uint64(255)
    x = _fraction(word) * _EDGES[layer]
    return x if x < _EDGES[layer + uint64(1)] else _outside_layer(word)


@lean_kernel
def advance(
    actions: Array,
    streams: Array,
    outcomes: Array,
    amounts: Array,
    places: Array,
    segments: Array,
    aliases: Array,
    script: Array,
    slots: Array,
    words: Array,
    totals: Array,
    counts: Array,
    flags: Array,
    stockout_stock: Array,
    ledger: Array,
    observations: Array,
    masks: Array,
    queue: Array,
) -> None:
    """Apply each running season's action, begin each other season, and go on to a decision.

    With no ``actions`` at all, running seasons stay as they are and only the staged ones begin.
    ``script`` holds ``(time, stream)`` rows for seasons with a cursor, ended by an infinite time.
    ``ledger`` may be empty; otherwise it counts each season's arrivals by stream, and then its
    sales by option. ``queue`` is scratch space for two blocks.
    """
    locations, no_stream, nothing = len(places), len(streams) - 1, len(outcomes) - 1
    horizon, all_arrivals = segments[-1, KNOT], segments[-1, BEFORE]
    stepping, keeps_ledger = len(actions) > 0, len(ledger) > 0
    for block in range(0, len(slots), BLOCK):
        size = 0
        for number in range(block, min(block + BLOCK, len(slots))):
            env = uint64(number)
            phase = slots[env, PHASE]
            if stepping and phase == RUNNING:
                stream = min(uint32(slots[env, PENDING]), uint32(no_stream))
                action = uint32(actions[env])
                outcome = streams[stream, ACTIONS + action]
                stocked = slots[env, STOCK + outcomes[outcome, PLACE]] > 0
                slots[env, OUTCOME] = outcome if stocked else streams[stream, LOST]
                flags[INVALID, env] = (action > 0) & ~stocked
            elif stepping or phase == STAGED:
                if phase == OVER:
                    slots[env, CURSOR] = -1
                    for place in range(locations):
                        slots[env, STOCK + place] = places[place, FULL_STOCK]
                slots[env, PHASE], slots[env, SEGMENT], slots[env, OUTCOME] = STAGED, 0, nothing
                words[EPISODE, env] += uint64(1)
                words[RANDOM, env] = _mix(words[KEY, env] + _mix(words[EPISODE, env]))
                for row in range(INTENSITY + 1):
                    totals[row, env] = 0.0
                for row in range(len(counts)):
                    counts[row, env] = 0
                if keeps_ledger:
                    for column in range(ledger.shape[1]):
                        ledger[env, column] = 0
                flags[INVALID, env] = False
                empty = slots[env, STOCK] == 0
                totals[STOCKOUT_TIME, env] = 0.0 if empty else -1.0
                for place in range(locations):
                    stockout_stock[env, place] = slots[env, STOCK + place] * empty
            else:
                continue
            queue[size] = queue[BLOCK + size] = env
            size += 1

        waiting = size
        while waiting:
            count, waiting = waiting, 0
            for position in range(count):
                env = queue[position]
                # Settle the arrival in hand.
                outcome = uint32(slots[env, OUTCOME])
                place = outcomes[outcome, PLACE]
                left = slots[env, STOCK + place] - outcomes[outcome, UNITS]
                slots[env, STOCK + place] = left
                counts[outcomes[outcome, COUNT_ROW], env] += 1
                totals[REVENUE, env] += amounts[outcome, MARGIN]
                totals[HANDLING_COST, env] += amounts[outcome, COST]
                if keeps_ledger and place < locations:
                    ledger[env, no_stream + outcome] += 1
                if place | left == 0:
                    totals[STOCKOUT_TIME, env] = totals[TIME, env]
                    for other in range(locations):
                        stockout_stock[env, other] = slots[env, STOCK + other]

                # Draw the next one.
                stream, time = uint32(no_stream), horizon
                cursor = slots[env, CURSOR]
                if cursor < 0:
                    random = words[RANDOM, env] + _GAMMA
                    intensity = totals[INTENSITY, env] + exponential(_mix(random))
                    if intensity < all_arrivals:
                        segment = uint32(slots[env, SEGMENT])
                        while intensity >= segments[segment + 1, BEFORE]:
                            segment = uint32(segment + 1)
                            slots[env, SEGMENT] = segment
                        mass, level = (
                            intensity - segments[segment, BEFORE],
                            segments[segment, LEVEL],
                        )
                        side, width = 2 * segment, segments[segment, WIDTH]
                        if width == 0.0:
                            elapsed = mass / level
                        else:  # the rates move, so mix the tables of the segment's two ends
                            rise = 2.0 * segments[segment, SLOPE] * mass
                            rate = math.sqrt(max(level * level + rise, 0.0))
                            elapsed = 2.0 * mass / (level + rate) if mass > 0.0 else 0.0
                            random += _GAMMA
                            side += _fraction(_mix(random)) * rate >= level * (1 - elapsed / width)
                        time = min(segments[segment, KNOT] + elapsed, horizon)
                        random += _GAMMA
                        draw = _fraction(_mix(random)) * no_stream
                        column = uint32(draw)
                        stream = uint32(
                            aliases[side, column, 1 + (draw >= aliases[side, column, 0])]
                        )
                    words[RANDOM, env], totals[INTENSITY, env] = random, intensity
                elif script[cursor, 0] <= horizon:
                    time, stream = script[cursor, 0], uint32(script[cursor, 1])
                    slots[env, CURSOR] = cursor + 1
                totals[TIME, env] = time
                if stream == no_stream:
                    slots[env, PENDING] = -1
                    continue
                if keeps_ledger:
                    ledger[env, stream] += 1

                # Serve it at once, lose it, or leave the queue to wait for the policy.
                served = slots[env, STOCK + streams[stream, FIRST_PLACE]] > 0
                offered = slots[env, STOCK + streams[stream, OFFER_PLACE]] > 0
                offer, stop = streams[stream, OTHERS_START], streams[stream, OTHERS_STOP]
                while (offer < stop) & ~(served | offered):
                    offered = slots[env, STOCK + outcomes[offer, PLACE]] > 0
                    offer = uint32(offer + 1)
                slots[env, OUTCOME] = streams[stream, LOST - (LOST - FIRST) * served]
                slots[env, PENDING] = stream
                queue[uint32(waiting)] = env
                waiting += served | ~offered

        for position in range(size):
            env = queue[BLOCK + position]
            stream, stepped = uint32(slots[env, PENDING]), slots[env, PHASE] == RUNNING
            over = slots[env, PENDING] < 0
            # While a decision is pending the time left stays above 0, which marks the end.
            time_left = max(1.0 - totals[TIME, env] / horizon, 1e-30)
            if over:
                stream, time_left, leftover_cost = uint32(no_stream), 0.0, 0.0
                for place in range(locations):
                    leftover_cost += places[place, UNIT_LEFTOVER_COST] * slots[env, STOCK + place]
                totals[LEFTOVER_COST, env] = leftover_cost
            profit = totals[REVENUE, env] - totals[HANDLING_COST, env] - totals[LEFTOVER_COST, env]
            totals[REWARD, env] = (profit - totals[PAID, env]) * stepped
            totals[PROFIT, env], totals[PAID, env] = profit, profit * stepped
            flags[TERMINATED, env] = over & stepped
            slots[env, PHASE] = OVER * (over & stepped)
            observations[env, locations] = time_left
            for place in range(locations):
                observations[env, place] = slots[env, STOCK + place] / places[place, DIVISOR]
            for column in range(locations + 1, observations.shape[1]):
                observations[env, column] = column == streams[stream, ONE_HOT]
            for action in range(1, masks.shape[1]):
                place = outcomes[streams[stream, ACTIONS + action], PLACE]
                masks[env, action] = slots[env, STOCK + place] > 0
