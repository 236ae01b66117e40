"""A model of any other log, by regression with small networks."""

import math
from dataclasses import replace
from enum import Enum, auto

import numpy as np
from gymnasium import spaces

from falp.agents.core.transitions import Transitions, episodes_in
from falp.agents.from_steps.model import Dynamics, LearnedModel, network_inputs
from falp.agents.from_steps.network import Network
from falp.envs.core import Array, SpaceRows
from falp.utils.numerics import mean_products

# The dynamics get between these numbers of hidden units, more for a larger state.
_WIDTHS = (64, 128)
_CLASSIFIER_WIDTH = 24
# A whole training makes between these numbers of updates.
_UPDATES = (1500, 5000)
# While exploring, the first model and each later one get these shares of the updates.
_FIRST_DRAFT = 0.6
_LATER_DRAFT = 0.3
# A whole entry with more levels than this is left unrounded, which keeps its gradients smooth.
_FEW_LEVELS = 32
# Among more actions than this, an untried one is like its neighbours, and need not be forbidden.
_FEW_ACTIONS = 25
# The model keeps this many logged states, to sample states near.
_ANCHORS = 10_000
# It keeps this many of the regression's errors, to draw its noise from.
_ERRORS = 2000
# Rare endings are oversampled until they make up this share of the rows.
_RARE = 0.2
# On average, this many steps before an ending count as the way to it.
_LEAD_UP = 10
# An entry is noisy, or very noisy, if the regression leaves these shares of its change unexplained.
_NOISY = 0.005
_VERY_NOISY = 0.05
# By fitting noise alone, a network removes up to this many rows' worth of a linear fit's squared
# error. It must remove more to take that fit's place or, on a short log, this share of the error.
_OVERFITTED_ROWS = 600
_CLEAR_GAIN = 0.3
# A state may go beyond the log's range by this share of that range.
_MARGIN = 0.1


class Use(Enum):
    """What a model is for."""

    # Its policy gathers more steps, so a quick fit will do.
    EXPLORING = auto()
    # Its policy is the answer, and should keep to what the log has tried.
    ACTING = auto()
    # It estimates a given policy's return, and so must lean neither way.
    SCORING = auto()


