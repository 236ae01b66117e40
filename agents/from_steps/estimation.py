"""From a log to a model, with warnings about what the log lacks.

A hard constraint on one noisy successor would be biased upwards, so the expectation is estimated
first: by counting if states are labels, and otherwise by regression.
"""

import math
from dataclasses import replace

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.defaults import require_memory
from falp.agents.core.streams import Draw, Purpose, stream
from falp.agents.core.transitions import Transitions, episodes_in, in_wide_space
from falp.agents.from_steps.model import LearnedModel
from falp.agents.from_steps.regression import Use, log_rows, regressed_model, untried_actions
from falp.agents.storage.archive import saved
from falp.envs.adapters.masks import observed_masks
from falp.envs.adapters.tabular import TabularModel
from falp.envs.core import Array, Problem, describe
from falp.envs.core.actions import entry_masks
from falp.envs.core.checker import check_discount
from falp.utils import notices
from falp.utils.machine import own_threads

# Episodes count as short if they end within this many steps on average.
_SHORT_EPISODE = 50
# While exploring, a pair that was tried once gains this share of the range of rewards.
_OPTIMISM = 0.1
# An untried pair's reward is taken to go on for at most this many steps.
_LONGEST = 1000
# A log is too small if it has fewer rows than this for each entry of the state and the action.
_ROWS_PER_INPUT = 100
# The learned masks are compared with the log's at this many states.
_MASKS_CHECKED = 500


def estimate_problem(
    log: Transitions,
    discount: float,
    rng: np.random.Generator,
    use: Use = Use.ACTING,
    earlier: Problem | None = None,
) -> Problem:
    """An `earlier` estimate, from part of the log, saves training."""
    log = in_wide_space(log)
    discount = discount if discount < 1 else _nearly_one(log, use)
    if is_tabular(log):
        return describe(_counted_model(log, discount, use))
    last = earlier.model if earlier and isinstance(earlier.model, LearnedModel) else None
    return describe(regressed_model(log, discount, use, last, rng))


def problem_of_log(log: Transitions, discount: float | None, seed: int) -> Problem:
    """The estimate from a user's own log, with warnings about what it lacks."""
    warn_of_gaps(log)
    rng, discount = stream(Purpose.FIT, seed, Draw.STEPS), learning_discount(discount)
    require_endings(discount < 1 or bool(log.terminated.any()))
    with own_threads():
        problem = estimate_problem(log, discount, rng)
    warn_of_masks(log, problem)
    return problem


def learning_discount(discount: float | None) -> float:
    return defaults.DISCOUNT if discount is None else check_discount(discount, None)


def require_endings(ended: bool) -> None:
    if not ended:
        raise ValueError(
            "discount is 1, but no episode has ended. Use a discount below 1, such as 0.99."
        )


def _nearly_one(log: Transitions, use: Use) -> float:
    """The discount that stands for 1, at which an error could make a cycle pay without end.

    It is nearest to 1 where errors are small and have few steps in which to add up.
    """
    if use is not Use.EXPLORING and log.terminated.any() and is_tabular(log):
        return 0.9999
    if use is not Use.EXPLORING and log.terminated.mean() > 1 / _SHORT_EPISODE:
        return 0.999
    return defaults.DISCOUNT


@saved("learned-table")
class LearnedTable(TabularModel):
    def refined(self, problem: Problem) -> Problem:
        return replace(super().refined(problem), estimated=True, open_ended=True)


