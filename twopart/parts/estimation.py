"""Fitting a two-part problem, and judging whether its family can be trusted."""

from __future__ import annotations

from dataclasses import replace

from twopart.base.absorbing import AbsorbingProblem
from twopart.base.exceptions import describe_rows
from twopart.base.fit import Fit
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.types import Array
from twopart.demand.endogeneity import fit_at
from twopart.parts.absorbed import AbsorbedTwoPart
from twopart.parts.incidental import short_panel_notes
from twopart.parts.problem import TwoPartProblem
from twopart.parts.soundness import (
    Evidence,
    Sums,
    Verdict,
    Whole,
    family_remedy,
    least_squares_problem,
    missed_mean_notes,
)

TwoPartFit = Fit[TwoPartProblem]


@on_serial_blas
def estimate(problem: TwoPartProblem, start: Array | None = None, maxiter: int = 100) -> TwoPartFit:
    """The point estimates. Unsound least squares is marked, or replaced if the user allows it."""
    optimum = problem.solve(start, maxiter)
    stopped_early = not optimum.converged and maxiter < 100
    if problem.family != "nls" or stopped_early or problem.parts["intensive"].effects:
        return fit_at(problem, optimum)
    likelihood = problem.likelihood
    first, second = (optimum.params[problem.slices[name]] for name in problem.parts)
    converged = optimum.converged or problem.fit_two(second, 0).converged
    working = likelihood.two.to_working(second)
    whole = None if problem.holds_all_rows else _whole(problem)
    trouble = least_squares_problem(
        *likelihood.positives(), working, converged, likelihood.repeats, whole
    )
    if trouble and problem.automatic:
        problem = replace(problem.with_family("poisson"), verdict=Verdict(trouble, replaced=True))
        optimum = problem.solve_parts(first, None, maxiter)
    elif trouble and converged:
        problem = replace(problem, verdict=Verdict(trouble))
    return fit_at(problem, optimum)


def _whole(problem: TwoPartProblem) -> Whole:
    def total(task: Evidence) -> Sums:
        return problem.total(lambda p: task(*p.likelihood.positives(), p.likelihood.repeats))

    def poisson() -> Array:
        found = problem.with_family("poisson").fit_two(None, 25)
        return problem.likelihood.two.to_working(found.params)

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
    if not fit.converged or (isinstance(problem, AbsorbingProblem) and problem.unidentified):
        return []
    sums = problem.mean_sums(fit.extended)
    return missed_mean_notes(sums, f"family={problem.family!r}", family_remedy(problem.family))


def family_notes(fit: TwoPartFit) -> list[str]:
    """All that the user must hear of the family."""
    notes = [*fit.problem.verdict.notes, *misfit_notes(fit)]
    if isinstance(fit.problem, AbsorbedTwoPart):
        notes += short_panel_notes(fit.problem)
    return list(dict.fromkeys(notes))
