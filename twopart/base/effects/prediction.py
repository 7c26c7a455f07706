"""Row-wise predictions with standard errors and intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from twopart.base.design.design import new_rows
from twopart.base.effects.surface import Scale, Surface
from twopart.base.exceptions import DataError, MissingDataError, describe_rows
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import critical_value
from twopart.base.inference.table import standard_errors
from twopart.base.inference.uncertainty import Spread
from twopart.base.numerics.linalg import CHUNK
from twopart.base.numerics.memory import memory_limit
from twopart.base.numerics.threads import map_chunks
from twopart.base.types import Array, Label, NewData
from twopart.base.vcov.influence import RowValues


def spread(values: Array, complete: Array) -> Array:
    """Values for the complete rows, put back among all rows with NaN in the others."""
    if complete.all():
        return values
    out = np.full((len(complete), *values.shape[1:]), np.nan)
    out[complete] = values
    return out


@dataclass(frozen=True)
class Placement:
    """Where predictions stand among the user's rows: their labels, and which are complete.

    `bare` says that the user works with arrays, and gets arrays back.
    """

    index: pd.Index
    complete: Array
    bare: bool = False

    def spread(self, values: Array) -> Array:
        return spread(values, self.complete)

    def labelled(self, values: Array, name: Label = None) -> pd.Series | Array:
        """Values for the complete rows as the user should see them."""
        values = self.spread(values)
        return values if self.bare else pd.Series(values, index=self.index, name=name)

    def require_complete(self) -> None:
        """Refuse to average over new rows of which some have no prediction."""
        if not self.complete.all():
            raise MissingDataError(
                f"The new data have missing values in {describe_rows(self.index, ~self.complete)}. "
                "Fill them in or drop them before averaging.",
                rows=self.index[~self.complete],
            )


def on_new_rows(surface: Surface, exog: NewData) -> tuple[Surface, Placement]:
    """The surface on the complete rows of `exog`, and where those stand."""
    frame, complete, index = new_rows(exog, surface.designs, [*surface.absorbed, *surface.held])
    bare = isinstance(exog, np.ndarray | list | tuple)
    return surface.on(frame), Placement(index, complete, bare)


class RowEstimates(Estimates):
    """`Estimates` with one row per row of the data, whose joint covariance is built on request.

    As in statsmodels, `predicted` and `predicted_mean` are the values, and `se_mean` is `bse`.
    """

    _bse: Array

    @property
    def bse(self) -> pd.Series:
        return self._series(self._bse, "se")

    @property
    def predicted(self) -> pd.Series:
        return self.params

    predicted_mean = predicted
    se_mean = bse

    def _require_memory(self, columns: int) -> None:
        if 24.0 * len(self) * (len(self) + columns) > memory_limit():
            raise DataError(
                f"The covariance of {len(self):,} predictions does not fit in memory. Predict "
                "fewer rows, or pass average=True."
            )


class Prediction(RowEstimates):
    """`Estimates` with one row per row of the data.

    Intervals are for the expected value, not for a new outcome. They are built on the log scale
    for a positive mean and on the logit scale for a probability. As in statsmodels, `predicted`
    and `predicted_mean` are the values and `se_mean` their standard errors.

    A prediction m with gradient g has se = sqrt(g' V g). For a critical value c its limits on those
    scales are m exp(±c se / m) and expit(logit(m) ± c se / (m (1 - m))).
    """

    def __init__(
        self, rows: RowValues, errors: Spread, where: Placement, *, scale: Scale, title: str
    ) -> None:
        assert rows.gradient is not None
        values = where.spread(rows.values)
        super().__init__(
            values, errors.cov, where.index, df=errors.df, title=title, notes=[errors.note]
        )
        self._gradient = rows.gradient
        self._basis = errors.basis
        self._complete = where.complete
        self._scale = scale

        def variance(part: slice) -> Array:
            slopes = self._gradient.take(part).times(errors.basis)
            return np.einsum("ij,ij->i", slopes @ errors.cov, slopes)

        variances = np.concatenate(list(map_chunks(variance, len(rows.values), CHUNK)))
        self._bse = where.spread(standard_errors(variances, rows.values))
        if errors.cancelled is not None:
            withholding = errors.cancelled.of_rows(rows.gradient, where.index[where.complete])
            self.notes += withholding.notes
            if withholding.withheld is not None:
                self._bse[np.flatnonzero(where.complete)[withholding.withheld]] = np.nan

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of the predictions, rows by rows."""
        self._require_memory(len(self._cov))
        gradient = spread(self._gradient.times(self._basis), self._complete)
        gradient[np.isnan(self._bse)] = np.nan
        index = self.params.index
        return pd.DataFrame(gradient @ self._cov @ gradient.T, index=index, columns=index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of the 1 - `alpha` intervals, in columns 0 and 1."""
        df = None if self.df is None or not len(self) else self.df[0]
        value = self.params.to_numpy()[:, None]
        half = critical_value(alpha, df) * self._bse[:, None] * [-1, 1]
        limits = value + half
        with np.errstate(all="ignore"):
            if self._scale == "log":
                limits = np.where(value > 0, value * np.exp(half / value), limits)
            elif self._scale == "logit":
                inside = (value > 0) & (value < 1)
                limits = np.where(inside, expit(logit(value) + half / (value * (1 - value))), value)
        return pd.DataFrame(limits, index=self.params.index)
