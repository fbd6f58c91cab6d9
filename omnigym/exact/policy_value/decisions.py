"""The decisions on a scenario's lattice, and the process of a policy that is known on them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array, Floats, Ints
from omnigym.exact.lattice import count_states
from omnigym.exact.optimum.sweep import lattice_of
from omnigym.exact.policy_value.process import MAX_PROCESS_STATES, Process, process_too_large
from omnigym.model.observation import encode
from omnigym.model.table import FIRST, NONE, OFFERS_START, OFFERS_STOP, REQUEST, StreamTable

_BATCH = 16_384


@dataclass(frozen=True)
class Pieces:
    """In each piece, a policy takes one action in one decision, with some weight, for a while."""

    decision: Ints
    action: Ints
    spans: Floats  # (pieces, 5): begin and end as fractions of the season, then three weights


class Decisions:
    """Every pair of a stock and a request at which the environment would take a step."""

    def __init__(self, table: StreamTable) -> None:
        if count_states(table) > MAX_PROCESS_STATES:
            raise process_too_large()
        self.table, self.lattice = table, lattice_of(table)
        states = np.arange(self.lattice.size)
        stocked = (self.lattice.stock(states) > 0).T
        self._option = np.zeros((len(table.rows), len(states)), dtype=np.uint32)
        asks = np.zeros(self._option.shape, dtype=bool)
        for stream, row in enumerate(table.rows):
            if row[FIRST] != NONE:
                self._option[stream] = stocked[table.location[row[FIRST]]] * (row[FIRST] + 1)
            offered = stocked[table.location[row[OFFERS_START] : row[OFFERS_STOP]]]
            asks[stream] = offered.any(axis=0) & (self._option[stream] == 0)
        self.stream, self.state = np.nonzero(asks)
        self.request = table.rows[self.stream, REQUEST]
        stock = self.lattice.stock(self.state)
        self.masks = table.legal(stock, self.request)
        self._observations = encode(table, stock, np.zeros(len(stock)), self.request)

    def __len__(self) -> int:
        return len(self.state)

    def ask(self, policy: Callable[[Array, Array], Array], decision: Ints, passed: Floats) -> Array:
        """A policy's answers in some decisions, each after a fraction ``passed`` of the season."""
        answers = []
        for begin in range(0, len(decision), _BATCH):
            which = decision[begin : begin + _BATCH]
            observations = self._observations[which]
            left = 1 - passed[begin : begin + _BATCH]
            observations[:, len(self.table.stock)] = np.maximum(left, 2.0**-24)
            answers.append(policy(observations, self.masks[which]))
        return np.concatenate(answers)

    def process(self, pieces: Pieces | None) -> Process:
        """The process of a policy that follows ``pieces``, and rejects outside them."""
        table = self.table
        option = self._option.copy()
        back = np.append(0, self.lattice.strides[table.location]).astype(np.uint32)
        edges, spans = np.empty((0, 4), dtype=np.uint32), np.empty((0, 5))
        if pieces is not None:
            which = pieces.decision
            stream, state = self.stream[which], self.state[which]
            sold = table.option_of[self.request[which], pieces.action] + 1
            sells = (sold > 0) & self.masks[which, pieces.action] & pieces.spans[:, 2:].any(axis=1)
            always = sells & (pieces.spans == [0, 1, 1, 1, 1]).all(axis=1)
            option[stream[always], state[always]] = sold[always]
            listed = sells & ~always
            edges = np.column_stack([stream, state, state - back[sold], sold])[listed]
            spans = pieces.spans[listed] * [table.horizon, table.horizon, 1, 1, 1]
        states = np.arange(self.lattice.size)
        destination = states.astype(np.uint32) - back[option]
        return Process(table, states, states, destination, option, edges.astype(np.uint32), spans)
