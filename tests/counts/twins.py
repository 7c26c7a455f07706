"""Plain, slow versions of the model, written from its definition."""

import numpy as np
from scipy import special


def entrant_shape(sigma2_u, sigma2_v, tau):
    if sigma2_v == 0:
        return 1 / sigma2_u
    delta = 1 / sigma2_v
    log_ratio = special.gammaln(delta) - special.gammaln(delta + tau)
    return np.exp(log_ratio - tau * np.log(sigma2_v)) / sigma2_u


def log_terms(n, previous, entry, exit_rate, sigma2_u, sigma2_v, tau, log_v):
    """Log-probability of each number of entrants and the count, at each log v."""
    k = np.arange(max(0, n - previous), n + 1)
    stay, leave = n - k, previous - n + k
    log_v = np.asarray(log_v, dtype=float)[:, None]
    mu = exit_rate * np.exp(log_v)
    log_h = np.log(special.exprel(-mu))
    choose = special.gammaln(previous + 1) - special.gammaln(stay + 1) - special.gammaln(leave + 1)
    survivors = choose - stay * mu + leave * (np.log(exit_rate) + log_v + log_h)
    log_mean = np.log(entry) + tau * log_v + log_h
    if sigma2_u == 0:
        log_mean = log_mean + np.log(entrant_shape(1.0, sigma2_v, tau))
        return k, survivors + k * log_mean - np.exp(log_mean) - special.gammaln(k + 1)
    shape = entrant_shape(sigma2_u, sigma2_v, tau)
    log_odds = log_mean + np.log(sigma2_u)
    ways = special.gammaln(k + shape) - special.gammaln(shape) - special.gammaln(k + 1)
    return k, survivors + ways + k * log_odds - (k + shape) * np.logaddexp(0, log_odds)


def log_integrand(case, log_v):
    delta = 1 / case[5]
    prior = delta * (np.log(delta) + log_v - np.exp(log_v)) - special.gammaln(delta)
    return special.logsumexp(log_terms(*case, log_v)[1], axis=1) + prior


def dense_log_probability(*case, fineness=1):
    """Gauss-Legendre on every short panel of log v that is within e^-45 of the highest."""
    if case[5] == 0:
        return special.logsumexp(log_terms(*case, [0.0])[1])
    near = np.linspace(-8, 8, 320 * fineness + 1)
    edges = np.concatenate([-np.geomspace(3000, 8, 400 * fineness)[:-1], near])
    heights = log_integrand(case, edges)
    live = np.maximum(heights[1:], heights[:-1]) > heights.max() - 45
    half, middle = np.diff(edges)[live, None] / 2, (edges[1:] + edges[:-1])[live, None] / 2
    points, weights = special.roots_legendre(10)
    values = log_integrand(case, (middle + half * points).ravel())
    return special.logsumexp(values, b=(half * weights).ravel())


def laguerre_log_probability(*case):
    """Equation A.8 of Prieger's appendix, with 20 nodes."""
    points, weights = special.roots_laguerre(20)
    delta = 1 / case[5]
    given_v = special.logsumexp(log_terms(*case, np.log(points / delta))[1], axis=1)
    density = (delta - 1) * np.log(points) - special.gammaln(delta)
    return special.logsumexp(given_v + density, b=weights)


def random_case(rng):
    """A transition from the promised range: half drawn from the model, half arbitrary."""
    sigma2_u, sigma2_v = np.exp(rng.uniform(np.log(0.005), np.log(2), 2))
    if rng.random() < 0.3:
        sigma2_u, sigma2_v = rng.choice([0.005, 2.0], 2)
    lowest = max(-1, -0.4 / sigma2_v)
    tau = rng.choice([lowest, 0.0, 1.5, rng.uniform(lowest, 1.5)], p=[0.15, 0.1, 0.15, 0.6])
    previous = min(int(np.exp(rng.uniform(-0.5, 7.3))), 1000)
    exit_rate = np.exp(rng.uniform(np.log(0.002), np.log(4)))
    entry = (previous + 1) * exit_rate * np.exp(rng.normal(0, 1.5))
    if rng.random() < 0.5:
        v = rng.gamma(1 / sigma2_v, sigma2_v)
        u = rng.gamma(entrant_shape(sigma2_u, sigma2_v, tau), sigma2_u * v**tau)
        mu = exit_rate * v
        n = rng.binomial(previous, np.exp(-mu)) + rng.poisson(entry * u * special.exprel(-mu))
    else:
        n = rng.choice([0, previous, previous * np.exp(rng.normal(0, 0.5)), rng.integers(1001)])
    return min(int(n), 1000), previous, entry, exit_rate, sigma2_u, sigma2_v, tau


def run_queue(previous, entry, exit_rate, rng):
    """One period of the queue, event by event. Returns the survivors and surviving entrants."""
    old, new, clock = previous, 0, 0.0
    while True:
        total = entry + exit_rate * (old + new)
        clock += rng.exponential(1 / total)
        if clock > 1:
            return old, new
        event = rng.random() * total
        if event < entry:
            new += 1
        elif event < entry + exit_rate * old:
            old -= 1
        else:
            new -= 1


def entrant_probabilities(*case):
    """Each possible number of entrants, and its probability together with the count."""
    if case[5] == 0:
        k, terms = log_terms(*case, [0.0])
        return k, np.exp(terms[0])
    delta = 1 / case[5]
    log_v, step = np.linspace(-25, 4, 400, retstep=True)
    prior = delta * (np.log(delta) + log_v - np.exp(log_v)) - special.gammaln(delta)
    k, terms = log_terms(*case, log_v)
    return k, step * np.exp(terms + prior[:, None]).sum(axis=0)
