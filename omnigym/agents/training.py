"""``train``: one run of a recipe, with its progress, its log of gaps and its checkpoint."""

import importlib.util
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from omnigym.agents.isolation import training_conditions
from omnigym.agents.learning_curve import measure_gap
from omnigym.agents.recipes import Recipe, learner_of, recipe
from omnigym.agents.trained import TrainedAgent
from omnigym.errors import OmnigymError, check_count
from omnigym.files import PathLike, check_target
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import stream_table

_LOGGED_AT = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4)  # shares of the budget; the end is logged too
_SEEDS = 2**32  # NumPy's global generator, which Stable-Baselines3 seeds, takes no more


def train(
    name: str,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    seed: int = 0,
    samples: int | None = None,
    log_gap: bool = False,
    progress: Callable[[float], None] | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    tensorboard: PathLike | None = None,
) -> TrainedAgent:
    """Train an agent with its tuned recipe, on one core.

    Args:
        name: One of ``NAMES``.
        scenario: A preset's name, a dict, a TOML or JSON path, or a ``Scenario``.
        seed: On one machine, the same seed gives the same agent.
        samples: The decisions to train on, in place of the recipe's budget. It is rounded up to
            whole batches.
        log_gap: Score the agent a few times on the way, into its ``history``. The agent is the
            same either way.
        progress: Called with the fraction done.
        checkpoint: Where to save the agent: at the end, or after Ctrl-C as it then stands.
        overwrite: Let the checkpoint replace a file.
        tensorboard: A folder for TensorBoard's log of the gaps. Implies ``log_gap``.
    """
    settings = recipe(name)
    if samples is not None:
        check_count("samples", samples, 1)
        settings["samples"] = int(samples)
    if checkpoint is not None:
        check_target(checkpoint, overwrite=overwrite)
    agent = untrained(name, settings, scenario, seed)
    with ExitStack() as stack:
        writer = None if tensorboard is None else stack.enter_context(_writer(tensorboard))
        interrupted = stack.enter_context(_deferred_interrupt())
        run = Run(agent, log_gap or writer is not None, progress, writer, interrupted)
        try:
            run.learn()
        finally:
            usable = agent.finished or (interrupted.is_set() and agent.samples > 0)
            if checkpoint is not None and usable:
                agent.save(checkpoint, overwrite=overwrite)
    return agent


def untrained(name: str, settings: Recipe, scenario: ScenarioLike, seed: int) -> TrainedAgent:
    """An agent with its seed's initial weights."""
    check_count("seed", seed)
    if seed >= _SEEDS:
        raise OmnigymError(f"seed: must be below {_SEEDS}; got {seed}.")
    table = stream_table(scenario)
    with training_conditions(int(seed)):
        network = learner_of(settings).build_network(settings["network"], table)
    return TrainedAgent(table, network, name, int(seed), settings)


class Run:
    """Trains an agent in place, and keeps its record up to date."""

    def __init__(
        self,
        agent: TrainedAgent,
        log_gap: bool = False,
        progress: Callable[[float], None] | None = None,
        writer: Any = None,
        interrupted: threading.Event | None = None,
    ) -> None:
        self._agent, self._log_gap, self._progress = agent, log_gap, progress
        self._writer, self._interrupted = writer, interrupted or threading.Event()
        self._due = list(_LOGGED_AT) if log_gap else []
        self._resumed = 0.0

    def learn(self) -> None:
        agent = self._agent
        learner = learner_of(agent.recipe)
        with training_conditions(agent.seed):
            self._resumed = time.thread_time()
            learner.learn(agent._network, agent._table, agent.recipe, agent.seed, self._report)
        agent.finished = True
        if self._log_gap:
            self._log()

    def _report(self, samples: int) -> None:
        agent = self._agent
        agent.samples = int(samples)
        agent.seconds += time.thread_time() - self._resumed
        done = min(samples / agent.recipe["samples"], 1.0)
        if self._progress:
            self._progress(done)
        if self._interrupted.is_set():
            raise KeyboardInterrupt
        if self._due and self._due[0] <= done < 1:
            self._due = [share for share in self._due if share > done]
            self._log()
        self._resumed = time.thread_time()

    def _log(self) -> None:
        agent = self._agent
        gap = measure_gap(agent, agent._table)
        agent.history.append({"samples": agent.samples, "seconds": agent.seconds, "gap": gap})
        if self._writer and gap is not None:
            self._writer.add_scalar("eval/gap", gap, agent.samples)
            self._writer.flush()


def _writer(folder: PathLike) -> Any:
    if importlib.util.find_spec("tensorboard") is None:
        raise OmnigymError("tensorboard: it is not installed. Run: pip install tensorboard")
    from torch.utils.tensorboard import SummaryWriter

    check_target(os.path.join(folder, "events"), overwrite=True)
    return SummaryWriter(os.fspath(folder))


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Hold a first Ctrl-C back until the weights are between updates. A second acts at once."""
    interrupted = threading.Event()
    if (
        threading.current_thread() is not threading.main_thread()
        or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    ):
        yield interrupted
        return

    def hold(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if interrupted.is_set():
        raise KeyboardInterrupt
