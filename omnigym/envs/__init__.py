"""The single and the vector environments, over one compiled simulator, and their wrappers."""

from omnigym.envs.single import AssortmentEnv, SeasonEnv
from omnigym.envs.vector import AssortmentVectorEnv, SeasonVectorEnv
from omnigym.envs.wrappers import DictObservation, StockoutObservation, VectorStockoutObservation

__all__ = [
    "AssortmentEnv",
    "AssortmentVectorEnv",
    "DictObservation",
    "SeasonEnv",
    "SeasonVectorEnv",
    "StockoutObservation",
    "VectorStockoutObservation",
]
