"""Whether two models describe the same problem, judged by how they behave."""

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.model import Model, uniforms

_PROBES = 64


def probes(model: Model) -> dict[str, Array]:
    """States, actions and uniform numbers on which to compare problems."""
    rng = np.random.default_rng(0)
    states = [model.initial_states(_PROBES // 4, rng)]
    while sum(map(len, states)) < _PROBES:
        actions = model.action_rows.sample(len(states[0]), rng)
        states.append(model.step(states[-1], actions, model.draw_noise(len(actions), rng))[0])
    if model.state_rows.bounded:
        states.append(model.sample_states(_PROBES, rng))
    if model.state_rows.count <= 100_000:
        states += [model.state_rows.grid(100_000)] * 8
    rows = np.concatenate(states).astype(float)
    return {
        "states": rows,
        "actions": model.action_rows.sample(len(rows), rng),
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
    return at | outline(model) | behaviour(model, at)


def require_match(known: dict[str, Array], model: Model, name: str, remedy: str) -> None:
    """Refuse a model that differs from the fingerprint in anything but where it starts."""
    for describe in (outline, lambda model: behaviour(model, known)):
        for aspect, values in describe(model).items():
            expected = known[aspect]
            if values.shape != expected.shape or not np.allclose(values, expected, 1e-6, 1e-9):
                raise ValueError(
                    f"{name} does not match the problem that the agent was fitted to: it differs "
                    f"in its {aspect}. Pass that problem, or {remedy}."
                )


def require_same_problem(fitted: Model, model: Model, name: str, remedy: str) -> None:
    if model is not fitted:
        require_match(fingerprint(fitted), model, name, remedy)
