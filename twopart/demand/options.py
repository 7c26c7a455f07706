"""The options of one elasticity or tax call: the price, the markets and the clustering."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Generic, TypedDict, TypeVar

from twopart.base.data.sample import Groups
from twopart.base.effects.derived_columns import by_notes, derived_column_notes
from twopart.base.exceptions import (
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.problem import Problem
from twopart.base.types import Columns, Covariates, Label
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.demand.iv_tests import Build, elasticity_with_set, with_first_stage
from twopart.demand.passthrough import TaxSlope
from twopart.demand.price import Price, few_prices_note, find_price
from twopart.demand.problem import DemandProblem

D_co = TypeVar("D_co", bound=DemandProblem, covariant=True)


class PriceOptions(TypedDict, total=False):
    """The options that every price question takes."""

    price: Label
    log_price: Label
    market: Columns
    covariates: Covariates


class Analysis(Generic[D_co]):
    """A fit with its price. `fit` is the user's, perhaps clustered by market."""

    def __init__(
        self,
        fit: Fit[D_co],
        price: Label = None,
        log_price: Label = None,
        market: Columns = None,
        covariates: Covariates = "sampled",
    ) -> None:
        check_choice("covariates", covariates, Covariates)
        self.fit = fit
        self.problem = fit.problem
        self.sample = fit.problem.sample
        self.covariates = covariates
        self.notes: list[str] = []
        self.slope: TaxSlope | None = None
        self.price = self._find_price(price, log_price)
        self.market = fit.problem.market if market is None else self.sample.groups(market, "market")
        self.price.check(self.sample.frame)
        if fit.spec is None:
            self._check_resampling()
        elif market is not None and not (
            fit.spec.surveyed or (fit.spec.chosen and self.covers_markets(fit.spec.clusters))
        ):
            self.cluster_by_market()
        self._designs = list(fit.problem.designs.values())
        for note in self.price.doubts(self._designs, self.sample):
            self.warn(note)
        self._derived_notes = derived_column_notes(self._designs, self.sample, [self.price.column])
        self.notes += self._derived_notes

    def _find_price(self, price: Label, log_price: Label) -> Price:
        fitted_price = self.problem.price
        if price is not None or log_price is not None:
            fitted_price = find_price(self.problem.designs, self.sample.frame, price, log_price)
        if fitted_price is None:
            raise SpecificationError(
                "The model has no numeric column called 'price'. Name the price with "
                "price='column', or with log_price='column' if the data hold its log."
            )
        return fitted_price

    def _check_resampling(self) -> None:
        draws = self.sample.draws
        if self.market is not None and draws is not None and self.market.parents(draws) is None:
            warn(
                f"The bootstrap splits the markets of {self.market.name!r}, so its errors may be "
                f"far too small. Pass groups={self.market.name!r}.",
                InferenceWarning,
            )

    def warn(self, note: str, category: type[Warning] = SpecificationWarning) -> None:
        """Warn, and say the same under the table."""
        if note not in self.notes:
            self.notes.append(note)
            warn(note, category)

    def covers_markets(self, clusterings: Sequence[Groups]) -> bool:
        """Whether the clusters of any of them hold whole markets."""
        market = self.market
        return market is not None and any(market.parents(c.codes) is not None for c in clusterings)

    def cluster_by_market(self) -> None:
        """Cluster by market, within the fit's strata if those hold whole markets."""
        assert self.fit.spec is not None
        strata = self.fit.spec.strata
        strata = strata if strata is not None and self.covers_markets([strata]) else None
        spec = self.problem.cov_spec("cluster", {"groups": self.market, "strata": strata})
        self.fit = self.fit.under(spec)
        for note in self.problem.fine_market_notes(self.market, spec):
            self.warn(note, InferenceWarning)

    def groups(self, by: Columns) -> Groups | None:
        if by is None:
            return None
        groups = self.sample.groups(by, "by")
        if not self._derived_notes:
            self.notes += by_notes(self._designs, [self.price.column], by)
        return groups

    def step_notes(self) -> list[str]:
        """Name the terms, such as I(price > 5), that the derivative in the price holds fixed."""
        factors = [f for design in self._designs for f in design.factors_of(self.price.column)]
        return [f"It holds {factor.name} fixed." for factor in factors if factor.levels is not None]

    def _clustering_notes(self) -> list[str]:
        """A note if the standard errors, as now specified, ignore that rows share a price."""
        spec = self.fit.spec
        if spec is None or self.covers_markets(spec.clusters):
            return []
        if self.market is None:
            return few_prices_note(self.price, self.sample.frame, spec)
        return [
            f"The fit's errors are not clustered by {self.market.name}, where prices vary, so "
            "they may be far too small."
        ]

    def annotated(self, estimates: Estimates) -> Estimates:
        """The estimates, with this analysis's notes added to theirs."""
        notes = [*estimates.notes, *self._clustering_notes(), *self.notes]
        estimates.notes = list(dict.fromkeys(notes))
        return estimates

    def elasticity(self, fit: Fit[Problem], build: Build) -> Estimates:
        """A point elasticity of `fit`, with its robust set if the price is instrumented.

        If the analysis has a tax's `slope`, the rows end with the first one times that slope, the
        slope itself and the mean price.
        """
        if self.slope is None:
            return self.annotated(elasticity_with_set(fit, build, self.price, self.covariates))
        prices = RowValues(self.price.nominal(self.sample.frame))
        statistic = with_first_stage([build(fit, self.price)], [self.slope.position], prices)
        return self.annotated(fit.estimate(statistic, self.covariates))

    def estimate(self, statistic: Statistic) -> Estimates:
        return self.annotated(self.fit.estimate(statistic, self.covariates))
