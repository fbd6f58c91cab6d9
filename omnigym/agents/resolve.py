"""The former name of ``load_policy``."""

from omnigym.scoring.policy_files import load_policy as resolve_policy

__all__ = ["resolve_policy"]
