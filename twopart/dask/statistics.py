"""Derived estimates from sums over the partitions.

Under clusters those rows are the pilot's: each holds the means of its cluster and group. Without,
they are made up from a root of the rows' outer products. Either way the errors, the jackknife and
the guards are then those of a fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.estimation.projection import Projecting
from twopart.base.exceptions import DataError, listing
from twopart.base.inference.uncertainty import Linearised
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.dummy_solver import reciprocal
from twopart.base.numerics.linalg import unit_scale
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Categorical
from twopart.base.numerics.memory import check_estimates
from twopart.base.types import Array
from twopart.base.vcov.few_clusters import FewClusterTerms
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.base.vcov.options import CovSpec, Partition
from twopart.base.vcov.sandwich import Inference, ScoreEquations
from twopart.dask.fixed_effects import Numbered, Traced
from twopart.dask.pilot import Piece, Pilot
from twopart.dask.scores import (
    EquationShape,
    SharedSolution,
    as_rows,
    looked_up,
    shared_out,
    units_of,
)
from twopart.dask.sums import Keyed
from twopart.estimation.two_part import TwoPartProblem

Question = Callable[[TwoPartProblem], Statistic]
Shares = dict[str, Array | Keyed | None]


@dataclass(frozen=True)
class Asked:
    """A question of one fit. `names` are those that it has in the pilot.

    `centres` are the pilot's means, groups by quantities, around which squares are summed. `solved`
    is how the absorbed effects answer to each group's quantities, once that is known.
    """

    solution: SharedSolution
    question: Question
    names: Sequence[str]
    centres: Array
    solved: Array | None = None

    def quantities(self, problem: TwoPartProblem) -> tuple[Array, Iterator[RowValues]]:
        """The rows' weights, and their quantities."""
        extended = self.solution.extended
        statistic = problem.where_defined(self.question(problem), extended)
        rows = iter(statistic.rows(extended, True))
        if list(statistic.names) == list(self.names):
            return statistic.weights, rows
        if absent := [name for name in self.names if name not in statistic.names]:
            raise DataError(f"{listing(absent)} is not estimable in some rows. Ask for the others.")
        pairs = zip(statistic.names, rows, strict=True)
        return statistic.weights, (row for name, row in pairs if name in self.names)


@dataclass(frozen=True)
class Tally:
    """What to sum. Each table gives a code for each cell.

    Values are summed by `slots`, which are units within `groups`, and gradients by `sloped`. If the
    units are the rows, `squares` asks for the outer products of their scores and quantities.
    """

    asked: Sequence[Asked]
    groups: Array
    slots: Array
    sloped: Array
    squares: bool

    def __call__(self, piece: Piece) -> tuple[tuple[Shares, ...], Array | None]:
        results = [self._one(question, piece) for question in self.asked]
        shares = tuple(sums for sums, _ in results)
        if not self.squares:
            return shares, None
        ones = RowMatrix(1, [Block(slice(1), np.ones(len(piece.y)))])
        return shares, RowMatrix.side_by_side(
            [*(rows for _, rows_of_question in results for rows in rows_of_question), ones]
        ).gram()

    def _one(self, asked: Asked, piece: Piece) -> tuple[Shares, list[RowMatrix]]:
        """Its sums; and for `squares` the rows' scores, effects, centred quantities and weights."""
        solution = asked.solution
        problem = solution.problem(piece)
        weights, rows = asked.quantities(problem)
        present = piece.present(self.groups)
        codes = present.groups[present.codes]
        size = len(asked.centres)
        slots = piece.present(self.slots)
        sloped = piece.present(self.sloped)
        equations = solution.equations(problem) if solution.projections else None
        effects = None if equations is None else equations.nuisance
        width = len(solution.extended if equations is None else equations.basis)  # type: ignore[arg-type]
        values = []
        slopes = []
        in_effects = []
        centred = []
        for row, centres in zip(rows, asked.centres.T, strict=True):
            values.append(np.bincount(slots.codes, weights * row.values, len(slots)))
            if self.squares:
                centred.append(weights * (row.values - centres[codes]))
            gradient = row.gradient
            if effects is not None:
                in_effects.append(effects.totals(gradient, codes, size, weights))
                gradient = gradient and effects.reduced(gradient)
            slopes.append(
                np.zeros((len(sloped), width))
                if gradient is None
                else gradient.by_group(sloped.codes, len(sloped), weights)
            )
        shares: Shares = {
            "values": slots.keyed(np.column_stack(values)),
            "slopes": sloped.keyed(np.stack(slopes, axis=1)),
            "in effects": np.stack(in_effects, axis=1) if in_effects else None,
            "through effects": None,
        }
        through = []
        if isinstance(effects, Projecting) and asked.solved is not None:
            through = [effects.spread(asked.solved)]
            shares["through effects"] = slots.keyed(through[0].by_group(slots.codes, len(slots)))
        if not self.squares:
            return shares, []
        scores = solution.scores(problem) if equations is None else equations.scores
        return shares, [scores, *through, _by_group([*centred, weights], codes, size)]


