"""Coupled problems against value iteration on all parts together, and against other solvers."""

import itertools
from functools import reduce

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from problems import Regulator, Shelf, changed, inventory, table_env
from scipy import optimize, sparse, stats

import falp
from falp.agents.coupled.knapsack import Knapsack
from falp.apps.cli.main import main
from falp.benchmarks.coupled import outreach

AGENTS = [falp.FALP, falp.SelfGuidedFALP, falp.PolicyGuidedFALP, falp.AdaptiveFALP]
LAGRANGIAN = "Lagrangian relaxation"


class Random:
    """Three parts of three states and three actions, with one or two resources."""

    def __init__(self, seed):
        rng, self.horizon = np.random.default_rng(seed), 4 if seed % 2 else None
        self.moves = rng.dirichlet(np.full(3, 0.4), (3, 3, 3))
        self.rewards = (rng.normal(size=(3, 3, 3)) + np.arange(3)) * 10.0 ** rng.integers(-3, 6)
        self.rewards[0, 1, 2] = -np.inf
        self.usage = rng.uniform(0.5, 2, (3, 3, 1 + seed // 2 % 2)) * np.arange(3)[:, None]
        self.capacity = 0.4 * self.usage[:, 2].sum(axis=0)
        parts = [
            falp.TableModel(*each, 0.8, horizon=self.horizon)
            for each in zip(self.moves, self.rewards, strict=True)
        ]
        self.model = falp.Coupled(parts, self.usage, self.capacity)

    def value(self, agent=None):
        """From the start: the optimum, or else the agent's return."""
        triples, parts = np.array(list(itertools.product(range(3), repeat=3))), np.arange(3)
        moves = np.array([reduce(np.kron, self.moves[parts, action]) for action in triples])
        rewards = self.rewards[parts, triples[:, None], triples].sum(axis=2)
        rewards[:, (self.usage[parts, triples].sum(axis=1) > self.capacity).any(axis=1)] = -np.inf
        values, chosen = np.zeros(27), None
        for date in reversed(range(self.horizon or 150)):
            if agent and (self.horizon or chosen is None):
                obs = np.column_stack([triples, np.full(27, date)]) if self.horizon else triples
                chosen = agent.predict(obs)[0] @ [9, 3, 1]
            scores = rewards + 0.8 * (moves @ values).T
            values = scores[np.arange(27), chosen] if agent else scores.max(axis=1)
        return values[0]

    def relaxed(self):
        """The LP on the parts' visits that keeps to the capacity on average, by SciPy."""
        dates, fits = self.horizon or 1, (self.usage <= self.capacity).all(axis=2)
        follows = np.eye(dates, k=-1) if self.horizon else np.ones((1, 1))
        leaving = np.kron(np.eye(3 * dates), np.ones(3))
        flows = [
            leaving - 0.8 * np.kron(follows, each.transpose(2, 1, 0).reshape(3, 9))
            for each in self.moves
        ]
        used = np.hstack([np.kron(np.eye(dates), np.tile(each.T, 3)) for each in self.usage])
        limits = np.kron(0.8 ** np.arange(dates) if self.horizon else [5], self.capacity)
        rewards = np.tile(
            np.where(fits[:, None], self.rewards, -np.inf).reshape(3, 9), dates
        ).ravel()
        ranges = [(0, None if np.isfinite(reward) else 0) for reward in rewards]
        unit, starts = np.abs(self.rewards[1]).max(), np.tile(np.eye(3 * dates)[0], 3)
        costs = -np.nan_to_num(rewards, neginf=0) / unit
        return (
            -unit
            * optimize.linprog(costs, used, limits, sparse.block_diag(flows), starts, ranges).fun
        )


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_lies_between_the_relaxations_optimum_and_the_true_one(seed):
    case = Random(seed)
    agent, best = AGENTS[seed % 3]().fit(case.model), case.value()
    limit = falp.bound(agent, case.model, method=LAGRANGIAN)
    relaxed = agent.history[-1].objective
    assert limit.guaranteed and limit.value <= relaxed == pytest.approx(case.relaxed(), rel=1e-7)
    assert best - 0.1 * abs(best) < case.value(agent) <= best + 1e-9 * abs(
        best
    ) and best < limit.value * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_one_is_solved_exactly_and_still_shows_its_prices(seed):
    case = Random(seed)
    agent = falp.AdaptiveFALP().fit(case.model)
    limit = falp.bound(agent, case.model)
    assert agent.history[-1].stage == "exact" and limit.value == pytest.approx(case.value())
    assert sum(name.startswith("price") for name in limit.details) == (case.horizon or 1) * len(
        case.capacity
    )


@pytest.mark.parametrize("seed", range(12))
def test_the_knapsack_is_solved_as_scipy_solves_it(seed):
    rng, (parts, resources, whole) = (
        np.random.default_rng(seed),
        [(60, 1, 1), (12, 2, 1), (6, 3, 0), (9, 1, 0)][seed % 4],
    )
    usage = rng.uniform(1, 6, (parts, 1, resources)) * np.arange(4)[:, None]
    usage, limits = np.floor(usage) if whole else usage, 0.3 * usage[:, -1].sum(axis=0)
    scores = usage.sum(axis=2) ** 0.9 + rng.normal(0, 0.3, (parts, 4))
    (chosen,) = Knapsack(usage, limits).best(scores[None])
    rules = [
        (np.kron(np.eye(parts), np.ones(4)), 1, 1),
        (usage.reshape(-1, resources).T, 0, limits),
    ]
    best = optimize.milp(
        -scores.ravel(), constraints=rules, integrality=1, options={"mip_rel_gap": 0}
    )
    assert (usage[np.arange(parts), chosen].sum(axis=0) <= limits).all()
    assert scores[np.arange(parts), chosen].sum() == pytest.approx(-best.fun)


def test_the_price_is_what_more_capacity_is_worth():
    model = outreach(40, 4)
    less, limit, more = (
        falp.bound(falp.Coupled(model.parts, model.usage, c)) for c in (3.5, 4, 4.5)
    )
    assert more.value - less.value == pytest.approx(limit.details["price"] * 20, rel=0.03)


def test_masks_flag_what_each_part_may_do_by_itself():
    env = falp.ModelEnv(falp.Coupled([Shelf(3), Shelf(1)], [range(4), [0, 1]], 2))
    env.reset(seed=0)
    assert env.action_masks().tolist() == [1, 1, 1, 0, 1, 1]


def test_a_repeated_part_is_solved_once_and_there_is_no_limit_on_entries(tmp_path):
    model = falp.Coupled([Shelf(3)] * 100, [range(4)] * 100, 70)
    agent = falp.AdaptiveFALP().fit(model)
    assert agent.history[-1].n_features == 4 and 60 < agent.act(np.zeros(100)).sum() <= 70
    masks = np.tile([1, 1, 0, 0], 100)
    assert agent.act(np.zeros(100), masks).max() <= 1
    agent.save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="env="):
        falp.load(tmp_path / "a.npz")
    assert (
        falp.load(tmp_path / "a.npz", model).act(np.zeros(100)) == agent.act(np.zeros(100))
    ).all()


@pytest.mark.parametrize("last", [0, 1], ids=["looks alive", "looks ended"])
@pytest.mark.parametrize("kind", [falp.FALP, falp.AdaptiveFALP])
def test_a_part_that_has_ended_earns_and_uses_nothing(last, kind):
    """Each job pays once, on the step that it is worked on, and only one can be at a time."""

    def job(pay):
        table = {0: {0: [(1, 0, 0, False)], 1: [(1, last, pay, True)]}}
        return changed(table_env(table | {1: table[0]}), discount=0.5)

    model = falp.Coupled([job(4), job(16), job(8)], [[0, 1]] * 3, 1)
    agent = kind().fit(model)
    assert falp.evaluate(agent, model, 2).mean == 16 + 4 + 1 <= falp.bound(model).value
    following = model.step(np.zeros((1, 3)), np.array([[0.0, 1, 0]]), np.full((1, 3), 0.5))[0]
    assert following.tolist() == [[0, last or 2, 0]] and model.allowed(
        following, np.array([[1.0, 1, 0]])
    )


@pytest.mark.slow
def test_inventory_environments_are_parts_and_the_whole_is_an_environment(tmp_path):
    terms = {"lead_time": 1, "max_order": 5, "max_backlog": 0, "integer_orders": True}
    shops = [
        inventory(**terms, demand=stats.poisson(m), initial_state=[0, 1]) for m in (1, 2, 3, 2)
    ]
    model = falp.Coupled(shops, [np.arange(6)] * 4, 20)
    check_env(falp.ModelEnv(model), skip_render_check=True)
    alone = sum(falp.solve_exact(shop).value([0, 1]) for shop in shops)
    assert falp.bound(model, method=LAGRANGIAN).value == pytest.approx(alone, rel=1e-4)
    falp.FALP().fit(model).save(tmp_path / "a.npz")
    score = falp.evaluate(falp.load(tmp_path / "a.npz"), model, 40)
    assert score.mean == pytest.approx(alone, abs=4 * score.stderr)


class Coin(Shelf):
    def noise_cases(self):
        return None

    def step(self, states, actions, noise):
        return super().step(states, actions, noise.round())


@pytest.mark.parametrize(
    ("part", "usage", "message"),
    [
        (changed(Regulator(), discount=Shelf(1).discount), [0], "one discrete action"),
        (Coin(1), [0, 1], "not finite.*noise_cases"),
        (changed(Shelf(1), discount=0.5), [0, 1], "discount and horizon.*the same"),
        (Shelf(1), [0, 1, 2], "usage has shape.*2 actions"),
        (Shelf(1), [0, -1], "usage must be finite and at least 0"),
        (Shelf(1), [1, 0], "no action that uses nothing"),
        (gym.make("FrozenLake-v1"), [0] * 4, "no discount"),
    ],
)
def test_a_part_that_does_not_suit_is_named_with_the_remedy(part, usage, message):
    with pytest.raises(ValueError, match=rf"parts\[1\].*{message}"):
        falp.Coupled([Shelf(1), part], [[0, 1], usage], 1)


def test_tables_may_be_dense_or_sparse_and_are_checked():
    wait, cut = np.array([[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]]), np.eye(3)[[0, 0, 0]]
    rewards = np.array([[0, 0], [0, 1], [4, 2]])
    by_move = np.repeat(rewards.T[:, :, None], 3, axis=2)
    for moves, paid in ([wait, cut], rewards), (map(sparse.csr_matrix, (wait, cut)), by_move):
        model = falp.TableModel(list(moves), paid, discount=0.9, start=[0.5, 0.5, 0])
        assert falp.bound(model).value == pytest.approx(
            (26.244 + 29.484) / 2
        )  # pymdptoolbox's forest
    assert (
        falp.solve_exact(falp.TableModel([wait, cut], rewards, 1, 2, horizon=2)).value([2, 0])
        == 7.6
    )
    for arguments, message in [
        (([wait, 0.9 * cut], rewards, 0.9), r"transitions\[1\] has a row 0 that sums to 0.9"),
        (([wait, cut[:2]], rewards, 0.9), "square matrix"),
        (([wait, cut], rewards.T, 0.9), "rewards must hold"),
        (([wait, cut], rewards, 0.9, 3), "start is 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            falp.TableModel(*arguments)


@pytest.mark.quality
def test_the_benchmark_runs_beside_the_myopic_rule_and_ppo(tmp_path, capsys):
    flags = ["--instances=outreach-20", "--episodes=10", "--steps=1000", "--jobs=1", "--out"]
    assert main(["benchmark", *flags, str(tmp_path)]) == 0
    assert {"adaptive", "myopic", "ppo"} <= set(capsys.readouterr().out.split())
