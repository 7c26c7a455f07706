"""Linear hypotheses about a vector of estimates."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import patsy
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from twopart.base.exceptions import InferenceWarning, SpecificationError, listing, warn
from twopart.base.numerics.linalg import unit_scale
from twopart.base.types import Array, Hypothesis

LARGE = 1e12  # degrees of freedom that stand for infinity, which scipy's F does not take


class TooManyRestrictionsError(SpecificationError):
    """The clusters are too few for a joint test."""


class JointTest(ContrastResults):
    """statsmodels' result of an F or chi-squared test, which prints as a paper would quote it."""

    @property
    def outcome(self) -> str:
        """Such as ``F(2, 44) = 3.10, p = 0.0550``."""
        df = [self.df_num, self.df_denom] if self.distribution == "F" else [self.df_denom]
        shown = ", ".join("inf" if d >= LARGE / 2 else f"{round(d, 1):.10g}" for d in df)
        statistic = np.asarray(self.statistic).item()
        return f"{self.distribution}({shown}) = {statistic:.2f}, p = {float(self.pvalue):.4f}"

    def summary(self, xname: None = None, alpha: float = 0.05, title: str | None = None) -> str:
        return f"{title or 'Wald test'}: {self.outcome}"

    def __repr__(self) -> str:
        return self.summary()


def restrictions(hypothesis: Hypothesis, names: Sequence[str]) -> tuple[Array, Array]:
    """R and q of R @ params = q, from a string, a matrix or a pair, as statsmodels takes them."""
    if isinstance(hypothesis, list) and not all(isinstance(h, str) for h in hypothesis):
        hypothesis = np.asarray(hypothesis, dtype=float)
    if isinstance(hypothesis, list):
        hypothesis = ", ".join(map(str, hypothesis))
    known = list(names)
    for j in sorted(range(len(known)), key=lambda j: -len(known[j])):
        # patsy would read the start of a name such as 2010.total as a number.
        if isinstance(hypothesis, str) and re.match(r"[-+(\d].*[^\d.,e+-]", known[j]):
            pattern = rf"(?<![\w.]){re.escape(known[j])}(?![\w\[])"
            known[j] = f"row_{j}_"
            hypothesis = re.sub(pattern, known[j], hypothesis)
    try:
        parsed = patsy.DesignInfo(known).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError) as error:
        raise SpecificationError(
            f"The hypothesis cannot be read: {error}\nThe names are {listing(names, 12)}."
        ) from None
    return parsed.coefs, parsed.constants[:, 0]


def wald(difference: Array, cov: Array) -> tuple[float, int]:
    """The Wald statistic d' V^- d and the rank of V, for `difference` d (q,) and `cov` V (q, q).

    The rank is judged on the correlations, so that units do not matter.
    """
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


def check_testable(r: Array, df: float | None) -> None:
    """Refuse more independent restrictions than the covariance has degrees of freedom."""
    if df is not None and len(r) > df and (count := np.linalg.matrix_rank(r)) > df:
        raise TooManyRestrictionsError(
            f"A joint test of {count} restrictions needs as many degrees of freedom, and the "
            f"clusters or the design give {df:g}. Test fewer restrictions at a time."
        )


def joint_test(value: float | Array, rank: int, df: float | None, *, use_f: bool) -> JointTest:
    """The test of a Wald statistic for `rank` restrictions.

    As an F it is Hotelling's, which allows for a covariance with only `df` degrees of freedom:
    value * (df - rank + 1) / (rank * df) is F(rank, df - rank + 1).
    """
    if not use_f:
        return JointTest(
            chi2=value, df_denom=rank, statistic=value, distribution="chi2", distargs=(rank,)
        )
    df = LARGE if df is None else min(df, LARGE)
    left = df - rank + 1
    return JointTest(F=value * left / (rank * df), df_num=rank, df_denom=left)


def critical_value(alpha: float, df: Array | float | None) -> Array:
    """The two-sided critical value of the t distribution, or of the normal if `df` is None."""
    if not 0 < alpha < 1:
        raise SpecificationError(f"alpha={alpha!r} must lie between 0 and 1: 0.05 for 95%.")
    return stats.norm.isf(alpha / 2) if df is None else stats.t.isf(alpha / 2, df)


def two_sided(statistic: Array, df: Array | float | None) -> Array:
    """Two-sided p-values of t statistics, or of z statistics if `df` is None."""
    size = np.abs(statistic)
    return 2 * (stats.norm.sf(size) if df is None else stats.t.sf(size, df))
