"""Optimal agents by dynamic programming, for problems that are small enough."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, cast

from gymnasium import spaces

from falp.agents.baselines.inventory_dp import on_whole_numbers, solve_inventory
from falp.agents.core.base import ValueAgent
from falp.agents.core.defaults import require_discounting
from falp.agents.core.fit import Fit, Measures, Record, ValuePolicy
from falp.agents.core.streams import Purpose, stream
from falp.agents.exact.finite import Limit, TooLarge
from falp.agents.exact.solve import LIMIT, affordable, solve_finite
from falp.agents.storage.archive import saved
from falp.envs.adapters.resolve import problem_of
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Problem, SpaceRows
from falp.envs.inventory.model import InventoryModel, whole_orders
from falp.utils import checks, notices
from falp.utils.machine import own_threads
from falp.utils.progress import progress_bar


@saved("exact")
@dataclass(eq=False)
class Exact(ValueAgent[ValuePolicy, None]):
    """The agent that `solve_exact` returns."""

    discount: float | None = None
    average: bool = False

    @property
    def gain(self) -> float:
        """The best long-run mean reward of a period."""
        if not self.average:
            raise AttributeError("gain needs solve_exact(env, average=True); use value(obs)")
        return cast(float, self.history[-1].objective)

    def fit(self, env: Any) -> Self:
        started = time.perf_counter()
        # An average needs no discount, so a problem that has none is given one of 1.
        problem = problem_of(env, self.discount, fallback=1.0 if self.average else None)
        if isinstance(problem.model, StagedModel):
            raise ValueError("solve_exact cannot list a ConvexModel's states. Use falp.SDDP.")
        policy, sweeps, measures = _for_average(problem) if self.average else _solved(problem)
        self._fit = Fit(policy, (Record(sweeps, time.perf_counter() - started, **measures),), None)
        return self


def solve_exact(env: Any, discount: float | None = None, *, average: bool = False) -> Exact:
    """An optimal agent for a finite problem, or for inventory with whole-unit orders.

    A problem is finite if its actions are discrete, it is deterministic or lists `noise_cases`,
    and only finitely many states can be reached from the start. A table is finite.

    Args:
        env: An environment or a model.
        discount: Replaces the problem's discount, and is required if it has none. It may be 1
            if episodes end.
        average: Maximise the long-run mean reward of a period instead, with no discount. The
            problem must be finite. An episode that ends starts again, as in `evaluate`.

    Returns:
        A fitted agent, whose `value` is the optimal one. For a finite problem,
        `history[-1].error` is a proved limit on its error at the start. With `average`, the
        agent's `gain` is the best mean reward, and that error limits how far both it and the
        policy are from the optimum. `value` is then relative to the start.

    Raises:
        ValueError: At once, with the problem's size, if that is too large. With `average`, also if
            chance decides between several recurrent classes whose rewards differ.

    Examples:
        >>> round(falp.solve_exact(gym.make("FrozenLake-v1"), discount=0.99).value(0), 3)
        0.542

        A stall that earns 1 and 3 on alternate days earns 2 in the long run.

        >>> stall = falp.TableModel([[[0, 1], [1, 0]]], [1, 3], discount=0.9)
        >>> round(falp.solve_exact(stall, average=True).gain, 6)
        2.0
    """
    if checks.flag("average", average) and discount is not None:
        notices.of_unused({"discount": "average=True discounts nothing"})
    return Exact(discount, bool(average)).fit(env)


def _for_average(problem: Problem) -> tuple[ValuePolicy, int, Measures]:
    if isinstance(problem.model, InventoryModel) and problem.finite is None:
        raise ValueError(
            "With average=True, solve_exact needs a demand with few values, such as poisson(5) or "
            "a history. Or use AdaptiveFALP with a discount near 1."
        )
    return _enumerated(problem, LIMIT, average=True)


def _solved(problem: Problem) -> tuple[ValuePolicy, int, Measures]:
    if not isinstance(model := problem.model, InventoryModel):
        return _enumerated(problem, LIMIT)
    require_discounting(problem)
    if not model.as_in_the_paper:
        return _enumerated(problem, LIMIT)
    if problem.enumerable and not on_whole_numbers(problem, model):
        # The grid would interpolate here, and so could prove nothing.
        with suppress(TooLarge):
            return _enumerated(problem, affordable(problem))
    return solve_inventory(problem, model)


def _enumerated(
    problem: Problem, limit: Limit, average: bool = False
) -> tuple[ValuePolicy, int, Measures]:
    with own_threads(), progress_bar("solve_exact", 1):
        whole = _in_whole_units(problem)
        solution = solve_finite(whole, stream(Purpose.FIT, 0), limit, average=average)
    return replace(solution.policy, problem=problem), solution.iterations, solution.measures


def _in_whole_units(problem: Problem) -> Problem:
    if not isinstance(model := problem.model, InventoryModel):
        return problem
    if problem.finite is None:
        raise ValueError(
            "With lifo_share, pack_size, demand_cycle, lead_time=0 or lifetime=None, solve_exact "
            "needs a demand with few values, such as poisson(5) or a history. Or use AdaptiveFALP."
        )
    if problem.action_rows.integer:
        return problem
    orders = spaces.Discrete(whole_orders(model) + 1)
    return replace(problem, action_rows=SpaceRows(orders, "action"))
