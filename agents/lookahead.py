"""One-step lookahead: the reward plus the discounted expected value of the next state."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from falp.agents.affine_fourier import AffineFourier
from falp.agents.coordinates import canonical, stop_rewards
from falp.agents.numerics import in_chunks
from falp.agents.values import LinearValue, Value, dates_of
from falp.envs.checks import Array
from falp.envs.model import AffineModel, Model, Outcomes

SUCCESSOR_CHUNK = 8192
_MAX_ACTIONS = 1024
_COARSE = 11


def candidate_actions(model: Model, refinement: int = 1) -> Array:
    """Every action of a modest discrete space; otherwise a grid, finer where scoring is cheap."""
    rows = model.action_rows
    rows.from_unit(np.zeros(rows.size))  # refuses an unbounded space
    if rows.count <= _MAX_ACTIONS:
        return rows.grid(_MAX_ACTIONS)
    if rows.size > 10:
        raise ValueError(f"The action space has {rows.size} entries; the lookahead allows 10")
    if rows.size == 1:
        return rows.grid(100 * refinement + 1)
    return rows.grid((400 if isinstance(model, AffineModel) else 64) * refinement)


def _zooms(model: Model) -> bool:
    """Whether actions lie along one line, so that the best can be found coarse to fine."""
    rows = model.action_rows
    ordered = rows.count > (_MAX_ACTIONS if not isinstance(model, AffineModel) else 2 * _COARSE)
    return rows.size == 1 and ordered


def affordable_share(model: Model) -> float:
    """The share of a usual sample that is affordable, given what one lookahead costs."""
    if isinstance(model, AffineModel):
        return 1.0
    scored = 2 * _COARSE if _zooms(model) else len(candidate_actions(model))
    successors = scored * len(model.quadrature(model.successors)[1])
    return float(np.clip((30 if model.batched else 1) / successors, 0.05, 1.0))


def mean_return(model: Model, value: Value, outcomes: Outcomes) -> Array:
    """Each pair's weighted mean of reward plus discounted next value."""
    live = ~outcomes.terminated & (outcomes.weights > 0)
    returns = np.array(outcomes.rewards, dtype=float)
    if live.all():
        following = outcomes.states.reshape(live.size, outcomes.states.shape[2])
        returns += model.discount * value(following).reshape(live.shape)
    elif live.any():
        returns[live] += model.discount * value(outcomes.states[live])
    return (returns * outcomes.weights).sum(axis=1)


def backup(model: Model, value: Value, states: Array, actions: Array, count: int) -> Array:
    """The lookahead's score of each state-action pair, over `count` successors."""
    return in_chunks(
        lambda s, a: mean_return(model, value, model.outcomes(s, a, count)),
        SUCCESSOR_CHUNK // count,
        canonical(model, states),
        actions,
    )


def continue_actions(model: Model, count: int) -> Array:
    return np.full((count, 1), 1.0 - (model.stop_action or 0))


def stop_where(model: Model, stop: Array) -> Array:
    return np.where(stop[:, None], model.stop_action or 0, continue_actions(model, 1))


@dataclass(eq=False)
class Screen:
    """A cheap estimate of continuing, trusted when the payoff is beyond that date's margin."""

    continuation: LinearValue
    margins: Array


@dataclass(eq=False)
class Greedy:
    """The policy that takes the best-scoring of `actions`."""

    model: Model
    value: Value
    actions: Array
    screen: Screen | None = None

    def scores(self, states: Array) -> Array:
        if self.closed_form is not None:
            model, fourier, table, offsets = self.closed_form
            scores = fourier.expected_values(states, table)
            scores += offsets
            scores += model.state_rewards(states)[:, None]
            return scores
        scores = in_chunks(self._all_scores, SUCCESSOR_CHUNK // len(self.actions), states)
        # A stopping problem pays nothing negative, so a lower estimate is only error.
        return scores if self.model.stop_action is None else np.maximum(scores, 0.0)

    def best_scores(self, states: Array) -> Array:
        if self.closed_form is None and _zooms(self.model):
            return in_chunks(lambda part: self._zoom(part)[1], 4096, states)
        return in_chunks(lambda part: self.scores(part).max(axis=1), 4096, states)

    def continuation(self, states: Array, count: int) -> Array:
        actions = continue_actions(self.model, len(states))
        return backup(self.model, self.value, states, actions, count)

    def decide(self, states: Array) -> Array:
        if self.model.stop_action is not None:
            return stop_where(self.model, self._stops(states))
        return self.actions[in_chunks(self._best_index, 4096, states)]

    def _best_index(self, states: Array) -> Array:
        if self.closed_form is not None:
            _, fourier, table, offsets = self.closed_form
            return (fourier.expected_values(states, table) + offsets).argmax(axis=1)
        return self._zoom(states)[0] if _zooms(self.model) else self.scores(states).argmax(axis=1)

    def _zoom(self, states: Array) -> tuple[Array, Array]:
        """The best action's index and score: a coarse scan, then finer ones around the best."""
        last, every = len(self.actions) - 1, np.arange(len(states))
        coarse = np.linspace(0, last, _COARSE).round().astype(int)
        tried, stride = np.tile(coarse, (len(states), 1)), int(coarse[1])
        best, top = np.zeros(len(states), dtype=int), np.full(len(states), -np.inf)
        while True:
            scores = self._scores_of(states, tried)
            column = scores.argmax(axis=1)
            better = scores[every, column] > top
            best[better], top[better] = tried[every, column][better], scores[every, column][better]
            if stride <= 1:
                return best, top
            stride = max(round(stride / 3), 1)
            tried = np.clip(best[:, None] + stride * np.array([-2, -1, 1, 2]), 0, last)

    def _all_scores(self, states: Array) -> Array:
        return self._scores_of(states, np.tile(np.arange(len(self.actions)), (len(states), 1)))

    def _scores_of(self, states: Array, indices: Array) -> Array:
        pairs = np.repeat(states, indices.shape[1], axis=0), self.actions[indices.ravel()]
        return backup(self.model, self.value, *pairs, self.model.successors).reshape(indices.shape)

    def _stops(self, states: Array) -> Array:
        payoffs = stop_rewards(self.model, states)
        stop = np.zeros(len(states), dtype=bool)
        undecided = np.flatnonzero(payoffs > 0)
        if self.screen is not None:
            lead = payoffs[undecided] - self.screen.continuation(states[undecided])
            stop[undecided] = lead > 0
            margins = self.screen.margins[dates_of(self.model, states[undecided])]
            undecided = undecided[np.abs(lead) < margins]
        if len(undecided):
            continuing = self.continuation(states[undecided], self.model.successors)
            stop[undecided] = payoffs[undecided] > continuing
        return stop

    @cached_property
    def closed_form(self) -> tuple[AffineModel, AffineFourier, Array, Array] | None:
        model, value = self.model, self.value
        if not (isinstance(value, LinearValue) and isinstance(model, AffineModel)):
            return None
        fourier, weights = value.basis.closed_form, model.discount * value.weights[0]
        if fourier is None:
            return None
        table = fourier.action_table(self.actions, weights[1:])
        return model, fourier, table, weights[0] + model.action_rewards(self.actions)
