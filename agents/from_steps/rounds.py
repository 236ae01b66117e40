"""Fit from steps alone: estimate a model, run the agent on it, try the policy, and repeat."""

import itertools
import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.base import masked_actions
from falp.agents.core.fit import Behaviour, Candidate, Fit, Measures, Policy, Predictor, ValuePolicy
from falp.agents.core.selection import Comparison, compare_episodes
from falp.agents.core.streams import Draw, Purpose, stream
from falp.agents.core.training import Algorithm, Job
from falp.agents.core.transitions import Transitions, joined
from falp.agents.from_steps.estimation import (
    estimate_problem,
    require_endings,
    warn_of_gaps,
    warn_of_masks,
)
from falp.agents.from_steps.regression import Use
from falp.agents.policies.rule import RulePolicy
from falp.agents.simulation.rollouts import Score, common_noise, path_length, path_returns, rollout
from falp.agents.simulation.states import Exploring
from falp.agents.simulation.stepping import Stepped, discounted_total
from falp.envs.core import Array, Problem, within_limits
from falp.envs.core.actions import are_amounts, within_masks
from falp.utils import deadline, progress
from falp.utils.machine import own_threads

_STEPS_PER_ROUND = 2000
# The share of the steps that is taken by the first fit, and by the end of each round. Early
# policies are poor, so they get few. The last round's steps only test the last policy.
_MARKS = (0.08, 0.16, 0.28, 0.48, 0.9, 1.0)
# A fit that an error has cut short is still given a policy, if it took this many steps.
_LEAST_STEPS = 100
# Policies are compared in the model on this many episodes, of at most this many steps.
_SIMULATED = 16
_SIMULATED_STEPS = 500

V = TypeVar("V", bound=ValuePolicy)
# An environment with no time limit of its own is reset after this many steps.
_EPISODE_LIMIT = 1000
# A random action is kept for at most this many steps on average.
_LONGEST_HOLD = 8
# In an episode that explores, this share of the actions is random.
_RANDOM_SHARE = 0.1
# The others get noise, whose `size` and `least_scale` are these, as `Exploring` takes them.
_JITTER_SIZE = 0.8
_JITTER_SCALE = 0.1
# A round's record takes these over from the fit to its model.
_MEASURES = tuple(Measures.__annotations__)


