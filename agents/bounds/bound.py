"""`falp.bound`: choose the method that suits the problem, and say what it guarantees."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from falp.agents.bounds import (
    CUTS,
    DUAL,
    FINITE,
    LAGRANGIAN,
    RELAXATION,
    SEARCH,
    UNSEEN,
    Bound,
    no_bound,
)
from falp.agents.bounds.average import average_bound
from falp.agents.bounds.dual import martingale_dual
from falp.agents.bounds.estimate import searched_bound
from falp.agents.bounds.inventory_backup import has_relaxation
from falp.agents.bounds.inventory_bound import relaxation_bound
from falp.agents.convex.bound import cut_bound
from falp.agents.convex.policy import CutPolicy
from falp.agents.core.base import Agent
from falp.agents.core.defaults import require_discounting
from falp.agents.core.fit import Behaviour, Value
from falp.agents.core.streams import Purpose, stream
from falp.agents.core.transitions import Transitions
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.prices import lagrangian_bound
from falp.agents.exact.finite import Limit, TooLarge
from falp.agents.exact.solve import LIMIT, affordable, solve_finite
from falp.agents.policies.table import TablePolicy
from falp.agents.simulation.foreign import Foreign, as_predictor
from falp.agents.simulation.rollouts import Score, discount_of, simulate
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.wrappers import NoModel
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Problem
from falp.envs.core.identity import require_same_problem
from falp.utils import checks, deadline, notices
from falp.utils.machine import own_threads
from falp.utils.progress import progress_bar

_NEEDS_A_MODEL = "bound needs a model of the problem: steps or a log cannot limit the best return."
# A policy that beats a bound refutes it. A quick trial raises the suspicion, and a long one
# confirms it. Each gives its number of paths, the discount at which they are cut off, and the
# standard errors by which the policy must beat the bound.
_TRIALS = (24, 0.01, 1.5), (2000, 1e-5, 4.0)
# A space with this many states is as good as unbounded.
_ENDLESS = 1e15
# Cutting the paths off may change the return by this share.
_TAIL = 1e-4
_NEEDS = {
    CUTS: "a falp.ConvexModel",
    FINITE: "whole-number actions, and noise with a list of cases",
    LAGRANGIAN: "a falp.Coupled",
    RELAXATION: "PerishableInventory-v0 with no lifo_share and no fixed_order_cost",
    DUAL: "a stopping problem with a horizon",
    SEARCH: "a problem that is not convex or coupled, nor one of stopping with a horizon",
}


@dataclass(frozen=True)
class Request:
    """What `bound` takes besides the agent and the problem."""

    seed: int | None
    episodes: int = 1000
    inner: int = 512
    method: str | None = None
    time_limit: float | None = None


def bound(
    agent: Any = None,
    env: Any = None,
    seed: int | None = 0,
    *,
    episodes: int = 1000,
    inner: int = 512,
    method: str | None = None,
    time_limit: float | None = None,
    discount: float | None = None,
    average: bool = False,
) -> Bound:
    """An upper limit on the return that any policy can earn from the problem's start.

    A `ConvexModel` gets the bound of its agent's cuts, or of new ones, and `details` has the
    policy's `gap` to it, with `gap_stderr`, in the reward's units.
    A finite problem is solved, if that is affordable. A `Coupled` one gets prices for its
    resources, which are in `details`. Oldest-first inventory with no fixed cost
    gets a convex relaxation, and a stopping problem the martingale dual. Others get a search for
    violated constraints, whose result is an estimate. That is infinite, with a warning, if it would
    be useless. No bound is returned that the agent beats in simulation.

    Args:
        agent: A fitted agent. Except for a stopping problem, anything that `evaluate` takes will
            do, and so will none: `bound(env)`.
        env: The problem that it was fitted to. An agent's own `discount` replaces the problem's.
        seed: Decides the paths and the search; None draws fresh ones.
        episodes: Paths for the martingale dual.
        inner: The successors over which the martingale dual averages, at each date.
        method: "dual dynamic programming", "every constraint checked", "Lagrangian relaxation",
            "convex relaxation", "martingale dual" or the paper's "constraint-violation search". The
            default is the first of those that applies.
        time_limit: Seconds for new cuts, a relaxation or the search. By default each stops when
            more work gains little. With a limit, the search goes on even if it looks useless.
        discount: For a problem that has none, if no agent gives one.
        average: Limit the long-run mean reward of a period instead, with no discount. The problem
            must be one that `solve_exact(env, average=True)` takes, with whole-number actions.

    Returns:
        A `Bound`, whose `guaranteed` tells a proof from an estimate.

    Raises:
        ValueError: If `env` has no model, is another problem than the agent's, or does not suit
            `method`.

    Examples:
        >>> env = gym.make("FrozenLake-v1")
        >>> limit = falp.bound(falp.FALP(discount=0.99).fit(env), env)
        >>> round(limit.value, 3), limit.guaranteed
        (0.542, True)
    """
    if env is None:
        agent, env = None, agent
    average = checks.flag("average", average)
    if isinstance(env, Transitions) and env.model is None:
        raise ValueError(_NEEDS_A_MODEL)
    fitted = agent.fitted.policy.problem if isinstance(agent, Agent) else None
    agent = None if agent is None else as_predictor(agent, "agent")
    if fitted is not None and discount is None:
        discount = fitted.discount if fitted.estimated else getattr(agent, "discount", None)
    # An average needs no discount, so a problem that has none is given one of 1.
    fallback = discount_of(agent) or (1.0 if average else None)
    try:
        problem = problem_of(env, discount, fallback)
    except NoModel as error:
        raise ValueError(f"{_NEEDS_A_MODEL} {error.reason}") from None
    request = Request(
        checks.optional_whole("seed", seed, 0),
        checks.whole("episodes", episodes, 2, 10_000_000),
        checks.whole("inner", inner, 1, 65_536),
        None if method is None else checks.choice("method", method, _NEEDS),
        None if time_limit is None else checks.number("time_limit", time_limit, 0, strict=True),
    )
    require_true_model(problem)
    decide: Behaviour | None = None if agent is None else Foreign(agent, problem, "agent")
    value, solved = None, False
    if fitted is not None and not fitted.estimated:
        require_same_problem(fitted, problem, "env", "fit the agent to this one")
        decide = (policy := agent.fitted.policy).decide
        solved = isinstance(policy, TablePolicy)
        value = getattr(policy, "value", None)
    if average:
        limit = average_bound(problem, request.method, stream(Purpose.BOUND, request.seed))
    elif _methods(problem, request.method) == [CUTS]:
        return _of_convex_model(agent if fitted else None, decide, problem, request)
    else:
        limit = bound_policy(decide, value, problem, request, solved)
    unused = {"time_limit": time_limit is not None and limit.method in (FINITE, DUAL)}
    if limit.method != DUAL:
        unused |= {"episodes": episodes != Request.episodes, "inner": inner != Request.inner}
    notices.of_unused({name: f"the method is {limit.method!r}" for name in unused if unused[name]})
    return limit


def _of_convex_model(
    agent: Any, decide: Behaviour | None, problem: Problem, request: Request
) -> Bound:
    policy = None if agent is None else agent.fitted.policy
    cuts = policy if isinstance(policy, CutPolicy) else None
    with own_threads(), progress_bar("Bound", 1):
        return cut_bound(problem, cuts, decide, request.seed, request.episodes, request.time_limit)


def require_true_model(problem: Problem) -> None:
    if problem.estimated:
        raise ValueError(f"{_NEEDS_A_MODEL} One that was estimated from steps proves nothing.")


def bound_policy(
    decide: Behaviour | None,
    value: Value | None,
    problem: Problem,
    request: Request,
    solved: bool = False,
) -> Bound:
    """Bound the best return, and check that the policy does not beat the result.

    `solved` says that an exact solution is known to be within reach.
    """
    with own_threads(), progress_bar("Bound", 1):
        limit = _by_best_method(decide, value, problem, request, solved)
        # The martingale dual lies above the policy on every path, and so needs no check.
        if decide is None or limit.method == DUAL or limit.value == np.inf:
            return limit
        earned = _refuting_score(limit, decide, problem, request.seed)
    if earned is None:
        return limit
    return no_bound(
        f"The policy earns {earned.mean:.6g} ± {earned.stderr:.2g}, which refutes the limit of "
        f"{limit.value:.6g} that the method {limit.method!r} gave",
        "Check that states_at covers every state that can be reached, and the model's other hints.",
    )


def _by_best_method(
    decide: Behaviour | None, value: Value | None, problem: Problem, request: Request, solved: bool
) -> Bound:
    rng = stream(Purpose.BOUND, request.seed)
    methods = _methods(problem, request.method)
    if methods == [CUTS]:
        return cut_bound(problem, None, decide, request.seed, request.episodes, request.time_limit)
    if methods == [FINITE]:
        return finite_bound(problem, rng, LIMIT)
    if LAGRANGIAN in methods:
        with deadline.within(request.time_limit or math.inf):
            limit = lagrangian_bound(problem)
        # If the optimum itself is affordable, it is returned with the prices beside it.
        if FINITE in methods:
            with suppress(TooLarge):
                exact = finite_bound(problem, rng, LIMIT if solved else affordable(problem))
                return replace(exact, details=limit.details | exact.details)
        return limit
    if FINITE in methods:
        # A solution that followed only the promising actions says nothing about the size of all.
        hinted = problem.finite is not None and problem.finite.promising is not None
        insist = (
            solved and (not hinted or problem.state_rows.whole_count < _ENDLESS)
        ) or problem.effective_horizon == np.inf
        with suppress(TooLarge):
            return finite_bound(problem, rng, LIMIT if insist else affordable(problem))
    require_discounting(problem)
    if RELAXATION in methods:
        return relaxation_bound(problem, rng, request.time_limit)
    if SEARCH in methods:
        insist = request.method is not None or request.time_limit is not None
        return searched_bound(decide, value, problem, rng, request.time_limit, insist)
    if decide is None or value is None:
        raise ValueError("agent has no value function to bound with; fit an AdaptiveFALP")
    return martingale_dual(problem, decide, value, rng, request.episodes, request.inner)


def _refuting_score(
    limit: Bound, decide: Behaviour, problem: Problem, seed: int | None
) -> Score | None:
    """The policy's score if that is surely above the limit. A few paths mostly show it is not."""
    for paths, negligible, errors in _TRIALS:
        try:
            with notices.silenced():
                earned = simulate(decide, problem, paths, seed, Purpose.CHECK, negligible)
        except ValueError:
            # A policy that never ends an episode, for example, has no return to compare.
            return None
        # The paths may have missed a rare loss, and their tails are cut off.
        unseen = UNSEEN / paths * limit.details.get("range", 0.0)
        margin = (
            errors * math.hypot(earned.stderr, limit.stderr) + unseen + _TAIL * abs(earned.mean)
        )
        if earned.mean - margin <= limit.value:
            return None
    return earned


