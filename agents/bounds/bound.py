"""`falp.bound`: choose the method that suits the problem, and say what it guarantees."""

from typing import Any

from falp.agents.bounds.dual import martingale_dual
from falp.agents.bounds.estimate import ViolationSearch, estimated_bound
from falp.agents.bounds.result import Bound
from falp.agents.bounds.shifted import checked_bound
from falp.agents.common.agent import Agent
from falp.agents.common.progress import progress_bar
from falp.agents.common.protocols import Behaviour, Value
from falp.agents.common.streams import Purpose, stream
from falp.agents.sampling.evaluation import behaviour_of, model_for_policy
from falp.envs.core import checks
from falp.envs.core.identity import require_same_problem
from falp.envs.core.model import Model, pair_count

_MAX_CHECKED_PAIRS = 2_000_000


def bound(
    agent: Any, env: Any, seed: int | None = 0, *, episodes: int = 1000, inner: int = 512
) -> Bound:
    """An upper limit on the return that any policy can earn from the problem's start.

    Stopping problems use the martingale dual, and finite problems have every constraint checked.
    Others get a search for violated constraints, whose result is an estimate.

    Args:
        agent: A fitted agent. Without a horizon, anything with a batched `predict` will do.
        env: The problem that it was fitted to.
        seed: Decides the paths and the search; None draws fresh ones.
        episodes: Paths for the martingale dual.
        inner: Its successors at each date.

    Returns:
        A `Bound`, whose `guaranteed` tells a proof from an estimate.

    Raises:
        ValueError: If `env` is another problem than the agent's.

    Example:
        >>> env = gym.make("FrozenLake-v1")
        >>> limit = falp.bound(falp.FALP(discount=0.99).fit(env), env)
        >>> round(limit.value, 3), limit.guaranteed
        (0.542, True)
    """
    model = model_for_policy(agent, env, None, "agent")
    seed = checks.optional_whole("seed", seed, 0)
    episodes = checks.whole("episodes", episodes, 2, 10_000_000)
    inner = checks.whole("inner", inner, 1, 65_536)
    value = None
    if isinstance(agent, Agent):
        require_same_problem(agent.model, model, "env", "fit the agent to this one")
        value = getattr(agent.fitted.policy, "value", None)
    return bound_policy(behaviour_of(agent, model, "agent"), value, model, seed, episodes, inner)


def bound_policy(
    decide: Behaviour,
    value: Value | None,
    model: Model,
    seed: int | None,
    episodes: int = 1000,
    inner: int = 512,
) -> Bound:
    rng = stream(Purpose.BOUND, seed)
    finite = model.exact_outcomes and pair_count(model) <= _MAX_CHECKED_PAIRS
    with progress_bar("Bound", 1):
        if not finite and model.horizon is None:
            return estimated_bound(decide, value, model, rng)
        if value is None:
            raise ValueError("agent has no value function to bound with; fit an AdaptiveFALP")
        if finite:
            return checked_bound(value, model, rng)
        if model.stop_action is None:
            return ViolationSearch(model, value, 0.0, rng).thorough()
        score = martingale_dual(model, value, seed, episodes, inner)
        return Bound(score.mean, score.stderr, "martingale dual", guaranteed=True)
