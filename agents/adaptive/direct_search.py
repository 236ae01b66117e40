"""Search for a linear policy in real episodes, with no model.

A learned model misleads where the observation is not the whole state, and several amounts give a
policy many ways to exploit that. Real episodes cannot mislead. On equal seeds they share their
noise, so a few hundred are enough for a good first policy, near which a model is then learned.

The policy is a = W s + b. The cross-entropy method finds b (de Boer, Kroese, Mannor and Rubinstein,
2005). W then follows the natural policy gradient (Kakade, "A Natural Policy Gradient", 2001), which
is estimated from pairs of episodes with opposite noise, or jitter, on the actions.
"""

from functools import partial

import numpy as np

from falp.agents.adaptive.method import Method, Proposal, Turn
from falp.agents.adaptive.networks import with_values
from falp.agents.core.fit import Behaviour, Candidate
from falp.agents.core.training import Job
from falp.agents.core.transitions import Transitions, joined
from falp.agents.from_steps.estimation import estimate_problem
from falp.agents.from_steps.regression import Use
from falp.agents.policies.actors import ActionNetwork, NetworkPolicy, state_units
from falp.agents.policies.values import ZeroValue
from falp.agents.simulation.stepping import Stepped, discounted_total
from falp.envs.core import Array, Problem
from falp.envs.core.actions import are_amounts, is_searched, within_masks
from falp.utils import deadline
from falp.utils.numerics import ridge, rms

_ROUNDS = 4
# The method applies only if the whole budget of steps allows this many episodes.
_LEAST_EPISODES = 400
# The search ends after this share of the steps. The rest test its policy and train a model.
_BUDGET_SHARE = 0.84
# Each pair is two episodes with one seed and opposite jitter.
_PAIRS_PER_UPDATE = 5
# At first the noise on an action is this share of its size.
_JITTER = 0.1
# This share of that noise is gone by the end.
_JITTER_DECAY = 0.7
# An update changes the actions by this share of the jitter.
_STEP_SIZE = 0.7
# This ridge penalty applies to the state's weights, which have less evidence than the constant.
_RIDGE_PENALTY = 5.0


class DirectSearch(Method):
    """Its first round finds the best constant action, and the others add feedback to that."""

    name = "direct search"

    def applies(self, job: Job) -> bool:
        """No episode may have terminated, since a better policy might make those far longer."""
        if (env := job.env) is None or not env.has_ended:
            return False
        short = max(map(len, env.episodes)) * _LEAST_EPISODES <= env.budget
        several = are_amounts(env.action_rows) and is_searched(env.action_rows)
        return several and short and not any(episode.terminated.any() for episode in env.episodes)

    def is_validated(self, job: Job) -> bool:
        # Validation would use the learned model, which is what this method does not trust.
        return False

    def most_rounds(self, problem: Problem) -> int:
        return _ROUNDS

    def propose(self, turn: Turn) -> Proposal | None:
        env = turn.job.env
        problem = turn.job.problem
        left = _ROUNDS + 1 - turn.number
        if left < 1:
            return None
        assert env is not None
        steps = (_BUDGET_SHARE * env.budget - env.taken) / left
        episodes = _Episodes(env, steps, turn.rng)
        if not isinstance(turn.latest, NetworkPolicy):
            network = _best_constant(episodes)
        else:
            decayed = _JITTER_DECAY * (turn.number - np.array([2, 1])) / (_ROUNDS - 1)
            network = _with_feedback(turn.latest.network, episodes, *_JITTER * (1 - decayed))
        if left > 1:
            return Candidate(NetworkPolicy(problem, network, ZeroValue()), None, {})
        problem = estimate_problem(joined(*env.episodes), env.discount, turn.rng, Use.EXPLORING)
        return Candidate(with_values(problem, network, turn), None, {})


class _Episodes:
    """A source of real episodes, with a budget of about `steps` steps."""

    def __init__(self, env: Stepped, steps: float, rng: np.random.Generator) -> None:
        self.env = env
        self.rng = rng
        self._first = env.taken
        self._steps = steps
        self.longest = env.budget // _LEAST_EPISODES

    @property
    def spent(self) -> float:
        """The share of the steps that is gone."""
        return 1.0 if deadline.passed() else (self.env.taken - self._first) / self._steps

    def run(self, behaviour: Behaviour, seed: int) -> Transitions:
        env = self.env

        def limited(state: Array) -> Array:
            action = env.action_rows.nearest(behaviour(state))
            return action if env.masks is None else within_masks(env.action_rows, env.masks, action)

        return env.episode(limited, np.random.default_rng(seed), self.longest)[0]


def _best_constant(episodes: _Episodes) -> ActionNetwork:
    """Find the best constant action by the cross-entropy method, with one seed a generation."""
    env = episodes.env
    rng = episodes.rng
    rows = episodes.env.action_rows
    span = np.maximum(rows.high - rows.low, 1e-300)
    count = 4 * min(rows.size, 5)
    weights = np.log(count / 3 + 1) - np.log1p(np.arange(count // 3))
    mean = rows.low + span / 3
    spread = np.diag((span / 3) ** 2)
    while episodes.spent < 1:
        actions = rows.clip(rng.multivariate_normal(mean, spread, count))
        seed = _seed(rng)
        runs = (episodes.run(partial(_always, action), seed) for action in actions)
        returns = [discounted_total(episode, env.scoring) for episode in runs]
        best = actions[np.argsort(returns)[::-1][: len(weights)]]
        spread = (spread + (best - mean).T * weights / weights.sum() @ (best - mean)) / 2
        mean = weights @ best / weights.sum()
    scale = np.maximum(
        np.maximum(rows.spread_of(mean[None], 1.0), span / 10), rows.integer / _JITTER
    )
    return ActionNetwork.constant(mean, scale, env.state_rows.size)


def _with_feedback(
    network: ActionNetwork, episodes: _Episodes, first_jitter: float, last_jitter: float
) -> ActionNetwork:
    """Improve the network's linear weights by natural policy gradients."""
    while (spent := episodes.spent) < 1:
        jitter = first_jitter + spent * (last_jitter - first_jitter)
        pairs = [_pair(network, episodes, jitter) for _ in range(_PAIRS_PER_UPDATE)]
        states, slopes = map(np.vstack, zip(*pairs, strict=True))
        network = network.in_units(*state_units(episodes.env.state_rows, states), network.scale)
        features = network.features(states)
        step = ridge(features, slopes, [_RIDGE_PENALTY] * states.shape[1] + [0.0])
        network.second[:] += step * _STEP_SIZE * jitter / (rms(features @ step) or 1.0)
    return network


def _pair(network: ActionNetwork, episodes: _Episodes, jitter: float) -> tuple[Array, Array]:
    """The states of a pair of episodes, and a noisy gradient of the return in each action."""
    longest = episodes.longest
    seed = _seed(episodes.rng)
    noise = episodes.rng.normal(size=(longest, len(network.scale)))

    def episode(offsets: Array) -> Transitions:
        each = iter(offsets * jitter * network.scale)
        return episodes.run(lambda state: network(state) + next(each), seed)

    up, down = episode(noise), episode(-noise)
    length = min(len(up), len(down))
    rewards = np.zeros(longest)
    rewards[: len(up)] += up.rewards
    rewards[: len(down)] -= down.rewards
    gains = np.cumsum((rewards * episodes.env.scoring ** np.arange(longest))[::-1])[::-1]
    return (up.states[:length] + down.states[:length]) / 2, (noise * gains[:, None])[:length]


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**62))


def _always(action: Array, state: Array) -> Array:
    return action[None]
