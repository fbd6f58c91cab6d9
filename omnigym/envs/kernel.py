"""The dynamics, written once: a batch of seasons, each advanced to its next decision.

Arrivals come from one unit-rate Poisson process, which the total expected demand maps to season
time. An alias table then picks the stream, in constant time for any number of stores. A season's
random numbers are a SplitMix64 sequence that starts from its slot's key and its episode number,
so no action can change an arrival.

Mispredicted branches would cost more than all the arithmetic. So the seasons of a block take
their arrivals in rounds, and whatever happens to an arrival is a row of one table of outcomes: a
sale through some option, a loss, or nothing. Each pass over a block is a short loop of its own,
which keeps its variables in registers, and a store whose address takes long to find has a loop
after that, since later loads wait for it. Indices are unsigned, which spares numba's test for
negative ones.
"""

import math
from typing import Any

import numpy as np
from numpy import uint32, uint64

from omnigym.arrays import Array
from omnigym.jit import inline_kernel, lean_kernel


def _record(**fields: str) -> np.dtype:
    return np.dtype(list(fields.items()), align=True)


# Records are passed to ``advance`` as bytes, since numba is slow to recognise a record array.
SEASON = _record(
    random="u8",
    intensity="f8",  # the expected arrivals so far
    time="f8",
    revenue="f8",
    handling_cost="f8",
    segment="u4",
    table="u4",  # the first row of the alias table of the arrival in hand
    cursor="i4",  # the next row of the script, or -1 for random arrivals
    stream="u4",  # of the arrival in hand
    outcome="u4",  # what is to happen to it
)
# ``first`` is the outcome that is taken at once, ``others`` the offers after the first, and
# ``one_hot`` the request's entry in the observation. The last stream stands for none: it is on
# offer above a stock of -1, and so its seasons leave the queue.
STREAM = _record(
    first="u4",
    first_place="u4",
    offer_place="u4",
    offer_above="i4",
    others_start="u4",
    others_stop="u4",
    lost="u4",
    one_hot="u4",
)
# The last outcome is that nothing happens. One that sells nothing has a place that is always empty.
OUTCOME = _record(margin="f8", cost="f8", place="u4", units="i4", count_row="u8")
# A segment's start, the expected arrivals before it, the total rate's line, and its width if any
# rate moves within it; then the alias tables of its two ends. After the season comes an endless
# segment whose arrivals have no stream, and then its end.
SEGMENT = _record(
    knot="f8", before="f8", level="f8", slope="f8", width="f8", table="u4", end_table="u4"
)
# A draw in [i, i + 1) picks the first stream of row i below its cut, and otherwise the second.
ALIAS = _record(cut="f8", streams="(2,)u4")

# Rows of ``words``, of ``totals`` (those of ``info``, then the rest) and of ``flags``.
KEY, EPISODE = range(2)
PROFIT, REVENUE, HANDLING_COST, LEFTOVER_COST, STOCKOUT_TIME, REWARD, PAID = range(7)
TERMINATED, INVALID, PHASE = range(3)
RUNNING, OVER, STAGED = range(3)  # STAGED: to begin with the stock and cursor that it holds
# Columns of ``places``, and of ``choices`` by stream and action.
FULL_STOCK, UNIT_LEFTOVER_COST = range(2)
CHOSEN, CHOSEN_PLACE = range(2)
QUEUES = 5  # rows of scratch space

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


@inline_kernel
def _take(
    start: int,
    stop: int,
    actions: Array,
    seasons: Array,
    streams: Array,
    choices: Array,
    stock: Array,
    flags: Array,
) -> None:
    """Find the outcome of each action. One that has no stock to serve from loses the request."""
    for env in range(uint64(start), uint64(stop)):
        season, action = seasons[env], uint64(actions[env])
        lost = streams[season.stream].lost
        stocked = stock[env, choices[season.stream, action, CHOSEN_PLACE]] > 0
        season.outcome = lost + stocked * (choices[season.stream, action, CHOSEN] - lost)
        flags[INVALID, env] = (action > 0) & ~stocked


