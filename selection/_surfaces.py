"""A selection model's predictions on given rows, with any unobserved price integrated out."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from selection._responses import Response
from selection.prices import PriceMixture
from twopart.base.design import Design, Product
from twopart.base.frames import with_columns
from twopart.base.influence import RowValues
from twopart.base.linalg import RowMatrix, chunks
from twopart.base.surface import Index, Surface


class Nodes(NamedTuple):
    """The prices that each person may face, and their probabilities: (nodes, people)."""

    variable: Any
    prices: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, mixture: PriceMixture, markets: pd.Series) -> Nodes:
        codes = mixture._codes(markets)
        return cls(mixture.variable, *(part.take(codes, axis=1) for part in mixture._nodes()))

    @classmethod
    def certain(cls, variable: Any, prices: np.ndarray) -> Nodes:
        return cls(variable, prices[None, :], np.ones((1, len(prices))))

    @property
    def mean(self) -> np.ndarray:
        return np.einsum("kn,kn->n", self.prices, self.weights)

    def take(self, rows: np.ndarray) -> Nodes:
        return Nodes(self.variable, self.prices[:, rows], self.weights[:, rows])


@dataclass(frozen=True)
class _NodeDesign(Design):
    """The design at one node, which lies `offset` from the price in the frame.

    A change to the frame's price therefore shifts the whole distribution. The price's columns
    always differ from the shared matrix, so they are rebuilt along with any others.
    """

    variable: Any
    offset: np.ndarray

    def _moved(self, frame: pd.DataFrame) -> pd.DataFrame:
        return with_columns(frame, {self.variable: frame[self.variable].to_numpy() + self.offset})

    def _holding(self, variables: Collection[Any]) -> list[Product]:
        return super()._holding([*variables, self.variable])

    def rebuild(self, frame: pd.DataFrame, variables: Collection[Any]) -> np.ndarray:
        return super().rebuild(self._moved(frame), variables)

    def derivative(
        self, frame: pd.DataFrame, variable: Any, span: tuple[float, float]
    ) -> np.ndarray:
        if variable == self.variable:
            span = (max(span[0] + self.offset.min(), 0.0), span[1] + self.offset.max())
        return super().derivative(self._moved(frame), variable, span)


class NodeSurface(Surface):
    """A surface whose nodes share one matrix, and which can skip the derivatives."""

    def unshifted(self, params: np.ndarray) -> list[np.ndarray]:
        done: dict[tuple[int, int], np.ndarray] = {}
        for i in self.indexes:
            if (key := (i.columns.start, id(i.matrix))) not in done:
                part = params[i.columns]
                done[key] = np.full(len(self), part[0]) if i.matrix is None else i.matrix @ part
        return [done[i.columns.start, id(i.matrix)] for i in self.indexes]

    def gradient(self, slopes: np.ndarray, width: int) -> RowMatrix:
        return RowMatrix(width, []) + super().gradient(slopes, width)  # adding merges the blocks

    def values(self, params: np.ndarray, unshifted: list[np.ndarray] | None = None) -> np.ndarray:
        """The prediction alone."""
        response: Any = self.response
        etas, out = self.etas(params, unshifted), np.empty(len(self))
        for rows in chunks(len(self), max(16384 // response.nodes, 2048)):
            extras = {name: values[rows] for name, values in self.extras.items()}
            out[rows] = response.evaluate([eta[rows] for eta in etas], False, **extras)[0]
        return out

    def evaluate(self, params: np.ndarray, gradients: bool) -> RowValues:
        return self.rows(params) if gradients else RowValues(self.values(params))

    def paying(self, payoffs: Any) -> NodeSurface:
        """The same surface with other payoffs for the categories."""
        response: Any = self.response
        return replace(self, response=replace(response, payoffs=tuple(payoffs)))

    def take(self, rows: np.ndarray | slice) -> Any:
        """The surface on some of its rows, for evaluation only."""
        return self.collapsed(lambda values: values[rows])


def build(
    model: Any,
    response: Response,
    frame: pd.DataFrame,
    matrices: dict[str, np.ndarray],
    nodes: Nodes | None = None,
    *,
    label: str = "",
    side: np.ndarray | None = None,
) -> NodeSurface:
    """The surface of `response`. The outcome's matrix is of `frame`, apart from the price.

    With `side`, the selection index describes the access that people were seen to have, so it
    follows no change in the data.
    """
    indexes, extras = [], {} if side is None else {"side": side}
    if response.uses_selection:
        design = model._designs["selection"] if side is None else None
        indexes.append(Index(model._slices["selection"], design, matrices["selection"]))
    if response.kind == "selection":
        return NodeSurface(indexes, response, frame, label, scale="logit")
    design, columns = model._designs["outcome"], model._slices["outcome"]
    designs = [design]
    if nodes is not None:
        mean, extras["mass"] = nodes.mean, nodes.weights.T
        frame = with_columns(frame, {nodes.variable: mean})
        recipe = design.names, design.factors, design.products, nodes.variable
        designs = [_NodeDesign(*recipe, prices - mean) for prices in nodes.prices]
    indexes += [Index(columns, each, matrices["outcome"]) for each in designs]
    margins = {"extensive": range(1), "intensive": range(1, len(indexes))}
    scalars = model._layout.size - model._layout.k_coefficients
    indexes += [Index(slice(j, j + 1)) for j in range(model.nparams - scalars, model.nparams)]
    probability = response.kind != "linear" and set(response.payoffs or [2]) <= {0, 1}
    response, scale = replace(response, nodes=len(designs)), "logit" if probability else "identity"
    surface: Any = NodeSurface(
        indexes, response, frame, label, extras, margins if response.uses_selection else {}, scale
    )
    return surface if nodes is None else surface.changed(frame, [])
