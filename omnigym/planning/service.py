"""Expected sales through each option, from which fill rates and online shares follow."""

import contextlib
import itertools

import numpy as np

from omnigym.arrays import Floats
from omnigym.baselines.rules import RULES, rule_process
from omnigym.errors import TooLargeError
from omnigym.exact.lattice import count_states
from omnigym.exact.policy_value.switches import NotExactError
from omnigym.model.table import StreamTable
from omnigym.scoring.memoryless import exact_value
from omnigym.scoring.play import Wave, wave_size
from omnigym.scoring.player import Player

_MOST_STATES = 30_000  # past this, finding where a policy switches costs more than its plan did
_RESOLUTION = 0.5
_WAVES = 10


def expected_sales(table: StreamTable, policy: str) -> Floats:
    """Units sold by option: from the policy's process where that is quick, otherwise simulated."""
    with contextlib.suppress(TooLargeError, NotExactError):
        if policy in RULES:
            return rule_process(table, policy).sales(_RESOLUTION)
        if count_states(table) <= _MOST_STATES:
            return exact_value(Player(policy, table), 1e-4).process.sales(_RESOLUTION)
    return simulated_sales(table, policy, seed=0)


def simulated_sales(table: StreamTable, policy: str, seed: int) -> Floats:
    """Each option's share of its stream's simulated arrivals, times the stream's known mean."""
    wave = Wave(Player(policy, table), wave_size(table), seed)
    arrivals, sales = np.zeros(len(table.streams)), np.zeros(len(table.options))
    for _ in range(_WAVES):
        running = np.ones(wave.seasons.size, dtype=bool)
        for _ in itertools.chain(wave.play(), [None]):
            ended = running & wave.seasons.terminated
            arrivals += wave.seasons.arrivals[ended].sum(axis=0)
            sales += wave.seasons.sales[ended].sum(axis=0)
            running &= ~ended
    return sales * (table.demand.cumulative[-1] / arrivals.clip(1))[table.stream_of]
