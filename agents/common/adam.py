"""Adam (Kingma and Ba), for the two small networks that falp trains."""

import numpy as np

from falp.envs.core.checks import Array


class Adam:
    """It moves `weights` in place."""

    def __init__(self, weights: Array, decay: float = 0.0) -> None:
        self._weights, self._decay, self._steps = weights, decay, 0
        self._mean, self._square = np.zeros_like(weights), np.zeros_like(weights)

    def descend(self, gradient: Array, rate: float) -> None:
        self._steps += 1
        self._mean += 0.1 * (gradient - self._mean)
        self._square += 0.01 * (gradient * gradient - self._square)
        size = np.sqrt(self._square / (1 - 0.99**self._steps)) + 1e-8
        self._weights -= rate * (self._mean / size + self._decay * self._weights)
