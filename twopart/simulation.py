"""Simulated data and population biases for the designs in Devaraj's dissertation.

In both designs z and x are uniform with mean 0.5 and variance 0.5, `h` is the weight of the price
in part one, and part two has the index 1 - price term - x.

- "log" (Table 2.1): the price term is z, the log of the price. Part one's index is
  `intercept` - h z - x.
- "nominal" (Tables 3.2 and 4.1): the price term is the price, exp(z). Part one's index is
  `intercept` - h price - x.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from twopart.base.estimation.likelihood import IndexLikelihood
from twopart.base.exceptions import check_choice, check_count
from twopart.base.types import Array, Seed
from twopart.families.glm import LeastSquares

__all__ = ["bias_grid", "simulate_beer", "simulate_demand"]

DesignName = Literal["log", "nominal"]
_HALF_WIDTH = np.sqrt(1.5)  # of a uniform variable with variance 0.5


def _truth(
    design: DesignName, h: float, intercept: float, z: Array, x: Array
) -> tuple[Array, Array]:
    """P(y > 0) and E[y | y > 0]."""
    term = z if design == "log" else np.exp(z)
    return special.expit(intercept - h * term - x), np.exp(1 - term - x)


def simulate_demand(
    n: int = 5000,
    design: DesignName = "nominal",
    *,
    h: float = 1.0,
    intercept: float = 3.0,
    markets: int = 35,
    price_by: Literal["row", "market"] = "row",
    seed: Seed = None,
) -> pd.DataFrame:
    """A simulated sample with the columns y, price, x and market.

    Parameters
    ----------
    n : int
    design : {"nominal", "log"}
        Positive amounts are gamma with scale 1 under "nominal". Under "log", where the
        dissertation specifies only their mean, they are lognormal with sigma 0.5.
    h, intercept : float
    markets : int
        The rows are dealt to this many markets in turn.
    price_by : {"row", "market"}
        Whether each row draws its own price or shares its market's.
    seed : int or Generator, optional
    """
    check_choice("design", design, DesignName)
    check_choice("price_by", price_by, ("row", "market"))
    check_count("n", n, 1)
    check_count("markets", markets, 1)
    rng = np.random.default_rng(seed)
    market = np.arange(n) % markets
    z, x = rng.uniform(0.5 - _HALF_WIDTH, 0.5 + _HALF_WIDTH, (2, n))
    z = z[market] if price_by == "market" else z
    prob, mean = _truth(design, h, intercept, z, x)
    if design == "log":
        amount = mean * rng.lognormal(-0.125, 0.5, n)
    else:  # a gamma variable with a small shape can underflow to zero
        amount = np.maximum(rng.gamma(mean), np.finfo(float).tiny)
    y = np.where(rng.random(n) < prob, amount, 0.0)
    return pd.DataFrame({"y": y, "price": np.exp(z), "x": x, "market": market})


def _fractional_logit(prob: Array, eta: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood terms prob eta - log(1 + exp(eta)), and their two derivatives in eta."""
    fitted = special.expit(eta)
    return prob * eta - np.logaddexp(0, eta), prob - fitted, -fitted * (1 - fitted)


def _population(design: DesignName, h: float, intercept: float) -> dict[str, float]:
    """Two methods' limits, by Gauss-Legendre quadrature over z and x.

    With P = P(y > 0), m = E[y | y > 0] and price coefficients a and b in the two parts, MBM is E[(1
    - P) a + b], and PO and UPOL are E[P m ((1 - P) a + b)] / E[P m]. UPO is that ratio for the
    price level, times E[price].
    """
    nodes, masses = np.polynomial.legendre.leggauss(160)
    z, x = (grid.ravel() for grid in np.meshgrid(*[0.5 + _HALF_WIDTH * nodes] * 2))
    weights = np.outer(masses, masses).ravel() / 4
    prob, mean = _truth(design, h, intercept, z, x)

    def of_total(prob: Array, mean: Array, a: float, b: float) -> float:
        return float(np.average((1 - prob) * a + b, weights=weights * prob * mean))

    values: dict[str, float]
    if design == "log":
        values = {"MBM": -h * (1 - float(weights @ prob)) - 1, "PO": of_total(prob, mean, -h, -1)}
    else:
        # UPOL converges to the log-price model that fits this population best.
        regressors = np.column_stack([np.ones(len(z)), z, x])
        a = (
            IndexLikelihood.of(_fractional_logit, prob, regressors, 1e6 * weights)
            .maximize(None, 200)
            .params
        )
        positives = 1e6 * weights * prob / (weights @ prob)
        b = LeastSquares().maximize(mean, regressors, positives, None, 200).params
        values = {
            "UPOL": of_total(special.expit(regressors @ a), np.exp(regressors @ b), a[1], b[1]),
            "UPO": of_total(prob, mean, -h, -1) * float(weights @ np.exp(z)),
        }
    first, second = values.values()
    shares = {
        "percent": 100 * (first - second) / second,
        "percent_positive": 100 * float(weights @ prob),
    }
    return {**values, "bias": first - second, **shares}


