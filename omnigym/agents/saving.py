"""Finding a place for a trained agent, so that no training is lost."""

import itertools
import os
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from omnigym.errors import OmnigymError

if TYPE_CHECKING:
    from omnigym.agents.trained import TrainedAgent


def free_name(stem: str | Path, suffix: str) -> Path:
    """The first of ``stem``, ``stem-2``, ``stem-3``... that names nothing."""
    endings = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    paths = (Path(f"{stem}{ending}{suffix}") for ending in endings)
    return next(path for path in paths if not os.path.lexists(path))


def save_somewhere(agent: "TrainedAgent", path: Path, *, overwrite: bool) -> None:
    """Save to ``path``. If that has been taken or fails, warn and use a free name.

    The free name lies beside ``path``, or else in the working folder, or else in the temporary one.
    """
    try:
        return agent.save(path, overwrite=overwrite)
    except (OmnigymError, OSError) as error:
        reason = "was taken meanwhile" if os.path.lexists(path) and not overwrite else None
        problem = f"{path} {reason or f'could not be written ({error})'}"
    for folder in (path.parent, Path(), Path(tempfile.gettempdir())):
        while True:
            spare = free_name(folder / path.stem, path.suffix)
            try:
                agent.save(spare)
            except (OmnigymError, OSError):
                if os.path.lexists(spare):  # another run was quicker
                    continue
                break
            return warnings.warn(f"{problem}, so the agent is in {spare}.", stacklevel=3)
    raise OmnigymError(f"checkpoint: {problem}, and nor could the working or the temporary folder.")
