"""The SDDP agent. The package's own docstring has the method and its notation."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from falp.agents.convex.policy import CutPolicy
from falp.agents.convex.rounds import MOST_ROUNDS, NARROW_GAP, SMALL_GAP, next_round
from falp.agents.core.fit import Candidate, Fit, Plan
from falp.agents.core.iterative import IterativeAgent
from falp.agents.core.streams import Draw
from falp.agents.core.training import CONVERGED, Algorithm, Job
from falp.agents.core.transitions import Transitions
from falp.agents.storage.archive import saved
from falp.envs.convex.staged import StagedModel
from falp.envs.core import Array

_NEEDS_CONVEXITY = (
    "SDDP needs a falp.ConvexModel, or its environment. For any other problem, and to learn from "
    "steps or Transitions, use AdaptiveFALP."
)


@saved("sddp")
@dataclass(eq=False, kw_only=True)
class SDDP(IterativeAgent[CutPolicy, bool, Plan]):
    """Stochastic dual dynamic programming: a policy and a proved bound for a `ConvexModel`.

    By default it stops when the gap between the two is small for the work that it has taken. In
    each record of `history`, `objective` is the bound, `validation` is the policy's return, and
    `gap` is the share between them, plus two standard errors.

    Args:
        discount: Replaces the model's discount.
        seed: Equal seeds give equal fits; None draws a fresh one.
        iterations: Rounds to run, unless the problem is solved sooner. Each has many passes.
        time_limit: Go on for this many seconds, unless the gap closes sooner.
        min_improvement: Stop when the policy's return gains less than this share.
        target_gap: Go on until `gap` is at most this share.

    Raises:
        ValueError: In `fit`, if a period is not convex, is infeasible or is unbounded.

    Examples:
        >>> env = gym.make("falp/HydroThermal-v0", reservoirs=1, months=3)
        >>> agent = falp.SDDP().fit(env)
        >>> limit = falp.bound(agent, env)
        >>> limit.guaranteed, limit.details["gap"] < 1e-4 * abs(limit.value)
        (True, True)
    """

    takes_convex_models: ClassVar[bool] = True

    # The other LP agents' sizes mean nothing here, so they are not arguments.
    n_features: int | None = field(default=None, init=False, repr=False)
    n_constraints: int | None = field(default=None, init=False, repr=False)
    solver: str | None = field(default=None, init=False, repr=False)

    def decisions(self, obs: Any) -> dict[str, Any]:
        """Choose an action, and give its decisions by name, each in its variable's shape.

        Args:
            obs: One observation.

        Returns:
            A float for each scalar decision, and an array for any other.

        Raises:
            ValueError: If `obs` is not one observation of the model.

        Examples:
            >>> env = gym.make("falp/HydroThermal-v0", reservoirs=1, months=3)
            >>> list(falp.SDDP().fit(env).decisions(env.reset(seed=0)[0]))
            ['release', 'spill', 'thermal', 'shortfall']
        """
        action, model = self.act(obs), self.fitted.policy.model
        for number, _ in model.by_stage(self._states(obs)[0]):
            named = model.stages[number].form.named(action[None])
            return {name: x[0] if x.ndim > 1 else float(x[0]) for name, x in named.items()}
        raise ValueError(f"The date of obs is the horizon, {model.horizon}, so nothing is decided")

    def marginal_values(self, obs: Any) -> Array:
        """What one more unit of each stock would add to `value`, such as a value of water.

        At a kink it lies between the slopes on the two sides. Whole numbers are relaxed for it.

        Args:
            obs: One observation, or a batch.

        Returns:
            A number for each stock, in a row for each observation of a batch.

        Raises:
            ValueError: If an observation is not one of the model's.

        Examples:
            >>> env = gym.make("falp/HydroThermal-v0", reservoirs=1, months=3)
            >>> falp.SDDP().fit(env).marginal_values(env.reset(seed=0)[0]).shape
            (1,)
        """
        return self._apply(self.fitted.policy.marginal_values, obs)

    def _job(self, env: Any) -> Job:
        if isinstance(env, Transitions):
            raise ValueError(_NEEDS_CONVEXITY)
        job = super()._job(env)
        if not isinstance(job.problem.model, StagedModel):
            raise ValueError(_NEEDS_CONVEXITY)
        return job

    def _learn(self, *arguments: Any, **options: Any) -> Any:
        raise ValueError(_NEEDS_CONVEXITY)

    def _plan(self, job: Job) -> Plan:
        if job.rule is not None:
            raise ValueError("SDDP has no use for a baseline; leave it out, or use AdaptiveFALP")
        # A round takes a second or more once it has grown, so a time limit comes before this one.
        most = MOST_ROUNDS + int(self.time_limit or 0)
        return Plan(
            seed=job.seed,
            discount=job.problem.discount,
            iterations=self.iterations or most,
            n_features=0,
            n_constraints=0,
            solver=None,
        )

    def _algorithm(self, job: Job, plan: Plan, fit: Fit[CutPolicy, bool] | None) -> "_Rounds":
        if fit is not None or self.iterations is not None or self.target_gap is not None:
            return _Rounds(job, plan, fit, 0.0)
        return _Rounds(job, plan, fit, None if self.time_limit is None else NARROW_GAP)

    def _unused(self, job: Job, fit: Fit[CutPolicy, bool]) -> dict[str, str]:
        return {}


class _Rounds(Algorithm[CutPolicy, bool]):
    """It stops at a gap of `tolerance` or, with None, by the default rule.

    The policy holds all that a further round needs, so a fit's state only says that one may follow.
    """

    spent_reason = CONVERGED

    def __init__(
        self, job: Job, plan: Plan, fit: Fit[CutPolicy, bool] | None, tolerance: float | None
    ) -> None:
        super().__init__(fit, job.seed, plan, None)
        self._job = job
        self._tolerance = tolerance
        self._is_done = fit is not None and fit.policy.is_solved

    def propose(self) -> Candidate[CutPolicy, bool] | None:
        if self._is_done:
            return None
        policy = self.fit.policy if self.fit else CutPolicy.myopic(self._job.problem)
        done = next_round(policy, self._job.rng(Draw.STAGE, policy.rounds), self._job.target_gap)
        if self._tolerance is None:
            self._is_done = done.is_enough
            if done.is_enough and done.closable_gap > SMALL_GAP:
                self.spent_reason = Algorithm.spent_reason
        self._is_done |= done.policy.is_solved or done.closable_gap <= (self._tolerance or 0.0)
        return Candidate(done.policy, True, done.measures)
