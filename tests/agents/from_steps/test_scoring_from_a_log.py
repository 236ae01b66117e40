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


def ladder(order):
    """Six copies climb four rungs, each with a chance of a half, and earn 1 at the top."""
    rng, rungs, rows = np.random.default_rng(0), np.zeros(6, int), []
    for _ in range(1500):
        after = rungs + (rng.random(6) < 0.5)
        rows.append(np.column_stack([rungs, rng.integers(2, size=6), after == 4, after % 4]))
        rungs = after % 4
    states, actions, ended, following = order(np.array(rows)).T
    shapes = {"observation_space": spaces.Discrete(4), "action_space": spaces.Discrete(2)}
    return falp.Transitions.from_arrays(states, actions, ended, following, ended, **shapes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "order",
    [
        lambda rows: np.vstack(rows.swapaxes(0, 1)),
        np.vstack,
        lambda rows: np.random.default_rng(1).permutation(np.vstack(rows)),
    ],
    ids=["in order", "interleaved", "shuffled"],
)
def test_the_order_of_the_rows_does_not_change_the_score(order):
    score = falp.evaluate(lever(1), ladder(order), 4000, discount=0.8)
    assert score.mean == pytest.approx((0.4 / 0.6) ** 4 / 0.8, abs=4 * score.stderr)
    assert score.stderr < 0.01


def test_steps_that_show_no_starts_give_a_warning():
    states = np.random.default_rng(0).integers(500, size=(2, 300))
    shapes = {"observation_space": spaces.Discrete(500), "action_space": spaces.Discrete(1)}
    log = falp.Transitions.from_arrays(
        states[0], *np.zeros((2, 300)), states[1], np.zeros(300), **shapes
    )
    with pytest.warns(UserWarning, match="where its episodes start"):
        falp.evaluate(lever(0), log, 10, discount=0.5)


def test_the_error_covers_the_sampling_of_few_starts_and_the_tail_is_kept():
    kinds = np.repeat([0, 1] * 8, 50)
    shapes = {"observation_space": spaces.Discrete(2), "action_space": spaces.Discrete(1)}
    log = falp.Transitions.from_arrays(kinds, 0 * kinds, 100 + kinds, kinds, 0 * kinds, **shapes)
    score = falp.evaluate(lever(0), log, 4000, discount=0.9)
    assert score.mean == pytest.approx(1005, abs=0.3)
    assert score.stderr == pytest.approx(5 / 15**0.5, rel=0.05)
