"""Where each part lies in the parameter vector."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from twopart.base.types import Array

SIGMA = -2  # of a continuous outcome
RHO = -1
BUT_RHO = slice(None, RHO)


@dataclass(frozen=True)
class Layout:
    """The two equations' coefficients, then the free thresholds or sigma, then rho.

    `categories` counts those of the outcome, so a continuous one has none.
    """

    k_selection: int
    k_outcome: int
    categories: int

    @property
    def continuous(self) -> bool:
        return not self.categories

    @property
    def k_coefficients(self) -> int:
        return self.k_selection + self.k_outcome

    @property
    def k_cuts(self) -> int:
        """The number of free thresholds. The first threshold is fixed at 0."""
        return 0 if self.continuous else self.categories - 2

    @property
    def size(self) -> int:
        return self.k_coefficients + self.k_cuts + self.continuous + 1

    @property
    def selection(self) -> slice:
        return slice(0, self.k_selection)

    @property
    def outcome(self) -> slice:
        return slice(self.k_selection, self.k_coefficients)

    @property
    def scales(self) -> slice:
        """The free thresholds, or sigma: positive and increasing in either case."""
        return slice(self.k_coefficients, self.size - 1)

    def sigma(self, params: Array) -> float:
        """The deviation of the outcome's error."""
        return float(params[SIGMA]) if self.continuous else 1.0

    def thresholds(self, params: Array) -> Array:
        """Every finite threshold, from the first, which is 0."""
        return np.concatenate([[0.0], params[self.scales]])

    def limits(self, params: Array) -> Array:
        """The ends of every category."""
        return np.concatenate([[-np.inf, 0.0], params[self.scales], [np.inf]])

    def admits(self, params: Array) -> bool:
        """Whether the parameters define a model."""
        if not (np.isfinite(params).all() and abs(params[RHO]) < 1):
            return False
        limits = self.thresholds(params)
        return bool((limits[1:] > limits[:-1]).all())
