"""Anything with stable-baselines3's `predict`, as a behaviour on rows of states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate

from falp.agents.core.fit import Predictor
from falp.agents.simulation.stepping import Stepped
from falp.agents.simulation.translation import Translation
from falp.envs.core import Array, Problem, SpaceRows, within_limits
from falp.envs.core.actions import require_allowed, takes_masks
from falp.envs.core.env import current_masks
from falp.utils import checks, notices


@dataclass(frozen=True)
class _Plain:
    function: Callable[[Any], Any]

    def predict(self, observations: Any) -> tuple[Any, None]:
        return self.function(observations), None


def as_predictor(policy: Any, name: str) -> Predictor:
    """Anything with `predict`, or a plain function from a batch of observations to actions."""
    if callable(getattr(policy, "predict", None)) and not isinstance(policy, type):
        return policy
    if callable(policy) and not isinstance(policy, type):
        return _Plain(policy)
    raise ValueError(
        f"{name} must have a predict method, as agents do, or be a function from a batch of "
        f"observations to actions; got {policy!r:.80}"
    )


class Foreign:
    """Call any policy's `predict` with the keywords that it takes, and check its actions.

    `recoders` are wrappers between the policy and the problem, from the outermost.
    """

    def __init__(
        self, policy: Predictor, setting: Problem | Stepped, name: str, recoders: Sequence[Any] = ()
    ) -> None:
        self.policy = policy
        self.setting = setting
        self.name = name
        self._recoders = recoders
        self._keywords = _keywords_of(policy.predict)
        # A learner expects its observations scaled as they were in training.
        self._normaliser = getattr(policy, "get_vec_normalize_env", lambda: None)()
        # A saved learner keeps a raw observation, if it had a normaliser, but not the statistics.
        if self._normaliser is None and getattr(policy, "_last_original_obs", None) is not None:
            notices.warn(
                f"{name} was trained under VecNormalize, whose statistics its file does not hold. "
                "If that scaled its observations, it now acts as a different policy. Load both, as "
                "in PPO.load(path, env=VecNormalize.load(statistics_path, falp.sb3_env(env))).",
                stacklevel=3,
            )
        self._translation = Translation.of_learner(policy)
        own = getattr(policy, "action_space", None)
        if self._translation is not None:
            own = self._translation.action_rows.space
        space = setting.action_rows.space
        clipped = isinstance(setting, Stepped) and own == setting.env.action_space
        clipped |= bool(recoders) and own == recoders[0].action_space
        if (
            isinstance(own, gym.spaces.Box)
            and isinstance(space, gym.spaces.Box)
            and own != space
            and not clipped
        ):
            notices.warn(
                f"{name} acts in {own}, but env in {space}. If it was trained under a wrapper such "
                "as RescaleAction, give it a predict that makes the same change.",
                stacklevel=3,
            )

    def __call__(self, states: Array) -> Array:
        """The actions at the start of an episode."""
        return self.ask(states, None, np.ones(len(states), dtype=bool))[0]

    decide = __call__

    @property
    def problem(self) -> Problem:
        assert isinstance(self.setting, Problem)
        return self.setting

    def memory(self, starts: Array) -> "Memory":
        return Memory(self, starts)

    def observations(self, states: Array) -> Any:
        """These states, as the outermost wrapper shows them."""
        observations = self.setting.state_rows.emit(states)
        for wrapper in reversed(self._recoders):
            if isinstance(wrapper, gym.ObservationWrapper):
                spaces = wrapper.env.observation_space, wrapper.observation_space
                observations = _recoded(wrapper.observation, observations, *spaces, len(states))
        return observations

    def ask(self, states: Array, hidden: object, fresh: Array) -> tuple[Array, object]:
        setting = self.setting
        observations = self.observations(states)
        if self._translation is not None:
            observations = self._translation.observations(observations)
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        options = {"deterministic": True, "state": hidden, "episode_start": fresh}
        options = {key: each for key, each in options.items() if key in self._keywords}
        if "action_masks" in self._keywords and (masks := self._masks(states)) is not None:
            options["action_masks"] = masks
        answer = self.policy.predict(observations, **options)
        if not (isinstance(answer, tuple) and len(answer) == 2):
            raise ValueError(f"{self.name}.predict must return (actions, state), as in SB3")
        wanted = answer[0] if self._translation is None else self._translation.actions(answer[0])
        for wrapper in self._recoders:
            if isinstance(wrapper, gym.ActionWrapper):
                rows = SpaceRows(wrapper.action_space, "action")
                wanted = rows.emit(rows.parse_exactly(wanted, len(states), f"{self.name}'s action"))
                spaces = wrapper.action_space, wrapper.env.action_space
                wanted = _recoded(wrapper.action, wanted, *spaces, len(states))
        if isinstance(setting, Stepped) and setting.clips:
            wanted = setting.action_rows.clip(checks.floats(f"{self.name}'s action", wanted))
        actions = setting.action_rows.parse_exactly(wanted, len(states), f"{self.name}'s action")
        if isinstance(setting, Problem) and self._translation is not None:
            # Its forbidden actions were cut back in training too.
            actions = within_limits(setting, states, actions)
        if isinstance(setting, Problem) and not setting.estimated:
            require_allowed(setting, states, actions, f"{self.name}'s action")
        return actions, answer[1]

    def _masks(self, states: Array) -> Array | None:
        if isinstance(self.setting, Stepped):
            return self.setting.masks
        if any(isinstance(wrapper, gym.ActionWrapper) for wrapper in self._recoders):
            return None  # The problem's masks are for other actions than the policy's.
        if self.setting.own_masks is not None:
            return self.setting.own_masks(states)
        if not (self.setting.constrained and takes_masks(self.setting.action_rows)):
            return None
        return current_masks(self.setting, states, np.zeros(len(states), bool))


class Memory:
    """A recurrent policy's state along some paths.

    We cannot drop rows from that state, whose layout only the policy knows. So once there is one,
    the policy goes on being asked about paths that have ended.
    """

    def __init__(self, policy: Foreign, starts: Array) -> None:
        self._policy = policy
        self._states = starts.copy()
        self._hidden: object = None
        self._fresh = np.ones(len(starts), dtype=bool)

    def decide(self, states: Array, paths: Array) -> Array:
        fresh = self._fresh
        self._fresh = np.zeros(len(self._fresh), dtype=bool)
        if self._hidden is None and len(paths) < len(fresh):
            return self._policy.ask(states, None, fresh[paths])[0]
        self._states[paths] = states
        actions, self._hidden = self._policy.ask(self._states, self._hidden, fresh)
        return actions[paths]

    def forget(self, paths: Array) -> None:
        self._fresh[paths] = True


def _recoded(
    function: Callable[[Any], Any],
    batch: Any,
    source: gym.Space[Any],
    target: gym.Space[Any],
    count: int,
) -> Any:
    """A batch in the `target` space, from a wrapper's function that takes one member at a time."""
    members = [function(member) for member in iterate(batch_space(source, 1), batch)]
    empty: Any = create_empty_array(target, count)
    return concatenate(target, members, empty)


def _keywords_of(predict: Callable[..., Any]) -> set[str]:
    try:
        parameters = list(checks.parameters_of(predict).values())
    except (TypeError, ValueError):
        return set()
    named = {parameter.name for parameter in parameters[1:]}
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return named | {"deterministic", "state", "episode_start"}
    return named
