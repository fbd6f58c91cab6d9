from omnigym.envs.simulator.layout import STOCKOUT_TIME  # noqa: F401
