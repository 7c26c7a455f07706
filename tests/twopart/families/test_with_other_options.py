"""The families where they meet multiple imputation, frequencies and the checks of a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from twopart import (
    BoundaryWarning,
    DataError,
    SeparationError,
    SpecificationError,
    SpecificationWarning,
    Tobit,
    TwoPart,
    pool,
)


def skewed(spread, seed=0, n=600):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    amount = np.exp(0.3 * x + spread * rng.normal(size=n))
    return pd.DataFrame({"y": amount * (rng.random(n) < 0.7), "x": x})


def hurdle(frame):
    return TwoPart.from_formula(
        "y ~ x", frame.assign(y=np.ceil(frame.y)), family="truncated_negbin"
    )


def test_alphas_at_infinity_pool_only_with_each_other():
    with pytest.warns(BoundaryWarning, match="infinity"):
        fits = [hurdle(skewed(2.5, seed)).fit() for seed in (0, 1)]
    pooled = pool(fits)
    assert pooled.params["alpha"] == np.inf
    assert np.isnan(pooled.bse["alpha"])
    within = (fits[0].bse[:-1] ** 2 + fits[1].bse[:-1] ** 2) / 2
    between = (fits[0].params[:-1] - fits[1].params[:-1]) ** 2 / 2
    assert_allclose(pooled.bse[:-1] ** 2, within + 1.5 * between)
    slope = pooled.select("intensive.x")
    assert_allclose(pooled.t_test("intensive.x = 0").pvalue, slope.pvalues)
    assert_allclose(pooled.wald_test("intensive.x = 0").pvalue, slope.pvalues, rtol=1e-6)

    fits[1] = hurdle(skewed(0.8)).fit()
    with pytest.raises(SpecificationError, match=r"alpha.* is infinite in only one"):
        pool(fits)
    assert np.isfinite(pool([fit.margins() for fit in fits]).bse).all()


def test_tobit_warns_when_it_misses_the_mean():
    frame = skewed(1.8, n=6000)
    with pytest.warns(SpecificationWarning, match=f"observed mean of {frame.y.mean():.4g}"):
        results = Tobit.from_formula("y ~ x", frame).fit()
    assert results.predict().mean() > 1.25 * frame.y.mean()
    assert "With Tobit the mean prediction" in str(results.summary())


@pytest.mark.parametrize(("family", "offered"), [("poisson", True), ("truncated_normal", False)])
@pytest.mark.parametrize(("amount", "lacks"), [(0.0, "no positive"), (1.5, "no zero")])
def test_absorbing_is_offered_only_where_it_works(family, offered, amount, lacks):
    frame = skewed(0.5).assign(level=np.arange(600) % 3)
    frame.loc[frame.level == 2, "y"] = amount
    with pytest.raises((DataError, SeparationError), match=lacks) as caught:
        TwoPart.from_formula("y ~ x + C(level)", frame, family=family).fit()
    assert ("absorb" in str(caught.value)) == offered


def test_dropped_rows_are_counted_by_their_frequencies():
    frame = skewed(0.5).assign(times=np.arange(600) % 4)
    frame.loc[:9, "x"] = np.nan
    counted = Tobit.from_formula("y ~ x", frame, freq_weights="times").fit()
    repeated = Tobit.from_formula("y ~ x", frame.loc[frame.index.repeat(frame.times)]).fit()
    for results in (counted, repeated):
        assert "13 rows were dropped (missing x: 13)" in str(results.summary())


def test_alpha_under_clusters_has_a_one_sided_wald_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.negative_binomial(2, 0.4, 800), "x": rng.normal(size=800)})
    results = hurdle(data).fit(cov_kwds={"groups": data.index % 25})
    ratio = results.params["alpha"] / results.bse["alpha"]
    test = results.alpha_test()
    assert_allclose([test.statistic, test.pvalue], [ratio**2, stats.t.sf(ratio, 24)])
