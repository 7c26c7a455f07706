"""Fitting one part, on arrays."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from twopart._families import FAMILIES, Family
from twopart.base.linalg import Array, chunks, gram, pseudo_inverse
from twopart.base.optimize import Objective, Optimum, maximize
from twopart.base.threads import serial_blas

Pieces = Callable[[Array, Array], tuple[Array, Array, Array]]

_PILOT_ROWS = 25_000  # a large fit starts from the fit of about this many of its rows


def objective(pieces: Pieces, y: Array, x: Array, weights: Array) -> Objective:
    """The value, gradient and Hessian of a sum of index likelihoods, in one pass over the rows."""

    def evaluate(params: Array) -> tuple[float, Array, Array]:
        k = len(params)
        value, gradient, hessian = 0.0, np.zeros(k), np.zeros((k, k))
        with serial_blas(k):
            for rows in chunks(len(y)):
                part, w = x[rows], weights[rows]
                fit, slope, curvature = pieces(y[rows], part @ params)
                value += w @ fit
                gradient += (w * slope) @ part
                hessian += part.T @ (part * (w * curvature)[:, None])
        return value, gradient, hessian

    return evaluate


def thinned_start(fit: Callable[..., Optimum], y: Array, x: Array, weights: Array) -> Array | None:
    """The estimate from every n-th row of a large sample, unless those rows do not pin it down."""
    stride = len(y) // _PILOT_ROWS | 1
    if stride < 5:
        return None
    pilot = fit(y[::stride].copy(), x[::stride].copy(), weights[::stride].copy(), None, 12)
    return pilot.params if pilot.converged else None


def fit_binary(
    pieces: Pieces, y: Array, x: Array, weights: Array, start: Array | None, maxiter: int
) -> Optimum:
    """Maximum likelihood for part one."""
    if start is None:
        start = thinned_start(lambda *args: fit_binary(pieces, *args), y, x, weights)
    start = np.zeros(x.shape[1]) if start is None else start
    return maximize(objective(pieces, y, x, weights), start, maxiter=maxiter)


def fit_positive(
    family: Family, y: Array, x: Array, weights: Array, start: Array | None, maxiter: int
) -> Optimum:
    """Quasi-maximum likelihood for part two, on positive outcomes."""
    if start is None:
        start = thinned_start(lambda *args: fit_positive(family, *args), y, x, weights)
    mean = np.average(y, weights=weights)
    if start is None and family.pilot is not None:
        start = fit_positive(FAMILIES[family.pilot], y, x, weights, None, 25).params
    if start is None:
        start = pseudo_inverse(gram(x, weights)) @ ((weights * family.linearized(y, mean)) @ x)
    # Dividing by the dispersion around the mean frees the convergence test of the units of y.
    flat = np.full(len(y), np.log(mean) if family.log_link else mean)
    slope, curvature = family.pieces(y, flat)[1:]
    dispersion = (weights @ slope**2) / -(weights @ curvature)
    scaled = weights / dispersion if dispersion > 0 else weights
    return maximize(objective(family.pieces, y, x, scaled), start, maxiter=maxiter)
