"""`Estimates`: derived quantities with their joint uncertainty."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from twopart.base.exceptions import InferenceWarning, warn
from twopart.base.inference.hypotheses import critical_value, restrictions, two_sided
from twopart.base.inference.influence import complex_step
from twopart.base.report.plotting import plot_intervals
from twopart.base.report.tables import Printed, interval_headers, report
from twopart.base.types import Array, Axes, Hypothesis, Label


def standard_errors(variances: Array, values: Array) -> Array:
    """Square roots. A variance that is negative by more than rounding gives NaN, never zero."""
    negative = variances < -((1e-7 * values) ** 2) - 1e-28
    if negative.any():
        warn(
            f"Two-way clustering gives {negative.sum():,} of these estimates a negative variance, "
            "so they have no standard error. Cluster one way, on the coarser column.",
            InferenceWarning,
        )
    return np.where(negative, np.nan, np.sqrt(np.maximum(variances, 0)))


class Estimates:
    """Named estimates with a joint covariance: what every derived quantity is returned as.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        One entry per row.
    estimate, se, pvalue : float
        Those of the first row.
    df : ndarray or None
        Each row's degrees of freedom, where tests and intervals use the t distribution.
    draws : DataFrame or None
        Bootstrap or posterior draws. If there are any, intervals are their percentiles.
    failed : int
        The number of bootstrap replicates that could not be used.
    notes : list of str
        What was estimated and how. They are printed under the table.
    """

    def __init__(
        self,
        params: Array,
        cov: Array,
        names: Sequence[Label] | pd.Index,
        *,
        df: Array | float | None = None,
        title: str = "",
        notes: Sequence[str] = (),
        extra: pd.DataFrame | None = None,
    ) -> None:
        self.params = pd.Series(np.asarray(params, dtype=float), index=names, name="estimate")
        self.df = None if df is None else np.broadcast_to(df, len(self.params)).astype(float)
        self.title = title
        self.notes = list(dict.fromkeys(notes))
        self.draws: pd.DataFrame | None = None
        self.failed = 0
        self._cov = cov
        self._extra = extra  # further columns of the table
        self._posterior = False

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self.params.index, name=name)

    @property
    def bse(self) -> pd.Series:
        return self._series(standard_errors(np.diag(self._cov), self.params.to_numpy()), "se")

    @property
    def tvalues(self) -> pd.Series:
        bse = self.bse.to_numpy()
        return self._series(self.params.to_numpy() / np.where(bse > 0, bse, np.nan), "statistic")

    @property
    def pvalues(self) -> pd.Series:
        if self._posterior and self.draws is not None:  # twice the mass on the other side of zero
            tail = np.minimum((self.draws <= 0).mean(), (self.draws >= 0).mean())
            return self._series(np.minimum(2 * np.asarray(tail), 1.0), "pvalue")
        return self._series(two_sided(self.tvalues.to_numpy(), self.df), "pvalue")

    @property
    def estimate(self) -> float:
        return float(self.params.iloc[0])

    @property
    def se(self) -> float:
        return float(self.bse.iloc[0])

    @property
    def pvalue(self) -> float:
        return float(self.pvalues.iloc[0])

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of the rows."""
        return pd.DataFrame(
            self._cov, index=self.params.index, columns=self.params.index, copy=True
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of the 1 - `alpha` intervals, in columns 0 and 1."""
        half = critical_value(alpha, self.df) * self.bse.to_numpy()
        limits = np.column_stack([self.params.to_numpy() - half, self.params.to_numpy() + half])
        if self.draws is not None:
            limits = np.quantile(self.draws.to_numpy(), [alpha / 2, 1 - alpha / 2], axis=0).T
            if (gaps := np.isnan(limits[:, 0]) & np.isfinite(half)).any():
                limits[gaps] = self.draws.loc[:, gaps].quantile([alpha / 2, 1 - alpha / 2]).T
        return pd.DataFrame(limits, index=self.params.index)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear hypotheses about the rows, such as ``"extensive = intensive"``."""
        r, q = restrictions(r_matrix, [str(name) for name in self.params.index])
        used = r.any(axis=0)
        r = r[:, used]
        cov = self.cov_params().to_numpy()[np.ix_(used, used)]
        effect = r @ self.params.to_numpy()[used]
        sd = standard_errors(np.diag(r @ cov @ r.T), effect)
        statistic = (effect - q) / np.where(sd > 0, sd, np.nan)
        if self.df is None:
            return ContrastResults(effect=effect, statistic=statistic, sd=sd, distribution="norm")
        return ContrastResults(effect=effect, t=statistic, sd=sd, df_denom=self.df[used].min())

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Columns estimate, se, statistic, pvalue, ci_lower and ci_upper."""
        limits = self.conf_int(alpha).to_numpy()
        columns = {
            s.name: s.to_numpy() for s in (self.params, self.bse, self.tvalues, self.pvalues)
        }
        columns.update(ci_lower=limits[:, 0], ci_upper=limits[:, 1])
        if self._extra is not None:
            columns.update({name: column.to_numpy() for name, column in self._extra.items()})
        return pd.DataFrame(columns, index=self.params.index)

    def _table(self, alpha: float) -> pd.DataFrame:
        letter = "z" if self.df is None else "t"
        lower, upper = interval_headers(alpha)
        headers = {"se": "std err", "statistic": letter, "pvalue": f"P>|{letter}|"}
        frame = self.summary_frame(alpha)
        if self._posterior:
            frame = frame.drop(columns=["statistic", "pvalue"])
            headers = {"estimate": "mean", "se": "sd"}
        return frame.rename(columns={**headers, "ci_lower": lower, "ci_upper": upper})

    def summary(self, alpha: float = 0.05, *, tablefmt: str = "simple") -> Printed:
        """The table with its title and notes, in any format of tabulate ("latex", "html", ...)."""
        return report(self._table(alpha), self.title, self.notes, tablefmt)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """Draw the rows side by side with their intervals, and return the matplotlib axes."""
        return plot_intervals(self.params, self.conf_int(alpha), self.title, alpha, ax)

    def __len__(self) -> int:
        return len(self.params)

    def _preview(self) -> Printed:
        if len(self) <= 200:
            return self.summary()
        more = f"The first 20 of {len(self):,} rows. summary_frame() has them all."
        return report(self._table(0.05).head(20), self.title, [more, *self.notes], "simple")

    def __repr__(self) -> str:
        return str(self._preview())

    def _repr_html_(self) -> str | None:
        return self._preview().html


def from_draws(
    draws: Array,
    names: Sequence[Label],
    params: Array | None = None,
    *,
    df: Array | float | None = None,
    title: str = "",
    notes: Sequence[str] = (),
    gaps: bool = False,
) -> Estimates:
    """Bootstrap draws around the estimate `params`, or posterior draws if that is None.

    With `gaps`, each estimate rests on the draws that have it.
    """
    centre = draws.mean(axis=0) if params is None else params
    cov = np.atleast_2d(pd.DataFrame(draws).cov() if gaps else np.cov(draws, rowvar=False))
    out = Estimates(centre, cov, names, df=df, title=title, notes=notes)
    out.draws = pd.DataFrame(draws, columns=out.params.index)
    out._posterior = params is None
    return out


def transformed(
    source: Estimates,
    function: Callable[[Array], Array],
    names: Sequence[str],
    *,
    title: str,
    notes: Sequence[str],
    df: Array | None = None,
) -> Estimates:
    """An analytic function of the last axis: by the delta method, or draw by draw."""
    point = source.params.to_numpy()
    if df is None and source.df is not None:
        df = source.df.min()
    with np.errstate(all="ignore"):
        value = function(point)
        if source.draws is not None:
            draws = function(source.draws.to_numpy())
            centre = None if source._posterior else value
            return from_draws(draws, names, centre, df=df, title=title, notes=notes)
    jacobian = complex_step(function, point)
    cov = jacobian @ source._cov @ jacobian.T
    return Estimates(value, cov, names, df=df, title=title, notes=notes)


def with_covariance(source: Estimates, cov: Array) -> Estimates:
    """The same estimates with another covariance."""
    out = copy.copy(source)
    out._cov = cov
    return out
