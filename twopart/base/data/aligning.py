"""Matching a user's vector to the rows of a frame."""

from __future__ import annotations

import numpy as np
import pandas as pd

from twopart.base.data.frames import (
    UNLABELLED,
)
from twopart.base.exceptions import (
    DataError,
)
from twopart.base.types import Array


def aligned(values: pd.Series, role: str, source: pd.DataFrame, positions: Array) -> pd.Series:
    """A vector's values for the rows `positions` of `source`."""
    index = source.index
    kept = index if len(positions) == len(index) and in_order(positions) else index[positions]
    if isinstance(values, pd.Series):
        series = values.rename(role) if values.name is None else values
        if series.index.equals(index):
            return series.iloc[positions]
        if series.index.equals(kept):
            return series
        if source.attrs.get(UNLABELLED) and len(series) == len(index):
            return series.set_axis(index).iloc[positions]
        if series.index.is_unique and index.is_unique and kept.isin(series.index).all():
            return series.reindex(kept)
        raise DataError(
            f"The index of the {role} Series {series.name!r} does not match that of the data. Give "
            "it the data's index, or pass .to_numpy() to match rows by position."
        )
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    if np.ndim(values) != 1 or len(values) not in (len(index), len(kept)):
        raise DataError(
            f"{role} has shape {np.shape(values)}, but the data have {len(index):,} rows. "
            "Give one value per row, or the name of a column."
        )
    series = pd.Series(values, name=role)
    return (series.iloc[positions] if len(series) == len(index) else series).set_axis(kept)


def in_order(positions: Array) -> bool:
    return bool((np.diff(positions) > 0).all())
