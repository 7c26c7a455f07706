"""Rates that follow the count before, and forecasts that allow for the parameters' errors."""

import copy
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from counts import EntryExit, load, simulate_counts
from counts.process.quantiles import binomial_quantiles, poisson_quantiles
from tests.counts.panels import assert_same_fit, build, fit, jacobian
from twopart import (
    DataError,
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
)

FORMULA = "stores ~ np.log1p(lag(stores)) + ada"
STATES = np.arange(70)


def rates(params, before, ada):
    x = np.log1p(before)
    return np.exp(params[0] + params[1] * x + params[2] * ada), np.exp(params[3] + params[4] * ada)


def make_panel():
    rng = np.random.default_rng(4)
    ada = (np.arange(5) >= rng.integers(1, 7, (150, 1))).astype(int)
    stores = np.tile(rng.integers(0, 3, (150, 1)) * 3, 5)
    for t in range(1, 5):
        entry, exit = rates([-0.7, 0.6, -0.4, -1.2, 0.3], stores[:, t - 1], ada[:, t])
        stay = np.exp(-exit)
        stores[:, t] = rng.binomial(stores[:, t - 1], stay) + rng.poisson(entry * (1 - stay) / exit)
    index = pd.MultiIndex.from_product([range(150), range(1990, 1995)], names=["county", "year"])
    return pd.DataFrame({"stores": stores.ravel(), "ada": ada.ravel()}, index).reset_index()


PANEL = make_panel()


@pytest.fixture(scope="module")
def lagged():
    return fit(PANEL, formula=FORMULA, exit="ada")


def transition_matrix(params, ada):
    entry, exit = rates(params, STATES, ada)
    stay = np.exp(-exit)
    stayed = stats.binom.pmf(STATES, STATES[:, None], stay)
    entered = stats.poisson.pmf(STATES, entry[:, None] * (1 - stay) / exit)
    return np.array([np.convolve(*pair)[:70] for pair in zip(stayed, entered, strict=True)])


def exact_mean(params, ada):
    """The mean count over the panel's transitions, by carrying each distribution forward."""
    matrices = [transition_matrix(params, value) for value in (0, 1)]
    now = np.eye(70)[PANEL.stores[::5]]
    means = []
    for rule in np.reshape(ada, (150, 5)).T[1:]:
        now = np.where(rule[:, None] == 1, now @ matrices[1], now @ matrices[0])
        means.append(now @ STATES)
    return np.mean(means)


def test_lag_is_the_column_made_by_hand_across_gaps_and_in_any_order():
    panel = PANEL.drop([7, 23]).assign(ada=lambda d: d.ada.mask(d.index == 31))
    panel["before"] = panel.groupby("county")["stores"].shift()
    shuffled = panel.sample(frac=1, random_state=0)
    results = fit(shuffled, formula=FORMULA, exit="lag(Q('stores'))")
    with pytest.warns(SpecificationWarning, match=r"'before' looks like a lag.*lag\(stores\)"):
        by_hand = fit(panel, formula="stores ~ np.log1p(before) + ada", exit="before")
    assert_same_fit(results, by_hand)
    assert list(shuffled) == list(panel)
    for which in ("mean", "entries", "exit_rate"):
        assert_allclose(results.predict(panel, which), by_hand.predict(panel, which), rtol=1e-6)
    assert results.log_score(panel) == pytest.approx(by_hand.log_score(panel))
    control = results.counterfactual({"ada": 0})
    assert_allclose(control.params, by_hand.counterfactual({"ada": 0}).params, atol=1e-6)
    assert "Control reading" in str(control)
    with pytest.warns(SpecificationWarning, match="do not update it"):
        by_hand.simulate()
    with pytest.raises(SpecificationError, match=r"feedback=True needs lag\(\)"):
        by_hand.counterfactual({"ada": 0}, feedback=True)
    with pytest.warns(SpecificationWarning, match="'logged' looks like a lag"):
        build(panel.assign(logged=np.log1p(panel.before)), formula="stores ~ logged")


