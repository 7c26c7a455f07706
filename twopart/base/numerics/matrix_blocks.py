"""The ways in which some columns of a design matrix are stored."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import sparse

from twopart.base.numerics.linalg import gram, group_grams, group_sums
from twopart.base.numerics.threads import fill_chunks
from twopart.base.types import Array, Rows


class Columns(Protocol):
    """What a `Matrix` asks of its blocks."""

    @property
    def width(self) -> int: ...

    def take(self, rows: Rows) -> Columns: ...

    def select(self, columns: Array) -> Columns: ...

    def scaled(self, factor: Array | float) -> Columns:
        """Each row times its factor."""

    def times(self, coefficients: Array) -> Array:
        """The product with a vector or a matrix."""

    def total(self, weights: Array) -> Array:
        """The weighted sum of the rows."""

    def sums(self, weights: Array, codes: Array, count: int) -> Array:
        """`total` within each of `count` groups."""

    def dense(self) -> Array: ...


@dataclass(frozen=True)
class Dense:
    """Ordinary columns. A value that every row shares may be broadcast, and then costs nothing."""

    values: Array

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def _is_constant(self) -> bool:
        return len(self.values) > 1 and not self.values.strides[0]

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle keeps the broadcast, so that sums round alike in every process."""
        if self._is_constant:
            return _constant, (self.values[:1].copy(), len(self.values))
        return Dense, (self.values,)

    def take(self, rows: Rows) -> Dense:
        if isinstance(rows, slice):
            return Dense(self.values[rows])
        if self._is_constant:
            return _constant(self.values[:1], len(rows))
        out = np.empty((len(rows), self.width))
        source = np.ascontiguousarray(self.values, float)
        fill_chunks(lambda part: source.take(rows[part], 0, out[part], "wrap"), len(rows))
        return Dense(out)

    def select(self, columns: Array) -> Dense:
        return Dense(self.values.take(columns, axis=1))

    def scaled(self, factor: Array | float) -> Dense:
        return Dense(self.values * np.reshape(factor, (-1, 1)))

    def magnitudes(self) -> Dense:
        return Dense(np.abs(self.values))

    def times(self, coefficients: Array) -> Array:
        if self._is_constant:
            shape = (len(self.values), *coefficients.shape[1:])
            return np.broadcast_to(self.values[0] @ coefficients, shape)
        if self.width == 1 and coefficients.ndim == 1:
            return self.values[:, 0] * coefficients[0]
        return self.values @ coefficients

    def total(self, weights: Array) -> Array:
        return weights.sum() * self.values[0] if self._is_constant else weights @ self.values

    def sums(self, weights: Array, codes: Array, count: int) -> Array:
        if self._is_constant:
            return np.outer(np.bincount(codes, weights, count), self.values[0])
        return group_sums(self.values, codes, count, weights)

    def dense(self) -> Array:
        return self.values


def _constant(row: Array, length: int) -> Dense:
    return Dense(np.broadcast_to(row, (length, row.shape[1])))


@dataclass(frozen=True)
class Categorical:
    """Dummies, or dummies times one variable `scale`, stored as one integer code per row.

    `codes` gives the column of each row's one entry. It is `width` in a row that has none.
    """

    codes: Array
    width: int
    scale: Array | None = None

    def weighted(self, weights: Array) -> Array:
        """Each row's entry times its weight."""
        return weights if self.scale is None else weights * self.scale

    def take(self, rows: Rows) -> Categorical:
        scale = None if self.scale is None else self.scale[rows]
        return Categorical(self.codes[rows], self.width, scale)

    def select(self, columns: Array) -> Categorical:
        if np.array_equal(columns, np.arange(self.width)):
            return self
        recoded = np.full(self.width + 1, len(columns))
        recoded[columns] = np.arange(len(columns))
        return Categorical(recoded[self.codes], len(columns), self.scale)

    def scaled(self, factor: Array | float) -> Categorical:
        return replace(self, scale=self.weighted(np.broadcast_to(factor, self.codes.shape)))

    def magnitudes(self) -> Categorical:
        return self if self.scale is None else replace(self, scale=np.abs(self.scale))

    def times(self, coefficients: Array) -> Array:
        padded = np.concatenate([coefficients, np.zeros((1, *coefficients.shape[1:]))])
        return self.weighted(padded.take(self.codes, axis=0).T).T

    def total(self, weights: Array) -> Array:
        return np.bincount(self.codes, self.weighted(weights), self.width + 1)[:-1]

    def sums(self, weights: Array, codes: Array, count: int) -> Array:
        size = self.width + 1
        sums = np.bincount(codes * size + self.codes, self.weighted(weights), count * size)
        return sums.reshape(count, size)[:, :-1]

    def dense(self) -> Array:
        out = np.zeros((len(self.codes), self.width + 1))
        out[np.arange(len(out)), self.codes] = 1.0 if self.scale is None else self.scale
        return out[:, :-1]


@dataclass(frozen=True)
class Lookup:
    """Columns that are the same in all rows of a level: row i is ``table[codes[i]]``."""

    codes: Array
    table: Array

    @property
    def width(self) -> int:
        return self.table.shape[1]

    def take(self, rows: Rows) -> Lookup:
        return Lookup(self.codes[rows], self.table)

    def select(self, columns: Array) -> Lookup:
        return Lookup(self.codes, self.table[:, columns])

    def scaled(self, factor: Array | float) -> Dense:
        return Dense(self.dense()).scaled(factor)

    def magnitudes(self) -> Lookup:
        return Lookup(self.codes, np.abs(self.table))

    def times(self, coefficients: Array) -> Array:
        if len(self.codes) < len(self.table):
            return self.dense() @ coefficients
        return (self.table @ coefficients).take(self.codes, axis=0)

    def total(self, weights: Array) -> Array:
        return np.bincount(self.codes, weights, len(self.table)) @ self.table

    def sums(self, weights: Array, codes: Array, count: int) -> Array:
        if count * len(self.table) <= 8 * len(codes):
            return Categorical(self.codes, len(self.table)).sums(weights, codes, count) @ self.table
        return (
            sparse.coo_array((weights, (codes, self.codes)), (count, len(self.table))) @ self.table
        )

    def dense(self) -> Array:
        return self.table.take(self.codes, axis=0)


def cross(left: Columns, weights: Array, right: Columns, codes: Array | None, count: int) -> Array:
    """left' diag(weights) right within each group, or as one group if `codes` is None.

    A product with dummies is a sum by level.
    """
    if isinstance(left, Categorical) and left is right:
        out = np.zeros((count, left.width, left.width))
        diagonal = np.arange(left.width)
        out[:, diagonal, diagonal] = _sums(left, left.weighted(weights), codes, count)
        return out
    if isinstance(left, Categorical):
        size = left.width + 1
        cells = left.codes if codes is None else codes * size + left.codes
        sums = right.sums(left.weighted(weights), cells, count * size)
        return sums.reshape(count, size, right.width)[:, :-1]
    if left.width == 1:
        return _sums(right, weights * left.dense()[:, 0], codes, count)[:, None]
    if isinstance(right, Categorical) or right.width == 1:
        return cross(right, weights, left, codes, count).swapaxes(1, 2)
    other = None if right is left else right.dense()
    if codes is None:
        return gram(left.dense(), weights, other)[None]
    return group_grams(left.dense(), weights, codes, count, other)


def _sums(block: Columns, weights: Array, codes: Array | None, count: int) -> Array:
    return block.total(weights)[None] if codes is None else block.sums(weights, codes, count)
