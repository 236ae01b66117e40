"""The entries of a problem's states and actions, as a table's columns and a figure's axes."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from falp.agents.simulation.stepping import Stepped
from falp.envs.adapters.names import stepped_names
from falp.envs.core import Problem, SpaceRows
from falp.envs.core.names import names_of
from falp.utils import checks

OWN_COLUMNS = ("episode", "time", "reward")


@dataclass(frozen=True)
class Entries:
    """`kind` is "state" or "action". No two of a problem's `names` are the same."""

    kind: str
    rows: SpaceRows
    names: list[str]
    # The values of a `Discrete` space may have names too, counted from its lowest value.
    value_names: list[str] | None

    @classmethod
    def of(cls, setting: Problem | Stepped) -> tuple[Self, Self]:
        """The entries of the state, and those of the action."""
        taken = set(OWN_COLUMNS)
        both = []
        for kind, rows in (("state", setting.state_rows), ("action", setting.action_rows)):
            if isinstance(setting, Problem):
                given = names_of(setting.model, kind, rows)
            else:
                given = stepped_names(setting.env, kind, rows)
            both.append(cls(kind, rows, distinct(given.entries, taken, kind), given.values))
        return both[0], both[1]

    def position(self, argument: str, entry: Any) -> int:
        """Where the entry is that a user gave, by its name or by its number."""
        if isinstance(entry, str):
            return self.names.index(checks.choice(argument, entry, self.names))
        if checks.whole(f"{argument}, if it is not a name,", entry, 0) >= len(self.names):
            raise ValueError(
                f"{argument} is {entry}, but the {self.kind}'s entries are numbered from 0 to "
                f"{len(self.names) - 1}: {checks.some_of(self.names)}"
            )
        return int(entry)

    def labels(self) -> dict[float, str]:
        """The name of each value that has one."""
        return {self.rows.low[0] + n: name for n, name in enumerate(self.value_names or ())}


def distinct(names: Iterable[str], taken: set[str], kind: str) -> list[str]:
    """A name that is `taken` gets its kind added, as in "time (state)". All are then taken."""
    columns = []
    for name in names:
        column = name
        repeats = 0
        while column in taken:
            repeats += 1
            column = f"{name} ({kind})" if repeats == 1 else f"{name} ({kind} {repeats})"
        taken.add(column)
        columns.append(column)
    return columns


def assorted(names: list[str], most: int) -> list[str]:
    """At most so many names, in their order, with one of each sort before a second of any.

    Names are of one sort if they differ only in their numbers, as "volume 1" and "volume 2" do.
    """
    seen = Counter[str]()
    turns = {}
    for name in names:
        sort = re.sub(r"\d+", "", name)
        turns[name] = seen[sort]
        seen[sort] += 1
    kept = set(sorted(names, key=turns.__getitem__)[:most])
    return [name for name in names if name in kept]
