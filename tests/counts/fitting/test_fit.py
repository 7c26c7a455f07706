import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pytest import approx
from scipy import optimize, stats
from statsmodels.base.model import GenericLikelihoodModel

from counts import EntryExit
from counts.fitting import search
from tests.counts import twins
from tests.counts.panels import (
    COEFFICIENTS,
    SHOCKS,
    assert_same_fit,
    build,
    fit,
    jacobian,
    make_panel,
)
from twopart import BoundaryWarning, ConvergenceWarning, SpecificationError
from twopart.base.results import fit_of
from twopart.base.vcov.influence import RowValues, Statistic


@pytest.mark.parametrize("kind", SHOCKS)
@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_recovers_simulated_parameters(kind):
    results = fit(make_panel(kind, entities=750, seed=5), kind)
    truth = [*COEFFICIENTS, *SHOCKS[kind].values()]
    assert results.converged and list(results.params.index[6:]) == list(SHOCKS[kind])
    assert results.wald_test((np.eye(len(truth)), truth)).pvalue > 0.001
    assert results.bse.max() < 0.2


def test_names_and_defaults(fitted):
    assert isinstance(fitted.model, GenericLikelihoodModel)
    assert list(fitted.params.index[:4]) == [
        "entry.Intercept",
        "entry.np.log(pop)",
        "entry.ada",
        "exit.Intercept",
    ]
    assert (fitted.nobs, fitted.cov_type, len(fitted.dropped)) == (420, "cluster", 0)
    assert fitted.aic == approx(-2 * fitted.llf + 14)


def test_likelihood_is_the_plain_twins_across_gaps(wide_panel):
    rows = wide_panel.query("county < 4 and year != 1993 and year != 1994")
    params = np.array([*COEFFICIENTS, 0.3, 0.5, 0.4])
    expected = []
    for (_, before), (_, row) in zip(rows[:-1].iterrows(), rows[1:].iterrows(), strict=True):
        if row.county == before.county:
            x, k = [1, np.log(row["pop"]), row.ada], row.year - before.year
            case = (
                int(row.stores),
                int(before.stores),
                *(k * np.exp(params[:6].reshape(2, 3) @ x)),
            )
            expected.append(twins.dense_log_probability(*case, *params[6:]))
    np.testing.assert_allclose(build(rows, "correlated").loglikeobs(params), expected, atol=1e-8)


@pytest.mark.parametrize("kind", SHOCKS)
def test_scores_and_hessian_match_numerical_derivatives(panel, kind):
    rows = panel.head(80).drop([3, 20])
    model = build(rows, kind, exit="ada", weights=np.linspace(1, 3, len(rows)))
    params = np.array([0.4, 0.7, -0.2, -1.2, 0.2, *SHOCKS[kind].values()])
    np.testing.assert_allclose(
        model.score_obs(params), jacobian(model.loglikeobs, params), atol=1e-6
    )
    np.testing.assert_allclose(model.hessian(params), jacobian(model.score, params), atol=1e-5)


def test_a_general_optimiser_finds_nothing_higher(correlated):
    model = correlated.model
    other = optimize.minimize(
        lambda p: (-model.loglike(p), -model.score(p)),
        [*COEFFICIENTS, 0.4, 0.4, -0.4],
        jac=True,
        bounds=[(None, None)] * 6 + [(0.01, 1)] * 2 + [(-0.9, 1)],
        options={"ftol": 1e-12},
    )
    assert 0 <= correlated.llf + other.fun < 1e-5
    np.testing.assert_allclose(correlated.params, other.x, atol=3e-3)


@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_the_short_search_of_large_samples_finds_the_same_maximum(monkeypatch, correlated):
    monkeypatch.setattr(search, "SMALL_SAMPLE", 500)
    monkeypatch.setattr(search, "PILOT", 400)
    assert_same_fit(correlated.model.fit(), correlated)


def test_covariances_follow_their_formulas(correlated, wide_panel):
    model, params = correlated.model, correlated.params
    scores = pd.DataFrame(model.score_obs(params), index=correlated.resid.index)
    hessian = np.linalg.inv(-jacobian(model.score, params))
    outer = np.linalg.inv(scores.T @ scores)

    def sandwich(bread, column, correct=True):
        sums = scores.groupby(wide_panel[column]).sum().to_numpy()
        return bread @ sums.T @ sums @ bread * (len(sums) / (len(sums) - 1) if correct else 1)

    for cov_type, options, expected in [
        ("nonrobust", {}, hessian),
        ("opg", {}, outer),
        ("HC0", {}, hessian @ np.linalg.inv(outer) @ hessian),
        ("cluster", {}, sandwich(hessian, "county")),
        ("cluster", {"groups": "state"}, sandwich(hessian, "state")),
        ("cluster", {"bread": "opg", "use_correction": False}, sandwich(outer, "county", False)),
    ]:
        found = correlated.get_robustcov_results(cov_type, **options).cov_params()
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(correlated.cov_params(), sandwich(hessian, "county"), atol=1e-7)


