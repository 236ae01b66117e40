"""`falp.bound`: choose the method that suits the problem, and say what it guarantees."""

from contextlib import suppress
from typing import Any

import numpy as np

from falp.agents.bounds.dated import dated_bound
from falp.agents.bounds.dual import martingale_dual
from falp.agents.bounds.estimate import estimated_bound
from falp.agents.bounds.finite import finite_bound
from falp.agents.bounds.result import Bound
from falp.agents.common.agent import Agent
from falp.agents.common.cores import own_threads
from falp.agents.common.limits import require_discounting
from falp.agents.common.progress import progress_bar
from falp.agents.common.protocols import Behaviour, Value
from falp.agents.common.streams import Purpose, stream
from falp.agents.exact.finite import TooLarge
from falp.agents.exact.solve import LIMIT, affordable
from falp.agents.policies.table import TablePolicy
from falp.agents.sampling.evaluation import model_for_policy
from falp.agents.sampling.foreign import Foreign
from falp.agents.sampling.transitions import LoggedTransitions
from falp.envs.adapters.wrappers import NoModel
from falp.envs.core import checks
from falp.envs.core.identity import require_same_problem
from falp.envs.core.model import Model

_NEEDS_A_MODEL = "bound needs a model of the problem: steps or a log cannot limit the best return."


def bound(
    agent: Any, env: Any, seed: int | None = 0, *, episodes: int = 1000, inner: int = 512
) -> Bound:
    """An upper limit on the return that any policy can earn from the problem's start.

    A finite problem is solved, if that is affordable, and a stopping problem gets the martingale
    dual. Others get a search for violated constraints, whose result is an estimate.

    Args:
        agent: A fitted agent. Except for a stopping problem, anything with `predict` will do.
        env: The problem that it was fitted to. An agent's own `discount` replaces the problem's.
        seed: Decides the paths and the search; None draws fresh ones.
        episodes: Paths for the martingale dual.
        inner: Its successors at each date.

    Returns:
        A `Bound`, whose `guaranteed` tells a proof from an estimate.

    Raises:
        ValueError: If `env` has no model, or is another problem than the agent's.

    Example:
        >>> env = gym.make("FrozenLake-v1")
        >>> limit = falp.bound(falp.FALP(discount=0.99).fit(env), env)
        >>> round(limit.value, 3), limit.guaranteed
        (0.542, True)
    """
    if isinstance(env, LoggedTransitions):
        raise ValueError(_NEEDS_A_MODEL)
    discount = None
    if isinstance(agent, Agent):
        discount = agent.model.discount if agent.model.learned else getattr(agent, "discount", None)
    try:
        model = model_for_policy(agent, env, discount, "agent")
    except NoModel as error:
        raise ValueError(f"{_NEEDS_A_MODEL} {error.reason}") from None
    seed = checks.optional_whole("seed", seed, 0)
    episodes = checks.whole("episodes", episodes, 2, 10_000_000)
    inner = checks.whole("inner", inner, 1, 65_536)
    require_true_model(model)
    if not isinstance(agent, Agent) or agent.model.learned:
        return bound_policy(Foreign(agent, model, "agent"), None, model, seed, episodes, inner)
    require_same_problem(agent.model, model, "env", "fit the agent to this one")
    policy = agent.fitted.policy
    value, solved = getattr(policy, "value", None), isinstance(policy, TablePolicy)
    return bound_policy(policy.decide, value, model, seed, episodes, inner, solved)


def require_true_model(model: Model) -> None:
    if model.learned:
        raise ValueError(f"{_NEEDS_A_MODEL} One that was estimated from steps proves nothing.")


def bound_policy(
    decide: Behaviour,
    value: Value | None,
    model: Model,
    seed: int | None,
    episodes: int = 1000,
    inner: int = 512,
    solved: bool = False,
) -> Bound:
    """`solved` says that an exact solution is known to be within reach."""
    rng, episodic = stream(Purpose.BOUND, seed), model.effective_horizon == np.inf
    with own_threads(), progress_bar("Bound", 1):
        with suppress(TooLarge):
            return finite_bound(model, rng, LIMIT if solved or episodic else affordable(model))
        require_discounting(model)
        if model.horizon is None:
            return estimated_bound(decide, value, model, rng)
        if model.stop_action is None:
            return dated_bound(decide, value, model, rng)
        if value is None:
            raise ValueError("agent has no value function to bound with; fit an AdaptiveFALP")
        return martingale_dual(model, value, rng, episodes, inner)
