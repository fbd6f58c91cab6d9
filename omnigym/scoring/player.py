"""The former names of ``resolver``."""

from omnigym.scoring.resolver import ResolvedPolicy as Player
from omnigym.scoring.resolver import as_actions

__all__ = ["Player", "as_actions"]
