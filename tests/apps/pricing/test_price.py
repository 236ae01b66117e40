import json
from contextlib import nullcontext
from dataclasses import asdict

import numpy as np
import pytest
from problems import binomial_bermudan_put, black_scholes_call, inventory, option, short_option
from scipy import stats

import falp
from falp.apps.cli.main import main
from falp.apps.pricing.price import arbitrage_limits
from falp.benchmarks.prices import KINDS, lattice_greeks, lattice_price, random_contract, trial
from falp.benchmarks.problems import make_env, reference
from falp.envs.option import OptionModel

PLAIN = {"n_assets": 1, "barrier": None, "maturity": 1, "exercise_dates": 6}
TOLERANCES = {"delta": 0.01, "vega": 0.03, "gamma": 0.1, "theta": 0.1, "rho": 0.05}


def contract(**terms):
    return option(**PLAIN | terms)


def test_the_lattice_agrees_with_a_binomial_tree_and_closed_forms():
    put = contract(payoff="min-put").unwrapped.model
    tree = binomial_bermudan_put(100, 100, 0.05, 0.2, 1, 6, 500)
    assert lattice_price(put) == pytest.approx(tree, rel=2e-4)
    call = lattice_greeks(contract().unwrapped.model)
    exact = stats.norm.cdf(0.35), stats.norm.pdf(0.35) / 20, 100 * stats.norm.pdf(0.35)
    assert [call[name].item() for name in ("delta", "gamma", "vega")] == pytest.approx(exact, 1e-3)
    owed = 100 * np.exp(-0.05) * stats.norm.cdf(0.15)
    theta = -10 * stats.norm.pdf(0.35) - 0.05 * owed
    assert [call["theta"], call["rho"]] == pytest.approx([theta, owed], 1e-3)
    volatile = contract(volatility=1.5, maturity=5).unwrapped.model
    assert lattice_price(volatile) == pytest.approx(
        black_scholes_call(100, 100, 0.05, 0, 1.5, 5), 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "terms",
    [
        {"payoff": "min-put"},
        {"barrier": 130, "spot": 112},
        {"barrier": 120, "spot": 119.9},
        {"barrier": 115, "spot": 108, "payoff": "min-put"},
        {"n_assets": 20, "payoff": "geometric-put", "correlation": 0.4},
        {"n_assets": 3, "payoff": "geometric-call", "spot": [80, 100, 130], "dividend": 0.06},
        {"n_assets": 2, "payoff": "geometric-put", "volatility": [0.1, 0.4], "correlation": -0.3},
    ],
)
def test_the_price_and_greeks_agree_with_the_lattice(terms):
    env = contract(**terms)
    result, model = falp.price(env), env.unwrapped.model
    assert result.value == pytest.approx(lattice_price(model), abs=4 * result.stderr + 1e-3)
    assert result.low < result.value < result.high < 1.003 * result.low
    for name, true in lattice_greeks(model).items():
        found, errors = getattr(result, name), getattr(result, f"{name}_stderr")
        assert found == pytest.approx(true, rel=TOLERANCES[name])
        assert np.all(errors > 0) and np.all(abs(found - true) < 4 * errors)


@pytest.mark.slow
def test_an_own_payoff_is_priced_as_the_named_one_is():
    terms = {"n_assets": 3, "spot": [85, 100, 120], "correlation": 0.3}
    own = contract(payoff=lambda s: np.maximum(100 - s.prod(axis=1) ** (1 / 3), 0), **terms)
    result, named = falp.price(own), contract(payoff="geometric-put", **terms).unwrapped.model
    assert result.low - result.stderr < lattice_price(named) < result.high + result.stderr
    for name, true in lattice_greeks(named).items():
        slack = 4 * result.theta_stderr * (name == "theta")
        assert getattr(result, name) == pytest.approx(true, rel=TOLERANCES[name], abs=slack)


