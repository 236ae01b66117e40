import copy

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from convex_problems import Drawn, Tank, box, edited
from gymnasium.utils.env_checker import check_env

import falp
from falp.envs.convex.expressions import Batch, digest


def with_period(build, **members):
    """A model whose period is `build(x, stock, noise, date)`, for one decision named "x"."""

    def period(self, stock, noise, date, regime):
        x = cp.Variable()
        return falp.Period({"x": x}, *build(x, stock, noise, date))

    return edited(Tank(), period=period, **members)


MISTAKES = {
    "convex reward": (
        lambda x, s, n, d: (s, 3 * x + cp.square(x - 1) - cp.abs(x)),
        r"date 0.*reward is not concave, because of \w+\(x \+ -1",
    ),
    "product": (lambda x, s, n, d: (s, x * s[0]), r"not concave, because of x . stock\[0\]"),
    "curved stock": (lambda x, s, n, d: (cp.sqrt(s), 0), "following is not affine.*lost sales"),
    "number": (lambda x, s, n, d: (s, int("many")), "date 0 in regime 0.*no if, float"),
    "constraint": (lambda x, s, n, d: (s, 0, [cp.abs(x) >= 1]), r"abs\(x\).* is not convex"),
    "stray variable": (
        lambda x, s, n, d: (s, x, [x <= cp.Variable(name="extra")]),
        "extra .* missing from decisions",
    ),
    "size": (lambda x, s, n, d: ([x, x], 0), "following has 2 entries"),
    "vector reward": (lambda x, s, n, d: (s, cp.hstack([x, x])), "cp.sum"),
    "truth value": (lambda x, s, n, d: (s, 0, [d > 0]), "list of CVXPY constraints"),
    "missing number": (lambda x, s, n, d: (s, np.nan * x), "missing or not finite"),
    "unbounded": (lambda x, s, n, d: (s, x * (d == 1)), "unbounded at date 1.*decision x "),
    "never feasible": (
        lambda x, s, n, d: (s + n + 2 * d, 0),
        r"at date 1 in regime 0, from any stock.*scenario 1, whose noise is \[5\].*slack",
    ),
    "infeasible on a path": (
        lambda x, s, n, d: (s - 2, 0),
        r"infeasible at date 1 in regime 0, from the stock \[1\], in scenario \d",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_in_a_period_is_named(name):
    build, words = MISTAKES[name]
    with pytest.raises(ValueError, match=words):
        falp.SDDP().fit(with_period(build))


@pytest.mark.parametrize(
    ("members", "words"),
    [
        ({"scenarios": lambda *_: ([[0], [1]], [0.5, 0.6])}, r"scenarios\(0, 0\).*sum to 1.1"),
        ({"regimes": 2}, "must write regime_chances"),
        ({"regimes": 2, "regime_chances": lambda *_: [0.5, 0.4]}, "regime_chances.*sum to 0.9"),
        ({"start": [7]}, "not in its stock_space"),
        ({"horizon": None, "discount": 1}, "discount below 1"),
        ({"horizon": 10**9}, "horizon must be"),
        ({"stock_names": ["a", "b"]}, "stock_names"),
    ],
)
def test_a_mistake_in_the_rest_is_named(members, words):
    with pytest.raises(ValueError, match=words):
        falp.check_model(edited(Tank(), **members))


def test_a_regime_that_cannot_be_reached_is_never_asked_about():
    def scenarios(self, date, regime):
        return [[[[1]], [[0], [2]], [[0], [1], [3]]][date][regime]], [1]

    def regime_chances(self, date, regime):
        return np.eye(3)[regime : regime + 2].mean(axis=0)

    model = edited(Tank(), regimes=3, scenarios=scenarios, regime_chances=regime_chances)
    with pytest.raises(ValueError, match="Regime 2 cannot be reached at date 1"):
        falp.SDDP().fit(model).act([1, 1, 2, 1])


def test_the_spaces_follow_from_the_statement():
    model = Tank()
    assert model.observation_space == box([0, 0, 0, 0], [6, 5, 0, 3])
    assert model.action_space == box([0, 0, 0], [4, 4, 11])
    model.stock_space = box([0], [9])
    assert copy.copy(model).action_space.high[2] == model.action_space.high[2] == pytest.approx(14)


@pytest.mark.parametrize("curve", [None, "cones"])
def test_an_infeasible_action_is_moved_to_the_nearest_feasible_one(curve):
    model, rng = Drawn(0, curve), np.random.default_rng(0)
    env = falp.ModelEnv(model)
    for seed in range(4):
        obs, wanted = env.reset(seed=seed)[0], rng.normal(1, 4, env.action_space.shape)
        stock, noise = map(cp.Constant, (obs[: model.size], obs[model.size : -2]))
        period = model.period(stock, noise, 0, 0)
        rules = [*period.constraints, period.following >= 0, period.following <= 8]
        distance = cp.sum_squares(cp.hstack(list(period.decisions.values())) - wanted)
        cp.Problem(cp.Minimize(distance), rules).solve("CLARABEL")
        following, reward, *_ = env.step(wanted)
        assert following[: model.size] == pytest.approx(period.following.value, abs=1e-4)
        assert reward == pytest.approx(period.reward.value, abs=1e-3)


def test_a_comparison_counts_the_actions_that_were_repaired():
    rules = {"buy": [0, 4, 0], "wrong": [9, 9, 9]}
    dry = edited(Tank(), scenarios=lambda self, date, regime: ([[0]], [1]))
    policies = {name: lambda obs, x=x: np.tile(x, (len(obs), 1)) for name, x in rules.items()}
    assert falp.compare(policies, dry, 2)["infeasible"].to_dict() == {"buy": 0, "wrong": 1}


def test_the_environment_draws_regimes_and_scenarios_by_their_chances():
    model = Drawn(0)
    envs = falp.ModelVectorEnv(model, 20_000)
    envs.reset(seed=0)
    seen = envs.step(np.zeros(envs.action_space.shape))[0]
    for regime in range(model.regimes):
        for noise, chance in zip(*model.scenarios(1, regime), strict=True):
            share = (seen[:, model.size :] == [*noise, regime, 1]).all(axis=1).mean()
            assert share == pytest.approx(model.moves[0, regime] * chance, abs=0.015)


def test_a_batch_agrees_with_cvxpys_own_arithmetic():
    rng, x, y = np.random.default_rng(0), cp.Variable(3), cp.Variable((2, 3))
    expressions = [
        y @ x / 2 - x[1],
        x @ y.T + cp.sum(y, axis=1),
        cp.multiply(x[::-1], x) - cp.maximum(x, 0.5, -x[0]),
        cp.sum(cp.huber(y, 0.3)) + cp.sum_squares(y[:, 1:]) + cp.norm(x, 1),
        cp.hstack([x[[0, 2]], cp.exp(y[0])]) @ np.arange(5),
        y + cp.reshape(x, (1, 3), order="C"),
        cp.quad_form(x, np.eye(3)) + cp.cumsum(x)[2] + cp.max(y) + cp.power(cp.abs(x), 1.5),
    ]
    xs, ys = rng.normal(size=(4, 3)), rng.normal(size=(4, 6))
    batch = Batch([(x, xs), (y, ys)])
    for row in range(4):
        x.value, y.value = xs[row], ys[row].reshape(2, 3)
        for each in expressions:
            assert batch(each)[row] == pytest.approx(each.value)


def test_digests_differ_just_when_the_trees_do():
    def of(build):
        x = cp.Variable(3)
        return digest([build(x)], [x])

    builds = [
        lambda x: x[0],
        lambda x: x[1],
        lambda x: x[[0, 1]],
        lambda x: x[[0, 2]],
        lambda x: cp.power(x, 2),
        lambda x: cp.power(x, 4),
        lambda x: cp.huber(x, 1),
        lambda x: cp.huber(x, 2),
        lambda x: x <= 1,
        lambda x: x == 1,
        lambda x: x <= 1 + 1e-12,
    ]
    assert list(map(of, builds)) == list(map(of, builds))
    assert len(set(map(of, builds))) == len(builds)


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|alternative render)")
def test_the_registered_problem_is_a_gymnasium_environment_with_a_feasible_rule():
    env = gym.make("falp/HydroThermal-v0", months=14)
    check_env(env.unwrapped)
    model, obs, over = env.unwrapped.model, env.reset(seed=1)[0], False
    while not over:
        action = model.rule(obs[None], model.levels)[0]
        obs, reward, over, *_ = env.step(action)
        assert -reward == pytest.approx(action[-4:] @ [20, 60, 150, 1000], rel=1e-12)
    assert obs[-1] == 14
