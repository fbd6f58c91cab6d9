"""From a checkpoint to an agent."""

from typing import Any

from omnigym.agents import checkpoint_format as file
from omnigym.agents.random_state import random_state_kept
from omnigym.agents.recipes import learner_of
from omnigym.agents.trained import TrainedAgent
from omnigym.errors import OmnigymError
from omnigym.files import PathLike
from omnigym.model.scenario import ScenarioLike


def load(path: PathLike, scenario: ScenarioLike | None = None) -> TrainedAgent:
    """Read a checkpoint. None of it is run as code.

    Args:
        path: A file that ``train`` or ``TrainedAgent.save`` wrote.
        scenario: By default, the one that it was trained on. Another must have the same products,
            stock, requests, actions and hidden levels. Rates, margins and costs may differ.

    Returns:
        The agent, with the record of its training.

    Raises:
        OmnigymError: If the file is damaged or does not fit the scenario.

    Example:
        >>> import omnigym, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     omnigym.agents.train("dqn", "scarce", samples=1).save(f"{folder}/agent.zip")
        ...     omnigym.agents.load(f"{folder}/agent.zip").name
        'dqn'
    """
    if file.is_sb3_zip(path):
        raise OmnigymError(
            f"{path} is a Stable-Baselines3 zip, which runs code when it is opened. If you trust "
            "it, pass --trusted (in Python, use its algorithm's load())."
        )
    record = file.read_record(path)
    table = file.fitting_table(path, record, scenario)
    with file.reading(path, "its recipe"), random_state_kept():
        network = learner_of(record.recipe).build_network(record.recipe["network"], table)
    file.read_weights(path, network)
    return TrainedAgent(table, network, **{key: getattr(record, key) for key in file.TRAINING})


def open_saved(path: PathLike, scenario: ScenarioLike | None, *, trusted: bool) -> Any:
    """A checkpoint, or a user's Stable-Baselines3 zip if it is ``trusted``."""
    if trusted and file.is_sb3_zip(path):
        from omnigym.agents.sb3_zip import open_sb3_zip

        return open_sb3_zip(path)
    return load(path, scenario)
