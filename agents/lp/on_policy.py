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

After its planned batches the fit goes on for a few more, if the validation return is still rising,
a new form has just taken the lead, or the policy does not recover from a corner of the state space.

The notation is that of `program.py`. "Visited" states lie on the best policy's paths. "Wide" states
are those of the first sample, which by default is uniform.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from falp.agents.core import defaults
from falp.agents.core.fit import Fit
from falp.agents.core.selection import Comparison, compare_on_paths, compare_policies
from falp.agents.core.streams import Draw
from falp.agents.core.transitions import Transitions, joined
from falp.agents.features.basis import Basis, Coordinates
from falp.agents.features.cycles import cycle_in
from falp.agents.features.families import SoftHinges
from falp.agents.features.recipe import redrawn_entries, suited_hinges, with_linear_features
from falp.agents.lp.algorithm import PaperAlgorithm
from falp.agents.lp.backward import BackwardLP
from falp.agents.lp.cyclic import CyclicLP
from falp.agents.lp.flaws import Flaws
from falp.agents.lp.program import Guidance, LPCandidate, WholeLP
from falp.agents.policies.constant import scanned_constant
from falp.agents.policies.greedy import Greedy
from falp.agents.policies.search import searches
from falp.agents.policies.values import LinearValue
from falp.agents.simulation.pairs import transitions_at
from falp.agents.simulation.states import (
    Exploring,
    jittered,
    multiplying_entries,
    walked_states,
)
from falp.envs.core import Array, random_actions
from falp.utils.numerics import SolverError

# The first noise on actions, and on states, is this many of their standard deviations.
_ACTION_NOISE = 1.0
_STATE_NOISE = 0.3
# Both shrink by this factor in each iteration, so that the last rows lie close to the paths.
_NOISE_DECAY = 0.8
# A policy of several actions must explore for longer, or it stalls short of the best.
_SLOW_NOISE_DECAY = 0.9
# A first policy may hardly vary, so the noise is at least a share of the action's range. That
# floor soon falls, since the range may be far wider than what matters.
_FIRST_NOISE_FLOOR = 0.1
_NOISE_FLOOR_DECAY = 0.6
_LAST_NOISE_FLOOR = 1e-3
# A gain of this share of the validation return earns a spare iteration.
_RISE = 5e-3
# With many dates an iteration is slow, since each has an LP, so it takes this larger gain.
_COSTLY_RISE = 0.01
# After this many iterations with no better policy, the sample follows the last one.
_STALLED = 2
# That one's return must be within this share of the best.
_NEAR = 0.25
# The policy's usual actions are found at this many states.
_TRIAL_STATES = 300
# A row is scaled down if its reward is this many times as far from the usual one as most are. With
# a much lower limit, the fit would neglect rare large costs, such as those of running out.
_OUTLYING = 50

# In the hard LP, the visits of this many latest iterations make up the relevance states.
_RELEVANT_ROUNDS = 2
# This many wide states join them, for each visited one.
_UNVISITED_SHARE = 0.3
# Features along few directions are nearly dependent, so combinations this small are only noise.
_CUTOFF = 1e-6

# The smoothed LP has its rows around the visits of this many latest iterations.
_ROUNDS = 3
# An iteration's rows weigh this much, against those of the next one.
_FADING = 0.7
# This many wide states join them for each state of one iteration, and their rows have this weight.
_WIDE_SHARE = 0.15
_WIDE_WEIGHT = 0.3

# These are the forms of the LP.
HARD, SMOOTHED, CONCAVE = "hard", "smoothed", "concave"

# The rows that each iteration has added are kept apart, oldest first.
Visits = tuple[Transitions, ...]


class _Sample(NamedTuple):
    """What an iteration has sampled.

    Attributes:
        noisy: The policy that was followed.
        visits: The rows of all iterations so far.
        rounds: The states around each of the latest visits, newest first, and then wide ones.
        unrecovered: The states of paths that did not recover from a corner.
    """

    noisy: Exploring
    visits: Visits
    rounds: list[Array]
    unrecovered: Array


