"""Stocking and structure decisions: how much to stock, and where."""

from omnigym.planning.plan import Plan
from omnigym.planning.safety.best_table import safety_stock
from omnigym.planning.safety.safety_table import SafetyStockTable
from omnigym.planning.sensitivity import Variant, what_if
from omnigym.planning.stocking import optimize_stock
from omnigym.planning.structure import StructureChoice, compare_structures

__all__ = [
    "Plan",
    "SafetyStockTable",
    "StructureChoice",
    "Variant",
    "compare_structures",
    "optimize_stock",
    "safety_stock",
    "what_if",
]
