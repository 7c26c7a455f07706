import numpy as np
import pytest
from scipy import special, stats

from counts.effects.surfaces import CountResponse
from counts.likelihood.transition import evaluate
from counts.process import moments
from counts.process.draws import draw_paths, draw_shocks
from counts.process.predictive import Distribution, Options, map_distributions
from counts.process.shocks import Shocks
from tests.counts import twins

SHOCKS = [
    Shocks(),
    Shocks(0.4),
    Shocks(0, 0.5),
    Shocks(0.2, 0.3, 0.5),
    Shocks(1.5, 2.0, 1.0),
    Shocks(0.1, 0.05, -1.0),
    Shocks(0.005, 1.0, 0.0),
]


def likelihood_pmf(size, previous, entry, exit_rate, shocks):
    rates = [np.full(size, np.log(rate)) for rate in (entry, exit_rate)]
    return np.exp(evaluate(np.arange(size), np.full(size, previous), *rates, shocks).log_p)


def run(start, entry, exit_rate, shocks, **options):
    first = np.arange(len(entry)) == 0
    arrays = (first, np.full(len(entry), start), np.array(entry), np.array(exit_rate))
    found, _ = map_distributions(lambda i, d: d, *arrays, shocks, Options(**options))
    return found, moments.path_moments(*arrays, shocks)


@pytest.mark.parametrize("shocks", SHOCKS, ids=str)
@pytest.mark.parametrize(
    ("previous", "entry", "exit_rate"), [(0, 0.3, 0.1), (7, 4.0, 3.0), (300, 30.0, 0.1)]
)
def test_one_step_distribution_and_moments_match_the_likelihood(shocks, previous, entry, exit_rate):
    (found,), (mean, variance) = run(previous, [entry], [exit_rate], shocks)
    n = np.arange(previous + 100)
    expected = likelihood_pmf(len(n), previous, entry, exit_rate, shocks)
    np.testing.assert_allclose(found.pmf(n), expected, atol=1e-8)
    assert found.probabilities.sum() == pytest.approx(1, abs=1e-8)
    assert found.probabilities @ found.counts == pytest.approx(mean[0], rel=1e-6)
    assert found.probabilities @ (found.counts - mean) ** 2 == pytest.approx(variance[0], rel=1e-4)


@pytest.mark.parametrize("shocks", SHOCKS[:4], ids=str)
def test_several_steps_match_powers_of_the_transition_matrix(shocks):
    entry, exit_rate, size = [2.0, 1.0, 3.0], [0.3, 0.6, 0.2], 70
    found, (mean, variance) = run(9, entry, exit_rate, shocks)
    n, state = np.arange(size), np.eye(size)[9]
    for step in range(3):
        rates = (entry[step], exit_rate[step], shocks)
        state = sum(state[j] * likelihood_pmf(size, j, *rates) for j in n[state > 1e-13])
        np.testing.assert_allclose(found[step].pmf(n), state, atol=1e-8)
        assert state @ n == pytest.approx(mean[step], rel=1e-6)
        assert state @ (n - mean[step]) ** 2 == pytest.approx(variance[step], rel=1e-4)


def test_simulated_distributions_agree_with_exact_ones():
    arguments = (40, [5.0, 6.0], [0.2, 0.1], SHOCKS[3])
    exact, simulated = run(*arguments)[0], run(*arguments, method="simulate", draws=50_000)[0]
    n = np.arange(120)
    assert np.abs(exact[1].cdf(n) - simulated[1].cdf(n)).max() < 1.63 / np.sqrt(50_000)


def test_ranked_probability_score_with_holes_in_the_support():
    law = Distribution(np.array([2, 3, 7]), np.array([0.2, 0.5, 0.3]))
    n = np.arange(20)
    for observed in (0, 3, 5, 12):
        expected = ((np.cumsum(law.pmf(n)) - (n >= observed)) ** 2).sum()
        assert law.ranked_probability_score(observed) == pytest.approx(expected)
    assert [law.quantile(q) for q in (0.1, 0.2, 0.5, 0.99)] == [2, 2, 3, 7]


