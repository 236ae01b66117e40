import numpy as np
import pytest
from problems import SMALL, LinearSystem, changed, inventory, observations, shortfall

import falp
from falp.agents.adaptive.path_gradient import simulated_paths, weight_gradients
from falp.agents.policies.actors import ActionNetwork
from falp.benchmarks.rules import FieldRule
from falp.envs.core import describe
from falp.envs.networks import Chain


@pytest.fixture(scope="module")
def guided():
    return falp.SelfGuidedFALP(n_features=48, batch_size=12, n_constraints=6000).fit(LinearSystem())


@pytest.mark.slow
def test_self_guided_falp_nears_the_riccati_policy_and_acts_by_a_lookahead(guided):
    model, states = LinearSystem(), np.random.default_rng(0).normal(size=(10, 3))
    assert shortfall(guided, model, model, 40) < 0.02
    chosen = guided.fitted.policy.bellman.of(states, guided.predict(states)[0].astype(float))
    assert (chosen >= guided.action_values(states).max(axis=1) - 1e-2).all()
    assert guided.action_values(states).shape == (10, len(guided.actions))


@pytest.mark.slow
def test_its_sample_grows_where_the_policy_goes(guided):
    visits = guided.fitted.state.visits
    assert len(visits) == 4 and sum(map(len, visits)) == pytest.approx(0.65 * 6000, abs=16)
    assert visits[-1].states.std() < 0.4 * np.std(np.linspace(-15, 15))
    assert all(record.guiding_slack is not None for record in guided.history[1:])


def test_it_acts_by_the_iterate_that_history_names():
    env, actions = inventory(), []
    agent = falp.SelfGuidedFALP(n_features=24, batch_size=3, n_constraints=2000)

    def record_the_latest(agent):
        actions.append(agent.fitted.latest.decide(observations(env).astype(float)))

    best = agent.fit(env, record_the_latest).history[-1].best_iteration
    assert agent.predict(observations(env))[0] == pytest.approx(actions[best - 1])
    scores = [record.validation for record in agent.history]
    assert scores[best - 1] > 1.02 * max(scores)


@pytest.mark.parametrize("own", [{}, {"paper": True}])
def test_the_papers_method_and_a_users_own_sample_keep_their_hard_rows(own):
    agent = falp.SelfGuidedFALP(**SMALL, **own)
    agent.fit(inventory() if own else falp.sample_transitions(inventory(), 3000))
    assert agent.fitted.state.visits == () and agent.history[-1].best_iteration is None
    assert agent.history[-1].violation < 1e-2


def test_a_policy_far_worse_than_a_constant_action_is_not_silent():
    with pytest.warns(falp.PolicyWarning, match="always taking the action"):
        falp.SelfGuidedFALP(n_features=2, n_constraints=500).fit(inventory(instance="5d-1"))


def test_path_gradients_equal_finite_differences_of_the_return():
    problem, rng = describe(LinearSystem()), np.random.default_rng(0)
    layers = 0.3 * rng.normal(size=(4, 5)), 0.05 * rng.normal(size=(9, 2))
    network = ActionNetwork(np.zeros(3), np.full(3, 1e-3), np.full(2, 1e-3), *layers)

    def paths():
        return simulated_paths(problem, network, np.ones((4, 3)), 6, 0, np.random.default_rng(1))

    def total():
        taken = paths()
        return -(0.9 ** np.arange(6)) @ (
            (taken.states**2).sum((1, 2)) + (taken.actions**2).sum((1, 2))
        )

    # Only the first step counts, so the weights are moved for that step alone.
    gradient, before = weight_gradients(problem, network, paths(), 1, rng)[1], total()
    first_step, nudge = ActionNetwork.__call__, 1e-4
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            ActionNetwork,
            "__call__",
            lambda self, s: first_step(self, s) + [nudge, 0] * (s == 1).all(axis=1, keepdims=True),
        )
        assert gradient[3, 0] == pytest.approx(1e-3 * (total() - before) / nudge, rel=1e-2)


def test_new_units_leave_a_network_the_same_function():
    rng = np.random.default_rng(0)
    network = ActionNetwork(
        *rng.random((3, 2)) + 1, rng.normal(size=(3, 4)), rng.normal(size=(7, 2))
    )
    states = rng.normal(size=(9, 2))
    assert network.in_units(*rng.random((3, 2)) + 1)(states) == pytest.approx(network(states))


@pytest.mark.quality
def test_adaptive_falp_nears_the_riccati_policy_with_more_than_ten_entries():
    model = LinearSystem(12, 12)
    agent = falp.AdaptiveFALP(iterations=3).fit(model)
    assert shortfall(agent, model, model, 100) < 0.01


@pytest.mark.quality
def test_a_chain_is_solved_whether_its_limit_is_in_step_or_in_allowed():
    def allowed(self, states, actions):
        return actions[:, 0] <= states[:, 2] + 1e-4

    clipped, strict = Chain(stages=2), changed(Chain(stages=2), allowed=allowed)
    optimal = FieldRule().fit(clipped)
    for model in (clipped, strict):
        assert shortfall(falp.AdaptiveFALP(iterations=5).fit(model), optimal, clipped, 100) < 0.02


@pytest.mark.slow
def test_a_lookahead_takes_over_where_the_best_order_jumps():
    def winner(**terms):
        history = falp.AdaptiveFALP().fit(inventory(**terms)).history
        return history[history[-1].best_iteration - 1].stage

    lookaheads = "LP", "policy iteration"
    assert winner(fixed_order_cost=100) in lookaheads and winner() not in lookaheads
