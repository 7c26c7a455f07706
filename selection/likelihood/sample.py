"""The log-likelihood of a sample, as a function of linear indexes.

A row's likelihood depends on u = h'g, on the part v of x'b that is free of an unobserved price,
on its upper and lower threshold or on sigma, on rho, and on each coefficient of that price.
The formulas are in `normal` and `student`. There are n rows and k parameters.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from selection.data.parameters import DF, RHO, SIGMA, Layout
from selection.likelihood import normal, student
from selection.prices.nodes import PricedDesign
from twopart.base.estimation.likelihood import Indexes, Terms
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.linalg import chunks
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Categorical, Dense
from twopart.base.numerics.threads import serial_blas
from twopart.base.types import Array

_PART = 8192  # people at once, so that intermediate arrays stay in cache
_FEW_DUMMIES = 8  # within either limit, dummies are faster as columns than as codes
_FEW_CELLS = 40_000
_U = 0  # positions among the indexes
_V = 1
_UPPER = 2
_LOWER = 3
_DF = 2


class LogLikelihood(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


@dataclass(frozen=True)
class _Indexes(Indexes):
    """Indexes whose parameters lie at given `places` among `size`, and may be shared."""

    places: Sequence[slice]
    size: int

    @property
    def columns(self) -> list[slice]:
        return list(self.places)

    @property
    def width(self) -> int:
        return self.size

    def gathered(self, rows: Array) -> _Indexes:
        """Some rows, stored by column, in which form narrow products are faster."""
        return replace(self, matrices=[_by_column(x.take(rows)) for x in self.matrices])


def _by_column(x: Matrix) -> Matrix:
    coded = len(x.dummies)
    if coded > _FEW_DUMMIES and coded * len(x) > _FEW_CELLS:
        blocks = [
            Placed(p.columns, Dense(np.asfortranarray(p.block.values)))
            if isinstance(p.block, Dense)
            else p
            for p in x.blocks
        ]
        return replace(x, blocks=tuple(blocks))
    return Matrix.of(np.asfortranarray(x.dense())).with_offset(x.offset)


class _Run(NamedTuple):
    """Some rows of a part that share a category.

    `cuts` numbers the category's finite thresholds, the upper one first. `channels` gives the
    index behind each channel of the rows' terms.
    """

    rows: slice
    channels: Sequence[int]
    cuts: Sequence[int] = ()
    top: bool = False


class _Part(NamedTuple):
    """Some rows: either unselected, or else selected, sorted by category and with an `outcome`."""

    rows: Array
    indexes: _Indexes
    runs: Sequence[_Run]
    outcome: PricedDesign | None = None


class Likelihood:
    """The likelihood of a sample. Of `endog` and `outcome` it reads only the selected rows."""

    def __init__(
        self,
        selected: Array,
        endog: Array,
        selection: Matrix,
        outcome: PricedDesign,
        categories: int,
        weights: Array | None = None,
        student: bool = False,
    ) -> None:
        self.layout = Layout(selection.width, outcome.fixed.width, categories, student)
        self.nobs = len(selected)
        self.selected = selected
        self.endog = endog
        self.selection = selection
        self.outcome = outcome
        self.weights = weights
        self.category = np.where(selected, 0 if self.layout.continuous else endog, 0).astype(int)
        self.members = np.flatnonzero(selected)[np.argsort(self.category[selected], kind="stable")]
        self._indexes = self._all_indexes()
        self._rho = len(self._indexes.places) - len(outcome.columns) - 1
        self.parts = list(self._parts())

    def __reduce__(self) -> tuple[type[Likelihood], tuple[object, ...]]:
        """A worker builds its own parts, whose layout in memory decides how sums are rounded."""
        data = (self.selected, self.endog, self.selection, self.outcome)
        return Likelihood, (*data, self.layout.categories, self.weights, self.layout.student)

    def _all_indexes(self) -> _Indexes:
        layout = self.layout
        ones = Matrix.ones(self.nobs)
        scales = []
        if layout.k_cuts:
            scales = [self._cut_dummies(self.category - 1), self._cut_dummies(self.category - 2)]
        first = layout.k_coefficients + layout.k_cuts
        scalars = [*range(first, layout.size), *(layout.k_selection + self.outcome.columns)]
        places = [layout.selection, layout.outcome, *[layout.scales] * len(scales)]
        places += [slice(j, j + 1) for j in scalars]
        matrices = [self.selection, self.outcome.fixed, *scales, *[ones] * len(scalars)]
        return _Indexes(matrices, places, layout.size)

    def _cut_dummies(self, cuts: Array) -> Matrix:
        """The design that picks each row's free threshold, if it has one."""
        count = self.layout.k_cuts
        block = Categorical(np.where((cuts >= 0) & (cuts < count), cuts, count), count)
        return Matrix(self.nobs, count, (Placed(np.arange(count), block),))

    def _parts(self) -> Iterator[_Part]:
        others = np.flatnonzero(~self.selected)
        used = [_U, _DF] if self.layout.student else [_U]
        every = self._indexes
        matrices = [every.matrices[j] for j in used]
        alone = _Indexes(matrices, [every.places[j] for j in used], every.size)
        for piece in chunks(len(others), _PART):
            rows = others[piece]
            yield _Part(rows, alone.gathered(rows), [_Run(slice(None), range(len(used)))])
        size = max(_PART // self.outcome.nodes, _PART // 4)
        for piece in chunks(len(self.members), _PART):
            rows = self.members[piece]
            distinct = np.unique(self.category[rows], return_index=True, return_counts=True)
            runs = [
                self._run(int(category), slice(start + run.start, start + run.stop))
                for category, start, count in zip(*distinct, strict=True)
                for run in chunks(count, size)
            ]
            indexes = self._indexes.gathered(rows)
            yield _Part(rows, indexes, runs, self.outcome.take(rows, indexes.matrices[_V]))

    def _run(self, category: int, rows: slice) -> _Run:
        every = range(len(self._indexes.places))
        if self.layout.continuous:
            return _Run(rows, every)
        ends = {_UPPER: category, _LOWER: category - 1}
        ends = {index: cut for index, cut in ends.items() if 0 <= cut <= self.layout.k_cuts}
        free = [index if cut else normal.FIXED for index, cut in ends.items()]
        channels = [_U, _V, *free, *every[self._rho :]]
        return _Run(rows, channels, list(ends.values()), _UPPER not in ends)

    def _by_run(self, part: _Part, params: Array, order: int) -> Iterator[Terms]:
        layout = self.layout
        design = part.outcome
        u = part.indexes.matrices[_U].index(params[layout.selection])
        if design is None:
            yield (
                student.unselected(u, params[DF], order)
                if layout.student
                else normal.unselected(u, order)
            )
            return
        beta = params[layout.outcome]
        fixed = design.fixed.index(beta)
        rho = float(params[RHO])
        if layout.student:
            errors = self.endog[part.rows] - fixed
            yield student.selected(u, errors, params[DF], params[SIGMA], rho, order)
            return
        if layout.continuous:
            yield normal.continuous(u, self.endog[part.rows] - fixed, params[SIGMA], rho, order)
            return
        thresholds = [0.0, *params[layout.scales].tolist()]
        for rows, channels, cuts, top in part.runs:
            v = design.index(beta, fixed[rows], rows)
            limits = [thresholds[cut] for cut in cuts]
            by_node = normal.ordered(u[rows], v, design.weights[:, rows], limits, top, rho, order)
            yield normal.mixed(by_node, design.values[:, :, rows], channels)

    def _terms(self, part: _Part, params: Array, order: int) -> Terms:
        """A part's weighted terms in its indexes, up to `order`."""
        size = len(part.rows)
        by_run = self._by_run(part, params, order)
        if self.weights is None and (part.outcome is None or self.layout.continuous):
            return next(by_run)
        value = np.empty(size)
        first = np.zeros((len(part.indexes.places) if order else 0, size))
        second: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(size))
        for run, run_terms in zip(part.runs, by_run, strict=True):
            value[run.rows] = run_terms.value
            for index, slope in zip(run.channels, run_terms.first, strict=False):
                if index != normal.FIXED:
                    first[index, run.rows] = slope
            for (i, j), curvature in run_terms.second.items():
                second[run.channels[i], run.channels[j]][run.rows] = curvature
        if self.weights is not None:
            weights = self.weights[part.rows]
            for array in (value, first, *second.values()):
                array *= weights
        return Terms(value, list(first) if order else [], second)

    def evaluate(self, params: Array, order: int = 2) -> LogLikelihood:
        """The weighted log-likelihood, gradient (k,) and Hessian (k, k); empty beyond `order`.

        With X_j the design of index j and l the rows' log-likelihoods, the gradient's blocks are
        X_j' dl/dj and the Hessian's are X_i' diag(d²l / di dj) X_j.
        """
        size = self.layout.size
        gradient = np.zeros(size if order else 0)
        hessian = np.zeros((size, size) if order == 2 else (0, 0))
        if not self.layout.admits(params):
            return LogLikelihood(-math.inf, gradient + np.nan, hessian + np.nan)
        value = 0.0
        with serial_blas() if order == 2 else nullcontext():  # once for all the products
            for part in self.parts:
                terms = self._terms(part, params, order)
                value += terms.value.sum()
                for j, slope in enumerate(terms.first):
                    gradient[part.indexes.places[j]] += slope @ part.indexes.matrices[j]
                if order == 2:
                    hessian += part.indexes.hessian(terms.second).total()
        return LogLikelihood(float(value), gradient, hessian)

    def rows(self, params: Array) -> Array:
        """Each person's weighted log-likelihood, (n,)."""
        out = np.full(self.nobs, -np.inf)
        for part in self.parts if self.layout.admits(params) else ():
            out[part.rows] = self._terms(part, params, 0).value
        return out

    def scores(self, params: Array, held: Array | None = None) -> RowMatrix:
        """Each person's weighted score: (n, k), less the columns of scalars that are `held`."""
        admitted = self.layout.admits(params)
        first = np.full((len(self._indexes.places), self.nobs), 0.0 if admitted else np.nan)
        for part in self.parts if admitted else ():
            slopes = self._terms(part, params, 1).first
            channels = [_U, _DF] if part.outcome is None else range(len(slopes))
            for channel, slope in zip(channels, slopes, strict=False):
                first[channel, part.rows] = slope
        scores = self._indexes.scores(list(first))
        if held is None or not held.any():
            return scores
        free = np.append(0, np.cumsum(~held))  # how many lie before each parameter
        blocks = [
            Block(slice(free[place.start], free[place.stop]), block.factor, block.matrix)
            for place, block in zip(self._indexes.places, scores.blocks, strict=True)
            if not held[place.start]
        ]
        return RowMatrix(int(free[-1]), blocks)

    def hessians(self, params: Array, codes: Array, count: int) -> Array:
        """Each group's share of the Hessian, (count, k, k). `codes` is each row's group, (n,)."""
        out = np.zeros((count, self.layout.size, self.layout.size))
        for part in self.parts:
            second = self._terms(part, params, 2).second
            out += part.indexes.hessian(second).by_group(codes[part.rows], count)
        return out
