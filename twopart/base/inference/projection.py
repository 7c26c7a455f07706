"""Estimating equations with absorbed effects projected out.

A regressor is replaced by what is left after its curvature-weighted fit on the effects. The noise
of the estimated effects then reaches a derived estimate by one more such fit, of its own gradient
(Fernández-Val and Weidner 2016). For the jackknife, only the factors that are nested in the
clusters are projected out, and the others stay as dummies: it is then exactly that of a model with
dummies for all. Where the others are too many, all are projected out, once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from twopart.base.data.sample import Groups
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.inference.likelihood import Indexes
from twopart.base.numerics.crossing import Crossing, reciprocal
from twopart.base.numerics.derivatives import Block, RowHessian, RowMatrix
from twopart.base.numerics.linalg import group_grams, unit_scale
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array

_MOST_DUMMIES = 300
_MOST_CELLS = 3e7  # numbers in the clusters' Hessians, or in a table of levels by dummies


@dataclass(frozen=True)
class Stage:
    """An index's regressors in working coordinates, and its effects with their place."""

    matrix: Matrix
    transform: Array
    crossing: Crossing | None = None
    effects: slice | None = None


@dataclass(frozen=True)
class Layout:
    """For each stage: its coordinates, those that are no dummies, and its rows of the basis."""

    columns: Sequence[slice]
    regressors: Sequence[slice]
    reported: Sequence[slice]


@dataclass(frozen=True)
class Stages:
    """Indexes that are solved in turn, with each row's weighted equation and its derivatives.

    `bends[i, j]` is the derivative of stage i's equation in index j. The first `main` stages are
    the likelihood, and `expected` gives minus their expected curvatures.
    """

    stages: Sequence[Stage]
    slopes: Sequence[Array]
    bends: Mapping[tuple[int, int], Array]
    weights: Array
    main: int
    expected: Callable[[], Sequence[Array]]

    def equations(self, jackknifed: Sequence[Groups] = ()) -> ScoreEquations:
        """The estimating equations. With effects, they depend on the clusters to be left out."""
        return self.laid_out(jackknifed, sum(stage.matrix.width for stage in self.stages))[0]

    def laid_out(self, jackknifed: Sequence[Groups], plain: int) -> tuple[ScoreEquations, Layout]:
        """The same with their layout. A gradient has `plain` parameters before the effects."""
        size = sum(stage.matrix.width for stage in self.stages)
        parts = [
            _Projected(stage, -self.bends[j, j], _split(stage.crossing, jackknifed, size))
            for j, stage in enumerate(self.stages)
        ]
        slopes = list(self.slopes)
        for (i, j), bend in self.bends.items():
            if i != j and parts[j].projected:  # a scalar that is estimated after the effects
                slopes[i] = slopes[i] + self.slopes[j] * parts[j].fit(bend)
        indexes = Indexes([part.residuals for part in parts])
        across = {pair: bend for pair, bend in self.bends.items() if pair[0] != pair[1]}
        own = {pair: bend for pair, bend in self.bends.items() if pair not in across}
        cells = [
            *Indexes([part.columns for part in parts]).hessian(own).cells,
            *indexes.hessian(across, symmetric=False).cells,
        ]

        def hessians(codes: Array | None, count: int) -> Array:
            out = RowHessian(indexes.width, cells).by_group(codes, count)
            for part, columns in zip(parts, indexes.columns, strict=True):
                dummies = slice(columns.stop - part.dummies.width, columns.stop)
                out[:, dummies, dummies] += part.explained(codes, count)
            return out

        # One pass serves the Hessian and the jackknife.
        first = jackknifed[0] if jackknifed else None
        codes = first.codes if first and len(first) * indexes.width**2 <= _MOST_CELLS else None
        known = hessians(codes, 1 if codes is None else len(jackknifed[0]))

        def hessian_by(wanted: Array, count: int) -> Array:
            return known if wanted is codes else hessians(wanted, count)

        def information() -> Array:
            pairs = zip(self.stages[: self.main], self.expected(), strict=True)
            return linalg.block_diag(
                *(_Projected(s, h, _split(s.crossing, (), 0)).columns.gram(h) for s, h in pairs)
            )

        absorbing = any(stage.crossing for stage in self.stages)
        basis = linalg.block_diag(*(part.transform for part in parts))
        equations = ScoreEquations(
            indexes.scores(slopes),
            known.sum(axis=0),
            self.weights,
            basis=np.vstack([basis, np.eye(indexes.width)]) if absorbing else basis,
            hessian_by=hessian_by,
            information=information,
            auxiliary=sum(stage.matrix.width for stage in self.stages[self.main :]),
            nuisance=_Effects(parts, self.slopes, indexes.columns, plain) if absorbing else None,
        )
        pairs = zip(indexes.columns, self.stages, strict=True)
        regressors = [slice(own.start, own.start + stage.matrix.width) for own, stage in pairs]
        reported = Indexes([stage.matrix for stage in self.stages]).columns
        return equations, Layout(indexes.columns, regressors, reported)


