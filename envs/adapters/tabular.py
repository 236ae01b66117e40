"""Finite problems given by a transition table, as in Gymnasium's toy-text environments."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces
from scipy import sparse

from falp.envs.adapters.names import stated_names
from falp.envs.adapters.wrappers import NoModel, is_overridden, private_copy
from falp.envs.core import Array, Expectation, Problem, SpaceRows, describe, random_actions
from falp.envs.core.checker import check_discount
from falp.envs.core.hints import SIGMAS, frequencies_agree
from falp.envs.core.model import is_falps_own
from falp.envs.core.noise import Outcomes
from falp.envs.core.problem import BuiltInModel, Finite
from falp.envs.core.starts import observed_starts
from falp.utils import checks
from falp.utils.compiler import compiled

_TRIAL_STEPS, _RANDOM_TRIAL_STEPS = 500, 10_000  # the second if chances must be tested too
_LEAST_REWARDS = 30  # that must be seen before their mean is compared with the table's


@dataclass(eq=False)
class TabularModel(BuiltInModel):
    """The cases of every state and action, listed one pair after another.

    The first four arrays have an entry for each case, although `rewards` may instead have one for
    each pair. `counts` has the number of cases of each pair. States are numbered from 0 there,
    wherever the spaces start. A reward of minus infinity forbids its action.
    """

    probabilities: Array
    next_states: Array
    rewards: Array
    terminated: Array
    start: Array
    discount: float
    start_draws: int | None = None
    counts: Any = None  # None in older files, whose arrays are padded to (states, actions, cases)
    observation_space: Any = None
    action_space: Any = None
    horizon: int | None = None  # with one, an observation is the state and the date

    def __post_init__(self) -> None:
        if self.counts is None:
            listed = self.probabilities > 0
            for name in ("probabilities", "next_states", "rewards", "terminated"):
                setattr(self, name, getattr(self, name)[listed])
            self.counts = listed.sum(axis=2)
        if self.observation_space is None:
            self.observation_space, self.action_space = map(spaces.Discrete, self.counts.shape)
        self.state_names = self.state_names or ["state", "date"][: 1 + (self.horizon is not None)]
        self.action_names = self.action_names or ["action"]
        self._lowest = float(np.ravel(self.observation_space.start)[0])
        counts = self.counts.ravel()
        self.offsets, self.successors = np.append(0, np.cumsum(counts)), int(counts.max())
        self._first, self.mean_rewards = self.offsets[:-1], self.rewards
        if len(self.rewards) > len(counts):
            self.mean_rewards = np.add.reduceat(self.probabilities * self.rewards, self._first)

    @property
    def is_plain(self) -> bool:
        """Whether the arrays say everything, since no subclass of a user's may change a step."""
        return is_falps_own(self) and not any(map(callable, vars(self).values()))

    @classmethod
    def from_env(cls, env: Any, discount: float) -> "TabularModel":
        """Read `env.P[state][action]`, a list of (probability, next state, reward, terminated).

        An action that is left out, or lists nothing, is forbidden in that state.
        """
        if getattr(env, "fickle_passenger", False):
            raise NoModel("env.P leaves out the fickle passenger; set fickle_passenger=False.")
        both = env.observation_space, env.action_space
        if not isinstance(env.action_space, spaces.Discrete):
            raise ValueError(f"A table P needs Discrete actions; got {env.action_space}")
        states, actions = (range(space.start, space.start + space.n) for space in both)
        listed = [_cases(env.P, state, action, states) for state in states for action in actions]
        counts = np.reshape(list(map(len, listed)), (len(states), len(actions)))
        chances, following, rewards, ended = np.vstack(listed).T.copy()
        start, draws = _start_distribution(env)
        following -= states.start
        model = cls(chances, following, rewards, ended > 0, start, discount, draws, counts, *both)
        for kind, space in zip(("state", "action"), both, strict=True):
            if (names := stated_names(env, kind, SpaceRows(space, kind))) is not None:
                setattr(model, f"{kind}_names", names)
        if toy_text_parent(env) is None and is_overridden(env, "step", gym.Env):
            _check_against_step(model, private_copy(env))
        return model

    def refined(self, problem: Problem) -> Problem:
        table, starts = Expectation(self.cases_of, self.successors), problem.listed_starts
        return replace(
            problem,
            constrained=not np.isfinite(self.mean_rewards).all(),
            own_expectation=table,
            finite=Finite(table, mean_cases=float(self.counts.mean())),
            listed_starts=starts and starts._replace(draws=self.start_draws),
        )

    def allowed(self, states: Array, actions: Array) -> Array:
        return np.isfinite(self.expected_rewards(states, actions))

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return self._observed(rng.choice(len(self.start), count, p=self.start), 0)

    def initial_distribution(self) -> tuple[Array, Array]:
        return self._observed(np.arange(len(self.start)), 0), self.start

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        pairs = self._pairs(states, actions)
        case = _drawn_cases(
            self.offsets[pairs], self.offsets[pairs + 1], self.probabilities, noise[:, 0].copy()
        )
        return self._results(pairs, case, states[:, -1])

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        return self.mean_rewards[self._pairs(states, actions)]

    def cases_of(self, states: Array, actions: Array) -> Outcomes:
        """Shorter lists are padded to the longest of these, with cases of probability zero."""
        pairs = self._pairs(states, actions)
        counts = self.counts.ravel()[pairs, None]
        places = np.arange(counts.max(initial=1))
        cases = self._first[pairs, None] + np.minimum(places, counts - 1)
        results = self._results(pairs[:, None] + 0 * cases, cases, states[:, -1:])
        return Outcomes(*results, self.probabilities[cases] * (places < counts))

    def _results(self, pairs: Array, cases: Array, dates: Array) -> tuple[Array, Array, Array]:
        last = np.inf if self.horizon is None else self.horizon - 1
        following = self._observed(self.next_states[cases], np.minimum(dates + 1, last))
        rewards = self.rewards[pairs if self.mean_rewards is self.rewards else cases]
        return following, rewards, self.terminated[cases] | (dates >= last)

    def _observed(self, numbers: Array, dates: Array | int) -> Array:
        entries = [self._lowest + numbers] + [dates + 0 * numbers] * (self.horizon is not None)
        return np.stack(entries, axis=-1)

    def _pairs(self, states: Array, actions: Array) -> Array:
        numbers = (states[:, 0] - self._lowest) * self.counts.shape[1] + actions[:, 0]
        return (numbers - self.action_space.start).astype(int)


