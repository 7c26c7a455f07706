"""Sums over the rows by which a change of the data between two passes is noticed.

Each column becomes one number a row, and the fingerprint is the matrix Z'Z of those numbers and a
constant. It does not depend on the order of the rows, which Dask's shuffles do not keep. Its cross
products change if values move to other rows. Text, categories, dates and whole numbers are hashed.
Other numbers enter as they are, since Dask may recompute them with other rounding errors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.numerics.threads import PASS_ROWS
from twopart.base.types import Array, Label

_TOLERANCE = 1e-11  # of the square root of the two columns' sums of squares
_LARGEST = 1e100  # so that squares stay finite
_MISSING = -0.7310585786300049  # any number that data are unlikely to hold


@dataclass(frozen=True)
class Fingerprint:
    """The cross `products` of a constant and the columns `names`, in that order."""

    names: tuple[Label, ...]
    products: Array

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Fingerprint:
        """That of a partition's columns, and of the named levels of its index."""
        columns = dict(frame.items())
        for name in frame.index.names:
            if name is not None and name not in columns:
                columns[name] = pd.Series(frame.index.get_level_values(name))
        encoders = [_encoder(column) for column in columns.values()]
        products = np.zeros((len(columns) + 1, len(columns) + 1))
        for start in range(0, len(frame), PASS_ROWS):
            numbers = np.ones((len(products), min(PASS_ROWS, len(frame) - start)))
            for row, encode in zip(numbers[1:], encoders, strict=True):
                row[:] = encode(slice(start, start + PASS_ROWS))
            products += numbers @ numbers.T
        return cls(tuple(columns), products)

    @property
    def nobs(self) -> int:
        return int(self.products[0, 0])

    def __add__(self, other: Fingerprint) -> Fingerprint:
        if self.names == other.names:
            return Fingerprint(self.names, self.products + other.products)
        names = self._shared(other)  # an empty partition's index may have no name
        if not (self.nobs and other.nobs):
            return self if self.nobs else other
        return Fingerprint(names, self._among(names) + other._among(names))

    def changed_columns(self, other: Fingerprint) -> list[Label]:
        """Those of the columns in both whose values differ, or have moved to other rows."""
        names = self._shared(other)
        ours, theirs = self._among(names), other._among(names)
        norms = np.sqrt(np.diag(ours))
        differs = np.abs(ours - theirs) > _TOLERANCE * np.outer(norms, norms)
        changed = (differs[0] | np.diag(differs))[1:]
        if not changed.any():
            counts = differs.sum(axis=0)[1:]
            changed = counts == counts.max(initial=1)
        return [name for name, is_changed in zip(names, changed, strict=True) if is_changed]

    def _shared(self, other: Fingerprint) -> tuple[Label, ...]:
        return tuple(name for name in self.names if name in other.names)

    def _among(self, names: tuple[Label, ...]) -> Array:
        positions = [0, *(self.names.index(name) + 1 for name in names)]
        return self.products[np.ix_(positions, positions)]


def _encoder(column: pd.Series) -> Callable[[slice], Array]:
    """A function from some rows to the finite numbers that stand for the column's values there."""
    if column.dtype.kind in "iub" and not column.hasnans:
        integers = column.to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64)
        return lambda rows: _uniform(integers[rows])
    if column.dtype.kind == "f":
        floats = column.to_numpy(float, na_value=np.nan)
        if _are_whole(floats[:100]) and _are_whole(floats):  # perhaps long ids
            return lambda rows: _uniform(_finite(floats[rows]) + 0.0)  # -0.0 + 0.0 is 0.0
        return lambda rows: _finite(floats[rows])
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "mM":
        return lambda rows: _uniform(column.to_numpy()[rows])
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists or dicts, which no model reads
        return lambda rows: np.zeros(1)
    labels = np.asarray(distinct.astype(str), dtype=object)
    table = np.append(_uniform(labels), _MISSING)
    return lambda rows: table[codes[rows]]


def _are_whole(floats: Array) -> bool:
    return not (np.rint(floats) > floats).any() and not (np.rint(floats) < floats).any()


def _finite(floats: Array) -> Array:
    if floats.min() >= -_LARGEST and floats.max() <= _LARGEST:
        return floats
    return np.where(np.abs(floats) <= _LARGEST, floats, _MISSING)


def _uniform(values: Array) -> Array:
    """A hash of each value, between -1 and 1."""
    return pd.util.hash_array(values, categorize=False).view(np.int64) / 2.0**63
