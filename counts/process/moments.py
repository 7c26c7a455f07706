"""Means and variances of the count, in closed form.

`entry` and `exit` are the rates before the shocks, already multiplied by the length of the
transition. Everything follows from the gamma Laplace transform E[exp(-x v)] = (1 + s x)^(-1/s),
with s = sigma2_v; weighting by v^tau only raises the shape by tau.

Below, mu = exit v, and every array has one entry per transition.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from counts.process.shocks import Shocks
from twopart.base.numerics.jit import kernel
from twopart.base.types import Array


def rates_over(log_rates: ArrayLike, elapsed: Array | float) -> Array:
    """The rates over whole transitions, from their logs per period, kept positive and finite."""
    return np.exp(np.clip(log_rates, -300.0, 300.0)) * elapsed


def log_survival(exit: Array, shocks: Shocks) -> Array:
    """The log of the chance that an incumbent is still there at the next count."""
    if not shocks.exit_varies:
        return -exit
    return -np.log1p(shocks.sigma2_v * exit) / shocks.sigma2_v


def survival(exit: Array, shocks: Shocks) -> Array:
    """An incumbent's survival probability, E[exp(-mu)] = (1 + s exit)^(-1/s)."""
    return np.exp(log_survival(exit, shocks))


def exit_share(exit: Array, shocks: Shocks) -> Array:
    """The chance that an incumbent is gone by the next count."""
    return -np.expm1(log_survival(exit, shocks))


def _lasting_share(exit: Array, shocks: Shocks) -> Array:
    """E[u (1 - exp(-mu)) / mu], the share of arrivals still there at the next count.

    It is ((1 + s exit)^p - 1) / (p s exit), with p = 1 - 1/s - tau.
    """
    if not shocks.exit_varies:
        return special.exprel(-exit)
    log_base = np.log1p(shocks.sigma2_v * exit)
    power = 1.0 - 1.0 / shocks.sigma2_v - shocks.tau
    return special.exprel(power * log_base) / special.exprel(log_base)


def entrants(entry: Array, exit: Array, shocks: Shocks) -> Array:
    """The expected number of arrivals still there at the next count."""
    return entry * _lasting_share(exit, shocks)


def rates_for(entering: Array, staying: Array, shocks: Shocks) -> tuple[Array, Array]:
    """The two rates that give these `entrants` and this `survival`."""
    exit = -np.log(staying)
    if shocks.exit_varies:
        exit = np.expm1(shocks.sigma2_v * exit) / shocks.sigma2_v
    return entering / _lasting_share(exit, shocks), exit


def _lasting_square(exit: Array, shocks: Shocks) -> Array:
    """E[(E[u | v] (1 - exp(-mu)) / mu)²]."""
    if not shocks.exit_varies:
        return special.exprel(-exit) ** 2
    log_factor = shocks.log_moment(2.0 * shocks.tau) + 2.0 * shocks.log_scale
    if log_factor > 700.0:
        return np.full_like(exit, np.inf)
    # The square is exp(-mu w) averaged over w, the sum of two uniforms. The closed form of that
    # average cancels badly, so it is integrated in y = log(1 + s mu w), where it is smooth.
    spread = np.maximum(shocks.sigma2_v * exit, 1e-150)
    decay = 1.0 / shocks.sigma2_v + 2.0 * shocks.tau - 1.0
    end = 40.0 / (decay - 1.0) if decay > 1.0 else np.inf
    middle, last = (np.minimum(np.log1p(w * spread), end) for w in (1.0, 2.0))
    total = np.zeros_like(spread)
    for low, high in ((0.0, middle), (middle, last)):
        for point, weight in zip(*special.roots_sh_legendre(32), strict=True):
            y = low + (high - low) * point
            w = np.expm1(y) / spread
            total += weight * (high - low) / spread * np.minimum(w, 2.0 - w) * np.exp(-decay * y)
    return math.exp(log_factor) * total


def variance_terms(entry: Array, exit: Array, shocks: Shocks) -> tuple[Array, Array, Array]:
    """The coefficients of 1, N and N² in the variance of the count that follows a count of N.

    With S = exp(-mu) and M = entry u (1 - S) / mu, they are

        E[M] + Var(M),    E[S (1 - S)] + 2 Cov(S, M),    Var(S).
    """
    stay = survival(exit, shocks)
    share = _lasting_share(exit, shocks)
    var_stay = np.zeros_like(stay)
    if shocks.exit_varies:
        spread = shocks.sigma2_v * exit
        excess = np.log1p(spread**2 / (1.0 + 2.0 * spread)) / shocks.sigma2_v
        var_stay = survival(2.0 * exit, shocks) * -np.expm1(-excess)
    covariance = 2.0 * _lasting_share(2.0 * exit, shocks) - share * (1.0 + stay)
    var_share = (1.0 + shocks.dispersion) * _lasting_square(exit, shocks) - share**2
    return (
        entry * share + entry**2 * var_share,
        stay * exit_share(exit, shocks) - var_stay + 2.0 * entry * covariance,
        var_stay,
    )


@kernel
def _recur(first: Array, start: Array, keep: Array, add: Array) -> Array:
    path = np.empty(len(keep))
    level = 0.0
    for i in range(len(keep)):
        level = (start[i] if first[i] else level) * keep[i] + add[i]
        path[i] = level
    return path


def run_forward(first: Array, start: Array, keep: Array, add: Array) -> Array:
    """Return x[i] = keep[i] x[i - 1] + add[i], with start[i] for x[i - 1] wherever first[i]."""
    start, keep, add = (np.array(x, dtype=float) for x in (start, keep, add))
    return _recur(np.array(first, dtype=bool), start, keep, add)


def path_moments(
    first: Array, start: Array, entry: Array, exit: Array, shocks: Shocks
) -> tuple[Array, Array]:
    """The mean and variance of consecutive counts, given only the count where each run starts.

    With c0, c1 and c2 from `variance_terms`, and m and V the previous mean and variance:

        mean = survival m + entrants,    variance = (survival² + c2) V + c0 + c1 m + c2 m².
    """
    stay = survival(exit, shocks)
    mean = run_forward(first, start, stay, entrants(entry, exit, shocks))
    before = np.where(first, start, np.roll(mean, 1))
    constant, linear, square = variance_terms(entry, exit, shocks)
    added = constant + before * (linear + before * square)
    return mean, run_forward(first, np.zeros_like(mean), stay**2 + square, added)
