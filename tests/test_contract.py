"""What every agent owes its user on every kind of problem. A new kind or agent joins the tables."""

from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
import pytest
from convex_problems import Tank
from problems import Regulator, Shelf, inventory, short_option

import falp
from falp.agents.baselines.exact import Exact

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*(no effect here|converged)")]


@dataclass
class Kind:
    """`given` is what `fit` takes, and `truth` is the problem in which the policy is then run."""

    given: Any
    truth: Any = None
    options: dict = field(default_factory=dict)  # These go to `fit` and to `partial_fit`.
    holds_code: bool = False  # If so, `load` must be given the model again.

    def __post_init__(self):
        self.truth = self.given if self.truth is None else self.truth


def machine(wear):
    moves = [[[1 - wear, wear], [0, 1]], [[1, 0], [1, 0]]]
    return falp.TableModel(moves, [[0, -1], [-5, -2]], discount=0.9)


def fleet():
    return falp.Coupled([machine(0.1)] * 20 + [machine(0.3)] * 10, [[0, 1]] * 30, 6)


def short_episodes():
    return gym.wrappers.TimeLimit(falp.ModelEnv(Regulator()), 20)


def logged():
    env, rng, rows = short_episodes(), np.random.default_rng(0), []
    for episode in range(150):
        state, over = env.reset(seed=episode)[0], False
        while not over:
            action = np.float32(np.clip(-0.2 * state + rng.normal(size=1), -3, 3))
            following, reward, _, over, _ = env.step(action)
            rows.append((state, action, reward, following, False))
            state = following
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    return falp.Transitions.from_arrays(*zip(*rows, strict=True), **spaces)


KINDS = {
    "table": lambda: Kind(machine(0.2)),
    "finite model": lambda: Kind(Shelf(), holds_code=True),
    "continuous model": lambda: Kind(Regulator(), holds_code=True),
    "inventory": lambda: Kind(inventory()),
    "horizon": lambda: Kind(Regulator(horizon=4), holds_code=True),
    "stopping": lambda: Kind(short_option()),
    "coupled": lambda: Kind(fleet()),
    "convex": lambda: Kind(Tank(), holds_code=True),
    "steps": lambda: Kind(short_episodes(), Regulator(), {"steps": 1900}),
    "log": lambda: Kind(logged(), Regulator()),
}


def lp_agent(kind):
    def make(name):
        discount = {"discount": 0.9} if name == "log" else {}
        rows = {"n_constraints": 6000} if name not in ("table", "finite model") else {}
        return kind(n_features=40, iterations=2, **rows, **discount)

    return make


AGENTS = {
    "FALP": lp_agent(falp.FALP),
    "SelfGuidedFALP": lp_agent(falp.SelfGuidedFALP),
    "PolicyGuidedFALP": lp_agent(falp.PolicyGuidedFALP),
    "AdaptiveFALP": lp_agent(falp.AdaptiveFALP),
    "SDDP": lambda name: falp.SDDP(),
    "solve_exact": lambda name: Exact(),
    "BaseStock": lambda name: falp.BaseStock(),
    "LSM": lambda name: falp.LSM(n_paths=20_000),
}
# These agents take only some kinds. Their refusal of the others must hold the given words.
ONLY = {
    **dict.fromkeys(list(AGENTS)[:3], (KINDS.keys() - {"convex"}, "SDDP")),
    "SDDP": ({"convex"}, "ConvexModel"),
    "solve_exact": ({"table", "finite model", "inventory"}, "exactly|solve_exact"),
    "BaseStock": ({"inventory"}, "BaseStock"),
    "LSM": ({"stopping"}, "LSM"),
}


def visited(agent, truth, count=12):
    """Observations along the agent's own episodes, in the true problem."""
    env = truth if isinstance(truth, gym.Env) else falp.ModelEnv(truth)
    seen = [env.reset(seed=0)[0]]
    while len(seen) < count:
        action = agent.act(seen[-1])
        assert action in env.action_space
        observation, _, terminated, truncated, _ = env.step(action)
        seen.append(env.reset()[0] if terminated or truncated else observation)
    return np.array(seen)


@pytest.mark.quality
@pytest.mark.parametrize("agent_name", AGENTS)
@pytest.mark.parametrize("kind_name", KINDS)
def test_an_agent_keeps_its_contract_or_refuses_by_name(kind_name, agent_name, tmp_path):
    kind, agent = KINDS[kind_name](), AGENTS[agent_name](kind_name)
    kinds, words = ONLY.get(agent_name, (KINDS, None))
    if kind_name not in kinds:
        with pytest.raises(ValueError, match=f"{words}|Transitions"):
            agent.fit(kind.given)
        return
    agent.fit(kind.given, **kind.options)
    batch = visited(agent, kind.truth)
    actions = agent.predict(batch)[0]
    assert actions == pytest.approx(np.array([agent.act(each) for each in batch]), abs=1e-3)

    agent.save(tmp_path / "agent.npz")
    loaded = falp.load(tmp_path / "agent.npz", env=kind.given if kind.holds_code else None)
    assert np.array_equal(loaded.predict(batch)[0], actions)
    assert loaded.history == agent.history

    if hasattr(agent, "value"):
        values = agent.value(batch)
        assert loaded.value(batch) == pytest.approx(values, rel=1e-9)
        assert agent.value(batch[3]) == pytest.approx(values[3], rel=1e-4, abs=1e-6)
        score = falp.evaluate(agent, kind.truth, 300)
        # An approximate LP's values lie above the optimal ones, and so are less exact.
        share = 0.25 if agent_name.endswith("FALP") and agent_name != "AdaptiveFALP" else 0.05
        env = kind.truth if isinstance(kind.truth, gym.Env) else falp.ModelEnv(kind.truth)
        starts, counts = np.unique(
            [env.reset(seed=seed)[0] for seed in range(200)], axis=0, return_counts=True
        )
        # A start with a few values may be far better than the others. Any other is a usual one.
        start_value = agent.value(starts) @ counts / 200 if len(starts) < 10 else values[0]
        assert abs(start_value - score.mean) < share * abs(score.mean) + 4 * score.stderr

    if hasattr(agent, "partial_fit"):
        before = len(agent.history)
        for each in (agent, loaded):
            each.partial_fit(kind.given, **kind.options)
        assert len(loaded.history) == len(agent.history)
        assert (len(agent.history) > before) != (agent.stop_reason == "converged")
        assert loaded.predict(batch)[0] == pytest.approx(agent.predict(batch)[0], abs=1e-3)
