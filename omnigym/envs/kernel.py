"""The dynamics, written once: a batch of seasons, each advanced to its next decision.

Arrivals come from one unit-rate Poisson process, which the total expected demand maps to season
time. An alias table then picks the stream, in constant time for any number of stores. A season's
random numbers are a SplitMix64 sequence that starts from its slot's key and its episode number,
so no action can change an arrival.
"""

import math

import numpy as np

from omnigym.arrays import Array
from omnigym.jit import lean_kernel

# Columns of ``slots``, the integer state of each season. Its stock by location follows.
PHASE, KEY, EPISODE, RANDOM, SEGMENT, PENDING, CURSOR, STOCK = range(8)
RUNNING, OVER, STAGED = range(3)  # STAGED: to begin with the stock and cursor that it holds
# Columns of ``clocks``: the time, the expected arrivals up to it, and the profit paid as reward.
TIME, INTENSITY, PAID = range(3)
# Rows of ``totals``.
PROFIT, REVENUE, HANDLING_COST, LEFTOVER_COST, STOCKOUT_TIME, REWARD = range(6)
# Rows of ``flags``.
TERMINATED, INVALID = range(2)
# Columns of ``streams``. The first four are those of the stream table.
FIRST, OFFERS_START, OFFERS_STOP, REQUEST, LOST_ROW = range(5)
# Columns of ``options``.
LOCATION, SOLD_ROW, MARGIN, COST = range(4)
# Columns of ``segments``: its start, the expected arrivals before it, the total rate's line, and
# its width if any rate moves within it.
KNOT, BEFORE, LEVEL, SLOPE, WIDTH = range(5)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_UNIT = 2.0**-53


