"""A map under which the posterior is close to a standard normal, whatever its shape in rho.

Given t = atanh(rho) the other parameters are nearly normal, so they are written as
centre(t) + spread(t) z. The marginal density of t comes from Laplace's method along the ridge
(Tierney and Kadane, 1986), and may be skewed or have several modes.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import interpolate, linalg

from selection.data.layout import BUT_RHO
from selection.likelihood.target import Target, first_guess, log_sech2
from selection.ml import ridge
from selection.ml.ridge import RidgePoint
from twopart.base.types import Array

_DEFENCE = 0.02  # share of proposals in which rho is uniform, so that no tail is too thin
_CELLS = 8


def _log_marginal(point: RidgePoint) -> float:
    return point.value - float(np.log(np.diag(point.root)).sum())


def _refine(target: Target, points: list[RidgePoint]) -> list[RidgePoint]:
    """Split the gaps that hold probability until each is about a standard deviation wide."""
    while len(points) < 70:
        floor = max(map(_log_marginal, points)) - 9
        middles = [
            ridge.move(target, [a, b], (a.t + b.t) / 2, tolerance=0.02)
            for a, b in itertools.pairwise(points)
            if max(_log_marginal(a), _log_marginal(b)) > floor
            and (b.t - a.t) * abs(b.slope - a.slope) > 1.5
        ]
        middles = [p for p in middles if math.isfinite(p.value)]
        if not middles:
            break
        points = sorted(points + middles, key=lambda p: p.t)
    return points


class Transport:
    """The map for one posterior, and a proposal for t."""

    def __init__(self, target: Target) -> None:
        points = ridge.scan(target, first_guess(target.likelihood))
        distinct = {round(p.t, 6): p for p in points + ridge.peaks(target, points)}
        points = _refine(target, [distinct[t] for t in sorted(distinct)])
        self.knots = np.array([p.t for p in points])
        self.centres = np.array([p.point[BUT_RHO] for p in points])
        self.size = self.centres.shape[1]
        identity = np.eye(self.size)
        self.spreads = np.array(
            [linalg.solve_triangular(p.root, identity, lower=True).T for p in points]
        )
        steps = np.arange((len(points) - 1) * _CELLS + 1) / _CELLS
        self.edges = np.interp(steps, np.arange(len(points)), self.knots)
        self.widths = np.diff(self.edges)
        middles = self.edges[:-1] + self.widths / 2
        curve = interpolate.PchipInterpolator(self.knots, [_log_marginal(p) for p in points])
        logs = curve(middles)
        self.density = np.exp(np.maximum(logs - logs.max(), -200))
        self.density /= self.density @ self.widths
        mass = self.density * self.widths
        self.cumulative = np.append(0, mass.cumsum())
        self.deviation = math.sqrt(mass @ (middles - mass @ middles) ** 2)

    def frame(self, t: float) -> tuple[Array, Array, float]:
        """The centre and the triangular spread at t, and the log of the spread's determinant."""
        j = min(max(int(self.knots.searchsorted(t)), 1), len(self.knots) - 1)
        share = min(max((t - self.knots[j - 1]) / (self.knots[j] - self.knots[j - 1]), 0.0), 1.0)
        centre = (1 - share) * self.centres[j - 1] + share * self.centres[j]
        spread = (1 - share) * self.spreads[j - 1] + share * self.spreads[j]
        return centre, spread, float(np.log(spread.diagonal()).sum())

    def draw_t(self, rng: np.random.Generator) -> float:
        if rng.random() < _DEFENCE:
            return rng.logistic() / 2
        return float(np.interp(rng.random(), self.cumulative, self.edges))

    def log_density_t(self, t: float) -> float:
        """Log density of `draw_t`."""
        j = int(self.edges.searchsorted(t)) - 1
        inside = self.density[j] if 0 <= j < len(self.density) else 0.0
        return math.log((1 - _DEFENCE) * inside + _DEFENCE * math.exp(log_sech2(t)) / 2)

    def dispersed(self, rng: np.random.Generator) -> tuple[float, Array]:
        """A start (t, z) about twice as spread out as the posterior."""
        mass = np.append(0, (self.density**0.25 * self.widths).cumsum())
        t = float(np.interp(rng.random() * mass[-1], mass, self.edges))
        return min(max(t, -3.0), 3.0), rng.normal(0.0, 2.0, (self.size,))
