"""The finite-horizon LP of section 5, solved one date at a time, backwards.

With the next date's weights known, date t's constraints say that V_t(s) is at least the best
lookahead score at s. The result is a feasible point of the joint LP at a fraction of its cost.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Measures
from falp.agents.lp.program import (
    BINDING,
    GUIDING_SLACK,
    MANY_VIOLATED,
    ApproximateLP,
    Guidance,
    LPCandidate,
)
from falp.agents.lp.row_generation import Rows, TallSolution, solve_smoothed, solve_tall
from falp.agents.policies.bellman import date_targets
from falp.agents.policies.greedy import Greedy, Screen, continuation
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.states import by_date
from falp.envs.core import Array, Expectation
from falp.utils import progress
from falp.utils.numerics import orthonormaliser, rms

# Combinations of features that are this small on the sample are dropped. A date has few states for
# each feature, so they could be large between those, where the previous date takes expectations.
_CUTOFF = 1e-3
_SMOOTHED_CUTOFF = 1e-4
# Relaxing the guiding rows by one adds this much to the objective.
_SLACK_PRICE = 10.0


class _Date(NamedTuple):
    """The solution at one date."""

    value: LinearValue
    screen_weights: Array
    screen_margin: float
    guided_states: Array
    guiding_duals: Array
    tight: list[Array]
    objective: float = 0.0
    violation: float = 0.0
    slack: float = 0.0
    solver: str | None = None


@dataclass(frozen=True, eq=False)
class BackwardLP(ApproximateLP):
    """An LP for each date. If it is `smoothed`, its rows may be violated at a price."""

    smoothed: bool = False

    def solve(self, relevance: Array, near: Guidance | None = None) -> LPCandidate:
        problem, basis = self.basis.problem, self.basis
        layers = by_date(problem, self.sample.states, basis.size)
        if len(np.unique(problem.dates_of(self.sample.states))) < len(layers):
            raise ValueError(
                f"The sampled constraints miss some of the {len(layers)} dates. Raise "
                "n_constraints, or choose a constraints distribution that reaches every date."
            )
        relevant = layers
        if relevance is not self.sample.states:
            relevant = by_date(problem, relevance)
            layers = [np.concatenate(pair) for pair in zip(layers, relevant, strict=True)]
        nothing = LinearValue(basis, np.zeros((1, basis.size)))
        return self._joined(self._backwards(layers, relevant, nothing, near))

    def _backwards(
        self,
        layers: list[Array],
        relevant: list[Array],
        following: LinearValue,
        near: Guidance | None,
    ) -> list[_Date]:
        """Each date's solution, if the last date looks ahead to `following`."""
        zeros = np.zeros(self.basis.size)
        nothing = _Date(
            LinearValue(self.basis, zeros[None]), zeros, np.inf, layers[0][:0], np.empty(0), []
        )
        solved = []
        for date, states in reversed(list(enumerate(layers))):
            progress.advance(1 / len(layers))
            count = len(relevant[date])
            tight = near.tight[2 * date : 2 * date + 2] if near else []
            solved.append(
                self._at(date, states, count, following, tight) if len(states) else nothing
            )
            following = solved[-1].value
        return solved[::-1]

    def _at(
        self, date: int, states: Array, relevant: int, following: LinearValue, tight: list[Array]
    ) -> _Date:
        """The LP of one date. Its last `relevant` states, or else all, make up the objective."""
        states, shares = _distinct(states, relevant)
        problem = self.basis.problem
        matrix = self.basis.matrix(states)
        if self.exact:
            transform = self.own_weights[:, matrix[:, 1:].any(axis=0)]
        else:
            transform = orthonormaliser(
                matrix * (shares * len(shares))[:, None] if self.smoothed else matrix,
                _SMOOTHED_CUTOFF if self.smoothed else _CUTOFF,
            )
        screen = np.zeros(self.basis.size), np.inf
        if (stopping := problem.stopping) is None:
            targets = date_targets(following, states, defaults.REDRAWS, self.typical)
        else:
            continuing = continuation(problem, following, states, self._fitting_expectation)
            payoffs = stopping.payoffs(states)
            targets = np.maximum(payoffs, continuing)
            if not self.exact:
                screen = _screen_fit(matrix, continuing, payoffs)
        objective = shares @ matrix
        if self.smoothed:
            solution, slack = self._smoothed(date, shares, matrix, targets, transform)
        elif self.guide is None:
            rows = [Rows.of(matrix, targets)]
            start = [_likely_rows(matrix @ transform, targets)]
            solution = solve_tall(objective, rows, self.solver, None, start, transform, self.exact)
            slack = 0.0
        else:
            start = [rows[rows < len(states)] for rows in tight]
            start = start or [_likely_rows(matrix @ transform, targets)]
            solution, slack = self._guided(date, objective, matrix, targets, transform, start)
        duals = np.empty(0) if self.guide is None else solution.duals[1]
        weights = solution.weights[: self.basis.size]
        binding = np.flatnonzero(duals > BINDING)
        return _Date(
            LinearValue(self.basis, weights[None]),
            *screen,
            states[binding],
            duals[binding],
            solution.tight[:2],
            float(objective @ weights),
            solution.violation,
            slack,
            solution.solver,
        )

    @cached_property
    def _fitting_expectation(self) -> Expectation:
        problem = self.basis.problem
        cases = problem.model.quadrature(defaults.fitting_successors(problem))
        return Expectation.over(problem.step, cases)

    def _smoothed(
        self, date: int, shares: Array, matrix: Array, targets: Array, transform: Array
    ) -> tuple[TallSolution, float]:
        """Any row may be violated at a price, so the guiding rows need no further variable."""
        scales = shares * len(shares)
        rows = scales[:, None] * matrix
        slack = 0.0
        blocks = [Rows.of(rows, scales * targets)]
        if self.guide is not None:
            previous = matrix @ self.guide.weights[date]
            slack = GUIDING_SLACK * rms(previous)
            blocks.append(Rows.of(-rows, -scales * (np.maximum(previous, targets) + slack)))
        solution = solve_smoothed(
            shares @ matrix, blocks, self.solver, MANY_VIOLATED, transform, self.signed
        )
        solution.duals = [scales * duals for duals in solution.duals]
        return solution, slack

    def _guided(
        self,
        date: int,
        objective: Array,
        matrix: Array,
        targets: Array,
        transform: Array,
        start: list[Array],
    ) -> tuple[TallSolution, float]:
        """The solution with guiding rows, and their slack.

        A guiding row caps a state's value at the previous iterate's. But the next date has just
        been solved anew, so the Bellman row may now ask for more than that, and the cap is then
        raised to what it asks. The features may still be unable to meet all rows at once. So one
        extra variable raises every cap, at a price, which keeps the LP feasible.
        """
        assert self.guide is not None
        origin = self.guide.weights[date]
        previous = matrix @ origin
        slack = GUIDING_SLACK * rms(previous)
        zeros = np.zeros((len(matrix), 1))
        blocks = [
            Rows.of(np.hstack([matrix, zeros]), targets),
            Rows.of(np.hstack([-matrix, zeros + 1]), -np.maximum(previous, targets) - slack),
            Rows.of(np.eye(len(origin) + 1)[-1:], np.zeros(1)),
        ]
        solution = solve_tall(
            np.append(objective, _SLACK_PRICE),
            blocks,
            self.solver,
            np.append(origin, 0.0),
            [*start, np.arange(0)][:2] + [np.arange(1)],
            block_diag(transform, 1.0),
            self.exact,
        )
        return solution, slack + max(float(solution.weights[-1]), 0.0)

    def _joined(self, dates: list[_Date]) -> LPCandidate:
        value = LinearValue.by_date([date.value for date in dates])
        screen = None
        if self.basis.problem.stopping is not None:
            estimate = replace(value, weights=np.array([date.screen_weights for date in dates]))
            screen = Screen(estimate, np.array([date.screen_margin for date in dates]))
        guided = np.vstack([date.guided_states for date in dates])
        duals = np.hstack([date.guiding_duals for date in dates]) / len(dates)
        # Each date has two entries here: its Bellman rows, and then its guiding rows.
        tight = [rows for date in dates for rows in [*date.tight, np.arange(0), np.arange(0)][:2]]
        return Candidate(
            Greedy.of(value, screen, self.typical),
            Guidance(tight, guided, duals),
            Measures(
                n_features=self.basis.size - 1,
                objective=float(np.mean([date.objective for date in dates])),
                solver=dates[0].solver,
                violation=max(0.0, *(date.violation for date in dates)),
                guiding_slack=None if self.guide is None else max(date.slack for date in dates),
            ),
        )


