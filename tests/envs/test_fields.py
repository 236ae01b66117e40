import inspect

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from problems import changed
from scipy.optimize import minimize

import falp
from falp.benchmarks.rules import FieldOptimum, FieldRule
from falp.envs.core import describe
from falp.envs.fields import FIELDS, DynamicPricing, Reservoirs, TradeExecution
from falp.envs.hydro_thermal import CONVEX
from falp.envs.networks import NETWORKS

IDS = [name for name, spec in gym.registry.items() if spec.namespace == "falp"]
SMALL = DynamicPricing(rooms=2, periods=20), Reservoirs(capacity=3), TradeExecution()


def test_every_field_and_network_has_an_id():
    assert {type(gym.make(name).unwrapped.model) for name in IDS} == {
        *(FIELDS | NETWORKS | CONVEX).values()
    }


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("name", IDS)
def test_each_id_passes_gymnasiums_checker_and_has_a_vector_form(name):
    env, envs = gym.make(name), gym.make_vec(name, 3)
    check_env(env.unwrapped, skip_render_check=True)
    falp.check_model(env.unwrapped.model)
    envs.reset(seed=0)
    assert envs.step(envs.action_space.sample())[0] in envs.observation_space
    env.reset(seed=0)
    while not any((stepped := env.step(env.action_space.sample()))[2:4]):
        assert stepped[0] in env.observation_space


def test_arguments_reach_the_model_and_a_wrong_one_is_named():
    assert gym.make("falp/Chain-v0", stages=2).action_space.shape == (2,)
    with pytest.raises(ValueError, match="stages"):
        gym.make("falp/Chain-v0", stage=2)


@pytest.mark.parametrize("model", SMALL, ids=type)
def test_the_optimal_policy_earns_the_stated_optimum_and_beats_the_tuned_rule(model):
    paths = 4000 if model.horizon else 100
    best, rule = (
        falp.evaluate(each.fit(model), model, paths) for each in (FieldOptimum(), FieldRule())
    )
    assert best.mean == pytest.approx(model.solution[0], abs=4 * best.stderr)
    lead = falp.Score.of(best.returns - rule.returns)
    assert lead.mean > 3 * lead.stderr


@pytest.mark.slow
def test_the_reservoirs_optimum_is_the_general_solvers():
    model = Reservoirs(capacity=3)
    assert falp.solve_exact(model).value(model.start) == pytest.approx(model.solution[0], rel=1e-6)


def test_the_best_prices_for_a_last_period_are_those_of_a_numerical_search():
    model = DynamicPricing(periods=1)

    def loss(prices):
        odds = np.exp((model.worths[0] - prices) / model.tastes[0])
        return -model.arrival * odds @ prices / (1 + odds.sum())

    assert -minimize(loss, model.worths[0]).fun == pytest.approx(model.solution[0], rel=1e-6)


def test_without_signals_the_best_trades_are_those_of_a_numerical_search():
    model = changed(TradeExecution(dates=4), shocks=np.zeros(3))

    def cost(sales):
        state, total = model.start[None], 0.0
        for sold in sales.reshape(4, 1, 3):
            state, reward, _ = model.step(state, sold, np.zeros((1, 3)))
            total -= reward.item()
        return total

    assert -minimize(cost, np.full(12, 50.0)).fun == pytest.approx(model.solution[0], rel=1e-6)


@pytest.mark.parametrize("name", IDS)
def test_every_argument_refuses_what_is_impossible_by_name(name):
    for argument, usual in inspect.signature(
        type(gym.make(name).unwrapped.model)
    ).parameters.items():
        counts = [0, 2.5, 10**9] if isinstance(usual.default, int) else []
        nothing = [] if usual.annotation == int | None else [None]
        for value in [-3, np.nan, "two", *nothing, *counts]:
            with pytest.raises(ValueError, match=argument):
                gym.make(name, **{argument: value})


@pytest.mark.parametrize("name", IDS)
def test_each_id_renders_and_has_spaces_of_its_own(name):
    one, other = (gym.make(name, render_mode=mode) for mode in ("rgb_array", "ansi"))
    assert one.action_space is not other.action_space
    assert one.observation_space is not other.observation_space
    one.reset(seed=0)
    other.reset(seed=0)
    first_entry = describe(other.unwrapped.model).model.state_names[0]
    assert one.render().shape[2] == 3 and first_entry in other.render()


@pytest.mark.parametrize(
    "model", [TradeExecution(risk_aversion=1), DynamicPricing(rooms=1, periods=6000)], ids=type
)
def test_the_stated_optimum_is_earned_where_the_limits_on_actions_bind(model):
    best = FieldOptimum().fit(model)
    assert (best.predict([model.start])[0] >= model.action_space.high - 1e-6).any()
    score = falp.evaluate(best, model, 300)
    assert score.mean == pytest.approx(model.solution[0], abs=4 * score.stderr)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (TradeExecution(dates=500, risk_aversion=0), "no optimum"),
        (Reservoirs(capacity=500), "Lower capacity"),
        (DynamicPricing(rooms=500), "Lower rooms"),
    ],
)
def test_an_optimum_that_is_out_of_reach_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        _ = model.solution
