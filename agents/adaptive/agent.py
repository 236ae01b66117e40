"""AdaptiveFALP: one recipe, for any problem, that goes beyond the paper's agents.

With no horizon, a few smoothed LPs find the broad shape of a good policy, and paired rollouts
then polish it. With a horizon, each pass fits the dates backwards on features aligned with the
last pass. Either way the best iterate on validation paths is kept. docs/agents.md has the details.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from falp.agents.adaptive.actor import Actor
from falp.agents.adaptive.dated import dated_pass
from falp.agents.adaptive.polish import Pace, polish
from falp.agents.adaptive.recipe import Recipe
from falp.agents.adaptive.smoothed import smoothed_step
from falp.agents.agent import Fit
from falp.agents.evaluation import Score, stream
from falp.agents.falp import FALP
from falp.agents.feature_choice import one_hot_fits
from falp.agents.iterative import IterativeAgent, Job, validation_score
from falp.agents.limits import require_memory
from falp.agents.lookahead import Greedy, candidate_actions
from falp.agents.transitions import draw_transitions
from falp.envs import checks
from falp.envs.checks import Array
from falp.envs.model import Model

_STREAM = 4
_PASSES = 2
_LPS = 3
_POLISH_TRIALS = 3
_POLISH_SHARES = (0.02, 0.03, 0.05, 0.1, 0.15, 0.25, 0.4)


@dataclass(eq=False)
class Search:
    """Where the search stands. The agent acts by its best iterate, which need not be the latest."""

    latest: Any
    best_returns: Array
    pace: Pace


@dataclass(eq=False, kw_only=True)
class AdaptiveFALP(IterativeAgent):
    """The recommended agent. Every default suits the problem's size.

    Args:
        n_features: Random features in each fit of the value function.
        n_constraints: States sampled for each such fit, over all dates.
        rollout_steps: Simulated steps for the polish, in all. More gives a slightly better policy.
        solver: Any CVXPY solver's name. The default is built for the smoothed LP.
        discount: Replaces the problem's discount, and is required if it has none.
        seed: Equal seeds give equal fits; None draws a fresh one.
        iterations, time_limit, min_improvement, target_gap: As for `SelfGuidedFALP`.
    """

    rollout_steps: int | None = None
    _recipe: ClassVar[Recipe] = Recipe()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.rollout_steps = checks.optional_whole("rollout_steps", self.rollout_steps, 1, 10**11)

    def _planned_iterations(self, job: Job) -> int:
        model, (features, rows) = job.model, self._sizes(job)
        require_memory(
            f"A fit with n_features={features:,} and n_constraints={rows:,}",
            rows * (120.0 * features / (model.horizon or 1) + 40 * model.state_rows.size),
        )
        if _is_tabular(model):
            return self.iterations or 1
        if model.horizon is not None:
            return self.iterations or _PASSES
        return self.iterations or self._lp_count + len(_POLISH_SHARES) * self._recipe.polish

    @property
    def _lp_count(self) -> int:
        return _LPS * self._recipe.lp

    def _sizes(self, job: Job) -> tuple[int, int]:
        model = job.model
        if model.horizon is not None:
            features = self.n_features or 200
            rows = model.horizon * _states_per_date(model)
        else:
            affordable = 20 * model.state_rows.size if model.noise_dim else 200
            features = self.n_features or int(np.clip(affordable, 100, 200))
            rows = 40 * features
        given = len(job.transitions) if job.transitions is not None else None
        return features, self.n_constraints or min(rows, given or rows)

    def _iterate(self, job: Job, previous: Fit | None) -> tuple[Any, Any, dict[str, Any]]:
        if _is_tabular(job.model):
            exact = FALP(n_constraints=self.n_constraints, solver=self.solver)
            return exact._iterate(job, None)
        latest, pace = self._next_policy(job, previous)
        score = validation_score(latest, job.seed)
        fields = {"validation": score.mean, "n_features": self._sizes(job)[0]}
        if previous is not None and self._recipe.keep_best:
            lead = Score.of(score.returns - previous.state.best_returns)
            # Later iterates have seen more data, so they get the benefit of the doubt.
            doubt = 2.0 if isinstance(latest, Actor) or job.model.horizon else 0.0
            if not lead.mean >= -doubt * lead.stderr:
                return previous.policy, Search(latest, previous.state.best_returns, pace), fields
        return latest, Search(latest, score.returns, pace), fields

    def _next_policy(self, job: Job, previous: Fit | None) -> tuple[Any, Pace]:
        model, recipe = job.model, self._recipe
        done = len(previous.history) if previous else 0
        rng = stream("fit", job.seed, _STREAM, done)
        features, rows = self._sizes(job)
        best = previous.policy if previous else None
        if model.horizon is not None:
            if previous is None:  # the first pass only scouts for the second
                features, rows = features // 2 + 1, max(rows // 4, min(rows, 500 * model.horizon))
            return dated_pass(model, best, features, rows, recipe, rng), Pace()
        # A policy with jumps, like a swing-up, is beyond the polish. The LP then carries on.
        stalled = done >= self._lp_count + _POLISH_TRIALS and not isinstance(best, Actor)
        if done < self._lp_count or not recipe.polish or (stalled and recipe.lp):
            sample = job.transitions or draw_transitions(model, rows, int(rng.integers(2**62)))
            sample = sample.part(slice(rows))
            return smoothed_step(sample, best, features, self.solver, recipe, rng), Pace()
        if previous is None:
            start: Any = Greedy(
                model, lambda states: np.zeros(len(states)), candidate_actions(model)
            )
        else:
            start = previous.state.latest if done > self._lp_count else best
        share = _POLISH_SHARES[min(done - self._lp_count, len(_POLISH_SHARES) - 1)]
        budget = share * (self.rollout_steps or _default_rollout_steps(model))
        return polish(start, previous.state.pace if previous else Pace(), budget, rng)


def _is_tabular(model: Model) -> bool:
    """Whether the exact LP is within reach, which leaves nothing to adapt."""
    return model.state_rows.scalar or (one_hot_fits(model) and model.exact_outcomes)


def _states_per_date(model: Model) -> int:
    if model.stop_action is None or not model.batched:
        return 1000
    return int(np.clip(500_000 / (model.horizon or 1), 3000, 40_000))


def _default_rollout_steps(model: Model) -> float:
    return float(np.clip(1e6 * model.state_rows.size**2, 1e7, 8e7)) if model.batched else 1e6
