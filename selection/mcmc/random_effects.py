"""The transport map of a posterior with random effects.

The posterior is profiled in t = atanh(rho) once, with the effects' standard deviations at reference
values. Other values change only the diagonal of the prior's precision, so the normal approximation
is updated without another pass over the rows, and gives their marginal posterior too. The effects
then scale with their standard deviation, which removes the dependence between the two that slows
samplers (Neal, 2003).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from selection.data.parameters import BUT_RHO
from selection.likelihood.prior import Prior
from selection.likelihood.random_effects import GroupedLikelihood
from selection.likelihood.unconstrained import Target
from selection.mcmc.proposals import Marginal
from selection.mcmc.transport import Map, interpolated, profile_posterior
from selection.ml import profile
from selection.ml.profile import ProfilePoint
from twopart.base.types import Array

_COARSE = np.linspace(-10.0, 3.0, 27)  # logs of a standard deviation over its prior's scale
_FINE = 25
_NEGLIGIBLE = 10.0
_WIDTH = 3.0


@dataclass(frozen=True)
class _BlockAffineMap:
    """A frame whose precision is diagonal in the `many` effects of the largest grouping.

    Given the `few` other parameters, those are independent, with standard deviations `scales`
    (many,) and regression coefficients `slopes` (many, few).
    """

    many: Array
    few: Array
    centre: Array
    scales: Array
    slopes: Array
    spread: Array
    log_volume: float

    def moved(self, z: Array) -> Array:
        """spread @ z."""
        out = np.empty(len(z))
        out[self.few] = few = self.spread @ z[self.few]
        out[self.many] = self.scales * z[self.many] + self.slopes @ few
        return out

    def place(self, z: Array) -> Array:
        return self.centre + self.moved(z)

    def pull(self, gradient: Array) -> Array:
        out = np.empty(len(gradient))
        many = gradient[self.many]
        out[self.many] = self.scales * many
        out[self.few] = (gradient[self.few] + many @ self.slopes) @ self.spread
        return out


class GroupedTransport(Map):
    """The outer coordinates are t and the log of each grouping's standard deviation.

    `prior` and the working point `start` are those of the likelihood without effects.
    """

    def __init__(
        self,
        grouped: GroupedLikelihood,
        prior: Prior,
        scales: list[float],
        start: Array,
        rho: float | None,
    ) -> None:
        self.effects = grouped.effects
        self.scales = scales
        self.size = grouped.likelihood.layout.size - 1
        self.many = max(self.effects, key=len)
        self.few = np.setdiff1d(np.arange(self.size), self.many)
        point = grouped.embedded(start)
        reference = 0.3 * np.array(scales)
        for _ in range(2):
            self._refer_to(grouped, prior, reference)
            origin = profile.origin_of(self.target, point)
            point = origin.point
            self._keep([origin])
            reference = np.array([m.mass @ np.exp(m.middles) for m in self._marginals(0.0)])
        self._refer_to(grouped, prior, reference)
        points, proposal = profile_posterior(self.target, point, rho)
        self._keep(points)
        self.proposals = [proposal, *self._marginals(max(points, key=lambda p: p.value).t)]

    def _refer_to(self, grouped: GroupedLikelihood, prior: Prior, reference: Array) -> None:
        self.reference = reference
        self.target = Target(grouped.likelihood, grouped.prior(prior, reference))

    def _keep(self, points: list[ProfilePoint]) -> None:
        """Store the conditional mode at each t, and the three blocks of the precision there."""
        self.knots = np.array([p.t for p in points])
        self.centres = np.array([p.point[BUT_RHO] for p in points])
        self.diagonals = np.array([(p.root[self.many] ** 2).sum(axis=1) for p in points])
        self.crosses = np.array([p.root[self.many] @ p.root[self.few].T for p in points])
        self.corners = np.array([p.root[self.few] @ p.root[self.few].T for p in points])

    def _added_precision(self, outer: Array) -> Array:
        """What `outer` adds to the diagonal of the precision: 1 / sd² - 1 / reference²."""
        out = np.zeros(self.size)
        for positions, log, reference in zip(self.effects, outer[1:], self.reference, strict=True):
            out[positions] = math.exp(-2 * log) - reference**-2.0
        return out

    def _log_hyperprior(self, outer: Array) -> float:
        """The half-normal priors in logs, with the constants of the effects' normal densities."""
        terms = zip(self.effects, outer[1:], self.scales, strict=True)
        return sum((1 - len(e)) * log - (math.exp(log) / scale) ** 2 / 2 for e, log, scale in terms)

    def frame(self, outer: Array) -> _BlockAffineMap:
        tables = self.centres, self.diagonals, self.crosses, self.corners
        centre, diagonal, cross, corner = interpolated(self.knots, outer[0], *tables)
        added = self._added_precision(outer)
        diagonal = np.maximum(diagonal + added[self.many], 1e-6 * diagonal)
        slopes = cross / -diagonal[:, None]
        root = profile.root_of(corner + np.diag(added[self.few]) + cross.T @ slopes)
        spread = lapack.dtrtri(root, lower=True)[0].T
        log_volume = float(-np.log(diagonal).sum() / 2 - np.log(root.diagonal()).sum())
        frame = _BlockAffineMap(
            self.many, self.few, centre, diagonal**-0.5, slopes, spread, log_volume
        )
        return replace(frame, centre=centre - frame.moved(frame.pull(added * centre)))

    def evaluate(self, rest: Array, outer: Array, order: int) -> tuple[float, Array]:
        value, gradient = super().evaluate(rest, outer, order)
        pull = self._added_precision(outer) * rest
        value += self._log_hyperprior(outer) - float(pull @ rest) / 2
        return value, gradient - pull if order else gradient

    def _log_marginal(self, outer: Array) -> float:
        """Laplace's approximation to the log posterior of the log standard deviations, given t."""
        frame = self.frame(outer)
        (before,) = interpolated(self.knots, outer[0], self.centres)
        height = -float((self._added_precision(outer) * before) @ frame.centre) / 2
        return height + frame.log_volume + self._log_hyperprior(outer)

    def _marginals(self, t: float) -> list[Marginal]:
        """A proposal for each log standard deviation, with the others at their reference values."""
        return [self._marginal(t, j) for j in range(len(self.effects))]

    def _marginal(self, t: float, j: int) -> Marginal:
        outer = np.append(t, np.log(self.reference))
        selector = np.arange(len(outer)) == j + 1

        def heights(grid: Array) -> Array:
            return np.array([self._log_marginal(np.where(selector, log, outer)) for log in grid])

        coarse = _COARSE + math.log(self.scales[j])
        densities = heights(coarse)
        high = np.flatnonzero(densities > densities.max() - _NEGLIGIBLE)
        grid = np.linspace(
            coarse[max(high[0] - 1, 0)], coarse[min(high[-1] + 1, len(coarse) - 1)], _FINE
        )
        return Marginal(grid, heights(grid), outer[j + 1], _WIDTH)
