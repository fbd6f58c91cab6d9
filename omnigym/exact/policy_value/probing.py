"""The process of a policy that is only known through its answers.

A first description comes from asking in every decision that the policy is seen to reach. Each
round then solves the description's process, sharpens it where that says it matters, and audits
it: fresh probes, each standing for a known exposure, give an unbiased estimate of how far the
description's value is from the policy's. The rounds end when that is within the tolerance.
"""

import math
from dataclasses import dataclass

import numpy as np

from omnigym import limits
from omnigym.arrays import Floats, Ints
from omnigym.exact.optimum.solution import gross_takings
from omnigym.exact.policy_value.decisions import TICKS, Answering, Decisions, States
from omnigym.exact.policy_value.exposure import Exposure, Occupancy
from omnigym.exact.policy_value.panels import Panels, mixtures_of
from omnigym.exact.policy_value.process import Process
from omnigym.exact.policy_value.switches import NotDeterministicError, NotExactError, Schedule
from omnigym.model.table import StreamTable
from omnigym.progress import Progress

_MOST_ROUNDS = 40
_MOST_EFFORT = 64
_OVERLOOKED = 10  # times the tolerance: the most that unaudited decisions may have at stake
_NEAR_MISS = 5  # times the tolerance: after a smaller error, the occupancy serves another round
_LEAST_SLACK = 4e-5  # of the tolerance: the doubt that each of very many switches may keep
_SEEDS = 2048  # first questions about a few new decisions, over all of them
_EXTRA_PROBES = 2**13  # the fewest that an audit spends on rare decisions
_SUSPECTS, _WITNESSES = 32, 32  # times of surprises, and decisions in which each is tried
SMALLEST_SCALE = 0.1  # of the gross takings: below it the tolerance is no longer relative
DESCRIPTION = 0.8  # the share of the tolerance that the description's error may take
BLIND_SPOT = 0.4  # of that, the share of one window that lies between two probes


@dataclass(frozen=True)
class Probing:
    """How closely to describe a policy."""

    tolerance: float
    every_stock: bool = False  # seasons may start from any stock on the lattice
    switch_times: Floats | None = None  # if given, the only times at which the policy changes
    progress: Progress | None = None


def probe(table: StreamTable, policy: Answering, probing: Probing) -> tuple[Process, float]:
    """A memoryless policy's process, and by how much that may misstate its value.

    Raises ``NotExactError`` if the answers are random, or change too often to be followed.
    """
    try:
        return _Description(table, policy, probing, Schedule).complete()
    except NotDeterministicError:
        return _Description(table, policy, probing, Panels).complete()


