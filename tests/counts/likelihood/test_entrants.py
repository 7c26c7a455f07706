"""Recorded entrants, the moments of unrecorded ones, and the sum for large counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from counts.likelihood.transition import evaluate
from counts.process.shocks import Shocks
from tests.counts import twins
from tests.counts.panels import jacobian

COUNTS = np.array([0, 3, 7, 40])
PREVIOUS = np.array([2, 0, 9, 31])
SHOCKS = [(0.4, 0.0, 0.0), (0.3, 0.5, 0.6), (2.0, 0.02, -0.4)]


def at(x, **options):
    rates = np.full((len(COUNTS), 2), x[:2]).T
    return evaluate(COUNTS, PREVIOUS, *rates, Shocks(*x[2:]), **options)


@pytest.mark.parametrize("shocks", SHOCKS)
def test_records_and_moments_match_plain_sums(shocks):
    x = [1.0, -1.2, *shocks]
    recorded = np.array([0, 3, 2, 15])
    known = at(x, recorded=recorded)
    unknown = at(x)
    for i, (n, previous) in enumerate(zip(COUNTS, PREVIOUS, strict=True)):
        k, joint = twins.entrant_probabilities(n, previous, *np.exp(x[:2]), *shocks)
        assert known.log_p[i] == pytest.approx(np.log(joint[k == recorded[i]].item()), abs=1e-8)
        mean = k @ joint / joint.sum()
        assert unknown.variance[i] == pytest.approx((k - mean) ** 2 @ joint / joint.sum(), abs=1e-7)
    assert (known.entrants == recorded).all() and not known.variance.any()


@pytest.mark.parametrize("shocks", SHOCKS[1:])
def test_derivatives_match_numerical_ones(shocks):
    x = np.array([1.0, -1.2, *shocks])
    options = {"recorded": np.array([-1, 3, 2, -1]), "with_slopes": True}
    found = at(x, **options)
    pairs = {
        "log_p": "first",
        "first": "second",
        "entrants": "slopes",
        "slopes": "slope_derivatives",
    }
    for value, derivative in pairs.items():
        numerical = jacobian(lambda y, name=value: getattr(at(y, **options), name), x, 1e-6)
        tolerance = 2e-3 if derivative == "slope_derivatives" else 1e-5
        assert_allclose(getattr(found, derivative), numerical, rtol=tolerance, atol=tolerance)


def test_slope_of_the_entrants_at_a_variance_of_zero():
    x = np.array([1.0, -1.2, 0.3, 0.0, 0.5])
    numerical = (at(x + np.eye(5)[3] * 1e-6).entrants - at(x).entrants) / 1e-6
    assert_allclose(at(x, with_slopes=True).slopes[:, 3], numerical, rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("sigma2_u", [0.0, 0.01, 0.5, 3.0])
@pytest.mark.parametrize("n", [8_000, 31_000, 200_000])
def test_large_counts_match_the_sum_of_every_term(n, sigma2_u):
    previous = int(0.97 * n)
    found = evaluate([n], [previous], np.log([0.14 * n]), np.log([0.11]), Shocks(sigma2_u))
    k, (terms,) = twins.log_terms(n, previous, 0.14 * n, 0.11, sigma2_u, 0.0, 0.0, [0.0])
    shares = special.softmax(terms)
    assert found.log_p[0] == pytest.approx(special.logsumexp(terms), abs=1e-8)
    assert found.entrants[0] == pytest.approx(k @ shares, rel=1e-10)
    assert found.variance[0] == pytest.approx((k - k @ shares) ** 2 @ shares, rel=1e-7)
