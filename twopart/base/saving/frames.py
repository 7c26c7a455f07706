"""Frames, Series and indexes as their columns and labels."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from types import MappingProxyType

import numpy as np
import pandas as pd

from twopart.base.saving.columns import Column, column_of
from twopart.base.saving.scalars import Builders, Parts


def describe_index(labels: pd.Index) -> Parts:
    """The parts of an index."""
    if isinstance(labels, pd.RangeIndex):
        return "range index", [labels.start, labels.stop, labels.step, labels.name]
    if isinstance(labels, pd.MultiIndex):
        return "multi-index", [list(labels.levels), list(labels.codes), list(labels.names)]
    timed = isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex)
    return "index", [column_of(labels), labels.name, labels.freqstr if timed else None]


def index(values: Column, name: Hashable, freq: str | None = None) -> pd.Index:
    """An index of exactly the type of `values`."""
    labels = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if freq is not None:
        with suppress(ValueError):  # the name of a calendar with holidays does not rebuild it
            return type(labels)(labels, freq=freq)
    return labels


def multi_index(
    levels: Sequence[pd.Index], codes: Sequence[np.ndarray], names: Sequence[Hashable]
) -> pd.MultiIndex:
    """An index of several levels."""
    return pd.MultiIndex(levels=levels, codes=codes, names=names)


def series(
    values: Column, labels: pd.Index | None, name: Hashable, attrs: dict[Hashable, object]
) -> pd.Series:
    """A Series of exactly the type of `values`."""
    built = pd.Series(values, index=labels, name=name, dtype=values.dtype, copy=False)
    built.attrs = attrs
    return built


def frame(
    columns: Sequence[Column], names: pd.Index, labels: pd.Index, attrs: dict[Hashable, object]
) -> pd.DataFrame:
    """A frame of exactly the types of `columns`, whose names may repeat."""
    numbered = {j: series(values, None, None, {}) for j, values in enumerate(columns)}
    built = pd.DataFrame(numbered, index=pd.RangeIndex(len(labels)), copy=False)
    built.columns = names
    built.index = labels
    built.attrs = attrs
    return built


BUILDERS: Builders = MappingProxyType(
    {
        "range index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
        "multi-index": multi_index,
        "index": index,
        "series": series,
        "frame": frame,
    }
)