@compiled
def _drawn_cases(firsts: Array, ends: Array, chances: Array, uniform: Array) -> Array:
    """For each row, the first of its cases at which the summed chances reach its uniform number."""
    cases = firsts.copy()
    for row in range(len(cases)):
        total = chances[cases[row]]
        while total < uniform[row] and cases[row] + 1 < ends[row]:
            cases[row] += 1
            total += chances[cases[row]]
    return cases


class TableModel(TabularModel):
    """A finite problem from arrays, in pymdptoolbox's layout.

    Args:
        transitions: `transitions[a][s, t]` is the chance that action `a` leads from state `s` to
            `t`. It is one array, or a list with a matrix for each action, which may be sparse.
        rewards: `rewards[s, a]`, which is minus infinity if the action is forbidden there. It may
            also be `rewards[s]`, or `rewards[a][s, t]` in the form of `transitions`.
        discount: Below 1, unless there is a horizon.
        start: The first state, or each state's chance of being that.
        horizon: The number of dates, or None. With one, an observation is the state and the date.

    Raises:
        ValueError: For a wrong shape, or chances that do not sum to 1, by action and state.

    Examples:
        A forest grows for up to two periods, unless it burns or is cut.

        >>> wait, cut = [[0.1, 0.9, 0], [0.1, 0, 0.9], [0.1, 0, 0.9]], [[1, 0, 0]] * 3
        >>> forest = falp.TableModel([wait, cut], [[0, 0], [0, 1], [4, 2]], discount=0.9)
        >>> round(falp.solve_exact(forest).value(0), 3)
        26.244
    """

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        discount: float,
        start: Any = 0,
        horizon: int | None = None,
    ) -> None:
        horizon, matrices = checks.optional_whole("horizon", horizon), _matrices(transitions)
        count, width = matrices[0].shape[0], len(matrices)
        paid = _mean_rewards(rewards, matrices)
        if paid.shape not in ((count, width), (count,)) or not (paid < np.inf).all():
            raise ValueError(
                f"rewards must hold a number or -inf for each of {count} states (rows) and {width} "
                f"actions (columns); got shape {paid.shape}, with the largest {paid.max(initial=0)}"
            )
        paid = np.array(np.broadcast_to(paid.reshape(count, -1), (count, width)))
        chances, targets, counts = _by_pair(matrices, paid > -np.inf)
        states = (
            spaces.Discrete(count) if horizon is None else spaces.MultiDiscrete([count, horizon])
        )
        super().__init__(
            chances,
            targets,
            paid.ravel(),
            np.zeros(len(chances), dtype=bool),
            _start_chances(start, count),
            check_discount(discount, horizon),
            counts=counts,
            observation_space=states,
            action_space=spaces.Discrete(width),
            horizon=horizon,
        )
        self.checked_in_parts = self.is_plain  # Every row has just been checked.


