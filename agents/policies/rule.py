"""The user's own rule as an agent's policy, for when nothing has beaten it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from falp.agents.core.base import Agent
from falp.agents.core.fit import Policy, Predictor, Value
from falp.agents.policies.bellman import Bellman
from falp.agents.policies.search import candidate_actions
from falp.agents.policies.values import ZeroValue
from falp.agents.simulation.foreign import Foreign, as_predictor
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem, within_limits


@saved("rule-policy")
@dataclass(frozen=True, eq=False)
class RulePolicy:
    """A file cannot hold the `baseline` itself. `value` is a fit of its returns."""

    problem: Problem
    baseline: Any
    value: Value = ZeroValue()

    @property
    def actions(self) -> Array:
        return candidate_actions(self.problem)

    def __call__(self, states: Array) -> Array:
        """An agent may have been fitted to other limits than these, and is held to both."""
        if (own := own_policy(self.baseline, self.problem)) is None:
            return self._foreign(states)
        wanted = own.decide(own.problem.state_rows.held(states))
        return within_limits(self.problem, states, self.problem.action_rows.held(wanted))

    decide = __call__

    def scores(self, states: Array) -> Array:
        return Bellman(self.problem, self.value, self.actions).scores(states)

    @cached_property
    def _foreign(self) -> Foreign:
        return Foreign(as_predictor(self.baseline, "baseline"), self.problem, "baseline")


def own_policy(rule: Predictor, problem: Problem) -> Policy | None:
    """The policy of one of our agents, if its states and actions have this problem's entries."""
    if not isinstance(rule, Agent):
        return None
    policy: Policy = rule.fitted.policy
    sizes = [(each.state_rows.size, each.action_rows.size) for each in (policy.problem, problem)]
    return policy if sizes[0] == sizes[1] else None
