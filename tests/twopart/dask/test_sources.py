"""Dask frames whose data change between passes, and frames that only seem to."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.twopart.dask.frames import assert_same, rows, split
from twopart import DataError, SpecificationError, TwoPart, simulate_demand
from twopart.dask import pilot
from twopart.dask.fingerprint import Fingerprint

CODES = np.random.default_rng(0).integers(4, size=200)
TEXT = np.array(list("abcd"))[CODES]
GAPS = np.arange(200) % 50 == 49
KINDS = {
    "float": CODES + 0.25,
    "sign": np.where(CODES % 2, 0.25, -0.25),
    "tiny": (CODES + 1) * 1e-30,
    "single": np.float32(CODES / 3),
    "gap or zero": np.where(CODES % 2, np.nan, 0),
    "float id": np.where(GAPS, np.nan, CODES + 2.0**52),
    "long id": CODES + 2**62,
    "nullable": pd.Series(CODES + 2**62, dtype="Int64").mask(GAPS),
    "bool": CODES % 2 == 0,
    "nullable bool": pd.Series(CODES % 2 == 0, dtype="boolean").mask(GAPS),
    "object": pd.Series(TEXT, dtype=object).mask(GAPS),
    "string": pd.array(TEXT, dtype="string[pyarrow]"),
    "category": pd.Categorical(TEXT),
    "date": pd.Timestamp("2020") + pd.to_timedelta(CODES, "ns"),
    "zoned date": pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(CODES, "D"),
    "period": pd.period_range("2020", periods=4, freq="M")[CODES],
    "duration": pd.to_timedelta(CODES, "s"),
}
TABLE = pd.DataFrame({"x": np.linspace(1, 2, 200), **KINDS})


def changed(before, after):
    return Fingerprint.of(before).changed_columns(Fingerprint.of(after))


@pytest.mark.parametrize("name", KINDS)
def test_one_new_value_or_a_swap_shows_in_every_kind_of_column(name):
    other = np.flatnonzero(CODES[0] % 2 != CODES % 2)[0]
    order = np.arange(len(TABLE))
    for to, origin in ((0, other), (other, 0)):
        order[to] = origin
        assert changed(TABLE, TABLE.assign(**{name: TABLE[name].array[order]})) == [name]


def test_order_partitions_rounding_and_the_codes_of_categories_do_not_show():
    later = TABLE.sample(frac=1, random_state=0)
    later["x"] = np.nextafter(later["x"], 9)
    later["category"] = later["category"].cat.set_categories(list("edcba"))
    parts = [Fingerprint.of(later.iloc[a:b]) for a, b in ((0, 0), (0, 90), (90, 200))]
    assert Fingerprint.of(TABLE).changed_columns(parts[0] + parts[1] + parts[2]) == []


def test_a_named_index_counts_as_a_column():
    assert changed(TABLE.set_index("object"), TABLE.assign(object="a").set_index("object")) == [
        "object"
    ]


class Source:
    """Gives whatever `frame` holds when a partition is read."""

    def __init__(self):
        self.frame = rows().assign(adult=rows()["age"] > 30)

    def read(self, start):
        return self.frame.iloc[start : start + 1200]

    def as_dask(self):
        parts = [dask.delayed(self.read, pure=False)(start) for start in (0, 1200)]
        return dd.from_delayed(parts, meta=self.frame.iloc[:0])


@pytest.mark.parametrize("name", ["price", "region", "year", "state", "w", "adult", "zone"])
def test_a_column_in_any_role_that_changes_after_the_first_pass_is_named(name):
    source = Source()
    options = {"family": "gamma", "weights": "w", "subset": "adult == True", "market": "zone"}
    formula = "y ~ price + region + C(year) | state"
    with dask.config.set(scheduler="sync"):
        model = TwoPart.from_formula(formula, source.as_dask(), **options)
        source.frame = source.frame.assign(**{name: source.frame[name].array[::-1]})
        with pytest.raises(DataError, match=f"other values of '{name}' than"):
            model.fit()


def test_clusters_that_change_after_the_fit_are_noticed():
    source = Source()
    with dask.config.set(scheduler="sync"):
        model = TwoPart.from_formula("y ~ price", source.as_dask(), family="gamma")
        results = model.fit(cov_kwds={"groups": "state"})
        source.frame = source.frame.assign(state=np.roll(source.frame["state"], 1))
        with pytest.raises(DataError, match="other values of 'state' than"):
            results.elasticity()


@pytest.mark.parametrize("partitions", [3, 12])
def test_a_subset_of_whole_households_is_refused_at_once(monkeypatch, partitions):
    monkeypatch.setattr(pilot, "PILOT_ROWS", 50_000)
    home = np.random.default_rng(0).permutation(1200) // 2
    data = dd.from_pandas(simulate_demand(1200, seed=0).assign(home=home), npartitions=partitions)
    with pytest.raises(SpecificationError, match="subset= that depends on other rows"):
        TwoPart.from_formula(
            "y ~ price", data, subset=lambda d: d.groupby("home").y.transform("sum") > 0
        )


def test_a_categorized_frame_gives_the_numbers_of_pandas():
    frame = rows().assign(unused="a")
    data = split(frame).categorize(["region", "unused"])
    data = data[data["price"] > 1.1]
    frame = frame[frame["price"] > 1.1]
    ours, theirs = (
        TwoPart.from_formula(
            "y ~ region + price", d, family="gamma", weights=d["w"] + 1, subset=d["year"] > 0
        ).fit()
        for d in (data, frame)
    )
    assert_allclose(ours.params[theirs.params.index], theirs.params, rtol=1e-8)
    assert_same(ours.elasticity(by="male"), theirs.elasticity(by="male"))
    assert_allclose(ours.predict().compute(), theirs.predict())
    assert_allclose(ours.predict(data).compute(), theirs.predict(frame))
