"""The methods of two-part results that answer questions about price."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from twopart import _plots
from twopart._demand import demand_curve
from twopart._elasticity import elasticity_of_mean, finite_elasticity
from twopart._methods import DIFFERENT_QUESTIONS, Analysis, bias_test, method_name
from twopart._revenue import tax_revenue
from twopart._revenue_curve import RevenueCurve, revenue_curve
from twopart.base.estimates import Estimates
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.results import Results


class DemandMethods(Results):
    """Elasticities, bias tests and tax revenue.

    These methods share four options. `price` or `log_price` names the price column if the model
    was not told it. `market` does the same for the markets, and clusters the errors on them
    unless the fit's own clusters hold whole markets. `covariates` is "sampled" or "fixed".
    """

    @cached_property
    def _method_cache(self) -> dict[Any, Any]:
        """The designs and fits that the five methods have needed."""
        return {}

    def elasticity(
        self,
        method: str | None = None,
        *,
        change: str | None = None,
        by: Any = None,
        price: Any = None,
        log_price: Any = None,
        market: Any = None,
        covariates: str = "sampled",
    ) -> Estimates:
        """The price elasticity of demand, with rows total, extensive and intensive.

        Parameters
        ----------
        method : {"MBM", "PO", "UPO", "UPOL", "AGG-LOG"}, optional
            Where the fitted model is not the method's, the method's own is fitted on the same
            rows, weights, link and controls. AGG-LOG has the row total alone. With no method, the
            elasticity of the fitted model's mean demand, for any formula.
        change : {"proportional", "absolute"}, optional
            With no method: whether every price rises by the same percentage (the default) or by
            the same amount, as under an excise tax.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``total[group]``.
        """
        analysis = Analysis(self, price, log_price, market, covariates)
        if method is not None:
            if change is not None:
                raise SpecificationError(
                    "A method fixes the kind of change. Give method or change."
                )
            return analysis.method(method_name(method), by)
        change = "proportional" if change is None else change
        check_choice("change", change, ("proportional", "absolute"))
        model = self.model
        statistic = elasticity_of_mean(
            model._surface("mean"),
            analysis.sample,
            analysis.price,
            analysis.groups(by),
            change == "proportional",
        )
        title = f"Elasticity of {model.endog_names} with respect to {analysis.price.label}"
        notes = [
            f"The response of total demand to the same {change} rise in every price.",
            f"Specification: {model.link} + {model.family}, as fitted.",
            *analysis.step_notes(),
        ]
        return analysis.estimate(replace(statistic, title=title, notes=notes))

    def elasticities(
        self,
        methods: Sequence[str] | None = None,
        *,
        price: Any = None,
        log_price: Any = None,
        market: Any = None,
        covariates: str = "sampled",
    ) -> Estimates:
        """The total elasticity by each method, with their joint sandwich covariance.

        By default all five; AGG-LOG is left out, with a note, if the markets do not allow it.
        """
        analysis = Analysis(self, price, log_price, market, covariates)
        methods = [methods] if isinstance(methods, str) else methods
        names = list(dict.fromkeys(map(method_name, methods))) if methods else analysis.available()
        out = analysis.together(names)
        if "UPO" in names and len(names) > 1:
            out.notes.insert(0, DIFFERENT_QUESTIONS)
        return out

    def bias_test(
        self,
        first: str = "MBM",
        second: str = "PO",
        *,
        price: Any = None,
        log_price: Any = None,
        market: Any = None,
        covariates: str = "sampled",
    ) -> Estimates:
        """Test whether two methods differ, counting that both use the same rows.

        The rows are difference (`first` - `second`), percent (of `second`) and the two methods.
        """
        analysis = Analysis(self, price, log_price, market, covariates)
        return bias_test(analysis, method_name(first), method_name(second))

    def incremental_elasticity(
        self,
        increase: float | None = None,
        *,
        percent: float | None = None,
        by: Any = None,
        **options: Any,
    ) -> Estimates:
        """The elasticity for a finite change in every price, measured from today's values.

        Give `increase` in the units of the price, or `percent`. The rows, `by` and the `options`
        price, log_price, market and covariates are as in `elasticity`.
        """
        return self._finite(increase, percent, by, False, options)

    def arc_elasticity(
        self,
        increase: float | None = None,
        *,
        percent: float | None = None,
        by: Any = None,
        **options: Any,
    ) -> Estimates:
        """As `incremental_elasticity`, but measured from the midpoints of demand and price."""
        return self._finite(increase, percent, by, True, options)

    def _finite(self, increase: Any, percent: Any, by: Any, arc: bool, options: Any) -> Estimates:
        analysis = Analysis(self, **options)
        surface, groups = self.model._surface("mean"), analysis.groups(by)
        return analysis.estimate(
            finite_elasticity(
                surface, analysis.sample, analysis.price, groups, increase, percent, arc
            )
        )

    def demand_curve(
        self, prices: Sequence[float] | None = None, *, which: str = "mean", **options: Any
    ) -> Estimates:
        """The mean prediction if everyone faced the same price, with a row for each of `prices`.

        By default 25 prices span the observed ones. The `options` are as in `arc_elasticity`.
        """
        return demand_curve(Analysis(self, **options), prices, which)

    def tax_revenue(
        self,
        *,
        tax: float,
        increase: float,
        quantity: float,
        price: float | str | None = None,
        method: str = "UPO",
        passthrough: float = 1.0,
        price_column: Any = None,
        log_price: Any = None,
        market: Any = None,
        covariates: str = "sampled",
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
        method : {"UPO", "MBM", "PO", "UPOL", "AGG-LOG", "predicted"}
            The elasticity for the linear formula of `revenue_change`; or "predicted" to follow
            the fitted model's own demand curve.
        passthrough : float
            The share of the increase that reaches the price.
        price_column : str, optional
            The price column, where `price` is a number and the model was not told the column.

        Returns
        -------
        Estimates
            Rows change, revenue, quantity and elasticity. With "predicted", the last is replaced
            by linear_change and difference, which set the linear formula beside it.
        """
        level, column = _level_and_column(price, price_column)
        analysis = Analysis(self, column, log_price, market, covariates)
        method = method if method == "predicted" else method_name(method)
        return tax_revenue(analysis, method, increase, tax, level, quantity, passthrough)

    def revenue_curve(
        self,
        rates: Sequence[float] | None = None,
        *,
        tax: float,
        quantity: float,
        price: float | str | None = None,
        passthrough: float = 1.0,
        price_column: Any = None,
        log_price: Any = None,
        market: Any = None,
        covariates: str = "sampled",
    ) -> RevenueCurve:
        """Revenue from the model's own demand at each tax per unit in `rates`, and its maximum.

        By default the rates run from no tax to past the peak. It warns if they take the mean
        price outside the observed prices. The other arguments are those of `tax_revenue`.
        """
        level, column = _level_and_column(price, price_column)
        analysis = Analysis(self, column, log_price, market, covariates)
        return revenue_curve(analysis, rates, tax, level, quantity, passthrough)

    def plot_demand(
        self,
        prices: Sequence[float] | None = None,
        *,
        which: str = "mean",
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw `demand_curve` with its band, and return the matplotlib axes."""
        analysis = Analysis(self, **options)
        name = analysis.price.label
        label = self.model._surface(which).label
        return _plots.plot_demand(demand_curve(analysis, prices, which), label, name, alpha, ax)

    def plot_elasticities(self, *, alpha: float = 0.05, ax: Any = None, **options: Any) -> Any:
        """Draw ``elasticities(**options)`` side by side, and return the matplotlib axes."""
        return self.elasticities(**options).plot(alpha, ax=ax)

    def plot_revenue(self, *, alpha: float = 0.05, ax: Any = None, **options: Any) -> Any:
        """Draw ``revenue_curve(**options)``, and return the matplotlib axes."""
        return self.revenue_curve(**options).plot(alpha, ax=ax)


def _level_and_column(price: Any, price_column: Any) -> tuple[Any, Any]:
    if not isinstance(price, str):
        return price, price_column
    if price_column not in (None, price):
        raise SpecificationError("price and price_column name different columns. Give one.")
    return None, price