def nested_in(clusters: Groups, crossing: Crossing) -> list[bool]:
    """For each factor, whether every level lies within one cluster."""
    return [
        Groups("", factor.codes, range(factor.width)).parents(clusters.codes) is not None
        for factor in crossing.factors
    ]


class _Split(NamedTuple):
    """The factors to project out, whether they are nested in the clusters, and those to keep."""

    projected: list[int]
    nested: bool
    kept: list[int]


def _split(crossing: Crossing | None, clusterings: Sequence[Groups], size: int) -> _Split:
    if crossing is None:
        return _Split([], True, [])
    factors = list(range(len(crossing.factors)))
    if not clusterings:
        return _Split(factors, False, [])
    nested = np.all([nested_in(clusters, crossing) for clusters in clusterings], axis=0)
    crossed = [j for j in factors if not nested[j]]
    dummies = sum(crossing.factors[j].width for j in crossed)
    cells = max(map(len, clusterings)) * (size + 2 * dummies) ** 2
    if dummies > _MOST_DUMMIES or max(cells, crossing.matrix.width * dummies) > _MOST_CELLS:
        return _Split(factors, False, [])
    return _Split([j for j in factors if nested[j]], True, crossed)


class _Projected:
    """One stage's regressors, followed by its dummies, less their fit on the projected factors."""

    def __init__(self, stage: Stage, bend: Array, split: _Split) -> None:
        projected, self.nested, kept = split
        self.stage = stage
        self.bend = bend
        self.projected = projected
        self.kept = kept
        self.columns = self.residuals = x = stage.matrix
        self.dummies = Matrix(len(x), 0, ())
        if stage.crossing is None:
            return
        self.crossing = stage.crossing.only(projected)
        self.dummies = stage.crossing.only(kept).matrix if kept else self.dummies
        self.solve = self.crossing.solver(bend) if projected else np.asarray
        self.sums = self._sums(self.dummies, bend)
        self.dummy_fits = self.solve(self.sums)
        self.independent = _independent(self.dummies.gram(bend), self.sums.T @ self.dummy_fits)
        self.dummies = self.dummies.select(self.independent)
        self.sums = self.sums[:, self.independent]
        self.dummy_fits = self.dummy_fits[:, self.independent]
        self.fits = self.solve(self._sums(x, bend))
        left = Matrix.of((x + self.crossing.spread(-self.fits, len(x))).dense())
        self.columns = left.beside(self.dummies)
        self.residuals = left.beside(self.dummies + self.crossing.spread(-self.dummy_fits, len(x)))

    @property
    def transform(self) -> Array:
        """From the coordinates of the regressors and the dummies to the reported coefficients."""
        return np.pad(self.stage.transform, [(0, 0), (0, self.dummies.width)])

    def _sums(self, x: Matrix, bend: Array) -> Array:
        return self.crossing.sums(x, bend) if self.projected else np.zeros((0, x.width))

    def fit(self, values: Array) -> Array:
        """How each row's score moves the sum of `values` times the index, through the effects."""
        return self.crossing.matrix @ self.solve(values @ self.crossing.matrix)

    def explained(self, codes: Array | None, count: int) -> Array | float:
        """What the projected factors take from the dummies' information in each cluster."""
        if not (self.projected and self.dummies.width):
            return 0.0
        cluster = np.zeros(len(self.sums), np.intp)
        for own, factor in zip(self.crossing.columns, self.crossing.factors, strict=True):
            cluster[own][factor.codes] = 0 if codes is None else codes
        return group_grams(self.sums, np.ones(len(cluster)), cluster, count, self.dummy_fits)


