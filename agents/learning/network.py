"""A small neural network in NumPy, so that learning from steps needs no large dependency."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from falp.agents.common.adam import Adam
from falp.agents.storage.archive import saved
from falp.envs.core.checks import Array

_BATCH = 256
_RATE, _DECAY = 6e-3, 1e-2  # Adam's first step size, and its decoupled weight decay


@saved("network")
@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers of smoothed ReLUs on standardised inputs, which the output also sees."""

    centre: Array
    spread: Array
    layers: list[Array]  # weights and then biases, for each of the three layers

    @classmethod
    def trained(
        cls,
        inputs: Array,
        targets: Array,
        width: int,
        steps: int,
        rng: np.random.Generator,
        chances: Array | None = None,
    ) -> "Network":
        """By least squares or, on rows drawn with `chances`, by the logistic loss."""
        spread, size = inputs.std(axis=0), inputs.shape[1]
        shapes = (size, width), (width, width), (width + size, targets.shape[1])
        layers = [
            part
            for shape in shapes
            for part in (rng.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1]))
        ]
        layers[4] *= 0.1
        network = cls(inputs.mean(axis=0), np.where(spread > 0, spread, 1.0), layers)
        flat = np.concatenate([layer.ravel() for layer in layers]).astype(np.float32)
        ends = np.cumsum([layer.size for layer in layers])[:-1]
        views = [
            part.reshape(old.shape) for part, old in zip(np.split(flat, ends), layers, strict=True)
        ]
        network = replace(network, layers=views)
        points, targets = network._points(inputs), targets.astype(np.float32)
        optimiser = Adam(flat, _DECAY)
        for step, rows in enumerate(rng.choice(len(points), (steps, _BATCH), p=chances), start=1):
            gradient = network._gradient(points[rows], targets[rows], logistic=chances is not None)
            optimiser.descend(gradient, _RATE * min(step / 50, 1.0) * (1 - step / (steps + 1)))
        return network

    def __call__(self, inputs: Array) -> Array:
        return self.features(inputs) @ self.layers[4] + self.layers[5]

    def features(self, inputs: Array) -> Array:
        """What the output layer sees."""
        points = self._points(inputs)
        first = _activate(points @ self.layers[0] + self.layers[1])[0]
        return np.hstack([_activate(first @ self.layers[2] + self.layers[3])[0], points])

    def _points(self, inputs: Array) -> Array:
        return ((inputs - self.centre) / self.spread).astype(np.float32)

    def _gradient(self, points: Array, targets: Array, logistic: bool) -> Array:
        w1, b1, w2, b2, w3, b3 = self.layers
        first, first_root = _activate(points @ w1 + b1)
        second, second_root = _activate(first @ w2 + b2)
        features = np.hstack([second, points])
        outputs = features @ w3 + b3
        errors = ((expit(outputs) if logistic else outputs) - targets) / len(points)
        at_second = errors @ w3[: len(b2)].T * (second / second_root)
        at_first = at_second @ w2.T * (first / first_root)
        pairs = (points, at_first), (first, at_second), (features, errors)
        return np.concatenate([part for x, d in pairs for part in ((x.T @ d).ravel(), d.sum(0))])


def _activate(inputs: Array) -> tuple[Array, Array]:
    """The smoothed ReLU y = x + sqrt(x^2 + 1/4), and that root. Its derivative is y / root."""
    root = inputs * inputs
    root += 0.25
    np.sqrt(root, out=root)
    inputs += root
    return inputs, root
