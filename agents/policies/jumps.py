"""Whether a step's reward jumps as the action moves, as it does under a fixed charge.

The best policy then often jumps too, from doing nothing to doing much. No gradient leads there,
since every small change of an action still pays the charge.
"""

from weakref import WeakKeyDictionary

import numpy as np

from falp.envs.core import Array, Problem
from falp.envs.core.actions import are_amounts, doing_nothing

# Each entry of the action is scanned from this many starts, at up to this many levels.
_LINES = 8
_LEVELS = 256
# A jump counts if it is this share of the reward's range along its line.
_LEAST_JUMP = 0.01
# Below this share of the reward itself, it is only rounding.
_ROUNDING = 1e-6
_found: WeakKeyDictionary[Problem, bool] = WeakKeyDictionary()


def rewards_jump(problem: Problem) -> bool:
    """Scan each amount in the action away from doing nothing, with the noise held fixed.

    A learned model has smoothed its jumps away, and one that loops in Python is too slow to scan.
    """
    rows = problem.action_rows
    if problem.estimated or not problem.batched or not are_amounts(rows):
        return False
    if problem not in _found:
        rows.require_bounded()
        with np.errstate(all="ignore"):  # A reward need not be finite at the end of a range.
            _found[problem] = any(_jumps_along(problem, entry) for entry in range(rows.size))
    return _found[problem]


def _jumps_along(problem: Problem, entry: int) -> bool:
    rows, rng = problem.action_rows, np.random.default_rng(0)
    nothing = doing_nothing(rows)
    reach = max(rows.high[entry] - nothing[entry], rows.low[entry] - nothing[entry], key=abs)
    spacing = np.sign(reach) if rows.integer else reach / (_LEVELS - 1)
    levels = min(int(abs(reach)) + 1, _LEVELS) if rows.integer else _LEVELS
    if levels < 4:
        return False
    line = np.tile(nothing, (levels, 1))
    line[:, entry] += spacing * np.arange(levels)
    actions = np.tile(line.clip(rows.low, rows.high), (_LINES, 1))
    states = np.repeat(problem.model.initial_states(_LINES, rng), levels, axis=0)
    noise = np.repeat(problem.draw_noise(_LINES, rng), levels, axis=0)
    allowed = problem.model.allowed(states, actions)
    if not allowed.any():
        return False
    rewards: Array = np.full(len(actions), np.nan)
    rewards[allowed] = problem.model.step(states[allowed], actions[allowed], noise[allowed])[1]
    rewards = np.where(np.isfinite(rewards), rewards, np.nan).reshape(_LINES, levels)
    changes = np.diff(rewards)
    # At a bend or a kink, each change lies between its neighbours. At a jump, it stands out.
    before, now, after = changes[:, :-2], changes[:, 1:-1], changes[:, 2:]
    inner = np.abs(now - np.median([before, now, after], axis=0))
    # The first has one neighbour. It counts only as a charge, since a utility may start steeply.
    jumps = np.column_stack([changes[:, 1] - changes[:, 0], inner])
    top, bottom = (extreme.reduce(rewards, axis=1, keepdims=True) for extreme in (np.fmax, np.fmin))
    return bool((jumps > _LEAST_JUMP * (top - bottom) + _ROUNDING * np.abs(top)).any())