def test_an_own_payoff_is_not_taken_to_be_symmetric():
    env = contract(n_assets=2, payoff=lambda s: np.maximum(s[:, 0] - s[:, 1], 0))
    result = falp.price(env)  # Margrabe's formula, since early exercise cannot pay
    assert result.value == pytest.approx(black_scholes_call(100, 100, 0, 0, 0.08**0.5, 1), 2e-3)
    half = 0.08**0.5 / 2
    assert result.delta == pytest.approx([stats.norm.cdf(half), -stats.norm.cdf(-half)], 0.01)


def test_a_payoff_with_a_jump_has_the_right_delta():
    result = falp.price(contract(exercise_dates=1, payoff=lambda s: 1.0 * (s[:, 0] > 100)))
    assert result.delta.item() == pytest.approx(np.exp(-0.05) * stats.norm.pdf(0.15) / 20, 0.01)
    assert result.exercise_probability == pytest.approx(stats.norm.cdf(0.15), abs=0.05)


@pytest.mark.slow
def test_the_max_call_has_its_published_price():
    result = falp.price(make_env("max-call-5-100", {}))
    assert result.value == pytest.approx(reference("max-call-5-100")["value"], rel=1e-3)


@pytest.mark.quality
def test_the_interval_covers_the_price_over_seeds():
    env = contract(payoff="min-put", exercise_dates=3)
    true = lattice_price(env.unwrapped.model)
    results = [falp.price(env, seed, paths=256) for seed in range(25)]
    assert sum(result.low <= true <= result.high for result in results) >= 21
    spread = np.std([result.value for result in results])
    assert spread == pytest.approx(np.mean([result.stderr for result in results]), rel=0.5)


@pytest.mark.quality
def test_intervals_and_errors_cover_on_random_contracts():
    trials = [trial(number, 256) for number in range(500, 530)]
    assert sum(each["price"] for each in trials) >= 26
    assert np.mean([each[name] for each in trials for name in TOLERANCES]) > 0.8


@pytest.mark.parametrize("kind", KINDS)
def test_true_prices_keep_within_the_arbitrage_limits(kind):
    for seed in range(8):
        model = random_contract(kind, np.random.default_rng(seed))
        least, most = arbitrage_limits(model)
        assert least * (1 - 1e-6) <= lattice_price(model) <= most


def test_a_very_volatile_call_is_covered_and_worth_no_more_than_its_asset():
    with pytest.warns(UserWarning, match="over 1% wide"):
        result = falp.price(contract(volatility=1.5, maturity=5), paths=1024)
    assert result.low - result.stderr < black_scholes_call(100, 100, 0.05, 0, 1.5, 5) < result.high
    assert 70 < result.low <= result.value <= result.high <= 100.000001


@pytest.mark.filterwarnings("error::falp.PolicyWarning")
def test_price_gives_no_advice_about_an_agents_settings(monkeypatch):
    # A negative tolerance makes every fit warn.
    monkeypatch.setattr("falp.agents.core.policy_check._VALUE_TOLERANCE", -1.0)
    env = contract(payoff="min-put")
    with pytest.raises(falp.PolicyWarning):
        falp.AdaptiveFALP(seed=0).fit(env)
    assert falp.price(env, paths=256).value > 0


def test_the_duals_paths_also_value_the_policy():
    env = short_option()
    agent = falp.LSM(2000).fit(env)
    limit, plain = falp.bound(agent, env, inner=64), falp.evaluate(agent, env, 100_000)
    value, error = limit.details["policy_value"], limit.details["policy_stderr"]
    assert value == pytest.approx(plain.mean, abs=4 * np.hypot(error, plain.stderr))
    assert limit.value - value == pytest.approx(limit.details["gap"]) and limit.value > value


@pytest.mark.slow
def test_exercise_now():
    terms = {"payoff": "min-put", "spot": 90, "volatility": 0}
    now, later = (falp.price(contract(exercise_now=flag, **terms)) for flag in (True, False))
    assert (now.low, now.value, now.high, now.exercise_probability) == (10, 10, 10, 1)
    assert now.agent.act([90, 0, 0]) == 1
    assert later.value == pytest.approx(100 * np.exp(-0.05 / 6) - 90)
    assert [now.delta.item(), later.delta.item()] == pytest.approx([-1, -1])
    env = contract(exercise_now=True, **terms)
    env.reset()
    assert env.step(1)[1:3] == (10, True)
    assert falp.evaluate(falp.LSM(100).fit(env), env, 2).mean == 10
    assert falp.price(contract(payoff="min-put", exercise_now=True), paths=256).value > 5


