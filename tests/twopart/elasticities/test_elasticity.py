"""The five methods, their errors and tax revenue, against plain twins."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from tests.twopart.data import leave_one_out, survey, weight_derivatives
from twopart import (
    ExtrapolationWarning,
    TwoPart,
    bias_grid,
    revenue_change,
    simulate_beer,
    simulate_demand,
)

DATA = survey(2400)
SMALL = survey(700, markets=10)
METHODS = ["MBM", "PO", "UPO", "UPOL", "AGG-LOG"]
TAX = {"tax": 0.5, "price": 10.0, "quantity": 1e6}


def fit(formula="y ~ price + age + female", data=DATA, **options):
    return TwoPart.from_formula(formula, data, **options).fit()


def by_hand(method, data=DATA):
    """The textbook formulas on statsmodels' own fits: (extensive, intensive)."""
    term = "price" if method == "UPO" else "np.log(price)"
    right, buyers = f"{term} + age + female", data[data.y > 0]
    one = smf.logit(f"I(1.0 * (y > 0)) ~ {right}", data).fit(disp=0)
    if method in ("MBM", "PO"):
        two = smf.ols(f"np.log(y) ~ {right}", buyers).fit()
        m = np.exp(two.predict(data))
    else:
        family = sm.families.Gaussian(sm.families.links.Log())
        two = smf.glm(f"y ~ {right}", buyers, family=family).fit(tol=1e-14)
        m = two.predict(data)
    p, a, b = one.predict(data), one.params[term], two.params[term]
    if method == "MBM":
        return (1 - p.mean()) * a, b
    scale = data.price.mean() if method == "UPO" else 1
    return scale * a * (p * (1 - p) * m).mean() / (p * m).mean(), scale * b


@pytest.mark.parametrize("method", METHODS[:4])
def test_every_fit_gives_each_methods_textbook_value(method):
    extensive, intensive = by_hand(method)
    data = DATA.assign(lnp=np.log(DATA.price), cost=DATA.price)
    errors = []
    for term, options in [
        ("price", {}),
        ("np.log(price)", {"family": "lognormal"}),
        ("np.log10(price)", {"family": "lognormal", "retransform": "heteroskedastic"}),
        ("standardize(price)", {"family": "linear"}),
        ("lnp", {"log_price": "lnp"}),
        ("np.exp(lnp)", {"log_price": "lnp"}),
        ("I(cost * 100)", {"price": "cost"}),
    ]:
        answer = fit(f"y ~ {term} + age + female", data, **options).elasticity(method)
        assert list(answer.params.index) == ["total", "extensive", "intensive"]
        assert_allclose(answer.params, [extensive + intensive, extensive, intensive], rtol=1e-6)
        errors.append(answer.bse)
    assert_allclose(errors, [errors[0]] * len(errors), rtol=1e-6)


def test_upo_keeps_a_fitted_family_and_the_output_says_which():
    results = fit(family="gamma")
    assert "logit + gamma, price level, as fitted" in str(results.elasticity("UPO"))
    assert "logit + gamma, log price, refitted" in str(results.elasticity("UPOL"))
    assert "lognormal, log price, refitted" in str(results.elasticities())
    assert_allclose(results.elasticity("UPO").params, results.elasticity(change="absolute").params)


def test_the_swap_reaches_interactions():
    level = fit("y ~ price * region + age", link="probit")
    logged = fit("y ~ np.log(price) * region + age", link="probit")
    assert_allclose(level.elasticities().params, logged.elasticities().params, rtol=1e-7)
    assert_allclose(level.elasticity("UPOL").bse, logged.elasticity().bse, rtol=1e-7)


@pytest.mark.parametrize(
    "term", ["price + I(price**2)", "cr(price, df=3) - 1", "np.log(price) * age"]
)
@pytest.mark.parametrize("family", ["gamma", "linear"])
def test_own_elasticity_is_the_slope_of_predicted_demand(term, family):
    results = fit(f"y ~ {term}", link="cloglog", family=family, weights="w")

    def log_demand(price):
        return np.log(np.average(results.predict(DATA.assign(price=price)), weights=DATA.w))

    h, mean = 1e-5, np.average(DATA.price, weights=DATA.w)
    for change, step in (("proportional", h * DATA.price), ("absolute", h * mean)):
        slope = (log_demand(DATA.price + step) - log_demand(DATA.price - step)) / (2 * h)
        assert_allclose(results.elasticity(change=change).estimate, slope, rtol=1e-6)


def test_agg_log_is_ols_on_market_means_with_hc3():
    data = DATA.assign(half=np.arange(len(DATA)), both=DATA.groupby("market").age.transform("mean"))
    answer = fit("y ~ price + age + both + female", data, market="market").elasticity("AGG-LOG")
    means = DATA.groupby("market")[["y", "price", "age", "female"]].mean()
    peer = smf.ols("np.log(y) ~ np.log(price) + age + female", means).fit(
        cov_type="HC3", use_t=True
    )
    assert_allclose(answer.estimate, peer.params["np.log(price)"])
    assert_allclose(answer.conf_int().iloc[0], peer.conf_int().loc["np.log(price)"])
    assert "collinear once averaged: both" in str(answer)


