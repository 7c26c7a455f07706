"""A fit's estimating equations from sums over the partitions, laid on the pilot's rows."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.estimation.estimator import Scales
from twopart.base.estimation.likelihood import Indexes
from twopart.base.estimation.projection import Projecting, Projection, Stages
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Lookup
from twopart.base.numerics.memory import check_dense
from twopart.base.types import Array
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import Inference, ScoreEquations, left_out
from twopart.dask.fixed_effects import by_cell, cell_sums, on_rows
from twopart.dask.pilot import Piece, Pilot
from twopart.dask.reading import problem_on
from twopart.dask.sums import Keyed
from twopart.estimation.two_part import TWO, TwoPartProblem


def looked_up(codes: Array, table: Array) -> Matrix:
    """The matrix whose rows are ``table[codes]``."""
    width = table.shape[1]
    return Matrix(len(codes), width, (Placed(np.arange(width), Lookup(codes, table)),))


def shared_out(codes: Array, sums: Array) -> Matrix:
    """Rows that add up to `sums` in each group."""
    return looked_up(codes, sums / np.bincount(codes, minlength=len(sums)).clip(1)[:, None])


def as_rows(x: Matrix) -> RowMatrix:
    return RowMatrix(x.width, [Block(slice(x.width), np.ones(len(x)), x)])


def units_of(spec: CovSpec, rows: int) -> Groups:
    """The cells of all the clusterings; one, if there are none."""
    return functools.reduce(Groups.crossed, spec.clusters) if spec.clusters else Groups.single(rows)


@dataclass(frozen=True)
class SharedSolution:
    """What a partition needs to find its rows' share of a fit's equations."""

    template: TwoPartProblem
    extended: Array
    at_bound: Array
    scales: Scales
    projections: Sequence[Projection] | None = None

    def problem(self, piece: Piece) -> TwoPartProblem:
        problem = problem_on(self.template, piece.sample, piece.y)
        problem.estimators[TWO] = replace(problem.estimators[TWO], scales=self.scales)
        return problem

    def stages(self, problem: TwoPartProblem) -> Stages:
        return replace(problem.stages(self.extended, self.at_bound), given=self.projections)

    def equations(self, problem: TwoPartProblem, groups: Sequence[Groups] = ()) -> ScoreEquations:
        """The Hessians of the first `groups` come with the total."""
        return self.stages(problem).equations(groups).holding(self.at_bound)

    def scores(self, problem: TwoPartProblem) -> RowMatrix:
        stages = self.stages(problem)
        return Indexes([stage.matrix for stage in stages.stages]).scores(stages.scores)

    def cell_sums(self, cells: int, piece: Piece) -> dict[object, Keyed]:
        return cell_sums(self.stages(self.problem(piece)), piece, cells)


@dataclass(frozen=True)
class EquationShape:
    """The shape of a fit's equations, and its `effects` on the cells if it absorbs any."""

    solution: SharedSolution
    shape: ScoreEquations
    effects: Projecting | None = None

    @classmethod
    def of(
        cls, pilot: Pilot, problem: TwoPartProblem, solution: SharedSolution, spec: CovSpec
    ) -> EquationShape:
        """With effects it takes a pass."""
        if not problem.effect_slices:
            return cls(solution, solution.equations(problem))
        first = pilot.cells.first
        sums = pilot.total(partial(solution.cell_sums, len(first)))
        stages = by_cell(problem.stages(solution.extended), first, sums)
        projections = stages.projections(on_rows(left_out(spec), first))
        shape = replace(stages, given=projections).equations()
        scores = [sums["score", j].dense(len(first)) for j in range(len(stages.stages))]
        shape = replace(shape, level_scores=replace(stages, scores=scores).level_scores)
        effects = cast(Projecting, shape.nuisance)
        return cls(replace(solution, projections=projections), shape, effects)


@dataclass(frozen=True)
class ScoreTotals:
    """The scores by unit, and the Hessians of the clusterings that the jackknife may need."""

    scores: Keyed | Array
    hessian: Array
    hessians: Sequence[Keyed | None]
    meat: Array | None
    information: Array | None

    def laid_on(self, shape: ScoreEquations, spec: CovSpec, weights: Array) -> ScoreEquations:
        """Equations whose rows are the pilot's, and have the sums of all rows."""
        units = units_of(spec, len(weights))
        sums = self.scores.dense(len(units)) if isinstance(self.scores, Keyed) else self.scores

        def hessian_by(codes: Array, count: int) -> Array:
            pairs = zip(spec.partitions, self.hessians, strict=True)
            (hessians,) = (by_unit for p, by_unit in pairs if p.groups and p.groups.codes is codes)
            assert hessians is not None
            return hessians.dense(count)

        information = self.information
        return replace(
            shape,
            scores=as_rows(shared_out(units.codes, sums)),
            hessian=self.hessian,
            weights=weights,
            hessian_by=hessian_by,
            information=None if information is None else information.copy,
            nuisance=None,
            meat=self.meat,
        )


def needs_hessians(shape: ScoreEquations, spec: CovSpec) -> tuple[bool, ...]:
    """For each partition of `spec`, whether it may be jackknifed."""
    few = Inference(shape, spec).has_few
    return tuple(p.groups is not None and (spec.jackknife or few(p)) for p in spec.partitions)


def totals(pilot: Pilot, layout: EquationShape, spec: CovSpec, meat: bool) -> ScoreTotals:
    """One pass. The `meat` of independent rows is summed only if it is wanted."""
    solution = layout.solution
    size = len(layout.shape.hessian)
    units = pilot.by_cell(units_of(spec, len(pilot.sample)).codes) if spec.clusters else None
    tables = []
    for partition, needed in zip(spec.partitions, needs_hessians(layout.shape, spec), strict=True):
        check_dense(partition.size * needed, 4 * size**2)
        tables.append(
            pilot.by_cell(partition.groups.codes) if needed and partition.groups else None
        )
    conventional = spec.cov_type == "nonrobust"

    def sums(piece: Piece) -> tuple[object, ...]:
        present = [None if table is None else piece.present(table) for table in tables]
        groups = [
            Groups("", units.codes, range(len(units))) for units in present if units is not None
        ]
        equations = solution.equations(solution.problem(piece), groups)
        assert equations.hessian_by is not None
        scores: Keyed | Array
        if units is None:
            scores = equations.scores.total()[None]
        else:
            present_units = piece.present(units)
            scores = present_units.keyed(
                equations.scores.by_group(present_units.codes, len(present_units))
            )
        return (
            scores,
            equations.hessian,
            tuple(
                units and units.keyed(equations.hessian_by(units.codes, len(units)))
                for units in present
            ),
            equations.scores.gram() if meat else None,
            equations.information() if conventional and equations.information else None,
        )

    return ScoreTotals(*pilot.total(sums))  # type: ignore[arg-type]
