"""Fitting a two-part problem, and judging whether its family can be trusted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from twopart.base.estimation.estimator import Estimator
from twopart.base.exceptions import BoundaryWarning, describe_rows, warn
from twopart.base.fit import Fit
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.types import Array
from twopart.estimation.bias_correction import short_panel_notes
from twopart.estimation.family_checks import (
    Evidence,
    Sums,
    Verdict,
    Whole,
    family_remedy,
    least_squares_problem,
    missed_mean_notes,
)
from twopart.estimation.two_part import ONE, TWO, TwoPartProblem

TwoPartFit = Fit[TwoPartProblem]


@on_serial_blas
def estimate(problem: TwoPartProblem, start: Array | None = None, maxiter: int = 100) -> TwoPartFit:
    """The point estimates. Unsound least squares is marked, or replaced if the user allows it."""
    problem = replace(problem, logarithmic=False) if problem.logarithmic else problem
    optimum = problem.solve(start, maxiter)
    if problem.scalars:
        return _with_bounds(problem, optimum)
    stopped_early = not optimum.converged and maxiter < 100
    if problem.family != "nls" or stopped_early or problem.equations[TWO].effects:
        return Fit.at(problem, optimum)
    two = problem.estimators[TWO]
    first, second = (problem.params_of(name, optimum.params) for name in (ONE, TWO))
    converged = optimum.converged or problem.maximize({TWO: second}, 0)[0].converged
    whole = None if problem.holds_all_rows else _whole(problem)
    trouble = least_squares_problem(
        *two.data(), two.to_working(second), converged, _frequencies(two), whole
    )
    if trouble and problem.automatic:
        problem = replace(problem.with_family("poisson"), verdict=Verdict(trouble, replaced=True))
        optimum = problem.solve_from({ONE: first, TWO: None}, maxiter)
    elif trouble and converged:
        problem = replace(problem, verdict=Verdict(trouble))
    return Fit.at(problem, optimum)


def _with_bounds(problem: TwoPartProblem, optimum: Optimum) -> TwoPartFit:
    """The fit, with a warning and a note if a scalar is estimated at 0 or at infinity."""
    if optimum.params[-1] == np.inf:
        problem = replace(problem, logarithmic=True)
    scalars = optimum.params[-len(problem.scalars) :]
    notes = problem.families[TWO].boundary_notes(scalars) if optimum.converged else []
    for note in notes:
        warn(note, BoundaryWarning)
    return Fit.at(problem, optimum, notes)


def _frequencies(estimator: Estimator) -> Array | float:
    """How many observations each of its rows stands for."""
    frequencies = estimator.sample.frequencies
    return 1.0 if frequencies is None else frequencies[estimator.rows]


def _whole(problem: TwoPartProblem) -> Whole:
    def total(task: Evidence) -> Sums:
        return problem.total(
            lambda p: task(*p.estimators[TWO].data(), _frequencies(p.estimators[TWO]))
        )

    def poisson() -> Array:
        (optimum,) = problem.with_family("poisson").maximize({TWO: None}, 25)
        return problem.estimators[TWO].to_working(optimum.params)

    return Whole(total, poisson)


@on_serial_blas
def misfit_notes(fit: TwoPartFit) -> list[str]:
    """Say so if least squares is unsound, or else if the predictions miss the mean outcome."""
    problem = fit.problem
    if problem.verdict.problem and not problem.verdict.replaced:
        return problem.verdict.notes
    if (rows := problem.equations["intensive"].undetermined) is not None:
        return [
            f"Part two omits columns that are redundant only among the positive outcomes, so the "
            f"amount in {describe_rows(problem.sample.index, rows)} is not estimable, nor is any "
            "mean over the sample. Leave those rows out, or merge their levels with others."
        ]
    if not fit.converged or problem.unidentified:
        return []
    sums = problem.mean_sums(fit.extended)
    return missed_mean_notes(sums, f"family={problem.family!r}", family_remedy(problem.family))


def family_notes(fit: TwoPartFit) -> list[str]:
    """All that the user must hear of the family."""
    notes = [*fit.problem.verdict.notes, *misfit_notes(fit), *short_panel_notes(fit.problem)]
    return list(dict.fromkeys(notes))
