"""The loop that runs a behaviour in a model, and the returns of its paths."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from falp.agents.core.fit import Behaviour
from falp.agents.core.streams import Purpose, stream
from falp.agents.simulation.foreign import Foreign
from falp.envs.core import Array, Problem
from falp.envs.core.noise import uniforms
from falp.utils import deadline, notices

# From the numbers of the paths that are still running to a row of noise for each.
PathNoise = Callable[[Array], Array]
_BLOCK = 10_000
# A path may be this many times longer, if its last rewards are that many times its usual ones.
LONGER, _GROWTH = 3, 2.0
_WINDOWS = 8  # Growth is judged over windows of steps, this many to a usual path.
_MUCH_LEFT = 0.06
_RUNAWAY = 1e6  # growth of the discounted rewards, after which a path is cut off all the same
NEGLIGIBLE_DISCOUNT = 1e-4
_MAX_STEPS = 1_000_000
EPISODE_STEPS = 50_000  # with no discount, an episode that outlasts this is taken to be endless


@dataclass(frozen=True)
class ByPath:
    """A behaviour that takes the states, and also the number of the path that each is on."""

    decide: Callable[[Array, Array], Array]


@dataclass(eq=False)
class Step:
    """One step of all running paths. Before the next, the caller may end or restart some."""

    time: int
    paths: Array  # each row's position among the starting states
    states: Array
    actions: Array
    rewards: Array
    successors: Array
    terminated: Array
    going_on: Array  # the rows that take another step; at first, those not terminated
    restarted: Array | None = None

    def restart(self, rows: Array, states: Array) -> None:
        """Let these rows go on from other states."""
        self.successors = np.array(self.successors, dtype=float)
        self.successors[rows], self.going_on[rows] = states, True
        self.restarted = self.paths[rows]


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
        step = Step(now, paths, states, actions, rewards, successors, terminated, ~terminated)
        yield step
        if memory and step.restarted is not None:
            memory.forget(step.restarted)
        states = step.successors
        if not step.going_on.all():
            kept = np.flatnonzero(step.going_on)
            states, paths = states.take(kept, axis=0), paths[kept]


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
    successors, ended = form.next_states(states, actions, noise), np.zeros(len(states), bool)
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
    if getattr(policy, "discount", None) == 1:  # a learned model has one just below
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
) -> Score:
    """The returns of new paths. A `time_limit` is for a problem with no discount."""
    steps, blocks = time_limit or path_length(problem, negligible), []
    for first in range(0, episodes, _BLOCK):
        count, rng = min(_BLOCK, episodes - first), stream(purpose, seed, first)
        starts, noise = problem.model.initial_states(count, rng), common_noise(problem, rng, count)
        longest = steps if problem.discount == 1 else LONGER * steps
        path = rollout(problem, decide, starts, noise, longest, mean_rewards)
        if problem.effective_horizon == np.inf and time_limit is None:
            path = _refusing_endless(path)
        elif purpose is Purpose.EVALUATION and longest > steps:
            path = _warning_of_growth(problem, path, steps)
        blocks.append(path_returns(problem, path, count, steps))
    return Score.of(np.concatenate(blocks))


def path_returns(problem: Problem, path: Iterable[Step], count: int, steps: int) -> Array:
    """The discounted return of each of `count` paths, which are cut off after `steps`.

    A rollout that is longer is followed further if its rewards are late: if none has come yet, or
    if they grow nearly as fast as their discount falls. What is then left is extrapolated.
    """
    returns, discount = np.zeros(count), problem.discount
    endless, tail = problem.horizon is None and discount < 1, np.zeros(count)
    # If much of the return lies beyond the cut, one reward is too noisy to stand for it.
    window = max(steps // _WINDOWS, 1) if discount**steps > _MUCH_LEFT else 1
    usual = np.zeros(count)
    sizes, largest, recent = list[float](), 0.0, np.zeros(count)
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
        tail[:], tail[step.paths] = 0.0, ~step.terminated * later * discount / (1 - discount)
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
    steps, window = len(sizes), max(len(sizes) // _WINDOWS, 1)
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
    parts, length = np.zeros(_WINDOWS + 1), max(steps // _WINDOWS, 1)
    for step in path:
        if problem.horizon is None and step.time < len(parts) * length:
            parts[step.time // length] += problem.discount**step.time * np.abs(step.rewards).sum()
            if step.time == len(parts) * length - 1 and parts[0] and (np.diff(parts) > 0).all():
                notices.warn(
                    "The rewards grow faster than the discount falls, so the return may be "
                    "infinite. The score covers only the first steps.",
                    stacklevel=6,
                )
        yield step


def long_run_means(
    decide: Behaviour, problem: Problem, paths: int, steps: int, seed: int | None, purpose: Purpose
) -> Score:
    """Each path's mean reward over `steps`, after a warm-up. A path that ends starts again."""
    warm_up, blocks = steps // 4, []
    for first in range(0, paths, _BLOCK):
        count, rng = min(_BLOCK, paths - first), stream(purpose, seed, first)
        restarts, totals = stream(purpose, seed, first, 1), np.zeros(count)
        starts, noise = problem.model.initial_states(count, rng), common_noise(problem, rng, count)
        path = rollout(problem, decide, starts, noise, warm_up + steps)
        for step in restarting(problem, path, restarts):
            totals += step.rewards * (step.time >= warm_up)
        blocks.append(totals / steps)
    return Score.of(np.concatenate(blocks))
