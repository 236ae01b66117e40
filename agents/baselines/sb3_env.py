"""`falp.sb3_env`, in a module that loads neither stable-baselines3 nor torch until it is called."""

import importlib.util
from typing import Any

from falp.agents.simulation.stepping import Stepped
from falp.envs.adapters.wrappers import time_limit_of
from falp.utils import checks

_MOST_COPIES = 100_000


def sb3_env(env: Any, n_envs: int = 16, seed: int | None = 0) -> Any:
    """The vector environment on which falp's own PPO baseline trains.

    A model steps all its copies in one call. Any other environment is copied, with its wrappers.
    The learner sends continuous actions between -1 and 1, and discrete ones counted from 0. An
    action that the model forbids is cut back to one that it allows.

    `evaluate`, `simulate`, `compare` and the plots undo that scaling, even after the learner has
    been saved and loaded. So give them the learner itself, and the plain `env`. They also apply a
    `VecNormalize`, but stable-baselines3 saves that apart, so load the learner with it as `env`.

    Args:
        env: An environment or a model. Its time limit cuts episodes off. With neither that
            nor a horizon, the cut is at two effective horizons, or 200 steps if that is more.
        n_envs: The number of copies.
        seed: The copies get this seed and the next ones, unless the learner has a seed of its own.

    Returns:
        A stable-baselines3 `VecEnv`. Most learners do best with a `VecNormalize` around it.

    Raises:
        ImportError: If stable-baselines3 is not installed.
        ValueError: If `env` is neither an environment nor a model, or its actions are unbounded.

    Examples:
        >>> copies = falp.sb3_env(gym.make("PerishableInventory-v0"), n_envs=4)
        >>> copies.reset().shape, copies.action_space
        ((4, 3), Box(-1.0, 1.0, (1,), float32))
    """
    n_envs = checks.whole("n_envs", n_envs, 1, _MOST_COPIES)
    seed = checks.optional_whole("seed", seed, 0)
    if importlib.util.find_spec("stable_baselines3") is None:
        raise ImportError(
            'sb3_env needs stable-baselines3. In a clone of falp, run: pip install ".[baselines]"'
        )
    from falp.agents.baselines.training_env import ModelCopies, native_problem, stepped_copies

    problem = native_problem(env)
    if problem is None:
        copies = stepped_copies(Stepped(env, 1.0), n_envs)
    else:
        copies = ModelCopies(problem, n_envs, time_limit_of(env))
    if seed is not None:
        copies.seed(seed)
    return copies