def _distinct(states: Array, relevant: int) -> tuple[Array, Array]:
    """The distinct states in their first order, and each one's share of the last `relevant`."""
    _, first, which = np.unique(states, axis=0, return_index=True, return_inverse=True)
    counts = np.bincount(which.ravel()[-relevant:], minlength=len(first))
    order = first.argsort()
    return states[first[order]], counts[order] / counts.sum()


def _likely_rows(columns: Array, targets: Array) -> Array:
    """The states where a least-squares fit falls furthest short, and where rows tend to bind."""
    shortfalls = targets - columns @ (targets @ columns) / len(columns)
    return np.argsort(-shortfalls)[: 3 * columns.shape[1]]


def _screen_fit(matrix: Array, continuing: Array, payoffs: Array) -> tuple[Array, float]:
    """Regress the lookahead on the features, and find the margin beyond which it decides alike.

    The margin comes from leave-one-out errors, with half as much again for states not seen.
    """
    transform = orthonormaliser(matrix, _CUTOFF) / np.sqrt(len(matrix))
    columns = matrix @ transform
    coefficients = continuing @ columns
    if len(matrix) <= 3 * len(coefficients):
        return transform @ coefficients, np.inf
    leverage = np.einsum("ij,ij->i", columns, columns)
    held_out_errors = (continuing - columns @ coefficients) / np.maximum(1 - leverage, 1e-9)
    lead = payoffs - continuing + held_out_errors
    wrong = (payoffs > 0) & ((lead > 0) != (payoffs > continuing))
    margin = np.abs(lead[wrong]).max(initial=np.quantile(np.abs(held_out_errors), 0.95))
    return transform @ coefficients, 1.5 * margin
