"""A prior as arrays, and its density."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from selection._likelihood import Layout


@dataclass(frozen=True)
class Prior:
    """Normal in every parameter but sigma, which is lognormal, within the model's constraints.

    A flat direction has zero precision. For sigma, `mean` and `precision` refer to its log.
    """

    layout: Layout
    mean: np.ndarray
    precision: np.ndarray

    def _deviation(self, params: np.ndarray) -> np.ndarray:
        deviation = params - self.mean
        if not self.layout.categories:
            deviation[-2] = math.log(params[-2]) - self.mean[-2]
        return deviation

    def log_density(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, up to a constant, and its gradient."""
        deviation = self._deviation(params)
        gradient = -(self.precision @ deviation)
        value = 0.5 * float(deviation @ gradient)
        if not self.layout.categories:
            value -= math.log(params[-2])
            gradient[-2] = (gradient[-2] - 1) / params[-2]
        return value, gradient

    def hessian(self, params: np.ndarray) -> np.ndarray:
        hessian = -self.precision
        if not self.layout.categories:
            precision = self.precision[-2, -2]
            hessian[-2, -2] = (precision * (self._deviation(params)[-2] - 1) + 1) / params[-2] ** 2
        return hessian
