"""One date and regime of a convex model: its scenarios, its period, and what may follow it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from falp.envs.convex.conic import WHOLE, Infeasible, Projection
from falp.envs.convex.expressions import Batch, digest
from falp.envs.convex.period import Period, boolean_limits, whole_entries
from falp.envs.convex.program import Program, compiled, relaxed_problem
from falp.utils.checks import Array

# A constraint holds if it is missed by this share of its terms, plus that share of the largest
# stock or decision. Solvers and float32 actions leave such errors.
_OF_TERMS, _OF_LARGEST = 1e-6, 1e-10
_UNLISTED_PROGRAMS = 16  # This many are kept for noise that is not among the scenarios.
_PROBES = 24


class InfeasiblePeriod(ValueError):
    """No decision meets a period's constraints, from some stock."""


@dataclass(eq=False)
class Form:
    """A period with its inputs. Dates whose periods are alike share one, and so compile once.

    `stock_limits` has the lowest, the starting and the highest stock, and `scenarios` has the rows
    of noise of all those dates.
    """

    period: Period
    stock: Any
    noise: Any
    stock_limits: Array
    where: str
    scenarios: set[tuple[float, ...]] = field(default_factory=set)
    _programs: dict[bytes, Program] = field(default_factory=dict)

    @cached_property
    def key(self) -> bytes:
        period = self.period
        parts = [list(period.decisions), period.following, period.reward, period.constraints]
        inputs = [self.stock, self.noise, *period.decisions.values()]
        return digest([*parts, self.stock_limits], inputs)

    @cached_property
    def whole(self) -> Array:
        """Which entries of an action are whole numbers."""
        return np.hstack([whole_entries(each).ravel() for each in self.period.decisions.values()])

    def named(self, actions: Array) -> dict[str, Array]:
        """Each decision in its own shape, behind an axis for the rows."""
        variables = self.period.decisions
        parts = np.split(actions, np.cumsum([each.size for each in variables.values()]), axis=1)
        return {
            name: part.reshape(len(actions), *variable.shape)
            for (name, variable), part in zip(variables.items(), parts, strict=False)
        }

    @cached_property
    def action_names(self) -> list[str]:
        return [
            f"{name}[{', '.join(map(str, index))}]" if variable.size > 1 else str(name)
            for name, variable in self.period.decisions.items()
            for index in np.ndindex(variable.shape)
        ]

    def programs(self, noises: Array) -> list[tuple[Program, Array]]:
        """The programs for these rows of noise, each with the rows that it serves.

        One program serves all noise, unless that enters in a way that CVXPY cannot keep as a
        parameter. Each row then has its own.
        """
        if self._parametric and not (self.noise.is_nonneg() and (noises < 0).any()):
            if b"" not in self._programs:
                self._programs[b""] = self._compiled({}, self.noise, np.array([*self.scenarios]))
            return [(self._programs[b""], np.arange(len(noises)))]
        distinct, which = np.unique(noises, axis=0, return_inverse=True)
        return [
            (self._program_at(noise), np.flatnonzero(which == number))
            for number, noise in enumerate(distinct)
        ]

    @cached_property
    def _parametric(self) -> bool:
        return bool(relaxed_problem(self.period, self.stock, {})[0].is_dpp())

    def _program_at(self, noise: Array) -> Program:
        import cvxpy as cp

        if (program := self._programs.get(noise.tobytes())) is None:
            program = self._compiled({id(self.noise): cp.Constant(noise)}, None, noise[None])
            has_room = len(self._programs) < len(self.scenarios) + _UNLISTED_PROGRAMS
            if has_room or tuple(noise) in self.scenarios:
                self._programs[noise.tobytes()] = program
        return program

    def _compiled(self, substitutes: dict[int, Any], noise: Any, noises: Array) -> Program:
        import cvxpy as cp

        problem, marker = relaxed_problem(self.period, self.stock, substitutes)
        try:
            return compiled(problem, marker, noise, noises, self.stock_limits, self.whole)
        except (cp.SolverError, cp.DCPError) as error:
            raise ValueError(
                f"{self.where} cannot be compiled as a convex program at the noise {noises[0]}. "
                f"State any whole numbers as integer decisions. CVXPY says: {error}"
            ) from error

    def outcomes(self, stocks: Array, noises: Array, actions: Array) -> tuple[Array, Array, Array]:
        """The next stocks, the rewards, and whether each action is seen to be feasible."""
        values, count = self._batch(stocks, noises, actions), len(stocks)
        following = np.broadcast_to(values.flat(self.period.following), stocks.shape)
        rewards = np.broadcast_to(values.flat(self.period.reward)[:, 0], count)
        held = following.clip(self.stock_limits[0], self.stock_limits[-1])
        floor = _OF_LARGEST * np.abs(np.hstack([stocks, actions])).max(axis=1, keepdims=True)
        misses = [(following - held, self.period.following)]
        misses += [(miss(values.flat(excess)), excess) for excess, miss in self._rules or ()]
        feasible = np.isfinite(rewards) & (self._rules is not None)
        for miss, expression in misses:
            sizes = values.size_of_terms(expression).reshape(-1, expression.size)
            feasible &= (np.abs(miss) <= _OF_TERMS * sizes + floor).all(axis=1)
        feasible &= (np.abs(actions - np.rint(actions))[:, self.whole] <= WHOLE).all(axis=1)
        return held, rewards.copy(), feasible

    @cached_property
    def _rules(self) -> list[tuple[Any, Any]] | None:
        """Each constraint's expression, with the function that gives its violation.

        It is None if some constraint is a cone, which only a solver can test.
        """
        from cvxpy import constraints

        period, inputs = self.period, [self.stock, self.noise, *self.period.decisions.values()]
        rules = [*period.constraints, *period.reward.domain]
        for variable in period.decisions.values():
            rules += variable.domain
            rules += boolean_limits(variable)
        rules += [implied for rule in period.constraints for a in rule.args for implied in a.domain]
        kinds = {constraints.Equality: np.abs, constraints.Inequality: _positive_part}
        if not all(type(rule) in kinds for rule in rules):
            return None
        distinct = {digest([rule], inputs): rule for rule in rules}
        return [(rule.expr, kinds[type(rule)]) for rule in distinct.values()]

    @cached_property
    def signature(self) -> float:
        """A number that changes with the period, and not with the version of CVXPY.

        It mixes the period's values at fixed points of many magnitudes.
        """
        sizes = [self.stock.size, self.noise.size, len(self.whole)]
        spread = 0.5 + np.modf(np.sqrt(2.0 + np.arange(_PROBES * sum(sizes)) * np.pi))[0]
        points = spread.reshape(_PROBES, -1) * np.geomspace(1e-4, 1e9, _PROBES)[:, None]
        points[1::2] *= np.where(np.modf(7 * spread)[0] < 0.5, -1, 1).reshape(_PROBES, -1)[1::2]
        values = self._batch(*np.split(points, np.cumsum(sizes[:2]), axis=1))
        period, total = self.period, float(self.whole.sum())
        for part in [period.reward, period.following]:
            total += 1.3 * _mixed(values.flat(part)) + 0.1 * total
        # The order of the constraints does not matter, but their kinds and their sides do.
        for rule in [
            *period.constraints,
            *(r for v in period.decisions.values() for r in v.domain),
        ]:
            for side, part in enumerate(rule.args):
                total += (len(type(rule).__name__) + side) * _mixed(values.flat(part))
        return total

    def _batch(self, stocks: Array, noises: Array, actions: Array) -> Batch:
        decisions = zip(self.period.decisions.values(), self.named(actions).values(), strict=True)
        return Batch([(self.stock, stocks), (self.noise, noises), *decisions])


