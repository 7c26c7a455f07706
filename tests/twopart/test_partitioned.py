"""A Dask data frame gives the numbers of the same rows in pandas."""

import os
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from twopart import DataError, SpecificationError, TwoPart
from twopart.partitioned import model

FORMULA = "y ~ price + age + I(age**2) + region + offset(np.log(months))"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 3000
    frame = pd.DataFrame(
        {
            "price": rng.uniform(1, 3, n),
            "age": rng.uniform(1950, 2000, n),
            "region": np.repeat(["west", "east", "north"], n // 3),
            "state": rng.integers(25, size=n),
            "months": rng.uniform(1, 2, n),
            "w": rng.uniform(0.5, 2, n) * np.linspace(1, 9, n),
        }
    )
    buys = rng.random(n) < 0.9 - 0.2 * frame["price"]
    frame["y"] = buys * rng.gamma(5, np.exp(1 - 0.3 * frame["price"]) * frame["months"])
    frame.loc[100:139, "age"] = np.nan
    frame.loc[140:149, "w"] = 0.0
    return frame


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    monkeypatch.setattr(model, "_PILOT_ROWS", 1000)


def split(frame, cuts=(0, 1, 100, 100, 140, 150, 1700, 3000)):
    """One row, no rows, only gaps, only zero weights, and levels that others lack."""
    parts = [dask.delayed(frame.iloc[a:b]) for a, b in pairwise(cuts)]
    return dd.from_delayed(parts, meta=frame.iloc[:0])


def assert_same(ours, theirs):
    assert list(ours.params.index) == list(theirs.params.index)
    assert_allclose(ours.params, theirs.params, rtol=1e-8)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-8)
    assert_allclose(ours.pvalues, theirs.pvalues, atol=1e-8)


@pytest.mark.parametrize(
    ("link", "family", "options", "cov_type"),
    [
        ("logit", "nls", {}, None),
        ("probit", "gamma", {"weights": "w"}, None),
        ("cloglog", "poisson", {"weights": "w", "market": "state"}, None),
        ("logit", "inverse_gaussian", {"market": "state"}, "jackknife"),
        ("logit", "linear", {"extensive": "np.log(price) + C(age > 1970)"}, None),
    ],
)
def test_awkward_partitions_equal_pandas(data, link, family, options, cov_type):
    ours, theirs = (
        TwoPart.from_formula(FORMULA, d, link=link, family=family, **options).fit(cov_type=cov_type)
        for d in (split(data), data)
    )
    assert_same(ours, theirs)
    assert ours.nobs == theirs.nobs
    assert f"{ours.nobs:,} rows" in str(ours.summary())
    for question in ({"change": "absolute"}, {"which": "conditional"}):
        assert_same(ours.elasticity(**question), theirs.elasticity(**question))


def fatal(frame, fuse):
    """End the worker that first finds the fuse."""
    try:
        fuse.rmdir()
    except FileNotFoundError:
        return frame
    os._exit(1)


def test_a_cluster_reads_parquet_and_survives_the_death_of_a_worker(data, tmp_path):
    dd.from_pandas(data, npartitions=3).to_parquet(tmp_path / "rows")
    fuse = tmp_path / "fuse"
    options = {"family": "nls", "market": "state", "weights": "w"}
    theirs = TwoPart.from_formula(FORMULA, data, subset=data["state"] > 2, **options).fit()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    local["scheduler_kwargs"] = {"dashboard": False}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        frame = dd.read_parquet(tmp_path / "rows")
        frame = frame.map_partitions(fatal, fuse, meta=frame.head(0))
        built = TwoPart.from_formula(FORMULA, frame, subset=frame["state"] > 2, **options)
        fuse.mkdir()
        ours = built.fit()
        assert not fuse.exists()
        assert_same(ours, theirs)
        assert_same(ours.elasticity("UPO"), theirs.elasticity("UPO"))
    assert ours.passes <= 10


def unreadable():
    raise AssertionError("A pass was made.")


@pytest.mark.parametrize(
    ("formula", "options", "named"),
    [
        ("y ~ price | state", {}, "Absorbing"),
        ("y ~ center(price)", {}, "center"),
        ("I(y / 2) ~ price", {}, "outcome"),
        ("y ~ price", {"family": None}, "family=None"),
        ("y ~ price", {"family": "lognormal"}, "lognormal"),
        ("y ~ price", {"instruments": "age"}, "instruments="),
        ("y ~ price", {"freq_weights": "state"}, "freq_weights="),
        ("y ~ price", {"collinear": "drop"}, "collinear="),
        ("y ~ price", {"subset": "age > age.mean()"}, "subset="),
        ("y ~ price", {"weights": np.ones(3)}, "weights="),
    ],
)
def test_what_is_lacking_is_refused_before_any_pass(data, formula, options, named):
    frame = dd.from_delayed([dask.delayed(unreadable)()], meta=data.iloc[:0])
    with pytest.raises(SpecificationError, match=f"{named}.*Dask"):
        TwoPart.from_formula(formula, frame, **{"family": "gamma", **options})


def test_results_refuse_what_they_lack(data):
    results = TwoPart.from_formula("y ~ np.log(price)", split(data), family="gamma").fit()
    passes = results.passes
    for question in ({"method": "UPO"}, {"method": "MBM"}, {"by": "region"}):
        with pytest.raises(SpecificationError, match="Dask"):
            results.elasticity(**question)
    with pytest.raises(AttributeError, match=r"get_margeff.*Dask"):
        results.get_margeff()
    assert results.passes == passes


def test_terms_that_partitions_would_get_wrong_are_refused(data):
    with pytest.raises(SpecificationError, match="other rows"):
        TwoPart.from_formula("y ~ I(price - price.mean())", split(data), family="gamma").fit()
    with pytest.raises(SpecificationError, match="one or two markets"):
        TwoPart.from_formula("y ~ price + C(state)", split(data), family="gamma", market="state")


def test_bad_rows_are_named(data):
    bad = data.assign(y=data["y"].mask(data.index == 2000, -9.0))
    with pytest.raises(DataError, match=r"negative in 1 row \(2000\).*partition 6"):
        TwoPart.from_formula(FORMULA, split(bad), family="gamma")