def _by_group(columns: Sequence[Array], codes: Array, size: int) -> RowMatrix:
    """Each of the columns once for each group, outside which it is zero."""
    count = len(columns)
    ones = np.ones(len(codes))
    if size == 1:
        return RowMatrix(count, [Block(slice(count), ones, np.column_stack(columns))])
    dummies = Matrix(len(codes), size, (Placed(np.arange(size), Categorical(codes, size)),))
    blocks = [
        Block(np.arange(size) * count + j, column, dummies) for j, column in enumerate(columns)
    ]
    return RowMatrix(size * count, blocks)


@dataclass(frozen=True)
class Portable:
    """A statistic's rows in the pilot, with the question that builds them for a partition."""

    question: Question
    names: Sequence[str]
    rows: Callable[[Array, bool], Iterable[RowValues]]

    def __call__(self, params: Array, gradients: bool) -> Iterable[RowValues]:
        return self.rows(params, gradients)


@dataclass(frozen=True)
class Wanted:
    """A statistic of the pilot's rows, and what its fit knows."""

    statistic: Statistic
    portable: Portable
    layout: EquationShape
    equations: ScoreEquations
    few_clusters: Sequence[FewClusterTerms]

    @property
    def groups(self) -> Groups:
        return self.statistic.groups or Groups.single(len(self.statistic.weights))

    def asked(self) -> Asked:
        statistic = self.statistic
        solution = self.layout.solution
        sums = [statistic.sums(row.values) for row in statistic.rows(solution.extended, False)]
        centres = np.column_stack(sums) * reciprocal(self.mass(self.groups))[:, None]
        return Asked(solution, self.portable.question, self.portable.names, np.nan_to_num(centres))

    @property
    def evaluated(self) -> Callable[[Piece], int]:
        """A task that meets whatever is wrong with a partition's quantities."""
        asked = Asked(
            self.layout.solution, self.portable.question, self.portable.names, np.empty(0)
        )
        return lambda piece: sum(1 for _ in asked.quantities(asked.solution.problem(piece))[1])

    def mass(self, groups: Groups) -> Array:
        return np.bincount(groups.codes, self.statistic.weights, len(groups))

    def means(self, sums: Array | Keyed | None, groups: Groups) -> Array:
        """Sums by group over their weights, which in the pilot are those of all rows."""
        table = cast(Keyed, sums).dense(len(groups))
        return (table.T * reciprocal(self.mass(groups))).T


def _rows(
    values: Matrix, slopes: Array, codes: Array
) -> Callable[[Array, bool], Iterator[RowValues]]:
    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        for j in range(values.width):
            gradient = as_rows(looked_up(codes, slopes[:, j]))
            yield RowValues(values.column(j), Numbered(gradient.width, gradient.blocks, j))

    return rows


def _flat(shares: Shares) -> Array:
    """The gradients in the effects, with a row for each group and quantity."""
    in_effects = cast(Array, shares["in effects"])
    return in_effects.reshape(in_effects.shape[0] * in_effects.shape[1], in_effects.shape[2])


