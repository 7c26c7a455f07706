"""Fixed coefficients, rates that are declared zero, and times with decimals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from counts import simulate_counts
from tests.counts.panels import build, fit
from twopart import BoundaryWarning, DataError, SpecificationError, SpecificationWarning


def test_a_fixed_coefficient_is_an_offset(panel):
    model = build(panel, "entry")
    fixed = model.fit(fixed={"entry.np.log(pop)": 1.0, "exit.ada": 0})
    twin = fit(panel, "entry", "stores ~ offset(np.log(pop)) + ada", exit="np.log(pop)")
    free = twin.params.index
    assert_allclose(fixed.params[free], twin.params, atol=1e-6)
    assert_allclose(fixed.bse[free], twin.bse, rtol=1e-5)
    assert fixed.params["entry.np.log(pop)"] == 1 and fixed.bse["exit.ada"] == 0
    for name in ("aic", "bic", "df_model", "df_resid"):
        assert getattr(fixed, name) == pytest.approx(getattr(twin, name))
    assert_allclose(*(r.counterfactual({"ada": 0}).bse for r in (fixed, twin)), atol=1e-6)
    assert_allclose(*(r.bootstrap(reps=4, seed=0).bse[free] for r in (fixed, twin)), rtol=1e-4)
    ratios = (r.heterogeneity_test("none").statistic for r in (fixed, twin))
    assert_allclose(*ratios)
    assert "Fixed, not estimated" in str(pickle.loads(pickle.dumps(fixed)).summary())
    full = model.fit()
    assert_allclose(full.compare_lr_test(fixed), full.compare_lr_test(twin), rtol=1e-6)


def test_without_exits_the_model_is_a_poisson_regression(panel):
    rates = 0.3 * panel["pop"].to_numpy().reshape(60, 8)
    grown = panel.assign(stores=simulate_counts(rates, 0.0, 2, seed=0).ravel())
    results = build(grown).fit(fixed={"exit.Intercept": -np.inf}, cov_type="nonrobust")
    rises = grown.assign(rise=grown.groupby("county")["stores"].diff())
    poisson = smf.poisson("rise ~ np.log(pop) + ada", rises).fit(disp=0)
    assert_allclose(results.params.iloc[:3], poisson.params, rtol=1e-6)
    assert_allclose(results.bse.iloc[:3], poisson.bse, rtol=1e-6)
    assert results.aic == pytest.approx(poisson.aic)
    assert results.flows()["exits"].max() < 1e-12
    future = results.forecast(2, "last", parameter_uncertainty=True, draws=200)
    last = grown.query("year == 1997")["stores"].repeat(2)
    assert (future.quantile(0.001).to_numpy() >= last.to_numpy()).all()
    with pytest.raises(SpecificationError, match="Use 'none' or 'entry'"):
        build(grown, "exit").fit(fixed={"exit.Intercept": -np.inf})


@pytest.fixture
def grown(panel):
    rates = 0.3 * panel["pop"].to_numpy().reshape(60, 8)
    return panel.assign(stores=simulate_counts(rates, 0.0, 2, sigma2_u=0.2, seed=0).ravel())


def test_records_of_no_exits_agree_with_a_rate_of_zero(grown):
    model = build(grown.assign(closed=0), recorded_exits="closed")
    declared = model.fit(fixed={"exit.Intercept": -np.inf})
    with pytest.warns(BoundaryWarning, match="exit rate is zero in every row"):
        estimated = model.fit()
    for results in (declared, estimated):
        assert "In the rows with records" not in str(results.summary())


def test_without_exits_only_entry_is_tested_for_shocks(grown):
    results = build(grown).fit(fixed={"exit.Intercept": -np.inf})
    rises = grown.assign(rise=grown.groupby("county")["stores"].diff())
    poisson, negbin = (
        model("rise ~ np.log(pop) + ada", rises).fit(disp=0, method="newton")
        for model in (smf.poisson, smf.negativebinomial)
    )
    half = stats.chi2.sf(2 * (negbin.llf - poisson.llf), 1) / 2
    assert results.heterogeneity_test().pvalue == pytest.approx(half, rel=1e-5)
    assert results.heterogeneity_tests().index.tolist() == [("none", "entry")]
    with pytest.raises(SpecificationError, match="Use 'none' or 'entry'"):
        results.heterogeneity_test("independent")


def test_rows_without_exits_have_no_steady_state(panel):
    pop, ada = (panel[name].to_numpy().reshape(60, 8) for name in ("pop", "ada"))
    stores = simulate_counts(pop, 0.3 * (1 - ada), 5, seed=0).ravel()
    model = build(panel.assign(stores=stores), formula="stores ~ np.log(pop)", exit="ada")
    results = model.fit(fixed={"exit.ada": -np.inf})
    entry, _, exit, _ = np.exp(results.params)
    found = results.margins({"ada": [0], "pop": [1]}, which="steady_state")
    assert found.params.item() == pytest.approx(entry / exit)
    with pytest.raises(SpecificationError, match="no steady state"):
        results.margins(which="steady_state")


def test_bad_requests_are_refused(panel):
    model = build(panel, "entry")
    with pytest.raises(
        DataError, match=r"no exit, but the counts or records show some in \d+ rows"
    ):
        model.fit(fixed={"exit.Intercept": -np.inf})
    for fixed, message in [
        ({"exit.adda": 0}, "Did you mean 'exit.ada'"),
        ({"sigma2_u": 1}, "heterogeneity="),
        ({"exit.ada": np.nan}, "Give a number"),
        ({"exit.np.log(pop)": -np.inf}, "constant or a dummy"),
        (["exit.ada"], "must be a dict"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            model.fit(fixed=fixed)


@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_decimal_years_give_any_gap(panel):
    uneven = panel.assign(year=panel.year + np.random.default_rng(0).uniform(0, 0.8, len(panel)))
    results = fit(uneven, formula="stores ~ 1")
    entry, exit = np.exp(results.params)
    before = uneven.groupby("county")[["stores", "year"]].shift().dropna()
    after = uneven.loc[before.index]
    stay = np.exp(-exit * (after.year - before.year).to_numpy())
    stayed = np.arange(panel.stores.max() + 1)[:, None]
    terms = stats.binom.pmf(stayed, before.stores, stay)
    terms *= stats.poisson.pmf(after.stores.to_numpy() - stayed, entry * (1 - stay) / exit)
    assert results.llf == pytest.approx(np.log(terms.sum(axis=0)).sum())
    assert "Transitions last from 0.2" in str(results.summary())
    last = uneven.iloc[7]
    ahead = results.forecast(exog=pd.DataFrame({"county": [0], "year": last.year + 0.25}))
    kept = np.exp(-exit / 4)
    assert ahead.mean.item() == pytest.approx(last.stores * kept + entry * (1 - kept) / exit)


def test_quarters_written_as_decimals_are_questioned(panel):
    years, quarters = np.divmod(panel.year - 1990, 4)
    with pytest.warns(SpecificationWarning, match=r"YYYY\.Q"):
        build(panel.assign(year=2000 + years + (quarters + 1) / 10))
