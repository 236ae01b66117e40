import numpy as np
import pytest
from scipy.special import expit

from falp.agents.learning.network import Network


@pytest.mark.parametrize("logistic", [False, True])
def test_the_gradient_equals_finite_differences_of_the_loss(logistic):
    rng = np.random.default_rng(0)
    inputs, targets = rng.normal(size=(20, 2)), 1.0 * (rng.random((20, 1)) < 0.5)
    shapes = (2, 3), (3,), (3, 3), (3,), (5, 1), (1,)
    network = Network(np.zeros(2), np.ones(2), [rng.normal(size=shape) / 2 for shape in shapes])

    def loss():
        outputs = network(inputs)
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
    network = Network.trained(1e4 * inputs[:2000] + 7, targets[:2000], 32, 1500, rng)
    assert np.std(network(1e4 * inputs[2000:] + 7) - targets[2000:]) < 0.1 * targets.std()


def test_it_learns_probabilities():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(8000, 1))
    labels = rng.random((8000, 1)) < expit(2 * inputs)
    network = Network.trained(inputs, labels, 8, 800, rng, np.full(8000, 1 / 8000))
    at = np.array([[-1.0], [0.0], [1.0]])
    assert expit(network(at)) == pytest.approx(expit(2 * at), abs=0.05)
