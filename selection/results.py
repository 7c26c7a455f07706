"""Results by maximum likelihood and by two steps, and the profile likelihood of rho."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from selection import plots
from selection.base_results import FittedSelection
from selection.data.parameters import RHO
from selection.hypotheses import NamedTest
from selection.likelihood.unconstrained import Target
from selection.ml import maxima
from selection.ml.fit import SelectionFit, independent_fit, maximum_likelihood
from selection.ml.normality import TwoStepComparison
from selection.ml.profile import move
from twopart.base.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    SpecificationError,
    check_choice,
    warn,
)
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import critical_value
from twopart.base.lr_tests import constants_only
from twopart.base.numerics.linalg import inverse
from twopart.base.report.summary import Fact
from twopart.base.types import Axes

_MOST_GRID = 10_000


@dataclass(frozen=True, repr=False)
class RhoProfile:
    """The profile likelihood of rho.

    Attributes
    ----------
    llf : Series
        The highest log-likelihood at each rho.
    rho : float
        The estimate.
    interval : (float, float)
        The least and greatest rho that a likelihood-ratio test at level `alpha` does not reject.
    cutoff : float
        The log-likelihood at the ends of the interval.
    """

    llf: pd.Series
    rho: float
    interval: tuple[float, float]
    cutoff: float
    alpha: float

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the profile with its interval, and return the matplotlib axes."""
        return plots.profile(self.llf, self.interval, self.cutoff, self.alpha, ax)

    def __repr__(self) -> str:
        return (
            f"rho = {self.rho:.4f}, with the {100 * (1 - self.alpha):g}% profile interval "
            f"[{self.interval[0]:.4f}, {self.interval[1]:.4f}]"
        )


def _wald_test(fit: SelectionFit, statistic: float) -> NamedTest:
    df = fit.spec.df if fit.spec is not None and fit.spec.uses_t else None
    return NamedTest("Wald test of rho = 0", statistic, 1, df)


