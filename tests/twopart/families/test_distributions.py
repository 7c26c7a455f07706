"""The families against scipy, numerical derivatives and plain refits."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from statsmodels.tools.numdiff import approx_fprime

from tests.twopart.data import survey, weight_derivatives
from twopart import (
    DataError,
    OnePart,
    SeparationError,
    SpecificationError,
    SurveyDesign,
    Tax,
    Tobit,
    TwoPart,
    compare,
    load,
)
from twopart.diagnostics.crossvalidation import assign_folds
from twopart.families.normal import TruncatedNormal, moments
from twopart.families.truncated_counts import TruncatedNegbin, TruncatedPoisson

NAMES = ["truncated_poisson", "truncated_negbin", "truncated_normal", "Tobit", "OnePart"]
RIGHT = "price + female + offset(age / 100)"


def counts(n=400):
    frame = survey(n, markets=4)
    rng = np.random.default_rng(1)
    frame["y"] = np.ceil(4 * frame.y)
    return frame.assign(times=rng.integers(1, 4, n), stratum=frame.market % 2)


DATA = counts()


def build(name, data=DATA, right=RIGHT, **options):
    if name == "Tobit":
        return Tobit.from_formula(f"y ~ {right}", data, **options)
    if name == "OnePart":
        return OnePart.from_formula(f"y ~ {right}", data, **{"power": 1.4, **options})
    return TwoPart.from_formula(f"y ~ {right}", data, family=name, **options)


def twin(law, eta, scalar):
    """scipy's distribution before truncation."""
    if isinstance(law, TruncatedNormal):
        return stats.truncnorm(-eta / scalar, np.inf, eta, scalar)
    if scalar == np.inf:
        return stats.logser(1 / (1 + np.exp(-eta)))
    if scalar == 0:
        return stats.poisson(np.exp(eta))
    return stats.nbinom(1 / scalar, 1 / (1 + scalar * np.exp(eta)))


LAWS = [
    (TruncatedPoisson(), 0.0),
    *((TruncatedNegbin(), alpha) for alpha in (0.0, 1e-3, 0.7, 50.0, np.inf)),
    (TruncatedNormal(), 0.4),
]


@pytest.mark.parametrize(("law", "scalar"), LAWS)
def test_each_law_is_scipys_truncated_at_zero(law, scalar):
    rng = np.random.default_rng(0)
    y = np.array([1.0, 2, 5, 15, 40])
    for eta in (-3.0, 0.3, 2.5):
        etas = [np.full(5, eta), np.full(5, scalar)]
        own = twin(law, eta, scalar)
        positive = own.sf(0)
        density = own.logpmf(y) if law.measure == "probability" else own.logpdf(y)
        assert_allclose(law.terms(y, *etas).value, density - np.log(positive), rtol=1e-8)
        mean = own.mean() / positive
        variance = (own.var() + own.mean() ** 2) / positive - mean**2
        assert_allclose(law.mean(etas)[0], mean, rtol=1e-8)
        assert_allclose(law.variance(etas), variance, rtol=1e-7)
        drawn = law.draw([np.full(20_000, values[0]) for values in etas], rng)
        assert drawn.min() > 0
        assert abs(drawn.mean() - mean) < 4 * np.sqrt(variance / len(drawn))
        share = (own.cdf(mean) - own.cdf(0)) / positive
        assert np.mean(drawn <= mean) == pytest.approx(share, abs=0.015)


