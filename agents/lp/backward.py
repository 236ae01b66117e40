"""The finite-horizon LP of section 5, solved one date at a time, backwards.

With the next date's weights known, date t's constraints say that V_t(s) is at least the best
lookahead score at s. The result is a feasible point of the joint LP at a fraction of its cost.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from falp.agents.common import defaults, progress
from falp.agents.common.fit import Iterate, Measures
from falp.agents.common.numerics import rms
from falp.agents.lp.program import BINDING, GUIDING_SLACK, ApproximateLP, Guidance, Solution
from falp.agents.lp.row_generation import TallSolution, orthonormaliser, solve_tall
from falp.agents.lp.rows import Rows
from falp.agents.policies.bellman import Bellman, continuation
from falp.agents.policies.greedy import Greedy, Screen
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.states import by_date
from falp.envs.core.checks import Array
from falp.envs.core.model import dates_of
from falp.envs.core.stopping import stop_rewards

# Each date has only a few states for each feature. Faint directions would swing freely between
# them, exactly where the previous date takes its expectations.
_CUTOFF = 1e-3
_SLACK_PRICE = 10.0  # the most weight that guiding duals may add, in units of all relevance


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


class BackwardLP(ApproximateLP):
    def solve(self, relevance: Array, near: Solution | None = None) -> Solution:
        model, basis = self.basis.model, self.basis
        layers = by_date(model, self.sample.states, basis.size)
        if len(np.unique(dates_of(model, self.sample.states))) < len(layers):
            raise ValueError(
                f"The sampled constraints miss some of the {len(layers)} dates. Raise "
                "n_constraints, or choose a constraints distribution that reaches every date."
            )
        relevant = layers
        if relevance is not self.sample.states:
            relevant = by_date(model, relevance)
            layers = [np.concatenate(pair) for pair in zip(layers, relevant, strict=True)]
        zeros = np.zeros(basis.size)
        nothing = _Date(
            LinearValue(basis, zeros[None]), zeros, np.inf, relevance[:0], np.empty(0), []
        )
        solved = [nothing]
        for date, states in reversed(list(enumerate(layers))):
            progress.advance(1 / len(layers))
            following = solved[-1].value
            count = len(relevant[date])
            tight = near.state.tight[2 * date : 2 * date + 2] if near else []
            solved.append(
                self._at(date, states, count, following, tight) if len(states) else nothing
            )
        return self._joined(solved[:0:-1])

    def _at(
        self, date: int, states: Array, relevant: int, following: LinearValue, tight: list[Array]
    ) -> _Date:
        """The LP of one date. Its last `relevant` states, or else all, make up the objective."""
        states, shares = _distinct(states, relevant)
        model, matrix = self.basis.model, self.basis.matrix(states)
        if self.exact:
            transform = self.own_weights[:, matrix[:, 1:].any(axis=0)]
        else:
            transform = orthonormaliser(matrix, _CUTOFF)
        screen = np.zeros(self.basis.size), np.inf
        if model.stop_action is None:
            targets = Bellman(model, following)(states)
        else:
            continuing = continuation(model, following, states, defaults.fitting_successors(model))
            payoffs = stop_rewards(model, states)
            targets = np.maximum(payoffs, continuing)
            if not self.exact:
                screen = _screen_fit(matrix, transform, continuing, payoffs)
        objective = shares @ matrix
        start = [_likely_rows(matrix @ transform, targets)]
        if self.guide is None:
            rows = [Rows.of(matrix, targets)]
            solution = solve_tall(objective, rows, self.solver, None, start, transform, self.exact)
            slack, duals = 0.0, np.empty(0)
        else:
            start = [rows[rows < len(states)] for rows in tight] or start
            solution, slack = self._guided(date, objective, matrix, targets, transform, start)
            duals = solution.duals[1]
        weights, binding = solution.weights[: self.basis.size], np.flatnonzero(duals > BINDING)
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

        The next date's values have moved, so some targets may now lie above the old values. Only
        those states get higher ceilings. What else it takes to meet them is a last weight, which
        raises every ceiling at a price.
        """
        assert self.guide is not None
        origin = self.guide.weights[date]
        previous = matrix @ origin
        slack, zeros = GUIDING_SLACK * rms(previous), np.zeros((len(matrix), 1))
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

    def _joined(self, dates: list[_Date]) -> Solution:
        value, screen = LinearValue.by_date([date.value for date in dates]), None
        if self.basis.model.stop_action is not None:
            estimate = replace(value, weights=np.array([date.screen_weights for date in dates]))
            screen = Screen(estimate, np.array([date.screen_margin for date in dates]))
        guided = np.vstack([date.guided_states for date in dates])
        duals = np.hstack([date.guiding_duals for date in dates]) / len(dates)
        # The Bellman and then the guiding rows of each date.
        tight = [rows for date in dates for rows in [*date.tight, np.arange(0), np.arange(0)][:2]]
        return Iterate(
            Greedy.of(value, screen),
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
    counts, order = np.bincount(which.ravel()[-relevant:], minlength=len(first)), first.argsort()
    return states[first[order]], counts[order] / counts.sum()


def _likely_rows(columns: Array, targets: Array) -> Array:
    """The states where a least-squares fit falls furthest short, and where rows tend to bind."""
    shortfalls = targets - columns @ (targets @ columns) / len(columns)
    return np.argsort(-shortfalls)[: 3 * columns.shape[1]]


def _screen_fit(
    matrix: Array, transform: Array, continuing: Array, payoffs: Array
) -> tuple[Array, float]:
    """Regress the lookahead on the features, and find the lead at which to trust that."""
    transform = transform / np.sqrt(len(matrix))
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
