"""A model's prediction as a function of its linear indexes.

A family describes each kind of prediction as a `Surface`. Predictions with intervals, marginal
effects and counterfactuals are then the same code for all of them.

The prediction is f(eta_1, ..., eta_J), with indexes eta_j = X_j b_j, for n rows and k parameters.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from twopart.base.design.absorb import Effects
from twopart.base.design.design import Design, variables_of
from twopart.base.exceptions import DataError, SpecificationError
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.threads import fill_chunks, map_chunks
from twopart.base.types import Array, Label
from twopart.base.vcov.influence import RowValues

Response = Callable[..., tuple[Array, Sequence[Array]]]
Collapse = Callable[[Matrix], Matrix]
Scale = Literal["identity", "log", "logit"]
S = TypeVar("S", bound="Surface")
T = TypeVar("T")
_PIECE = 16384


@dataclass(frozen=True)
class Patch:
    """Values for some columns of a design matrix, and perhaps for its offset."""

    columns: Array
    values: Matrix

    @property
    def moves(self) -> bool:
        """Whether any value is not zero."""
        offset = self.values.offset
        return bool(self.values.dense().any() or (offset is not None and offset.any()))

    def mapped(self, function: Collapse) -> Patch:
        return Patch(self.columns, self.values.mapped(function))

    def scaled(self, factor: Array) -> Patch:
        return Patch(self.columns, self.values.scaled(factor))


@dataclass(frozen=True)
class EffectTerm:
    """The absorbed effects of an equation, and where they lie among the parameters."""

    equation: str
    columns: slice
    effects: Effects

    @property
    def matrix(self) -> Matrix:
        return self.effects.dummies.matrix

    def on(self, frame: pd.DataFrame) -> EffectTerm:
        return replace(self, effects=self.effects.on(frame))


@dataclass(frozen=True)
class Held:
    """A part of an index that stays at the rows' observed data when a surface is changed."""

    columns: Array
    designs: Sequence[Design]
    matrix: Matrix

    def on(self, frame: pd.DataFrame) -> Held:
        matrices = (design.matrix(frame) for design in self.designs)
        return replace(self, matrix=functools.reduce(Matrix.beside, matrices))

    def mapped(self, function: Collapse) -> Held:
        return replace(self, matrix=function(self.matrix))


@dataclass(frozen=True)
class Index:
    """A linear index, matrix.index(params[columns]). A scalar parameter has ones and no design.

    `shift` is added to the matrix without copying it. Second derivatives are taken with a step
    of 1e-5 times the index or its `unit`, whichever is larger.
    """

    columns: slice
    matrix: Matrix
    design: Design | None = None
    shift: Patch | None = None
    unit: float = 1.0
    effects: EffectTerm | None = None
    held: Held | None = None

    @classmethod
    def scalar(cls, position: int, rows: int) -> Index:
        return cls(slice(position, position + 1), Matrix.ones(rows))

    @property
    def _further(self) -> list[EffectTerm | Held]:
        terms: list[EffectTerm | Held | None] = [self.effects, self.held]
        return [term for term in terms if term is not None]

    def unshifted(self, params: Array) -> Array:
        eta = self.matrix.index(params[self.columns])
        for term in self._further:
            eta = eta + term.matrix @ params[term.columns]
        return eta

    def blocks(self, factor: Array) -> list[Block]:
        """The gradient of factor * index, for a given factor."""
        blocks = [Block(self.columns, factor, self.matrix)]
        blocks += [Block(t.columns, factor, t.matrix) for t in self._further]
        return blocks if self.shift is None else [*blocks, self.block_of(self.shift, factor)]

    def block_of(self, patch: Patch, factor: Array) -> Block:
        return Block(self.columns.start + patch.columns, factor, patch.values)

    def along(self, patch: Patch, params: Array) -> Array:
        """What `patch` adds to the index."""
        return patch.values.index(params[self.columns][patch.columns])


