"""From a log to a model.

A hard constraint on one noisy successor would be biased upwards, so the expectation is estimated
first: by counting if states are labels, and otherwise by regression.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
from gymnasium import spaces

from falp.agents.common.limits import require_memory
from falp.agents.common.numerics import mean_products
from falp.agents.common.transitions import Transitions, episode_starts
from falp.agents.learning.model import Dynamics, LearnedModel, LearnedTable, network_inputs
from falp.agents.learning.network import Network
from falp.envs.core.checks import Array
from falp.envs.core.describe import describe
from falp.envs.core.problem import Problem
from falp.envs.core.spaces import SpaceRows

_WIDTH, _ENDING_WIDTH = 64, 24  # hidden units, for the dynamics and for termination
_ANCHORS = 10_000  # logged states that the model keeps, to sample states near
_NOISY, _VERY_NOISY = 0.005, 0.05  # the share of an entry's change that no regression explains
_ROWS_PER_INPUT = 100  # fewer than this make a log too small
_OPTIMISM = 0.1  # of the range of rewards: what a pair that was tried once gains while exploring
_MARGIN = 0.1  # how far a state may go beyond the log's range, as a share of it


def estimate_problem(
    log: Transitions, discount: float, rng: np.random.Generator, explore: bool = False
) -> Problem:
    """With `explore`, a table rewards pairs for being seldom tried, so that policies seek them."""
    states, actions = _rows(log)
    if states.scalar and actions.scalar and not (states.low.any() or actions.low.any()):
        return describe(_counted(log, discount, explore))
    inputs = network_inputs(actions, log.states, log.actions)
    dynamics, shocks, chances = _regressed(log, inputs, rng)
    seen = np.vstack([log.states, log.successors])
    margin = _MARGIN * np.ptp(seen, axis=0) * (not states.integer)
    reach = states.clip(np.array([seen.min(axis=0) - margin, seen.max(axis=0) + margin]))
    anchors, starts = (
        rng.permutation(rows)[:_ANCHORS] for rows in (log.states, episode_starts(log))
    )
    model = LearnedModel(
        log.observation_space,
        actions.space,
        discount,
        dynamics,
        _ending(log, network_inputs(actions, log.successors, log.actions), rng),
        shocks,
        chances,
        reach,
        anchors,
        starts,
        _untried(log) if actions.count <= _ROWS_PER_INPUT // 4 else np.empty(0),
    )
    return describe(model)


def warn_of_gaps(log: Transitions) -> None:
    states, actions = _rows(log)
    tabular = states.scalar and actions.scalar
    needed = _ROWS_PER_INPUT * (states.size + actions.size)
    if tabular:
        visited = len(np.unique(log.states))
        needed = max(needed, 5 * visited * int(actions.count))
    messages = []
    if len(log) < needed:
        messages.append(f"The log is too small: it has {len(log):,} steps, and needs {needed:,}")
    if len(untried := _untried(log)):
        listed = ", ".join(f"{action:g}" for action in untried[:10])
        messages.append(f"The log never tries the action(s) {listed}{' ...' * (len(untried) > 10)}")
    elif (
        not actions.scalar
        and (np.ptp(log.actions, axis=0) < (actions.high - actions.low) / 2).any()
    ):
        low, high = log.actions.min(axis=0), log.actions.max(axis=0)
        messages.append(f"The log never tries actions outside {low} to {high}")
    for message in messages:
        warnings.warn(f"{message}, so the policy may be poor. Add varied steps.", stacklevel=2)


def _rows(log: Transitions) -> tuple[SpaceRows, SpaceRows]:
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


def _untried(log: Transitions) -> Array:
    actions = _rows(log)[1]
    if not actions.scalar:
        return np.empty(0)
    return np.setdiff1d(np.arange(actions.low[0], actions.high[0] + 1), log.actions)


def _regressed(
    log: Transitions, inputs: Array, rng: np.random.Generator
) -> tuple[Dynamics, Array, Array]:
    """The dynamics, and the shocks with their chances."""
    targets = np.column_stack([log.successors - log.states, log.rewards])
    scales = np.where(targets.std(axis=0) > 0, targets.std(axis=0), 1.0)
    steps = int(np.clip(len(log) // 2, 1500, 5000))
    network = Network.trained(inputs, (targets - targets.mean(axis=0)) / scales, _WIDTH, steps, rng)
    # The last layer is solved exactly, which gets linear parts of the dynamics right.
    features = np.column_stack([np.ones(len(log)), network.features(inputs)])
    gram = mean_products(features, features)
    root = np.linalg.cholesky(gram + np.diag([0.0] + [1e-2 / len(log) + 1e-6] * (len(gram) - 1)))
    whitening = np.linalg.inv(root).T
    white = features @ whitening
    means = whitening @ mean_products(white, targets)
    residuals = (targets - features @ means)[:, :-1]
    shares = residuals.var(axis=0) / scales[:-1] ** 2
    residuals *= shares > _NOISY
    spreads = whitening @ mean_products(white, np.abs(residuals))
    floor = 0.2 * np.abs(residuals).mean(axis=0) + 1e-300
    shocks = _representatives(residuals / np.maximum(features @ spreads, floor), shares.max(), rng)
    whitening /= np.quantile(np.linalg.norm(white, axis=1), 0.995)
    penalty = max(log.rewards.std(), 0.25 * np.abs(log.rewards).mean())
    return Dynamics(network, means, spreads, whitening, float(penalty)), *shocks


def _representatives(shocks: Array, share: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A few weighted points with the shocks' mean and spread."""
    from scipy.cluster.vq import kmeans2

    distinct = len(np.unique(shocks, axis=0))
    count = min(1 if share <= _NOISY else 3 if share <= _VERY_NOISY else 10, distinct)
    if count == 1:
        return np.zeros((1, shocks.shape[1])), np.ones(1)
    shocks = rng.permutation(shocks)[:_ANCHORS]
    with warnings.catch_warnings(action="ignore"):  # of empty clusters, which are dropped
        points, labels = kmeans2(shocks, count, minit="++", rng=rng)
    chances = np.bincount(labels, minlength=count) / len(labels)
    points, chances = (points - chances @ points)[chances > 0], chances[chances > 0]
    return points * np.minimum(
        shocks.std(axis=0) / (np.sqrt(chances @ points**2) + 1e-300), 1.5
    ), chances


