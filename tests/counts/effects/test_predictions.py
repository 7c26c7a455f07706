import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, special, stats

from counts import simulate_counts
from tests.counts.panels import build, fit, jacobian, make_panel
from twopart import (
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    MissingDataError,
    SpecificationError,
)

WHICH = ["mean", "entry_rate", "exit_rate", "survival", "entries", "exits", "steady_state"]


def rates(params, frame):
    x = np.column_stack([np.ones(len(frame)), np.log(frame["pop"]), frame.ada])
    return np.exp(x @ np.asarray(params)[:3]), np.exp(x @ np.asarray(params)[3:6])


def delta_se(results, function):
    slopes = np.atleast_2d(jacobian(function, results.params))
    return np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))


def test_predictions_are_integrals_over_the_exit_shock(correlated, wide_panel):
    (entry,), (leave,) = rates(correlated.params, wide_panel.loc[[3]])
    sigma2_v, tau = correlated.params.iloc[-2:]

    def mean_of(function):
        density = stats.gamma(1 / sigma2_v, scale=sigma2_v).pdf
        return integrate.quad(lambda v: function(v) * density(v), 0, np.inf)[0]

    stay = mean_of(lambda v: np.exp(-leave * v))
    entries = (
        entry * mean_of(lambda v: v**tau * special.exprel(-leave * v)) / mean_of(lambda v: v**tau)
    )
    before = wide_panel.stores[2]
    expected = [before * stay + entries, entry, leave, stay, entries, before * (1 - stay)]
    found = [correlated.predict(which=which)[3] for which in WHICH]
    np.testing.assert_allclose(found, [*expected, entries / (1 - stay)], rtol=1e-7)


@pytest.mark.parametrize("which", WHICH)
def test_errors_of_predictions_are_the_delta_method(correlated, wide_panel, which):
    new = wide_panel.head(8).drop(4)
    found = correlated.get_prediction(new, which)
    expected = delta_se(correlated, lambda p: correlated.model.predict(p, new, which).to_numpy())
    np.testing.assert_allclose(found.bse, expected, rtol=1e-5)
    assert np.isnan(found.estimate) == (which in ("mean", "exits"))


def test_new_rows_need_counts_only_where_the_prediction_does(fitted, panel):
    covariates = panel[["pop", "ada"]].loc[1:3]
    for which in ("entries", "steady_state"):
        np.testing.assert_allclose(
            fitted.predict(covariates, which), fitted.predict(which=which)[:3]
        )
    with pytest.raises(SpecificationError, match=r"\['stores', 'county', 'year'\].*forecast"):
        fitted.predict(covariates)
    unseen = panel.assign(stores=panel.stores.mask(panel.year == 1997))
    np.testing.assert_allclose(fitted.predict(unseen).dropna(), fitted.fittedvalues)


@pytest.mark.parametrize("which", ["mean", "steady_state", "survival"])
def test_marginal_effects_are_differences_of_predictions(correlated, wide_panel, which):
    rows = correlated.resid.index

    def effects(params):
        def mean(**changes):
            return correlated.model.predict(params, wide_panel.assign(**changes), which)[
                rows
            ].mean()

        slope = (mean(pop=wide_panel["pop"] + 1e-4) - mean(pop=wide_panel["pop"] - 1e-4)) / 2e-4
        return np.array([slope, mean(ada=1) - mean(ada=0)])

    found = correlated.get_margeff(which=which)
    np.testing.assert_allclose(found.params[["pop", "ada"]], effects(correlated.params), rtol=1e-6)
    np.testing.assert_allclose(found.bse, delta_se(correlated, effects), rtol=1e-4)


def test_rate_elasticities(panel, fitted):
    found = fitted.elasticity()
    assert list(found.params.index) == ["entry.pop", "entry.ada", "exit.pop", "exit.ada"]
    np.testing.assert_allclose(found.params, fitted.params.iloc[[1, 2, 4, 5]], rtol=1e-6)
    np.testing.assert_allclose(found.bse, fitted.bse.iloc[[1, 2, 4, 5]], rtol=1e-5)
    linear = fit(panel, formula="stores ~ pop", exit="1")
    expected = linear.params["entry.pop"] * panel.query("year > 1990")["pop"].mean()
    assert linear.elasticity().params.to_dict() == {"entry.pop": approx(expected)}


def test_flows_add_up_and_beat_net_changes(correlated, wide_panel):
    flows = correlated.flows()
    change = wide_panel.groupby("county").stores.diff().dropna()
    np.testing.assert_allclose(flows.entries - flows.exits, change, atol=1e-9)
    assert (flows >= 0).all(axis=None) and (flows.exits >= -change - 1e-9).all()
    assert flows.exits.sum() == approx(correlated.predict(which="exits").sum(), rel=0.02)


