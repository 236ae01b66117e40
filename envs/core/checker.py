"""`falp.check_model`: try a model out, so that a mistake in it is named before it does harm."""

from typing import Any

import numpy as np

from falp.envs.core.actions import random_actions, steppable
from falp.envs.core.hints import check_dates, check_distribution_list, check_hints
from falp.envs.core.model import Model
from falp.envs.core.names import names_of
from falp.envs.core.problem import BuiltInModel, Problem, Statement, TranslatedModel, describe
from falp.utils import checks, notices
from falp.utils.checks import Array

_PATHS = 32
_STEPS = 40
_SPREAD_STATES = 256


def check_model(model: Any) -> Any:
    """Test a model's protocol, and each of its hints against its `step`.

    The trials are on random paths and on states spread over the reachable set, so they can miss
    a mistake that is confined to a few states. `fit`, `evaluate` and `bound` run them too.

    Args:
        model: An instance of a subclass of `Model` or of `ConvexModel`.

    Returns:
        The model.

    Raises:
        ValueError: For the first mistake, naming the method or attribute and the remedy.

    Examples:
        >>> model = gym.make("KnockOutBermudan-v0").unwrapped.model
        >>> model.stop_action = 0
        >>> falp.check_model(model)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: OptionModel.stop_action is 0, but that action does not end the episode ...
    """
    problem = check_thoroughly(model, strict=True)
    # A fit needs no names, so only an explicit check refuses wrong ones.
    names_of(problem.model, "state", problem.state_rows)
    names_of(problem.model, "action", problem.action_rows)
    return model


def check_thoroughly(model: Any, strict: bool = False) -> Problem:
    """Unless `strict`, random paths that stray from the space in the end give only a warning."""
    problem, rng = check_protocol(model), np.random.default_rng(0)
    if isinstance(problem.model, BuiltInModel) and problem.model.checked_in_parts:
        return problem
    states = np.vstack([_visited_states(problem, rng, strict), _spread_states(problem, rng)])
    states = rng.permutation(states)
    check_hints(problem, states, random_actions(problem, states, rng), rng)
    return problem


def check_protocol(model: Any) -> Problem:
    """The attributes, and one step from the start, which is all that an environment needs."""
    if isinstance(model, Statement | TranslatedModel):
        return describe(model)
    if not isinstance(model, Model):
        raise ValueError(f"model must be an instance of a falp.Model subclass; got {model!r}")
    name, rng = type(model).__name__, np.random.default_rng(0)
    _check_attributes(model, name)
    problem = describe(model)
    states = np.asarray(model.initial_states(_PATHS, rng), dtype=float)
    _check_shape(f"{name}.initial_states", states, (_PATHS, problem.state_rows.size))
    problem.state_rows.parse(states, f"{name}.initial_states")
    allowed = model.allowed(states, problem.action_rows.sample(_PATHS, rng))
    _check_flags(f"{name}.allowed", allowed, _PATHS)
    following, terminated = _checked_step(problem, states, rng)
    problem.state_rows.parse(following[~terminated], f"{name}.step's next state")
    return problem


def check_discount(discount: Any, horizon: int | None) -> float:
    """Only a finite horizon keeps returns finite with a discount above one."""
    if horizon is None and checks.number("discount", discount, 0, 1) == 1:
        return 1.0
    return checks.number("discount", discount, 0, 1 if horizon is None else 2, strict=True)


def _check_attributes(model: Model, name: str) -> None:
    for attribute in ("observation_space", "action_space", "discount"):
        if not hasattr(model, attribute):
            raise ValueError(f"{name} must set the attribute {attribute}")
    checks.optional_whole(f"{name}.horizon", model.horizon)
    checks.whole(f"{name}.noise_dim", model.noise_dim, 0)
    checks.whole(f"{name}.successors", model.successors)
    check_discount(model.discount, model.horizon)
    if (cases := model.noise_cases()) is not None:
        check_distribution_list(f"{name}.noise_cases", cases)
        if model.noise_dim == 0 and len(cases[1]) > 1:
            raise ValueError(f"{name} lists noise_cases, so its noise_dim must be at least 1")
    if (starts := model.initial_distribution()) is not None:
        check_distribution_list(f"{name}.initial_distribution", starts)


def _checked_step(problem: Problem, states: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The next states and terminated flags under random actions."""
    name, count = type(problem.model).__name__, len(states)
    arguments = states, random_actions(problem, states, rng), problem.draw_noise(count, rng)
    if np.shape(arguments[2])[:1] != (count,):
        raise ValueError(f"{name}.noise must return a row for each row of uniform numbers")
    copies = [np.array(argument) for argument in arguments]
    result = problem.model.step(*copies)
    if not (isinstance(result, tuple) and len(result) == 3):
        raise ValueError(f"{name}.step must return (next states, rewards, terminated)")
    for label, before, after in zip(("states", "actions", "noise"), arguments, copies, strict=True):
        if not np.array_equal(before, after):
            raise ValueError(f"{name}.step changed its {label} argument; work on a copy")
    following, rewards, terminated = result
    _check_shape(f"{name}.step's next states", following, states.shape)
    _check_shape(f"{name}.step's rewards", rewards, (count,))
    _check_flags(f"{name}.step's terminated flags", terminated, count)
    if np.isneginf(rewards).any():
        raise ValueError(f"{name}.step's reward is -inf; forbid such actions through allowed")
    checks.finite_array(f"{name}.step's reward", rewards)
    if problem.horizon is not None:
        check_dates(problem, states, following, terminated)
    return np.asarray(following, dtype=float), terminated


def _visited_states(problem: Problem, rng: np.random.Generator, strict: bool) -> Array:
    layers = [np.asarray(problem.model.initial_states(_PATHS, rng), dtype=float)]
    for _ in range(_STEPS):
        following, terminated = _checked_step(problem, layers[-1], rng)
        if terminated.all():
            break
        try:
            problem.state_rows.parse(
                following[~terminated], f"{type(problem.model).__name__}.step's next state"
            )
        except ValueError as error:
            if strict:
                raise
            notices.warn(f"After {len(layers)} random steps, {error}", stacklevel=2)
            break
        layers.append(rng.choice(following[~terminated], _PATHS))
    return np.unique(np.vstack(layers), axis=0)


def _spread_states(problem: Problem, rng: np.random.Generator) -> Array:
    """States like those that a fit samples, less any at which the model makes no sense."""
    name, rows = type(problem.model).__name__, problem.state_rows
    if not problem.can_sample_states:
        return np.empty((0, rows.size))
    states = problem.model.states_at(rng.random((_SPREAD_STATES, rows.size)))
    _check_shape(f"{name}.states_at", states, (_SPREAD_STATES, rows.size))
    checks.finite_array(f"{name}.states_at's state", states)
    return steppable(problem, states.astype(float))


def _check_flags(name: str, flags: Array, count: int) -> None:
    _check_shape(name, flags, (count,))
    if flags.dtype != bool:
        raise ValueError(f"{name} must have dtype bool")


def _check_shape(name: str, value: Array, shape: tuple[int, ...]) -> None:
    if not isinstance(value, np.ndarray) or value.shape != shape:
        raise ValueError(
            f"{name} must be an array of shape {shape} for {shape[0]} states; "
            f"got {type(value).__name__} of shape {np.shape(value)}"
        )
