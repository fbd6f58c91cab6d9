"""The scenario, and the stream table that every other part reads."""

from omnigym.model import fields

__all__ = ["fields"]
