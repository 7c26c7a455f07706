"""Where each part lies in the parameter vector."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twopart.base.types import Array

DF = -3  # of Student errors
SIGMA = -2  # of a continuous outcome
RHO = -1
BUT_RHO = slice(None, RHO)
DF_LIMIT = 1e6  # Student errors with this many degrees of freedom stand for normal ones


@dataclass(frozen=True)
class Layout:
    """The two equations' coefficients, then the free thresholds or sigma, then rho.

    `categories` counts those of the outcome, so a continuous one has none. With `student` errors
    the degrees of freedom come before sigma.
    """

    k_selection: int
    k_outcome: int
    categories: int
    student: bool = False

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
        return self.k_coefficients + self.k_cuts + self.continuous + self.student + 1

    @property
    def selection(self) -> slice:
        return slice(0, self.k_selection)

    @property
    def outcome(self) -> slice:
        return slice(self.k_selection, self.k_coefficients)

    @property
    def scales(self) -> slice:
        """The free thresholds, or sigma and any degrees of freedom. All are positive."""
        return slice(self.k_coefficients, self.size - 1)

    @cached_property
    def accumulation(self) -> Array:
        """The `scales` are this matrix times positive numbers: thresholds sum their increments."""
        count = self.size - 1 - self.k_coefficients
        return np.eye(count) if self.continuous else np.tri(count)

    def sigma(self, params: Array) -> float:
        """The standard deviation (for Student errors, the scale) of the outcome's error."""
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
        if self.continuous:
            return bool((params[self.scales] > 0).all())
        limits = self.thresholds(params)
        return bool((limits[1:] > limits[:-1]).all())
