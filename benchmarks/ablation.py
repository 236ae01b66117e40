"""AdaptiveFALP with one ingredient left out."""

from dataclasses import dataclass, fields

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.adaptive.recipe import Recipe
from falp.envs import checks


@dataclass(eq=False, kw_only=True)
class Ablated(AdaptiveFALP):
    without: str = "polish"

    def __post_init__(self) -> None:
        super().__post_init__()
        name = checks.choice("without", self.without, [field.name for field in fields(Recipe)])
        self._recipe = Recipe(**{name: False})  # type: ignore[misc]
