"""Dynamic programming on a grid (Kushner and Dupuis's Markov chain approximation).

`step` is called once for each node, action and outcome. Each next state is then spread over the
nodes around it, with the weights that interpolate there. That gives a finite problem, whose values
the exact solver finds. It is also the approximate LP on hat features, with a row for each node.
"""

from functools import partial

import numpy as np

from falp.agents.exact.finite import TransitionTable
from falp.agents.exact.policy_iteration import improve
from falp.agents.grid.design import Design
from falp.agents.grid.lattice import Lattice
from falp.agents.grid.policy import GridPolicy, expectation
from falp.agents.runtime import progress
from falp.envs.core import Array, Problem, deadline, within_limits
from falp.envs.core.actions import action_masks, can_step

_ROWS_AT_ONCE = 32_768
_TOLERANCE = 1e-3  # The values may be this share of their range from those of the table's optimum.


class UnsoundNodes(Exception):
    """`step` fails at a grid's nodes, as it may at states that no path reaches."""


def solve_grid(problem: Problem, design: Design, coarser: GridPolicy | None = None) -> GridPolicy:
    """The policy of this grid. A `coarser` one gives the solver a start, and the values beyond."""
    states, actions = _stand_ins(problem, design.lattice.nodes()), design.actions.nodes()
    actions = problem.action_rows.nearest(actions)
    wider = _wider(design.lattice, coarser)
    try:
        table = _table(problem, design, states, actions, wider)
    except (LookupError, ValueError, ArithmeticError, AssertionError) as error:
        raise UnsoundNodes from error
    guess = np.zeros(len(states)) if coarser is None else coarser.value(states)
    choices = table.rewards.argmax(axis=1)
    values, _ = improve(table, choices, guess, _TOLERANCE)
    strides = np.array([np.median(np.diff(a)) if len(a) > 1 else 0.0 for a in design.actions.axes])
    chosen = within_limits(problem, states, actions[choices])
    return GridPolicy(problem, design.lattice, values, chosen, strides, *design.noise, wider)


def _wider(lattice: Lattice, coarser: GridPolicy | None) -> GridPolicy | None:
    """The finest of the earlier grids that reaches beyond this lattice."""
    while coarser is not None and not len(lattice.beyond(coarser.lattice.edges)):
        coarser = coarser.wider
    return coarser


def _stand_ins(problem: Problem, nodes: Array) -> Array:
    """A node that is no possible state, by `allowed` or `step`, acts as the nearest that is."""
    possible = can_step(problem, nodes)
    if not possible.any():
        raise UnsoundNodes
    if not possible.all():
        from scipy.spatial import KDTree

        scales = 1 / np.maximum(np.ptp(nodes, axis=0), 1e-300)
        if problem.horizon is not None:
            scales[-1] = nodes.shape[1]  # Any node of the same date is then nearer than the others.
        nearest = KDTree(nodes[possible] * scales).query(nodes[~possible] * scales)[1]
        nodes[~possible] = nodes[possible][nearest]
    return nodes


def _table(
    problem: Problem, design: Design, states: Array, actions: Array, wider: GridPolicy | None
) -> TransitionTable:
    over, shape = expectation(problem, *design.noise), (len(states), len(actions))
    rewards, counts = np.full(shape, -np.inf), np.zeros(shape, dtype=np.int32)
    # There is room for every corner of every outcome, but memory that is never written costs none.
    room = rewards.size * over.size * (states.shape[1] + 1)
    targets, chances, used = np.empty(room, dtype=np.int32), np.empty(room), 0
    size = max(_ROWS_AT_ONCE // (len(actions) * over.size), 1)
    for first in range(0, len(states), size):
        deadline.check()
        progress.advance(size / len(states))
        part = slice(first, first + size)
        pairs, listed = _pairs(problem, states[part], actions)
        outcomes = over.outcomes(*pairs)
        paid = problem.mean_rewards(*pairs) if problem.knows_mean_rewards else outcomes.mean_rewards
        if wider is not None:
            # The table stops a next state at its edge, so what lies beyond is paid as a reward.
            beyond = outcomes.mean_value(partial(wider.change_beyond, design.lattice))
            paid = paid + problem.discount * beyond
        going_on = outcomes.weights * ~outcomes.terminated
        lengths = design.lattice.spread(outcomes.states, going_on, targets[used:], chances[used:])
        rewards[part][listed], counts[part][listed] = paid, lengths
        used += int(lengths.sum())
    offsets = np.append(0, np.cumsum(counts, dtype=np.int64))
    return TransitionTable(
        problem, states, actions, rewards, offsets, targets[:used], chances[:used]
    )


def _pairs(problem: Problem, states: Array, actions: Array) -> tuple[tuple[Array, Array], Array]:
    """The pairs to step, and whether each state (row) has one for each action (column).

    The best action often lies at a limit. So a forbidden one is cut back to that, unless the list
    holds every action anyway.
    """
    pairs = np.repeat(states, len(actions), axis=0), np.tile(actions, (len(states), 1))
    if problem.constrained and len(actions) == problem.action_rows.count:
        listed = action_masks(problem, states, actions)
        return (pairs[0][listed.ravel()], pairs[1][listed.ravel()]), listed
    listed = np.ones((len(states), len(actions)), dtype=bool)
    return (pairs[0], within_limits(problem, *pairs)), listed
