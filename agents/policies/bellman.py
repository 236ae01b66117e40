"""The Bellman operator, (TV)(s) = max over a of r(s, a) + discount * E V(s').

`backup` scores given pairs, and `Bellman` takes the best of a list of actions. On a problem with
the affine form, cosines and hinges are scored without calls of `step`. Along a line of actions, a
coarse-to-fine search replaces the full scan, provided that the two agree at trial states.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from falp.agents.core.fit import Behaviour, Value
from falp.agents.core.state_index import remembered
from falp.agents.features.kernels import AffineFourier, AffineHinges
from falp.agents.features.recipe import with_redraws
from falp.agents.policies.search import (
    COARSE_SCAN,
    Climb,
    PairScores,
    can_climb,
    candidate_actions,
    lie_on_a_line,
    search_expectation,
    searched_actions,
    searches,
)
from falp.agents.policies.values import LinearValue
from falp.envs.core import Array, Expectation, Problem
from falp.envs.core.actions import last_allowed, nearest_allowed
from falp.envs.core.model import AffineModel
from falp.envs.core.noise import shifted_points
from falp.utils.numerics import in_chunks

# Work is done in pieces of these sizes, to bound its memory.
SUCCESSORS_AT_ONCE = 8192
_STATES_AT_ONCE = 4096
# The coarse-to-fine search is tried at this many states.
_TRIAL_STATES = 64
# On average it may miss the best score by this share of the range of a state's scores.
_TOLERABLE_MISS = 1e-3


def backup(
    problem: Problem, value: Value, states: Array, actions: Array, over: Expectation | None = None
) -> Array:
    """r(s, a) + discount * E V(s') for each pair, by default `over` the problem's usual cases."""
    over = over or problem.expectation

    def part(states: Array, actions: Array) -> Array:
        outcomes = over.outcomes(states, actions)
        exact = problem.knows_mean_rewards
        rewards = problem.mean_rewards(states, actions) if exact else outcomes.mean_rewards
        return rewards + problem.discount * outcomes.mean_value(value)

    return in_chunks(part, SUCCESSORS_AT_ONCE // over.size, states, actions)


class Bellman:
    """The operator on one value function.

    It chooses among `actions` if they are given. Otherwise it uses the problem's usual candidates
    or, where actions have several entries, a search.
    """

    def __init__(
        self,
        problem: Problem,
        value: Value,
        actions: Array | None = None,
        over: Expectation | None = None,
        typical: Array | None = None,
    ) -> None:
        self.searches = actions is None and searches(problem)
        if (
            over is None
            and isinstance(value, LinearValue)
            and value.basis.coordinates.one_successor
        ):
            any_noise = problem.noise(np.full((1, problem.noise_dim), 0.5))
            over = Expectation.over(problem.step, (any_noise, np.ones(1)))
        if (
            over is None
            and self.searches
            and search_expectation(problem).size > problem.expectation.size
        ):
            over = search_expectation(problem)
        self.problem = problem
        self.value = value
        self.over = over
        self.actions = candidate_actions(problem) if actions is None else actions
        plain = over is None and not problem.constrained
        self.closed_form = _ClosedForm.of(value, self.actions) if plain else None
        self._hinges = _HingeScores.of(value) if plain else None
        self._value = remembered(value, problem)
        self._typical = typical

    def __call__(self, states: Array) -> Array:
        """(TV)(s) at each state."""
        if self.searches:
            return self.of(states, self.best_actions(states))
        best = in_chunks(lambda part: self._best_to_edges(part)[1], _STATES_AT_ONCE, states)
        return best + self.closed_form.form.state_rewards(states) if self.closed_form else best

    def best_actions(self, states: Array) -> Array:
        if self.searches:
            return in_chunks(self._search, _STATES_AT_ONCE // self.problem.action_rows.size, states)
        actions = in_chunks(lambda part: self._best_to_edges(part)[0], _STATES_AT_ONCE, states)
        if (
            self.problem.constrained
            and (refused := ~self.problem.model.allowed(states, actions)).any()
        ):
            # No candidate is allowed there, which a grid over many actions cannot rule out.
            actions[refused] = nearest_allowed(self.problem, states[refused], actions[refused])
        return actions

    def of(self, states: Array, actions: Array) -> Array:
        """The backup of each pair."""
        if self._hinges is not None:
            return self._hinges(states, actions[:, None])[:, 0]
        if self.closed_form is None:
            return backup(self.problem, self._value, states, actions, self.over)
        form, fourier, weights = self.closed_form[:3]
        ahead = fourier.expected_sums(states, actions, weights[1:]) + weights[0]
        return form.expected_rewards(states, actions) + ahead

    def scores(self, states: Array) -> Array:
        """The backup of every action (column) at each state, or minus infinity if forbidden."""
        if self.closed_form:
            return self.closed_form(states) + self.closed_form.form.state_rewards(states)[:, None]
        every = np.arange(len(self.actions))
        return in_chunks(
            lambda part: self._scores_of(part, np.tile(every, (len(part), 1))),
            SUCCESSORS_AT_ONCE // len(every),
            states,
        )

    @cached_property
    def _search(self) -> Behaviour:
        typical = self._typical
        if typical is not None and isinstance(self.value, LinearValue) and can_climb(self.problem):
            return Climb(self.value, typical)
        scores: PairScores = self.of
        if not (self.closed_form or self.over):
            scores = partial(
                backup, self.problem, self._value, over=search_expectation(self.problem)
            )
        return partial(searched_actions, self.problem, scores, typical=typical)

    def _best(self, states: Array) -> tuple[Array, Array]:
        """The best action's index, and its score less what a closed form leaves out."""
        if not self.closed_form and self._zoom_is_safe:
            return self._zoom(states)
        scores = self.closed_form(states) if self.closed_form else self.scores(states)
        best = scores.argmax(axis=1)
        return best, scores[np.arange(len(best)), best]

    def _best_to_edges(self, states: Array) -> tuple[Array, Array]:
        """The best action and its score, where a limit that binds may fall between candidates."""
        problem, rows = self.problem, self.problem.action_rows
        indices, scores = self._best(states)
        listed, actions = self.actions[indices], self.actions[indices]
        if rows.integer or not problem.constrained:
            return actions, scores
        spacing = np.diag(rows.high - rows.low) / max(len(self.actions) ** (1 / rows.size) - 1, 1)
        for step in (*spacing, *-spacing):
            beyond = rows.clip(listed + step)
            near = np.flatnonzero(np.isfinite(scores) & ~problem.model.allowed(states, beyond))
            if len(near):
                edges = last_allowed(problem, states[near], listed[near], beyond[near])
                tried = self.of(states[near], edges)
                better = tried > scores[near]
                actions[near[better]], scores[near[better]] = edges[better], tried[better]
        return actions, scores

    @cached_property
    def _zoom_is_safe(self) -> bool:
        """Whether the coarse-to-fine search loses next to nothing at some trial states."""
        problem = self.problem
        rng = np.random.default_rng(0)
        if not lie_on_a_line(problem) or problem.constrained:
            return False
        count = _TRIAL_STATES if problem.batched else _TRIAL_STATES // 8
        states = np.asarray(problem.model.initial_states(2, rng), dtype=float)
        if problem.can_sample_states:
            states = np.vstack([states, problem.model.sample_states(count, rng)])
        scores = self.scores(states)
        missed = scores.max(axis=1) - self._zoom(states)[1]
        ranges = np.maximum(np.ptp(scores, axis=1), np.finfo(float).tiny)
        return bool(np.mean(missed / ranges) <= _TOLERABLE_MISS)

    def _zoom(self, states: Array) -> tuple[Array, Array]:
        """A coarse scan, then finer ones around the best so far."""
        last = len(self.actions) - 1
        every = np.arange(len(states))
        coarse = np.linspace(0, last, COARSE_SCAN).round().astype(int)
        tried = np.tile(coarse, (len(states), 1))
        stride = int(coarse[1])
        best, top = np.zeros(len(states), dtype=int), np.full(len(states), -np.inf)
        centre = best.copy()
        while True:
            scores = self._scores_of(states, tried)
            column = scores.argmax(axis=1)
            better = scores[every, column] > top
            best[better], top[better] = tried[every, column][better], scores[every, column][better]
            # Where `step` cuts low actions back they all tie, and a peak lies by the last of them.
            tied = np.where(scores == top[:, None], tried, 0).max(axis=1)
            centre = np.where(better, tied, centre)
            if stride <= 1:
                return best, top
            stride = max(round(stride / 3), 1)
            tried = np.clip(centre[:, None] + stride * np.array([-2, -1, 1, 2]), 0, last)

    def _scores_of(self, states: Array, indices: Array) -> Array:
        if self._hinges is not None:
            return self._hinges(states, self.actions[indices])
        states, actions = np.repeat(states, indices.shape[1], axis=0), self.actions[indices.ravel()]
        rows = (
            self.problem.model.allowed(states, actions) if self.problem.constrained else slice(None)
        )
        scores = np.full(indices.size, -np.inf)
        scores[rows] = self.of(states[rows], actions[rows])
        return scores.reshape(indices.shape)


def date_targets(
    following: LinearValue, states: Array, redraws: int, typical: Array | None = None
) -> Array:
    """(TV)(s) at states of one date, averaged over any entries that the features do not see."""
    problem = following.basis.problem
    entries = following.basis.coordinates.redrawn
    bellman = Bellman(problem, following, typical=typical)
    if not entries:
        return bellman(states)
    # Each date gets other points, so that the quadrature's errors cancel over the dates.
    rng = np.random.default_rng(int(states[0, -1]))
    noise = problem.noise(shifted_points(1, redraws, problem.noise_dim, rng)[0])
    copies = with_redraws(problem, entries, states, noise, rng)
    return bellman(copies).reshape(len(states), -1).mean(axis=1)


class _ClosedForm(NamedTuple):
    """Every action's score in one product, less the part of the reward that they all share."""

    form: AffineModel
    fourier: AffineFourier
    weights: Array  # These are already discounted.
    table: Array
    offsets: Array

    @classmethod
    def of(cls, value: Value, actions: Array) -> "_ClosedForm | None":
        if not isinstance(value, LinearValue) or (fourier := value.basis.closed_form) is None:
            return None
        form = fourier.form
        weights = form.discount * value.weights[0]
        table = fourier.action_table(actions, weights[1:])
        return cls(form, fourier, weights, table, weights[0] + form.action_rewards(actions))

    def __call__(self, states: Array) -> Array:
        scores = self.fourier.expected_values(states, self.table)
        scores += self.offsets
        return scores


class _HingeScores(NamedTuple):
    """The scores of a few actions at each state, for soft hinges on an affine problem."""

    hinges: AffineHinges
    weights: Array  # These are already discounted.

    @classmethod
    def of(cls, value: Value) -> "_HingeScores | None":
        if not isinstance(value, LinearValue) or (hinges := value.basis.affine_hinges) is None:
            return None
        return cls(hinges, value.basis.problem.discount * value.weights[0])

    def __call__(self, states: Array, actions: Array) -> Array:
        """`actions[i]` holds a row for each action to score at `states[i]`."""
        form = self.hinges.form
        scores = self.hinges.expected_sums(states, actions, self.weights[1:]) + self.weights[0]
        scores += form.action_rewards(actions.reshape(-1, actions.shape[2])).reshape(scores.shape)
        return scores + form.state_rewards(states)[:, None]
