"""A model's prediction as a function of its linear indexes.

A family describes each kind of prediction as a `Surface`. Predictions with intervals, marginal
effects and counterfactuals are then the same code for all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from twopart.base.design import Design, variables_of
from twopart.base.exceptions import DataError
from twopart.base.influence import RowValues
from twopart.base.linalg import Array, Block, RowMatrix, chunks

Response = Callable[..., tuple[Array, Sequence[Array]]]
Collapse = Callable[[Array], Array]
_PIECE = 16384


@dataclass(frozen=True)
class Patch:
    """Values for some columns of a design matrix."""

    columns: Array
    values: Array


@dataclass(frozen=True)
class Index:
    """A linear index, matrix @ params[columns], or one scalar parameter if there is no design.

    `shift` is added to the matrix without copying it. Second derivatives are taken with a step
    of 1e-5 times the index or its `unit`, whichever is larger.
    """

    columns: slice
    design: Design | None = None
    matrix: Array | None = None
    shift: Patch | None = None
    unit: float = 1.0

    def blocks(self, factor: Array) -> list[Block]:
        """The gradient of factor * index, for a given factor."""
        blocks = [Block(self.columns, factor, self.matrix)]
        return blocks if self.shift is None else [*blocks, self.block_of(self.shift, factor)]

    def block_of(self, patch: Patch, factor: Array) -> Block:
        return Block(self.columns.start + patch.columns, factor, patch.values)

    def along(self, patch: Patch, params: Array) -> Array:
        """What `patch` adds to the index: one number if it is the same in every row."""
        coefficients = params[self.columns][patch.columns]
        values = patch.values if patch.values.strides[0] else patch.values[:1]
        return values[:, 0] * coefficients[0] if len(coefficients) == 1 else values @ coefficients


@dataclass(frozen=True)
class Surface:
    """One kind of prediction on some rows.

    Attributes
    ----------
    indexes
        The arguments of `response`.
    response
        (list of index values, **extras) -> (prediction, its derivative in each index). It is
        called on pieces of the rows.
    frame
        The rows' data, from which the matrices were built.
    extras
        Row-wise constants for `response`.
    margins
        For a prediction with two margins, the positions of the indexes that make up each.
    scale
        "log" or "logit" if intervals should be built on that scale, to respect the range.
    notes
        What a reader of the prediction's averages must know.
    """

    indexes: Sequence[Index]
    response: Response
    frame: pd.DataFrame
    label: str = "the mean"
    extras: Mapping[str, Array] = field(default_factory=dict)
    margins: Mapping[str, Sequence[int]] = field(default_factory=dict)
    scale: str = "identity"
    notes: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def designs(self) -> list[Design]:
        found = {id(i.design): i.design for i in self.indexes if i.design is not None}
        return list(found.values())

    @property
    def variables(self) -> list[Any]:
        return variables_of(self.designs)

    def _per_design(self, build: Callable[[Design, Index], Any]) -> list[Any]:
        """`build` for each index, done once for indexes that share a design."""
        done: dict[int, Any] = {}
        for index in self.indexes:
            if index.design is not None and id(index.design) not in done:
                done[id(index.design)] = build(index.design, index)
        return [done.get(id(index.design)) for index in self.indexes]

    def on(self, frame: pd.DataFrame) -> Surface:
        """The surface on other rows, which are complete and normalised."""
        matrices = self._per_design(lambda design, _: design.matrix(frame))
        indexes = [
            replace(i, matrix=m, shift=None) for i, m in zip(self.indexes, matrices, strict=True)
        ]
        return replace(self, indexes=indexes, frame=frame)

    def changed(self, frame: pd.DataFrame, variables: Collection[Any]) -> Surface:
        """The same rows, where `frame` differs from the matrices' data only in `variables`."""

        def shift(design: Design, index: Index) -> Patch | None:
            columns = design.columns_of(variables)
            if not len(columns) or index.matrix is None:
                return None
            values = design.rebuild(frame, variables)
            values -= index.matrix.take(columns, axis=1)
            return Patch(columns, values)

        shifts = self._per_design(shift)
        indexes = [replace(i, shift=s) for i, s in zip(self.indexes, shifts, strict=True)]
        return replace(self, indexes=indexes, frame=frame)

    def direction(self, variable: Any, span: tuple[float, float]) -> list[Patch | None]:
        """The derivative of each index's matrix with respect to `variable`."""

        def derivative(design: Design, _: Index) -> Patch | None:
            columns = design.columns_of([variable])
            if not len(columns):
                return None
            return Patch(columns, design.derivative(self.frame, variable, span))

        return self._per_design(derivative)

    def collapsed(self, collapse: Collapse) -> Surface:
        """The surface at averages of its rows' design columns."""
        indexes = [
            replace(
                index,
                matrix=None if index.matrix is None else collapse(index.matrix),
                shift=index.shift and Patch(index.shift.columns, collapse(index.shift.values)),
            )
            for index in self.indexes
        ]
        extras = {name: collapse(values.astype(float)) for name, values in self.extras.items()}
        frame = pd.DataFrame(index=range(len(collapse(np.zeros(len(self))))))
        return replace(self, indexes=indexes, extras=extras, frame=frame)

    def logged(self) -> Surface:
        """The log of the prediction."""

        def response(etas: list[Array], **extras: Array) -> tuple[Array, list[Array]]:
            value, slopes = self.response(etas, **extras)
            if (value <= 0).any():
                raise DataError(
                    f"Some rows' prediction of {self.label} is not positive, so it has no log. "
                    "Use method='dydx' or 'dyex'."
                )
            return np.log(value), [slope / value for slope in slopes]

        return replace(self, response=response)

    def unshifted(self, params: Array) -> list[Array]:
        """The indexes without their shifts, which changed surfaces have in common."""
        return [
            np.full(len(self), params[i.columns][0])
            if i.matrix is None
            else i.matrix @ params[i.columns]
            for i in self.indexes
        ]

    def etas(self, params: Array, unshifted: list[Array] | None = None) -> list[Array]:
        """The value of each index in each row."""
        base = self.unshifted(params) if unshifted is None else unshifted
        return [
            eta if index.shift is None else eta + index.along(index.shift, params)
            for index, eta in zip(self.indexes, base, strict=True)
        ]

    def respond(self, etas: list[Array]) -> tuple[Array, Array]:
        """The prediction, and its derivatives as indexes by rows."""
        value, slopes = np.empty(len(self)), np.empty((len(etas), len(self)))
        for rows in chunks(len(self), _PIECE):
            extras = {name: values[rows] for name, values in self.extras.items()}
            value[rows], parts = self.response([eta[rows] for eta in etas], **extras)
            for slope, part in zip(slopes, parts, strict=True):
                slope[rows] = part
        return value, slopes

    def curvature(self, etas: list[Array]) -> list[Array | None]:
        """For each index with a design, the derivative in it of every slope."""
        out: list[Array | None] = []
        for j, index in enumerate(self.indexes):
            if index.design is None:
                out.append(None)
                continue
            step = 1e-5 * np.maximum(index.unit, np.abs(etas[j]))
            ahead = self.respond([*etas[:j], etas[j] + step, *etas[j + 1 :]])[1]
            ahead -= self.respond([*etas[:j], etas[j] - step, *etas[j + 1 :]])[1]
            ahead /= 2 * step
            out.append(ahead)
        return out

    def gradient(self, slopes: Array, width: int) -> RowMatrix:
        """The gradient in the parameters of something whose slopes in the indexes are given."""
        pairs = zip(self.indexes, slopes, strict=True)
        return RowMatrix(width, [block for index, slope in pairs for block in index.blocks(slope)])

    def rows(self, params: Array, unshifted: list[Array] | None = None) -> RowValues:
        """The prediction with its gradient in the parameters."""
        value, slopes = self.respond(self.etas(params, unshifted))
        return RowValues(value, self.gradient(slopes, len(params)))


