"""Whether two models describe the same problem, judged by how they behave."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from falp.envs.core.actions import random_actions, steppable, within_limits
from falp.envs.core.noise import uniforms
from falp.envs.core.problem import Problem, TranslatedModel
from falp.envs.core.spaces import SpaceRows
from falp.utils.checks import Array

_PROBES = 64


def probes(problem: Problem) -> dict[str, Array]:
    """States, actions and uniform numbers on which to compare problems."""
    rng = np.random.default_rng(0)
    states = [problem.model.initial_states(_PROBES // 4, rng)]
    while sum(map(len, states)) < _PROBES:
        actions = random_actions(problem, states[-1], rng)
        following, _, ended = problem.model.step(
            states[-1], actions, problem.draw_noise(len(actions), rng)
        )
        states.append(np.where(ended[:, None], states[-1], following))
    if problem.state_rows.bounded:
        states.append(steppable(problem, problem.model.sample_states(_PROBES, rng)))
    if problem.state_rows.count <= 100_000:
        states += [steppable(problem, problem.state_rows.grid(100_000))] * 8
    rows = np.concatenate(states).astype(float)
    return {
        "states": rows,
        "actions": random_actions(problem, rows, rng),
        "uniform": uniforms(rng, (len(rows), problem.noise_dim)),
    }


def spaces_outline(states: SpaceRows, actions: SpaceRows) -> dict[str, Array]:
    return {
        "observation space": np.array([*states.low, *states.high, states.integer]),
        "action space": np.array([*actions.low, *actions.high, actions.integer]),
    }


def outline(problem: Problem) -> dict[str, Array]:
    return spaces_outline(problem.state_rows, problem.action_rows) | {
        "discount": np.array([problem.discount]),
        "horizon or noise": np.array([problem.horizon or 0, problem.noise_dim]),
    }


def permissions(problem: Problem, at: dict[str, Array]) -> dict[str, Array]:
    tried = np.roll(at["actions"], 1, axis=0), at["actions"]
    return {
        "allowed actions": np.append(*(problem.model.allowed(at["states"], each) for each in tried))
    }


def limits(problem: Problem, at: dict[str, Array]) -> dict[str, Array]:
    """A raised limit forbids no action that was allowed, but cuts the largest one back less."""
    states = at["states"][:_PROBES]
    largest = np.tile(problem.action_rows.high, (len(states), 1))
    return {"limits on actions": within_limits(problem, states, largest)}


def behaviour(problem: Problem, at: dict[str, Array]) -> dict[str, Array]:
    following, rewards, terminated = problem.model.step(
        at["states"], at["actions"], problem.noise(at["uniform"])
    )
    return {
        "transitions": np.column_stack([following, terminated]),
        "rewards": np.append(rewards, problem.mean_rewards(at["states"], at["actions"])),
    }


def fingerprint(problem: Problem) -> dict[str, Array]:
    if isinstance(problem.model, TranslatedModel):
        starts = problem.model.initial_states(1, np.random.default_rng(0))
        return {"states": starts} | _signature(problem)
    at = probes(problem)
    return (
        at
        | outline(problem)
        | permissions(problem, at)
        | behaviour(problem, at)
        | limits(problem, at)
    )


def _signature(problem: Problem) -> dict[str, Array]:
    own = problem.model.signature if isinstance(problem.model, TranslatedModel) else {}
    timing = np.array([problem.discount, problem.horizon or 0])
    return {"kind of model": np.array([bool(own)]), "discount or horizon": timing} | own


def require_match(known: dict[str, Array], problem: Problem, name: str, remedy: str) -> None:
    """Refuse a model that differs from the fingerprint in anything but where it starts."""
    # A model with both `noise` and `noise_cases` drew from the first until version 0.3.
    aspect = _difference(known, problem)
    if aspect and _difference(known, replace(problem, noise=problem.model.noise)):
        raise ValueError(
            f"{name} does not match the problem that the agent was fitted to: it differs in its "
            f"{aspect}. Pass that problem, or {remedy}."
        )


def _difference(known: dict[str, Array], problem: Problem) -> str | None:
    if "kind of model" in known or isinstance(problem.model, TranslatedModel):
        for aspect, values in _signature(problem).items():
            expected = known.get(aspect, np.empty(0))
            if values.shape != expected.shape or not np.allclose(values, expected, 1e-11, 1e-11):
                return aspect
        return None
    tests: list[Callable[[Problem], dict[str, Array]]] = [
        outline,
        partial(permissions, at=known),
        partial(behaviour, at=known),
    ]
    if "limits on actions" in known:  # Files before format version 5 lack them.
        tests.append(partial(limits, at=known))
    for aspects_of in tests:
        for aspect, values in aspects_of(problem).items():
            expected = known.get(aspect, np.ones(values.shape))  # older files allow every action
            if values.shape != expected.shape or not np.allclose(
                values, expected, 1e-6, 1e-9, equal_nan=True
            ):
                return aspect
    return None


def require_same_problem(fitted: Problem, problem: Problem, name: str, remedy: str) -> None:
    if problem.model is not fitted.model:
        require_match(fingerprint(fitted), problem, name, remedy)


def require_same_spaces(
    fitted: Problem, states: SpaceRows, actions: SpaceRows, name: str, remedy: str
) -> None:
    known = outline(fitted)
    for aspect, given in spaces_outline(states, actions).items():
        if not np.array_equal(known[aspect], given):
            raise ValueError(
                f"{name} has another {aspect} than the agent. Pass its own, or {remedy}."
            )
