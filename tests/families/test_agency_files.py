"""Real .xpt, .dta and .sav files of simulated data, read as users read them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from selection import PriceMixture
from tests.families.models import build, clean, fit
from twopart import DataError, SpecificationWarning, TwoPart

pyreadstat = pytest.importorskip("pyreadstat")

FAMILIES = ["TwoPart", "ProbitSelection", "EntryExit"]
DATA = clean(50).assign(age=lambda d: (18 + d.index * 7 % 70).to_numpy().clip(max=80))
DATA = DATA.assign(sex=DATA.flag + 1, drinks=DATA.stores * DATA.access, yes=2 - DATA.access)
DATA.loc[[5, 18], "region"] = ""
DATA.loc[[7, 21], "w"] = 0
LABELS = {
    "age": {80: "80 or older"},
    "sex": {1: "Male", 2: "Female"},
    "yes": {1: "Yes", 2: "No"},
    "drinks": {0: "None at all"},
    "kids": {3: "3 or more"},
    "unit": {999: "Unknown"},
}


def through_xpt(frame, folder):
    pyreadstat.write_xport(frame, str(folder / "data.xpt"), file_format_version=5)
    return pd.read_sas(folder / "data.xpt", encoding=None)


@pytest.fixture(scope="module")
def xpt(tmp_path_factory):
    frame = through_xpt(DATA, tmp_path_factory.mktemp("sas"))
    # Whatever this release of pandas does, give the zeros the value that it is known for.
    return frame.replace(0.0, 5.397605346934028e-79)


@pytest.fixture(scope="module", params=["read_stata", "read_spss", "pyreadstat"])
def labelled(request, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("labels") / "data")
    if request.param == "read_stata":
        DATA.to_stata(path, write_index=False, value_labels=LABELS)
        return pd.read_stata(path)
    pyreadstat.write_sav(DATA, path, variable_value_labels=LABELS)
    if request.param == "read_spss":
        return pd.read_spss(path)
    return pyreadstat.read_sav(path, apply_value_formats=True, formats_as_category=False)[0]


@pytest.mark.parametrize("name", FAMILIES)
def test_an_xpt_file_gives_the_fit_of_the_data_written_to_it(name, xpt):
    before = xpt.copy()
    right = "income + flag + region + I(kids > 0)"
    options = {} if name == "EntryExit" else {"weights": "w", "subset": "year > 2000 | kids == 0"}
    ours, truth = (fit(name, data, right, **options) for data in (xpt, DATA))
    pd.testing.assert_series_equal(ours.params, truth.params, rtol=1e-7)
    pd.testing.assert_series_equal(ours.dropped, truth.dropped)
    assert_allclose(ours.predict(xpt), truth.predict(DATA), rtol=1e-7)
    assert "5.4e-79" in str(ours.summary())
    assert "5.4e-79" not in str(truth.summary())
    where = "kids == 0 & region == 'west'"
    assert_allclose(
        ours.counterfactual({"income": 2}, where=where, by=xpt.flag).params,
        truth.counterfactual({"income": 2}, where=where, by="flag").params,
        rtol=1e-6,
    )
    pd.testing.assert_frame_equal(xpt, before)


def test_arrays_and_price_tables_get_their_zeros_back(xpt, tmp_path):
    ours, truth = (
        TwoPart(d.spend.to_numpy(), d[["income", "flag"]].to_numpy(), weights=d.w.to_numpy())
        for d in (xpt, DATA)
    )
    assert_allclose(ours.fit().params, truth.fit().params)
    assert ours.nobs == len(DATA) - 2
    table = pd.DataFrame({"market": ["NY"], "product": "leaf", "p": 5.0, "share": 0.0})
    read = through_xpt(table, tmp_path).rename(columns={"p": "price_mean", "share": "share_mean"})
    with pytest.raises(DataError, match="sum to zero in market 'NY'"):
        PriceMixture(read.assign(price_sd=1.0, share_sd=0.0))


def test_code_written_for_bytes_still_matches(xpt):
    expected = DATA.region.isin(["north", "west"]).sum()
    for subset in (
        "region != b'east'",
        lambda d: d.region != b"east",
        lambda d: d.region.str.decode("ascii") != "east",
        lambda d: d.region != "east",
    ):
        assert build("TwoPart", xpt, "region", subset=subset).nobs == expected
    model = build("TwoPart", xpt.astype({"region": "category"}), "I(region == b'west')")
    assert_allclose(model.exog[:, 1], DATA.region[DATA.region != ""] == "west")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_partly_labelled_number_is_not_turned_into_dummies(name, labelled):
    for right in ("age", "I(age)", "np.log(age)", "I(age * 2)", "bs(age, df=4)", "center(age)"):
        with pytest.raises(DataError, match=r"'age'.*'80 or older'.*convert_categoricals=False"):
            build(name, labelled, right)
    with pytest.raises(DataError, match=r"'age'.*'80 or older'"):
        fit(name, DATA, "age").predict(labelled)


def test_labels_in_an_outcome_and_declared_dummies(labelled):
    with pytest.raises(DataError, match="'None at all'"):
        TwoPart.from_formula("drinks ~ income", labelled)
    with pytest.raises(DataError, match="'None at all'"):
        build("EntryExit", labelled.assign(stores=labelled.drinks), "income")
    for data in (labelled, DATA):
        with pytest.raises(DataError, match="For a yes/no outcome use a binary model"):
            TwoPart.from_formula("yes ~ income", data)
    assert build("TwoPart", labelled, "C(kids) + I(age == '80 or older')").exog.shape[1] == 5


def test_a_categorical_of_numbers_is_questioned(labelled):
    data = labelled.astype({"kids": "category"})
    with pytest.warns(SpecificationWarning, match=r"'3 or more'.*C\(kids\)"):
        build("TwoPart", data, "kids")
    data = data.assign(group=pd.Categorical(DATA.unit % 15 * 1.0))
    with pytest.warns(SpecificationWarning, match="categorical of 15 numbers"):
        build("TwoPart", data, "group")


@pytest.mark.parametrize("name", FAMILIES)
def test_a_condition_must_speak_the_columns_language(name, labelled):
    results = fit(name, labelled, "income")
    for condition in ("sex != 2", "income > 2 & 1 == `sex`", "sex not in [1]", "~sex.isin([2])"):
        with pytest.raises(DataError, match="labels in place of codes"):
            build(name, labelled, "income", subset=condition)
        with pytest.raises(DataError, match="labels in place of codes"):
            results.counterfactual({"income": 2}, where=condition)
    with pytest.raises(DataError, match="labels in place of codes"):
        build(name, labelled, "I((sex == 2) | (income > 2))")
    with pytest.raises(DataError, match="the column holds numbers"):
        build(name, DATA, "income", subset="sex != 'Male'")


def test_a_label_that_no_row_has(labelled):
    data = labelled.astype({"sex": "category"})
    with pytest.raises(DataError, match="Did you mean 'Female'"):
        build("TwoPart", data, "income", subset="sex != 'female'")
    with pytest.warns(SpecificationWarning, match="Did you mean 'west'"):
        build("TwoPart", data, "income", subset="region != 'West'")
    for subset in (data.sex != 2, lambda d: d.sex != 2):
        with pytest.warns(SpecificationWarning, match="true in every row"):
            build("TwoPart", data, "income", subset=subset)
    assert build("TwoPart", data, "income", subset="sex != 'Male'").nobs == np.sum(DATA.sex == 2)