def test_feedback_matches_the_exact_chain(lagged):
    def change(params):
        return np.array(exact_mean(params, 0 * PANEL.ada) - exact_mean(params, PANEL.ada))

    found = lagged.counterfactual({"ada": 0}, feedback=True, covariates="fixed")
    params = lagged.params.to_numpy()
    assert found.params["baseline"] == pytest.approx(exact_mean(params, PANEL.ada), rel=1e-3)
    assert found.params["change"] == pytest.approx(change(params), rel=2e-3)
    slope = jacobian(change, params)
    error = np.sqrt(slope @ lagged.cov_params() @ slope)
    assert found.bse["change"] == pytest.approx(error, rel=0.02)
    assert "Feedback reading" in str(found)
    assert found.params["change"] > 1.05 * lagged.counterfactual({"ada": 0}).params["change"]
    late = lagged.counterfactual({"ada": 0}, feedback=True, by="year", where="year > 1992", draws=9)
    assert late.params["change[1992]"] == 0 < late.params["change[1993]"]


def test_forecasts_and_simulations_update_the_lag(lagged):
    history = pd.DataFrame({"county": [0, 1], "year": 2000, "stores": [0, 12], "ada": 1})
    matrix = transition_matrix(lagged.params.to_numpy(), 1)
    exact = np.array([np.linalg.matrix_power(matrix, k)[n] for n in (0, 12) for k in (1, 2, 3)])
    forecast = lagged.forecast(3, history=history)
    assert_allclose(forecast.pmf(STATES), exact, atol=0.012)
    assert_allclose(forecast.mean, exact @ STATES, rtol=0.02)
    assert_allclose(forecast.variance, exact @ STATES**2 - (exact @ STATES) ** 2, rtol=0.04)
    assert_allclose(lagged.forecast(history=history).pmf(STATES), exact[::3], atol=1e-9)
    with pytest.raises(SpecificationError, match="several steps of lag"):
        lagged.forecast(2, history=history, method="exact")

    index = pd.MultiIndex.from_product([range(4000), range(4)], names=["county", "year"])
    empty = pd.DataFrame({"stores": [0, *[np.nan] * 3] * 4000, "ada": 1}, index)
    assert_allclose(
        lagged.simulate(empty, seed=0).groupby("year").mean()[1:], exact[:3] @ STATES, 0.06
    )
    assert lagged.simulate(seed=0).mean() == pytest.approx(PANEL.stores.mean(), rel=0.1)


def test_saved_results_keep_the_lag(lagged):
    file = io.BytesIO()
    copy.deepcopy(lagged).save(file, remove_data=True)
    back = load(io.BytesIO(file.getvalue()))
    assert_allclose(back.predict(PANEL), lagged.predict(PANEL))
    options = {"history": PANEL[:5], "parameter_uncertainty": True, "draws": 50}
    assert_allclose(*(r.forecast(2, "last", **options).mean for r in (back, lagged)))


