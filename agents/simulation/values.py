"""A policy's value at any state, as the mean return of simulated paths from there.

A fitted value function is accurate only near the states that it was fitted on, and a network policy
needs none to act. Simulation is right everywhere, whichever method made the policy.
"""

from functools import partial

import numpy as np

from falp.agents.core.defaults import Estimate
from falp.agents.core.fit import Policy
from falp.agents.core.streams import Purpose, stream
from falp.agents.simulation.rollouts import LONGER, path_length, path_returns, rollout
from falp.envs.core import Array, within_limits
from falp.envs.core.noise import uniforms
from falp.utils.numerics import in_chunks

# A path is cut off at this discount, and its later rewards are extrapolated.
_NEGLIGIBLE_DISCOUNT = 0.005
# A value is too noisy if its standard error is over this share of a usual return.
_STDERR_TOLERANCE = 0.04
# It then gets this many times as many paths.
_MORE_PATHS = 16
# This many paths are stepped at once.
_ROWS = 16_384


def simulated_values(policy: Policy, states: Array, paths: int, seed: int) -> Array:
    """Average at least `paths` paths from each state, and more where their returns vary much.

    Every state gets the same noise, so its value does not depend on the rest of its batch.
    """

    def returns(starts: Array, count: int) -> Array:
        simulated = partial(_returns, policy, paths=count, seed=seed)
        return in_chunks(simulated, max(_ROWS // count, 1), starts)

    first = returns(states, paths)
    values = first.mean(axis=1)
    noisy = first.std(axis=1) > _STDERR_TOLERANCE * np.abs(first).mean(axis=1) * paths**0.5
    if noisy.any():
        values[noisy] = returns(states[noisy], _MORE_PATHS * paths).mean(axis=1)
    return values


def _returns(policy: Policy, starts: Array, paths: int, seed: int) -> Array:
    """A row of returns for each start."""
    problem = policy.problem
    rng = stream(Purpose.VALIDATION, seed, paths)
    if isinstance(problem.model, Estimate):
        problem = problem.model.unpenalised()

    def decide(states: Array) -> Array:
        # A user's rule may take an action of which a learned model knows nothing.
        actions = policy.decide(states)
        return within_limits(problem, states, actions) if problem.estimated else actions

    def noise(running: Array) -> Array:
        return problem.noise(_stratified(rng, paths, problem.noise_dim))[running % paths]

    steps = path_length(problem, _NEGLIGIBLE_DISCOUNT)
    repeated = np.repeat(starts, paths, axis=0)
    path = rollout(problem, decide, repeated, noise, LONGER * steps, mean_rewards=True)
    return path_returns(problem, path, len(repeated), steps).reshape(-1, paths)


def _stratified(rng: np.random.Generator, count: int, size: int) -> Array:
    """A Latin hypercube: each entry has one number in each of `count` equal intervals."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    return (strata + uniforms(rng, (count, size))) / count