@dataclass(frozen=True)
class Surface:
    """One kind of prediction on some rows.

    Attributes
    ----------
    indexes
        The arguments of `response`.
    response
        (list of index values, **extras) -> (prediction, its derivative in each index). It is
        called on chunks of the rows.
    frame
        The rows' data, from which the matrices were built.
    extras
        Row-wise constants for `response`.
    margins
        For a prediction with two margins, the positions of the indexes that make up each.
    scale
        "log" or "logit" if intervals should be built on that scale, to respect the range.
    log_response
        The response of the prediction's log, if that is differentiable where the prediction is 0.
    notes
        What a reader of the prediction's averages must know.
    """

    indexes: Sequence[Index]
    response: Response
    frame: pd.DataFrame
    label: str = "the mean"
    extras: Mapping[str, Array] = field(default_factory=dict)
    margins: Mapping[str, Sequence[int]] = field(default_factory=dict)
    scale: Scale = "identity"
    notes: Sequence[str] = ()
    log_response: Response | None = None

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def designs(self) -> list[Design]:
        designs = {id(i.design): i.design for i in self.indexes if i.design is not None}
        return list(designs.values())

    @property
    def variables(self) -> list[Label]:
        """The columns that can be changed, which those of absorbed factors cannot."""
        return [name for name in variables_of(self.designs) if name not in self.absorbed]

    @property
    def held(self) -> list[Label]:
        """The columns that are needed as they were observed."""
        return variables_of(design for i in self.indexes if i.held for design in i.held.designs)

    @property
    def absorbed(self) -> list[Label]:
        """The columns of the absorbed factors."""
        return [name for i in self.indexes if i.effects for name in i.effects.effects.variables]

    def _per_design(self, build: Callable[[Design, Index], T]) -> list[T | None]:
        """`build` for each index, done once for indexes that share a design."""
        done: dict[int, T] = {}
        for index in self.indexes:
            if index.design is not None and id(index.design) not in done:
                done[id(index.design)] = build(index.design, index)
        return [done.get(id(index.design)) for index in self.indexes]

    def on(self, frame: pd.DataFrame) -> Surface:
        """The surface on other rows, which are complete and normalised."""
        matrices = self._per_design(lambda design, _: design.matrix(frame))
        ones = Matrix.ones(len(frame))
        indexes = [
            replace(
                index,
                matrix=ones if matrix is None else matrix,
                shift=None,
                effects=index.effects and index.effects.on(frame),
                held=index.held and index.held.on(frame),
            )
            for index, matrix in zip(self.indexes, matrices, strict=True)
        ]
        return replace(self, indexes=indexes, frame=frame)

    def changed(self: S, frame: pd.DataFrame, variables: Collection[Label]) -> S:
        """The same rows, where `frame` differs from the matrices' data only in `variables`."""

        def shift(design: Design, index: Index) -> Patch | None:
            if not design.depends_on(variables):
                return None
            columns = design.columns_of(variables)
            offset = index.matrix.offset if design.offsets_of(variables) else None
            before = index.matrix.select(columns).with_offset(offset)
            return Patch(columns, design.rebuild(frame, variables) - before)

        shifts = self._per_design(shift)
        indexes = [replace(i, shift=s) for i, s in zip(self.indexes, shifts, strict=True)]
        return replace(self, indexes=indexes, frame=frame)

    def direction(self, variable: Label, span: tuple[float, float]) -> list[Patch | None]:
        """The derivative of each index's matrix with respect to `variable`."""

        def derivative(design: Design, _: Index) -> Patch | None:
            if not design.depends_on([variable]):
                return None
            columns = design.columns_of([variable])
            return Patch(columns, design.derivative(self.frame, variable, span))

        return self._per_design(derivative)

    def collapsed(self: S, collapse: Collapse) -> S:
        """The surface at averages of its rows' design columns, or on some of its rows."""
        if self.absorbed:
            raise SpecificationError(
                "Absorbed effects have no mean or median, since some may be infinite. Use "
                "at='overall', with atexog= to set other columns."
            )
        indexes = [
            replace(
                i,
                matrix=i.matrix.mapped(collapse),
                shift=i.shift and i.shift.mapped(collapse),
                held=i.held and i.held.mapped(collapse),
            )
            for i in self.indexes
        ]
        extras = {}
        for name, values in self.extras.items():
            table = collapse(Matrix.of(np.column_stack([values]).astype(float, copy=False))).dense()
            extras[name] = table if values.ndim == 2 else table[:, 0]
        frame = pd.DataFrame(index=range(len(indexes[0].matrix)))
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

        return replace(self, response=self.log_response or response)

    def unshifted(self, params: Array) -> list[Array]:
        """The indexes without their shifts, which changed surfaces have in common."""
        return [index.unshifted(params) for index in self.indexes]

    def etas(self, params: Array, unshifted: list[Array] | None = None) -> list[Array]:
        """The value of each index in each row."""
        base = self.unshifted(params) if unshifted is None else unshifted
        return [
            eta if index.shift is None else eta + index.along(index.shift, params)
            for index, eta in zip(self.indexes, base, strict=True)
        ]

    def respond(self, etas: list[Array]) -> tuple[Array, Array]:
        """The prediction f, (n,), and its derivatives df/deta_j, (J, n)."""
        value = np.empty(len(self))
        slopes = np.empty((len(etas), len(self)))

        def part(rows: slice) -> None:
            value[rows], chunk_slopes = self._respond([eta[rows] for eta in etas], rows)
            for slope, piece in zip(slopes, chunk_slopes, strict=True):
                slope[rows] = piece

        if len(self):
            fill_chunks(part, len(self), _PIECE)
        return value, slopes

    def _respond(self, etas: list[Array], rows: slice) -> tuple[Array, Sequence[Array]]:
        return self.response(etas, **{name: values[rows] for name, values in self.extras.items()})

    def curvature(self, etas: list[Array]) -> dict[int, Array]:
        """For each index j with a design, d²f/(deta_j deta_l), (J, n), by central differences."""
        shape = (len(etas), len(self))
        out = {j: np.empty(shape) for j, index in enumerate(self.indexes) if index.design}

        def part(rows: slice) -> None:
            here = [eta[rows] for eta in etas]
            for j, curvatures in out.items():
                step = 1e-5 * np.maximum(self.indexes[j].unit, np.abs(here[j]))
                ahead = self._respond([*here[:j], here[j] + step, *here[j + 1 :]], rows)[1]
                behind = self._respond([*here[:j], here[j] - step, *here[j + 1 :]], rows)[1]
                step *= 2
                for curvature, high, low in zip(curvatures, ahead, behind, strict=True):
                    np.divide(high - low, step, out=curvature[rows])

        fill_chunks(part, len(self), _PIECE)
        return out

    def gradient(self, slopes: Array, width: int) -> RowMatrix:
        """The (n, k) gradient, by the chain rule, given the derivatives (J, n) in the indexes."""
        pairs = zip(self.indexes, slopes, strict=True)
        return RowMatrix(width, [block for index, slope in pairs for block in index.blocks(slope)])

    def values(self, params: Array, unshifted: list[Array] | None = None) -> Array:
        """The prediction alone."""
        etas = self.etas(params, unshifted)

        def part(rows: slice) -> Array:
            return self._respond([eta[rows] for eta in etas], rows)[0]

        return (
            np.concatenate(list(map_chunks(part, len(self), _PIECE))) if len(self) else np.empty(0)
        )

    def rows(self, params: Array, unshifted: list[Array] | None = None) -> RowValues:
        """The prediction with its gradient in the parameters."""
        value, slopes = self.respond(self.etas(params, unshifted))
        return RowValues(value, self.gradient(slopes, len(params)))


class Slopes:
    """Derivatives of a surface along data variables, at given parameters."""

    def __init__(
        self, surface: Surface, params: Array, gradients: bool, unshifted: list[Array] | None = None
    ) -> None:
        self.surface = surface
        self.params = params
        etas = surface.etas(params, unshifted)
        value, self.first = surface.respond(etas)
        self.level = RowValues(value, surface.gradient(self.first, len(params)))
        self.second = surface.curvature(etas) if gradients else None

    def along(
        self, direction: Sequence[Patch | None], only: Sequence[int] | None = None
    ) -> RowValues:
        """Each row's derivative along `direction`, through the indexes in `only` or all of them.

        It is sum_j (df/deta_j) (dX_j/dx) b_j, where `direction` holds each dX_j/dx.
        """
        value = np.zeros(len(self.surface))
        factors: Array | None = None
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
