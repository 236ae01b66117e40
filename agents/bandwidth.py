"""Cross-validation of the features' bandwidth on small fits (section 3.2)."""

import warnings
from collections.abc import Callable

import numpy as np

from falp.agents.backward_lp import BackwardLP
from falp.agents.basis import Basis
from falp.agents.lookahead import backup
from falp.agents.transitions import Transitions
from falp.agents.whole_lp import WholeLP

CANDIDATES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
_FEATURES = 50
_ROWS = 10_000


def cross_validate(
    draw: Callable[[tuple[float, ...], int], Basis], sample: Transitions, solver: str | None
) -> tuple[float, ...]:
    """The candidate whose small LP has the best objective once held-out violations are charged."""
    model = sample.model
    dates = model.horizon or 1
    half = min(len(sample) // (2 * dates), max(_ROWS // dates, 400)) * dates
    if half < 10 * dates:
        raise ValueError(f'bandwidth="cv" needs n_constraints of at least {20 * dates}')
    training, held_out = sample.part(slice(half)), sample.part(slice(half, 2 * half))

    def held_out_objective(bandwidth: float) -> float:
        basis = draw((bandwidth,), min(_FEATURES, half // (5 * dates)))
        lp = (BackwardLP if model.horizon else WholeLP)(basis, training, solver)
        with warnings.catch_warnings():
            # An unbounded trial fit only means a poor candidate.
            warnings.simplefilter("ignore", RuntimeWarning)
            value = lp.solve(training.states).policy.value
        values = value(held_out.states)
        scores = backup(model, value, held_out.states, held_out.actions, model.successors)
        return values.mean() + model.effective_horizon * np.maximum(scores - values, 0).mean()

    return (min(CANDIDATES, key=held_out_objective),)
