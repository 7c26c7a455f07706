"""Counterfactuals, against what simulated people do and against the appendix's own recipe."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from selection import OrderedProbitSelection, ProbitSelection, SelectionResults, simulate_market
from tests.selection.conftest import build
from twopart.base.exceptions import DataError, ExtrapolationWarning, SpecificationError
from twopart.base.results import fit_of

COST = {"leaf": 2.0, "head": 2.5, "hydro": 3.0}
LAW = {"marginal_cost": COST, "stays_illegal": "teen"}
QUANTITY = np.array([0, 10, 100])


def at(res, params):
    """The results with other parameters, and no covariance."""
    fit = fit_of(res)
    moved = fit.at(fit.problem, replace(fit.optimum, params=np.asarray(params)))
    return SelectionResults(res.model, moved)


@pytest.fixture(scope="module")
def choices(market):
    """Many people of the market's population, and what they do in each scenario."""
    people, prices = market.resample(250_000, seed=0), market.prices
    legal = {"illegal": people.data.illegal * people.data.teen}
    later = (prices, prices.scaled(1.25), prices.fixed(4), prices.fixed(COST))
    outcomes = [people.outcomes(), people.outcomes(access="everyone")]
    return people, outcomes + [people.outcomes(legal, access="everyone", prices=p) for p in later]


def test_true_parameters_give_what_people_do(market, choices):
    people, outcomes = choices
    rows = slice(40_000)
    model = OrderedProbitSelection.from_formula(
        market.formula, people.data[rows], market.selection, prices=market.prices
    )
    true = at(model.fit(market.params), market.params)
    shares = [(outcome.use > 0).mean() for outcome in outcomes]
    assert_allclose(true.legalization(comparison_price=4, **LAW).params, shares, atol=0.004)
    # Those without access differ in their tastes, which only conditioning on access can show.
    by_access = true.counterfactual(access="everyone", by="access").params
    expected = (outcomes[1].use > 0).groupby(people.data.access).mean()
    assert_allclose(by_access[["counterfactual[0]", "counterfactual[1]"]], expected, atol=0.004)
    spent = [0.2 * (QUANTITY[o.use] * o.price).mean() for o in (outcomes[3], outcomes[5])]
    assert_allclose(
        true.tax_revenue(QUANTITY, tax_share=0.2, population=1, **LAW).params, spent, rtol=0.02
    )


@pytest.mark.parametrize("kind", ["market_fit", "market_posterior"])
def test_scenarios_and_revenue_cover_the_truth(request, market, choices, kind):
    res, outcomes = request.getfixturevalue(kind), choices[1]
    table = res.legalization(comparison_price=4, **LAW)
    assert table.estimate == pytest.approx((market.data.use > 0).mean(), abs=1e-3)
    assert table.se == pytest.approx(stats.sem(market.data.use > 0), rel=0.06)
    assert (abs(table.params - [(o.use > 0).mean() for o in outcomes]) < 2.6 * table.bse).all()
    revenue = res.tax_revenue(
        QUANTITY, {"price_increase": 1.5, "marginal_cost": 0.5}, population=1e6, **LAW
    )
    truth = [1e6 * tax * QUANTITY[outcomes[j].use].mean() for j, tax in ((3, 1.5), (5, 0.5))]
    assert (abs(revenue.params - truth) < 2.6 * revenue.bse).all()


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_closed_form_equals_drawing_the_selection_error(survey, outcome, exact):
    res = build(outcome, survey).fit()
    if outcome == "amount" and not exact:
        with pytest.raises(SpecificationError, match="Heckman"):
            res.counterfactual(conditional_scale=False)
        return
    rho, sign = res.params["rho"], 2 * survey.access.to_numpy() - 1
    u = res.model.exog_selection @ res.params.filter(like="selection.")
    points = (np.arange(500)[:, None] + 0.5) / 500
    eta = -sign * stats.norm.ppf(points * stats.norm.cdf(sign * u))

    def mean(data):
        v = res.predict(data, "linear").to_numpy()
        if outcome == "amount":
            return v + rho * res.params["sigma"] * eta.mean(axis=0)
        return stats.norm.cdf((v + rho * eta) / (np.sqrt(1 - rho**2) if exact else 1)).mean(axis=0)

    young = survey.age < 30
    found = res.counterfactual(
        {"price": lambda d: d.price * 2}, where=young, access="everyone", conditional_scale=exact
    )
    expected = (
        (mean(survey) * survey.access).mean(),
        mean(survey.assign(price=survey.price * (1 + young))).mean(),
    )
    assert_allclose(found.params[["baseline", "counterfactual"]], expected, rtol=3e-4)


