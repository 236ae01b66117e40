import numpy as np
import pytest
from scipy.special import expit

from falp.agents.from_steps.network import Network


@pytest.mark.parametrize("logistic", [False, True])
def test_the_gradient_equals_finite_differences_of_the_loss(logistic):
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(20, 2)), 1.0 * (rng.random((20, 1)) < 0.5)
    shapes = (2, 3), (3,), (3, 3), (3,), (5, 1), (1,)
    network = Network(np.zeros(2), np.ones(2), [rng.normal(size=shape) / 2 for shape in shapes])

    def loss():
        outputs = network.features(inputs) @ network.layers[4] + network.layers[5]
        if logistic:
            return np.mean(np.logaddexp(0, outputs) - targets * outputs)
        return np.mean((outputs - targets) ** 2) / 2

    differences = []
    for layer in network.layers:
        for index in np.ndindex(layer.shape):
            before = loss()
            layer[index] += 1e-7
            differences.append((loss() - before) / 1e-7)
    assert network._gradient(inputs, targets, logistic) == pytest.approx(differences, abs=1e-4)


def test_it_learns_a_curve_in_any_units():
    rng = np.random.default_rng(0)
    inputs = rng.uniform(-2, 2, (3000, 2))
    targets = np.sin(2 * inputs[:, :1]) * inputs[:, 1:]
    seen = 1e4 * inputs[:2000] + 7
    network = Network.drawn(seen, 32, 1, rng).trained(seen, targets[:2000], 1500, rng)
    assert np.std(network(1e4 * inputs[2000:] + 7) - targets[2000:]) < 0.1 * targets.std()


def test_it_learns_probabilities():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(8000, 1))
    labels = rng.random((8000, 1)) < expit(2 * inputs)
    network = Network.drawn(inputs, 8, 1, rng).trained(inputs, labels, 800, rng, logistic=True)
    at = np.array([[-1.0], [0.0], [1.0]])
    assert expit(network(at)) == pytest.approx(expit(2 * at), abs=0.05)


@pytest.mark.parametrize(("size", "width"), [(1, 3), (6, 9), (8, 16)])
def test_the_compiled_pass_equals_numpys_and_survives_a_change_of_units(size, width):
    rng = np.random.default_rng(size)
    inputs = rng.normal(size=(30, size))
    network = Network.drawn(inputs, width, 5, rng)
    expected = network.features(inputs) @ network.layers[4] + network.layers[5]
    assert network(inputs) == pytest.approx(expected, abs=1e-5)
    untrained = network.trained(3 * inputs + 2, expected, 0, rng)
    assert untrained(inputs) == pytest.approx(expected, abs=1e-4)
