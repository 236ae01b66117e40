"""How a user's arguments override those of a named instance."""

import inspect
from typing import Any

from falp.envs.core import checks
from falp.envs.core.model import Model

Arguments = dict[str, Any]


def argument_names(kind: type[Model]) -> list[str]:
    return list(inspect.signature(kind).parameters)


def with_overrides(
    kind: type[Model], instances: dict[str, Arguments], instance: str, overrides: Arguments
) -> Arguments:
    for name in overrides:
        checks.choice("argument", name, ["instance", *argument_names(kind), "render_mode"])
    return instances[checks.choice("instance", instance, instances)] | overrides
