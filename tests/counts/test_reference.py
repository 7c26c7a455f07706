import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from counts import EntryExit, TurnoverWarning
from twopart import BoundaryWarning

CASES = json.loads((Path(__file__).parents[1] / "reference" / "counts.json").read_text())["cases"]

FLOWS = json.loads((Path(__file__).parents[1] / "reference" / "counts-flows.json").read_text())


def fit_case(name, data, **options):
    case = CASES[name]
    keys = {key: case[key] for key in ("exit", "entity", "time", "heterogeneity") if key in case}
    return case, EntryExit.from_formula(case["formula"], data, **keys).fit(**options)


def first(results, which):
    return results.predict(which=which).iloc[0]


@pytest.mark.parametrize("name", ["cuts", "cuts_gaps"])
def test_rates_and_their_errors(reference_data, name):
    cuts = reference_data("cuts.csv")
    case, results = fit_case(
        name, cuts.query("t % 5 != 0 and t % 7 != 0") if "gaps" in name else cuts
    )
    assert results.llf == approx(case["llf"], abs=1e-6)
    for which in ("entry_rate", "exit_rate"):
        found = results.get_prediction(which=which)
        assert found.estimate == approx(case[which][0], abs=1e-5)
        assert found.se == approx(case[which][1], abs=1e-4)


def test_scores_and_forecast(reference_data):
    case, results = fit_case("cuts", reference_data("cuts.csv"))
    assert results.log_score() == approx(case["log_score"], abs=5e-6)
    assert results.ranked_probability_score() == approx(case["ranked_probability_score"], abs=5e-6)

    # The survival, entrants and forecast come from an optimiser that stopped just short of the
    # maximum, so the forecast is compared at its estimates.
    exit_rate = -np.log(case["survival"])
    theirs = np.log(
        [case["mean_surviving_entrants"] * exit_rate / (1 - case["survival"]), exit_rate]
    )
    assert 0 < results.llf - results.model.loglike(theirs) < 1e-6
    np.testing.assert_allclose(results.params, theirs, atol=5e-5)
    there = results.model.fit(theirs, maxiter=0).forecast(1).pmf(range(8)).iloc[0]
    np.testing.assert_allclose(there, case["next_period_pmf"], atol=1e-6)


def test_seasonal(reference_data):
    case, results = fit_case("cuts_seasonal", reference_data("cuts.csv"))
    assert results.llf == approx(case["llf"], abs=1e-5)
    assert first(results, "survival") == approx(case["survival"], abs=1e-5)
    np.testing.assert_allclose(results.params.iloc[1:3], case["entry_slopes"], atol=5e-5)


def test_negative_binomial(reference_data):
    case, results = fit_case("cuts_negative_binomial", reference_data("cuts.csv"))
    assert first(results, "survival") == approx(case["survival"], abs=5e-4)
    assert first(results, "entries") == approx(case["mean_surviving_entrants"], abs=5e-4)
    assert 1 / results.params["sigma2_u"] == approx(case["one_over_sigma2_u"], abs=5e-4)


def test_chilean_bookstores(reference_data):
    books = reference_data("chile_retail.csv").query("industry == 'bookstores'")
    case, results = fit_case("chile_bookstores", books)
    assert results.llf == approx(case["llf"], abs=1e-6)
    assert results.nobs == case["nobs"]

    keys = {"entity": "comuna", "time": "year"}
    flows = EntryExit.from_formula("count ~ np.log(population)", books, **keys).fit().flows()
    assert flows["exits"].sum() == approx(books["exits"].sum(), rel=0.03)


@pytest.mark.parametrize("kind", ["none", "correlated"])
def test_burger_outlets_never_close(reference_data, kind):
    keys = {"entity": "district", "time": "year", "heterogeneity": kind}
    burgers = reference_data("uk_burgers.csv")
    with pytest.warns(BoundaryWarning) as raised:
        results = EntryExit.from_formula(
            "mcd_stock ~ np.log(population_000)", burgers, **keys
        ).fit()
    assert "exit rate is zero in every row" in str(raised[0].message)
    assert results.converged and np.isfinite(results.summary2().tables[1]).all(axis=None)


def test_state_panel_with_counts_near_a_million(reference_data):
    states = reference_data("bds_state.csv").query("year >= 2012")
    states["size"] = states.groupby("state_fips")["count"].transform("first")
    assert states["count"].max() == 847_415
    keys = {"entity": "state_fips", "time": "year", "heterogeneity": "entry"}
    with pytest.warns(TurnoverWarning, match="counts alone cannot carry the split"):
        results = EntryExit.from_formula("count ~ np.log(size)", states, exit="1", **keys).fit()
    assert "turnover share is 0.0054" in str(results.summary())
    assert results.converged and np.isfinite(results.bse).all()
    assert results.params["entry.np.log(size)"] == approx(1, abs=0.15)
    limits = results.forecast(2, draws=2000).conf_int()
    assert ((limits[0] < results.forecast(2).mean) & (results.forecast(2).mean < limits[1])).all()


@pytest.mark.filterwarnings("ignore::twopart.BoundaryWarning")
@pytest.mark.parametrize("trade", FLOWS["cases"])
def test_flows_of_chilean_trades(reference_data, trade):
    case = FLOWS["cases"][trade]
    rows = reference_data("chile_retail.csv").query("industry == @trade")
    exit = "np.log(population) + C(year)"
    formula = f"count ~ {exit} + np.log1p(lag(count))"
    keys = {"exit": exit, "entity": "comuna", "time": "year"}

    def percent(results):
        return 100 * results.flows()["exits"].sum() / rows["count_lag"].sum()

    alone = EntryExit.from_formula(formula, rows, heterogeneity="independent", **keys).fit()
    expected = case["lag_years_independent"]
    assert alone.llf == approx(expected["llf"], abs=0.01)
    assert percent(alone) == approx(expected["exit_percent"], abs=0.002)
    assert alone.turnover_share == approx(expected["turnover_share"], abs=0.005)

    keys |= {"recorded_exits": "exits", "recorded_entries": "entries"}
    known = EntryExit.from_formula(formula, rows, heterogeneity="correlated", **keys).fit()
    expected = case["all_recorded"]
    assert known.llf == approx(expected["llf"], abs=0.01)
    assert percent(known) == approx(case["recorded_exit_percent"], abs=5e-4)
    assert known.params["tau"] == approx(expected["tau"], abs=0.005)
    assert known.params["exit.np.log(population)"] == approx(expected["exit_size"], abs=0.002)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_a_narrow_kind_reaches_the_summit_that_a_wider_one_finds(reference_data):
    burgers = reference_data("uk_burgers.csv")
    burgers["rival"] = burgers.groupby("district")["bk_stock"].shift()
    right = "np.log(population_000) + np.log(gdp_pc) + rival + lag(mcd_stock) + C(year)"
    keys = {"entity": "district", "time": "year"}
    results = EntryExit.from_formula(f"mcd_stock ~ {right}", burgers, **keys).fit()
    assert results.llf > -430.3  # where "correlated" ends; its own starts lead to -432.03
