"""Assembling a design matrix from the values of its factors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Categorical, Dense
from twopart.base.numerics.threads import fill_chunks
from twopart.base.types import Array

_FEW_DUMMIES = 4  # up to this many are quicker as ordinary columns


@dataclass(frozen=True)
class Product:
    """Adjacent columns: every product of one column of each factor, the first varying fastest.

    `start` and `width` count the columns that are kept, and `omitted` are the others' positions.
    """

    term: str
    factors: tuple[str, ...]
    contrasts: dict[str, Array]
    start: int
    width: int
    omitted: tuple[int, ...] = ()

    @property
    def whole(self) -> Product:
        """The product with its omitted columns."""
        size = self.width + len(self.omitted)
        return replace(self, width=size, omitted=()) if self.omitted else self

    def without(self, columns: Array) -> Product:
        """The product in a design that loses `columns`, which are in increasing order."""
        before, through = np.searchsorted(columns, [self.start, self.start + self.width]).tolist()
        kept = [j for j in range(self.whole.width) if j not in self.omitted]
        lost = [kept[j - self.start] for j in columns[before:through]]
        omitted = tuple(sorted([*self.omitted, *lost]))
        return replace(
            self, start=self.start - before, width=len(kept) - len(lost), omitted=omitted
        )

    @cached_property
    def _dummies(self) -> dict[str, Array] | None:
        """For each category, the column of each level or -1; None unless all are plain dummies."""
        if self.width <= _FEW_DUMMIES:
            return None
        columns = {}
        size = 1
        for name, coding in self.contrasts.items():
            entries = np.count_nonzero(coding, axis=1)
            if entries.max() > 1 or not np.array_equal(entries, coding.sum(axis=1)):
                return None
            columns[name] = np.where(entries, coding.argmax(axis=1), -1)
            size *= coding.shape[1]
        return columns if size == self.width else None

    def as_codes(self, values: Mapping[str, Array]) -> Categorical | None:
        """The columns as one integer code per row, if no row has more than one nonzero entry."""
        if self._dummies is None:
            return None
        codes: Array | None = None
        scale: Array | None = None
        stride = 1
        for name in self.factors:
            if name not in self._dummies:
                scale = values[name][:, 0] if scale is None else scale * values[name][:, 0]
                continue
            dummies = self._dummies[name]
            part = np.where(dummies < 0, self.width, dummies * stride)[values[name]]
            codes = part if codes is None else np.minimum(codes + part, self.width)
            stride *= self.contrasts[name].shape[1]
        assert codes is not None
        return Categorical(codes, self.width, scale)

    def as_numbers(self, values: Mapping[str, Array], rows: slice) -> Array | float:
        """The columns in some rows."""
        block = None
        for name in self.factors:
            part = values[name][rows]
            if name in self.contrasts:
                part = self.contrasts[name][part]
            if block is not None:
                part = (part[:, :, None] * block[:, None, :]).reshape(len(part), -1)
            block = part
        return 1.0 if block is None else block


def assemble(products: Sequence[Product], values: Mapping[str, Array], length: int) -> Matrix:
    """The products side by side. `values` holds each factor's numbers or level codes."""
    blocks = []
    plain: list[Product] = []
    positions: list[int] = []
    width = 0
    omitted: list[int] = []
    for given in products:
        omitted += [width + j for j in given.omitted]
        product = given.whole
        columns = np.arange(width, width + product.width)
        width += product.width
        if (coded := product.as_codes(values)) is not None:
            blocks.append(Placed(columns, coded))
        else:
            plain.append(product)
            positions.extend(columns)
    dense = np.empty((length, len(positions)))

    def fill(rows: slice) -> None:
        start = 0
        for product in plain:
            dense[rows, start : start + product.width] = product.as_numbers(values, rows)
            start += product.width

    if length:
        fill_chunks(fill, length, 8192)
    if positions:
        blocks.insert(0, Placed(np.array(positions), Dense(dense)))
    matrix = Matrix(length, width, tuple(blocks))
    return matrix.select(np.delete(np.arange(width), omitted)) if omitted else matrix
