"""The one loop that runs a behaviour in a model."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from falp.agents.fit import Behaviour
from falp.agents.simulation.foreign import Foreign
from falp.envs.core import Array, Problem, deadline
from falp.envs.core.noise import uniforms

# From the numbers of the paths that are still running to a row of noise for each.
PathNoise = Callable[[Array], Array]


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
    if "draw_noise" in problem.stated:
        return lambda paths: problem.draw_noise(count, rng)[paths]
    return lambda paths: problem.noise(uniforms(rng, (count, problem.noise_dim))[paths])