@inline_kernel
def _begin(
    env: int,
    season: Any,
    places: Array,
    stock: Array,
    words: Array,
    totals: Array,
    counts: Array,
    flags: Array,
    stockout_stock: Array,
    ledger: Array,
) -> None:
    """Open a slot's next season."""
    if flags[PHASE, env] == OVER:
        season.cursor = -1
        for place in range(len(places)):
            stock[env, place] = places[place, FULL_STOCK]
    flags[PHASE, env], flags[INVALID, env] = STAGED, False
    words[EPISODE, env] += uint64(1)
    season.random = _mix(words[KEY, env] + _mix(words[EPISODE, env]))
    season.intensity = season.time = season.revenue = season.handling_cost = 0.0
    season.segment = 0
    for row in range(len(counts)):
        counts[row, env] = 0
    if len(ledger):
        for column in range(ledger.shape[1]):
            ledger[env, column] = 0
    empty = stock[env, 0] == 0
    totals[LEFTOVER_COST, env], totals[STOCKOUT_TIME, env] = 0.0, 0.0 if empty else -1.0
    for place in range(len(places)):
        stockout_stock[env, place] = stock[env, place] * empty


@inline_kernel
def _settle(
    queue: Array, seasons: Array, outcomes: Array, stock: Array, counts: Array, notes: Array
) -> bool:
    """Book the outcome of each arrival in hand, and tell whether a warehouse ran out."""
    ran_out = False
    for position in range(len(queue)):
        env, note = queue[position], notes[position]
        season = seasons[env]
        outcome = outcomes[season.outcome]
        season.revenue += outcome.margin
        season.handling_cost += outcome.cost
        left = stock[env, outcome.place] - outcome.units
        ran_out |= outcome.place | left == 0
        note[0], note[1], note[2] = left, outcome.place, outcome.count_row
    for position in range(len(queue)):
        env, note = queue[position], notes[position]
        left, place, row = note[0], note[1], note[2]
        counts[row, env] += 1
        stock[env, place] = left
    return ran_out


@inline_kernel
def _note_stockouts(
    queue: Array, seasons: Array, stock: Array, totals: Array, stockout_stock: Array
) -> None:
    for env in queue:
        if (stock[env, 0] == 0) & (totals[STOCKOUT_TIME, env] < 0):
            totals[STOCKOUT_TIME, env] = seasons[env].time
            for place in range(stockout_stock.shape[1]):
                stockout_stock[env, place] = stock[env, place]


@inline_kernel
def _wait(queue: Array, seasons: Array) -> None:
    """Move each season on to its next arrival, on the scale of expected arrivals."""
    for position in range(len(queue)):
        season = seasons[queue[position]]
        season.random += _GAMMA
        season.intensity += exponential(_mix(season.random))


@inline_kernel
def _clock(queue: Array, seasons: Array, segments: Array) -> None:
    """Turn expected arrivals into time, and choose the alias table that holds then."""
    horizon = segments[-1].knot
    for position in range(len(queue)):
        season = seasons[queue[position]]
        index = uint64(season.segment)
        while season.intensity >= segments[index + uint64(1)].before:
            index += uint64(1)
            season.segment = index
        segment = segments[index]
        mass, level, season.table = season.intensity - segment.before, segment.level, segment.table
        if segment.width == 0.0:
            elapsed = mass / level
        else:  # the rates move, so mix the tables of the segment's two ends
            rate = math.sqrt(max(level * level + 2.0 * segment.slope * mass, 0.0))
            elapsed = 2.0 * mass / (level + rate) if mass > 0.0 else 0.0
            season.random += _GAMMA
            if _fraction(_mix(season.random)) * rate >= level * (1 - elapsed / segment.width):
                season.table = segment.end_table
        season.time = min(segment.knot + elapsed, horizon)


@inline_kernel
def _pick(queue: Array, seasons: Array, aliases: Array, streams: int) -> None:
    """Choose each arrival's stream."""
    for position in range(len(queue)):
        season = seasons[queue[position]]
        season.random += _GAMMA
        draw = _fraction(_mix(season.random)) * streams
        row = aliases[season.table + uint64(np.int64(draw))]
        season.stream = row.streams[uint64(draw >= row.cut)]


