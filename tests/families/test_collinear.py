"""Omitting redundant columns, against designs that were reduced by hand."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from counts import EntryExit
from selection import Heckman
from tests.families.models import build, clean, fit
from twopart import (
    CollinearityError,
    MissingDataError,
    SeparationError,
    SpecificationError,
    SpecificationWarning,
    TwoPart,
    load,
    simulate_beer,
)

CELLS = "income + C(flag) * C(region)"
EMPTY = "C(flag)[T.1]:C(region)[T.west]"


@pytest.fixture(scope="module")
def data():
    """Simulated rows in which nobody in the west has the flag."""
    frame = clean()
    frame.loc[frame.region == "west", "flag"] = 0
    return frame.assign(state=frame.unit % 8, coast=frame.unit % 8 < 3)


@pytest.fixture(scope="module")
def cells(data):
    return fit("TwoPart", data, CELLS, collinear="drop")


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_an_empty_cell_is_omitted_and_never_predicted(data, name):
    with pytest.raises(CollinearityError, match="collinear='drop'"):
        build(name, data, CELLS)
    res = fit(name, data, CELLS, collinear="drop")
    hand = fit(name, data, "C(flag) + C(region) + I(flag * (region == 'north')) + income")
    assert_allclose(res.params, hand.params, atol=1e-6)
    assert_allclose(res.bse, hand.bse, rtol=1e-5)
    assert {column.partition(".")[2] for column in res.omitted} == {EMPTY}
    assert res.omitted[0] in " ".join(res.summary().notes)
    assert res.df_model == hand.df_model
    for ask in (
        lambda r: r.get_margeff("income", at="mean"),
        lambda r: r.counterfactual({"flag": 1}, where="region != 'west'"),
    ):
        assert_allclose(ask(res).summary_frame(), ask(hand).summary_frame(), rtol=1e-3, atol=1e-6)
    with pytest.raises(CollinearityError, match="not estimable"):
        res.counterfactual({"flag": 1})
    for remove in (False, True):
        res.save(file := io.BytesIO(), remove_data=remove)
        file.seek(0)
        back = load(file)
        assert back.omitted == res.omitted
        assert_allclose(back.predict(data), hand.predict(data), atol=1e-6)
        with pytest.raises(CollinearityError, match=r"not estimable.*T\.west"):
            back.predict(data.assign(flag=1))


def test_only_estimable_effects_are_given(cells):
    with pytest.warns(SpecificationWarning, match=r"'flag', 'region\[T.west\]'"):
        assert set(cells.get_margeff().params.index) == {"income", "region[T.north]"}
    assert len(cells.get_margeff("region", atexog={"flag": 0})) == 2
    with pytest.raises(CollinearityError, match="No effect is given for 'flag'"):
        cells.get_margeff("flag")


def test_trends_and_nested_factors_keep_their_dummies_coded(data):
    right = "C(coast) + C(state) + C(year) + C(state):year + income + offset(far / 9)"
    res = fit("TwoPart", data, right, collinear="drop")
    assert res.omitted[:2] == ["extensive.C(state)[T.7]", "extensive.C(state)[7]:year"]
    trends = " + ".join(f"I((state == {s}) * year)" for s in range(7))
    hand = fit("TwoPart", data, f"C(state) + C(year) + {trends} + income + offset(far / 9)")
    assert_allclose(res.predict(data), hand.predict(), rtol=1e-7)
    for at in ("overall", "mean"):
        ours, theirs = (r.get_margeff("income", at=at).summary_frame() for r in (res, hand))
        assert_allclose(ours, theirs, rtol=1e-5)
    assert len(res.model._problem.equations["intensive"].matrix.dummies) == 6 + 7 + 7
    with pytest.raises(CollinearityError, match="not estimable"):
        res.predict(data.assign(coast=True))
    with pytest.raises(SpecificationError, match="omitted as collinear"):
        res.t_test_pairwise("intensive.C(state)")


def test_a_price_that_the_dummies_span_has_no_elasticity():
    survey = simulate_beer(2500, seed=1)
    survey = survey[survey.state.isin(survey.state.value_counts().index[:8])]
    survey = survey.assign(price=survey.groupby("state", observed=True).price.transform("mean"))
    res = TwoPart.from_formula(
        "beer ~ price + age + C(state)", survey, family="gamma", collinear="drop"
    ).fit()
    assert res.omitted == ["extensive.price", "intensive.price"]
    for ask in (res.elasticity, res.elasticities, lambda: res.arc_elasticity(percent=5)):
        with pytest.raises(CollinearityError, match="not estimable"):
            ask()
    assert len(res.get_margeff("age", at="mean")) == 1


def test_the_methods_swap_the_price_beside_an_omitted_column(data):
    options = {"price": "income", "market": "unit"}
    res = fit("TwoPart", data, CELLS, collinear="drop", **options)
    hand = fit(
        "TwoPart", data, "C(flag) + C(region) + I(flag * (region == 'north')) + income", **options
    )
    assert_allclose(res.elasticities().params, hand.elasticities().params, rtol=1e-6)
    assert_allclose(res.elasticities().bse, hand.elasticities().bse, rtol=1e-6)


@pytest.fixture(scope="module")
def unseen():
    """The cell has rows, but none of them buys or is selected."""
    frame = clean()
    cell = (frame.flag == 1) & (frame.region == "west")
    frame.loc[cell, ["spend", "access"]] = 0
    return frame, cell


def test_a_column_that_is_redundant_among_buyers_stops_the_means(unseen):
    frame, cell = unseen
    options = {"extensive": "income", "collinear": "drop", "price": "income"}
    with pytest.warns(SpecificationWarning, match=f"amount in {cell.sum()} rows"):
        res = fit("TwoPart", frame, CELLS, **options)
    assert res.omitted == [f"intensive.{EMPTY}"]
    for ask in (
        res.predict,
        res.get_margeff,
        lambda: res.elasticity("MBM"),
        lambda: res.predict(frame),
    ):
        with pytest.raises(CollinearityError, match="not estimable"):
            ask()
    assert np.isfinite(res.predict(which="prob")).all()
    rest = fit("TwoPart", frame, CELLS, subset=~cell, **options)
    assert_allclose(res.predict(frame[~cell], "conditional"), rest.predict(which="conditional"))


def test_a_column_that_is_redundant_among_the_selected_leaves_rows_unknown(unseen):
    frame, cell = unseen
    res = Heckman.from_formula(f"wage ~ {CELLS}", frame, "access ~ far", collinear="drop").fit()
    assert res.predict().isna().equals(cell)
    assert np.isfinite(res.counterfactual({"income": 2}).params).all()
    with pytest.raises(MissingDataError, match="omitted as collinear"):
        res.counterfactual(access="everyone")


def test_the_remedy_for_a_separated_cell_works(unseen):
    frame, cell = unseen
    with pytest.raises(SeparationError, match="leave those rows out and pass collinear='drop'"):
        fit("TwoPart", frame, CELLS, collinear="drop")
    assert fit("TwoPart", frame, CELLS, subset=~cell, collinear="drop").converged


def test_a_forecast_into_an_empty_cell_is_refused(data):
    res = fit("EntryExit", data, CELLS, collinear="drop")
    future = data[data.year == 2007].assign(year=2008)
    assert np.isfinite(res.forecast(exog=future).mean).all()
    with pytest.raises(CollinearityError, match="not estimable"):
        res.forecast(exog=future.assign(flag=1))


def test_arrays_lose_their_last_redundant_column(data):
    x = np.column_stack([np.ones(len(data)), data.income, data.far, data.income - 2 * data.far])
    panel = {"entity": data.unit.to_numpy(), "time": data.year.to_numpy()}
    for make in (
        lambda x, **o: TwoPart(data.spend.to_numpy(), x, family="gamma", **o),
        lambda x, **o: EntryExit(data.stores.to_numpy(), x, x[:, :1], **panel, **o),
        lambda x, **o: Heckman(data.wage.to_numpy(), x[:, :2], x, **o),
    ):
        assert_allclose(make(x, collinear="drop").fit().params, make(x[:, :3]).fit().params)
    res = TwoPart(data.spend.to_numpy(), x, family="gamma", collinear="drop").fit()
    assert_allclose(res.predict(x), res.predict())
    with pytest.raises(SpecificationError, match="collinear='omit' is unknown"):
        TwoPart(data.spend, pd.DataFrame(x), collinear="omit")