@pytest.mark.slow
def test_perfectly_correlated_assets_share_one_assets_greeks():
    result = falp.price(contract(n_assets=2, payoff="basket-put", correlation=1))
    single = lattice_greeks(contract(payoff="min-put").unwrapped.model)
    assert result.delta == pytest.approx([single["delta"].item() / 2] * 2, rel=0.01)
    assert result.vega == pytest.approx([single["vega"].item() / 2] * 2, rel=0.03)
    assert [result.theta, result.rho] == pytest.approx(
        [float(single["theta"]), float(single["rho"])], rel=0.05
    )


@pytest.mark.parametrize(
    "terms",
    [
        {"barrier": 90},
        {"strike": 1e6},
        {"strike": 0, "payoff": "min-put"},
        {"strike": 200, "volatility": 0},
        {"n_assets": 2, "payoff": lambda s: np.zeros(len(s))},
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_worthless_contract_gives_zeros(terms):
    is_void = terms.get("barrier") == 90
    with pytest.warns(UserWarning, match="void") if is_void else nullcontext():
        figures = vars(falp.price(contract(**terms)))
    assert all(np.all(figures[name] == 0) for name in figures.keys() - {"agent", "paths"})


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda s: s, "one number for each row"),
        (lambda s: s.max(axis=0), "one number for each row"),
        (lambda s: max(s[0] - 100, 0), "raised ValueError"),
        (lambda s: s[:, 0] - 100, "not negative"),
        (lambda s: np.full(len(s), np.nan), "is nan"),
        (lambda s: np.where(s[:, 0] > 160, np.nan, 1.0), "is nan"),
        (lambda s: None, "must be a number"),
        ("geometric", "Did you mean"),
    ],
)
def test_a_bad_payoff_is_refused_by_name(payoff, message):
    with pytest.raises(ValueError, match=f"payoff.*{message}"):
        falp.price(contract(n_assets=2, payoff=payoff))


class Halved(OptionModel):
    def payoffs(self, states):
        return super().payoffs(states) / 2


@pytest.mark.parametrize("env", [inventory(), Halved(**asdict(contract().unwrapped.model))])
def test_another_problem_is_refused(env):
    with pytest.raises(ValueError, match="KnockOutBermudan"):
        falp.price(env)


def test_an_agent_for_an_own_payoff_is_loaded_with_its_contract(tmp_path):
    env = contract(n_assets=2, payoff=lambda s: np.maximum(s[:, 0] - s[:, 1], 0))
    agent = falp.AdaptiveFALP(n_constraints=3000).fit(env)
    agent.save(tmp_path / "a.npz")
    with pytest.raises(ValueError, match="payoff"):
        falp.load(tmp_path / "a.npz")
    assert falp.load(tmp_path / "a.npz", env=env).value([9, 8, 0, 1]) == agent.value([9, 8, 0, 1])


def test_the_command_prints_text_or_json(capsys):
    flags = [
        "price",
        "--spot",
        "90,110",
        "--barrier",
        "none",
        "--exercise-dates",
        "2",
        "--paths",
        "256",
    ]
    assert main([*flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    direct = falp.price(
        option(n_assets=2, spot=[90, 110], barrier=None, exercise_dates=2), paths=256
    )
    assert (printed["value"], printed["delta"]) == (direct.value, direct.delta.tolist())
    assert direct.delta[0] < 0.7 * direct.delta[1]
    assert main(flags) == 0
    assert f"price {direct.value:.6g}" in capsys.readouterr().out
    assert main(["price", "--volatility", "high"]) == 2
    assert "volatility" in capsys.readouterr().err
