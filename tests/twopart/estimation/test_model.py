"""The fit and its covariances, against statsmodels and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import gammaln
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.numdiff import approx_fprime

from tests.twopart.data import FAMILIES, LINKS, survey
from twopart import ConvergenceWarning, TwoPart

DATA = survey()
RIGHT = "price + age + female + C(region)"
FORMULA = f"y ~ {RIGHT}"
BUYERS = DATA[DATA.y > 0]


def peer_one(link, **options):
    data = DATA.assign(any=(DATA.y > 0) * 1.0)
    if link == "cloglog":
        family = sm.families.Binomial(sm.families.links.CLogLog())
        return smf.glm(f"any ~ {RIGHT}", data, family=family).fit(method="newton", **options)
    return getattr(smf, link)(f"any ~ {RIGHT}", data).fit(disp=0, **options)


def peer_two(name, **options):
    if name in ("lognormal", "linear"):
        outcome = "np.log(y)" if name == "lognormal" else "y"
        return smf.ols(f"{outcome} ~ {RIGHT}", BUYERS).fit(**options)
    kinds = {"nls": "Gaussian", "gamma": "Gamma", "poisson": "Poisson"}
    family = getattr(sm.families, kinds.get(name, "InverseGaussian"))(sm.families.links.Log())
    return smf.glm(FORMULA, BUYERS, family=family).fit(
        scale="X2", tol=1e-12, tol_criterion="params", **options
    )


def options_for(cov_type, rows):
    if cov_type == "cluster":
        return {"cov_type": cov_type, "cov_kwds": {"groups": rows.market, "use_correction": False}}
    return {} if cov_type == "nonrobust" else {"cov_type": cov_type}


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize(("link", "family"), list(zip(LINKS * 2, FAMILIES, strict=True)))
def test_each_part_equals_statsmodels(link, family, cov_type):
    model = TwoPart.from_formula(FORMULA, DATA, link=link, family=family)
    results = model.fit(**{"cov_type": cov_type, **options_for(cov_type, DATA)})
    peers = {
        "extensive": peer_one(link, **options_for(cov_type, DATA)),
        "intensive": peer_two(family, **options_for(cov_type, BUYERS)),
    }
    assert results.converged
    for part, peer in peers.items():
        names = [f"{part}.{name}" for name in peer.params.index]
        assert_allclose(results.params[names], peer.params, atol=1e-7)
        assert_allclose(
            results.cov_params().loc[names, names], peer.cov_params(), rtol=2e-5, atol=1e-11
        )
    assert_allclose(results.llf_extensive, peers["extensive"].llf)


@pytest.mark.parametrize("family", FAMILIES)
def test_likelihood_is_a_density_of_y_at_its_best_dispersion(family):
    results = TwoPart.from_formula(FORMULA, DATA, family=family).fit()
    y, eta = BUYERS.y, results.model.exog[DATA.y > 0] @ results.params.filter(like="intensive")
    mean = eta if family == "linear" else np.exp(eta)
    if family == "poisson":
        assert_allclose(results.llf_intensive, (y * eta - mean - gammaln(y + 1)).sum())
        return
    density = {
        "lognormal": lambda s: stats.lognorm.logpdf(y, s, scale=mean),
        "gamma": lambda s: stats.gamma.logpdf(y, 1 / s, scale=mean * s),
        "inverse_gaussian": lambda s: stats.invgauss.logpdf(y, mean * s, scale=1 / s),
    }.get(family, lambda s: stats.norm.logpdf(y, mean, s))
    best = minimize_scalar(lambda s: -density(s).sum(), bounds=(0.01, 10), options={"xatol": 1e-9})
    assert_allclose(results.llf_intensive, -best.fun)
    assert_allclose(results.aic, -2 * (results.llf_extensive - best.fun) + 2 * len(results.params))


@pytest.mark.parametrize(("link", "family"), list(zip(LINKS * 2, FAMILIES, strict=True)))
def test_derivatives_away_from_the_maximum(link, family):
    model = TwoPart.from_formula(
        "y ~ price + female", DATA[:300], link=link, family=family, weights="w"
    )
    params = model.fit().params.to_numpy() + 0.05
    assert isinstance(model, LikelihoodModel)
    numeric = approx_fprime(params, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(params), numeric, atol=1e-6)
    numeric = approx_fprime(params, model.score, 1e-6, centered=True)
    assert_allclose(model.hessian(params), numeric, rtol=1e-6, atol=1e-5)


def test_joint_covariances_against_their_definitions():
    results = TwoPart.from_formula(FORMULA, DATA, family="gamma").fit()
    scores, n, k = results.model.score_obs(results.params), len(DATA), len(results.params)
    bread = np.linalg.inv(results.model.hessian(results.params))

    def clustered(*columns):
        sums = pd.DataFrame(scores).groupby([DATA[c] for c in columns]).sum().to_numpy()
        return sums.T @ sums * len(sums) / (len(sums) - 1)

    stratum = DATA.market // 3
    sums = pd.DataFrame(scores).groupby(DATA.market).sum()
    centred = (sums - sums.groupby(sums.index // 3).transform("mean")).to_numpy()
    outer = scores.T @ scores
    for cov_type, options, meat in [
        ("HC0", {}, outer),
        ("HC1", {}, outer * n / (n - k)),
        ("robust", {}, outer * n / (n - 1)),
        ("cluster", {"groups": "market"}, clustered("market")),
        (
            "cluster",
            {"groups": ["market", "year"]},
            clustered("market") + clustered("year") - clustered("market", "year"),
        ),
        ("cluster", {"groups": "market", "strata": stratum}, centred.T @ centred * 1.5),
        ("cluster", {"groups": DATA.market % 3, "strata": stratum}, centred.T @ centred * 1.5),
    ]:
        cov = results.get_robustcov_results(cov_type, **options).cov_params()
        assert_allclose(cov, bread @ meat @ bread, rtol=1e-6, atol=1e-12)
    inverse = np.linalg.inv(outer)
    assert_allclose(results.get_robustcov_results("opg").cov_params(), inverse, rtol=1e-6)
    bhhh = results.get_robustcov_results("cluster", groups="market", bread="opg")
    assert_allclose(bhhh.cov_params(), inverse @ clustered("market") @ inverse, rtol=1e-6)
    assert results.cov_type == "HC0"


def test_market_makes_clustering_the_default():
    results = TwoPart.from_formula(FORMULA, DATA, market="market").fit()
    plain = TwoPart.from_formula(FORMULA, DATA).fit(cov_kwds={"groups": DATA.market.to_numpy()})
    assert results.cov_type == "cluster"
    assert_allclose(results.cov_params(), plain.cov_params())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(family, unit):
    formula = "y ~ price + age + I(age**2)"
    base = TwoPart.from_formula(formula, DATA, family=family).fit()
    scaled = DATA.assign(y=DATA.y * unit, age=DATA.age * unit, price=DATA.price / unit)
    other = TwoPart.from_formula(formula, scaled, family=family).fit()
    slopes = ~base.params.index.str.contains("Intercept")
    assert other.converged
    assert_allclose(other.tvalues[slopes], base.tvalues[slopes], rtol=1e-6)
    for method in (None, "MBM", "UPO"):
        a, b = base.elasticity(method), other.elasticity(method)
        assert_allclose([b.estimate, b.se], [a.estimate, a.se], rtol=1e-6)
    joint = "intensive.age = 0, intensive.I(age ** 2) = 0"
    assert_allclose(other.wald_test(joint).statistic, base.wald_test(joint).statistic, rtol=1e-6)


def test_a_cubic_in_calendar_years_keeps_its_accuracy():
    formula = "y ~ price + year + I(year**2) + I(year**3)"
    fits = [
        TwoPart.from_formula(
            formula, DATA.assign(year=DATA.year * 3 + origin), market="market"
        ).fit()
        for origin in (0, 1990)
    ]
    for name in ("extensive.price", "intensive.I(year ** 3)"):
        assert_allclose(fits[1].params[name], fits[0].params[name], rtol=1e-6)
        assert_allclose(fits[1].bse[name], fits[0].bse[name], rtol=1e-6)
    assert_allclose(fits[1].elasticity().se, fits[0].elasticity().se, rtol=1e-6)


def test_large_samples_start_from_a_subsample_and_end_at_the_same_maximum():
    data = survey(140_000)
    data["rare"] = (data.index % 20_000 < 4) * 1.0
    for formula in ("y ~ price + age", "y ~ price + rare"):
        model = TwoPart.from_formula(formula, data, family="gamma")
        results = model.fit()
        assert results.converged
        assert np.abs(model.score(results.params) * results.bse).max() < 1e-7


def test_convergence_is_reported_truthfully():
    model = TwoPart.from_formula(FORMULA, DATA)
    with pytest.warns(ConvergenceWarning, match="did not converge") as caught:
        results = model.fit(maxiter=1)
    assert caught[0].filename == __file__
    assert not results.converged
    assert "DID NOT CONVERGE" in str(results.summary())
    best = model.fit()
    assert_allclose(model.fit(best.params[::-1] * 0.5).params, best.params, atol=1e-8)


def test_arrays_and_frames_equal_the_formula():
    expected = TwoPart.from_formula("y ~ price + age", DATA, extensive="~ price", weights="w").fit()
    exog = sm.add_constant(DATA[["price", "age"]])
    framed = TwoPart(DATA.y, exog, exog[["const", "price"]], weights=DATA.w).fit()
    x = exog.to_numpy()
    bare = TwoPart(DATA.y.to_numpy(), x, x[:, :2], weights=DATA.w.to_numpy(), price="x1").fit()
    assert list(framed.params.index[:3]) == [
        "extensive.const",
        "extensive.price",
        "intensive.const",
    ]
    assert isinstance(bare.params, np.ndarray)
    for results in (framed, bare):
        assert_allclose(results.params, expected.params)
        assert_allclose(results.bse, expected.bse)
        assert_allclose(results.elasticities().bse, expected.elasticities().bse)
        assert_allclose(results.get_margeff().params, expected.get_margeff().params)
    assert_allclose(bare.predict(x[:5]), expected.predict()[:5])
    assert_allclose(framed.predict(exog[:5]), expected.predict()[:5])


def test_predictions_carry_labels_and_multiply_up():
    data = DATA.set_axis([f"id{j}" for j in range(len(DATA))])
    results = TwoPart.from_formula(FORMULA, data).fit()
    new = data.iloc[[9, 2, 5]].assign(age=[30, np.nan, 50]).drop(columns="y")
    mean, prob, amount = (results.predict(new, which=w) for w in ("mean", "prob", "conditional"))
    assert list(mean.index) == ["id9", "id2", "id5"]
    assert mean.isna().tolist() == [False, True, False]
    assert_allclose(mean, prob * amount)
    assert_allclose(prob.dropna(), peer_one("logit").predict(new.dropna()))
    assert_allclose(amount.dropna(), peer_two("nls").predict(new.dropna()))
    pd.testing.assert_series_equal(results.resid, data.y - results.fittedvalues, check_names=False)
    assert_allclose(results.model.predict(results.params), results.fittedvalues)


def test_term_tests_use_each_equations_own_columns():
    results = TwoPart.from_formula(FORMULA, DATA, extensive="age").fit()
    table = results.wald_test_terms(combine_terms=["age"]).table
    peer = peer_two("nls", cov_type="HC0").wald_test_terms(scalar=True).table
    assert_allclose(table.statistic["intensive.C(region)"], peer.statistic["C(region)"], rtol=1e-5)
    assert table.df_constraint["age"] == 2
    test = results.t_test("extensive.age = intensive.age")
    joint = results.f_test("extensive.age = intensive.age")
    assert_allclose(np.squeeze(test.tvalue) ** 2, joint.fvalue)


@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_outcomes_have_the_fitted_moments(family):
    results = TwoPart.from_formula("y ~ price", DATA, family=family).fit()
    new = pd.DataFrame({"price": np.full(200_000, 2.0)})
    drawn = results.simulate(new, seed=1)
    assert_allclose((drawn > 0).mean(), results.predict(new[:1], "prob"), atol=0.005)
    assert_allclose(drawn.mean(), results.predict(new[:1]), rtol=0.01)
    assert_allclose(
        drawn[drawn > 0].std(), BUYERS.y[BUYERS.price.between(1.7, 2.3)].std(), rtol=0.3
    )
    pd.testing.assert_series_equal(results.simulate(seed=3), results.simulate(seed=3))


def test_retransformations_recover_the_mean_when_their_assumptions_hold():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.integers(2, size=100_000)})
    data["y"] = (rng.random(len(data)) < 0.7) * rng.lognormal(0, 0.5 + 0.5 * data.g)
    truth, new = np.exp(np.array([0.25, 1]) / 2), pd.DataFrame({"g": [0, 1]})

    def predicted(kind):
        model = TwoPart.from_formula("y ~ g", data, family="lognormal", retransform=kind)
        return model.fit().predict(new, "conditional")

    assert_allclose(predicted("heteroskedastic"), truth, rtol=0.02)
    assert_allclose(predicted("duan"), truth.mean(), rtol=0.02)
    assert_allclose(predicted("normal"), np.exp(0.625 / 2), rtol=0.02)
