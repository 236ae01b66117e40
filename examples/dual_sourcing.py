"""Your own problem: buy from a slow, cheap supplier or from a fast, dear one."""

import gymnasium as gym
import numpy as np

import falp


class DualSourcing(falp.Model):
    """The state is (stock, slow order under way). The action is (fast order, slow order)."""

    observation_space = gym.spaces.Box(np.float32([-10, 0]), np.float32([20, 8]))
    action_space = gym.spaces.MultiDiscrete([5, 9])
    discount = 0.9

    def initial_states(self, count, rng):
        return np.tile([4.0, 4.0], (count, 1))

    def noise_cases(self):
        return np.arange(9), np.full(9, 1 / 9)  # demand from 0 to 8

    def step(self, states, actions, noise):
        stock, arriving = states.T
        fast, slow = actions.T
        left = stock + fast - noise[:, 0]
        cost = 6 * fast + 4 * slow + np.maximum(left, 0) + 9 * np.maximum(-left, 0)
        following = np.column_stack([np.clip(left + arriving, -10, 20), slow])
        return following, -cost, np.zeros(len(states), dtype=bool)


env = gym.wrappers.TimeLimit(falp.ModelEnv(DualSourcing()), 100)
agent = falp.AdaptiveFALP(seed=0).fit(env)
obs, _ = env.reset(seed=0)
print("fast and slow order at the start:", agent.act(obs))

score = falp.evaluate(agent, env, episodes=2000, seed=1)
limit = falp.bound(agent, env, seed=1)
print(f"cost {-score.mean:.1f} ± {score.stderr:.1f}, proved optimum {-limit.value:.1f}")