def _independent(information: Array, explained: Array) -> Array:
    """The dummies that say something beyond the projected factors and each other."""
    if not len(information):
        return np.arange(0)
    scale = unit_scale(information)
    left = (information - explained) / np.outer(scale, scale)
    _, triangle, order = linalg.qr(left, pivoting=True)
    informed = np.diag(information) > 1e-200
    return np.sort(order[(np.abs(np.diag(triangle)) > 1e-9) & informed[order]])


@dataclass(frozen=True)
class _Effects:
    """The `Nuisance` of some stages, whose rows have the scores `slopes`.

    A reduced gradient has the `plain` parameters, and then the equations' own coordinates.
    """

    parts: Sequence[_Projected]
    slopes: Sequence[Array]
    columns: Sequence[slice]
    plain: int

    @property
    def nested(self) -> bool:
        return all(part.nested for part in self.parts)

    @property
    def _absorbing(self) -> list[int]:
        return [j for j, part in enumerate(self.parts) if part.stage.crossing is not None]

    def _stage_of(self, block: Block) -> int | None:
        if not isinstance(block.columns, slice):
            return None
        return next(
            (j for j in self._absorbing if self.parts[j].stage.effects == block.columns), None
        )

    def reduced(self, gradient: RowMatrix) -> RowMatrix:
        blocks = []
        for block in gradient.blocks:
            if (j := self._stage_of(block)) is None:
                blocks.append(block)
                continue
            part = self.parts[j]
            rows = Crossing.of(block.matrix)
            fits = np.hstack([part.fits, part.dummy_fits])
            moved = rows.only(part.projected).spread(-fits, len(block.factor))
            if part.dummies.width:
                kept = rows.only(part.kept).matrix.select(part.independent)
                moved += kept.placed(np.arange(part.fits.shape[1], moved.width), moved.width)
            own = self.columns[j]
            blocks.append(
                Block(slice(self.plain + own.start, self.plain + own.stop), block.factor, moved)
            )
        return RowMatrix(self.plain + self.columns[-1].stop, blocks)

    def totals(self, gradient: RowMatrix | None, codes: Array, count: int, weights: Array) -> Array:
        sums = {j: np.zeros((count, len(self.parts[j].sums))) for j in self._absorbing}
        for block in () if gradient is None else gradient.blocks:
            if (j := self._stage_of(block)) is not None and self.parts[j].projected:
                dummies = Crossing.of(block.matrix).only(self.parts[j].projected).matrix
                sums[j] += dummies.sums(block.factor * weights, codes, count)
        return np.hstack(list(sums.values()))

    def _by_stage(self, totals: Array) -> Iterator[tuple[_Projected, Array, Array]]:
        """Each stage that projects, with its rows' scores and its share of `totals`."""
        start = 0
        for j in self._absorbing:
            part = self.parts[j]
            if part.projected:
                yield part, self.slopes[j], totals[:, start : start + len(part.sums)]
                start += len(part.sums)

    def hidden(self, totals: Array, clusters: Groups) -> tuple[Array, Array]:
        whole = np.zeros(len(totals))
        hidden = np.zeros(len(totals))
        for part, slopes, own in self._by_stage(totals):
            crossing = part.crossing
            variances = np.zeros((len(crossing.factors), len(totals)))
            for j, (factor, levels) in enumerate(
                zip(crossing.factors, crossing.columns, strict=True)
            ):
                noise = factor.total(slopes**2) * reciprocal(factor.total(part.bend)) ** 2
                variances[j] = own[:, levels] ** 2 @ noise
            whole += variances.max(axis=0)
            hidden += variances[nested_in(clusters, crossing)].max(axis=0, initial=0.0)
        return whole, hidden

    def influence(self, totals: Array) -> RowMatrix:
        blocks = [
            Block(slice(len(totals)), slopes, part.crossing.spread(part.solve(own.T), len(slopes)))
            for part, slopes, own in self._by_stage(totals)
        ]
        return RowMatrix(len(totals), blocks or [Block(slice(len(totals)), 0 * self.slopes[0])])
