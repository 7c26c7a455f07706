"""PriceMixture, and models that integrate its prices out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from selection import (
    Heckman,
    OrderedProbitSelection,
    PriceMixture,
    ProbitSelection,
    simulate_market,
)
from selection.prices.mixture import distribution_of
from twopart.base.exceptions import DataError, InferenceWarning, SpecificationError

TABLE = pd.DataFrame(
    {
        "market": ["a", "a", "b", "b", "c"],
        "product": ["leaf", "head", "leaf", "head", "leaf"],
        "price_mean": [4.0, 7.0, 1.0, 3.0, 5.0],
        "price_sd": [1.0, 2.0, 1.0, 0.0, 0.0],
        "share_mean": [0.6, 0.4, 0.1, 0.9, 2.0],
        "share_sd": [0.2, 0.1, 0.3, 0.0, 0.0],
    }
)


def model(market, formula=None, prices=None, data=None):
    data = market.data if data is None else data
    return OrderedProbitSelection.from_formula(
        formula or market.formula, data, market.selection, prices=prices or market.prices
    )


def test_draws_and_nodes_match_a_plain_simulation():
    mixture, rng = PriceMixture(TABLE), np.random.default_rng(0)

    def positive(mean, sd):
        draws = rng.normal(mean, sd, 400_000)
        return draws[draws >= 0][:200_000]

    for j, (name, rows) in enumerate(TABLE.groupby("market")):
        prices = np.array([positive(r.price_mean, r.price_sd) for r in rows.itertuples()])
        shares = np.array([positive(r.share_mean, r.share_sd) for r in rows.itertuples()])
        plain = (prices * shares).sum(axis=0) / shares.sum(axis=0)
        assert_allclose(mixture.summary_frame().loc[name], [plain.mean(), plain.std()], atol=0.006)
        nodes, weights = (part[:, j] for part in distribution_of(mixture).rule)
        assert weights @ np.log(nodes) == pytest.approx(np.log(plain).mean(), abs=0.002)
        assert stats.ks_2samp(mixture.sample([name] * 5000, seed=1), plain[:5000]).pvalue > 0.01


def test_nodes_integrate_a_truncated_normal():
    one = PriceMixture(TABLE.head(1).assign(price_mean=1.0, price_sd=2.0))
    nodes, weights = (part[:, 0] for part in distribution_of(one).rule)
    truth = stats.truncnorm(-0.5, np.inf, 1, 2)
    for index in (lambda p: 1 - 0.5 * p, lambda p: 0.3 - 0.8 * np.log(p)):
        expected = truth.expect(lambda p, index=index: stats.norm.cdf(index(p)))
        assert weights @ stats.norm.cdf(index(nodes)) == pytest.approx(expected, abs=5e-5)


def test_scaled_and_fixed():
    mixture = PriceMixture(TABLE)
    raised = mixture.scaled(1.25).table
    assert_allclose(
        raised[["price_mean", "price_sd"]], TABLE[["price_mean", "price_sd"]] * [1.25, 1]
    )
    assert_allclose(mixture.scaled(2, sd=True).summary_frame(), 2 * mixture.summary_frame())
    assert_allclose(mixture.fixed(3).summary_frame(), [[3, 0]] * 3)
    assert_allclose(mixture.fixed({"a": 0, "b": 2, "c": 3}).summary_frame()["mean"], [0, 2, 3])
    at_cost = mixture.fixed(pd.Series({"leaf": 1.0, "head": 2.0})).summary_frame()
    assert at_cost["mean"]["a"] == pytest.approx(1.41, abs=0.02) and at_cost["sd"]["a"] > 0
    pd.testing.assert_frame_equal(mixture.table, TABLE, check_dtype=False)
    assert len(mixture.plot().get_legend().texts) == 3


def test_from_purchases():
    records = pd.DataFrame(
        {
            "state": ["a"] * 4 + ["b"],
            "product": ["leaf", "leaf", "head", "leaf", "head"],
            "paid": [2.0, 4.0, 9.0, 6.0, 5.0],
            "who": [1, 1, 1, 2, 3],
            "grams": [1, 1, 2, 4, 1],
        }
    )
    counted = PriceMixture.from_purchases(records, "paid", "state")
    assert (counted.variable, counted.market) == ("paid", "state")
    assert_allclose(counted.table.iloc[:, 2:], [[9, 0, 0.25, 0], [4, 2, 0.75, 0], [5, 0, 1, 0]])
    by_buyer = PriceMixture.from_purchases(records, "paid", "state", buyer="who", quantity="grams")
    sd = np.std([0.5, 0], ddof=1)
    table = by_buyer.table
    assert_allclose(table.share_sd / table.share_mean, [sd / 0.25, sd / 0.75, 0])
    certain = by_buyer.fixed({"head": 9.0, "leaf": 4.0}).summary_frame()["mean"]
    assert_allclose(certain, [0.25 * 9 + 0.75 * 4, 9])
    assert len(PriceMixture.from_purchases(records, "paid", "state", product=None).table) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"price_mean": [4, -1, 1, 3, 5]}, r"'price_mean' .* negative in 1 row \(1\)"),
        ({"price_sd": -1}, "'price_sd' .* negative"),
        ({"share_sd": [0, np.nan, 0, 0, 0]}, "'share_sd' .* missing"),
        ({"share_mean": [1, 1, 0, 0, 1]}, "sum to zero in market 'b'"),
        ({"product": "leaf"}, "repeats a market and product"),
        ({"price_mean": "$3.20"}, "looks like numbers"),
    ],
)
def test_bad_tables(change, message):
    with pytest.raises(DataError, match=message):
        PriceMixture(TABLE.assign(**change))


def test_mistakes_with_a_mixture(market):
    table = market.prices.table
    with pytest.raises(DataError, match=r"no market 3, .* rows"):
        model(market, prices=PriceMixture(table[table.market != 3]))
    with pytest.raises(DataError, match="no value for product 'head'"):
        market.prices.fixed({"leaf": 1})
    with pytest.raises(DataError, match="negative"):
        market.prices.fixed(-1)
    with pytest.raises(SpecificationError, match="does not use 'price'"):
        model(market, "use ~ age")
    with pytest.raises(SpecificationError, match="only the outcome's formula"):
        ProbitSelection.from_formula(
            "teen ~ price", market.data, "access ~ price", prices=market.prices
        )
    with pytest.raises(SpecificationError, match="Heckman does not take"):
        Heckman.from_formula("use ~ price", market.data, market.selection, prices=market.prices)
    with pytest.warns(InferenceWarning, match="nodes=4"):
        model(market, prices=PriceMixture(table, nodes=2)).fit()


def test_prices_without_variance_are_observed_prices(market):
    means = market.prices.summary_frame()["mean"]
    formula, data = "use ~ np.log(price) * teen + illegal", market.data
    mixed = model(market, formula, market.prices.fixed(means)).fit()
    observed = OrderedProbitSelection.from_formula(
        formula, data.assign(price=data.market.map(means)), market.selection
    ).fit()
    assert_allclose(mixed.bse, observed.bse, rtol=1e-7)
    for ask in (
        lambda r: r.elasticity(),
        lambda r: r.legalization(marginal_cost=2),
        lambda r: r.get_margeff(),
    ):
        assert_allclose(
            ask(mixed).summary_frame(), ask(observed).summary_frame(), rtol=1e-5, atol=1e-12
        )


@pytest.mark.parametrize(
    "terms", ["np.log(price) * teen", "price:C(male) + I(age + 1e5) + I((age + 1e5)**2)"]
)
def test_likelihood_is_the_mean_over_prices(market, terms):
    data = market.data.head(400)
    mixed = model(market, f"use ~ {terms}", data=data)
    res = mixed.fit()
    many = data.head(12).loc[lambda d: d.index.repeat(8000)]
    many = many.assign(price=market.prices.sample(many.market, seed=0))
    observed = OrderedProbitSelection.from_formula(
        f"use ~ {terms}", data.assign(price=data.market), market.selection
    )
    plain = observed.predict(res.params, many, "joint").groupby(level=0).mean()
    assert_allclose(res.predict(data.head(12), "joint"), plain, atol=0.005)
    assert_allclose(res.predict(many[::8000]), observed.predict(res.params, many[::8000]))
    chosen = np.flatnonzero(data.access)
    own = res.predict(which="joint").to_numpy()[chosen, data.use[chosen].astype(int)]
    assert_allclose(np.exp(mixed.loglikeobs(res.params))[chosen], own, rtol=1e-6)
    if "log" in terms:
        numerical = approx_fprime(res.params.to_numpy(), mixed.loglikeobs, 1e-5, centered=True)
        assert_allclose(mixed.score_obs(res.params), numerical, atol=1e-7)


def test_effect_of_an_unobserved_price_is_that_of_a_shift(market):
    res = model(market, "use ~ np.log(price) * male + age").fit()
    up, down = (
        res.counterfactual(
            {"price": lambda d, h=h: d.price + h}, access="predicted", covariates="fixed"
        )
        for h in (1e-4, -1e-4)
    )
    effect = res.get_margeff("price", which="joint")
    assert effect.estimate == pytest.approx((up.estimate - down.estimate) / 2e-4, rel=1e-6)
    assert effect.se == pytest.approx(up.se / 1e-4, rel=1e-3)


def test_unselected_people_need_no_market(market, market_fit):
    data = market.data.assign(
        market=market.data.market.where(market.data.access == 1), price="unused"
    )
    res = model(market, data=data).fit()
    assert_allclose(res.params, market_fit.params)
    assert_allclose(res.predict(data), res.predict())
    assert "column of that name is not used" in " ".join(str(res.summary()).split())
    assert_allclose(res.elasticity("observed").bse, market_fit.elasticity("observed").bse)
    with pytest.raises(DataError, match="'market'"):
        res.legalization()


@pytest.mark.filterwarnings("ignore::twopart.ConvergenceWarning")
def test_only_the_redraw_shrinks_the_price_coefficient():
    market = simulate_market(6000, seed=3)
    built = ProbitSelection.from_formula(
        market.formula, market.data, market.selection, prices=market.prices
    )
    ml = built.fit()
    assert abs(ml.params["outcome.price"] + 0.4) < 2 * ml.bse["outcome.price"]
    updated, redrawn = (
        built.fit_mcmc(200, 100, 1, seed=0, sampler="gibbs", price_update=how).params[
            "outcome.price"
        ]
        for how in ("posterior", "prior")
    )
    assert updated == pytest.approx(ml.params["outcome.price"], abs=0.04)
    assert redrawn == pytest.approx(-0.19, abs=0.03)


def test_several_market_columns_are_refused_with_a_way_to_join_them():
    df = TABLE.rename(columns={"market": "state"}).assign(year=2020, price=5.0)
    for make in (PriceMixture, PriceMixture.from_purchases):
        with pytest.raises(SpecificationError, match="one column") as raised:
            make(df, market=["state", "year"])
    exec(str(raised.value).split("as with ")[1].rstrip("."), {"df": df})
    assert list(PriceMixture(df).summary_frame().index) == ["a 2020", "b 2020", "c 2020"]
    with pytest.raises(SpecificationError, match="one name"):
        PriceMixture.from_purchases(df, product=["product", "year"])
