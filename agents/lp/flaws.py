"""The flaws that decide between two policies whose validation returns are similar.

Validation paths begin at the usual start, and measure the return alone. So they show neither a trap
in a far corner, nor a value function that is far from the truth.
"""

from falp.agents.core.selection import Comparison
from falp.agents.core.streams import Draw
from falp.agents.core.training import Job
from falp.agents.lp.corners import unrecovered_states
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.envs.core import Array

# A policy that is trapped from a corner must lead by this share of the return to be preferred.
_TRAP_PRICE = 0.03
# One that misjudges its return must lead by this share.
_MISJUDGING_PRICE = 0.01
# It misjudges if its mean value at so many starts is wrong by more than this share of the return.
_STARTS = 300
_MISJUDGED = 0.25


class Flaws:
    """The checks of one fit's policies. The `wide` states span the space."""

    def __init__(self, job: Job, wide: Array) -> None:
        self._job = job
        self._wide = wide
        self._unrecovered: dict[Greedy[LinearValue], Array] = {}

    def unrecovered(self, policy: Greedy[LinearValue]) -> Array:
        """The states of the policy's paths that do not recover from a corner.

        With a horizon there may be no time to recover, and a log says nothing about corners.
        """
        problem = self._job.problem
        if problem.horizon is not None or problem.estimated:
            return self._wide[:0]
        if policy not in self._unrecovered:
            rng = self._job.rng(Draw.VISITS, 0, 1)
            self._unrecovered[policy] = unrecovered_states(policy, self._wide, rng)
        return self._unrecovered[policy]

    def weighed(
        self, comparison: Comparison, policy: Greedy[LinearValue], rival: Greedy[LinearValue]
    ) -> Comparison:
        """The comparison, decided against a policy that alone has a flaw and leads by little."""
        earned = float(comparison.theirs.mean())
        flaws = (
            (_TRAP_PRICE, lambda each: len(self.unrecovered(each)) > 0),
            (_MISJUDGING_PRICE, lambda each: self._misjudges(each, earned)),
        )
        for price, has_flaw in flaws:
            is_close = abs(comparison.lead.mean) <= price * abs(earned)
            if is_close and (wins := has_flaw(rival)) != has_flaw(policy):
                return Comparison.decided(
                    wins, comparison.score, comparison.ours, comparison.theirs
                )
        return comparison

    def _misjudges(self, policy: Greedy[LinearValue], earned: float) -> bool:
        """A learned model's return is no measure of the truth, so it is not held against values."""
        problem = self._job.problem
        if problem.estimated:
            return False
        starts = problem.model.initial_states(_STARTS, self._job.rng(Draw.VISITS, 0, 2))
        return bool(abs(policy.value(starts).mean() - earned) > _MISJUDGED * abs(earned))
