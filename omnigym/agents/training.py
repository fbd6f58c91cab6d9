"""``train``: one run of a recipe, with its progress, its log of gaps and its checkpoint."""

import importlib.util
import os
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from omnigym.agents.isolation import training_conditions
from omnigym.agents.learning_curve import measure_gap
from omnigym.agents.recipes import Recipe, learner_of, recipe, why_not
from omnigym.agents.saving import save_somewhere
from omnigym.agents.trained import TrainedAgent
from omnigym.errors import OmnigymError, check_count
from omnigym.files import PathLike, check_target
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import stream_table
from omnigym.progress import Progress, shows_progress
from omnigym.signals import interruptible

_LOGGED_AT = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4)  # shares of the budget; the end is logged too
_SEEDS = 2**32  # NumPy's global generator, which Stable-Baselines3 seeds, takes no more


@shows_progress("training")
def train(
    name: str,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    seed: int = 0,
    samples: int | None = None,
    log_gap: bool = False,
    progress: Progress | None = None,
    checkpoint: PathLike | None = None,
    overwrite: bool = False,
    tensorboard: PathLike | None = None,
) -> TrainedAgent:
    """Train an agent with its tuned recipe, on one core.

    Args:
        name: One of ``NAMES``.
        scenario: A preset's name, a dict, a TOML or JSON path, or a scenario object.
        seed: On one machine, the same seed gives the same agent.
        samples: The decisions to train on, in place of the recipe's budget. It is rounded up to
            whole batches.
        log_gap: Score the agent a few times on the way, into its ``history``. The agent is the
            same either way.
        progress: Called with the fraction done. By default a terminal or notebook shows it.
        checkpoint: Where to save the agent: at the end, or after Ctrl-C or SIGTERM as it then
            stands. If that name has been taken by then, or cannot be written, a warning and the
            agent's ``path`` give the one that was used.
        overwrite: Let the checkpoint replace a file.
        tensorboard: A folder for TensorBoard's log of the gaps. Implies ``log_gap``.

    Returns:
        The agent after its last update. It has Stable-Baselines3's ``predict``.

    Raises:
        OmnigymError: Before any training, if an argument is wrong or the agent does not apply.

    Example:
        >>> import omnigym
        >>> agent = omnigym.agents.train("afterstate", "scarce", samples=300_000)
        >>> omnigym.evaluate(agent, "scarce").gap < 0.01
        True
    """
    scenario = stream_table(scenario).scenario
    if reason := why_not(name, scenario):
        raise OmnigymError(f"agent: {reason}")
    settings = recipe(name, scenario)
    if samples is not None:
        check_count("samples", samples, 1)
        settings["samples"] = int(samples)
    if checkpoint is not None:
        check_target(checkpoint, overwrite=overwrite)
    agent = untrained(name, settings, scenario, seed)
    try:
        with ExitStack() as stack:
            writer = None if tensorboard is None else stack.enter_context(_writer(tensorboard))
            # A first signal waits until the weights are between updates.
            interrupted = stack.enter_context(interruptible(deferred=True))
            try:
                Run(agent, log_gap or writer is not None, progress, writer, interrupted).learn()
            finally:
                usable = agent.finished or (interrupted.is_set() and agent.samples > 0)
                if checkpoint is not None and usable:
                    save_somewhere(agent, Path(checkpoint), overwrite=overwrite)
    except BaseException as error:
        if agent.path:
            error.add_note(f"The agent {'' if agent.finished else 'so far '}is in {agent.path}.")
        raise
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
        progress: Progress | None = None,
        writer: Any = None,
        interrupted: threading.Event | None = None,
    ) -> None:
        self._agent, self._log_gap, self._progress = agent, log_gap, progress
        self._writer, self._interrupted = writer, interrupted or threading.Event()
        self._due = list(_LOGGED_AT) if log_gap else []
        self._resumed = 0.0

    def learn(self) -> None:
        """Train to the end of the budget, or until interrupted."""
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
