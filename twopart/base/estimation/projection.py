"""Estimating equations with absorbed effects projected out.

With dummies D and Hessian weights H, the regressors X are replaced by X - D F, where
F = (D'HD)^-1 D'HX. An estimate whose gradient in the effects is g then has the further gradient
-F'g in the coefficients, and row i moves it through the effects by g'(D'HD)^-1 d_i s_i, where s_i
is the row's score (Fernández-Val and Weidner 2016).

For the jackknife, only the factors that are nested in the clusters are projected out, and the
others stay as `explicit` dummies: it is then exactly that of a model with dummies for all. Where
the others are too many, all are projected out, once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from twopart.base.data.sample import Groups
from twopart.base.design.equation import Equation
from twopart.base.estimation.likelihood import Indexes
from twopart.base.numerics.derivatives import Block, RowHessian, RowMatrix
from twopart.base.numerics.dummy_solver import EffectDummies, reciprocal
from twopart.base.numerics.linalg import group_grams, unit_scale
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array
from twopart.base.vcov.sandwich import ScoreEquations

_MOST_DUMMIES = 300
_MOST_CELLS = 3e7  # numbers in the clusters' Hessians, or in a table of levels by dummies


@dataclass(frozen=True)
class IndexStage:
    """An index's regressors in working coordinates, and its effects with their place."""

    matrix: Matrix
    transform: Array
    dummies: EffectDummies | None = None
    effects: slice | None = None

    @classmethod
    def of(cls, equation: Equation, effects: slice | None = None) -> IndexStage:
        dummies = None if equation.effects is None else equation.effects.dummies
        return cls(equation.working.linear, equation.transform, dummies, effects)


@dataclass(frozen=True)
class StageColumns:
    """For each stage: its coordinates, those that are no dummies, and its rows of the basis."""

    columns: Sequence[slice]
    regressors: Sequence[slice]
    reported: Sequence[slice]


