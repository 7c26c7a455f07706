"""Bivariate normal probabilities too small for a difference of distribution functions.

Each is a one-dimensional integral of a positive, log-concave function, summed in logs around
its mode, so the relative accuracy does not depend on how small the probability is.
"""

import math

import numpy as np

from selection.normal.univariate import LOG_ROOT_2PI
from twopart.base.numerics.jit import kernel
from twopart.base.types import Array

_NODES, _WEIGHTS = (np.ascontiguousarray(a) for a in np.polynomial.legendre.leggauss(16))
_PANELS = np.array([0.0, 0.1, 0.35, 1.0])
_NEGLIGIBLE = 36.0  # the integrand is cut off this far below its mode, in logs
_GOLDEN = 0.3819660112501051

Lines = tuple[float, float, float, float]


@kernel
def _log_cdf(x: float) -> float:
    if x > -35.0:
        return math.log(0.5 * math.erfc(-x * 0.7071067811865476))
    q = 1.0 / (x * x)
    series = q * (-1.0 + q * (3.0 + q * (-15.0 + q * (105.0 - 945.0 * q))))
    return -0.5 * x * x - LOG_ROOT_2PI - math.log(-x) + math.log1p(series)


@kernel
def _log_integrand(w: float, lines: Lines) -> float:
    """log of exp(-w²/2) (Φ(upper) - Φ(lower)), where both limits are straight lines in w."""
    lower = lines[0] + lines[1] * w
    upper = lines[2] + lines[3] * w
    if not lower < upper:
        return -np.inf
    low = min(lower, -upper)
    high = min(upper, -lower)
    out = _log_cdf(high)
    if low > -np.inf:
        out += math.log(-math.expm1(min(_log_cdf(low) - out, 0.0)))
    return out - 0.5 * w * w


@kernel
def _mode(start: float, stop: float, lines: Lines) -> tuple[float, float]:
    """The approximate mode of the log integrand and its value there, by golden section."""
    margin = min(1.0, 0.5 * (stop - start))
    best = min(max(0.0, start + margin), stop - margin)
    height = _log_integrand(best, lines)
    reach = math.sqrt(-2.0 * height) + 1.0  # the integrand is below exp(-w²/2)
    left = max(start, -reach)
    right = min(stop, reach)
    at_left = at_right = -np.inf
    for _ in range(80):
        if height - min(at_left, at_right) < 0.5 or (right - left) * reach < 0.5:
            break
        if right - best > best - left:
            trial = best + _GOLDEN * (right - best)
        else:
            trial = best - _GOLDEN * (best - left)
        value = _log_integrand(trial, lines)
        if value > height:
            best, trial = trial, best
            height, value = value, height
        if trial > best:
            right = trial
            at_right = value
        else:
            left = trial
            at_left = value
    return best, height


@kernel
def _log_integral(start: float, stop: float, lines: Lines) -> float:
    """log of the integral of φ(w) (Φ(upper) - Φ(lower)), by Gauss-Legendre around the mode."""
    if not start < stop:
        return -np.inf
    centre, height = _mode(start, stop, lines)
    if not height > -np.inf:
        return -np.inf
    total = 0.0
    for end in (start, stop):
        span = math.copysign(min(abs(end - centre), 10.0), end - centre)
        for _ in range(60):
            if not _log_integrand(centre + 0.6 * span, lines) < height - _NEGLIGIBLE:
                break
            span *= 0.6
        for panel in range(len(_PANELS) - 1):
            half = 0.5 * span * (_PANELS[panel + 1] - _PANELS[panel])
            middle = centre + span * _PANELS[panel] + half
            for j in range(len(_NODES)):
                value = _log_integrand(middle + half * _NODES[j], lines)
                total += abs(half) * _WEIGHTS[j] * math.exp(value - height)
    return height + math.log(total) - LOG_ROOT_2PI


@kernel
def log_strip(h: Array, lower: Array, upper: Array, r: float) -> Array:
    """log P(Z1 < h, lower < Z2 < upper) for standard normals with correlation r."""
    out = np.empty(len(h))
    s = math.sqrt((1.0 - r) * (1.0 + r))
    for i in range(len(h)):
        a, b = (lower[i], upper[i]) if r >= 0 else (-upper[i], -lower[i])
        c = abs(r)
        if c < s:
            out[i] = _log_integral(-np.inf, h[i], (a / s, -c / s, b / s, -c / s))
        else:
            # Z2 = c Z1 + s W. Given W the limits on Z1 move slowly, even as c nears 1.
            # The upper one is h until W reaches the kink.
            first = (a - c * h[i]) / s
            kink = (b - c * h[i]) / s
            out[i] = np.logaddexp(
                _log_integral(first, kink, (a / c, -s / c, h[i], 0.0)),
                _log_integral(kink, np.inf, (a / c, -s / c, b / c, -s / c)),
            )
    return out