class Rounds(Algorithm[V, Any]):
    """Each round proposes a fit to a new model, and validates it in real episodes.

    `fit_to` is the agent's own fit to a model. If it `keeps_rule`, the user's `rule` comes
    first, and remains the policy until real episodes show that another is better.
    """

    def __init__(
        self,
        fit: Fit[V, Any] | None,
        seed: int,
        env: Stepped,
        fit_to: Callable[[Job, Callable[[Fit[V, Any]], None]], Fit[V, Any]],
        rule: Predictor | None = None,
        keeps_rule: bool = False,
    ) -> None:
        super().__init__(fit, seed, fit.plan if fit else None, fit.log if fit else None)
        self._env = env
        self._fit_to = fit_to
        self._earlier = self.log
        self._rng = stream(Purpose.FIT, seed, Draw.STEPS, len(fit.history) if fit else 0)
        self._first_mark, *self._marks = _marks(env.budget)
        self._rule = rule
        self._trusts_model = True
        self._rule_comes_first = keeps_rule and rule is not None
        # This is the fit to the latest model, as far as it has got.
        self._inner: Fit[V, Any] | None = None

    @property
    def remaining(self) -> int:
        return len(self._marks) + self._rule_comes_first

    def propose(self) -> Candidate[V, Any] | None:
        env, best = self._env, self.fit.policy if self.fit else None
        if not self.remaining:
            return None
        if self._rule_comes_first:
            return self._rule_as_policy()
        if not env.taken:
            collect(env, best, self._first_mark, self._rng)
        if last := self.remaining == 1:
            require_endings(env.discount < 1 or env.has_ended)
        problem = self._estimate(Use.ACTING if last else Use.EXPLORING)
        taken = env.taken
        job = Job(
            problem, int(self._rng.integers(2**62)), env=None if best else env, rule=self._rule
        )
        self._inner = self._fit_to(job, self._keep)
        if env.taken > taken:
            # The fit chose real steps over the model. Each later policy must then be tried too.
            self._trusts_model = False
            self._marks = sorted({mark for mark in self._marks if mark > env.taken} | {env.budget})
        return self._candidate(self._inner)

    def validate(self, candidate: Candidate[V, Any]) -> Comparison:
        env, fit, problem = self._env, self.fit, candidate.policy.problem
        if self._rule_comes_first:
            self._rule_comes_first = False
            share = self._first_mark - env.taken
            returns = collect(env, candidate.policy, share, self._rng, explore=False)
            score = Score.of(returns) if len(returns) else None
            return Comparison.decided(True, score, returns, returns)
        share = self._marks.pop(0) - env.taken
        last = not self._marks
        real = fit is not None and fit.history[-1].steps is not None and fit.returns is not None
        theirs = fit.returns if fit and real else np.empty(0)
        assert theirs is not None
        simulated = partial(self._simulated, problem, int(self._rng.integers(2**62)))
        promising = fit is None or simulated(candidate.policy) >= simulated(fit.policy)
        # Steps are not spent on a policy that its own model finds worse, unless it is to explore.
        table = problem.finite is not None
        tried = candidate.policy if promising or table or fit is None else fit.policy
        returns = np.empty(0)
        if share > 0 and not deadline.passed():
            acting = tried if table or _eventful(self._steps()) else None
            returns = collect(env, acting, share, self._rng, explore=not last)
        by_rule = fit is not None and isinstance(fit.policy, RulePolicy)
        favoured = promising and self._trusts_model and not by_rule
        comparison = compare_episodes(returns, theirs, otherwise=favoured)
        if tried is not candidate.policy:
            return Comparison.decided(False, comparison.score, returns, np.append(theirs, returns))
        # A table's earlier fits hold a bonus for exploring, so its last one is always taken.
        return (
            Comparison.decided(True, comparison.score, returns, theirs)
            if last and table and not by_rule
            else comparison
        )

    def record(self, candidate: Candidate[V, Any], comparison: Comparison | None) -> None:
        self.log = self._steps()
        super().record(candidate, comparison)
        assert self.fit is not None
        if isinstance(rule := self.fit.policy, RulePolicy):
            # Its values are simulated, which the latest model does best.
            rule = replace(rule, problem=candidate.policy.problem)
            self.fit = replace(self.fit, policy=cast(V, rule))
        self.fit = replace(self.fit, latest=None).amended(steps=len(self.log))
        if not self.remaining:
            warn_of_gaps(self.log)
            warn_of_masks(self.log, self.fit.policy.problem)

    def result(self) -> Fit[V, Any] | None:
        """Steps are costly. However the loop ended, the agent keeps them all, and has a policy."""
        if self.fit is None and self._env.taken >= _LEAST_STEPS:
            with suppress(ValueError):  # The fit's own refusal is already on its way.
                self.record(self.stand_in(), None)
        return replace(self.fit, log=self._steps()) if self.fit and self._env.taken else self.fit

    def stand_in(self) -> Candidate[V, Any]:
        """As much as was fitted or, failing that, what the agent fits when it has no time."""
        if self._inner is None:
            with own_threads(), deadline.within(-math.inf):
                job = Job(self._estimate(Use.EXPLORING), self.seed)
                self._inner = self._fit_to(job, self._keep)
        return self._candidate(self._inner)

    def _rule_as_policy(self) -> Candidate[Any, Any]:
        """Random steps give it a first model, and leave it half of the first share of the steps."""
        collect(self._env, None, -(-self._first_mark // 2), self._rng)
        policy = RulePolicy(self._estimate(Use.EXPLORING), self._rule)
        return Candidate(policy, None, Measures(stage="baseline"))

    def _steps(self) -> Transitions:
        return joined(*filter(None, [self._earlier, *self._env.episodes]))

    def _estimate(self, use: Use) -> Problem:
        earlier = self._inner or self.fit
        # The first model is needed however late it is, since an agent cannot act without one.
        with deadline.lifted() if earlier is None else nullcontext():
            problem = earlier.policy.problem if earlier else None
            return estimate_problem(self._steps(), self._env.discount, self._rng, use, problem)

    def _keep(self, inner: Fit[V, Any]) -> None:
        self._inner = inner

    def _candidate(self, inner: Fit[V, Any]) -> Candidate[V, Any]:
        self.plan = inner.plan
        measures = {key: getattr(inner.history[-1], key) for key in _MEASURES}
        return Candidate(inner.policy, None, cast(Measures, measures))

    def _simulated(self, problem: Problem, seed: int, policy: Policy) -> float:
        """The mean score of whole episodes in the model, which shows a slow drift to failure."""
        scored, rng = replace(problem, discount=self._env.scoring), stream(Purpose.VALIDATION, seed)
        steps = path_length(scored, defaults.effort(problem).negligible_discount)
        steps = min(steps, self._env.time_limit or steps, _SIMULATED_STEPS)
        starts = problem.model.initial_states(_SIMULATED, rng)

        def decide(states: Array) -> Array:
            # An earlier policy knew of fewer states, and of fewer masks, than this model does.
            wanted = policy.decide(policy.problem.state_rows.held(states))
            return within_limits(problem, states, wanted)

        path = rollout(problem, decide, starts, common_noise(problem, rng, _SIMULATED), steps)
        return float(path_returns(scored, path, _SIMULATED, steps).mean())


def _marks(steps: int) -> list[int]:
    """How many steps are taken by the first fit, and by the end of each round."""
    rounds = max(steps // _STEPS_PER_ROUND, 1)
    if rounds >= len(_MARKS) - 1:
        return [round(steps * share) for share in _MARKS]
    # A small budget cannot spare its last share, so one more fit uses all the steps.
    return [-(-steps * part // (rounds + 1)) for part in range(1, rounds + 2)] + [steps]


def _eventful(log: Transitions) -> bool:
    """Whether an episode has ended or a reward has varied. Until then all policies look alike."""
    return bool(log.terminated.any() or np.ptp(log.rewards))


def collect(
    env: Stepped,
    policy: Policy | None,
    steps: int,
    rng: np.random.Generator,
    explore: bool = True,
) -> Array:
    """Take `steps` steps, if time allows. With `explore`, every second episode has noisy actions.

    It returns the scores of the whole episodes in which the policy acted by itself.
    """
    end, returns = env.taken + steps, []
    for number in itertools.count():
        if env.taken >= end or (number and deadline.passed()):
            break
        own = policy is not None and not (explore and number % 2)
        behaviour = _held_random(env, rng) if policy is None else _own(policy, env)
        if policy is not None and not own:
            size = _JITTER_SIZE * are_amounts(env.action_rows)
            # The environment's masks say what is allowed, and not those that the model has learned.
            free = replace(policy.problem, constrained=False, action_rows=env.action_rows)
            behaviour = Exploring(free, behaviour, rng, size, _RANDOM_SHARE, _JITTER_SCALE)
        limit, left = env.time_limit or _EPISODE_LIMIT, end - env.taken
        episode, whole = env.episode(_within_masks(env, behaviour, rng), rng, limit, left)
        progress.advance(0.1 * len(episode) / steps)
        if own and whole:
            returns.append(discounted_total(episode, env.scoring))
    return np.array(returns)


def _held_random(env: Stepped, rng: np.random.Generator) -> Behaviour:
    """Random actions, each held for several steps, which moves the state far from its start."""
    action, change = env.action_rows.sample(1, rng), _LONGEST_HOLD ** -rng.random()

    def behaviour(state: Array) -> Array:
        nonlocal action
        if rng.random() < change:
            action = env.action_rows.sample(1, rng)
        return action

    return behaviour


def _own(policy: Policy, env: Stepped) -> Behaviour:
    def behaviour(state: Array) -> Array:
        state, masks = policy.problem.state_rows.held(state), env.masks
        return policy.decide(state) if masks is None else masked_actions(policy, state, masks)

    return behaviour


def _within_masks(env: Stepped, behaviour: Behaviour, rng: np.random.Generator) -> Behaviour:
    """An action that the environment's mask forbids gives way to a random allowed one."""

    def masked(state: Array) -> Array:
        action, masks = behaviour(state), env.masks
        return action if masks is None else within_masks(env.action_rows, masks, action, rng)

    return masked
