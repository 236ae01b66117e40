"""AdaptiveFALP with one ingredient left out."""

from dataclasses import dataclass
from typing import Any

from falp.agents.adaptive.actor_critic import ActorCritic
from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.adaptive.guided_lp import GuidedLP
from falp.agents.adaptive.network_training import PathGradient
from falp.agents.adaptive.policy_iteration import PolicyIteration
from falp.agents.adaptive.stage import Stage
from falp.agents.adaptive.verdict import Verdict, judge
from falp.envs.core import checks, notices
from falp.envs.core.problem import Problem

_DROPPED: dict[str, tuple[type, ...]] = {
    "lp": (GuidedLP,),
    "path_gradient": (PathGradient,),
    "actor_critic": (ActorCritic,),
    "policy_iteration": (PolicyIteration,),
    "polish": (PathGradient, ActorCritic, PolicyIteration),
}
INGREDIENTS = (*_DROPPED, "keep_best")
_GONE = ("visited", "smoothed", "aligned")  # commands that name one of these still run


@dataclass(eq=False, kw_only=True)
class Ablated(AdaptiveFALP):
    without: str = "polish"  # everything but an LP

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.without in _GONE:
            notices.warn(
                f"without={self.without} is deprecated: no such part is left", stacklevel=2
            )
        else:
            checks.choice("without", self.without, INGREDIENTS)

    def _stages(self, problem: Problem) -> list[Stage]:
        dropped = _DROPPED.get(self.without, ())
        stages = [stage for stage in super()._stages(problem) if not isinstance(stage, dropped)]
        return stages or [GuidedLP()]

    def _judge(self, *rivals: Any) -> Verdict:  # type: ignore[override]
        verdict = judge(*rivals)
        return verdict._replace(adopt=verdict.adopt or self.without == "keep_best")
