import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from problems import Regulator, Shelf, changed, inventory, short_option

import falp
from falp.envs.core import describe, moved


def test_a_model_holds_only_what_the_manual_lists():
    manual = (Path(__file__).parents[3] / "docs" / "own-problem.md").read_text(encoding="utf-8")
    members = {*vars(falp.Model), *falp.Model.__annotations__} - moved._MOVED.keys()
    assert [name for name in members if name[0] != "_" and f"`{name}" not in manual] == []


def test_each_kind_of_structure_has_its_part():
    def parts(model):
        problem = describe(model)
        return [name for name in ("finite", "affine", "stopping") if getattr(problem, name)]

    assert parts(Regulator()) == []
    assert parts(Shelf()) == ["finite"]
    assert parts(inventory().unwrapped.model) == ["affine"]
    assert parts(inventory(demand_cycle=[1, 2]).unwrapped.model) == ["finite"]
    assert parts(short_option().unwrapped.model) == ["stopping"]


def test_the_documented_defaults_agree_with_the_listed_noise():
    model, pair = Shelf(), (np.array([[1.0]]), np.array([[1.0]]))
    assert model.noise(np.array([[0.05], [0.5], [0.99]])).ravel().tolist() == [0, 2, 4]
    assert model.quadrature(2)[1] == pytest.approx(model.noise_cases()[1])
    assert model.expected_rewards(*pair) == pytest.approx(2 * (0.2 + 2 * 0.7) - 3 - 0.2)


PAIR = np.array([[1.0]]), np.array([[1.0]])
MOVED = {
    "state_rows": (lambda rows: rows.count, 13),
    "action_rows": (lambda rows: rows.high.item(), 12),
    "effective_horizon": (float, 20),
    "exact_outcomes": (bool, True),
    "restricts_actions": (bool, True),
    "states_repeat": (bool, True),
    "learned": (bool, False),
    "case_count": (int, 5),
    "start_draws": (lambda draws: draws, None),
    "forget_derived": (lambda call: call(), None),
    "listed_noise": (lambda cases: cases[1][2], 0.4),
    "outcome_count": (lambda call: call(32), 5),
    "outcomes": (lambda call: call(*PAIR, 32).mean_rewards.item(), 0),
    "all_outcomes": (lambda call: call(*PAIR).states.sum(), 3),
    "outcomes_under": (lambda call: call(*PAIR, np.ones((1, 1))).mean_rewards.item(), -1.2),
    "draw_noise": (lambda call: call(1000, np.random.default_rng(0)).max(), 4),
}


@pytest.mark.parametrize("name", MOVED)
def test_a_member_that_moved_still_answers_with_a_warning(name):
    use, expected = MOVED[name]
    with pytest.warns(DeprecationWarning, match=f"Model.{name}"):
        assert use(getattr(Shelf(), name)) == pytest.approx(expected)


def test_the_shim_hides_no_mistake_and_leaves_copying_alone():
    with pytest.raises(AttributeError, match="stat_rows"):
        _ = Shelf().stat_rows
    assert pickle.loads(pickle.dumps(copy.deepcopy(Shelf(5)))).top == 5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_overrides_that_version_0_2_honoured_are_honoured():
    class Steady(Shelf):
        def draw_noise(self, count, rng):
            return 0 * super().draw_noise(count, rng) + 2

    class Listed(Shelf):
        listed_noise = np.array([[2.0]]), np.ones(1)

    class Told(Shelf):
        case_count, outcomes = 1, ["another use of the name"]

        def all_outcomes(self, states, actions):
            return self.outcomes_under(states, actions, np.array([[2.0]]))

    sure = changed(Shelf(), noise_cases=lambda self: ([2], [1.0]))
    best = falp.solve_exact(sure)
    assert falp.evaluate(best, Steady(), 3).returns == pytest.approx(best.value(0), rel=1e-3)
    assert falp.solve_exact(Listed()).value(0) == pytest.approx(best.value(0))
    assert falp.solve_exact(Told()).value(0) == pytest.approx(best.value(0))


@pytest.mark.parametrize("kind", [falp.ModelEnv, falp.ModelVectorEnv])
def test_an_environment_follows_its_model_after_a_reset(kind):
    env = kind(model := Shelf())
    model.noise_cases = lambda: ([7], [1.0])
    env.reset(seed=0)
    assert env.step(12 if kind is falp.ModelEnv else [12])[0] == 5
