"""A term's values on a few rows, kept so as to notice if the term later computes something else."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from types import ModuleType

import numpy as np
import pandas as pd

from twopart.base.data.frames import frame_of
from twopart.base.saving.functions import is_library
from twopart.base.types import Array

_SPACED_ROWS = 100
_MOST_LEVELS = 300
_MADE_UP_ROWS = 50
_FEWEST_SHARING = 10  # rows that must share a value before it identifies no individual
_TOLERANCE = 1e-7  # other processors round differently, also in single precision


@dataclass(frozen=True, eq=False)
class Checksum:
    """Weighted `sums` of a term's values on some `rows`, which are the sample's or `made_up`.

    The values themselves are not kept, since a function may look up private data.
    """

    rows: pd.DataFrame
    sums: Array
    made_up: bool

    def agrees(self, values: Array) -> bool:
        """Whether `values`, of shape (rows, columns), are those that were summed."""
        difference = np.abs(weighted_sums(values) - self.sums)
        return bool((difference <= _TOLERANCE * self.sums[[1, 1, 2]]).all())


def weighted_sums(values: Array) -> Array:
    """The sums of the finite values, of their sizes, and of the indicators of the others."""
    flat = values.ravel()
    weights = 1 + np.sqrt(2) * np.arange(len(flat)) % 1  # all different, so that a swap shows
    finite = np.isfinite(flat)
    terms = weights[finite] * flat[finite]
    return np.array([terms.sum(), np.abs(terms).sum(), weights[~finite].sum()])


def may_change(objects: Iterable[object]) -> bool:
    """Whether any of the objects that a term names is more than a constant or a library."""
    return not all(
        isinstance(value, int | float | str | np.number | np.ufunc)
        or (isinstance(value, ModuleType) and is_library(vars(value)))
        for value in objects
    )


def sample_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced rows, and rows with each column's extremes and its first distinct values."""
    frame = frame.reset_index(drop=True)
    positions = [np.linspace(0, len(frame) - 1, _SPACED_ROWS).astype(int)]
    for _, column in frame.items():
        positions.append(np.flatnonzero(~column.duplicated())[:_MOST_LEVELS])
        if column.dtype.kind in "iuf":
            positions.append(np.array([column.argmin(), column.argmax()]))
    return frame.iloc[np.unique(np.concatenate(positions))].reset_index(drop=True)


def made_up_rows(frame: pd.DataFrame) -> pd.DataFrame | None:
    """Rows that are like the sample's but describe nobody; None if a column allows no such rows."""
    columns = {}
    for position, (name, column) in enumerate(frame.items()):
        values = _anonymous_values(column)
        if not len(values):
            return None
        order = np.roll(np.arange(_MADE_UP_ROWS), 7 * position) * len(values) // _MADE_UP_ROWS
        columns[name] = values.iloc[order]
    return frame_of(columns, pd.RangeIndex(_MADE_UP_ROWS))


def _anonymous_values(column: pd.Series) -> pd.Series:
    """The common values of a column with few; else its quantiles, coarsely rounded."""
    codes, distinct = pd.factorize(column, sort=column.dtype.kind != "O")
    if len(distinct) <= 2 * _MADE_UP_ROWS:
        is_common = np.bincount(codes[codes >= 0], minlength=len(distinct)) >= _FEWEST_SHARING
        if is_common.any():
            common = pd.Series(distinct[is_common])
            is_categorical = isinstance(common.dtype, pd.CategoricalDtype)
            return common.cat.remove_unused_categories() if is_categorical else common
    if column.dtype.kind not in "iufM":
        return column.iloc[:0]
    quantiles = column.quantile(np.linspace(0.02, 0.98, _MADE_UP_ROWS))
    if column.dtype.kind == "M":
        rounded = quantiles.dt.floor("30D", ambiguous=False, nonexistent="shift_forward")
    else:
        rounded = quantiles.map(lambda value: float(f"{value:.2g}")).astype(column.dtype)
    return rounded[rounded.between(column.min(), column.max())]
