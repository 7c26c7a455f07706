"""A test for market effects in the outcome's errors, which a posterior takes as independent."""

from __future__ import annotations

import numpy as np
from scipy import stats

from selection.ml.fit import noted
from selection.ml.problem import LikelihoodProblem
from twopart.base.data.frames import categories_of, quote
from twopart.base.exceptions import InferenceWarning
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.types import Array, Label

_LEVEL = 0.002
_FEWEST_PEOPLE = 10  # selected ones per price, on average, for prices to mark out markets


def _markets(problem: LikelihoodProblem) -> Label:
    """The mixture's markets; for an observed ``price``, a column ``market`` or its levels."""
    if problem.prices is not None:
        return problem.prices.market
    if "price" not in problem.designs["outcome"].variables:
        return None
    if list(problem.sample.source.columns).count("market") == 1:
        return "market"
    levels = problem.sample.frame["price"].nunique()
    return "price" if levels * _FEWEST_PEOPLE <= problem.nobs_selected else None


def group_effect_pvalue(problem: LikelihoodProblem, extended: Array, codes: Array) -> float:
    """The p-value of a score test that the outcome's index has no effect per group.

    The statistic is S'S, where S (groups,) holds each group's sum of generalised residuals. With V
    the covariance of S net of the estimated parameters, Satterthwaite's approximation takes S'S
    tr(V) / tr(V²) as chi-squared on tr(V)² / tr(V²) degrees of freedom.
    """
    scores = problem.grouped.likelihood.scores(problem.with_effects(extended))
    residuals = scores.blocks[1].factor
    count = codes.max() + 1
    cross = scores.by_group(codes, count, residuals)
    carried = cross @ pseudo_inverse(scores.gram())
    sums = np.bincount(codes, residuals) - carried @ scores.total()
    squares = np.bincount(codes, residuals**2)
    absorbed = np.einsum("gk,gk->g", carried, cross)
    trace = (squares - absorbed).sum()
    if trace < 1e-4 * squares.sum():  # the model has an effect for each group
        return 1.0
    product = cross.T @ carried
    square = squares @ (squares - 2 * absorbed) + (product * product.T).sum()
    return float(stats.chi2.sf(sums @ sums * trace / square, trace**2 / square))


def check_markets(problem: LikelihoodProblem, extended: Array) -> list[str]:
    """Warn if the outcome's residuals are correlated within the price's markets."""
    market = _markets(problem)
    modelled = [g.column for g in problem.groupings if g.equation == "outcome"]
    if market is None or market in modelled:
        return []
    codes = categories_of(problem.sample.column(market, "market"))[0]
    codes = np.where(codes < 0, codes.max() + np.cumsum(codes < 0), codes)  # each on their own
    pvalue = group_effect_pvalue(problem, extended, codes)
    if not pvalue < _LEVEL:
        return []
    return noted(
        f"The outcome's residuals are correlated among people with the same {market!r} (p = "
        f"{pvalue:.2g}), and this posterior takes them as independent, so its intervals for the "
        f"price and the scenarios are too narrow. Add + (1 | {quote(market)}) to the outcome's "
        "formula, or use fit(cov_type='jackknife') with the markets as groups.",
        InferenceWarning,
    )