def test_what_lag_cannot_mean_is_refused(lagged):
    for term, message in [
        ("lag(ada)", "takes only the count"),
        ("lag(stores, 2)", "takes only the count"),
        ("I(stores - lag(stores))", "uses the count itself"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            build(PANEL, formula=f"stores ~ {term}")
    with pytest.raises(SpecificationError, match=r"a column named 'lag\(stores\)'"):
        lagged.predict(PANEL[["ada"]], which="entry_rate")
    given = pd.DataFrame({"ada": [0], "lag(stores)": 0})
    assert lagged.predict(given, "entry_rate").item() == pytest.approx(
        np.exp(lagged.params.iloc[0])
    )
    assert list(lagged.get_margeff().params.index) == ["ada"]  # the count before moves more
    with pytest.raises(SpecificationError, match="feedback=True follows"):
        lagged.counterfactual({"ada": 0}, which="steady_state", feedback=True)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_paths_that_explode_are_an_error():
    results = build(PANEL, formula="stores ~ lag(stores)", exit="1").fit([0, 0.5, -1], maxiter=0)
    with pytest.raises(SpecificationError, match=r"explode.*np.log1p\(lag\(stores\)\)"):
        results.forecast(9, draws=20)


def test_period_dummies_are_held_only_on_request():
    results = fit(PANEL, formula=f"{FORMULA} + C(year)", exit="1")
    held = results.forecast(1, "last", history=PANEL[:5])
    again = PANEL[3:5].assign(stores=PANEL.stores[4])
    assert held.mean.item() == pytest.approx(results.predict(again).iloc[1])
    with pytest.raises(DataError, match=r"no dummy for 1995.*exog='last'"):
        results.forecast(exog=PANEL[:1].assign(year=1995))


def test_quantiles_match_scipy():
    rng = np.random.default_rng(0)
    u, p = rng.random((2, 4000))
    mean = np.geomspace(1e-3, 1e5, 4000)
    n = mean.astype(int)
    for found, right in [
        (poisson_quantiles(u, mean), stats.poisson.ppf(u, mean)),
        (binomial_quantiles(u, n, p), stats.binom.ppf(u, n, p)),
    ]:
        assert (found == right)[mean < 30].all()
        assert np.abs(found - right).max() <= 1 and np.mean(found == right) > 0.995


@pytest.mark.parametrize("kind", ["none", "entry"])
@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_parameter_uncertainty_adds_the_variance_of_the_mean(kind):
    t = np.arange(25)
    n = simulate_counts(8 * np.exp(0.05 * t), 0.5, 14, sigma2_u=0.3 * (kind == "entry"), seed=7)
    series = pd.DataFrame({"n": n, "t": t})
    model = EntryExit.from_formula("n ~ t", series, exit="1", time="t", heterogeneity=kind)
    results = model.fit()
    with pytest.warns(InferenceWarning, match="Pass parameter_uncertainty=True"):
        narrow = results.forecast(8)

    def path(params):
        entry = np.exp(params[0] + params[1] * np.arange(25, 33))
        exit = np.exp(params[2])
        weights = np.tril(np.exp(-exit * np.subtract.outer(range(8), range(8))))
        return n[-1] * np.exp(-exit * np.arange(1, 9)) - weights @ entry * np.expm1(-exit) / exit

    slopes = jacobian(path, results.params)
    added = np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T)
    wide = results.forecast(8, parameter_uncertainty=True)
    ratios = (wide.variance / (narrow.variance + added)).to_numpy()
    assert_allclose(ratios[:2], 1, rtol=0.06)
    assert (ratios > 0.94).all()  # later, an error in survival compounds, as no slope can show
    assert_allclose(wide.mean, narrow.mean, rtol=0.04)
    ax = wide.plot()
    assert_allclose(ax.lines[0].get_ydata(), n)
    assert_allclose(ax.lines[1].get_xydata()[1:], np.column_stack([range(25, 33), wide.mean]))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("seed", range(6))
def test_parameter_uncertainty_is_safe_where_counts_have_no_memory(seed):
    n = np.random.default_rng(seed).poisson(20, 40)
    results = EntryExit.from_formula("n ~ 1", pd.DataFrame({"n": n})).fit()
    future = results.forecast(4, parameter_uncertainty=True, draws=4000)
    assert future.mean.iloc[-1] == pytest.approx(n.mean(), rel=0.04)
    assert future.variance.iloc[-1] == pytest.approx(n.mean() * (1 + 1 / 39), rel=0.12)


def test_the_counterfactual_plot_shows_the_observed_counts(lagged):
    ax = lagged.plot_counterfactual({"ada": 0})
    observed = PANEL.groupby("year")["stores"].mean().iloc[1:].reset_index()
    assert_allclose(ax.collections[-1].get_offsets(), observed)
    assert "control" in ax.get_title()