def statistics(results):
    return [
        results.elasticities(METHODS[:4]),
        results.bias_test("UPOL", "UPO"),
        results.elasticity(by="female"),
        results.arc_elasticity(0.3),
        results.get_margeff(covariates="sampled", split=True),
        results.get_margeff("age", method="eyex", which="conditional", covariates="sampled"),
        results.counterfactual({"price": lambda d: 1.2 * d.price}, by="female", where="age > 40"),
        results.get_prediction(average=True),
        results.tax_revenue(increase=1.0, method="predicted", **TAX),
        results.tax_revenue(increase=1.0, **TAX),
    ]


@pytest.mark.parametrize(
    "options",
    [{"link": "probit"}]
    + [{"family": "lognormal", "retransform": r} for r in ("duan", "normal", "heteroskedastic")],
)
def test_errors_are_the_derivatives_in_each_clusters_weight(options):
    def results(data):
        model = TwoPart.from_formula("y ~ price + age + female", data, weights="w", **options)
        return model.fit(cov_kwds={"groups": "market", "jackknife": False})

    def values(data):
        return np.concatenate([s.params for s in statistics(results(data))])

    twin, ours = weight_derivatives(values, SMALL, "market"), statistics(results(SMALL))
    assert_allclose(np.concatenate([s.bse for s in ours]), np.sqrt(np.diag(twin)), rtol=1e-5)
    assert_allclose(ours[0].cov_params(), twin[:4, :4], rtol=1e-5)


@pytest.mark.parametrize("right", ["price + age", "price + C(market)"])
def test_one_step_jackknife_is_close_to_refitting(right):
    def answers(data):
        results = fit(f"y ~ {right}", data, market="market", family="lognormal")
        return results.elasticities(METHODS[:4]), results.counterfactual({"price": 2.0})

    twin = leave_one_out(lambda d: np.concatenate([a.params for a in answers(d)]), DATA, "market")
    ours = answers(DATA)
    assert_allclose(np.concatenate([a.bse for a in ours]), np.sqrt(np.diag(twin)), rtol=0.03)
    half = stats.t.isf(0.025, 29) * ours[0].se
    assert_allclose(ours[0].conf_int().iloc[0], ours[0].estimate + np.array([-half, half]))


