"""AdaptiveFALP with one ingredient left out."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from falp.agents.adaptive.actor_critic import ActorCritic
from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.adaptive.policy_iteration import PolicyIteration
from falp.agents.adaptive.smoothed_lp import SmoothedLP
from falp.agents.adaptive.stage import Stage
from falp.agents.adaptive.verdict import Verdict, judge
from falp.envs.core import checks
from falp.envs.core.problem import Problem

_DROPPED: dict[str, tuple[type, ...]] = {
    "lp": (SmoothedLP,),
    "actor_critic": (ActorCritic,),
    "policy_iteration": (PolicyIteration,),
    "polish": (ActorCritic, PolicyIteration),
}
_CHANGED: dict[str, tuple[str, Any]] = {"smoothed": ("price", np.inf), "aligned": ("align", False)}
INGREDIENTS = (*_DROPPED, *_CHANGED, "keep_best")


@dataclass(eq=False, kw_only=True)
class Ablated(AdaptiveFALP):
    without: str = "polish"  # all that follows the LPs

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.without == "visited":  # commands that were written for version 0.1 still run
            warnings.warn("without=visited leaves out nothing, and is deprecated", stacklevel=2)
        else:
            checks.choice("without", self.without, INGREDIENTS)

    def _stages(self, problem: Problem) -> list[Stage]:
        dropped, (name, value) = _DROPPED.get(self.without, ()), _CHANGED.get(self.without, ("", 0))
        stages = [stage for stage in super()._stages(problem) if not isinstance(stage, dropped)]
        return [replace(s, **{name: value}) if hasattr(s, name) else s for s in stages]

    def _judge(self, *rivals: Any) -> Verdict:  # type: ignore[override]
        verdict = judge(*rivals)
        return verdict._replace(adopt=verdict.adopt or self.without == "keep_best")
