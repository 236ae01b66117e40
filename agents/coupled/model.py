"""`falp.Coupled`: small problems that are linked only by shared limits."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from falp.agents.core.state_index import ABSENT, StateIndex
from falp.agents.coupled.parts import Part, Stack
from falp.agents.exact.finite import require_finite
from falp.agents.storage.archive import saved
from falp.envs.adapters.reports import model_columns
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import Array, Expectation, Model, Problem, SpaceRows, describe
from falp.envs.core.checker import check_protocol
from falp.envs.core.names import names_of
from falp.envs.core.noise import Outcomes
from falp.envs.core.problem import BuiltInModel, Finite, wrote
from falp.utils import checks
from falp.utils.progress import progress_bar

# By rounding, a sum of fractions may seem to exceed a capacity by this share of it.
_ROUNDING = 1e-12
# The whole problem can be solved exactly only if a state and action have at most this many cases.
_MOST_JOINT_CASES = 4096


class _Copies(NamedTuple):
    """The parts that are one object, and so step together. Each array has a row for each."""

    part: Part
    positions: Array
    # These say where a copy's own entries are in an observation, and then where any date is.
    entries: Array
    # These say where its uniform numbers are in the noise.
    draws: Array


@saved("coupled")
@dataclass(eq=False)
class Coupled(BuiltInModel):
    """Parts that share resources. Their noises are independent, and their rewards add.

    An observation is the parts' observations joined in order. With a horizon they share one date,
    which comes last. An action has an entry for each part. A step's `info` has the `usage` of
    the resources, and the totals of what the parts report.

    A part whose episode ends earns and uses nothing more. It keeps its last observation or, if it
    could also be running there, shows one more than the highest value in its first entry.

    An edit of `parts`, `usage` or `capacity` counts from the next fit, evaluation, bound or reset.
    An agent keeps those that it was fitted to.

    Args:
        parts: Finite models or environments, each with one discrete action, and all with the same
            discount and horizon. Equal ones are solved only once.
        usage: `usage[i][a]` is what action `a` of part `i` uses: a number, or a row with a number
            for each resource. Each part needs an action that uses nothing.
        capacity: The most of each resource that all parts together may use in one period.

    Raises:
        ValueError: If a part or its usage does not suit, naming the part and the remedy.

    Examples:
        Ten machines wear out, and one crew can renew one of them in each period.

        >>> run, renew = [[0.8, 0.2], [0, 1]], [[1, 0], [1, 0]]
        >>> machine = falp.TableModel([run, renew], [[0, -1], [-5, -1]], discount=0.9)
        >>> fleet = falp.Coupled([machine] * 10, usage=[[0, 1]] * 10, capacity=1)
        >>> falp.FALP().fit(fleet).act([0] * 9 + [1])
        array([0, 0, 0, 0, 0, 0, 0, 0, 0, 1])
    """

    parts: Any = field(repr=False)
    usage: Any = field(repr=False)
    capacity: Any

    checked_in_parts = True
    # Unless the user sets names, they follow from those of the parts as they are now.
    _given_state_names = None
    _given_action_names = None

    def __post_init__(self) -> None:
        self.capacity = _checked_capacity(self.capacity)
        self._list_parts()
        self.discount = self._own[0].discount

    @property
    def limits(self) -> Array:
        """The capacity, with room for rounding."""
        return np.ravel(self.capacity) * (1 + _ROUNDING)

    @property
    def state_names(self) -> list[str]:
        if self._given_state_names is not None:
            return self._given_state_names
        names = []
        for part, own in enumerate(self._own):
            entries = names_of(own.model, "state", own.state_rows).entries
            names += _in_part(part, entries[:-1] if self.horizon else entries)
        return [*names, "date"] if self.horizon else names

    @state_names.setter
    def state_names(self, names: Any) -> None:
        self._given_state_names = names

    @property
    def action_names(self) -> list[str]:
        if self._given_action_names is not None:
            return self._given_action_names
        each = (names_of(own.model, "action", own.action_rows).entries for own in self._own)
        return [_in_part(part, entries)[0] for part, entries in enumerate(each)]

    @action_names.setter
    def action_names(self, names: Any) -> None:
        self._given_action_names = names

    def _list_parts(self) -> None:
        """Work out all that follows from `parts` and `usage`."""
        resources = len(_checked_capacity(self.capacity))
        listed, numbers = _listed_parts(self.parts, self.usage, resources)
        self._listed = [listed[number] for number in numbers]
        self._own = own = [part.problem for part in self._listed]
        self.parts = [p.model for p in own]
        self.usage = [part.usage.copy() for part in self._listed]
        self.distinct, kinds = _distinct_parts(listed)
        self.kinds = kinds[numbers]
        self.horizon = own[0].horizon
        self._snapshot: Coupled | None = None
        self.stack = Stack(self.distinct)
        # Solutions are kept by their discount and capacity.
        self.solutions: dict[tuple[float, ...], Any] = {}
        self._edges = np.cumsum([0, *(p.state_rows.size - bool(self.horizon) for p in own)])
        self._draws = np.cumsum([0, *(p.noise_dim for p in own)])
        self.noise_dim = int(self._draws[-1])
        self.lowest = np.hstack([p.action_rows.low for p in own])
        self._sizes = np.array([int(p.action_rows.count) for p in own])
        self.action_space = spaces.MultiDiscrete(self._sizes, start=self.lowest.astype(int))
        self._ends_early = np.array([self.distinct[kind].ends_early for kind in self.kinds])
        low, high = (
            self._joined([getattr(p.state_rows, edge)[None] for p in own])[0]
            for edge in ("low", "high")
        )
        high[self._edges[:-1]] += self._ends_early
        self._markers = high[self._edges[:-1]]
        if all(p.state_rows.integer for p in own):
            self.observation_space = spaces.MultiDiscrete(high - low + 1, start=low.astype(int))
        else:
            self.observation_space = spaces.Box(low, high, dtype=np.float64)
        # These say where each entry of each part's key is, in an observation that has a zero
        # appended.
        places = self._edges[:-1, None] + np.arange(self.stack.keys.shape[1] - 1)
        self._places = np.where(places < self._edges[1:, None], places, len(low))
        if self.horizon:
            self._places[:, -1] = len(low) - 1
        single = np.array([p.state_rows.space.dtype == np.float32 for p in own])
        self._single = np.flatnonzero(single)
        by_number = np.split(np.argsort(numbers, kind="stable"), np.bincount(numbers).cumsum()[:-1])
        self._copies = list(map(self._copies_of, listed, by_number))

    def _copies_of(self, part: Part, positions: Array) -> _Copies:
        entries = self._edges[positions, None] + np.arange(part.problem.state_rows.size)
        if self.horizon:
            entries[:, -1] = -1
        draws = self._draws[positions, None] + np.arange(part.problem.noise_dim)
        return _Copies(part, positions, entries, draws)

    def refined(self, problem: Problem) -> Problem:
        if self._parts_were_edited():
            discount = self._own[0].discount
            self._list_parts()
            if self._own[0].discount != discount:
                self.discount = self._own[0].discount
            return describe(self)
        model = self._as_it_is()
        cases = math.prod((self.stack.most_cases[self.kinds] + 1.0 * self._ends_early).tolist())
        small = cases <= _MOST_JOINT_CASES and problem.action_rows.count <= _MOST_JOINT_CASES
        finite = Finite(Expectation(model._joint_outcomes, int(cases))) if small else None
        return replace(
            problem, model=model, finite=finite, cut_back=model._cut_back, own_masks=model._masks
        )

    def _parts_were_edited(self) -> bool:
        lists = self.parts, self.usage
        if not all(_is_list(each) and len(each) == len(self._listed) for each in lists):
            return True
        if len(_checked_capacity(self.capacity)) != self.stack.usage.shape[2]:
            return True
        for part, used, listed in zip(*lists, self._listed, strict=True):
            if part is not listed.problem.model or not np.array_equal(used, listed.usage):
                return True
        return any(copies.part.was_edited() for copies in self._copies)

    def _as_it_is(self) -> "Coupled":
        """A copy for a problem to hold, so that later edits do not reach a fitted agent."""
        known = self._snapshot
        capacity = _checked_capacity(self.capacity)
        same_parts = known and known.stack is self.stack and known.discount == self.discount
        if known and same_parts and np.array_equal(known.capacity, capacity):
            known._given_state_names = self._given_state_names
            known._given_action_names = self._given_action_names
            return known
        self._snapshot = None
        model = copy.copy(self)
        model.capacity = capacity
        model.parts = list(self.parts)
        model.usage = [part.usage.copy() for part in self._listed]
        self._snapshot = model
        return model

    def locate(
        self, states: Array, index: StateIndex | None = None, kinds: Array | None = None
    ) -> Array:
        """Each part's row of the stack in each state, or `ABSENT` if its episode has ended.

        A policy passes the `index` and the `kinds` of the stack that it was solved on.
        """
        entries = np.column_stack([states, np.zeros(len(states))])[:, self._places]
        entries[:, self._single] = entries[:, self._single].astype(np.float32)
        kinds = self.kinds if kinds is None else kinds
        kinds = np.broadcast_to(kinds[:, None], (*entries.shape[:2], 1))
        keys = np.concatenate([kinds, entries], axis=2).reshape(-1, entries.shape[2] + 1)
        rows = (index or self.stack.index).find(keys).reshape(len(states), -1)
        if (unknown := (rows == ABSENT) & ~self._ends_early).any():
            row, part = np.argwhere(unknown)[0]
            raise ValueError(
                f"parts[{part}] cannot reach the state {self._of_part(states[row, None], part)[0]} "
                "from its start, so it was not solved for. Start the part there."
            )
        return rows

    def by_part(self, scores: Array, rows: Array) -> Array:
        """These `rows` of `scores`. A part that has ended takes its first idle action."""
        own = scores[rows]
        state, part = np.nonzero(rows == ABSENT)
        own[state, part] = -np.inf
        own[state, part, self.stack.usage.any(axis=2).argmin(axis=1)[self.kinds[part]]] = 0.0
        return own

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return self._joined([own.model.initial_states(count, rng) for own in self._own])

    def initial_distribution(self) -> tuple[Array, Array] | None:
        each = [self.distinct[kind].starts for kind in self.kinds]
        sizes = [len(starts.weights) for starts in each]
        if any(starts.draws for starts in each) or math.prod(sizes) > _MOST_JOINT_CASES:
            return None
        pairs = list(zip(each, np.transpose(list(product(*map(range, sizes)))), strict=True))
        weights = np.prod([starts.weights[rows] for starts, rows in pairs], axis=0)
        return self._joined([starts.states[rows] for starts, rows in pairs]), weights

    def allowed(self, states: Array, actions: Array) -> Array:
        # Most joint actions use too much. That is quick to see, unless some parts may have ended.
        lasting = np.flatnonzero(~self._ends_early)
        choices = (actions - self.lowest)[:, lasting].astype(int)
        usage = self.stack.usage.reshape(-1, self.stack.usage.shape[2])
        least = usage.take(self.kinds[lasting] * self.stack.usage.shape[1] + choices, axis=0)
        flags = (np.einsum("spr->sr", least) <= self.limits).all(axis=1)
        if flags.any():
            rewards, used = self._terms(states[flags], actions[flags])
            fits = (used.sum(axis=1) <= self.limits).all(axis=1)
            flags[flags.copy()] = fits & np.isfinite(rewards).all(axis=1)
        return flags

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        return self._terms(states, actions)[0].sum(axis=1)

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        live = (
            self.locate(states) != ABSENT
            if self._ends_early.any()
            else np.ones(actions.shape, bool)
        )
        following = np.array(states, dtype=float)
        rewards = np.zeros(len(states))
        ended = ~live
        for part, positions, entries, draws in self._copies:
            # These arrays have a row for each state and copy.
            own, pairs = part.problem, (len(states), len(positions))
            after = following.take(entries, axis=1).reshape(-1, entries.shape[1])
            earned = np.zeros(len(after))
            over = ended.take(positions, axis=1).ravel()
            rows = np.flatnonzero(~over) if part.ends_early else slice(None)
            if len(before := after[rows]):
                drawn = own.noise(noise.take(draws, axis=1).reshape(len(after), -1)[rows])
                taken = actions.take(positions, axis=1).reshape(-1, 1)[rows]
                after[rows], earned[rows], over[rows] = own.step(before, taken, drawn)
            width = entries.shape[1] - bool(self.horizon)
            following[:, entries[:, :width]] = after[:, :width].reshape(*pairs, width)
            rewards += earned.reshape(pairs).sum(axis=1)
            ended[:, positions] = over.reshape(pairs)
        return self._settled(following, ended), rewards, np.asarray(ended.all(axis=1))

    def info(self, states: Array, actions: Array, noise: Array) -> dict[str, Array]:
        """The use of each resource, and the parts' total of each number that they report."""
        totals = dict[str, Array]()
        live = self.locate(states) != ABSENT
        for part, positions, entries, draws in self._copies:
            own = part.problem
            row, copy_number = np.nonzero(live[:, positions])
            if not (len(row) and wrote(own.model, "info")):
                continue
            before = states[row[:, None], entries[copy_number]]
            taken = actions[row, positions[copy_number], None]
            drawn = own.noise(noise[row[:, None], draws[copy_number]])
            for name, values in model_columns(own.model, before, taken, drawn).items():
                if values.dtype != object:
                    totals[name] = totals.get(name, 0) + np.bincount(row, values, len(states))
        choices = (actions - self.lowest).astype(int)
        used = (self.stack.usage[self.kinds, choices] * live[:, :, None]).sum(axis=1).T
        names = ["usage"] if len(used) == 1 else [f"usage[{each}]" for each in range(len(used))]
        return totals | dict(zip(names, used, strict=True))

    def _settled(self, following: Array, ended: Array) -> Array:
        """Advance the date, and mark each part that has ended but does not look so."""
        if self.horizon:
            following[:, -1] = np.minimum(following[:, -1] + 1, self.horizon - 1)
        if (ended := ended & self._ends_early & ~ended.all(axis=1, keepdims=True)).any():
            rows = SpaceRows(self.observation_space, "observation")
            some = ended.any(axis=1)
            following[some] = rows.clip(np.nan_to_num(following[some]))
            ended[some] &= self.locate(following[some]) != ABSENT
            row, part = np.nonzero(ended)
            following[row, self._edges[part]] = self._markers[part]
        return following

    def _terms(self, states: Array, actions: Array) -> tuple[Array, Array]:
        """Each part's mean reward, or minus infinity if its action is forbidden, and its usage."""
        rows = self.locate(states)
        choices = (actions - self.lowest).astype(int)
        live = rows != ABSENT
        stack = self.stack
        used = stack.usage[self.kinds, choices] * live[:, :, None]
        return np.where(live, stack.rewards[rows, choices], 0.0), used

    def _masks(self, states: Array) -> Array:
        """Each part's actions that it may take while the others use nothing."""
        rows = self.locate(states)
        stack = self.stack
        fits = (stack.usage[self.kinds] <= self.limits).all(axis=2)
        flags = (np.isfinite(stack.rewards[rows]) & fits) | (rows == ABSENT)[:, :, None]
        return flags[:, np.arange(fits.shape[1]) < self._sizes[:, None]]

    def _cut_back(self, states: Array, wanted: Array) -> Array:
        """The parts get their wishes in order. One whose wish no longer fits uses nothing."""
        rewards, used = self._terms(states, wanted)
        sound = np.isfinite(rewards)
        fits = sound & ((used * sound[:, :, None]).cumsum(axis=1) <= self.limits).all(axis=2)
        idle = ~self.stack.usage[self.kinds].any(axis=2)
        options = np.where(idle, self.stack.rewards[self.locate(states)], -np.inf)
        keeps = fits | (sound & ~used.any(axis=2))
        return np.where(keeps, wanted, self.lowest + options.argmax(axis=2))

    def _joint_outcomes(self, states: Array, actions: Array) -> Outcomes:
        """Every combination of the parts' distinct outcomes."""
        count = len(states)
        live = self.locate(states) != ABSENT
        following = states[:, None].copy()
        weights = np.ones((count, 1))
        ended = ~live[:, None]
        for part, own in enumerate(self._own):
            rows, (first, last) = np.flatnonzero(live[:, part]), self._edges[part : part + 2]
            if not len(rows):
                continue
            pairs = self._of_part(states, part)[rows], actions[rows, part, None]
            after, over, chances = _merged(require_finite(own).expectation.outcomes(*pairs))
            known, width = weights.shape[1], chances.shape[1]
            following, weights, ended = (
                np.repeat(each, width, axis=1) for each in (following, weights, ended)
            )
            # A part that has ended has just one case.
            shares = np.tile(np.eye(1, width), (count, 1))
            shares[rows] = chances
            following[rows, :, first:last] = np.tile(after[:, :, : last - first], (1, known, 1))
            ended[rows, :, part] = np.tile(over, known)
            weights = weights * np.tile(shares, known)
        flat = following.reshape(-1, states.shape[1]), ended.reshape(-1, len(self._own))
        rewards = np.broadcast_to(self.expected_rewards(states, actions)[:, None], weights.shape)
        return Outcomes(
            self._settled(*flat).reshape(following.shape), rewards, ended.all(axis=2), weights
        )

    def _of_part(self, states: Array, part: int) -> Array:
        own = states[:, self._edges[part] : self._edges[part + 1]]
        return np.column_stack([own, states[:, -1]]) if self.horizon else own

    def _joined(self, each: list[Array]) -> Array:
        if self.horizon:
            each = [*(states[:, :-1] for states in each), each[0][:, -1:]]
        return np.hstack(each).astype(float)