def _matrices(transitions: Any) -> list[sparse.csr_array]:
    try:
        matrices = [
            sparse.csr_array(m if sparse.issparse(m) else np.array(m), dtype=float)
            for m in transitions
        ]
        shapes = {matrix.shape for matrix in matrices}
        ((count, columns),) = shapes
    except (TypeError, ValueError):
        count, columns = 0, 1
    if count != columns or not count:
        raise ValueError(
            "transitions must hold a square matrix for each action, all of one size, so that "
            "transitions[a][s, t] is the chance of going from s to t"
        )
    return matrices


def _by_pair(matrices: list[sparse.csr_array], allowed: Array) -> tuple[Array, Array, Array]:
    """Every case's chance and next state, pair after pair, and each pair's number of cases."""
    if not all(matrix.data.all() for matrix in matrices):
        matrices = [sparse.csr_array(matrix.multiply(matrix != 0)) for matrix in matrices]
    # A forbidden action needs no chances of its own, so it is given one case.
    counts = np.where(allowed, np.column_stack([np.diff(each.indptr) for each in matrices]), 1)
    firsts = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)
    chances, targets = np.empty(counts.sum()), np.empty(counts.sum(), dtype=np.int32)
    chances[firsts[~allowed]], targets[firsts[~allowed]] = 1.0, 0
    for action, matrix in enumerate(matrices):
        parts = matrix.indptr, matrix.indices, matrix.data, allowed[:, action], firsts[:, action]
        if (bad := _copy_rows(*parts, chances, targets)) >= 0:
            raise ValueError(
                f"transitions[{action}] has a row {bad} that sums to {matrix[[bad]].sum():.9g}; "
                "each row must hold chances of at least 0 that sum to 1"
            )
    return chances, targets, counts


@compiled
def _copy_rows(
    edges: Array,
    columns: Array,
    entries: Array,
    allowed: Array,
    firsts: Array,
    chances: Array,
    targets: Array,
) -> int:
    """Copy one action's rows, scaled to sum to exactly 1. It returns the first bad row, or -1."""
    for row in range(len(allowed)):
        if not allowed[row]:
            continue
        total, least = 0.0, 0.0
        for place in range(edges[row], edges[row + 1]):
            total += entries[place]
            least = min(least, entries[place])
        if least < 0 or not abs(total - 1) < 1e-6:
            return row
        shift = firsts[row] - edges[row]
        for place in range(edges[row], edges[row + 1]):
            chances[place + shift] = entries[place] / total
            targets[place + shift] = columns[place]
    return -1


def _mean_rewards(rewards: Any, matrices: list[sparse.csr_array]) -> Array:
    """Rewards for each transition become a mean for each pair. Any others are left as they are."""
    count, width = matrices[0].shape[0], len(matrices)
    listed = isinstance(rewards, list | tuple) or getattr(rewards, "dtype", None) == np.dtype("O")
    if not (listed and any(map(sparse.issparse, rewards))):
        rewards = rewards.toarray() if sparse.issparse(rewards) else rewards
        if (rewards := checks.floats("rewards", rewards)).ndim != 3:
            return rewards
    if len(rewards) != width or {np.shape(matrix) for matrix in rewards} != {(count, count)}:
        raise ValueError(
            f"rewards[a][s, t] must hold a matrix of {count} by {count} for each of {width} actions"
        )
    means = np.empty((count, width))
    for action, (moves, paid) in enumerate(zip(matrices, _matrices(rewards), strict=True)):
        # A transition that cannot happen adds nothing to the mean, even if its reward is -inf.
        rows, columns, chances = sparse.find(moves)
        terms = chances * paid[rows, columns] if len(rows) else chances
        means[:, action] = np.bincount(rows, terms, count)
        # A pair that lists no chances at all may say by such a reward that it is forbidden.
        means[(moves.sum(axis=1) == 0) & ((paid == -np.inf).sum(axis=1) > 0), action] = -np.inf
    return means


def _start_chances(start: Any, count: int) -> Array:
    if np.ndim(start) == 0:
        if (state := checks.whole("start", start, 0)) >= count:
            raise ValueError(f"start is {state}, but the states run from 0 to {count - 1}")
        return np.eye(1, count, state)[0]
    chances = checks.finite_array("start", start, low=0)
    if chances.shape != (count,) or abs(chances.sum() - 1) > 1e-6:
        raise ValueError(f"start must be a state, or {count} chances that sum to 1")
    return chances / chances.sum()


