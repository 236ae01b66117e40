"""From whatever the user passes as `env` to the description of its problem."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np

from falp.envs.adapters.masks import with_reported_masks
from falp.envs.adapters.simulator import CLASSIC_ENVS, ClassicModel
from falp.envs.adapters.tabular import TabularModel, toy_text_parent
from falp.envs.adapters.wrappers import NoModel, bare_env, is_overridden, private_copy
from falp.envs.core import Model, Problem, describe
from falp.envs.core.checker import check_discount, check_thoroughly
from falp.envs.core.env import ModelEnv
from falp.envs.core.problem import Statement
from falp.envs.core.vector_env import ModelVectorEnv

_TRIAL_RESETS = 200


def problem_of(env: Any, discount: float | None = None, fallback: float | None = None) -> Problem:
    """The checked problem of an environment or a model, which is left untouched.

    `discount` replaces the problem's own; `fallback` serves only if the problem has none.
    """
    return with_reported_masks(_bare_problem(bare_env(env), discount, fallback), env)


def _bare_problem(source: Any, discount: float | None, fallback: float | None) -> Problem:
    if isinstance(source, ModelEnv | ModelVectorEnv):
        parent = ModelEnv if isinstance(source, ModelEnv) else ModelVectorEnv
        _check_step_is_inherited(source, parent)
        _check_reset_keeps_the_start(source, parent)
        source = source.model
    if isinstance(source, Model | Statement):
        return _with_discount(check_thoroughly(source), discount)
    if type(source).__name__ == "Transitions":  # A higher layer has that class.
        raise ValueError(
            "env must be an environment or a model here. Only the fit of an LP agent, such as "
            "AdaptiveFALP, takes Transitions."
        )
    if not isinstance(source, gym.Env):
        raise ValueError(
            "env must be a single Gymnasium environment, one of falp's vector environments or a "
            f"falp.Model; got {source!r:.80}. An id becomes an environment through gym.make."
        )
    adapter: Any
    # Other environments use the name P too, for their profits or prices.
    if hasattr(source, "P") and isinstance(source.observation_space, gym.spaces.Discrete):
        adapter = TabularModel
        if (toy_text := toy_text_parent(source)) is not None:
            _check_step_is_inherited(source, toy_text)
    elif type(source) in CLASSIC_ENVS.values():
        adapter = ClassicModel
        _check_step_is_inherited(source, type(source))
        _check_reset_keeps_the_start(source, type(source))
    else:
        raise NoModel(
            f"env ({type(source).__name__}) cannot be modelled as it is. Provide a transition "
            "table env.P, or falp.SimulatorModel(env, set_state, discount) if its state can be "
            "set, or write a falp.Model."
        )
    for candidate in (discount, getattr(source, "discount", None), fallback):
        if candidate is not None:
            return describe(adapter.from_env(source, check_discount(candidate, None)))
    raise ValueError(f"{type(source).__name__} has no discount factor; pass discount=0.99, say")


def _with_discount(problem: Problem, discount: float | None) -> Problem:
    if discount is None or discount == problem.discount:
        return problem
    model = copy.copy(problem.model)
    model.discount = check_discount(discount, model.horizon)
    return describe(model)


def _check_step_is_inherited(env: Any, parent: type) -> None:
    if is_overridden(env, "step", parent):
        raise NoModel(
            f"env ({type(env).__name__}) overrides step, so its model or table may no longer "
            "describe it. Provide a falp.Model that includes the change, or falp.SimulatorModel."
        )


def _check_reset_keeps_the_start(env: Any, parent: Any) -> None:
    """An override that only logs, say, is fine. One that moves the start is not."""
    if not is_overridden(env, "reset", parent):
        return
    # A copy cannot try out a function that was put on the instance: that may hold the original.
    twin = None if "reset" in vars(env) else private_copy(env)
    if twin is None or not all(
        np.array_equal(twin.reset(seed=seed)[0], parent.reset(twin, seed=seed)[0])
        for seed in range(_TRIAL_RESETS)
    ):
        raise NoModel(
            f"env ({type(env).__name__}) overrides reset, so its model may start elsewhere. Put "
            "the start in the model's initial_states, or in an argument such as initial_state."
        )
