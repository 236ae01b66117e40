"""A first policy from the user's own rule.

For amounts, a network is fitted to the rule's actions. Choices have no order for a network to go
by, so the policy is then a lookahead on values that are fitted along the rule's paths.
"""

from dataclasses import replace

from falp.agents.adaptive.networks import network_like, noisy_visits, with_values
from falp.agents.adaptive.stages import Stage, StageCandidate, Turn
from falp.agents.adaptive.stages.backward_pass import BackwardPass
from falp.agents.adaptive.stages.policy_iteration import PolicyIteration
from falp.agents.fit import Candidate
from falp.envs.core.actions import are_amounts

_PENALTY = 1e-4  # on the network's weights, which is small since the rule's actions hold no noise


class Imitation(Stage):
    name = "imitation"

    def propose(self, turn: Turn) -> StageCandidate | None:
        problem, baseline = turn.job.problem, turn.job.baseline
        if baseline is None:
            return None
        if not are_amounts(problem.action_rows):
            stage = BackwardPass() if problem.horizon else PolicyIteration()
            return stage.propose(replace(turn, own=baseline))
        network = network_like(baseline, noisy_visits(baseline, turn), turn.rng, _PENALTY)
        return Candidate(with_values(problem, network, turn), None, {})