def test_delta_errors_match_numerical_derivatives(market):
    data = market.data.head(500).assign(w=lambda d: 1 + d.city)
    res = OrderedProbitSelection.from_formula(
        "use ~ np.log(price) * teen + illegal",
        data,
        market.selection,
        prices=market.prices,
        weights="w",
    ).fit()
    raised = market.prices.scaled(1.2)
    for ask in (
        lambda r: r.counterfactual(
            access="everyone",
            prices=raised,
            category=1,
            by="male",
            conditional_scale=False,
            covariates="fixed",
        ),
        lambda r: r.elasticity(covariates="fixed"),
        lambda r: r.tax_revenue(QUANTITY, tax_share=0.2, population=9, covariates="fixed"),
    ):
        slope = np.atleast_2d(
            approx_fprime(
                res.params.to_numpy(), lambda p, ask=ask: ask(at(res, p)).params.to_numpy(), 1e-6
            )
        )
        assert_allclose(
            ask(res).cov_params(), slope @ res.cov_params() @ slope.T, rtol=1e-3, atol=1e-9
        )


def test_elasticity_is_the_response_to_a_small_rise(market, market_fit):
    found = market_fit.elasticity(changes={"illegal": 0})
    for access in ("observed", "everyone"):
        up, down = (
            market_fit.counterfactual(
                {"illegal": 0}, access=access, prices=market.prices.scaled(np.exp(h), sd=True)
            ).params["counterfactual"]
            for h in (1e-3, -1e-3)
        )
        assert found.params[access] == pytest.approx(np.log(up / down) / 2e-3, rel=1e-5)


def test_table_rows_are_counterfactuals(market, market_fit):
    table = market_fit.legalization(
        increase=0.1, comparison_price=lambda d: 3 + d.city, by="teen", **LAW
    )
    assert len(table) == 12 and len(table.plot().patches) == 12
    for name, options in {
        "price_increase": {"prices": market.prices.scaled(0.1 + 1)},
        "marginal_cost": {"prices": market.prices.fixed(COST)},
    }.items():
        one = market_fit.counterfactual(
            {"illegal": 0}, where="~teen", access="everyone", by="teen", **options
        )
        assert_allclose(table.bse.filter(like=name), one.bse.filter(like="counterfactual"))
    assert table.params["legal[True]"] == table.params["access[True]"]
    each = market_fit.predict(which="conditional").iloc[:, 1:].sum(axis=1) * market.data.access
    spread = table.summary_frame()["sd_people"].filter(like="status_quo")
    assert_allclose(spread, each.groupby(market.data.teen).std(ddof=0))
    assert table.t_test("legal[False] = access[False]").pvalue < 1e-6


def test_revenue_adds_up(market, market_fit):
    whole = market_fit.tax_revenue({0: 0, 1: 10, 2: 100}, 2.0, population=6000)
    parts = market_fit.tax_revenue(
        QUANTITY, lambda d: 2.0 + 0 * d.age, population=np.full(3000, 2), by="male"
    )
    assert parts.params.sum() == pytest.approx(whole.estimate)
    shares = [
        market_fit.counterfactual(
            {"illegal": 0}, access="everyone", prices=market.prices.scaled(1.25), category=c
        ).params["counterfactual"]
        for c in range(3)
    ]
    assert sum(shares) == pytest.approx(1) and whole.estimate == pytest.approx(
        12000 * QUANTITY @ shares
    )


def test_a_mixture_can_replace_an_observed_price(market):
    data = market.data.assign(price=market.outcomes().price)
    res = OrderedProbitSelection.from_formula(market.formula, data, market.selection).fit()
    assert_allclose(
        res.counterfactual(prices=market.prices.fixed(3)).bse, res.counterfactual({"price": 3}).bse
    )
    assert abs(res.counterfactual(prices=market.prices).estimate) < 0.005


