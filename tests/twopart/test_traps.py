"""Input that could give a wrong number that looks right."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.twopart.data import survey
from twopart import InferenceWarning, SpecificationWarning, TwoPart

DATA = survey()


def fit(formula="y ~ price + age", data=DATA, cov=None, **options):
    return TwoPart.from_formula(formula, data, family="gamma", **options).fit(cov_kwds=cov)


def test_a_series_beside_unlabelled_data_is_matched_by_position():
    data = DATA.sort_values("price")
    options = {"weights": data.w, "market": data.market}
    x = sm.add_constant(data[["price", "age"]].to_numpy())
    expected = fit(**options)
    assert_allclose(
        TwoPart(data.y.to_numpy(), x, family="gamma", **options).fit().bse, expected.bse
    )
    assert_allclose(fit(data=pl.from_pandas(data), **options).bse, expected.bse)


def test_a_bare_array_has_the_columns_of_exog():
    x = sm.add_constant(DATA[["price", "age"]].to_numpy())
    results = TwoPart(DATA.y.to_numpy(), x, x[:, [0, 2, 1]]).fit()
    for which in ("mean", "prob"):
        assert_allclose(results.predict(x, which), results.predict(which=which))


@pytest.mark.filterwarnings("ignore::twopart.InferenceWarning")
def test_a_negative_two_way_variance_is_never_shown_as_zero():
    undefined = 0
    for seed in range(8):
        data = survey(400, seed, markets=6).assign(year=lambda d: d.year % 3)
        errors = fit(data=data, cov={"groups": ["market", "year"]}).get_prediction().bse
        assert not (errors == 0).any()
        undefined += errors.isna().sum()
    assert undefined


def test_a_market_named_late_overrides_finer_clusters_and_keeps_strata():
    data = DATA.assign(zone=DATA.market % 3, home=DATA.index // 2)
    for cov, same in [({"strata": "zone"}, {"strata": "zone"}), ({"groups": "home"}, None)]:
        late = fit(data=data, cov=cov).elasticity(market="market")
        assert_allclose(late.bse, fit(data=data, cov=same, market="market").elasticity().bse)
    assert "not clustered by market" in str(
        fit(data=data, cov={"groups": "home"}, market="market").elasticity()
    )
    with pytest.warns(InferenceWarning, match="strata cut across 'market'"):
        fit(cov={"strata": "region"}, market="market")
    with pytest.warns(InferenceWarning, match="bootstrap splits the markets"):
        fit().bootstrap(lambda r: r.elasticity("AGG-LOG", market="market"), reps=3, seed=0)


def test_an_indicator_stands_at_its_share_at_the_means():
    data = DATA.assign(third=(DATA.year == 3) * 1)
    a, b = (fit(f"y ~ price + {term}", data) for term in ("I(year == 3)", "third"))
    assert_allclose(
        a.get_margeff("price", at="mean").params, b.get_margeff("price", at="mean").params
    )


@pytest.mark.parametrize("term", ["age > age.mean()", "age > age.quantile(0.9)", "age / age.max()"])
def test_terms_that_depend_on_other_rows_are_always_caught(term):
    for seed in range(10):
        with pytest.raises(ValueError, match="other rows"):
            fit(f"y ~ I({term})", survey(400, seed)).counterfactual({"age": lambda d: d.age + 10})


def test_an_ordered_categorical_keeps_its_order_in_new_data():
    level = pd.cut(DATA.age, 3, labels=["low", "mid", "high"])
    results = fit("y ~ I(level >= 'mid') + level.cat.codes", DATA.assign(level=level))
    for new in (level.astype(str), level.astype(str).astype("category")):
        assert_allclose(results.predict(DATA.assign(level=new)), results.predict())
    with pytest.raises(ValueError, match="level 'top'"):
        results.predict({"level": "top"})


def test_booleans_are_numbers_in_arithmetic_and_conditions_in_logic():
    numbers = DATA.assign(old=(DATA.age > 50) * 1)
    flags, formula = (
        numbers.astype({"old": bool, "female": bool}),
        "y ~ I(old + female) + center(old)",
    )
    assert_allclose(fit(formula, flags).params, fit(formula, numbers).params)
    assert_allclose(
        fit("y ~ I(old & ~female)", flags).params, fit("y ~ I(old > female)", numbers).params
    )


def test_negative_prices_are_questioned():
    with pytest.raises(ValueError, match=r"'lnp' is negative.*log_price="):
        fit("y ~ lnp", DATA.assign(lnp=np.log(DATA.price) - 1), price="lnp").elasticity("UPO")
    with pytest.warns(SpecificationWarning, match=r"negative in 1 row \(0\)"):
        fit(data=DATA.assign(price=DATA.price.where(DATA.index > 0, -9))).elasticity("UPO")
    with pytest.raises(ValueError, match="makes the price 'price' negative"):
        fit().incremental_elasticity(percent=-150)


def test_levels_that_look_alike_get_a_warning():
    data = DATA.assign(region=DATA.region.where(DATA.index % 2 == 0, DATA.region.str.title() + " "))
    with pytest.warns(SpecificationWarning, match="both 'North ' and 'north'"):
        fit("y ~ region", data)


def test_pairwise_tests_equal_statsmodels():
    peer = smf.logit("I(1.0 * (y > 0)) ~ region", DATA).fit(disp=0, cov_type="HC0")
    ours = fit("y ~ region").t_test_pairwise("extensive.region").result_frame
    pd.testing.assert_frame_equal(ours, peer.t_test_pairwise("region").result_frame, rtol=1e-6)
