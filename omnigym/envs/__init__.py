"""The single and the vector environment, over one compiled kernel, and their wrappers."""

from omnigym.envs.single import SeasonEnv
from omnigym.envs.vector import SeasonVectorEnv
from omnigym.envs.wrappers import StockoutObservation, VectorStockoutObservation

__all__ = ["SeasonEnv", "SeasonVectorEnv", "StockoutObservation", "VectorStockoutObservation"]
