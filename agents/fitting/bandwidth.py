"""Cross-validation of the features' bandwidth on small fits (section 3.2)."""

import numpy as np

from falp.agents.common.protocols import Distribution
from falp.agents.common.streams import Draw
from falp.agents.features.basis import Basis
from falp.agents.features.choice import FeatureChoice, features_for
from falp.agents.features.coordinates import Coordinates
from falp.agents.features.families import Features
from falp.agents.fitting.job import Job
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.whole import WholeLP
from falp.agents.policies.bellman import backup
from falp.agents.sampling.pairs import draw_transitions
from falp.envs.core import deadline, notices

CANDIDATES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_FEATURES = 50
_ROWS = 10_000


def cross_validate(
    job: Job, features: FeatureChoice, rows: int, distribution: Distribution, solver: str | None
) -> Features:
    """The candidate whose small LP has the best objective once held-out violations are charged."""
    problem, dates = job.problem, job.problem.dates
    half = min(rows // (2 * dates), max(_ROWS // dates, 400)) * dates
    if half < 10 * dates:
        raise ValueError(f'bandwidth="cv" needs n_constraints of at least {20 * dates}')
    sample = job.transitions or draw_transitions(problem, 2 * half, job.seed, distribution)
    training, held_out = sample.part(slice(half)), sample.part(slice(half, 2 * half))
    coordinates = Coordinates.suited(problem, training.states)
    count = min(_FEATURES, half // (5 * dates))

    def held_out_objective(family: Features) -> float:
        basis = Basis.drawn(family, count, coordinates, job.rng(Draw.FEATURES))
        lp = (BackwardLP if problem.horizon else WholeLP)(basis, training, solver)
        with notices.silenced():  # an unbounded trial fit only means a poor candidate
            value = lp.solve(training.states).policy.value
        values = value(held_out.states)
        scores = backup(problem, value, held_out.states, held_out.actions)
        return values.mean() + problem.effective_horizon * np.maximum(scores - values, 0).mean()

    families = [features_for(problem, features, (bandwidth,), count) for bandwidth in CANDIDATES]
    try:
        return min(families, key=held_out_objective)
    except deadline.OutOfTime:
        return families[len(families) // 2]
