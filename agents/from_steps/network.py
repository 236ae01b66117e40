"""A small neural network in NumPy, so that learning from steps needs no large dependency."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from falp.agents.features.kernels import run_network
from falp.agents.storage.archive import saved
from falp.envs.core import Array
from falp.utils import deadline
from falp.utils.numerics import Adam

_BATCH = 256
# These are Adam's first step size, and its decoupled weight decay.
_RATE = 6e-3
_DECAY = 1e-2


@saved("network")
@dataclass(frozen=True, eq=False)
class Network:
    """Two hidden layers of smoothed ReLUs on standardised inputs, which the output also sees."""

    centre: Array
    spread: Array
    # Each of the three layers has its weights here, and then its biases.
    layers: list[Array]

    @classmethod
    def drawn(cls, inputs: Array, width: int, outputs: int, rng: np.random.Generator) -> "Network":
        size = inputs.shape[1]
        shapes = (size, width), (width, width), (width + size, outputs)
        layers = [
            part
            for shape in shapes
            for part in (rng.normal(size=shape) / np.sqrt(shape[0]), np.zeros(shape[1]))
        ]
        layers[4] *= 0.1
        return cls(*_units(inputs), layers)

    def trained(
        self,
        inputs: Array,
        targets: Array,
        steps: int,
        rng: np.random.Generator,
        logistic: bool = False,
        chances: Array | None = None,
    ) -> "Network":
        """A copy that has taken more steps on the squared loss, or else on the logistic one.

        Rows are drawn evenly, unless they have `chances`.
        """
        network = self._in_units(*_units(inputs))
        flat = np.concatenate([layer.ravel() for layer in network.layers]).astype(np.float32)
        parts = np.split(flat, np.cumsum([layer.size for layer in self.layers])[:-1])
        views = [part.reshape(old.shape) for part, old in zip(parts, self.layers, strict=True)]
        network = replace(network, layers=views)
        points, targets = network._points(inputs), targets.astype(np.float32)
        optimiser = Adam(flat, _DECAY)
        for step, rows in enumerate(rng.choice(len(points), (steps, _BATCH), p=chances), start=1):
            deadline.check()
            gradient = network._gradient(points.take(rows, 0), targets.take(rows, 0), logistic)
            optimiser.descend(gradient, _RATE * min(step / 50, 1.0) * (1 - step / (steps + 1)))
        return network

    def with_output(self, weights: Array, biases: Array) -> "Network":
        return replace(self, layers=[*self.layers[:4], weights, biases])

    def __call__(self, inputs: Array) -> Array:
        # Acting asks about a few rows at a time, for which NumPy's overhead is most of the cost.
        outputs = np.empty((len(inputs), len(self.layers[5])), np.float32)
        run_network(outputs, np.ascontiguousarray(inputs, float), *self._kernel_arguments)
        return outputs

    def features(self, inputs: Array) -> Array:
        """What the output layer sees."""
        points = self._points(inputs)
        first = _activate(points @ self.layers[0] + self.layers[1])[0]
        return np.hstack([_activate(first @ self.layers[2] + self.layers[3])[0], points])

    def pullback(self, inputs: Array, slopes: Array) -> Array:
        """From a function's gradient in each row of outputs, its gradient in the inputs."""
        w1, b1, w2, b2, w3, _ = self._kernel_arguments[2:]
        first, first_root = _activate(self._points(inputs) @ w1 + b1)
        second, second_root = _activate(first @ w2 + b2)
        at_features = slopes.astype(np.float32) @ w3.T
        at_first = (
            (at_features[:, : len(b2)] * (second / second_root)) @ w2.T * (first / first_root)
        )
        return (at_first @ w1.T + at_features[:, len(b2) :]) / self.spread

    @cached_property
    def _kernel_arguments(self) -> tuple[Array, ...]:
        layers = (np.array(layer, np.float32, order="C") for layer in self.layers)
        return np.array(self.centre), np.array(self.spread), *layers

    def _in_units(self, centre: Array, spread: Array) -> "Network":
        """The same function, for inputs that are standardised in another way."""
        w1, b1, w2, b2, w3, b3 = self.layers
        shift, ratio = (centre - self.centre) / self.spread, (spread / self.spread)[:, None]
        hidden, direct = w3[: len(b2)], w3[len(b2) :]
        last = [np.vstack([hidden, direct * ratio]), b3 + shift @ direct]
        return Network(centre, spread, [w1 * ratio, b1 + shift @ w1, w2, b2, *last])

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


def _units(inputs: Array) -> tuple[Array, Array]:
    spread = inputs.std(axis=0)
    return inputs.mean(axis=0), np.where(spread > 0, spread, 1.0)
