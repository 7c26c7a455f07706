"""The model's mean demand at other prices than those observed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.data.limits import check_grid
from twopart.base.effects.counterfactual import check_used
from twopart.base.effects.predictive_margins import Grid
from twopart.base.effects.surface import Slopes, Surface
from twopart.base.exceptions import ExtrapolationWarning, warn
from twopart.base.inference.estimates import Estimates
from twopart.base.problem import Problem
from twopart.base.report.tables import number
from twopart.base.types import Array
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.demand.options import Analysis
from twopart.demand.price import Price

Point = tuple[float, float | None]  # a price rise r, and Q''(r) if Q'(r) is wanted too


class _Rows:
    """Demand in some rows when every price rises by a share of `mean_price`."""

    def __init__(self, problem: Problem, price: Price, mean_price: float) -> None:
        self.price = price
        self.mean_price = mean_price
        self.sample = problem.sample
        self.surface = problem.surface("mean")
        self.prices = price.nominal(self.sample.frame)

    def moved(self, rise: float) -> Surface:
        return self.price.moved(self.surface, self.prices + rise * self.mean_price)

    def slopes(self, rise: float, params: Array, gradients: bool) -> tuple[RowValues, RowValues]:
        """Each row's demand, and its derivative in the rise."""
        moved = self.moved(rise)
        slopes = Slopes(moved, params, gradients)
        slope = slopes.along(self.price.direction(moved, False, self.sample.outline))
        return slopes.level, slope.scaled(self.mean_price)

    def levels(self, rise: float, params: Array) -> Array:
        """Total demand today, and after the rise."""
        unshifted = self.surface.unshifted(params)
        surfaces = (self.surface, self.moved(rise))
        return np.array(
            [self.sample.weights @ surface.values(params, unshifted) for surface in surfaces]
        )

    def totals(self, rises: Sequence[float], params: Array) -> Array:
        """For each rise, total demand and its derivative."""
        by_rise = (self.slopes(rise, params, False) for rise in rises)
        return np.array([[self.sample.weights @ row.values for row in pair] for pair in by_rise])

    def quantities(self, points: Sequence[Point], mean_slopes: Array | None) -> Statistic:
        """Row values whose means are Q(r) and, where wanted, Q'(r). See `Demand`.

        To count the sampling of mean(p), with e = p / mean(p) - 1, each row's demand gains Q'(r) r
        e and its derivative gains (Q'(r) + r Q''(r)) e. Both terms have mean zero. `mean_slopes`
        (len(points),) gives the whole sample's Q'(r) if these rows are only part of it.
        """
        weights = self.sample.weights
        excess = self.prices / self.mean_price - 1

        def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
            for j, (rise, second_derivative) in enumerate(points):
                level, slope = self.slopes(rise, params, second_derivative is not None)
                mean = (
                    weights @ slope.values / weights.sum()
                    if mean_slopes is None
                    else mean_slopes[j]
                )
                yield RowValues(level.values + mean * rise * excess, level.gradient)
                if second_derivative is not None:
                    yield RowValues(
                        slope.values + (mean + second_derivative * rise) * excess, slope.gradient
                    )

        return Statistic((), rows, weights)


class Demand:
    """Mean demand Q(r) = mean(E[y | p + r mean(p)]): every price p rises by r times its mean."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.weights = analysis.sample.weights
        self.surface = analysis.fit.surface()
        self.prices = analysis.price.nominal(analysis.sample.frame)
        self.mean_price = analysis.problem.mean_price(analysis.price)
        self._on = partial(_Rows, price=analysis.price, mean_price=self.mean_price)

    def ratio(self, rise: float) -> float:
        """Q(rise) / Q(0), at the estimate."""
        on = self._on
        params = self.analysis.fit.extended
        before, after = self.analysis.problem.total(lambda part: on(part).levels(rise, params))
        return float(after / before)

    def at(self, rises: Sequence[float]) -> Array:
        """Q(r) and Q'(r) at the estimate, as (len(rises), 2)."""
        on = self._on
        params = self.analysis.fit.extended
        totals = self.analysis.problem.total(lambda part: on(part).totals(rises, params))
        return totals / self.analysis.sample.nobs

    def statistic(
        self,
        points: Sequence[Point],
        names: Sequence[str],
        combine: Callable[[Array], Array],
        title: str,
        notes: Sequence[str],
    ) -> Statistic:
        """A function of mean demand at each point, and of its derivative where that is wanted.

        The rise is a share of the mean price, so each row also acts through that mean.
        """
        on = self._on
        problem = self.analysis.problem
        slopes = None if problem.holds_all_rows else self.at([rise for rise, _ in points])[:, 1]
        statistic = problem.statistic(lambda part: on(part).quantities(points, slopes))
        return replace(statistic, names=names, combine=combine, title=title, notes=notes)

    def outside(self, rises: Array) -> Array:
        """Whether each rise takes the mean price outside the observed prices."""
        moved = self.mean_price * (1 + rises)
        return (moved > self.prices.max()) | (moved < self.prices.min())

    def extrapolation(self, taxes: Array, rises: Array) -> list[str]:
        outside = self.outside(rises)
        if not outside.any():
            return []
        which = taxes[outside]
        span = (
            f"a tax of {which[0]:.4g}"
            if len(which) == 1
            else f"{len(which)} tax rates, up to {which.max():.4g},"
        )
        note = (
            f"At {span} the mean of {self.analysis.price.column!r} leaves the range of "
            f"the observed prices ({self.prices.min():.4g} to {self.prices.max():.4g}). Demand "
            "there rests on the model's functional form alone."
        )
        warn(note, ExtrapolationWarning)
        return [note]


def _at_prices(price: Price, grid: Array, which: str, problem: Problem) -> Statistic:
    surface = problem.surface(which)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        unshifted = surface.unshifted(params)
        for level in grid:
            yield price.moved(surface, np.full(len(surface), level)).rows(params, unshifted)

    return Statistic([number(level) for level in grid], rows, problem.weights)


def demand_curve(analysis: Analysis, prices: Sequence[float] | None, which: str) -> Estimates:
    """The mean prediction if everyone faced the same price, for each of `prices`."""
    check_grid("prices", prices)
    sample = analysis.sample
    price = analysis.price
    surface = analysis.fit.surface(which)
    check_used([price.column], surface.variables)
    observed = price.nominal(sample.frame)
    low = observed.min()
    high = observed.max()
    grid = (
        np.linspace(low, high, 25) if prices is None else np.atleast_1d(np.asarray(prices, float))
    )
    notes = list(surface.notes)
    if grid.min() < low or grid.max() > high:
        notes.append(f"Some prices lie outside the observed ones ({low:.4g} to {high:.4g}).")
        warn(notes[-1], ExtrapolationWarning)

    title = f"Mean of {surface.label} if everyone faced the same {price.label}"
    statistic = analysis.problem.statistic(partial(_at_prices, price, grid, which))
    out = analysis.estimate(replace(statistic, title=title, notes=notes))
    out.params.index = pd.Index(grid, name="price")
    return Grid({price.label: grid.tolist()}, {}, {}).placed(out, surface.label, total=False)
