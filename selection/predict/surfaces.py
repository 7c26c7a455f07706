"""A selection model's predictions on given rows, with any unobserved price integrated out.

A `Surface` is a prediction for each row, as a function of the parameters and the data.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from selection.data.problem import SelectionProblem
from selection.predict.random_effects import with_effects
from selection.predict.responses import Response
from selection.prices.nodes import Nodes
from twopart.base.data.frames import with_columns
from twopart.base.data.sample import Groups
from twopart.base.design.design import Design
from twopart.base.effects.surface import Index, Surface
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.linalg import chunks
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Label, Rows
from twopart.base.vcov.influence import RowValues, Statistic


@dataclass(frozen=True)
class _NodeDesign(Design):
    """The design at one node, which lies `gap` from the price in the frame.

    A change to the frame's price therefore shifts the whole distribution. The price's columns
    always differ from the shared matrix, so they are rebuilt along with any others.
    """

    variable: Label
    gap: Array

    def _moved(self, frame: pd.DataFrame) -> pd.DataFrame:
        return with_columns(frame, {self.variable: frame[self.variable].to_numpy() + self.gap})

    def _reading(self, variables: Collection[Label]) -> set[str]:
        return super()._reading([*variables, self.variable])

    def rebuild(self, frame: pd.DataFrame, variables: Collection[Label]) -> Matrix:
        return super().rebuild(self._moved(frame), variables)

    def derivative(self, frame: pd.DataFrame, variable: Label, span: tuple[float, float]) -> Matrix:
        if variable == self.variable:
            span = (max(span[0] + self.gap.min(), 0.0), span[1] + self.gap.max())
        return super().derivative(self._moved(frame), variable, span)


@dataclass(frozen=True)
class NodeSurface(Surface):
    """A surface whose nodes share one matrix, and which can skip the derivatives."""

    response: Response

    def unshifted(self, params: Array) -> list[Array]:
        done: dict[tuple[int, int], Array] = {}
        for i in self.indexes:
            if (key := (i.columns.start, id(i.matrix))) not in done:
                done[key] = i.matrix.index(params[i.columns])
        return [done[i.columns.start, id(i.matrix)] for i in self.indexes]

    def gradient(self, slopes: Array, width: int) -> RowMatrix:
        return RowMatrix(width, []) + super().gradient(slopes, width)  # adding merges the blocks

    def values(self, params: Array, unshifted: list[Array] | None = None) -> Array:
        etas = self.etas(params, unshifted)
        out = np.empty(len(self))
        for rows in chunks(len(self), max(16384 // self.response.nodes, 2048)):
            extras = {name: values[rows] for name, values in self.extras.items()}
            out[rows] = self.response.evaluate([eta[rows] for eta in etas], False, **extras)[0]
        return out

    def evaluate(self, params: Array, gradients: bool) -> RowValues:
        return self.rows(params) if gradients else RowValues(self.values(params))

    def paying(self, payoffs: Iterable[float]) -> NodeSurface:
        """The same surface with other payoffs for the categories."""
        return replace(self, response=replace(self.response, payoffs=tuple(payoffs)))

    def take(self, rows: Rows) -> NodeSurface:
        """The surface on some of its rows, for evaluation only."""
        return self.collapsed(lambda matrix: matrix.take(rows))


def build(
    problem: SelectionProblem,
    response: Response,
    frame: pd.DataFrame,
    matrices: Mapping[str, Matrix],
    nodes: Nodes | None = None,
    *,
    label: str = "",
    side: Array | None = None,
) -> NodeSurface:
    """The surface of `response`. The outcome's matrix is of `frame`, apart from the price.

    With `side`, the selection index describes the access that people were seen to have, so it
    follows no change in the data.
    """
    response, effects, extras = with_effects(problem, replace(response, log=problem.log), frame)
    indexes = []
    if side is not None:
        extras["side"] = side
    if response.uses_selection:
        follows = problem.designs["selection"] if side is None else None
        indexes.append(Index(problem.slices["selection"], matrices["selection"], follows))
    if not response.uses_outcome:
        if problem.layout.student:
            indexes.append(Index.scalar(problem.position("df"), len(frame)))
        return NodeSurface(
            [*indexes, *effects], response, frame, label, extras, scale=response.scale
        )
    design = problem.designs["outcome"]
    designs = [design]
    if nodes is not None:
        mean = nodes.mean
        extras["mass"] = nodes.weights.T
        frame = with_columns(frame, {nodes.variable: mean})
        recipe = {field.name: getattr(design, field.name) for field in fields(design)}
        recipe["variable"] = nodes.variable
        designs = [_NodeDesign(**recipe, gap=prices - mean) for prices in nodes.prices]
    indexes += [Index(problem.slices["outcome"], matrices["outcome"], each) for each in designs]
    margins = {"extensive": range(1), "intensive": range(1, len(indexes))}
    scalars = [
        name for name in problem.scalars[: problem.scalars.index("rho") + 1] if name != "lambda"
    ]
    indexes += [Index.scalar(problem.position(name), len(frame)) for name in scalars]
    surface = NodeSurface(
        [*indexes, *effects],
        replace(response, nodes=len(designs)),
        frame,
        label,
        extras,
        margins if response.uses_selection else {},
        response.scale,
    )
    return surface if nodes is None else surface.changed(frame, [])


def means(
    surfaces: Sequence[NodeSurface],
    names: Sequence[str],
    weights: Array,
    groups: Groups | None,
    title: str,
    notes: Sequence[str],
) -> Statistic:
    """The weighted mean of each surface."""

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        return (surface.evaluate(params, gradients) for surface in surfaces)

    shares = names if all(s.response.is_probability for s in surfaces) else ()
    return Statistic(names, rows, weights, groups, None, title, notes, shares=shares)
