"""The former names of ``resolver``."""

from omnigym.scoring.resolver import as_actions
from omnigym.scoring.resolver import resolve as Player

__all__ = ["Player", "as_actions"]
