"""What the paths from date 1 add to the fitted value there, and to its derivatives.

The fitted value is nearly right, so its martingale leaves only small residuals. Derivatives weigh
those by likelihood ratios, which hold at a barrier and for a payoff with jumps.
"""

from typing import NamedTuple

import numpy as np

from falp.agents.bounds.dual import walk
from falp.agents.common.protocols import ValuePolicy
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE
from falp.agents.policies.stopping import stopping_of
from falp.agents.sampling.rollouts import Step
from falp.envs.core.checks import Array
from falp.envs.core.points import shifted_points
from falp.envs.option.model import OptionModel
from falp.pricing.first_step import first_states


class Corrections(NamedTuple):
    """A row for each path, discounted to date 0."""

    earned: Array  # to the fitted value, for the policy's value
    best: Array  # likewise, for the dual
    exercised: Array
    slopes: Array  # (paths, assets, 3), as `FirstStep.slopes` has them


class Scores:
    """Derivatives of the log-density of one step, as functions of its independent normals.

    Where only one direction of those matters, the others are averaged out, with their noise.
    """

    def __init__(self, model: OptionModel) -> None:
        inverse, self._step = (
            np.linalg.pinv(model.root, 1e-6, hermitian=True),
            np.sqrt(model.period),
        )
        self._volatility = np.where(model.volatility > 0, model.volatility, 1.0)
        # The others have next to no noise of their own, and so no usable density.
        own_noise = np.isclose((inverse @ model.root).diagonal(), 1) & (
            (inverse**2).sum(axis=0) < 100
        )
        self.usable = own_noise & (model.volatility * self._step > 1e-4)
        if model.one_dimensional and model.turn is not None:
            inverse, self._root = (
                np.outer(model.turn[0], model.turn[0] @ each) for each in (inverse, model.root)
            )
        else:
            self._root = model.root
        self._inverse = inverse

    def of_spot(self, normals: Array) -> tuple[Array, Array]:
        """For the first and the second derivative in each log-price."""
        own, deviation = normals @ self._inverse, self._volatility * self._step
        return own / deviation, (own**2 - (self._inverse**2).sum(axis=0)) / deviation**2

    def of_volatility(self, normals: Array, weights: Array) -> Array:
        """The weighted sum over each set's cases, for normals of shape (sets, cases, assets)."""
        flat = normals.reshape(-1, normals.shape[2])
        scores = flat @ self._root - self._volatility * self._step
        scores *= flat @ self._inverse
        sums = (weights[:, None] @ scores.reshape(normals.shape))[:, 0]
        mean = (self._inverse * self._root).sum(axis=0)
        return (sums - weights.sum(axis=1, keepdims=True) * mean) / self._volatility


class Paths:
    """One batch of paths, each with `inner` successors at every date."""

    def __init__(
        self,
        model: OptionModel,
        policy: ValuePolicy,
        count: int,
        inner: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._policy, self._inner, self._rng = model, policy, inner, rng
        self._scores, self._first = Scores(model), rng.standard_normal((count, model.n_assets))
        self._history = self._step_scores(self._first)  # summed over the steps taken
        self._latest, self._vegas = np.zeros(self._first.shape), np.zeros(self._first.shape)

    def corrections(self) -> Corrections:
        model, policy, starts = self._model, self._policy, first_states(self._model, self._first)
        ends = walk(
            policy.problem, policy.decide, policy.value, starts, self._noise, self._lookahead
        )
        values = policy.value(starts)
        earned, best = (model.discount * (each - values) for each in (ends.earned, ends.best))
        slopes = [earned[:, None] * score for score in self._scores.of_spot(self._first)]
        slopes.append(model.discount * self._vegas)
        return Corrections(earned, best, ends.stopped, np.stack(slopes, axis=2))

    def _step_scores(self, normals: Array) -> Array:
        return self._scores.of_volatility(normals[:, None], np.ones((len(normals), 1)))

    def _noise(self, paths: Array) -> Array:
        self._history += self._latest
        normals = self._rng.standard_normal(self._first.shape)
        self._latest = self._step_scores(normals)
        return self._model.growth(normals[paths])

    def _lookahead(self, step: Step, values: Array, held: Array) -> Array:
        size, count = max(SUCCESSORS_AT_ONCE // self._inner, 1), len(values)
        parts = [
            self._successors(step.states[first : first + size], values[first : first + size])
            for first in range(0, count, size)
        ]
        expected, vegas = map(np.concatenate, zip(*parts, strict=True))
        vegas += (expected - values)[:, None] * self._history[step.paths]
        self._vegas[step.paths[held]] += self._model.discount**step.time * vegas[held]
        return expected

    def _successors(self, states: Array, values: Array) -> tuple[Array, Array]:
        """The discounted mean value after one step, and its slope in that step's volatilities."""
        model, value, stopping = self._model, self._policy.value, stopping_of(self._policy.problem)
        if states[0, -1] == model.exercise_dates:
            return np.zeros(len(states)), np.zeros((len(states), model.n_assets))
        uniform = shifted_points(len(states), self._inner // 2, model.n_assets, self._rng)
        half = model.even_normals(uniform.reshape(-1, model.n_assets)).reshape(uniform.shape)
        normals = np.concatenate([half, -half], axis=1)
        growth = model.growth(normals.reshape(-1, model.n_assets)).reshape(normals.shape)
        outcomes = stopping.after_waiting(states, growth)
        following = model.discount * outcomes.next_values(value)
        control = model.discount * stopping.control_variate(value, states, outcomes)
        vegas = self._scores.of_volatility(normals, (following - values[:, None]) / self._inner)
        return following.mean(axis=1) + control, vegas
