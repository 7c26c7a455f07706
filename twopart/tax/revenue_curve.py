"""Revenue over a range of tax rates, and its maximum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize

from twopart.base.data.limits import check_grid
from twopart.base.exceptions import ExtrapolationWarning, SpecificationError, warn
from twopart.base.inference.estimates import Estimates, with_covariance
from twopart.base.report.axes import axes, legend, plot_band
from twopart.base.report.tables import Printed, number
from twopart.base.types import Array, Axes
from twopart.demand.curve import Demand
from twopart.demand.options import Analysis
from twopart.tax.revenue import Market


@dataclass(frozen=True, repr=False)
class RevenueCurve:
    """Revenue over a range of tax rates.

    Attributes
    ----------
    curve : Estimates
        Revenue at each rate, labelled by the rate.
    maximum : Estimates
        Rows tax and revenue, at the maximum.
    interior : bool
        False if revenue is highest at an end of the range; the tax there has no standard error.
    extrapolated : Series of bool
        Whether each rate takes the mean price outside the observed prices.
    """

    curve: Estimates
    maximum: Estimates
    interior: bool
    extrapolated: pd.Series

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The curve with its intervals and the column extrapolated."""
        return self.curve.summary_frame(alpha).assign(extrapolated=self.extrapolated.to_numpy())

    def summary(self, alpha: float = 0.05, *, tablefmt: str = "simple") -> Printed:
        """The table of the maximum."""
        return self.maximum.summary(alpha, tablefmt=tablefmt)

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """Draw the curve, its band and its maximum, shading rates beyond the observed prices."""
        ax = axes(ax)
        rates = self.curve.params.index.to_numpy(float)
        limits = self.curve.conf_int(alpha).to_numpy()
        plot_band(ax, rates, self.curve.params.to_numpy(), limits, "Revenue", alpha)
        if self.extrapolated.any():
            ax.fill_between(
                rates,
                0,
                1,
                where=self.extrapolated.to_numpy(),
                transform=ax.get_xaxis_transform(),
                color="0.93",
                zorder=0,
                label="Beyond the observed prices",
            )
        if self.interior:
            tax, revenue = self.maximum.params
            ax.plot(tax, revenue, "o", color="C3", label=f"Maximum, at a tax of {tax:.3g}")
        ax.set(xlabel="Tax per unit", ylabel="Revenue")
        legend(ax)
        return ax

    def __repr__(self) -> str:
        return repr(self.maximum)

    def _repr_html_(self) -> str | None:
        return self.maximum._repr_html_()


def _default_rates(demand: Demand, market: Market) -> Array:
    """A grid of 41 taxes, from 0 (today's tax if a price would not stay positive) to past the
    maximum of revenue, or at most to today's tax plus eight times the price.
    """
    lowest = demand.prices.min() + market.rise(-market.tax) * demand.mean_price
    for multiple in (0.5, 1, 2, 4, 8):
        top = market.tax + multiple * market.price
        if _marginal_revenue(demand, market, 0.75 * top) < 0:
            break
    return np.linspace(0.0 if lowest > 0 else market.tax, top, 41)


def _marginal_revenue(demand: Demand, market: Market, tax: float) -> float:
    """d(t Q) / dt = Q + t dQ/dt, where Q is mean demand at the tax t."""
    level, slope = demand.at([market.rise(tax - market.tax)])[0]
    return level + tax * slope * market.rise(1.0)


def revenue_curve(
    analysis: Analysis, rates: Sequence[float] | None, market: Market
) -> RevenueCurve:
    """Revenue t * quantity * Q(t) / Q(today's tax) at each tax t, where Q is mean demand."""
    check_grid("rates", rates)
    demand = Demand(analysis)
    taxes = _default_rates(demand, market) if rates is None else np.unique(np.asarray(rates, float))
    if len(taxes) < 2 or not np.isfinite(taxes).all():
        raise SpecificationError("rates must hold at least two finite taxes per unit.")
    rises = market.rise(taxes - market.tax)

    def combine(means: Array) -> Array:
        return taxes * market.quantity * means[..., 1:] / means[..., :1]

    notes = [str(market), analysis.price.note]
    notes += demand.extrapolation(taxes, rises)
    names = [number(tax) for tax in taxes]
    points = [(rise, None) for rise in (0.0, *rises)]
    curve = analysis.estimate(
        demand.statistic(points, names, combine, "Revenue by tax rate", notes)
    )
    curve.params.index = pd.Index(taxes, name="tax")
    maximum, interior = _maximum(demand, market, taxes, int(curve.params.argmax()), notes)
    return RevenueCurve(
        curve, maximum, interior, pd.Series(demand.outside(rises), curve.params.index)
    )


def _maximum(
    demand: Demand, market: Market, taxes: Array, best: int, notes: list[str]
) -> tuple[Estimates, bool]:
    """The revenue-maximizing tax t with its revenue, and whether t is interior.

    t solves MR(t) = 0, where MR is `_marginal_revenue`. Its standard error comes from the implicit
    function theorem, dt = -dMR / MR'(t). That of revenue holds t fixed, by the envelope theorem.
    """

    @cache
    def marginal(tax: float) -> float:
        return _marginal_revenue(demand, market, tax)

    best_tax = taxes[best]
    neighbour = best + (1 if marginal(best_tax) > 0 else -1)
    interior = 0 <= neighbour < len(taxes) and marginal(best_tax) * marginal(taxes[neighbour]) <= 0
    speed = market.rise(1.0)
    curvature = np.nan
    second_derivative = 0.0
    if interior:
        step = 1e-3 * abs(taxes[neighbour] - best_tax)
        best_tax = optimize.brentq(marginal, best_tax, taxes[neighbour], xtol=1e-9 * step)
        curvature = (marginal(best_tax + step) - marginal(best_tax - step)) / (2 * step)
        slope = demand.at([market.rise(best_tax - market.tax)])[0, 1]
        second_derivative = (curvature - 2 * speed * slope) / (best_tax * speed**2)
    else:
        notes = [
            *notes,
            f"Revenue is highest at an end of the rates, {taxes[0]:.4g} to {taxes[-1]:.4g}.",
        ]
        warn(f"{notes[-1]} Give other rates= to look further.", ExtrapolationWarning)

    def combine(means: Array) -> Array:
        before, level, slope = np.moveaxis(means, -1, 0)
        shift = (level + best_tax * slope * speed) / curvature if interior else 0 * level
        return np.stack([best_tax - shift, best_tax * market.quantity * level / before], axis=-1)

    title = "The tax that raises the most revenue"
    points = [(0.0, None), (market.rise(best_tax - market.tax), second_derivative)]
    out = demand.analysis.estimate(
        demand.statistic(points, ["tax", "revenue"], combine, title, notes)
    )
    if not interior:
        out = with_covariance(out, out.cov_params().to_numpy() * [[np.nan, np.nan], [np.nan, 1]])
    return out, bool(interior)