def plain_paths(params, entry_frame, exit_frame):
    """Expected counts by county and year, for a balanced panel without exit shocks."""
    entry = rates(params, entry_frame)[0].reshape(-1, 8)
    leave = rates(params, exit_frame)[1].reshape(-1, 8)
    path = entry_frame.stores.to_numpy(float, copy=True).reshape(-1, 8)
    for t in range(1, 8):
        stay = np.exp(-leave[:, t])
        path[:, t] = path[:, t - 1] * stay + entry[:, t] * (1 - stay) / leave[:, t]
    return path[:, 1:]


def test_counterfactual_matches_a_plain_recursion(fitted, panel):
    new = panel.assign(ada=0)

    def rows(params):
        pairs = [(panel, panel), (new, new), (new, panel), (panel, new)]
        old, both, entry, leave = (plain_paths(params, *pair).mean() for pair in pairs)
        parts = (entry - old + both - leave) / 2, (leave - old + both - entry) / 2
        return np.array([both - old, 100 * (both / old - 1), old, both, *parts])

    found = fitted.counterfactual({"ada": 0}, covariates="fixed")
    assert list(found.params.index[[0, 4, 5]]) == ["change", "entry", "exit"]
    np.testing.assert_allclose(found.params, rows(fitted.params), rtol=1e-9)
    np.testing.assert_allclose(found.bse, delta_se(fitted, rows), rtol=1e-6)
    by_year = fitted.counterfactual({"ada": 0}, by="year").params
    assert by_year["counterfactual[1997]"] == approx(
        plain_paths(fitted.params, new, new)[:, -1].mean()
    )


def test_counterfactual_is_the_mean_of_simulated_paths(correlated, wide_panel):
    entry, leave = (
        np.tile(r.reshape(-1, 8), (400, 1)) for r in rates(correlated.params, wide_panel)
    )
    start = np.tile(wide_panel.stores[::8], 400)
    paths = simulate_counts(entry, leave, start, **correlated.params.iloc[6:], seed=0)
    assert correlated.counterfactual({"ada": 0}).params["baseline"] == approx(
        paths[:, 1:].mean(), 3e-3
    )


def test_sampled_errors_of_the_counterfactual_agree_with_the_bootstrap():
    results = fit(make_panel(entities=100))
    drawn = results.bootstrap(lambda r: r.counterfactual({"ada": 0}), reps=200, seed=0)
    np.testing.assert_allclose(results.counterfactual({"ada": 0}).bse, drawn.bse, rtol=0.15)
    naive = results.get_robustcov_results("nonrobust")
    assert "fixed" in naive.counterfactual({"ada": 0}).notes[-1]
    with pytest.warns(InferenceWarning, match="Cluster by entity"):
        naive.counterfactual({"ada": 0}, covariates="sampled")


def test_a_brief_change_lingers_and_works_through_its_own_rate(panel):
    results = fit(panel, exit="np.log(pop)")
    found = results.counterfactual({"ada": 1}, where="year == 1992", by="year").params
    assert found["change[1991]"] == 0 and found["exit[1995]"] == approx(0, abs=1e-12)
    assert found["change[1992]"] < found["change[1995]"] < 0
    steady = results.counterfactual({"pop": 2.0}, which="steady_state").params["baseline"]
    assert steady == approx(results.predict(which="steady_state").mean())


def test_a_path_bridges_rows_without_covariates(panel, fitted):
    holed = build(panel.assign(pop=panel["pop"].mask(panel.year == 1993))).fit()
    with pytest.warns(ConvergenceWarning):
        gapped = build(panel.query("year != 1993")).fit(holed.params, maxiter=0)
    np.testing.assert_allclose(*(r.counterfactual({"ada": 0}).params for r in (holed, gapped)))


def test_simulate_keeps_first_counts_and_follows_the_model(fitted, panel):
    drawn = fitted.simulate(seed=1)
    assert drawn.equals(fitted.simulate(seed=1)) and not drawn.equals(fitted.simulate(seed=2))
    assert drawn[::8].equals(panel.stores[::8])
    blank = panel.assign(stores=panel.stores.where(panel.year == 1990))
    assert fitted.simulate(blank, seed=1).equals(drawn)
    means = [fitted.simulate(seed=seed)[panel.year > 1990].mean() for seed in range(200)]
    assert np.mean(means) == approx(plain_paths(fitted.params, panel, panel).mean(), rel=0.005)


@pytest.fixture(scope="module")
def future(wide_panel):
    last = wide_panel.query("year == 1997 and county < 3").drop(columns="stores")
    rows = pd.concat([last.assign(year=year, ada=1) for year in (1998, 1999, 2002)])
    return rows.reset_index(drop=True).sample(frac=1, random_state=0)


