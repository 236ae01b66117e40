"""The policy that stops when the payoff beats a fitted value of continuing."""

from dataclasses import dataclass

import numpy as np

from falp.agents.coordinates import stop_rewards
from falp.agents.lookahead import stop_where
from falp.agents.values import LinearValue
from falp.envs.checks import Array
from falp.envs.model import Model


@dataclass(eq=False)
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
        return scores

    def decide(self, states: Array) -> Array:
        payoffs = stop_rewards(self.model, states)
        stop = payoffs > 0
        if stop.any():
            stop[stop] = payoffs[stop] > self.continuation(states[stop])
        return stop_where(self.model, stop)