def _ending(log: Transitions, inputs: Array, rng: np.random.Generator) -> Network | None:
    share = log.terminated.mean()
    if share == 0:
        return None
    # Ends are rare, so training oversamples them. The output's bias then corrects the odds.
    boost = max(0.2 / share, 1.0)
    weights = np.where(log.terminated, boost, 1.0)
    network = Network.trained(
        inputs, log.terminated[:, None], _ENDING_WIDTH, 2000, rng, weights / weights.sum()
    )
    return replace(network, layers=[*network.layers[:-1], network.layers[-1] - math.log(boost)])


def _counted(log: Transitions, discount: float, explore: bool) -> LearnedTable:
    shape = tuple(int(rows.count) for rows in _rows(log))
    keys = np.column_stack([log.states, log.actions, log.successors, log.terminated]).astype(int)
    cases, which, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    pairs = np.ravel_multi_index(tuple(cases[:, :2].T), shape)
    at = *cases[:, :2].T, np.arange(len(cases)) - np.searchsorted(pairs, pairs)
    require_memory(
        "A table of the log", 40.0 * math.prod(shape) * (at[2].max() + 1), "Use fewer states"
    )
    chances, successors, rewards, ended = np.zeros((4, *shape, at[2].max() + 1))
    chances[at], successors[at], ended[at] = counts, cases[:, 2], cases[:, 3]
    rewards[at] = np.bincount(which.ravel(), log.rewards) / counts
    if explore:
        tries = chances.sum(axis=2, keepdims=True)
        rewards += _OPTIMISM * np.ptp(log.rewards) / np.sqrt(np.maximum(tries, 1))
    # An untried pair is taken to end, with the best or the worst return that the log allows.
    untried = chances.sum(axis=2) == 0
    extreme = max(log.rewards.max(), 0.0) + 1e-3 if explore else min(log.rewards.min(), 0.0) - 1e-3
    chances[untried, 0], ended[untried, 0], rewards[untried, 0] = 1, 1, extreme / (1 - discount)
    starts = episode_starts(log)[:, 0].astype(int)
    start = np.bincount(starts, minlength=shape[0]) / len(starts)
    return LearnedTable(
        chances / chances.sum(axis=2, keepdims=True),
        successors,
        rewards,
        ended > 0,
        start,
        discount,
    )