def test_jackknife_is_near_refitting_without_each_state(panel):
    results = build(panel).fit(cov_kwds={"groups": "state", "jackknife": True})
    left_out = np.array([fit(panel[panel.state != s]).params.iloc[1] for s in range(15)])
    exact = np.sqrt(14 / 15 * ((left_out - results.params.iloc[1]) ** 2).sum())
    assert results.elasticity("pop").se == approx(exact, rel=0.1)


def test_bootstrap_resamples_entities(fitted):
    results = fitted.model.fit(cov_type="nonrobust")
    drawn = results.bootstrap(reps=100, seed=1)
    assert "by county" in drawn.notes[0] and drawn.failed == 0
    np.testing.assert_allclose(drawn.bse, fitted.bse, rtol=0.3)
    refit = fitted.model.fit(cov_type="bootstrap", cov_kwds={"reps": 100, "seed": 1})
    np.testing.assert_allclose(refit.bse, drawn.bse, rtol=1e-5)


def test_integer_weights_are_repeated_entities(panel):
    times = panel.county % 3
    weighted = fit(panel, "entry", weights=times)
    copies = [panel[times > j].assign(copy=lambda d, j=j: d.county + 1000 * j) for j in range(2)]
    repeated = build(pd.concat(copies), "entry", entity="copy").fit(cov_kwds={"groups": "county"})
    np.testing.assert_allclose(weighted.params, repeated.params, rtol=1e-6)
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=1e-6)
    a, b = (r.counterfactual({"ada": 0}).summary_frame() for r in (weighted, repeated))
    np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-12)


@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_units_do_not_matter(panel):
    formula = "stores ~ x + I(x**2)"
    small = fit(panel.assign(x=panel.year - 1993.0), "entry", formula)
    for x in (panel.year, (panel.year - 1993) * 1e9):
        large = fit(panel.assign(x=x), "entry", formula)
        assert large.converged and large.llf == approx(small.llf, abs=1e-6)
        np.testing.assert_allclose(
            large.tvalues.iloc[[2, 5, 6]], small.tvalues.iloc[[2, 5, 6]], 1e-4
        )


def test_arrays_match_the_formula(panel, fitted):
    x = sm.add_constant(np.column_stack([np.log(panel["pop"]), panel.ada]))
    keys = {"entity": panel.county.to_numpy(), "time": panel.year.to_numpy()}
    results = EntryExit(panel.stores.to_numpy(), x, **keys, heterogeneity="entry").fit()
    assert_same_fit(results, fitted)
    assert isinstance(results.params, np.ndarray) and len(results.simulate(seed=0)) == len(panel)
    np.testing.assert_allclose(
        results.predict(x[1:3], "survival"), fitted.predict(which="survival")[:2]
    )
    series = EntryExit(panel.stores[:40].to_numpy() + 30, x[:40], np.ones(40)).fit()
    assert (series.nobs, series.cov_type, len(series.forecast(exog=x[:3]))) == (39, "nonrobust", 3)


def test_laguerre_fit_maximises_the_appendix_likelihood():
    panel = make_panel("exit")
    results, adaptive = fit(panel, "exit", quadrature="laguerre"), fit(panel, "exit")
    assert results.converged and "Laguerre" in str(results.summary())
    assert results.llf > results.model.loglike(adaptive.params)
    assert np.abs((results.params - adaptive.params) / adaptive.bse).max() < 0.5


def test_stopping_early_warns_and_leaves_a_readable_table(wide_panel):
    start = [0, 0, 0, 0, 0, 0, 2, 2, 1]
    with pytest.warns(ConvergenceWarning):
        results = build(wide_panel, "correlated").fit(start, maxiter=1)
    assert not results.converged and np.isfinite(results.bse).all()


def test_options_are_checked(panel, fitted):
    with pytest.raises(SpecificationError, match="'correlated'"):
        build(panel, "both")
    with pytest.raises(TypeError):
        build(panel, hetero="entry")
    outside = [*COEFFICIENTS, -0.1]
    with pytest.raises(SpecificationError, match="variances must be zero or more"):
        fitted.model.fit(outside)
    assert fitted.model.loglike(outside) == -np.inf


def test_progress_is_shown_on_request(panel, capsys):
    build(panel).fit()
    assert capsys.readouterr().err == ""
    build(panel).fit(progress=True)
    assert "log-likelihood" in capsys.readouterr().err


def test_summary_hints_at_overdispersion_only_when_it_is_there(panel, fitted):
    assert "overdispersed" in str(fit(panel).summary())
    assert "overdispersed" not in str(fit(make_panel()).summary())
    assert "overdispersed" not in str(fitted.summary())


def assert_readable(results):
    assert results.converged
    assert np.isfinite(results.summary2().tables[1]).all(axis=None)
    assert np.isfinite(results.cov_params()).all(axis=None)
    assert "boundary" in str(results.summary())


