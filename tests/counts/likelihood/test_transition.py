import mpmath
import numpy as np
import pytest
from scipy import stats

from counts.likelihood.transition import evaluate
from counts.process.shocks import Shocks
from tests.counts import twins

SHOCKS = [
    (0.0, 0.0, 0.0),
    (0.4, 0.0, 0.0),
    (3.0, 0.0, 0.0),
    (0.0, 0.5, 0.0),
    (0.2, 0.01, 0.0),
    (0.2, 0.3, 0.5),
    (1.5, 2.0, -0.2),
    (0.005, 0.005, 1.5),
]


def one(case, **options):
    n, previous, entry, exit_rate, *shocks = case
    return evaluate(
        [n], [previous], np.log([entry]), np.log([exit_rate]), Shocks(*shocks), **options
    )


def every_count(largest, previous, entry, exit_rate, shocks, **options):
    n = np.arange(largest + 1)
    rates = [np.full(len(n), np.log(rate)) for rate in (entry, exit_rate)]
    return evaluate(n, np.full(len(n), previous), *rates, Shocks(*shocks), **options)


def test_matches_dense_integration_over_the_promised_range():
    rng = np.random.default_rng(0)
    for case in (twins.random_case(rng) for _ in range(250)):
        assert one(case).log_p[0] == pytest.approx(twins.dense_log_probability(*case), abs=1e-8)


@pytest.mark.parametrize(
    "case",
    [
        (1000, 1000, 120, 0.12, 0.005, 2, 1.5),
        (900, 1000, 150, 0.5, 0.005, 2, 1.5),  # the mean count passes 900 twice as v grows
        (1000, 400, 900, 1.0, 0.005, 2, 0.5),
        (500, 1000, 400, 0.05, 2, 0.05, 0),  # one peak with no entrants, one with hundreds
        (0, 1000, 100, 0.01, 2, 0.005, -1),
        (1000, 0, 0.5, 0.1, 0.005, 2, -0.2),
        (535, 4, 0.0022, 0.0068, 0.005, 2, -0.021),  # the mode is at log v = -590
    ],
)
def test_hard_integrands(case):
    assert one(case).log_p[0] == pytest.approx(twins.dense_log_probability(*case), abs=1e-8)


def test_matches_arbitrary_precision_integration():
    n, previous, entry, exit_rate, sigma2_u, sigma2_v, tau = case = (5, 4, 2, 0.3, 0.4, 2, 0.3)
    delta = 1 / mpmath.mpf(sigma2_v)
    size = mpmath.gamma(delta) / (sigma2_u * sigma2_v**tau * mpmath.gamma(delta + tau))

    def integrand(v):
        q = -mpmath.expm1(-exit_rate * v)
        odds = entry * sigma2_u * v**tau * q / (exit_rate * v)
        terms = (
            mpmath.binomial(previous, m)
            * (1 - q) ** m
            * q ** (previous - m)
            * mpmath.binomial(n - m + size - 1, n - m)
            * odds ** (n - m)
            / (1 + odds) ** (n - m + size)
            for m in range(previous + 1)
        )
        return sum(terms) * (v * delta) ** delta / v * mpmath.exp(-v * delta) / mpmath.gamma(delta)

    exact = float(mpmath.log(mpmath.quad(integrand, [0, 0.01, 1, 10, 200])))
    assert one(case).log_p[0] == pytest.approx(exact, abs=1e-9)


def test_laguerre_is_the_appendix_rule():
    for case in [(48, 50, 6, 0.12, 0.2, 0.01, 0.5), (430, 500, 60, 0.12, 0.01, 0.5, -0.5)]:
        value = one(case, laguerre=True).log_p[0]
        assert value == pytest.approx(twins.laguerre_log_probability(*case), abs=1e-10)
        assert abs(value - one(case).log_p[0]) > 0.01


@pytest.mark.parametrize("shocks", SHOCKS)
@pytest.mark.parametrize("previous", [0, 3, 60])
def test_probabilities_sum_to_one_and_scores_to_zero(shocks, previous):
    result = every_count(1500 if shocks[2] < 0 else 400, previous, 2.0, 0.3, shocks)
    p = np.exp(result.log_p)
    slack = 1e-5 if shocks[2] < 0 else 1e-9  # a negative tau leaves a power tail beyond the sum
    assert p.sum() == pytest.approx(1, abs=slack)
    np.testing.assert_allclose(p @ result.first, 0, atol=100 * slack)


