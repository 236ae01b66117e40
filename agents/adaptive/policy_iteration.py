"""Approximate policy iteration: fit the best policy's values, and look one step ahead on them.

It assumes nothing of the actions, so it finds policies with jumps and among unordered choices.

For a policy p, the weights of V minimise the squared Bellman residual r(s, p(s)) + discount * E
V(s') - V(s) over sampled states. The next policy is greedy for V. See Bertsekas and Tsitsiklis,
"Neuro-Dynamic Programming" (1996), chapter 6.
"""

import math

import numpy as np

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Measures
from falp.agents.core.training import Job
from falp.agents.features.basis import Coordinates
from falp.agents.features.families import Fourier
from falp.agents.features.recipe import with_linear_features
from falp.agents.from_steps.model import LearnedModel
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.search import affordable_share, searches
from falp.agents.policies.values import PolicyEvaluator
from falp.agents.simulation.states import Exploring, draw_states, visited_states
from falp.envs.core.actions import are_amounts
from falp.utils import progress

# The policy is improved this many times on each sample of states.
_IMPROVEMENTS = 3
# This share of the actions are random, on the paths that supply the states.
_RANDOM_SHARE = 0.2
# This share of uniform states keeps the values from going far wrong where the policy has not been.
_UNIFORM_SHARE = 0.2
# The method has converged once its predicted gain is below this share of the return.
_GAIN_TOLERANCE = 2e-4


class PolicyIteration(Method):
    name = "policy iteration"

    def applies(self, job: Job) -> bool:
        problem = job.problem
        if isinstance(problem.model, LearnedModel):
            # On amounts it would mostly fit the model's errors.
            return defaults.effort(problem).rounds > 1 and not are_amounts(problem.action_rows)
        return problem.horizon is None

    def propose(self, turn: Turn) -> Proposal:
        problem = turn.job.problem
        rng = turn.rng
        policy = turn.start
        count = turn.plan.improvement_states
        if not defaults.has_few_states(problem):
            count = max(int(count * affordable_share(problem) ** 0.5), min(count, 2000))
        uniform = draw_states(problem, "states", "uniform", math.ceil(_UNIFORM_SHARE * count), rng)
        share = turn.share(
            1.0 if not are_amounts(problem.action_rows) else 0.2 if searches(problem) else 0.4
        )
        count = math.ceil(share * count)
        exploring = Exploring(problem, policy.decide, rng, random_share=_RANDOM_SHARE)
        drawn = np.vstack([visited_states(problem, exploring, count, rng), uniform])
        states, visits = np.unique(drawn, axis=0, return_counts=True)
        finest = float(np.clip(16 / problem.state_rows.size, 2, 8))
        family = Fourier((finest / 8, finest / 4, finest / 2, finest))
        coordinates = Coordinates.standardised(problem, states).isotropic()
        features = math.ceil(min(share, 1) ** 0.5 * turn.plan.improvement_features)
        basis = with_linear_features(family, coordinates, features, rng)
        # Rare states count for more than their visits, since the lookahead seeks out errors there.
        evaluator = PolicyEvaluator(basis, states, np.sqrt(visits))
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
        return Candidate(
            greedy, None, measures, bool(gain * problem.effective_horizon < _GAIN_TOLERANCE * size)
        )
