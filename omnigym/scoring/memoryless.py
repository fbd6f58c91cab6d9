"""The exact value of a policy that is only known through its answers."""

from dataclasses import dataclass

import numpy as np

from omnigym.arrays import Array
from omnigym.exact.optimum.solution import gross_takings
from omnigym.exact.policy_value.decisions import Decisions
from omnigym.exact.policy_value.panels import fit_panels
from omnigym.exact.policy_value.process import Process
from omnigym.exact.policy_value.switches import NotExactError, Schedule
from omnigym.scoring.play import Wave, wave_size
from omnigym.scoring.player import Player

_MOST_ROUNDS = 6
_REPLAYED = 50_000
_SAFETY = 8  # each source of error gets this fraction of the tolerance
_SMALLEST_SCALE = 1e-3


@dataclass(frozen=True)
class ExactValue:
    """A process's value, its error, and the resolution that gave them."""

    process: Process
    value: float
    error: float
    resolution: float


def process_value(process: Process, tolerance: float) -> ExactValue:
    """Solve a process to well within a relative ``tolerance``."""
    floor = _SMALLEST_SCALE * gross_takings(process.table)
    value, error, resolution = process.value(tolerance / _SAFETY, floor)
    return ExactValue(process, value, error + 1e-9 * floor, resolution)


def _check_memoryless(player: Player) -> bool:
    """Raise unless answers given in play come back when asked out of order and out of context.

    Returns whether the answers are probabilities.
    """
    if player.reads_stockout:
        raise NotExactError("it reads the time of the warehouse's stock-out")
    generator, size = np.random.default_rng(0), wave_size(player.table)
    share = _REPLAYED / (size * (player.table.demand.total + 1))
    seen = []
    for turn in Wave(player, size, 0).play():
        rows = turn.deciding & (generator.random(size) < share)
        seen.append((turn.observations[rows], turn.masks[rows], turn.answer[rows]))
        if player.state is not None:
            raise NotExactError("its predict() returns a state")
    observations, masks, answers = map(np.concatenate, zip(*seen, strict=True))

    def differs(rows: Array, shift: float = 0.0) -> Array:
        shown = observations[rows]
        clock = shown[:, len(player.table.stock)]
        clock[:] = (clock + shift).clip(1e-30, 1)
        try:
            again = player.answer(shown, masks[rows])
        except (IndexError, ValueError) as error:  # it worked in play, at a fixed batch size
            raise NotExactError("it fails on batches that are not whole seasons") from error
        return np.abs(again - answers[rows]).reshape(len(rows), -1).max(axis=1) > 1e-4

    if len(answers):
        order = generator.permutation(len(answers))
        odd = order[differs(order)]
        # A network's rounding depends on its batch, and may move a switch by a hair.
        if len(odd) > 3 or (len(odd) and (differs(odd, -1e-5) & differs(odd, 1e-5)).any()):
            raise NotExactError("it answers the same observation in different ways")
    return answers.ndim == 2


def exact_value(player: Player, tolerance: float) -> ExactValue:
    """Describe the policy ever more finely, until its value stands still.

    Raises ``NotExactError`` if the policy has memory or hidden randomness.
    """
    table = player.table
    decisions = Decisions(table)
    stochastic = _check_memoryless(player)
    if not len(decisions):
        return process_value(decisions.process(None), tolerance)
    schedule = None if stochastic else Schedule(decisions, player.answer)
    known = None
    for attempt in range(_MOST_ROUNDS):
        if schedule is None:
            pieces = fit_panels(decisions, player.answer, tolerance / 4**attempt, attempt)
        elif schedule.refine() or known is None:
            pieces = schedule.pieces()
        else:
            return known
        process = decisions.process(pieces)
        if known is None:
            known = process_value(process, tolerance)
            # Switches are located to half a tick, in each of which some arrivals are expected.
            ticks = (
                2.0**-25 * gross_takings(table) * (schedule is not None and len(process.edges) > 0)
            )
            known = ExactValue(process, known.value, known.error + ticks, known.resolution)
            continue
        value = float(process.values(known.resolution)[-1])
        move = abs(value - known.value)
        scale = max(abs(value), _SMALLEST_SCALE * gross_takings(table))
        if move <= tolerance * scale / _SAFETY:
            return ExactValue(process, value, known.error + 2 * move, known.resolution)
        known = ExactValue(process, value, known.error, known.resolution)
    raise NotExactError("it changes its action too often for every change to be found")