def bias_grid(
    design: DesignName = "log",
    *,
    h: float | Sequence[float] = (0.5, 1, 2, 3, 5, 10),
    intercept: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """Population biases: MBM - PO under the "log" design, and UPOL - UPO under the "nominal" one.

    The defaults give Tables 2.1 and 4.1 of the dissertation.

    Returns
    -------
    DataFrame
        Indexed by (intercept, h), with the two elasticities, bias, percent (of the second) and
        percent_positive.
    """
    check_choice("design", design, DesignName)
    if intercept is None:
        intercept = (-10, -5, -3, -1, 0, 1, 3, 5, 10) if design == "log" else 3
    cells = list(itertools.product(np.atleast_1d(intercept), np.atleast_1d(h)))
    index = pd.MultiIndex.from_tuples(cells, names=["intercept", "h"])
    return pd.DataFrame([_population(design, weight, c) for c, weight in cells], index=index)


# Table 2.2's shares and Table 2.3's coefficients: level -> (share, part one, part two).
_BEER_FACTORS = {
    "race": {
        "white": (0.53, 0, 0),
        "black": (0.21, -0.497, -0.00949),
        "hispanic": (0.22, -0.186, -0.329),
        "other": (0.04, -0.508, -0.249),
    },
    "education": {
        "high school": (0.25, 0, 0),
        "less": (0.16, -0.109, 0.0797),
        "some college": (0.32, 0.0530, -0.238),
        "college": (0.27, 0.194, -0.387),
    },
    "region": {
        "northeast": (0.14, 0, 0),
        "midwest": (0.22, 0.0275, 0.172),
        "south": (0.39, -0.0867, 0.271),
        "west": (0.25, 0.123, 0.182),
    },
    "occupation": {
        "none": (0.16, 0, 0),
        "blue collar": (0.15, 0.490, 0.425),
        "white collar": (0.54, 0.458, 0.0855),
        "service": (0.15, 0.435, 0.192),
    },
}
_BEER_SHAPE = 0.43  # reconciles Table 2.2's mean amount (0.42) with its mean log (-2.64)


def simulate_beer(n: int = 23_743, *, states: int = 35, seed: Seed = None) -> pd.DataFrame:
    """A simulated beer survey, calibrated to the dissertation's Tables 2.2, 2.3 and 3.3.

    No row is a real person. `beer` is ounces of ethanol a day and `price`, which varies by
    `state`, is dollars per ounce of ethanol. The log price has the coefficients -0.532 in part one
    and -0.733 in part two. The other columns are female, married, age, income, family_size, race,
    education, region and occupation, drawn independently.
    """
    check_count("n", n, 1)
    check_count("states", states, 1)
    rng = np.random.default_rng(seed)
    state = rng.integers(states, size=n)
    frame = pd.DataFrame(
        {
            "price": rng.lognormal(0.1877, 0.0808, states)[state],
            "state": state + 1,
            "female": (rng.random(n) < 0.58).astype(int),
            "married": (rng.random(n) < 0.50).astype(int),
            "age": rng.lognormal(3.82, 0.36, n).clip(20, 90).round(),
            "income": rng.lognormal(10.58, 0.92, n).round(),
            "family_size": rng.lognormal(0.82, 0.58, n).round().clip(1, None),
        }
    )
    logs = np.log(frame[["price", "age", "income", "family_size"]].to_numpy())
    slopes = [[-0.532, -0.733], [-0.780, -1.132], [0.219, -0.0411], [-0.0503, -0.150]]
    indexes = np.array([0.598, 2.914]) + logs @ slopes
    indexes += frame[["female", "married"]].to_numpy() @ [[-1.091, -1.258], [-0.166, -0.276]]
    for name, levels in _BEER_FACTORS.items():
        table = np.array(list(levels.values()))
        codes = rng.choice(len(table), n, p=table[:, 0])
        if name == "region":  # states are dealt to regions in proportion
            codes = np.searchsorted(np.cumsum(table[:, 0]), (state + 0.5) / states)
        frame[name] = pd.Categorical.from_codes(codes, list(levels))
        indexes += table[codes, 1:]
    noise = rng.gamma(_BEER_SHAPE, np.exp(-special.digamma(_BEER_SHAPE)), n)  # its log has mean 0
    drinks = rng.random(n) < special.expit(indexes[:, 0])
    frame.insert(0, "beer", np.where(drinks, np.exp(indexes[:, 1]) * noise, 0.0))
    return frame
