"""Least-squares Monte Carlo (Longstaff and Schwartz) on the paper's J + 2 features.

Going backwards through simulated paths, each date regresses the cash flow that the later rule
realises on the features, and exercises where the payoff beats that estimate.

J is the number of assets. The source is Longstaff and Schwartz, "Valuing American Options by
Simulation: A Simple Least-Squares Approach" (2001).
"""

import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from falp.agents.baselines.features import PayoffAndPrices, require_model
from falp.agents.core.base import ValueAgent
from falp.agents.core.defaults import require_memory
from falp.agents.core.fit import Fit, Record
from falp.agents.core.streams import Purpose, stream
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.policies.greedy import StoppingRule, stopping_of, stops
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.rollouts import fresh_noise, rollout
from falp.agents.storage.archive import saved
from falp.envs.core import Array, Problem
from falp.envs.option import OptionModel
from falp.utils import checks


@saved("lsm")
@dataclass(eq=False)
class LSM(ValueAgent[StoppingRule, None]):
    """The standard option-pricing baseline.

    Args:
        n_paths: Simulated paths to fit on.
        seed: Equal seeds give equal fits; None draws a fresh one.

    Raises:
        ValueError: If `fit` is given another problem than `KnockOutBermudan-v0`.

    Examples:
        >>> env = gym.make("KnockOutBermudan-v0", n_assets=2, exercise_dates=4)
        >>> int(falp.LSM(n_paths=2000).fit(env).act([165, 100, 0, 1]))
        1
    """

    n_paths: int = 100_000
    seed: int | None = 0

    def __post_init__(self) -> None:
        self.n_paths = checks.whole("n_paths", self.n_paths, 2)
        self.seed = checks.optional_whole("seed", self.seed, 0)

    def fit(self, env: Any) -> Self:
        started = time.perf_counter()
        model, problem = require_model(env, OptionModel, "LSM", "KnockOutBermudan-v0")
        size = 4.0 * self.n_paths * (model.exercise_dates + 12) * (model.n_assets + 4)
        require_memory(f"LSM with n_paths={self.n_paths:,}", size, "Lower n_paths")
        rng = stream(Purpose.FIT, self.seed)
        layers = self._live_paths(problem, rng)
        coordinates = Coordinates.standardised(problem, model.initial_states(1, rng))
        basis = Basis.drawn(PayoffAndPrices(model), model.n_assets + 1, coordinates, rng)
        weights = np.zeros((len(layers), basis.size))
        cash = np.zeros(self.n_paths)
        for date, (paths, stored) in reversed(list(enumerate(layers))):
            cash *= model.discount
            if not len(paths):
                continue
            states = stored.astype(float)
            matrix = basis.matrix(states)
            payoffs = stopping_of(problem).payoffs(states)
            # Only paths in the money face a decision, so they alone are fitted if there are enough.
            fitted = payoffs > 0 if (payoffs > 0).sum() > 10 * basis.size else slice(None)
            weights[date] = np.linalg.lstsq(matrix[fitted], cash[paths][fitted], rcond=1e-10)[0]
            exercise = stops(payoffs, matrix @ weights[date])
            cash[paths[exercise]] = payoffs[exercise]
        record = Record(1, time.perf_counter() - started, basis.size - 1, float(cash.mean()))
        self._fit = Fit(StoppingRule(LinearValue(basis, weights)), (record,), None)
        return self

    def _live_paths(self, problem: Problem, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """For each date, the paths that are not knocked out and their states."""
        model = problem.model
        starts = model.initial_states(self.n_paths, rng)
        starts = starts[~model.is_terminal(starts)]
        steps = rollout(
            problem, stopping_of(problem).wait_actions, starts, fresh_noise(problem, rng)
        )
        layers = [(step.paths, step.states.astype(np.float32)) for step in steps]
        return layers + [(np.arange(0), starts[:0])] * (problem.dates - len(layers))