def test_forecast_matches_simulated_futures(correlated, wide_panel, future):
    forecast = correlated.forecast(exog=future)
    rows = future[future.county == 1].sort_values("year")
    entry, leave = (
        np.append(1, r * [1, 1, 3]) * np.ones((10**5, 1)) for r in rates(correlated.params, rows)
    )
    paths = simulate_counts(
        entry, leave, wide_panel.stores[15], **correlated.params.iloc[6:], seed=0
    )
    label, drawn = rows.index[-1], paths[:, -1]
    assert forecast.mean[label] == approx(drawn.mean(), rel=0.01)
    shares = [(drawn <= k).mean() for k in range(40)]
    np.testing.assert_allclose(forecast.cdf(range(40)).loc[label], shares, atol=0.005)
    np.testing.assert_allclose(forecast.pmf().sum(axis=1), 1, atol=1e-6)
    table = forecast.summary_frame(0.2)
    assert table.index.equals(future.index) and table.year.equals(future.year)
    assert table["lower"][label] == np.quantile(drawn, 0.1)
    assert "prediction interval" in repr(forecast) and "<table" in forecast._repr_html_()


def test_forecast_options(correlated, wide_panel, future):
    whole = correlated.forecast(exog=future).mean
    two = correlated.forecast(2, future).mean
    pd.testing.assert_series_equal(two, whole[future.year < 2000])
    untimed = future.query("year < 2000").sort_values("year").drop(columns="year")
    np.testing.assert_allclose(correlated.forecast(exog=untimed).mean[two.index], two)
    past, last = wide_panel.query("year < 1997"), wide_panel.query("year == 1997")
    backtest = correlated.forecast(exog=last, history=past).mean
    np.testing.assert_allclose(backtest, correlated.fittedvalues[last.index])
    held = correlated.forecast(1, "last").mean
    np.testing.assert_allclose(held, correlated.forecast(exog=last.assign(year=1998)).mean)


def test_bad_futures_are_refused(correlated, future):
    for error, message, arguments in [
        (SpecificationError, "'pop', 'ada'.*exog='last'", (2,)),
        (DataError, "fewer than 4 rows for county 0, 1, 2", (4, future)),
        (DataError, "no count to start from for county 999", (1, future.assign(county=999))),
        (DataError, "not after the entity's last count", (1, future.assign(year=future.year - 1))),
        (DataError, "repeated", (1, future.assign(year=1998))),
        (MissingDataError, "needs 'pop'", (1, future.assign(pop=np.nan))),
        (SpecificationError, "steps=0", (0, future)),
    ]:
        with pytest.raises(error, match=message):
            correlated.forecast(*arguments)


@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_diagnostics_tell_the_right_model_from_the_wrong_one(correlated, wide_panel):
    poisson, fresh = fit(wide_panel), make_panel("correlated", entities=150, seed=9)
    assert correlated.resid_pearson.var() == approx(1, abs=0.15)
    assert np.abs(correlated.pit(5) - 1).max() < 0.1 and correlated.pit(5).mean() == approx(1)
    assert correlated.log_score() == approx(-correlated.llf / correlated.nobs)
    assert correlated.log_score(fresh) < poisson.log_score(fresh)
    assert correlated.ranked_probability_score(fresh) < poisson.ranked_probability_score(fresh)


def test_pit_and_ranked_score_match_a_plain_convolution(panel):
    results, rows = fit(panel), panel.head(8)
    entry, leave = rates(results.params, rows)
    n, k, scores, below_half = rows.stores.to_numpy(), np.arange(200), [], []
    for t in range(1, 8):
        arrivals = stats.poisson.pmf(k, entry[t] * special.exprel(-leave[t]))
        pmf = np.convolve(stats.binom.pmf(k, n[t - 1], np.exp(-leave[t])), arrivals)[:200]
        scores.append(((pmf.cumsum() - (k >= n[t])) ** 2).sum())
        below_half.append(np.clip((0.5 - pmf[: n[t]].sum()) / pmf[n[t]], 0, 1))
    assert results.ranked_probability_score(rows) == approx(np.mean(scores))
    assert results.pit(2, rows).iloc[0] == approx(2 * np.mean(below_half))


def test_plots_draw_the_numbers(fitted, panel):
    by_year = fitted.flows().groupby(panel.year).mean()
    lines = {line.get_label(): line for line in fitted.plot_flows().lines}
    np.testing.assert_allclose(lines["Exits"].get_xydata(), by_year.exits.reset_index())
    paths = fitted.counterfactual({"ada": 0}, by="year").params
    for show, label in (("paths", "Counterfactual"), ("change", "Change")):
        lines = {x.get_label(): x for x in fitted.plot_counterfactual({"ada": 0}, show=show).lines}
        assert lines[label].get_ydata()[-1] == approx(paths[f"{label.lower()}[1997]"])
    np.testing.assert_allclose(
        [bar.get_height() for bar in fitted.plot_pit().patches], fitted.pit()
    )
    plt.close("all")