class Following(PaperAlgorithm):
    """Algorithm 2, on a sample that follows the best policy so far."""

    # These are the candidate's returns, if choosing its form already took a validation.
    _known_returns: Array | None = None
    # The first iteration of a call is always made, as `partial_fit` promises.
    _started = False

    @property
    def remaining(self) -> int:
        """The spare iterations are not counted, since most fits make few of them."""
        planned = self.plan.iterations - self.plan.spare_iterations
        return max(planned - len(self.fit.history if self.fit else ()), 0)

    def propose(self) -> LPCandidate | None:
        fit = self.fit
        unrecovered = self._flaws.unrecovered(_followed(fit)) if fit else self.sample.states[:0]
        if self._started and not self._goes_on(trapped=len(unrecovered) > 0):
            return None
        self._started = True
        # (i) Add rows where the best policy goes, and draw a batch of features to suit them.
        sample = self._grown_sample(unrecovered)
        basis, typical = self._grown_basis(sample)
        # (ii) State the LP, add the guiding rows, and solve.
        winner, solved = self._best_form(basis, typical, sample)
        winners = (*(fit.state.winners if fit else ()), winner)
        state = replace(
            solved.state, visits=sample.visits, winners=winners, unrecovered=sample.unrecovered
        )
        return replace(solved, state=state)

    def validate(self, candidate: LPCandidate) -> Comparison:
        """Guiding makes each value function tighter, but its greedy policy can still be worse."""
        known = self._known_returns
        self._known_returns = None
        comparison = compare_on_paths(candidate.policy, self.fit, self.seed, known)
        if self.fit is None:
            return comparison
        return self._flaws.weighed(comparison, candidate.policy, self.fit.policy)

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
        return self.remaining > 0 or mending or self._is_rising() or self._has_new_form()

    def _has_new_form(self) -> bool:
        """Whether a form has just taken the lead. Its first step was from another form's sample."""
        if self.fit is None or self.fit.latest is not self.fit.policy:
            return False
        *earlier, last = self.fit.state.winners
        return last not in earlier

    def _is_rising(self) -> bool:
        """Whether the last two iterations have clearly raised the validation return.

        Where they are slow, the last one alone must have.
        """
        history = self.fit.history if self.fit else ()
        if len(history) < 3:
            return True
        span, rise = (1, _COSTLY_RISE) if defaults.has_many_dates(self.problem) else (2, _RISE)
        now, before = (
            history[(history[at].best_iteration or 1) - 1].validation for at in (-1, -1 - span)
        )
        return now is not None and before is not None and now - before > rise * abs(before)

    @cached_property
    def _flaws(self) -> Flaws:
        return Flaws(self.job, self.sample.states)

    def _grown_sample(self, unrecovered: Array) -> _Sample:
        problem, fit = self.problem, self.fit
        wide = self.sample.states
        visits = fit.state.visits if fit else ()
        rng = self.job.rng(Draw.VISITS, len(visits))
        rate = _SLOW_NOISE_DECAY if problem.action_rows.size > 1 else _NOISE_DECAY
        decay = rate ** len(visits)
        floor = max(_FIRST_NOISE_FLOOR * _NOISE_FLOOR_DECAY ** len(visits), _LAST_NOISE_FLOOR)
        policy = _followed(fit) if fit else self.job.baseline or scanned_constant(problem, rng)
        noisy = Exploring(problem, policy.decide, rng, _ACTION_NOISE * decay, least_scale=floor)
        count = self.states_for(self.plan.visit_rows)
        earlier = visits[-1].states[:count] if visits else None
        walked = walked_states(problem, noisy, count, earlier, rng)
        unrecovered = rng.permutation(unrecovered)[: math.ceil(_WIDE_SHARE * count)]
        visits = (*visits, self.rows_around(noisy, np.vstack([walked, unrecovered])))
        latest = [each.states[:count] for each in visits[::-1][:_ROUNDS]]
        rounds = [jittered(problem, states, wide, _STATE_NOISE * decay, rng) for states in latest]
        # A date has few states, and those of one constant action would not be enough.
        far = wide if problem.horizon and not fit else wide[: math.ceil(_WIDE_SHARE * count)]
        if fit and fit.state.unrecovered is not None:
            unrecovered = np.vstack([unrecovered, fit.state.unrecovered])[: 2 * len(far)]
        return _Sample(noisy, visits, [*rounds, np.vstack([far, unrecovered])], unrecovered)

    def _grown_basis(self, sample: _Sample) -> tuple[Basis, Array | None]:
        """The basis and, if the lookahead searches among continuous actions, where it starts."""
        problem, plan = self.problem, self.plan
        old = self.last.value.basis if self.last else None
        states = sample.rounds[0]
        wide = self.sample.states
        rng = sample.noisy.rng
        if old is None and not (plan.ridges and defaults.suits_hinges(problem)):
            basis = self.draw_features(plan.batch_size)
            return replace(basis, coordinates=basis.coordinates.by_phase(cycle_in(problem))), None
        if old is not None and not isinstance(old.features, SoftHinges):
            return self.add_features(old, states), None
        actions = sample.noisy.behaviour(rng.choice(states, _TRIAL_STATES))
        if old is None:
            logged = tuple(multiplying_entries(problem, wide).tolist())
            coordinates = Coordinates(problem, np.empty(0), np.empty(0), logged=logged)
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

    def _papers_lp(
        self, basis: Basis, typical: Array | None, visits: Visits, on_trial: bool
    ) -> LPCandidate:
        rows = joined(self.sample, *visits)
        scales = None if self.problem.estimated else _scales(rows.rewards, visits[-1].rewards)
        lp = WholeLP(
            basis,
            rows,
            self.plan.solver,
            typical=typical,
            cutoff=_CUTOFF,
            row_scales=scales,
            action_limits=self.action_limits,
            on_trial=on_trial,
        )
        return self.guided(lp).solve(
            self.draw_relevance(visits), self.fit.state if self.fit else None
        )

    def _smoothed_lp(
        self, basis: Basis, typical: Array | None, sample: _Sample, concave: bool, on_trial: bool
    ) -> LPCandidate:
        problem = self.problem
        solver = self.plan.solver
        noisy, rounds = sample.noisy, sample.rounds
        states = np.vstack(rounds)
        rng = noisy.rng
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
            basis,
            rows,
            solver,
            typical=typical,
            concave=concave,
            row_scales=np.tile(scales, 2),
            on_trial=on_trial,
        )
        return self.guided(lp).solve_for_slack(rounds[0], len(states))

    def _best_form(
        self, basis: Basis, typical: Array | None, sample: _Sample
    ) -> tuple[str, LPCandidate]:
        """The form of LP whose policy does better on validation paths, and its solution."""

        def solved(form: str, on_trial: bool) -> LPCandidate:
            if form == HARD:
                return self._papers_lp(basis, typical, sample.visits, on_trial)
            return self._smoothed_lp(basis, typical, sample, form == CONCAVE, on_trial)

        forms = self._competing_forms(basis)
        found: dict[str, LPCandidate] = {}
        for form in forms:
            # A form that is unbounded or defeats the solvers only loses, if another is left.
            if form == forms[-1] and not found:
                return form, solved(form, on_trial=False)
            with suppress(SolverError):
                found[form] = solved(form, on_trial=True)
        winner = next(iter(found))
        if len(found) > 1:
            policies = found[forms[1]].policy, found[winner].policy
            comparison = self._flaws.weighed(compare_policies(*policies, self.seed), *policies)
            wins = comparison.lead.mean >= 0
            self._known_returns = comparison.ours if wins else comparison.theirs
            winner = forms[1] if wins else winner
        return winner, found[winner]

    def _competing_forms(self, basis: Basis) -> list[str]:
        """The last winner and one rival, which the other forms take turns to be.

        A smoothed form that has won twice in a row runs alone, for as long as the policy improves.
        """
        if self.problem.estimated:  # There a close fit is mostly a fit to the model's errors.
            return [HARD]
        dated = self.problem.horizon is not None or basis.coordinates.cycle is not None
        applies = {CONCAVE: basis.bends.any(), SMOOTHED: True, HARD: not dated}
        forms = [form for form in applies if applies[form]]
        if self.fit is None or not self.fit.state.winners or len(forms) == 1:
            # The hard LP comes second, since it is the one that may be unbounded.
            return list(dict.fromkeys([forms[0], forms[-1]]))
        winners = self.fit.state.winners
        leader = winners[-1]
        rivals = [form for form in forms if form != leader]
        last = self.fit.history[-1]
        # A concave fit is steady, so it is given one more iteration to improve the policy.
        improving = (last.best_iteration or 0) >= last.iteration - (leader == CONCAVE)
        # It needs fewer rows, so it may lead early and fall behind once they are many.
        is_last_chance = leader == CONCAVE and self.remaining == 1
        if not improving or is_last_chance:
            return sorted([leader, rivals[0]], key=HARD.__eq__)
        wins = len(rivals) if leader == CONCAVE else 2
        if leader != HARD and winners[-wins:] == (leader,) * wins:
            return [leader]
        return sorted([leader, rivals[(len(winners) - 1) % len(rivals)]], key=HARD.__eq__)


def _followed(fit: Fit[Greedy[LinearValue], Guidance]) -> Greedy[LinearValue]:
    """The best policy so far or, if the fit has stalled, the last one unless it is far worse.

    The same policy gives much the same sample, and so much the same failure again. A step of policy
    iteration through a worse policy gets the fit moving. The last one is also followed if it earned
    more and lost only for a trap, which rows along its paths may mend.
    """
    last = fit.history[-1]
    best = fit.best_record
    if fit.latest is None or last.validation is None or best.validation is None:
        return fit.policy
    stalled = last.iteration - best.iteration >= _STALLED
    is_near = best.validation - last.validation < _NEAR * abs(best.validation)
    earned_more = last.validation > best.validation
    return fit.latest if earned_more or (stalled and is_near) else fit.policy


def _scales(rewards: Array, usual: Array) -> Array:
    """A weight for each row: one, or less where a huge reward would swamp the `usual` ones."""
    middle = np.median(usual)
    limit = _OUTLYING * np.quantile(np.abs(usual - middle), 0.9) or np.inf
    return 1 / np.maximum(np.abs(rewards - middle) / limit, 1)
