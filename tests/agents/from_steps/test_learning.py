import gymnasium as gym
import numpy as np
import pytest
from problems import Constant, LinearSystem, Regulator, Shelf, inventory, shortfall, table_values

import falp
from falp.envs.core import describe

QUICK = {"n_features": 30, "n_constraints": 3000}
AGENTS = [falp.FALP, falp.SelfGuidedFALP, falp.PolicyGuidedFALP, falp.AdaptiveFALP]


class Drift(gym.Env):
    """`Regulator`, unbounded and cut off after 10 steps. It counts its steps, and can fail."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,))
    action_space = Regulator.action_space

    def __init__(self, fails_at=None, error=RuntimeError):
        self.steps, self.fails_at, self.error, self.buffer = 0, fails_at, error, np.zeros(1, "f4")

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.buffer[0], self.age = 2.0, 0
        return self.buffer, {}

    def step(self, action):
        self.steps, self.age = self.steps + 1, self.age + 1
        if self.steps == self.fails_at:
            raise self.error("from the user's step")
        reward = -float(self.buffer[0] ** 2 + action[0] ** 2)
        self.buffer[0] = 0.8 * self.buffer[0] + action[0] + self.np_random.uniform(-0.52, 0.52)
        return self.buffer, reward, False, self.age == 10, {}


def arrays(count=3000):
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-4, 4, (count, 1)), rng.uniform(-3, 3, (count, 1))
    successors, rewards, ended = Regulator().step(
        states, actions, describe(Regulator()).draw_noise(count, rng)
    )
    return {
        "states": states,
        "actions": actions,
        "rewards": rewards,
        "successors": successors,
        "terminated": ended,
    }


def log_of(columns, model=Regulator):
    spaces = {"observation_space": model.observation_space, "action_space": model.action_space}
    return falp.Transitions.from_arrays(**columns, **spaces)


@pytest.mark.slow
@pytest.mark.parametrize("kind", AGENTS)
def test_every_agent_learns_from_steps_and_truncation_is_no_end(kind):
    agent = kind(**QUICK, discount=0.9).fit(env := Drift(), steps=2500)
    assert env.steps == agent.history[-1].steps == 2500
    assert falp.evaluate(agent, Regulator()).mean == pytest.approx(Regulator().optimum(), rel=0.04)
    assert not falp.sample_transitions(agent.model, 1000).terminated.any()


@pytest.mark.slow
@pytest.mark.parametrize("kind", AGENTS)
def test_every_agent_learns_from_a_log(kind):
    agent = kind(**QUICK, discount=0.9).fit(log := log_of(arrays()))
    assert falp.evaluate(agent, Regulator()).mean == pytest.approx(Regulator().optimum(), rel=0.04)
    count = len(agent.history)
    assert len(agent.partial_fit(log).history) == count + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "entries", "seed"),
    [(falp.FALP, 1, 0), (falp.FALP, 1, 1), (falp.FALP, 2, 2), (falp.SelfGuidedFALP, 1, 3)],
)
def test_the_log_of_a_timid_noisy_rule_gives_nearly_the_best_policy(kind, entries, seed, tmp_path):
    model, rng = LinearSystem(entries + 1, entries), np.random.default_rng(seed)
    states, steps = model.initial_states(100, rng), []
    for _ in range(40):
        actions = 0.4 * model.predict(states)[0] + 0.6 * rng.normal(size=(100, entries))
        successors, rewards, ended = model.step(states, actions, rng.random(states.shape))
        steps.append((states, actions, rewards, successors, ended))
        states = successors
    columns = [np.concatenate(np.stack(column, axis=1)) for column in zip(*steps, strict=True)]
    log = log_of(dict(zip(arrays(1), columns, strict=True)), model)
    with pytest.warns(UserWarning, match="never tries actions outside"):
        agent = kind(discount=model.discount, seed=seed).fit(log)
    assert shortfall(agent, model, model, 40) < 0.05
    # Even far from the log, and after loading, it takes no action beyond those that were tried.
    agent.save(tmp_path / "agent.npz")
    taken = falp.load(tmp_path / "agent.npz").predict(model.sample_states(100, rng))[0]
    assert (taken >= log.actions.min(axis=0) - 1e-6).all()
    assert (taken <= log.actions.max(axis=0) + 1e-6).all()


@pytest.mark.quality
def test_a_learned_agent_needs_no_environment_to_load_and_carries_on_alike(tmp_path):
    agent = falp.SelfGuidedFALP(**QUICK).fit(Drift(), steps=600)
    agent.save(tmp_path / "a.npz")
    loaded, obs = falp.load(tmp_path / "a.npz"), [[-40.0], [0.5], [2.0]]
    assert np.array_equal(loaded.predict(obs)[0], agent.predict(obs)[0])
    for each in (agent, loaded):
        assert each.partial_fit(Drift(), steps=400).history[-1].steps == 1000
    assert np.array_equal(loaded.value(obs), agent.value(obs))
    with pytest.raises(ValueError, match="steps="):
        agent.partial_fit(Regulator())
    with pytest.raises(ValueError, match="another observation space"):
        agent.partial_fit(gym.make("CartPole-v1"), steps=100)


@pytest.mark.quality
def test_a_pole_is_balanced():
    env = gym.make("CartPole-v1")
    assert falp.evaluate(falp.AdaptiveFALP().fit(env, steps=20_000), env, 10, discount=1).mean > 450


@pytest.mark.quality
def test_a_wrapped_inventory_is_learned_with_its_own_discount():
    wrapped = gym.wrappers.ClipAction(gym.wrappers.TransformReward(inventory(), lambda r: r / 100))
    agent = falp.FALP(n_features=60, n_constraints=8000).fit(wrapped, steps=20_000)
    assert agent.plan.discount == 0.95
    assert shortfall(agent, falp.solve_exact(inventory()), inventory(), 100) < 0.02


@pytest.mark.slow
def test_a_small_budget_ends_with_a_fit_to_all_its_steps():
    agent = falp.FALP(**QUICK, discount=0.9).fit(Drift(), steps=1500)
    assert [record.steps for record in agent.history] == [1500, 1500]
    assert falp.evaluate(agent, Regulator()).mean == pytest.approx(Regulator().optimum(), rel=0.1)


def test_labelled_states_are_counted():
    env = gym.make("FrozenLake-v1")
    agent = falp.AdaptiveFALP(discount=0.95).fit(env, steps=60_000)
    ours = table_values(env, 0.95, agent.predict(np.arange(16))[0])[0]
    assert ours > 0.9 * table_values(env, 0.95)[0]
    assert agent.value(0) == pytest.approx(ours, abs=0.06)  # with no bonus for exploring


def test_exploration_keeps_to_the_action_masks():
    agent = falp.AdaptiveFALP().fit(falp.ModelEnv(Shelf(5)), steps=3000)
    assert shortfall(agent, falp.solve_exact(Shelf(5)), Shelf(5)) < 0.03


def test_an_unknown_environment_is_evaluated_by_stepping_but_not_bounded():
    # With no control, the mean square falls from 4 towards its steady level.
    squares = 0.09 / 0.36 + (4 - 0.09 / 0.36) * 0.64 ** np.arange(10)
    score = falp.evaluate(Constant(0.0), Drift(), 300, discount=0.9)
    assert score.mean == pytest.approx(-squares @ 0.9 ** np.arange(10), abs=4 * score.stderr)
    assert score.mean == falp.evaluate(Constant(0.0), Drift(), 300, discount=0.9).mean
    agent = falp.FALP(**QUICK, discount=0.9).fit(log := log_of(arrays()))
    for source in (Drift(), log, agent.model):
        with pytest.raises(ValueError, match="bound needs a model"):
            falp.bound(agent, source)
    with pytest.raises(ValueError, match=r"fit\(env, steps="):
        falp.FALP().fit(Drift())


@pytest.mark.slow
def test_a_failure_in_the_users_environment_keeps_the_last_fit():
    agent = falp.FALP(**QUICK)
    with pytest.raises(RuntimeError, match="user's step"):
        agent.fit(Drift(fails_at=3900), steps=4000)
    kept = agent.value([1.0])
    with pytest.warns(RuntimeWarning, match="keeps its last complete iterate, number 1"):
        assert agent.fit(Drift(3900, KeyboardInterrupt), steps=4000).value([1.0]) == kept


@pytest.mark.parametrize(
    ("name", "row", "value", "message"),
    [
        ("states", 7, np.nan, "states entry 0 of row 7"),
        ("actions", 3, 9.0, "actions entry 0 of row 3"),
        ("successors", 0, -np.inf, "successors entry 0 of row 0"),
        ("rewards", 5, np.nan, "rewards is nan in row 5"),
        ("terminated", 2, 0.5, "terminated is 0.5 in row 2"),
        ("rewards", None, None, "rewards has 9 rows but states has 10"),
    ],
)
def test_bad_logs_are_refused_by_name_and_row(name, row, value, message):
    columns = {key: np.array(each, dtype=float) for key, each in arrays(10).items()}
    if row is None:
        columns[name] = columns[name][1:]
    else:
        columns[name][row] = value
    with pytest.raises(ValueError, match=message):
        log_of(columns)


def test_gaps_in_a_log_are_warned_of_and_untried_actions_avoided():
    class Levers:
        observation_space, action_space = Regulator.observation_space, gym.spaces.Discrete(3)

    columns = arrays(50) | {"actions": np.arange(50) % 2}
    with pytest.warns(UserWarning, match="too small"), pytest.warns(match=r"never tries.* 2,"):
        agent = falp.FALP(**QUICK).fit(log_of(columns, Levers))
    assert agent.predict(np.linspace(-6, 6, 50))[0].max() < 2
