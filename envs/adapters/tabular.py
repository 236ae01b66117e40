"""Finite problems given by a transition table, as in Gymnasium's toy-text environments."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from falp.envs.adapters.wrappers import NoModel, is_overridden, private_copy
from falp.envs.core import Array, Expectation, Problem, describe, random_actions
from falp.envs.core.hints import frequencies_agree
from falp.envs.core.noise import Outcomes
from falp.envs.core.problem import BuiltInModel, Finite
from falp.envs.core.starts import observed_starts

_TRIAL_STEPS, _RANDOM_TRIAL_STEPS = 500, 10_000  # the second if chances must be tested too


class TabularModel(BuiltInModel):
    """Arrays of shape (states, actions, cases), padded with cases of probability zero.

    A reward of minus infinity forbids its action.
    """

    def __init__(
        self,
        probabilities: Array,
        next_states: Array,
        rewards: Array,
        terminated: Array,
        start: Array,
        discount: float,
        start_draws: int | None = None,
    ) -> None:
        self.probabilities, self.next_states = probabilities, next_states
        self.rewards, self.terminated = rewards, terminated
        self.start, self.discount, self.start_draws = start, discount, start_draws
        self._allowed = np.asarray(np.isfinite(rewards).all(axis=2))
        self.observation_space = spaces.Discrete(probabilities.shape[0])
        self.action_space = spaces.Discrete(probabilities.shape[1])
        self.successors = probabilities.shape[2]
        cumulative = np.cumsum(probabilities, axis=2)
        self._cumulative = cumulative / cumulative[:, :, -1:]

    @classmethod
    def from_env(cls, env: Any, discount: float) -> "TabularModel":
        """Read `env.P[state][action]`, a list of (probability, next state, reward, terminated).

        An action that is left out, or lists nothing, is forbidden in that state.
        """
        if getattr(env, "fickle_passenger", False):
            raise NoModel("env.P leaves out the fickle passenger; set fickle_passenger=False.")
        for space in (env.observation_space, env.action_space):
            if not isinstance(space, spaces.Discrete) or space.start != 0:
                raise ValueError(f"A table P needs Discrete spaces that start at 0; got {space}")
        table = _padded_table(env.P, int(env.observation_space.n), int(env.action_space.n))
        probabilities, next_states, rewards, terminated = np.moveaxis(table, -1, 0).copy()
        start, draws = _start_distribution(env)
        model = cls(probabilities, next_states, rewards, terminated > 0, start, discount, draws)
        if toy_text_parent(env) is None and is_overridden(env, "step", gym.Env):
            _check_against_step(model, private_copy(env))
        return model

    def refined(self, problem: Problem) -> Problem:
        table, starts = Expectation(self._outcomes, self.successors), problem.listed_starts
        return replace(
            problem,
            constrained=not self._allowed.all(),
            own_expectation=table,
            finite=Finite(table),
            listed_starts=starts and starts._replace(draws=self.start_draws),
        )

    def allowed(self, states: Array, actions: Array) -> Array:
        return self._allowed[_indices(states, actions)]

    def parameters(self) -> dict[str, Any]:
        names = ("probabilities", "next_states", "rewards", "terminated", "start", "discount")
        return {name: getattr(self, name) for name in (*names, "start_draws")}

    def initial_states(self, count: int, rng: np.random.Generator) -> Array:
        return rng.choice(len(self.start), (count, 1), p=self.start).astype(float)

    def initial_distribution(self) -> tuple[Array, Array]:
        return np.arange(len(self.start), dtype=float)[:, None], self.start

    def step(self, states: Array, actions: Array, noise: Array) -> tuple[Array, Array, Array]:
        pair = _indices(states, actions)
        case = (*pair, (noise > self._cumulative[pair]).sum(axis=1))
        return self.next_states[case][:, None], self.rewards[case], self.terminated[case]

    def expected_rewards(self, states: Array, actions: Array) -> Array:
        return self._outcomes(states, actions).mean_rewards

    def _outcomes(self, states: Array, actions: Array) -> Outcomes:
        pair = _indices(states, actions)
        return Outcomes(
            self.next_states[pair][:, :, None],
            self.rewards[pair],
            self.terminated[pair],
            self.probabilities[pair],
        )


def _indices(states: Array, actions: Array) -> tuple[Array, Array]:
    return states[:, 0].astype(int), actions[:, 0].astype(int)


def _padded_table(table: Any, n_states: int, n_actions: int) -> Array:
    entries = {}
    for state, action in np.ndindex(n_states, n_actions):
        try:
            cases = np.array(_listed(table[state], action) or [(1, state, -np.inf, 1)], dtype=float)
            cases = cases.reshape(-1, 4)
        except (LookupError, TypeError, ValueError):
            cases = np.empty((0, 4))
        if not (
            np.isfinite(cases[:, [0, 1, 3]]).all()
            and (cases[:, 2] < np.inf).all()
            and (cases[:, 1] == np.rint(cases[:, 1])).all()
            and abs(cases[:, 0].sum() - 1) < 1e-6
            and (cases[:, :2] >= 0).all()
            and (cases[:, 1] < n_states).all()
        ):
            raise ValueError(
                f"env.P[{state}][{action}] must list (probability, next state, reward, "
                "terminated), with valid states and rewards, and probabilities that sum to 1"
            )
        cases[:, 0] /= cases[:, 0].sum()
        entries[state, action] = cases[cases[:, 0] > 0]
    padded = np.zeros((n_states, n_actions, max(map(len, entries.values())), 4))
    for pair, cases in entries.items():
        padded[pair][: len(cases)] = cases
    return padded


def _listed(actions: Any, action: int) -> list[Any]:
    """The action's cases. An action that a state lacks has none."""
    try:
        return list(actions[action])
    except LookupError:
        return []


