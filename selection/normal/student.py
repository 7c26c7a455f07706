"""Student's distribution, for one number of degrees of freedom however large."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from selection.normal.univariate import LOG_ROOT_2PI
from twopart.base.types import Array

_STEP = 1e-4  # in 1 / df
_TINY = 1e-290


def log_pdf(x: Array, df: float) -> Array:
    """log Γ((df + 1) / 2) - log Γ(df / 2) - log(df π) / 2 - (df + 1) log(1 + x² / df) / 2."""
    if df > 100:  # the difference of log gammas would cancel
        constant = -1 / (4 * df) + 1 / (24 * df**3) - 1 / (20 * df**5) - LOG_ROOT_2PI
    else:
        constant = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.log(df * math.pi) / 2
    return constant - (df + 1) / 2 * np.log1p(x * x / df)


def log_cdf(x: Array, df: float) -> Array:
    mass = special.stdtr(df, x)
    out = np.log(np.maximum(mass, _TINY))
    if (far := mass < _TINY).any():  # the first term of the tail's expansion
        tail = x[far]
        out[far] = log_pdf(tail, df) + np.log((1 + tail * tail / df) / -tail)
    return out


def neighbours(df: float) -> tuple[float, float, float]:
    """Three values of 1 / df for differences: the lowest, the middle one, and their spacing.

    The distribution has no closed derivative in df, and is smooth in its inverse down to 0.
    """
    middle = max(1 / df, 1.01 * _STEP)
    step = _STEP * max(middle, 1.0)
    return middle - step, middle, step
