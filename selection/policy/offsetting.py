"""The price that would hold a group's use at its present level once everyone has access."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from selection.data.problem import SelectionProblem
from selection.policy import scenarios
from selection.predict.rows import describe
from selection.predict.surfaces import NodeSurface
from twopart.base.data.frames import with_columns
from twopart.base.data.sample import Groups
from twopart.base.effects.surface import Slopes
from twopart.base.exceptions import (
    DataError,
    ExtrapolationWarning,
    SpecificationError,
    describe_rows,
    listing,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.influence import Statistic
from twopart.base.report.tables import Printed, report
from twopart.base.types import Array, Changes, Columns, Condition, Label


@dataclass(frozen=True, repr=False)
class OffsettingPrice:
    """Offsetting prices at the estimated parameters (for a posterior, at its mean).

    Attributes
    ----------
    people : DataFrame
        A row for everyone in the sample, with NaN outside the group: the ``current_price``
        (expected, if unobserved), the person's own ``price``, their ``market_price``, and the
        ``target`` share of users. A price is infinite if none meets the target.
    markets : DataFrame
        For each market: the number of ``people`` in the group, the ``target``, the mean
        ``current_price``, the single ``price`` that meets the target on average, and its ``se``,
        ``ci_lower`` and ``ci_upper``, which take the target as given.
    groups : DataFrame
        Weighted summaries of the finite prices, overall and for each group of `by`.
    """

    people: pd.DataFrame
    markets: pd.DataFrame
    groups: pd.DataFrame
    notes: list[str]

    def summary_frame(self) -> pd.DataFrame:
        """A copy of `groups`."""
        return self.groups.copy()

    def summary(self, *, tablefmt: str = "simple") -> Printed:
        """The summaries by group, in any format of tabulate."""
        return report(self.groups, "Offsetting prices", self.notes, tablefmt)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary().html


def _solve(excess: Callable[[Array], Array], start: Array) -> Array:
    """The root nearest `start` of each falling function: 0 or infinite if it has none."""
    rising = excess(start) > 0
    near = start
    far = start
    searching = np.ones(len(start), bool)
    for step in range(40):
        factor = 1.1 + 0.1 * step  # short steps at first, to stay within a spline's range
        near = np.where(searching, far, near)
        far = np.where(searching, far * np.where(rising, factor, 1 / factor), far)
        searching &= (excess(far) > 0) == rising
        if not searching.any():
            break
    for _ in range(40):
        middle = (near + far) / 2
        same = (excess(middle) > 0) == rising
        near = np.where(same, middle, near)
        far = np.where(same, far, middle)
    return np.where(searching, np.where(rising, np.inf, 0.0), (near + far) / 2)


def _markets(problem: SelectionProblem, market: Columns, members: Array) -> Groups:
    market = problem.prices.market if market is None and problem.prices else market
    if market is None:
        return Groups("market", np.zeros(len(members), np.intp), ["all"])
    groups = problem.sample.groups(market, "market")
    used, codes = np.unique(groups.codes[members], return_inverse=True)
    return Groups(groups.name, codes, [groups.labels[j] for j in used])


def _summaries(people: pd.DataFrame, weights: Array, masks: dict[str, Array]) -> pd.DataFrame:
    rows = {}
    for label, mask in masks.items():
        mask = mask & np.isfinite(people[["price", "market_price"]].to_numpy()).all(axis=1)
        if mask.any():
            part = people[mask]
            w = weights[mask] / weights[mask].sum()
            price = part["price"].to_numpy()
            order = np.argsort(price)
            rows[label] = {
                "people": len(part),
                "current_price": w @ part["current_price"].to_numpy(),
                "mean": w @ price,
                "sd": np.sqrt(w @ (price - w @ price) ** 2),
                "median": price[order[np.searchsorted(w[order].cumsum(), 0.5 - 1e-12)]],
                "at_zero": w @ (price == 0),
                "market_price": w @ part["market_price"].to_numpy(),
            }
    return pd.DataFrame.from_dict(rows, orient="index")


class _Group:
    """The group's use after the change, as a function of the price that each member pays."""

    def __init__(self, state: scenarios.Scenario, price: Label, params: Array, exact: bool) -> None:
        payoffs = describe(state.problem)[0]
        self.price = price
        self.params = params
        self.current = state.prices(price).mean
        self.at_current = state.surface(payoffs, exact).values(params)
        self._surface = replace(state, nodes=None).surface(payoffs, exact)
        self._span = float(self.current.min()), float(self.current.max())

    def at(self, prices: Array) -> NodeSurface:
        frame = with_columns(self._surface.frame, {self.price: prices})
        return self._surface.changed(frame, [self.price])

    def use(self, prices: Array) -> Array:
        return self.at(prices).values(self.params)

    def slope(self, prices: Array) -> Array:
        surface = self.at(prices)
        direction = surface.direction(self.price, self._span)
        return Slopes(surface, self.params, False).along(direction).values

    def check_sign(self, start: Array) -> None:
        surface = self.at(start)
        _, patch, *_ = surface.direction(self.price, self._span)
        assert patch is not None
        speed = surface.indexes[1].along(patch, self.params)
        if (speed >= 0).any():
            raise DataError(
                f"The coefficient of {self.price!r} has the wrong sign: use does not fall as the "
                f"price rises in {describe_rows(surface.frame.index, speed >= 0)}, where the slope "
                f"of the index is up to {speed.max():.3g}. No price can offset the change. Check "
                "the price terms of the formula, or leave those people out with where=."
            )


