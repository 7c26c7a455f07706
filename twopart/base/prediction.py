"""Row-wise predictions with standard errors and intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from twopart.base.estimates import Estimates, standard_errors
from twopart.base.exceptions import DataError, MissingDataError, describe_rows
from twopart.base.hypotheses import critical_value
from twopart.base.linalg import Array, RowMatrix, chunks
from twopart.base.memory import memory_limit
from twopart.base.threads import serial_blas


def spread(values: Array, complete: Array) -> Array:
    """Values for the complete rows, put back among all rows with NaN in the others."""
    if complete.all():
        return values
    out = np.full((len(complete), *values.shape[1:]), np.nan)
    out[complete] = values
    return out


def require_complete(index: pd.Index, complete: Array) -> None:
    """Refuse to average over new rows of which some have no prediction."""
    if not complete.all():
        raise MissingDataError(
            f"The new data have missing values in {describe_rows(index, ~complete)}. "
            "Fill them in or drop them before averaging."
        )


class RowEstimates(Estimates):
    """`Estimates` with one row per row of the data, whose joint covariance is built on request.

    As in statsmodels, `predicted` and `predicted_mean` are the values and `se_mean` their errors.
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
    """

    def __init__(
        self,
        values: Array,
        gradient: RowMatrix,
        basis: Array,
        cov: Array,
        complete: Array,
        index: pd.Index,
        *,
        scale: str,
        df: float | None,
        title: str,
        notes: Sequence[str],
    ) -> None:
        super().__init__(spread(values, complete), cov, index, df=df, title=title, notes=notes)
        self._gradient, self._basis, self._complete, self._scale = gradient, basis, complete, scale
        variance = np.empty(len(values))
        with serial_blas(len(cov)):
            for rows in chunks(len(values)):
                part = gradient.dense(rows) @ basis
                variance[rows] = np.einsum("ij,ij->i", part @ cov, part)
        self._bse = spread(standard_errors(variance, values), complete)

    def cov_params(self) -> pd.DataFrame:
        """The joint covariance of the predictions, rows by rows."""
        self._require_memory(len(self._cov))
        gradient = spread(self._gradient.times(self._basis), self._complete)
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
