"""Yes-or-no answers and ids, in the files that agencies ship."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from selection import Heckman, OrderedProbitSelection, PriceMixture, ProbitSelection
from tests.selection.conftest import build, make_survey
from twopart.base.exceptions import DataError, SpecificationWarning

pyreadstat = pytest.importorskip("pyreadstat")
SURVEY = make_survey(400)[["use", "level", "amount", "access", "price", "age", "contacts"]]
CODED = SURVEY.assign(use=2 - SURVEY.use, access=2.0 - SURVEY.access)


def fit(data, kind=ProbitSelection, outcome="use", indicator="access"):
    return kind.from_formula(f"{outcome} ~ price", data, f"{indicator} ~ age + contacts").fit()


def text_of(results):
    return " ".join(str(results.summary()).split())


def through(kind, data, folder, labels=None):
    path = str(folder / f"survey.{kind}")
    labelled = dict.fromkeys(["use", "access"], labels) if labels else {}
    if kind == "xpt":
        pyreadstat.write_xport(data, path, file_format_version=5)
        return pd.read_sas(path, encoding=None)
    if kind == "sav":
        pyreadstat.write_sav(data, path, variable_value_labels=labelled)
        return pd.read_spss(path)
    data.to_stata(path, write_index=False, value_labels=labelled)
    return pd.read_stata(path)


@pytest.fixture(scope="module")
def right():
    return fit(SURVEY).params


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(("yes", "no"), [("Yes", "No"), ("1. YES", "2. NO"), ("Yes, I do", "No")])
def test_labelled_answers_model_the_yes(right, tmp_path, kind, yes, no):
    data = through(kind, CODED, tmp_path, {1: yes, 2: no})
    for model in (ProbitSelection, OrderedProbitSelection):
        res = fit(data, model)
        assert_allclose(res.params, right)
        assert f"selection: P(access = {yes}). outcome: P(use = {yes})." in text_of(res)


@pytest.mark.parametrize("kind", ["dta", "sav", "xpt"])
def test_ones_and_twos_are_refused_with_a_remedy(right, tmp_path, kind):
    data = through(kind, CODED, tmp_path)
    with pytest.raises(DataError, match=r"write I\(access == 1\)"):
        fit(data)
    with pytest.raises(DataError, match=r"write I\(use == 1\)"):
        fit(data, indicator="I(access == 1)")
    res = fit(data, outcome="I(use == 1)", indicator="I(access == 1)")
    assert_allclose(res.params, right)


def test_answers_in_a_sas_file(right, tmp_path):
    words = SURVEY.assign(use=SURVEY.use.map({0: "N", 1: "Y"}).fillna(""))
    for data in (SURVEY, words):
        assert_allclose(fit(through("xpt", data, tmp_path)).params, right)


@pytest.mark.parametrize("labels", [("no", "yes"), ("FALSE", "TRUE"), ("0", "1"), (0, 1)])
def test_plain_answers(right, labels):
    text = SURVEY[["use", "access"]].apply(lambda column: column.map(dict(enumerate(labels))))
    for kind in (object, "category", pd.CategoricalDtype(labels[::-1], ordered=True)):
        assert_allclose(fit(SURVEY.assign(**text.astype(kind))).params, right)


@pytest.mark.parametrize("model", [OrderedProbitSelection, Heckman])
def test_ones_and_twos_as_amounts_warn(model):
    with pytest.warns(SpecificationWarning, match="1 = Yes and 2 = No"):
        model.from_formula("use ~ price", SURVEY.assign(use=CODED.use), "access ~ contacts")


@pytest.mark.parametrize("labels", [[1, 2], ["Smoker", "Non-smoker"], ["Has", "Does not have"]])
def test_an_order_that_ends_in_no_warns(labels):
    for name in ("use", "access"):
        codes = (CODED[name] - 1).fillna(-1).astype(int)
        column = pd.Categorical.from_codes(codes, labels, ordered=True)
        with pytest.warns(SpecificationWarning, match=f"'{name}'"):
            res = fit(SURVEY.fillna({"use": SURVEY.age % 2}).assign(**{name: column}))
        assert f"P({name} = {labels[1]})" in text_of(res)


def test_order_of_categories():
    labels = ["Never", "Not often", "Weekly", "Daily"]
    level = pd.Categorical.from_codes(SURVEY.level.fillna(-1).astype(int), labels, ordered=True)
    res = fit(SURVEY.assign(level=level), OrderedProbitSelection, "level")
    assert "P(level > Never)" in text_of(res)
    assert " < ".join(labels) in text_of(res)
    backwards = SURVEY.assign(level=level.reorder_categories(labels[::-1]))
    with pytest.warns(SpecificationWarning, match="runs from 'Daily' up to 'Never'"):
        fit(backwards, OrderedProbitSelection, "level")


def test_a_third_answer(tmp_path):
    unsure = CODED.assign(use=CODED.use.mask((CODED.age == 30) & (CODED.access == 1), 9))
    data = through("dta", unsure, tmp_path, {1: "Yes", 2: "No", 9: "Refused"})
    with pytest.raises(DataError, match=r"write I\(use == 'Yes'\)"):
        fit(data)
    with pytest.warns(SpecificationWarning, match="'Yes' is taken as no"):
        OrderedProbitSelection.from_formula("use ~ price", data, "access ~ contacts")
    kept = build("use", data, "price", subset="use != 'Refused'").fit()
    assert_allclose(kept.params, fit(SURVEY[unsure.use != 9]).params)


def test_heap_of_codes_in_the_outcome():
    refused = (SURVEY.age > 62) & (SURVEY.access == 1)
    with pytest.warns(SpecificationWarning, match="'amount' is 99"):
        build("amount", SURVEY.assign(amount=SURVEY.amount.mask(refused, 99)), "price")
    with pytest.warns(SpecificationWarning, match="'level' is 99"):
        build("level", SURVEY.assign(level=(5 * SURVEY.level).mask(refused, 99)), "price")


def test_ids_and_zeros_of_a_price_table(tmp_path):
    table = pd.DataFrame(
        {"market": ["north", "North "], "product": "leaf", "price_mean": [5.0, 6.0]}
    ).assign(price_sd=0.0, share_mean=1.0, share_sd=0.0)
    with pytest.warns(SpecificationWarning, match="'north' and 'North '"):
        prices = PriceMixture(table)
    assert_allclose(prices.scaled(2).summary_frame()["mean"], [12, 10])
    path = str(tmp_path / "prices.xpt")
    short = table.assign(market=[0, 1], share_mean=[0.0, 1.0]).set_axis(list("abcdef"), axis=1)
    pyreadstat.write_xport(short, path, file_format_version=5)
    read = pd.read_sas(path, encoding=None).set_axis(table.columns, axis=1)
    with pytest.raises(DataError, match="sum to zero in market 0"):
        PriceMixture(read)
    assert (PriceMixture(read.assign(share_mean=1)).table["price_sd"] == 0).all()


def test_arrays_report_the_rows_that_they_drop():
    h = np.column_stack([np.ones(len(SURVEY)), SURVEY.age, SURVEY.contacts])
    h[[3, 7], 2] = np.nan
    model = Heckman(SURVEY.amount.to_numpy(), h[:, :2], h)
    for res in (model.fit(), model.fit(method="twostep")):
        assert res.dropped.index.tolist() == [3, 7]
        assert "2 rows were dropped" in text_of(res)
