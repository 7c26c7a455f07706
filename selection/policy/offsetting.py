"""The price that would hold a group's use at its present level once everyone has access."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from selection.data.problem import SelectionProblem, copies
from selection.policy import scenarios
from selection.predict.responses import Payoffs
from selection.predict.rows import describe, on_sample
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
from twopart.base.inference.hypotheses import critical_value
from twopart.base.report.tables import Printed, report
from twopart.base.types import Array, Changes, Columns, Condition, Covariates, Label
from twopart.base.vcov.influence import RowValues, Statistic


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
        ``ci_lower`` and ``ci_upper``. They count the sampling error of an observed target.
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
    """The group's use after the change, as a function of the price that each member pays.

    `present` is their use today, with access as the model predicts it.
    """

    def __init__(
        self,
        state: scenarios.Scenario,
        price: Label,
        params: Array,
        exact: bool,
        payoffs: Payoffs,
        present: NodeSurface,
    ) -> None:
        self.present = present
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
                "the price terms of the formula, or leave those people out with where=.",
                rows=surface.frame.index[speed >= 0],
            )


@dataclass(frozen=True)
class _Markets:
    """The members of the group, market by market. `mask` picks them from the sample."""

    group: _Group
    markets: Groups
    mask: Array
    weights: Array

    def mean(self, values: Array) -> Array:
        codes = self.markets.codes
        return np.bincount(codes, self.weights * values) / np.bincount(codes, self.weights)

    def prices(self, targets: Array, start: Array) -> Array:
        """The one price per market at which mean use meets the target."""
        codes = self.markets.codes
        aim = np.where(targets > 0, targets, self.mean(self.group.at_current))
        solved = _solve(lambda p: self.mean(self.group.use(p[codes])) - aim, start)
        return np.where(targets > 0, solved, np.inf)

    def _means(self, rows: Callable[[Array, bool], RowValues]) -> Statistic:
        """The members' mean of a quantity, over all the sample's rows so that units line up."""
        members = np.maximum(self.mask.cumsum() - 1, 0)

        def everyone(params: Array, gradients: bool) -> list[RowValues]:
            row_values = rows(params, gradients)
            gradient = None if row_values.gradient is None else row_values.gradient.take(members)
            return [RowValues(row_values.values[members], gradient)]

        groups = replace(self.markets, codes=self.markets.codes[members])
        return Statistic(
            ["use"], everyone, self.weights[members] * self.mask, groups, guarded=False
        )

    def _of_independent(self, variances: Array | float, problem: SelectionProblem) -> Array:
        """The variance of each market's mean of independent people: sum(w² var) / sum(w)²."""
        each = self.weights / copies(problem.sample)[self.mask]
        return self.mean(each * variances) / np.bincount(self.markets.codes, self.weights)

    def _variance(self, fit: Fit[SelectionProblem], use: NodeSurface, observed: Array) -> Array:
        """The variance of each market's mean use less its observed share."""

        def variance(rows: Callable[[Array, bool], RowValues], covariates: Covariates) -> Array:
            return fit.estimate(self._means(rows), covariates).bse.to_numpy() ** 2

        def gap(params: Array, gradients: bool) -> RowValues:
            evaluated = use.evaluate(params, gradients)
            return replace(evaluated, values=evaluated.values - observed)

        if fit.spec is not None and fit.df is None:
            return variance(gap, "sampled")
        codes = self.markets.codes
        gaps = gap(self.group.params, False).values
        sampling = self._of_independent((gaps - self.mean(gaps)[codes]) ** 2, fit.problem)
        if fit.spec is not None:  # if a market is one cluster, its deviations cancel
            return np.maximum(variance(gap, "sampled"), variance(gap, "fixed") + sampling)
        # The posterior conditions on the observed share, so the two are not independent. Its
        # covariance with the target is taken from the predicted share.
        present = self.group.present

        def rise(params: Array, gradients: bool) -> RowValues:
            if gradients:
                return use.rows(params) - present.rows(params)
            return RowValues(use.values(params) - present.values(params))

        return variance(rise, "fixed") + np.maximum(
            sampling - variance(present.evaluate, "fixed"), 0
        )

    def errors(
        self, fit: Fit[SelectionProblem], prices: Array, observed: Array | None, alpha: float
    ) -> Array:
        """Standard errors and confidence limits of the market prices, (markets, 3).

        By the delta method, the standard error is that of mean use less the target, over |d mean
        use / d price|. `observed` is each member's use, if that set the targets. The limits are
        then the prices that meet the ends of Wilson's interval for the target.
        """
        group = self.group
        codes = self.markets.codes
        inside = (prices > 0) & np.isfinite(prices)
        paid = np.where(inside[codes], prices[codes], np.maximum(group.current, 1e-9))
        slope = self.mean(group.slope(paid))
        slope = np.where(inside & (slope < 0), -slope, np.nan)
        if observed is None:
            statistic = self._means(group.at(paid).evaluate)
            use = fit.estimate(statistic, "fixed")
            moves = use.conf_int(alpha).to_numpy() - statistic.value(group.params)[:, None]
            limits = np.maximum(prices[:, None] + moves / slope[:, None], 0)
            return np.column_stack([use.bse / slope, limits])
        variance = self._variance(fit, group.at(paid), observed)
        plain = self._of_independent(1.0, fit.problem)
        targets = self.mean(observed)
        spread = targets * (1 - targets)
        inverse_size = np.divide(variance, spread, out=plain, where=spread > 0)
        shares = _wilson(targets, critical_value(alpha, fit.df) ** 2 * inverse_size)
        limits = np.column_stack([self.prices(share, self.mean(paid)) for share in shares[::-1]])
        limits[np.isnan(inverse_size)] = np.nan
        return np.column_stack([np.sqrt(variance) / slope, limits])