@lean_kernel
def _mix(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@lean_kernel
def _uniform(counter: np.uint64) -> float:
    return float(np.int64(_mix(counter) >> np.uint64(11))) * _UNIT


@lean_kernel
def advance(
    actions: Array,
    streams: Array,
    options: Array,
    option_of: Array,
    places: Array,
    segments: Array,
    aliases: Array,
    script: Array,
    slots: Array,
    clocks: Array,
    totals: Array,
    counts: Array,
    flags: Array,
    stockout_stock: Array,
    ledger: Array,
    observations: Array,
    masks: Array,
) -> None:
    """Apply each running season's action, begin each other season, and go on to a decision.

    With no ``actions`` at all, running seasons stay as they are and only the staged ones begin.
    ``places`` holds each location's full stock, leftover cost and observation divisor. ``script``
    holds ``(time, stream)`` rows for seasons with a cursor, ended by an infinite time. ``ledger``
    may be empty; otherwise it counts each season's arrivals by stream, then its sales by option.
    """
    locations, last_segment = len(places), len(segments) - 1
    horizon, all_arrivals = segments[last_segment, KNOT], segments[last_segment, BEFORE]
    keeps_ledger = len(ledger) > 0
    for env in range(len(slots)):
        slot = slots[env]
        phase = slot[PHASE]
        if len(actions) == 0 and phase != STAGED:
            continue
        invalid = False
        option = -1
        if phase == RUNNING:
            stream, action = slot[PENDING], actions[env]
            if stream >= 0:
                option = option_of[streams[stream, REQUEST], action]
                if option >= 0 and slot[STOCK + int(options[option, LOCATION])] == 0:
                    option = -1
            invalid = (option < 0) & (action != 0)
        else:
            stream = -1
            if phase == OVER:
                slot[CURSOR] = -1
                for place in range(locations):
                    slot[STOCK + place] = int(places[place, 0])
            slot[EPISODE] += 1
            slot[RANDOM] = _mix(np.uint64(slot[KEY]) + _mix(np.uint64(slot[EPISODE])))
            slot[SEGMENT] = 0
            clocks[env, TIME] = clocks[env, INTENSITY] = clocks[env, PAID] = 0.0
            totals[REVENUE, env] = totals[HANDLING_COST, env] = totals[LEFTOVER_COST, env] = 0.0
            for row in range(len(counts)):
                counts[row, env] = 0
            if keeps_ledger:
                for column in range(ledger.shape[1]):
                    ledger[env, column] = 0
            empty = slot[STOCK] == 0
            totals[STOCKOUT_TIME, env] = 0.0 if empty else -1.0
            for place in range(locations):
                stockout_stock[env, place] = slot[STOCK + place] if empty else 0

        time, intensity = clocks[env, TIME], clocks[env, INTENSITY]
        random, segment, cursor = np.uint64(slot[RANDOM]), slot[SEGMENT], slot[CURSOR]
        revenue, handling_cost = totals[REVENUE, env], totals[HANDLING_COST, env]
        undecided = phase == RUNNING and stream < 0  # the season ended before its first decision
        while not undecided:
            # Settle the arrival in hand.
            if option >= 0:
                place = int(options[option, LOCATION])
                slot[STOCK + place] -= 1
                revenue += options[option, MARGIN]
                handling_cost += options[option, COST]
                counts[int(options[option, SOLD_ROW]), env] += 1
                if keeps_ledger:
                    ledger[env, len(streams) + option] += 1
                if place == 0 and slot[STOCK] == 0:
                    totals[STOCKOUT_TIME, env] = time
                    for place in range(locations):
                        stockout_stock[env, place] = slot[STOCK + place]
            elif stream >= 0:
                counts[streams[stream, LOST_ROW], env] += 1

            # Draw the next one.
            stream = -1
            if cursor >= 0:
                time = script[cursor, 0]
                if time > horizon:
                    break
                stream = int(script[cursor, 1])
                cursor += 1
            else:
                random += _GAMMA
                intensity -= math.log(1.0 - _uniform(random))
                if intensity >= all_arrivals:
                    break
                while intensity >= segments[segment + 1, BEFORE]:
                    segment += 1
                mass = intensity - segments[segment, BEFORE]
                level, slope = segments[segment, LEVEL], segments[segment, SLOPE]
                side = 2 * segment
                if slope == 0.0:
                    elapsed = mass / level
                else:
                    rate = math.sqrt(max(level * level + 2.0 * slope * mass, 0.0))
                    elapsed = 2.0 * mass / (level + rate) if mass > 0.0 else 0.0
                if (
                    segments[segment, WIDTH] > 0.0
                ):  # the streams' shares move: mix both ends' tables
                    random += _GAMMA
                    early = level * (1.0 - elapsed / segments[segment, WIDTH])
                    side += _uniform(random) * (level + slope * elapsed) >= early
                time = min(segments[segment, KNOT] + elapsed, horizon)
                random += _GAMMA
                draw = _uniform(random) * len(streams)
                stream = int(draw)
                stream = int(aliases[side, stream, 1 + (draw >= aliases[side, stream, 0])])
            if keeps_ledger:
                ledger[env, stream] += 1

            option = streams[stream, FIRST]
            if option >= 0 and slot[STOCK + int(options[option, LOCATION])] > 0:
                continue
            option = -1
            servable = False
            for offer in range(streams[stream, OFFERS_START], streams[stream, OFFERS_STOP]):
                if slot[STOCK + int(options[offer, LOCATION])] > 0:
                    servable = True
                    break
            if servable:
                break

        if stream < 0:
            time, leftover_cost = horizon, 0.0
            for place in range(locations):
                leftover_cost += places[place, 1] * slot[STOCK + place]
            totals[LEFTOVER_COST, env] = leftover_cost
        profit = revenue - handling_cost - totals[LEFTOVER_COST, env]
        stepped = phase == RUNNING
        terminated = stepped and stream < 0
        totals[REWARD, env] = profit - clocks[env, PAID] if stepped else 0.0
        clocks[env, PAID] = profit if stepped else 0.0
        totals[PROFIT, env], totals[REVENUE, env] = profit, revenue
        totals[HANDLING_COST, env] = handling_cost
        flags[TERMINATED, env], flags[INVALID, env] = terminated, invalid
        clocks[env, TIME], clocks[env, INTENSITY] = time, intensity
        slot[PHASE], slot[PENDING] = OVER if terminated else RUNNING, stream
        slot[RANDOM], slot[SEGMENT], slot[CURSOR] = random, segment, cursor

        for place in range(locations):
            observations[env, place] = slot[STOCK + place] / places[place, 2]
        # While a decision is pending the time left stays above 0, which marks the season's end.
        observations[env, locations] = max(1.0 - time / horizon, 1e-30) if stream >= 0 else 0.0
        request = streams[stream, REQUEST] if stream >= 0 else -1
        for column in range(locations + 1, observations.shape[1]):
            observations[env, column] = column - locations - 1 == request
        for action in range(1, masks.shape[1]):
            stocked = slot[STOCK + (action if action < locations else 0)] > 0
            masks[env, action] = (request >= 0) & stocked & (option_of[request, action] >= 0)