def condensed(
    pilot: Pilot, wanted: Sequence[Wanted], spec: CovSpec, sampled: bool, joint: bool
) -> list[tuple[Statistic, Linearised]]:
    """Each statistic on a few rows, with their uncertainty. All have the same groups.

    It takes a pass, and another if the noise of absorbed effects does not cancel in the clusters.
    `joint` says that the units' deviations will be needed, and not only a covariance.
    """
    first = wanted[0]
    groups = first.groups
    slots = groups.crossed(units_of(spec, len(groups.codes)))
    by_unit = sampled and any(
        item.few_clusters or Inference(item.equations, spec).jackknifed for item in wanted
    )
    sloped = slots if by_unit else groups
    effects = [item.layout.effects for item in wanted]
    noisy = any(
        part is not None and not (sampled and spec.clusters and part.nested) for part in effects
    )
    squares = not spec.clusters and (sampled or joint or noisy)
    with pilot.rehearsal(partial(pilot.total, first.evaluated)):
        asked = [item.asked() for item in wanted]
    check_estimates(sum(question.centres.size for question in asked) * (squares or noisy))
    tables = [pilot.by_cell(table.codes) for table in (groups, slots, sloped)]
    tally = Tally(asked, tables[0], tables[1], tables[2], squares and not noisy)
    sums, gram = pilot.total(tally, warns=True)
    if noisy:
        asked = [
            replace(question, solved=None if part is None else part.solved(_flat(shares)))
            for question, part, shares in zip(asked, effects, sums, strict=True)
        ]
        sums, gram = pilot.total(replace(tally, asked=asked, squares=squares))
    if gram is None:
        pairs = zip(wanted, sums, strict=True)
        return [_on_pilot(pilot, item, shares, spec, slots, sloped) for item, shares in pairs]
    columns = iter(_root(gram).T)
    triples = zip(wanted, asked, sums, strict=True)
    return [_made_up(*triple, spec, columns) for triple in triples]


def _on_pilot(
    pilot: Pilot, wanted: Wanted, shares: Shares, spec: CovSpec, slots: Groups, sloped: Groups
) -> tuple[Statistic, Linearised]:
    values = looked_up(slots.codes, wanted.means(shares["values"], slots))
    rows = _rows(values, wanted.means(shares["slopes"], sloped), sloped.codes)
    equations = wanted.equations
    if (effects := wanted.layout.effects) is not None:
        through = cast("Keyed | None", shares["through effects"])
        influences = None if through is None else shared_out(slots.codes, through.dense(len(slots)))
        traced = Traced(effects, pilot.cells.first, _flat(shares), influences)
        equations = replace(equations, nuisance=traced)
    extended = wanted.layout.solution.extended
    errors = Linearised(extended, equations, spec, None, wanted.few_clusters)
    return replace(wanted.statistic, rows=rows), errors


def _root(gram: Array) -> Array:
    """Rows that sum to zero, whose outer products are the centred ones of all columns but the last.

    The last column is ones.
    """
    sums = gram[-1, :-1]
    centred = gram[:-1, :-1] - np.outer(sums, sums) / gram[-1, -1]
    scale = unit_scale(centred)
    values, vectors = np.linalg.eigh(np.nan_to_num(centred / np.outer(scale, scale)))
    root = (vectors * np.sqrt(values.clip(0) / 2)).T * np.sqrt(np.diag(centred).clip(0))
    return np.vstack([root, -root])


def _made_up(
    wanted: Wanted, asked: Asked, shares: Shares, spec: CovSpec, columns: Iterator[Array]
) -> tuple[Statistic, Linearised]:
    """A row for each group and each row of the root, whose next `columns` are this statistic's."""

    def take(count: int) -> Array:
        return np.column_stack([next(columns) for _ in range(count)])

    size, count = asked.centres.shape
    scores = take(len(wanted.equations.hessian))
    through = None if asked.solved is None else take(size * count)
    by_cell = take(size * (count + 1)).reshape(len(scores), size, count + 1)
    means = wanted.means(shares["values"], wanted.groups)
    excess = asked.centres if wanted.statistic.total else asked.centres - means
    direct = by_cell[:, :, :-1] + by_cell[:, :, -1:] * excess
    weights = wanted.mass(wanted.groups) / len(scores)
    units, codes = np.divmod(np.arange(len(scores) * size), size)
    values = Matrix.of((means + direct * reciprocal(weights)[:, None]).reshape(len(units), count))
    rows = _rows(values, wanted.means(shares["slopes"], wanted.groups), codes)
    equations = replace(wanted.equations, scores=as_rows(shared_out(units, scores)))
    if through is not None and (effects := wanted.layout.effects) is not None:
        traced = Traced(effects, None, _flat(shares), shared_out(units, through))
        equations = replace(equations, nuisance=traced)
    groups = wanted.statistic.groups and replace(wanted.groups, codes=codes)
    statistic = replace(wanted.statistic, rows=rows, weights=weights[codes], groups=groups)
    clusters = Groups("row", units, range(len(scores)))
    partition = Partition(len(scores), clusters, factor=spec.partitions[0].factor)
    extended = wanted.layout.solution.extended
    return statistic, Linearised(extended, equations, replace(spec, partitions=(partition,)))
