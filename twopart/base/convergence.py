"""A fit's check of its own answer: the first-order conditions at the parameters that it reports.

An optimiser works in coordinates of its own, and may carry an index from one step to the next. So
its verdict is not enough. The estimating equations behind the standard errors are built anew from
the reported coefficients and effects, through the indexes that predictions use, and they must sum
to zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from twopart.base.fit import F
from twopart.base.types import Array
from twopart.base.vcov.sandwich import ScoreEquations

TOLERANCE = 0.01  # of a score's sum, in its standard deviations; the searches stop near 1e-6
UNSOLVED = (
    "The search stopped, but the reported estimates do not solve the first-order conditions, so "
    "they and their standard errors are not valid. Rounding can cause this when regressors or "
    "absorbed factors nearly repeat each other. Centre large regressors, and remove redundant "
    "terms."
)


def verified(fit: F) -> F:
    """The fit, marked as not converged unless its first-order conditions hold."""
    if not fit.converged or largest_score(fit.equations) <= TOLERANCE:
        return fit
    if fit.problem.fits_exactly(fit.extended):  # the scores and their spread are both rounding
        return fit
    optimum = replace(fit.optimum, converged=False)
    return replace(fit, optimum=optimum, notes=(UNSOLVED, *fit.notes))


def largest_score(equations: ScoreEquations) -> float:
    """The largest |sum of the scores| / sqrt(information), over coefficients and absorbed levels.

    With scores s (n, k) and Hessian H (k, k), coefficient j has |sum_i s_ij| / sqrt(|H_jj|). For
    least squares that depends on the outcome's units, so if a ratio exceeds `TOLERANCE`, the larger
    of |H_jj| and sum_i s_ij^2 is used.
    """
    sums = equations.scores.total()
    variances = np.abs(np.diag(equations.hessian))
    if _largest_ratio(sums, variances) > TOLERANCE:
        meat = equations.scores.gram() if equations.meat is None else equations.meat
        variances = np.maximum(variances, np.diag(meat))
    levels = [] if equations.level_scores is None else equations.level_scores()
    return max(_largest_ratio(*pair) for pair in [(sums, variances), *levels])


def _largest_ratio(sums: Array, variances: Array) -> float:
    if not (np.isfinite(sums).all() and np.isfinite(variances).all()):
        return np.inf
    return float((np.abs(sums) / np.sqrt(np.maximum(variances, 1e-100))).max(initial=0.0))
