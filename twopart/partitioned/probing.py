"""Trying a user's function on a few rows, to learn whether a partition can compute it alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from twopart.base.data.frames import frame_of, normalize
from twopart.base.exceptions import collected_warnings
from twopart.base.types import Array, Column, is_vector

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

RowFunction = Callable[[pd.DataFrame], Column]
_PROBE_ROWS = 40
_MIXED_ROWS = 200
_SINGLES = 12  # rows that are tried alone


def probe_of(data: DataFrame) -> pd.DataFrame:
    """Made-up rows with the columns of `data`, on which the user's expressions can be tried."""
    from dask.dataframe.utils import make_meta, meta_nonempty

    frame = meta_nonempty(make_meta(data)).iloc[np.arange(_PROBE_ROWS) % 2].copy()
    ranks = np.arange(_PROBE_ROWS) * 17 % _PROBE_ROWS + 1
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind in "iuf":
            frame.isetitem(j, pd.array(np.roll(ranks, j), dtype=dtype))
    return frame


def _telling(column: pd.Series) -> Array:
    """A few rows with different values: among them the extremes, and a gap."""
    rows = [0, len(column) // 2, len(column) - 1, column.isna().argmax()]
    if column.dtype.kind in "biuf" and column.notna().any():
        rows += [column.argmin(), column.argmax()]
    return np.unique(rows)


def _mixed(frame: pd.DataFrame) -> pd.DataFrame:
    """New combinations of a few values of each column, so that rows agree in some and not in all.

    No sample of a large panel would hold two rows of one person, which grouping needs to show.
    """
    rng = np.random.default_rng(0)
    index = pd.RangeIndex(_MIXED_ROWS)
    if frame.index.name is not None:
        index = frame.index[rng.choice(_telling(frame.index.to_series()), _MIXED_ROWS)]
    drawn = ((name, own.iloc[rng.choice(_telling(own), len(index))]) for name, own in frame.items())
    return frame_of({name: own.set_axis(index) for name, own in drawn}, index)


def _is_local(function: RowFunction, frame: pd.DataFrame, singles: int) -> bool:
    """Whether some of the rows get the same values alone as among all."""

    def values(rows: Sequence[int]) -> pd.Series:
        with collected_warnings(), np.errstate(all="ignore"):
            found = function(frame.iloc[rows].copy())
        return normalize(pd.Series(list(found) if is_vector(found) else [found] * len(rows)))

    def agrees(rows: Sequence[int]) -> bool:
        try:
            own = values(rows)
        except Exception:
            return False
        theirs = whole.iloc[rows].reset_index(drop=True)
        if not own.isna().equals(theirs.isna()):
            return False
        own, theirs = own.dropna(), theirs.dropna()
        if own.dtype.kind in "biuf" and theirs.dtype.kind in "biuf":
            return bool(np.allclose(own.astype(float), theirs.astype(float), 1e-9, 1e-14))
        return own.astype(str).tolist() == theirs.astype(str).tolist()

    try:
        whole = values(range(len(frame)))
    except Exception:  # the rows may not suit it; a real fault shows when it is used
        return True
    ranked = np.argsort(pd.factorize(whole.astype(str), sort=True)[0], kind="stable").tolist()
    quarter = len(ranked) // 4 + 1
    alone = np.unique(np.linspace(0, len(ranked) - 1, singles).astype(int))
    probes = [ranked[:quarter], ranked[-quarter:], ranked[::-2], *([ranked[j]] for j in alone)]
    return all(map(agrees, probes))


def is_rowwise(function: RowFunction, frame: pd.DataFrame) -> bool:
    """Whether a row's value is free of the other rows, as far as trials on `frame` can show."""
    spaced = frame.iloc[:: len(frame) // 400 + 1]
    return _is_local(function, spaced, 2) and _is_local(function, _mixed(frame), _SINGLES)
