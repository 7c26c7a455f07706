"""Distributions of prices that are known by market but not by person."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from selection import _plots, _quadrature
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    check_choice,
    check_count,
    collected_warnings,
    describe_rows,
    listing,
)
from twopart.base.frames import as_frame, as_numbers, get_column, has_column, is_missing, normalize
from twopart.base.ids import warn_of_split_ids

_MOMENTS = ["price_mean", "price_sd", "share_mean", "share_sd"]


def _labels(frame: pd.DataFrame, name: Any, source: str) -> np.ndarray:
    column = get_column(frame, name, f"The {source}'s column")
    if (gaps := is_missing(column)).any():
        raise MissingDataError(
            f"Column {name!r} of the {source} is missing in {describe_rows(frame.index, gaps)}. "
            "Fill it in, or remove those rows."
        )
    return normalize(column).to_numpy(object)


def _amounts(frame: pd.DataFrame, name: Any, source: str) -> np.ndarray:
    _labels(frame, name, source)
    values = as_numbers(get_column(frame, name), f"The {source}'s column")
    if (values < 0).any():
        raise DataError(
            f"Column {name!r} of the {source} is negative in "
            f"{describe_rows(frame.index, values < 0)}. Prices, shares, quantities and standard "
            "deviations must be zero or more: correct those values."
        )
    return values


class PriceMixture:
    """The distribution of the price that a person pays, in each market.

    A person's price is the sum over products of share times price. Each price and each share is
    normal, truncated at zero, and the shares are rescaled to sum to 1 (Jacobi and Sovinsky, 2016).

    Parameters
    ----------
    table : DataFrame
        One row per market and product, with the columns ``market``, ``product``, ``price_mean``,
        ``price_sd``, ``share_mean`` and ``share_sd``. The moments are those of the normals before
        truncation, and a standard deviation may be zero. Markets may differ in their products.
    variable : str
        The name that the price has in the model's formula. The data need no such column. If they
        have one, the model does not use it.
    market : str
        The column of the model's data that holds each person's market. The table may call its
        own column either this or ``market``.
    nodes : int
        The number of prices per market with which the price is integrated out. A fit warns if
        more would change its estimates.
    """

    def __init__(
        self, table: Any, variable: str = "price", market: str = "market", *, nodes: int = 8
    ) -> None:
        check_count("nodes", nodes, 2)
        if nodes > 64:
            raise SpecificationError(f"nodes={nodes} is more than the rule supports. Use 2 to 64.")
        self.variable, self.market, self.nodes = variable, market, nodes
        frame, source = as_frame(table), "price table"
        if not len(frame):
            raise DataError("The price table has no rows. Give one per market and product.")
        keys = {"market": market if has_column(frame, market) else "market", "product": "product"}
        self._table = pd.DataFrame(
            {key: _labels(frame, name, source) for key, name in keys.items()}
            | {name: _amounts(frame, name, source) for name in _MOMENTS}
        ).infer_objects()
        for key, name in keys.items():
            warn_of_split_ids(name, self._table[key].unique().tolist(), f"{source}'s")
        if (repeated := self._table.duplicated(["market", "product"], keep=False)).any():
            raise DataError(
                f"The price table repeats a market and product in "
                f"{describe_rows(frame.index, repeated)}. Keep one row for each, or build the "
                "mixture from records with PriceMixture.from_purchases."
            )
        # Sorted, so that the order of the table's rows has no effect on the integration.
        rows, markets = pd.factorize(self._table["market"], sort=True)
        columns, products = pd.factorize(self._table["product"], sort=True)
        self._markets, self._products = pd.Index(markets, name=market), pd.Index(products)
        self._moments = np.zeros((4, len(markets), len(products)))
        self._moments[:, rows, columns] = self._table[_MOMENTS].to_numpy().T
        if (empty := self._moments[2].sum(axis=1) == 0).any():
            raise DataError(
                f"The shares ('share_mean') sum to zero in market {listing(self._markets[empty])}. "
                "Give at least one product of each market a positive share."
            )
        self._rule: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def from_purchases(
        cls,
        purchases: Any,
        variable: str = "price",
        market: str = "market",
        *,
        product: str | None = "product",
        buyer: str | None = None,
        quantity: str | None = None,
        nodes: int = 8,
    ) -> PriceMixture:
        """Build the mixture from one record per purchase.

        Parameters
        ----------
        purchases : DataFrame
        variable, market : str
            The columns that hold the unit price and the market. The model's formula and data use
            the same names.
        product : str or None
            The column that holds the product, or None if there is only one.
        buyer : str, optional
            The column that says who bought. Shares then vary as the buyers' own do, with each
            product's moments scaled so that its share keeps the buyers' mean after truncation.
            Without it they are the market's, with no deviation.
        quantity : str, optional
            The column by which purchases count towards shares. By default each counts once.
        nodes : int

        Notes
        -----
        A product bought once in a market has a price deviation of zero there.
        """
        frame, source = as_frame(purchases), "purchase table"
        records = pd.DataFrame(
            {
                "market": _labels(frame, market, source),
                "product": "all" if product is None else _labels(frame, product, source),
                "buyer": 0 if buyer is None else _labels(frame, buyer, source),
                "price": _amounts(frame, variable, source),
                "quantity": 1.0 if quantity is None else _amounts(frame, quantity, source),
            }
        )
        warn_of_split_ids(buyer, records["buyer"].unique().tolist(), f"{source}'s")
        bought = records.groupby(["market", "buyer", "product"])["quantity"].sum().unstack()
        shares = bought.fillna(0).div(bought.sum(axis=1), axis=0).groupby("market")
        prices = records.groupby(["market", "product"])["price"]
        table = pd.DataFrame({"price_mean": prices.mean(), "price_sd": prices.std()})
        table["share_mean"] = shares.mean().fillna(0).stack()
        table["share_sd"] = shares.std().fillna(0).stack()
        table, moments = table.fillna(0).reset_index(), ["share_mean", "share_sd"]
        for _, rows in table.groupby("market")[moments]:
            if rows["share_mean"].any():
                scales = _quadrature.share_scales(*rows.to_numpy().T)
                table.loc[rows.index, moments] = rows.mul(scales, axis=0)
        return cls(table, variable, market, nodes=nodes)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the table, one row per market and product."""
        return self._table.copy()

    def _with(self, nodes: int | None = None, **columns: Any) -> PriceMixture:
        table = self._table.assign(**columns).rename(columns={"market": self.market})
        with collected_warnings():  # those about the ids were given when this mixture was made
            return PriceMixture(table, self.variable, self.market, nodes=nodes or self.nodes)

    def _spread(self, values: Any, by: str | None, what: str) -> np.ndarray:
        """One number, or one per product or market, for each row of the table."""
        check_choice("by", by, (None, "product", "market"))
        if isinstance(values, Mapping | pd.Series):
            known = dict(values.items())
            lacking = {
                key: [label for label in self._table[key].unique() if label not in known]
                for key in ([by] if by else ["product", "market"])
            }
            fitting = [key for key, labels in lacking.items() if not labels]
            if len(fitting) == 2:
                raise SpecificationError(
                    f"The keys of the {what} could be products or markets. Pass by='product' or "
                    "by='market' to PriceMixture.fixed or PriceMixture.scaled."
                )
            if not fitting:
                gaps = " or ".join(f"{key} {listing(labels)}" for key, labels in lacking.items())
                raise DataError(f"The {what} has no value for {gaps}. Give one for each.")
            values = [known[label] for label in self._table[fitting[0]]]
        elif np.ndim(values):
            raise SpecificationError(
                f"The {what} must be a number, or a dict or Series by product or by market."
            )
        numbers = as_numbers(pd.Series(values, index=self._table.index, name=what), "The")
        if not (numbers >= 0).all():
            raise DataError(
                f"The {what} is negative or missing "
                f"({listing(np.unique(numbers[~(numbers >= 0)]))})"
                ". It must be zero or more."
            )
        return numbers

    def scaled(self, factor: Any, *, by: str | None = None, sd: bool = False) -> PriceMixture:
        """The mixture with the products' mean prices multiplied by `factor`.

        Parameters
        ----------
        factor : float, or dict or Series by product or by market
        by : {"product", "market"}, optional
            What the keys are. Needed only if they could be either.
        sd : bool
            Scale the standard deviations too, which multiplies every person's price. By default
            they stay, as in Jacobi and Sovinsky (2016).
        """
        factors = self._spread(factor, by, "factor")
        return self._with(
            price_mean=self._table["price_mean"] * factors,
            price_sd=self._table["price_sd"] * (factors if sd else 1.0),
        )

    def fixed(self, price: Any, *, by: str | None = None) -> PriceMixture:
        """The mixture with the products' prices set, without variance. Shares still vary.

        Parameters
        ----------
        price : float, or dict or Series by product or by market
        by : {"product", "market"}, optional
            What the keys are. Needed only if they could be either.
        """
        return self._with(price_mean=self._spread(price, by, "price"), price_sd=0.0)

    def summary_frame(self) -> pd.DataFrame:
        """The mean and standard deviation of a person's price, by market."""
        prices, weights = self._nodes()
        mean = (prices * weights).sum(axis=0)
        sd = np.sqrt(((prices - mean) ** 2 * weights).sum(axis=0))
        return pd.DataFrame({"mean": mean, "sd": sd}, index=self._markets)

    def sample(self, markets: Any, *, seed: int | np.random.Generator | None = None) -> pd.Series:
        """Draw one price for each entry of `markets`."""
        markets = pd.Series(markets)
        uniform = np.random.default_rng(seed).random((2, len(markets), len(self._products)))
        prices = _quadrature.mixed_price(self._moments[:, self._codes(markets)], uniform)
        return pd.Series(prices, index=markets.index, name=self.variable)

    def plot(self, markets: Sequence[Any] | None = None, *, ax: Any = None) -> Any:
        """Plot the price distribution of some markets, and return the matplotlib axes.

        By default up to six are shown, from the cheapest to the dearest.
        """
        if markets is None:
            ranked = self.summary_frame()["mean"].sort_values().index
            markets = ranked[np.unique(np.linspace(0, len(ranked) - 1, 6).round().astype(int))]
        points = _quadrature.even_points(len(self._products))
        codes = self._codes(pd.Series(markets))
        draws = {
            self._markets[j]: _quadrature.mixed_price(self._moments[:, j], points) for j in codes
        }
        return _plots.price_distributions(draws, self.variable, self.market, ax)

    def _codes(self, markets: pd.Series) -> np.ndarray:
        """The position in the table of each person's market."""
        codes, labels = pd.factorize(markets)
        known = {label: j for j, label in enumerate(self._markets)}
        codes = np.array([*(known.get(label, -1) for label in labels), -1])[codes]
        if (absent := codes < 0).any():
            raise DataError(
                f"The price table has no market {listing(markets[absent].unique())}, which column "
                f"{self.market!r} holds in {describe_rows(markets.index, absent)}. Its markets are "
                f"{listing(self._markets)}. Spell them alike, spaces and case included, add the "
                "missing ones, or leave those rows out."
            )
        return codes

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Prices and their weights, (nodes, markets); a single node if no price varies."""
        if self._rule is None:
            points = _quadrature.even_points(len(self._products))
            rules = [
                _quadrature.gauss_rule(_quadrature.mixed_price(moments, points), self.nodes)
                for moments in self._moments.swapaxes(0, 1)
            ]
            prices, weights = np.transpose(rules, (1, 2, 0))
            used = weights.any(axis=1)
            self._rule = prices[used], weights[used]
        return self._rule

    def __repr__(self) -> str:
        return (
            f"PriceMixture({self.variable!r} by {self.market!r}: {len(self._markets)} markets, "
            f"{len(self._products)} products)"
        )
