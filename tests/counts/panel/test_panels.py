import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

from counts import EntryExit
from tests.counts.panels import assert_same_fit, build, fit
from twopart import (
    CollinearityError,
    DataError,
    MissingDataError,
    SpecificationError,
    SpecificationWarning,
)


def through_stata(frame):
    buffer = io.BytesIO()
    frame = frame.assign(year=pd.to_datetime(frame.year.astype(str)))
    frame.to_stata(buffer, write_index=False, convert_dates={"year": "ty"})
    return pd.read_stata(io.BytesIO(buffer.getvalue()))


def with_empty_rows(frame):
    return frame.reindex([-1, *frame.index[:50], -2, *frame.index[50:]])


FRAMES = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "repeated index": lambda d: d.set_axis(d.index % 7),
    "keys in the index": lambda d: d.set_index(["county", "year"]),
    "nullable": lambda d: with_empty_rows(d).convert_dtypes(),
    "arrow": lambda d: with_empty_rows(d).convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "empty rows": with_empty_rows,
    "text ids": lambda d: d.assign(county=d.county.map("{:05}".format), ada=d.ada > 0),
    "categorical keys": lambda d: d.assign(
        county=pd.Categorical(d.county, range(99, -1, -1)), year=pd.Categorical(d.year)
    ),
    "unsigned": lambda d: d.astype({"stores": "uint8", "year": "uint16"}),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),
    "stata": through_stata,
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_as_people_hold_them(panel, fitted, name):
    results = fit(FRAMES[name](panel), "entry")
    assert_same_fit(results, fitted)
    for ask in (
        lambda r: r.counterfactual({"ada": 0}, by="year").bse,
        lambda r: np.sort(r.forecast(2, "last").mean),
        lambda r: np.sort(r.predict(FRAMES[name](panel) if r is results else panel).dropna()),
    ):
        np.testing.assert_allclose(ask(results), ask(fitted), rtol=1e-5, atol=1e-9)


def test_row_wise_results_follow_the_labels_of_shuffled_rows(panel, fitted):
    shuffled = panel.sample(frac=1, random_state=1)
    before = shuffled.copy()
    results = fit(shuffled, "entry")
    for ask in (
        lambda r: r.resid,
        lambda r: r.resid_pearson,
        lambda r: r.flows().exits,
        lambda r: r.simulate(seed=3),
    ):
        pd.testing.assert_series_equal(ask(results).sort_index(), ask(fitted), rtol=1e-5)
    pd.testing.assert_frame_equal(shuffled, before)


TIMES = {
    "periods": pd.period_range("2001Q3", periods=9, freq="Q"),
    "periods of two months": pd.period_range("2001-01", periods=9, freq="2M"),
    "year": pd.date_range("1999-07-01", periods=9, freq="12MS"),
    "quarter": pd.date_range("2000-03-31", periods=9, freq="QE"),
    "month": pd.date_range("2000-01-31", periods=9, freq="BME"),
    "week": pd.date_range("2021-03-01", periods=9, freq="7D", tz="Europe/Paris"),
    "day": pd.Index(pd.date_range("2020-02-25", periods=9).date),
}


@pytest.mark.parametrize("name", TIMES)
def test_periods_and_dates_count_like_integers(panel, name):
    rows = panel.query("year != 1993")
    results = fit(rows.assign(year=TIMES[name][rows.year - 1990]))
    assert_same_fit(results, fit(rows))
    summary = " ".join(str(results.summary()).split())
    assert "60 transitions span gaps, of up to 2 periods" in summary
    assert "periods" in name or f"Rates are per {name}." in summary
    ahead = results.forecast(1, "last").mean
    assert name == "month" or pd.Index([TIMES[name][8]]).astype(str) == ahead.index.levels[
        1
    ].astype(str)
    future = panel.query("year == 1997").assign(year=TIMES[name][8])
    np.testing.assert_allclose(results.forecast(exog=future).mean, ahead)


def test_calendar_codes_are_not_taken_for_periods_in_silence(panel):
    codes = np.array([201909, 201910, 201911, 201912, 202001, 202002, 202003, 202004])
    with pytest.warns(SpecificationWarning, match="YYYYMM codes"):
        build(panel.assign(year=codes[panel.year - 1990]))


