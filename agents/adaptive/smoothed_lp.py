"""The smoothed LP of Desai, Farias and Moallemi.

Constraints may be violated at a price, so a few awkward states cannot distort the whole value
function. The result is a better policy, but no longer a bound.
"""

from dataclasses import dataclass

import numpy as np

from falp.agents.adaptive.bases import draw_basis, ridge_basis
from falp.agents.adaptive.stage import Proposal, Situation, Stage
from falp.agents.common.fit import Measures
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.lp.refinement import Scale, solve_refined
from falp.agents.lp.row_generation import orthonormaliser
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.pairs import draw_transitions
from falp.envs.core.checks import Array

_CUTOFF = 1e-6


@dataclass(frozen=True, kw_only=True)
class SmoothedLP(Stage):
    name = "LP"

    price: float = 10.0  # of the mean violation, in units of 1 / (1 - discount); inf is hard
    align: bool = True  # the features, with the rewards' gradients

    def propose(self, now: Situation) -> Proposal:
        problem, plan, rng = now.job.problem, now.plan, now.rng
        count = plan.n_constraints
        sample = now.job.transitions or draw_transitions(problem, count, int(rng.integers(2**62)))
        sample = sample.part(slice(count))
        basis = self._basis(now, sample.states)
        rows = basis.bellman_rows(sample.states, sample.actions)
        transform, price = orthonormaliser(rows, _CUTOFF), self.price / len(sample)
        objective = basis.matrix(sample.states).mean(axis=0) @ transform / problem.effective_horizon
        limits, scale = sample.rewards, Scale.of(sample.rewards)
        solution = solve_refined(objective, rows @ transform, limits, scale, plan.solver, price)
        value = LinearValue(basis, (transform @ solution.x)[None])
        return Proposal(Greedy.of(value), Measures(solver=solution.solver))

    def _basis(self, now: Situation, states: Array) -> Basis:
        problem, rng, count = now.job.problem, now.rng, now.plan.n_features
        # Fine detail is within reach only in few dimensions.
        widest = float(np.clip(40 / problem.state_rows.size**2, 1, 5))
        bandwidths = 0.1 * widest, 0.3 * widest, widest
        if self.align and problem.noise_dim:
            return ridge_basis(problem, states, count, rng, bandwidths)
        return draw_basis(
            Coordinates.standardised(problem, states).isotropic(), count, bandwidths, rng
        )
