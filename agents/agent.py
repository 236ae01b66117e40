"""What every agent shares: checked observations, SB3's `predict`, history and saving."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from falp.envs.checks import Array
from falp.envs.model import Model


@dataclass(frozen=True)
class Record:
    """One iteration of a fit. Fields that do not apply to an agent are None.

    Attributes:
        iteration: Counted from 1.
        seconds: Time spent fitting so far, callbacks excluded.
        n_features: Features in use, not counting the constant.
        objective: The mean fitted value under the state-relevance distribution.
        solver: The solver that gave the answer.
        violation: The largest shortfall over all sampled constraints.
        guiding_slack: How far a value was allowed to exceed the previous iterate's.
        validation: The policy's mean return on validation paths.
        gap: The relative gap from that return to the bound, when `target_gap` is set.
    """

    iteration: int
    seconds: float
    n_features: int | None = None
    objective: float | None = None
    solver: str | None = None
    violation: float | None = None
    guiding_slack: float | None = None
    validation: float | None = None
    gap: float | None = None


class Policy(Protocol):
    """A fitted rule on rows of states."""

    @property
    def model(self) -> Model: ...

    def decide(self, states: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Fit:
    """All that fitting produces. It is replaced whole, so an agent is never half updated."""

    policy: Any
    history: tuple[Record, ...]
    seed: int = 0
    state: Any = None  # what the next iteration needs besides the policy


class Agent(ABC):
    """A policy that is fitted to a problem and then acts without it."""

    _fit: Fit | None = None

    @abstractmethod
    def fit(self, env: Any) -> Any:
        """Fit from scratch, and return the agent."""

    @property
    def fitted(self) -> Fit:
        if self._fit is None:
            raise RuntimeError(f"This {type(self).__name__} is not fitted: call fit(env) first")
        return self._fit

    @property
    def model(self) -> Model:
        """The problem that the agent was fitted to."""
        return self.fitted.policy.model

    @property
    def history(self) -> list[Record]:
        return [] if self._fit is None else list(self._fit.history)

    def act(self, obs: Any) -> Any:
        """The action for one observation, as a member of the action space."""
        model = self.model
        states = model.state_rows.parse_exactly(obs, 1, "obs (the observation)")
        return model.action_rows.emit(self.fitted.policy.decide(states))[0]

    def predict(
        self, obs: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Array, None]:
        """Stable-baselines3's interface, for one observation or a batch."""
        return self._apply(self._actions, obs), None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one `.npz` file, atomically, for `falp.load`."""
        from falp.agents.saving import save

        save(self, path)

    def _actions(self, states: Array) -> Array:
        return self.model.action_rows.emit(self.fitted.policy.decide(states))

    def _apply(self, function: Any, obs: Any) -> Any:
        states, single = self.model.state_rows.parse(obs, "obs (the observation)")
        if not len(states):
            raise ValueError("obs is an empty batch; pass at least one observation")
        result = function(states)
        return result[0, ...] if single else result


class ValueAgent(Agent):
    """An agent whose policy comes from a value function."""

    def value(self, obs: Any) -> Any:
        """The estimated discounted return: a float for one observation, an array for a batch."""
        values = self._apply(self.fitted.policy.value, obs)
        return values if values.ndim else float(values)

    def action_values(self, obs: Any) -> Array:
        """The lookahead's score of each of `actions`, for one observation or a batch."""
        return self._apply(self.fitted.policy.scores, obs)

    @property
    def actions(self) -> Array:
        """The candidates that the lookahead chooses among."""
        return self.model.action_rows.emit(self.fitted.policy.actions)
