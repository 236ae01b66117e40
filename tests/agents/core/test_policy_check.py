import warnings
from dataclasses import replace
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from problems import SMALL, Regulator, changed, inventory

import falp
from falp.agents.core import policy_check
from falp.agents.core.fit import Fit
from falp.agents.core.policy_check import check_policy
from falp.agents.core.training import Job
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import ZeroValue
from falp.agents.simulation.foreign import as_predictor
from falp.envs.core import describe

AGENTS = [falp.FALP, falp.SelfGuidedFALP, falp.PolicyGuidedFALP, falp.AdaptiveFALP]


def complaints(model, decide, value=None, rule=None):
    """What the check says of a policy that is given, and not fitted."""
    problem = describe(model)
    policy = Greedy(problem, value, np.linspace(-3, 3, 61)[:, None]) if value else SimpleNamespace()
    vars(policy).update(problem=problem, decide=decide, value=value or ZeroValue())
    with warnings.catch_warnings(record=True, action="always") as caught:
        check_policy(Fit(policy, (falp.Record(1, 9.0),), None), Job(problem, 0, rule=rule))
    assert all(each.category is falp.PolicyWarning for each in caught)
    return " ".join(str(each.message) for each in caught)


def best(states):
    return -0.43 * states


def best_values(states):
    return -1.34 * states[:, 0] ** 2 - 1.1


def test_the_optimal_policy_draws_no_complaint():
    assert complaints(Regulator(), best, best_values) == ""


def test_a_policy_behind_a_constant_or_the_baseline_is_reported():
    assert "always taking the action" in complaints(Regulator(), lambda states: 0.1 * states)
    said = complaints(Regulator(), lambda s: -0.8 * s, rule=as_predictor(best, "baseline"))
    assert "the baseline returns" in said and "always" not in said


def test_values_far_from_the_return_are_reported():
    assert "values its start at -40" in complaints(Regulator(), best, lambda s: -10 * s[:, 0] ** 2)


def test_a_rare_ruin_is_reported():
    def step(self, states, actions, noise):
        following, rewards, ended = Regulator.step(self, states, actions, noise)
        return following, rewards - 1e4 * (noise[:, 0] > 0.517), ended

    assert "A few paths dominate" in complaints(changed(Regulator(), step=step), best)


class Orchard(falp.Model):
    """Tending costs a little for each of `years`. After that, resting pays 10 for ever."""

    action_space, noise_dim = gym.spaces.Discrete(2), 0

    def __init__(self, years, discount):
        self.years, self.discount = years, discount
        self.observation_space = gym.spaces.Discrete(years + 1)
        self.cost = 0.1 * discount**years

    def initial_states(self, count, rng):
        return np.zeros((count, 1))

    def step(self, states, actions, noise):
        grown = states[:, 0] == self.years
        rewards = np.where(grown, 10 * (1 - actions[:, 0]), -self.cost * actions[:, 0])
        return np.minimum(states + actions, self.years), rewards, np.zeros(len(states), bool)

    def tend(self, states):
        return 1.0 * (states < self.years)

    def values(self, states):
        weight = self.discount ** (self.years - states[:, 0])
        return (10 * weight - self.cost * (1 - weight)) / (1 - self.discount)


