"""Ordinary input that must be refused, warned about or read as it was meant."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from counts import EntryExit
from tests.counts.panels import build, fit, make_panel
from twopart import DataError, MissingDataError, SpecificationError, SpecificationWarning

PANEL = make_panel(entities=30)
NAMED = PANEL.assign(county="Town " + PANEL.county.astype(str))


@pytest.mark.parametrize(
    ("ask", "limit"),
    [
        (lambda r: r.forecast(10**9, "last"), "10,000"),
        (lambda r: r.forecast(2, "last", draws=10**12), "10,000,000"),
        (lambda r: r.heterogeneity_test(method="bootstrap", reps=10**9), "100,000"),
        (lambda r: r.pit(10**9), "1,000"),
    ],
)
def test_absurd_sizes_are_refused_with_their_limit(fitted, ask, limit):
    with pytest.raises(SpecificationError, match=f"limit is {limit}\\."):
        ask(fitted)


@pytest.mark.filterwarnings("ignore:The errors of the estimates would")
def test_forecasts_too_large_to_compute_are_refused(fitted):
    many = pd.DataFrame({"county": range(2000), "year": 2000, "stores": 3, "pop": 1.0, "ada": 0})
    with pytest.raises(SpecificationError, match="limit is 10,000,000"):
        fitted.forecast(10_000, history=many)
    huge = many.head(1).assign(stores=5_000_000)
    with pytest.raises(SpecificationError, match="up to 1,000,000"):
        fitted.forecast(history=huge, method="exact").quantile()
    assert fitted.forecast(history=huge, draws=50).quantile().item() > 1_000_000


def test_the_array_constructor_reports_what_it_drops():
    stores = PANEL.stores.mask(PANEL.index == 3)
    exog = PANEL[["pop"]].mask(PANEL.index.to_series() == 20).assign(const=1)
    keys = {"entity": PANEL.county, "time": PANEL.year}
    results = EntryExit(stores, exog, **keys).fit()
    assert results.dropped.to_dict() == {3: "missing stores", 20: "missing pop"}
    assert "2 rows were dropped (missing stores: 1; missing pop: 1)" in str(results.summary())
    with pytest.raises(MissingDataError, match="missing='drop'"):
        EntryExit(stores, exog, missing="raise", **keys)


@pytest.mark.parametrize("spelling", ["Town 1 ", "TOWN 1"])
def test_ids_spelled_in_two_ways_do_not_split_in_silence(spelling):
    split = NAMED.assign(county=NAMED.county.mask(NAMED.index.isin([13, 14, 15]), spelling))
    with pytest.warns(SpecificationWarning, match="entity column 'county' has both") as seen:
        fit(split)
    assert len(seen) == 1
    results = fit(NAMED)
    for ask in (
        results.predict,
        results.log_score,
        results.simulate,
        lambda data: results.forecast(1, "last", history=data),
    ):
        with pytest.warns(SpecificationWarning, match="has both"):
            ask(split)
    with pytest.raises(DataError, match="spaces, case and type"):
        results.forecast(exog=split.loc[[15]].assign(year=1998))


def test_codes_in_the_count_are_told_from_a_large_entity():
    coded = PANEL.assign(stores=PANEL.stores.mask(PANEL.index.isin([3, 50, 91]), 999))
    with pytest.warns(SpecificationWarning, match=r"999 in 3 rows \(3, 50, 91\)"):
        build(coded)
    city = PANEL.assign(stores=PANEL.stores.clip(upper=40))
    city.loc[:7, "stores"] = [55, 58, 61, 64, 77, 77, 77, 77]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build(city)


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_effects_that_hold_a_twin_fixed_say_so():
    panel = PANEL.assign(size=np.log(PANEL["pop"]), sizesq=np.log(PANEL["pop"]) ** 2)
    results = fit(panel, formula="stores ~ size + sizesq", exit="1")
    larger = {"size": panel["size"] + 1}
    for ask in (
        lambda: results.elasticity("size"),
        lambda: results.get_margeff("size"),
        lambda: results.counterfactual(larger),
    ):
        with pytest.warns(SpecificationWarning, match="'sizesq' is made from 'size'"):
            ask()
    both = results.counterfactual({**larger, "sizesq": larger["size"] ** 2})
    assert "made from" not in str(both)


def test_notes_say_what_an_effect_is_for(fitted):
    assert "the data's column: 'pop'" in " ".join(fitted.elasticity().notes)
    assert "No term interacts" in " ".join(fitted.counterfactual({"ada": 0}, by="state").notes)
    assert "No term interacts" not in " ".join(fitted.counterfactual({"ada": 0}, by="year").notes)


def test_names_in_plots_stay_text():
    panel = PANEL.rename(columns={"stores": "_$5-$9 shops", "year": "_$t$"})
    results = fit(panel, formula="Q('_$5-$9 shops') ~ ada", time="_$t$")
    for ax in (results.plot_flows(), results.plot_counterfactual({"ada": 0})):
        assert ax.get_xlabel() == r"_\$t\$"
        assert ax.get_ylabel().endswith(r"_\$5-\$9 shops")
        ax.figure.canvas.draw()
        plt.close(ax.figure)


def test_a_note_on_one_rate_names_it():
    formula = "stores ~ ada + C(state)"
    notes = fit(make_panel(entities=8), formula=formula, exit="ada").elasticity().notes
    assert "For entry: Discrete changes from the base level: ada, state." in notes
    assert "For exit: Discrete changes from the base level: ada." in notes
