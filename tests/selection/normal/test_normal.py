import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from selection.normal import bivariate, tails, univariate
from tests.selection import exact


def test_vector_functions_match_scipy():
    x = np.linspace(-60, 12, 20001)
    assert_allclose(univariate.cdf(x), special.ndtr(x), rtol=2e-13, atol=1e-120)
    assert_allclose(univariate.log_cdf(x), special.log_ndtr(x), rtol=1e-14, atol=1e-15)
    assert_allclose(univariate.exp(4 * x), np.exp(4 * x), rtol=1e-15)
    assert_allclose(univariate.log(np.exp(10 * x)), 10 * x, rtol=1e-15, atol=3e-16)
    assert np.isnan(
        [f(np.array([np.nan]))[0] for f in (univariate.cdf, univariate.exp, univariate.log)]
    ).all()


@pytest.mark.parametrize(
    ("lower", "upper"), [(-np.inf, -40), (35, np.inf), (-1, 2), (30, 30.5), (-np.inf, np.inf)]
)
def test_truncated_normal_in_any_tail(lower, upper):
    limits = np.full(200, float(lower)), np.full(200, float(upper))
    uniform = (np.arange(200) + 0.5) / 200
    draws = np.sort(univariate.truncated(*limits, uniform))
    assert_allclose(draws, stats.truncnorm.ppf(uniform, lower, upper), rtol=1e-9)
    density = stats.norm.logpdf(draws) - univariate.log_interval(*limits)
    assert_allclose(density, stats.truncnorm.logpdf(draws, lower, upper), atol=1e-10)


def log_cdf(h, k, r):
    """Where the probability is nearly 1, from the opposite corner, so that its digits count too."""
    near = bivariate.log_strip(h, None, k, r)
    sure = near > -1e-3
    both = np.exp(bivariate.log_strip(-h[sure], None, -k[sure], r))
    near[sure] = np.log1p(both - special.ndtr(-h[sure]) - special.ndtr(-k[sure]))
    return near


@pytest.mark.parametrize("r", [-0.9999, -0.85, -0.4, 0.7, 0.9999])
def test_bivariate_log_probability_against_high_precision(r):
    h = np.array([-12, -12, 12, 0.3, -3.1, 5.0, -7.0, 1.1])
    k = np.array([-12, 12, 12, -0.31, 3.09, 4.2, -6.99, 0.4])
    truth = [exact.log_cdf(a, b, r) for a, b in zip(h, k, strict=True)]
    assert_allclose(log_cdf(h, k, r), truth, rtol=1e-11)


@pytest.mark.parametrize("r", [0.0, 0.1, 0.2, 0.3, 0.42, 0.52, 0.6, 0.68, 0.8, 0.81, 0.97, 0.99999])
@pytest.mark.parametrize("sign", [1, -1])
def test_fast_and_tail_routes_agree(r, sign):
    h, lower, width = np.random.default_rng(0).normal(size=(3, 300)) * 2
    upper = lower + np.abs(width)
    tail = np.exp(tails.log_strip(h, lower, upper, sign * r))
    assert_allclose(bivariate.strip(h, lower, upper, sign * r), tail, atol=2e-13, rtol=0)


def test_strip_far_in_the_upper_tail_does_not_cancel():
    h, lower, upper = np.array([[-2.0], [9.0], [9.5]])
    near, far = exact.log_cdf(-2, -9, -0.6), exact.log_cdf(-2, -9.5, -0.6)
    truth = near + np.log1p(-np.exp(far - near))
    assert_allclose(bivariate.log_strip(h, lower, upper, 0.6), truth, rtol=1e-11)
