"""Proposals for one number, from its approximate marginal posterior."""

from __future__ import annotations

import math

import numpy as np
from scipy import interpolate

from selection.likelihood.unconstrained import log_sech2
from twopart.base.types import Array

_LOGISTIC_SHARE = 0.02  # share of proposals that are logistic, so that no tail is too thin
_CELLS = 8


class FixedProposal:
    """The degenerate proposal for a parameter that is held fixed."""

    deviation = 0.0

    def __init__(self, value: float) -> None:
        self.value = value

    def draw(self, rng: np.random.Generator) -> float:
        return self.value

    dispersed = draw

    def log_density(self, x: float) -> float:
        return 0.0


class Marginal:
    """A histogram through log densities at some knots, mixed with a wide logistic density.

    The latter is sech²((x - centre) / width) / (2 width), which by default makes tanh(x) uniform.
    """

    def __init__(self, knots: Array, logs: Array, centre: float = 0.0, width: float = 1.0) -> None:
        self.centre = centre
        self.width = width
        steps = np.arange((len(knots) - 1) * _CELLS + 1) / _CELLS
        self.edges = np.interp(steps, np.arange(len(knots)), knots)
        self.widths = np.diff(self.edges)
        self.middles = self.edges[:-1] + self.widths / 2
        logs = interpolate.PchipInterpolator(knots, logs)(self.middles)
        self.density = np.exp(np.maximum(logs - logs.max(), -200))
        self.density /= self.density @ self.widths
        self.mass = self.density * self.widths
        self.cumulative = np.append(0, self.mass.cumsum())
        self.deviation = math.sqrt(self.mass @ (self.middles - self.mass @ self.middles) ** 2)

    def draw(self, rng: np.random.Generator) -> float:
        if rng.random() < _LOGISTIC_SHARE:
            return self.centre + self.width * rng.logistic() / 2
        return float(np.interp(rng.random(), self.cumulative, self.edges))

    def log_density(self, x: float) -> float:
        """The log density of the mixture that `draw` samples."""
        j = int(self.edges.searchsorted(x)) - 1
        inside = self.density[j] if 0 <= j < len(self.density) else 0.0
        wide = math.exp(log_sech2((x - self.centre) / self.width)) / (2 * self.width)
        return math.log((1 - _LOGISTIC_SHARE) * inside + _LOGISTIC_SHARE * wide)

    def dispersed(self, rng: np.random.Generator) -> float:
        """A start about twice as spread out as the posterior."""
        mass = np.append(0, (self.density**0.25 * self.widths).cumsum())
        x = float(np.interp(rng.random() * mass[-1], mass, self.edges))
        return min(max(x, self.centre - 3 * self.width), self.centre + 3 * self.width)
