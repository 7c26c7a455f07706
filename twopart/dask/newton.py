"""Newton's method on sums over the partitions, starting from the fit of the pilot sample.

If some of the rows are not separated, then neither are all of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from twopart.base.data.sample import Sample
from twopart.base.estimation.estimator import Estimator
from twopart.base.estimation.likelihood import Indexes, IndexLikelihood
from twopart.base.exceptions import SeparationError, collected_warnings
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Evaluation, Optimum, ascent
from twopart.base.types import Array
from twopart.dask.pilot import Piece, Pilot
from twopart.dask.reading import problem_on
from twopart.estimation.family_checks import least_squares_problem
from twopart.estimation.two_part import ONE, TWO, TwoPartProblem
from twopart.families.glm import Gamma
from twopart.families.normal import Builder, NoMaximumError

Sums = tuple[object, ...]
_TOLERANCE = 1e-12  # as in `maximize`
_FORESEEN = 1e-20  # a pass is spared if it would move nothing by 1e-10 standard errors


@dataclass(frozen=True)
class PartitionedSearch:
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


def maximize_together(
    pilot: Pilot, template: TwoPartProblem, searches: Sequence[PartitionedSearch], maxiter: int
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


def precision_of(estimator: Estimator) -> float:
    """The factor on the weights that frees the test of convergence from the outcome's units."""
    y, _, weights = estimator.data()
    return float(estimator.family.search_weights(y, weights)[0] / weights[0])


def _built(name: str, build: Builder, point: Array, _: Piece, part: TwoPartProblem) -> Sums:
    y, x, weights = part.estimators[name].data()
    return build(y, x, weights)(point) if len(y) else (0.0, 0.0, 0.0)


def search(pilot: TwoPartProblem, name: str, start: Array) -> PartitionedSearch:
    """For the coefficients and scalars of an equation without absorbed effects."""
    estimator = pilot.estimators[name]
    working = estimator.to_working(start)
    terms, swap = estimator.family.coordinates(*estimator.data()[1:], working)
    count = len(estimator.family.scalars)
    precision = precision_of(estimator)

    def build(y: Array, x: Matrix, weights: Array) -> IndexLikelihood:
        indexes = Indexes([x, *[Matrix.ones(len(y))] * count])
        return IndexLikelihood(terms, y, indexes, precision * weights)

    def finish(point: Array) -> Array:
        return estimator.from_working(swap(point))

    lower = np.where(np.arange(len(start)) < len(start) - count, -np.inf, 0.0)
    return PartitionedSearch(swap(working), partial(_built, name, build), finish, lower=lower)


@dataclass(frozen=True)
class AllPositives:
    """The positive rows of all the partitions, for a search that a family conducts itself."""

    pilot: Pilot
    template: TwoPartProblem
    some: tuple[Array, Matrix, Array]

    def total(self, task: Callable[[Array, Matrix, Array], float]) -> float:
        def share(_: Piece, part: TwoPartProblem) -> Sums:
            y, x, weights = part.estimators[TWO].data()
            return (task(y, x, weights) if len(y) else 0.0,)

        return cast(float, self.pilot.total(partial(_shares, self.template, [share]))[0][0])

    def maximize(self, build: Builder, start: Array, maxiter: int) -> Optimum:
        search = PartitionedSearch(start, partial(_built, TWO, build), np.asarray)
        return maximize_together(self.pilot, self.template, [search], maxiter)[0]


def _residuals(params: Array, point: Array, _: Piece, part: TwoPartProblem) -> Sums:
    x, weights = part.estimators[TWO].data()[1:]
    ratios = np.exp(part.log_residuals(params))
    return IndexLikelihood.of(Gamma().index_terms, ratios, x.linear, weights)(point)


def smearing(pilot: TwoPartProblem, params: Array, start: Array) -> PartitionedSearch:
    """For the smearing factor that varies with the regressors."""
    two = pilot.equations["intensive"]
    return PartitionedSearch(
        two.to_working(start), partial(_residuals, params), two.transform.__matmul__
    )


_ROUNDS = 5
_MOST = 20  # contradicting rows that a partition gives


def _contradicting(template: TwoPartProblem, params: Array, sample: Sample, y: Array) -> Array:
    """The rows that part one predicts most wrongly."""
    one = problem_on(template, sample, y).estimators[ONE]
    fit = one.family.index_terms(one.y, one.equation.matrix.index(params))[0]
    rows = np.flatnonzero(fit < np.log(0.5))
    return rows[np.argsort(fit[rows])[:_MOST]]


def _solved(problem: TwoPartProblem) -> Array:
    try:
        optimum = problem.solve(None, 100)
    except NoMaximumError:  # which only all the rows can say
        linear = problem.with_family("linear")
        return np.append(linear.solve(None, 100).params, problem.estimators[TWO].data()[0].std())
    if problem.family == "nls" and not problem.equations[TWO].effects:
        two = problem.estimators[TWO]
        working = two.to_working(optimum.params[problem.slices["intensive"]])
        if least_squares_problem(*two.data(), working, optimum.converged):
            return _solved(problem.with_family("poisson"))  # where a fit in memory starts
    return problem.extend(optimum.params) if problem.absorbed_count else optimum.params


def start_of(pilot: Pilot, problem: TwoPartProblem) -> Array:
    """The parameters, followed by the rest of `extended` if effects are absorbed.

    Where the pilot is separated, the partitions are asked for rows that say otherwise.
    """
    rounds = 0 if pilot.is_whole else _ROUNDS
    while True:
        try:
            with collected_warnings():
                return _solved(problem)
        except SeparationError as error:
            if problem.equations[ONE].effects and not pilot.is_whole:
                raise SeparationError(
                    f"{error} On a Dask data frame with absorbed effects, this is judged on a "
                    f"pilot of {len(pilot.sample):,} rows."
                ) from None
            if not rounds:
                raise
        one = problem.estimators[ONE]
        diverged = one.from_working(one.family.maximize(*one.data(), None, 100).params)
        wider = pilot.picking(partial(_contradicting, problem.without_rows(), diverged))
        rounds = rounds - 1 if len(wider.sample) > len(pilot.sample) else 0
        pilot = wider
        problem = problem_on(problem, pilot.sample, pilot.y)
