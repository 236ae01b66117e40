"""AdaptiveFALP with one ingredient left out."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.adaptive.policy_gradient import PolicyGradient
from falp.agents.adaptive.smoothed_lp import SmoothedLP
from falp.agents.adaptive.stage import Search, Stage
from falp.envs.core import checks
from falp.envs.core.checks import Array
from falp.envs.core.model import Model

_DROPPED = {"lp": SmoothedLP, "polish": PolicyGradient}
_CHANGED: dict[str, dict[str, Any]] = {"smoothed": {"price": np.inf}, "aligned": {"align": False}}
# The LPs never sample visited states, so leaving that out gives the whole agent.
INGREDIENTS = (*_DROPPED, *_CHANGED, "keep_best", "visited")


@dataclass(eq=False, kw_only=True)
class Ablated(AdaptiveFALP):
    without: str = "polish"  # policy gradient

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("without", self.without, INGREDIENTS)

    def _stages(self, model: Model) -> list[Stage]:
        dropped, changes = _DROPPED.get(self.without, ()), _CHANGED.get(self.without, {})
        stages: list[Any] = [s for s in super()._stages(model) if not isinstance(s, dropped)]
        return [
            replace(s, **changes) if changes and changes.keys() <= vars(s).keys() else s
            for s in stages
        ]

    def _adopts(self, stage: Stage, returns: Array, search: Search) -> bool:
        return self.without == "keep_best" or super()._adopts(stage, returns, search)
