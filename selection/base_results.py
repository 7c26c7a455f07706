"""What the results of maximum likelihood and of MCMC share: predictions and policy questions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from selection.hypotheses import NamedTest
from selection.ml.normality import TwoStepComparison
from selection.ml.problem import LikelihoodProblem
from selection.policy import legalization, offsetting, scenarios
from selection.policy.legalization import Legalization, LegalRegime, PriceSetting, Taxes
from selection.policy.offsetting import OffsettingPrice
from selection.policy.scenarios import ACCESS, Access, Quantities
from selection.predict import effects, rows
from selection.predict.responses import Which
from selection.prices.mixture import PriceMixture, distribution_of
from selection.sensitivity import Sensitivity, as_estimates, checked_grid
from twopart.base.effects.predictive_margins import Grid
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.report.summary import Fact
from twopart.base.results import Numbers, Results, wrapped
from twopart.base.types import (
    Array,
    Changes,
    Column,
    Columns,
    Condition,
    Covariates,
    EffectMethod,
    EffectPlace,
    Label,
    NewData,
    Seed,
)

F_co = TypeVar("F_co", bound=Fit[LikelihoodProblem], covariant=True)


R = TypeVar("R", bound="FittedSelection")
_TITLES = {
    "binary": "Probit with Selection",
    "ordered": "Ordered Probit with Selection",
    "continuous": "Heckman Selection Model",
}


class FittedSelection(Results[F_co]):
    """Predictions, marginal effects, counterfactuals, policy questions and simulation.

    Questions about prices are for probit and ordered models, and except for `offsetting_price`
    also for `Heckman` with ``log=True``.
    """

    _method: ClassVar[str]
    _heading: ClassVar[str] = "{} Results"

    @property
    def nobs_selected(self) -> int:
        """The number of selected rows."""
        return self._fit.problem.nobs_selected

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._heading.format(_TITLES[self._fit.problem.kind])

    def _facts(self) -> list[Fact]:
        facts = super()._facts()
        facts[1:1] = [("Selection", self._fit.problem.indicator), ("Method", self._method)]
        facts.insert(4, ("Selected", self.nobs_selected))
        return facts

    def _summary_notes(self) -> list[str]:
        problem = self._fit.problem
        outcome = problem.outcome
        subject = f"the mean of log({outcome})" if problem.log else rows.describe(problem)[1]
        notes = [*super()._summary_notes(), f"selection: P({problem.event}). outcome: {subject}."]
        if problem.log:
            notes.append(f"The fit is to the log; predictions and effects are of {outcome} itself.")
        if problem.layout.student:
            notes.append(
                "The errors are bivariate Student, with df degrees of freedom and scale sigma."
            )
        if problem.groupings:
            counts = ", ".join(f"{g.parameter} of {len(g):,} groups" for g in problem.groupings)
            notes.append(f"Normal random effects: {counts}. random_effects() lists them.")
        if problem.layout.k_cuts:
            order = " < ".join(map(str, problem.categories))
            notes.append(f"Categories: {order}. The first threshold is 0.")
        if (prices := problem.prices) is not None:
            notes.append(f"{prices.variable} is unobserved, and distributed by {prices.market}.")
            if problem.ignores_price_column:
                notes[-1] += " The data's own column of that name is not used."
        return notes

    def normality_test(self) -> ContrastResults:
        """Test that the errors of `Heckman` have the skewness and kurtosis of normal ones.

        It is a conditional moment test (Pagan and Vella, 1989) at the two-step estimate, so a
        spurious maximum of the likelihood cannot hide a failure. It allows for weights and
        clusters.

        Returns
        -------
        ContrastResults
            With `statistic` (chi-squared on 2 degrees of freedom) and `pvalue`.
        """
        return NamedTest("Test of normality", TwoStepComparison(self._fit).normality, 2)

    def _holding(self, rho: float) -> Fit[LikelihoodProblem]:
        """The same fit with rho held."""
        raise SpecificationError("Two steps cannot hold rho. Use fit(method='ml').sensitivity().")

    def sensitivity(
        self: R, statistic: Callable[[R], Numbers] | None = None, rho: ArrayLike | None = None
    ) -> Sensitivity:
        """Fit again with rho held at each of several values, and trace an estimate over them.

        Parameters
        ----------
        statistic : callable, optional
            A function of results, such as ``lambda r: r.counterfactual(access="everyone")``. By
            default the outcome's coefficients. Only Estimates come with intervals.
        rho : list of float, optional
            By default -0.8 to 0.8 in steps of 0.2.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> trace = results.sensitivity(lambda r: r.elasticity("everyone"), rho=[0, 0.3, 0.6])
        >>> ax = trace.plot()
        """
        if statistic is not None and not callable(statistic):
            raise SpecificationError(
                "The statistic must be a function of the results, such as lambda r: "
                "r.counterfactual(access='everyone'). Give the values of rho as rho=."
            )
        estimates = {}
        llf = []
        for value in checked_grid(rho):
            held = self._sibling(self._holding(value), self.use_t)
            returned = (
                held._outcome_coefficients() if statistic is None else statistic(wrapped(held))
            )
            estimates[value] = as_estimates(returned)
            llf.append(held.llf)
        return Sensitivity(estimates, llf, self.cov_type == "posterior")

    def _outcome_coefficients(self) -> Estimates:
        return self._parameter_estimates().select(r"^outcome\.")

    def predict(  # type: ignore[override]
        self, exog: NewData | None = None, which: Which = "mean", *, category: Label = None
    ) -> pd.Series | pd.DataFrame:
        """Predictions for the sample or for new rows, under their row labels.

        Parameters
        ----------
        exog : DataFrame, optional
            New data. A row that lacks a regressor gets NaN. With a `PriceMixture` it needs the
            market, and the price is integrated out; or a price, if the estimation data had none.
        which : {"mean", "selection", "conditional", "unselected", "joint", "linear", "mills"}
            The outcome's mean or probability if everyone were selected; the probability of
            selection; the outcome given selection, or given none; the outcome with the unselected
            counted as zero; the index x'b; or the inverse Mills ratio, which is the mean selection
            error given selection.
        category : optional
            Predict the probability of this category alone.

        Returns
        -------
        Series or DataFrame
            An ordered model has a column of probabilities per category. Posterior results predict
            at the posterior mean, and their `get_prediction` averages over the draws.

        Examples
        --------
        >>> chances = results.predict(survey.head(), which="conditional")
        """
        return self._fit.problem.predict(self._fit.extended, exog, which, category)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean outcome if everyone were selected; for categories, of the codes 0, 1, ...."""
        problem = self._fit.problem
        surface = problem.surface("mean")
        if not problem.layout.continuous:
            surface = surface.paying(range(len(problem.categories)))
        values = np.where(problem.known, surface.values(self._fit.extended), np.nan)
        return problem.placement().labelled(values)

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`, both in levels."""
        problem = self._fit.problem
        fitted = self.fittedvalues
        return (np.exp(problem.endog) if problem.log else problem.endog) - fitted

    def get_prediction(  # type: ignore[override]
        self,
        exog: NewData | None = None,
        which: Which = "mean",
        *,
        average: bool = False,
        category: Label = None,
    ) -> Estimates:
        """`predict` with standard errors and intervals.

        An ordered model predicts the probability of `category`, by default of any but the lowest.
        With `average=True` the result is one row, the mean prediction.
        """
        problem = self._fit.problem
        if not average or exog is not None:
            return self._fit.predicted(*problem.surface_on(exog, which, category), average)
        return self._fit.estimate(effects.average(problem, which, category))

    def get_margeff(  # type: ignore[override]
        self,
        variables: Label | Sequence[Label] = None,
        *,
        method: EffectMethod = "dydx",
        at: EffectPlace = "overall",
        atexog: Changes | None = None,
        by: Columns = None,
        which: Which = "mean",
        split: bool = False,
        category: Label = None,
        covariates: Covariates = "fixed",
    ) -> Estimates:
        """Marginal effects of data variables, through both equations and all their terms.

        Parameters
        ----------
        variables : str or list, optional
            By default all that the prediction uses. Categorical and 0/1 columns get discrete
            changes. For an unobserved price, the effect is that of shifting its distribution.
        method : {"dydx", "eyex", "dyex", "eydx"}
        at : {"overall", "mean", "median"}
        atexog : dict, optional
            Columns to set first, each to a value or to a list of values.
        by : column name, Series or list of them, optional
        which : str
            The prediction, as in `predict`.
        split : bool
            Add the part of each effect that runs through the selection equation, as
            ``name.extensive``, and through the outcome's, as ``name.intensive``. It needs a
            prediction that has both: "joint" or "conditional".
        category : optional
            The category whose probability is meant; by default any but the lowest.
        covariates : {"fixed", "sampled"}
            Whether the standard errors condition on the covariates or count their sampling too.

        Examples
        --------
        >>> effects = results.get_margeff("age", which="joint", split=True)
        >>> list(effects.params.index)
        ['age', 'age.extensive', 'age.intensive']
        """
        check_choice("covariates", covariates, Covariates)
        statistic = effects.marginal(
            self._fit.problem, which, category, variables, method, at, atexog, by, split
        )
        return self._fit.estimate(statistic, covariates if at == "overall" else "fixed")

    def margins(  # type: ignore[override]
        self,
        at: Changes | None = None,
        *,
        by: Columns = None,
        which: Which = "mean",
        total: bool = False,
        versus: Changes | None = None,
        category: Label = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Predictive margins over a grid, as for every model; `category` is as in `get_margeff`.

        An unobserved price that `at` sets to a value has no spread. The column of a random
        effect, or of a `PriceMixture`'s markets, goes in `by` and not in `at`.

        Examples
        --------
        >>> demand = results.margins({"price": [4, 6, 8]}, by="male")
        """
        grid = Grid.of(at, versus)
        statistic, label = effects.margins(self._fit.problem, which, category, grid, by, total)
        return grid.placed(self._fit.estimate(statistic, covariates), label, total)

    def _simulation_params(self, rng: np.random.Generator) -> Array:
        return self._fit.extended

    def simulate(self, exog: NewData | None = None, *, seed: Seed = None) -> pd.DataFrame:
        """Draw the selection indicator and the outcome for each row of the sample, or of `exog`.

        The outcome is missing where the row is not selected or lacks a regressor. Posterior
        results first draw the parameters, so the data come from the posterior predictive.
        """
        rng = np.random.default_rng(seed)
        return rows.simulate(self._fit.problem, self._simulation_params(rng), exog, rng)

    def counterfactual(  # type: ignore[override]
        self,
        changes: Changes | None = None,
        *,
        access: Access | Literal["predicted"] = "observed",
        prices: PriceMixture | None = None,
        by: Columns = None,
        where: Condition | None = None,
        which: Which | None = None,
        category: Label = None,
        conditional_scale: bool = True,
        total: bool = False,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """The share of users (for `Heckman`, the mean outcome) in a scenario, and at present.

        Unless `which` is given, people without access count as zero, and the baseline is the
        status quo.

        Parameters
        ----------
        changes : dict, optional
            Maps a column to a value, a Series or a function of the frame. A change to an
            unobserved price is made at every price that the person might pay.
        access : {"observed", "everyone", "predicted"}
            Leave access as it is, or give it to everyone. Either way each person's prediction is
            conditional on the access that they were seen to have. With "predicted", access
            follows the selection equation, and so responds to the changes.
        prices : PriceMixture, optional
            Everyone's prices in the scenario, such as ``prices.scaled(1.25)``.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``change[group]``.
        where : condition string, boolean column, Series or function, optional
            Make `changes` only in these rows. `access` and `prices` apply to all.
        which : str, optional
            Average this prediction of `predict` instead, before and after `changes`. It says who
            counts as selected, so it takes no `access`. "joint" is ``access="predicted"``.
        category : optional
            Average the probability of this category, instead of any but the lowest.
        conditional_scale : bool
            False leaves sqrt(1 - rho²) out of the conditional probability, as Jacobi and Sovinsky
            (2016) do. The status quo then no longer matches observed use.
        total : bool
            Give population totals in place of means, by the weights as they were given.
        covariates : {"sampled", "fixed"}
            Whether the standard errors are for the population or for the people in the sample.

        Returns
        -------
        Estimates
            Rows change, percent_change, baseline and counterfactual.

        Examples
        --------
        >>> legal = results.counterfactual({"illegal": 0}, access="everyone", where="age >= 20")
        >>> dearer = results.counterfactual(prices=prices.scaled(1.25), by="teen")
        >>> urban = results.counterfactual({"city": 1}, access="predicted")
        """
        check_choice("access", access, (*ACCESS, "predicted"))
        problem = self._fit.problem
        if which is not None and access != "observed" and (access, which) != ("predicted", "joint"):
            raise SpecificationError(
                f"which={which!r} and access={access!r} both say who counts as selected. Give one."
            )
        if access != "predicted" and which is None:
            statistic = scenarios.counterfactual(
                problem,
                changes,
                access,
                distribution_of(prices),
                by,
                where,
                category,
                conditional_scale,
            )
        elif prices is not None or not conditional_scale:
            raise SpecificationError(
                f"{f'which={which!r}' if which else f'access={access!r}'} takes neither prices= "
                "nor conditional_scale=. To shift the price, put it among the changes."
            )
        else:
            which = "joint" if which is None else which
            statistic = scenarios.of_prediction(problem, which, category, changes or {}, by, where)
        return self._fit.estimate(statistic.totalled(problem.sample, total), covariates)

    def predict_scenario(
        self,
        changes: Changes | None = None,
        *,
        access: Access = "observed",
        prices: PriceMixture | None = None,
        where: Condition | None = None,
        conditional_scale: bool = True,
    ) -> pd.DataFrame | pd.Series:
        """Each person's probability of each category in a scenario; for `Heckman`, their mean.

        The arguments are those of `counterfactual`. Someone without access is in the lowest
        category, or has a mean of zero. Posterior results predict at the posterior mean.
        """
        check_choice("access", access, ACCESS)
        problem = self._fit.problem
        state = scenarios.scenario(problem, access, changes, where, distribution_of(prices))
        return scenarios.per_person(state, self._fit.extended, conditional_scale)

    def elasticity(
        self,
        access: Access | None = None,
        *,
        price: str | None = None,
        changes: Changes | None = None,
        where: Condition | None = None,
        prices: PriceMixture | None = None,
        by: Columns = None,
        category: Label = None,
        quantity: Quantities | None = None,
        conditional_scale: bool = True,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """The percent change in the number of users when every price rises by 1%.

        For `Heckman` it is that in the total amount.

        Parameters
        ----------
        access : {"observed", "everyone"}, optional
            By default there is a row for each. Access itself does not respond to the price.
        price : str, optional
            The price column, if it is observed and not called ``price``.
        changes, where, prices
            The scenario in which to take the elasticity, as in `counterfactual`.
        category : optional
            Count the people in this category, instead of any but the lowest.
        quantity : list, or dict by category, optional
            The units that a person in each category buys, for the elasticity of total quantity.
        by, conditional_scale, covariates
            As in `counterfactual`.

        Examples
        --------
        >>> list(results.elasticity().params.index)
        ['observed', 'everyone']
        """
        check_choice("access", access, (None, *ACCESS))
        accesses = [access] if access else list(ACCESS)
        statistic = scenarios.elasticity(
            self._fit.problem,
            accesses,
            price,
            changes,
            where,
            distribution_of(prices),
            by,
            conditional_scale,
            category,
            quantity,
        )
        return self._fit.estimate(statistic, covariates)

    def legalization(
        self,
        illegal: str | None = "illegal",
        *,
        increase: float = 0.25,
        comparison_price: PriceSetting = None,
        marginal_cost: PriceSetting = None,
        stays_illegal: Condition | None = None,
        by: Columns = None,
        price: str | None = None,
        category: Label = None,
        conditional_scale: bool = True,
        covariates: Covariates = "sampled",
    ) -> Legalization:
        """The share of users, or mean amount, in the six scenarios of Jacobi and Sovinsky (2016).

        The rows are ``status_quo``; ``access``, for everyone; ``legal``, which also sets the
        illegality term to 0; and then ``price_increase``, ``comparison_price`` and
        ``marginal_cost``, which also change the price. The last two need their argument.

        Parameters
        ----------
        illegal : str or None
            The column that measures the disutility of illegality; None if the model has none.
        increase : float
            The rise in the products' mean prices, or in an observed price: 0.25 for 25%.
        comparison_price, marginal_cost : optional
            A number, a dict by product or by market, a column of the data, or a `PriceMixture`.
        stays_illegal : condition string, boolean column, Series or function, optional
            The people, such as teenagers, who keep their illegality term. They do gain access.
        price : str, optional
            The price column, if it is observed and not called ``price``.
        by, category, conditional_scale, covariates
            As in `counterfactual`.

        Examples
        --------
        >>> table = results.legalization("illegal", stays_illegal="teen", marginal_cost=2.5)
        >>> list(table.params.index)
        ['status_quo', 'access', 'legal', 'price_increase', 'marginal_cost']
        """
        law = LegalRegime.of(self._fit.problem, illegal, stays_illegal, price, "legalization()")
        return legalization.table(
            self._fit,
            law,
            increase,
            comparison_price,
            marginal_cost,
            by,
            conditional_scale,
            covariates,
            category,
        )

    def tax_revenue(
        self,
        quantity: Quantities | None = None,
        tax: Taxes = None,
        *,
        population: Column,
        tax_share: Taxes = None,
        increase: float = 0.25,
        marginal_cost: PriceSetting = None,
        illegal: str | None = "illegal",
        stays_illegal: Condition | None = None,
        by: Columns = None,
        price: str | None = None,
        category: Label = None,
        conditional_scale: bool = True,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Tax revenue after legalization, at raised prices and at marginal cost.

        Revenue is the sum over people of population weight, times tax per unit, times the
        quantity in each category of use, times that category's probability.

        Parameters
        ----------
        quantity : list, or dict by category
            The units that a person in each category buys, in the period that revenue is for.
            Omit it for `Heckman`, whose outcome is the quantity.
        tax : number, column, Series or function of the frame
            The tax per unit; 0 for anyone who does not pay it. A dict with the keys
            ``price_increase`` and ``marginal_cost`` sets it by regime. It does not move prices:
            `increase` and `marginal_cost` say what people pay.
        population : number or column
            The number of people that the sample stands for, or that each row stands for.
        tax_share : optional
            Instead of `tax`, the share of the price paid that is tax: 0.2 for a 25% tax.
        increase, marginal_cost, illegal, stays_illegal, price
            As in `legalization`.
        category : optional
            Count only the revenue from this category.
        by, conditional_scale, covariates
            As in `counterfactual`.

        Returns
        -------
        Estimates
            The rows ``price_increase`` and, if its prices are given, ``marginal_cost``.

        Examples
        --------
        >>> revenue = results.tax_revenue(quantity=[0, 50], tax=1.5, population=2_000_000)
        """
        law = LegalRegime.of(self._fit.problem, illegal, stays_illegal, price, "tax_revenue()")
        statistic = legalization.revenue(
            law,
            quantity,
            tax,
            tax_share,
            population,
            increase,
            marginal_cost,
            by,
            conditional_scale,
            category,
        )
        return self._fit.estimate(statistic, covariates)

    def offsetting_price(
        self,
        changes: Changes | None = None,
        *,
        where: Condition | None = None,
        by: Columns = None,
        only_raise: bool = False,
        target: float | None = None,
        market: Columns = None,
        price: str | None = None,
        category: Label = None,
        conditional_scale: bool = True,
        alpha: float = 0.05,
    ) -> OffsettingPrice:
        """The price that holds a group's use at its present level once everyone has access.

        It is solved through the formula, for each person and as one price per market.

        Parameters
        ----------
        changes : dict, optional
            What else changes for the group, such as ``{"illegal": 0}``.
        where : condition string, boolean column, Series or function, optional
            The group, such as teenagers. By default everyone.
        by : column name, Series or list of them, optional
            Summarise the prices for these groups too.
        only_raise : bool
            Leave at their current price the people whose use is already at or below the target.
        target : float, optional
            The share of users to reach. By default the group's observed share in each market.
        market : column name or Series, optional
            By default the mixture's markets; with an observed price, a single market.
        category : optional
            The highest category, to hold its share instead of that of all users.
        price, conditional_scale
            As in `legalization`.
        alpha : float
            The level of the market prices' intervals.

        Examples
        --------
        >>> by_market = results.offsetting_price(where="teen", target=0.25).markets
        """
        return offsetting.solve(
            self._fit,
            changes,
            where,
            price,
            market,
            target,
            only_raise,
            by,
            conditional_scale,
            alpha,
            category,
        )
