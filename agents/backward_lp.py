"""The finite-horizon LP of section 5, solved one date at a time, backwards.

With the next date's weights known, date t's constraints say that V_t(s) is at least the best
lookahead score at s. The result is a feasible point of the joint LP at a fraction of its cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from falp.agents import progress
from falp.agents.basis import Basis
from falp.agents.coordinates import stop_rewards
from falp.agents.lookahead import Greedy, Screen, candidate_actions
from falp.agents.lp.row_generation import orthonormaliser, solve_tall
from falp.agents.lp.rows import Rows
from falp.agents.numerics import rms
from falp.agents.sampling import by_date
from falp.agents.transitions import Transitions
from falp.agents.values import LinearValue, dates_of
from falp.agents.whole_lp import GUIDING_SLACK, Solved, padded_weights
from falp.envs.checks import Array

# Each date has only a few states for each feature. Faint directions would swing freely between
# them, exactly where the previous date takes its expectations.
_CUTOFF = 1e-3
_SUCCESSORS = 64


@dataclass(eq=False)
class BackwardLP:
    basis: Basis
    sample: Transitions
    solver: str | None

    def solve(self, relevance: Array, guide: LinearValue | None = None, start: Any = ()) -> Solved:
        model, basis = self.basis.model, self.basis
        dates = len(layers := by_date(model, self.sample.states, basis.size))
        if len(np.unique(dates_of(model, self.sample.states))) < dates:
            raise ValueError(
                f"The sampled constraints miss some of the {dates} dates. Raise n_constraints, "
                "or choose a constraints distribution that reaches every date."
            )
        shared = relevance is self.sample.states
        relevant = layers if shared else by_date(model, relevance)
        value = LinearValue(basis, np.zeros((dates, basis.size)))
        screen = Screen(LinearValue(basis, value.weights.copy()), np.full(dates, np.inf))
        policy = Greedy(model, value, candidate_actions(model))
        origins = None if guide is None else padded_weights(guide, basis)
        objectives, violations, slacks, solver = [0.0], [0.0], [0.0], None
        guided_states, guiding_duals = [relevance[:0]], [np.empty(0)]
        for date in reversed(range(dates)):
            progress.advance(1 / dates)
            states = layers[date] if shared else np.concatenate([layers[date], relevant[date]])
            if not len(states):
                continue
            matrix = basis.matrix(states)
            transform = orthonormaliser(matrix, _CUTOFF)
            if model.stop_action is None:
                targets = policy.best_scores(states)
            else:
                continuation = policy.continuation(states, min(model.successors, _SUCCESSORS))
                payoffs = stop_rewards(model, states)
                targets = np.maximum(payoffs, continuation)
                screen.continuation.weights[date], screen.margins[date] = _screen_fit(
                    matrix, transform, continuation, payoffs
                )
            objective = matrix[-len(relevant[date]) :].mean(axis=0)
            blocks, origin = [Rows.of(matrix, targets)], None
            if origins is not None:
                origin = origins[date]
                previous = matrix @ origin
                # The next date's values have moved, so the old ones may need lifting.
                slacks.append(GUIDING_SLACK * rms(previous) + max((targets - previous).max(), 0.0))
                blocks.append(Rows.of(-matrix, -previous - slacks[-1]))
            solution = solve_tall(objective, blocks, self.solver, origin, transform=transform)
            value.weights[date], solver = solution.weights, solution.solver
            value.scale = screen.continuation.scale = max(value.scale, rms(targets))
            objectives.append(objective @ solution.weights)
            violations.append(solution.violation)
            if origins is not None:
                binding = solution.duals[1] > 1e-12
                guided_states.append(states[binding])
                guiding_duals.append(solution.duals[1][binding] / dates)
        if model.stop_action is not None:
            policy.screen = screen
        fields = {
            "objective": float(np.sum(objectives) / dates),
            "solver": solver,
            "violation": max(violations),
            "guiding_slack": None if guide is None else float(max(slacks)),
        }
        return Solved(policy, np.vstack(guided_states), np.hstack(guiding_duals), [], fields)


def _screen_fit(
    matrix: Array, transform: Array, continuation: Array, payoffs: Array
) -> tuple[Array, float]:
    """Regress the lookahead on the features, and find the lead at which to trust that."""
    transform = transform / np.sqrt(len(matrix))
    columns = matrix @ transform
    coefficients = continuation @ columns
    if len(matrix) <= 3 * len(coefficients):
        return transform @ coefficients, np.inf
    leverage = np.einsum("ij,ij->i", columns, columns)
    held_out_errors = (continuation - columns @ coefficients) / np.maximum(1 - leverage, 1e-9)
    lead = payoffs - continuation + held_out_errors
    wrong = (payoffs > 0) & ((lead > 0) != (payoffs > continuation))
    margin = np.abs(lead[wrong]).max(initial=np.quantile(np.abs(held_out_errors), 0.95))
    return transform @ coefficients, 1.5 * margin
