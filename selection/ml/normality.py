"""A test that Heckman's errors are normal, and a comparison of a fit with the two-step estimate.

The two-step estimator needs only a normal selection error, so both start from it. u is the
selection index, m(u) the inverse Mills ratio, z the outcome's error over sigma, and He_k the
Hermite polynomial of degree k.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e
from scipy import stats

from selection.data.parameters import RHO, SIGMA
from selection.data.problem import copies
from selection.ml.fit import SelectionFit, noted
from selection.ml.problem import LikelihoodProblem
from selection.ml.twostep import LAMBDA, TwoStepProblem, recast
from selection.normal import univariate
from twopart.base.data.frames import categories_of
from twopart.base.data.sample import Groups
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    collected_warnings,
)
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.numerics.linalg import inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array
from twopart.base.vcov.influence import RowValues, Statistic

_ORDERS = range(1, 5)  # the mean and variance are estimated; skewness and kurtosis are tested
_FAR = 4.0  # a difference of this many two-step standard errors warns by itself
_APART = 2.0  # one of this many of the fit's standard errors warns if normality is rejected too
_LEVEL = 0.001
_EXTREME = 0.8  # spurious maxima lie beyond this rho
_STUDENT_GAP = 0.4  # in rho, of which two steps estimate only an approximation under Student errors
_MISS = 1.1  # the factor by which a model in logs may miss the mean amount


def _hermite(x: Array) -> list[Array]:
    """He_0 to He_7."""
    out = [np.ones_like(x), x]
    for n in range(1, 7):
        out.append(x * out[n] - n * out[n - 1])
    return out


def _covariance(means: list[Array], j: int, k: int) -> Array:
    """Cov(He_j, He_k), from the `means` of all the polynomials."""
    product = hermite_e.hermemul(np.eye(j + 1)[j], np.eye(k + 1)[k])
    return sum(
        (c * mean for c, mean in zip(product, means, strict=False) if c), -means[j] * means[k]
    )


def _design_effect(steps: SelectionFit, influence: Array) -> float:
    """By how much the design inflates the variance of a sum of rows (Rao and Scott, 1984).

    It is tr(V0⁻¹ V) / 2, with V the design's covariance of the column sums of `influence` (n, 2),
    and V0 that of independent rows.
    """
    sample = steps.problem.sample
    rows = [RowValues(column / sample.weights * sample.nobs) for column in influence.T]
    sums = Statistic(["skewness", "kurtosis"], lambda *_: rows, sample.weights, guarded=False)
    independent = influence.T @ (influence / copies(sample)[:, None])
    with collected_warnings():  # they would be about the two steps, not the user's fit
        ratio = np.linalg.solve(independent, steps.estimate(sums).cov_params().to_numpy())
    return float(np.trace(ratio)) / len(ratio)


def _moment_test(steps: SelectionFit) -> float:
    """The conditional moment test of skewness and kurtosis (Pagan and Vella, 1989).

    Given selection, He_k(z) has the mean rho^k He_(k-1)(-u) m(u). The statistic is s' V⁻¹ s, where
    s (2,) sums He_3(z) and He_4(z), less those means, over the selected. V allows for both
    estimated steps. It is the variance that the model implies, since a sample's own eighth moments
    would make the test reject far too often.
    """
    problem = steps.problem
    params = steps.params
    repeats = copies(problem.sample)
    selected = problem.selected
    likelihood_params = problem.for_likelihood(params)
    h, x = (equation.working for equation in problem.equations.values())
    index = h.index(likelihood_params[problem.layout.selection])
    errors = (problem.endog - x.index(likelihood_params[problem.layout.outcome]))[selected]
    w = problem.weights[selected]
    u = index[selected]
    mills = univariate.mills(u)
    sigma = math.sqrt(np.average(errors**2 + params[LAMBDA] ** 2 * u * mills, weights=w))
    rho = params[LAMBDA] / sigma
    edge = _hermite(-u)

    def means_at(r: float) -> list[Array]:
        return [edge[0], *(r**k * edge[k - 1] * mills for k in range(1, 9))]

    polynomials = _hermite(errors / sigma)
    means = means_at(rho)
    moments = [polynomials[k] - means[k] for k in _ORDERS]
    x = x.take(selected).linear
    regressors = x.beside(Matrix.of(mills[:, None]))

    def slopes(k: int, instruments: Matrix) -> Array:
        """Minus the expected derivatives of sums of moment k, in b, lambda and the variance."""
        by_lambda = k * rho ** (k - 1) * edge[k - 1] * mills
        by_variance = k * (k - 1) / 2 * means[max(k - 2, 0)]
        by_scalars = [(w * slope) @ instruments for slope in (by_lambda, by_variance)]
        return np.column_stack([instruments.gram(w * k * means[k - 1], x), *by_scalars])

    ones = Matrix.ones(len(u))
    estimated = np.vstack([slopes(1, regressors), slopes(2, ones)])
    carry = np.linalg.solve(estimated.T, np.vstack([slopes(3, ones), slopes(4, ones)]).T)
    # What each moment of each person adds to the two sums, once estimation is allowed for.
    loads = [w[:, None] * load for load in (-(regressors @ carry[:-1]), -carry[-1], *np.eye(2))]
    possible = means_at(min(max(rho, -1.0), 1.0))
    variance = sum(
        loads[j - 1].T @ ((_covariance(possible, j, k) / repeats[selected])[:, None] * loads[k - 1])
        for j in _ORDERS
        for k in _ORDERS
    )
    by_u = np.zeros((len(index), 2))
    for k, load in zip(_ORDERS, loads, strict=True):
        by_u[selected] -= (rho**k * mills * (edge[k] - edge[k - 1] * mills))[:, None] * load
    information = univariate.mills(index) * univariate.mills(-index)
    by_gamma = np.column_stack([column @ h for column in by_u.T])
    through_probit = h.linear @ (inverse(h.gram(problem.weights * information)) @ by_gamma)
    through_probit *= problem.weights[:, None]
    variance = variance + through_probit.T @ ((information / repeats)[:, None] * through_probit)
    sums = np.array([w @ moments[2], w @ moments[3]])
    statistic = float(sums @ np.linalg.solve(variance, sums))
    if steps.df is None:
        return statistic
    sign = np.where(selected, 1.0, -1.0)
    influence = through_probit * (sign * univariate.mills(sign * index))[:, None]
    influence[selected] += sum(m[:, None] * load for m, load in zip(moments, loads, strict=True))
    return statistic / max(_design_effect(steps, influence), 1.0)


@dataclass(frozen=True)
class TwoStepComparison:
    """A fit of Heckman's model, beside two steps on the same rows."""

    fit: Fit[LikelihoodProblem]

    def __post_init__(self) -> None:
        if not self.fit.problem.layout.continuous:
            raise SpecificationError(
                "Normality can be tested, and two steps taken, only for Heckman's continuous "
                "outcome. For categories no test is reliable: use sensitivity() to see how much "
                "a result rests on rho."
            )

    @cached_property
    def steps(self) -> SelectionFit:
        """The two-step fit, with a covariance for the same design, but no bootstrap."""
        problem = self.fit.problem
        if not problem.weighs_likelihood:
            sample = problem.sample
            problem = replace(
                problem, rows=replace(sample, weights=np.ones(len(sample)), weighted=False)
            )
        two = recast(replace(problem.estimated(), errors="normal", groupings=()), TwoStepProblem)
        spec = self.fit.spec
        with collected_warnings():
            if problem.groupings:
                grouping = problem.groupings[-1]
                codes, levels = categories_of(grouping.codes(two.sample.frame))
                spec = two.cov_spec("cluster", {"groups": Groups("group", codes, levels)})
            elif spec is None or spec.cov_type in ("nonrobust", "opg"):
                spec = two.cov_spec(None, None)
            elif two.sample.survey is None or two.sample.survey.replicates is None:
                spec = spec.as_sandwich()
            fit = SelectionFit.at(two, two.solve()).under(spec)
            return replace(fit, kept=replace(fit.kept, covariance=fit.covariance))

    @cached_property
    def normality(self) -> float:
        """Chi-squared on 2 degrees of freedom."""
        return _moment_test(self.steps)

    @property
    def pvalue(self) -> float:
        return float(stats.chi2.sf(self.normality, 2))

    def _shared(self, fit: Fit[LikelihoodProblem]) -> tuple[Array, Array]:
        """lambda and the outcome's coefficients, with their covariance."""
        problem = fit.problem
        sigma = problem.position("sigma")
        rho = problem.position("rho")
        identity = np.eye(len(fit.params))
        coefficients = identity[problem.slices["outcome"]]
        if "lambda" in problem.scalars:
            value = fit.params[LAMBDA]
            slope = identity[LAMBDA]
        else:
            value = fit.params[sigma] * fit.params[rho]
            slope = identity[sigma] * fit.params[rho] + identity[rho] * fit.params[sigma]
        shared = [
            problem.position(g.parameter) for g in problem.groupings if g.equation == "selection"
        ]
        shrink = 1 / math.sqrt(1 + np.sum(fit.params[shared] ** 2))  # two steps' eta includes these
        value *= shrink
        slope = slope * shrink
        jacobian = np.vstack([slope, coefficients])
        values = np.append(value, coefficients @ fit.params)
        return values, jacobian @ fit.covariance.matrix @ jacobian.T

    def differences(self) -> Estimates:
        """The fit less the two-step estimate, with the standard errors of the latter."""
        problem = self.fit.problem
        fitted = self._shared(self.fit)[0]
        other, cov = self._shared(self.steps)
        note = (
            "The errors are those of the two-step estimate. If the errors of the model are normal, "
            "they bound those of the difference (Hausman, 1978). lambda is rho times sigma."
        )
        return Estimates(
            fitted - other,
            cov,
            ["lambda", *problem.names[problem.slices["outcome"]]],
            df=self.steps.df,
            title="This fit less the two-step estimate",
            notes=[note],
            extra=pd.DataFrame({"fit": fitted, "twostep": other}),
        )

    def disagree(self) -> bool:
        """Whether the two estimates of lambda = rho sigma differ by enough to warn."""
        fitted, own_cov = self._shared(self.fit)
        other, cov = self._shared(self.steps)
        gap = abs(fitted[0] - other[0])
        far = gap > _FAR * math.sqrt(cov[0, 0])
        if self.steps.optimum.at_bound[RHO]:  # its standard errors are then too small
            far = False
        if self.fit.problem.layout.student:
            extreme = abs(self.fit.params[RHO]) > _EXTREME and gap**2 > _APART**2 * cov[0, 0]
            return bool((far or extreme) and gap > _STUDENT_GAP * self.steps.params[SIGMA])
        apart = gap**2 > _APART**2 * own_cov[0, 0]
        return bool(far or (apart and self.pvalue < _LEVEL))


