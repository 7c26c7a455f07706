"""The pilot's own fit, from which the searches start, and which rules out separation.

If some of the rows are not separated, then neither are all of them.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from twopart.base.data.sample import Sample
from twopart.base.exceptions import SeparationError, collected_warnings
from twopart.base.types import Array
from twopart.estimation.family_checks import least_squares_problem
from twopart.estimation.two_part import ONE, TWO, TwoPartProblem
from twopart.families.normal import NoMaximumError
from twopart.partitioned.pilot import Pilot
from twopart.partitioned.reading import problem_on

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
        found = problem.solve(None, 100)
    except NoMaximumError:  # which only all the rows can say
        linear = problem.with_family("linear")
        return np.append(linear.solve(None, 100).params, problem.estimators[TWO].data()[0].std())
    if problem.family == "nls" and not problem.equations[TWO].effects:
        two = problem.estimators[TWO]
        working = two.to_working(found.params[problem.slices["intensive"]])
        if least_squares_problem(*two.data(), working, found.converged):
            return _solved(problem.with_family("poisson"))  # where a fit in memory starts
    return problem.extend(found.params) if problem.absorbed_count else found.params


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
