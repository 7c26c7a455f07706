"""Likelihood-ratio tests: the constants-only model, and checks that a test is valid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twopart.base.design.equation import Equation
from twopart.base.exceptions import InferenceWarning, SpecificationError, warn
from twopart.base.fit import Fit
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.problem import P, Problem
from twopart.base.types import Array

_MOST_INFLATION = 1.5


class UndefinedError(SpecificationError, AttributeError):
    """This fit has no such figure. Table packages that look for it then leave it out."""


def constants_only(problem: P) -> P:
    """The problem with a constant and any offset in each equation."""
    one = Equation.constant(len(problem.sample))
    equations = {
        name: replace(one, matrix=one.matrix.with_offset(equation.matrix.offset))
        for name, equation in problem.equations.items()
    }
    return replace(problem, equations=equations)


def require_maximum(fit: Fit[Problem], what: str) -> None:
    if fit.cov_type == "posterior" or np.isnan(fit.figures["llf"]):
        raise UndefinedError(f"{what} needs a maximised likelihood. Fit by maximum likelihood.")


def check_nested(full: Fit[Problem], restricted: Fit[Problem]) -> None:
    """Refuse two fits of which the second cannot be a special case of the first."""
    first = full.problem
    second = restricted.problem
    same = first.census.nobs == second.census.nobs and first.outcome == second.outcome
    if same and first.has_rows and second.has_rows:
        same = np.array_equal(first.endog, second.endog, equal_nan=True)
    if not same:
        raise SpecificationError(
            f"The fits have different outcomes or rows ({first.census.nobs:,} and "
            f"{second.census.nobs:,}). Fit both on the rows that are complete for the larger model."
        )
    if first.scalars != second.scalars or first.held != second.held:
        raise SpecificationError(
            "The fits differ in more than their regressors, so the ratio is not chi-squared. For "
            "the shocks of a count model use heterogeneity_test()."
        )
    slack = 1e-8 * abs(full.figures["llf"])
    if second.n_free >= first.n_free or (restricted.figures["llf"] > full.figures["llf"] + slack):
        raise SpecificationError(
            "The restricted fit must be a special case, with fewer parameters and a lower "
            "likelihood. Call compare_lr_test on the larger model."
        )


def warn_if_overstated(fit: Fit[Problem], hessian: Array, tested: Sequence[int]) -> None:
    """Warn if the fit's covariance V is much larger than the likelihood-ratio test assumes.

    The test assumes V0 = (-H)^-1, for the `hessian` H (k, k). On the block of the q `tested`
    parameters, the inflation is trace(V0^-1 V) / q.
    """
    block = np.ix_(tested, tested)
    trusted = pseudo_inverse(-hessian)[block]
    inflation = np.trace(pseudo_inverse(trusted) @ fit.covariance.matrix[block]) / len(tested)
    if inflation > _MOST_INFLATION:
        warn(
            f"The variances of the tested coefficients are {inflation:.1f} times what the "
            "likelihood assumes, through clusters or a misfit of the distribution, so this p-value "
            "is too small. Use wald_test().",
            InferenceWarning,
        )
