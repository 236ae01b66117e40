"""Derivatives of the log-density of one step, as functions of its independent normals."""

import numpy as np

from falp.envs.core.checks import Array
from falp.envs.option.model import OptionModel


class Scores:
    """Where only one direction of the normals matters, the others are averaged out."""

    def __init__(self, model: OptionModel) -> None:
        inverse, self._step = (
            np.linalg.pinv(model.root, 1e-6, hermitian=True),
            np.sqrt(model.period),
        )
        self._volatility = np.where(model.volatility > 0, model.volatility, 1.0)
        # The others have next to no noise of their own, and so no usable density.
        own_noise = np.isclose((inverse @ model.root).diagonal(), 1) & (
            (inverse**2).sum(axis=0) < 100
        )
        self.usable = own_noise & (model.volatility * self._step > 1e-4)
        if model.one_dimensional and model.turn is not None:
            inverse, self._root = (
                np.outer(model.turn[0], model.turn[0] @ each) for each in (inverse, model.root)
            )
        else:
            self._root = model.root
        self._inverse, self._variances = inverse, (inverse**2).sum(axis=0)
        self._deviations = self._volatility * self._step
        self._moving = np.linalg.pinv(model.loadings.T, 1e-6) @ model.loadings.T  # a projection
        if model.one_dimensional and model.turn is not None:
            self._moving = np.outer(model.turn[0], model.turn[0] @ self._moving)
        # A higher rate raises the drift of every log-price.
        self._by_rate = model.period * inverse @ (self.usable / self._deviations)

    def of_spot(self, normals: Array) -> tuple[Array, Array]:
        """For the first and the second derivative in each log-price."""
        own = normals @ self._inverse
        return own / self._deviations, (own**2 - self._variances) / self._deviations**2

    def of_bump(self, normals: Array, asset: int, bump: float) -> Array:
        """The ratio of the densities with and without this change in the asset's log-price."""
        size = bump / self._deviations[asset]
        return np.exp(
            size * normals @ self._inverse[:, asset] - size**2 * self._variances[asset] / 2
        )

    def of_variance(self, normals: Array) -> Array:
        """For the derivative in the logarithm of all the variances together."""
        return (((normals @ self._moving) ** 2).sum(axis=1) - self._moving.trace()) / 2

    def of_parameters(self, normals: Array, weights: Array) -> Array:
        """For each volatility and then the rate, the weighted sum over each set's cases.

        The normals have the shape (sets, cases, assets).
        """
        flat = normals.reshape(-1, normals.shape[2])
        scores = flat @ self._root - self._deviations
        scores *= flat @ self._inverse
        sums = (weights[:, None] @ scores.reshape(normals.shape))[:, 0]
        mean = (self._inverse * self._root).sum(axis=0)
        vegas = (sums - weights.sum(axis=1, keepdims=True) * mean) / self._volatility
        return np.column_stack([vegas, (normals @ self._by_rate * weights).sum(axis=1)])
