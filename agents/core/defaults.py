"""The sizes that an agent's settings default to, and their limits, each with its reason.

A size that only one method of AdaptiveFALP uses is at the top of that stage's file.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from falp.envs.core import Problem
from falp.envs.core.actions import are_amounts
from falp.envs.core.problem import BuiltInModel
from falp.utils.machine import free_memory

# This is the usual discount in RL. It applies when learning from steps, if none is stated.
DISCOUNT = 0.99


@dataclass(frozen=True)
class Effort:
    """Default sizes that depend on how much a call of `step` costs, and how far it is trusted."""

    # The paper samples this many constraints.
    constraints: int = 200_000
    most_features: int = 360
    # The paper adds its features in this many batches.
    feature_batches: int = 6
    # The candidates for one continuous action cut its range into this many intervals.
    action_intervals: int = 100
    # This says whether `step` is cheap enough to simulate a lookahead policy in every iteration.
    simulates_cheaply: bool = True
    # No method of AdaptiveFALP gets more rounds than this. With 1, its first policy is its last.
    rounds: int = 16
    validation_paths: int = 1000
    # A validation path ends when its discount has fallen to this.
    negligible_discount: float = 0.01


class Estimate(BuiltInModel):
    """A model that was estimated from steps, and that sets the default sizes for its own fits."""

    @property
    @abstractmethod
    def effort(self) -> Effort: ...

    @abstractmethod
    def unpenalised(self) -> Problem:
        """The problem without the penalty that its rewards hold for uncertainty."""


def effort(problem: Problem) -> Effort:
    if isinstance(problem.model, Estimate):
        return problem.model.effort
    return Effort() if problem.batched else Effort(constraints=20_000, simulates_cheaply=False)


# The paper's agents


# With more dates than this, each date gets fewer paths and fewer successors.
_MANY_DATES = 30
# A problem is long if its effective horizon has more steps than this.
_LONG_HORIZON = 50
# A path is costly if the decisions of one episode take more rows of `step` than this.
_COSTLY_PATH_ROWS = 200_000
# One-hot features allow this many states, since the LP is dense and has a column for each.
MAX_ONE_HOT = 2_500
MAX_FEATURES = 5_000
MAX_CONSTRAINTS = 50_000_000
MAX_ACTION_ENTRIES = 60


def one_hot_suits(problem: Problem) -> bool:
    """Whether to give each state a weight. A learned network is too rough to repay that."""
    worthwhile = problem.state_rows.scalar or not problem.estimated
    return worthwhile and problem.state_rows.count <= MAX_ONE_HOT


def takes_all_pairs(problem: Problem) -> bool:
    """Whether the exact LP, with a weight for each state and a row for each pair, is in reach."""
    return one_hot_suits(problem) and problem.pair_count <= 2_000_000


def has_many_dates(problem: Problem) -> bool:
    return (problem.horizon or 0) > _MANY_DATES


def constraint_count(problem: Problem) -> int:
    """The paper's sizes, fewer where a step is costly, or every pair of a small problem."""
    if takes_all_pairs(problem):
        return int(problem.pair_count)
    if problem.horizon is not None:
        # Each state costs a lookahead in every iteration, so many dates get half of the paper's
        # 3,000 paths. There are no more than a million states, unless dates would go short.
        paths = min(1500 if has_many_dates(problem) else 3000, 1_000_000 // problem.horizon)
        return problem.horizon * max(paths * problem.batched, 300)
    return int(min(effort(problem).constraints, problem.pair_count))


def fitting_successors(problem: Problem) -> int:
    """Use fewer successors than a decision does, since the fit averages over nearby states."""
    return min(problem.model.successors, 32 if has_many_dates(problem) else 64)


def feature_count(problem: Problem, constraints: int, joint: bool, paper: bool) -> int:
    """Use the paper's counts in 3 and 5 dimensions. Its 600 and 500 elsewhere gain nothing here."""
    size = problem.state_rows.size
    if problem.horizon is None:
        most = 600 if paper and not problem.estimated else effort(problem).most_features
        count = min(150 if size <= 3 else 60 * size, most)
    elif joint:
        count = max(500 // problem.horizon, 10)  # The joint LP holds every date's weights.
    else:
        count = 500 if paper else 200
    # A small sample cannot pin down many weights: each needs 60 rows, or 6 at every date.
    return max(min(count, constraints // (problem.horizon or 10) // 6), 2)


class Sizes(NamedTuple):
    constraints: int
    most_features: int
    # The features are added in this many batches.
    batches: int


def fixed_sample_sizes(problem: Problem, paper: bool = False) -> Sizes:
    """The paper's six batches for inventory, and five for options, which have 3,000 paths."""
    if paper and problem.horizon and problem.batched and not takes_all_pairs(problem):
        return Sizes(3000 * problem.horizon, MAX_FEATURES, 5)
    batches = 5 if problem.horizon else effort(problem).feature_batches
    return Sizes(constraint_count(problem), MAX_FEATURES, batches)


def suits_hinges(problem: Problem) -> bool:
    """Whether self-guided FALP draws soft hinges, in place of cosines.

    Cosines stay for a learned model. They also do better on choices among two or three queues,
    whose values bend smoothly in every direction. On inventory their means have a quick closed
    form, but they turn back beyond the sample, and so leave traps in which a policy stays.
    """
    small = problem.state_rows.size <= 3 and not are_amounts(problem.action_rows)
    return problem.horizon is not None or not (problem.estimated or small)


def is_long(problem: Problem) -> bool:
    return problem.effective_horizon > _LONG_HORIZON


def growing_sample_sizes(problem: Problem, lookahead_steps: int, phases: int) -> Sizes:
    """Rows where the policy goes are worth about ten uniform ones, and need fewer features too."""
    if problem.estimated:
        return fixed_sample_sizes(problem)
    if problem.horizon is not None:
        # If actions move the state, each round also moves the sample.
        if lookahead_steps * problem.horizon > _COSTLY_PATH_ROWS and not problem.stopping:
            return Sizes(constraint_count(problem) // 4, 80, 3)
        return Sizes(constraint_count(problem) * 3 // 5, MAX_FEATURES, 3 if problem.stopping else 4)
    # Each phase has weights of its own, so it needs many rows but few features.
    if phases > 1:
        return Sizes(int(np.clip(7000 * phases, 40_000, 200_000)), 100, 4)
    if problem.action_rows.size > 1 and is_long(problem):
        # The first policies are far from optimal here, and take more iterations to improve.
        return Sizes(100_000, 360, 8)
    # Each feature slows down the search over several action entries, so that gets fewer.
    most = 300 if problem.action_rows.size == 1 else 260
    return Sizes(40_000, int(np.clip(36 * problem.state_rows.size, 150, most)), 6)


# After its last batch, self-guided FALP makes at most this many iterations, while they gain.
EXTRA_ITERATIONS = 4
# This share of a growing sample is drawn before there is a policy to follow.
FIRST_SHARE = 0.35


def bandwidths(problem: Problem, features: int) -> tuple[float, float]:
    """A broad and a fine scale. Detail is within reach only of many features in few dimensions."""
    if problem.horizon is not None:
        # With a horizon, the coordinates are already scaled so that together they have unit length.
        return 1.0, 3.0
    narrow = min(8 / problem.state_rows.size**3, 1.0) * min(features / 60, 1.0) ** 2
    # With a lower bandwidth, rounding errors would hide the differences between the features.
    narrow = max(narrow, 0.013)
    return narrow, 3 * narrow


# The phase of the fastest ridge feature moves by one radian over this many standard deviations of
# the state.
RIDGE_REACH = 0.45
# Kinks need high frequencies, which overfit unless the rows are dense. They are dense where a
# policy goes, so a sample of visited states gets a shorter reach.
VISITED_RIDGE_REACH = 0.3
# If the features ignore some entries, a state's target is averaged over this many draws of them.
REDRAWS = 16
# The paper runs this many iterations of policy-guided FALP.
POLICY_GUIDED_ITERATIONS = 5
# These states only estimate the objective's mean, which more of them would not move.
RELEVANCE_STATES = 50_000
# The same holds for the states that a policy visits, each of which also costs a lookahead.
VISITED_STATES = 20_000


# AdaptiveFALP


def adaptive_feature_count(problem: Problem) -> int:
    """Use fewer than the paper, since later stages do the fine work. Cheap rows allow the most."""
    if problem.horizon is not None or not problem.noise_dim:
        return 200
    return min(int(np.clip(20 * problem.state_rows.size, 100, 200)), effort(problem).most_features)


def adaptive_state_count(problem: Problem, features: int) -> int:
    if problem.horizon is None:
        # A small sample will do, since this LP only gives a first policy.
        return 80 * features
    if problem.stopping is None or not problem.batched:
        # Each state costs a lookahead over every action, so each date gets few of them.
        return 1000 * problem.horizon
    return problem.horizon * int(np.clip(500_000 / problem.horizon, 3000, 40_000))


def has_few_states(problem: Problem) -> bool:
    """Whether most of a lookahead's successors can be looked up, having been seen before."""
    return problem.states_repeat and problem.state_rows.whole_count <= 1_000_000


def improvement_features(problem: Problem) -> int:
    """Least squares is cheap. It gets the most features where successors are looked up."""
    if has_few_states(problem):
        return 500
    return int(np.clip(50 * problem.state_rows.size, 120, 300)) if problem.noise_dim else 300


def improvement_states(
    problem: Problem, n_constraints: int | None, rollout_steps: int | None
) -> int:
    """Sample thirty states for each feature, and more where most are repeats.

    A fit makes up to 30 improvement steps, which share `rollout_steps`.
    """
    count = 30_000 if has_few_states(problem) else 30 * improvement_features(problem)
    count = n_constraints or (count if problem.batched else 1500)
    return count if rollout_steps is None else max(min(count, rollout_steps // 30), 100)


def validation_episodes(problem: Problem, affordable_share: float) -> int:
    if problem.stopping is not None and problem.batched:
        # These episodes are short and have one noisy payoff, so many are needed.
        return 10_000
    if has_few_states(problem) and problem.batched:
        # Repeated states are looked up, which makes more paths affordable.
        affordable_share = max(affordable_share, 0.5)
    # A long episode averages out its own noise, so fewer of them are needed.
    shortness = min(30 / problem.effective_horizon, 1)
    return max(int(effort(problem).validation_paths * affordable_share * shortness**0.5), 40)


def require_memory(
    what: str, needed: float, remedy: str = "Lower n_features or n_constraints"
) -> None:
    available = free_memory()
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is free. {remedy}."
        )


def require_discounting(problem: Problem) -> None:
    if problem.effective_horizon == np.inf:
        raise ValueError(
            "discount is 1, which needs a horizon, or a finite problem whose episodes end and "
            "solve_exact or AdaptiveFALP. Otherwise use a discount below 1, such as 0.999."
        )
