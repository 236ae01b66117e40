import numpy as np
import pytest

from falp.agents.features.kernels import Cosines, HingeKernel


@pytest.mark.parametrize("size", [1, 4, 11])
def test_the_kernels_equal_numpys_cosine(size):
    rng = np.random.default_rng(size)
    points, (phases, weights) = rng.normal(size=(50, size)), rng.normal(size=(2, 37))
    frequencies = rng.normal(size=(size, 37)) * np.geomspace(1e-3, 30, 37)
    cosines, expected = Cosines(phases, frequencies), np.cos(points @ frequencies + phases)
    np.testing.assert_allclose(cosines.at(points), expected, atol=1e-12)
    np.testing.assert_allclose(cosines.sums(points, weights), expected @ weights, atol=1e-11)


@pytest.mark.parametrize("size", [1, 4, 11])
def test_soft_hinges_and_their_gradients_equal_numpys(size):
    rng = np.random.default_rng(size)
    points, (offsets, weights) = rng.normal(size=(50, size)), rng.normal(size=(2, 37))
    kernel = HingeKernel(offsets, slopes := rng.normal(size=(size, 37)))

    def hinges(points):
        return np.hypot(1, points @ slopes + offsets)

    gradients = [
        (hinges(points + h) - hinges(points - h)) @ weights / 2e-6 for h in 1e-6 * np.eye(size)
    ]
    np.testing.assert_allclose(kernel.at(points), hinges(points))
    np.testing.assert_allclose(kernel.sums(points, weights), hinges(points) @ weights)
    found = kernel.sums_and_gradients(points, weights, size)
    np.testing.assert_allclose(found.T, [hinges(points) @ weights, *gradients], atol=1e-6)


def test_any_layout_and_type_of_points_will_do():
    points = np.arange(12).reshape(3, 4).T
    points.flags.writeable = False
    cosines = Cosines(np.zeros(3), np.eye(3))
    np.testing.assert_allclose(cosines.at(points), np.cos(points), atol=1e-13)
    assert cosines.at(points[:0]).shape == (0, 3)


def test_the_mean_under_clipped_noise_equals_a_sum_over_its_values():
    rng = np.random.default_rng(0)
    points, (phases, slopes) = rng.normal(size=(1, 2)), rng.normal(size=(2, 5))
    frequencies, noise, limits = rng.normal(size=(2, 5)), np.arange(6.0), np.array([[1.5, 3.2]])
    terms = np.exp(1j * np.outer(noise, slopes)) / 6
    from_here_on = np.cumsum(np.hstack([terms.real, terms.imag])[::-1], axis=0)[::-1]
    found = Cosines(phases, frequencies).mixed(
        points, slopes, limits, np.full((1, 2), 2 / 6), np.array([[2, 4]]), from_here_on
    )
    angles = points @ frequencies + phases + np.outer(np.clip(noise, *limits[0]), slopes)
    expected = np.exp(1j * angles).mean(axis=0)
    np.testing.assert_allclose(found[0], np.append(expected.real, expected.imag), atol=1e-12)
