"""Policy questions that could get a wrong answer that looks right."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from selection import PriceMixture, ProbitSelection, simulate_market

MARKET = simulate_market(1500, markets=8, seed=1)
DATA = MARKET.data
OBSERVED = DATA.assign(price=MARKET.outcomes()["price"])


def fit(right="price + illegal + age", data=DATA, **options):
    return ProbitSelection.from_formula(f"use ~ {right}", data, MARKET.selection, **options).fit()


@pytest.fixture(scope="module")
def mixed():
    return fit("np.log(price) + illegal + age", prices=MARKET.prices)


def test_a_groups_revenue_counts_the_error_in_its_size(mixed):
    grouped = mixed.tax_revenue([0, 1], 1, population=1e6, by="teen")
    alone = mixed.tax_revenue([0, 1], DATA.teen * 1.0, population=1e6)
    row = "price_increase[True]"
    assert_allclose([grouped.params[row], grouped.bse[row]], [alone.estimate, alone.se])


def test_a_short_series_of_prices_is_not_read_by_market(mixed):
    with pytest.raises(ValueError, match="does not match"):
        mixed.legalization(comparison_price=pd.Series(np.linspace(3, 9, len(DATA) - 1)))


def test_a_price_that_is_set_has_no_spread_left(mixed):
    def joint(**columns):
        return mixed.predict(DATA.assign(**columns), "joint").mean()

    answer = mixed.counterfactual({"price": 2, "city": 1}, access="predicted")
    assert_allclose(
        answer.params[["baseline", "counterfactual"]], [joint(), joint(price=2.0, city=1)]
    )
    slope = (joint(price=2 + 1e-5) - joint(price=2 - 1e-5)) / 2e-5
    effect = mixed.get_margeff("price", atexog={"price": 2}, which="joint")
    assert_allclose(effect.estimate, slope, rtol=1e-6)
    assert (
        mixed.counterfactual(
            {"price": lambda d: d.price.clip(upper=8)}, access="predicted"
        ).estimate
        > 0
    )


def test_questions_that_need_the_unobserved_prices_are_refused(mixed):
    with pytest.raises(ValueError, match="where= depends on 'price'"):
        mixed.counterfactual({"price": 6}, where="price > 6")
    with pytest.raises(ValueError, match="other people's prices"):
        mixed.counterfactual({"price": lambda d: d.price.clip(upper=d.price.quantile(0.9))})


def test_a_price_in_steps_or_in_logs_gets_no_elasticity():
    with pytest.raises(ValueError, match="only through steps"):
        fit("I(price > 6) + age", OBSERVED).elasticity()
    with pytest.raises(ValueError, match=r"'lnp' is negative.*np.log"):
        fit("lnp + age", OBSERVED.assign(lnp=np.log(OBSERVED.price / 6))).elasticity(price="lnp")


def test_buyers_shares_keep_the_mean_price():
    hydro = np.arange(1000) % 10 == 0
    records = {"market": 1, "product": hydro, "price": np.where(hydro, 20, 5), "who": range(1000)}
    assert_allclose(PriceMixture.from_purchases(records, buyer="who").summary_frame()["mean"], 6.5)
