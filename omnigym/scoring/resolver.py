"""Any of the forms of a policy, behind one interface."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from omnigym import baselines
from omnigym.arrays import Array, Floats, Ints
from omnigym.baselines.rules import RuleAgent
from omnigym.baselines.uniform import sample
from omnigym.envs.vector import check_actions
from omnigym.errors import OmnigymError
from omnigym.model.observation import observation_size
from omnigym.model.scenario import ScenarioLike
from omnigym.model.table import StreamTable, stream_table
from omnigym.scoring.policy_files import load_policy
from omnigym.scoring.protocol import Policy


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return set()
    open_ended = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {*parameters, *(("state", "episode_start", "deterministic") if open_ended else ())}


class ResolvedPolicy:
    """Asks a policy for a batch of actions or of action probabilities, and checks the answer."""

    def __init__(
        self, policy: Any, table: StreamTable, deterministic: bool = True, normalizer: Any = None
    ) -> None:
        if isinstance(policy, str):
            policy = baselines.make(policy, table.scenario)
        if isinstance(policy, type) or not (hasattr(policy, "predict") or callable(policy)):
            raise OmnigymError(
                "policy: give a baseline's name, an object with predict(), or a function from a "
                f"batch of observations to a batch of actions; got {policy!r:.80}."
            )
        self.source, self.memory = policy, ""
        self.policy, self.table, self._deterministic = policy, table, deterministic
        self._call = getattr(policy, "predict", policy)
        self._takes = _parameters(self._call)
        if not hasattr(policy, "predict"):
            self._takes &= {"action_masks"}
        if normalizer is None and hasattr(policy, "get_vec_normalize_env"):
            normalizer = policy.get_vec_normalize_env()
        if normalizer is not None and not hasattr(normalizer, "normalize_obs"):
            raise OmnigymError("normalizer: give the VecNormalize that the model was trained with.")
        self._normalizer = normalizer
        self.reads_stockout = self._reads_stockout()
        self.state: Any = None
        self._distribution = self._find_distribution()

    def _reads_stockout(self) -> bool:
        """Whether the policy takes the longer observation of ``StockoutObservation``."""
        if isinstance(self.policy, RuleAgent):
            return self.policy.name.startswith("st")
        size, actions = observation_size(self.table), self.table.num_actions
        shape = getattr(getattr(self.policy, "observation_space", None), "shape", (size,))
        choices = getattr(getattr(self.policy, "action_space", None), "n", actions)
        if shape not in ((size,), (size + len(self.table.stock) + 1,)) or choices != actions:
            raise OmnigymError(
                f"policy: it takes observations of shape {shape} and has {choices} actions, but "
                f"this scenario has ({size},) and {actions}. Pass the scenario it was trained on."
            )
        return shape != (size,)

    def _find_distribution(self) -> Callable[[Array, Array], Any] | None:
        policy = self.policy
        if hasattr(policy, "action_probabilities"):
            return lambda observations, _: policy.action_probabilities(observations)
        network = getattr(policy, "policy", policy)
        if self._deterministic or hasattr(network, "lstm_actor"):
            return None
        if hasattr(network, "get_distribution") and hasattr(network, "obs_to_tensor"):
            masked = "action_masks" in _parameters(network.get_distribution)

            def softmax(observations: Array, masks: Array) -> Floats:
                network.set_training_mode(False)
                tensor, extra = network.obs_to_tensor(observations)[0], (masks,) * masked
                probabilities = network.get_distribution(tensor, *extra).distribution.probs
                return probabilities.detach().cpu().numpy()

            return softmax
        if hasattr(policy, "exploration_rate") and hasattr(network, "q_net"):
            actions, rate = self.table.num_actions, policy.exploration_rate
            greedy = np.eye(actions) * (1 - rate) + rate / actions
            return lambda observations, _: greedy[
                policy.predict(observations, deterministic=True)[0]
            ]
        return None

    def answer(self, observations: Array, masks: Array, starts: Array | None = None) -> Array:
        """Actions ``(batch,)`` or probabilities ``(batch, actions)``.

        With ``starts``, the rows continue the seasons of the last call, except where it is true.
        """
        if self._normalizer is not None:
            observations = self._normalizer.normalize_obs(observations)
        if self._distribution:
            return self._checked_probabilities(self._distribution(observations, masks), len(masks))
        offered = {
            "state": None if starts is None else self.state,
            "episode_start": np.ones(len(masks), dtype=bool) if starts is None else starts,
            "deterministic": self._deterministic,
            "action_masks": masks,
        }
        answer = self._call(observations, **{k: v for k, v in offered.items() if k in self._takes})
        if isinstance(answer, tuple) and len(answer) == 2 and np.ndim(answer[0]) > 0:
            answer, self.state = answer
        answer = np.asarray(answer.detach() if hasattr(answer, "detach") else answer)
        if answer.shape == (len(masks), 1):
            answer = answer[:, 0]
        if answer.ndim == 2:
            return self._checked_probabilities(answer, len(masks))
        if answer.dtype.kind == "f" and np.isin(answer, np.arange(self.table.num_actions)).all():
            answer = answer.astype(np.int64)
        return check_actions(answer, len(masks), self.table.num_actions)

    def _checked_probabilities(self, answer: Any, size: int) -> Floats:
        rows = np.asarray(answer, dtype=float)
        shape = (size, self.table.num_actions)
        if rows.shape != shape or not (rows.min() >= 0 and np.allclose(rows.sum(1), 1, atol=1e-4)):
            raise OmnigymError(
                f"policy: probabilities must have shape {shape}, with rows that are not negative "
                f"and sum to 1; got shape {rows.shape}. For logits or values, return the argmax."
            )
        return rows / rows.sum(axis=1, keepdims=True)


def as_actions(answer: Array, generator: np.random.Generator) -> Ints:
    """The actions of an answer, drawn if it holds probabilities."""
    return sample(answer, generator) if answer.ndim == 2 else answer


def resolve(
    policy: Policy,
    scenario: ScenarioLike | StreamTable,
    *,
    deterministic: bool = True,
    trusted: bool = False,
) -> ResolvedPolicy:
    """Any form of a policy, ready to be asked about one scenario."""
    table = scenario if isinstance(scenario, StreamTable) else stream_table(scenario)
    return ResolvedPolicy(
        load_policy(policy, table.scenario, trusted=trusted), table, deterministic
    )