def _market_errors(
    fit: Fit[SelectionProblem],
    group: _Group,
    markets: Groups,
    weights: Array,
    prices: Array,
    alpha: float,
) -> Array:
    """Errors and limits of the market prices: those of mean use, over its slope in the price."""
    inside = (prices > 0) & np.isfinite(prices)
    paid = np.where(inside[markets.codes], prices[markets.codes], np.maximum(group.current, 1e-9))
    surface = group.at(paid)
    statistic = Statistic(["use"], lambda p, g: [surface.evaluate(p, g)], weights, markets)
    use = fit.estimate(statistic, "fixed")
    level = statistic.value(group.params)
    slope = statistic.sums(group.slope(paid)) / statistic.sums(np.ones(len(weights)))
    slope = np.where(inside & (slope < 0), -slope, np.nan)[:, None]
    limits = prices[:, None] + (use.conf_int(alpha).to_numpy() - level[:, None]) / slope
    return np.column_stack([use.bse.to_numpy()[:, None] / slope, np.maximum(limits, 0)])


def solve(
    fit: Fit[SelectionProblem],
    changes: Changes | None,
    where: Condition | None,
    price: Label,
    market: Columns,
    target: float | None,
    only_raise: bool,
    by: Columns,
    exact: bool,
    alpha: float,
) -> OffsettingPrice:
    problem = fit.problem
    sample = problem.sample
    price = scenarios.price_variable(problem, price, "offsetting_price()")
    if isinstance(changes, Mapping) and price in changes:
        raise SpecificationError(f"{price!r} is what is solved for. Leave it out of the changes.")
    if target is not None and not (isinstance(target, float | np.floating) and 0 < target < 1):
        raise SpecificationError(f"target={target!r} must be a share of users, between 0 and 1.")
    mask = sample.mask(where)
    members = np.flatnonzero(mask)
    weights = sample.weights[mask]
    whole = scenarios.scenario(problem, "everyone", changes, where, among=mask)
    twins = scenarios.held_fixed(problem, [price])
    twins = twins or scenarios.held_fixed(problem, changes or (), whole.frame)
    state = whole.take(members)
    group = _Group(state, price, fit.extended, exact)
    markets = _markets(problem, market, members)
    codes = markets.codes
    mass = np.bincount(markets.codes, weights)

    def by_market(values: Array) -> Array:
        return np.bincount(codes, weights * values) / mass

    start = np.where(group.current > 0, group.current, np.abs(group.current).mean() or 1.0)
    group.check_sign(start)
    targets = by_market(problem.endog[mask] > 0) if target is None else np.full(len(mass), target)
    aim = np.where(targets > 0, targets, by_market(group.at_current))
    own = _solve(lambda p: group.use(p) - aim[codes], start)
    single = _solve(lambda p: by_market(group.use(p[codes])) - aim, by_market(start))
    own[targets[codes] == 0] = np.inf
    single[targets == 0] = np.inf
    notes = [
        "mean, sd, median and at_zero describe people's own prices, floored at zero. market_price "
        "is the mean of the single prices per market.",
        *scenarios.conditioning_notes(problem, exact),
        *twins,
    ]
    if only_raise:
        own = np.where(group.at_current <= targets[codes], group.current, own)
        notes.append("People whose use is already at or below the target keep their current price.")
    if (unmet := np.isinf(own) | np.isinf(single)[codes]).any():
        notes.append(
            f"No finite price meets the target for {unmet.sum():,} people in market "
            f"{listing(markets.labels[j] for j in np.unique(codes[unmet]))}, as when no one of the "
            "group was seen to use there. They are left out of the summaries. Merge small markets "
            "with market=, or set target=."
        )
        warn(notes[-1], ExtrapolationWarning)
    people = np.full((len(sample), 4), np.nan)
    people[mask] = np.column_stack([group.current, own, single[codes], targets[codes]])
    frame = pd.DataFrame(people, sample.index, ["current_price", "price", "market_price", "target"])
    table = pd.DataFrame(
        {
            "people": np.bincount(codes),
            "target": targets,
            "current_price": by_market(group.current),
        },
        index=pd.Index(markets.labels, name=markets.name),
    ).assign(price=single)
    table[["se", "ci_lower", "ci_upper"]] = _market_errors(
        fit, group, markets, weights, single, alpha
    )
    masks = {"all": mask}
    groups = scenarios.groups_of(problem, by)
    if groups is not None:
        masks |= {
            f"{groups.name}={label}": groups.codes == j for j, label in enumerate(groups.labels)
        }
    return OffsettingPrice(frame, table, _summaries(frame, sample.weights, masks), notes)
