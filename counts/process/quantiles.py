"""Poisson and binomial counts from given uniforms, for common random numbers across scenarios.

SciPy's quantile functions take microseconds a draw. These add up the probabilities of a small
count, and use the Cornish-Fisher expansion for a large one.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from twopart.base.types import Array

LARGE = 30.0  # a mean from which the expansion is used


def _katz(u: Array, a: Array, b: Array) -> Array:
    """Quantiles of the count with P(k + 1) / P(k) = (a - b k) / (k + 1), for b from 0 to 1."""
    mean = a / (1.0 + b)
    out = np.zeros(len(u))
    large = mean >= LARGE
    z = special.ndtri(u[large])
    shrink = 1.0 / (1.0 + b[large])
    skew = (2.0 * shrink - 1.0) * (z * z - 1.0) / 6.0
    out[large] = np.rint(mean[large] + np.sqrt(mean[large] * shrink) * z + skew)
    mass = np.exp(-a / special.exprel(np.log1p(b)))
    rows = np.flatnonzero(~large & (u > mass))
    mass = mass[rows]
    rest = u[rows] - mass
    k = 0
    while len(rows):
        mass = mass * (a[rows] - b[rows] * k) / (k + 1)
        k += 1
        out[rows] = k
        rest = rest - mass
        more = (rest > 0) & (mass > 1e-20)
        rows = rows[more]
        mass = mass[more]
        rest = rest[more]
    return np.maximum(out, 0).astype(np.int64)


def poisson_quantiles(u: Array, mean: Array) -> Array:
    return _katz(u, mean, np.zeros(len(u)))


def binomial_quantiles(u: Array, n: Array, p: Array) -> Array:
    flipped = p > 0.5
    rare = np.minimum(p, 1.0 - p)
    odds = rare / (1.0 - rare)
    counts = np.minimum(_katz(np.where(flipped, 1.0 - u, u), n * odds, odds), n)
    return np.where(flipped, n - counts, counts)
