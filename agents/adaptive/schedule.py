"""The stages that AdaptiveFALP runs on each kind of problem, and whose turn comes next.

Actions are *amounts* if nearby ones have similar effects, and otherwise *choices*.
"""

from dataclasses import replace

import numpy as np

from falp.agents import defaults
from falp.agents.adaptive.stages import Stage
from falp.agents.adaptive.stages.actor_critic import ActorCritic
from falp.agents.adaptive.stages.backward_pass import BackwardPass
from falp.agents.adaptive.stages.constant import ConstantAction
from falp.agents.adaptive.stages.direct_search import DirectSearch, has_episodes_to_spare
from falp.agents.adaptive.stages.evolution import Evolution
from falp.agents.adaptive.stages.exact import ExactSolve
from falp.agents.adaptive.stages.imitation import Imitation
from falp.agents.adaptive.stages.lp import GuidedLP
from falp.agents.adaptive.stages.option_pass import OptionPass, is_option
from falp.agents.adaptive.stages.path_gradient import PathGradient
from falp.agents.adaptive.stages.policy_iteration import PolicyIteration
from falp.agents.adaptive.stages.prices import Prices
from falp.agents.coupled.model import Coupled
from falp.agents.defaults import require_discounting
from falp.agents.features.families import one_hot_fits
from falp.agents.from_steps.model import LearnedModel
from falp.agents.policies.search import searches
from falp.agents.training import Job
from falp.envs.core.actions import are_amounts

Standings = dict[str, tuple[str, ...]]  # the outcome of each round, by the name of its stage

_GRADIENT = PathGradient(rounds=4, trial=2, patience=3, free_leaps=8, encore=True)
_OPENING = PathGradient(rounds=4, patience=3, trial_share=0.4)  # it gives the actor a start
_EVOLUTION = Evolution(rounds=4, patience=2, free_leaps=6, trial_share=0.25)
_ACTOR = ActorCritic(rounds=5, patience=3, free_leaps=3, encore=True)
_WHOLE_ACTOR = replace(_ACTOR, rounds=7, trial=2)
_IMPROVEMENT = PolicyIteration(rounds=10, patience=2, free_leaps=5, trial_share=0.4)
_WHOLE_IMPROVEMENT = replace(_IMPROVEMENT, patience=4, trial_share=1)
_LP = GuidedLP(rounds=2, trial_share=0.5)
_SMALL_LP = replace(_LP, trial_share=0.15)
_PASS = BackwardPass(rounds=4, patience=3, free_leaps=1, encore=True)
_CONSTANT = ConstantAction(rounds=2, trial_share=0.1, encore=True)

STAGES: dict[str, tuple[Stage, ...]] = {
    "coupled": (Prices(validated=False),),
    "labelled states": (GuidedLP(),),
    "option": (OptionPass(),),
    "stopping": (BackwardPass(),),  # when to stop cannot move the states, so one pass will do
    "dates": (replace(_PASS, trial=2),),
    "dates and one amount": (replace(_PASS, trial=2), _OPENING),
    "dates and several amounts": (_GRADIENT, _EVOLUTION, replace(_PASS, trial_share=0.15)),
    # Noise smooths the return, so that small steps from a constant action lead to a good policy.
    "one amount": (_OPENING, _ACTOR, _IMPROVEMENT),
    # A short list of outcomes gives the best policy kinks, which the smooth actor cannot fit.
    "one amount, with listed outcomes": (replace(_OPENING, encore=True), _ACTOR, _IMPROVEMENT),
    # Whole numbers may only look like amounts, and be labels.
    "few whole amounts": (_OPENING, _WHOLE_ACTOR, _SMALL_LP, _WHOLE_IMPROVEMENT),
    "several amounts": (_GRADIENT, _EVOLUTION, replace(_IMPROVEMENT, trial_share=0.2)),
    # Without noise, or with a slow `step`, an LP must find the first policy.
    "few amounts, from an LP": (GuidedLP(), _ACTOR, _IMPROVEMENT),
    "several amounts, from an LP": (GuidedLP(), _GRADIENT, _IMPROVEMENT),
    "several amounts, with a slow step": (GuidedLP(), _IMPROVEMENT),
    "choices": (_LP, replace(_WHOLE_IMPROVEMENT, trial=2)),
    # On a learned model, further rounds would mostly fit its errors.
    "learned draft": (GuidedLP(validated=False),),
    "learned amounts": (GuidedLP(), ActorCritic(rounds=2, patience=2)),
    # Noise will take a policy beyond the log, and no real episode tests it there. A network goes on
    # as it does within the log, whereas a lookahead on values that no step supports goes wild.
    "amounts in a noisy log": (PathGradient(rounds=3, patience=2, free_leaps=3, encore=True),),
    "learned choices": (GuidedLP(), PolicyIteration(rounds=2)),
    # A lookahead's search would run the model's network hundreds of times for each decision.
    "several learned amounts": (PathGradient(rounds=2, patience=2, free_leaps=1),),
    "several amounts, with episodes to spare": (DirectSearch(),),
}


