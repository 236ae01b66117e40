"""What each part of the two main agents gains, on a problem of the kind that it is there for.

An agent is fitted and evaluated twice, with the same seed and on the same paths. The second time,
the part is switched off: by an argument where there is one, and otherwise by replacing a function.
"""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

from falp.agents.adaptive.agent import AdaptiveFALP
from falp.agents.core.evaluate import evaluate
from falp.agents.falp import FALP
from falp.agents.features.recipe import Redrawn
from falp.agents.lp.on_policy import HARD
from falp.agents.self_guided import SelfGuidedFALP
from falp.agents.simulation.rollouts import Score
from falp.benchmarks.problems import make_env
from falp.benchmarks.roster import Ablated
from falp.benchmarks.small_models import Endowment, Hotel, Orchard, Steering
from falp.envs.core import Array
from falp.utils import notices

_EPISODES = 200
_WEEK = [stats.poisson(mean) for mean in (8, 20, 6, 14, 30, 45, 3)]


_PROBLEMS: dict[str, Callable[[], Any]] = {
    "5d-1 with a fixed order cost": partial(make_env, "5d-1", {"fixed_order_cost": 100}),
    "the same, in packs of five": partial(
        make_env, "5d-1", {"fixed_order_cost": 100, "pack_size": 5}
    ),
    "a weekly demand": partial(
        make_env,
        "3d-1",
        {
            "lifetime": 3,
            "demand_cycle": _WEEK,
            "max_order": 80,
            "max_backlog": 0,
            "integer_orders": True,
        },
    ),
    "sales that the stock limits": Orchard,
    "a range 100 times too wide": Steering,
    "hotel bookings": Hotel,
    "an endowment": Endowment,
}


class Part(NamedTuple):
    """The `options` switch it off, or else the `replaced` members of `falp.agents`."""

    name: str
    agent: Any
    problem: str
    options: Mapping[str, Any] = {}
    replaced: Mapping[str, Any] = {}


def _listed_only(bellman: Any, states: Array) -> tuple[Array, Array]:
    indices, scores = bellman._best(states)
    return bellman.actions[indices], scores


def _no_entries(problem: Any, states: Array) -> Array:
    return np.empty(0, dtype=int)


def _no_cycle(problem: Any) -> None:
    return None


PARTS = (
    Part("Soft hinges, against cosines", SelfGuidedFALP, "chain-4", {"features": "fourier"}),
    Part(
        "The smoothed and concave LPs",
        SelfGuidedFALP,
        "chain-4",
        replaced={"lp.on_policy.Following._competing_forms": lambda self, basis: [HARD]},
    ),
    Part(
        "The concave LP",
        SelfGuidedFALP,
        "plant",
        replaced={"features.basis.Basis.bends": property(lambda self: np.zeros(self.size, bool))},
    ),
    Part(
        "Weights for each phase of a cycle",
        SelfGuidedFALP,
        "battery",
        replaced={"lp.on_policy.cycle_in": _no_cycle, "self_guided.cycle_in": _no_cycle},
    ),
    Part(
        "Leaving out entries that are drawn afresh",
        SelfGuidedFALP,
        "hotel bookings",
        replaced={"lp.on_policy.redrawn_entries": lambda *given: Redrawn((), False)},
    ),
    Part(
        "Logarithms of entries that multiply",
        SelfGuidedFALP,
        "an endowment",
        replaced={
            "lp.on_policy.multiplying_entries": _no_entries,
            "simulation.states.multiplying_entries": _no_entries,
        },
    ),
    Part(
        "The coarse-to-fine search",
        SelfGuidedFALP,
        "3d-1",
        replaced={"policies.bellman.Bellman._zoom_is_safe": False},
    ),
    Part(
        "Trying the edge of what is allowed",
        FALP,
        "sales that the stock limits",
        replaced={"policies.bellman.Bellman._best_to_edges": _listed_only},
    ),
    Part(
        "Finer candidates where the policy acts",
        FALP,
        "a range 100 times too wide",
        replaced={"policies.greedy.Greedy.narrowed": lambda self, states: self},
    ),
    Part("The grid", AdaptiveFALP, "worn-battery", {"without": "grid"}),
    Part("Path gradients", AdaptiveFALP, "chain-4", {"without": "path_gradient"}),
    Part("The actor-critic", AdaptiveFALP, "10d-3", {"without": "actor_critic"}),
    Part("Evolution", AdaptiveFALP, "pricing", {"without": "evolution"}),
    Part("The LP", AdaptiveFALP, "5d-1 with a fixed order cost", {"without": "lp"}),
    Part(
        "Policy iteration",
        AdaptiveFALP,
        "the same, in packs of five",
        {"without": "policy_iteration"},
    ),
    Part("Keeping the best policy", AdaptiveFALP, "10d-3", {"without": "keep_best"}),
    Part(
        "Features that jump between weekdays",
        AdaptiveFALP,
        "a weekly demand",
        replaced={"features.recipe.across_regimes": lambda parameters, *others: parameters},
    ),
)


def _trial(agent: Any, env: Any) -> tuple[Score, float]:
    started = time.process_time()
    with notices.silenced():
        score = evaluate(agent.fit(env), env, _EPISODES)
    return score, time.process_time() - started


def measured(part: Part) -> dict[str, str]:
    env = _PROBLEMS.get(part.problem, partial(make_env, part.problem, {}))()
    whole, seconds = _trial(part.agent(), env)
    reduced = Ablated if "without" in part.options else part.agent
    with ExitStack() as stack:
        for name, replacement in part.replaced.items():
            stack.enter_context(patch(f"falp.agents.{name}", replacement))
        without, seconds_without = _trial(reduced(**part.options), env)
    loss = Score.of(100 * (whole.returns - without.returns) / abs(whole.mean))
    return {
        "part": part.name,
        "agent": f"`{part.agent.__name__}`",
        "problem": part.problem,
        "loss without it (%)": f"{loss.mean:.2f} ± {loss.stderr:.2f}",
        "seconds with it": f"{seconds:.0f}",
        "without": f"{seconds_without:.0f}",
    }


def parts_table() -> pd.DataFrame:
    return pd.DataFrame(map(measured, PARTS))
