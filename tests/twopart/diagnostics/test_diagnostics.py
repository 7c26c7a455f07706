"""Specification checks and plots. Their size and power are studied in benchmarks/."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from tests.twopart.data import survey, weight_derivatives
from twopart import TwoPart
from twopart.diagnostics.crossvalidation import assign_folds

DATA = survey(3000)
BUYERS = DATA.y > 0
RESULTS = TwoPart.from_formula("y ~ price + age + female", DATA, family="gamma").fit()
GAMMA = sm.families.Gamma(sm.families.links.Log())


def test_park_and_link_coefficients_equal_auxiliary_regressions():
    mean, y = RESULTS.predict(which="conditional")[BUYERS], DATA.y[BUYERS]
    park = sm.GLM((y - mean) ** 2, sm.add_constant(np.log(mean)), GAMMA).fit(tol=1e-12)
    assert_allclose(
        RESULTS.park_test().params, park.params.iloc[1] - np.array([0, 0, 1, 2, 3]), atol=1e-6
    )
    one = sm.Logit(BUYERS, np.vander(stats.logistic.ppf(RESULTS.predict(which="prob")), 3)).fit(
        disp=0
    )
    two = sm.GLM(y, np.vander(np.log(mean), 3), GAMMA).fit(tol=1e-12)
    assert_allclose(RESULTS.link_test().params, [one.params.iloc[0], two.params.iloc[0]], atol=1e-6)


def test_their_errors_count_the_first_stage():
    def tests(data):
        model = TwoPart.from_formula("y ~ price + age", data, weights="w", family="gamma")
        results = model.fit(cov_kwds={"groups": "market", "jackknife": False})
        return results.park_test(), results.link_test()

    data = survey(800, markets=10)
    twin = weight_derivatives(
        lambda d: np.concatenate([t.params for t in tests(d)]), data, "market"
    )
    assert_allclose(np.concatenate([t.bse for t in tests(data)]), np.sqrt(np.diag(twin)), rtol=1e-4)


def test_hosmer_lemeshow_is_the_classical_statistic():
    prob = RESULTS.predict(which="prob")
    deciles = pd.qcut(prob, 10, labels=False)
    observed, expected = (v.groupby(deciles).sum() for v in (BUYERS, prob))
    statistic = ((observed - expected) ** 2 / (expected * (1 - expected / 300))).sum()
    test = RESULTS.hosmer_lemeshow()
    assert_allclose([test.statistic, test.pvalue], [statistic, stats.chi2.sf(statistic, 8)])
    assert "chi2(8)" in repr(test)


def test_cross_validation_keeps_clusters_whole_and_scores_held_out_rows():
    folds = assign_folds(DATA.market.to_numpy(), 3, 1)
    assert (pd.Series(folds).groupby(DATA.market).nunique() == 1).all()
    errors = np.empty(len(DATA))
    for fold in range(3):
        train, test = DATA[folds != fold], DATA[folds == fold]
        one = smf.logit("I(1.0 * (y > 0)) ~ price", train).fit(disp=0)
        two = smf.ols("y ~ price", train[train.y > 0]).fit()
        errors[folds == fold] = test.y - one.predict(test) * two.predict(test)
    results = TwoPart.from_formula("y ~ price", DATA, market="market").fit()
    scores = results.compare_families(folds=3, seed=1)
    assert_allclose(scores.rmse["linear"], np.sqrt(np.mean(errors**2)))
    assert scores.rmse.is_monotonic_increasing and scores.excess_mse.iloc[0] == 0


def test_the_table_says_what_is_wrong():
    assert (RESULTS.diagnostics().pvalue.dropna() > 0.01).all()
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    y = (rng.logistic(size=4000) < x + 0.6 * x**2 - 0.5) * rng.gamma(4, np.exp(x + 0.3 * x**2) / 4)
    table = TwoPart.from_formula("y ~ x", {"x": x, "y": y}, family="poisson").fit().diagnostics()
    assert (table.pvalue.dropna() < 0.001).all()
    assert "The index is curved: add powers or interactions, or try another link." in repr(table)
    lines = repr(table).splitlines()
    assert max(map(len, lines)) <= 88
    assert [line.strip() for line in lines[4::2]] == list(table.suggests)
    assert all(map(str.startswith, lines[3::2], table.index))


def test_a_saturated_model_has_nothing_to_test():
    table = TwoPart.from_formula("y ~ region", DATA).fit().diagnostics()
    assert table.suggests.iloc[1:5].str.startswith("Not available").all()


@pytest.mark.filterwarnings("ignore::twopart.ExtrapolationWarning")
def test_plots_draw_the_estimates():
    assert_allclose(RESULTS.plot_demand().lines[0].get_ydata(), RESULTS.demand_curve().params)
    ax = RESULTS.plot_elasticities(market="market")
    assert [t.get_text() for t in ax.get_yticklabels()] == ["MBM", "PO", "UPO", "UPOL", "AGG-LOG"]
    tax = {"tax": 0.5, "price": 2.0, "quantity": 100}
    peak = RESULTS.plot_revenue(**tax).lines[1].get_xydata()[0]
    assert_allclose(peak, RESULTS.revenue_curve(**tax).maximum.params)
    own = plt.subplots()[1]
    assert RESULTS.plot_calibration(ax=own) is own
    assert_allclose(
        own.lines[1].get_ydata().astype(float), RESULTS.hosmer_lemeshow("mean").table.observed
    )
    plt.close("all")
