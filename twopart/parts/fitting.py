"""Fitting an exponential or linear mean by quasi-likelihood, on arrays."""

from __future__ import annotations

from functools import partial

import numpy as np

from twopart.base.inference.likelihood import IndexLikelihood
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import by_row
from twopart.base.types import Array
from twopart.parts.families import FAMILIES, Family


def _mean_without_regressors(family: Family, y: Array, x: Matrix, weights: Array) -> Array | float:
    """The mean outcome, shared out in proportion to any exposure."""
    mean = np.average(y, weights=weights)
    if x.offset is None or not family.log_link:
        return mean
    exposure = np.exp(np.maximum(x.offset - x.offset.max(), -30.0))
    return mean * exposure / np.average(exposure, weights=weights)


def first_guess(family: Family, rows: IndexLikelihood) -> Array:
    """The fit of the family's pilot, or else least squares on the scale of the index."""
    (x,) = rows.indexes.matrices
    if family.pilot is not None:
        return fit_positive(FAMILIES[family.pilot], rows.outcome, x, rows.weights, None, 25).params
    mean = _mean_without_regressors(family, rows.outcome, x, rows.weights)
    target = x.less_offset(family.linearized(rows.outcome, mean))
    return pseudo_inverse(x.gram(rows.weights)) @ ((rows.weights * target) @ x)


def scaled_weights(family: Family, y: Array, weights: Array) -> Array:
    """Over the dispersion around the mean, which frees a convergence test of the units of y."""
    mean = np.average(y, weights=weights)
    flat = np.broadcast_to(np.log(mean) if family.log_link else mean, len(y))
    slope, curvature = by_row(family.pieces, y, flat)[1:]
    dispersion = (weights @ slope**2) / -(weights @ curvature)
    return weights / dispersion if dispersion > 0 else weights


def scaled_likelihood(
    family: Family, y: Array, x: Matrix | Array, weights: Array
) -> IndexLikelihood:
    return IndexLikelihood.of(family.pieces, y, x, scaled_weights(family, y, weights))


def fit_positive(
    family: Family, y: Array, x: Matrix | Array, weights: Array, start: Array | None, maxiter: int
) -> Optimum:
    """Quasi-maximum likelihood for part two, on positive outcomes."""
    likelihood = scaled_likelihood(family, y, x, weights)
    return likelihood.maximize(start, maxiter, partial(first_guess, family))
