"""A `ConvexModel` as an ordinary `Model`, so that environments and `evaluate` can run it.

A state is the stock, the noise that has just been seen, the regime and the date.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from falp.envs.convex.reading import checked_stock_limits, read_stages
from falp.envs.convex.stage import Stage
from falp.envs.core.noise import draw_listed
from falp.envs.core.problem import Problem, TranslatedModel
from falp.envs.core.spaces import SpaceRows
from falp.utils.checks import Array

# The action space must be finite. A decision that nothing limits gets this many times the largest
# number in its period's rows, and may still go beyond.
_ROOM = 10


class StagedModel(TranslatedModel):
    """What the `source` said when it was read. It keeps what an `earlier` reading compiled."""

    noise_dim = 2  # One number draws the next regime, and one its scenario.
    action_names: list[str]

    def __init__(self, source: Any, earlier: "StagedModel | None" = None) -> None:
        self.stock_limits = checked_stock_limits(source)
        known = {stage.form.key: stage.form for stage in earlier.stages} if earlier else {}
        self.stages: list[Stage] = read_stages(source, self.stock_limits, known)
        self.source, self.discount = source, float(source.discount)
        self.horizon = source.horizon and int(source.horizon)
        self.dates = self.horizon or int(source.cycle)
        self._attributes = self._public_attributes()
        self._numbers = {(each.date, each.regime): n for n, each in enumerate(self.stages)}
        self.stages_of_date: list[list[int]] = [[] for _ in range(self.dates)]
        for number, stage in enumerate(self.stages):
            self.stages_of_date[stage.date].append(number)
        self._stocks = self.stock_limits.shape[1]
        noises = np.vstack([stage.noises for stage in self.stages])
        self.observation_space = spaces.Box(
            np.hstack([self.stock_limits[0], noises.min(axis=0), 0, 0]),
            np.hstack(
                [
                    self.stock_limits[-1],
                    noises.max(axis=0),
                    source.regimes - 1,
                    self.horizon or self.dates - 1,
                ]
            ),
            dtype=np.float64,
        )
        self.action_names = max((stage.form.action_names for stage in self.stages), key=len)
        self.state_names = [
            *_names(source, "stock", self._stocks),
            *_names(source, "noise", noises.shape[1]),
            "regime",
            "date",
        ]
        self.action_space = self._action_space()

    def _public_attributes(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self.source).items() if name != "_staged"}

    def is_current(self) -> bool:
        now = self._public_attributes()
        return now.keys() == self._attributes.keys() and all(
            now[name] is value for name, value in self._attributes.items()
        )

    def _action_space(self) -> spaces.Box:
        lows, highs = np.zeros((2, len(self.stages), len(self.action_names)))
        for stage, low, high in zip(self.stages, lows, highs, strict=True):
            edges = []
            for program, rows in stage.programs(stage.noises):
                ranges = np.array(program.ranges(stage.noises[rows]))
                sizes = np.abs(
                    np.append(ranges, program.terms(stage.noises[rows]) @ program.limits)
                )
                far = _ROOM * sizes[np.isfinite(sizes)].max(initial=1.0)
                edges.append((ranges.clip(-far, far) * program.units)[:, program.decisions])
            low[: edges[0].shape[1]] = np.min(edges, axis=(0, 1))
            high[: edges[0].shape[1]] = np.max(edges, axis=(0, 1))
        return spaces.Box(lows.min(axis=0), highs.max(axis=0), dtype=np.float64)

    def refined(self, problem: Problem) -> Problem:
        """A real period may bring noise that no scenario lists, and any action is made feasible."""
        if self.horizon is None and self.discount == 1:
            raise ValueError("A ConvexModel with no horizon needs a discount below 1")
        states, actions = problem.state_rows, problem.action_rows
        open_entries = np.ones(states.size, dtype=bool)
        open_entries[: self._stocks] = open_entries[-2] = False
        open_entries[-1] = self.horizon is None
        return replace(
            problem,
            state_rows=_OpenRows(states, open_entries),
            action_rows=_OpenRows(actions, np.ones(actions.size, dtype=bool)),
            cut_back=self._feasible,
        )

    @cached_property
    def signature(self) -> dict[str, Array]:
        def mixed(rows: Array, chances: Array) -> float:
            return float(chances @ np.arcsinh(rows @ np.sqrt(2.0 + np.arange(rows.shape[1]))))

        stages = self.stages
        return {
            "stock_space": self.stock_limits[[0, -1]].ravel(),
            "regimes": np.array(
                [
                    mixed(each.successors[:, None], each.successor_chances) + each.regime
                    for each in stages
                ]
            ),
            "scenarios": np.array([mixed(each.noises, each.chances) for each in stages]),
            "periods": np.array([each.form.signature for each in stages]),
        }

    def parts(self, states: Array) -> tuple[Array, Array]:
        """The stocks and the noises."""
        return states[:, : self._stocks], states[:, self._stocks : -2]

    def by_stage(self, states: Array) -> Iterator[tuple[int, Array]]:
        """Each stage's number, with the rows that are at it. Rows past the horizon are at none."""
        regimes, dates = states[:, -2], states[:, -1]
        if (states[:, -2:] != np.rint(states[:, -2:])).any() or (dates < 0).any():
            raise ValueError(
                "An observation's last two entries are the regime and the date, which must be "
                "whole numbers from 0. Before them come the stock and the noise."
            )
        dates = dates if self.horizon else dates % self.dates
        for date, regime in sorted(set(zip(dates.tolist(), regimes.tolist(), strict=True))):
            if date == self.horizon:
                continue
            if (date, regime) not in self._numbers:
                raise ValueError(
                    f"Regime {regime:.0f} cannot be reached at date {date:.0f} from the model's "
                    "start_regime. Correct the observation, or fit with another start_regime."
                )
            yield self._numbers[date, regime], np.flatnonzero((dates == date) & (regimes == regime))

    def initial_distribution(self) -> tuple[Array, Array]:
        first = self.stages[0]
        stocks = np.tile(self.stock_limits[1], (len(first.noises), 1))
        return _states(first, stocks, first.noises), first.chances

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return draw_listed(self.initial_distribution(), rng.random((count, 1)))

    def is_terminal(self, states: Array) -> Array:
        return states[:, -1] >= (self.horizon or np.inf)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        stocks, rewards, _ = self._advanced(states, actions)
        following = states.copy()
        following[:, : self._stocks], following[:, -1] = stocks, self.dates
        for number, rows in self.by_stage(states):
            stage = self.stages[number]
            if not len(stage.successors):
                continue
            drawn = draw_listed((stage.successors, stage.successor_chances), noise[rows, :1])
            for successor in np.unique(drawn):
                later, some = self.stages[successor], rows[drawn == successor]
                seen = draw_listed((later.noises, later.chances), noise[some, 1:])
                following[some] = _states(later, stocks[some], seen)
        return following, rewards, self.is_terminal(following)

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        """`step` repairs an infeasible action, which could otherwise hide a mistake in a rule."""
        stocks, noises = self.parts(states)
        infeasible = np.zeros(len(states), dtype=bool)
        for number, rows in self.by_stage(states):
            form = self.stages[number].form
            decisions = actions[rows, : len(form.whole)]
            infeasible[rows] = ~form.outcomes(stocks[rows], noises[rows], decisions)[2]
        return {"infeasible": infeasible}

    def _feasible(self, states: Array, wanted: Array) -> Array:
        return self._advanced(states, wanted)[2]

    def _advanced(self, states: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The next stocks, the rewards, and the feasible actions that are taken."""
        stocks, noises = self.parts(states)
        following, rewards, actions = stocks.copy(), np.zeros(len(states)), np.zeros(wanted.shape)
        for number, rows in self.by_stage(states):
            stage = self.stages[number]
            following[rows], rewards[rows], taken = stage.step(
                stocks[rows], noises[rows], wanted[rows]
            )
            actions[rows, : taken.shape[1]] = taken
        return following, rewards, actions


def _states(stage: Stage, stocks: Array, noises: Array) -> Array:
    return np.hstack([stocks, noises, np.tile([stage.regime, stage.date], (len(stocks), 1))])


def _names(source: Any, part: str, count: int) -> list[str]:
    names = getattr(source, f"{part}_names")
    if names is None:
        return [part] if count == 1 else [f"{part}[{entry}]" for entry in range(count)]
    if isinstance(names, str) or len(names) != count:
        raise ValueError(f"{type(source).__name__}.{part}_names must be a list of {count} name(s)")
    return list(map(str, names))


class _OpenRows(SpaceRows):
    """Rows of a space, whose `open_entries` are accepted beyond its limits too."""

    def __init__(self, rows: SpaceRows, open_entries: Array) -> None:
        super().__init__(rows.space, rows.name)
        low = np.where(open_entries, -np.inf, rows.low)
        high = np.where(open_entries, np.inf, rows.high)
        self._accepted = SpaceRows(spaces.Box(low, high, dtype=np.float64), rows.name)

    def parse(self, value: Any, name: str | None = None) -> tuple[Array, bool]:
        return self._accepted.parse(value, name)
