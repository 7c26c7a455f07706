"""A simulated market for a restricted good, in which every person's response is known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from selection.policy.scenarios import Access
from selection.prices import PriceMixture
from twopart.base.exceptions import SpecificationError, check_choice, check_count
from twopart.base.numerics.memory import memory_limit
from twopart.base.types import Array, Column, Seed

_PRODUCTS = pd.DataFrame(
    {
        "product": ["leaf", "head", "hydro"],
        "price_mean": [5.0, 6.0, 8.0],
        "price_sd": 1.5,
        "share_mean": [0.5, 0.3, 0.2],
        "share_sd": 0.1,
    }
)
_ACCESS = {"Intercept": 0.3, "age": -0.02, "male": 0.25, "city": 0.5, "contacts": 0.7}
_USE = {"Intercept": 0.0, "price": 0.0, "illegal": -0.5, "age": -0.015, "male": 0.3}


def _index(params: pd.Series, equation: str, data: pd.DataFrame) -> Array:
    total = np.zeros(len(data))
    for name, value in params.items():
        prefix, _, column = str(name).partition(".")
        if prefix == equation:
            total += value if column == "Intercept" else value * data[column].to_numpy(float)
    return total


@dataclass(frozen=True, repr=False)
class SimulatedMarket:
    """What `simulate_market` returns.

    Attributes
    ----------
    data : DataFrame
        What a survey would record: ``access``; ``use``, which is missing without access;
        ``market``, ``age``, ``teen``, ``male``, ``city``, ``contacts``; and ``illegal``, which is
        1 for someone put off by the law. It has no price.
    prices : PriceMixture
    params : Series
        The true parameters, named as a fitted model names them.
    formula, selection : str
        The true equations, for ``from_formula``.
    """

    data: pd.DataFrame
    prices: PriceMixture
    params: pd.Series
    formula: str
    selection: str
    _taste: Array = field(repr=False)
    _price_seed: int = field(repr=False)

    def outcomes(
        self,
        changes: Mapping[str, Column] | None = None,
        *,
        access: Access = "observed",
        prices: PriceMixture | None = None,
    ) -> pd.DataFrame:
        """What these very people would do in a scenario, given their unobserved tastes.

        The arguments are those of a result's ``counterfactual``. Returns each person's category
        of ``use`` (0 without access) and the ``price`` that they face.
        """
        check_choice("access", access, Access)
        paid = (prices or self.prices).sample(self.data["market"], seed=self._price_seed)
        data = self.data.assign(price=paid)
        if unknown := set(changes or {}) - set(data):
            raise SpecificationError(f"The simulated data have no column {sorted(unknown)}.")
        data = data.assign(**(changes or {}))
        cuts = [0.0, *self.params.filter(like="cut.")]
        use = np.searchsorted(cuts, _index(self.params, "outcome", data) + self._taste)
        if access == "observed":
            use = use * data["access"]
        return pd.DataFrame({"use": use, "price": data["price"]})

    def resample(self, nobs: int, *, seed: Seed = None) -> SimulatedMarket:
        """Other people from the same population and markets."""
        return _populate(nobs, self.prices, self.params, np.random.default_rng(seed))

    def __repr__(self) -> str:
        return f"SimulatedMarket({len(self.data):,} people, {self.prices!r})"


def _populate(
    nobs: int, prices: PriceMixture, params: pd.Series, rng: np.random.Generator
) -> SimulatedMarket:
    check_count("nobs", nobs, 1, int(memory_limit() / (8 * (40 + 2 * len(params)))))
    access, use = (
        [name.partition(".")[2] for name in params.index if name.startswith(prefix)][1:]
        for prefix in ("selection.", "outcome.")
    )
    age = rng.integers(14, 60, nobs)
    data = pd.DataFrame(
        {
            "market": rng.choice(prices.table["market"].unique(), nobs),
            "age": age,
            "teen": age < 20,
            **{name: rng.integers(0, 2, nobs) for name in ("male", "city", "illegal")},
            "contacts": rng.standard_normal(nobs),
            **{name: rng.standard_normal(nobs) for name in use if name not in _USE},
        }
    )
    eta, independent = rng.standard_normal((2, nobs))
    taste = params["rho"] * eta + np.sqrt(1 - params["rho"] ** 2) * independent
    data.insert(0, "access", (_index(params, "selection", data) + eta > 0).astype(int))
    formulas = "use ~ " + " + ".join(use), "access ~ " + " + ".join(access)
    market = SimulatedMarket(data, prices, params, *formulas, taste, int(rng.integers(2**62)))
    data.insert(1, "use", market.outcomes()["use"].where(data["access"] == 1))
    return market


def simulate_market(
    nobs: int = 5000,
    *,
    markets: int = 20,
    categories: int = 2,
    rho: float = 0.5,
    price_effect: float = -0.4,
    controls: int = 0,
    seed: Seed = None,
) -> SimulatedMarket:
    """Simulate a survey of access to, and use of, a good with three products.

    People's prices are not recorded, and vary as much within markets as between them.

    Parameters
    ----------
    nobs, markets : int
    categories : int
        The number of levels of use: 2 for `ProbitSelection`, more for `OrderedProbitSelection`.
    rho : float
        The correlation between the unobserved parts of access and of use.
    price_effect : float
        The coefficient of the price, which averages about 6.
    controls : int
        The number of further regressors, ``x1``, ``x2``, ..., that enter both equations.
    seed : int or Generator, optional
    """
    check_count("markets", markets, 2, 100_000)
    check_count("categories", categories, 2, 500)
    check_count("controls", controls, 0, 5000)
    if not -1 < rho < 1:
        raise SpecificationError(f"rho={rho!r} must lie strictly between -1 and 1.")
    rng = np.random.default_rng(seed)
    typical = PriceMixture(_PRODUCTS.assign(market=0)).summary_frame().iloc[0]
    levels = special.ndtri((rng.permutation(markets) + 0.5) / markets)
    levels *= typical["sd"] / levels.std()
    table = pd.concat(
        _PRODUCTS.assign(market=j + 1, price_mean=_PRODUCTS["price_mean"] + level)
        for j, level in enumerate(levels)
    )
    names = [f"x{j + 1}" for j in range(controls)]
    effects = rng.uniform(-0.6, 0.6, (2, controls)) / np.sqrt(max(controls, 1))
    access = _ACCESS | dict(zip(names, effects[0], strict=True))
    use = _USE | dict(zip(names, effects[1], strict=True))
    use.update(price=price_effect, Intercept=-6 * price_effect)
    params = pd.Series(
        {f"selection.{name}": value for name, value in access.items()}
        | {f"outcome.{name}": value for name, value in use.items()}
        | {f"cut.{j}": 1.6 * j / (categories - 1) for j in range(1, categories - 1)}
        | {"rho": rho}
    )
    return _populate(nobs, PriceMixture(table), params, rng)
