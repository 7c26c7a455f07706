"""Partitions of a sample's rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.types import Array, Column, Columns, Label, Rows


@dataclass(frozen=True)
class Groups:
    """A partition of the sample's rows: a code per row and a label per group."""

    name: str
    codes: Array
    labels: Sequence[Label]

    @classmethod
    def single(cls, rows: int) -> Groups:
        """All the rows as one group."""
        return cls("", np.zeros(rows, np.intp), [0])

    def __len__(self) -> int:
        return len(self.labels)

    def crossed(self, other: Groups) -> Groups:
        """The partition into the nonempty cells of this one by `other`."""
        codes, cells = pd.factorize(self.codes * len(other) + other.codes, sort=True)
        labels = [f"{self.labels[c // len(other)]}, {other.labels[c % len(other)]}" for c in cells]
        return Groups(f"{self.name}, {other.name}", codes, labels)

    def parents(self, codes: Array) -> Array | None:
        """Each group's value of `codes`, or None if that varies within a group."""
        parents = np.empty(len(self), dtype=codes.dtype)
        parents[self.codes] = codes
        return parents if np.array_equal(parents[self.codes], codes) else None

    def inside(self, other: Groups, rows: Rows = slice(None)) -> Array:
        """Whether each group's `rows` lie in a single group of `other`."""
        codes = self.codes[rows]
        theirs = other.codes[rows]
        one = np.zeros(len(self), theirs.dtype)
        one[codes] = theirs
        return np.bincount(codes, theirs != one[codes], len(self)) == 0

    def centres(self, values: Array, at: str, weights: Array) -> Array:
        """The weighted "mean" or "median" of each row's group."""
        codes = self.codes
        if at == "mean":
            return (np.bincount(codes, weights * values) / np.bincount(codes, weights))[codes]
        medians = np.empty(len(self))
        for group in range(len(self)):
            order = np.flatnonzero(codes == group)[np.argsort(values[codes == group])]
            share = np.cumsum(weights[order]) / weights[order].sum()
            middle = np.searchsorted(share, [0.5 - 1e-12, 0.5 + 1e-12])
            medians[group] = values[order[middle]].mean()
        return medians[codes]

    def matches(self, other: Groups) -> bool:
        """Whether both divide the rows alike."""
        return len(self) == len(other) and self.parents(other.codes) is not None


def column_specs(spec: Columns) -> list[Column]:
    """Split what may be several columns (a list, a frame, a 2-D array) into single ones."""
    if isinstance(spec, pd.DataFrame):
        return [spec.iloc[:, j] for j in range(spec.shape[1])]
    if isinstance(spec, np.ndarray) and spec.ndim == 2:
        return list(spec.T)
    if isinstance(spec, list | tuple) and 0 < len(spec) <= 4:
        return list(spec)
    return [spec]
