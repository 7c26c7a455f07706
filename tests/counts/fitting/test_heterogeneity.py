import numpy as np
import pytest
from pytest import approx
from scipy import special, stats

from counts.fitting.heterogeneity_tests import mixture, mixture_pvalue, one_sided_score
from tests.counts.panels import fit, jacobian, make_panel
from twopart import ConvergenceWarning, InferenceWarning, SpecificationError


def test_implied_moments_and_their_errors(correlated):
    def moments(params):
        sigma2_u, sigma2_v, tau = np.asarray(params)[-3:]
        delta, gamma = 1 / sigma2_v, special.gamma
        shape = gamma(delta) / (sigma2_u * sigma2_v**tau * gamma(delta + tau))
        var_u = (1 + 1 / shape) * gamma(delta + 2 * tau) * gamma(delta) / gamma(
            delta + tau
        ) ** 2 - 1
        return np.array([var_u, sigma2_v, tau * sigma2_v, tau * np.sqrt(sigma2_v / var_u)])

    found, slopes = correlated.heterogeneity_moments(), jacobian(moments, correlated.params)
    assert list(found.params.index) == ["var_u", "var_v", "covariance", "correlation"]
    np.testing.assert_allclose(found.params, moments(correlated.params))
    expected = slopes @ correlated.cov_params().to_numpy() @ slopes.T
    np.testing.assert_allclose(found.cov_params(), expected, rtol=1e-5)


def test_one_variance_gets_half_the_chi_squared_tail(panel, fitted):
    poisson = fit(panel)
    test = fitted.heterogeneity_test()
    assert test.statistic == approx(2 * (fitted.llf - poisson.llf))
    assert test.pvalue == approx(stats.chi2.sf(test.statistic, 1) / 2)
    assert poisson.heterogeneity_test("entry").statistic == approx(test.statistic)
    assert "'none' against 'entry'" in repr(test)


@pytest.mark.filterwarnings("ignore::counts.TurnoverWarning")
def test_table_of_tests(correlated, wide_panel):
    table = correlated.heterogeneity_tests()
    gain = 2 * (correlated.llf - fit(wide_panel, "independent").llf)
    row = table.loc[("independent", "correlated")]
    assert (row.statistic, row.pvalue) == approx((gain, stats.chi2.sf(gain, 1)))
    assert table.pvalue.loc["none"].max() < 1e-6
    assert "0.50 chi2(1) + 0.50 chi2(2)" in correlated.heterogeneity_test("exit").distribution


@pytest.mark.parametrize("correlation", [-0.6, 0.8])
@pytest.mark.parametrize("names", [("sigma2_u", "sigma2_v"), ("sigma2_u", "tau")])
def test_mixtures_match_projections_of_normal_scores(names, correlation):
    information = np.array([[1, 2 * correlation], [2 * correlation, 4]])
    scores = np.random.default_rng(0).multivariate_normal([0, 0], information, 1500)
    statistics = np.array([one_sided_score(names, score, information) for score in scores])
    for cut in (1e-9, 1, 3):
        expected = mixture_pvalue(cut, mixture(names, information))
        assert (statistics > cut).mean() == approx(expected, abs=0.03)


def test_score_and_bootstrap_tests_separate_null_from_alternative(panel):
    null, alternative = fit(make_panel(entities=40)), fit(panel)
    for options in ({"method": "score"}, {"method": "bootstrap", "reps": 24, "seed": 0}):
        assert null.heterogeneity_test("entry", **options).pvalue > 0.05
        assert alternative.heterogeneity_test("entry", **options).pvalue < 0.05


def test_tests_without_a_known_distribution_are_refused(panel, fitted, correlated):
    with pytest.raises(SpecificationError, match=r"tau is not identified.*bootstrap"):
        correlated.heterogeneity_test("entry")
    with pytest.raises(SpecificationError, match="special case"):
        fitted.heterogeneity_test("exit")
    weighted = fit(panel, "entry", weights=1 + panel.county % 2)
    assert weighted.heterogeneity_test().method == "score"
    with pytest.raises(SpecificationError, match="sampling weights"):
        weighted.heterogeneity_test(method="lr")
    with pytest.raises(SpecificationError, match="no heterogeneity"):
        fit(panel).heterogeneity_moments()


def test_an_infinite_entry_variance_is_said_and_not_hidden(correlated):
    with pytest.warns(ConvergenceWarning):
        heavy = correlated.model.fit([*correlated.params.iloc[:6], 0.2, 1.0, -0.6], maxiter=0)
    moments = heavy.heterogeneity_moments()
    assert list(moments.params.index) == ["var_v", "covariance"] and "infinite" in moments.notes[0]
    with pytest.warns(InferenceWarning, match="infinite variance"):
        assert heavy.resid_pearson.isna().all()
    forecast = heavy.forecast(2, "last", history=make_panel().head(8))
    assert np.isinf(forecast.variance).all() and (forecast.quantile(0.5) < 100).all()