def _check_against_step(model: TabularModel, env: Any) -> None:
    """Every real step must be one that the table lists, and about as often as it says."""
    rng, (state, _) = np.random.default_rng(0), env.reset(seed=0)
    problem, seen = describe(model), defaultdict[tuple[int, int], list[int]](list)
    for _ in range(_TRIAL_STEPS if model.successors == 1 else _RANDOM_TRIAL_STEPS):
        action = int(random_actions(problem, np.array([[float(state)]]), rng).item())
        try:
            following, _, terminated, truncated, _ = env.step(action)
        except NotImplementedError:
            return
        pair = int(state), action
        listed = (model.next_states[pair] == following) | (model.terminated[pair] & terminated)
        listed &= (model.terminated[pair] == terminated) & (model.probabilities[pair] > 0)
        if not listed.any():
            raise NoModel(
                f"env.step went from state {state} by action {action} to {following}, with "
                f"terminated={terminated}, which env.P does not list. Correct one of them."
            )
        seen[pair].append(-1 if terminated else following)
        state = env.reset()[0] if terminated or truncated else following
    for pair, successors in seen.items():
        listed = np.where(model.terminated[pair], -1, model.next_states[pair])[:, None]
        if not frequencies_agree(listed, model.probabilities[pair], np.c_[successors]):
            raise NoModel(
                f"env.step does not follow the probabilities in env.P[{pair[0]}][{pair[1]}]. "
                "Correct one of them."
            )


def _start_distribution(env: Any) -> tuple[Array, int | None]:
    """Each state's chance, and the number of resets that this rests on if it is only a sample."""
    stated = getattr(env, "initial_state_distrib", None)
    if stated is not None:
        stated = np.asarray(stated, dtype=float) / np.sum(stated)
        parent = toy_text_parent(env)
        if not is_overridden(env, "reset", parent or gym.Env):
            return stated, None
    seen, count = observed_starts(private_copy(env)), int(env.observation_space.n)
    if stated is not None and parent is None:
        repeats = np.rint(seen.weights * (seen.draws or 1000)).astype(int)
        if frequencies_agree(np.arange(count)[:, None], stated, np.repeat(seen.states, repeats, 0)):
            return stated, None
    return np.bincount(seen.states[:, 0].astype(int), seen.weights, count), seen.draws


def toy_text_parent(env: Any) -> type | None:
    parents = type(env).__mro__
    return next((p for p in parents if p.__module__.startswith("gymnasium.envs.toy_text")), None)
