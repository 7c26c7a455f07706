"""A table of estimates: their standard errors and intervals, printed or drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.exceptions import InferenceWarning, warn
from twopart.base.inference.hypotheses import critical_value, two_sided
from twopart.base.report.names import Patterns, Place, picked
from twopart.base.report.plots import plot_rows
from twopart.base.report.table_packages import Column, Tabled
from twopart.base.report.tables import Printed, exponentiated, interval_headers, report
from twopart.base.types import Array, Axes, Label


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


@dataclass(frozen=True)
class RowDraws:
    """The draws from which one row gets its interval and, in a posterior, its p-value."""

    values: Array
    posterior: bool


class Table(Tabled):
    """The part of `Estimates` that reports them."""

    # These defaults also serve older pickles.
    nobs: int | None = None
    is_share: Array | bool = False  # for each row, whether its interval stops at 0 and 1
    _places: Sequence[Place] | None = None
    _row_draws: Sequence[RowDraws | None] | None = None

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
    def places(self) -> Sequence[Place]:
        if self._places is None:
            return [Place(str(name), nobs=self.nobs) for name in self.params.index]
        return self._places

    @places.setter
    def places(self, places: Sequence[Place]) -> None:
        self._places = places

    @property
    def outcome(self) -> str:
        return ", ".join(dict.fromkeys(p.outcome for p in self._places or () if p.outcome))

    @property
    def model(self) -> Column:
        return Column(self.outcome or "estimate", [str(name) for name in self.params.index])

    def _drawn(self) -> Sequence[RowDraws | None]:
        """Each row's own draws, or nothing if no row has any. A stack's rows may differ."""
        if self._row_draws is not None or self.draws is None:
            return self._row_draws or ()
        return [RowDraws(column, self._posterior) for column in self.draws.to_numpy().T]

    @property
    def bse(self) -> pd.Series:
        return self._series(standard_errors(np.diag(self._cov), self.params.to_numpy()), "se")

    @property
    def tvalues(self) -> pd.Series:
        bse = self.bse.to_numpy()
        return self._series(self.params.to_numpy() / np.where(bse > 0, bse, np.nan), "statistic")

    @property
    def pvalues(self) -> pd.Series:
        pvalues = two_sided(self.tvalues.to_numpy(), self.df)
        for j, draws in enumerate(self._drawn()):
            if draws is not None and draws.posterior and not np.isnan(draws.values).any():
                # Twice the mass on the other side of zero.
                pvalues[j] = 2 * min((draws.values <= 0).mean(), (draws.values >= 0).mean(), 0.5)
        return self._series(pvalues, "pvalue")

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
        for j, draws in enumerate(self._drawn()):
            if draws is not None and np.isfinite(half[j]):
                limits[j] = np.nanquantile(draws.values, [alpha / 2, 1 - alpha / 2])
        limits = np.where(np.reshape(self.is_share, (-1, 1)), limits.clip(0, 1), limits)
        return pd.DataFrame(limits, index=self.params.index)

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

    def summary(
        self,
        alpha: float = 0.05,
        *,
        tablefmt: str = "simple",
        keep: Patterns = None,
        drop: Patterns = None,
        eform: bool = False,
    ) -> Printed:
        """The table with its title and notes, in any format of tabulate ("latex", "html", ...).

        It also has `as_latex`, `as_html` and `as_csv`. `keep` and `drop` are as in `select`.
        `eform` shows the exponentials of the estimates and of their limits.
        """
        table = self._table(alpha)
        if keep is not None or drop is not None:
            table = table.iloc[picked(list(table.index), keep, drop)]
        return report(exponentiated(table) if eform else table, self.title, self.notes, tablefmt)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """Draw the estimates with their intervals, and return the matplotlib axes.

        Groups and the blocks of a stack stand side by side. Margins are drawn along the numeric
        column of their grid that has the most values, with a line for each value of the others.
        """
        values = np.column_stack([self.params, self.conf_int(alpha)])
        return plot_rows(self.places, values, self.title, alpha, ax)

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