def _counted_model(log: Transitions, discount: float, use: Use) -> LearnedTable:
    both = log.observation_space, log.action_space
    shape, lowest = (int(both[0].n), int(both[1].n)), int(both[0].start)
    require_memory("A table of the log", 80.0 * math.prod(shape), "Use fewer states")
    pairs = pair_numbers(log, log.states, log.actions)
    tries = np.bincount(pairs, minlength=math.prod(shape))
    # A pair that was never tried gets one made-up step, which ends.
    untried = np.flatnonzero(tries == 0)
    made_up = np.column_stack([untried, 0 * untried, np.ones(len(untried))])
    keys = np.vstack([np.column_stack([pairs, log.successors - lowest, log.terminated]), made_up])
    cases, which, counts = np.unique(
        keys.astype(int), axis=0, return_inverse=True, return_counts=True
    )
    earned = log.rewards
    if use is Use.EXPLORING:
        earned = earned + _OPTIMISM * np.ptp(earned) / np.sqrt(tries[pairs])
    earned = np.append(earned, np.full(len(untried), _untried_return(log, discount, use)))
    rewards, of_pair = np.bincount(which.ravel(), earned) / counts, cases[:, 0]
    if log.action_masks is not None:
        # A mask may depend on more than the state, so only what it never allowed is forbidden.
        visited, ever = pairs // shape[1], np.ones(shape, dtype=bool)
        ever[visited] = False
        np.logical_or.at(ever, visited, log.action_masks)
        rewards[~ever.ravel()[of_pair]] = -np.inf
    starts = log.states[episodes_in(log).starts, 0].astype(int) - lowest
    start = np.bincount(starts, minlength=shape[0]) / len(starts)
    arrays = counts / np.maximum(tries, 1)[of_pair], cases[:, 1] * 1.0, rewards, cases[:, 2] > 0
    return LearnedTable(*arrays, start, discount, None, np.bincount(of_pair).reshape(shape), *both)


def pair_numbers(log: Transitions, states: Array, actions: Array) -> Array:
    """For a log whose states and actions are labels."""
    rows = states[:, 0] - log.observation_space.start
    columns = actions[:, 0] - log.action_space.start
    return (rows * log.action_space.n + columns).astype(int)


def _untried_return(log: Transitions, discount: float, use: Use) -> float:
    """An untried pair is taken to end, with the best, the worst or a usual return."""
    if use is Use.SCORING:
        return float(log.rewards.mean() / (1 - discount * (1 - log.terminated.mean())))
    best, worst = max(log.rewards.max(), 0.0) + 1e-3, min(log.rewards.min(), 0.0) - 1e-3
    return float(best if use is Use.EXPLORING else worst) * min(1 / (1 - discount), _LONGEST)


def is_tabular(log: Transitions) -> bool:
    states, actions = log_rows(log)
    return states.scalar and actions.scalar


def warn_of_gaps(log: Transitions) -> None:
    states, actions = log_rows(log)
    needed = _ROWS_PER_INPUT * (states.size + actions.size)
    if states.scalar and actions.scalar:
        visited = len(np.unique(log.states))
        needed = max(needed, 5 * visited * int(actions.count))
    messages = []
    if len(log) < needed:
        messages.append(f"The log is too small: it has {len(log):,} steps, and needs {needed:,}")
    if len(untried := untried_actions(log)):
        listed = ", ".join(f"{action:g}" for action in untried[:10])
        messages.append(f"The log never tries the action(s) {listed}{' ...' * (len(untried) > 10)}")
    elif (
        not actions.scalar
        and (np.ptp(log.actions, axis=0) < (actions.high - actions.low) / 2).any()
    ):
        low, high = log.actions.min(axis=0), log.actions.max(axis=0)
        messages.append(f"The log never tries actions outside {low} to {high}")
    for message in messages:
        notices.warn(f"{message}, so the policy may be poor. Add varied steps.", stacklevel=2)


def warn_of_masks(log: Transitions, problem: Problem) -> None:
    """Warn if the model allows actions that the log's masks forbade in the same state."""
    if log.action_masks is None or log.action_masks.all():
        return
    if observed_masks(problem.state_rows, problem.action_rows, log.states[:1]) is not None:
        return  # The agent reads each mask from the observation.
    rows = np.linspace(0, len(log) - 1, _MASKS_CHECKED).astype(int)
    missed = (
        (entry_masks(problem, problem.state_rows.clip(log.states[rows])) & ~log.action_masks[rows])
        .any(axis=1)
        .mean()
    )
    if missed:
        notices.warn(
            f"The masks could not be learned exactly: in {missed:.1%} of the states, the agent "
            "plans on a forbidden action. Pass the mask to act or predict, which otherwise keep to "
            "the actions that are surely allowed.",
            stacklevel=2,
        )
