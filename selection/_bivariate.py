"""The standard bivariate normal distribution, for many limits and one correlation."""

import functools
import math

import numpy as np
from scipy import special

from selection import _normal, _tails
from selection._normal import cdf_scalar, exp_scalar, flat, vector_kernel

SMALL = 1e-5  # below this, an absolute error of 1e-15 is too large a relative one
_BLOCK = 512
_POINTS = ((0.1, 4), (0.2, 5), (0.3, 6), (0.42, 7), (0.52, 8), (0.6, 9), (0.68, 10), (0.8, 14))


@vector_kernel
def _add_plackett(h: np.ndarray, k: np.ndarray, rule: np.ndarray, out: np.ndarray) -> None:
    """Add Φ(h) Φ(k) and the integral of the density over the correlation (Plackett, 1954)."""
    for start in range(0, len(h), _BLOCK):
        stop = start + _BLOCK
        x, y, total = h[start:stop], k[start:stop], out[start:stop]
        for i in range(len(x)):
            total[i] += cdf_scalar(x[i]) * cdf_scalar(y[i])
        for j in range(rule.shape[1]):
            weight, cross, square = rule[0, j], rule[1, j], rule[2, j]
            for i in range(len(x)):
                exponent = cross * x[i] * y[i] - square * (x[i] * x[i] + y[i] * y[i])
                total[i] += weight * exp_scalar(exponent)


@functools.cache
def _legendre(points: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / (4 * np.pi)


@functools.lru_cache(maxsize=8)
def _rule(r: float) -> np.ndarray:
    """Gauss-Legendre rule in arcsin(r), as in Drezner and Wesolowsky (1990)."""
    nodes, weights = _legendre(next(points for limit, points in _POINTS if abs(r) <= limit))
    angle = math.asin(r)
    sine = np.sin(angle * nodes)
    secant2 = 1 / (1 - sine * sine)
    return np.array([angle * weights, sine * secant2, secant2 / 2])


def cdf(h: np.ndarray, k: np.ndarray, r: float) -> np.ndarray:
    """P(Z1 < h, Z2 < k) within about 1e-15. `h` is broadcast to the shape of `k`."""
    if r < -_POINTS[-1][0]:
        return _normal.cdf(h) - cdf(h, -k, -r)
    out = np.zeros(k.shape)
    x = flat(h if h.shape == k.shape else np.broadcast_to(h, k.shape))
    y, total = flat(k), out.reshape(-1)
    if r <= _POINTS[-1][0]:
        _add_plackett(x, y, _rule(r), total)
    else:
        # Cutting the quadrant along Z1 - Z2 = h - k leaves two with a weak correlation.
        gap = (x - y) / math.sqrt(2 * (1 - r))
        rule = _rule(-math.sqrt((1 - r) / 2))
        _add_plackett(-gap, x, rule, total)
        _add_plackett(gap, y, rule, total)
    return out


def strip(h: np.ndarray, lower: np.ndarray | None, upper: np.ndarray, r: float) -> np.ndarray:
    """P(Z1 < h, lower < Z2 < upper) within about 1e-15; None is no lower limit."""
    return cdf(h, upper, r) if lower is None else cdf(h, upper, r) - cdf(h, lower, r)


def log_strip(h: np.ndarray, lower: np.ndarray | None, upper: np.ndarray, r: float) -> np.ndarray:
    """The log of `strip`, accurate however small the probability is."""
    mass = strip(h, lower, upper, r)
    out = _normal.log(mass)
    small = mass < SMALL
    if small.any():
        top = upper[small]
        bottom = np.full(len(top), -np.inf) if lower is None else lower[small]
        out[small] = _tails.log_strip(np.broadcast_to(h, upper.shape)[small], bottom, top, r)
    return out


def log_cdf(h: np.ndarray, k: np.ndarray, r: float) -> np.ndarray:
    """log P(Z1 < h, Z2 < k), with a small relative error at both ends of its range."""
    out = log_strip(h, None, k, r)
    sure = out > -1e-3
    if sure.any():
        x, y = -np.broadcast_to(h, k.shape)[sure], -k[sure]
        both = np.exp(log_strip(x, None, y, r))
        out[sure] = np.log1p(both - special.ndtr(x) - special.ndtr(y))
    return out
