"""What a control function refuses or warns of, and the sound analyses that it leaves alone."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard

import twopart
from tests.twopart.panels import state_panel
from tests.twopart.real import load
from twopart import (
    InferenceWarning,
    OnePart,
    SpecificationError,
    SpecificationWarning,
    SurveyDesign,
    TwoPart,
)

DATA = state_panel(1200).eval("female = w // 1.2")
RISE = {"price": lambda rows: rows.price + 0.1}


def fit(formula="y ~ price + x", data=DATA, instruments="tax", **options):
    return OnePart.from_formula(formula, data, instruments=instruments).fit(**options)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("others", "expression"),
    [
        ("female", "price * female"),
        ("x", "price * female"),
        ("x", "price * x"),
        ("x", "price ** 2"),
        ("x", "log(price)"),
        ("female", "log(price) * female"),
        ("w", "price * log(w)"),
    ],
)
def test_a_ready_made_function_of_the_price_is_refused_with_a_remedy(others, expression, dtype):
    data = DATA.assign(made=DATA.eval(expression).astype(dtype))
    with pytest.raises(SpecificationError, match="would take it for exogenous") as raised:
        fit(f"y ~ price + {others} + made", data)
    term = re.search(r"replace made with (.*)\.$", str(raised.value))[1]
    written = f"I({expression.replace('log', 'np.log')})"
    found, expected = (fit(f"y ~ price + {others} + {own}", data) for own in (term, written))
    assert_allclose(found.predict(), expected.predict(), rtol=1e-5)


@pytest.mark.parametrize("cov_type", [None, "cluster"])
@pytest.mark.parametrize(
    ("formula", "instruments"),
    [("y ~ price + x", "C(state)"), ("y ~ price + x | state + year", "reform")],
)
def test_instruments_within_one_cluster_have_no_f(formula, instruments, cov_type, tmp_path):
    data = DATA.assign(reform=1.0 * (DATA.state == 3) * (DATA.year >= 2))
    data["price"] += data.reform
    with pytest.warns(InferenceWarning, match="strength of the instruments cannot be measured"):
        results = fit(formula, data, instruments, cov_type=cov_type, cov_kwds={"groups": "state"})
    assert np.isnan(results.first_stage_f)
    assert "cannot be measured" in " ".join(results.elasticity().notes)
    assert np.isnan(results.bse["price"]) == (instruments == "reform")
    assert results.get_robustcov_results("HC0").first_stage_f > 23
    results.save(tmp_path / "fit", remove_data=True)
    assert "cannot be measured" in " ".join(str(twopart.load(tmp_path / "fit").summary()).split())


@pytest.mark.parametrize(
    "rows",
    [
        DATA.assign(price=DATA.price + 0.2),
        DATA.assign(price=2.5),
        DATA.assign(tax=DATA.tax + 0.2),
        DATA.iloc[[5]].assign(price=3.0),
        {"price": [2.0, 3.0], "tax": [1.5] * 2, "x": [0.0] * 2},
        pd.concat([DATA, DATA.assign(price=DATA.price + 0.2)], ignore_index=True),
        DATA.query("x > 0").reset_index(drop=True).eval("price = 1.1 * price"),
        state_panel(1200).reindex(range(-5, 1200), method="bfill").eval("tax = tax + 1"),
    ],
)
def test_predictions_at_changed_prices_name_counterfactual(rows):
    results = fit()
    for predict in (results.predict, results.get_prediction):
        with pytest.warns(SpecificationWarning, match=r"use counterfactual\(\)"):
            predict(rows)


def test_predictions_for_observed_rows_are_quiet():
    results = TwoPart.from_formula("y ~ price + x", DATA[:800], instruments="tax", family="poisson")
    results = results.fit()
    assert_allclose(results.predict(DATA)[:800], results.predict())
    assert_allclose(results.predict(DATA[:800].astype({"x": "float32"})), results.predict(), 1e-6)
    held_out = DATA[800:]
    assert_allclose(results.predict(held_out.reset_index(drop=True)), results.predict(held_out))
    assert results.counterfactual(RISE).estimate < 0


@pytest.mark.parametrize(("side", "name"), [("lower", "floor"), ("upper", "ceiling")])
def test_prices_at_a_limit_warn(side, name):
    data = DATA.assign(price=DATA.price.clip(**{side: DATA.price.median()}))
    with pytest.warns(SpecificationWarning, match=f"50% of the rows have 'price' at a {name}"):
        results = fit(data=data)
    assert f"at a {name}" in " ".join(str(results.summary()).split())


def test_one_large_market_is_no_floor():
    market = (4 * DATA.state + DATA.year).clip(lower=15)
    data = DATA.assign(**DATA.groupby(market)[["price", "tax"]].transform("mean"))
    data.loc[market == 15, ["price", "tax"]] = [1.9, 1.0]
    assert data.price.min() == 1.9 and fit(data=data).converged


@pytest.mark.parametrize(
    ("name", "formula", "endogenous", "instruments"),
    [
        ("card", "wage ~ educ + exper + expersq + black + smsa + south", "educ", "motheduc"),
        ("mroz", "hours ~ nwifeinc + educ + exper + expersq + kidslt6", "nwifeinc", "huseduc"),
        ("fertil2", "children ~ educ + age + agesq + urban", "educ", "frsthalf"),
    ],
)
def test_textbook_studies(name, formula, endogenous, instruments):
    """Only the years of school in Botswana, of which a fifth are zero, sit at a floor."""
    with twopart.base.exceptions.collected_warnings() as said:
        data = load("wooldridge", name)
        OnePart.from_formula(formula, data, endogenous=endogenous, instruments=instruments).fit()
    assert ["floor of 0" in str(warning) for warning in said] == [True] * (name == "fertil2")


def test_a_product_with_an_absorbed_column_is_refused():
    with pytest.raises(SpecificationError, match=r"replace made with I\(price \* year\)"):
        fit("y ~ price + made | year", DATA.eval("made = price * year"))


def test_a_ratio_is_refused_with_a_remedy():
    with pytest.raises(SpecificationError, match=r"as in I\(price / x\)"):
        fit("y ~ price + w + cheap", DATA.eval("cheap = price / w"))
    assert fit("y ~ price + w + I(price / w)").converged


@pytest.mark.parametrize(
    "made", [(DATA.price**2).round(2), (DATA.price - 2.5).clip(0), 1.0 * (DATA.price > 2.5)]
)
def test_a_rounded_or_piecewise_function_warns(made):
    with pytest.warns(SpecificationWarning, match="'made' is nearly a function"):
        OnePart.from_formula("y ~ price + made", DATA.assign(made=made), instruments="tax")


@pytest.mark.parametrize(
    "price",
    [
        DATA.price.clip(2.5).mask(DATA.index == 0, 2.4),
        DATA.price.clip(2.45 + 0.03 * DATA.year),
        DATA.price.clip(2.5) * DATA.w / DATA.w,
    ],
)
def test_floors_as_real_data_have_them(price):
    with pytest.warns(SpecificationWarning, match="have 'price' at a floor of 2"):
        OnePart.from_formula("y ~ price", DATA.assign(price=price), instruments="tax")


def test_a_tax_that_is_almost_all_in_one_state_has_no_f():
    data = DATA.assign(z=(DATA.year >= 2) * np.where(DATA.state == 3, 50.0, DATA.state > 7))
    with pytest.warns(InferenceWarning, match="cannot be measured"):
        results = fit("y ~ price | state + year", data, "z", cov_kwds={"groups": "state"})
    assert np.isnan(results.first_stage_f)


def test_replicate_weights_show_an_instrument_within_one_cluster():
    signs = hadamard(8)[1:7][DATA.state // 2] * np.where(DATA.state % 2, 1, -1)[:, None]
    survey = SurveyDesign(weights=np.ones(1200), replicates=1 + 0.5 * signs, method="fay", rho=0.5)
    model = partial(OnePart.from_formula, "y ~ price + x", DATA, survey=survey)
    assert model(instruments="tax").fit().first_stage_f > 23
    with pytest.warns(InferenceWarning, match="cannot be measured"):
        assert np.isnan(model(instruments="I(state == 3)").fit().first_stage_f)


def test_later_years_of_the_same_states_are_no_what_if():
    states = load("Ecdat", "Cigar").eval("price = price / cpi").eval("nearby = pimin / cpi")
    early, late = (part.reset_index(drop=True) for _, part in states.groupby(states.year > 77))
    results = OnePart.from_formula("sales ~ price | state", early, instruments="nearby").fit()
    assert results.predict(late).notna().all()
