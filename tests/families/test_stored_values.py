"""Values that a file format or an export has changed: zeros, long ids, signs, years and dates."""

from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from selection import Heckman
from tests.families.models import build, clean, fit
from tests.twopart.panels import state_panel
from twopart import DataError, OnePart, SpecificationWarning, SurveyDesign, TwoPart

DATA = clean(40)
SAS_ZERO = 16.0**-65
LONG = DATA.unit + 2024 * 10**14


def gamma(formula, data, **options):
    return TwoPart.from_formula(formula, data, family="gamma", **options)


@pytest.mark.parametrize("dtype", ["float64", "Float64", "object"])
def test_products_of_a_sas_zero_are_zero(dtype):
    def prepared(data):
        products = {"y": data.access * data.w * data.spend / 365, "x": -data.kids * data.income}
        return data.assign(**products, v=data.w * data.stores).astype({"y": dtype})

    misread = prepared(DATA.astype({"spend": float}).replace(0, SAS_ZERO))
    assert not (misread.y == 0).any()
    ours, truth = (gamma("y ~ I(x < 0)", d, weights="v").fit() for d in (misread, prepared(DATA)))
    assert (ours.nobs, ours.nobs_positive) == (truth.nobs, truth.nobs_positive)
    assert_allclose(ours.params, truth.params)
    assert "any multiple of it, is 0 in 'y', 'x'" in " ".join(str(ours.summary()).split())


def test_values_that_run_down_to_the_size_of_a_sas_zero_are_real():
    data = DATA.assign(p=np.logspace(-100, 0, len(DATA)))
    assert_allclose(gamma("spend ~ np.log(p)", data).exog[:, 1], np.log(data.p))


USES_OF_IDS = {
    "market": lambda d: gamma("spend ~ income", d, market="id"),
    "cluster": lambda d: gamma("spend ~ income", d).fit(cov_kwds={"groups": "id"}),
    "absorbed": lambda d: gamma("spend ~ income | id", d, extensive="income | 0", market="id"),
    "factor": lambda d: gamma("spend ~ C(id)", d, extensive="income"),
    "strata": lambda d: gamma("spend ~ income", d, survey=SurveyDesign(strata="id")),
    "psu": lambda d: gamma("spend ~ income", d, survey=SurveyDesign(psu="id")),
    "random": lambda d: Heckman.from_formula("wage ~ income + (1 | id)", d, "access ~ far"),
    "dask": lambda d: gamma("spend ~ income", dd.from_pandas(d, 2), market="id"),
}


@pytest.mark.parametrize("use", USES_OF_IDS)
def test_long_ids_are_questioned_as_floats_and_pass_as_integers(use):
    with pytest.warns(SpecificationWarning, match=r"'(C\()?id\)?' reach 2024.*2\*\*53") as heard:
        USES_OF_IDS[use](DATA.assign(id=LONG.astype(float)))
    assert len(heard) == 1
    USES_OF_IDS[use](DATA.assign(id=LONG))


def test_a_panels_entities_that_rounding_has_merged():
    with pytest.warns(SpecificationWarning, match="'unit' reach"), pytest.raises(DataError):
        build("EntryExit", DATA.assign(unit=LONG.astype(float)))


def test_ids_in_single_precision():
    with pytest.warns(SpecificationWarning, match="single-precision"):
        USES_OF_IDS["market"](DATA.assign(id=(DATA.unit + 20_240_000).astype(np.float32)))
    for exact in (DATA.unit + 20_240_000.0, 1000.0 * DATA.unit + 20_240_000):
        assert USES_OF_IDS["market"](DATA.assign(id=exact)).fit().df_resid_inference == 39


def test_long_ids_from_a_database_keep_their_digits():
    ours = USES_OF_IDS["cluster"](DATA.assign(id=[Decimal(i) for i in LONG]))
    assert_allclose(ours.bse, USES_OF_IDS["cluster"](DATA.assign(id=DATA.unit)).bse)


@pytest.mark.parametrize("dtype", ["Int64", object])
def test_long_ids_keep_their_digits_beside_a_missing_one(dtype):
    """Only the selected need a group in the outcome equation, so the gap stays in the sample."""
    gap = DATA.index == DATA.access.idxmin()
    ids = LONG.astype(dtype).mask(gap)
    (grouping,) = USES_OF_IDS["random"](DATA.assign(id=ids))._problem.groupings
    assert grouping.levels == sorted(set(LONG))


def test_rounded_ids_get_no_prediction_from_a_neighbours_effect():
    results = OnePart.from_formula("stores ~ income | id", DATA.assign(id=LONG)).fit()
    with pytest.raises(DataError, match="'id' was fitted as integers"):
        results.predict(DATA.assign(id=LONG.astype(float)))


