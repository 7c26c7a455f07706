"""Both samplers against direct numerical integration, and against each other."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from selection.likelihood.prior import resolve
from selection.likelihood.sample import Likelihood
from selection.likelihood.unconstrained import Target
from selection.mcmc import convergence, gibbs, metropolis
from selection.mcmc.transport import Transport
from selection.prices.nodes import PricedDesign
from selection.priors import Priors
from tests.selection import arrays
from twopart.base.numerics.matrix import Matrix

NAMES = [f"p{j}" for j in range(400)]


def draw(likelihood, priors, sampler, draws, chains=2):
    prior = resolve(priors, likelihood, NAMES)
    target = Target(likelihood, prior)
    transport = Transport(target)
    if sampler == "auto":
        run, given = metropolis.run, (transport,)
    else:
        run, given = gibbs.run, (transport, "posterior")
    generators = np.random.default_rng(0).spawn(chains)
    return np.array([run(*given, draws, 60, rng, lambda: None).draws for rng in generators])


def means_and_errors(draws):
    """Of the parameters and of their squares."""
    columns = np.concatenate([draws, draws**2], axis=2).transpose(2, 0, 1)
    return columns.mean(axis=(1, 2)), np.array([convergence.mcse(c) for c in columns])


def tiny_posterior(categories, counts, y, prices):
    """Moments by a product rule, for a model with one coefficient in each equation."""
    nodes, weights = np.polynomial.legendre.leggauss(32)
    axes = [(-0.6, 1.4), (-2.2, 2.2), (-1, 1)]
    if categories != 2:
        axes.insert(2, (0.0, 3.0) if categories else (0.3, 2.6))
    grid = np.ix_(*[low + (high - low) * (nodes + 1) / 2 for low, high in axes])
    g, b, rho = grid[0], grid[1], grid[-1]
    s = np.sqrt(1 - rho**2)
    log = counts[0] * special.log_ndtr(-g) - g**2 / 2 - (b - 0.2) ** 2 / 2 - (rho - 0.3) ** 2 / 0.5
    if categories:
        below = []
        for cut in [0.0, *grid[2:-1]]:
            total = 0
            for node, weight, price in ((*nw, p) for nw in zip(nodes, weights) for p in prices):  # noqa: B905
                eta = -g + (node + 1) / 2 * (g + 6)
                given = special.ndtr((cut - b * price - rho * eta) / s)
                total = total + weight * (g + 6) / 2 * stats.norm.pdf(eta) / len(prices) * given
            below.append(total)
        edges = itertools.pairwise([0, *below, special.ndtr(g)])
        for count, (low, high) in zip(counts[1:], edges, strict=True):
            log = log + count * np.log(np.maximum(high - low, 1e-300))
    else:
        sigma = grid[2]
        log = log + stats.lognorm.logpdf(sigma, 0.4)
        for z in ((value - b) / sigma for value in y):
            log = log - z**2 / 2 - np.log(sigma) + special.log_ndtr((g + rho * z) / s)
    mass = np.exp(log - log.max())
    for weight in np.ix_(*[weights] * len(grid)):
        mass = mass * weight
    return np.array([(mass * axis**power).sum() / mass.sum() for power in (1, 2) for axis in grid])


@pytest.mark.parametrize(
    ("categories", "counts", "prices"),
    [
        (2, [12, 9, 14], [1.0]),
        (3, [12, 8, 7, 8], [1.0]),
        (0, [12, 23], [1.0]),
        (2, [12, 9, 14], [0.7, 2.5]),
    ],
    ids=["probit", "ordered", "heckman", "prices"],
)
def test_samplers_agree_with_numerical_integration(categories, counts, prices):
    kind = np.repeat(np.arange(-1, len(counts) - 1), counts)
    size = len(kind)
    y = kind if categories else np.random.default_rng(3).normal(0.4, 1, size)
    values = np.tile(np.array(prices)[None, :, None], size)
    design = PricedDesign(
        Matrix.of(np.zeros((size, 1))), np.array([0]), values, 0 * values[0] + 1 / len(prices)
    )
    if len(prices) == 1:
        design = PricedDesign.plain(Matrix.ones(size))
    likelihood = Likelihood(kind >= 0, y, Matrix.ones(size), design, categories)
    priors = Priors(
        coefficients={"p0": (0, 1), "p1": (0.2, 1)},
        rho=(0.3, 0.5),
        sigma=None if categories else (1, 0.4),
    )
    truth = tiny_posterior(categories, counts, y[kind >= 0], prices)
    for sampler, draws in (("auto", 500), ("gibbs", 1500)):
        mean, error = means_and_errors(draw(likelihood, priors, sampler, draws))
        assert (np.abs(mean - truth) < 4 * error).all(), (sampler, mean, truth, error)
        assert error.max() < 0.06


def test_samplers_agree_with_each_other_with_prices_and_several_thresholds():
    likelihood = arrays.likelihood(250, 4, nodes=3)
    priors = Priors(rho=(0.3, 0.25), cut_sd=0.5)
    (a, error_a), (b, error_b) = (
        means_and_errors(draw(likelihood, priors, *run)) for run in (("auto", 300), ("gibbs", 700))
    )
    assert (np.abs(a - b) < 4 * np.hypot(error_a, error_b)).all()


def test_default_sampler_mixes_with_many_coefficients():
    draws = draw(arrays.likelihood(1200, 2, columns=60), Priors(), "auto", 250)
    assert min(convergence.ess_bulk(column) for column in draws.transpose(2, 0, 1)) > 125
