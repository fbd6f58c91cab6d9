"""Stocking and structure decisions: how much to stock, and where."""

from omnigym.planning.plan import Plan
from omnigym.planning.stocking import optimize_stock
from omnigym.planning.structure import StructureChoice, compare_structures

__all__ = ["Plan", "StructureChoice", "compare_structures", "optimize_stock"]
