"""A column that repeats others up to single precision is collinear, as it is in double."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from counts import EntryExit
from selection import Heckman
from tests.counts.fees import fee_panel
from tests.twopart.panels import state_panel
from twopart import CollinearityError, OnePart, Tobit, TwoPart

RNG = np.random.default_rng(0)
DOUBLE = state_panel(900).assign(
    age=lambda d: RNG.uniform(20, 60, 12)[d.state] + 1.1 * d.year,
    cost=lambda d: RNG.uniform(0.9, 1.1, 12)[d.state] * 1.03**d.year,
    total=lambda d: d.price + 0.3 * d.months,
    wage=lambda d: (d.price + d.freight).where(d.y > 0),
)
SINGLE = DOUBLE.astype(dict.fromkeys(["age", "cost", "total", "price", "months"], "float32"))
WIDENED = SINGLE.astype(dict.fromkeys(SINGLE.select_dtypes("float32"), float))
CASES = [
    (OnePart, "y ~ price + age | state + year", "age"),
    (TwoPart, "y ~ price + np.log(cost) | state + year", "np.log(cost)"),
    (TwoPart, "y ~ price + months + x + total | state", "total"),
    (Tobit, "y ~ C(state) + C(year) + price + age", "age"),
    (OnePart, "y ~ price + months + total + x", "total"),
]


@pytest.mark.parametrize("data", [SINGLE, WIDENED], ids=["float32", "widened"])
@pytest.mark.parametrize(("model", "formula", "column"), CASES)
def test_it_is_refused_or_omitted(model, formula, column, data):
    with pytest.raises(CollinearityError) as raised:
        model.from_formula(formula, data)
    assert column in str(raised.value) and "'x'" not in str(raised.value)
    found, expected = (
        model.from_formula(formula, own, collinear="drop").fit() for own in (data, DOUBLE)
    )
    assert found.omitted == expected.omitted and column in found.omitted[0]
    assert_allclose(found.params, expected.params, rtol=1e-4)
    assert_allclose(found.predict(data), expected.predict(), rtol=1e-5)
    if "x" in formula:
        assert_allclose(found.get_margeff("x").params, expected.get_margeff("x").params, rtol=1e-5)


def test_the_other_families_see_it_too():
    with pytest.raises(CollinearityError, match="'total' is a linear combination"):
        Heckman.from_formula("wage ~ price + months + total", SINGLE, "~ x + tax")
    panel = fee_panel()
    panel = panel.assign(noise=RNG.normal(size=len(panel))).eval("both = fee + 0.3 * noise")
    panel = panel.astype({"noise": "float32", "both": "float32"})
    with pytest.raises(CollinearityError, match="'both' is a linear combination"):
        EntryExit.from_formula("firms ~ fee + noise + both", panel, entity="county", time="year")


def test_a_polynomial_in_a_single_precision_date_is_kept():
    """Its columns nearly repeat each other, but they all share the date's rounding."""
    when = (1990 + RNG.integers(360, size=900) / 12).astype("float32")
    data = pd.DataFrame({"y": DOUBLE.y, "when": when, "since": when.astype(float) - 2005})
    raw, centred = (
        OnePart.from_formula(f"y ~ {t} + I({t}**2) + I({t}**3)", data, collinear="drop").fit()
        for t in ("when", "since")
    )
    assert not raw.omitted
    assert_allclose(raw.predict(), centred.predict(), rtol=1e-6)


def test_small_variation_within_levels_is_kept():
    data = SINGLE.assign(age=(DOUBLE.age + 1e-3 * DOUBLE.x).astype("float32"))
    found, expected = (
        OnePart.from_formula(f"y ~ {name} | state + year", data).fit() for name in ("age", "x")
    )
    assert_allclose(1e-3 * found.params["age"], expected.params["x"], rtol=1e-2)
