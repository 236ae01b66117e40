"""The simple policies, and the known optimal ones, that agents are measured against."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any, Self, cast

import numpy as np

from falp.agents.baselines.base_stock import tuned_levels
from falp.agents.core.fit import Behaviour
from falp.agents.core.streams import Purpose
from falp.agents.coupled.model import Coupled
from falp.agents.coupled.policy import CoupledPolicy
from falp.agents.simulation.rollouts import long_run_means, simulate
from falp.benchmarks.referenced import Referenced
from falp.benchmarks.scenario_tree import tree_return
from falp.envs.adapters.resolve import problem_of
from falp.envs.core import Array, Problem
from falp.envs.core.problem import as_given
from falp.envs.fields import Field
from falp.envs.networks import RuledModel

_PATHS, _PERIODS, _RESOLUTION = 100, 200, 0.25  # with which a rule's levels are tuned
_EPISODES = 1000  # in place of those paths, if a problem has a horizon


class _Reference(ABC):
    def fit(self, env: Any) -> Self:
        self._problem = problem_of(env)
        self._decide = self._behaviour(self._problem)
        return self

    def predict(self, obs: Any) -> tuple[Array, None]:
        rows = self._problem.action_rows
        return rows.emit(rows.nearest(self._decide(np.asarray(obs, dtype=float)))), None

    @abstractmethod
    def _behaviour(self, problem: Problem) -> Behaviour: ...


class FieldRule(_Reference):
    """A problem's own rule, with its levels tuned on common random numbers."""

    def __init__(self, seed: int = 0) -> None:
        self.seed = seed

    def _behaviour(self, problem: Problem) -> Behaviour:
        model, rows = cast(RuledModel, as_given(problem)), problem.action_rows

        def earned(levels: Array) -> float:
            def decide(states: Array) -> Array:
                return rows.nearest(model.rule(states, levels))

            if isinstance(model, Referenced) and model.has_small_tree:
                return tree_return(decide, problem)
            if problem.horizon is not None:
                return simulate(decide, problem, _EPISODES, self.seed, Purpose.VALIDATION).mean
            return long_run_means(
                decide, problem, _PATHS, _PERIODS, self.seed, Purpose.VALIDATION
            ).mean

        def returns(trials: Array) -> Array:
            return np.array(list(map(earned, trials)))

        self.levels = model.levels
        if len(self.levels):
            span = 0.0, 1.5 * self.levels.max()
            self.levels = tuned_levels(returns, self.levels, span, _RESOLUTION, rows.integer)
        return partial(model.rule, levels=self.levels)


class FieldOptimum(_Reference):
    def _behaviour(self, problem: Problem) -> Behaviour:
        model = cast(Field, problem.model)
        self.optimum = model.solution[0]
        return model.optimal


class ReferencePolicy(_Reference):
    def _behaviour(self, problem: Problem) -> Behaviour:
        return cast(Referenced, as_given(problem)).reference_policy()


class Myopic(_Reference):
    """Within a `Coupled` problem's capacities, it takes the best reward over today and tomorrow."""

    def _behaviour(self, problem: Problem) -> Behaviour:
        stack = cast(Coupled, problem.model).stack
        table, tomorrow = stack.table(problem, stack.rewards), stack.rewards.max(axis=1)
        ahead = (table.moves(np.arange(stack.rewards.size)) @ tomorrow).reshape(stack.rewards.shape)
        free = np.zeros((problem.dates, stack.usage.shape[2]))
        scores = stack.rewards + problem.discount * ahead
        return CoupledPolicy(problem, stack.keys, free, tomorrow, scores).decide
