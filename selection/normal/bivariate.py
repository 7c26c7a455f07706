"""The standard bivariate normal distribution, for many limits and one correlation."""

import math

import numpy as np

from selection.normal import tails, univariate
from selection.normal.univariate import cdf_scalar, exp_scalar, flat, vector_kernel
from twopart.base.types import Array

SMALL = 1e-5  # below this, an absolute error of 1e-15 is too large a relative one
_BLOCK = 512
_STRONG = 0.8
# The Gauss-Legendre rule of 4 + j points is exact to rounding while |r| is below _REACH[j].
_REACH = np.array([0.09, 0.2, 0.31, 0.42, 0.51, 0.59, 0.66, 0.72, 0.76, _STRONG])
_RULES = np.array(
    [
        np.pad(np.polynomial.legendre.leggauss(4 + j), ((0, 0), (0, len(_REACH) - 1 - j)))
        for j in range(len(_REACH))
    ]
)


@vector_kernel
def _add_plackett(h: Array, k: Array, r: float, out: Array) -> None:
    """Add Φ(h) Φ(k) and the integral of the density over the correlation (Plackett, 1954).

    The integral runs over arcsin(r), as in Drezner and Wesolowsky (1990). `k` may hold several
    limits for each of `h`, one block of len(h) after another.
    """
    which = 0
    angle = math.asin(r)
    while which < len(_REACH) - 1 and abs(r) > _REACH[which]:
        which += 1
    sines = np.empty(4 + which)
    marginal = np.empty(_BLOCK)
    for j in range(len(sines)):
        sines[j] = math.sin(angle * (_RULES[which, 0, j] + 1) / 2)
    for start in range(0, len(h), _BLOCK):
        x = h[start : start + _BLOCK]
        for i in range(len(x)):
            marginal[i] = cdf_scalar(x[i])
        for first in range(start, len(k), len(h)):
            y = k[first : first + len(x)]
            total = out[first : first + len(x)]
            for i in range(len(x)):
                total[i] += marginal[i] * cdf_scalar(y[i])
            for j in range(len(sines)):
                square = 0.5 / (1 - sines[j] * sines[j])
                weight = angle * _RULES[which, 1, j] / (4 * math.pi)
                cross = 2 * sines[j] * square
                for i in range(len(x)):
                    exponent = cross * x[i] * y[i] - square * (x[i] * x[i] + y[i] * y[i])
                    total[i] += weight * exp_scalar(exponent)


def cdf(h: Array, k: Array, r: float) -> Array:
    """P(Z1 < h, Z2 < k) within about 1e-15. `h` is a vector that runs along k's last axis."""
    if r < -_STRONG:
        return univariate.cdf(h) - cdf(h, -k, -r)
    out = np.zeros(k.size)
    if r <= _STRONG:
        _add_plackett(flat(h), flat(k), float(r), out)
    else:
        # Cutting the quadrant along Z1 - Z2 = h - k leaves two with a weak correlation.
        gap = flat(h - k) / math.sqrt(2 * (1 - r))
        weak = -math.sqrt((1 - r) / 2)
        _add_plackett(flat(h), -gap, weak, out)
        _add_plackett(flat(k), gap, weak, out)
    return out.reshape(k.shape)


def strip(h: Array, lower: Array | None, upper: Array, r: float) -> Array:
    """P(Z1 < h, lower < Z2 < upper) within about 1e-15; None is no lower limit."""
    return cdf(h, upper, r) if lower is None else cdf(h, upper, r) - cdf(h, lower, r)


def log_strip(h: Array, lower: Array | None, upper: Array, r: float) -> Array:
    """The log of `strip`, accurate however small the probability is."""
    mass = strip(h, lower, upper, r)
    out = univariate.log(mass)
    small = mass < SMALL
    if small.any():
        top = upper[small]
        bottom = np.full(len(top), -np.inf) if lower is None else lower[small]
        out[small] = tails.log_strip(np.broadcast_to(h, upper.shape)[small], bottom, top, r)
    return out
