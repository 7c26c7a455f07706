"""Simulated rows, awkward ways to split them, and how two answers are compared."""

import functools
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from twopart import Tax, TwoPart

ROWS = 2400
FORMULA = "y ~ price + age + male + region + offset(np.log(months))"
# One row; no rows; only gaps; only zero weights; and levels that the others lack.
AWKWARD = (0, 1, 100, 100, 140, 150, 1300, ROWS)
PLAIN = (0, 1000, ROWS)


@functools.cache
def rows():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(20, 80, ROWS),
            "region": np.repeat(["west", "east", "north"], ROWS // 3),
            "state": rng.integers(24, size=ROWS),
            "year": rng.integers(5, size=ROWS),
            "home": rng.integers(520, size=ROWS),
            "male": rng.integers(2, size=ROWS),
            "months": rng.uniform(1, 2, ROWS),
            "tax": rng.uniform(0.1, 0.3, ROWS),
            "w": rng.uniform(0.5, 2, ROWS) * np.linspace(1, 9, ROWS),
        }
    )
    frame["zone"] = frame["state"] // 4
    frame["price"] = rng.uniform(1, 3, ROWS) + frame["state"] / 24
    buys = rng.random(ROWS) < 0.95 - 0.17 * frame["price"]
    mean = np.exp(1 - 0.3 * frame["price"] + 0.01 * frame["age"] + 0.2 * frame["male"])
    frame["y"] = buys * rng.gamma(5, mean * frame["months"])
    frame["visits"] = buys * (1 + rng.negative_binomial(2, 1 / (1 + mean)))
    frame.loc[100:139, "age"] = np.nan
    frame.loc[140:149, "w"] = 0.0
    return frame


def split(frame, cuts=PLAIN):
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in pairwise(cuts)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def both(formula=FORMULA, frame=None, cuts=PLAIN, fit=None, **options):
    """The results on Dask and on pandas."""
    frame = rows() if frame is None else frame
    models = [TwoPart.from_formula(formula, d, **options) for d in (split(frame, cuts), frame)]
    return [model.fit(**fit or {}) for model in models]


def assert_same(ours, theirs):
    """To 1e-8, with the same words around the numbers."""
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, rtol=1e-8, atol=1e-13)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-8, atol=1e-13)
    assert ours.nobs == theirs.nobs
    if hasattr(theirs, "llf"):
        assert str(ours.summary()) == str(theirs.summary())
        assert_allclose(ours.llf, theirs.llf, rtol=1e-10)
        return
    scale = np.outer(theirs.bse, theirs.bse) + 1e-13
    assert_allclose(ours.cov_params() / scale, theirs.cov_params() / scale, atol=1e-8)
    assert (ours.title, ours.notes, ours.places) == (theirs.title, theirs.notes, theirs.places)
    assert np.array_equal(ours.df, theirs.df)


SALES = {"tax": 0.5, "quantity": 100}
QUESTIONS = {
    "UPO by group": lambda r: r.elasticity("UPO", by="region"),
    "among buyers": lambda r: r.elasticity(which="conditional", covariates="fixed"),
    "five methods": lambda r: r.elasticities(),
    "bias test": lambda r: r.bias_test(),
    "other markets": lambda r: r.elasticity("UPOL", market="zone"),
    "arc": lambda r: r.arc_elasticity(percent=10),
    "effects": lambda r: r.get_margeff(split=True),
    "effects by cell": lambda r: r.get_margeff(
        "price", method="eyex", by=["male", "region"], covariates="sampled"
    ),
    "margins in total": lambda r: r.margins({"price": [1.5, 2]}, by="male", total=True),
    "counterfactual": lambda r: r.counterfactual(
        {"price": lambda d: d.price + d["tax"]}, where="age > 79", by=lambda d: d.year > 2
    ),
    "mean": lambda r: r.get_prediction(average=True),
    "curve": lambda r: r.demand_curve([1.5, 2.5]),
    "linear revenue": lambda r: r.tax_revenue(increase=0.1, **SALES),
    "revenue": lambda r: r.tax_revenue(increase=0.1, method="predicted", **SALES),
    "reform": lambda r: r.tax_reform(
        Tax(specific="tax", vat=0.2), Tax(specific=0.3, vat=0.2), by="male", population=1e6
    ),
}
