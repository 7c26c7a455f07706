"""The results of any model of demand: elasticities, revenue, absorbed effects and instruments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal, TypedDict, cast

import numpy as np
import pandas as pd

from twopart import plots
from twopart.base.effect_tables import effect_tables
from twopart.base.estimation.control_function import FIRST, RESIDUAL
from twopart.base.exceptions import SpecificationError, check_choice, collected_warnings
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import JointTest
from twopart.base.lr_tests import UndefinedError, constants_only
from twopart.base.problem import Problem
from twopart.base.report.summary import Fact
from twopart.base.report.table_packages import ColumnFacts
from twopart.base.results import Results
from twopart.base.types import Array, Axes, Columns, Covariates, Label
from twopart.base.vcov.influence import Statistic
from twopart.demand.curve import demand_curve
from twopart.demand.elasticity import (
    QUESTIONS,
    ElasticityOf,
    Which,
    elasticity_of_mean,
    finite_elasticity,
)
from twopart.demand.iv_tests import coefficient_ratio, saturated
from twopart.demand.options import Analysis, D_co, PriceOptions
from twopart.demand.passthrough import Passthrough, TaxSlope, is_estimated
from twopart.demand.price import Price
from twopart.demand.problem import DemandProblem
from twopart.elasticities.methods import Method, method_name
from twopart.tax.reform import Population, tax_reform
from twopart.tax.reform_results import TaxReform
from twopart.tax.revenue import (
    check_number,
    estimated_linear_revenue,
    estimated_revenue,
    linear_revenue,
    market_today,
    predicted_revenue,
)
from twopart.tax.revenue_curve import RevenueCurve, revenue_curve
from twopart.tax.system import Tax


def _picking(names: list[str], wanted: list[str]) -> Array:
    return np.eye(len(names))[[names.index(name) for name in wanted]]


if TYPE_CHECKING:
    from typing_extensions import Unpack

Change = Literal["proportional", "absolute"]


class _Sales(TypedDict):
    tax: float
    quantity: float


class RevenueOptions(_Sales, total=False):
    """The arguments of `revenue_curve`."""

    rates: Sequence[float] | None
    price: float | str | None
    passthrough: float
    price_column: Label
    log_price: Label
    market: Columns
    covariates: Covariates


class DemandResults(Results[Fit[D_co]]):
    """Elasticities, demand curves and tax revenue.

    These methods share four options. `price` or `log_price` names the price column if the model
    was not told it. `market` does the same for the markets, and clusters the standard errors on
    them unless the fit's own clusters hold whole markets. `covariates` is "sampled" or "fixed".
    """

    def _revenue_method(self, analysis: Analysis[D_co]) -> Method | Literal["predicted"]:
        return "predicted"

    def _by_method(
        self, analysis: Analysis[D_co], method: Method, by: Columns, which: Which
    ) -> Estimates:
        """The elasticity by one of the five methods."""
        raise SpecificationError(no_methods(method, analysis.problem))

    def _fit_constants(self) -> tuple[float, int]:
        if self._fit.problem.first is not None:
            raise UndefinedError(
                "With instruments the stages have no joint likelihood, so there is no llnull, "
                "prsquared or llr. Use wald_test()."
            )
        null = constants_only(self._fit.problem)
        return float(null.loglikeobs(null.solve(None).params).sum()), len(null.names)

    def elasticity(
        self,
        method: Method | None = None,
        *,
        which: Which = "mean",
        change: Change | None = None,
        by: Columns = None,
        price: Label = None,
        log_price: Label = None,
        market: Columns = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """The price elasticity of demand, with rows total, extensive and intensive.

        With no method it is mean(p dE[y]/dp) / mean(E[y]) for a proportional change in the price p,
        and mean(p) mean(dE[y]/dp) / mean(E[y]) for an absolute one. Means are over the rows.

        Parameters
        ----------
        method : {"MBM", "PO", "UPO", "UPOL", "AGG-LOG"}, optional
            Where the fitted model is not the method's, the method's own is fitted on the same
            rows, weights, link and controls. AGG-LOG has the row total alone. With no method, the
            elasticity of the fitted model's mean demand, for any formula.
        which : {"mean", "prob", "conditional"}
            The elasticity of total demand; of prevalence, the share who buy; or of the mean amount
            among those who buy. The last two have the row total alone, and add up to the first.
            MBM and AGG-LOG have only "mean".
        change : {"proportional", "absolute"}, optional
            With no method: whether every price rises by the same percentage (the default) or by
            the same amount, as under an excise tax.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``total[group]``.

        Examples
        --------
        >>> results.elasticity().params.round(2).to_dict()
        {'total': -2.15, 'extensive': -1.44, 'intensive': -0.7}
        """
        check_choice("which", which, Which)
        analysis = Analysis(self._fit, price, log_price, market, covariates)
        if method is not None:
            if change is not None:
                raise SpecificationError(
                    "A method fixes the kind of change. Give method or change."
                )
            return self._by_method(analysis, method_name(method), by, which)
        change = "proportional" if change is None else change
        check_choice("change", change, Change)
        problem = analysis.problem
        target = ElasticityOf.of(analysis.fit, which, analysis.price)
        groups = analysis.groups(by)
        subject = target.subject(problem.outcome)
        title = f"Elasticity of {subject} with respect to {analysis.price.label}"
        notes = [
            f"The response of {QUESTIONS[which]} to the same {change} rise in every price.",
            f"Specification: {problem.specification}, as fitted.",
            *analysis.step_notes(),
            *target.notes,
        ]

        def build(fit: Fit[Problem], price: Price) -> Statistic:
            question = partial(elasticity_of_mean, which, price, change == "proportional")
            return replace(fit.problem.statistic(question), groups=groups, title=title, notes=notes)

        return analysis.elasticity(analysis.fit, build)

    def incremental_elasticity(
        self,
        increase: float | None = None,
        *,
        percent: float | None = None,
        which: Which = "mean",
        by: Columns = None,
        **options: Unpack[PriceOptions],
    ) -> Estimates:
        """The elasticity for a finite change in every price, measured from today's values.

        It is (dQ / Q) / (dP / P), with Q mean demand and P the mean price. Give `increase` in the
        units of the price, or `percent`. The rows, `which`, `by` and the `options` price,
        log_price, market and covariates are as in `elasticity`.
        """
        return _finite(Analysis(self._fit, **options), increase, percent, which, by, arc=False)

    def arc_elasticity(
        self,
        increase: float | None = None,
        *,
        percent: float | None = None,
        which: Which = "mean",
        by: Columns = None,
        **options: Unpack[PriceOptions],
    ) -> Estimates:
        """As `incremental_elasticity`, but measured from the midpoints of demand and price.

        It is (dQ / (Q + dQ / 2)) / (dP / (P + dP / 2)).
        """
        return _finite(Analysis(self._fit, **options), increase, percent, which, by, arc=True)

    def demand_curve(
        self,
        prices: Sequence[float] | None = None,
        *,
        which: Which = "mean",
        **options: Unpack[PriceOptions],
    ) -> Estimates:
        """The mean prediction if everyone faced the same price, with a row for each of `prices`.

        By default 25 prices span the observed ones. The `options` are as in `arc_elasticity`.
        """
        return demand_curve(Analysis(self._fit, **options), prices, which)

    def tax_revenue(
        self,
        *,
        tax: float,
        increase: float,
        quantity: float,
        price: float | str | None = None,
        method: Method | Literal["predicted"] | None = None,
        passthrough: Passthrough = 1.0,
        tax_column: Label = None,
        price_column: Label = None,
        log_price: Label = None,
        market: Columns = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """The change in revenue from raising an excise tax.

        Parameters
        ----------
        tax, increase : float
            Today's tax per unit, and its increase.
        quantity : float
            Units sold today.
        price : float or str, optional
            Today's price per unit, tax included. Its unit may differ from the data's. By default
            the mean price in the sample; a string names the column to take that from.
        method : {"UPO", "MBM", "PO", "UPOL", "AGG-LOG", "predicted"}, optional
            The elasticity for the linear formula of `revenue_change`; or "predicted" to follow
            the fitted model's own demand curve. The linear formula warns if its change is more
            than a tenth away from that. By default "UPO"; or "predicted" where the five methods
            are not defined: for Tobit, OnePart, the truncated families, and a price that enters
            other than as its level or its log, as in ``np.log(price / cpi)``.
        passthrough : float or "estimated"
            The share of the increase that reaches the price. "estimated" takes it, with its
            standard error, from the first stage's slope on the tax, and adds the row passthrough.
        tax_column : str, optional
            The instrument that is the tax, if there are several.
        price_column : str, optional
            The price column, where `price` is a number and the model was not told the column.

        Returns
        -------
        Estimates
            Rows change, revenue, quantity and elasticity. With "predicted", the last is replaced
            by linear_change and difference, which set the linear formula beside it.

        Examples
        --------
        >>> revenue = results.tax_revenue(tax=0.10, increase=0.02, quantity=1000)
        >>> print(f"{revenue.params['change']:.1f}")
        15.2
        """
        level, column = _level_and_column(price, price_column)
        analysis = Analysis(self._fit, column, log_price, market, covariates)
        check_number("increase", increase)
        method = self._revenue_method(analysis) if method is None else method
        estimated = is_estimated(passthrough)
        today = market_today(
            analysis, tax, level, quantity, 1.0 if estimated else cast(float, passthrough)
        )
        if estimated:
            slope = TaxSlope.of(analysis.fit, analysis.price, tax_column)
            if method == "predicted":
                return estimated_revenue(analysis, slope, today, increase)
            name = method_name(method)
            analysis.slope = slope
            elasticity = self._by_method(analysis, name, None, "mean")
            return estimated_linear_revenue(
                analysis, elasticity, name, today, increase, level is None
            )
        if method == "predicted":
            return predicted_revenue(analysis, today, increase)
        name = method_name(method)
        return linear_revenue(
            analysis, self._by_method(analysis, name, None, "mean"), name, today, increase
        )

    def tax_reform(
        self,
        before: Tax,
        after: Tax,
        *,
        passthrough: Passthrough = 1.0,
        tax_column: Label = None,
        by: Columns = None,
        population: Population = None,
        **options: Unpack[PriceOptions],
    ) -> TaxReform:
        """Price, prevalence, consumption and revenue when one system of taxes replaces another.

        The model's price must be the retail price of one unit of the outcome, taxes included.

        Parameters
        ----------
        before, after : Tax
            The taxes in the data, and those of the reform.
        passthrough : float or "estimated"
            Each price makes this share of the move that would keep its net price as it is. With
            "estimated", it moves as the first stage says that it does under the specific tax
            which would call for the same move.
        tax_column : str, optional
            The instrument that is the specific tax, if there are several.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``revenue.change[group]``.
        population : float, dict or Series, optional
            Report consumption and taxes as totals for so many people. Groups share one number as
            they share the weighted sample; or give the size of each, by its label.
        **options
            price, log_price, market and covariates, as in `elasticity`.

        Returns
        -------
        TaxReform
            Rows price (the mean over people), prevalence (the share who buy), consumption, excise,
            vat and revenue, each as ``.baseline``, ``.reform``, ``.change`` and ``.percent``.

        Examples
        --------
        >>> on_cheap_apples = Tax(specific=lambda d: 0.1 * (d.ecoprc < 1))
        >>> reform = results.tax_reform(Tax(), on_cheap_apples)
        >>> print(f"{reform.params['consumption.percent']:.0f}%")
        -9%
        """
        analysis = Analysis(self._fit, **options)
        given = (
            TaxSlope.of(analysis.fit, analysis.price, tax_column)
            if is_estimated(passthrough)
            else cast(float, passthrough)
        )
        return tax_reform(analysis, before, after, given, by, population)

    def revenue_curve(
        self,
        rates: Sequence[float] | None = None,
        *,
        tax: float,
        quantity: float,
        price: float | str | None = None,
        passthrough: float = 1.0,
        price_column: Label = None,
        log_price: Label = None,
        market: Columns = None,
        covariates: Covariates = "sampled",
    ) -> RevenueCurve:
        """Revenue from the model's own demand at each tax per unit in `rates`, and its maximum.

        By default the rates run from no tax to past the revenue-maximizing rate. It warns if they
        take the mean price outside the observed prices. The other arguments are those of
        `tax_revenue`, but the pass-through must be a number.
        """
        if is_estimated(passthrough):
            raise SpecificationError(
                "revenue_curve takes the pass-through as a number, not passthrough='estimated'. "
                "tax_revenue(passthrough='estimated') has the estimate in its row passthrough, "
                "and counts its error for one increase at a time."
            )
        level, column = _level_and_column(price, price_column)
        analysis = Analysis(self._fit, column, log_price, market, covariates)
        return revenue_curve(
            analysis, rates, market_today(analysis, tax, level, quantity, passthrough)
        )

    def plot_demand(
        self,
        prices: Sequence[float] | None = None,
        *,
        which: Which = "mean",
        alpha: float = 0.05,
        ax: Axes | None = None,
        **options: Unpack[PriceOptions],
    ) -> Axes:
        """Draw `demand_curve` with its band, and return the matplotlib axes."""
        analysis = Analysis(self._fit, **options)
        name = analysis.price.label
        label = self._fit.surface(which).label
        return plots.plot_demand(demand_curve(analysis, prices, which), label, name, alpha, ax)

    def plot_revenue(
        self, *, alpha: float = 0.05, ax: Axes | None = None, **options: Unpack[RevenueOptions]
    ) -> Axes:
        """Draw ``revenue_curve(**options)``, and return the matplotlib axes."""
        return self.revenue_curve(**options).plot(alpha, ax=ax)

    def fixed_effects(self, components: bool = False) -> dict[str, pd.DataFrame]:
        """The absorbed effects: for each factor, a frame of its levels by the equations.

        A level where nobody or everybody buys has an infinite effect in part one, and one without
        a purchase has NaN in part two. The first factor carries the constant, and each later one is
        measured from its first level.

        Only levels that the rows link to each other can be compared. If there are several such
        connected components, this warns; with two factors each component has its own first level.

        Parameters
        ----------
        components : bool
            Add a column ``equation.component`` that numbers the components, and do not warn.
        """
        if not self._fit.problem.effect_slices:
            raise SpecificationError(
                "The model absorbs no effects. Name the factors after a bar, as in 'y ~ x | state'."
            )
        return effect_tables(self._fit.problem, self._fit.extended, components)

    @property
    def _instrumented(self) -> Fit[D_co]:
        if self._fit.problem.first is None:
            raise SpecificationError("The model has no instruments. Give it instruments='tax'.")
        return self._fit

    @property
    def first_stage_f(self) -> float:
        """The instruments' effective F (Montiel Olea and Pflueger 2013), or NaN without any.

        It uses the fit's clusters, with the plain sandwich. Under 23 the instruments are weak. It
        is NaN too if most of an instrument's variation lies in one or two clusters.
        """
        return self._fit.first_stage_f

    def exogeneity_test(self) -> JointTest:
        """The Wald test that the first-stage residual has a zero coefficient in every equation."""
        problem = self._instrumented.problem
        return self.wald_test(
            _picking(
                problem.names, [problem.parameter_name(name, RESIDUAL) for name in problem.families]
            )
        )

    def overidentification_test(self) -> JointTest:
        """Test that several instruments agree.

        All but the strongest join the controls, and their coefficients are tested jointly.
        """
        wider, others = saturated(self._instrumented)
        if not others:
            raise SpecificationError("With one instrument there is nothing to overidentify.")
        problem = wider.problem
        added = [problem.parameter_name(e, name) for e in problem.structural for name in others]
        return self._sibling(wider, self.use_t).wald_test(_picking(problem.names, added))

    def robust_set(self, name: str, alpha: float = 0.05) -> list[tuple[float, float]]:
        """The set that is robust to weak instruments for a coefficient of the endogenous column.

        Elasticities have their own: see `Estimates.robust_set`.
        """
        return coefficient_ratio(self._instrumented, name).accepted(alpha)

    @property
    def column_facts(self) -> ColumnFacts:
        """What a table package shows under the estimates."""
        equations = self._fit.problem.equations.values()
        names = [name for e in equations if e.effects is not None for name in e.effects.names]
        return ColumnFacts(tuple(dict.fromkeys(names)), self.first_stage_f)

    @property
    def _comparable_llf(self) -> float:
        """The stages of a control function have no joint likelihood, and so no AIC or BIC."""
        return np.nan if self._fit.problem.first is not None else super()._comparable_llf

    def _facts(self) -> list[Fact]:
        hidden = ("AIC", "BIC") if self._fit.problem.first is not None else ()
        return [fact for fact in super()._facts() if fact[0] not in hidden]

    def _require_maximum(self, what: str) -> None:
        if self._fit.problem.first is not None:
            raise UndefinedError(
                f"{what} is not defined with instruments, since the likelihood takes the first "
                "stage as known. Use wald_test()."
            )
        super()._require_maximum(what)

    def _block_title(self, equation: str) -> str:
        if equation == FIRST:
            return f"{FIRST} stage ({self._instrumented.problem.control.first.observed.names[0]})"
        return super()._block_title(equation)

    def _instrument_notes(self) -> list[str]:
        fit = self._fit
        if fit.problem.first is None or fit.spec is None:
            return []
        problem = fit.problem
        first = problem.control.first
        names = [problem.designs[FIRST].names[j] for j in first.columns]
        strength = f" The first stage's effective F is {fit.first_stage_f:.4g}."
        strength = "" if fit.instrument_in_few_clusters else strength
        notes = [
            f"{first.column} is instrumented by {', '.join(names)}, through a control "
            f"function.{strength}",
            *fit.weak_instrument_notes(),
        ]
        tests = {"exogeneity": self.exogeneity_test}
        if len(names) > 1 and problem.has_rows:
            tests["the overidentifying restrictions"] = self.overidentification_test
        for subject, test in tests.items():
            try:
                with collected_warnings():
                    notes.append(f"Test of {subject}: {test().outcome}.")
            except ValueError as error:
                notes.append(f"There is no test of {subject}. {error}")
        return notes

    def _summary_notes(self) -> list[str]:
        return [*super()._summary_notes(), *self._instrument_notes()]


def no_methods(method: str, problem: DemandProblem) -> str:
    return (
        f"{method} belongs to a two-part model with an exponential mean, and this fit is "
        f"{problem.specification}. Use elasticity() and tax_revenue() without a method, which "
        "follow this model's own demand."
    )


def _finite(
    analysis: Analysis,
    increase: float | None,
    percent: float | None,
    which: Which,
    by: Columns,
    *,
    arc: bool,
) -> Estimates:
    question = partial(finite_elasticity, which, analysis.price, increase, percent, arc)
    groups = analysis.groups(by)
    return analysis.estimate(replace(analysis.problem.statistic(question), groups=groups))


def _level_and_column(price: float | str | None, price_column: Label) -> tuple[float | None, Label]:
    if not isinstance(price, str):
        return price, price_column
    if price_column not in (None, price):
        raise SpecificationError("price and price_column name different columns. Give one.")
    return None, price
