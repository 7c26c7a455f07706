"""Rubin's rules for estimates from multiply imputed data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from twopart.base.exceptions import SpecificationError, listing
from twopart.base.inference.estimates import Estimable, Estimates, estimates_of, linear
from twopart.base.inference.functions import Named
from twopart.base.inference.hypotheses import (
    LARGE,
    JointTest,
    check_testable,
    joint_test,
    restrictions,
    wald,
)
from twopart.base.inference.parameters import Parameters
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.report.names import Patterns
from twopart.base.types import Array, Hypothesis


def barnard_rubin(share: Array, count: int, complete: Array) -> Array:
    """Degrees of freedom, given the `share` of the variance that the missing values add.

    For m = `count` imputations and v = `complete`, the complete-data degrees of freedom, 1 / df =
    share² / (m - 1) + (v + 3) / ((v + 1) v (1 - share)).
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        observed = (1 + 2 / (complete + 1)) / (complete * (1 - share))
        return 1 / (share**2 / (count - 1) + observed)


class Pooled(Estimates):
    """Estimates that are pooled over imputations. Tests and transforms are pooled in their turn.

    Over m imputations the estimate is the mean, and its variance is within + (1 + 1 / m) between.

    Attributes
    ----------
    imputations : list of Estimates
    within, between : Series
        The mean variance in one imputation, and the variance of the estimates across them.
    fmi : Series
        The fraction of information that is missing.
    """

    def __init__(self, imputations: Sequence[Estimates], df: float | None = None) -> None:
        count = len(imputations)
        first = imputations[0]
        values = np.array([each.params for each in imputations])
        self.imputations = list(imputations)
        self.df_given = df
        self._within = np.mean([each.cov_params() for each in imputations], axis=0)
        finite = np.where(np.isinf(values), np.nan, values)  # a bound at infinity has no spread
        self._added = (1 + 1 / count) * np.atleast_2d(np.cov(finite - finite[0], rowvar=False))
        complete_df = [np.full(len(first), np.inf) if e.df is None else e.df for e in imputations]
        self._complete = (
            np.min(complete_df, axis=0) if df is None else np.full(len(first), float(df))
        )
        total = self._within + self._added
        variances = np.diag(total)
        share = np.diag(self._added) / np.where(variances > 0, variances, np.inf)
        rows_df = barnard_rubin(np.nan_to_num(share), count, self._complete)
        fmi = share + (1 - share) * 2 / (rows_df + 3)
        note = (
            f"Pooled over {count} imputations by Rubin's rules; t with Barnard and Rubin's degrees "
            "of freedom. fmi is the fraction of missing information. In each imputation:"
        )
        notes = [text for each in imputations for text in each.notes]
        super().__init__(
            values.mean(axis=0),
            total,
            first.params.index,
            df=rows_df,
            title=first.title,
            notes=[note if notes else note.removesuffix(" In each imputation:"), *notes],
            extra=pd.DataFrame({"df": rows_df, "fmi": fmi}),
        )
        self.within = self._series(np.diag(self._within), "within")
        self.between = self._series(np.diag(self._added) / (1 + 1 / count), "between")
        self.fmi = self._series(fmi, "fmi")
        self.places = first.places
        self.nobs = first.nobs if len({each.nobs for each in imputations}) == 1 else None

    def _each(self, function: Callable[[Estimates], Estimates]) -> Pooled:
        return Pooled([function(each) for each in self.imputations], self.df_given)

    def transform(self, function: Callable[[pd.Series], Named]) -> Pooled:
        """The function of each imputation's estimates, pooled."""
        return self._each(lambda each: each.transform(function))

    def select(self, keep: Patterns = None, drop: Patterns = None) -> Pooled:
        """Some of the rows, as in `Estimates.select`."""
        return self._each(lambda each: each.select(keep, drop))

    def rename(self, names: Mapping[str, str] | Callable[[str], str]) -> Pooled:
        """The same estimates under other names, as in `Estimates.rename`."""
        return self._each(lambda each: each.rename(names))

    def unstack(self) -> dict[str, Estimates]:
        """The estimates of each group or block, as in `Estimates.unstack`."""
        parts = [each.unstack() for each in self.imputations]
        return {key: Pooled([part[key] for part in parts], self.df_given) for key in parts[0]}

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear hypotheses one by one, each with its own degrees of freedom."""
        r, q = restrictions(r_matrix, [str(name) for name in self.params.index])
        combinations = self._each(lambda each: linear(each, r))
        effect = combinations.params.to_numpy()
        sd = combinations.bse.to_numpy()
        df = cast(Array, combinations.df)
        statistic = (effect - q) / np.where(sd > 0, sd, np.nan)
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=df)

    def wald_test(
        self, r_matrix: Hypothesis | None = None, *, use_f: bool | None = None
    ) -> ContrastResults:
        """The joint test of Li, Raghunathan and Rubin (1991), D1, adjusted for few clusters.

        A few imputations cannot estimate a whole covariance between them, so it takes the missing
        share of information to be the same in every restriction.

        For q restrictions, D1 = d' W^-1 d / (q (1 + r)), r = (1 + 1 / m) trace(B W^-1) / q, with W
        and B the within and between covariances. Clusters add the adjustment of `joint_test`.
        """
        r, q = self._restrictions(r_matrix)
        combinations = self._each(lambda each: linear(each, r))
        complete = combinations._complete.min()
        check_testable(r, None if use_f is False else complete)
        value, rank = wald(combinations.params.to_numpy() - q, combinations._within)
        rise = (
            np.trace(combinations._added @ pseudo_inverse(np.nan_to_num(combinations._within)))
            / rank
        )
        if use_f is not False:  # the inverse of a clustered covariance is too large here as well
            rise *= 1 - (rank - 1) / complete
        test = joint_test(value / (1 + rise), rank, complete, use_f=use_f is not False)
        if use_f is False:
            return test
        t = rank * (len(self.imputations) - 1)
        with np.errstate(divide="ignore"):
            large = t * (1 + 1 / rank) * (1 + 1 / rise) ** 2 / 2
            if t > 4 and rank > 1:
                large = 4 + (t - 4) * (1 + (1 - 2 / t) / rise) ** 2
            df = 1 / (1 / large + (1 + rise) * (1 + 2 / (complete + 1)) / (complete - rank + 1))
        return JointTest(F=test.statistic, df_num=rank, df_denom=min(df, LARGE))


def pool(imputations: Iterable[Estimable], *, df: float | None = None) -> Pooled:
    """Combine the fits, or any one kind of their estimates, over multiply imputed data.

    Pool each estimate itself, as in ``pool([res.elasticity() for res in fits])``: an estimate at
    the pooled coefficients is another thing.

    Parameters
    ----------
    imputations : list of results or of Estimates
        One for each completed frame, all with the same rows.
    df : float, optional
        The degrees of freedom if nothing were missing. By default those of the clusters or the
        design, and otherwise infinite.

    Returns
    -------
    Estimates
        With Rubin's total variance and Barnard and Rubin's degrees of freedom, as in R's mice.
    """
    if isinstance(imputations, Mapping):
        imputations = imputations.values()
    given = list(imputations) if isinstance(imputations, Iterable) else [imputations]
    if len(given) < 2:
        raise SpecificationError("pool needs a list of two or more fits or Estimates.")
    if df is not None and not df > 0:
        raise SpecificationError(f"df={df!r} must be positive.")
    parts = [estimates_of(each, f"Imputation {j}") for j, each in enumerate(given, 1)]
    for number, part in enumerate(parts[1:], 2):
        if reason := _difference(parts[0], part):
            raise SpecificationError(f"Imputations 1 and {number} cannot be pooled: {reason}")
    return Pooled(parts, df)


def _difference(first: Estimates, other: Estimates) -> str | None:
    if not first.params.index.equals(other.params.index):
        odd = first.params.index.symmetric_difference(other.params.index, sort=False)
        return (
            f"their rows differ in {listing(odd) or 'order'}. Give every frame the same formula "
            "and levels, and every call the same options."
        )
    if (first.title, first.outcome) != (other.title, other.outcome):
        return (
            f"one is {first.title!r} for {first.outcome!r}, and the other {other.title!r} for "
            f"{other.outcome!r}. Pool one quantity at a time."
        )
    if (odd := first.params.index[np.isinf(first.params) != np.isinf(other.params)]).size:
        return (
            f"{listing(odd)} is infinite in only one of them, so it has no mean, and the "
            "intercepts beside it mean different things. Pool margins, marginal effects or "
            "elasticities, which are finite in both."
        )
    if isinstance(first, Parameters) and isinstance(other, Parameters):
        return first.difference_from(other)
    return None
