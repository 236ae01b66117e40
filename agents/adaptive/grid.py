"""Dynamic programming on ever finer grids, each narrowed to where the last one's policy goes.

This file decides how many grids to solve. `agents/grid/solve.py` has the method and its source.
"""

import math

import numpy as np

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.core.fit import Candidate, Measures
from falp.agents.core.streams import Draw
from falp.agents.core.training import Job
from falp.agents.grid.design import Region
from falp.agents.grid.policy import GridPolicy
from falp.agents.grid.refine import closed_in, refinement_gain, visited_region
from falp.agents.grid.solve import UnsoundNodes, solve_grid
from falp.envs.core import Problem, random_actions
from falp.envs.core.actions import are_amounts
from falp.utils import deadline
from falp.utils.machine import free_memory

# The first grid steps this many rows, and each next one four times as many.
_FIRST_ROWS = 250_000
# A model that loops in Python gets this many times fewer rows.
_SLOW_STEP = 100
# A model that runs a network gets this many times fewer.
_NETWORK_STEP = 8
# A grid suits at most this many entries of state. Labels and clocks do not count.
_MOST_ENTRIES = 5
# There are at most this many grids, and one more each time that the effort doubles.
_GRIDS = 4
# A table holds a node and a chance for each corner of a simplex, and the solver needs more.
_BYTES_PER_CORNER = 16
# A refinement that gains under this share of the return is the last, since the next would gain
# about a third as much. For the finest grid, whose successor would be expensive, it is twice this.
_GAIN_TOLERANCE = 3e-3


class Grid(Method):
    name = "grid"
    conclusive = True

    def applies(self, job: Job) -> bool:
        """The state must have few entries, and a coarse grid must be affordable.

        On an `AffineModel`, exact expectations make the actor-critic both quicker and finer. On a
        learned model, a search among amounts would seek out its errors, and a draft must be quick.
        """
        problem = job.problem
        most = _rows(job.problem, 2)
        unsuited = are_amounts(problem.action_rows) or self.most_rounds(problem) == 1
        if (
            problem.affine
            or (problem.estimated and unsuited)
            or problem.state_rows.size > math.log2(most)
        ):
            return False
        whole = Region.of(problem, job.rng(Draw.SAMPLE))
        entries = sum(span.ordered for span in whole.states)
        return entries <= _MOST_ENTRIES and whole.least_rows <= most

    def propose(self, turn: Turn) -> Proposal | None:
        problem = turn.job.problem
        whole = Region.of(problem, turn.job.rng(Draw.SAMPLE))
        coarser = next((p for p in (turn.latest, turn.best) if isinstance(p, GridPolicy)), None)
        first = next(level for level in range(_GRIDS) if _rows(problem, level) >= whole.least_rows)
        level = first + turn.number
        needed = _rows(problem, level) * (problem.state_rows.size + 1) * _BYTES_PER_CORNER
        if level >= _GRIDS + math.log2(turn.effort) or needed > free_memory():
            return None
        # A grid that is cut short is worthless, whereas the later methods can stop at any time.
        # Narrowing and validation take about as many rows as the third grid does.
        if not _has_time(problem, _rows(problem, level) + _rows(problem, 2), turn.rng):
            return None
        try:
            if coarser is None:
                coarser, region = closed_in(whole, _rows(problem, first), turn.rng)
            else:
                region = visited_region(whole, coarser, turn.rng)
            finer = solve_grid(problem, region.design(_rows(problem, level), level), coarser)
            last = level == _GRIDS - 1
            converged = (
                refinement_gain(finer, coarser, turn.rng)
                < _GAIN_TOLERANCE * (1 + last) / turn.effort
            )
        except UnsoundNodes:
            return None
        return Candidate(finer, None, Measures(n_features=len(finer.lattice)), converged)


def _rows(problem: Problem, level: int) -> float:
    cost = _NETWORK_STEP if problem.estimated else 1 if problem.batched else _SLOW_STEP
    return _FIRST_ROWS * 4**level / cost


def _has_time(problem: Problem, rows: float, rng: np.random.Generator) -> bool:
    """Whether a time limit leaves room to step this many rows, at the pace of a trial."""
    if deadline.seconds_left() == np.inf:
        return True
    states = np.asarray(problem.model.initial_states(int(_rows(problem, 0) / 50), rng), dtype=float)
    arguments = states, random_actions(problem, states, rng), problem.draw_noise(len(states), rng)
    before = deadline.seconds_left()
    problem.step(*arguments)
    left = deadline.seconds_left()
    return (before - left) * rows / len(states) < left
