"""What few rows per absorbed level do to part one, and the correction of its coefficients.

Each level's estimated effect biases the coefficients by a term of order one over its rows (Hahn and
Newey 2004; Fernández-Val and Weidner 2016). Derived estimates use the plain fit, in which that bias
cancels against the bias of the fitted density.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from twopart.base.estimation.fixed_effects import Absorbed
from twopart.base.exceptions import (
    SpecificationError,
    SpecificationWarning,
    collected_warnings,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.numerics.linalg import inverse
from twopart.base.numerics.links import LINKS
from twopart.base.types import Array
from twopart.estimation.two_part import TwoPartProblem

FEW_ROWS = 6  # per level
FEW_PURCHASES = 50


def short_panel_notes(problem: TwoPartProblem) -> list[str]:
    """Say so if the levels are too small for part one, or for part two's family."""
    one = problem.absorbed.get("extensive")
    two = problem.absorbed.get("intensive")
    notes = []
    if one is not None and (rows := one.rows_per_level(problem.sample)) < FEW_ROWS:
        notes.append(
            f"The absorbed levels have {rows:.3g} rows each. With under {FEW_ROWS}, "
            "part one's coefficients and MBM are far too large in size, and other derived "
            "estimates can be off by a tenth. Compare with coarser factors."
        )
    if (
        two is not None
        and problem.family != "poisson"
        and (rows := two.rows_per_level(problem.sample)) < FEW_PURCHASES
    ):
        notes.append(
            f"The absorbed levels have {rows:.3g} purchases each. With so few, "
            f"family={problem.family!r} is biased unless it has the variance right. Use "
            "family='poisson', which is not."
        )
    return notes


def mbm_notes(problem: TwoPartProblem) -> list[str]:
    """MBM is the one estimate in which part one's bias does not cancel."""
    one = problem.absorbed.get("extensive")
    if one is None or (rows := one.rows_per_level(problem.sample)) >= 50:
        return []
    return [
        f"MBM inherits the bias of part one's coefficients, at {rows:.3g} rows per "
        "absorbed level. bias_corrected() shows its size."
    ]


def _bias(fit: Fit[TwoPartProblem], part: Absorbed) -> Array:
    """The leading bias of part one's k coefficients, -(X'HX)^-1 X' (H c f' / f).

    X (n, k) is net of the effects, f is the link's density, and H holds each row's expected
    information. A row's c is the sum over its levels of 1 / (2 * the level's total of H).
    """
    problem = fit.problem
    eta = problem.index("extensive").unshifted(fit.extended)[part.rows]
    index_terms = LINKS[problem.link].index_terms
    _, up, second_derivative = index_terms(np.ones(len(eta), bool), eta)
    down = index_terms(np.zeros(len(eta), bool), eta)[1]
    weights = problem.weights[part.rows]
    information = -weights * up * down  # f² / (F (1 - F))
    skew = np.divide(second_derivative, up, out=np.zeros(len(eta)), where=up > 0) + up  # f' / f
    dummies = part.dummies
    x = part.likelihood(problem.families["extensive"].terms, eta, weights).x
    left = x + dummies.spread(-dummies.solver(information)(dummies.sums(x, information)), len(x))
    total = information @ dummies.matrix
    shares = dummies.matrix @ np.divide(0.5, total, out=np.zeros(len(total)), where=total > 0)
    copies = problem.sample.frequencies
    each = weights if copies is None else weights / copies[part.rows]
    pull = (each * information * skew * shares) @ left
    return -part.equation.transform @ inverse(left.gram(information)) @ pull


def bias_corrected(fit: Fit[TwoPartProblem]) -> Estimates:
    """Part one's coefficients less their bias, with standard errors at the corrected values."""
    problem = fit.problem
    part = problem.absorbed.get("extensive")
    if not problem.effect_slices:
        raise SpecificationError("The model absorbs no effects, so there is nothing to correct.")
    if part is None:
        raise SpecificationError("Part one absorbs no effects, so it has no such bias to correct.")
    columns = problem.slices["extensive"]
    params = fit.params.copy()
    params[columns] -= _bias(fit, part)
    moved = fit
    if fit.spec is not None and fit.replicates is None:
        moved = fit.at(problem, replace(fit.optimum, params=params)).under(fit.spec)
    with collected_warnings():
        errors = moved.covariance
    notes = [
        errors.description,
        "Elasticities and effects use the plain coefficients, whose bias cancels in them.",
    ]
    if (rows := part.rows_per_level(problem.sample)) < FEW_ROWS:
        notes.insert(
            0,
            f"With {rows:.3g} rows per absorbed level the correction is not "
            f"reliable: under {FEW_ROWS}, it can overshoot by more than the bias.",
        )
        warn(notes[0], SpecificationWarning)
    title = "Part one's coefficients, corrected for the estimated effects"
    cov = errors.matrix[columns, columns]
    plain = pd.DataFrame({"plain": fit.params[columns]})
    names = problem.names[columns]
    return Estimates(params[columns], cov, names, df=fit.df, title=title, notes=notes, extra=plain)