def _in_part(part: int, names: list[str]) -> list[str]:
    """Parts are numbered by their place in `parts`, as in every message about them."""
    return [f"part {part}: {name}" for name in names]


def _merged(outcomes: Outcomes) -> tuple[Array, Array, Array]:
    """The next states, ends and chances, with the cases of a pair that are alike made one."""
    states, _, ended, weights = outcomes
    alike = (states[:, :, None] == states[:, None]).all(axis=3) & (
        ended[:, :, None] == ended[:, None]
    )
    # A case is like itself even if its last state is NaN.
    alike |= np.eye(alike.shape[1], dtype=bool)
    first = alike.argmax(axis=2) == np.arange(alike.shape[1])
    chances = first * (alike @ weights[:, :, None])[:, :, 0]
    kept = np.arange(len(states))[:, None], np.argsort(-chances)[:, : (chances > 0).sum(1).max()]
    return states[kept], ended[kept], chances[kept]


def _checked_capacity(capacity: Any) -> Array:
    return np.ravel(checks.finite_array("capacity", capacity, low=0))


def _is_list(value: Any) -> bool:
    return isinstance(value, Sequence | np.ndarray)


def _distinct_parts(listed: list[Part]) -> tuple[list[Part], Array]:
    """The parts that differ in content, and which of those each of `listed` is."""
    numbers: dict[bytes, int] = {}
    kinds = np.array([numbers.setdefault(part.content, len(numbers)) for part in listed])
    return [listed[first] for first in np.unique(kinds, return_index=True)[1]], kinds


