"""Distributions of states: uniform, initial, a policy's visits, simulated paths, or a user's."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from falp.agents.evaluation import Behaviour, behaviour_of
from falp.agents.lookahead import continue_actions
from falp.agents.values import dates_of
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.model import Model

_BORROWED_SHARE = 0.15
_STATES_A_WEIGHT = 5
_EXPLORATION = 0.2
_SURVIVAL_TRIES = 20


def check_distribution(name: str, distribution: Any) -> Any:
    if distribution is None or callable(distribution) or hasattr(distribution, "predict"):
        return distribution
    if isinstance(distribution, str):
        return checks.choice(name, distribution, ["uniform", "initial"])
    raise ValueError(
        f'{name} must be "uniform", "initial", a policy with predict, or a function '
        f"(count, rng) -> states; got {distribution!r:.80}"
    )


def draw_states(
    model: Model, name: str, distribution: Any, count: int, rng: np.random.Generator
) -> Array:
    """`count` states. The default is uniform or, with a horizon, simulated paths."""
    if distribution is None and model.horizon is not None:
        return path_states(model, None, count, rng)
    if distribution is None or distribution == "uniform":
        states = model.sample_states(count, rng)
        if model.horizon is not None:
            states[:, -1] = np.arange(count) % model.horizon
        return states
    if distribution == "initial":
        return np.asarray(model.initial_states(count, rng), dtype=float)
    if hasattr(distribution, "predict"):
        return visited_states(model, behaviour_of(distribution, model, name), count, rng)
    return model.state_rows.parse_exactly(distribution(count, rng), count, f"{name}'s sample")


def exploring(policy: Any, rng: np.random.Generator) -> Behaviour:
    """`policy`, except for a share of uniformly random actions."""

    def decide(states: Array) -> Array:
        random = policy.model.action_rows.sample(len(states), rng)
        return np.where(rng.random((len(states), 1)) < _EXPLORATION, random, policy.decide(states))

    return decide


def visited_states(
    model: Model,
    behaviour: Behaviour,
    count: int,
    rng: np.random.Generator,
    starts: Callable[[int, np.random.Generator], Array] | None = None,
) -> Array:
    """States in proportion to their discounted visits: each step restarts with 1 - discount."""
    if model.horizon is not None:
        return path_states(model, behaviour, count, rng)
    starts = starts or model.initial_states
    steps = min(math.ceil(4 / (1 - model.discount)), max(count // 32, 1))
    states = np.array(starts(math.ceil(count / steps), rng), dtype=float)
    visits = []
    for _ in range(steps):
        visits.append(states)
        noise = model.draw_noise(len(states), rng)
        states, _, terminated = model.step(states, behaviour(states), noise)
        restart = terminated | (rng.random(len(states)) > model.discount)
        if restart.any():
            states[restart] = starts(int(restart.sum()), rng)
    return rng.permutation(np.concatenate(visits))[:count]


def path_states(
    model: Model, behaviour: Behaviour | None, count: int, rng: np.random.Generator
) -> Array:
    """Live states from simulated paths, equally many at every date.

    A path that ends is replaced by a copy of a survivor, so late dates are never short of states.
    Some states are borrowed from other dates, because early ones lie too close together to fit on.
    """
    dates = model.horizon or 1
    paths = math.ceil(count / dates)
    layers = [np.asarray(model.initial_states(paths, rng), dtype=float)]
    for _ in range(1, dates):
        layers.append(_survivors(model, behaviour, layers[-1], rng))
    states = np.stack(layers, axis=1)
    borrowed = rng.random((paths, dates)) < _BORROWED_SHARE
    states[borrowed] = rng.choice(states.reshape(paths * dates, -1), int(borrowed.sum()))
    states[:, :, -1] = np.arange(dates)
    return states.reshape(paths * dates, -1)[:count]


def by_date(model: Model, states: Array, n_weights: int = 0) -> list[Array]:
    """The live states of each date. One with too few for its weights borrows from the nearest."""
    states = states[~model.is_terminal(states)]
    dates = dates_of(model, states)
    states = states[np.argsort(dates, kind="stable")]
    edges = np.searchsorted(np.sort(dates), np.arange((model.horizon or 1) + 1))
    least, layers = min(_STATES_A_WEIGHT * n_weights, len(states)), []
    for date, (first, last) in enumerate(pairwise(edges)):
        if last - first < least:
            first = np.clip((first + last - least) // 2, 0, len(states) - least)
            last = first + least
        layers.append(states[first:last].copy())
        layers[-1][:, -1] = date
    return layers


def _survivors(
    model: Model, behaviour: Behaviour | None, states: Array, rng: np.random.Generator
) -> Array:
    count, found = len(states), []
    for _ in range(_SURVIVAL_TRIES):
        if model.stop_action is not None:
            actions = continue_actions(model, count)
        else:
            actions = behaviour(states) if behaviour else model.action_rows.sample(count, rng)
        following, _, terminated = model.step(states, actions, model.draw_noise(count, rng))
        found.append(following[~terminated])
        if sum(map(len, found)) > count / 2:
            break
    alive = np.concatenate(found)[:count]
    if not len(alive):
        # No path gets this far, so any states will do; these keep the fit well posed.
        alive = model.sample_states(count, rng)
        alive[:, -1] = states[0, -1] + 1
    return np.concatenate([alive, rng.choice(alive, count - len(alive))])
