"""`PriceMixture`: a user's table of prices and shares by market, checked and changed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like

from selection.prices import plots, quadrature
from selection.prices.distribution import MOMENTS, PriceDistribution
from twopart.base.data.frames import (
    as_frame,
    as_numbers,
    get_column,
    has_column,
    is_missing,
    normalize,
)
from twopart.base.data.ids import check_ids
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    check_choice,
    check_count,
    describe_rows,
    listing,
)
from twopart.base.types import Array, Axes, Data, Label, Seed

Key = Literal["product", "market"]
ByKey: TypeAlias = float | Mapping[Label, float] | pd.Series


def _index(labels: Sequence[Label]) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)


def _check_names(variable: object, market: object) -> None:
    if is_list_like(variable):
        raise SpecificationError("variable= takes one name: that of the price in the formula.")
    if is_list_like(market):
        raise SpecificationError(
            "market= takes the name of one column. For markets such as states in years, join the "
            "columns in both the price table and the model's data, as with "
            "df['market'] = df['state'].astype(str) + ' ' + df['year'].astype(str)."
        )


def _labels(frame: pd.DataFrame, name: str, source: str) -> Array:
    column = get_column(frame, name, f"The {source}'s column")
    if (gaps := is_missing(column)).any():
        raise MissingDataError(
            f"Column {name!r} of the {source} is missing in {describe_rows(frame.index, gaps)}. "
            "Fill it in, or remove those rows.",
            rows=frame.index[gaps],
        )
    return normalize(column).to_numpy(object)


def _amounts(frame: pd.DataFrame, name: str, source: str) -> Array:
    _labels(frame, name, source)
    values = as_numbers(get_column(frame, name), f"The {source}'s column")
    if (values < 0).any():
        raise DataError(
            f"Column {name!r} of the {source} is negative in "
            f"{describe_rows(frame.index, values < 0)}. Prices, shares, quantities and standard "
            "deviations must be zero or more: correct those values.",
            rows=frame.index[values < 0],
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

    Examples
    --------
    >>> import pandas as pd
    >>> from selection import PriceMixture
    >>> table = pd.DataFrame(
    ...     {"product": ["leaf", "head"], "price_mean": [4.0, 8.0], "share_mean": [0.75, 0.25]}
    ... ).assign(market="north", price_sd=0.5, share_sd=0.0)
    >>> print(f"{PriceMixture(table).summary_frame().loc['north', 'mean']:.2f}")
    5.00
    """

    def __init__(
        self, table: Data, variable: str = "price", market: str = "market", *, nodes: int = 8
    ) -> None:
        _check_names(variable, market)
        check_count("nodes", nodes, 2)
        if nodes > 64:
            raise SpecificationError(f"nodes={nodes} is more than the rule supports. Use 2 to 64.")
        frame = as_frame(table)
        source = "price table"
        if not len(frame):
            raise DataError("The price table has no rows. Give one per market and product.")
        keys = {"market": market if has_column(frame, market) else "market", "product": "product"}
        ids = pd.DataFrame({key: _labels(frame, name, source) for key, name in keys.items()})
        ids = ids.infer_objects()
        amounts = [_amounts(frame, name, source) for name in MOMENTS]
        for key, name in keys.items():
            check_ids(name, ids[key].unique().tolist(), f"{source}'s")
        if (repeated := ids.duplicated(keep=False)).any():
            raise DataError(
                f"The price table repeats a market and product in "
                f"{describe_rows(frame.index, repeated)}. Keep one row for each, or build the "
                "mixture from records with PriceMixture.from_purchases.",
                rows=frame.index[repeated],
            )
        # Sorted, so that the order of the table's rows has no effect on the integration.
        rows, markets = pd.factorize(ids["market"], sort=True)
        columns, products = pd.factorize(ids["product"], sort=True)
        moments = np.zeros((len(MOMENTS), len(markets), len(products)))
        moments[:, rows, columns] = amounts
        if (empty := moments[MOMENTS.index("share_mean")].sum(axis=1) == 0).any():
            raise DataError(
                f"The shares ('share_mean') sum to zero in market {listing(markets[empty])}. "
                "Give at least one product of each market a positive share."
            )
        cells = np.array([rows, columns])
        self._prices = PriceDistribution(
            variable, market, int(nodes), markets.tolist(), products.tolist(), cells, moments
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_table" in state:  # as release 0.1.0 pickled it
            options = state["_table"], state["variable"], state["market"]
            state = vars(PriceMixture(*options, nodes=state["nodes"]))
        self.__dict__ = state

    @classmethod
    def from_purchases(
        cls,
        purchases: Data,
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
            Without it they are the market's, and do not vary.
        quantity : str, optional
            The column by which purchases count towards shares. By default each counts once.
        nodes : int

        Notes
        -----
        A product bought once in a market has a price standard deviation of zero there.
        """
        _check_names(variable, market)
        frame = as_frame(purchases)
        source = "purchase table"
        records = pd.DataFrame(
            {
                "market": _labels(frame, market, source),
                "product": "all" if product is None else _labels(frame, product, source),
                "buyer": 0 if buyer is None else _labels(frame, buyer, source),
                "price": _amounts(frame, variable, source),
                "quantity": 1.0 if quantity is None else _amounts(frame, quantity, source),
            }
        )
        check_ids(buyer, records["buyer"].unique().tolist(), f"{source}'s")
        bought = records.groupby(["market", "buyer", "product"])["quantity"].sum().unstack()
        shares = bought.fillna(0).div(bought.sum(axis=1), axis=0).groupby("market")
        prices = records.groupby(["market", "product"])["price"]
        table = pd.DataFrame({"price_mean": prices.mean(), "price_sd": prices.std()})
        table["share_mean"] = shares.mean().fillna(0).stack()
        table["share_sd"] = shares.std().fillna(0).stack()
        table = table.fillna(0).reset_index()
        moments = ["share_mean", "share_sd"]
        for _, rows in table.groupby("market")[moments]:
            if rows["share_mean"].any():
                scales = quadrature.share_scales(*rows.to_numpy().T)
                table.loc[rows.index, moments] = rows.mul(scales, axis=0)
        return cls(table, variable, market, nodes=nodes)

    @property
    def variable(self) -> str:
        return self._prices.variable

    @property
    def market(self) -> str:
        return self._prices.market

    @property
    def nodes(self) -> int:
        return self._prices.nodes

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the table, one row per market and product."""
        prices = self._prices
        rows, columns = prices.cells
        ids = {"market": _index(prices.markets)[rows], "product": _index(prices.products)[columns]}
        return pd.DataFrame(ids | dict(zip(MOMENTS, prices.moments[:, rows, columns], strict=True)))

    def _spread(self, values: ByKey, by: Key | None, what: str) -> Array:
        """One number, or one per product or market, for each row of the table."""
        check_choice("by", by, (None, "product", "market"))
        table = self.table
        if isinstance(values, Mapping | pd.Series):
            known = dict(values.items())
            absent = {
                key: [label for label in table[key].unique() if label not in known]
                for key in ([by] if by else ["product", "market"])
            }
            fitting = [key for key, labels in absent.items() if not labels]
            if len(fitting) == 2:
                raise SpecificationError(
                    f"The keys of the {what} could be products or markets. Pass by='product' or "
                    "by='market' to PriceMixture.fixed or PriceMixture.scaled."
                )
            if not fitting:
                gaps = " or ".join(f"{key} {listing(labels)}" for key, labels in absent.items())
                raise DataError(f"The {what} has no value for {gaps}. Give one for each.")
            values = pd.Series([known[label] for label in table[fitting[0]]])
        elif np.ndim(values):
            raise SpecificationError(
                f"The {what} must be a number, or a dict or Series by product or by market."
            )
        numbers = as_numbers(pd.Series(values, index=table.index, name=what), "The")
        if not (numbers >= 0).all():
            raise DataError(
                f"The {what} is negative or missing "
                f"({listing(np.unique(numbers[~(numbers >= 0)]))}). It must be zero or more."
            )
        return numbers

    def scaled(self, factor: ByKey, *, by: Key | None = None, sd: bool = False) -> PriceMixture:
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
        table = self.table
        means = table["price_mean"] * factors
        deviations = table["price_sd"] * (factors if sd else 1.0)
        return mixture_of(self._prices.changed(price_mean=means, price_sd=deviations))

    def fixed(self, price: ByKey, *, by: Key | None = None) -> PriceMixture:
        """The mixture with the products' prices set, without variance. Shares still vary.

        Parameters
        ----------
        price : float, or dict or Series by product or by market
        by : {"product", "market"}, optional
            What the keys are. Needed only if they could be either.
        """
        return mixture_of(
            self._prices.changed(price_mean=self._spread(price, by, "price"), price_sd=0.0)
        )

    def summary_frame(self) -> pd.DataFrame:
        """The mean and standard deviation of a person's price, by market."""
        prices, weights = self._prices.rule
        mean = (prices * weights).sum(axis=0)
        sd = np.sqrt(((prices - mean) ** 2 * weights).sum(axis=0))
        return pd.DataFrame(
            {"mean": mean, "sd": sd}, index=_index(self._prices.markets).rename(self.market)
        )

    def sample(self, markets: ArrayLike, *, seed: Seed = None) -> pd.Series:
        """Draw one price for each entry of `markets`."""
        return self._prices.sample(pd.Series(markets), seed)

    def plot(self, markets: Sequence[Label] | None = None, *, ax: Axes | None = None) -> Axes:
        """Plot the price distribution of some markets, and return the matplotlib axes.

        By default up to six are shown, from the cheapest to the dearest.
        """
        prices = self._prices
        if markets is None:
            ranked = self.summary_frame()["mean"].sort_values().index
            markets = ranked[np.unique(np.linspace(0, len(ranked) - 1, 6).round().astype(int))]
        draws = {prices.markets[j]: prices.quantiles(j) for j in prices.codes(pd.Series(markets))}
        return plots.price_distributions(draws, self.variable, self.market, ax)

    def __repr__(self) -> str:
        return (
            f"PriceMixture({self.variable!r} by {self.market!r}: "
            f"{len(self._prices.markets)} markets, {len(self._prices.products)} products)"
        )


def mixture_of(prices: PriceDistribution) -> PriceMixture:
    """Wrap a distribution in the public class."""
    mixture = PriceMixture.__new__(PriceMixture)
    mixture._prices = prices
    return mixture


def distribution_of(prices: PriceMixture | None) -> PriceDistribution | None:
    """The record behind a user's ``prices=``."""
    if prices is not None and not isinstance(prices, PriceMixture):
        raise SpecificationError(
            f"prices= must be a PriceMixture, not {type(prices).__name__}. Wrap a table of "
            "markets and products as PriceMixture(table)."
        )
    return None if prices is None else prices._prices
