"""An entry of the state that counts round a cycle, such as the hour or the weekday."""

from dataclasses import dataclass

import numpy as np

from falp.agents.simulation.states import draw_states
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem, random_actions

_SHORTEST, _LONGEST = 3, 64  # The longest is enough for the weeks of a year.
_TRIAL_STATES = 1000


@saved("cycle")
@dataclass(frozen=True)
class Cycle:
    """At each step this `entry` rises by one, and after `length` steps it is back at `first`."""

    entry: int
    first: int
    length: int

    def phases(self, states: Array) -> Array:
        """Each state's place in the cycle, counted from zero."""
        return (np.rint(states[:, self.entry]).astype(int) - self.first) % self.length


def cycle_in(problem: Problem) -> Cycle | None:
    """The longest cycle that trial steps show, if there is no horizon and the model is true."""
    if problem.horizon is not None or problem.estimated or not problem.can_sample_states:
        return None
    rng = np.random.default_rng(0)
    states = draw_states(problem, "constraints", "uniform", _TRIAL_STATES, rng)
    noise = problem.draw_noise(len(states), rng)
    following, _, ended = problem.step(states, random_actions(problem, states, rng), noise)
    found = []
    for entry, (before, after) in enumerate(
        zip(states[~ended].T, following[~ended].T, strict=True)
    ):
        phases = np.unique(after)
        if not _SHORTEST <= len(phases) <= _LONGEST or (phases % 1).any():
            continue
        # A box may be sampled between the phases, which a model then rounds up or down.
        rises = (after - before) % len(phases)
        if np.ptp(phases) == len(phases) - 1 and ((rises > 0) & (rises < 2)).all():
            found.append(Cycle(entry, int(phases[0]), len(phases)))
    return max(found, key=lambda cycle: cycle.length, default=None)
