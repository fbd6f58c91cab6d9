"""The low-variance reward: each decision's advantage over the ``reject`` policy.

Let W(x, t) be the expected profit to come under ``reject``, a sum of newsvendor values. For any
policy, the performance-difference identity gives

    E[profit] = W(initial stock, 0) + E[sum over decisions of A],

where A = (r + W(x', t) - W(x, t)) for the chosen action, less the same for ``reject``'s action.
The first term depends on no action, so both rewards rank all policies alike.
"""

import numpy as np

from omnigym.arrays import Floats, Ints
from omnigym.errors import OmnigymError
from omnigym.exact.newsvendor import marginal_value
from omnigym.model.scenario import Scenario
from omnigym.model.table import NONE, ONLINE, REQUEST, StreamTable


def check_shapeable(table: StreamTable) -> None:
    """W is a sum of newsvendors only while each location's own customers alone come first."""
    taken_at_once = [stream for stream in table.streams if stream.first]
    if taken_at_once != [stream for stream in Scenario.streams(table.scenario) if stream.first]:
        raise OmnigymError(
            "reward: 'shaped' does not cover an extension whose rows are served at once. "
            "Use reward='profit'."
        )


def advantage(table: StreamTable, stock: Ints, time: Floats, stream: Ints, action: Ints) -> Floats:
    """A for a batch of decisions. A stream of ``NONE`` is no decision, and earns 0."""
    request = table.rows[stream, REQUEST]
    chosen = np.where(stream == NONE, NONE, table.option_of[request, action])
    gain = _surplus(table, stock, time, chosen)
    if not table.scenario.warehouse_first:
        own = np.where(stream == ONLINE, table.option_of[ONLINE, -1], NONE)
        gain -= _surplus(table, stock, time, own)
    return gain


def _surplus(table: StreamTable, stock: Ints, time: Floats, option: Ints) -> Floats:
    place = table.location[option]
    units = stock[np.arange(len(stock)), place]
    served = np.flatnonzero((option != NONE) & (units > 0))
    surplus = np.zeros(len(stock))
    worth = marginal_value(table, place[served], units[served], time[served])
    surplus[served] = table.reward[option[served]] - worth
    return surplus
