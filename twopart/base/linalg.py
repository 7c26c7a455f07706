"""Array kernels that never copy a whole design matrix and do not depend on its units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from twopart.base.threads import serial_blas

Array = NDArray[Any]

CHUNK = 4096  # rows at a time, so that temporaries stay in the processor's cache


def chunks(n: int, size: int = CHUNK) -> Iterator[slice]:
    """Consecutive slices that cover `n` rows."""
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def gram(x: Array, weights: Array | None = None, z: Array | None = None) -> Array:
    """x' diag(weights) z, with z = x by default."""
    z = x if z is None else z
    total = np.zeros((x.shape[1], z.shape[1]))
    with serial_blas(x.shape[1]):
        if weights is None:
            return x.T @ z
        for rows in chunks(len(x)):
            total += x[rows].T @ (z[rows] * weights[rows, None])
    return total


def group_grams(
    x: Array, weights: Array, codes: Array, count: int, z: Array | None = None
) -> Array:
    """`gram` within each of `count` groups, stacked along the first axis."""
    used = np.flatnonzero(weights)
    keys = codes[used].astype(np.min_scalar_type(count))  # small integers get a radix sort
    order = used[np.argsort(keys, kind="stable")]
    ends = np.cumsum(np.bincount(keys, minlength=count))
    out = np.zeros((count, x.shape[1], x.shape[1] if z is None else z.shape[1]))
    with serial_blas(x.shape[1]):
        for group, members in enumerate(np.split(order, ends[:-1])):
            for part in chunks(len(members)):
                rows = members[part]
                left = x.take(rows, axis=0)
                right = left if z is None else z.take(rows, axis=0)
                out[group] += left.T @ (right * weights[rows, None])
    return out


def group_sums(x: Array, codes: Array, count: int, weights: Array | None = None) -> Array:
    """Weighted sums of the rows of `x` within each of `count` groups."""
    if x.ndim == 1:
        return np.bincount(codes, x if weights is None else x * weights, minlength=count)
    n = len(codes)
    entries = np.ones(n) if weights is None else weights
    indicator = sparse.csc_array((entries, codes, np.arange(n + 1)), shape=(count, n))
    return (indicator @ x.reshape(n, -1)).reshape(count, *x.shape[1:])


def unit_scale(matrix: Array) -> Array:
    """The vector s for which matrix / outer(s, s) has ones, in size, on its diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(scale > 0, scale, 1.0)


def inverse(matrix: Array) -> Array:
    """The inverse of a matrix whose rows and columns may be in very different units."""
    scale = np.outer(unit_scale(matrix), unit_scale(matrix))
    return np.linalg.inv(matrix / scale) / scale


def pseudo_inverse(matrix: Array) -> Array:
    """A generalised inverse of a symmetric matrix that does not depend on its units."""
    scale = np.outer(unit_scale(matrix), unit_scale(matrix))
    return np.linalg.pinv(matrix / scale, 1e-12, hermitian=True) / scale


@dataclass(frozen=True)
class Block:
    """Some columns of a `RowMatrix`: each row of `matrix` times that row's `factor`.

    `matrix=None` stands for a single column of ones.
    """

    columns: slice | Array
    factor: Array
    matrix: Array | None = None


class RowMatrix:
    """A rows-by-parameters matrix, held as a sum of blocks that share the design matrices.

    Scores and gradients of index models have this form. Blocks may overlap; they add up.
    """

    def __init__(self, width: int, blocks: list[Block]) -> None:
        self.width = width
        self.blocks = blocks

    @classmethod
    def from_dense(cls, matrix: Array) -> RowMatrix:
        return cls(matrix.shape[1], [Block(slice(None), np.ones(len(matrix)), matrix)])

    def __len__(self) -> int:
        return len(self.blocks[0].factor)

    def scaled(self, factor: Array | float) -> RowMatrix:
        """Each row times `factor`."""
        return RowMatrix(
            self.width, [Block(b.columns, b.factor * factor, b.matrix) for b in self.blocks]
        )

    def __add__(self, other: RowMatrix) -> RowMatrix:
        return self._merged(other, 1)

    def __sub__(self, other: RowMatrix) -> RowMatrix:
        return self._merged(other, -1)

    def _merged(self, other: RowMatrix, sign: int) -> RowMatrix:
        blocks, operation = list(self.blocks), np.add if sign > 0 else np.subtract
        for new in other.blocks:
            for position, old in enumerate(blocks):
                if old.matrix is new.matrix and old.columns is new.columns:
                    blocks[position] = Block(
                        old.columns, operation(old.factor, new.factor), old.matrix
                    )
                    break
            else:
                blocks.append(new if sign > 0 else Block(new.columns, -new.factor, new.matrix))
        return RowMatrix(self.width, blocks)

    def total(self, weights: Array | None = None) -> Array:
        """The weighted sum of the rows."""
        out = np.zeros(self.width)
        with serial_blas():
            for rows in chunks(len(self), 2 * CHUNK):  # blocks that share a matrix read it once
                for b in self.blocks:
                    factor = b.factor[rows] if weights is None else b.factor[rows] * weights[rows]
                    out[b.columns] += factor.sum() if b.matrix is None else factor @ b.matrix[rows]
        return out

    def by_group(self, codes: Array, count: int, weights: Array | None = None) -> Array:
        """The weighted sum of the rows of each group."""
        if count == 1:
            return self.total(weights)[None]
        out = np.zeros((count, self.width))
        for b in self.blocks:
            factor = b.factor if weights is None else b.factor * weights
            if b.matrix is None:
                out[:, b.columns] += group_sums(factor, codes, count)[:, None]
            else:
                out[:, b.columns] += group_sums(b.matrix, codes, count, factor)
        return out

    def times(self, right: Array) -> Array:
        """The matrix product with `right`."""
        out = np.zeros((len(self), right.shape[1]))
        with serial_blas(self.width):
            for rows in chunks(len(self)):
                for b in self.blocks:
                    part = (
                        right[b.columns] if b.matrix is None else b.matrix[rows] @ right[b.columns]
                    )
                    out[rows] += b.factor[rows, None] * part
        return out

    def dense(self, rows: slice = slice(None)) -> Array:
        """The given rows as an ordinary array."""
        out = np.zeros((len(self.blocks[0].factor[rows]), self.width))
        for b in self.blocks:
            factor = b.factor[rows, None]
            out[:, b.columns] += factor if b.matrix is None else factor * b.matrix[rows]
        return out

    def gram(self) -> Array:
        """The sum of the outer products of the rows."""
        total = np.zeros((self.width, self.width))
        with serial_blas(self.width):
            for rows in chunks(len(self)):
                part = self.dense(rows)
                total += part.T @ part
        return total
