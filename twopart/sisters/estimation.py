"""Fitting a two-part problem with a truncated family, and drawing outcomes from the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from twopart.base.exceptions import BoundaryWarning, warn
from twopart.base.fit import Fit
from twopart.base.types import Array, NewData
from twopart.parts.estimation import TwoPartFit
from twopart.sisters.problem import TruncatedProblem


def estimate_truncated(problem: TruncatedProblem, start: Array | None, maxiter: int) -> TwoPartFit:
    """The point estimates, with a warning and a note if alpha is on either bound."""
    problem = replace(problem, logarithmic=False) if problem.logarithmic else problem
    optimum = problem.solve(start, maxiter)
    if optimum.params[-1] == np.inf:
        problem = replace(problem, logarithmic=True)
    notes = problem.boundary_notes(optimum.params) if optimum.converged else []
    for note in notes:
        warn(note, BoundaryWarning)
    return Fit.at(problem, optimum, notes)


def draw_truncated(
    problem: TruncatedProblem, extended: Array, exog: NewData | None, rng: np.random.Generator
) -> pd.Series | Array:
    """One outcome for each row of `exog`, or of the sample."""
    surface, where = problem.surface_on(exog, "mean")
    first, *others = surface.etas(extended)
    prob = np.asarray(problem.predict(extended, exog, "prob"))[where.complete]
    amounts = problem.law.draw(others, rng)
    return where.labelled(np.where(rng.random(len(first)) < prob, amounts, 0.0), problem.outcome)
