"""Sums that partitions add up, by the cells of the markets, clusters and groups.

The pilot has a row in every cell, so the ordinary code finds all their labels there. A partition's
rows then get their codes by way of their cells.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from twopart.base.data.limits import check_by
from twopart.base.data.sample import Sample
from twopart.base.exceptions import DataError
from twopart.base.numerics.linalg import group_sums
from twopart.base.types import Array, Column

T = TypeVar("T")


def added(*parts: T) -> T:
    """Tuples and dicts add item by item, all else by `+`. None is a partition without rows."""
    given = [part for part in parts if part is not None]
    if not given:
        return parts[0]
    if isinstance(first := given[0], dict):
        tables = cast("list[dict[object, object]]", given)
        return cast(T, {key: added(*(table[key] for table in tables)) for key in first})
    if isinstance(first, tuple):
        return cast(T, tuple(map(added, *cast("list[tuple[object, ...]]", given))))
    return functools.reduce(operator.add, given)


@dataclass(frozen=True)
class Keyed:
    """Sums for those of many groups that some rows lie in. `codes` are distinct and sorted."""

    codes: Array
    values: Array

    def __add__(self, other: Keyed) -> Keyed:
        if np.array_equal(self.codes, other.codes):
            return Keyed(self.codes, self.values + other.values)
        present = Present.of(np.concatenate([self.codes, other.codes]))
        return present.sums(np.concatenate([self.values, other.values]))

    def dense(self, count: int) -> Array:
        """A row for each of all `count` groups."""
        out = np.zeros((count, *self.values.shape[1:]))
        out[self.codes] = self.values
        return out


@dataclass(frozen=True)
class Present:
    """The groups that some rows lie in, and each row's `codes` among those."""

    groups: Array
    codes: Array

    @classmethod
    def of(cls, codes: Array) -> Present:
        present = np.bincount(codes) > 0
        return cls(np.flatnonzero(present), (np.cumsum(present) - 1)[codes])

    def __len__(self) -> int:
        return len(self.groups)

    def keyed(self, sums: Array) -> Keyed:
        return Keyed(self.groups, sums)

    def sums(self, values: Array) -> Keyed:
        return self.keyed(group_sums(values, self.codes, len(self)))


@dataclass(frozen=True)
class Key:
    """A column's name or a function of the frame, and the option that gave it."""

    spec: Column
    role: str


def crossed(columns: Sequence[pd.Series | Array], rows: int) -> Array:
    """A code for each combination of values, in their order of appearance."""
    codes = np.zeros(rows, np.intp)
    for j, column in enumerate(columns):
        column_codes, values = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + column_codes)[0] if j else column_codes
    return codes


def firsts(codes: Array) -> Array:
    """The first row of each code that occurs, in the order of the codes."""
    rows = np.full(codes.max(initial=-1) + 1, -1)
    rows[codes[::-1]] = np.arange(len(codes))[::-1]
    return rows[rows >= 0]


def key_columns(sample: Sample, keys: Sequence[Key]) -> list[pd.Series]:
    columns = [sample.complete(key.spec, key.role) for key in keys]
    for key, column in zip(keys, columns, strict=True):
        if key.role == "by":  # a measurement would make every row a cell
            check_by("by", str(column.name), column.unique().tolist(), None)
    return columns


def _labels(columns: Sequence[pd.Series], rows: Array) -> pd.MultiIndex:
    def plain(column: pd.Series) -> pd.Index:
        values = column.iloc[rows]
        return pd.Index(values.to_numpy(), dtype=None if values.dtype.kind in "iuf" else object)

    return pd.MultiIndex.from_arrays([plain(column) for column in columns])


@dataclass(frozen=True)
class Cells:
    """The `labels` of all cells. `first` has a row of the pilot for each."""

    keys: Sequence[Key]
    labels: pd.MultiIndex | None
    first: Array

    @classmethod
    def of(cls, sample: Sample, keys: Sequence[Key]) -> Cells:
        columns = key_columns(sample, keys)
        first = firsts(crossed(columns, len(sample)))
        return cls(keys, _labels(columns, first) if keys else None, first)

    def __len__(self) -> int:
        return len(self.first)

    def codes(self, sample: Sample) -> Array:
        """Each row's cell."""
        if self.labels is None:
            return np.zeros(len(sample), np.intp)
        columns = [sample.complete(key.spec, key.role) for key in self.keys]
        row_codes = crossed(columns, len(sample))
        positions = self.labels.get_indexer(_labels(columns, firsts(row_codes)))
        if (positions < 0).any():
            raise changed_data("a group that the first did not")
        return positions[row_codes]


def changed_data(what: str) -> DataError:
    return DataError(
        f"This pass over the Dask frame found {what}, so its data are changing. Write it to "
        "Parquet, and build the model again on those files."
    )
