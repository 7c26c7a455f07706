"""The policy questions that a fitted selection model answers."""

from __future__ import annotations

from typing import Literal, TypeVar

import pandas as pd

from selection.ml.problem import LikelihoodProblem
from selection.policy import legalization, offsetting, scenarios
from selection.policy.legalization import Law, Legalization, PriceSetting, Taxes
from selection.policy.offsetting import OffsettingPrice
from selection.policy.scenarios import ACCESS, Access, Quantities
from selection.predict.responses import Which
from selection.prices.mixture import PriceMixture, distribution_of
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.results import Results
from twopart.base.types import (
    Changes,
    Column,
    Columns,
    Condition,
    Covariates,
    Label,
)

F_co = TypeVar("F_co", bound=Fit[LikelihoodProblem], covariant=True)


class PolicyQuestions(Results[F_co]):
    """Scenarios of access and prices, with their elasticities, revenue and offsetting prices."""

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
            Whether the errors are for the population or for the people in the sample.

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
        law = Law.of(self._fit.problem, illegal, stays_illegal, price, "legalization()")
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
        law = Law.of(self._fit.problem, illegal, stays_illegal, price, "tax_revenue()")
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
