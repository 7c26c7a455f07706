"""Random effects, weights in averages, a held rho and joint priors in a posterior."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

from selection import Heckman, Priors, ProbitSelection, simulate_market
from tests.selection.conftest import MODELS, build, make_survey
from tests.selection.ml.test_assumptions import reloaded
from twopart.base.exceptions import DataError, InferenceWarning, SpecificationError
from twopart.base.results import fit_of

pytestmark = pytest.mark.filterwarnings("ignore:.*The chains have not converged")
BOTH = {"terms": "male + (1 | market)", "selection": "access ~ contacts + (1 | asker)"}


def towns(size=600, seed=0, shared=0.6):
    rng = np.random.default_rng(seed)
    market, asker = rng.integers(0, 8, size), rng.integers(0, 12, size)
    contacts, eta, own = rng.normal(size=(3, size))
    male = rng.integers(0, 2, size)
    access = 0.5 + contacts + rng.normal(0, 0.5, 12)[asker] + eta > 0
    latent = 0.4 * male + rng.normal(0, shared, 8)[market] + 0.5 * eta + np.sqrt(0.75) * own
    outcomes = {"use": latent > 0, "level": np.searchsorted([0, 0.8], latent), "amount": 2 * latent}
    data = pd.DataFrame({"market": market, "asker": asker, "male": male, "contacts": contacts})
    seen = {name: np.where(access, y, np.nan) for name, y in outcomes.items()}
    return data.assign(access=access, price=1.0 + market, **seen)


@pytest.fixture(scope="module", params=list(MODELS))
def post(request):
    return build(request.param, towns(), **BOTH).fit_mcmc(50, 20, 1, seed=0)


@pytest.mark.parametrize(("sampler", "draws"), [("auto", 700), ("gibbs", 1200)])
def test_the_posterior_is_that_of_a_linear_mixed_model_when_rho_is_zero(sampler, draws):
    data = towns(240)
    priors = Priors(
        coefficients={"outcome.Intercept": (0, 1), "outcome.male": (0, 1)}, sigma=(2, 1)
    )
    model = Heckman.from_formula("amount ~ male + (1 | market)", data, "access ~ contacts")
    found = model.fit_mcmc(draws, 50, 1, seed=1, priors=priors, sampler=sampler, rho=0)
    seen = data[data.access]
    y, male = seen.amount.to_numpy(), seen.male.to_numpy()
    same = np.equal.outer(seen.market.to_numpy(), seen.market.to_numpy())
    sds, sigmas = np.linspace(0.02, 5, 40), np.linspace(1.3, 2.7, 40)
    logs, slopes = np.empty((2, 40, 40))
    for i, sd in enumerate(sds):
        values, vectors = np.linalg.eigh(1 + np.outer(male, male) + sd**2 * same)
        total = values + sigmas[:, None] ** 2
        logs[i] = -(np.log(total) + (y @ vectors) ** 2 / total).sum(axis=1) / 2
        slopes[i] = ((male @ vectors) * (y @ vectors) / total).sum(axis=1)
    logs += stats.norm.logpdf(sds, 0, y.std())[:, None] + stats.lognorm.logpdf(sigmas, 1, scale=2)
    mass = special.softmax(logs)
    exact = {
        "outcome.sd(market)": mass.sum(axis=1) @ sds,
        "sigma": mass.sum(axis=0) @ sigmas,
        "outcome.male": (mass * slopes).sum(),
    }
    for name, value in exact.items():
        assert found.params[name] == pytest.approx(value, abs=3.5 * found.mcse[name])
    assert (found.draws["rho"] == 0).all() and np.isnan(found.bse["rho"])


def test_a_known_group_keeps_its_effect(post):
    data = towns()
    effects = post.random_effects().params
    own = effects[[f"outcome.market[{m}]" for m in data.market]].to_numpy()
    p = post.params
    linear = p["outcome.Intercept"] + p["outcome.male"] * data.male + own
    assert_allclose(post.predict(which="linear"), linear)
    assert_allclose(reloaded(post, True).predict(data, "linear"), linear)
    assert list(p.index[-3:]) == ["rho", "selection.sd(asker)", "outcome.sd(market)"]
    observed = data[post.model.endog_names].fillna(0)
    observed = observed if "sigma" in p else observed > 0
    baseline = post.counterfactual(access="everyone", by="market").params[2::4]
    assert np.corrcoef(baseline, observed.groupby(data.market).mean())[0, 1] > 0.95
    assert "outcome.sd(market)" in str(reloaded(post).summary())


@pytest.mark.parametrize("which", ["mean", "joint", "selection"])
def test_a_new_group_has_its_effect_integrated_out(post, which):
    fit = fit_of(post)
    problem = fit.problem
    row = towns().head(1).assign(market=0, asker=0)
    known = problem.surface_on(row, which)[0]
    nodes, weights = np.polynomial.hermite_e.hermegauss(14)
    total = 0.0
    for i, j in np.ndindex(14, 14):
        params = fit.extended.copy()
        params[[part.start for part in problem.grouping_slices]] = nodes[[i, j]] * fit.params[-2:]
        total += weights[i] * weights[j] * known.values(params)[0] / (2 * np.pi)
    rows = pd.concat([row.assign(market=99, asker=np.nan), row])
    surface = problem.surface_on(rows, which)[0]
    assert_allclose(surface.values(fit.extended), [total, *known.values(fit.extended)], rtol=1e-4)
    for each in (surface, known):
        numerical = approx_fprime(fit.extended, each.values, 1e-6, centered=True)
        assert_allclose(
            each.rows(fit.extended).gradient.dense(), np.atleast_2d(numerical), atol=1e-6
        )


def test_simulated_groups_follow_their_effects(post):
    rows = towns().head(1).iloc[[0] * 8000]
    for new in (rows, rows.assign(asker=np.nan)):
        drawn = post.simulate(new, seed=0)["access"].mean()
        low, high = post.get_prediction(new.head(1), "selection").conf_int(1e-6).iloc[0]
        assert low - 0.02 < drawn < high + 0.02


def test_random_effects_with_unobserved_prices_answer_policy_questions():
    market = simulate_market(1500, markets=10, seed=3)
    model = ProbitSelection.from_formula(
        market.formula + " + (1 | market)", market.data, market.selection, prices=market.prices
    )
    post = model.fit_mcmc(60, 20, 1, seed=0)
    assert abs(post.params["outcome.price"] + 0.4) < 3 * post.bse["outcome.price"]
    table = post.legalization().params
    assert table["status_quo"] == pytest.approx((market.data.use > 0).mean(), abs=0.02)
    revenue = post.tax_revenue([0, 2], 3.0, population=10).estimate
    assert revenue == pytest.approx(60 * table["price_increase"])


def test_a_posterior_without_them_warns_of_shared_tastes():
    with pytest.warns(InferenceWarning, match=r"Add \+ \(1 \| market\)"):
        build("use", towns(), "price", selection="access ~ contacts").fit_mcmc(20, 5, 1, seed=0)
    for data, terms in ((towns(shared=0), "price"), (towns(), "price + (1 | market)")):
        post = build("use", data, terms, selection="access ~ contacts").fit_mcmc(20, 5, 1, seed=0)
        assert "correlated" not in str(post.summary())


def test_what_random_effects_cannot_do_is_named(post):
    data = towns()
    for call, message in [
        (post.model.fit, "jackknife"),
        (lambda: post.model.loglike(post.params), "random effects"),
        (lambda: post.predict(data.drop(columns="market")), "need the column 'market'"),
        (lambda: build("use", data, "(male | market)"), "intercepts for one column"),
        (lambda: build("amount", data, errors="t", **BOTH), "errors='t'"),
        (lambda: build("use", data, "C(market) + (1|market)", selection="~ male"), "Keep one"),
    ]:
        with pytest.raises(SpecificationError, match=message):
            call()
    with pytest.raises(DataError, match="same type"):
        post.predict(data.assign(market="3"))


def test_weights_enter_the_averages_and_not_the_likelihood(survey):
    survey["w"] = 1 + 4 * survey.male
    model = build("use", survey, "male", weights="w")
    post = model.fit_mcmc(40, 10, 1, seed=0, weights="average")
    plain = build("use", survey, "male").fit_mcmc(40, 10, 1, seed=0)
    assert_allclose(post.draws, plain.draws)
    by_sex = plain.counterfactual(access="everyone", by="male").params[3::4]
    share = np.average(by_sex, weights=survey.groupby("male").w.sum())
    found = reloaded(post).counterfactual(access="everyone").params["counterfactual"]
    assert found == pytest.approx(share)
    assert_allclose(post.model.fit().params, model.fit().params)
    assert "likelihood is unweighted" in str(post.summary())
    with pytest.raises(SpecificationError, match="weights='average'"):
        model.fit_mcmc()


@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_a_joint_prior_that_outweighs_the_data_is_the_posterior(sampler):
    names = ["outcome.male", "selection.contacts"]
    cov = pd.DataFrame([[1.0, -1.4], [-1.4, 4.0]], names, names) * 1e-6
    priors = Priors(mean=pd.Series([1.0, 0.4], names[::-1]), cov=cov)
    model = build("use", make_survey(200), "male")
    post = reloaded(model.fit_mcmc(500, 30, 1, seed=0, priors=priors, sampler=sampler))
    assert_allclose(post.params[names], [0.4, 1.0], atol=6e-4)
    assert_allclose(post.draws[names].cov(), cov, rtol=0.3)
    assert post.priors == priors
    with pytest.raises(SpecificationError, match="positive definite"):
        Priors(cov=-cov)


def test_a_posterior_is_traced_over_rho(survey):
    model = build("use", survey, "male")
    trace = model.fit_mcmc(150, 20, 1, seed=0).sensitivity(rho=[-0.5])
    held = model.fit(rho=-0.5)
    assert_allclose(trace.params, held.params[-3:-1], atol=0.03)
    assert_allclose(trace.bse, held.bse[-3:-1], rtol=0.25)


def test_a_column_of_groups_or_markets_cannot_be_set_and_the_remedy_works(market, market_fit):
    data = towns()
    post = build("amount", data, **BOTH).fit_mcmc(50, 20, 1, seed=0)
    for res, role in ((post, r"groups of \(1 \| market\)"), (market_fit, "markets of the Price")):
        for call in (
            lambda r: r.margins({"market": [1, 2]}),
            lambda r: r.get_margeff("market"),
            lambda r: r.get_margeff("male", atexog={"market": 1}),
            lambda r: r.counterfactual({"market": 1}),
            lambda r: r.counterfactual({"market": 1}, access="predicted"),
        ):
            with pytest.raises(SpecificationError, match=f"{role}.*by='market'.*get_prediction"):
                call(res)
    assert len(market_fit.margins(by="market")) == market.data.market.nunique()
    effect = post.random_effects().params["outcome.market[1]"]
    mean = post.params["outcome.Intercept"] + post.params["outcome.male"] * data.male.mean()
    moved = post.get_prediction(data.assign(market=1), average=True)
    assert moved.estimate == pytest.approx(mean + effect)
