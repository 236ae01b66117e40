"""The steps that the paper's algorithms are made of."""

from dataclasses import replace

from falp.agents.common import defaults
from falp.agents.common.fit import Fit, Iterate
from falp.agents.common.streams import Draw
from falp.agents.common.transitions import Transitions
from falp.agents.features.basis import Basis
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Features, Fourier
from falp.agents.features.ridges import ridges
from falp.agents.fitting.job import Job
from falp.agents.fitting.paper_plan import PaperPlan, refuse_oversize
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.program import ApproximateLP, Guidance, Solution
from falp.agents.lp.whole import WholeLP
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.values import LinearValue
from falp.agents.sampling.pairs import draw_transitions
from falp.agents.sampling.states import draw_states
from falp.envs.core.checks import Array


def draw_constraints(job: Job, plan: PaperPlan) -> Transitions:
    if job.transitions is not None:
        return job.transitions
    return draw_transitions(job.problem, plan.n_constraints, job.seed, plan.constraints)


def draw_relevance(job: Job, plan: PaperPlan, sample: Transitions) -> Array:
    """States from the state-relevance distribution, by default those of the constraints."""
    if plan.relevance is None:
        return sample.states if job.problem.horizon else sample.states[: defaults.RELEVANCE_STATES]
    count = min(len(sample), defaults.RELEVANCE_STATES)
    return draw_states(job.problem, "relevance", plan.relevance, count, job.rng(Draw.RELEVANCE))


def draw_features(job: Job, plan: PaperPlan, sample: Transitions, count: int) -> Basis:
    states = sample.states[: defaults.RELEVANCE_STATES]
    coordinates, rng = Coordinates.suited(job.problem, states), job.rng(Draw.FEATURES)
    family = _family(job, plan, plan.features, count)
    if plan.ridges and isinstance(family, Fourier):
        reach = defaults.RIDGE_REACH * states.std(axis=0)
        family = replace(family, ridges=ridges(coordinates, states, reach, rng))
    count = count if plan.batch_size else plan.n_features
    basis = Basis.drawn(family, count, coordinates, rng)
    basis.check(states[:256])
    return basis


def add_features(job: Job, plan: PaperPlan, basis: Basis) -> Basis:
    """One more batch, cut short if that lands exactly on the planned number."""
    if not plan.batch_size:
        return basis
    missing = plan.n_features - (basis.size - 1)
    count = min(plan.batch_size, missing) if missing > 0 else plan.batch_size
    total = basis.size - 1 + count
    refuse_oversize(job.problem, plan, total)
    basis = replace(basis, features=_family(job, plan, basis.features, total))
    return basis.extended(count, job.rng(Draw.FEATURES, basis.size))


def state_lp(plan: PaperPlan, basis: Basis, sample: Transitions) -> ApproximateLP:
    """The LP with a Bellman row for each sampled pair."""
    kind = BackwardLP if basis.problem.horizon and not plan.joint else WholeLP
    return kind(basis, sample, plan.solver)


def last_solution(fit: Fit[Greedy[LinearValue], Guidance] | None) -> Solution | None:
    return None if fit is None else Iterate(fit.policy, fit.state, {})


def _family(job: Job, plan: PaperPlan, family: Features, total: int) -> Features:
    if plan.default_bandwidth and isinstance(family, Fourier):
        return replace(family, bandwidths=defaults.bandwidths(job.problem, total))
    return family
