"""The model's mean demand at other prices than those observed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from twopart.base.data.limits import check_grid
from twopart.base.effects.counterfactual import check_used
from twopart.base.effects.grid import Grid
from twopart.base.effects.surface import Slopes
from twopart.base.exceptions import ExtrapolationWarning, warn
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.influence import RowValues, Statistic
from twopart.base.report.tables import number
from twopart.base.types import Array
from twopart.demand.analysis import Analysis


class Demand:
    """The model's mean demand when every price rises by a given share of the mean price."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.weights = analysis.sample.weights
        self.surface = analysis.fit.surface()
        self.prices = analysis.price.nominal(analysis.sample.frame)
        self.mean_price = float(np.average(self.prices, weights=self.weights))

    def _slopes(self, rise: float, params: Array, gradients: bool) -> tuple[RowValues, RowValues]:
        price = self.analysis.price
        moved = price.moved(self.surface, self.prices + rise * self.mean_price)
        slopes = Slopes(moved, params, gradients)
        return slopes.level, slopes.along(price.direction(moved, False, self.surface.frame))

    def ratio(self, rise: float) -> float:
        """Mean demand at the estimate, over today's."""
        params = self.analysis.fit.extended
        unshifted = self.surface.unshifted(params)
        moved = self.analysis.price.moved(self.surface, self.prices + rise * self.mean_price)
        before = self.weights @ self.surface.values(params, unshifted)
        return float(self.weights @ moved.values(params, unshifted) / before)

    def at(self, rise: float) -> tuple[float, float]:
        """Mean demand at the estimate, and its derivative in `rise`."""
        level, slope = self._slopes(rise, self.analysis.fit.extended, False)
        n = self.analysis.sample.nobs
        return self.weights @ level.values / n, self.weights @ slope.values / n * self.mean_price

    def rows(self, rise: float, params: Array, bend: float | None = None) -> list[RowValues]:
        """Each row's demand; and its derivative in `rise`, if the second derivative is given.

        The rise is a share of the mean price, so each row also acts through that mean.
        """
        level, slope = self._slopes(rise, params, bend is not None)
        excess = self.prices / self.mean_price - 1
        mean_slope = np.average(slope.values, weights=self.weights) * self.mean_price
        rows = [RowValues(level.values + mean_slope * rise * excess, level.gradient)]
        if bend is not None:
            values = slope.values * self.mean_price + (mean_slope + bend * rise) * excess
            rows.append(RowValues(values, slope.scaled(self.mean_price).gradient))
        return rows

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

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        unshifted = surface.unshifted(params)
        for level in grid:
            yield price.moved(surface, np.full(len(sample), level)).rows(params, unshifted)

    title = f"Mean of {surface.label} if everyone faced the same {price.label}"
    names = [number(level) for level in grid]
    out = analysis.estimate(Statistic(names, rows, sample.weights, title=title, notes=notes))
    out.params.index = pd.Index(grid, name="price")
    return Grid({price.label: grid.tolist()}, {}, {}).placed(out, surface.label, total=False)
