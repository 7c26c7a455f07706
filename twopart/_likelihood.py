"""The two-part likelihood on arrays: its maximum, its derivatives and its estimating equations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from twopart import _retransform
from twopart._families import FAMILIES, Family
from twopart._fitting import fit_binary, fit_positive
from twopart._links import Link
from twopart.base.covariance import Equations
from twopart.base.linalg import Array, Block, RowMatrix, gram, group_grams
from twopart.base.optimize import Optimum


@dataclass(frozen=True)
class Regressors:
    """A design matrix, and the basis in which it is well conditioned (None if it already is)."""

    x: Array
    basis: Array | None

    @cached_property
    def working(self) -> Array:
        return self.x if self.basis is None else self.x @ self.basis

    @property
    def size(self) -> int:
        return self.x.shape[1]

    @property
    def transform(self) -> Array:
        return np.eye(self.size) if self.basis is None else self.basis

    def to_working(self, params: Array | None) -> Array | None:
        return (
            params if params is None or self.basis is None else np.linalg.solve(self.basis, params)
        )


@dataclass(frozen=True)
class Likelihood:
    """Parameters are part one's, then part two's. `retransform` is None unless lognormal.

    The dispersion of part two is concentrated out: at any coefficients it takes its best value.
    """

    y: Array
    weights: Array
    one: Regressors
    two: Regressors
    link: Link
    family: Family
    retransform: str | None

    @cached_property
    def positive(self) -> Array:
        return self.y > 0

    @cached_property
    def rows(self) -> Array:
        """The positive rows that have weight."""
        return np.flatnonzero(self.positive & (self.weights > 0))

    def etas(self, params: Array) -> tuple[Array, Array]:
        """Part one's index in every row, and part two's in `rows`."""
        k = self.one.size
        second = self.two.x @ params[k : k + self.two.size]
        return self.one.x @ params[:k], second[self.rows]

    def fit_one(self, start: Array | None, maxiter: int) -> Optimum:
        used = slice(None) if self.weights.all() else self.weights > 0
        x, start = self.one.working[used], self.one.to_working(start)
        found = fit_binary(
            self.link.pieces, self.positive[used], x, self.weights[used], start, maxiter
        )
        return _in_original_units(found, self.one)

    def positives(self) -> tuple[Array, Array, Array]:
        """The outcome, working regressors and weights of part two."""
        return self.y[self.rows], self.two.working.take(self.rows, axis=0), self.weights[self.rows]

    def fit_two(self, start: Array | None, maxiter: int) -> Optimum:
        found = fit_positive(self.family, *self.positives(), self.two.to_working(start), maxiter)
        return _in_original_units(found, self.two)

    def _everywhere(self, values: Array) -> Array:
        """Weighted values for `rows`, with zeros in the other rows."""
        out = np.zeros(len(self.y))
        out[self.rows] = values * self.weights[self.rows]
        return out

    def _mean(self, values: Array) -> float:
        return float(np.average(values, weights=self.weights[self.rows]))

    def _precision(self, fit: Array) -> float:
        return self.family.precision(max(-self._mean(fit), 1e-150))

    def dispersion(self, params: Array) -> float:
        """Pearson's estimate, corrected for degrees of freedom."""
        return self._dispersion(self.etas(params)[1])

    def _dispersion(self, eta: Array) -> float:
        n = len(self.rows)
        squares = self.family.pearson(self.y[self.rows], eta) ** 2
        return max(self._mean(squares) * n / (n - self.two.size), 1e-150)

    def loglike_parts(self, params: Array) -> tuple[Array, Array]:
        """Each row's weighted log-likelihood in each part."""
        first, second = self.etas(params)
        y = self.y[self.rows]
        fit = self.family.pieces(y, second)[0]
        precision = self._precision(fit)
        density = precision * fit + self.family.normalizer(precision)[0] + self.family.carrier(y)
        return self.weights * self.link.pieces(self.positive, first)[0], self._everywhere(density)

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The scores and the Hessian, including what passes through the concentrated dispersion."""
        first, second = self.etas(params)
        slope1, curvature1 = self.link.pieces(self.positive, first)[1:]
        fit, slope2, curvature2 = self.family.pieces(self.y[self.rows], second)
        precision = self._precision(fit)
        _, a1, a2 = self.family.normalizer(precision)
        total = self._everywhere(slope2) @ self.two.x
        drift = -total / (
            a2 * self.weights[self.rows].sum()
        )  # of the precision; zero at the maximum
        one, two = slice(self.one.size), slice(self.one.size, len(params))
        blocks = [
            Block(one, self.weights * slope1, self.one.x),
            Block(two, self._everywhere(precision * slope2), self.two.x),
            Block(two, self._everywhere(fit + a1), np.broadcast_to(drift, self.two.x.shape)),
        ]
        hessian = block_diag(
            gram(self.one.x, self.weights * curvature1),
            gram(self.two.x, self._everywhere(precision * curvature2)) + np.outer(total, drift),
        )
        return RowMatrix(len(params), blocks), hessian

    def extend(self, params: Array) -> Array:
        """`params`, followed by those of the retransformation."""
        if self.retransform is None:
            return params
        resid = np.log(self.y[self.rows]) - self.etas(params)[1]
        x, weights = self.two.working.take(self.rows, axis=0), self.weights[self.rows]
        factor = _retransform.estimate(self.retransform, resid, x, weights)
        if self.retransform == "heteroskedastic":
            factor = self.two.transform @ factor
        return np.concatenate([params, factor])

    def equations(self, extended: Array) -> Equations:
        """The estimating equations of both parts and the retransformation, at their solution."""
        first, second = self.etas(extended)
        slope1, curvature1 = self.link.pieces(self.positive, first)[1:]
        fit, slope2, curvature2 = self.family.pieces(self.y[self.rows], second)
        dispersion = self._dispersion(second)
        precision = 1 / dispersion if self.family is FAMILIES["poisson"] else self._precision(fit)
        k = self.one.size + self.two.size
        one, two, rest = slice(self.one.size), slice(self.one.size, k), slice(k, len(extended))
        x1, x2 = self.one.working, self.two.working
        scores = [
            Block(one, self.weights * slope1, x1),
            Block(two, self._everywhere(precision * slope2), x2),
        ]
        # The Hessian's blocks, as (rows, columns, left, weights, right).
        cells: list[tuple[slice, slice, Array, Array, Array | None]] = [
            (one, one, x1, self.weights * curvature1, None),
            (two, two, x2, self._everywhere(precision * curvature2), None),
        ]
        bases = [self.one.transform, self.two.transform]
        if self.retransform is not None:
            varying = self.retransform == "heteroskedastic"
            v = x2 if varying else np.ones((len(self.y), 1))
            log_factor = ((self.two.x if varying else v) @ extended[rest])[self.rows]
            value, in_b, in_c = _retransform.equation(
                self.retransform, slope2, log_factor, x2.shape[1]
            )
            scores.append(Block(rest, self._everywhere(value), v))
            cells += [
                (rest, two, v, self._everywhere(in_b), x2),
                (rest, rest, v, self._everywhere(in_c), None),
            ]
            bases.append(self.two.transform if varying else np.eye(1))
        size = len(extended)
        hessian = np.zeros((size, size))
        for rows, columns, left, weights, right in cells:
            hessian[rows, columns] = gram(left, weights, right)

        def hessian_by(codes: Array, count: int) -> Array:
            out = np.zeros((count, size, size))
            for rows, columns, left, weights, right in cells:
                out[:, rows, columns] = group_grams(left, weights, codes, count, right)
            return out

        # Conventional errors of part two use expected information, as GLM software does.
        expected = self._everywhere(self.family.information(second) / dispersion)
        information = block_diag(-hessian[one, one], gram(x2, expected))
        return Equations(
            RowMatrix(size, scores),
            hessian,
            self.weights,
            block_diag(*bases),
            hessian_by,
            information,
            size - k,
        )


def _in_original_units(found: Optimum, regressors: Regressors) -> Optimum:
    return replace(found, params=regressors.transform @ found.params)
