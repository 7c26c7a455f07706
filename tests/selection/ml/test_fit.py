"""Maximum likelihood and two-step fits: derivatives, covariances, invariances and rho."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

from selection import Heckman, OrderedProbitSelection, ProbitSelection
from tests.selection.conftest import MODELS, build, make_survey
from twopart.base.exceptions import BoundaryWarning, ConvergenceWarning
from twopart.base.results import fit_of


def test_model_methods_agree_with_numerical_derivatives(survey, outcome):
    model = build(outcome, survey, weights="w")
    assert isinstance(model, GenericLikelihoodModel)
    params = model.fit().params * 0.9
    assert model.loglike(params) == pytest.approx(model.loglikeobs(params).sum())
    point = params.to_numpy()
    by_row = approx_fprime(point, model.loglikeobs, 1e-6, centered=True)
    assert_allclose(model.score_obs(params), by_row, atol=1e-5)
    assert_allclose(model.score(params), by_row.sum(axis=0), atol=1e-4)
    by_score = approx_fprime(point, model.score, 1e-6, centered=True)
    assert_allclose(model.hessian(params), by_score, rtol=1e-5, atol=1e-4)


def test_known_parameters_are_recovered(outcome):
    res = build(outcome, make_survey(20000, seed=1)).fit()
    scale = 2 if outcome == "amount" else 1
    truth = {"selection.contacts": 1, "outcome.np.log(price)": -0.8 * scale, "rho": 0.4}
    truth |= {"use": {}, "level": {"cut.1": 0.5, "cut.2": 1.2}, "amount": {"sigma": 2}}[outcome]
    for name, value in truth.items():
        assert abs(res.params[name] - value) < 3 * res.bse[name] < 0.15


def test_ordered_with_two_categories_is_the_probit(survey):
    args = "use ~ price + male", survey, "access ~ contacts"
    ordered, probit = (
        m.from_formula(*args).fit() for m in (OrderedProbitSelection, ProbitSelection)
    )
    pd.testing.assert_series_equal(ordered.bse, probit.bse)


def test_many_categories(survey):
    data = survey.assign(level=pd.qcut(survey.amount, 12))
    res = build("level", data).fit()
    cuts = res.params.filter(like="cut.")
    assert res.converged and len(cuts) == 10 and cuts.is_monotonic_increasing


@pytest.mark.parametrize("method", ["use", "level", "amount", "twostep"])
def test_order_units_and_weights(survey, method):
    def fit(data, terms="np.log(price) + male + age + region", **options):
        model = build("amount" if method == "twostep" else method, data, terms, **options)
        return model.fit(method="twostep" if method == "twostep" else "ml")

    res = fit(survey)
    assert_allclose(fit(survey.sample(frac=1, random_state=0)).bse, res.bse, rtol=1e-7)
    rescaled = fit(survey.assign(age=survey.age * 1e9, contacts=survey.contacts * 1e-9))
    assert_allclose(rescaled.tvalues, res.tvalues, rtol=1e-6)
    repeated = fit(survey.loc[survey.index.repeat(survey.w)])
    assert_allclose(fit(survey, weights="w").params, repeated.params, rtol=1e-6)
    # A far origin makes a variable and its square collinear to eleven digits.
    near, far = (fit(survey.assign(t=survey.age + s), "price + t + I(t**2)") for s in (0, 1e5))
    same = ["outcome.price", "outcome.I(t ** 2)", "rho"]
    assert_allclose(far.params[same], near.params[same], rtol=1e-5)
    assert_allclose(far.bse[same], near.bse[same], rtol=1e-5)


def test_units_of_heckmans_outcome(survey):
    res, other = (build("amount", survey.assign(amount=survey.amount * s)).fit() for s in (1, 1e8))
    assert_allclose(other.tvalues, res.tvalues, rtol=1e-6)


def test_covariance_types_against_their_formulas(survey, outcome):
    model = build(outcome, survey)
    res = model.fit()
    scores, bread = model.score_obs(res.params), np.linalg.inv(-model.hessian(res.params))
    n, k = scores.shape
    sums = pd.DataFrame(scores).groupby(survey.town).sum().to_numpy()
    sandwich = bread @ scores.T @ scores @ bread
    for cov_type, options, expected in [
        ("nonrobust", {}, bread),
        ("opg", {}, np.linalg.inv(scores.T @ scores)),
        ("HC0", {}, sandwich),
        ("HC1", {}, sandwich * n / (n - k)),
        ("robust", {}, sandwich * n / (n - 1)),
        ("cluster", {"groups": "town"}, bread @ sums.T @ sums @ bread * 30 / 29),
    ]:
        assert_allclose(
            res.get_robustcov_results(cov_type, **options).cov_params(), expected, rtol=1e-6
        )


@pytest.mark.parametrize(("outcome", "method"), [("level", "ml"), ("amount", "twostep")])
def test_bootstrap_is_close_to_the_sandwich(survey, outcome, method):
    model = build(outcome, survey)
    drawn = model.fit(method=method, cov_type="bootstrap", cov_kwds={"reps": 120, "seed": 0})
    assert_allclose(drawn.bse, model.fit(method=method, cov_type="HC0").bse, rtol=0.25)
    assert drawn.counterfactual(access="everyone").se > 0


def test_two_step_sandwich_is_the_derivative_in_the_weights():
    data = make_survey(90, seed=2).assign(w=1.0)

    def fit(weights):
        model = build(
            "amount", data.assign(w=weights), "male", selection="access ~ contacts", weights="w"
        )
        return model.fit(method="twostep", cov_type="HC0")

    res = fit(data.w)
    influence = approx_fprime(
        np.ones(90), lambda w: fit_of(res).refit(w).params, 1e-4, centered=True
    )
    assert_allclose(res.cov_params(), influence @ influence.T, rtol=1e-5, atol=1e-8)


def test_cluster_hessians_add_up_and_feed_the_jackknife(survey):
    res = build("level", survey, weights="w").fit(cov_type="cluster", cov_kwds={"groups": "town"})
    equations = fit_of(res).equations
    assert_allclose(equations.hessian_by(survey.town.to_numpy(), 30).sum(axis=0), equations.hessian)
    assert "jackknife" in str(res.get_margeff("price"))


def test_likelihood_ratio_is_against_the_separate_fits(survey, outcome):
    res, chosen = build(outcome, survey, "price + male").fit(), survey[survey.access == 1]
    x = chosen[["price", "male"]]
    second = {
        "use": lambda: sm.Probit(chosen.use, sm.add_constant(x)).fit(disp=0),
        "level": lambda: OrderedModel(chosen.level, x).fit(method="bfgs", disp=0),
        "amount": lambda: sm.OLS(chosen.amount, sm.add_constant(x)).fit(),
    }[outcome]()
    first = sm.Probit(survey.access, sm.add_constant(survey[["age", "contacts"]])).fit(disp=0)
    test = res.test_rho()
    assert test.statistic == pytest.approx(2 * (res.llf - first.llf - second.llf), abs=1e-4)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    robust = res.get_robustcov_results("HC0")
    assert robust.test_rho().statistic == robust.test_rho("wald").statistic
    ratio = (robust.bse["rho"] / res.bse["rho"]) ** 2
    assert robust.test_rho("lr").statistic == pytest.approx(test.statistic / ratio)


def test_profile_interval_against_a_general_optimiser(survey):
    res = build("use", survey, "male", selection="access ~ contacts").fit()
    profile = res.profile_rho(alpha=0.1)
    for rho in profile.interval:
        found = optimize.minimize(lambda p, r=rho: -res.model.loglike([*p, r]), res.params[:-1])
        assert 2 * (res.llf + found.fun) == pytest.approx(stats.chi2.isf(0.1, 1), abs=1e-5)
    assert profile.llf.idxmax() == res.params["rho"]
    assert profile.llf.max() == pytest.approx(res.llf)
    assert len(profile.plot().lines) == 2


@pytest.mark.filterwarnings("ignore:The likelihood has more than one maximum")
@pytest.mark.parametrize("rho", [1.0, -1.0])
def test_rho_at_the_boundary(outcome, rho):
    with pytest.warns(BoundaryWarning, match="rho is at the boundary"):
        res = build(outcome, make_survey(300, seed=5, rho=rho)).fit()
    assert res.converged and res.params["rho"] == pytest.approx(rho, abs=2e-5)
    assert np.isnan(res.bse["rho"]) and np.isfinite(res.bse[:-1]).all()
    assert "on bound" in str(res.summary()) and "boundary" in str(res.summary())
    assert rho in res.profile_rho([0.0]).interval
    for ask in (res.counterfactual, res.get_margeff, res.get_prediction):
        with pytest.warns(BoundaryWarning, match="too narrow"):
            assert "boundary" in " ".join(ask().notes)


@pytest.mark.filterwarnings("ignore::twopart.BoundaryWarning", "ignore::twopart.InferenceWarning")
@pytest.mark.parametrize("seed", [18, 19, 20])
def test_no_start_beats_the_scan_on_a_tiny_sample(outcome, seed):
    model = build(outcome, make_survey(60, seed, -0.97), "np.log(price) + male + age")
    res = model.fit()
    for rho in (-0.99, -0.5, 0.5, 0.99):
        assert model.fit([*res.params[:-1], rho]).llf < res.llf + 1e-4


def test_two_step_rho_out_of_range():
    with pytest.warns(BoundaryWarning, match="outside"):
        res = build("amount", make_survey(300, seed=5, rho=1.0)).fit(method="twostep")
    assert res.params["rho"] == 1 and res.params["sigma"] == res.params["lambda"]
    assert np.isfinite(res.bse[:-1]).all()


def test_unfinished_search_warns(survey):
    model = build("use", survey)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        assert not model.fit(start_params=model.fit().params * 0.5, maxiter=1).converged


def test_arrays_give_the_formulas_fit(survey, outcome):
    res = build(outcome, survey, "price + age").fit()
    x, h = (sm.add_constant(survey[c]) for c in (["price", "age"], ["age", "contacts"]))
    framed = MODELS[outcome](survey[outcome], x, h).fit()
    assert framed.params.index[0] == "selection.const"
    bare = MODELS[outcome](
        survey[outcome].fillna(0).values, x.values, h.values, selection=survey.access.values
    ).fit()
    assert isinstance(bare.params, np.ndarray) and isinstance(bare.predict(), np.ndarray)
    for other in (framed, bare):
        assert_allclose(other.bse, res.bse)
    assert_allclose(bare.predict(x.values[:3]), res.predict()[:3])


def test_unknown_options_are_refused(survey):
    with pytest.raises(TypeError):
        build("use", survey).fit(cov="HC0")
    with pytest.raises(ValueError, match="'twostep' is unknown"):
        build("use", survey).fit(method="twostep")
    with pytest.raises(ValueError, match="needs a likelihood"):
        build("amount", survey).fit(method="twostep", cov_type="opg")
    with pytest.raises(ValueError, match="strictly between"):
        Heckman.from_formula("amount ~ 1", survey, "~ contacts").fit([0, 0, 0, 1, 1.0])