@pytest.mark.parametrize(
    ("wider", "nested"),
    [
        ((1e-9, 0, 0), (0, 0, 0)),
        ((0, 1e-9, 0), (0, 0, 0)),
        ((0.3, 1e-9, 0), (0.3, 0, 0)),
        ((1e-9, 0.3, 0), (0, 0.3, 0)),
        ((0.3, 0.4, 1e-9), (0.3, 0.4, 0)),
        ((0.3, 1e-9, 0.8), (0.3, 0, 0.8)),
    ],
)
def test_each_kind_reduces_to_the_one_nested_in_it(wider, nested):
    near, at = (every_count(30, 12, 3.0, 0.25, shocks) for shocks in (wider, nested))
    np.testing.assert_allclose(near.log_p, at.log_p, atol=1e-6)
    np.testing.assert_allclose(near.first, at.first, rtol=1e-4, atol=1e-4)


def test_without_exit_shocks_it_is_a_plain_convolution():
    survivors = stats.binom.pmf(np.arange(41), 40, np.exp(-0.3))
    mean = 9 * -np.expm1(-0.3) / 0.3
    for sigma2_u in (0, 0.2, 8):
        law = (
            stats.nbinom(1 / sigma2_u, 1 / (1 + mean * sigma2_u))
            if sigma2_u
            else stats.poisson(mean)
        )
        expected = np.convolve(survivors, law.pmf(np.arange(101)))[:101]
        result = every_count(100, 40, 9.0, 0.3, (sigma2_u, 0, 0))
        np.testing.assert_allclose(result.log_p, np.log(expected), atol=1e-10)


@pytest.mark.parametrize("laguerre", [False, True])
@pytest.mark.parametrize(
    "shocks", [(0.2, 0.3, 0.5), (1.5, 2.0, -0.2), (0.005, 0.02, 1.5), (0.3, 0.002, -1.0)]
)
def test_derivatives_match_numerical_ones(shocks, laguerre):
    n, previous = np.array([0, 0, 7, 48, 430, 90]), np.array([0, 5, 0, 50, 500, 60])

    def at(x):
        rates = np.log(previous + 3.0) + x[0], np.full(6, x[1])
        return evaluate(n, previous, *rates, Shocks(*x[2:]), laguerre=laguerre)

    x = np.array([-2.0, -1.8, *shocks])
    result = at(x)
    for j, step in enumerate(np.diag(1e-4 * np.abs(x))):
        up, down = at(x + step), at(x - step)
        first, second = (up.log_p - down.log_p, up.first - down.first)
        np.testing.assert_allclose(result.first[:, j], first / (2 * step[j]), rtol=2e-5, atol=1e-5)
        np.testing.assert_allclose(
            result.second[:, j], second / (2 * step[j]), rtol=2e-4, atol=1e-4
        )


def test_expected_entrants_match_the_terms_of_the_convolution():
    case = (48, 50, 6, 0.12, 0.2, 0.3, 0.5)
    log_v = np.linspace(-12, 4, 801)
    k, terms = twins.log_terms(*case, log_v)
    weights = (np.exp(terms) * np.exp((log_v - np.exp(log_v)) / 0.3)[:, None]).sum(axis=0)
    assert one(case).entrants[0] == pytest.approx(weights @ k / weights.sum(), rel=1e-9)


def test_counts_near_a_million():
    case = (847_415, 830_000, 110_000, 0.11, 0.01, 0, 0)
    assert one(case).log_p[0] == pytest.approx(twins.dense_log_probability(*case), abs=1e-7)
    result = every_count(0, 847_415, 110_000, 0.11, (0.01, 0.02, -0.5))
    assert np.isfinite(result.second).all()


def test_threads_do_not_change_a_bit():
    single, several = (every_count(1300, 50, 9.0, 0.2, SHOCKS[5], n_threads=k) for k in (1, 3))
    np.testing.assert_array_equal(single.second, several.second)
    np.testing.assert_array_equal(single.log_p, several.log_p)
