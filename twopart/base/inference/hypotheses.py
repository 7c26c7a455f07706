"""Linear hypotheses about a vector of estimates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import patsy
from scipy import stats

from twopart.base.exceptions import InferenceWarning, SpecificationError, listing, warn
from twopart.base.numerics.linalg import unit_scale
from twopart.base.types import Array, Hypothesis


def restrictions(hypothesis: Hypothesis, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of R @ params = q, from a string, a matrix or a pair, as statsmodels takes them."""
    if isinstance(hypothesis, list) and not all(isinstance(h, str) for h in hypothesis):
        hypothesis = np.asarray(hypothesis, dtype=float)
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise SpecificationError(
            f"The hypothesis cannot be read: {error}\nThe names are {listing(names, 12)}."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


def wald(difference: Array, cov: Array) -> tuple[float, int]:
    """The Wald statistic and its rank, judged on the correlations so that units do not matter."""
    if not np.isfinite(cov).all():
        return np.nan, len(difference)
    scale = unit_scale(cov)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    kept = values > 1e-13 * max(values[-1], 1.0)
    if not kept.all():
        warn(
            f"The covariance of the {len(kept)} restrictions has rank {kept.sum()}, so the test "
            "covers only that many. Some are redundant or on a bound, or the clusters are too few.",
            InferenceWarning,
        )
    if not kept.any():
        return np.nan, len(difference)
    rotated = vectors[:, kept].T @ (difference / scale)
    return float(rotated @ (rotated / values[kept])), int(kept.sum())


def critical_value(alpha: float, df: Array | float | None) -> Array:
    """The two-sided critical value of the t distribution, or of the normal if `df` is None."""
    if not 0 < alpha < 1:
        raise SpecificationError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 for 95%.")
    return stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)


def two_sided(statistic: Array, df: Array | float | None) -> Array:
    """Two-sided p-values of t statistics, or of z statistics if `df` is None."""
    size = np.abs(statistic)
    return 2 * (stats.norm.sf(size) if df is None else stats.t.sf(size, df))
