"""Absorbed effects on partitions. Their normal equations need only sums by cell and by level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.estimation.fixed_effects import centred
from twopart.base.estimation.projection import Projecting, Stages
from twopart.base.estimation.within import Derivatives, NormalEquations, scoring
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.dummy_solver import EffectDummies, reciprocal
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Direction, Evaluation
from twopart.base.types import Array
from twopart.dask.newton import PartitionedSearch, Sums, precision_of
from twopart.dask.pilot import Piece, Pilot
from twopart.dask.sums import Keyed
from twopart.estimation.two_part import ONE, TwoPartProblem

_REACH = 5.0  # how far a step may move an effect on the log scale


@dataclass(frozen=True)
class _Within:
    """One equation on its centred regressors. A point is its coefficients, scalars and effects.

    Rows that the effects separate start far beyond certainty, and so add nothing.
    """

    name: str
    means: Array
    precision: float
    cells: int

    def sums(self, point: Array, piece: Piece, part: TwoPartProblem) -> Sums:
        estimator = part.estimators[self.name]
        equation = estimator.equation
        assert equation.effects is not None
        rows = estimator.rows
        dummies = EffectDummies([factor.take(rows) for factor in equation.effects.dummies.factors])
        raw = equation.matrix.take(rows)
        x = Matrix.of(centred(raw, dummies, self.means) @ equation.transform)
        family = estimator.family
        coefficients, scalars, effects = np.split(point, [x.width, x.width + len(family.scalars)])
        index = x.with_offset(raw.offset).index(coefficients) + dummies.matrix @ effects
        weights = self.precision * part.weights[rows]
        observed = Derivatives.at(family.terms, estimator.y[rows], weights, index, scalars)
        versions = [observed]
        if not family.is_concave:
            versions.append(scoring(observed, weights, family.information(index)))
        cells = piece.present(np.arange(self.cells))
        normals = tuple(
            (
                *version.sums(x, dummies),
                cells.keyed(np.bincount(cells.codes[rows], version.hessian_weights, len(cells))),
            )
            for version in versions
        )
        gradient = observed.scores @ x, observed.scalar_scores, observed.scores @ dummies.matrix
        return observed.value, np.concatenate(gradient), normals


def _evaluate(dummies: EffectDummies, reach: float, sums: Sums) -> Evaluation:
    """Newton's step; or that of Fisher scoring, until negative Hessian weights are harmless."""
    value, gradient, normals = cast("tuple[float, Array, list[tuple[Array, Array, Keyed]]]", sums)
    if not np.isfinite(value + gradient.sum()):
        return np.nan, gradient, gradient
    observed, *expected = [
        (gram, by_level, h.dense(len(dummies.matrix))) for gram, by_level, h in normals
    ]
    size = len(observed[0])

    def solved(equations: NormalEquations) -> Direction:
        step = equations.step(gradient[:size], gradient[size:])
        return Direction(np.concatenate(step), equations.concave)

    direction = solved(NormalEquations(dummies, *(expected[0] if expected else observed)))
    if expected and gradient @ direction.step < 1 and (observed[2] @ dummies.matrix >= 0).all():
        newton = solved(NormalEquations(dummies, *observed))
        direction = newton if newton.concave else direction
    longest = np.abs(direction.step[size:]).max()
    return value, gradient, Direction(direction.step / max(longest / reach, 1), direction.concave)


def within(
    pilot: Pilot, problem: TwoPartProblem, name: str, start: Array, effects: Array
) -> PartitionedSearch:
    """The search for an equation's coefficients and scalars, followed by its effects."""
    estimator = problem.estimators[name]
    means = problem.absorbed[name].means
    task = _Within(name, means, precision_of(estimator), len(pilot.cells))
    dummies = problem.absorbed[name].effects.dummies.take(pilot.cells.first)
    reach = _REACH if name == ONE or problem.families[name].log_link else np.inf

    def finish(point: Array) -> Array:
        params = estimator.from_working(point[: len(start)])
        return np.append(params, point[len(start) :] - means @ params[: means.shape[1]])

    point = np.append(estimator.to_working(start), effects + means @ start[: means.shape[1]])
    return PartitionedSearch(point, task.sums, finish, partial(_evaluate, dummies, reach))


def cell_sums(stages: Stages, piece: Piece, cells: int) -> dict[object, Keyed]:
    """What `by_cell` needs of a partition."""
    present = piece.present(np.arange(cells))
    by_cell: dict[object, Keyed] = {
        pair: present.sums(hessian_weights) for pair, hessian_weights in stages.second.items()
    }
    for j, stage in enumerate(stages.stages):
        sums = stage.matrix.sums(stages.second[j, j], present.codes, len(present))
        by_cell["x", j] = present.keyed(sums)
        by_cell["score", j] = present.sums(stages.scores[j])
        by_cell["noise", j] = present.sums(stages.scores[j] ** 2)
    return by_cell


def by_cell(stages: Stages, first: Array, sums: dict[object, Keyed]) -> Stages:
    """The pilot's `stages` with a row for each cell, whose projections are those of all rows."""
    table = {key: keyed.dense(len(first)) for key, keyed in sums.items()}
    cell_groups = [
        replace(
            stage,
            matrix=Matrix.of(table["x", j] * reciprocal(table[j, j])[:, None]),
            dummies=stage.dummies and stage.dummies.take(first),
        )
        for j, stage in enumerate(stages.stages)
    ]
    scores = [np.sqrt(table["noise", j]) for j in range(len(cell_groups))]
    second = {pair: table[pair] for pair in stages.second}
    return replace(
        stages, stages=cell_groups, scores=scores, second=second, weights=np.ones(len(first))
    )


@dataclass(frozen=True)
class Numbered(RowMatrix):
    """The reduced gradient of a statistic's quantity, which knows which of them it is."""

    number: int = 0


@dataclass(frozen=True)
class Traced:
    """The `Nuisance` of condensed rows, whose coordinates are a statistic's groups and quantities.

    `gradients` has each one's gradient in the effects, and `influences` each row's influence on it
    through them. `cells` is the nuisance of the stages `by_cell`, whose rows are at `first`.
    """

    cells: Projecting
    first: Array | None
    gradients: Array
    influences: Matrix | None

    @property
    def plain(self) -> int:
        return self.cells.plain

    @property
    def nested(self) -> bool:
        return self.influences is None

    def reduced(self, gradient: RowMatrix) -> RowMatrix:
        return gradient

    def totals(self, gradient: RowMatrix | None, codes: Array, count: int, weights: Array) -> Array:
        out = np.zeros((count, count, len(self.gradients) // count))
        if isinstance(gradient, Numbered):
            out[:, :, gradient.number] = np.eye(count)
        return out.reshape(count, -1)

    def influence(self, totals: Array) -> RowMatrix:
        assert self.influences is not None
        rows = self.influences @ totals.T
        return RowMatrix(len(totals), [Block(slice(len(totals)), np.ones(len(rows)), rows)])

    def hidden(self, totals: Array, clusters: Groups) -> tuple[Array, Array]:
        if self.first is None:  # the rows are not clustered
            return np.zeros(len(totals)), np.zeros(len(totals))
        return self.cells.hidden(totals @ self.gradients, on_rows([clusters], self.first)[0])


def on_rows(clusterings: Sequence[Groups], rows: Array) -> list[Groups]:
    return [replace(clusters, codes=clusters.codes[rows]) for clusters in clusterings]
