"""Self-guided FALP as it runs by default, with a sample that follows the policy.

In several dimensions, almost no row of a uniform sample lies where a good policy goes, or has an
action that one would take. So each iteration of algorithm 2 here starts by running the best policy
so far. It adds rows around those paths, and draws its batch of features to suit them.

Two LPs then compete on validation paths. The paper's makes the value function an upper envelope.
That finds good regions from afar, but a few extreme rows decide it, so its slopes are rough. The
smoothed LP may violate rows at a price, and minimises the slack of the best policy's rows, as in
Petrik and Zilberstein's bilinear program. It fits closely where the policy goes, but can stall at
a poor policy. With a horizon each date's targets are fixed, so the two objectives are the same.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents import defaults
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.families import SoftHinges
from falp.agents.features.recipe import redrawn_entries, suited_hinges, with_linear_features
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.program import LPCandidate, WholeLP
from falp.agents.paper.steps import PaperAlgorithm
from falp.agents.policies.constant import scanned_constant
from falp.agents.policies.search import searches
from falp.agents.runtime.numerics import SolverError
from falp.agents.runtime.streams import Draw
from falp.agents.selection import Comparison, compare_on_paths, compare_policies
from falp.agents.simulation.pairs import transitions_at
from falp.agents.simulation.states import (
    Exploring,
    extreme_states,
    jittered,
    multiplying_entries,
    walked_states,
)
from falp.agents.transitions import Transitions, joined
from falp.envs.core import Array, notices, random_actions

# Noise on actions and on states, in their standard deviations. It cools with each iteration.
_EXPLORATION, _JITTER, _COOLING = 1.0, 0.3, 0.9
# A first policy may hardly vary, so the noise is at least a share of the action's range. That
# share soon fades, since the range may be far wider than what matters.
_LEAST_SCALE, _NARROWING, _NARROWEST = 0.1, 0.6, 1e-3
_TRIAL_STATES = 300  # at which the policy's usual actions are found
# A row is scaled down if its reward is this many times as far from the usual one as most are. With
# a much lower limit, the fit would neglect rare large costs, such as those of running out.
_OUTLYING = 50
# The paper's LP
_RELEVANT_ROUNDS = 2  # the latest, whose visits make up the state-relevance distribution
_UNVISITED_SHARE = 0.3  # states from the first sample that join them, for each visited one
_CUTOFF = 1e-6  # features along few directions are nearly dependent, and smaller parts are noise
# The smoothed LP
_ROUNDS = 3  # the latest, around whose visits it has its rows
_FADING = 0.7  # the weight of a round's rows, against those of the next round
_WIDE_SHARE, _WIDE_WEIGHT = 0.15, 0.3  # of the first sample's states that join them

Visits = tuple[Transitions, ...]  # the rows that each iteration has added


class _Sample(NamedTuple):
    noisy: Exploring  # the policy that was followed
    visits: Visits
    rounds: list[Array]  # states around each of the latest visits, newest first, then wide ones


class Following(PaperAlgorithm):
    _known_returns: Array | None = None  # of the candidate, if choosing it took a validation

    def propose(self) -> LPCandidate:
        # (i) Add rows where the best policy goes, and draw a batch of features to suit them.
        sample = self._grown_sample()
        basis, typical = self._grown_basis(sample)
        # (ii) State the LPs, add the guiding rows, and solve.
        if self.problem.estimated:  # there a close fit is mostly a fit to the model's errors
            solved, smoothed = self._papers_lp(basis, typical, sample.visits), False
        else:
            solved, smoothed = self._smoothed_lp(basis, typical, sample), True
            if self.problem.horizon is None and not self._smoothed_runs_alone():
                solved, smoothed = self._better_of_both(solved, sample.visits)
        wins = (*(self.fit.state.smoothed_wins if self.fit else ()), smoothed)
        return replace(
            solved, state=replace(solved.state, visits=sample.visits, smoothed_wins=wins)
        )

    def validate(self, candidate: LPCandidate) -> Comparison:
        """Guiding makes each value function tighter, but its greedy policy can still be worse."""
        known, self._known_returns = self._known_returns, None
        return compare_on_paths(candidate.policy, self.fit, self.seed, known)

    def draw_relevance(self, visits: Visits = ()) -> Array:
        if not visits or self.plan.relevance is not None:
            return super().draw_relevance()
        # The rest keeps the LP from raising values that no policy visits, which would attract one.
        visited = joined(*visits[-_RELEVANT_ROUNDS:]).states
        return np.vstack(
            [visited, self.sample.states[: math.ceil(_UNVISITED_SHARE * len(visited))]]
        )

    def _grown_sample(self) -> _Sample:
        problem, fit, wide = self.problem, self.fit, self.sample.states
        visits = fit.state.visits if fit else ()
        rng, heat = self.job.rng(Draw.VISITS, len(visits)), _COOLING ** len(visits)
        policy = fit.policy if fit else self.job.baseline or scanned_constant(problem, rng)
        least = max(_LEAST_SCALE * _NARROWING ** len(visits), _NARROWEST)
        noisy = Exploring(problem, policy.decide, rng, _EXPLORATION * heat, least_scale=least)
        count = self.states_for(self.plan.visit_rows)
        earlier = visits[-1].states[:count] if visits else None
        visits = (
            *visits,
            self.rows_around(noisy, walked_states(problem, noisy, count, earlier, rng)),
        )
        latest = [each.states[:count] for each in visits[::-1][:_ROUNDS]]
        rounds = [jittered(problem, states, wide, _JITTER * heat, rng) for states in latest]
        # A date has few states, and those of one constant action would not be enough.
        far = wide if problem.horizon and not fit else wide[: math.ceil(_WIDE_SHARE * count)]
        # Cosines turn back beyond their sample, so it must reach the corners. Hinges go straight.
        if not (defaults.suits_hinges(problem) or problem.estimated):
            origins = np.vstack([far, latest[0][-len(far) :]])
            far = np.vstack([far, extreme_states(problem, origins, len(far), rng)])
        return _Sample(noisy, visits, [*rounds, far])

    def _grown_basis(self, sample: _Sample) -> tuple[Basis, Array | None]:
        """The basis and, if the lookahead searches among continuous actions, where it starts."""
        problem, plan, old = self.problem, self.plan, self.last.value.basis if self.last else None
        states, wide, rng = sample.rounds[0], self.sample.states, sample.noisy.rng
        if old is None and not (plan.ridges and defaults.suits_hinges(problem)):
            return self.draw_features(plan.batch_size), None
        if old is not None and not isinstance(old.features, SoftHinges):
            return self.add_features(old, states), None
        actions = sample.noisy.behaviour(rng.choice(states, _TRIAL_STATES))
        if old is None:
            logged, blank = tuple(multiplying_entries(problem, wide).tolist()), np.empty(0)
            coordinates = Coordinates(problem, blank, blank, logged=logged)
            coordinates = coordinates.standardised_on(np.vstack([states, wide]))
            coordinates = coordinates.without(*redrawn_entries(problem, wide, rng))
            family = suited_hinges(coordinates, states, actions, wide, rng)
            basis = with_linear_features(
                family, coordinates, plan.batch_size + plan.head_start, rng
            )
        else:
            family = suited_hinges(old.coordinates, states, actions, wide, rng)
            basis = self.add_features(replace(old, features=family))
        strides = np.maximum(actions.std(axis=0), sample.noisy.scale)
        continuous = searches(problem) and not problem.action_rows.integer
        return basis, np.array([actions.mean(axis=0), strides]) if continuous else None

    def _papers_lp(self, basis: Basis, typical: Array | None, visits: Visits) -> LPCandidate:
        rows = joined(self.sample, *visits)
        scales = None if self.problem.estimated else _scales(rows.rewards, visits[-1].rewards)
        lp = WholeLP(
            basis, rows, self.plan.solver, typical=typical, cutoff=_CUTOFF, row_scales=scales
        )
        return self.guided(lp).solve(
            self.draw_relevance(visits), self.fit.state if self.fit else None
        )

    def _smoothed_lp(self, basis: Basis, typical: Array | None, sample: _Sample) -> LPCandidate:
        problem, solver, (noisy, _, rounds) = self.problem, self.plan.solver, sample
        states, rng = np.vstack(rounds), noisy.rng
        if problem.horizon is not None:
            rows = transitions_at(problem, states, random_actions(problem, states, rng), rng)
            dated = BackwardLP(basis, rows, solver, typical=typical, smoothed=True)
            relevance = rows.states if self.plan.relevance is None else self.draw_relevance()
            return self.guided(dated).solve(relevance)
        own = noisy.behaviour(states)
        actions = np.vstack([own, noisy.perturbed(states, own, 1.0)])
        rows = transitions_at(problem, np.vstack([states, states]), actions, rng)
        weights = [*(_FADING**age for age in range(len(rounds) - 1)), _WIDE_WEIGHT]
        scales = _scales(rows.rewards[: len(states)], rows.rewards[: len(rounds[0])])
        scales *= np.repeat(weights, list(map(len, rounds)))
        lp = WholeLP(basis, rows, solver, typical=typical, row_scales=np.tile(scales, 2))
        return self.guided(lp).solve_for_slack(rounds[0], len(states))

    def _smoothed_runs_alone(self) -> bool:
        """It does once it has won twice in a row, for as long as the policy keeps improving."""
        if self.fit is None or self.fit.state.smoothed_wins[-2:] != (True, True):
            return False
        last = self.fit.history[-1]
        return (last.best_iteration or 0) >= last.iteration - 1

    def _better_of_both(self, smoothed: LPCandidate, visits: Visits) -> tuple[LPCandidate, bool]:
        """The better solution, and whether that is the smoothed one."""
        # If the paper's LP is unbounded or defeats the solvers, it only loses.
        with suppress(SolverError), notices.silenced(".* do not pin down"):
            hard = self._papers_lp(smoothed.policy.value.basis, smoothed.policy.typical, visits)
            comparison = compare_policies(hard.policy, smoothed.policy, self.seed)
            loses = comparison.lead.mean < 0
            self._known_returns = comparison.theirs if loses else comparison.ours
            return (smoothed if loses else hard), loses
        return smoothed, True


def _scales(rewards: Array, usual: Array) -> Array:
    """One for each row, or less where a huge reward would swamp all the `usual` ones."""
    middle = np.median(usual)
    limit = _OUTLYING * np.quantile(np.abs(usual - middle), 0.9) or np.inf
    return 1 / np.maximum(np.abs(rewards - middle) / limit, 1)
