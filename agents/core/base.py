"""What every agent shares: checked observations, SB3's `predict`, history and saving."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np

from falp.agents.core import summary
from falp.agents.core.fit import Fit, Policy, Record, ValuePolicy
from falp.agents.storage import saving
from falp.envs.core import Array
from falp.envs.core.actions import checked_masks, permitted, within_masks
from falp.envs.core.problem import as_given
from falp.utils import notices

_OBS = "obs (the observation)"

P = TypeVar("P", bound=Policy)
V = TypeVar("V", bound=ValuePolicy)
S = TypeVar("S")


class Agent(ABC, Generic[P, S]):
    """A policy that is fitted to a problem and then acts without it."""

    stop_reason: str | None = None
    _fit: Fit[P, S] | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # `dataclass` writes a `__repr__` for each class that lacks one of its own.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return summary.as_html(self)

    @abstractmethod
    def fit(self, env: Any) -> Self:
        """Fit from scratch, and return the agent."""

    @property
    def fitted(self) -> Fit[P, S]:
        if self._fit is None:
            raise RuntimeError(f"This {type(self).__name__} is not fitted: call fit(env) first")
        return self._fit

    @property
    def model(self) -> Any:
        """The problem that the agent was fitted to."""
        return as_given(self.fitted.policy.problem)

    @property
    def history(self) -> list[Record]:
        """A `Record` for each iteration so far."""
        return [] if self._fit is None else list(self._fit.history)

    def act(self, obs: Any, action_mask: Any = None) -> Any:
        """Choose an action.

        Args:
            obs: One observation.
            action_mask: One row of `predict`'s `action_masks`.

        Returns:
            A member of the action space.

        Raises:
            ValueError: If `obs` is not in a model's observation space, or if the agent learned
                under masks and needs one here.
            RuntimeError: If the agent is not fitted.

        Examples:
            >>> falp.BaseStock(16).fit(gym.make("PerishableInventory-v0")).act([5, 4, 3])
            array([4.], dtype=float32)
        """
        state, _ = self._states(obs)
        if len(state) != 1:
            raise ValueError(
                f"{_OBS} has shape {np.shape(obs)}; pass one, or give a batch to predict"
            )
        return self._actions(state, action_mask, "action_mask")[0]

    def predict(
        self,
        obs: Any = None,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
        *,
        observation: Any = None,
    ) -> tuple[Array, None]:
        """Choose actions through stable-baselines3's interface.

        Args:
            obs: One observation, or a batch.
            action_masks: As in sb3-contrib, a row for each observation, with a flag for each action
                that is allowed. For `MultiDiscrete` actions, each entry's flags are joined.
            observation: Stable-baselines3's name for `obs`.
            state: Ignored, since the agent has no memory.
            episode_start: Ignored, for the same reason.
            deterministic: Ignored, since the agent always is.

        Returns:
            The action or actions, and None.

        Raises:
            ValueError: If an observation is not in the observation space.

        Examples:
            >>> rule = falp.BaseStock(16).fit(gym.make("PerishableInventory-v0"))
            >>> rule.predict([[5, 4, 3], [5, 5, 5]])[0].tolist()
            [[4.0], [1.0]]
        """
        if obs is not None and observation is not None:
            raise ValueError("obs and observation are the same argument; pass only one")
        choose = partial(self._actions, masks=action_masks, name="action_masks")
        return self._apply(choose, observation if obs is None else obs), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically, for `falp.load`.

        Args:
            path: The file's exact name.

        Raises:
            OSError: If it cannot be written. A file already there is then left whole.

        Examples:
            >>> falp.BaseStock(16).fit(gym.make("PerishableInventory-v0")).save("rule.npz")
        """
        saving.save(self, path)

    def _actions(self, states: Array, masks: Any, name: str) -> Array:
        policy, rows = self.fitted.policy, self.fitted.policy.problem.action_rows
        if masks is None and (masks := self._default_masks(states)) is None:
            return rows.emit(policy.decide(states))
        flags = checked_masks(rows, masks, len(states), name)
        return rows.emit(masked_actions(policy, states, flags))

    def _default_masks(self, states: Array) -> Array | None:
        """The masks to keep to if the caller gives none. A true model's policy needs none."""
        return None

    def _states(self, obs: Any) -> tuple[Array, bool]:
        """Return the checked rows of states, and whether `obs` was a single observation."""
        problem = self.fitted.policy.problem
        if not problem.open_ended:
            return problem.state_rows.parse(obs, _OBS)
        states, single = problem.state_rows.parse_finite(obs, _OBS)
        if not problem.state_rows.holds(states):
            notices.warn(
                f"{_OBS} lies outside its space, and beyond all the steps that the agent learned "
                "from. It is taken as the nearest one that the agent knows.",
                stacklevel=4,
            )
            states = problem.state_rows.nearest(states)
        return states, single

    def _apply(self, function: Callable[[Array], Array], obs: Any) -> Array:
        states, single = self._states(obs)
        if not len(states):
            raise ValueError("obs is an empty batch; pass at least one observation")
        result = function(states)
        return result[0, ...] if single else result


class ValueAgent(Agent[V, S]):
    """An agent whose policy comes from a value function."""

    def value(self, obs: Any) -> Any:
        """Estimate the discounted return from here on.

        Args:
            obs: One observation, or a batch.

        Returns:
            A float for one observation, and an array for a batch.

        Raises:
            ValueError: If an observation is not in the observation space.

        Examples:
            >>> round(falp.solve_exact(gym.make("FrozenLake-v1"), discount=0.99).value(0), 3)
            0.542
        """
        values = self._apply(self._values, obs)
        return values if values.ndim else float(values)

    def action_values(self, obs: Any) -> Array:
        """Score each of `actions`: its mean reward plus the discounted mean value after it.

        Args:
            obs: One observation, or a batch.

        Returns:
            A score for each action, in a row for each observation of a batch.

        Raises:
            ValueError: If an observation is not in the observation space.

        Examples:
            >>> agent = falp.solve_exact(gym.make("FrozenLake-v1"), discount=0.99)
            >>> agent.action_values(14).round(2)
            array([0.73, 0.86, 0.82, 0.78])
        """
        return self._apply(self._scores, obs)

    @property
    def actions(self) -> Array:
        """The candidates that the lookahead chooses among."""
        return self.fitted.policy.problem.action_rows.emit(self.fitted.policy.actions)

    def _values(self, states: Array) -> Array:
        return self.fitted.policy.value(states)

    def _scores(self, states: Array) -> Array:
        return self.fitted.policy.scores(states)


def masked_actions(policy: Policy, states: Array, masks: Array) -> Array:
    """Keep the policy's action if it is allowed, or else take the best scored or nearest one."""
    # Such a policy's action entries share a limit, so none of them can be changed alone.
    if hasattr(policy, "decide_within"):
        return policy.decide_within(states, masks)
    rows = policy.problem.action_rows
    own = policy.decide(states)
    chosen = within_masks(rows, masks, own)
    refused = np.flatnonzero((chosen != own).any(axis=1))
    if len(refused) and hasattr(policy, "scores"):
        scorer = cast(ValuePolicy, policy)
        if len(candidates := scorer.actions) == rows.count:
            allowed = permitted(rows, masks[refused], candidates)
            scores = np.where(allowed, scorer.scores(states[refused]), -np.inf)
            scored = np.isfinite(scores).any(axis=1)
            chosen[refused[scored]] = candidates[scores[scored].argmax(axis=1)]
    return chosen
