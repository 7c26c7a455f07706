"""Absorbed effects in randomly drawn, awkward designs equal dummies.

A longer run of the same comparison is `benchmarks/awkward_designs.py`.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from twopart import OnePart, TwoPart

FACTORS = [
    ["state", "region"],  # nested
    ["region", "state"],
    ["state", "year", "region"],
    ["decade", "year", "state"],
    ["state", "postcode"],  # duplicated
    ["state", "postcode", "year"],
    ["state", "year"],
    ["state", "region_year", "year"],
]
CLUSTERS = [None, "state", "region", "industry", ["state", "industry"], ["state", "year"]]


def draw(seed):
    """Simulated rows, the factors to absorb, the model and its covariance."""
    rng = np.random.default_rng(seed)
    model = TwoPart if seed % 2 else OnePart
    factors = FACTORS[seed // 2 % len(FACTORS)]
    n = 700
    state = rng.integers(12, size=n)
    year = rng.integers(4, size=n)
    if rng.random() < 0.4:  # the later states are seen only in later years
        year += 4 * (state >= 6)
    data = pd.DataFrame({"state": state, "year": year, "industry": rng.integers(15, size=n)})
    data["x"] = rng.normal(size=n)
    data["price"] = rng.uniform(1, 3, n) + 0.1 * state
    data["w"] = rng.uniform(0.2, 3, n)
    mean = np.exp(1 + 0.3 * data.x - 0.4 * data.price + rng.normal(0, 0.3, 12)[state])
    data["y"] = (rng.random(n) < 0.55) * rng.gamma(2, mean) * 10.0 ** rng.integers(-3, 4)
    if model is OnePart and rng.random() < 0.5:  # singletons, for which part one has no dummy
        data.loc[:2, ["state", "y"]] = np.column_stack([[12, 13, 14], data.y.max() * rng.random(3)])
    data["region"] = data.state.clip(upper=11) // 2
    data["postcode"] = (7 * data.state + 3) % 17
    data["decade"] = data.year // 2
    data["region_year"] = data.region // 3 * 10 + data.year
    regressors = "price + x"
    if rng.random() < 0.5:
        data["size"] = rng.uniform(20, 60, 17)[data.state] + 0.1 * data.year * ("year" in factors)
        data = data.astype(dict.fromkeys(["x", "price", "size"], "float32"))
        regressors += " + size"
    options = {"collinear": "drop", "weights": "w" if rng.random() < 0.5 else None}
    options |= {"family": "poisson"} if model is TwoPart else {}
    groups = CLUSTERS[rng.integers(len(CLUSTERS))]
    if groups is None:
        fit = {"cov_type": "HC1" if rng.random() < 0.5 else "HC0"}
    else:
        fit = {"cov_type": "jackknife", "cov_kwds": {"groups": groups}}
    dummies = " + ".join(f"C({factor})" for factor in factors)
    formulas = f"y ~ {regressors} | {' + '.join(factors)}", f"y ~ {dummies} + {regressors}"
    return [model.from_formula(formula, data, **options).fit(**fit) for formula in formulas]


QUESTIONS = [
    lambda r: r.elasticity(),
    lambda r: r.get_margeff("x"),
    lambda r: r.margins(),
    lambda r: r.margins(covariates="fixed"),
    lambda r: r.counterfactual({"price": lambda d: d.price + 0.1}, covariates="fixed"),
]


def compare(seed):
    with warnings.catch_warnings(record=True) as said:
        warnings.filterwarnings("always", "Two-way clustering")
        absorbed, dummies = draw(seed)
        repaired = bool(said)  # which changes every entry of the dummies' covariance
        answers = [(question(absorbed), question(dummies)) for question in QUESTIONS]
        errors = [(found.bse, expected.bse) for found, expected in answers]
    assert all("negative variance" in str(warning.message) for warning in said)
    names = absorbed.params.index
    assert absorbed.converged and dummies.converged
    assert not any("size" in name for name in names)
    assert absorbed.df_resid == dummies.df_resid
    assert_allclose(absorbed.params, dummies.params[names], rtol=1e-7)
    assert_allclose(absorbed.predict(), dummies.predict(), rtol=1e-7)
    if not repaired:
        assert_allclose(absorbed.bse, dummies.bse[names], rtol=1e-6)
    for found, expected in answers:
        assert_allclose(found.params, expected.params, rtol=1e-6)
    for found, expected in errors:
        assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("seed", range(32))
def test_absorbed_effects_equal_dummies(seed):
    compare(seed)
