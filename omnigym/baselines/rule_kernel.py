"""The threshold baselines of one product, written once for play and for exact evaluation.

A rule goes through a request's offers in a fixed order. An offer is eligible if it leaves its
location's protection level in stock. Static routing takes the first that is, and dynamic routing
the one with the most stock above its level.
"""

from typing import Any, NamedTuple

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.jit import kernel, lean_kernel
from omnigym.model.table import NONE, OFFERS_START, OFFERS_STOP
from omnigym.model.transition import left_after

UNFIXED = -1


class Rule(NamedTuple):
    """A threshold baseline for one scenario, as arrays."""

    dynamic: bool
    single: bool  # ST: a store's level for online orders is fixed once, and remembered
    rows: Ints  # the stream table's
    options: Array  # the same table's records
    ranked: Array  # those again; within each stream's range of offers, in order of preference
    online: Array  # by stream
    worthwhile: Array  # by option: whether it earns more than leaving its units over
    release_start: Ints  # by option, its range of ``release``
    release: Floats  # falling: until when unit 1, 2, ... is protected
    levels_start: Ints  # by location, where its stock levels begin in ``single_start``
    single_start: Ints  # by location and stock, its range of the next two
    single_until: Floats  # rising, the last infinite
    single_level: Ints


@lean_kernel
def _fix_level(rule: Rule, store: int, units: int, time: float, memory: Ints) -> float:
    """Remember ST's threshold at ``store``. Returns until when it would come out the same."""
    row = rule.single_start[rule.levels_start[store] + units]
    while rule.single_until[row] <= time:
        row += 1
    memory[store] = rule.single_level[row]
    return rule.single_until[row]


@lean_kernel
def warehouse_ran_out(rule: Rule, stock: Ints, time: float, memory: Ints) -> float:
    """ST at θ: each region's cheapest store fixes its threshold, or with dynamic routing all do.

    Returns until when the outcome would be the same.
    """
    until = np.inf
    for stream in range(len(rule.rows)):
        if not rule.online[stream]:
            continue
        for option in rule.ranked[rule.rows[stream, OFFERS_START] : rule.rows[stream, OFFERS_STOP]]:
            store = np.int64(option.location)
            if store > 0:
                if memory[store] == UNFIXED:
                    until = min(until, _fix_level(rule, store, stock[store], time, memory))
                if not rule.dynamic:
                    break
    return until


@lean_kernel
def decide(
    rule: Rule, stream: int, stock: Ints, time: float, memory: Ints | None
) -> tuple[int, float]:
    """The option that the rule takes, or ``NONE``, and until when it would take the same.

    Only ST needs a ``memory``. Without one, the code for it is not compiled.
    """
    choice, most, until, online = NONE, 0, np.inf, rule.online[stream]
    for rank in range(rule.rows[stream, OFFERS_START], rule.rows[stream, OFFERS_STOP]):
        offer = rule.ranked[rank]
        units = left_after(offer, stock) + 1  # the lowest unit that it takes
        if units <= most:
            continue
        option: Any = np.int64(offer.number)
        store = np.int64(offer.location)
        if online and store == 0:
            return option, until
        if memory is not None and rule.single and online:
            if memory[store] == UNFIXED:
                until = min(until, _fix_level(rule, store, stock[store], time, memory))
            level = memory[store] if rule.worthwhile[option] else units
        else:
            first = rule.release_start[option]
            low, level = 0, min(rule.release_start[option + 1] - first, units)
            if not rule.dynamic:  # only the top unit matters
                low, level = (units - 1, units) if level == units else (0, 0)
            while low < level:
                middle = (low + level) // 2
                if rule.release[first + middle] > time:
                    low = middle + 1
                else:
                    level = middle
            if level == units or (level > 0 and rule.dynamic):
                until = min(until, rule.release[first + level - 1])
        if units - level > most:
            choice, most = option, units - level
            if not rule.dynamic:
                break
    return choice, until


@kernel
def decide_batch(
    rule: Rule, stream: Ints, stock: Ints, time: Floats, then: Ints, theta: Floats, memory: Ints
) -> Ints:
    """Options for a batch. ``then`` is the stock at the stock-out ``theta``, -1 if not known."""
    options = np.full(len(stream), NONE)
    for i in range(len(stream)):
        if rule.single and theta[i] >= 0:
            warehouse_ran_out(rule, then[i], theta[i], memory[i])
        if stream[i] != NONE:
            options[i] = decide(rule, stream[i], stock[i], time[i], memory[i])[0]
    return options