@dataclass(frozen=True)
class Stages:
    """Indexes that are solved in turn, with each row's weighted equation and its derivatives.

    `second[i, j]` is the derivative of stage i's equation in index j. The first `main` stages are
    the likelihood, and `expected` gives minus their expected curvatures. If the rows are one
    partition of the sample, `given` holds the `projections` of the whole.
    """

    stages: Sequence[IndexStage]
    scores: Sequence[Array]
    second: Mapping[tuple[int, int], Array]
    weights: Array
    main: int
    expected: Callable[[], Sequence[Array]] | None
    given: Sequence[Projection] | None = None

    def _projected(self, jackknifed: Sequence[Groups]) -> list[Projected]:
        size = sum(stage.matrix.width for stage in self.stages)
        return [
            Projected(
                stage,
                -self.second[j, j],
                self.given[j] if self.given else split(stage.dummies, jackknifed, size),
                {i: values for (i, index), values in self.second.items() if index == j != i},
            )
            for j, stage in enumerate(self.stages)
        ]

    def projections(self, jackknifed: Sequence[Groups]) -> list[Projection]:
        return [part.projection for part in self._projected(jackknifed)]

    def level_scores(self) -> list[tuple[Array, Array]]:
        """For each absorbed factor, the sum of each level's scores, and its variance."""
        by_factor = []
        for j, (stage, scores) in enumerate(zip(self.stages, self.scores, strict=True)):
            if stage.dummies is not None:
                variances = np.maximum(np.abs(self.second[j, j]), scores**2)
                by_factor += [(f.total(scores), f.total(variances)) for f in stage.dummies.factors]
        return by_factor

    def equations(self, jackknifed: Sequence[Groups] = ()) -> ScoreEquations:
        """The estimating equations. With effects, they depend on the clusters to be left out."""
        return self.laid_out(jackknifed, sum(stage.matrix.width for stage in self.stages))[0]

    def laid_out(
        self, jackknifed: Sequence[Groups], plain: int
    ) -> tuple[ScoreEquations, StageColumns]:
        """The same with their layout. A gradient has `plain` parameters before the effects."""
        parts = self._projected(jackknifed)
        scores = list(self.scores)
        second = dict(self.second)
        joint = [(i, j) for i, j in self.second if i != j and parts[j].projected]
        for i, j in joint:  # stage i is a scalar whose equation depends on the effects of stage j
            shifts = parts[j].shifts(i)
            scores[i] = scores[i] + self.scores[j] * shifts
            for k in (k for index, k in self.second if index == j != k):  # and they on scalar k
                second[i, k] = second.get((i, k), 0.0) + self.second[j, k] * shifts
        indexes = Indexes([part.residuals for part in parts])
        across = {(i, j): values for (i, j), values in second.items() if i != j}
        diagonal = {(i, j): values for (i, j), values in second.items() if i == j}
        cells = [
            *Indexes([part.columns for part in parts]).hessian(diagonal).cells,
            *indexes.hessian(across, symmetric=False).cells,
        ]

        def hessians(codes: Array | None, count: int) -> Array:
            out = RowHessian(indexes.width, cells).by_group(codes, count)
            for part, columns in zip(parts, indexes.columns, strict=True):
                explicit = slice(columns.stop - part.explicit.width, columns.stop)
                out[:, explicit, explicit] += part.explained(codes, count)
            return out

        # One pass serves the Hessian and the jackknife.
        first = jackknifed[0] if jackknifed else None
        codes = first.codes if first and len(first) * indexes.width**2 <= _MOST_CELLS else None
        known = hessians(codes, 1 if codes is None else len(jackknifed[0]))

        def hessian_by(wanted: Array, count: int) -> Array:
            return known if wanted is codes else hessians(wanted, count)

        def information() -> Array:
            assert self.expected is not None
            pairs = zip(self.stages[: self.main], self.expected(), strict=True)
            return linalg.block_diag(
                *(Projected(s, h, split(s.dummies, (), 0)).columns.gram(h) for s, h in pairs)
            )

        absorbing = any(stage.dummies for stage in self.stages)
        basis = linalg.block_diag(*(part.transform for part in parts))
        scalars = [(i, j) for i, j in joint if (j, i) in self.second]
        nuisance = Projecting(parts, self.scores, indexes.columns, plain, scalars)
        equations = ScoreEquations(
            indexes.scores(scores),
            known.sum(axis=0),
            self.weights,
            basis=np.vstack([basis, np.eye(indexes.width)]) if absorbing else basis,
            hessian_by=hessian_by,
            information=None if self.expected is None else information,
            auxiliary=sum(stage.matrix.width for stage in self.stages[self.main :]),
            nuisance=nuisance if absorbing else None,
            level_scores=self.level_scores if absorbing else None,
        )
        pairs = zip(indexes.columns, self.stages, strict=True)
        regressors = [
            slice(columns.start, columns.start + stage.matrix.width) for columns, stage in pairs
        ]
        reported = Indexes([stage.matrix for stage in self.stages]).columns
        return equations, StageColumns(indexes.columns, regressors, reported)


def nested_in(clusters: Groups, dummies: EffectDummies) -> list[bool]:
    """For each factor, whether every level lies within one cluster."""
    return [
        Groups("", factor.codes, range(factor.width)).parents(clusters.codes) is not None
        for factor in dummies.factors
    ]


class Split(NamedTuple):
    """The factors to project out, whether they are nested in the clusters, and those to keep."""

    projected: list[int]
    nested: bool
    kept: list[int]


def split(dummies: EffectDummies | None, clusterings: Sequence[Groups], size: int) -> Split:
    if dummies is None:
        return Split([], True, [])
    factors = list(range(len(dummies.factors)))
    if not clusterings:
        return Split(factors, False, [])
    nested = np.all([nested_in(clusters, dummies) for clusters in clusterings], axis=0)
    crossed = [j for j in factors if not nested[j]]
    explicit = sum(dummies.factors[j].width for j in crossed)
    cells = max(map(len, clusterings)) * (size + 2 * explicit) ** 2
    if explicit > _MOST_DUMMIES or max(cells, dummies.matrix.width * explicit) > _MOST_CELLS:
        return Split(factors, False, [])
    return Split([j for j in factors if nested[j]], True, crossed)


@dataclass(frozen=True)
class Projection:
    """A stage's regressors and its `independent` dummies, as fitted on the projected factors.

    `fits` is (levels, regressors) and `dummy_fits` (levels, dummies). `across` has the same fit,
    (levels,), for each other stage's derivative in this index.
    """

    split: Split
    fits: Array
    dummy_fits: Array
    independent: Array
    across: Mapping[int, Array] = field(default_factory=dict)


