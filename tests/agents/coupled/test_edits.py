"""An edited `Coupled` model against one that was made that way."""

import numpy as np
import pytest
from coupled_parts import pump, sharing
from problems import Shelf

import falp

DOWN = [1] * 14


def plant():
    return sharing([pump(start=1)] * 14, 5)


def append_a_part(model):
    model.parts.append(pump(0.05))
    model.usage.append([0, 1])


def add_a_resource(model):
    model.usage = [[[0, 0], [1, part % 3]] for part in range(14)]
    model.capacity = [9, 1]


EDITS = {
    "less capacity": lambda model: setattr(model, "capacity", 2),
    "more capacity": lambda model: setattr(model, "capacity", [9]),
    "capacity in place": lambda model: model.capacity.fill(1),
    "usage": lambda model: setattr(model, "usage", [[0, 2.5]] * 14),
    "usage in place": lambda model: np.put(model.usage[0], 1, 7),
    "other parts": lambda model: setattr(model, "parts", [pump(0.7, discount=0.8)] * 14),
    "one more part": append_a_part,
    "one more resource": add_a_resource,
}


@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_edit_counts_in_the_next_fit_and_leaves_earlier_agents_alone(edit):
    earlier = falp.FALP().fit(model := plant())
    before = earlier.act(DOWN).tolist(), earlier.value(DOWN)
    edit(model)
    fresh = falp.Coupled(model.parts, model.usage, model.capacity)
    ours, theirs, down = falp.FALP().fit(model), falp.FALP().fit(fresh), [1] * len(fresh.parts)
    assert ours.act(down).tolist() == theirs.act(down).tolist()
    assert ours.value(down) == pytest.approx(theirs.value(down)) != before[1]
    assert falp.bound(ours, model).value == pytest.approx(falp.bound(fresh).value)
    assert (earlier.act(DOWN).tolist(), earlier.value(DOWN)) == before


def test_the_usage_of_one_repeated_part_is_its_own():
    model = plant()
    model.usage[0][1] = 7
    assert falp.FALP().fit(model).act(DOWN).tolist() == [0] + [1] * 5 + [0] * 8


def test_an_edit_within_a_part_counts():
    model = falp.Coupled([shelf := Shelf(3)] * 9, [range(4)] * 9, 12)
    before = falp.bound(model).value
    shelf.noise_cases = lambda: (np.arange(5), [0, 0, 0, 0.5, 0.5])
    fresh = falp.Coupled([shelf] * 9, [range(4)] * 9, 12)
    assert before < falp.bound(model).value == falp.bound(fresh).value


def test_an_environment_keeps_to_an_edit_from_its_next_reset():
    env = falp.ModelEnv(model := plant())
    model.capacity = 1
    env.reset(seed=0)
    with pytest.raises(ValueError, match="allow"):
        env.step([1, 1] + [0] * 12)


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("capacity", -1, "capacity must be finite and at least 0"),
        ("capacity", [1, 2], "usage has shape"),
        ("usage", [[0, 1]], "an entry for each of the 14 parts"),
        ("parts", None, "parts must be a list"),
    ],
)
def test_a_bad_edit_is_refused_as_a_bad_argument_is(name, value, message):
    setattr(model := plant(), name, value)
    with pytest.raises(ValueError, match=message):
        falp.FALP().fit(model)


def test_equal_parts_are_solved_once_even_if_they_are_not_one_object():
    model = sharing([pump(failure) for failure in [0.1, 0.4] * 10], 3)
    assert falp.FALP().fit(model).history[-1].n_features == 4
