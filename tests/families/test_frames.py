"""Data as people hold them give the same result as the clean frame, for every model."""

import io
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.families.models import MODELS, RIGHT, build, clean, fit

CLEAN = clean()
N = len(CLEAN)
SHUFFLE = np.random.default_rng(0).permutation(N)


def through(write, read):
    buffer = io.BytesIO()
    write(buffer)
    buffer.seek(0)
    return read(buffer)


def from_stata():
    small = CLEAN.astype(
        {"income": "float32", "kids": "int8", "flag": "int8", "region": "category"}
    )
    return through(lambda b: small.to_stata(b, write_index=False), pd.read_stata)


def with_empty_rows(frame):
    return frame.reindex([-1, *range(300), -2, *range(300, N), -3]).reset_index(drop=True)


VARIANTS = {
    "nullable": lambda: CLEAN.convert_dtypes(),
    "arrow": lambda: CLEAN.convert_dtypes(dtype_backend="pyarrow"),
    "pd.NA in objects": lambda: with_empty_rows(CLEAN).astype(object).fillna(pd.NA),
    "booleans": lambda: CLEAN.astype({"flag": bool, "access": bool, "use": "boolean"}),
    "nullable booleans": lambda: with_empty_rows(
        CLEAN.astype({"flag": "boolean", "access": "boolean"})
    ),
    "objects": lambda: CLEAN.astype(object).assign(income=CLEAN.income.map(Decimal)),
    "unused levels": lambda: CLEAN.assign(
        region=pd.Categorical(CLEAN.region, ["abroad", "east", "north", "south", "west"]),
        unit=pd.Categorical(CLEAN.unit, range(-5, 200)),
    ),
    "stata": from_stata,
    "excel": lambda: through(
        lambda b: with_empty_rows(CLEAN).to_excel(b, index=False), pd.read_excel
    ),
    "polars": lambda: pl.from_pandas(with_empty_rows(CLEAN).convert_dtypes()),
    "polars categorical": lambda: pl.from_pandas(CLEAN).cast({"region": pl.Categorical}).lazy(),
    "dict": lambda: {name: column.to_numpy() for name, column in CLEAN.items()},
    "shuffled": lambda: CLEAN.iloc[SHUFFLE],
    "repeated index": lambda: CLEAN.set_axis(np.arange(N) % 7),
    "multi-level index": lambda: CLEAN.iloc[SHUFFLE].set_index(["unit", "year"]),
    "index and column": lambda: CLEAN.set_index(["unit", "year"], drop=False),
    "empty rows": lambda: with_empty_rows(CLEAN),
}


def answers(results):
    effects = results.get_margeff()
    changed = results.counterfactual({"flag": 1})
    parts = [results.params, results.bse, effects.params, effects.bse, changed.params, changed.bse]
    return np.concatenate([*parts, [results.llf, results.nobs]])


@cache
def baseline(name):
    results = fit(name, CLEAN)
    return results, answers(results)


@cache
def variant(name):
    return VARIANTS[name]()


@pytest.mark.parametrize("kind", VARIANTS)
@pytest.mark.parametrize("name", MODELS)
def test_variants_equal_the_clean_frame(name, kind):
    data = variant(kind)
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    results, (expected, numbers) = fit(name, data), baseline(name)
    assert list(results.params.index) == list(expected.params.index)
    assert_allclose(answers(results), numbers, rtol=1e-6, atol=1e-9)
    predicted = np.sort(results.predict(data).dropna(), axis=0)
    assert_allclose(predicted, np.sort(expected.predict(CLEAN).dropna(), axis=0), rtol=1e-6)
    if before is not None:
        pd.testing.assert_frame_equal(data, before)
        assert results.predict(data).index.equals(data.index)
        assert results.fittedvalues.index.isin(data.index).all()


@pytest.mark.parametrize("name", MODELS)
def test_names_with_spaces_and_accents(name):
    data = CLEAN.rename(
        columns={"income": "net income ($)", "region": "re\u0301gion", "kids": "niños"}
    )
    results = fit(name, data, "Q('net income ($)') + flag + région + niños")
    assert_allclose(answers(results), baseline(name)[1], rtol=1e-6)
    assert results.get_margeff("net income ($)").se > 0


@pytest.mark.parametrize("unit", [1e-7, 1e9])
@pytest.mark.parametrize("name", MODELS)
def test_any_units(name, unit):
    expected = baseline(name)[0]
    scaled = CLEAN.assign(income=CLEAN.income * unit, far=CLEAN.far / unit, wage=CLEAN.wage * unit)
    results = fit(name, scaled)
    assert results.converged
    assert_allclose(results.tvalues, expected.tvalues, rtol=1e-5)
    a, b = (r.get_margeff("income").tvalues for r in (results, expected))
    assert_allclose(a, b, rtol=1e-5)


@pytest.mark.parametrize("style", ["{:.2f}", "${:.2f}", "comma", "dot"])
@pytest.mark.parametrize("name", MODELS)
def test_text_that_is_really_numbers_is_refused_by_name(name, style):
    text = {
        "comma": CLEAN.income.astype(str).str.replace(".", ","),
        "dot": CLEAN.income.astype(object).where(CLEAN.index % 9 > 0, "."),
    }.get(style, CLEAN.income.map(style.format))
    for right in ("income", "np.log(income)"):
        with pytest.raises(ValueError, match="'income' is text that looks like numbers"):
            build(name, CLEAN.assign(income=text), right)


@pytest.mark.parametrize("name", MODELS)
def test_numeric_text_is_a_factor_inside_c(name):
    as_text = fit(name, CLEAN.assign(kids=CLEAN.kids.astype(str)), "C(kids)")
    assert_allclose(as_text.params, fit(name, CLEAN.astype({"kids": "Int64"}), "C(kids)").params)


@pytest.mark.parametrize("name", MODELS)
def test_dropped_rows_are_counted_and_explained(name):
    data = CLEAN.assign(income=CLEAN.income.mask(CLEAN.index.isin([3, 12])))
    results = fit(name, data, RIGHT.replace("income", "center(income)"))
    assert results.dropped.to_dict() == {3: "missing income", 12: "missing income"}
    assert "2 rows were dropped (missing income: 2)" in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match=r"'income' is missing in 2 rows \(3, 12\)"):
        build(name, data, missing="raise")


@pytest.mark.parametrize("name", MODELS)
def test_later_edits_to_the_frame_do_not_reach_the_results(name):
    data = CLEAN.copy()
    results = fit(name, data)
    for column in ("income", "flag", "spend", "stores", "wage"):
        data.loc[:99, column] = 1
    assert_allclose(answers(results), baseline(name)[1])


@pytest.mark.parametrize("name", ["TwoPart", "Heckman", "EntryExit"])
def test_a_clusters_own_dummy_has_no_error_and_raises_no_warning(name):
    results = fit(name, CLEAN, "income + C(year)", {"cov_kwds": {"groups": "year"}})
    dummies = results.bse.index.str.contains("year")
    assert results.bse[dummies].isna().all()
    assert results.bse.filter(like="income").gt(0).all()
    assert "No clustered error exists" in " ".join(str(results.summary()).split())
