"""Whether two models describe the same problem, judged by how they behave."""

from functools import partial

import numpy as np

from falp.envs.core.actions import random_actions, steppable
from falp.envs.core.checks import Array
from falp.envs.core.model import Model
from falp.envs.core.points import uniforms

_PROBES = 64


def probes(model: Model) -> dict[str, Array]:
    """States, actions and uniform numbers on which to compare problems."""
    rng = np.random.default_rng(0)
    states = [model.initial_states(_PROBES // 4, rng)]
    while sum(map(len, states)) < _PROBES:
        actions = random_actions(model, states[-1], rng)
        following, _, ended = model.step(states[-1], actions, model.draw_noise(len(actions), rng))
        states.append(np.where(ended[:, None], states[-1], following))
    if model.state_rows.bounded:
        states.append(steppable(model, model.sample_states(_PROBES, rng)))
    if model.state_rows.count <= 100_000:
        states += [steppable(model, model.state_rows.grid(100_000))] * 8
    rows = np.concatenate(states).astype(float)
    return {
        "states": rows,
        "actions": random_actions(model, rows, rng),
        "uniform": uniforms(rng, (len(rows), model.noise_dim)),
    }


def outline(model: Model) -> dict[str, Array]:
    states, actions = model.state_rows, model.action_rows
    return {
        "observation space": np.array([*states.low, *states.high, states.integer]),
        "action space": np.array([*actions.low, *actions.high, actions.integer]),
        "discount": np.array([model.discount]),
        "horizon or noise": np.array([model.horizon or 0, model.noise_dim]),
    }


def permissions(model: Model, at: dict[str, Array]) -> dict[str, Array]:
    tried = np.roll(at["actions"], 1, axis=0), at["actions"]
    return {"allowed actions": np.append(*(model.allowed(at["states"], each) for each in tried))}


def behaviour(model: Model, at: dict[str, Array]) -> dict[str, Array]:
    following, rewards, terminated = model.step(
        at["states"], at["actions"], model.noise(at["uniform"])
    )
    return {
        "transitions": np.column_stack([following, terminated]),
        "rewards": np.append(rewards, model.expected_rewards(at["states"], at["actions"])),
    }


def fingerprint(model: Model) -> dict[str, Array]:
    at = probes(model)
    return at | outline(model) | permissions(model, at) | behaviour(model, at)


def require_match(known: dict[str, Array], model: Model, name: str, remedy: str) -> None:
    """Refuse a model that differs from the fingerprint in anything but where it starts."""
    for describe in (outline, partial(permissions, at=known), partial(behaviour, at=known)):
        for aspect, values in describe(model).items():
            expected = known.get(aspect, np.ones(values.shape))  # older files allow every action
            if values.shape != expected.shape or not np.allclose(values, expected, 1e-6, 1e-9):
                raise ValueError(
                    f"{name} does not match the problem that the agent was fitted to: it differs "
                    f"in its {aspect}. Pass that problem, or {remedy}."
                )


def require_same_problem(fitted: Model, model: Model, name: str, remedy: str) -> None:
    if model is not fitted:
        require_match(fingerprint(fitted), model, name, remedy)


def require_same_spaces(fitted: Model, model: Model, name: str, remedy: str) -> None:
    known, given = outline(fitted), outline(model)
    for aspect in ("observation space", "action space"):
        if not np.array_equal(known[aspect], given[aspect]):
            raise ValueError(
                f"{name} has another {aspect} than the agent. Pass its own, or {remedy}."
            )
