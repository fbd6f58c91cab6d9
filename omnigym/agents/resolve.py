"""From the way a command line names a policy to the policy."""

import importlib
import importlib.util
import operator
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from omnigym.baselines import NAMES
from omnigym.errors import OmnigymError, require_extra, suggest
from omnigym.model.scenario import Scenario


def resolve_policy(spec: str, scenario: Scenario, *, trusted: bool = False) -> Any:
    """What ``evaluate`` takes, from a baseline's name, ``module:function`` or a saved agent.

    ``module`` may be a ``.py`` path. A Stable-Baselines3 zip opens only if it is ``trusted``.
    """
    if spec in NAMES:
        return spec
    path = Path(spec)
    if path.exists() and path.suffix.lower() != ".py":
        require_extra("train")
        from omnigym.agents.checkpoint import open_saved

        return open_saved(path, scenario, trusted=trusted)
    module, _, attribute = spec.rpartition(":")
    if not module or not attribute:
        raise OmnigymError(
            f"policy: {spec!r} is no baseline, saved agent or module:function. "
            + suggest(spec, NAMES)
        )
    try:
        return operator.attrgetter(attribute)(_import(module))
    except Exception as error:  # the user's module may raise anything
        raise OmnigymError(
            f"policy: {spec!r} cannot be loaded: {type(error).__name__}: {error}. Name a module "
            "in this folder or on PYTHONPATH, or a .py file, then a colon and the function."
        ) from error


def _import(module: str) -> ModuleType:
    is_file = module.endswith(".py")
    folder = str(Path(module).absolute().parent if is_file else Path.cwd())
    sys.path.insert(0, folder)
    try:
        importlib.invalidate_caches()
        if not is_file:
            return importlib.import_module(module)
        spec = importlib.util.spec_from_file_location(f"_policy_{Path(module).stem}", module)
        assert spec is not None
        assert spec.loader is not None
        loaded = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(loaded)
        return loaded
    finally:
        sys.path.remove(folder)
