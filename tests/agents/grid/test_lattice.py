import numpy as np
import pytest

from falp.agents.grid.lattice import Lattice


def drawn(seed):
    rng = np.random.default_rng(seed)
    axes = [np.sort(rng.normal(size=rng.integers(1, 7))) for _ in range(rng.integers(1, 6))]
    return Lattice(axes), rng.normal(size=(60, len(axes))), rng


@pytest.mark.parametrize("seed", range(10))
def test_the_corners_weights_are_chances_whose_mean_is_the_nearest_point(seed):
    lattice, states, rng = drawn(seed)
    nodes, weights = lattice.corners(states)
    nearest = states.clip(*lattice.edges)
    assert (weights >= 0).all() and weights.sum(axis=1) == pytest.approx(1)
    assert np.einsum("ij,ijk->ik", weights, lattice.nodes()[nodes]) == pytest.approx(nearest)
    slopes = rng.normal(size=states.shape[1])
    assert lattice.interpolated(lattice.nodes() @ slopes, states) == pytest.approx(nearest @ slopes)
    assert np.array_equal(lattice.beyond(states), np.flatnonzero((nearest != states).any(axis=1)))


@pytest.mark.parametrize("seed", range(10))
def test_a_row_of_the_table_gives_the_mean_of_the_interpolated_values(seed):
    lattice, states, rng = drawn(seed)
    values, chances = rng.normal(size=len(lattice)), rng.random((6, 10)) * (rng.random(10) < 0.8)
    nodes, merged = np.empty(400, np.int32), np.empty(400)
    lengths = lattice.spread(states.reshape(6, 10, -1), chances, nodes, merged)
    expected = (lattice.interpolated(values, states).reshape(6, 10) * chances).sum(axis=1)
    for end, length, mean in zip(lengths.cumsum(), lengths, expected, strict=True):
        row = slice(end - length, end)
        assert len(set(nodes[row])) == length
        assert merged[row] @ values[nodes[row]] == pytest.approx(mean)