@pytest.mark.parametrize("z", [-300, -4.1, -3.9, 0, 50])
def test_the_moments_of_a_truncated_normal_hold_in_the_tails(z):
    low, high = max(z - 12, 0), z + 12 if z >= 0 else 60 / -z

    def integral(power):
        def height(w):
            return w**power * np.exp(z * w - w * w / 2 - max(z, 0) ** 2 / 2)

        return integrate.quad(height, low, high, epsabs=0, epsrel=1e-12)[0]

    m1, m2, m3, m4 = (integral(power) / integral(0) for power in (1, 2, 3, 4))
    expected = [m1, m2, m2 - m1**2, m3 - m1 * m2, m4 - m2**2]
    assert_allclose(np.ravel(moments(np.array([float(z)]))), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "scalar"), [*((name, None) for name in NAMES), ("truncated_negbin", 5e-4)]
)
def test_scores_and_hessians_are_the_likelihoods_derivatives(name, scalar):
    model = build(name, weights="w")
    best = model.fit().params.to_numpy()
    assert np.abs(model.score(best)).max() < 1e-6
    params = best * 0.9
    params[-1] = scalar or params[-1]
    step = {"epsilon": 1e-6, "centered": True}
    scores = approx_fprime(params, model.loglikeobs, **step)
    assert_allclose(model.score_obs(params), scores, rtol=1e-5, atol=1e-6)
    hessian = approx_fprime(params, model.score, **step)
    assert_allclose(model.hessian(params), hessian, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("alpha", [8.0, 200.0])
def test_a_large_alpha_is_found_from_either_side(alpha):
    rng = np.random.default_rng(5)
    x = rng.normal(size=3000)
    y = TruncatedNegbin().draw([np.log(300 / alpha) + 0.5 * x, np.full(3000, alpha)], rng)
    model = build(
        "truncated_negbin", pd.DataFrame({"y": y * (x > rng.normal(size=3000)), "x": x}), "x"
    )
    results = model.fit()
    assert 4 < results.params["alpha"] < np.inf
    assert np.abs(model.score(results.params)).max() < 1e-6
    for start in (0.0, np.inf):
        again = model.fit(np.append(results.params[:-1], start))
        assert again.llf == pytest.approx(results.llf, abs=1e-8)


@pytest.mark.parametrize("name", NAMES)
def test_derived_estimates_and_their_errors(name):
    def answers(frame):
        options = {"groups": "stratum", "jackknife": False}
        fit = build(name, frame, weights="w").fit(cov_kwds=options)
        found = [fit.elasticity(), fit.arc_elasticity(percent=10)]
        return [*found, fit.tax_reform(Tax(specific=0.3), Tax(specific=0.32))], fit

    found, fit = answers(DATA)
    ratios = [
        DATA.w @ fit.predict(DATA.assign(price=DATA.price * step)) / (DATA.w @ fit.predict())
        for step in (1 + 1e-6, 1.1)
    ]
    assert found[0].estimate == pytest.approx((ratios[0] - 1) / 1e-6, rel=1e-5)
    assert found[1].estimate == pytest.approx((ratios[1] - 1) / (ratios[1] + 1) * 21)
    assert ("prevalence.change" in found[2].params) == (len(found[0]) == 3) == (name != "OnePart")
    cov = weight_derivatives(
        lambda d: pd.concat([a.params for a in answers(d)[0]]), DATA, "stratum"
    )
    assert_allclose(pd.concat([a.bse for a in found]), np.sqrt(np.diag(cov)), rtol=2e-5, atol=1e-9)
    revenue = fit.tax_revenue(tax=0.3, increase=0.1, quantity=10)
    assert "linear_change" in revenue.params
    with pytest.raises(SpecificationError, match="UPO belongs to a two-part model"):
        fit.elasticity("UPO")


def test_tobits_margins_are_those_of_mcdonald_and_moffitt():
    results = build("Tobit", right="price + age").fit()
    z = results.model.exog @ results.params[:-1].to_numpy() / results.params["sigma"]
    mills = stats.norm.pdf(z) / stats.norm.cdf(z)
    intensive = stats.norm.cdf(z) * (1 - z * mills - mills**2)
    expected = np.mean([stats.norm.cdf(z), stats.norm.cdf(z) - intensive, intensive], axis=1)
    assert_allclose(results.get_margeff("age", split=True).params, results.params["age"] * expected)
    slopes = approx_fprime(results.params.to_numpy(), results.model.predict, centered=True)[:4]
    errors = np.sqrt(np.diag(slopes @ results.cov_params().to_numpy() @ slopes.T))
    assert_allclose(results.get_prediction(DATA[:4]).bse, errors, rtol=1e-6)
    assert list(results.wald_test_terms().table.index) == ["Intercept", "price", "age"]


@pytest.mark.parametrize("name", NAMES)
def test_the_shared_options(name):
    repeated = build(name, DATA.loc[DATA.index.repeat(DATA.times)].reset_index()).fit()
    counted = build(name, freq_weights="times").fit()
    for read in (lambda r: [r.llf, r.nobs_positive], lambda r: r.bse, lambda r: r.elasticity().bse):
        assert_allclose(read(counted), read(repeated), rtol=1e-6)
    design = SurveyDesign(weights="w", psu="market", strata="stratum")
    clusters = {"groups": "market", "strata": "stratum"}
    weighted = build(name, weights="w").fit(cov_kwds=clusters)
    assert_allclose(build(name, survey=design).fit().bse, weighted.bse, rtol=1e-6)
    dropped = build(name, right=f"{RIGHT} + I(1 - female)", collinear="drop", weights="w").fit()
    pd.testing.assert_series_equal(dropped.params, weighted.params)
    for remove in (False, True):
        file = io.BytesIO()
        weighted.save(file, remove_data=remove)
        loaded = load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(weighted.summary())
        assert_allclose(loaded.get_prediction(DATA[:3]).bse, weighted.get_prediction(DATA[:3]).bse)
    many = pd.concat([DATA] * 50, ignore_index=True)
    drawn = loaded.simulate(many, seed=0)
    assert abs(drawn.mean() - weighted.predict(DATA).mean()) < 4 * drawn.sem()


@pytest.mark.parametrize("name", ["truncated_normal", "Tobit", "OnePart"])
@pytest.mark.parametrize("unit", [1e-8, 1e9])
def test_units_do_not_matter(name, unit):
    plain, scaled = (
        build(name, DATA.assign(y=DATA.y * u), "price + age").fit().elasticity() for u in (1, unit)
    )
    assert_allclose([scaled.params, scaled.bse], [plain.params, plain.bse], rtol=1e-6)


@pytest.mark.parametrize("kind", [Tobit, OnePart])
def test_arrays_give_the_fit_of_a_formula(kind):
    results = kind.from_formula("y ~ price", DATA).fit()
    assert_allclose(kind(DATA.y.to_numpy(), results.model.exog).fit().params, results.params)


@pytest.mark.parametrize("name", NAMES)
def test_bad_outcomes_and_bars_are_refused(name):
    with pytest.raises(DataError, match=r"negative in 1 row \(7\)"):
        build(name, DATA.assign(y=DATA.y.mask(DATA.index == 7, -1)))
    if name in NAMES[:2]:
        with pytest.raises(DataError, match=r"not a whole number in 1 row \(7\)"):
            build(name, DATA.assign(y=DATA.y.mask(DATA.index == 7, 2.5)))
    if name != "OnePart":
        with pytest.raises(SpecificationError, match=r"C\(state\)"):
            build(name, right="price | market")


@pytest.mark.parametrize("name", [name for name in NAMES if name != "truncated_normal"])
def test_a_dummy_without_a_finite_coefficient_is_named(name):
    marked = DATA.assign(d=(DATA.index < 30) * 1)
    marked["y"] = marked.y.mask(marked.d == 1, np.minimum(marked.y, name in NAMES[:2]))
    with pytest.raises(SeparationError, match="'d' predicts that"):
        build(name, marked, "price + d").fit()


def test_the_wald_form_of_craggs_test_agrees_with_the_ratio_under_tobit():
    rng = np.random.default_rng(2)
    x = rng.normal(size=20_000)
    frame = pd.DataFrame(
        {"y": np.maximum(0.5 + x + 2 * rng.normal(size=len(x)), 0), "x": x, "w": 1}
    )
    ratio = build("Tobit", frame, "x").fit().cragg_test()
    wald = build("Tobit", frame, "x", weights="w").fit().cragg_test()
    assert (ratio.kind, wald.kind, wald.df) == ("LR", "Wald", 2)
    assert wald.statistic == pytest.approx(ratio.statistic, rel=0.1)
    assert ratio.pvalue > 0.01


def test_compare_holds_out_whole_clusters_and_keeps_aics_apart():
    names = ["gamma", "lognormal", "Tobit", "OnePart", "truncated_negbin"]
    fits = {name: build(name, right="price + age", market="market").fit() for name in names}
    table = compare(fits, folds=3, seed=4)
    assert list(table.index) == names
    fold_of = assign_folds(DATA.market.to_numpy(), 3, 4)
    for name in names[2:]:
        errors = pd.concat(
            DATA.y[fold_of == k]
            - build(name, DATA[fold_of != k], "price + age").fit().predict(DATA[fold_of == k])
            for k in range(3)
        )
        row = table.loc[name]
        assert row.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-6)
        assert row.predicted == pytest.approx(fits[name].predict().mean())
        assert row.elasticity == fits[name].elasticity().estimate
    expected = [fits["gamma"].aic + 2, fits["lognormal"].aic + 2, fits["Tobit"].aic, np.nan, np.nan]
    assert_allclose(table.aic, expected)
    assert compare({name: fits[name] for name in names[2:]}, folds=2).aic.isna().all()
    families = fits["truncated_negbin"].compare_families(names[::4], folds=3, seed=4)
    assert_allclose(families.rmse[names[::4]], table.rmse[names[::4]])
    again = fits["gamma"].compare_families("truncated_negbin", folds=3, seed=4)
    assert again.rmse.iloc[0] == pytest.approx(table.rmse["truncated_negbin"])
    with pytest.raises(DataError, match="different rows"):
        compare({"all": fits["Tobit"], "some": build("Tobit", DATA[1:]).fit()})


def test_a_hurdle_has_the_checks_that_apply_to_it():
    results = build("truncated_negbin", right="price + age").fit()
    table = results.diagnostics(folds=2)
    assert table.statistic.notna().all()
    assert "Modified Park" not in table.index
    with pytest.raises(SpecificationError, match="not available for family='truncated_negbin'"):
        results.link_test()
