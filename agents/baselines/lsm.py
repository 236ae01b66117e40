"""Least-squares Monte Carlo (Longstaff and Schwartz) on the paper's J + 2 features.

Going backwards through simulated paths, each date regresses the cash flow that the later rule
realises on the features, and exercises where the payoff beats that estimate.
"""

import time
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from falp.agents.agent import Fit, Record, ValueAgent
from falp.agents.baselines.features import PayoffAndPrices
from falp.agents.baselines.problem import require_model
from falp.agents.basis import Basis
from falp.agents.coordinates import Coordinates
from falp.agents.evaluation import stream
from falp.agents.limits import require_memory
from falp.agents.lookahead import continue_actions
from falp.agents.stopping_rule import StoppingRule
from falp.agents.values import LinearValue
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.option import OptionModel


@dataclass(eq=False)
class LSM(ValueAgent):
    """The standard option-pricing baseline, fitted on `n_paths` simulated paths."""

    n_paths: int = 100_000
    seed: int | None = 0

    def __post_init__(self) -> None:
        self.n_paths = checks.whole("n_paths", self.n_paths, 2)
        self.seed = checks.optional_whole("seed", self.seed, 0)

    def fit(self, env: Any) -> Self:
        started = time.perf_counter()
        model = require_model(env, OptionModel, "LSM", "KnockOutBermudan-v0")
        size = 4.0 * self.n_paths * (model.exercise_dates + 12) * (model.n_assets + 4)
        require_memory(f"LSM with n_paths={self.n_paths:,}", size, "Lower n_paths")
        rng = stream("fit", self.seed)
        layers = self._live_paths(model, rng)
        coordinates = Coordinates.standardised(model, model.initial_states(1, rng))
        basis = Basis.drawn(PayoffAndPrices(model), model.n_assets + 1, coordinates, rng)
        weights, cash = np.zeros((len(layers), basis.size)), np.zeros(self.n_paths)
        for date, (paths, stored) in reversed(list(enumerate(layers))):
            cash *= model.discount
            if not len(paths):
                continue
            matrix = basis.matrix(stored.astype(float))
            payoffs = matrix[:, 1] * (date > 0)
            # Only paths in the money face a decision, so they alone are fitted if there are enough.
            fitted = payoffs > 0 if (payoffs > 0).sum() > 10 * basis.size else slice(None)
            weights[date] = np.linalg.lstsq(matrix[fitted], cash[paths][fitted], rcond=1e-10)[0]
            exercise = (payoffs > 0) & (payoffs > matrix @ weights[date])
            cash[paths[exercise]] = payoffs[exercise]
        record = Record(1, time.perf_counter() - started, basis.size - 1, float(cash.mean()))
        self._fit = Fit(StoppingRule(LinearValue(basis, weights)), (record,))
        return self

    def _live_paths(self, model: OptionModel, rng: Any) -> list[tuple[Array, Array]]:
        """For each date, the paths that are not knocked out and their states."""
        paths, states = np.arange(self.n_paths), model.initial_states(self.n_paths, rng)
        ended, layers = model.is_terminal(states), []
        for _ in range(model.exercise_dates + 1):
            paths, states = paths[~ended], states[~ended]
            layers.append((paths, states.astype(np.float32)))
            noise = model.draw_noise(len(paths), rng)
            states, _, ended = model.step(states, continue_actions(model, len(paths)), noise)
        return layers
