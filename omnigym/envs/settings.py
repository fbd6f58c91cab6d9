"""The arguments that the single and the vector environment share."""

import os
from dataclasses import replace
from typing import Any

from gymnasium.envs.registration import EnvSpec

from omnigym.arrays import Floats, Ints
from omnigym.envs.seasons import Seasons
from omnigym.errors import check_choice
from omnigym.model.scenario import Scenario, ScenarioLike
from omnigym.model.table import stream_table

RENDER_MODES = ["ansi", "rgb_array"]


class SeasonSettings:
    """Checks the arguments, holds the seasons, and keeps ``spec`` fit for ``to_json``."""

    _spec: EnvSpec | None = None

    def _configure(
        self, scenario: ScenarioLike, size: int, render_mode: str | None, reward: str
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        check_choice("reward", reward, ("profit", "shaped"))
        table = stream_table(scenario)
        self.scenario: Scenario = table.scenario
        self.render_mode = render_mode
        self._seasons = Seasons(table, size)
        self._shaped = reward == "shaped"
        if self._shaped:
            from omnigym.envs.shaping import check_shapeable  # SciPy is slow to import

            check_shapeable(table)

    def _advantage(self, actions: Ints) -> Floats:
        from omnigym.envs.shaping import advantage

        seasons = self._seasons
        return advantage(seasons.table, seasons.stock, seasons.time, seasons.pending, actions)

    def _frame(self, slot: int) -> Any:
        from omnigym.envs import rendering

        draw = rendering.as_text if self.render_mode == "ansi" else rendering.as_pixels
        return draw(self._seasons, slot)

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None and "scenario" in spec.kwargs:
            given = spec.kwargs["scenario"]
            if isinstance(given, os.PathLike):
                given = os.fspath(given)
            elif not isinstance(given, str) and type(self.scenario) is Scenario:
                given = self.scenario.to_dict()
            spec = replace(spec, kwargs={**spec.kwargs, "scenario": given})
        self._spec = spec