@inline_kernel
def _recite(queue: Array, seasons: Array, script: Array, no_stream: int) -> None:
    """Put the script's next arrival in place of the random one, in seasons that have a script."""
    for position in range(len(queue)):
        season = seasons[queue[position]]
        if season.cursor >= 0:
            season.time, season.stream = script[season.cursor, 0], script[season.cursor, 1]
            season.cursor += season.stream != no_stream


@inline_kernel
def _route(
    queue: Array,
    seasons: Array,
    streams: Array,
    outcomes: Array,
    stock: Array,
    several_offers: bool,
    keep: Array,
) -> int:
    """Keep the seasons whose arrival is served at once or lost in the queue, and count them."""
    kept = uint64(0)
    for position in range(len(queue)):
        env = queue[position]
        season = seasons[env]
        stream = streams[season.stream]
        served = stock[env, stream.first_place] > 0
        offered = stock[env, stream.offer_place] > stream.offer_above
        if several_offers:
            offer = stream.others_start
            while (offer < stream.others_stop) & ~(served | offered):
                offered = stock[env, outcomes[offer].place] > 0
                offer = uint32(offer + 1)
        season.outcome = stream.lost + served * (stream.first - stream.lost)
        keep[position] = served | ~offered
    for position in range(len(queue)):
        env, goes_on = queue[position], keep[position]
        queue[kept] = env
        kept += uint64(goes_on)
    return int(np.int64(kept))


@inline_kernel
def _pay(
    queue: Array,
    seasons: Array,
    no_stream: int,
    places: Array,
    stock: Array,
    totals: Array,
    flags: Array,
) -> None:
    """Publish each season's accounts, and its reward if it took a step."""
    for position in range(len(queue)):
        env = queue[position]
        season, stepped = seasons[env], flags[PHASE, env] == RUNNING
        profit, over = season.revenue - season.handling_cost, season.stream == no_stream
        flags[TERMINATED, env], flags[PHASE, env] = False, RUNNING
        if over:
            leftover_cost = 0.0
            for place in range(len(places)):
                leftover_cost += places[place, UNIT_LEFTOVER_COST] * stock[env, place]
            totals[LEFTOVER_COST, env], profit = leftover_cost, profit - leftover_cost
            flags[TERMINATED, env], flags[PHASE, env] = stepped, OVER * stepped
        totals[REVENUE, env], totals[HANDLING_COST, env] = season.revenue, season.handling_cost
        totals[PROFIT, env], totals[REWARD, env] = profit, (profit - totals[PAID, env]) * stepped
        totals[PAID, env] = profit * stepped


@inline_kernel
def _observe(
    seasons: Array,
    streams: Array,
    choices: Array,
    horizon: float,
    divisors: Array,
    stock: Array,
    observations: Array,
    masks: Array,
) -> None:
    """Write a block's observations and masks. ``stock`` has their shape, with zeros to fill in."""
    units, scaled = stock.reshape(stock.size), observations.reshape(stock.size)
    for entry in range(len(units)):
        scaled[entry] = np.float32(units[entry]) / divisors[entry]
    no_stream, clock = len(streams) - 1, streams[-1].first_place
    for env in range(len(seasons)):
        season = seasons[env]
        observations[env, streams[season.stream].one_hot] = 1.0
        # While a decision is pending the time left stays above 0, which marks the end.
        time_left = max(1.0 - season.time / horizon, 1e-30)
        observations[env, clock] = time_left * (season.stream != no_stream)
    for action in range(1, masks.shape[1]):
        for env in range(len(seasons)):
            masks[env, action] = stock[env, choices[seasons[env].stream, action, CHOSEN_PLACE]] > 0