@pytest.mark.parametrize(("years", "discount"), [(60, 0.99), (50, 0.9), (150, 0.9)])
def test_late_rewards_draw_no_complaint_however_short_the_first_paths(years, discount, monkeypatch):
    monkeypatch.setattr(policy_check, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(policy_check, "_TIME_SHARE", 0)
    orchard = Orchard(years, discount)
    assert complaints(orchard, orchard.tend, orchard.values) == ""


def test_wrong_values_are_reported_although_rewards_come_late():
    orchard = Orchard(50, 0.9)
    assert "values its start" in complaints(orchard, orchard.tend, lambda s: 5 * orchard.values(s))


@pytest.mark.parametrize("chance", [0.02, 0.06, 0.12, 0.2])
def test_a_loss_that_is_common_or_foreseen_is_not_called_rare(chance):
    def step(self, states, actions, noise):
        return states, 1 - 40.0 * (noise[:, 0] < chance), np.ones(len(states), bool)

    def values(states):
        return np.full(len(states), 1 - 40 * chance)

    lottery = changed(Regulator(), step=step, noise=lambda self, uniform: uniform)
    assert "dominate" not in complaints(lottery, best, values)


@pytest.mark.quality
@pytest.mark.parametrize("kind", AGENTS)
def test_every_agent_warns_of_a_poor_fit_and_not_of_a_good_one(kind):
    with warnings.catch_warnings(action="error", category=falp.PolicyWarning):
        agent = kind(**SMALL).fit(Regulator())
    assert all((r.validation is None) == (r.validation_stderr is None) for r in agent.history)
    # AdaptiveFALP would act by a good baseline, so it is given a poor one.
    rule, rival = (best, "the baseline") if kind is not falp.AdaptiveFALP else (np.sign, "always")
    with pytest.warns(falp.PolicyWarning, match=f"{rival} .*returns"):
        kind(n_features=1, n_constraints=200, iterations=1).fit(Regulator(), baseline=rule)


def test_a_fit_that_its_own_model_finds_worse_than_the_log_is_reported():
    rng, states = np.random.default_rng(0), np.tile([0, 1], 200)
    actions = np.where(states == 0, rng.random(400) < 0.9, 0)
    shapes = {"observation_space": gym.spaces.Discrete(2), "action_space": gym.spaces.Discrete(2)}
    log = falp.Transitions.from_arrays(states, actions, actions, 1 - states, states, **shapes)
    with warnings.catch_warnings(action="error", category=falp.PolicyWarning):
        fit = falp.FALP(discount=0.9).fit(log).fitted
    idle = SimpleNamespace(problem=fit.policy.problem, decide=np.zeros_like)
    with pytest.warns(falp.PolicyWarning, match="log's behaviour earned 0.88"):
        check_policy(replace(fit, policy=idle), Job(idle.problem, 0, log=log))


@pytest.mark.parametrize(
    ("agent", "env", "name"),
    [
        (falp.FALP(**SMALL, joint=True), inventory(), "joint"),
        (falp.FALP(n_features=9, discount=0.9), gym.make("FrozenLake-v1"), "n_features"),
        (
            falp.AdaptiveFALP(n_constraints=9, discount=0.9),
            gym.make("FrozenLake-v1"),
            "n_constraints",
        ),
    ],
)
def test_a_setting_with_no_effect_is_named(agent, env, name):
    with pytest.warns(UserWarning, match=f"{name} has no effect"):
        agent.fit(env)


@pytest.mark.slow
def test_n_constraints_sets_the_states_of_the_later_stages():
    agents = [falp.AdaptiveFALP(n_constraints=n, iterations=3).fit(inventory()) for n in (500, 900)]
    assert [agent.plan.improvement_states for agent in agents] == [500, 900]
    assert agents[0].value([5, 5, 5]) != agents[1].value([5, 5, 5])


@pytest.mark.parametrize("kind", AGENTS)
@pytest.mark.parametrize("result", [0, 1])
def test_a_step_that_starts_to_give_nan_is_named_and_costs_no_policy(kind, result):
    def step(self, *arguments):
        results = Regulator.step(self, *arguments)
        results[result][::5] *= np.nan if broken else 1
        return results

    broken, agent = [], kind(n_features=8, n_constraints=300, iterations=2)
    with pytest.raises(ValueError, match="Regulator.step gave .*nan"):
        agent.fit(changed(Regulator(), step=step), lambda _: broken.append(True))
    broken.clear()
    assert len(agent.history) == 1 and np.isfinite(agent.act([1.0]))
