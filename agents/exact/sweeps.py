"""Compiled passes over all the pairs of a finite problem."""

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.core.compiler import compiled

REST = -1  # the choice of earning nothing for ever, where some action keeps that possible
TIE = 1e-13  # a gain below this share of the numbers that make it up is rounding


@compiled
def sweep(
    rewards: Array,
    targets: Array,
    chances: Array,
    discount: float,
    order: Array,
    values: Array,
    backups: Array,
    choices: Array,
) -> int:
    """Write each state's best backup, and switch its choice if that is strictly better.

    `backups` may be `values` itself, as in Gauss-Seidel. It returns the number of switches.
    """
    switches, own = 0, int(chances.size == targets.size)
    for state in order:
        held = choices[state]
        best, top, top_size, current = held, -np.inf, 0.0, 0.0
        for action in range(rewards.shape[1]):
            reward = rewards[state, action]
            if reward == -np.inf:
                continue
            total = size = 0.0
            for case in range(targets.shape[2]):
                target = targets[state, action, case]
                if target >= 0:
                    term = chances[own * state, own * action, case] * values[target]
                    total += term
                    size += abs(term)
            total = reward + discount * total
            if action == held:
                current = total
            if total > top:
                best, top, top_size = action, total, size + abs(reward)
        if top > current + TIE * top_size:
            choices[state] = best
            switches += 1
        backups[state] = top if held != REST else max(top, 0.0)
    return switches


@compiled
def spread_ending(
    rewards: Array, targets: Array, chances: Array, ending: Array, choices: Array, choose: bool
) -> None:
    """Mark as `ending` each state from which the end has a chance of being reached.

    It goes by `choices` or, if it may `choose`, sets them to the likeliest step towards the end.
    """
    count, own, backwards = len(ending), int(chances.size == targets.size), True
    progress = True
    while progress:
        progress = False
        for position in range(count):
            state = count - 1 - position if backwards else position
            if ending[state]:
                continue
            likeliest = 0.0
            for action in range(rewards.shape[1]):
                if rewards[state, action] == -np.inf or not (choose or action == choices[state]):
                    continue
                chance = 0.0
                for case in range(targets.shape[2]):
                    target = targets[state, action, case]
                    if target < 0 or ending[target]:
                        chance += chances[own * state, own * action, case]
                if chance > likeliest:
                    likeliest, choices[state] = chance, action
            if likeliest > 0:
                ending[state] = progress = True
        backwards = not backwards
