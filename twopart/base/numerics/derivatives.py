"""Each row's first and second derivatives in the parameters, held as factors of the designs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.memory import check_dense
from twopart.base.numerics.threads import fill_chunks, sum_chunks
from twopart.base.types import Array, Rows


class Block:
    """Some columns of a `RowMatrix`: each row of `matrix` times that row's `factor`.

    Without a matrix it is the single column `factor`.
    """

    def __init__(self, columns: Rows, factor: Array, matrix: Matrix | Array | None = None) -> None:
        self.columns = columns
        self.factor = factor
        self.matrix = Matrix.ones(len(factor)) if matrix is None else Matrix.of(matrix).linear

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Block(**state)))  # a pickle may hold an array as the matrix

    def with_factor(self, factor: Array) -> Block:
        return Block(self.columns, factor, self.matrix)


@dataclass(frozen=True)
class RowMatrix:
    """A rows-by-parameters matrix, held as a sum of blocks that share the design matrices.

    Scores and gradients of index models have this form. Blocks may overlap; they add up.
    """

    width: int
    blocks: Sequence[Block]

    @classmethod
    def side_by_side(cls, parts: Sequence[RowMatrix]) -> RowMatrix:
        """The columns of each of the `parts` in turn."""
        *starts, width = accumulate((part.width for part in parts), initial=0)
        blocks = [
            Block(start + np.arange(part.width)[block.columns], block.factor, block.matrix)
            for start, part in zip(starts, parts, strict=True)
            for block in part.blocks
        ]
        return cls(width, blocks)

    def __len__(self) -> int:
        return len(self.blocks[0].factor)

    def take(self, rows: Rows) -> RowMatrix:
        blocks = [Block(b.columns, b.factor[rows], b.matrix.take(rows)) for b in self.blocks]
        return RowMatrix(self.width, blocks)

    def scaled(self, factor: Array | float) -> RowMatrix:
        """Each row times `factor`."""
        return RowMatrix(self.width, [b.with_factor(b.factor * factor) for b in self.blocks])

    def __add__(self, other: RowMatrix) -> RowMatrix:
        return self._merged(other, np.add)

    def __sub__(self, other: RowMatrix) -> RowMatrix:
        return self._merged(other, np.subtract)

    def _merged(self, other: RowMatrix, operation: np.ufunc) -> RowMatrix:
        blocks = list(self.blocks)
        for new in other.blocks:
            for position, old in enumerate(blocks):
                if old.matrix is new.matrix and old.columns is new.columns:
                    blocks[position] = old.with_factor(operation(old.factor, new.factor))
                    break
            else:
                blocks.append(new if operation is np.add else new.with_factor(-new.factor))
        return RowMatrix(self.width, blocks)

    def total(self, weights: Array | None = None) -> Array:
        """The weighted sum of the rows."""

        def part(rows: slice) -> Array:
            out = np.zeros(self.width)
            for b in self.blocks:
                factor = b.factor[rows] if weights is None else b.factor[rows] * weights[rows]
                out[b.columns] += factor @ b.matrix.take(rows)
            return out

        return sum_chunks(part, len(self))

    def by_group(self, codes: Array, count: int, weights: Array | None = None) -> Array:
        """The weighted sum of the rows of each group."""
        if count == 1:
            return self.total(weights)[None]
        out = np.zeros((count, self.width))
        for b in self.blocks:
            factor = b.factor if weights is None else b.factor * weights
            out[:, b.columns] += b.matrix.sums(factor, codes, count)
        return out

    def times(self, right: Array) -> Array:
        """The matrix product with `right`."""
        out = np.zeros((len(self), right.shape[1]))

        def part(rows: slice) -> None:
            for b in self.blocks:
                out[rows] += b.factor[rows, None] * (b.matrix.take(rows) @ right[b.columns])

        fill_chunks(part, len(self), 8192)
        return out

    def dense(self) -> Array:
        """An ordinary array."""
        check_dense(len(self), self.width)
        out = np.zeros((len(self), self.width))
        for b in self.blocks:
            out[:, b.columns] += b.factor[:, None] * b.matrix.dense()
        return out

    def gram(self) -> Array:
        """The sum of the outer products of the rows."""
        cells = [
            Cell(a.columns, b.columns, a.matrix, a.factor * b.factor, b.matrix, mirrored=a is not b)
            for position, a in enumerate(self.blocks)
            for b in self.blocks[position:]
        ]
        return RowHessian(self.width, cells).total()


@dataclass(frozen=True)
class Cell:
    """A block of a `RowHessian`: each row adds its `factor` times outer(left, right).

    A `mirrored` cell stands on the other side of the diagonal as well.
    """

    rows: Rows
    columns: Rows
    left: Matrix
    factor: Array
    right: Matrix
    mirrored: bool = False


@dataclass(frozen=True)
class RowHessian:
    """A parameters-by-parameters matrix for each row, held as a sum of cells."""

    width: int
    cells: Sequence[Cell]

    def total(self) -> Array:
        """The sum over the rows."""
        return self.by_group(None, 1)[0]

    def by_group(self, codes: Array | None, count: int) -> Array:
        """The sum over the rows of each group, stacked along the first axis."""
        out = np.zeros((count, self.width, self.width))
        positions = np.arange(self.width)
        for cell in self.cells:
            rows = cell.rows
            columns = cell.columns
            if not (isinstance(rows, slice) and isinstance(columns, slice)):
                rows = positions[rows][:, None]
                columns = positions[columns]
            block = cell.left.grams(cell.factor, codes, count, cell.right)
            out[:, rows, columns] += block
            if cell.mirrored:
                out.swapaxes(1, 2)[:, rows, columns] += block
        return out