class Projected:
    """One stage's regressors, followed by its dummies, less their fit on the projected factors."""

    def __init__(
        self,
        stage: IndexStage,
        hessian_weights: Array,
        how: Split | Projection,
        across: Mapping[int, Array] | None = None,
    ) -> None:
        split = how if isinstance(how, Split) else how.split
        self.projected, self.nested, self.kept = split
        self.stage = stage
        self.hessian_weights = hessian_weights
        self.columns = self.residuals = x = stage.matrix
        self.explicit = Matrix(len(x), 0, ())
        self.projection = Projection(split, np.empty(0), np.empty(0), np.arange(0))
        if stage.dummies is None:
            return
        self.dummies = stage.dummies.only(self.projected)
        self.explicit = stage.dummies.only(self.kept).matrix if self.kept else self.explicit
        self.sums = self._sums(self.explicit, hessian_weights)
        self.projection = projection = (
            self._project(how, across or {}) if isinstance(how, Split) else how
        )
        self.explicit = self.explicit.select(projection.independent)
        self.sums = self.sums[:, projection.independent]
        left = Matrix.of((x + self.dummies.spread(-projection.fits, len(x))).dense())
        self.columns = left.beside(self.explicit)
        self.residuals = left.beside(
            self.explicit + self.dummies.spread(-projection.dummy_fits, len(x))
        )

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        return self.dummies.solver(self.hessian_weights) if self.projected else np.asarray

    def _project(self, split: Split, across: Mapping[int, Array]) -> Projection:
        dummy_fits = self.solve(self.sums)
        independent = _independent(
            self.explicit.gram(self.hessian_weights), self.sums.T @ dummy_fits
        )
        fits = self.solve(self._sums(self.stage.matrix, self.hessian_weights))
        others = across.items() if self.projected else ()
        across = {i: self.solve(values @ self.dummies.matrix) for i, values in others}
        return Projection(split, fits, dummy_fits[:, independent], independent, across)

    @property
    def transform(self) -> Array:
        """From the coordinates of the regressors and the dummies to the reported coefficients."""
        return np.pad(self.stage.transform, [(0, 0), (0, self.explicit.width)])

    def _sums(self, x: Matrix, hessian_weights: Array) -> Array:
        return self.dummies.sums(x, hessian_weights) if self.projected else np.zeros((0, x.width))

    def shifts(self, stage: int) -> Array:
        """D (D'HD)^-1 D'c, (n,), where c is the derivative of that stage's equation in this index.

        A row's score moves that equation by this multiple of itself, through the effects.
        """
        return self.dummies.matrix @ self.projection.across[stage]

    def explained(self, codes: Array | None, count: int) -> Array | float:
        """What the projected factors take from the dummies' information in each cluster."""
        if not (self.projected and self.explicit.width):
            return 0.0
        cluster = np.zeros(len(self.sums), np.intp)
        for levels, factor in zip(self.dummies.columns, self.dummies.factors, strict=True):
            cluster[levels][factor.codes] = 0 if codes is None else codes
        return group_grams(
            self.sums, np.ones(len(cluster)), cluster, count, self.projection.dummy_fits
        )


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
class Projecting:
    """The `Nuisance` of some stages, with each row's `scores` in each stage's index.

    A reduced gradient has the `plain` parameters, and then the equations' own coordinates. In it
    the effects follow the coefficients, and follow each of the `scalars`: a pair of a scalar's
    stage and the stage with which it is estimated.
    """

    parts: Sequence[Projected]
    scores: Sequence[Array]
    columns: Sequence[slice]
    plain: int
    scalars: Sequence[tuple[int, int]] = ()

    @property
    def nested(self) -> bool:
        return all(part.nested for part in self.parts)

    @property
    def _absorbing(self) -> list[int]:
        return [j for j, part in enumerate(self.parts) if part.stage.dummies is not None]

    def _stage_of(self, block: Block) -> int | None:
        if not isinstance(block.columns, slice):
            return None
        return next(
            (j for j in self._absorbing if self.parts[j].stage.effects == block.columns), None
        )

    def _coordinates(self, stage: int) -> slice:
        columns = self.columns[stage]
        return slice(self.plain + columns.start, self.plain + columns.stop)

    def reduced(self, gradient: RowMatrix) -> RowMatrix:
        blocks = []
        for block in gradient.blocks:
            if (j := self._stage_of(block)) is None:
                blocks.append(block)
                continue
            part = self.parts[j]
            rows = EffectDummies.of(block.matrix)
            fits = np.hstack([part.projection.fits, part.projection.dummy_fits])
            moved = rows.only(part.projected).spread(-fits, len(block.factor))
            if part.explicit.width:
                kept = rows.only(part.kept).matrix.select(part.projection.independent)
                moved += kept.placed(np.arange(part.stage.matrix.width, moved.width), moved.width)
            blocks.append(Block(self._coordinates(j), block.factor, moved))
            for i in (i for i, stage in self.scalars if stage == j):
                shifts = rows.only(part.projected).matrix @ part.projection.across[i]
                blocks.append(Block(self._coordinates(i), block.factor * shifts))
        return RowMatrix(self.plain + self.columns[-1].stop, blocks)

    def totals(self, gradient: RowMatrix | None, codes: Array, count: int, weights: Array) -> Array:
        sums = {j: np.zeros((count, self._dummies(j).matrix.width)) for j in self._absorbing}
        for block in () if gradient is None else gradient.blocks:
            if (j := self._stage_of(block)) is not None:
                sums[j] += block.matrix.sums(block.factor * weights, codes, count)
        return np.hstack(list(sums.values()))

    def _dummies(self, stage: int) -> EffectDummies:
        dummies = self.parts[stage].stage.dummies
        assert dummies is not None
        return dummies

    def _factors(self) -> Iterator[tuple[int, list[Array]]]:
        """Each stage with effects, and where each of its factors lies in `totals`."""
        start = 0
        for j in self._absorbing:
            dummies = self._dummies(j)
            yield j, [start + np.r_[columns] for columns in dummies.columns]
            start += dummies.matrix.width

    def _projected(self) -> Iterator[tuple[int, Array]]:
        """Each stage that projects, and where its projected levels lie in `totals`."""
        for j, places in self._factors():
            if projected := self.parts[j].projected:
                yield j, np.concatenate([places[k] for k in projected])

    def hidden(self, totals: Array, clusters: Groups) -> tuple[Array, Array]:
        """A level's scores sum to zero, so they cancel in any cluster that holds all its rows.

        The factors that stay as dummies are among the parameters, and add nothing to the first.
        """
        whole = np.zeros(len(totals))
        hidden = np.zeros(len(totals))
        for j, places in self._factors():
            part = self.parts[j]
            variances = np.zeros((2, len(places), len(totals)))
            for k, factor in enumerate(self._dummies(j).factors):
                noise = (
                    factor.total(self.scores[j] ** 2)
                    * reciprocal(factor.total(part.hessian_weights)) ** 2
                )
                levels = Groups("", factor.codes, range(factor.width))
                inside = levels.inside(clusters, part.hessian_weights != 0)
                variances[:, k] = np.array([noise, noise * inside]) @ totals[:, places[k]].T ** 2
            whole += variances[0, part.projected].max(axis=0, initial=0.0)
            hidden += variances[1].max(axis=0)
        return whole, hidden

    def solved(self, totals: Array) -> Array:
        """How the projected effects answer to `totals`, in the same shape."""
        solved = np.zeros_like(totals)
        for j, levels in self._projected():
            solved[:, levels] = self.parts[j].solve(totals[:, levels].T).T
        return solved

    def spread(self, solved: Array) -> RowMatrix:
        """`influence`, from what `solved` gave."""
        rows = len(self.scores[0])
        columns = slice(len(solved))
        blocks = [
            Block(columns, self.scores[j], self.parts[j].dummies.spread(solved[:, levels].T, rows))
            for j, levels in self._projected()
        ]
        return RowMatrix(len(solved), blocks or [Block(columns, 0 * self.scores[0])])

    def influence(self, totals: Array) -> RowMatrix:
        return self.spread(self.solved(totals))
