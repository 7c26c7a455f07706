"""Weighted least squares on the dummies of some factors, each stored as one integer code per row.

The normal equations of the largest factor are diagonal, so it is eliminated exactly. What is left
for the other factors is solved by conjugate gradients: in a step or two where that system can be
factorised cheaply, and otherwise from its diagonal.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Categorical, Lookup
from twopart.base.types import Array, Rows

_TOLERANCE = 1e-13  # of the residual, relative to the right-hand side
_RIDGE = 1e-9  # makes the singular system factorisable; the iterations take its bias out again
_SINGULAR = 1e-13  # a curvature below this share of the diagonal's is only rounding
_EXACT_RANK = 2000  # levels beside the largest factor's, up to which their rank is computed
_SMALL_SYSTEM = 600  # levels that are linked to each other, up to which factorising is cheap
_DIAGONAL_ITERATIONS = (
    200  # iterations from the diagonal, after which a factorisation is worth its cost
)


@dataclass(frozen=True)
class _Cells:
    """The pairs of two factors' levels that occur, as a sparse pattern, and each row's pair."""

    of_row: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]

    @classmethod
    def of(cls, a: Categorical, b: Categorical) -> _Cells:
        keys = a.codes * b.width + b.codes
        if a.width * b.width <= 8 * len(keys):
            present = np.bincount(keys, minlength=1) > 0
            cells = np.flatnonzero(present)
            of_row = (np.cumsum(present) - 1)[keys]
        else:
            cells, of_row = np.unique(keys, return_inverse=True)
        indptr = np.searchsorted(cells, np.arange(a.width + 1) * b.width)
        return cls(of_row, cells % b.width, indptr, (a.width, b.width))

    def table(self, weights: Array) -> sparse.csr_array:
        sums = np.bincount(self.of_row, weights, len(self.indices)).astype(float, copy=False)
        return sparse.csr_array((sums, self.indices, self.indptr), shape=self.shape)


@dataclass(frozen=True, eq=False)
class EffectDummies:
    """Every level's dummy of each factor, with no base level. Effects follow the factors' order."""

    factors: Sequence[Categorical]

    @classmethod
    def of(cls, matrix: Matrix) -> EffectDummies:
        """The dummies whose `matrix` this is."""
        return cls([p.block for p in matrix.blocks if isinstance(p.block, Categorical)])

    def __getstate__(self) -> dict[str, object]:
        return {"factors": self.factors}

    @cached_property
    def columns(self) -> list[slice]:
        """Where each factor's levels lie among the effects."""
        ends = itertools.accumulate((factor.width for factor in self.factors), initial=0)
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @cached_property
    def matrix(self) -> Matrix:
        blocks = zip(self.columns, self.factors, strict=True)
        placed = tuple(
            Placed(np.arange(columns.start, columns.stop), factor) for columns, factor in blocks
        )
        return Matrix(len(self.factors[0].codes), self.columns[-1].stop, placed)

    @cached_property
    def _order(self) -> list[int]:
        """The factors, largest first."""
        return sorted(range(len(self.factors)), key=lambda j: -self.factors[j].width)

    @cached_property
    def _cells(self) -> dict[tuple[int, int], _Cells]:
        pairs = itertools.combinations(self._order, 2)
        return {(i, j): _Cells.of(self.factors[i], self.factors[j]) for i, j in pairs}

    def only(self, factors: Sequence[int]) -> EffectDummies:
        whole = len(factors) == len(self.factors)
        return self if whole else EffectDummies([self.factors[j] for j in factors])

    @property
    def largest(self) -> Categorical:
        return self.factors[self._order[0]]

    def take(self, rows: Rows) -> EffectDummies:
        """Some rows. They share the sparse patterns, which take a sort to find."""
        part = EffectDummies([factor.take(rows) for factor in self.factors])
        cells = self._cells.items()
        vars(part)["_cells"] = {pair: replace(c, of_row=c.of_row[rows]) for pair, c in cells}
        return part

    def sums(self, x: Matrix, weights: Array) -> Array:
        """D' diag(weights) x, (levels, columns of x), for the dummies D (rows, levels)."""
        return np.vstack([x.sums(weights, f.codes, f.width) for f in self.factors])

    def spread(self, effects: Array, length: int) -> Matrix:
        """D @ effects, for a table of levels by columns, without building it."""
        width = effects.shape[1]
        blocks = zip(self.columns, self.factors, strict=True)
        placed = (
            Placed(np.arange(width), Lookup(f.codes, effects[columns])) for columns, f in blocks
        )
        return Matrix(length, width, tuple(placed))

    def solver(self, weights: Array) -> Solver:
        """The solver of D' diag(weights) D a = b. A level without weight gets the effect 0."""
        first, *others = self._order
        diagonals = [np.asarray(factor.total(weights), float) for factor in self.factors]
        tables = {pair: cells.table(weights) for pair, cells in self._cells.items()}

        def table(i: int, j: int) -> sparse.sparray:
            if i == j:
                return sparse.dia_array((diagonals[i][None], [0]), shape=(len(diagonals[i]),) * 2)
            return tables[i, j] if (i, j) in tables else tables[j, i].T

        if not others:
            empty = sparse.csr_array((len(diagonals[first]), 0))
            return Solver(self.columns[first], np.arange(0), diagonals[first], empty, empty[:0])
        rest = np.concatenate([np.r_[self.columns[j]] for j in others])
        cross = sparse.hstack([table(first, j) for j in others], format="csr")
        cross.eliminate_zeros()
        remaining = sparse.bmat([[table(i, j) for j in others] for i in others], format="csr")
        return Solver(self.columns[first], rest, diagonals[first], cross, remaining)

    def _components(self, i: int, j: int) -> Array:
        """The connected component of each level of factor i, and then of the smaller factor j."""
        table = self._cells[i, j].table(np.ones(len(self.matrix))).copy()
        table.eliminate_zeros()
        indptr = np.pad(table.indptr, (0, table.shape[1]), "edge")
        edges = (table.data, table.indices + table.shape[0], indptr)
        graph = sparse.csr_matrix(edges, (sum(table.shape),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1])

    def rank(self) -> int:
        """The number of effects that the rows identify.

        Two factors lose one for each connected component of their levels. With more, the rank is
        computed. If they are too large for that, each loses the most that it would beside any one
        larger factor, which can leave the count too high.
        """
        ones = np.ones(len(self.matrix))
        present = ones @ self.matrix > 0
        if len(self.factors) > 2 and len(present) - self.largest.width <= _EXACT_RANK:
            solver = self.solver(ones)
            return int(present[solver.first].sum()) + solver.reduced_rank()
        lost = dict.fromkeys(self._order, 0)
        for i, j in self._cells:
            lost[j] = max(lost[j], int((np.bincount(self._components(i, j)) > 1).sum()))
        return int(present.sum() - sum(lost.values()))

    def null_direction(self) -> Array:
        """Effects a with D a = 0 in these rows, but not in any row that these do not identify.

        It starts from a fixed, irregular vector, so it has a share in every such direction.
        """
        probe = np.random.default_rng(0).uniform(-1, 1, self.matrix.width)
        if len(self.factors) == 2:
            first, second = self._order
            by_factor = np.split(probe[self._components(first, second)], [self.largest.width])
            probe[self.columns[first]] = by_factor[0]
            probe[self.columns[second]] = -by_factor[1]
            return probe
        solve = self.solver(np.ones(len(self.matrix)))
        for _ in range(2):
            probe -= solve((self.matrix @ probe) @ self.matrix)
        return probe


