"""The Bellman operator, (TV)(s) = max over a of r(s, a) + discount * E V(s').

`backup` scores given pairs, and `Bellman` takes the best of a list of actions. Two fast paths sit
behind it: a closed form for the affine form, and a coarse-to-fine search along a line of actions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from falp.agents.common.numerics import in_chunks
from falp.agents.common.protocols import Value
from falp.agents.features.affine_fourier import AffineFourier
from falp.agents.features.coordinates import canonical
from falp.agents.policies.candidates import COARSE_SCAN, candidate_actions, lie_on_a_line
from falp.agents.policies.values import LinearValue
from falp.envs.core.affine import AffineModel
from falp.envs.core.checks import Array
from falp.envs.core.model import Model, overrides
from falp.envs.core.stopping import continue_actions

_SUCCESSORS_AT_ONCE = 8192
_STATES_AT_ONCE = 4096


class OwnNoise(NamedTuple):
    """`cases` equally likely rows of noise for each state: `draw(n)` gives those of `n` states."""

    cases: int
    draw: Callable[[int], Array]


def backup(
    model: Model, value: Value, states: Array, actions: Array, over: int | OwnNoise | None = None
) -> Array:
    """r(s, a) + discount * E V(s') for each pair.

    The expectation is `over` that many points of the model's quadrature, by default its usual
    number, or over noise that each state draws for itself.
    """
    over = over or model.successors

    def part(states: Array, actions: Array) -> Array:
        if isinstance(over, OwnNoise):
            outcomes = model.outcomes_under(states, actions, over.draw(len(states)))
        else:
            outcomes = model.outcomes(states, actions, over)
        live = ~outcomes.terminated & (outcomes.weights > 0)
        returns = np.array(outcomes.rewards, dtype=float)
        if live.all():
            following = outcomes.states.reshape(live.size, outcomes.states.shape[2])
            returns += model.discount * value(following).reshape(live.shape)
        elif live.any():
            returns[live] += model.discount * value(outcomes.states[live])
        return (returns * outcomes.weights).sum(axis=1)

    count = over.cases if isinstance(over, OwnNoise) else model.outcome_count(over)
    return in_chunks(part, _SUCCESSORS_AT_ONCE // count, canonical(model, states), actions)


def continuation(
    model: Model, value: Value, states: Array, over: int | OwnNoise | None = None
) -> Array:
    """The backup of not stopping."""
    return backup(model, value, states, continue_actions(model, len(states)), over)


class Bellman:
    """The operator on one value function, over `actions` or else the model's usual candidates."""

    def __init__(self, model: Model, value: Value, actions: Array | None = None) -> None:
        self.model, self.value = model, value
        self.actions = candidate_actions(model) if actions is None else actions
        self._restricted = overrides(model, "allowed")
        self.closed_form = None if self._restricted else _ClosedForm.of(value, self.actions)
        self._zooms = lie_on_a_line(model) and not self._restricted

    def __call__(self, states: Array) -> Array:
        """(TV)(s) at each state."""
        best = in_chunks(lambda part: self._best(part)[1], _STATES_AT_ONCE, states)
        return best + self.closed_form.form.state_rewards(states) if self.closed_form else best

    def best_actions(self, states: Array) -> Array:
        return self.actions[in_chunks(lambda part: self._best(part)[0], _STATES_AT_ONCE, states)]

    def scores(self, states: Array) -> Array:
        """The backup of every action (column) at each state, or minus infinity if forbidden."""
        if self.closed_form:
            return self.closed_form(states) + self.closed_form.form.state_rewards(states)[:, None]
        every = np.arange(len(self.actions))
        return in_chunks(
            lambda part: self._scores_of(part, np.tile(every, (len(part), 1))),
            _SUCCESSORS_AT_ONCE // len(every),
            states,
        )

    def _best(self, states: Array) -> tuple[Array, Array]:
        """The best action's index, and its score less what a closed form leaves out."""
        if self._zooms and not self.closed_form:
            return self._zoom(states)
        scores = self.closed_form(states) if self.closed_form else self.scores(states)
        best = scores.argmax(axis=1)
        return best, scores[np.arange(len(best)), best]

    def _zoom(self, states: Array) -> tuple[Array, Array]:
        """A coarse scan, then finer ones around the best so far."""
        last, every = len(self.actions) - 1, np.arange(len(states))
        coarse = np.linspace(0, last, COARSE_SCAN).round().astype(int)
        tried, stride = np.tile(coarse, (len(states), 1)), int(coarse[1])
        best, top = np.zeros(len(states), dtype=int), np.full(len(states), -np.inf)
        while True:
            scores = self._scores_of(states, tried)
            column = scores.argmax(axis=1)
            better = scores[every, column] > top
            best[better], top[better] = tried[every, column][better], scores[every, column][better]
            if stride <= 1:
                return best, top
            stride = max(round(stride / 3), 1)
            tried = np.clip(best[:, None] + stride * np.array([-2, -1, 1, 2]), 0, last)

    def _scores_of(self, states: Array, indices: Array) -> Array:
        states, actions = np.repeat(states, indices.shape[1], axis=0), self.actions[indices.ravel()]
        rows = self.model.allowed(states, actions) if self._restricted else slice(None)
        scores = np.full(indices.size, -np.inf)
        scores[rows] = backup(self.model, self.value, states[rows], actions[rows])
        return scores.reshape(indices.shape)


class _ClosedForm(NamedTuple):
    """Every action's score in one product, less the part of the reward that they all share."""

    form: AffineModel
    fourier: AffineFourier
    table: Array
    offsets: Array

    @classmethod
    def of(cls, value: Value, actions: Array) -> "_ClosedForm | None":
        if not isinstance(value, LinearValue) or (fourier := value.basis.closed_form) is None:
            return None
        form, weights = fourier.form, fourier.form.discount * value.weights[0]
        table = fourier.action_table(actions, weights[1:])
        return cls(form, fourier, table, weights[0] + form.action_rewards(actions))

    def __call__(self, states: Array) -> Array:
        scores = self.fourier.expected_values(states, self.table)
        scores += self.offsets
        return scores
