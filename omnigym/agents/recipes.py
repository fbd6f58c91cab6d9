"""The tuned settings of each agent, read from ``recipes.toml`` files, and the code they name."""

import copy
import tomllib
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from omnigym.errors import check_choice

Recipe = dict[str, Any]

_LEARNERS = {"ppo": "ppo", "dqn": "dqn", "afterstate": "afterstate.learner"}


def _merged(base: Recipe, changes: Recipe) -> Recipe:
    return base | {
        key: _merged(base.get(key, {}), value) if isinstance(value, dict) else value
        for key, value in changes.items()
    }


def _read() -> dict[str, Recipe]:
    folder = Path(__file__).parent
    recipes: dict[str, Recipe] = {}
    for file in (folder / "recipes.toml", *sorted(folder.glob("*/recipes.toml"))):
        for name, settings in tomllib.loads(file.read_text(encoding="utf-8")).items():
            base = recipes[settings.pop("extends")] if "extends" in settings else {}
            recipes[name] = _merged(base, settings)
    return recipes


_RECIPES = _read()
NAMES = tuple(_RECIPES)


def recipe(name: str) -> Recipe:
    """An agent's settings as plain data: among them its budget, and what it is ``told``."""
    check_choice("agent", name, NAMES)
    return copy.deepcopy(_RECIPES[name])


def learner_of(settings: Recipe) -> ModuleType:
    """The module that carries a recipe out. It has two functions.

    ``build_network(settings["network"], table)`` returns a torch module with ``act``, from a batch
    of observations to a batch of actions. ``learn(network, table, settings, seed, report)`` trains
    it in place, and calls ``report(samples so far)`` often, whenever it is fit to act.
    """
    check_choice("learner", settings.get("learner"), _LEARNERS)
    return import_module(f"omnigym.agents.{_LEARNERS[settings['learner']]}")
