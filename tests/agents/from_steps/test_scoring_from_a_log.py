import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

import falp

LINE = {"observation_space": spaces.Box(-9, 9, (1,)), "action_space": spaces.Box(-9, 9, (1,))}


class Rule:
    def __init__(self, choose):
        self.choose = choose

    def predict(self, obs):
        return self.choose(obs), None


def levers(pulled, rewards, ended=0):
    zeros = np.zeros(len(pulled))
    shapes = {"observation_space": spaces.Discrete(1), "action_space": spaces.Discrete(2)}
    return falp.Transitions.from_arrays(zeros, pulled, rewards, zeros, zeros + ended, **shapes)


def lever(number):
    return Rule(lambda obs: np.full(len(obs), number))


def test_the_score_is_marked_and_its_error_covers_the_logs_own():
    rng, pulled, misses = np.random.default_rng(0), np.arange(400) % 2, []
    for seed in range(30):
        log = levers(pulled, rng.normal(1 + pulled))
        score = falp.evaluate(lever(1), log, 2, seed, discount=0.5)
        misses.append((score.mean - 4, score.stderr))
    errors, stated = np.transpose(misses)
    assert score.estimated and "estimated=True" in repr(score)
    # The mean of 200 rewards of unit deviation, over two effective steps.
    assert errors.std() == pytest.approx(2 / 200**0.5, rel=0.4)
    assert stated.mean() == pytest.approx(2 / 200**0.5, rel=0.25)


def test_episodes_that_end_need_no_discount():
    log = levers(np.zeros(400), np.ones(400), ended=np.arange(400) % 4 == 3)
    assert falp.evaluate(lever(0), log, 4000, discount=1).mean == pytest.approx(4, rel=0.15)
    with pytest.raises(ValueError, match="no episode has ended"):
        falp.evaluate(lever(0), levers(np.zeros(9), np.ones(9)), discount=1)
    with pytest.raises(ValueError, match="pass discount"):
        falp.evaluate(lever(0), log)


def test_an_untried_lever_gives_a_warning():
    with pytest.warns(UserWarning, match="goes where the log does not: 100%"):
        falp.evaluate(lever(1), levers(np.zeros(50), np.ones(50)), discount=0.9)


@pytest.mark.slow
def test_a_regulators_return_is_near_its_closed_form_and_a_wild_policy_warns():
    rng, states, actions = np.random.default_rng(0), np.ones((16, 200)), np.empty((15, 200))
    for time in range(15):
        actions[time] = -0.3 * states[time] + rng.normal(0, 0.5, 200)
        states[time + 1] = states[time] + actions[time] + rng.normal(0, 0.3, 200)
    before, after, actions = states[:-1].T.ravel(), states[1:].T.ravel(), actions.T.ravel()
    log = falp.Transitions.from_arrays(before, actions, -(before**2), after, 0 * before, **LINE)
    with warnings.catch_warnings(action="error", category=UserWarning):
        score = falp.evaluate(Rule(lambda obs: -0.5 * obs), log, discount=0.8)
    assert score.mean == pytest.approx(-(1 + 0.09 * 0.8 / 0.2) / (1 - 0.8 * 0.25), rel=0.05)
    with pytest.warns(UserWarning, match="goes where the log does not"):
        falp.evaluate(Rule(lambda obs: 0 * obs + 3), log.part(slice(600)), 20, discount=0.8)


def test_a_log_takes_observations_with_parts_as_a_list_or_a_batch():
    space = gym.make("Blackjack-v1").observation_space
    shapes = {"observation_space": space, "action_space": spaces.Discrete(2)}
    listed, batch = [(20, 10, 0), (8, 3, 1)], ([20, 8], [10, 3], [0, 1])
    log = falp.Transitions.from_arrays(listed, [0, 1], [1, 0], batch, [1, 0], **shapes)
    assert log.states.tolist() == log.successors.tolist() == [[20, 10, 0], [8, 3, 1]]