@lean_kernel
def advance(
    actions: Array,
    first: int,
    last: int,
    stream_bytes: Array,
    outcome_bytes: Array,
    segment_bytes: Array,
    alias_bytes: Array,
    choices: Array,
    places: Array,
    divisors: Array,
    script: Array,
    season_bytes: Array,
    stock: Array,
    words: Array,
    ledger: Array,
    totals: Array,
    counts: Array,
    flags: Array,
    stockout_stock: Array,
    observations: Array,
    masks: Array,
    queues: Array,
) -> None:
    """Apply each running season's action, begin each other season, and go on to a decision.

    Only the seasons from ``first`` to before ``last`` are touched, so threads can share a batch.
    With no ``actions`` at all, running seasons stay as they are and only the staged ones begin.
    ``script`` holds ``(time, stream)`` rows for seasons with a cursor, each list ended by the
    horizon with no stream. ``ledger`` may be empty; otherwise it counts each season's arrivals by
    stream, and then its outcomes. ``queues`` is scratch space whose rows are as long as a block.
    """
    streams, outcomes = stream_bytes.view(STREAM), outcome_bytes.view(OUTCOME)
    segments, aliases = segment_bytes.view(SEGMENT), alias_bytes.view(ALIAS)
    seasons, moved, waiting = season_bytes.view(SEASON), queues[0], queues[1]
    notes = queues[2:].reshape(len(moved), 3)
    no_stream, several_offers = len(streams) - 1, masks.shape[1] > 2
    for start in range(first, last, len(moved)):
        stop = min(start + len(moved), last)
        if len(actions):
            _take(start, stop, actions, seasons, streams, choices, stock, flags)
        size = uint64(0)
        for env in range(uint64(start), uint64(stop)):
            moved[size] = waiting[size] = env
            size += uint64((len(actions) > 0) | (flags[PHASE, env] == STAGED))
        for env in moved[:size]:
            if flags[PHASE, env] != RUNNING:
                season = seasons[env]
                season.outcome = len(outcomes) - 1
                _begin(
                    env, season, places, stock, words, totals, counts, flags, stockout_stock, ledger
                )

        queue = waiting[:size]
        while len(queue):
            if _settle(queue, seasons, outcomes, stock, counts, notes):
                _note_stockouts(queue, seasons, stock, totals, stockout_stock)
            _wait(queue, seasons)
            _clock(queue, seasons, segments)
            _pick(queue, seasons, aliases, no_stream)
            if len(script):
                _recite(queue, seasons, script, no_stream)
            if len(ledger):
                for env in queue:
                    ledger[env, seasons[env].stream] += 1
                    ledger[env, len(streams) + seasons[env].outcome] += 1
            kept = _route(queue, seasons, streams, outcomes, stock, several_offers, queues[2])
            queue = waiting[:kept]

        _pay(moved[:size], seasons, no_stream, places, stock, totals, flags)
        _observe(
            seasons[start:stop],
            streams,
            choices,
            segments[-1].knot,
            divisors,
            stock[start:stop],
            observations[start:stop],
            masks[start:stop],
        )


@inline_kernel
def _copy_rows(live: Array, copy: Array, first: int, last: int) -> None:
    size = (last - first) * live.shape[1]
    _copy(live[first:last].reshape(size), copy[first:last].reshape(size))


@inline_kernel
def _copy_columns(live: Array, copy: Array, first: int, last: int) -> None:
    for row in range(len(copy)):
        _copy(live[row][first:last], copy[row][first:last])


@inline_kernel
def _copy(live: Array, copy: Array) -> None:
    for entry in range(len(live)):
        copy[entry] = live[entry]


@lean_kernel
def advance_and_copy(actions: Array, first: int, last: int, arguments: Any, copies: Any) -> None:
    """``advance``, and then fill in the same seasons' part of ``copies``, while it is cached."""
    advance(actions, first, last, *arguments)
    totals, counts, flags, stockout_stock, observations, masks = arguments[-7:-1]
    _copy_columns(totals, copies[0], first, last)
    _copy_columns(counts, copies[1], first, last)
    _copy_columns(flags, copies[2], first, last)
    _copy_rows(stockout_stock, copies[3], first, last)
    _copy_rows(observations, copies[4], first, last)
    _copy_rows(masks, copies[5], first, last)
    _copy(totals[REWARD][first:last], copies[6][first:last])