@pytest.mark.parametrize(
    "values",
    [
        ["1.50-", "2.25-", "0.75-", "1.20"],
        ["150-", "225-", "75-", "120"],
        ["1,50+", "2,25-", "0,75-", "1,20+"],
        ["1.50 CR", "2.25 DR", "0.75 CR", "1.20 DR"],
        ["\u20131.5", "\u20132.25", "\u20130.75", "1.2"],
        ["\u20b915", "\u20b922", "\u20b97", "\u20b912"],
    ],
)
def test_signs_and_currencies_do_not_make_numbers_a_factor(values):
    with pytest.raises(DataError, match="'change' is text that looks like numbers"):
        gamma("spend ~ change", DATA.assign(change=np.array(values)[DATA.kids]))


def test_the_advice_on_a_trailing_minus_works():
    text = pd.Series(["1.50-", "2.25- ", "0.75-", "1.20"])
    with pytest.raises(DataError, match="trailing minus") as raised:
        gamma("spend ~ change", DATA.assign(change=text.to_numpy()[DATA.kids]))
    advice = str(raised.value).split("with .str")[1].split(". If")[0]
    assert pd.to_numeric(eval(f"text.str{advice}")).tolist() == [-1.5, -2.25, -0.75, 1.2]


@pytest.mark.parametrize("bands", [["<18", "18-44", "45-64", "65+"], ["0-", "18-", "45-", "65-"]])
def test_age_bands_stay_a_factor(bands):
    assert gamma("spend ~ age", DATA.assign(age=np.array(bands)[DATA.kids])).exog.shape[1] == 4


@pytest.mark.parametrize("name", ["TwoPart", "Heckman"])
def test_a_categorical_of_years_compares_and_computes_as_numbers(name):
    right = "income + I(year > 2004) + np.log(year - 1990)"
    ours, truth = (
        fit(name, data, right, subset="year - 1 > 2000.5")
        for data in (DATA.astype({"year": "category"}), DATA)
    )
    assert_allclose(ours.params, truth.params, rtol=1e-7)
    assert_allclose(
        *(r.counterfactual({"income": 2}, where="year < 2005").params for r in (ours, truth)),
        rtol=1e-7,
    )


def test_the_partition_columns_of_a_parquet_folder(tmp_path):
    data = DATA.assign(day=np.where(DATA.flag, "2020-01-31", "2020-03-31"))
    data.query("year > 2003").to_parquet(tmp_path, partition_cols=["year", "day"], index=False)
    ours, truth = (
        gamma("spend ~ I(year - 2000)", d, subset="year > 2005 & day < '2020-02-01'")
        for d in (dd.read_parquet(tmp_path), data)
    )
    assert_allclose(ours.fit().params, truth.fit().params, rtol=1e-6)


def test_categories_of_words_are_not_compared_alphabetically():
    with pytest.raises(DataError, match="List the categories"):
        gamma("spend ~ income", DATA.astype({"region": "category"}), subset="region > 'east'")


QUARTERS = pd.Series(pd.period_range("2019Q3", periods=8, freq="Q")[DATA.year - 2000])
ENDS = QUARTERS.dt.end_time.dt


@pytest.mark.parametrize(
    "times",
    [
        ENDS.strftime("%Y-%m-%d"),
        ENDS.strftime("%Y-%m").astype("category"),
        ENDS.strftime("%Y-%m-%dT00:00:00Z"),
        QUARTERS.astype(str),
    ],
)
def test_iso_dates_are_a_panels_time(times):
    rows = DATA.year != 2003
    ours, truth = (
        fit("EntryExit", data[rows], "C(year)") for data in (DATA.assign(year=times), DATA)
    )
    assert_allclose(ours.params, truth.params, rtol=1e-6)
    assert_allclose(*(r.forecast(2, exog="last").mean for r in (ours, truth)), rtol=1e-6)
    assert_allclose(ours.flows().to_numpy(), truth.flows().to_numpy(), rtol=1e-6)


@pytest.mark.parametrize(
    ("times", "problem"),
    [
        (ENDS.strftime("%d/%m/%Y"), "do not count periods"),
        (ENDS.strftime("%Y-%m-31"), "'2019-09-31'.* no date"),
        (DATA.year.map(lambda year: f"{year}-{year - 1999:02}"), "months or fiscal years"),
    ],
)
def test_dates_that_could_be_misread_are_refused(times, problem):
    with pytest.raises(DataError, match=problem):
        build("EntryExit", DATA.assign(year=times))


@pytest.mark.parametrize("power", [1, 2, 3, 4])
def test_a_product_of_several_sas_zeros_is_zero(power):
    rows = state_panel(300)
    stored = rows.assign(y=rows.y.where(rows.y > 0, 7 * SAS_ZERO**power))
    assert TwoPart.from_formula("y ~ x", stored).endog.tolist() == rows.y.tolist()
