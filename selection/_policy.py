"""The policy questions that any fitted selection model answers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from selection import _legalization, _offsetting, _scenarios
from selection._legalization import Law, Legalization
from selection._offsetting import OffsettingPrice
from selection.prices import PriceMixture
from twopart.base.estimates import Estimates
from twopart.base.exceptions import check_choice
from twopart.base.results import Results


class PolicyResults(Results):
    """Elasticities, legalization, revenue and offsetting prices of a probit or ordered model.

    Every prediction is conditional on the access that the person was seen to have.
    """

    def elasticity(
        self,
        access: str | None = None,
        *,
        price: str | None = None,
        changes: Mapping[Any, Any] | None = None,
        where: Any = None,
        prices: PriceMixture | None = None,
        by: Any = None,
        conditional_scale: bool = True,
        covariates: str = "sampled",
    ) -> Estimates:
        """The percent change in the number of users when every price rises by 1%.

        Parameters
        ----------
        access : {"observed", "everyone"}, optional
            By default there is a row for each. Access itself does not respond to the price.
        price : str, optional
            The price column, if it is observed and not called ``price``.
        changes, where, prices
            The scenario in which to take the elasticity, as in `counterfactual`.
        by, conditional_scale, covariates
            As in `counterfactual`.
        """
        check_choice("access", access, (None, *_scenarios.ACCESS))
        accesses = [access] if access else list(_scenarios.ACCESS)
        statistic = _scenarios.elasticity(
            self.model, accesses, price, changes, where, prices, by, conditional_scale
        )
        return self._estimate(statistic, covariates)

    def legalization(
        self,
        illegal: str | None = "illegal",
        *,
        increase: float = 0.25,
        comparison_price: Any = None,
        marginal_cost: Any = None,
        stays_illegal: Any = None,
        by: Any = None,
        price: str | None = None,
        conditional_scale: bool = True,
        covariates: str = "sampled",
    ) -> Legalization:
        """The share of users in the six scenarios of Jacobi and Sovinsky (2016).

        The rows are ``status_quo``; ``access``, for everyone; ``legal``, which also sets the
        illegality term to 0; and then ``price_increase``, ``comparison_price`` and
        ``marginal_cost``, which also change the price. The last two need their argument.

        Parameters
        ----------
        illegal : str or None
            The column that measures the disutility of illegality, if the model has one.
        increase : float
            The rise in the products' mean prices, or in an observed price: 0.25 for 25%.
        comparison_price, marginal_cost : optional
            A number, a dict by product or by market, a column of the data, or a `PriceMixture`.
        stays_illegal : condition string, boolean column, Series or function, optional
            The people, such as teenagers, who keep their illegality term. They do gain access.
        price : str, optional
            The price column, if it is observed and not called ``price``.
        by, conditional_scale, covariates
            As in `counterfactual`.
        """
        law = Law.of(self.model, illegal, stays_illegal, price, "legalization()")
        return _legalization.table(
            self, law, increase, comparison_price, marginal_cost, by, conditional_scale, covariates
        )

    def tax_revenue(
        self,
        quantity: Any,
        tax: Any = None,
        *,
        population: Any,
        tax_share: Any = None,
        increase: float = 0.25,
        marginal_cost: Any = None,
        illegal: str | None = "illegal",
        stays_illegal: Any = None,
        by: Any = None,
        price: str | None = None,
        conditional_scale: bool = True,
        covariates: str = "sampled",
    ) -> Estimates:
        """Tax revenue after legalization, at raised prices and at marginal cost.

        Revenue is the sum over people of population weight, times tax per unit, times the
        quantity in each category of use, times that category's probability.

        Parameters
        ----------
        quantity : list, or dict by category
            The units that a person in each category buys, in the period that revenue is for.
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
        by, conditional_scale, covariates
            As in `counterfactual`.

        Returns
        -------
        Estimates
            The rows ``price_increase`` and, if its prices are given, ``marginal_cost``.
        """
        law = Law.of(self.model, illegal, stays_illegal, price, "tax_revenue()")
        statistic = _legalization.revenue(
            law,
            quantity,
            tax,
            tax_share,
            population,
            increase,
            marginal_cost,
            by,
            conditional_scale,
        )
        return self._estimate(statistic, covariates)

    def offsetting_price(
        self,
        changes: Mapping[Any, Any] | None = None,
        *,
        where: Any = None,
        by: Any = None,
        only_raise: bool = False,
        target: float | None = None,
        market: Any = None,
        price: str | None = None,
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
        price, conditional_scale
            As in `legalization`.
        alpha : float
            The level of the market prices' intervals.
        """
        return _offsetting.solve(
            self, changes, where, price, market, target, only_raise, by, conditional_scale, alpha
        )
