"""The stopping decision, and the policy that makes it on a fitted value of continuing."""

from dataclasses import dataclass

import numpy as np

from falp.agents.common.protocols import Value
from falp.agents.policies.values import LinearValue
from falp.agents.storage.archive import saved
from falp.envs.core.actions import action_masks
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.stopping import continue_actions, stop_rewards


def stops(payoffs: Array, continuing: Array) -> Array:
    """Never for nothing, since waiting is free."""
    return payoffs > np.maximum(continuing, 0.0)


def stop_or_continue(model: Model, states: Array, continuing: Value) -> Array:
    """The action at each state. `continuing` is asked only where stopping pays."""
    payoffs, actions = stop_rewards(model, states), continue_actions(model, len(states))
    paying = np.flatnonzero(payoffs > 0)
    if len(paying):
        actions[paying[stops(payoffs[paying], continuing(states[paying]))]] = model.stop_action
    return actions


@saved("stopping-rule")
@dataclass(frozen=True, eq=False)
class StoppingRule:
    """Its value is the better of the two, which keeps the kink between them exact."""

    continuation: LinearValue

    @property
    def model(self) -> Model:
        return self.continuation.basis.model

    @property
    def actions(self) -> Array:
        return np.array([[0.0], [1.0]])

    def value(self, states: Array) -> Array:
        return np.maximum(stop_rewards(self.model, states), self.continuation(states))

    def scores(self, states: Array) -> Array:
        scores = np.repeat(np.maximum(self.continuation(states), 0.0)[:, None], 2, axis=1)
        allowed = self.model.may_stop(states)
        scores[allowed, self.model.stop_action] = stop_rewards(self.model, states[allowed])
        return np.where(action_masks(self.model, states, self.actions), scores, -np.inf)

    def decide(self, states: Array) -> Array:
        return stop_or_continue(self.model, states, self.continuation)