def _cases(table: Any, state: int, action: int, states: range) -> Array:
    """A row for each case that can occur."""
    try:
        cases = np.array(_listed(table[state], action) or [(1, state, -np.inf, 1)], dtype=float)
        cases = cases.reshape(-1, 4)
    except (LookupError, TypeError, ValueError):
        cases = np.empty((0, 4))
    chances, following, rewards, _ = cases.T
    if not (
        np.isfinite(cases[:, [0, 1, 3]]).all()
        and (rewards < np.inf).all()
        and abs(chances.sum() - 1) < 1e-6
        and (chances >= 0).all()
        and (following == np.clip(np.rint(following), states[0], states[-1])).all()
    ):
        raise ValueError(
            f"env.P[{state}][{action}] must list (probability, next state, reward, "
            "terminated), with valid states and rewards, and probabilities that sum to 1"
        )
    chances /= chances.sum()
    return cases[chances > 0]


def _check_against_step(model: TabularModel, env: Any) -> None:
    """Every real step must be one that the table lists, as often and for as much as it says."""
    rng, (state, _) = np.random.default_rng(0), env.reset(seed=0)
    problem, seen = describe(model), defaultdict[tuple[int, int], list[tuple[float, float]]](list)
    for _ in range(_TRIAL_STEPS if model.successors == 1 else _RANDOM_TRIAL_STEPS):
        action = int(random_actions(problem, np.array([[float(state)]]), rng).item())
        try:
            following, reward, terminated, truncated, _ = env.step(action)
        except NotImplementedError:
            return
        seen[int(state), action].append((np.inf if terminated else following, float(reward)))
        state = env.reset()[0] if terminated or truncated else following
    for (state, action), steps in seen.items():
        listed = model.cases_of(np.array([[float(state)]]), np.array([[float(action)]]))
        targets = np.where(listed.terminated, np.inf, listed.states[:, :, 0])[0]
        (successors, rewards), name = np.transpose(steps), f"env.P[{state}][{action}]"
        if len(strays := np.setdiff1d(successors, targets)):
            to = "the end" if np.isinf(strays[0]) else f"{strays[0]:g}"
            raise NoModel(
                f"env.step went from state {state} by action {action} to {to}, which env.P does "
                "not list. Correct one of them."
            )
        if not frequencies_agree(targets[:, None], listed.weights[0], successors[:, None]):
            raise NoModel(
                f"env.step does not follow the probabilities in {name}. Correct one of them."
            )
        if not _rewards_agree(listed, rewards):
            raise NoModel(
                f"env.step pays {rewards.mean():.6g} on average where {name} lists "
                f"{listed.mean_rewards[0]:.6g}. Correct one of them."
            )


def _rewards_agree(listed: Outcomes, seen: Array) -> bool:
    """A table may list the mean of a random reward, so other rewards are judged by their mean."""
    slack = 1e-6 * np.abs(listed.rewards).max()
    if len(seen) < _LEAST_REWARDS and np.ptp(seen) > 0 or len(seen) < _LEAST_REWARDS // 3:
        return True
    if (np.abs(seen[:, None] - listed.rewards) <= slack).any(axis=1).all() and np.ptp(seen) == 0:
        return True
    # The second term allows for a rare reward, of the size of those listed, that was not seen.
    mean, unseen = listed.mean_rewards[0], 20 * np.ptp(np.append(listed.rewards, seen)) / len(seen)
    unseen *= np.ptp(seen) > 0 or seen[0] == 0  # a prize that is seldom won pays 0 until then
    return abs(seen.mean() - mean) <= SIGMAS * seen.std() / len(seen) ** 0.5 + unseen + slack


def _start_distribution(env: Any) -> tuple[Array, int | None]:
    """Each state's chance, and the number of resets that this rests on if it is only a sample."""
    stated = getattr(env, "initial_state_distrib", None)
    if stated is not None:
        stated = np.asarray(stated, dtype=float) / np.sum(stated)
        parent = toy_text_parent(env)
        if not is_overridden(env, "reset", parent or gym.Env):
            return stated, None
    seen, count = observed_starts(private_copy(env)), int(env.observation_space.n)
    seen = seen._replace(states=seen.states - env.observation_space.start)
    if stated is not None and parent is None:
        repeats = np.rint(seen.weights * (seen.draws or 1000)).astype(int)
        if frequencies_agree(np.arange(count)[:, None], stated, np.repeat(seen.states, repeats, 0)):
            return stated, None
    return np.bincount(seen.states[:, 0].astype(int), seen.weights, count), seen.draws


def _listed(actions: Any, action: int) -> list[Any]:
    """The action's cases. An action that a state lacks has none."""
    try:
        return list(actions[action])
    except LookupError:
        return []


def toy_text_parent(env: Any) -> type | None:
    parents = type(env).__mro__
    return next((p for p in parents if p.__module__.startswith("gymnasium.envs.toy_text")), None)
