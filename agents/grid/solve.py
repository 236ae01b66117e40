"""Dynamic programming on a grid (Kushner and Dupuis's Markov chain approximation).

`step` is called once for each node, action and outcome. Each next state is then spread over the
nodes around it, with the weights that interpolate there. That gives a finite problem, whose values
the exact solver finds. It is also the approximate LP on hat features, with a row for each node.

With w_j(s) the weight of node j at the state s, the chance of moving from node i to node j is E
w_j(s'), where s' follows node i. See Kushner and Dupuis, "Numerical Methods for Stochastic Control
Problems in Continuous Time" (2001).
"""

from functools import partial

import numpy as np

from falp.agents.exact.finite import TransitionTable
from falp.agents.exact.policy_iteration import improve
from falp.agents.grid.design import Design
from falp.agents.grid.lattice import Lattice
from falp.agents.grid.policy import GridPolicy, actions_per_decision, expectation
from falp.envs.core import Array, Problem, within_limits
from falp.envs.core.actions import action_masks, can_step
from falp.utils import deadline, progress

_ROWS_AT_ONCE = 32_768
_MOST_IMPROVEMENTS = 2
# The values may be this share of their range from those of the table's optimum.
_TOLERANCE = 1e-3


class UnsoundNodes(Exception):
    """`step` fails at a grid's nodes, as it may at states that no path reaches."""


def solve_grid(problem: Problem, design: Design, coarser: GridPolicy | None = None) -> GridPolicy:
    """The policy of this grid. A `coarser` one gives the solver a start, and the values beyond."""
    states = _stand_ins(problem, design.lattice.nodes())
    wider = _wider(design.lattice, coarser)
    strides = np.array([np.diff(axis).max(initial=0.0) for axis in design.actions.axes])

    def solved(actions: Array, guess: Array) -> GridPolicy:
        """`actions` has a row of candidates for each node."""
        try:
            table = _table(problem, design, states, actions, wider)
        except (LookupError, ValueError, ArithmeticError, AssertionError) as error:
            raise UnsoundNodes from error
        choices = table.rewards.argmax(axis=1)
        values, _ = improve(table, choices, guess, _TOLERANCE)
        chosen = within_limits(problem, states, actions[np.arange(len(states)), choices])
        return GridPolicy(problem, design.lattice, values, chosen, strides, *design.noise, wider)

    shared = problem.action_rows.nearest(design.actions.nodes())
    guess = np.zeros(len(states)) if coarser is None else coarser.value(states)
    policy = solved(np.broadcast_to(shared, (len(states), *shared.shape)), guess)
    # Coarse actions give the values a ripple, which would mislead the lookahead. So where that
    # costs less than the table did, policy iteration goes on with the lookahead's finer actions.
    if len(shared) < problem.action_rows.count:
        for _ in range(min(len(shared) // actions_per_decision(problem), _MOST_IMPROVEMENTS)):
            policy = solved(policy.decide(states)[:, None], policy.values)
    return policy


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
            # Any node of the same date is then nearer than the others.
            scales[-1] = nodes.shape[1]
        nearest = KDTree(nodes[possible] * scales).query(nodes[~possible] * scales)[1]
        nodes[~possible] = nodes[possible][nearest]
    return nodes


def _table(
    problem: Problem, design: Design, states: Array, actions: Array, wider: GridPolicy | None
) -> TransitionTable:
    over = expectation(problem, *design.noise)
    shape = actions.shape[:2]
    rewards, counts = np.full(shape, -np.inf), np.zeros(shape, dtype=np.int32)
    # There is room for every corner of every outcome, but memory that is never written costs none.
    room = rewards.size * over.size * (states.shape[1] + 1)
    targets = np.empty(room, dtype=np.int32)
    chances = np.empty(room)
    used = 0
    size = max(_ROWS_AT_ONCE // (shape[1] * over.size), 1)
    for first in range(0, len(states), size):
        deadline.check()
        progress.advance(size / len(states))
        part = slice(first, first + size)
        pairs, listed = _pairs(problem, states[part], actions[part])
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
        problem, states, actions[0], rewards, offsets, targets[:used], chances[:used]
    )


def _pairs(problem: Problem, states: Array, actions: Array) -> tuple[tuple[Array, Array], Array]:
    """The pairs to step, and whether each state (row) has one for each action (column).

    The best action often lies at a limit. So a forbidden one is cut back to that, unless the list
    holds every action anyway.
    """
    pairs = np.repeat(states, actions.shape[1], axis=0), actions.reshape(-1, actions.shape[2])
    if problem.constrained and actions.shape[1] == problem.action_rows.count:
        listed = action_masks(problem, states, actions[0])
        return (pairs[0][listed.ravel()], pairs[1][listed.ravel()]), listed
    listed = np.ones(actions.shape[:2], dtype=bool)
    return (pairs[0], within_limits(problem, *pairs)), listed
