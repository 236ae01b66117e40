"""Every default size, as a function of the problem's properties, with its reason."""

import numpy as np

from falp.envs.core.assets import asset_form
from falp.envs.core.model import Model, pair_count

DISCOUNT = 0.99  # for learning from steps, where none is stated; the usual one in RL

# The paper's agents


_MANY_DATES = 30
MAX_ONE_HOT = 2_500  # states; the LP is dense, with a column for each


def takes_all_pairs(model: Model) -> bool:
    """Whether the exact LP, with a weight for each state and a row for each pair, is in reach."""
    return model.state_rows.count <= MAX_ONE_HOT and pair_count(model) <= 2_000_000


def constraint_count(model: Model) -> int:
    """The paper's sizes, a tenth for a model that loops in Python, or all of a small problem."""
    if takes_all_pairs(model):
        return int(pair_count(model))
    if model.horizon is not None:
        # Each state costs a lookahead in every iteration, so many dates get half of the paper's
        # 3,000 paths. There are no more than a million states, unless dates would go short.
        paths = min(3000 if model.horizon <= _MANY_DATES else 1500, 1_000_000 // model.horizon)
        return model.horizon * max(paths * model.batched, 300)
    if model.learned:
        return 30_000  # the fit is repeated as steps arrive, and each row runs a network
    return int(min(200_000 if model.batched else 20_000, pair_count(model)))


def fitting_successors(model: Model) -> int:
    """Fewer than an option acts on, since errors at nearby states largely cancel."""
    return min(model.successors, 64 if (model.horizon or 0) <= _MANY_DATES else 32)


def feature_count(model: Model, constraints: int, joint: bool) -> int:
    """The paper's counts in 3 and 5 dimensions. Its 600 and 500 elsewhere gain nothing here."""
    size = model.state_rows.size
    if model.horizon is None:
        count = 150 if size <= 3 else min(60 * size, 240 if model.learned else 360)
    else:
        count = max(500 // model.horizon, 10) if joint else 200  # the joint LP holds every date's
    # A small sample cannot pin down many weights: each needs 60 rows, or 6 at every date.
    return max(min(count, constraints // (model.horizon or 10) // 6), 2)


def batch_size(model: Model, features: int) -> int:
    """The paper's six batches for inventory and five for options. Fits that repeat get three."""
    return -(-features // (3 if model.learned else 5 if model.horizon else 6))


def bandwidths(model: Model, features: int) -> tuple[float, float]:
    """A broad and a fine scale. Detail is within reach only of many features in few dimensions."""
    if model.horizon is not None:
        return 1.0, 3.0  # there, coordinates are already shrunk to unit length in all
    narrow = min(8 / model.state_rows.size**3, 1.0) * min(features / 60, 1.0) ** 2
    narrow = max(narrow, 0.013)  # any lower, and rounding hides what sets the features apart
    return narrow, 3 * narrow


RIDGE_SHARE = 0.8  # of the features; the rest cover what the rewards' gradients do not show
RIDGE_REACH = 0.9  # deviations for a radian. Faster waves overfit, and slower ones miss the kinks
POLICY_GUIDED_ITERATIONS = 5  # as in the paper
RELEVANCE_STATES = 50_000  # they only estimate a mean, which more would not move
VISITED_STATES = 20_000  # likewise, and each costs a lookahead


# AdaptiveFALP


def adaptive_feature_count(model: Model) -> int:
    """Fewer than the paper's, since later stages do the fine work; most where rows are cheap."""
    if (form := asset_form(model)) is not None:
        return 80 if form.one_dimensional else 160
    if model.horizon is not None or not model.noise_dim:
        return 200
    return int(np.clip(20 * model.state_rows.size, 100, 200))


def adaptive_state_count(model: Model, features: int) -> int:
    if model.horizon is None:
        return 40 * features  # a smoothed LP needs far fewer rows than a hard one
    if model.stop_action is None or not model.batched:
        return 1000 * model.horizon  # each state costs a lookahead over every action
    total, most = (
        (160_000, 6000) if asset_form(model) else (500_000, 40_000)
    )  # its targets are calm
    return model.horizon * int(np.clip(total / model.horizon, 3000, most))


def has_few_states(model: Model) -> bool:
    """Whether most of a lookahead's successors can be looked up, having been seen before."""
    return model.states_repeat and model.state_rows.whole_count <= 1_000_000


def improvement_features(model: Model) -> int:
    """Least squares is cheap. It gets the most features where successors are looked up."""
    if has_few_states(model):
        return 500
    return int(np.clip(50 * model.state_rows.size, 120, 300)) if model.noise_dim else 300


def improvement_states(model: Model, rollout_steps: int | None) -> int:
    """Thirty for each feature, and more where most are repeats. A fit makes up to 30 steps."""
    count = 30_000 if has_few_states(model) else 30 * improvement_features(model)
    count = count if model.batched else 1500
    return count if rollout_steps is None else max(min(count, rollout_steps // 30), 100)


def validation_episodes(model: Model, affordable_share: float) -> int:
    if model.stop_action is not None and model.batched:
        return 10_000  # short episodes with one noisy payoff
    if model.learned and not model.exact_outcomes:
        return 48
    if has_few_states(model) and model.batched:
        affordable_share = max(affordable_share, 0.5)  # repeated states are looked up
    # Longer episodes average out more of their own noise.
    return max(int(1000 * affordable_share * min(30 / model.effective_horizon, 1) ** 0.5), 40)
