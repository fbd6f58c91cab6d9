"""The stream table as arrays: what the simulator, the solver and the bounds all read."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.errors import ScenarioError
from omnigym.model.demand import Demand
from omnigym.model.fields import parse_rate
from omnigym.model.scenario import Scenario, ScenarioLike
from omnigym.model.streams import WAREHOUSE, Option, Stream

NONE = -1
REJECT = 0
ONLINE = 0  # the online stream's row, and its request

# Columns of ``StreamTable.rows``: the option taken at once, the range of offered options, and
# the stream's number among those that ask the policy.
FIRST, OFFERS_START, OFFERS_STOP, REQUEST = range(4)


@dataclass(frozen=True, eq=False)
class StreamTable:
    """A compiled scenario. It is cached and shared, so nothing may write to its arrays."""

    scenario: Scenario
    streams: tuple[Stream, ...]
    options: tuple[Option, ...]
    demand: Demand
    stock: Ints  # (locations,)
    leftover_cost: Floats  # (locations,)
    rows: Ints  # (streams, 4)
    location: Ints  # (options,)
    reward: Floats  # (options,)

    @property
    def horizon(self) -> float:
        return self.scenario.horizon

    @cached_property
    def requests(self) -> Ints:
        """The streams that ask the policy, in the order of the observation's one-hot."""
        return np.flatnonzero(self.rows[:, REQUEST] != NONE)

    @cached_property
    def stream_of(self) -> Ints:
        """The stream that each option belongs to."""
        counts = np.diff(self.rows[:, OFFERS_STOP], prepend=0)
        return np.repeat(np.arange(len(self.rows)), counts)

    @cached_property
    def action(self) -> Ints:
        """The action that picks each option: its store, or N + 1 for the warehouse."""
        return np.where(self.location == WAREHOUSE, len(self.stock), self.location)

    @cached_property
    def option_of(self) -> Ints:
        """``(requests, actions)``: the option that an action picks, or ``NONE``."""
        offers = [np.arange(*self.rows[s, OFFERS_START:REQUEST]) for s in self.requests]
        actions = max(len(self.stock), self.action[np.concatenate(offers)].max() + 1)
        table = np.full((len(offers), actions), NONE)
        for request, options in enumerate(offers):
            table[request, self.action[options]] = options
        return table

    @property
    def num_actions(self) -> int:
        return self.option_of.shape[1]

    @cached_property
    def own_demand(self) -> Demand:
        """Each location's own customers: online orders, then every store's walk-ins."""
        return Demand.of([place.rate for place in self.scenario.locations], self.horizon)

    @cached_property
    def money_scale(self) -> float:
        """The most that serving one arrival can gain or lose, roughly; never zero."""
        return float(np.abs(self.reward).max() + np.abs(self.leftover_cost).max()) or 1.0

    def legal(self, stock: Ints, request: Ints) -> Array:
        """``(batch, actions)``: the action masks of a batch of decisions."""
        in_stock = np.roll(stock, -1, axis=1)[:, : self.num_actions - 1] > 0
        mask = np.ones((len(stock), self.num_actions), dtype=bool)
        mask[:, 1:] = in_stock & (self.option_of[:, 1:] != NONE)[request]
        mask[request == NONE, 1:] = False
        return mask


def stream_table(scenario: ScenarioLike) -> StreamTable:
    """The table of a scenario in any of its four forms."""
    loaded = Scenario.load(scenario)
    try:
        return _compile(loaded)
    except TypeError:
        for name, value in loaded:
            if not isinstance(value, Hashable):
                raise ScenarioError(f"{name}: must be immutable; declare it as a tuple.") from None
        raise


@lru_cache(maxsize=64)
def _compile(scenario: Scenario) -> StreamTable:
    streams = tuple(scenario.streams())
    _check(streams, len(scenario.locations))
    options: list[Option] = []
    rows = []
    requests = 0
    for stream in streams:
        first = len(options) if stream.first else NONE
        options += [stream.first] if stream.first else []
        request = requests if stream.offers else NONE
        rows.append((first, len(options), len(options) + len(stream.offers), request))
        options += stream.offers
        requests += bool(stream.offers)
    return StreamTable(
        scenario=scenario,
        streams=streams,
        options=tuple(options),
        demand=Demand.of([parse_rate(stream.rate) for stream in streams], scenario.horizon),
        stock=np.array(scenario.stock, dtype=np.int64),
        leftover_cost=np.array([place.leftover_cost for place in scenario.locations]),
        rows=np.array(rows, dtype=np.int64),
        location=np.array([option.location for option in options], dtype=np.int64),
        reward=np.array([option.margin - option.cost for option in options], dtype=float),
    )


def _check(streams: tuple[Stream, ...], locations: int) -> None:
    """Kernels index without checks, so an extension's rows are checked here."""
    if not streams or streams[ONLINE].name != "online" or not streams[ONLINE].offers:
        raise ScenarioError("streams: the first row must be the 'online' stream, with offers.")
    if len({stream.name for stream in streams}) < len(streams):
        raise ScenarioError("streams: two rows share a name; give each its own.")
    for stream in streams:
        field = f"streams[{stream.name!r}]"
        try:
            parse_rate(stream.rate)
        except ValueError as error:
            raise ScenarioError(f"{field}.rate: {error}.") from None
        if not isinstance(stream.offers, tuple | list):
            raise ScenarioError(f"{field}.offers: must be a tuple of options, as in (option,).")
        options = [*([stream.first] if stream.first else []), *stream.offers]
        places = [option.location for option in options]
        if len(set(places)) < len(places) or any(p not in range(locations) for p in places):
            raise ScenarioError(
                f"{field}: options need distinct locations from 0 to {locations - 1}; got {places}."
            )
        if not all(math.isfinite(option.margin - option.cost) for option in options):
            raise ScenarioError(f"{field}: an option's margin and cost must be finite numbers.")