def check_normality(fit: Fit[LikelihoodProblem]) -> list[str]:
    """Warn if a fit of Heckman's model seems misled by errors that are not normal."""
    problem = fit.problem
    if not problem.layout.continuous or problem.fixed_rho is not None:
        return []
    comparison = TwoStepComparison(fit)
    try:
        return _check_estimates(comparison) + _check_levels(comparison)
    except (DataError, np.linalg.LinAlgError):  # two steps are not identified
        return []


def checked(fit: SelectionFit) -> SelectionFit:
    """The fit with the notes of `check_normality`, if it has converged."""
    notes = check_normality(fit) if fit.converged else []
    return replace(fit, notes=(*fit.notes, *notes)) if notes else fit


def _check_levels(comparison: TwoStepComparison) -> list[str]:
    """A mean in levels rests on the whole distribution of the log, even if rho is right."""
    fit = comparison.fit
    problem = fit.problem
    if not problem.log:
        return []
    selected = problem.selected
    amounts = np.exp(problem.endog), problem.surface("conditional").values(fit.extended)
    observed, predicted = (
        np.average(each[selected], weights=problem.weights[selected]) for each in amounts
    )
    if 1 / _MISS <= predicted / observed <= _MISS or not comparison.pvalue < _LEVEL:
        return []
    return noted(
        f"Among the selected the mean prediction of {problem.outcome!r} is {predicted:.4g} for an "
        f"observed mean of {observed:.4g}, and the errors of its log are not normal. So "
        "predictions, effects and revenue in levels are not reliable. Report percent changes, or "
        "use twopart.TwoPart with family='poisson', which assumes no distribution but has no rho.",
        SpecificationWarning,
    )


def _check_estimates(comparison: TwoStepComparison) -> list[str]:
    fit = comparison.fit
    problem = fit.problem
    if isinstance(problem, TwoStepProblem) or not comparison.disagree():
        return []
    remedies = "for skewed ones use method='twostep' with cov_type='robust'"
    if not problem.log:
        remedies += ", or log=True if the outcome is a positive amount"
    if not problem.layout.student:
        remedies += "; for heavy tails, errors='t'" + " with np.log() on the left" * problem.log
    return noted(
        f"This fit has rho = {fit.params[problem.position('rho')]:.2f} and the two-step estimate "
        f"{comparison.steps.params[RHO]:.2f}, and the test of normality has p = "
        f"{comparison.pvalue:.4f}. Non-normal errors can bias rho and every "
        f"coefficient far beyond their intervals: {remedies}. See normality_test(), "
        "compare_twostep() and sensitivity().",
        SpecificationWarning,
    )
