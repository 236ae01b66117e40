"""The mean of the fitted value at date 1, what later paths add to it, and how both move.

The fitted value is nearly right, so its martingale leaves only small residuals. Derivatives weigh
those by likelihood ratios, which hold at a barrier and for a payoff with jumps.
"""

from typing import NamedTuple

import numpy as np

from falp.agents.bounds.dual import walk
from falp.agents.core.fit import Value, ValuePolicy
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE
from falp.agents.policies.greedy import stopping_of
from falp.agents.simulation.rollouts import Step
from falp.apps.pricing.likelihood import Scores, Tilt
from falp.envs.core import Array
from falp.envs.core.noise import mirrored_points, shifted_points
from falp.envs.option import OptionModel
from falp.utils.numerics import in_chunks

REPEATS = 32  # independent sets of points, whose spread gives the standard error
_EVALUATIONS = 600_000
_BUMP = 0.12  # of one step's deviation. Less is noisy at a barrier.


class FirstStep:
    """Each method gives a row for each of `REPEATS` sets of points."""

    def __init__(
        self,
        model: OptionModel,
        value: Value,
        thread_safe: bool,
        assets: int,
        scores: Scores,
        tilt: Tilt,
        rng: np.random.Generator,
    ) -> None:
        """`assets` is how many will be asked for their slopes, which shares out the work."""
        self._model, self._value, self._thread_safe = model, value, thread_safe
        count = 2 ** int(np.log2(np.clip(_EVALUATIONS / REPEATS / (1 + 6 * assets), 256, 2048)))
        uniform = mirrored_points(REPEATS, count, model.n_assets, rng).reshape(-1, model.n_assets)
        shifts = tilt.drawn((REPEATS, count), rng).reshape(uniform.shape)
        self._normals, self._scores = model.even_normals(uniform) + shifts, scores
        self._states, self._ratios = first_states(model, self._normals), tilt.ratios(self._normals)
        self._unmoved = self._values_at(self._states)
        self.values = self._means(self._unmoved)
        # The spread of the sets cannot show what none of them met: an unshifted point out among the
        # shifted ones, or a point that a small move takes across a jump. One is allowed for.
        one_point = float(np.abs(self._unmoved * self._ratios).max() / len(self._ratios))
        jumps = model.barrier is not None or callable(model.payoff)
        self.unseen = one_point * bool(len(tilt.shifts))
        self.unseen_slope = jumps * 2 * one_point / _BUMP

    def slopes(self, asset: int) -> Array:
        """The first two derivatives in the asset's log-price, and the first in its volatility."""
        model, normals, alone = self._model, self._normals, np.eye(self._model.n_assets)[asset]
        deviation = model.volatility[asset] * np.sqrt(model.period)
        bump, centred = _BUMP * deviation, self._unmoved - (self._unmoved * self._ratios).mean()
        # A finite difference is biased. Likelihood ratios give both it and the true derivative,
        # each with much noise. But their difference has little, and it is the bias.
        up, down = (
            self._moved(shift * alone)
            - self._means(centred * self._scores.of_bump(normals, asset, shift))
            for shift in (bump, -bump)
        )
        first, second = (
            self._means(centred * score[:, asset]) for score in self._scores.of_spot(normals)
        )
        middle = self.values - self._means(centred)
        # What a rise of the volatility by all of itself does to the log-price, to first order.
        spreading = deviation * (normals @ model.root[:, asset] - deviation)
        return np.column_stack(
            [
                first + (up - down) / (2 * bump),
                second + (up - 2 * middle + down) / bump**2,
                self._slope_along(np.outer(spreading, alone)) / model.volatility[asset],
            ]
        )

    def others(self, deltas: Array) -> Array:
        """The derivatives in the logarithm of all the variances, and in the rate.

        `deltas` are the first derivatives in all the log-prices.
        """
        by_variance = self._slope_along(self._normals @ self._model.loadings) / 2
        return np.column_stack([by_variance, self._model.period * (deltas.sum(1) - self.values)])

    def _slope_along(self, moves: Array) -> Array:
        """Two central differences, combined so that their biases cancel (Richardson)."""
        near, far = (
            (self._moved(share * moves) - self._moved(-share * moves)) / (2 * share)
            for share in (_BUMP / 2, _BUMP)
        )
        return (4 * near - far) / 3

    def _moved(self, log_factors: Array) -> Array:
        states = self._states.copy()
        states[:, :-2] *= np.exp(log_factors)
        return self._means(self._values_at(states))

    def _values_at(self, states: Array) -> Array:
        return in_chunks(self._value, SUCCESSORS_AT_ONCE, states, pure=self._thread_safe)

    def _means(self, values: Array) -> Array:
        return self._model.discount * (values * self._ratios).reshape(REPEATS, -1).mean(axis=1)


def at_date_0(spot: Array) -> Array:
    return np.append(spot, [0.0, 0.0])[None]


def first_states(model: OptionModel, normals: Array) -> Array:
    """At date 1. A price beyond the barrier marks the knock-out, so that it can be moved back."""
    dated = np.tile([0.0, 1.0], (len(normals), 1))
    return np.column_stack([model.spot * model.growth(normals), dated])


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