class SelectionResults(FittedSelection[SelectionFit]):
    """A selection model fitted by maximum likelihood.

    Examples
    --------
    The examples of the methods go on from this one, of a simulated survey.

    >>> from selection import ProbitSelection, simulate_market
    >>> market = simulate_market(2000, seed=1)
    >>> survey, prices = market.data, market.prices
    >>> model = ProbitSelection.from_formula(
    ...     "use ~ price + illegal + age + male", survey, market.selection, prices=prices
    ... )
    >>> results = model.fit()
    >>> print(f"{results.params['outcome.price']:.1f}")
    -0.4
    """

    _method = "Maximum likelihood"

    @property
    def other_maxima(self) -> pd.DataFrame:
        """The parameters at each lower maximum that the scan found, under its log-likelihood.

        A row can be passed to ``fit`` as `start_params`.
        """
        others = self._fit.other_maxima
        index = pd.Index([other.value for other in others], name="llf")
        return pd.DataFrame([other.params for other in others], index, self._fit.problem.names)

    @property
    def _held(self) -> bool:
        return self._fit.problem.fixed_rho is not None

    def _require_free_rho(self, method: str) -> None:
        if self._held:
            raise SpecificationError(f"{method}() needs an estimate of rho. Fit without rho=.")

    def _holding(self, rho: float) -> SelectionFit:
        fit = maximum_likelihood(self._fit.problem.estimated(rho), None, 100)
        if not fit.converged:
            warn(f"The fit at rho = {rho:g} did not converge. Leave it out.", ConvergenceWarning)
        return fit.under(self._fit.spec)

    def compare_twostep(self) -> Estimates:
        """lambda and the outcome's coefficients of `Heckman`, less their two-step estimates.

        Two steps need only the selection error to be normal, so a difference of several standard
        errors points to non-normal errors in the outcome. The table shows both estimates.
        """
        return TwoStepComparison(self._fit).differences()

    @property
    def _trusts_likelihood(self) -> bool:
        return self.cov_type in ("nonrobust", "opg") and not self._fit.problem.census.weighted

    def _fit_constants(self) -> tuple[float, int]:
        null = replace(constants_only(self._fit.problem), prices=None)
        optimum = independent_fit(null)
        if null.fixed_rho is not None:  # the model is then nested in this one
            optimum = maxima.at_rho(Target(null.likelihood), optimum.params, null.fixed_rho, 100)
        params = null.reported(optimum).params
        return float(null.loglikeobs(params).sum()), len(null.names) - (not self._held)

    def _design_effect(self) -> float:
        """By how much weights or clusters inflate a likelihood ratio (Rao and Scott, 1984).

        It is the reported variance of rho over that from the inverse Hessian.
        """
        if self._trusts_likelihood:
            return 1.0
        if self._fit.optimum.at_bound[RHO]:
            raise SpecificationError(
                "With rho at the boundary its likelihood ratio cannot be adjusted for weights or a "
                "robust covariance. Use an unweighted fit with cov_type='nonrobust'."
            )
        return self.cov_params_default[RHO, RHO] / inverse(-self._fit.equations.hessian)[RHO, RHO]

    def test_rho(self, method: Literal["lr", "wald"] | None = None) -> ContrastResults:
        """Test rho = 0, under which the outcome could be fitted without the selection equation.

        Parameters
        ----------
        method : {"lr", "wald"}, optional
            By default the likelihood ratio, or with weights or a robust covariance the Wald test
            of atanh(rho) = 0, as in Stata. In that case "lr" is divided by the ratio of the
            robust to the conventional variance of rho.

        Returns
        -------
        ContrastResults
            With `statistic` (chi-squared on 1 degree of freedom) and `pvalue`.
        """
        self._require_free_rho("test_rho")
        check_choice("method", method, (None, "lr", "wald"))
        if method == "wald" or (method is None and not self._trusts_likelihood):
            rho = self.params[RHO]
            wald = float(math.atanh(rho) * (1 - rho**2) / self.bse[RHO]) ** 2
            return _wald_test(self._fit, wald)
        if self._fit.problem.census.surveyed:
            raise SpecificationError(
                "No likelihood ratio is valid under survey=. Use method='wald'."
            )
        ratio = max(2 * (self.llf - self._fit.llf_independent), 0.0)
        return NamedTest("Likelihood-ratio test of rho = 0", ratio / self._design_effect())

    def profile_rho(self, grid: ArrayLike | None = None, *, alpha: float = 0.05) -> RhoProfile:
        """The profile likelihood of rho, and its interval.

        The interval respects the bounds of rho and the skew of its likelihood, which the one in
        `conf_int` does not. With weights or a robust covariance it is adjusted as in `test_rho`.

        Parameters
        ----------
        grid : array, optional
            The values of rho at which to report the profile. They do not affect the interval.
        alpha : float

        Examples
        --------
        >>> low, high = results.profile_rho().interval
        """
        self._require_free_rho("profile_rho")
        df = self._fit.df if self._fit.spec and self._fit.spec.uses_t else None
        drop = critical_value(alpha, df) ** 2 / 2 * self._design_effect()
        if grid is not None and not (np.abs(np.atleast_1d(grid)) < 1).all():
            raise SpecificationError("Every value of grid must lie strictly between -1 and 1.")
        if grid is not None and np.size(grid) > _MOST_GRID:
            raise SpecificationError(
                f"grid has {np.size(grid):,} values, each of which is a fit. The limit is "
                f"{_MOST_GRID:,}."
            )
        problem = self._fit.problem
        rho = float(self.params[RHO])
        target = Target(problem.likelihood)
        ridge = maxima.profile_through(target, problem.working(self.params))
        cutoff = max(point.value for point in ridge) - drop
        low, high, connected = maxima.interval(target, ridge, cutoff)
        if not connected or not low <= rho <= high:
            warn(
                "The profile of rho has more than one peak, and the interval spans all that the "
                "data do not reject, measured from the highest. Look at its plot().",
                InferenceWarning,
            )
        if grid is None:
            near = np.linspace(1.25 * low - 0.25 * high, 1.25 * high - 0.25 * low, 13)
            whole = np.sin(np.linspace(-1, 1, 25) * math.asin(0.999))
            grid = np.unique([*whole, *near[np.abs(near) < 0.999], rho])
        index = pd.Index(np.atleast_1d(grid), dtype=float, name="rho")
        values = [move(target, ridge, math.atanh(r), tolerance=1e-6).value for r in index]
        return RhoProfile(pd.Series(values, index, name="llf"), rho, (low, high), cutoff, alpha)

    def _summary_notes(self) -> list[str]:
        if self._held:
            return super()._summary_notes()
        test = self.test_rho()
        return [*([f"{test}."] if math.isfinite(test.statistic) else []), *super()._summary_notes()]


class TwoStepResults(FittedSelection[SelectionFit]):
    """Heckman's two-step estimates. They have no likelihood, so `llf`, `aic` and `bic` are NaN.

    The standard errors of sigma and rho come from the estimating equations of both steps.
    """

    _method = "Two-step"

    def test_rho(self) -> ContrastResults:
        """The Wald test of rho = 0, which is that of lambda = 0."""
        return _wald_test(self._fit, float(self.wald_test("lambda = 0", use_f=False).statistic))

    def _facts(self) -> list[Fact]:
        unwanted = ("Log-Likelihood", "AIC", "BIC")
        return [fact for fact in super()._facts() if fact[0] not in unwanted]
