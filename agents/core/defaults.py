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

DISCOUNT = 0.99  # for learning from steps, where none is stated; the usual one in RL


@dataclass(frozen=True)
class Effort:
    """Default sizes that depend on how much a call of `step` costs, and how far it is trusted."""

    constraints: int = 200_000  # the paper's number
    most_features: int = 360
    feature_batches: int = 6  # as in the paper
    action_intervals: int = 100  # between the candidates for one continuous action
    simulates_cheaply: bool = True  # enough for a lookahead to be followed in every iteration
    rounds: int = 16  # No method of AdaptiveFALP gets more. With 1, its first policy is its last.
    validation_paths: int = 1000
    negligible_discount: float = 0.01  # a validation path ends when its discount falls to this


class Estimate(BuiltInModel):
    """A network that was fitted to steps. It has more to tell an agent."""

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


_MANY_DATES, _LONG_HORIZON = 30, 50
_DEAR_PATH = 200_000  # rows of `step` for the decisions of one episode
MAX_ONE_HOT = 2_500  # states; the LP is dense, with a column for each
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


def constraint_count(problem: Problem) -> int:
    """The paper's sizes, fewer where a step is costly, or every pair of a small problem."""
    if takes_all_pairs(problem):
        return int(problem.pair_count)
    if problem.horizon is not None:
        # Each state costs a lookahead in every iteration, so many dates get half of the paper's
        # 3,000 paths. There are no more than a million states, unless dates would go short.
        paths = min(3000 if problem.horizon <= _MANY_DATES else 1500, 1_000_000 // problem.horizon)
        return problem.horizon * max(paths * problem.batched, 300)
    return int(min(effort(problem).constraints, problem.pair_count))


def fitting_successors(problem: Problem) -> int:
    """Fewer than a decision uses, since the fit averages their errors over nearby states."""
    return min(problem.model.successors, 64 if (problem.horizon or 0) <= _MANY_DATES else 32)


def feature_count(problem: Problem, constraints: int, joint: bool, paper: bool) -> int:
    """The paper's counts in 3 and 5 dimensions. Its 600 and 500 elsewhere gain nothing here."""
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
    batches: int  # in which the features arrive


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
        if lookahead_steps * problem.horizon > _DEAR_PATH and not problem.stopping:
            return Sizes(constraint_count(problem) // 4, 80, 3)
        return Sizes(constraint_count(problem) * 3 // 5, MAX_FEATURES, 3 if problem.stopping else 4)
    if phases > 1:  # Each phase has weights of its own, so it needs many rows but few features.
        return Sizes(int(np.clip(7000 * phases, 40_000, 200_000)), 100, 4)
    if problem.action_rows.size > 1 and is_long(problem):
        return Sizes(100_000, 360, 8)  # the first policies are far off, and take longer to mend
    most = 300 if problem.action_rows.size == 1 else 260  # each feature slows a search down
    return Sizes(40_000, int(np.clip(36 * problem.state_rows.size, 150, most)), 6)


EXTRA_ITERATIONS = 4  # Beyond its batches, self-guided FALP makes at most these, while they pay.
FIRST_SHARE = 0.35  # of a growing sample, which is drawn before there is a policy


def bandwidths(problem: Problem, features: int) -> tuple[float, float]:
    """A broad and a fine scale. Detail is within reach only of many features in few dimensions."""
    if problem.horizon is not None:
        return 1.0, 3.0  # there, coordinates are already shrunk to unit length in all
    narrow = min(8 / problem.state_rows.size**3, 1.0) * min(features / 60, 1.0) ** 2
    narrow = max(narrow, 0.013)  # any lower, and rounding hides what sets the features apart
    return narrow, 3 * narrow


# The deviations of the state over which the fastest ridge feature's phase moves by a radian. Kinks
# need high frequencies, which overfit unless the rows are dense, as they are where a policy goes.
RIDGE_REACH, VISITED_RIDGE_REACH = 0.45, 0.3
REDRAWS = 16  # over which a state's target is averaged, if features do not see some entries
POLICY_GUIDED_ITERATIONS = 5  # as in the paper
RELEVANCE_STATES = 50_000  # they only estimate a mean, which more would not move
VISITED_STATES = 20_000  # likewise, and each costs a lookahead


# AdaptiveFALP


def adaptive_feature_count(problem: Problem) -> int:
    """Fewer than the paper's, since later stages do the fine work; most where rows are cheap."""
    if problem.horizon is not None or not problem.noise_dim:
        return 200
    return min(int(np.clip(20 * problem.state_rows.size, 100, 200)), effort(problem).most_features)


def adaptive_state_count(problem: Problem, features: int) -> int:
    if problem.horizon is None:
        return 80 * features  # its LP only gives a first policy
    if problem.stopping is None or not problem.batched:
        return 1000 * problem.horizon  # each state costs a lookahead over every action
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
    """Thirty for each feature, and more where most are repeats. A fit makes up to 30 steps."""
    count = 30_000 if has_few_states(problem) else 30 * improvement_features(problem)
    count = n_constraints or (count if problem.batched else 1500)
    return count if rollout_steps is None else max(min(count, rollout_steps // 30), 100)


def validation_episodes(problem: Problem, affordable_share: float) -> int:
    if problem.stopping is not None and problem.batched:
        return 10_000  # short episodes with one noisy payoff
    if has_few_states(problem) and problem.batched:
        affordable_share = max(affordable_share, 0.5)  # repeated states are looked up
    shortness = min(30 / problem.effective_horizon, 1)  # long episodes average out their own noise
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
