"""Each person's log-likelihood under bivariate Student errors (Marchenko and Genton, 2012).

t(x; df) and T(x; df) are Student's density and distribution function. The indexes u and v and the
channels are as in `normal`. `u` and `errors` = y - v have an entry per person.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from selection.normal import student
from twopart.base.estimation.likelihood import Terms
from twopart.base.types import Array


def _probit(w: Array, df: float, order: int) -> tuple[Array, Array, Array]:
    """log T(w) and its two derivatives."""
    log = student.log_cdf(w, df)
    if order == 0:
        return log, log, log
    hazard = np.exp(student.log_pdf(w, df) - log)
    return log, hazard, -hazard * (hazard + (df + 1) * w / (df + w * w))


def _unselected(u: Array, df: float, order: int) -> Terms:
    log, hazard, curvature = _probit(-u, df, order)
    return Terms(log, [-hazard] if order else [], {(0, 0): curvature} if order == 2 else {})


def _selected(u: Array, errors: Array, sigma: float, rho: float, df: float, order: int) -> Terms:
    """With df held. The channels are u, v, sigma and rho, numbered 0, 1, 3 and 4."""
    s = math.sqrt((1 - rho) * (1 + rho))
    z = errors / sigma
    spread = df + z * z
    q = np.sqrt((df + 1) / spread)
    w = q * (u + rho * z) / s
    log_cdf, hazard, curvature = _probit(w, df + 1, order)
    log = log_cdf + student.log_pdf(z, df) - math.log(sigma)
    if order == 0:
        return Terms(log, [], {})
    fall = z / spread  # minus the derivative of log q in z
    w_u = q / s
    w_z = rho * w_u - fall * w
    w_rho = q * (z + rho * u) / s**3
    by_z = hazard * w_z - (df + 1) * fall
    first = [hazard * w_u, -by_z / sigma, -(by_z * z + 1) / sigma, hazard * w_rho]
    if order == 1:
        return Terms(log, first, {})
    fall_z = (df - z * z) / spread**2
    uz = (curvature * w_z - hazard * fall) * w_u
    zz = curvature * w_z**2 - hazard * (fall * (rho * w_u + w_z) + fall_z * w) - (df + 1) * fall_z
    z_rho = curvature * w_z * w_rho + hazard * (q / s**3 - fall * w_rho)
    second = {
        (0, 0): curvature * w_u**2,
        (0, 1): -uz / sigma,
        (0, 3): -uz * z / sigma,
        (0, 4): (curvature * w_rho + hazard * rho / s**2) * w_u,
        (1, 1): zz / sigma**2,
        (1, 3): (zz * z + by_z) / sigma**2,
        (1, 4): -z_rho / sigma,
        (3, 3): ((zz * z + 2 * by_z) * z + 1) / sigma**2,
        (3, 4): -z_rho * z / sigma,
        (4, 4): curvature * w_rho**2 + hazard * (q * u / s**3 + 3 * rho * w_rho / s**2),
    }
    return Terms(log, first, second)


def _with_df(held: Callable[[float, int], Terms], df: float, order: int, channel: int) -> Terms:
    """Add derivatives in df at position `channel`, by finite differences in 1 / df."""
    here = held(df, order)
    if order == 0:
        return here
    lowest, middle, step = student.neighbours(df)
    below = held(1 / lowest, order - 1)
    above = held(1 / (middle + step), order - 1)
    centre = here.value if middle == 1 / df else held(1 / middle, 0).value
    curvature = (above.value - 2 * centre + below.value) / step**2
    slope = (above.value - below.value) / (2 * step) + (1 / df - middle) * curvature
    first = [*here.first[:channel], -slope / df**2, *here.first[channel:]]
    if order == 1:
        return Terms(here.value, first, {})
    second = {**here.second, (channel, channel): (curvature / df + 2 * slope) / df**3}
    for j, (high, low) in enumerate(zip(above.first, below.first, strict=True)):
        pair = (j, channel) if j < channel else (channel, j + 1)
        second[pair] = (low - high) / (2 * step * df**2)
    return Terms(here.value, first, second)


def unselected(u: Array, df: float, order: int) -> Terms:
    """log T(-u; df), for people who are not selected. Channels: u, df."""
    return _with_df(partial(_unselected, u), df, order, 1)


def selected(u: Array, errors: Array, df: float, sigma: float, rho: float, order: int) -> Terms:
    """Log-likelihood terms of selected people. Channels: u, v, df, sigma, rho.

    log L = log T(w; df + 1) + log t(z; df) - log sigma, where z = errors / sigma and
    w = (u + rho z) sqrt((df + 1) / ((df + z²) (1 - rho²))).
    """
    return _with_df(partial(_selected, u, errors, sigma, rho), df, order, 2)