def stages_for(job: Job, exact: bool | None) -> list[Stage]:
    problem = job.problem
    finite = exact is None and problem.enumerable
    if exact or (finite and problem.effective_horizon == np.inf):
        return [ExactSolve(insist=True)]
    require_discounting(problem)
    stages = list(STAGES[kind_of(job)])
    if problem.stopping is None and stages[0].validated:
        if job.rule is not None:
            stages.insert(0, Imitation())
        if not problem.estimated:
            stages.insert(0, _CONSTANT)
    return [ExactSolve(insist=False), *stages] if finite else stages


def kind_of(job: Job) -> str:
    problem, rows = job.problem, job.problem.action_rows
    amounts = are_amounts(rows)
    if isinstance(problem.model, Coupled):
        return "coupled"
    if problem.state_rows.scalar and one_hot_fits(problem) and problem.finite is None:
        return "labelled states"
    if problem.horizon is not None:
        if problem.stopping is not None:
            return "option" if is_option(problem) else "stopping"
        if not (amounts and problem.batched):
            return "dates"
        return "dates and one amount" if rows.size == 1 else "dates and several amounts"
    if problem.estimated and problem.finite is None:
        if amounts and searches(problem):
            spare = has_episodes_to_spare(job)
            return "several amounts, with episodes to spare" if spare else "several learned amounts"
        if not defaults.effort(problem).improves:
            return "learned draft"
        if amounts and job.log and isinstance(problem.model, LearnedModel) and problem.model.noisy:
            return "amounts in a noisy log"
        return "learned amounts" if amounts else "learned choices"
    if not amounts:
        return "choices"
    few = rows.size == 1 or (rows.integer and not searches(problem))
    if problem.noise_dim and problem.batched:
        if rows.integer or not few:
            return "few whole amounts" if few else "several amounts"
        return "one amount" if problem.finite is None else "one amount, with listed outcomes"
    if few:
        return "few amounts, from an LP"
    return "several amounts, from an LP" if problem.batched else "several amounts, with a slow step"


def waiting(
    stages: list[Stage], standings: Standings, last: str | None, leader: str | None
) -> list[Stage]:
    """The stages that have a round to come, in order. The `last` one has just had one.

    Each stage has a short turn, which it keeps for as long as it gains much. Then the `leader`,
    which made the best policy, goes on for as long as that may pay.
    """
    tried = max((n for n, stage in enumerate(stages, 1) if stage.name in standings), default=0)
    known = [stage for stage in stages[:tried] if stage.name in standings]
    keeping = [
        each for each in known[-1:] if each.name == last and each.keeps_turn(standings[each.name])
    ]
    going = [each for each in known if each.goes_on(standings[each.name], each.name == leader)]
    return keeping + stages[tried:] + sorted(going, key=lambda stage: stage.name != leader)
