"""An outcome design in which some columns depend on an unobserved price."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class PricedDesign:
    """A design at each of a few prices per person, with the probabilities of those prices.

    People run along the last axis of every array. A design without an unobserved price has one
    node and no price columns, so the same code serves both.
    """

    fixed: np.ndarray  # (columns, people), zero in the price columns
    columns: np.ndarray  # positions of the price columns
    values: np.ndarray  # (price columns, nodes, people)
    weights: np.ndarray  # (nodes, people), summing to 1 over the nodes

    @classmethod
    def plain(cls, exog: np.ndarray) -> PricedDesign:
        """Wrap an ordinary (people, columns) design."""
        size = len(exog)
        return cls(exog.T, np.empty(0, int), np.empty((0, 1, size)), np.ones((1, size)))

    @property
    def nodes(self) -> int:
        return len(self.weights)

    def take(self, rows: np.ndarray) -> PricedDesign:
        """A contiguous copy of some people."""
        fixed, values, weights = (
            np.ascontiguousarray(a[..., rows]) for a in (self.fixed, self.values, self.weights)
        )
        return PricedDesign(fixed, self.columns, values, weights)

    def index(self, coefficients: np.ndarray) -> np.ndarray:
        """x'b at every node: (nodes, people)."""
        out = (coefficients @ self.fixed)[None, :]
        for column, values in zip(self.columns, self.values, strict=True):
            out = out + coefficients[column] * values
        return out if len(out) == self.nodes else np.repeat(out, self.nodes, axis=0)

    def mix(self, factor: np.ndarray) -> np.ndarray:
        """The sum over nodes of factor times x: (columns, people)."""
        out = self.fixed * over_nodes(factor)
        if len(self.columns):
            out[self.columns] = np.einsum("jkn,kn->jn", self.values, factor)
        return out

    def total(self, factor: np.ndarray) -> np.ndarray:
        """The sum over nodes and people of factor times x: (columns,)."""
        out = self.fixed @ over_nodes(factor)
        if len(self.columns):
            out[self.columns] = self.values.reshape(len(self.columns), -1) @ factor.reshape(-1)
        return out

    def mean(self) -> np.ndarray:
        """The expected design: (columns, people)."""
        return self.mix(self.weights) if len(self.columns) else self.fixed


def over_nodes(values: np.ndarray) -> np.ndarray:
    """Sum a (nodes, people) array over its nodes."""
    return values[0] if len(values) == 1 else values.sum(axis=0)
