"""The revenue of an excise tax: from an elasticity, or from the model's own demand."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from twopart.base.effects.surface import Slopes
from twopart.base.exceptions import (
    DataError,
    ExtrapolationWarning,
    SpecificationError,
    collected_warnings,
    warn,
)
from twopart.base.inference.estimates import Estimates, transformed
from twopart.base.types import Array
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.demand.curve import Demand
from twopart.demand.elasticity import EXTENSIVE_NOTE
from twopart.demand.iv_tests import parameter
from twopart.demand.options import Analysis
from twopart.demand.passthrough import PriceResponse, TaxSlope

N = TypeVar("N", float, Array)
_LINEAR_LIMIT = 0.1  # how far the linear change may be from the predicted one, as a share


@dataclass(frozen=True)
class Market:
    """The market today: the tax and price per unit, the quantity sold, and the pass-through."""

    tax: float
    price: float
    quantity: float
    passthrough: float

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            positive = name in ("price", "quantity")
            check_number(name, value)
            if value < 0 or (positive and value == 0):
                raise SpecificationError(
                    f"{name}={value!r} must be {'positive' if positive else 'zero or more'}."
                )

    def rise(self, increase: N) -> N:
        """The rise in the price, as a share of today's price."""
        return self.passthrough * increase / self.price

    def outcome(self, increase: float, ratio: N) -> list[N]:
        """The change in revenue, the new revenue and the new quantity.

        `ratio` is new over old demand, so the new revenue is (tax + increase) * ratio * quantity.
        """
        revenue = (self.tax + increase) * ratio * self.quantity
        return [revenue - self.tax * self.quantity, revenue, ratio * self.quantity]

    def linear(self, increase: float, elasticity: N) -> list[N]:
        """`outcome` at the ratio 1 + elasticity * passthrough * increase / price."""
        return self.outcome(increase, 1 + elasticity * self.rise(increase))

    @property
    def today(self) -> str:
        return f"Today: tax {self.tax:g}, price {self.price:g}, quantity {self.quantity:,.6g}"

    def __str__(self) -> str:
        return f"{self.today}, pass-through {self.passthrough:g}. These are taken as known."


def check_number(name: str, value: object) -> None:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value):
        raise SpecificationError(f"{name}={value!r} must be a finite number.")


def _warn_if_negative(quantity: float) -> None:
    if quantity < 0:
        warn(
            "The linear formula predicts a negative quantity: the tax is too large for it. Use "
            "tax_revenue(method='predicted'), which follows the model's demand curve.",
            ExtrapolationWarning,
        )


def revenue_change(
    elasticity: float,
    *,
    tax: float,
    increase: float,
    price: float,
    quantity: float,
    passthrough: float = 1.0,
) -> float:
    """The change in revenue from raising an excise tax, for a given elasticity.

    It is ``(tax + increase) * (1 + elasticity * passthrough * increase / price) * quantity``
    less ``tax * quantity``.

    Parameters
    ----------
    elasticity : float
    tax, increase, price : float
        Today's tax, its increase and today's price including tax, all per unit.
    quantity : float
        Units sold today.
    passthrough : float
        The share of the increase that reaches the price.
    """
    check_number("elasticity", elasticity)
    check_number("increase", increase)
    change, _, sold = Market(tax, price, quantity, passthrough).linear(increase, elasticity)
    _warn_if_negative(sold)
    return float(change)


def market_today(
    analysis: Analysis, tax: float, price: float | None, quantity: float, passthrough: float
) -> Market:
    if price is None:
        price = analysis.problem.mean_price(analysis.price)
    return Market(tax, price, quantity, passthrough)


def linear_revenue(
    analysis: Analysis, elasticity: Estimates, method: str, market: Market, increase: float
) -> Estimates:
    """Revenue by the linear formula, from the first row of `elasticity`."""
    notes = [note for note in elasticity.notes if note != EXTENSIVE_NOTE]
    out = transformed(
        elasticity,
        lambda e: np.stack([*market.linear(increase, e[..., 0]), e[..., 0]], axis=-1),
        ["change", "revenue", "quantity", "elasticity"],
        title=f"Revenue from raising the tax by {increase:g}, by the linear formula and {method}",
        notes=[str(market), analysis.price.note, *notes],
    )
    return _with_linearity_warnings(out, analysis, market, increase)


def _with_linearity_warnings(
    out: Estimates, analysis: Analysis, market: Market, increase: float
) -> Estimates:
    """The linear formula's answer, with a warning if it cannot be right."""
    _warn_if_negative(out.params["quantity"])
    for note in _curvature_notes(analysis, market, increase, out.estimate):
        out.notes.append(note)
        if out.params["quantity"] >= 0:
            warn(note, ExtrapolationWarning)
    return out