def test_a_missing_count_is_a_gap(panel):
    holed = panel.assign(stores=panel.stores.mask(panel.index.isin([0, 11, 23])))
    results = fit(holed)
    assert_same_fit(results, fit(holed.dropna()))
    assert results.dropped.to_dict() == dict.fromkeys([0, 11, 23], "missing stores")
    with pytest.raises(MissingDataError, match=r"3 rows \(0, 11, 23\)"):
        build(holed, missing="raise")


def test_a_row_without_covariates_still_starts_the_next_transition(panel, fitted):
    first = panel.assign(pop=panel["pop"].mask(panel.year == 1990))
    assert_same_fit(fit(first, "entry", missing="raise"), fitted)
    model = build(panel.assign(pop=panel["pop"].mask(panel.index == 3)), "entry")
    whole = fitted.model.loglikeobs(fitted.params)
    np.testing.assert_allclose(model.loglikeobs(fitted.params), np.delete(whole, 2))
    results = model.fit()
    assert results.dropped.to_dict() == {3: "missing pop"}
    assert results.simulate(seed=0)[3] == panel.stores[3]


def test_unbalanced_panels_and_subsets(panel):
    keep = (panel.year - 1990 <= panel.county % 8) | (panel.county > 20)
    results = fit(panel, subset=keep)
    assert_same_fit(results, fit(panel[keep]))
    assert results.nobs == keep.sum() - 60
    assert list(results.dropped.index) == [0, 64, 128]


def test_a_single_series_follows_its_index_or_its_rows():
    counts = np.random.default_rng(0).poisson(3, 63)
    series = pd.DataFrame(
        {"n° of shops": np.convolve(counts, [1, 1, 1, 1], "valid"), "t": range(60)}
    )
    formula = "Q('n° of shops') ~ 1"
    results = EntryExit.from_formula(formula, series, time="t").fit()
    assert (results.cov_type, results.model.endog_names) == ("nonrobust", "n° of shops")
    assert_same_fit(EntryExit.from_formula(formula, series).fit(), results)
    dated = series.set_axis(pd.period_range("2000-01", periods=60, freq="M"))[::-1]
    other = EntryExit.from_formula(formula, dated).fit()
    assert_same_fit(other, results)
    assert list(other.forecast(2).mean.index.astype(str)) == ["2005-01", "2005-02"]


def spoil(panel, column, value):
    return panel.assign(
        **{column: panel[column].astype(object).mask(panel.index.isin([5, 9]), value)}
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("stores", -9, "'stores' is negative in"),
        ("stores", 2.5, "'stores' is fractional in"),
        ("stores", np.inf, "'stores' is infinite in"),
        ("stores", 1e12, "'stores' is above 10,000,000 in"),
        ("stores", "1,200", "'stores' is text that looks like numbers.* in"),
        ("year", None, "time column 'year' is missing in"),
        ("year", np.inf, "'year' is infinite in"),
        ("county", None, "entity column 'county' is missing in"),
    ],
)
def test_bad_values_are_refused_by_row(panel, column, value, message):
    with pytest.raises(DataError, match=rf"{message} 2 rows \(5, 9\)"):
        build(spoil(panel, column, value))


def test_bad_panels_are_refused(panel):
    with pytest.raises(DataError, match=r"2 rows \(9, 480\).*county = 1 and year = 1991"):
        build(pd.concat([panel, panel.loc[[9]]], ignore_index=True))
    with pytest.raises(DataError, match=r"repeated.*entity="):
        build(panel, entity=None)
    with pytest.raises(DataError, match=r"'stores' never changes.*420 rows \(1, 2"):
        build(panel.assign(stores=panel.county))
    with pytest.raises(DataError, match="two dates fall in one period"):
        build(panel.assign(year=pd.Timestamp("2020") + pd.to_timedelta(panel.year - 1990, "h")))
    with pytest.raises(DataError, match="No entity has two counts"):
        build(panel.query("year == 1995"))
    with pytest.raises(DataError, match=r"'year' holds '1990'.*pd.to_numeric"):
        build(panel.astype({"year": str}))
    with pytest.raises(DataError, match="Did you mean 'year'"):
        build(panel, time="yaer")
    with pytest.raises(SpecificationError, match="Pass time="):
        build(panel, time=None)
    with pytest.raises(CollinearityError, match="in the exit rate"):
        build(panel, exit="ada + I(1 - ada)")
