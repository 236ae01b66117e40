import pickle

import gymnasium as gym
import numpy as np
import pytest
from convex_problems import Tank, edited, extensive_form
from problems import Shelf

import falp


def river(**options):
    return gym.make(
        "falp/HydroThermal-v0", **{"reservoirs": 2, "months": 6, "inflows": 5} | options
    )


@pytest.fixture(scope="module")
def agent():
    return falp.SDDP().fit(Tank())


def test_a_solved_fit_says_so(agent):
    assert agent.stop_reason == "converged" and isinstance(agent.model, Tank)
    assert agent.history[-1].objective == pytest.approx(extensive_form(Tank()))
    with pytest.warns(UserWarning, match="converged"):
        agent.partial_fit(Tank())


def test_an_action_does_not_depend_on_its_batch_or_on_earlier_calls(agent):
    states = np.column_stack([np.linspace(0, 6, 30), [0, 5] * 15, [0] * 30, [0, 1, 2] * 10])
    together = agent.predict(states)[0]
    assert together == pytest.approx(np.array([agent.act(each) for each in states]), abs=1e-9)
    assert np.array_equal(pickle.loads(pickle.dumps(agent)).predict(states)[0], together)


def test_noise_that_no_scenario_lists_is_accepted(agent):
    assert agent.decisions([6, 9.5, 0, 0]) == pytest.approx({"used": 4, "bought": 0, "spilt": 5.5})
    assert agent.decisions([3, -1, 0, 2])["used"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("obs", "words"),
    [([7, 0, 0, 0], "entry 0 is 7"), ([1, 0, 0, 0.5], "whole numbers"), ([1, 0, 0], "4 number")],
)
def test_a_wrong_observation_is_refused(agent, obs, words):
    with pytest.raises(ValueError, match=words):
        agent.act(obs)


def test_cuts_never_serve_for_a_changed_model(agent, tmp_path):
    agent.save(tmp_path / "tank.npz")
    wetter = edited(Tank(), scenarios=lambda *_: ([[0], [5]], [0.5, 0.5]))
    dearer = edited(Tank(), period=lambda self, s, n, d, r: Tank.period(self, s, n, d + 1, r))
    for model, aspect in ((wetter, "scenarios"), (dearer, "periods"), (Shelf(), "kind of model")):
        with pytest.raises(ValueError, match=aspect):
            falp.bound(agent, model)
        with pytest.raises(ValueError, match=aspect):
            falp.load(tmp_path / "tank.npz", model)


def test_an_edit_in_place_is_noticed_and_leaves_the_agent_alone():
    model = Tank()
    agent = falp.SDDP().fit(model)
    before = agent.value([3, 0, 0, 0])
    model.scenarios = lambda date, regime: ([[9]], [1])
    with pytest.raises(ValueError, match="scenarios"):
        falp.bound(agent, model)
    assert agent.value([3, 0, 0, 0]) == before and falp.bound(model).value == 0


def test_the_cuts_bound_another_start_too(agent):
    assert falp.bound(agent, edited(Tank(), start=[1])).value == pytest.approx(
        extensive_form(Tank(), [1])
    )


def test_the_gap_of_any_other_policy_is_simulated():
    limit = falp.bound(lambda obs: np.tile([0, 4, 0], (len(obs), 1)), edited(Tank(), start=[0]))
    assert limit.details["gap"] > 5 * limit.details["gap_stderr"] > 0


@pytest.mark.slow
@pytest.mark.parametrize("kind", [falp.SDDP, falp.AdaptiveFALP])
def test_target_gap_stops_the_fit_and_holds_on_fresh_paths(kind):
    agent = kind(target_gap=0.002).fit(river())
    limit = falp.bound(agent, river())
    assert agent.stop_reason == "target_gap" and agent.history[-1].gap <= 0.002
    assert all(record.gap > 0.002 for record in agent.history[:-1])
    assert limit.details["gap"] < 0.002 * -limit.value + 3 * limit.details["gap_stderr"]


@pytest.mark.slow
def test_ctrl_c_keeps_the_last_round():
    def interrupt(agent):
        if len(agent.history) == 2:
            raise KeyboardInterrupt

    with pytest.warns(RuntimeWarning, match="Interrupted"):
        agent = falp.SDDP().fit(river(), interrupt)
    first, second = (record.objective for record in agent.history)
    assert agent.partial_fit(river()).history[-1].objective <= second <= first


def test_adaptive_falp_uses_it_and_keeps_no_worse_a_baseline(agent):
    def buy(obs):
        return np.column_stack([0 * obs[:, 0], 4 + 0 * obs[:, 0], obs[:, 1]])

    for baseline in (None, buy):
        adaptive = falp.AdaptiveFALP().fit(Tank(), baseline=baseline)
        assert adaptive.plan.stages[0] == "SDDP"
        assert adaptive.value([3, 0, 0, 0]) == pytest.approx(agent.value([3, 0, 0, 0]))


def test_each_agent_names_the_one_that_suits():
    for kind in (falp.FALP, falp.SelfGuidedFALP, falp.PolicyGuidedFALP):
        with pytest.raises(ValueError, match=r"falp\.SDDP"):
            kind().fit(Tank())
    with pytest.raises(ValueError, match=r"falp\.SDDP"):
        falp.solve_exact(Tank())
    with pytest.raises(ValueError, match="AdaptiveFALP"):
        falp.SDDP().fit(Shelf())
    equality = edited(Shelf(), allowed=lambda self, states, actions: actions[:, 0] == 0.5)
    with pytest.raises(ValueError, match="ConvexModel"):
        falp.AdaptiveFALP().fit(equality)
