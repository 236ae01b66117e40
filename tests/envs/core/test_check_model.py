import gymnasium as gym
import numpy as np
import pytest
from problems import Regulator, Shelf, changed, inventory, short_option

import falp
from falp.benchmarks import problems as named
from falp.envs.core import describe


def stock(**arguments):
    return inventory(**arguments).unwrapped.model


def contract(**arguments):
    return short_option(**arguments).unwrapped.model


def with_step(model, edit):
    """`edit(states, actions, following, rewards, ended)` gives the new result of a step."""
    step = model.step
    return changed(model, step=lambda self, s, a, noise: edit(s, a, *step(s, a, noise)))


class Machines(falp.Model):
    """Two like machines. The action names the one to renew, so it is relabelled with them."""

    observation_space, action_space = gym.spaces.Box(0, 4, (2,)), gym.spaces.Discrete(2)
    discount, exchangeable, noise_dim = 0.8, (0, 1), 2

    def initial_states(self, count, rng):
        return np.zeros((count, 2))

    def step(self, states, actions, noise):
        kept = states * (actions != [0, 1])
        return np.minimum(kept + noise, 4), -kept.sum(axis=1), np.zeros(len(states), bool)


MISTAKES = {
    "waiting fee": (
        lambda: with_step(contract(), lambda s, a, f, r, e: (f, r - 0.1 * (a[:, 0] == 0), e)),
        "stop_action.*not zero",
    ),
    "late waiting fee": (
        lambda: with_step(
            contract(), lambda s, a, f, r, e: (f, r - (a[:, 0] == 0) * (s[:, -1] == 3), e)
        ),
        "stop_action.*not zero",
    ),
    "swapped stop": (lambda: changed(contract(), stop_action=0), "stop_action.*does not end"),
    "stop without two actions": (lambda: changed(Regulator(3), stop_action=1), "stop_action"),
    "may_stop": (
        lambda: with_step(contract(), lambda s, a, f, r, e: (f, r, e | (a[:, 0] == 1))),
        "may_stop is False",
    ),
    "short horizon": (lambda: changed(contract(), horizon=3), "horizon is 3"),
    "distant horizon": (
        lambda: changed(contract(exercise_dates=900, volatility=0, rate=0), horizon=800),
        "horizon is 800",
    ),
    "no date": (lambda: changed(stock(), horizon=50), "horizon.*add one"),
    "unlike assets": (
        lambda: changed(contract(volatility=[0.15, 0.3]), exchangeable=(0, 1)),
        "exchangeable",
    ),
    "unlike ages": (lambda: changed(stock(), exchangeable=(1, 2)), "exchangeable"),
    "exchangeable date": (lambda: changed(contract(), exchangeable=(0, 3)), "exchangeable"),
    "mean reward": (
        lambda: changed(Regulator(), expected_rewards=lambda self, s, a: -(s[:, 0] ** 2)),
        "expected_rewards",
    ),
    "affine reward": (
        lambda: with_step(stock(), lambda s, a, f, r, e: (f, 1.05 * r, e)),
        "step's mean reward",
    ),
    "affine move": (
        lambda: with_step(stock(), lambda s, a, f, r, e: (np.minimum(f, 9), r, e)),
        "affine form",
    ),
    "terminal": (
        lambda: changed(Regulator(), is_terminal=lambda self, s: s[:, 0] > 3),
        "is_terminal",
    ),
    "cases unlike draws": (
        lambda: changed(Shelf(), noise=lambda self, uniform: np.floor(5 * uniform)),
        "noise_cases does not describe",
    ),
    "chances": (
        lambda: changed(Shelf(), noise_cases=lambda self: ([0, 1], [0.5, 0.4])),
        "noise_cases.*summing to 1",
    ),
    "own random numbers": (
        lambda: with_step(
            Shelf(), lambda s, a, f, r, e: (f, r + np.random.default_rng().random(len(r)), e)
        ),
        "two results",
    ),
    "quadrature": (
        lambda: changed(Regulator(), quadrature=lambda self, n: (np.ones((1, 1)), np.ones(1))),
        "quadrature",
    ),
    "starts": (
        lambda: changed(Shelf(), initial_distribution=lambda self: (np.ones((1, 1)), np.ones(1))),
        "initial_distribution",
    ),
    "dead end": (
        lambda: changed(Shelf(), allowed=lambda self, s, a: (s + a <= 12)[:, 0] & (s[:, 0] != 5)),
        "No action is allowed",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_wrong_hint_is_named_by_the_checker_and_by_fit(name):
    make, message = MISTAKES[name]
    with pytest.raises(ValueError, match=message):
        falp.check_model(make())
    with pytest.raises(ValueError, match=message):
        falp.FALP().fit(make())


@pytest.mark.slow
def test_right_models_pass():
    models = [named.make_env(name, {}).unwrapped.model for name in named.GROUPS["all"]]
    for model in (*models, Regulator(), Regulator(4), Shelf(), Machines(), contract(spot=200)):
        assert falp.check_model(model) is model


def test_a_late_exit_from_the_space_fails_the_checker_and_warns_in_a_fit():
    model = with_step(Regulator(), lambda s, a, f, r, e: (s + 1, r, e))
    with pytest.raises(ValueError, match="next state"):
        falp.check_model(model)
    with pytest.warns(UserWarning, match="After 5 random steps"):
        falp.sample_transitions(model, 10)


def test_actions_that_name_exchangeable_entries_keep_their_meaning():
    agent = falp.FALP(n_features=20, n_constraints=2000).fit(Machines())
    assert agent.predict([[3, 0.5], [0.5, 3]])[0].tolist() == [0, 1]


def test_an_edit_between_fits_is_seen():
    model = Regulator()
    falp.FALP(n_features=10, n_constraints=1000).fit(model)
    model.deviation = 1.0
    value = falp.FALP(n_features=20, n_constraints=3000).fit(model).value([2.0])
    assert value == pytest.approx(model.optimum(), rel=0.05)


class Coins(falp.Model):
    """A reward of one with chance `true`, which is listed as `listed`."""

    observation_space = action_space = gym.spaces.Discrete(1)
    discount = 0.9

    def __init__(self, true, listed, noise_dim=1):
        self.true, self.listed, self.noise_dim = true, listed, noise_dim

    def initial_states(self, count, rng):
        return np.zeros((count, 1))

    def noise(self, uniform):
        return 1.0 * (uniform.max(axis=1, keepdims=True) ** self.noise_dim < self.true)

    def noise_cases(self):
        return [0, 1], [1 - self.listed, self.listed]

    def step(self, states, actions, noise):
        return states, noise[:, 0], np.zeros(len(states), bool)


@pytest.mark.parametrize(
    ("true", "listed", "entries"), [(0.12, 0.1, 1), (0.5, 0.5003, 1), (2e-5, 0, 1), (0.12, 0.1, 3)]
)
def test_listed_noise_that_is_a_little_wrong_is_refused(true, listed, entries):
    assert falp.check_model(Coins(true, true, entries))
    with pytest.raises(ValueError, match="noise_cases does not describe"):
        falp.check_model(Coins(true, listed, entries))


def test_an_error_too_small_to_find_cannot_make_a_guarantee_false():
    model, uniform = Coins(0.101, 0.1, 3), np.random.default_rng(0).random((2_000_000, 3))
    assert falp.bound(falp.solve_exact(model), model).value == pytest.approx(1)
    assert describe(model).noise(uniform).mean() == pytest.approx(0.1, abs=6e-4)


def test_a_table_with_other_chances_than_step_is_refused():
    class Biased(gym.Env):
        observation_space, action_space = gym.spaces.Discrete(2), gym.spaces.Discrete(1)
        P = [[[(0.9, 0, 0, False), (0.1, 1, 1, False)]]] * 2

        def reset(self, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            won = int(self.np_random.random() < 0.14)
            return won, won, False, False, {}

    with pytest.raises(ValueError, match="does not follow the probabilities"):
        falp.solve_exact(Biased(), discount=0.9)