class Slopes:
    """Derivatives of a surface along data variables, at given parameters."""

    def __init__(
        self, surface: Surface, params: Array, gradients: bool, unshifted: list[Array] | None = None
    ) -> None:
        self.surface, self.params = surface, params
        etas = surface.etas(params, unshifted)
        value, self.first = surface.respond(etas)
        self.level = RowValues(value, surface.gradient(self.first, len(params)))
        self.second = surface.curvature(etas) if gradients else None

    def along(
        self, direction: Sequence[Patch | None], only: Sequence[int] | None = None
    ) -> RowValues:
        """Each row's derivative along `direction`, through the indexes in `only` or all of them."""
        value = np.zeros(len(self.surface))
        factors: Any = None
        blocks = []
        for j, (index, patch) in enumerate(zip(self.surface.indexes, direction, strict=True)):
            if patch is None or (only is not None and j not in only):
                continue
            speed = index.along(patch, self.params)
            value += self.first[j] * speed
            if self.second is not None:
                change = self.second[j] * speed
                factors = change if factors is None else np.add(factors, change, out=factors)
                blocks.append(index.block_of(patch, self.first[j]))
        if factors is None:
            return RowValues(value)
        width = len(self.params)
        return RowValues(value, self.surface.gradient(factors, width) + RowMatrix(width, blocks))
