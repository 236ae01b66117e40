"""Approximate policy iteration: fit the best policy's values, and look one step ahead on them.

It assumes nothing of the actions, so it finds policies with jumps and among unordered choices.
"""

import math
from dataclasses import dataclass

import numpy as np

from falp.agents.adaptive.bases import draw_basis
from falp.agents.adaptive.policy_values import PolicyEvaluator
from falp.agents.adaptive.stage import Proposal, Situation, Stage, starting_policy
from falp.agents.common import defaults, progress
from falp.agents.common.fit import Measures
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.policies.candidates import affordable_share
from falp.agents.policies.greedy import Greedy
from falp.agents.sampling.states import draw_states, exploring, visited_states
from falp.envs.core.checks import Array

_IMPROVEMENTS = 3  # on each sample of states
_UNIFORM_SHARE = 0.1  # keeps the values from going far wrong where the policy has not yet been
_SETTLED = 2e-4  # a predicted gain, as a share of the return


@dataclass(frozen=True, kw_only=True)
class PolicyIteration(Stage):
    name = "policy iteration"

    def propose(self, now: Situation) -> Proposal:
        problem, rng, policy = now.job.problem, now.rng, starting_policy(now)
        count = now.plan.improvement_states
        if not defaults.has_few_states(problem):
            count = max(int(count * affordable_share(problem) ** 0.5), min(count, 2000))
        uniform = draw_states(problem, "states", "uniform", math.ceil(_UNIFORM_SHARE * count), rng)
        drawn = np.vstack([visited_states(problem, exploring(policy, rng), count, rng), uniform])
        states, visits = np.unique(drawn, axis=0, return_counts=True)
        # Rare states count for more than their visits, since the lookahead seeks out errors there.
        evaluator = PolicyEvaluator(
            self._basis(now, rng.permutation(states)), states, np.sqrt(visits)
        )
        first = actions = policy.decide(states)
        for _ in range(_IMPROVEMENTS):
            progress.advance(1 / _IMPROVEMENTS)
            greedy = Greedy.of(evaluator.least_residual(actions))
            actions, before = greedy.decide(states), actions
            if np.array_equal(actions, before):
                break
        gains = np.subtract(*(greedy.bellman.of(states, a) for a in (actions, first)))
        gain, size = (np.average(x, weights=visits) for x in (gains, np.abs(greedy.value(states))))
        measures = Measures(n_features=evaluator.basis.size - 1)
        return Proposal(greedy, measures, gain * problem.effective_horizon < _SETTLED * size)

    def _basis(self, now: Situation, states: Array) -> Basis:
        problem, count = now.job.problem, now.plan.improvement_features
        finest = float(np.clip(16 / problem.state_rows.size, 2, 8))
        bandwidths = finest / 8, finest / 4, finest / 2, finest
        coordinates = Coordinates.standardised(problem, states).isotropic()
        return draw_basis(coordinates, count, Fourier(bandwidths), now.rng)
