"""The price distribution of a `PriceMixture` as arrays, with its quadrature rule."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from selection.prices import quadrature
from twopart.base.data.frames import is_missing
from twopart.base.exceptions import DataError, describe_rows, listing
from twopart.base.types import Array, Cached, Label, Seed

MOMENTS = ("price_mean", "price_sd", "share_mean", "share_sd")


@dataclass(frozen=True, eq=False)
class PriceDistribution(Cached):
    """The distribution of the price `variable` in each market of the column `market`.

    `moments` is (`MOMENTS`, markets, products), and zero where a market lacks a product. `cells`
    is (2, rows): the market and product of each row of the user's table.
    """

    variable: str
    market: str
    nodes: int
    markets: list[Label]
    products: list[Label]
    cells: Array
    moments: Array

    def changed(self, **columns: Array | float) -> PriceDistribution:
        """The distribution with other values in some columns of the table."""
        moments = self.moments.copy()
        for name, values in columns.items():
            moments[MOMENTS.index(name)][tuple(self.cells)] = values
        return replace(self, moments=moments)

    def codes(self, markets: pd.Series) -> Array:
        """The position among `self.markets` of each person's market."""
        codes, labels = pd.factorize(markets)
        known = {label: j for j, label in enumerate(self.markets)}
        codes = np.array([*(known.get(label, -1) for label in labels), -1])[codes]
        if (absent := codes < 0).any():
            raise DataError(
                f"The price table has no market {listing(markets[absent].unique())}, which column "
                f"{self.market!r} holds in {describe_rows(markets.index, absent)}. Its markets are "
                f"{listing(self.markets)}. Spell them alike, spaces and case included, add the "
                "missing ones, or leave those rows out.",
                rows=markets.index[absent],
            )
        return codes

    def quantiles(self, code: int) -> Array:
        """Equally likely prices in one market."""
        points = quadrature.even_points(len(self.products))
        return quadrature.mixed_price(self.moments[:, code], points)

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """Prices and their weights, (nodes, markets); a single node if no price varies."""
        points = quadrature.even_points(len(self.products))
        rules = [
            quadrature.gauss_rule(quadrature.mixed_price(moments, points), self.nodes)
            for moments in self.moments.swapaxes(0, 1)
        ]
        prices, weights = np.transpose(rules, (1, 2, 0))
        used = weights.any(axis=1)
        return prices[used], weights[used]

    def means(self, markets: pd.Series) -> Array:
        """Each person's expected price, which stands in the frame for the unobserved one."""
        present = ~is_missing(markets)
        out = np.full(len(markets), np.nan)
        out[present] = np.multiply(*self.rule).sum(axis=0)[self.codes(markets[present])]
        return out

    def sample(self, markets: pd.Series, seed: Seed) -> pd.Series:
        uniform = np.random.default_rng(seed).random((2, len(markets), len(self.products)))
        prices = quadrature.mixed_price(self.moments[:, self.codes(markets)], uniform)
        return pd.Series(prices, index=markets.index, name=self.variable)