class Solver:
    """Solves normal equations whose block for the effects `first` is the given diagonal.

    For [[A, C], [C', R]] (a1, a2) = (b1, b2), with A `diagonal`, C `cross` and R `remaining`: (R -
    C' A^-1 C) a2 = b2 - C' A^-1 b1, and then a1 = A^-1 (b1 - C a2).
    """

    def __init__(
        self,
        first: slice,
        rest: Array,
        diagonal: Array,
        cross: sparse.csr_array,
        remaining: sparse.csr_array,
    ) -> None:
        self.first = first
        self.rest = rest
        self.inverse = reciprocal(diagonal)[:, None]
        self.cross = cross
        self.remaining = remaining
        self.scale = np.abs(remaining.diagonal())
        self.factorised: Callable[[Array], Array] | None = None
        self.system: sparse.csr_array | None = None
        pairs = (np.diff(cross.indptr).astype(float) ** 2).sum()
        if len(rest) and pairs < 50 * cross.nnz + 1e7:
            self.system = self._reduced()
            linked = np.bincount(connected_components(self.system, directed=False)[1])
            if linked.max() <= _SMALL_SYSTEM:
                self._factorise()

    def _reduced(self) -> sparse.csr_array:
        scaled = self.cross.copy()
        scaled.data *= np.repeat(self.inverse[:, 0], np.diff(scaled.indptr))
        return self.remaining - self.cross.T.tocsr() @ scaled

    def reduced_rank(self) -> int:
        """The rank of the system that is left once the effects `first` are eliminated."""
        system = self._reduced() if self.system is None else self.system
        root = np.sqrt(reciprocal(self.scale))
        scaled = system.toarray() * root * root[:, None]
        if scaled.diagonal().max(initial=0) <= _RIDGE:  # LAPACK always accepts the first pivot
            return 0
        return int(dpstrf(scaled, tol=_RIDGE, overwrite_a=True)[2])

    def _factorise(self) -> None:
        system = self._reduced() if self.system is None else self.system
        ridge = np.where(self.scale > 0, _RIDGE * self.scale, 1.0)
        padded = system + sparse.dia_array((ridge[None], [0]), shape=system.shape)
        options = {"SymmetricMode": True}
        self.factorised = splu(
            sparse.csc_matrix(padded), "MMD_AT_PLUS_A", 0.0, options=options
        ).solve

    def _times(self, effects: Array) -> Array:
        if self.system is not None and self.system.nnz < 2 * self.cross.nnz:
            return self.system @ effects
        return self.remaining @ effects - self.cross.T @ (self.inverse * (self.cross @ effects))

    def __call__(self, right: Array) -> Array:
        """One solution for a vector, or for each column of a matrix."""
        b = right.reshape(len(right), -1)
        out = np.empty_like(b)
        out[self.first] = self.inverse * b[self.first]
        if len(self.rest):
            # The size of what was subtracted says how much of the difference is rounding.
            terms = [b[self.rest], self.cross.T @ out[self.first]]
            size = reciprocal(self.scale) @ (terms[0] ** 2 + terms[1] ** 2)
            out[self.rest] = self._iterate(terms[0] - terms[1], _TOLERANCE**2 * size)
            out[self.first] -= self.inverse * (self.cross @ out[self.rest])
        return out.reshape(right.shape)

    def _iterate(self, right: Array, enough: Array) -> Array:
        """Preconditioned conjugate gradients. Each column keeps its best iterate.

        A factorisation first takes two whole steps, which usually suffice. The system is singular,
        and the rounding in `right` has a part that no solution can remove. A column is finished
        once its search direction has no curvature: a step along it would divide rounding by
        rounding, and give huge effects that cancel.
        """
        diagonal = reciprocal(self.scale)
        residual = right * (diagonal > 0)[:, None]
        solution = np.zeros_like(right)
        best = solution.copy()
        least = diagonal @ residual**2
        direction = np.zeros_like(right)
        before = np.full(right.shape[1], np.inf)
        for step in range(_DIAGONAL_ITERATIONS if self.factorised is None else 14):
            if (least <= enough).all():
                return best
            guess = self.factorised(residual) if self.factorised else diagonal[:, None] * residual
            product = np.einsum("ij,ij->j", residual, guess) * (least > enough)
            direction = guess + direction * product * reciprocal(before)
            image = self._times(direction)
            curvature = np.einsum("ij,ij->j", direction, image)
            curved = np.abs(curvature) > _SINGULAR * (self.scale @ direction**2)
            enough = np.where(curved, enough, np.inf)
            length = curved * product * reciprocal(curvature)
            if self.factorised and step < 2:
                length = 1.0 * (least > enough)
                product = np.full(len(length), np.inf)
            solution += length * direction
            residual -= length * image
            before = product
            size = diagonal @ residual**2
            best[:, size < least] = solution[:, size < least]
            least = np.minimum(size, least)
        if self.factorised is not None:
            return best
        self._factorise()
        return self._iterate(right, enough)


def reciprocal(values: Array) -> Array:
    """1 / values, with 0 where there is nothing to divide by."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=np.abs(values) > 1e-290)
