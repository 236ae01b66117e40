"""The loop and the one rule for keeping the best policy, on candidates whose returns are known."""

import gymnasium as gym
import numpy as np
import pytest
from problems import Regulator

import falp
from falp.agents.core.fit import Candidate, Fit
from falp.agents.core.selection import _paired, compare_episodes, compare_on_paths
from falp.agents.core.stopping_rules import Iterations, MinImprovement
from falp.agents.core.training import Algorithm, train
from falp.agents.from_steps.rounds import Rounds
from falp.agents.simulation.stepping import Stepped
from falp.envs.core import describe


class Gain:
    """The feedback -gain * state. The best gain for `Regulator` is 0.43."""

    def __init__(self, gain):
        self.gain, self.problem = gain, describe(Regulator())

    def decide(self, states):
        return (-self.gain * states).clip(-3, 3)


class Listed(Algorithm):
    def __init__(self, gains):
        super().__init__(None, 0, None, None)
        self.gains = iter(gains)

    def propose(self):
        gain = next(self.gains, None)
        return None if gain is None else Candidate(Gain(gain), (), {})

    def validate(self, candidate):
        return compare_on_paths(candidate.policy, self.fit, self.seed)


def test_the_loop_keeps_the_best_of_its_candidates():
    algorithm = Listed([0.0, 0.8, 0.43, 1.5, 0.2])
    assert train(algorithm, [], None) == "iterations"
    fit = algorithm.fit
    assert [record.best_iteration for record in fit.history] == [1, 2, 3, 3, 3]
    assert (fit.policy.gain, fit.latest.gain) == (0.43, 0.2)
    best = fit.history[2]
    assert best.validation == pytest.approx(Regulator().optimum(), abs=4 * best.validation_stderr)


def test_the_first_rule_that_applies_names_the_reason():
    rules = [MinImprovement(0.05), Iterations(3)]
    assert train(Listed([0.0, 0.4, 0.43, 0.1]), rules, None) == "min_improvement"
    assert train(Listed([1.7, 0.0, 0.43, 0.1]), rules, None) == "iterations"


def test_a_candidate_wins_a_tie_and_loses_if_visibly_behind():
    theirs, errors = np.full(400, -1000.0), np.tile([1.0, -1.0], 200)
    assert _paired(theirs + errors - 0.03, theirs).wins  # 0.6 standard errors
    assert not _paired(theirs + errors - 0.05, theirs).wins


@pytest.mark.parametrize("favoured", [False, True])
def test_real_episodes_overrule_the_model_only_if_they_are_clear(favoured):
    theirs = np.tile([1.0, -1.0], 100)  # a difference of two such means has an error of 0.1
    for lead, wins in ((-0.2, False), (-0.1, favoured), (0.1, favoured), (0.2, True)):
        assert compare_episodes(theirs + lead, theirs, otherwise=favoured).wins == wins


def test_small_gains_on_most_paths_do_not_excuse_one_ruinous_path():
    theirs = np.full(25, -1000.0)
    ruined = _paired(theirs + np.append(np.full(24, 20.0), -1200), theirs)
    assert ruined.lead.mean > -0.75 * ruined.lead.stderr and not ruined.wins
    assert _paired(theirs + np.append(np.full(24, 20.0), -500), theirs).wins


@pytest.mark.parametrize("otherwise", [False, True])
def test_too_few_episodes_leave_the_choice_to_the_model(otherwise):
    assert compare_episodes(np.array([9.0]), np.zeros(1), otherwise).wins == otherwise
    assert compare_episodes(np.empty(0), np.zeros(9), otherwise).wins == otherwise


def rounds_with(gains, steps):
    """Rounds in a real `Regulator`, whose fits to the model give these gains in turn."""
    env = Stepped(gym.wrappers.TimeLimit(falp.ModelEnv(Regulator()), 10), 0.9, steps, 0.9)
    gains = iter(gains)

    def fit_to(job, keep):
        (policy := Gain(next(gains))).problem = job.problem
        return Fit(policy, (falp.Record(1, 0.0),), None)

    train(rounds := Rounds(None, 0, env, fit_to), [], None)
    return rounds.result()


@pytest.mark.slow
def test_rounds_spend_their_steps_exactly_and_keep_the_best_policy():
    fit = rounds_with([0.0, 0.43, 1.7, 0.0, 1.5], 10_000)
    assert [record.steps for record in fit.history] == [1600, 2800, 4800, 9000, 10_000]
    assert (fit.policy.gain, len(fit.log), fit.history[-1].best_iteration) == (0.43, 10_000, 2)
    # A policy that the model finds worse is not tried, so the steps go to the best one.
    assert fit.history[2].validation == pytest.approx(fit.history[1].validation, rel=0.1)
    assert len(fit.returns) == (1200 + 2000 + 4200) // 20 + 1000 // 10
