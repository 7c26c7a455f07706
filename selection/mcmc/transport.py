"""A map under which the posterior is close to a standard normal, whatever its shape in rho.

Given t = atanh(rho) the other parameters are nearly normal, so they are written as centre(t) +
spread(t) z: the centre is their conditional mode, and spread spread' is the inverse of minus their
Hessian. The marginal density of t comes from Laplace's method at each t (Tierney and Kadane, 1986),
and may be skewed or have several modes.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from selection.data.parameters import BUT_RHO
from selection.likelihood.unconstrained import Target, first_guess, to_params
from selection.mcmc.proposals import FixedProposal, Marginal
from selection.ml import profile
from selection.ml.profile import ProfilePoint
from twopart.base.types import Array


def _log_marginal(point: ProfilePoint) -> float:
    """Laplace's approximation at one t: the log posterior at the mode, less log det(-H) / 2."""
    return point.value - float(np.log(np.diag(point.root)).sum())


def _refine(target: Target, points: list[ProfilePoint]) -> list[ProfilePoint]:
    """Halve the intervals of t that hold probability until each is about a standard deviation."""
    while len(points) < 70:
        floor = max(map(_log_marginal, points)) - 9
        middles = [
            profile.move(target, [a, b], (a.t + b.t) / 2, tolerance=0.02)
            for a, b in itertools.pairwise(points)
            if max(_log_marginal(a), _log_marginal(b)) > floor
            and (b.t - a.t) * abs(b.slope - a.slope) > 1.5
        ]
        middles = [p for p in middles if math.isfinite(p.value)]
        if not middles:
            break
        points = sorted(points + middles, key=lambda p: p.t)
    return points


def profile_posterior(
    target: Target, start: Array, rho: float | None
) -> tuple[list[ProfilePoint], Marginal | FixedProposal]:
    """Points of the profile in order, and a proposal for t. If `rho` is held there is one point."""
    if rho is not None:
        t = math.atanh(rho)
        return [profile.move(target, [profile.origin_of(target, start)], t)], FixedProposal(t)
    points = profile.scan(target, start)
    distinct = {round(p.t, 6): p for p in points + profile.profile_maxima(target, points)}
    points = _refine(target, [distinct[t] for t in sorted(distinct)])
    knots = np.array([p.t for p in points])
    return points, Marginal(knots, np.array([_log_marginal(p) for p in points]))


def interpolated(knots: Array, t: float, *tables: Array) -> list[Array]:
    """Each table's entries for the knots, on a straight line to t, and constant beyond them."""
    if len(knots) == 1:
        return [table[0] for table in tables]
    j = min(max(int(knots.searchsorted(t)), 1), len(knots) - 1)
    share = min(max((t - knots[j - 1]) / (knots[j] - knots[j - 1]), 0.0), 1.0)
    return [(1 - share) * table[j - 1] + share * table[j] for table in tables]


class Frame(Protocol):
    """The map centre + spread z, where the spread's determinant has the log `log_volume`."""

    @property
    def log_volume(self) -> float: ...

    def place(self, z: Array) -> Array: ...

    def pull(self, gradient: Array) -> Array:
        """gradient @ spread."""


class Map(ABC):
    """A posterior in outer coordinates, of which t is the first, and `size` inner ones, z.

    Each outer coordinate has one of the `proposals`. Each grouping has the positions of its
    `effects`, and the half-normal prior of their standard deviation has one of the `scales`.
    """

    target: Target
    size: int
    proposals: list[Marginal | FixedProposal]
    effects: Sequence[Array] = ()
    scales: Sequence[float] = ()

    @abstractmethod
    def frame(self, outer: Array) -> Frame:
        """The map from z to the working parameters other than t."""

    def evaluate(self, rest: Array, outer: Array, order: int) -> tuple[float, Array]:
        """The log posterior density, and if `order` is 1 its gradient in the `rest`."""
        value, gradient, _ = self.target(np.append(rest, outer[0]), order)
        return value, gradient[BUT_RHO]

    def draw_of(self, rest: Array, outer: Array) -> Array:
        """The likelihood's parameters, then the standard deviations of any random effects."""
        params = to_params(self.target.likelihood.layout, np.append(rest, outer[0]))
        return np.append(params, np.exp(outer[1:]))

    def dispersed(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A start (outer, z) about twice as spread out as the posterior."""
        outer = np.array([proposal.dispersed(rng) for proposal in self.proposals])
        return outer, rng.normal(0.0, 2.0, (self.size,))


class _Triangular(NamedTuple):
    centre: Array
    spread: Array
    log_volume: float

    def place(self, z: Array) -> Array:
        return self.centre + self.spread @ z

    def pull(self, gradient: Array) -> Array:
        return gradient @ self.spread


class Transport(Map):
    """The map for a posterior without random effects."""

    def __init__(self, target: Target, rho: float | None = None) -> None:
        points, proposal = profile_posterior(target, first_guess(target.likelihood), rho)
        self.target = target
        self.proposals = [proposal]
        self.knots = np.array([p.t for p in points])
        self.centres = np.array([p.point[BUT_RHO] for p in points])
        self.size = self.centres.shape[1]
        identity = np.eye(self.size)
        self.spreads = np.array(
            [linalg.solve_triangular(p.root, identity, lower=True).T for p in points]
        )

    def frame(self, outer: Array) -> Frame:
        centre, spread = interpolated(self.knots, outer[0], self.centres, self.spreads)
        return _Triangular(centre, spread, float(np.log(spread.diagonal()).sum()))
