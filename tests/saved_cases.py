"""One small agent of each kind that a file can hold.

Run this file to write fixtures for a new format version. Those of released versions never change.
"""

import json
from pathlib import Path
from unittest.mock import patch

import gymnasium as gym
import numpy as np
import pandas as pd
from problems import Regulator, Shelf, changed, inventory, observations, short_option
from scipy import stats

import falp
from falp.agents.storage.migrations import FORMAT_VERSION
from falp.benchmarks.coupled import outreach
from falp.utils import deadline

FIXTURES = Path(__file__).parent / "fixtures"
TINY = {"n_features": 10, "n_constraints": 1000}


def _stock():
    return inventory(demand=stats.poisson(4))


def _shop():
    days = [[1, 2, 2], [3, 4]]
    return inventory(demand_cycle=days, lifo_share=0.5, pack_size=2, lead_time=1, max_backlog=0)


def _hurried(env):
    """A fit whose time is up before it starts."""
    with patch.object(deadline, "_GRACE_SECONDS", -100):
        return falp.FALP(**TINY, time_limit=0).fit(env)


def _masked(env):
    rng = np.random.default_rng(0)
    states, orders = observations(env, 600), rng.integers(2, size=600)
    masks = np.column_stack([np.ones((600, 2)), np.repeat(states[:, 1:2] < 5, 9, axis=1)])
    shapes = {"observation_space": env.observation_space, "action_space": env.action_space}
    log = falp.Transitions.from_arrays(
        states, orders, -orders, states, 0 * orders, **shapes, action_masks=masks
    )
    return falp.FALP(**TINY, discount=0.5).fit(log)


def _newest_first():
    return inventory(lifo_share=0.5)


def _lake():
    return gym.make("FrozenLake-v1")


CASES = {
    "falp": (inventory, lambda env: falp.FALP(**TINY).fit(env)),
    "relu": (_stock, lambda env: falp.FALP(**TINY, features="relu").fit(env)),
    "stump": (_stock, lambda env: falp.FALP(**TINY, features="stump").fit(env)),
    "lns": (_stock, lambda env: falp.FALP(**TINY, features=falp.lns_features(env)).fit(env)),
    "self-guided": (_stock, lambda env: falp.SelfGuidedFALP(**TINY).fit(env)),
    "policy-guided": (_stock, lambda env: falp.PolicyGuidedFALP(**TINY, iterations=2).fit(env)),
    "adaptive": (
        _stock,
        lambda env: falp.AdaptiveFALP(**TINY, iterations=5, rollout_steps=500_000).fit(env),
    ),
    "base-stock": (_stock, lambda env: falp.BaseStock().fit(env)),
    "exact": (_stock, falp.solve_exact),
    "option": (short_option, lambda env: falp.SelfGuidedFALP(**TINY).fit(env)),
    "adaptive-option": (short_option, lambda env: falp.AdaptiveFALP(**TINY).fit(env)),
    "lsm": (short_option, lambda env: falp.LSM(2000).fit(env)),
    "table": (_lake, lambda env: falp.FALP(discount=0.9).fit(env)),
    "exact-table": (_lake, lambda env: falp.solve_exact(env, 0.9)),
    "pendulum": (
        lambda: gym.make("Pendulum-v1", g=9.0),
        lambda env: falp.FALP(**TINY, discount=0.9).fit(env),
    ),
}
# Kinds that format version 1 did not have.
NEWER = {
    "variant": (_shop, lambda env: falp.AdaptiveFALP().fit(env)),
    "variant-approximate": (
        _shop,
        lambda env: falp.AdaptiveFALP(**TINY, exact=False, iterations=4, rollout_steps=9000).fit(
            env
        ),
    ),
    "variant-base-stock": (_shop, lambda env: falp.BaseStock().fit(env)),
    "geometric": (
        lambda: short_option(payoff="geometric-put", exercise_now=True),
        lambda env: falp.AdaptiveFALP(**TINY).fit(env),
    ),
    "network": (
        lambda: inventory(max_order=200, max_backlog=200),
        lambda env: falp.AdaptiveFALP(**TINY, iterations=1).fit(env),
    ),
    "learned": (inventory, lambda env: falp.FALP(**TINY).fit(env, steps=600)),
    "learned-table": (_lake, lambda env: falp.AdaptiveFALP().fit(env, steps=1000)),
}
# And those that version 2 did not have. The last two are new in version 4.
NEWEST = {
    "myopic": (inventory, _hurried),
    "masked": (lambda: inventory(integer_orders=True), _masked),
    "soft-hinges": (_newest_first, lambda env: falp.SelfGuidedFALP(**TINY).fit(env)),
    "coupled": (lambda: outreach(12, 2), lambda env: falp.FALP().fit(env)),
}
# And those that version 4 did not have.
NEWEST["grid"] = (
    lambda: inventory(lifo_share=0.5, lead_time=1),
    lambda env: falp.AdaptiveFALP(iterations=2).fit(env),
)
NEWEST["cycle"] = (
    lambda: inventory(demand_cycle=[[1, 2, 2], [3, 4], [0, 5]], lifo_share=0.5, lead_time=1),
    lambda env: falp.SelfGuidedFALP(n_features=10, n_constraints=3000, iterations=2).fit(env),
)
NEWEST["sddp"] = (
    lambda: gym.make("falp/HydroThermal-v0", reservoirs=2, months=4, inflows=3),
    lambda env: falp.SDDP().fit(env),
)
NEWEST["average"] = (_lake, lambda env: falp.solve_exact(env, average=True))


