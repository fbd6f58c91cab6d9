"""Opening a user's Stable-Baselines3 zip, which unpickles it."""

from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file

from omnigym.agents.isolation import random_state_kept
from omnigym.errors import OmnigymError
from omnigym.files import PathLike

# What scoring reads of a model: how it explores, and the traces of its wrappers.
_KEPT = ("exploration_rate", "num_timesteps", "_last_obs", "_last_original_obs")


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
    policy._last_obs = None
    for name in _KEPT:
        if name in data:
            setattr(policy, name, data[name])
    return policy
