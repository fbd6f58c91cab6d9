"""Opening a user's Stable-Baselines3 zip, which unpickles it."""

from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file

from omnigym.agents.isolation import random_state_kept
from omnigym.errors import OmnigymError
from omnigym.files import PathLike


def open_sb3_zip(path: PathLike) -> Any:
    """The policy of any algorithm's zip. The file names its policy's class, not its algorithm."""
    try:
        with open(path, "rb") as file, random_state_kept():
            data, parameters, _ = load_from_zip_file(file, device="cpu")
            assert data is not None
            policy = data["policy_class"](
                data["observation_space"],
                data["action_space"],
                lambda _: 0.0,
                **data["policy_kwargs"],
            )
            policy.load_state_dict(parameters["policy"])
    except Exception as error:  # unpickling may raise anything
        raise OmnigymError(
            f"{path}: Stable-Baselines3 cannot open it ({type(error).__name__}: {error!s:.200}). "
            "Load it in Python, with the versions and classes that saved it, and call evaluate()."
        ) from error
    if data.get("_last_original_obs") is not None and _was_normalised(data):
        raise OmnigymError(
            f"{path}: it was trained under VecNormalize, whose statistics are not in the zip. "
            "In Python, call omnigym.evaluate(model, scenario, normalizer=...)."
        )
    return policy


def _was_normalised(data: dict[str, Any]) -> bool:
    """The zip keeps the last observations as the policy saw them, which lie in [0, 1] if raw."""
    seen = data.get("_last_obs")
    return seen is not None and bool((seen < 0).any() or (seen > 1).any())
