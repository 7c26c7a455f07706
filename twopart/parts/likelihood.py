"""The two-part likelihood on arrays: its maximum, its derivatives and its estimating equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from twopart.base.inference.likelihood import Indexes, IndexLikelihood
from twopart.base.inference.projection import Stage, Stages
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.links import Link
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import by_row
from twopart.base.problem import Equation
from twopart.base.types import Array
from twopart.parts import retransform
from twopart.parts.families import FAMILIES, Family
from twopart.parts.fitting import fit_positive
from twopart.parts.retransform import Retransform


class Scales(NamedTuple):
    """What part two's estimating equations need from all of its rows."""

    precision: float
    dispersion: float
    inflation: float


@dataclass(frozen=True)
class Likelihood:
    """Parameters are part one's, then part two's. `retransform` is None unless lognormal.

    The dispersion of part two is concentrated out: at any coefficients it takes its best value.
    `absorbed` counts the effects that part two has estimated beside its coefficients. If the rows
    are one partition of the sample, `scales` are those of the whole.
    """

    y: Array
    weights: Array
    one: Equation
    two: Equation
    link: Link
    family: Family
    retransform: Retransform | None
    frequencies: Array | None = None
    absorbed: int = 0
    scales: Scales | None = None

    @cached_property
    def positive(self) -> Array:
        return self.y > 0

    @cached_property
    def rows(self) -> Array:
        """The positive rows that have weight."""
        return np.flatnonzero(self.positive & (self.weights > 0))

    @property
    def repeats(self) -> Array | float:
        """How many observations each of `rows` stands for."""
        return 1.0 if self.frequencies is None else self.frequencies[self.rows]

    @property
    def nobs_positive(self) -> int:
        return len(self.rows) if self.frequencies is None else int(np.sum(self.repeats))

    def positives(self) -> tuple[Array, Matrix, Array]:
        """The outcome, working regressors and weights of part two."""
        return self.y[self.rows], self.two.working.take(self.rows), self.weights[self.rows]

    def etas(self, params: Array) -> tuple[Array, Array]:
        """Part one's index in every row, and part two's in `rows`."""
        first, second = Indexes([self.one.matrix, self.two.matrix]).values(params)
        return first, second[self.rows]

    def fit_one(self, start: Array | None, maxiter: int) -> Optimum:
        binary = IndexLikelihood.of(self.link.pieces, self.positive, self.one.working, self.weights)
        if not self.weights.all():
            binary = binary.take(np.flatnonzero(self.weights))
        found = binary.maximize(None if start is None else self.one.to_working(start), maxiter)
        return replace(found, params=self.one.transform @ found.params)

    def fit_two(self, start: Array | None, maxiter: int) -> Optimum:
        start = None if start is None else self.two.to_working(start)
        found = fit_positive(self.family, *self.positives(), start, maxiter)
        return replace(found, params=self.two.transform @ found.params)

    def _everywhere(self, values: Array) -> Array:
        """Weighted values for `rows`, with zeros in the other rows."""
        out = np.zeros(len(self.y))
        out[self.rows] = values
        out *= self.weights
        return out

    @property
    def inflation(self) -> float:
        """Part two's observations over its residual degrees of freedom."""
        if self.scales is not None:
            return self.scales.inflation
        n = self.nobs_positive
        return n / max(n - self.two.matrix.width - self.absorbed, 1)

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights[self.rows]))

    def _precision(self, fit: Array) -> float:
        if self.scales is not None:
            return self.scales.precision
        return self.family.precision(max(-self._mean(fit), 1e-150))

    def dispersion(self, eta: Array) -> float:
        """Pearson's estimate at part two's index, corrected for degrees of freedom."""
        if self.scales is not None:
            return self.scales.dispersion
        squares = self.family.pearson(self.y[self.rows], eta) ** 2
        return max(self._mean(squares) * self.inflation, 1e-150)

    def tallies(self, params: Array) -> Array:
        """Weighted sums: part one's log-likelihood; part two's 1, fit, carrier and squares."""
        first, second = self.etas(params)
        y = self.y[self.rows]
        own = self.weights[self.rows]
        one = self.weights @ by_row(self.link.pieces, self.positive, first)[0]
        squares = self.family.pearson(y, second) ** 2
        fit = self.family.pieces(y, second)[0]
        return np.array([one, own.sum(), own @ fit, own @ self.family.carrier(y), own @ squares])

    def scales_of(self, tallies: Array) -> Scales:
        _, mass, fit, _, squares = tallies
        precision = self.family.precision(max(-fit / mass, 1e-150))
        return Scales(precision, max(squares / mass * self.inflation, 1e-150), self.inflation)

    def figures(self, tallies: Array) -> tuple[float, float, float]:
        """Each part's log-likelihood, and the dispersion."""
        one, mass, fit, carrier, _ = tallies
        precision, dispersion, _ = self.scales_of(tallies)
        two = precision * fit + mass * self.family.normalizer(precision)[0] + carrier
        return float(one), float(two), float(dispersion)

    def loglike_parts(self, params: Array) -> tuple[Array, Array]:
        """Each row's weighted log-likelihood in each part."""
        first, second = self.etas(params)
        y = self.y[self.rows]
        fit = self.family.pieces(y, second)[0]
        precision = self._precision(fit)
        density = precision * fit + self.family.normalizer(precision)[0] + self.family.carrier(y)
        return self.weights * by_row(self.link.pieces, self.positive, first)[0], self._everywhere(
            density
        )

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The scores and the Hessian, including what passes through the concentrated dispersion."""
        first, second = self.etas(params)
        slope1, curvature1 = by_row(self.link.pieces, self.positive, first)[1:]
        fit, slope2, curvature2 = by_row(self.family.pieces, self.y[self.rows], second)
        precision = self._precision(fit)
        _, a1, a2 = self.family.normalizer(precision)
        total = self._everywhere(slope2) @ self.two.matrix
        # The precision's derivative in the coefficients, which is zero at the maximum.
        drift = -total / (a2 * self.weights[self.rows].sum())
        indexes = Indexes([self.one.matrix, self.two.matrix])
        two = indexes.columns[1]
        scores = indexes.scores([self.weights * slope1, self._everywhere(precision * slope2)])
        through = Block(
            two, self._everywhere(fit + a1), np.broadcast_to(drift, self.two.matrix.shape)
        )
        bends = {
            (0, 0): self.weights * curvature1,
            (1, 1): self._everywhere(precision * curvature2),
        }
        hessian = indexes.hessian(bends).total()
        hessian[two, two] += np.outer(total, drift)
        return scores + RowMatrix(len(params), [through]), hessian

    def extend(self, params: Array) -> Array:
        """`params`, followed by those of the retransformation."""
        if self.retransform is None:
            return params
        y, x, weights = self.positives()
        factor = retransform.estimate(
            self.retransform, np.log(y) - self.etas(params)[1], x.linear, weights, self.inflation
        )
        if self.retransform == "heteroskedastic":
            factor = self.two.transform @ factor
        return np.concatenate([params, factor])

    def stages(self, extended: Array, indexes: Sequence[Array] | None = None) -> Stages:
        """The estimating equations of both parts, and then of the retransformation.

        `indexes` are those of both parts in every row, if they are not the regressors' alone.
        """
        first, second = (indexes[0], indexes[1][self.rows]) if indexes else self.etas(extended)
        slope1, curvature1 = by_row(self.link.pieces, self.positive, first)[1:]
        fit, slope2, curvature2 = by_row(self.family.pieces, self.y[self.rows], second)
        pinned = self.family is FAMILIES["poisson"]
        precision = 1 / self.dispersion(second) if pinned else self._precision(fit)
        stages = [self.one, self.two]
        slopes = [self.weights * slope1, self._everywhere(precision * slope2)]
        bends = {
            (0, 0): self.weights * curvature1,
            (1, 1): self._everywhere(precision * curvature2),
        }
        size = self.one.matrix.width + self.two.matrix.width
        if self.retransform is not None:
            varying = self.retransform == "heteroskedastic"
            stages.append(self.two if varying else Equation.constant(len(self.y)))
            log_factor = (stages[2].matrix.linear @ extended[size:])[self.rows]
            value, in_b, in_c = retransform.equation(
                self.retransform, slope2, log_factor, self.inflation
            )
            slopes.append(self._everywhere(value))
            bends[2, 1] = self._everywhere(in_b)
            bends[2, 2] = self._everywhere(in_c)

        def expected() -> list[Array]:
            """Conventional errors of part two use expected information, as GLM software does."""
            second_part = self.family.information(second) / self.dispersion(second)
            return [-bends[0, 0], self._everywhere(second_part)]

        own = [Stage(stage.working.linear, stage.transform) for stage in stages]
        return Stages(own, slopes, bends, self.weights, 2, expected)
