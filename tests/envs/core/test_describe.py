from pathlib import Path

import numpy as np
import pytest
from problems import Regulator, Shelf, inventory, short_option

import falp
from falp.envs.core import describe


def test_a_model_holds_only_what_the_manual_lists():
    manual = (Path(__file__).parents[3] / "docs" / "own-problem.md").read_text(encoding="utf-8")
    members = {*vars(falp.Model), *falp.Model.__annotations__}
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


@pytest.mark.parametrize("kind", [falp.ModelEnv, falp.ModelVectorEnv])
def test_an_environment_follows_its_model_after_a_reset(kind):
    env = kind(model := Shelf())
    model.noise_cases = lambda: ([7], [1.0])
    env.reset(seed=0)
    assert env.step(12 if kind is falp.ModelEnv else [12])[0] == 5