@pytest.mark.parametrize("kind", ["entry", "exit", "independent", "correlated"])
def test_a_variance_at_zero_gives_the_nested_fit(kind):
    panel = make_panel()
    smooth = panel.groupby("county").stores.transform(lambda n: n.rolling(2, 1).mean().round())
    panel = panel.assign(stores=smooth).head(240)
    with pytest.warns(BoundaryWarning, match="boundary of zero.*heterogeneity='none'"):
        results = fit(panel, kind)
    nested = fit(panel)
    assert_readable(results)
    assert (results.params.iloc[6:] == 0).all() and (results.pvalues.iloc[6:] == 1).all()
    np.testing.assert_allclose(results.bse.iloc[:6], nested.bse, rtol=1e-6)
    assert results.counterfactual({"ada": 0}).se == approx(nested.counterfactual({"ada": 0}).se)
    assert results.heterogeneity_test("entry" if kind == "independent" else None).pvalue > 0.4


@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_tau_keeps_an_honest_error_when_sigma2_u_is_at_zero(correlated):
    with pytest.warns(BoundaryWarning, match="no variation of its own"):
        results = fit(make_panel("correlated", entities=150, seed=6), "correlated")
    assert_readable(results)
    assert results.params["sigma2_u"] == 0
    assert results.bse["tau"] == approx(correlated.bse["tau"], rel=0.5)
    row = make_panel().head(1).assign(pop=1.0, ada=0)
    rate = results.get_prediction(row, "entry_rate")
    assert rate.se / rate.estimate == approx(results.bse["entry.Intercept"])
    assert results.elasticity("pop").se == approx(results.bse["entry.np.log(pop)"], rel=1e-5)
    record = fit_of(results)
    slope = Statistic(["tau"], lambda p, _: [RowValues(np.full(1050, p[-1]))], np.ones(1050))
    with pytest.raises(SpecificationError, match="on its boundary, and cannot be joined"):
        record.variation(slope)


def growing(seed=0):
    panel = make_panel(seed=seed)
    arrivals = pd.Series(np.random.default_rng(seed).poisson(0.1 * panel["pop"]))
    return panel.assign(stores=arrivals.groupby(panel.county).cumsum() + 2, arrivals=arrivals)


def test_without_exits_it_is_a_poisson_regression_of_the_changes():
    panel = growing()
    with pytest.warns(BoundaryWarning, match="exit rate is zero in every row"):
        results = fit(panel)
    assert_readable(results)
    later = panel[panel.year > 1990]
    poisson = sm.Poisson.from_formula("arrivals ~ np.log(pop) + ada", later).fit(disp=0)
    np.testing.assert_allclose(results.params.iloc[:3], poisson.params, atol=1e-6)
    naive = results.get_robustcov_results("nonrobust")
    np.testing.assert_allclose(naive.bse.iloc[:3], poisson.bse, rtol=1e-5)
    assert results.pvalues.iloc[3:].min() > 0.9 and results.flows().exits.max() < 1e-8
    assert results.elasticity("pop").bse["exit.pop"] > 100
    assert results.counterfactual({"ada": 0}).se < 0.5
    assert results.bootstrap(reps=5, seed=0).failed == 0


def test_without_entry_it_is_a_binomial_regression_of_the_exits():
    panel = make_panel()
    left = np.random.default_rng(0).exponential(8, (60, 1, 5)) > np.arange(8)[:, None]
    panel["stores"] = left.sum(axis=2).ravel()
    with pytest.warns(BoundaryWarning, match="entry rate is zero"):
        results = fit(panel)
    assert_readable(results)
    rows = panel.assign(before=panel.groupby("county").stores.shift()).query("before > 0")
    outcome = np.column_stack([rows.before - rows.stores, rows.stores])
    x = sm.add_constant(np.column_stack([np.log(rows["pop"]), rows.ada]))
    binomial = sm.GLM(outcome, x, sm.families.Binomial(sm.families.links.CLogLog())).fit()
    np.testing.assert_allclose(results.params.iloc[3:], binomial.params, atol=1e-5)


def test_a_level_with_nothing_in_it_leaves_the_other_estimates_alone():
    panel = make_panel()
    panel["empty"] = (panel.state == 0).astype(int)
    panel.loc[panel.state == 0, "stores"] = 0
    with pytest.warns(
        BoundaryWarning, match=r"entry rate is zero in 28 rows \(1, 2.*'entry.empty'"
    ):
        results = fit(panel, formula="stores ~ np.log(pop) + ada + empty")
    assert_readable(results)
    results, rest = (r.get_robustcov_results("HC0") for r in (results, fit(panel[panel.state > 0])))
    np.testing.assert_allclose(results.params[rest.params.index], rest.params, atol=1e-6)
    np.testing.assert_allclose(results.bse[rest.params.index], rest.bse, rtol=1e-4)


def test_counts_without_memory_identify_only_the_steady_state():
    counts = np.tile([2, 7, 3, 6, 4, 8], 10)
    with pytest.warns(BoundaryWarning, match="exit rate is infinite"):
        results = EntryExit.from_formula("n ~ 1", pd.DataFrame({"n": counts})).fit()
    assert_readable(results)
    assert results.llf == approx(stats.poisson.logpmf(counts[1:], counts[1:].mean()).sum())
    steady = results.get_prediction(which="steady_state")
    assert steady.estimate == approx(counts[1:].mean())
    assert steady.se == approx(np.sqrt(counts[1:].mean() / 59), rel=1e-3)
    assert results.bse.min() > 100
