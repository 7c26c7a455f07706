"""Likelihood ratios of a fit: against constants alone, and against a restricted fit."""

from __future__ import annotations

from functools import cached_property

from scipy import stats

from twopart.base import likelihoods
from twopart.base.coefficients import Coefficients
from twopart.base.contrasts import F_co
from twopart.base.exceptions import SpecificationError, collected_warnings, listing
from twopart.base.likelihoods import UndefinedError


class Ratios(Coefficients[F_co]):
    """The part of `Results` that compares likelihoods. A family defines `_fit_constants`."""

    def _fit_constants(self) -> tuple[float, int]:
        """The log-likelihood of the model without regressors, and its number of parameters."""
        raise UndefinedError(
            "This model has no llnull. Fit it with constants alone, and use compare_lr_test()."
        )

    def _require_maximum(self, what: str) -> None:
        likelihoods.require_maximum(self._fit, what)

    def _require_ratio(self, what: str) -> None:
        self._require_maximum(what)
        if self._fit.problem.census.weighted and self._fit.origin is None:
            raise UndefinedError(
                f"{what} is not valid with sampling weights or a survey design. Use wald_test()."
            )

    @cached_property
    def _null(self) -> tuple[float, int]:
        self._require_maximum("llnull")
        with collected_warnings():
            return self._fit_constants()

    @property
    def llnull(self) -> float:
        """The log-likelihood with only a constant, and any offset, in each equation.

        It absorbs no effects.
        A selection model then has rho = 0, since constants alone do not identify it.
        """
        return self._null[0]

    @property
    def prsquared(self) -> float:
        """McFadden's 1 - llf / llnull. For a continuous outcome it depends on the units."""
        return 1 - self.llf / self.llnull

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic against `llnull`. There is none with sampling weights."""
        self._require_ratio("llr")
        if self._fit.problem.absorbed_count:
            raise UndefinedError(
                "llr would test the absorbed effects too, where chi-squared does not hold. Use "
                "wald_test(), or compare_lr_test() with a fit that absorbs the same effects."
            )
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`."""
        statistic = self.llr
        self._doubt_ratio([])
        return float(stats.chi2.sf(statistic, len(self.params) - self._null[1]))

    def _doubt_ratio(self, tested: list[int]) -> None:
        """`tested` are positions among the parameters; none stands for all the slopes."""
        problem = self._fit.problem
        slopes = [
            problem.slices[name].start + j
            for name, design in problem.designs.items()
            for j in range(len(design.names))
            if j not in design.constants
        ]
        if problem.has_rows and (tested := tested or slopes):
            likelihoods.warn_if_overstated(self._fit, self.model.hessian(self.params), tested)

    def compare_lr_test(self, restricted: Ratios[F_co]) -> tuple[float, float, int]:
        """Test this fit against one of the same rows with fewer regressors.

        It returns the likelihood-ratio statistic, its p-value and the degrees of freedom, and
        warns if the fit's covariance shows that the likelihood overstates the precision.
        """
        if not isinstance(getattr(restricted, "model", None), type(self.model)):
            raise SpecificationError(f"Give the results of another {type(self.model).__name__}.")
        if odd := set(self._specification()).symmetric_difference(restricted._specification()):
            raise SpecificationError(
                f"The models differ ({listing(sorted(odd))}). Give both the same link, family and "
                "absorbed effects."
            )
        for results in (self, restricted):
            results._require_ratio("A likelihood-ratio test")
        likelihoods.check_nested(self._fit, restricted._fit)
        kept = set(restricted.model.exog_names)
        self._doubt_ratio([j for j, name in enumerate(self.model.exog_names) if name not in kept])
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        df = self._fit.problem.n_free - restricted._fit.problem.n_free
        return statistic, float(stats.chi2.sf(statistic, df)), df
