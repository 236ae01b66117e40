"""From whatever the user passes as `env` to its model."""

import copy
from typing import Any

import gymnasium as gym

from falp.envs.adapters.classic import CLASSIC_ENVS, ClassicModel
from falp.envs.adapters.tabular import TabularModel
from falp.envs.adapters.wrappers import bare_env
from falp.envs.core.checker import check_discount, check_model
from falp.envs.core.env import ModelEnv
from falp.envs.core.model import Model
from falp.envs.core.vector_env import ModelVectorEnv


def model_of(env: Any, discount: float | None = None, fallback: float | None = None) -> Model:
    """The model of an environment, which is left untouched.

    `discount` replaces the problem's own; `fallback` serves only if the problem has none.
    """
    source = bare_env(env)
    if isinstance(source, ModelEnv | ModelVectorEnv):
        _check_dynamics_are_inherited(
            source, ModelEnv if isinstance(source, gym.Env) else ModelVectorEnv
        )
        return _with_discount(source.model, discount)
    if isinstance(source, Model):
        return _with_discount(check_model(source), discount)
    if not isinstance(source, gym.Env):
        raise ValueError(
            "env must be a single Gymnasium environment, one of falp's vector environments or a "
            f"falp.Model; got {env!r:.80}. An id becomes an environment through gym.make."
        )
    adapter: Any
    if hasattr(source, "P"):
        adapter = TabularModel
        for parent in type(source).__mro__:
            if parent.__module__.startswith("gymnasium.envs.toy_text"):
                _check_dynamics_are_inherited(source, parent)
    elif type(source) in CLASSIC_ENVS.values():
        adapter = ClassicModel
    else:
        raise ValueError(
            f"env ({type(source).__name__}) cannot be modelled as it is. Provide a transition "
            "table env.P, or falp.SimulatorModel(env, set_state, discount) if its state can be "
            "set, or write a falp.Model."
        )
    for candidate in (discount, getattr(source, "discount", None), fallback):
        if candidate is not None:
            return adapter.from_env(source, check_discount(candidate, None))
    raise ValueError(f"{type(source).__name__} has no discount factor; pass discount=0.99, say")


def _with_discount(model: Model, discount: float | None) -> Model:
    if discount is None or discount == model.discount:
        return model
    model = copy.copy(model)
    model.discount = check_discount(discount, model.horizon)
    return model


def _check_dynamics_are_inherited(env: Any, parent: Any) -> None:
    if type(env).step is not parent.step:
        raise ValueError(
            f"env ({type(env).__name__}) overrides step, so its model or table may no longer "
            "describe it. Provide a falp.Model that includes the change, or falp.SimulatorModel."
        )