def steady_rule(observations):
    return -0.43 * observations


def _machine(wear, horizon=None):
    moves = [[[1 - wear, wear], [0, 1]], [[1, 0], [1, 0]]]
    return falp.TableModel(moves, [[0, -1], [-4, -1.5]], 0.9, horizon=horizon)


def _brisk_sales(self):
    return np.arange(3), [0.02, 0.03, 0.95]


def _repeated(first, second, usage, capacity):
    """The last part has a usage of its own, so there are three kinds among the five parts."""
    usages = [usage] * 4 + [2 * np.array(usage)]
    return falp.Coupled([first, first, second, first, second], usages, capacity)


# Version 4 wrote these to `v4/repeated`, without saying which parts were one object.
REPEATED = {
    "tables": lambda: _repeated(_machine(0.1), _machine(0.4), [0, 1], 2),
    "dates": lambda: _repeated(_machine(0.1, 3), _machine(0.4, 3), [0, 1], 2),
    "own-class": lambda: _repeated(
        Shelf(2), changed(Shelf(2), noise_cases=_brisk_sales), range(3), 4
    ),
}


def planner_history():
    days = pd.date_range("2024-01-01", periods=42)
    return pd.Series(10 + 6 * (days.day_of_week > 4) + days.day % 4, days)


if __name__ == "__main__":
    folder, expected = FIXTURES / f"v{FORMAT_VERSION}", {}
    folder.mkdir(exist_ok=True)
    for name, (make_env, fit) in (CASES | NEWER | NEWEST).items():
        agent, obs = fit(make_env()), observations(make_env(), 10)
        agent.save(folder / f"{name}.npz")
        expected[name] = {"obs": obs.tolist(), "actions": agent.predict(obs)[0].tolist()}
        if hasattr(agent, "value"):
            expected[name]["values"] = agent.value(obs).tolist()
    (folder / "rare").mkdir(exist_ok=True)
    own = falp.FALP(n_constraints=500, features=np.square).fit(Regulator())
    own.save(folder / "rare" / "own-features.npz")
    by_rule = falp.AdaptiveFALP(**TINY, iterations=1).fit(Regulator(), baseline=steady_rule)
    by_rule.save(folder / "rare" / "own-rule.npz")
    planner = falp.Planner(lifetime=2, lead_time=1, disposal_cost=3, lost_sale_cost=7)
    expected["planner"] = planner.fit(planner_history()).order([3, 12], planner_history())
    planner.save(folder / "rare" / "planner.npz")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
