import copy
import functools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from problems import INVENTORY, OPTION

from falp.envs.instances import INVENTORY_INSTANCES, OPTION_INSTANCES

BOTH = pytest.mark.parametrize("env_id", [INVENTORY, OPTION])


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (INVENTORY, {}),
        (INVENTORY, {"instance": "10d-1", "integer_orders": True}),
        (OPTION, {}),
        (OPTION, {"barrier": None, "n_assets": 1}),
    ],
)
def test_both_checkers_pass(env_id, arguments):
    from stable_baselines3.common.env_checker import check_env as check_with_sb3

    with warnings.catch_warnings(record=True, action="always") as caught:
        check_env(gym.make(env_id, **arguments).unwrapped)
        check_with_sb3(gym.make(env_id, **arguments))
    assert [
        str(w.message) for w in caught if "symmetric and normalized" not in str(w.message)
    ] == []


def test_every_instance_has_its_names_size():
    assert (len(INVENTORY_INSTANCES), len(OPTION_INSTANCES)) == (24, 9)
    for name in INVENTORY_INSTANCES:
        obs, _ = gym.make(INVENTORY, instance=name).reset()
        assert obs.tolist() == [5] * int(name.split("d")[0])
    for name in OPTION_INSTANCES:
        assets, spot = map(int, name[1:].split("-"))
        assert gym.make(OPTION, instance=name).reset()[0].tolist() == [spot] * assets + [0, 0]


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        (INVENTORY, {"lifetime": 4, "lead_time": 1, "max_episode_steps": 70}),
        (INVENTORY, {"lifetime": 1, "demand": [0, 3, 8], "integer_orders": True}),
        (OPTION, {"correlation": 0.3, "exercise_dates": 3, "barrier": 130}),
    ],
)
def test_the_native_vector_environment_equals_copies_of_the_single_one(env_id, arguments):
    native = gym.make_vec(env_id, 3, **arguments)
    copies = gym.make_vec(env_id, 3, vectorization_mode="sync", **arguments)
    assert not isinstance(native, gym.vector.SyncVectorEnv)
    assert np.array_equal(native.reset(seed=5)[0], copies.reset(seed=5)[0])
    native.action_space.seed(0)
    for _ in range(300):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), copies.step(actions)
        assert ours[0] in native.observation_space
        for got, expected in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-6)
        for name, expected in theirs[4].items():
            np.testing.assert_allclose(ours[4][name], expected)


@BOTH
def test_step_before_reset_says_so(env_id):
    for env in (gym.make(env_id).unwrapped, gym.make_vec(env_id, 1)):
        with pytest.raises(gym.error.ResetNeeded, match="reset"):
            env.step(env.action_space.sample())


@BOTH
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_like_the_original(env_id, clone):
    for env in (gym.make(env_id), gym.make_vec(env_id, 2)):
        env.reset(seed=2)
        action = np.zeros_like(env.action_space.sample())
        env.step(action)
        twin = clone(env)
        assert np.array_equal(twin.step(action)[0], env.step(action)[0])


@pytest.mark.slow
def test_environments_run_in_other_processes():
    from stable_baselines3.common.vec_env import SubprocVecEnv

    for env_id in (INVENTORY, OPTION):
        make = functools.partial(gym.make, f"falp:{env_id}")
        local = make()
        local.reset(seed=4)
        action = np.zeros_like(local.action_space.sample())
        expected = local.step(action)[0]
        ours, theirs = gym.vector.AsyncVectorEnv([make]), SubprocVecEnv([make])
        ours.reset(seed=4), theirs.seed(4), theirs.reset()
        for envs in (ours, theirs):
            assert np.array_equal(envs.step(action[None])[0][0], expected)
            envs.close()


@BOTH
@pytest.mark.parametrize("mode", ["ansi", "rgb_array"])
def test_frames_show_the_state(env_id, mode):
    env = gym.make(env_id, render_mode=mode)
    env.reset(seed=0)
    before = env.render()
    env.step(np.zeros_like(env.action_space.sample()))
    assert isinstance(before, str) if mode == "ansi" else before.shape == (320, 480, 3)
    assert not np.array_equal(before, env.render())
