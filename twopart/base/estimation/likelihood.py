"""Likelihoods whose rows depend on the parameters only through linear indexes.

A model gives each row's value and its derivatives in the indexes. A scalar parameter is an index
whose design is a column of ones. The scores, the Hessian and the Hessians by cluster follow here.
With X_j (n, k_j) the design of index j, and l_j and l_ij the rows' derivatives (n,) in the indexes,
the gradient's blocks are X_j' l_j and the Hessian's are X_i' diag(l_ij) X_j.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from twopart.base.numerics.derivatives import Block, Cell, RowHessian, RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum, converge_from_near, maximize
from twopart.base.numerics.threads import PASS_ROWS, by_row, sum_chunks
from twopart.base.types import Array, Rows

_MANY_ROWS = 20_000  # from here a refit is so nearly quadratic that its last pass only confirms
_PILOT_ROWS = 25_000  # a large fit starts from the fit of about this many of its rows


class Terms(NamedTuple):
    """Each row's log-likelihood, and its derivatives in each index and pair of indexes.

    A pair appears in one order only, and is left out if its derivative is zero.
    """

    value: Array
    first: Sequence[Array]
    second: Mapping[tuple[int, int], Array]

    @classmethod
    def of_one_index(cls, value: Array, first: Array, second: Array) -> Terms:
        return cls(value, (first,), {(0, 0): second})


RowFunction = Callable[..., Terms]  # (outcome, *indexes) -> terms
IndexTerms = Callable[[Array, Array], tuple[Array, Array, Array]]  # the same for a single index


def _one_index(index_terms: IndexTerms, outcome: Array, index: Array) -> Terms:
    return Terms.of_one_index(*index_terms(outcome, index))


def row_terms(function: RowFunction, y: Array, indexes: Sequence[Array]) -> Terms:
    """The terms of all rows, computed chunk by chunk."""

    def flat(*arrays: Array) -> list[Array]:
        value, first, second = function(*arrays)
        return [value, *first, *second.values()]

    if len(y) <= PASS_ROWS:
        return function(y, *indexes)
    pairs = function(y[:1], *(index[:1] for index in indexes)).second
    value, *others = by_row(flat, y, *indexes)
    count = len(indexes)
    return Terms(value, others[:count], dict(zip(pairs, others[count:], strict=True)))


@dataclass(frozen=True)
class Indexes:
    """The designs of some indexes, whose parameters follow one another."""

    matrices: Sequence[Matrix]

    @property
    def columns(self) -> list[slice]:
        """Where each index's parameters lie."""
        ends = itertools.accumulate((matrix.width for matrix in self.matrices), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def width(self) -> int:
        return sum(matrix.width for matrix in self.matrices)

    def take(self, rows: Rows) -> Indexes:
        return Indexes([matrix.take(rows) for matrix in self.matrices])

    def values(self, params: Array) -> list[Array]:
        return [
            x.index(params[columns]) for x, columns in zip(self.matrices, self.columns, strict=True)
        ]

    def scores(self, first: Sequence[Array]) -> RowMatrix:
        """Carry each row's derivatives in the indexes to the parameters."""
        triples = zip(self.columns, first, self.matrices, strict=True)
        return RowMatrix(self.width, [Block(*triple) for triple in triples])

    def hessian(
        self, second: Mapping[tuple[int, int], Array], *, symmetric: bool = True
    ) -> RowHessian:
        """Carry each row's second derivatives in the indexes to the parameters.

        Equations that are solved in stages are not `symmetric`: the pair (i, j) is then the
        derivative of stage i's equation in index j, and says nothing of (j, i).
        """
        x = self.matrices
        columns = self.columns
        cells = [
            Cell(columns[i], columns[j], x[i], factor, x[j], mirrored=symmetric and i != j)
            for (i, j), factor in second.items()
        ]
        return RowHessian(self.width, cells)


@dataclass(frozen=True)
class IndexLikelihood:
    """The weighted sum of a row function over some rows."""

    function: RowFunction
    outcome: Array
    indexes: Indexes
    weights: Array

    @classmethod
    def of(
        cls, index_terms: IndexTerms, y: Array, x: Matrix | Array, weights: Array
    ) -> IndexLikelihood:
        """The likelihood of a single index."""
        return cls(partial(_one_index, index_terms), y, Indexes([Matrix.of(x)]), weights)

    def take(self, rows: Rows) -> IndexLikelihood:
        return replace(
            self,
            outcome=self.outcome[rows],
            indexes=self.indexes.take(rows),
            weights=self.weights[rows],
        )

    def terms(self, params: Array) -> Terms:
        """The rows' weighted terms."""
        value, first, second = self.function(self.outcome, *self.indexes.values(params))
        w = self.weights
        return Terms(w * value, [w * a for a in first], {k: w * a for k, a in second.items()})

    def __call__(self, params: Array) -> tuple[float, Array, Array]:
        """The value, gradient and Hessian, in one pass over the rows."""

        def part(rows: slice) -> Array:
            chunk = self.take(rows)
            value, first, second = chunk.terms(params)
            gradient = chunk.indexes.scores(first).total()
            hessian = chunk.indexes.hessian(second).total()
            return np.concatenate([[value.sum()], gradient, hessian.ravel()])

        size = len(params)
        packed = sum_chunks(part, len(self.outcome))
        return packed[0], packed[1 : size + 1], packed[size + 1 :].reshape(size, size)

    def gradient(self, params: Array) -> Array:
        """The gradient alone, which costs far less than the Hessian."""

        def part(rows: slice) -> Array:
            chunk = self.take(rows)
            first = self.function(chunk.outcome, *chunk.indexes.values(params)).first
            return chunk.indexes.scores(first).total(chunk.weights)

        return sum_chunks(part, len(self.outcome))

    def pilot(self, guess: Guess | None = None) -> tuple[Array, Array] | None:
        """An estimate and its Hessian from every n-th row of a large sample, if those suffice."""
        stride = len(self.outcome) // _PILOT_ROWS | 1
        if stride < 5:
            return None
        thinned = self.take(np.arange(0, len(self.outcome), stride))
        optimum = thinned.maximize(None, 12, guess)
        return (optimum.params, stride * thinned(optimum.params)[2]) if optimum.converged else None

    def maximize(self, start: Array | None, maxiter: int, guess: Guess | None = None) -> Optimum:
        """Maximize from `start`; or else from the `pilot`, the rows' `guess`, or indexes near 0."""
        foresee = start is not None and len(self.outcome) > _MANY_ROWS
        if start is None and (pilot := self.pilot(guess)) is not None:
            start = pilot[0]
            if optimum := converge_from_near(self, self.gradient, *pilot, maxiter=maxiter):
                return optimum
        if start is None and guess is not None:
            start = guess(self)
        elif start is None:
            start = np.concatenate([x.neutral(self.weights) for x in self.indexes.matrices])
        return maximize(self, start, maxiter=maxiter, foresee=foresee)


Guess = Callable[[IndexLikelihood], Array]


def with_scalar(function: RowFunction, y: Array, x: Matrix, weights: Array) -> IndexLikelihood:
    """The likelihood of an index and one scalar."""
    return IndexLikelihood(function, y, Indexes([x, Matrix.ones(len(x))]), weights)