class _Description:
    """What is known of a policy so far."""

    def __init__(
        self, table: StreamTable, policy: Answering, probing: Probing, kind: type[Schedule | Panels]
    ) -> None:
        self._table, self._probing, self._random = table, probing, np.random.default_rng(0)
        self._states = states = States(table, probing.tolerance / 1000, probing.every_stock)
        streams = np.intersect1d(table.requests, states.streams)
        self._requests = [kind(Decisions(states, int(stream), policy)) for stream in streams]
        self._cuts: Ints | None = None
        if probing.switch_times is not None:
            ticks = np.rint(np.asarray(probing.switch_times) / table.horizon * TICKS)
            self._cuts = np.union1d(ticks.clip(0, TICKS), [0, TICKS]).astype(np.int64)
        self._done = 0.0

    def _advance(self, share: float) -> None:
        """Report that a share of what was left is done, and give up past the limits."""
        self._done += share * (1 - self._done)
        if self._probing.progress:
            self._probing.progress(self._done)
        asked = sum(request.decisions.asked for request in self._requests)
        if asked > limits.MAX_PROBES or sum(map(len, self._requests)) > limits.MAX_PIECES:
            raise NotExactError("it changes its answer too often for every change to be found")

    def _explore(self) -> None:
        """Ask about new states until their answers lead to no others."""
        openings: list[Ints] = [np.empty(0, dtype=np.int64)]
        for request in self._requests:
            openings += request.decisions.openings[:1]
        hints = np.concatenate(openings)[:3]  # what opened one layer of stock may open the next
        while len(keys := self._states.grow()):
            new = [request.decisions.add(keys) for request in self._requests]
            count = min(_SEEDS // max(sum(map(len, new)), 1), 64)
            ticks = np.union1d(np.linspace(0, TICKS - 1, count * (count > 1)).astype(int), hints)
            for request, decision in zip(self._requests, new, strict=True):
                if self._cuts is not None:
                    request.seed_runs(decision, self._cuts)
                else:
                    request.seed(decision, ticks)
            self._advance(0.15 * len(keys) / len(self._states.state_of))
        for request in self._requests:
            request.decisions.openings.clear()

    def _process(self) -> Process:
        self._explore()
        states, table = self._states, self._table
        destination, option = states.defaults()
        pieces = [(np.empty((0, 4), dtype=np.uint32), np.empty((0, 2)))]
        pieces += [
            r.describe(destination, option) for r in self._requests if isinstance(r, Schedule)
        ]
        edges, spans = map(np.concatenate, zip(*pieces, strict=True))
        panels = [request for request in self._requests if isinstance(request, Panels)]
        return Process(
            table,
            states.keys % states.size,
            states.starts,
            destination,
            option,
            edges,
            spans,
            mixtures_of(panels) if panels else None,
            states.counts(states.keys).T if table.levels else None,
            states.tail,
        )

    def complete(self) -> tuple[Process, float]:
        """Go through the rounds. Returns the process, and the error of the description."""
        process, table, gross = self._process(), self._table, gross_takings(self._table)
        # The caps on the counts, and switches that are placed to half a tick.
        rounding = self._states.tail * table.stock.sum() * table.money_scale * bool(table.levels)
        rounding += gross / TICKS / 2
        if self._cuts is not None or not any(len(each.decisions) for each in self._requests):
            return process, rounding
        # Three answers in each decision give a stochastic policy a fair occupancy from the start.
        effort, occupancy, astray = float(bool(process.mixtures)), Occupancy(process), math.inf
        for _ in range(_MOST_ROUNDS):
            self._advance(0.15)
            allowed = self._probing.tolerance * max(abs(occupancy.value), SMALLEST_SCALE * gross)
            target = max(DESCRIPTION * allowed - rounding, allowed / 4)
            error = self._round(occupancy, allowed, effort, astray)
            error += BLIND_SPOT * allowed / effort if effort else math.inf
            if not target < error < _NEAR_MISS * allowed:
                before = occupancy
                if not _same(process := self._process(), before.process):
                    occupancy = Occupancy(process)
                # Where the audit took decisions for much rarer than they are, it says nothing.
                astray = occupancy.exposure_beyond(before)
                overlooked = astray * table.money_scale
                if not effort or overlooked > _OVERLOOKED * allowed:
                    effort = effort or 1
                    continue
                if (error := error + overlooked / _OVERLOOKED**2) <= target:
                    return occupancy.process, error + rounding
            if (effort := 2 * effort) > _MOST_EFFORT:
                break
        raise NotExactError("it changes its answer too often for every change to be found")

    def _round(self, occupancy: Occupancy, allowed: float, effort: float, astray: float) -> float:
        """Sharpen, audit and mend. Returns the audit's bound on the error that is left.

        With no ``effort``, the round only prepares a better occupancy. ``astray`` is the exposure
        that the last occupancy put in the wrong place.
        """
        self._explore()
        count = sum(len(request.decisions) for request in self._requests)
        slack = allowed * (0.3 / max(count, 100) + _LEAST_SLACK) / (effort or 1 / 64)
        slack /= 16 if self._probing.every_stock else 1
        effort = effort or 1 / 16
        floor = min(astray, self._table.demand.total / 100) / count
        errors = [np.zeros(0)]
        for request in (each for each in self._requests if len(each.decisions)):
            exposure = Exposure(occupancy, request.decisions, floor)
            request.prepare(exposure, slack)
            extra = effort * len(request.decisions) * max(_EXTRA_PROBES / count, 1)
            surprises = []
            for batch in exposure.probes(BLIND_SPOT * allowed / effort, extra, self._random):
                gain = request.audit(*batch[:2], exposure)
                surprises.append([column[gain != 0] for column in (*batch, gain)])
                self._advance(0)
            if surprises:
                decision, tick, weight, gain = map(np.concatenate, zip(*surprises, strict=True))
                request.refine(exposure, slack)
                # A probe stands for the window that it found, and for others that none did.
                mended = request.mended(decision, tick, exposure)
                errors.append(gain * (weight - mended).clip(0))
                size = np.abs(errors[-1]) * ((mended > 0) | isinstance(request, Panels))
                if effort >= 1 and (size > slack).any():
                    self._spread(request, exposure, tick[size > max(slack, size.max() / 8)], slack)
            self._advance(min(effort, 1) * 0.5 / len(self._requests))
        error = np.concatenate(errors)
        return abs(error.sum()) + 2 * math.sqrt(error @ error)

    def _spread(
        self, request: Schedule | Panels, exposure: Exposure, ticks: Ints, slack: float
    ) -> None:
        """Ask every decision at the times of surprises, if others turn out to share them.

        A narrow window that is common to many decisions matters, although in each it does not.
        """
        for tick in self._random.permutation(ticks)[:_SUSPECTS]:
            cumulative = (there := exposure.at(tick)).cumsum()
            spread = (np.arange(_WITNESSES) + self._random.random()) / _WITNESSES
            tried = np.unique(np.searchsorted(cumulative[:-1], spread * cumulative[-1]))
            gain = request.audit(tried, np.full(len(tried), tick), exposure)
            if (np.abs(gain) > exposure.stake / 100).sum() > max(len(tried) / 8, 1):
                every = np.flatnonzero(there * exposure.stake > slack)
                request.audit(every, np.full(len(every), tick), exposure)
                request.refine(exposure, slack)
                self._advance(0)
        request.refine(exposure, slack)


def _same(process: Process, other: Process) -> bool:
    arrays = [[p.option, p.edges, p.spans, *(p.mixtures or ())[:3]] for p in (process, other)]
    return all(map(np.array_equal, *arrays))
