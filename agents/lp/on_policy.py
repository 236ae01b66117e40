"""Self-guided FALP as it runs by default, with a sample that follows the policy.

In several dimensions, almost no row of a uniform sample lies where a good policy goes, or has an
action that one would take. So each iteration of algorithm 2 here starts by running the best policy
so far. It adds rows around those paths, and draws its batch of features to suit them.

Three forms of the LP compete on validation paths, two at a time. The paper's is hard, and makes the
value function an upper envelope. That finds good regions from afar, but a few extreme rows decide
it, so its slopes are rough. The smoothed LP may violate rows at a price, and minimises the slack of
the best policy's rows, as in Petrik and Zilberstein's bilinear program. It fits closely where the
policy goes, but can stall at a poor policy. The concave LP is the smoothed one with a sign on each
hinge's weight, which leaves no false peak for a lookahead to find. With a horizon or a cycle, each
date's targets are fixed, so the two objectives are the same and only the smoothed forms compete.

After its planned batches the fit goes on for a few more, if the validation return is still rising
or the policy does not recover from some corner of the state space.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.selection import Comparison, compare_on_paths, compare_policies
from falp.agents.core.streams import Draw
from falp.agents.core.transitions import Transitions, joined
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.cycles import cycle_in
from falp.agents.features.families import SoftHinges
from falp.agents.features.recipe import redrawn_entries, suited_hinges, with_linear_features
from falp.agents.lp.algorithm import PaperAlgorithm
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.corners import unrecovered_states
from falp.agents.lp.cyclic import CyclicLP
from falp.agents.lp.program import LPCandidate, WholeLP
from falp.agents.policies.constant import scanned_constant
from falp.agents.policies.search import searches
from falp.agents.simulation.pairs import transitions_at
from falp.agents.simulation.states import (
    Exploring,
    jittered,
    multiplying_entries,
    walked_states,
)
from falp.envs.core import Array, random_actions
from falp.utils import notices
from falp.utils.numerics import SolverError

# Noise on actions and on states, in their standard deviations. It cools with each iteration.
_EXPLORATION, _JITTER, _COOLING = 1.0, 0.3, 0.9
# A first policy may hardly vary, so the noise is at least a share of the action's range. That
# share soon fades, since the range may be far wider than what matters.
_LEAST_SCALE, _NARROWING, _NARROWEST = 0.1, 0.6, 1e-3
_RISE = 5e-3  # A gain of this share of the validation return earns a spare iteration.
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


HARD, SMOOTHED, CONCAVE = "hard", "smoothed", "concave"  # These are the forms of the LP.


class _Sample(NamedTuple):
    noisy: Exploring  # the policy that was followed
    visits: Visits
    rounds: list[Array]  # states around each of the latest visits, newest first, then wide ones
    unrecovered: Array


class Following(PaperAlgorithm):
    _known_returns: Array | None = None  # of the candidate, if choosing it took a validation
    _started = False  # The first iteration of a call is always made, as `partial_fit` promises.

    @property
    def remaining(self) -> int:
        """The spare iterations are not counted, since most fits make few of them."""
        planned = self.plan.iterations - self.plan.spare_iterations
        return max(planned - len(self.fit.history if self.fit else ()), 0)

    def propose(self) -> LPCandidate | None:
        unrecovered = self._unrecovered_states()
        if self._started and not self._goes_on(trapped=len(unrecovered) > 0):
            return None
        self._started = True
        # (i) Add rows where the best policy goes, and draw a batch of features to suit them.
        sample = self._grown_sample(unrecovered)
        basis, typical = self._grown_basis(sample)
        # (ii) State the LP, add the guiding rows, and solve.
        winner, solved = self._best_form(basis, typical, sample)
        winners = (*(self.fit.state.winners if self.fit else ()), winner)
        state = replace(
            solved.state, visits=sample.visits, winners=winners, unrecovered=sample.unrecovered
        )
        return replace(solved, state=state)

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

    def _goes_on(self, trapped: bool) -> bool:
        """A trap that half of the spare iterations have not mended is unlikely to go with more."""
        left = self.plan.iterations - len(self.fit.history if self.fit else ())
        mending = trapped and left > self.plan.spare_iterations // 2
        return self.remaining > 0 or mending or self._is_rising()

    def _is_rising(self) -> bool:
        """Whether either of the last two iterations has clearly raised the validation return."""
        history = self.fit.history if self.fit else ()
        if len(history) < 3:
            return True
        now, before = (history[(history[at].best_iteration or 1) - 1].validation for at in (-1, -3))
        return now is not None and before is not None and now - before > _RISE * abs(before)

    def _unrecovered_states(self) -> Array:
        """With a horizon there may be no time to recover, and a log says nothing about corners."""
        if self.fit is None or self.problem.horizon is not None or self.problem.estimated:
            return self.sample.states[:0]
        rng = self.job.rng(Draw.VISITS, len(self.fit.history), 1)
        return unrecovered_states(self.fit.policy, self.sample.states, rng)

    def _grown_sample(self, unrecovered: Array) -> _Sample:
        problem, fit, wide = self.problem, self.fit, self.sample.states
        visits = fit.state.visits if fit else ()
        rng, heat = self.job.rng(Draw.VISITS, len(visits)), _COOLING ** len(visits)
        policy = fit.policy if fit else self.job.baseline or scanned_constant(problem, rng)
        least = max(_LEAST_SCALE * _NARROWING ** len(visits), _NARROWEST)
        noisy = Exploring(problem, policy.decide, rng, _EXPLORATION * heat, least_scale=least)
        count = self.states_for(self.plan.visit_rows)
        earlier = visits[-1].states[:count] if visits else None
        walked = walked_states(problem, noisy, count, earlier, rng)
        unrecovered = rng.permutation(unrecovered)[: math.ceil(_WIDE_SHARE * count)]
        visits = (*visits, self.rows_around(noisy, np.vstack([walked, unrecovered])))
        latest = [each.states[:count] for each in visits[::-1][:_ROUNDS]]
        rounds = [jittered(problem, states, wide, _JITTER * heat, rng) for states in latest]
        # A date has few states, and those of one constant action would not be enough.
        far = wide if problem.horizon and not fit else wide[: math.ceil(_WIDE_SHARE * count)]
        if fit and fit.state.unrecovered is not None:
            unrecovered = np.vstack([unrecovered, fit.state.unrecovered])[: 2 * len(far)]
        return _Sample(noisy, visits, [*rounds, np.vstack([far, unrecovered])], unrecovered)

    def _grown_basis(self, sample: _Sample) -> tuple[Basis, Array | None]:
        """The basis and, if the lookahead searches among continuous actions, where it starts."""
        problem, plan, old = self.problem, self.plan, self.last.value.basis if self.last else None
        states, wide, rng = sample.rounds[0], self.sample.states, sample.noisy.rng
        if old is None and not (plan.ridges and defaults.suits_hinges(problem)):
            basis = self.draw_features(plan.batch_size)
            return replace(basis, coordinates=basis.coordinates.by_phase(cycle_in(problem))), None
        if old is not None and not isinstance(old.features, SoftHinges):
            return self.add_features(old, states), None
        actions = sample.noisy.behaviour(rng.choice(states, _TRIAL_STATES))
        if old is None:
            logged, blank = tuple(multiplying_entries(problem, wide).tolist()), np.empty(0)
            coordinates = Coordinates(problem, blank, blank, logged=logged)
            coordinates = coordinates.standardised_on(np.vstack([states, wide]))
            coordinates = coordinates.without(*redrawn_entries(problem, wide, rng))
            coordinates = coordinates.by_phase(cycle_in(problem))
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

    def _smoothed_lp(
        self, basis: Basis, typical: Array | None, sample: _Sample, concave: bool
    ) -> LPCandidate:
        problem, solver, noisy, rounds = self.problem, self.plan.solver, sample.noisy, sample.rounds
        states, rng = np.vstack(rounds), noisy.rng
        if problem.horizon is not None or basis.coordinates.cycle:
            rows = transitions_at(problem, states, random_actions(problem, states, rng), rng)
            kind = BackwardLP if problem.horizon else CyclicLP
            dated = kind(basis, rows, solver, typical=typical, concave=concave, smoothed=True)
            relevance = rows.states if self.plan.relevance is None else self.draw_relevance()
            return self.guided(dated).solve(relevance)
        own = noisy.behaviour(states)
        actions = np.vstack([own, noisy.perturbed(states, own, 1.0)])
        rows = transitions_at(problem, np.vstack([states, states]), actions, rng)
        weights = [*(_FADING**age for age in range(len(rounds) - 1)), _WIDE_WEIGHT]
        scales = _scales(rows.rewards[: len(states)], rows.rewards[: len(rounds[0])])
        scales *= np.repeat(weights, list(map(len, rounds)))
        lp = WholeLP(
            basis, rows, solver, typical=typical, concave=concave, row_scales=np.tile(scales, 2)
        )
        return self.guided(lp).solve_for_slack(rounds[0], len(states))

    def _best_form(
        self, basis: Basis, typical: Array | None, sample: _Sample
    ) -> tuple[str, LPCandidate]:
        """The form of LP whose policy does better on validation paths, and its solution."""

        def solved(form: str) -> LPCandidate:
            if form == HARD:
                return self._papers_lp(basis, typical, sample.visits)
            return self._smoothed_lp(basis, typical, sample, concave=form == CONCAVE)

        forms = self._competing_forms(basis)
        found: dict[str, LPCandidate] = {}
        for form in forms:
            # A form that is unbounded or defeats the solvers only loses, if another is left.
            if form == forms[-1] and not found:
                return form, solved(form)
            with suppress(SolverError), notices.silenced(".* do not pin down"):
                found[form] = solved(form)
        winner = next(iter(found))
        if len(found) > 1:
            comparison = compare_policies(found[forms[1]].policy, found[winner].policy, self.seed)
            wins = comparison.lead.mean >= 0
            self._known_returns = comparison.ours if wins else comparison.theirs
            winner = forms[1] if wins else winner
        return winner, found[winner]

    def _competing_forms(self, basis: Basis) -> list[str]:
        """The last winner and one rival, which the other forms take turns to be.

        A smoothed form that keeps winning runs alone, for as long as the policy improves.
        """
        if self.problem.estimated:  # There a close fit is mostly a fit to the model's errors.
            return [HARD]
        dated = self.problem.horizon is not None or basis.coordinates.cycle is not None
        forms = [CONCAVE] * bool(basis.bends.any()) + [HARD] * (not dated) + [SMOOTHED]
        if self.fit is None or not self.fit.state.winners or len(forms) == 1:
            # The hard LP comes second, since it is the one that may be unbounded.
            return sorted(forms[:2], key=HARD.__eq__)
        winners, last = self.fit.state.winners, self.fit.history[-1]
        rivals = [form for form in forms if form != winners[-1]]
        # A concave fit needs fewer rows, so it may lead early and fall behind once they are many.
        wins = len(rivals) if winners[-1] == CONCAVE else 2
        unbeaten = winners[-wins:] == winners[-1:] * wins
        if winners[-1] == CONCAVE and self.remaining == 1:
            return [CONCAVE, SMOOTHED]
        improving = (last.best_iteration or 0) >= last.iteration - 1
        if unbeaten and improving and winners[-1] != HARD:
            return [winners[-1]]
        return sorted([winners[-1], rivals[len(winners) % len(rivals)]], key=HARD.__eq__)


def _scales(rewards: Array, usual: Array) -> Array:
    """One for each row, or less where a huge reward would swamp all the `usual` ones."""
    middle = np.median(usual)
    limit = _OUTLYING * np.quantile(np.abs(usual - middle), 0.9) or np.inf
    return 1 / np.maximum(np.abs(rewards - middle) / limit, 1)
