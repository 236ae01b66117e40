import gymnasium as gym
import numpy as np
import pytest
from problems import SMALL, SMALL_ADAPTIVE, Regulator, Shelf, changed, table_values

import falp

FOURIER = {"features": "fourier", "n_features": 10}


@pytest.mark.parametrize(
    "agent",
    [
        falp.FALP(),
        falp.FALP(**FOURIER),
        falp.SelfGuidedFALP(**FOURIER),
        falp.PolicyGuidedFALP(**FOURIER, iterations=2),
        falp.AdaptiveFALP(),
        falp.AdaptiveFALP(exact=False, **SMALL_ADAPTIVE | {"iterations": None}),  # so the LP runs
    ],
)
def test_no_agent_tries_a_forbidden_action(agent):
    """`Shelf.step` asserts that it is never given one."""
    model, stocks = Shelf(), np.arange(13)
    best, table = table_values(Shelf().as_table(100), 0.95), Shelf().as_table(100)
    orders = agent.fit(model).predict(stocks)[0]
    assert table_values(table, 0.95, orders)[0] == pytest.approx(best[0], rel=0.03)
    assert (np.isneginf(agent.action_values(stocks)) == (stocks[:, None] + stocks > 12)).all()
    assert falp.bound(agent, model).value == pytest.approx(best[0])


@pytest.mark.quality
@pytest.mark.parametrize(
    ("agent", "state"),  # a network is trained only where its paths go, which is from 2 downwards
    [(falp.FALP(**SMALL), 4.0), (falp.AdaptiveFALP(**SMALL_ADAPTIVE), 2.0)],
)
def test_a_limit_on_a_continuous_action_is_kept_by_agents_and_the_estimate(agent, state):
    def step(self, states, actions, noise):
        assert self.allowed(states, actions).all()
        return Regulator.step(self, states, actions, noise)

    model = changed(
        Regulator(), step=step, allowed=lambda self, s, a: a[:, 0] >= -0.1 * np.abs(s[:, 0])
    )
    # The limit lies between two candidates.
    assert agent.fit(model).act([state]) == pytest.approx(-0.1 * state, abs=0.01)
    score, limit = falp.evaluate(agent, model), falp.bound(agent, model)
    assert score.mean - 3 * score.stderr < limit.value < model.optimum()


def test_environments_report_the_mask_and_refuse_the_rest():
    env, envs = falp.ModelEnv(Shelf(3)), falp.ModelVectorEnv(Shelf(3), 2)
    assert env.reset(options={"state": 2})[1]["action_mask"].tolist() == [1, 1, 0, 0]
    envs.reset(options={"state": [2, 3]})
    assert envs.action_masks().sum(axis=1).tolist() == [2, 1]
    for each, action in ((env, 2), (envs, [1, 1])):
        with pytest.raises(ValueError, match="not allowed"):
            each.step(action)
    stock, *_, info = env.step(env.action_space.sample(env.action_masks().astype(np.int8)))
    assert info["action_mask"].sum() == 4 - stock
    option = gym.make("KnockOutBermudan-v0").unwrapped
    assert option.reset()[1] == {} and option.action_masks().all()