def _listed_parts(parts: Any, usage: Any, resources: int) -> tuple[list[Part], Array]:
    """Each object with its usage, and which of those each of `parts` is."""
    if not (_is_list(parts) and len(parts)):
        raise ValueError(f"parts must be a list of models or environments; got {parts!r:.80}")
    if not _is_list(usage) or len(usage) != len(parts):
        raise ValueError(f"usage must have an entry for each of the {len(parts)} parts")
    listed = list[Part]()
    numbers = dict[tuple[int, bytes], int]()
    which = []
    with progress_bar("Listing the parts", len(parts)) as show:
        for position, (part, used) in enumerate(zip(parts, usage, strict=True)):
            try:
                used = checks.finite_array("its usage", used, low=0)
                if (key := (id(part), used.tobytes())) not in numbers:
                    problem = _checked_part(part, used, resources, listed[:1])
                    numbers[key] = len(listed)
                    listed.append(Part.of(problem, used.reshape(-1, resources)))
            except ValueError as error:
                raise ValueError(f"parts[{position}] does not suit: {error}") from None
            which.append(numbers[key])
            show(position + 1)
    return listed, np.array(which)


def _checked_part(part: Any, used: Array, resources: int, first: list[Part]) -> Problem:
    # Listing a model's states tests it more closely than trial paths would, and far sooner.
    problem = check_protocol(part) if isinstance(part, Model) else problem_of(part)
    terms, count = (problem.discount, problem.horizon), problem.action_rows.count
    if problem.effective_horizon == np.inf:
        raise ValueError("its discount is 1, which needs a horizon. Use one below 1")
    for other in (each.problem for each in first):
        if terms != (other.discount, other.horizon):
            raise ValueError(
                f"its discount and horizon are {terms}, and those of parts[0] are "
                f"{other.discount, other.horizon}. Give all parts the same"
            )
    shapes = [(count, resources)] + [(count,)] * (resources == 1)
    if count < np.inf and problem.action_rows.size == 1 and used.shape not in shapes:
        raise ValueError(
            f"its usage has shape {used.shape}. Give a row for each of its {count:.0f} actions, "
            f"with a number for each of the {resources} resource(s) in capacity"
        )
    return problem
