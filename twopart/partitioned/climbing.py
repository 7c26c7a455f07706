"""Newton's method on sums over the partitions. Several searches share each pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from twopart.base.inference.likelihood import Indexes, IndexLikelihood, RowFunction
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Evaluation, Optimum, ascent
from twopart.base.types import Array
from twopart.partitioned.pilot import Piece, Pilot
from twopart.partitioned.reading import problem_on
from twopart.parts.families import FAMILIES
from twopart.parts.fitting import scaled_weights
from twopart.parts.problem import TwoPartProblem
from twopart.sisters.normal import Builder
from twopart.sisters.problem import TruncatedProblem

Sums = tuple[object, ...]
_TOLERANCE = 1e-12  # as in `maximize`
_FORESEEN = 1e-20  # a pass is spared if it would move nothing by 1e-10 standard errors


@dataclass(frozen=True)
class Search:
    """`sums` is a partition's share at a point, whose total is the evaluation.

    If it is not, `evaluate` reads it. `finish` turns the last point into the parameters.
    """

    start: Array
    sums: Callable[[Array, Piece, TwoPartProblem], Sums]
    finish: Callable[[Array], Array]
    evaluate: Callable[[Sums], Evaluation] | None = None
    lower: Array | None = None


def _shares(
    template: TwoPartProblem, tasks: Sequence[Callable[[Piece, TwoPartProblem], Sums]], piece: Piece
) -> tuple[Sums, ...]:
    problem = problem_on(template, piece.sample, piece.y)
    with np.errstate(all="ignore"):
        return tuple(task(piece, problem) for task in tasks)


def climb(
    pilot: Pilot, template: TwoPartProblem, searches: Sequence[Search], maxiter: int
) -> list[Optimum]:
    """Where each search ends."""
    paths = [ascent(s.start, maxiter, _TOLERANCE, s.lower, foreseen=_FORESEEN) for s in searches]
    points = dict(enumerate(map(next, paths)))
    ends: dict[int, Optimum] = {}
    while points:
        tasks = [partial(searches[j].sums, point) for j, point in points.items()]
        totals = pilot.total(partial(_shares, template, tasks))
        for j, sums in zip(list(points), totals, strict=True):
            evaluate = searches[j].evaluate
            try:
                points[j] = paths[j].send(evaluate(sums) if evaluate else cast(Evaluation, sums))
            except StopIteration as end:
                ends[j] = replace(end.value, params=searches[j].finish(end.value.params))
                del points[j]
    return [ends[j] for j in range(len(searches))]


def _chances(point: Array, _: Piece, part: TwoPartProblem) -> Sums:
    own = part.likelihood
    return IndexLikelihood.of(own.link.pieces, own.positive, own.one.working, own.weights)(point)


def part_one(pilot: TwoPartProblem, start: Array) -> Search:
    one = pilot.equations["extensive"]
    return Search(one.to_working(start), _chances, one.transform.__matmul__)


def precision_of(pilot: TwoPartProblem) -> float:
    """What frees the test of part two's convergence from the units of the outcome."""
    y, _, weights = pilot.likelihood.positives()
    return float(scaled_weights(pilot.likelihood.family, y, weights)[0] / weights[0])


def _amounts(precision: float, point: Array, _: Piece, part: TwoPartProblem) -> Sums:
    y, x, weights = part.likelihood.positives()
    return IndexLikelihood.of(part.likelihood.family.pieces, y, x, precision * weights)(point)


def part_two(pilot: TwoPartProblem, start: Array) -> Search:
    two = pilot.equations["intensive"]
    sums = partial(_amounts, precision_of(pilot))
    return Search(two.to_working(start), sums, two.transform.__matmul__)


def _built(build: Builder, point: Array, _: Piece, part: TwoPartProblem) -> Sums:
    y, x, weights = part.likelihood.positives()
    return build(y, x, weights)(point) if len(y) else (0.0, 0.0, 0.0)


def _whole_law(
    terms: RowFunction, scalars: int, y: Array, x: Matrix, weights: Array
) -> IndexLikelihood:
    return IndexLikelihood(terms, y, Indexes([x, *[Matrix.ones(len(y))] * scalars]), weights)


@dataclass(frozen=True)
class AllPositives:
    """The positive rows of all the partitions, for a search that a law conducts itself."""

    pilot: Pilot
    template: TwoPartProblem
    some: tuple[Array, Matrix, Array]

    def total(self, task: Callable[[Array, Matrix, Array], float]) -> float:
        def share(_: Piece, part: TwoPartProblem) -> Sums:
            y, x, weights = part.likelihood.positives()
            return (task(y, x, weights) if len(y) else 0.0,)

        return cast(float, self.pilot.total(partial(_shares, self.template, [share]))[0][0])

    def maximize(self, build: Builder, start: Array, maxiter: int) -> Optimum:
        search = Search(start, partial(_built, build), np.asarray)
        return climb(self.pilot, self.template, [search], maxiter)[0]


def truncated(pilot: TruncatedProblem, start: Array) -> Search:
    two = pilot.equations["intensive"]
    width = two.matrix.width
    working = np.append(two.to_working(start[:width]), start[width:])
    terms, swap = pilot.law.chart(*pilot.likelihood.positives()[1:], working)

    def finish(point: Array) -> Array:
        found = swap(point)
        return np.append(two.transform @ found[:width], found[width:])

    lower = np.where(np.arange(len(start)) < width, -np.inf, 0.0)
    build = partial(_whole_law, terms, len(pilot.scalars))
    return Search(swap(working), partial(_built, build), finish, lower=lower)


def _residuals(params: Array, point: Array, _: Piece, part: TwoPartProblem) -> Sums:
    y, x, weights = part.likelihood.positives()
    ratios = y * np.exp(-part.likelihood.etas(params)[1])
    return IndexLikelihood.of(FAMILIES["gamma"].pieces, ratios, x.linear, weights)(point)


def smearing(pilot: TwoPartProblem, params: Array, start: Array) -> Search:
    """For the smearing factor that varies with the regressors."""
    two = pilot.equations["intensive"]
    return Search(two.to_working(start), partial(_residuals, params), two.transform.__matmul__)
