"""`Matrix`: a design matrix that is used through its products, and is never built whole."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.matrix_blocks import Categorical, Dense, Lookup, cross
from twopart.base.numerics.memory import check_dense
from twopart.base.numerics.threads import PASS_ROWS, fill_chunks, sum_chunks
from twopart.base.types import Array, Rows


@dataclass(frozen=True)
class Placed:
    """A block, and the columns of the matrix in which it stands."""

    columns: Array
    block: Dense | Categorical | Lookup

    @property
    def place(self) -> Rows:
        """The columns, as a slice if they are adjacent, which is far quicker to add to."""
        size = len(self.columns)
        adjacent = size and (np.diff(self.columns) == 1).all()
        return slice(self.columns[0], self.columns[0] + size) if adjacent else self.columns


@dataclass(frozen=True, eq=False)
class Matrix:
    """The sum of some blocks, each in its own columns. Blocks may overlap.

    An `offset` is one more column, whose coefficient is 1. It follows the rows through `take`,
    `scaled`, `rotated`, `replaced`, `mapped` and addition, and enters only `index`. So that none is
    overlooked, ``matrix @ b`` refuses one: write ``matrix.index(b)`` or ``matrix.linear @ b``.
    """

    length: int
    width: int
    blocks: tuple[Placed, ...]
    offset: Array | None = None

    __array_ufunc__ = None  # so that ``weights @ matrix`` comes to `__rmatmul__`

    @classmethod
    def of(cls, values: Matrix | Array) -> Matrix:
        """An ordinary array, which is not copied."""
        if isinstance(values, Matrix):
            return values
        length, width = values.shape
        return cls(length, width, (Placed(np.arange(width), Dense(values)),))

    @classmethod
    def ones(cls, length: int) -> Matrix:
        """The design of a scalar parameter."""
        return cls.of(np.broadcast_to(1.0, (length, 1)))

    def __len__(self) -> int:
        return self.length

    @property
    def shape(self) -> tuple[int, int]:
        return self.length, self.width

    @cached_property
    def _is_one_block(self) -> bool:
        return len(self.blocks) == 1 and np.array_equal(
            self.blocks[0].columns, np.arange(self.width)
        )

    @property
    def dummies(self) -> Array:
        """The columns that are stored as codes."""
        held = [p.columns for p in self.blocks if isinstance(p.block, Categorical)]
        return np.concatenate([np.arange(0), *held])

    @property
    def linear(self) -> Matrix:
        """The columns without the offset."""
        return self if self.offset is None else self._linear

    @cached_property
    def _linear(self) -> Matrix:
        """Always the same object, since gradients merge the blocks that share a matrix."""
        return replace(self, offset=None)

    def with_offset(self, offset: Array | None) -> Matrix:
        return self if offset is self.offset else replace(self, offset=offset)

    def index(self, coefficients: Array) -> Array:
        """Each row's linear index, the offset included."""
        if self.offset is None:
            return self @ coefficients
        return self.linear @ coefficients + self.offset

    def less_offset(self, values: Array) -> Array:
        """What the columns must explain of some values of the index."""
        return values if self.offset is None else values - self.offset

    def neutral(self, weights: Array | None = None) -> Array:
        """The coefficients that bring the index nearest to zero: -(X'WX)^- X'W offset."""
        if self.offset is None:
            return np.zeros(self.width)
        offset = self.offset if weights is None else weights * self.offset
        return -pseudo_inverse(self.gram(weights)) @ (offset @ self)

    def mapped(self, function: Callable[[Matrix], Matrix]) -> Matrix:
        """A function that picks or averages rows, applied to the columns and the offset alike."""
        if self.offset is None:
            return function(self)
        offset = function(Matrix.of(self.offset[:, None])).column(0)
        return function(self.linear).with_offset(offset)

    def take(self, rows: Rows) -> Matrix:
        """Some rows: a slice, positions or a mask."""
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)
        length = len(range(self.length)[rows] if isinstance(rows, slice) else rows)
        blocks = tuple(Placed(p.columns, p.block.take(rows)) for p in self.blocks)
        offset = None if self.offset is None else self.offset[rows]
        return Matrix(length, self.width, blocks, offset)

    def select(self, columns: Sequence[int] | Array) -> Matrix:
        """Some distinct columns, in the given order."""
        place = np.full(self.width, -1)
        place[columns] = np.arange(len(columns))
        blocks = []
        for p in self.blocks:
            selected = np.flatnonzero(place[p.columns] >= 0)
            if len(selected):
                block = p.block if len(selected) == p.block.width else p.block.select(selected)
                blocks.append(Placed(place[p.columns[selected]], block))
        return Matrix(self.length, len(columns), tuple(blocks))

    def placed(self, columns: Array, width: int) -> Matrix:
        """The matrix as the given columns of a wider one that is zero elsewhere."""
        blocks = tuple(Placed(columns[p.columns], p.block) for p in self.blocks)
        return Matrix(self.length, width, blocks)

    def beside(self, other: Matrix) -> Matrix:
        """The matrix followed by the columns of `other`."""
        width = self.width + other.width
        right = other.placed(np.arange(self.width, width), width)
        return replace(self, width=width, blocks=self.blocks + right.blocks)

    def replaced(self, columns: Array, values: Matrix) -> Matrix:
        """The matrix with other values in some columns, and with their offset if they have one."""
        blocks = []
        new = values.placed(columns, self.width)
        for p in self.blocks:
            is_replaced = np.isin(p.columns, columns)
            if isinstance(p.block, Dense) and is_replaced.any():
                changed = p.block.values.copy()
                changed[:, is_replaced] = new.select(p.columns[is_replaced]).dense()
                blocks.append(Placed(p.columns, Dense(changed)))
            else:
                blocks += (
                    (new if is_replaced.any() else self)
                    .select(p.columns)
                    .placed(p.columns, self.width)
                    .blocks
                )
        offset = self.offset if values.offset is None else values.offset
        return Matrix(self.length, self.width, tuple(blocks), offset)

    def scaled(self, factor: Array | float) -> Matrix:
        """Each row times its factor."""
        blocks = tuple(Placed(p.columns, p.block.scaled(factor)) for p in self.blocks)
        offset = None if self.offset is None else self.offset * factor
        return Matrix(self.length, self.width, blocks, offset)

    def magnitudes(self) -> Matrix:
        """The absolute values of each block."""
        blocks = tuple(Placed(p.columns, p.block.magnitudes()) for p in self.blocks)
        return Matrix(self.length, self.width, blocks)

    def __add__(self, other: Matrix) -> Matrix:
        blocks = list(self.blocks)
        for new in other.blocks:
            for j, old in enumerate(blocks):
                if (
                    isinstance(old.block, Dense)
                    and isinstance(new.block, Dense)
                    and np.array_equal(old.columns, new.columns)
                ):
                    blocks[j] = Placed(old.columns, Dense(old.block.values + new.block.values))
                    break
            else:
                blocks.append(new)
        offsets = [x.offset for x in (self, other) if x.offset is not None]
        offset = np.sum(offsets, axis=0) if offsets else None
        return Matrix(self.length, self.width, tuple(blocks), offset)

    def __sub__(self, other: Matrix) -> Matrix:
        return self + other.scaled(-1.0)

    def __matmul__(self, coefficients: Array) -> Array:
        if self.offset is not None:
            raise NotImplementedError("This computation does not allow for an offset().")
        if self.length <= PASS_ROWS and self._is_one_block:
            return self.blocks[0].block.times(coefficients)
        shape = (self.length, *coefficients.shape[1:])
        if self.length <= 2 * PASS_ROWS or self.width == 1:
            return _added((p.block.times(coefficients[p.columns]) for p in self.blocks), shape)
        out = np.empty(shape)

        def part(rows: slice) -> None:
            out[rows] = self.take(rows) @ coefficients

        fill_chunks(part, self.length)
        return out

    def __rmatmul__(self, weights: Array) -> Array:
        if self._is_one_block:
            return self.blocks[0].block.total(weights)
        out = np.zeros(self.width)
        for p in self.blocks:
            out[p.columns] += p.block.total(weights)
        return out

    def sums(self, weights: Array, codes: Array, count: int) -> Array:
        """The weighted sum of the rows of each of `count` groups."""

        def part(rows: slice) -> Array:
            out = np.zeros((count, self.width))
            for p in self.blocks:
                out[:, p.place] += p.block.take(rows).sums(weights[rows], codes[rows], count)
            return out

        return sum_chunks(part, self.length, max(PASS_ROWS, min(8 * count * self.width, 2**19)))

    def gram(self, weights: Array | None = None, other: Matrix | None = None) -> Array:
        """self' diag(weights) other, with other = self by default."""
        return self.grams(np.ones(self.length) if weights is None else weights, None, 1, other)[0]

    def grams(
        self, weights: Array, codes: Array | None, count: int, other: Matrix | None = None
    ) -> Array:
        """`gram` within each of `count` groups, stacked along the first axis."""
        right = self if other is None else other
        if self.length <= PASS_ROWS and self._is_one_block and right._is_one_block:
            return cross(self.blocks[0].block, weights, right.blocks[0].block, codes, count)

        def part(rows: slice) -> Array:
            out = np.zeros((count, self.width, right.width))
            groups = None if codes is None else codes[rows]
            first = self.take(rows).blocks
            second = first if right is self else right.take(rows).blocks
            for i, a in enumerate(first):
                for b in second[i:] if right is self else second:
                    product = cross(a.block, weights[rows], b.block, groups, count)
                    out[:, a.columns[:, None], b.columns] += product
                    if right is self and a is not b:
                        out[:, b.columns[:, None], a.columns] += product.swapaxes(1, 2)
            return out

        cells = count * self.width * right.width  # of a chunk's result, which must not dominate
        return sum_chunks(part, self.length, max(PASS_ROWS, cells // 2, min(256 * count, 2**18)))

    def rotated(self, basis: Array) -> Matrix:
        """self @ basis. The dummies that `basis` leaves alone stay codes."""
        same = (basis == np.eye(self.width)).all(axis=0)
        kept = np.intersect1d(self.dummies, np.flatnonzero(same))
        rest = np.setdiff1d(np.arange(self.width), kept)
        moved = Matrix.of(self.linear @ basis[:, rest]).placed(rest, self.width)
        return (moved + self.select(kept).placed(kept, self.width)).with_offset(self.offset)

    def dense(self) -> Array:
        """An ordinary array, which may share the matrix's memory."""
        if self._is_one_block:
            return self.blocks[0].block.dense()
        check_dense(*self.shape)
        out = np.zeros(self.shape)

        def part(rows: slice) -> None:
            for p in self.blocks:
                out[rows, p.place] += p.block.take(rows).dense()

        fill_chunks(part, self.length, 8192)
        return out

    def column(self, position: int) -> Array:
        return self.select([position]).dense()[:, 0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.dense(), dtype)


def _added(parts: Iterable[Array], shape: tuple[int, ...]) -> Array:
    """The sum of fresh or broadcast arrays, in the memory of the first where that is possible."""
    total = None
    for part in parts:
        if total is None:
            total = part
        else:
            total = np.add(total, part, out=total if total.flags.writeable else None)
    return np.zeros(shape) if total is None else total
