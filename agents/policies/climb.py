"""A quicker search for the best of several amounts, which follows the value function's gradient.

It starts from a typical action. Each round moves every entry uphill by its own stride, and halves
that stride when the way turns (Riedmiller and Braun's Rprop). Only the signs of the slopes count,
so kinks and units do not matter. The values of nearby next states come from the gradient, so a
round evaluates the features once, where the pattern search does so twice for each entry.
"""

import numpy as np

from falp.agents.policies.search import is_smooth_in_action
from falp.agents.policies.values import LinearValue
from falp.envs.core import Array, Problem

_SUCCESSORS = 4
_GROWTH = (1.0, 1.1, 1.1, *[0.9] * 7)  # of a stride in each round, while its way does not turn
_PROBE = 0.3  # the share of a stride over which a slope is measured


def can_climb(problem: Problem) -> bool:
    """Limits, whole numbers and sorted entries all break the gradient's promise."""
    broken = problem.constrained or problem.states_repeat or problem.exchangeable
    return not broken and is_smooth_in_action(problem)


class Climb:
    """`typical` has two rows: the action to start from, and the first strides."""

    def __init__(self, value: LinearValue, typical: Array) -> None:
        self._value, self._typical, self._problem = value, typical, value.basis.problem
        self._noise, self._chances = self._problem.model.quadrature(_SUCCESSORS)

    def __call__(self, states: Array) -> Array:
        rows, count = self._problem.action_rows, len(states)
        actions, strides = (np.tile(row, (count, 1)) for row in self._typical)
        best, top, last = actions.copy(), np.full(count, -np.inf), np.zeros(actions.shape)
        copies = np.repeat(states, (rows.size + 1) * len(self._chances), axis=0)
        noise = np.tile(self._noise, (count * (rows.size + 1), 1))
        nudges = np.vstack([np.zeros(rows.size), np.eye(rows.size)])
        for growth in _GROWTH:
            moves = np.where(actions - _PROBE * strides < rows.low, _PROBE, -_PROBE) * strides
            scores = self._scores(
                copies, rows.clip(actions[:, None] + nudges * moves[:, None]), noise
            )
            own, better = scores[:, :1], scores[:, 0] > top
            best[better], top[better] = actions[better], own[better, 0]
            # Where `step` ignores an excess the score is level, and any gain lies lower down.
            ways = np.where((scores[:, 1:] - own) * np.sign(moves) > 1e-12 * np.abs(own), 1.0, -1.0)
            strides = strides * np.where(ways * last < 0, 0.5, growth)
            actions, last = rows.clip(actions + ways * strides), ways
        # Where the last round still gained, the peak lies further on.
        return np.where(better[:, None], (best + actions) / 2, best)

    def _scores(self, copies: Array, actions: Array, noise: Array) -> Array:
        """Of several actions at each state, with the value taken as linear around the first."""
        problem, (count, tries, size), cases = self._problem, actions.shape, len(self._chances)
        actions = np.repeat(actions.reshape(-1, size), cases, axis=0)
        following, rewards, ended = problem.step(copies, actions, noise)
        if ended.any():  # a last state need not be finite
            following = np.where(ended[:, None], copies, following)
        following = following.reshape(count, tries, cases, -1)
        values, gradients = self._value.with_gradients(following[:, 0].reshape(count * cases, -1))
        changes, gradients = following - following[:, :1], gradients.reshape(count, cases, -1)
        ahead = values.reshape(count, 1, cases) + np.einsum("ijkl,ikl->ijk", changes, gradients)
        scores = rewards + problem.discount * ~ended * ahead.ravel()
        return scores.reshape(count, tries, cases) @ self._chances
