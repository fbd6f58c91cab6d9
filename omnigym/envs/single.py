"""``omnigym/Season-v0``: one season at a time."""

import operator
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded

from omnigym.arrays import Array
from omnigym.envs.layout import TOTALS, make_spaces
from omnigym.envs.seasons import draw_keys
from omnigym.envs.settings import RENDER_MODES, SeasonSettings
from omnigym.errors import OmnigymError
from omnigym.model.presets import DEFAULT_SCENARIO
from omnigym.model.scenario import ScenarioLike


class SeasonEnv(SeasonSettings, gymnasium.Env):
    """One selling season of an omni-channel retailer with a warehouse and N stores.

    One step is one decision: an online order, a walk-in at an empty store who would take home
    delivery, or a pickup order. Arrivals that are served at once, or that nothing could serve,
    pass without a step.

    ## Observation
    A float32 vector in [0, 1]. Entries ``0..N`` are each location's stock over
    ``max(1, the scenario's stock there)``, the warehouse first. Entry ``N+1`` is the fraction of
    the season left. With ``backup`` or ``pickup`` a one-hot of the pending request follows:
    online, then store by store its backup and its pickup. ``omnigym.read_observation`` names them.

    ## Action
    0 rejects, ``n`` in ``1..N`` serves from store n, and ``N+1``, where a scenario can offer it,
    ships from the warehouse. A masked action rejects and sets ``info["invalid_action"]``.

    ## Reward
    The profit since the last step, so an episode's rewards sum to the season's profit. The last
    step bears the leftover cost and is ``terminated``. Use a discount of 1.

    ## Arguments
    - ``scenario``: a preset's name, a dict, a TOML or JSON path, or a ``Scenario``.
    - ``reward``: ``"profit"``, or ``"shaped"`` for each decision's advantage over ``reject``.
    - ``render_mode``: ``"ansi"`` or ``"rgb_array"``.

    ``reset`` takes the options ``stock`` (at most the scenario's) and ``arrivals``, a list such as
    ``[(0.1, "online"), (0.4, "walk-in:1")]``. Both hold for that season only.

    ## Version
    v0.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        *,
        reward: str = "profit",
        render_mode: str | None = None,
    ) -> None:
        self._configure(scenario, 1, render_mode, reward)
        self.observation_space, self.action_space = make_spaces(self._seasons.table)
        self._num_actions = self._seasons.table.num_actions
        self._action = np.zeros(1, dtype=np.int64)
        self._keys = (*TOTALS, *self._seasons.count_names)
        self._keyed_from: np.random.Generator | None = None
        self._shown = tuple(self._seasons.first())
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin a season, and run to its first decision."""
        super().reset(seed=seed)
        if self._keyed_from is not self.np_random:
            self._keyed_from = self.np_random
            self._seasons.seed(draw_keys(self.np_random, 1))
        self._seasons.begin(options)
        self._running = True
        observation, _, _, _, info = self._result()
        return observation, info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Decide the pending request, and run to the next."""
        try:
            number = operator.index(action)
        except TypeError:
            number = -1
        if not 0 <= number < self._num_actions:
            raise OmnigymError(
                f"action: must be an integer from 0 to {self._num_actions - 1}; got {action!r}."
            )
        if not self._running:
            raise ResetNeeded("No season is running. Call reset() before step().")
        self._action[0] = number
        shaped = self._advantage(self._action) if self._shaped else None
        self._seasons.step(self._action)
        if shaped is not None:
            self._seasons.reward[:] = shaped
        result = self._result()
        self._running = not result[2]
        return result

    def _result(self) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        totals, counts, flags, stockout_stock, observation, mask, reward = self._shown
        info = dict(zip(self._keys, totals.tolist() + counts.tolist()))  # noqa: B905
        terminated, info["invalid_action"] = flags.tolist()
        info["action_mask"] = mask.copy()
        info["stockout_stock"] = stockout_stock.copy()
        return observation.copy(), reward.item(), terminated, False, info

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._shown = tuple(self._seasons.first())  # a copied view no longer follows its array

    def action_masks(self) -> Array:
        """Which actions are legal now, as booleans for sb3-contrib."""
        return self._seasons.masks[0].astype(bool)

    def render(self) -> Any:
        """The stock, the time and the pending request, as text or as pixels."""
        return self._frame(0) if self.render_mode else None