def _positive_part(values: Array) -> Array:
    return np.maximum(values, 0.0)


def _mixed(values: Array) -> float:
    weights = np.sqrt(1.0 + np.arange(values.shape[1]))
    return float((np.arcsinh(np.where(np.isfinite(values), values, 0.0)) @ weights).mean())


@dataclass(frozen=True, eq=False)
class Stage:
    """`successors` are the numbers of the stages that may come next, and is empty at the end."""

    date: int
    regime: int
    noises: Array
    chances: Array
    form: Form
    successors: Array
    successor_chances: Array

    def programs(self, noises: Array) -> list[tuple[Program, Array]]:
        return self.form.programs(noises)

    def step(self, stocks: Array, noises: Array, actions: Array) -> tuple[Array, Array, Array]:
        """The next stocks, the rewards and the actions taken, which are the nearest feasible."""
        actions = actions[:, : len(self.form.whole)].copy()
        following, rewards, feasible = self.form.outcomes(stocks, noises, actions)
        if feasible.all():
            return following, rewards, actions
        refused = np.flatnonzero(~feasible)
        for program, rows in self.programs(noises[refused]):
            nearest = Projection(program)
            for row in refused[rows]:
                try:
                    actions[row] = nearest(stocks[row], noises[row], actions[row])
                except Infeasible:
                    raise self.infeasible(stocks[row], noises[row]) from None
        return *self.form.outcomes(stocks, noises, actions)[:2], actions

    def infeasible(self, stock: Array | None, noise: Array) -> InfeasiblePeriod:
        """A `stock` of None means every stock."""
        listed = np.flatnonzero((self.noises == noise).all(axis=1))
        scenario = f"scenario {listed[0]}" if len(listed) else "a scenario that is not listed"
        source = "any stock in stock_space" if stock is None else f"the stock {_listed(stock)}"
        return InfeasiblePeriod(
            f"The period is infeasible at date {self.date} in regime {self.regime}, from {source}, "
            f"in {scenario}, whose noise is {_listed(noise)}. No decision meets its constraints "
            "and keeps the next stock within stock_space. Add a slack: a decision, such as unmet "
            "demand or spill, that makes up the difference at a cost."
        )


def _listed(numbers: Array) -> str:
    return f"[{', '.join(f'{number + 0.0:.8g}' for number in numbers)}]"
