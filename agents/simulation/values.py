"""A policy's value at any state, as the mean return of simulated paths from there.

A fitted value function is accurate only near the states that it was fitted on, and a network policy
needs none to act. Simulation is right everywhere, whichever method made the policy.
"""

import numpy as np

from falp.agents.defaults import Estimate
from falp.agents.fit import Policy
from falp.agents.runtime.numerics import in_chunks
from falp.agents.runtime.streams import Purpose, stream
from falp.agents.simulation.rollouts import LONGER, path_length, path_returns, rollout
from falp.envs.core import Array, within_limits
from falp.envs.core.noise import uniforms

_NEGLIGIBLE = 0.005  # A path is cut off at this discount, and its later rewards are extrapolated.
_ROWS = 16_384  # This many paths are stepped at once.


def simulated_values(policy: Policy, states: Array, paths: int, seed: int) -> Array:
    """Every state gets the same noise, so its value does not depend on the rest of its batch."""
    problem = policy.problem
    if isinstance(problem.model, Estimate):
        problem = problem.model.unpenalised()
    steps = path_length(problem, _NEGLIGIBLE)

    def decide(states: Array) -> Array:
        # A user's rule may take an action of which a learned model knows nothing.
        actions = policy.decide(states)
        return within_limits(problem, states, actions) if problem.estimated else actions

    def values(starts: Array) -> Array:
        rng = stream(Purpose.VALIDATION, seed, paths)

        def noise(running: Array) -> Array:
            return problem.noise(_stratified(rng, paths, problem.noise_dim))[running % paths]

        repeated = np.repeat(starts, paths, axis=0)
        path = rollout(problem, decide, repeated, noise, LONGER * steps, mean_rewards=True)
        return path_returns(problem, path, len(repeated), steps).reshape(-1, paths).mean(axis=1)

    return in_chunks(values, max(_ROWS // paths, 1), states)


def _stratified(rng: np.random.Generator, count: int, size: int) -> Array:
    """A Latin hypercube: each entry has one number in each of `count` equal intervals."""
    strata = rng.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    return (strata + uniforms(rng, (count, size))) / count