@pytest.mark.parametrize("terms", ["price + age", "np.log(price) * teen + I(price**2) + male"])
@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_offsetting_prices_return_the_target(market, terms):
    data = market.data.assign(w=1 + market.data.city, young=market.data.age < 30)
    res = OrderedProbitSelection.from_formula(
        f"use ~ {terms} + illegal", data, market.selection, prices=market.prices, weights="w"
    ).fit()
    found = res.offsetting_price({"illegal": 0}, where="young", by="male")
    young = data[data.young]
    observed = (young.w * (young.use > 0)).groupby(young.market).sum() / young.groupby(
        "market"
    ).w.sum()
    assert_allclose(found.markets["target"], observed)
    for column in ("price", "market_price"):
        changes = {"illegal": 0, "price": found.people[column]}
        after = res.counterfactual(
            changes, where="young", access="everyone", by=["young", "market"]
        )
        assert_allclose(after.params.filter(like="counterfactual[True"), observed, rtol=1e-8)
    men = found.people["price"][young.index[young.male == 1]]
    assert found.groups.loc["male=1", "mean"] == pytest.approx(
        np.average(men, weights=young.w[men.index])
    )
    assert "male=1" in repr(found)


def test_offsetting_variants(market_fit, market_posterior):
    plain, raised = (
        market_fit.offsetting_price(where="age < 30", only_raise=r).people.dropna()
        for r in (False, True)
    )
    kept = raised.price == raised.current_price
    assert 0 < kept.mean() < 1 and (plain.price[kept] < plain.current_price[kept] + 0.3).all()
    assert_allclose(raised.price[~kept], plain.price[~kept])
    floored = market_fit.offsetting_price(target=0.95)
    assert floored.people.price.min() == 0 and 0 < floored.groups.at_zero["all"] < 1
    ml, post = (
        r.offsetting_price(where="age < 30").markets for r in (market_fit, market_posterior)
    )
    assert_allclose(post[["price", "se"]], ml[["price", "se"]], rtol=0.15)
    params, step = (
        market_fit.params.to_numpy(),
        np.linalg.cholesky(market_fit.cov_params()).T * 1e-4,
    )
    options = {"where": "age < 30", "target": 0.3}
    known = market_fit.offsetting_price(**options).markets
    moved = [
        at(market_fit, params + s).offsetting_price(**options).markets.price - known.price
        for s in step
    ]
    assert_allclose(known.se, 1e4 * np.linalg.norm(moved, axis=0), rtol=1e-3)
    with pytest.warns(ExtrapolationWarning, match="No finite price"):
        assert np.isinf(market_fit.offsetting_price(where="age > 57").markets.price).any()


def test_offsetting_needs_use_to_fall_with_the_price():
    market = simulate_market(1500, price_effect=0.4, seed=0)
    res = ProbitSelection.from_formula(
        market.formula, market.data, market.selection, prices=market.prices
    ).fit()
    with pytest.raises(DataError, match="'price' has the wrong sign"):
        res.offsetting_price(where="teen")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.counterfactual({"city": 1}), "access='predicted'"),
        (lambda r: r.counterfactual({"ilegal": 0}), "Did you mean 'illegal'"),
        (lambda r: r.counterfactual({"price": -1}), "negative"),
        (lambda r: r.counterfactual(access="all"), "unknown"),
        (lambda r: r.counterfactual(prices=1.25), "must be a PriceMixture"),
        (lambda r: r.legalization("banned"), "does not use 'banned'"),
        (lambda r: r.legalization(marginal_cost=-2), "marginal_cost is negative"),
        (lambda r: r.tax_revenue([0, 1], 1, population=1), "each of the 3 categories"),
        (lambda r: r.tax_revenue(QUANTITY, population=1), "either tax="),
        (lambda r: r.tax_revenue(QUANTITY, tax_share=25, population=1), "from 0 to 1"),
        (lambda r: r.offsetting_price({"price": 1}), "solved for"),
    ],
)
def test_messages(market_fit, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(market_fit)


def test_heckman_has_no_price_questions(survey):
    with pytest.raises(SpecificationError, match="Heckman does not model"):
        build("amount", survey).fit().elasticity()


def test_sampled_errors_match_the_bootstrap(survey):
    res = build("use", survey, "price + male").fit()

    def ask(r):
        return pd.concat(
            [r.counterfactual({"male": 1}, access="everyone").params, r.elasticity().params]
        )

    errors = pd.concat(
        [res.counterfactual({"male": 1}, access="everyone").bse, res.elasticity().bse]
    )
    assert_allclose(res.bootstrap(ask, reps=100, seed=0).bse, errors, rtol=0.2)
