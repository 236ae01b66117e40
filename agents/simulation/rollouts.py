"""The loop that runs a behaviour in a model, and the returns of its paths."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from falp.agents.core.fit import Behaviour
from falp.agents.core.streams import Purpose, stream
from falp.agents.simulation.foreign import Foreign
from falp.envs.core import Array, Problem
from falp.envs.core.noise import uniforms
from falp.utils import deadline, notices

# This takes the numbers of the paths that are still running, and gives a row of noise for each.
PathNoise = Callable[[Array], Array]
# This many paths are simulated at once.
_BLOCK = 10_000
# A path whose rewards come late may be followed for this many times its usual length.
LONGER = 3
# Rewards count as late if the last ones are this many times the usual ones.
_GROWTH = 2.0
# Growth is judged over windows of steps, this many to a usual path.
_WINDOWS = 8
# If the discount at the cut is above this, the tail is estimated from a whole window of rewards.
_MUCH_LEFT = 0.06
# Once the discounted rewards have grown by this factor, a path is cut off all the same.
_RUNAWAY = 1e6
NEGLIGIBLE_DISCOUNT = 1e-4
_MAX_STEPS = 1_000_000
# With no discount, an episode that outlasts this many steps is taken to be endless.
EPISODE_STEPS = 50_000


@dataclass(frozen=True)
class ByPath:
    """A behaviour that takes the states, and also the number of the path that each is on."""

    decide: Callable[[Array, Array], Array]


@dataclass(eq=False)
class Step:
    """One step of all running paths. Before the next, the caller may end or restart some."""

    time: int
    # This gives each row's position among the starting states.
    paths: Array
    states: Array
    actions: Array
    noise: Array
    rewards: Array
    successors: Array
    terminated: Array
    # These rows take another step. At first they are the ones that have not terminated.
    going_on: Array
    restarted: Array | None = None

    def restart(self, rows: Array, states: Array) -> None:
        """Let these rows go on from other states."""
        self.successors = np.array(self.successors, dtype=float)
        self.successors[rows] = states
        self.going_on[rows] = True
        self.restarted = self.paths[rows]


# This is shown each step that counts, with the number of the first path of its block.
Watcher = Callable[[Step, int], None]


def rollout(
    problem: Problem,
    behaviour: Behaviour | ByPath,
    states: Array,
    noise: PathNoise,
    steps: int | None = None,
    mean_rewards: bool = False,
) -> Iterator[Step]:
    """Step all paths together until they end, or for at most `steps`.

    With `mean_rewards`, a reward is the mean one where that is cheap, since it varies far less.
    """
    advance = partial(smooth_step, problem) if mean_rewards else problem.step
    states, paths = np.asarray(states, dtype=float), np.arange(len(states))
    memory = behaviour.memory(states) if isinstance(behaviour, Foreign) else None
    acting = ByPath(memory.decide) if memory else behaviour
    for now in itertools.count() if steps is None else range(steps):
        if not len(paths):
            return
        deadline.check()
        drawn = noise(paths)
        actions = acting.decide(states, paths) if isinstance(acting, ByPath) else acting(states)
        successors, rewards, terminated = advance(states, actions, drawn)
        step = Step(
            now, paths, states, actions, drawn, rewards, successors, terminated, ~terminated
        )
        yield step
        if memory and step.restarted is not None:
            memory.forget(step.restarted)
        states = step.successors
        if not step.going_on.all():
            kept = np.flatnonzero(step.going_on)
            states = states.take(kept, axis=0)
            paths = paths[kept]


def restarting(
    problem: Problem, path: Iterable[Step], rng: np.random.Generator, survival: float = 1.0
) -> Iterator[Step]:
    """A path that ends starts again. So does any other, unless it survives the step by chance."""
    for step in path:
        ended = step.terminated
        if survival < 1:
            ended = ended | (rng.random(len(ended)) > survival)
        if ended.any():
            step.restart(ended, problem.model.initial_states(int(ended.sum()), rng))
        yield step


def smooth_step(
    problem: Problem, states: Array, actions: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """`step`, with the mean reward in place of the drawn one where that is cheap."""
    if (form := problem.affine) is None:
        return problem.step(states, actions, noise)
    successors = form.next_states(states, actions, noise)
    ended = np.zeros(len(states), bool)
    return successors, problem.mean_rewards(states, actions), ended


def fresh_noise(problem: Problem, rng: np.random.Generator) -> PathNoise:
    return lambda paths: problem.draw_noise(len(paths), rng)


def common_noise(problem: Problem, rng: np.random.Generator, count: int) -> PathNoise:
    """Ended paths draw too, so that no policy shifts the noise of another path."""
    return lambda paths: problem.noise(uniforms(rng, (count, problem.noise_dim))[paths])


@dataclass(frozen=True, eq=False)
class Score:
    """What `evaluate` returns.

    Attributes:
        mean: The mean discounted return or, with `average`, the mean reward of a step.
        stderr: Its standard error.
        returns: Each episode's return. `Score.of(a.returns - b.returns)` is a paired comparison.
        estimated: Whether it comes from a log, and not from the problem itself. `stderr` then also
            covers the log's sampling error, but not a bias in what was learned from it.

    Examples:
        >>> falp.Score.of(np.array([1.0, 3.0]))
        Score(mean=2.0, stderr=1.0)
    """

    mean: float
    stderr: float
    returns: Array = field(repr=False)
    estimated: bool = False

    def __repr__(self) -> str:
        return f"Score(mean={self.mean}, stderr={self.stderr}{', estimated=True' * self.estimated})"

    @classmethod
    def of(cls, returns: Array) -> "Score":
        spread = returns.std(ddof=1) if len(returns) > 1 else math.nan
        return cls(float(returns.mean()), float(spread / math.sqrt(len(returns))), returns)


def discount_of(policy: Any) -> float | None:
    # The model that such an agent learned has a discount just below 1, which is not the user's.
    if getattr(policy, "discount", None) == 1:
        return 1.0
    return getattr(getattr(policy, "model", None), "discount", getattr(policy, "gamma", None))


def simulate(
    decide: Behaviour,
    problem: Problem,
    episodes: int,
    seed: int | None,
    purpose: Purpose,
    negligible: float = NEGLIGIBLE_DISCOUNT,
    mean_rewards: bool = False,
    time_limit: int | None = None,
    watcher: Watcher | None = None,
    cut: int | None = None,
) -> Score:
    """The returns of new paths. A `time_limit` is for a problem with no discount.

    With a `cut`, the same paths are followed for no more steps than that.
    """
    steps = time_limit or path_length(problem, negligible)
    blocks = []
    for first in range(0, episodes, _BLOCK):
        count = min(_BLOCK, episodes - first)
        rng = stream(purpose, seed, first)
        starts = problem.model.initial_states(count, rng)
        noise = common_noise(problem, rng, count)
        longest = steps if problem.discount == 1 else LONGER * steps
        path = rollout(problem, decide, starts, noise, min(longest, cut or longest), mean_rewards)
        if watcher is not None:
            path = _watched(path, watcher, first)
        if problem.effective_horizon == np.inf and time_limit is None:
            path = _refusing_endless(path)
        elif purpose is Purpose.EVALUATION and longest > steps:
            path = _warning_of_growth(problem, path, steps)
        blocks.append(path_returns(problem, path, count, steps))
    return Score.of(np.concatenate(blocks))


def _watched(path: Iterable[Step], watcher: Watcher, first: int) -> Iterator[Step]:
    for step in path:
        watcher(step, first)
        yield step


def path_returns(problem: Problem, path: Iterable[Step], count: int, steps: int) -> Array:
    """The discounted return of each of `count` paths, which are cut off after `steps`.

    A rollout that is longer is followed further if its rewards are late: if none has come yet, or
    if they grow nearly as fast as their discount falls. What is then left is extrapolated.
    """
    returns = np.zeros(count)
    discount = problem.discount
    endless = problem.horizon is None and discount < 1
    tail = np.zeros(count)
    # If much of the return lies beyond the cut, one reward is too noisy to stand for it.
    window = max(steps // _WINDOWS, 1) if discount**steps > _MUCH_LEFT else 1
    usual = np.zeros(count)
    sizes = list[float]()
    largest = 0.0
    recent = np.zeros(count)
    for step in path:
        rewards = discount**step.time * step.rewards
        returns[step.paths] += rewards
        sizes.append(np.abs(rewards).sum())
        if not endless or step.time < steps - window:
            continue
        if step.time < steps:
            usual[step.paths] += step.rewards / window
        if step.time < steps - 1:
            continue
        # Cutting a path off would bias its return, so its last rewards are taken to go on.
        later = discount**step.time * usual[step.paths] if step.time < steps else rewards
        tail[:] = 0.0
        tail[step.paths] = ~step.terminated * later * discount / (1 - discount)
        if step.time == steps - 1 and not are_late(np.array(sizes), discount):
            return returns + tail
        # If they outgrow it, the return is plainly huge, and going on could only overflow.
        largest = largest or max(sizes)
        if sizes[-1] > _RUNAWAY * largest:
            return returns + tail
        if step.time >= (LONGER - 1) * steps:
            recent[step.paths] += rewards
            recent[step.paths[step.terminated]] = 0.0
    if endless and len(sizes) == LONGER * steps:
        tail = recent * extrapolation(np.array(sizes))
    return returns + tail


def are_late(sizes: Array, discount: float) -> bool:
    """Whether the last of these sizes of discounted rewards weigh far more than steady ones would.

    Rewards may come in cycles, so this is judged over a window of steps.
    """
    steps = len(sizes)
    window = max(len(sizes) // _WINDOWS, 1)
    steady = discount ** (steps - window) - discount**steps
    return bool(sizes[-window:].sum() >= _GROWTH * steady * sizes.sum())


def extrapolation(sizes: Array) -> float:
    """What follows a longer path, as a multiple of its last part, if the parts keep their ratio."""
    before, last = sizes.reshape(LONGER, -1).sum(axis=1)[-2:]
    return float(last / (before - last)) if last < before else 0.0


def path_length(problem: Problem, negligible: float = NEGLIGIBLE_DISCOUNT) -> int:
    """The steps after which every episode has ended, or its discount is `negligible`."""
    if problem.effective_horizon == np.inf:
        return EPISODE_STEPS
    steps = problem.horizon or math.ceil(math.log(negligible, problem.discount))
    if steps > _MAX_STEPS:
        raise ValueError(f"discount {problem.discount} needs {steps:,} steps an episode; lower it")
    return steps


def _refusing_endless(path: Iterable[Step]) -> Iterator[Step]:
    for step in path:
        if step.time > 0.99 * EPISODE_STEPS and step.rewards.any():
            raise ValueError(
                f"discount is 1, but an episode is still earning after {step.time:,} steps. Pass a "
                "discount below 1, or average=True."
            )
        yield step


def _warning_of_growth(problem: Problem, path: Iterable[Step], steps: int) -> Iterator[Step]:
    """Warn if the discounted rewards of each part of a long path exceed those of the one before."""
    parts = np.zeros(_WINDOWS + 1)
    length = max(steps // _WINDOWS, 1)
    for step in path:
        if problem.horizon is None and step.time < len(parts) * length:
            parts[step.time // length] += problem.discount**step.time * np.abs(step.rewards).sum()
            if step.time == len(parts) * length - 1 and parts[0] and (np.diff(parts) > 0).all():
                notices.warn(
                    "The rewards grow faster than the discount falls, so the return may be "
                    "infinite. The score covers only the first steps.",
                    stacklevel=7,
                )
        yield step


def long_run_means(
    decide: Behaviour,
    problem: Problem,
    paths: int,
    steps: int,
    seed: int | None,
    purpose: Purpose,
    watcher: Watcher | None = None,
) -> Score:
    """Each path's mean reward over `steps`, after a warm-up. A path that ends starts again."""
    warm_up = steps // 4
    blocks = []
    for first in range(0, paths, _BLOCK):
        count = min(_BLOCK, paths - first)
        rng = stream(purpose, seed, first)
        restarts = stream(purpose, seed, first, 1)
        totals = np.zeros(count)
        starts = problem.model.initial_states(count, rng)
        noise = common_noise(problem, rng, count)
        path = rollout(problem, decide, starts, noise, warm_up + steps)
        for step in restarting(problem, path, restarts):
            totals += step.rewards * (step.time >= warm_up)
            if watcher is not None and step.time >= warm_up:
                watcher(replace(step, time=step.time - warm_up), first)
        blocks.append(totals / steps)
    return Score.of(np.concatenate(blocks))
