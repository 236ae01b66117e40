"""Small parts, which the tests of coupled problems share."""

import numpy as np

import falp


def pump(failure=0.3, discount=0.9, horizon=None, start=0):
    """It loses 6 a period while it is down, in state 1. Action 1 restores it for 2."""
    run, restore = [[1 - failure, failure], [0, 1]], [[1, 0], [1, 0]]
    return falp.TableModel([run, restore], [[0, -2], [-6, -2]], discount, start, horizon)


def menu(pays):
    """A part with no future: each action pays its entry of `pays`, in the state of that row."""
    states, actions = np.shape(pays)
    return falp.TableModel([np.eye(states)] * actions, pays, discount=0.5)


def order(stages, fee, discount, pace=1.0):
    """It waits unless it is worked on, and pays `fee` when its last stage is done."""
    work = pace * np.eye(stages + 1, k=1) + (1 - pace) * np.eye(stages + 1)
    work[-1, -1] = 1
    rewards = np.zeros((stages + 1, 2))
    rewards[-2, 1] = pace * fee
    return falp.TableModel([np.eye(stages + 1), work], rewards, discount)


def sharing(parts, capacity):
    return falp.Coupled(parts, [[0, 1]] * len(parts), capacity)
