"""A policy in a problem: the paths that `evaluate` scores, and that `simulate` and `compare` show.

A `Trial` decides once whether a model is simulated or the real environment is stepped, with which
discount, and for how long. Whoever wants more than the score passes it a recorder.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from falp.agents.core.fit import Predictor
from falp.agents.core.streams import Purpose, stream
from falp.agents.core.transitions import Transitions
from falp.agents.simulation.foreign import Foreign
from falp.agents.simulation.rollouts import (
    EPISODE_STEPS,
    LONGER,
    NEGLIGIBLE_DISCOUNT,
    Score,
    Step,
    are_late,
    discount_of,
    extrapolation,
    long_run_means,
    path_length,
    simulate,
)
from falp.agents.simulation.stepping import Stepped, own_discount
from falp.envs.adapters.reports import as_columns, model_columns
from falp.envs.adapters.resolve import problem_of
from falp.envs.adapters.simulator import SimulatorModel
from falp.envs.adapters.wrappers import NoModel, time_limit_of, without_recoders
from falp.envs.core import Array, Problem
from falp.envs.core.checker import check_discount

_AVERAGE_STEPS = 2000


class Steps(NamedTuple):
    """Some steps of some episodes. Each array has a row for each step."""

    episodes: Array
    times: Array
    states: Array
    # These are the actions that the policy chose, which a convex model may have moved.
    actions: Array
    rewards: Array
    # This gives a column for each entry of `info`. It is worked out only if it is called.
    info: Callable[[], dict[str, Array]]


Recorder = Callable[[Steps], None]


@dataclass(frozen=True)
class Trial:
    policy: Foreign
    average: bool
    # This ends a model's episodes, if nothing is discounted.
    time_limit: int | None = None

    @classmethod
    def of(
        cls,
        policy: Predictor,
        env: Any,
        discount: float | None,
        average: bool = False,
        name: str = "policy",
        fallback: float | None = None,
    ) -> "Trial":
        """`fallback` is the discount if neither the problem nor the policy has one."""
        fallback = discount_of(policy) or fallback
        inner, recoders = without_recoders(env)
        # An environment whose wrappers recode it can be scored with no discount.
        needs_none = average or (recoders and discount is None)
        try:
            problem = problem_of(inner, discount, fallback or (1.0 if needs_none else None))
        except NoModel:
            if not isinstance(env, gym.Env):
                raise
            if discount is None:
                discount = own_discount(env) or fallback or 1.0
            return cls(Foreign(policy, Stepped(env, check_discount(discount, None)), name), average)
        time_limit = time_limit_of(env) if problem.discount == 1 and not average else None
        if time_limit and isinstance(problem.model, SimulatorModel):
            # The real steps are no slower than its own, and keep the state in full precision.
            return cls(Foreign(policy, Stepped(env, 1.0), name), average)
        return cls(Foreign(policy, problem, name, recoders), average, time_limit)

    @property
    def setting(self) -> Problem | Stepped:
        return self.policy.setting

    def usual_length(self, steps: int | None = None) -> int:
        """The steps of an episode that does not terminate, unless its rewards come late."""
        setting = self.setting
        if self.average:
            modelled = isinstance(setting, Problem) and setting.discount < 1
            slow = 10 * self.policy.problem.effective_horizon if modelled else 0
            return steps or max(_AVERAGE_STEPS, round(slow))
        if isinstance(setting, Problem):
            length = self.time_limit or path_length(setting)
        else:
            length = min(setting.time_limit or EPISODE_STEPS, _fading_steps(setting.discount))
        return min(length, steps or length)

    def run(
        self,
        episodes: int,
        seed: int | None,
        steps: int | None = None,
        recorder: Recorder | None = None,
    ) -> Score:
        """For an average, `steps` are those that count. Otherwise they cut each episode short."""
        setting = self.setting
        steps = self.usual_length(steps) if self.average else steps
        if isinstance(setting, Stepped):
            real = _RealPaths(self.policy, setting, stream(Purpose.EVALUATION, seed), recorder)
            one = real.long_run_mean if self.average else real.total
            return Score.of(np.array([one(number, steps) for number in range(episodes)]))
        watcher = None if recorder is None else partial(_record_step, recorder, setting)
        if self.average:
            counted = self.usual_length(steps)
            return long_run_means(
                self.policy, setting, episodes, counted, seed, Purpose.EVALUATION, watcher
            )
        return simulate(
            self.policy,
            setting,
            episodes,
            seed,
            Purpose.EVALUATION,
            time_limit=self.time_limit,
            watcher=watcher,
            cut=steps,
        )


def _record_step(recorder: Recorder, problem: Problem, step: Step, first: int) -> None:
    times = np.full(len(step.paths), step.time)
    info = partial(model_columns, problem.model, step.states, step.actions, step.noise)
    recorder(Steps(first + step.paths, times, step.states, step.actions, step.rewards, info))


def _fading_steps(discount: float) -> int:
    """The steps after which the discount is negligible."""
    return EPISODE_STEPS if discount == 1 else math.ceil(math.log(NEGLIGIBLE_DISCOUNT, discount))


class _Episode(NamedTuple):
    steps: Transitions
    # There is an `info` for each step, if they are being recorded.
    reports: list[dict[str, Any]]


@dataclass(frozen=True)
class _RealPaths:
    """The episodes of an environment that has no model, one after another."""

    policy: Foreign
    env: Stepped
    rng: np.random.Generator
    recorder: Recorder | None

    @property
    def limit(self) -> int:
        return self.env.time_limit or EPISODE_STEPS

    def total(self, number: int, cut: int | None) -> float:
        discount = self.env.discount
        limit = min(self.limit, cut or self.limit)
        length = limit if discount == 1 else _fading_steps(discount)
        start = copy.deepcopy(self.rng)
        episode = self._episode(min(length, limit), self.rng)
        rewards = self._discounted(episode)
        tail = 0.0
        if len(rewards) == length < limit and are_late(np.abs(rewards), discount):
            # The same episode is run again, and followed further.
            episode = self._episode(min(LONGER * length, limit), start)
            rewards = self._discounted(episode)
            if len(rewards) == LONGER * length < limit and not episode.steps.terminated[-1]:
                tail = rewards[-length:].sum() * extrapolation(np.abs(rewards))
        self._record(number, [episode], len(rewards))
        return rewards.sum() + tail

    def long_run_mean(self, number: int, counted: int | None) -> float:
        assert counted is not None
        episodes = []
        left = counted + counted // 4
        while left:
            episodes.append(self._episode(min(self.limit, left), self.rng))
            left -= len(episodes[-1].steps)
        self._record(number, episodes, counted)
        return float(np.concatenate([each.steps.rewards for each in episodes])[-counted:].mean())

    def _episode(self, limit: int, rng: np.random.Generator) -> _Episode:
        memory = self.policy.memory(np.zeros((1, self.env.state_rows.size)))
        decide = partial(memory.decide, paths=np.arange(1))
        reports = None if self.recorder is None else list[dict[str, Any]]()
        return _Episode(self.env.episode(decide, rng, limit, reports=reports)[0], reports or [])

    def _discounted(self, episode: _Episode) -> Array:
        return episode.steps.rewards * self.env.discount ** np.arange(len(episode.steps))

    def _record(self, number: int, episodes: list[_Episode], counted: int) -> None:
        """Show the last `counted` steps of these episodes, as one path."""
        if self.recorder is None:
            return
        states, actions, rewards = (
            np.concatenate([getattr(each.steps, name) for each in episodes])[-counted:]
            for name in ("states", "actions", "rewards")
        )
        reports = [report for each in episodes for report in each.reports][-counted:]
        numbers = np.full(counted, number)
        info = partial(as_columns, reports)
        self.recorder(Steps(numbers, np.arange(counted), states, actions, rewards, info))