def regressed_model(
    log: Transitions, discount: float, use: Use, last: LearnedModel | None, rng: np.random.Generator
) -> LearnedModel:
    """Training goes on from the `last` model's networks, if there is one."""
    states, actions = log_rows(log)
    share = 1.0 if use is not Use.EXPLORING else _LATER_DRAFT if last else _FIRST_DRAFT
    steps = int(share * np.clip(len(log) // 2, *_UPDATES))
    before, after = (
        network_inputs(actions, each, log.actions) for each in (log.states, log.successors)
    )
    # On noisy steps a network overfits the early policies' data, so the final one starts afresh.
    network = None if last is None or (use is Use.ACTING and last.noisy) else last.dynamics.network
    dynamics, errors, unexplained = _dynamics(log, before, network, steps, rng)
    shocks, chances = _representatives(errors, unexplained, rng)
    errors = rng.permutation(errors)[:_ERRORS]
    seen = np.vstack([log.states, log.successors])
    whole = (seen == np.rint(seen)).all(axis=0)
    if use is Use.SCORING:  # The policy may be anyone's, and expects what the log has.
        dynamics = replace(dynamics, uncertainty_penalty=0.0, highest_reward=None)
    else:
        whole &= np.ptp(seen, axis=0) <= _FEW_LEVELS
    margin = _MARGIN * np.ptp(seen, axis=0) * ~whole
    return LearnedModel(
        log.observation_space,
        actions.space,
        discount,
        dynamics,
        _ending(log, after, last.ending if last else None, steps // 2, rng),
        shocks,
        chances,
        reach=states.clip(np.array([seen.min(axis=0) - margin, seen.max(axis=0) + margin])),
        anchors=_anchors(log, rng),
        starts=rng.permutation(log.states[episodes_in(log).starts])[:_ANCHORS],
        untried=untried_actions(log) if actions.count <= _FEW_ACTIONS else np.empty(0),
        masking=_masking(log, last.masking if last else None, steps, rng),
        whole=whole,
        draft=use is Use.EXPLORING,
        errors=errors - errors.mean(axis=0) if unexplained > _VERY_NOISY else None,
    )


def _anchors(log: Transitions, rng: np.random.Generator) -> Array:
    """Some of the log's states. The way to a rare ending, which may be a goal, is repeated."""
    anchors = rng.permutation(log.states)[:_ANCHORS]
    ends = np.flatnonzero(log.terminated)
    if 0 < _LEAD_UP * len(ends) < _RARE * len(log):
        count = round(_RARE * len(anchors))
        before = rng.choice(ends, count) - rng.geometric(1 / _LEAD_UP, count) + 1
        anchors[:count] = log.states[np.maximum(before, 0)]
    return anchors


def _dynamics(
    log: Transitions, inputs: Array, network: Network | None, steps: int, rng: np.random.Generator
) -> tuple[Dynamics, Array, float]:
    """The dynamics, each step's error over its spread, and the largest unexplained share."""
    targets = np.column_stack([log.successors - log.states, log.rewards])
    scales = np.where(targets.std(axis=0) > 0, targets.std(axis=0), 1.0)
    width = int(np.clip(4 * log.states.shape[1], *_WIDTHS))
    network = network or Network.drawn(inputs, width, targets.shape[1], rng)
    network = network.trained(inputs, (targets - targets.mean(axis=0)) / scales, steps, rng)
    # The last layer is solved exactly, which gets linear parts of the dynamics right.
    features = np.column_stack([np.ones(len(log)), network.features(inputs)])
    gram = mean_products(features, features)
    root = np.linalg.cholesky(gram + np.diag([0.0] + [1e-2 / len(log) + 1e-6] * (len(gram) - 1)))
    whitening = np.linalg.inv(root).T
    white = features @ whitening
    means = whitening @ mean_products(white, targets)
    means = _linear_where_enough(features, inputs.shape[1], targets, means)
    residuals = (targets - features @ means)[:, :-1]
    shares = residuals.var(axis=0) / scales[:-1] ** 2
    residuals *= shares > _NOISY
    spreads = whitening @ mean_products(white, np.abs(residuals))
    floor = 0.2 * np.abs(residuals).mean(axis=0) + 1e-300
    errors = residuals / np.maximum(features @ spreads, floor)
    whitening /= np.quantile(np.linalg.norm(white, axis=1), 0.995)
    penalty = max(log.rewards.std(), 0.25 * np.abs(log.rewards).mean())
    return (
        Dynamics(network, means, spreads, whitening, float(penalty), float(log.rewards.max())),
        errors,
        shares.max(),
    )


def _linear_where_enough(features: Array, n_inputs: int, targets: Array, weights: Array) -> Array:
    """The last layer's `weights`, with a linear fit for each output that needs no more.

    A network also fits some of the noise, and a lookahead seeks out those errors. The first of the
    `features` is the constant, and the last `n_inputs` are the network's inputs themselves.
    """
    columns = np.r_[0, -n_inputs:0]
    linear = np.zeros_like(weights)
    linear[columns] = np.linalg.lstsq(features[:, columns], targets, rcond=None)[0]
    left_by_network = (targets - features @ weights).var(axis=0)
    left_by_linear = (targets - features @ linear).var(axis=0)
    needed = min(_OVERFITTED_ROWS / len(targets), _CLEAR_GAIN)
    return np.where(left_by_network < (1 - needed) * left_by_linear, weights, linear)


def _representatives(shocks: Array, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A few weighted points with the shocks' mean and spread."""
    from scipy.cluster.vq import kmeans, vq

    distinct = len(np.unique(shocks, axis=0))
    count = min(1 if share <= _NOISY else 3 if share <= _VERY_NOISY else 10, distinct)
    if count == 1:
        return np.zeros((1, shocks.shape[1])), np.ones(1)
    shocks = rng.permutation(shocks)[:_ANCHORS]
    points = kmeans(shocks, count, iter=1, thresh=1e-4, rng=rng)[0]
    chances = np.bincount(vq(shocks, points)[0], minlength=len(points)) / len(shocks)
    points, chances = (points - chances @ points)[chances > 0], chances[chances > 0]
    return points * np.minimum(
        shocks.std(axis=0) / (np.sqrt(chances @ points**2) + 1e-300), 1.5
    ), chances


def _ending(
    log: Transitions, inputs: Array, network: Network | None, steps: int, rng: np.random.Generator
) -> Network | None:
    share = log.terminated.mean()
    if share == 0:
        return None
    # Ends are rare, so training oversamples them. The output's bias then corrects the odds.
    boost = max(_RARE / share, 1.0)
    weights = np.where(log.terminated, boost, 1.0)
    network = _shifted(network or Network.drawn(inputs, _CLASSIFIER_WIDTH, 1, rng), math.log(boost))
    ends, chances = log.terminated[:, None], weights / weights.sum()
    return _shifted(network.trained(inputs, ends, steps, rng, True, chances), -math.log(boost))


def _shifted(classifier: Network, log_odds: float) -> Network:
    return classifier.with_output(classifier.layers[4], classifier.layers[5] + log_odds)


def _masking(
    log: Transitions, network: Network | None, steps: int, rng: np.random.Generator
) -> Network | None:
    if (masks := log.action_masks) is None or masks.all():
        return None
    network = network or Network.drawn(log.states, _WIDTHS[0], masks.shape[1], rng)
    return network.trained(log.states, masks, steps, rng, logistic=True)


def log_rows(log: Transitions) -> tuple[SpaceRows, SpaceRows]:
    """The two spaces. Unbounded actions are held to the range that the log tried."""
    actions = SpaceRows(log.action_space, "action")
    if not actions.bounded:
        edges = (
            edge.astype(log.action_space.dtype) for edge in (log.actions.min(0), log.actions.max(0))
        )
        actions = SpaceRows(
            spaces.Box(*edges, dtype=np.dtype(log.action_space.dtype).type), "action"
        )
    return SpaceRows(log.observation_space, "observation", nested=True), actions


def untried_actions(log: Transitions) -> Array:
    actions = log_rows(log)[1]
    if not actions.scalar:
        return np.empty(0)
    return np.setdiff1d(np.arange(actions.low[0], actions.high[0] + 1), log.actions)