def _curvature_notes(
    analysis: Analysis, market: Market, increase: float, linear: float
) -> list[str]:
    """Say so if the `linear` change in revenue is far from that along the model's demand curve."""
    if analysis.fit.spec is None or not increase:
        return []
    try:
        with collected_warnings():
            ratio = Demand(analysis).ratio(market.rise(increase))
    except DataError:  # a cut so deep that some price is not positive: there is no curve to follow
        return []
    predicted = market.outcome(increase, ratio)[0]
    if not abs(linear - predicted) > _LINEAR_LIMIT * abs(predicted):
        return []
    return [
        f"The linear formula gives a change of {linear:,.4g}, but the fitted model's demand curve "
        f"gives {predicted:,.4g}. Use tax_revenue(method='predicted'), which follows that curve."
    ]


def predicted_revenue(analysis: Analysis, market: Market, increase: float) -> Estimates:
    """Revenue at the ratio mean(E[y | p + d]) / mean(E[y | p]), where d = rise * mean(p)."""
    demand = Demand(analysis)
    rise = market.rise(increase)

    def combine(means: Array) -> Array:
        before, slope, after = np.moveaxis(means, -1, 0)
        predicted = market.outcome(increase, after / before)
        linear = market.linear(increase, slope / before)[0]
        return np.stack([*predicted, linear, predicted[0] - linear], axis=-1)

    notes = [
        str(market),
        analysis.price.note,
        f"Every price in the sample rises by {rise:.1%} of the mean price. linear_change is the "
        "linear formula with the same model's elasticity, and difference is change less that.",
        *demand.extrapolation(np.array([market.tax + increase]), np.array([rise])),
    ]
    names = ["change", "revenue", "quantity", "linear_change", "difference"]
    title = f"Revenue from raising the tax by {increase:g}, by the model's predicted demand"
    points = [(0.0, 0.0), (rise, None)]
    return analysis.estimate(demand.statistic(points, names, combine, title, notes))


def estimated_linear_revenue(
    analysis: Analysis,
    estimates: Estimates,
    method: str,
    market: Market,
    increase: float,
    own_units: bool,
) -> Estimates:
    """The linear formula, from an elasticity estimated jointly with the pass-through.

    Quantity depends only on their product, which is well estimated however weak the tax is as an
    instrument. Unless the market has the data's `own_units`, its price stands for the mean price.
    """
    assert analysis.slope is not None
    in_logs = method != "UPO"

    def revenue(values: Array) -> Array:
        effect, slope, mean_price = np.moveaxis(values[..., -3:], -1, 0)
        rise = increase if own_units else increase * mean_price / market.price
        ratio = 1 + rise * (effect if in_logs else effect / mean_price)
        passthrough = slope * mean_price if in_logs else slope
        return np.stack([*market.outcome(increase, ratio), values[..., 0], passthrough], axis=-1)

    notes = [f"{market.today}.", analysis.slope.note, analysis.price.note]
    out = transformed(
        estimates,
        revenue,
        ["change", "revenue", "quantity", "elasticity", "passthrough"],
        title=f"Revenue from raising the tax by {increase:g}, by the linear formula and {method}",
        notes=[*notes, *(note for note in estimates.notes if note != EXTENSIVE_NOTE)],
    )
    known = replace(market, passthrough=max(float(out.params["passthrough"]), 0.0))
    return _with_linearity_warnings(out, analysis, known, increase)


def estimated_revenue(
    analysis: Analysis, slope: TaxSlope, market: Market, increase: float
) -> Estimates:
    """Revenue along the model's demand curve, with pass-through estimated by the first stage."""
    demand = Demand(analysis)
    rise = increase * demand.mean_price / market.price
    response = PriceResponse(slope, analysis.price, demand.prices, rise)
    direction = analysis.price.direction(demand.surface, slope.in_logs, analysis.sample.frame)
    pi = parameter(slope.position, len(demand.prices))

    def rows(params: Array, gradients: bool) -> list[RowValues]:
        today = Slopes(demand.surface, params, gradients)
        after = response.predicted(demand.surface, params)
        return [today.level, today.along(direction), after, pi(params)]

    def combine(means: Array) -> Array:
        before, derivative, after, pi = np.moveaxis(means, -1, 0)
        predicted = market.outcome(increase, after / before)
        linear = market.outcome(increase, 1 + rise * pi * derivative / before)[0]
        passthrough = pi * demand.mean_price if slope.in_logs else pi
        return np.stack([*predicted, linear, predicted[0] - linear, passthrough], axis=-1)

    moved = np.average(response.prices(analysis.fit.extended), weights=demand.weights)
    taxes = np.array([market.tax + increase])
    notes = [f"{market.today}.", slope.note, analysis.price.note]
    notes += demand.extrapolation(taxes, np.array([moved / demand.mean_price - 1]))
    names = ["change", "revenue", "quantity", "linear_change", "difference", "passthrough"]
    title = f"Revenue from raising the tax by {increase:g}, by the model's predicted demand"
    return analysis.estimate(Statistic(names, rows, demand.weights, None, combine, title, notes))