def test_stratified_two_way_and_row_designs_agree_with_their_linearisations():
    data = survey(6000, markets=120).assign(stratum=lambda d: d.market // 2, row=lambda d: d.index)
    results = fit(data=data, family="gamma")
    for options in ({"groups": "market", "strata": "stratum"}, {"groups": ["market", "year"]}):
        a, b = (
            results.get_robustcov_results("cluster", jackknife=j, **options).elasticity("PO").se
            for j in (True, False)
        )
        assert a != b
        assert_allclose(a, b, rtol=0.05)
    by_row = results.get_robustcov_results("cluster", groups="row").elasticity(by="region")
    robust = results.get_robustcov_results("robust").elasticity(by="region")
    assert_allclose(by_row.cov_params(), robust.cov_params())
    one, other = (
        results.get_robustcov_results("cluster", strata="year", **g).elasticity(by="region")
        for g in ({}, {"groups": "row"})
    )
    assert_allclose(one.cov_params(), other.cov_params())


@pytest.mark.parametrize(("a", "b"), list(itertools.combinations(METHODS, 2)))
def test_bias_tests_follow_from_the_joint_covariance(a, b):
    results = fit(data=SMALL, market="market")
    joint, test = results.elasticities(), results.bias_test(a, b)
    cov, difference = joint.cov_params(), joint.params[a] - joint.params[b]
    assert list(test.params.index) == ["difference", "percent", a, b]
    assert_allclose(test.params[:2], [difference, 100 * difference / joint.params[b]])
    assert_allclose(test.se**2, cov.loc[a, a] + cov.loc[b, b] - 2 * cov.loc[a, b])
    assert_allclose(test.bse[a], results.elasticity(a).se)
    assert_allclose(joint.t_test(f"{a} = {b}").pvalue, test.pvalue)


def test_bias_tests_use_a_sandwich_whatever_the_fit_chose():
    results = fit()
    conventional = results.get_robustcov_results("nonrobust")
    assert_allclose(conventional.bias_test("MBM", "PO").bse, results.bias_test("MBM", "PO").bse)


def test_a_market_named_late_clusters_the_errors_and_few_prices_are_noted():
    data = simulate_demand(3000, price_by="market", seed=1)
    results = fit("y ~ price + x", data)
    assert "only 35 distinct values" in str(results.elasticity("UPO"))
    assert "only 35 distinct values" in str(results.summary())
    late = results.elasticity("UPO", market="market")
    assert "distinct" not in str(late)
    assert_allclose(late.bse, fit("y ~ price + x", data, market="market").elasticity("UPO").bse)


@pytest.mark.parametrize(
    ("design", "methods"), [("log", ["MBM", "PO"]), ("nominal", ["UPOL", "UPO"])]
)
def test_large_samples_reach_the_population_values(design, methods):
    answer = fit("y ~ price + x", simulate_demand(100_000, design, seed=2)).elasticities(methods)
    truth = bias_grid(design, h=1, intercept=3).iloc[0][methods]
    assert (np.abs(answer.params - truth) < 3 * answer.bse).all()


def test_the_simulated_survey_has_the_dissertations_moments():
    beer = simulate_beer(100_000, seed=0).beer
    assert_allclose((beer > 0).mean(), 0.36, atol=0.015)
    assert_allclose(beer[beer > 0].mean(), 0.42, atol=0.05)
    assert_allclose(np.log(beer[beer > 0]).mean(), -2.64, atol=0.15)


def test_subgroup_and_finite_elasticities():
    results = fit()

    def demand(price, rows=slice(None)):
        return results.predict(DATA.assign(price=price))[rows].mean()

    p, q0, q1 = DATA.price.mean(), demand(DATA.price), demand(DATA.price + 0.5)
    assert_allclose(results.incremental_elasticity(0.5).estimate, (q1 / q0 - 1) / (0.5 / p))
    assert_allclose(
        results.arc_elasticity(0.5).estimate, (q1 - q0) / (q1 + q0) * (2 * p + 0.5) / 0.5
    )
    assert_allclose(
        results.arc_elasticity(percent=1e-4).params, results.elasticity().params, rtol=1e-5
    )
    women = DATA.female == 1
    slope = (demand(DATA.price * (1 + 1e-7), women) / demand(DATA.price, women) - 1) / 1e-7
    assert_allclose(results.elasticity(by="female").params["total[1]"], slope, rtol=1e-5)
    assert_allclose(results.demand_curve([2.0]).estimate, demand(2.0))


def test_revenue_from_the_formula_and_from_the_model():
    results, options = fit(), {"increase": 1.0, "passthrough": 0.8, **TAX}
    elasticity, linear = results.elasticity("UPO"), results.tax_revenue(**options)
    assert_allclose(linear.estimate, revenue_change(elasticity.estimate, **options))
    limits = [revenue_change(e, **options) for e in elasticity.conf_int().iloc[0]]
    assert_allclose(linear.conf_int().iloc[0], limits)
    dearer = results.predict(DATA.assign(price=DATA.price + 0.08 * DATA.price.mean()))
    predicted = results.tax_revenue(method="predicted", **options)
    assert_allclose(
        predicted.estimate, 1e6 * (1.5 * dearer.mean() / results.predict().mean() - 0.5)
    )
    assert_allclose(predicted.params["linear_change"], linear.estimate)
    assert_allclose(predicted.bse["linear_change"], linear.se)
    with pytest.warns(ExtrapolationWarning, match="negative quantity"):
        revenue_change(-2, increase=9, **TAX)
    with pytest.raises(ValueError, match="price=0"):
        revenue_change(-1, tax=1, increase=1, price=0, quantity=1)


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_the_peak_of_the_revenue_curve_and_its_error():
    def peak(data):
        model = TwoPart.from_formula("y ~ price", data, weights="w")
        return model.fit(cov_kwds={"groups": "market", "jackknife": False}).revenue_curve(
            [5, 40], **TAX
        )

    results = fit("y ~ price", SMALL, weights="w")
    best = peak(SMALL).maximum
    dense = results.revenue_curve(best.estimate + np.linspace(-0.05, 0.05, 11), **TAX).curve.params
    assert dense.argmax() == 5
    assert_allclose(dense.max(), best.params["revenue"])
    assert_allclose(results.revenue_curve(**TAX).maximum.params, best.params)
    twin = weight_derivatives(lambda data: peak(data).maximum.params, SMALL, "market")
    assert_allclose(best.cov_params(), twin, rtol=1e-3)


def test_the_revenue_curve_warns_when_it_leaves_the_data():
    results = fit()
    message = r"At \d+ tax rates, up to .* leaves the range of the observed prices"
    with pytest.warns(ExtrapolationWarning, match=message):
        curve = results.revenue_curve(**TAX)
    assert curve.interior and curve.extrapolated.iloc[-1] and not curve.extrapolated.iloc[0]
    with pytest.warns(ExtrapolationWarning, match="highest at an end"):
        curve = results.revenue_curve([0.5, 1, 2], **TAX)
    assert not curve.interior and np.isnan(curve.maximum.se)
    assert_allclose(curve.curve.params[0.5], 5e5)
