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
from falp.pricing.scores import Scores
from falp.pricing.tilt import Tilt


class Corrections(NamedTuple):
    """A row for each path, discounted to date 0."""

    earned: Array  # to the fitted value, for the policy's value
    best: Array  # likewise, for the dual
    exercised: Array
    slopes: Array  # (paths, assets, 3), as `FirstStep.slopes` has them
    others: Array  # as `FirstStep.others` has them


class Paths:
    """One batch of paths, each with `inner` successors at every date."""

    def __init__(
        self,
        model: OptionModel,
        policy: ValuePolicy,
        scores: Scores,
        tilt: Tilt,
        count: int,
        inner: int,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._policy, self._inner, self._rng = model, policy, inner, rng
        self._scores, self._tilt, self._inner_tilt = scores, tilt, tilt.for_one_step()
        self._shifts = tilt.drawn((count,), rng)
        # Over the steps that led to the present states: their number, normals and scores.
        self._steps, self._sums = 0, np.zeros((count, model.n_assets))
        self._history, self._slopes = np.zeros((2, count, model.n_assets + 1))
        self._first = self._normals = self._drawn()

    def corrections(self) -> Corrections:
        model, policy, starts = self._model, self._policy, first_states(self._model, self._first)
        ends = walk(
            policy.problem,
            policy.decide,
            policy.value,
            starts,
            self._noise,
            self._lookahead,
            self._ratios,
        )
        values, later = policy.value(starts), model.discount * self._slopes
        earned, best = (model.discount * (each - values) for each in (ends.earned, ends.best))
        slopes = [earned[:, None] * score for score in self._scores.of_spot(self._first)]
        others = np.column_stack([earned * self._scores.of_variance(self._first), later[:, -1]])
        return Corrections(
            earned, best, ends.stopped, np.stack([*slopes, later[:, :-1]], 2), others
        )

    def _drawn(self) -> Array:
        return self._rng.standard_normal(self._sums.shape) + self._shifts

    def _noise(self, paths: Array) -> Array:
        """It is drawn before the lookahead, so the step before is the last that has been taken."""
        taken, self._normals = self._normals, self._drawn()
        self._steps, self._sums = self._steps + 1, self._sums + taken
        self._history += self._scores.of_parameters(taken[:, None], np.ones((len(taken), 1)))
        self._history[:, -1] -= self._model.period  # a higher rate also discounts more
        return self._model.growth(self._normals[paths])

    def _ratios(self, paths: Array) -> Array:
        return self._tilt.ratios(self._sums[paths], self._steps)

    def _lookahead(self, step: Step, values: Array, held: Array) -> Array:
        size, count = max(SUCCESSORS_AT_ONCE // self._inner, 1), len(values)
        parts = [
            self._successors(step.states[first : first + size], values[first : first + size])
            for first in range(0, count, size)
        ]
        expected, slopes = map(np.concatenate, zip(*parts, strict=True))
        slopes[:, -1] -= self._model.period * expected
        slopes += (expected - values)[:, None] * self._history[step.paths]
        weights = self._model.discount**step.time * self._ratios(step.paths) * held
        self._slopes[step.paths] += weights[:, None] * slopes
        return expected

    def _successors(self, states: Array, values: Array) -> tuple[Array, Array]:
        """The discounted mean value after one step, and its slopes in that step's parameters."""
        model, value, stopping = self._model, self._policy.value, stopping_of(self._policy.problem)
        if states[0, -1] == model.exercise_dates:
            return np.zeros(len(states)), np.zeros((len(states), model.n_assets + 1))
        uniform = shifted_points(len(states), self._inner // 2, model.n_assets, self._rng)
        half = model.even_normals(uniform.reshape(-1, model.n_assets)).reshape(uniform.shape)
        normals = np.concatenate([half, -half], axis=1)
        normals += self._inner_tilt.drawn(normals.shape[:2], self._rng)
        weights = self._inner_tilt.ratios(normals) / self._inner
        growth = model.growth(normals.reshape(-1, model.n_assets)).reshape(normals.shape)
        outcomes = stopping.after_waiting(states, growth)._replace(weights=weights)
        changes = weights * (model.discount * outcomes.next_values(value) - values[:, None])
        control = model.discount * stopping.control_variate(value, states, outcomes)
        return values + changes.sum(axis=1) + control, self._scores.of_parameters(normals, changes)