@pytest.mark.parametrize("shocks", [SHOCKS[0], SHOCKS[3], Shocks(0.3, 0.5, -0.5)], ids=str)
def test_simulator_and_likelihood_match_an_event_by_event_queue(shocks):
    rng, size, previous, entry, exit_rate = np.random.default_rng(3), 6000, 6, 3.0, 0.7
    u = v = np.ones(size)
    if shocks.sigma2_v:
        v = rng.gamma(1 / shocks.sigma2_v, shocks.sigma2_v, size)
        shape = twins.entrant_shape(shocks.sigma2_u, shocks.sigma2_v, shocks.tau)
        u = rng.gamma(shape, shocks.sigma2_u * v**shocks.tau)
    rates = zip(entry * u, exit_rate * v, strict=True)
    old, new = np.array([twins.run_queue(previous, *pair, rng) for pair in rates]).T
    constants = (np.full(10 * size, x) for x in (True, previous, entry, exit_rate))
    counts, entrants = draw_paths(*constants, shocks, rng)

    def cells(survivors, entrants):
        return np.bincount(np.clip(survivors, 1, 5) * 6 + np.minimum(entrants, 5))[6:]

    table = [cells(old, new), cells(counts - entrants, entrants)]
    assert stats.chi2_contingency(table).pvalue > 0.001
    p = likelihood_pmf(11, previous, entry, exit_rate, shocks)
    observed = np.bincount(np.minimum(old + new, 11))
    assert stats.chisquare(observed, size * np.append(p, 1 - p.sum())).pvalue > 0.001


def test_paths_chain_within_a_run_and_restart_between_runs():
    first = np.tile([True, False, False], 20_000)
    arrays = (first, np.full(len(first), 30), np.full(len(first), 2.0), np.full(len(first), 0.4))
    counts = draw_paths(*arrays, SHOCKS[3], np.random.default_rng(0))[0].reshape(-1, 3)
    mean, variance = moments.path_moments(*arrays, SHOCKS[3])
    np.testing.assert_allclose(counts.mean(axis=0), mean[:3], rtol=0.01)
    np.testing.assert_allclose(counts.var(axis=0), variance[:3], rtol=0.04)


def test_steady_state_is_where_the_mean_path_ends():
    rates = np.full(400, 3.0), np.full(400, 0.2)
    path = moments.path_moments(np.arange(400) == 0, np.zeros(400), *rates, SHOCKS[3])[0]
    shocks = SHOCKS[3]
    steady = CountResponse("steady_state", ["entry", "exit", "sigma2_v", "tau"])
    value, _ = steady([*np.log(rates), np.full(400, shocks.sigma2_v), np.full(400, shocks.tau)])
    assert path[-1] == pytest.approx(value[0])


@pytest.mark.parametrize("shocks", [Shocks(0.2, 0.3, 0.5), Shocks(0.3, 0.02, -1.0)], ids=str)
def test_moments_of_the_shocks(shocks):
    delta, tau = 1 / shocks.sigma2_v, shocks.tau
    shape = twins.entrant_shape(shocks.sigma2_u, shocks.sigma2_v, tau)
    ratio = special.gamma(delta + 2 * tau) * special.gamma(delta) / special.gamma(delta + tau) ** 2
    assert shocks.variance_u == pytest.approx((1 + 1 / shape) * ratio - 1, rel=1e-10)
    u, v = draw_shocks(shocks, 400_000, np.random.default_rng(1))
    np.testing.assert_allclose([u.mean(), v.mean()], 1, atol=0.004)
    assert u.var() == pytest.approx(shocks.variance_u, rel=0.02)
    assert np.corrcoef(u, v)[0, 1] == pytest.approx(shocks.correlation, abs=0.006)
    assert Shocks(0.2, 1.0, -0.6).variance_u == np.inf
