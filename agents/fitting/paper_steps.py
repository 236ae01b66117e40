"""The steps that the paper's algorithms are made of, other than drawing features."""

import math
from collections.abc import Sequence

import numpy as np

from falp.agents.common import defaults
from falp.agents.common.fit import Fit, Iterate
from falp.agents.common.streams import Draw
from falp.agents.common.transitions import Transitions, joined
from falp.agents.features.basis import Basis
from falp.agents.fitting.job import Job
from falp.agents.fitting.paper_plan import PaperPlan
from falp.agents.fitting.visits import visited_rows
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.program import ApproximateLP, Guidance, Solution
from falp.agents.lp.whole import WholeLP
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.pairs import draw_transitions
from falp.agents.sampling.states import draw_states
from falp.envs.core.checks import Array

_RELEVANT_ROUNDS = 2  # the latest, whose visits make up the state-relevance distribution
_UNVISITED_SHARE = 0.3  # states from the first sample that join them, for each visited one
# Ridge features along a few directions are nearly dependent. Keeping combinations that are smaller
# than this, as a fixed sample does, makes the solver slow and the policies erratic.
_GROWING_CUTOFF = 1e-6


def draw_constraints(job: Job, plan: PaperPlan) -> Transitions:
    if job.transitions is not None:
        return job.transitions
    count = math.ceil(plan.n_constraints * (defaults.FIRST_SHARE if plan.visit_rows else 1))
    return draw_transitions(job.problem, count, job.seed, plan.constraints)


def add_visits(job: Job, plan: PaperPlan, last: Solution) -> tuple[Transitions, ...]:
    """The rows that earlier iterations added, and new ones where the last policy goes."""
    visits = last.state.visits
    if not plan.visit_rows:
        return visits
    return (*visits, visited_rows(last.policy, plan.visit_rows, job.rng(Draw.VISITS, len(visits))))


def draw_relevance(
    job: Job, plan: PaperPlan, sample: Transitions, visits: Sequence[Transitions] = ()
) -> Array:
    """States from the state-relevance distribution, by default those of the constraints."""
    if plan.relevance is None and visits:
        # The rest keeps the LP from raising values that no policy visits, which would attract one.
        visited = joined(*visits[-_RELEVANT_ROUNDS:]).states
        return np.vstack([visited, sample.states[: math.ceil(_UNVISITED_SHARE * len(visited))]])
    if plan.relevance is None:
        return sample.states if job.problem.horizon else sample.states[: defaults.RELEVANCE_STATES]
    count = min(len(sample), defaults.RELEVANCE_STATES)
    return draw_states(job.problem, "relevance", plan.relevance, count, job.rng(Draw.RELEVANCE))


def state_lp(plan: PaperPlan, basis: Basis, sample: Transitions) -> ApproximateLP:
    """The LP with a Bellman row for each sampled pair."""
    kind = BackwardLP if basis.problem.horizon and not plan.joint else WholeLP
    return kind(basis, sample, plan.solver, cutoff=_GROWING_CUTOFF if plan.visit_rows else None)


def last_solution(fit: Fit[Greedy[LinearValue], Guidance] | None) -> Solution | None:
    return None if fit is None else Iterate(fit.state.latest or fit.policy, fit.state, {})
