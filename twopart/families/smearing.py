"""Returning a lognormal fit to levels: E[y | y > 0] = exp(x'b + v'c), with c estimated after b.

v is a constant for "duan" and "normal", and the regressors for "heteroskedastic".
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy.special import logsumexp

from twopart.base.exceptions import ConvergenceWarning, warn
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array
from twopart.families.glm import Gamma

Retransform = Literal["duan", "normal", "heteroskedastic"]
RETRANSFORMS = {
    "duan": "Duan's smearing factor",
    "normal": "the normal factor exp(s²/2)",
    "heteroskedastic": "a smearing factor that is log-linear in the regressors",
}
UNCONVERGED = "The heteroskedastic smearing factor did not converge. Use retransform='duan'."


def estimate(kind: Retransform, resid: Array, x: Matrix, weights: Array, inflation: float) -> Array:
    """c, from the residuals e (n,) of log y in the positive rows. `inflation` is n / (n - k).

    It is log mean(exp(e)) for "duan" (Duan 1983), inflation * mean(e²) / 2 for "normal", and the
    coefficients of a gamma regression of exp(e) on `x` (n, k) for "heteroskedastic".
    """
    if kind == "duan":
        return np.array([logsumexp(resid, b=weights / weights.sum())])
    if kind == "normal":
        return np.array([np.average(resid**2, weights=weights) * inflation / 2])
    optimum = Gamma().maximize(np.exp(resid), x, weights, None, 100)
    if not optimum.converged:
        warn(UNCONVERGED, ConvergenceWarning)
    return optimum.params


def equation(
    kind: Retransform, resid: Array, log_factor: Array, inflation: float
) -> tuple[Array, Array, Array]:
    """Each row's estimating equation for c, and its derivatives in x'b and in v'c."""
    if kind == "normal":
        return inflation * resid**2 / 2 - log_factor, -inflation * resid, np.full(len(resid), -1.0)
    ratio = np.exp(resid - log_factor)
    return ratio - 1, -ratio, -ratio