def _methods(problem: Problem, wanted: str | None) -> list[str]:
    stopping = problem.horizon is not None and problem.stopping is not None
    coupled = isinstance(problem.model, Coupled)
    convex = isinstance(problem.model, StagedModel)
    applies = {
        CUTS: convex,
        FINITE: problem.enumerable,
        LAGRANGIAN: coupled,
        RELAXATION: has_relaxation(problem.model),
        DUAL: stopping,
        SEARCH: not (stopping or coupled or convex),
    }
    methods = [method for method in applies if applies[method]]
    if wanted is not None and wanted not in methods:
        raise ValueError(
            f"method {wanted!r} needs {_NEEDS[wanted]}. Leave it out, or use one of {methods}."
        )
    return methods if wanted is None else [wanted]


def finite_bound(problem: Problem, rng: np.random.Generator, limit: Limit) -> Bound:
    solution = solve_finite(problem, rng, limit, pruned=False)
    starts, ceilings = solution.starts, solution.ceilings
    value, stderr = starts.mean(ceilings[solution.start_numbers])
    details = {"violation": solution.violation, "error": solution.measures["error"]}
    details["range"] = float(np.ptp(np.append(ceilings, 0.0)))
    if starts.draws is not None:
        details["unseen_starts"] = float(ceilings.max() - value) * UNSEEN / starts.draws
        value += details["unseen_starts"]
    guaranteed = starts.draws is None or solution.whole_space
    return Bound(value, stderr, FINITE, guaranteed, details)
