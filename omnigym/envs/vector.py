"""The native vector environment behind ``gymnasium.make_vec``."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.utils.seeding import np_random
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from omnigym.arrays import Array, Ints
from omnigym.envs import kernel
from omnigym.envs.layout import TOTALS, make_spaces
from omnigym.envs.seasons import Report, draw_keys
from omnigym.envs.settings import RENDER_MODES, SeasonSettings
from omnigym.errors import OmnigymError, check_choice, check_count
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike


def check_actions(actions: Any, size: int, num_actions: int) -> Ints:
    """``size`` actions as the kernel takes them, or an error."""
    batch = np.asarray(actions)
    if batch.shape != (size,) or batch.dtype.kind not in "iub":
        raise OmnigymError(
            f"actions: expected {size} integers, one for each observation; "
            f"got shape {batch.shape} of {batch.dtype}."
        )
    if not (batch.dtype == np.int64 and batch.flags.carray):
        batch = np.array(batch, dtype=np.int64)
    if size and batch.view(np.uint64).max() >= num_actions:
        wrong = batch[batch.view(np.uint64) >= num_actions][0]
        raise OmnigymError(f"actions: each must be from 0 to {num_actions - 1}; got {wrong}.")
    return batch


class SeasonVectorEnv(SeasonSettings, VectorEnv):
    """``num_envs`` seasons of ``SeasonEnv``, stepped by one compiled call.

    ``reset(seed=s)`` derives an independent stream for every slot, and slot 0 plays the seasons of
    a single environment seeded ``s``. With a list of seeds, every slot plays those of its own.
    ``autoreset_mode`` takes each of Gymnasium's three modes. ``options["reset_mask"]`` resets only
    some slots, and ``options["stock"]`` may have a row for each slot.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": 4,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        *,
        reward: str = "profit",
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        check_count("num_envs", num_envs, 1)
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.num_envs = int(num_envs)
        self._configure(scenario, self.num_envs, render_mode, reward)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = make_spaces(self._seasons.table)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        arrays = ("invalid_action", "action_mask", "stockout_stock")
        self._keys = (*TOTALS, *self._seasons.count_names, *arrays)
        self._companions = tuple(f"_{key}" for key in self._keys)
        self._keyed_from: np.random.Generator | None = None
        self._started = False

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Begin a season in every slot, or in those of ``options["reset_mask"]``."""
        where = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, dtype=bool)))
        if where.shape != (self.num_envs,) or where.dtype != bool:
            raise OmnigymError(f"options['reset_mask']: give {self.num_envs} booleans.")
        if not (self._started or where.all()):
            raise ResetNeeded("Reset all environments once before you pass a reset_mask.")
        self._seed(seed, where)
        self._seasons.begin(options, where)
        self._started = True
        report = self._seasons.report()
        return report.observations, self._info(report, where)

    def _seed(self, seed: Any, where: Array) -> None:
        each = seed if np.ndim(seed) == 1 else ()
        if np.ndim(seed) == 0:
            super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        elif len(each) != self.num_envs:
            raise OmnigymError(f"seed: give one integer, or a list of {self.num_envs}.")
        if self._keyed_from is not self.np_random:
            self._keyed_from = self.np_random
            self._seasons.seed(draw_keys(self.np_random, self.num_envs)[where], where)
        for slot, own in enumerate(each):
            if own is not None and where[slot]:
                self._seasons.seed(draw_keys(np_random(int(own))[0], 1), [slot])

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Decide every pending request, and run each season to its next."""
        seasons = self._seasons
        actions = check_actions(actions, self.num_envs, seasons.masks.shape[1])
        if not self._started:
            raise ResetNeeded("No season is running. Call reset() before step().")
        if self.autoreset_mode is AutoresetMode.DISABLED and seasons.terminated.any():
            raise ResetNeeded(
                "Autoreset is disabled and a season has ended. "
                "Call reset(options={'reset_mask': terminated}) before step()."
            )
        shaped = self._advantage(actions) if self._shaped else None
        report = seasons.report(actions)
        rewards = report.rewards if shaped is None else shaped
        terminated, final = report.flags[kernel.TERMINATED], {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP and terminated.any():
            final = self._final(report, terminated)
            seasons.begin(where=terminated)
            report = seasons.report()
        truncated = np.zeros(self.num_envs, dtype=bool)
        return report.observations, rewards, terminated, truncated, self._info(report) | final

    def _final(self, report: Report, ended: Array) -> dict[str, Any]:
        observations = np.full(self.num_envs, None, dtype=object)
        observations[ended] = np.fromiter(report.observations[ended], dtype=object)
        return {
            "final_obs": observations,
            "_final_obs": ended.copy(),
            "final_info": self._info(report, ended),
            "_final_info": ended.copy(),
        }

    def _info(self, report: Report, present: Array | bool = True) -> dict[str, Any]:
        size = self.num_envs
        values = (
            *report.totals,
            *report.counts,
            report.flags[kernel.INVALID],
            report.masks,
            report.stockout_stock,
        )
        info = dict(zip(self._keys, values, strict=True))
        info.update(zip(self._companions, np.full((len(values), size), present), strict=True))
        return info

    def action_masks(self) -> Array:
        """``(num_envs, actions)``: which actions are legal now, as booleans."""
        return self._seasons.masks.astype(bool)

    def render(self) -> tuple[Any, ...] | None:
        """One frame for each slot."""
        return tuple(map(self._frame, range(self.num_envs))) if self.render_mode else None
