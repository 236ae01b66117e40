"""Distributions of states: uniform, initial, a policy's visits, simulated paths, or a user's."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from falp.agents.core.fit import Behaviour, Distribution
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.rollouts import Step, fresh_noise, restarting, rollout
from falp.envs.core import Array, Problem, random_actions, within_limits
from falp.envs.core.actions import has_a_choice, steppable
from falp.utils import checks

# This share of a date's states is borrowed from other dates.
_BORROWED_SHARE = 0.15
# With fewer states for each weight than this, a date's fit swings between its states.
_STATES_PER_WEIGHT = 5
# Visits come from at least this many paths, which are cut off at this length if that gives enough.
_LEAST_PATHS = 32
_LONGEST_PATH = 2000
# An entry multiplies if its median is this factor from both ends of its range.
_FOLD = 4.0
# Jitter may take such an entry this factor below its lowest sampled value.
_LOWER = 10.0
# A short path has this many steps.
_WALK = 40
# In this share of the jittered states, one entry moves by so many deviations.
_FAR_SHARE = 0.2
_FAR_JITTER = 3.0
# A step at which most paths end is taken again up to this many times.
_SURVIVAL_RETRIES = 19
# The logarithm of the noise's size has this deviation, since a few large errors show the way back.
_SIZE_SPREAD = 0.7
# The noise on an action has a scale of at most this share of the action's range.
_MOST_SCALE = 1 / 4


def check_distribution(name: str, distribution: Any) -> Distribution:
    if distribution is None or callable(distribution) or hasattr(distribution, "predict"):
        return distribution
    if isinstance(distribution, str):
        return checks.choice(name, distribution, ["uniform", "initial"])
    raise ValueError(
        f'{name} must be "uniform", "initial", a policy with predict, or a function '
        f"(count, rng) -> states; got {distribution!r:.80}"
    )


def draw_states(
    problem: Problem, name: str, distribution: Distribution, count: int, rng: np.random.Generator
) -> Array:
    """`count` states. The default is uniform or, with a horizon, simulated paths."""
    if distribution is None and problem.horizon is not None:
        return path_states(problem, None, count, rng)
    if distribution is None or distribution == "uniform":
        states = problem.model.sample_states(count, rng)
        if problem.horizon is not None:
            states[:, -1] = np.arange(count) % problem.horizon
        return with_a_choice(problem, states, rng)
    if isinstance(distribution, str):
        return np.asarray(problem.model.initial_states(count, rng), dtype=float)
    if hasattr(distribution, "predict"):
        return visited_states(problem, Foreign(distribution, problem, name), count, rng)
    return problem.state_rows.parse_exactly(distribution(count, rng), count, f"{name}'s sample")


def with_a_choice(problem: Problem, states: Array, rng: np.random.Generator) -> Array:
    """`states`, with copies of the others in place of those that allow no action."""
    if problem.constrained and not (live := has_a_choice(problem, states)).all():
        states[~live] = rng.choice(states[live], (~live).sum())
    return states


def visited_states(
    problem: Problem, behaviour: Behaviour, count: int, rng: np.random.Generator
) -> Array:
    """`count` states in proportion to their discounted visits."""
    if problem.horizon is not None:
        return path_states(problem, behaviour, count, rng)
    # Paths must be long enough to forget their start, even if most of their states then go unused.
    longest = max(count // _LEAST_PATHS, _LONGEST_PATH if problem.batched else 1)
    steps = min(math.ceil(4 * problem.effective_horizon), longest)
    starts = problem.model.initial_states(max(math.ceil(count / steps), _LEAST_PATHS), rng)
    visits = []
    endings = 0
    for step in _discounted_walk(problem, behaviour, starts, steps, rng):
        visits.append(step.states)
        endings += step.terminated.sum()
        # Where episodes are short, a few of them are as good as the discount's whole reach.
        if endings > 4 * len(starts) and len(visits) * len(starts) >= count:
            break
    return rng.permutation(np.concatenate(visits))[:count]


def walked_states(
    problem: Problem,
    behaviour: Behaviour,
    count: int,
    earlier: Array | None,
    rng: np.random.Generator,
) -> Array:
    """As `visited_states`, from many short paths. Most go on from some of the `earlier` states."""
    if problem.horizon is not None:
        return path_states(problem, behaviour, count, rng)
    paths = math.ceil(count / _WALK)
    starts = np.array(problem.model.initial_states(paths, rng), dtype=float)
    if earlier is not None:
        starts[paths // 5 :] = rng.choice(earlier[len(earlier) // 2 :], paths - paths // 5)
    walk = _discounted_walk(problem, behaviour, starts, _WALK, rng)
    return np.concatenate([step.states for step in walk])[:count]


def _discounted_walk(
    problem: Problem, behaviour: Behaviour, starts: Array, steps: int, rng: np.random.Generator
) -> Iterator[Step]:
    """Paths that restart with chance 1 - discount weigh states as the return does."""
    path = rollout(problem, behaviour, starts, fresh_noise(problem, rng), steps, True)
    return restarting(problem, path, rng, problem.discount)


def jittered(
    problem: Problem, states: Array, wide: Array, size: float, rng: np.random.Generator
) -> Array:
    """`states`, with noise of `size` times each entry's deviation, and now and then far more.

    A policy keeps some combinations of entries nearly fixed, so its own states would not show how
    the value changes with those. No entry leaves the range that these and the `wide` states span,
    except that one which multiplies may fall lower. Values are poorly fitted at the edge of a
    sample, and that edge must not lie where a path could start a spiral to ruin.
    """
    logged = multiplying_entries(problem, wide)
    both = np.vstack([states, wide])
    low, high = both.min(axis=0), both.max(axis=0)
    moved = states.copy()
    low[logged] = np.maximum(low / _LOWER, problem.state_rows.low)[logged]
    moved[:, logged] = np.log(np.maximum(states[:, logged], 1e-300))
    spread = moved.std(axis=0)
    spread[logged] = np.log(wide[:, logged]).std(axis=0)
    sizes = size + _FAR_JITTER * (rng.random(states.shape) < _FAR_SHARE / states.shape[1])
    moved += sizes * spread * rng.normal(size=states.shape)
    moved[:, logged] = np.exp(moved[:, logged])
    whole = (states % 1 == 0).all(axis=0)
    moved = np.clip(np.where(whole, np.floor(moved + rng.random(moved.shape)), moved), low, high)
    if problem.horizon is not None:
        moved[:, -1] = states[:, -1]
    moved = steppable(problem, moved)
    return np.vstack([moved, states[len(moved) :]])


def multiplying_entries(problem: Problem, states: Array) -> Array:
    """The entries that are positive, and spread over orders of magnitude as wealth may be."""
    low, middle, high = np.quantile(states, [0.02, 0.5, 0.98], axis=0)
    spread = (middle > _FOLD * low) & (high > _FOLD * middle) & (states % 1 != 0).any(axis=0)
    return np.flatnonzero(spread & (states > 0).all(axis=0) & (not problem.exchangeable))


def path_states(
    problem: Problem, behaviour: Behaviour | None, count: int, rng: np.random.Generator
) -> Array:
    """Live states from simulated paths, equally many at every date.

    A path that ends is replaced by a copy of a survivor, so late dates are never short of states.
    At early dates all paths are still near the start, which would leave the fit undetermined
    around them. So a share of each date's states is borrowed from other dates.
    """
    dates = problem.dates
    paths = math.ceil(count / dates)
    layers = [np.asarray(problem.model.initial_states(paths, rng), dtype=float)]
    lasting = (
        problem.stopping.wait_actions if problem.stopping else _persistent(problem, layers[0], rng)
    )
    behaviour = behaviour or lasting
    for step in rollout(problem, behaviour, layers[0], fresh_noise(problem, rng), dates - 1):
        layers.append(_survivors(problem, (behaviour, lasting), step, rng))
        step.successors = layers[-1]
        step.going_on[:] = True
    states = np.stack(layers, axis=1)
    borrowed = rng.random((paths, dates)) < _BORROWED_SHARE
    states[borrowed] = rng.choice(states.reshape(paths * dates, -1), int(borrowed.sum()))
    states[:, :, -1] = np.arange(dates)
    return with_a_choice(problem, states.reshape(paths * dates, -1)[:count], rng)


def _persistent(problem: Problem, starts: Array, rng: np.random.Generator) -> Behaviour:
    """Random actions, of which each path repeats one favourite with a probability of its own.

    Independent random actions never do one thing for long, such as saving stock for the last dates.
    """
    favourites = random_actions(problem, starts, rng)
    loyalty = rng.random(len(starts)) ** 0.5

    def decide(states: Array) -> Array:
        loyal = (rng.random(len(states)) < loyalty) & problem.model.allowed(states, favourites)
        return np.where(loyal[:, None], favourites, random_actions(problem, states, rng))

    return decide


def by_date(problem: Problem, states: Array, n_weights: int = 0) -> list[Array]:
    """The live states of each date. One with too few for its weights borrows from the nearest."""
    states = states[~problem.model.is_terminal(states)]
    dates = problem.dates_of(states)
    states = states[np.argsort(dates, kind="stable")]
    edges = np.searchsorted(np.sort(dates), np.arange(problem.dates + 1))
    least = min(_STATES_PER_WEIGHT * n_weights, len(states))
    layers = []
    for date, (first, last) in enumerate(pairwise(edges)):
        if last - first < least:
            first = np.clip((first + last - least) // 2, 0, len(states) - least)
            last = first + least
        layers.append(states[first:last].copy())
        layers[-1][:, -1] = date
    return layers


def _survivors(
    problem: Problem, behaviours: Sequence[Behaviour], step: Step, rng: np.random.Generator
) -> Array:
    """As many live successors as `step` has rows.

    If most end, the step is taken again. A later behaviour is tried only if none has survived.
    """
    count = len(step.states)
    alive = step.successors[~step.terminated]
    for behaviour in behaviours:
        for _ in range(_SURVIVAL_RETRIES):
            if len(alive) > count / 2:
                break
            (again,) = rollout(problem, behaviour, step.states, fresh_noise(problem, rng), 1)
            alive = np.concatenate([alive, again.successors[~again.terminated]])[:count]
        if len(alive):
            break
    if not len(alive):
        # No path gets this far, so any states will do; these keep the fit well posed.
        alive = problem.model.sample_states(count, rng)
        alive[:, -1] = step.time + 1
    return np.concatenate([alive, rng.choice(alive, count - len(alive))])


@dataclass
class Exploring:
    """A behaviour with noise on its actions, to reach the states around those that it visits.

    Amounts get normal noise of `size` times a `scale`, which follows the deviation of the
    behaviour's own actions. A share of the actions may also be replaced by random ones.
    """

    problem: Problem
    behaviour: Behaviour
    rng: np.random.Generator
    size: float = 0.0
    random_share: float = 0.0
    least_scale: float = 1e-3  # This is a share of the action's range.

    def __post_init__(self) -> None:
        rows = self.problem.action_rows
        span = rows.high - rows.low
        # Noise on a whole number has no effect until it is large enough to change the number.
        whole = 1.5 * rows.integer * np.minimum(span / 3, 1)
        self.scale = self._least = np.maximum(self.least_scale * span, whole)
        self._most = np.maximum(_MOST_SCALE * span, self._least)

    def __call__(self, states: Array) -> Array:
        actions = self.behaviour(states)
        if self.size:
            spread = self.problem.action_rows.spread_of(actions, 0.1)
            self.scale = 0.8 * self.scale + 0.2 * np.clip(spread, self._least, self._most)
            sizes = self.rng.lognormal(0.0, _SIZE_SPREAD, (len(states), 1))
            actions = self.perturbed(states, actions, self.size * sizes)
        if self.random_share and (random := self.rng.random(len(states)) < self.random_share).any():
            actions = actions.copy()
            actions[random] = random_actions(self.problem, states[random], self.rng)
        return actions

    def perturbed(self, states: Array, actions: Array, size: Array | float) -> Array:
        wanted = actions + size * self.scale * self.rng.normal(size=actions.shape)
        return within_limits(self.problem, states, self.problem.action_rows.nearest(wanted))
