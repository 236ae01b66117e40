"""One backward pass over the dates of a finite-horizon problem.

Each date is a least-squares fit of the lookahead's score. A stopping problem fits only the value
of continuing, which is smooth, and keeps the payoff exact.

Write V_t for the value at date t. From the last date to the first, V_t is the regression of max_a
r(s, a) + discount * E V_{t+1}(s') on random features of the sampled states s. This is fitted value
iteration, as in Tsitsiklis and Van Roy, "Regression Methods for Pricing Complex American-Style
Options" (2001).
"""

import math
from functools import partial

import numpy as np

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.core import defaults
from falp.agents.core.fit import Candidate, Measures
from falp.agents.core.training import Job
from falp.agents.features.basis import Basis
from falp.agents.features.recipe import least_squares_basis
from falp.agents.policies.bellman import SUCCESSORS_AT_ONCE, date_targets
from falp.agents.policies.greedy import Greedy, StoppingRule, sampled_continuation
from falp.agents.policies.search import lookahead_steps, searches
from falp.agents.policies.values import LinearValue, fitted_backwards
from falp.agents.simulation.states import Exploring, path_states
from falp.envs.core import Array, Problem
from falp.envs.core.noise import even_points
from falp.utils import progress
from falp.utils.numerics import in_chunks

_BANDWIDTHS = (0.5, 1.0, 2.0, 4.0)
# This pass tries dense features. They need a sample from where good policies go, as it then is.
_DENSE_PASS = 3
# If one decision takes more rows of `step` than this, a pass samples fewer states.
_SEARCH_ROWS = 1000
# This share of a later pass's states come from the best policy's paths.
_FOLLOWED = 2 / 3
# This share of the actions on those paths are random.
_RANDOM_SHARE = 0.2
# Each state of a stopping problem gets this many successors.
_SUCCESSORS = 16
# Their noise is drawn from this many different sets.
_NOISE_BLOCKS = 1024


class BackwardPass(Method):
    name = "backward pass"

    def applies(self, job: Job) -> bool:
        return job.problem.horizon is not None

    def propose(self, turn: Turn) -> Proposal:
        problem = turn.job.problem
        rng = turn.rng
        stopping = problem.stopping
        count = math.ceil(_share(turn) * turn.plan.n_constraints)
        # Each state costs a search over the actions, and a fine quadrature makes that expensive.
        if searches(problem):
            count = math.ceil(count * min(_SEARCH_ROWS / lookahead_steps(problem), 1))
        # A first pass looks everywhere, and later ones mostly where the best policy goes.
        if stopping is None and (guide := turn.latest or (turn.best if turn.number > 1 else None)):
            noisy = Exploring(problem, guide.decide, rng, random_share=_RANDOM_SHARE)
            followed = path_states(problem, noisy, math.ceil(_FOLLOWED * count), rng)
            states = np.vstack(
                [followed, path_states(problem, None, max(count - len(followed), 1), rng)]
            )
        else:
            states = path_states(problem, None, count, rng)
        basis = self.basis(turn, rng.choice(states, 20_000))
        blocks = np.empty(0) if stopping is None else _noise_blocks(problem)

        def targets(layer: Array, following: LinearValue) -> Array:
            progress.advance(1 / problem.dates)
            if stopping is None:
                return date_targets(following, layer, defaults.REDRAWS)
            value = StoppingRule(following).value
            drawn = rng.integers(len(blocks), size=len(layer))

            def continuing(states: Array, drawn: Array) -> Array:
                return sampled_continuation(problem, value, states, blocks[drawn])

            size = SUCCESSORS_AT_ONCE // _SUCCESSORS
            return in_chunks(continuing, size, layer, drawn, pure=stopping.thread_safe)

        fitted = fitted_backwards(basis, states, targets, partial(self.row_scales, problem))
        return Candidate(
            Greedy.of(fitted) if stopping is None else StoppingRule(fitted),
            None,
            Measures(n_features=basis.size - 1),
            stopping is not None,
        )

    def basis(self, turn: Turn, states: Array) -> Basis:
        """One pass has dense features too, so that validation can show if they pay."""
        count = math.ceil(min(_share(turn), 1) ** 0.5 * turn.plan.n_features)
        dense = turn.number == _DENSE_PASS
        return least_squares_basis(turn.job.problem, states, count, _BANDWIDTHS, turn.rng, dense)

    def row_scales(self, problem: Problem, states: Array) -> Array | None:
        """What each state's error is multiplied by, if they are not to count alike."""
        return None


def _share(turn: Turn) -> float:
    return turn.share(0.15 if searches(turn.job.problem) else 1.0)


def _noise_blocks(problem: Problem) -> Array:
    """Blocks of antithetic noise. Each state draws one, so the regression averages their errors."""
    shape = _NOISE_BLOCKS, _SUCCESSORS // 2, problem.noise_dim
    half = even_points(shape[0] * shape[1], problem.noise_dim).reshape(shape)
    uniform = np.concatenate([half, 1 - half], axis=1)
    to_noise = problem.stopping.even_noise if problem.stopping else problem.noise
    noise = to_noise(uniform.reshape(_NOISE_BLOCKS * _SUCCESSORS, problem.noise_dim))
    return noise.reshape(_NOISE_BLOCKS, _SUCCESSORS, noise.shape[1])
