"""Each person's quadrature nodes for an unobserved price, and the design matrix at them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from selection.prices.distribution import PriceDistribution
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Label, Rows


class Nodes(NamedTuple):
    """The prices that each person may face, and their probabilities: (nodes, people)."""

    variable: Label
    prices: Array
    weights: Array

    @classmethod
    def of(cls, prices: PriceDistribution, markets: pd.Series) -> Nodes:
        codes = prices.codes(markets)
        return cls(prices.variable, *(part.take(codes, axis=1) for part in prices.rule))

    @classmethod
    def certain(cls, variable: Label, prices: Array) -> Nodes:
        return cls(variable, prices[None, :], np.ones((1, len(prices))))

    @property
    def mean(self) -> Array:
        return over_nodes(self.prices, self.weights)

    def take(self, rows: Rows) -> Nodes:
        return Nodes(self.variable, self.prices[:, rows], self.weights[:, rows])


@dataclass(frozen=True)
class PricedDesign:
    """A design at each person's nodes, with the probabilities of those nodes.

    A design without an unobserved price has one node and no price columns, so the same code
    serves both.
    """

    fixed: Matrix  # zero in the price columns
    columns: Array  # positions of the price columns
    values: Array  # (price columns, nodes, people)
    weights: Array  # (nodes, people), summing to 1 over the nodes

    @classmethod
    def plain(cls, exog: Matrix) -> PricedDesign:
        return cls(exog, np.empty(0, int), np.empty((0, 1, len(exog))), np.ones((1, len(exog))))

    @property
    def nodes(self) -> int:
        return len(self.weights)

    def take(self, rows: Array, fixed: Matrix | None = None) -> PricedDesign:
        """Some people, whose `fixed` part the caller may already hold."""
        fixed = self.fixed.take(rows) if fixed is None else fixed
        values = self.values.take(rows, axis=-1)
        weights = self.weights.take(rows, axis=-1)
        return PricedDesign(fixed, self.columns, values, weights)

    def index(self, coefficients: Array, fixed: Array, rows: slice = slice(None)) -> Array:
        """x'b at every node of some rows, given its `fixed` part there: (nodes, people)."""
        out = fixed[None, :]
        for column, values in zip(self.columns, self.values, strict=True):
            out = out + coefficients[column] * values[:, rows]
        return out if len(out) == self.nodes else np.repeat(out, self.nodes, axis=0)

    def mean(self) -> Matrix:
        """The expected design."""
        if not len(self.columns):
            return self.fixed
        means = Matrix.of(np.einsum("jkn,kn->nj", self.values, self.weights))
        return self.fixed + means.placed(self.columns, self.fixed.width)


def over_nodes(values: Array, factor: Array | None = None) -> Array:
    """Sum a (nodes, people) array, or the product of two, over the nodes."""
    if factor is not None:
        return np.einsum("kn,kn->n", values, factor)
    return values[0] if len(values) == 1 else values.sum(axis=0)