def _wilson(shares: Array, reach: Array) -> tuple[Array, Array]:
    """Wilson's (1927) limits for a share p: (p + a/2 ± sqrt(a p (1 - p) + a²/4)) / (1 + a).

    a = `reach` is the squared critical value over the sample size.
    """
    centre = shares + reach / 2
    half = np.sqrt(reach * shares * (1 - shares) + reach**2 / 4)
    return shares**2 / (centre + half), (centre + half) / (1 + reach)


def _counted(problem: SelectionProblem, category: Label) -> tuple[Payoffs, int]:
    """What each category counts for, and the lowest that counts as use."""
    payoffs = describe(problem, category)[0]
    if payoffs is None:
        raise SpecificationError(
            "offsetting_price() holds the share of users, which Heckman does not model. Use "
            "counterfactual(), or fit ProbitSelection or OrderedProbitSelection."
        )
    if not payoffs[-1]:
        raise SpecificationError(
            f"The share in category={category!r} need not fall as the price rises, so no one price "
            f"holds it. Use the highest category, {problem.categories[-1]!r}, or omit category=."
        )
    return payoffs, payoffs.index(1.0)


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
    category: Label,
) -> OffsettingPrice:
    problem = fit.problem
    sample = problem.sample
    payoffs, lowest = _counted(problem, category)
    price = scenarios.price_variable(problem, price, "offsetting_price()")
    if isinstance(changes, Mapping) and price in changes:
        raise SpecificationError(f"{price!r} is what is solved for. Leave it out of the changes.")
    if target is not None and not (isinstance(target, float | np.floating) and 0 < target < 1):
        raise SpecificationError(f"target={target!r} must be a share of users, between 0 and 1.")
    mask = sample.mask(where)
    members = np.flatnonzero(mask)
    weights = sample.weights[mask]
    whole = scenarios.scenario(problem, "everyone", changes, where, among=mask)
    derived = scenarios.held_fixed(problem, [price])
    derived = derived or scenarios.held_fixed(problem, changes or (), whole.frame)
    state = whole.take(members)
    present = on_sample(problem, "joint", category).take(members)
    group = _Group(state, price, fit.extended, exact, payoffs, present)
    markets = _markets(problem, market, members)
    codes = markets.codes
    by_market = _Markets(group, markets, mask, weights)
    start = np.where(group.current > 0, group.current, np.abs(group.current).mean() or 1.0)
    group.check_sign(start)
    observed = 1.0 * (problem.endog[mask] >= lowest) if target is None else None
    targets = np.full(len(markets), target) if observed is None else by_market.mean(observed)
    aim = np.where(targets > 0, targets, by_market.mean(group.at_current))
    individual = _solve(lambda p: group.use(p) - aim[codes], start)
    single = by_market.prices(targets, by_market.mean(start))
    individual[targets[codes] == 0] = np.inf
    notes = [
        "mean, sd, median and at_zero describe people's own prices, floored at zero. market_price "
        "is the mean of the single prices per market.",
        *scenarios.conditioning_notes(problem, exact),
        *derived,
    ]
    if only_raise:
        individual = np.where(group.at_current <= targets[codes], group.current, individual)
        notes.append("People whose use is already at or below the target keep their current price.")
    if (unmet := np.isinf(individual) | np.isinf(single)[codes]).any():
        notes.append(
            f"No finite price meets the target for {unmet.sum():,} people in market "
            f"{listing(markets.labels[j] for j in np.unique(codes[unmet]))}, as when no one of the "
            "group was seen to use there. They are left out of the summaries. Merge small markets "
            "with market=, or set target=."
        )
        warn(notes[-1], ExtrapolationWarning)
    people = np.full((len(sample), 4), np.nan)
    people[mask] = np.column_stack([group.current, individual, single[codes], targets[codes]])
    frame = pd.DataFrame(people, sample.index, ["current_price", "price", "market_price", "target"])
    table = pd.DataFrame(
        {
            "people": np.bincount(codes),
            "target": targets,
            "current_price": by_market.mean(group.current),
        },
        index=pd.Index(markets.labels, name=markets.name),
    ).assign(price=single)
    table[["se", "ci_lower", "ci_upper"]] = by_market.errors(fit, single, observed, alpha)
    masks = {"all": mask}
    groups = scenarios.groups_of(problem, by)
    if groups is not None:
        masks |= {
            f"{groups.name}={label}": groups.codes == j for j, label in enumerate(groups.labels)
        }
    return OffsettingPrice(frame, table, _summaries(frame, sample.weights, masks), notes)
