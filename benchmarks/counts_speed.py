"""Time the correlated model at the size of Prieger's appendix, against a plain NumPy likelihood.

python benchmarks/counts_speed.py [--scale 10]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special
from tabulate import tabulate
from timing import timed

from counts import EntryExit, simulate_counts
from twopart import TurnoverWarning
from twopart.base.numerics.threads import thread_count

ENTRY, EXIT = [1.3, 1.0, 0.2, -0.1], [-2.1, -0.05, -0.1, 0.1]
SHOCKS = {"sigma2_u": 0.2, "sigma2_v": 0.3, "tau": 0.5}


def make_data(scale=1, seed=0):
    """3,058 simulated counties (times `scale`), 10 transitions each, with a mean count near 50."""
    rng = np.random.default_rng(seed)
    counties, years = round(3058 * scale), 11
    log_pop = rng.normal(size=(counties, 1)) + np.zeros(years)
    income = rng.normal(size=(counties, years))
    ada = np.zeros((counties, 1)) + (np.arange(years) > 5)
    x = np.stack([np.ones_like(ada), log_pop, income, ada], axis=-1)
    start = rng.poisson(np.exp(3.4 + log_pop[:, 0]))
    stores = simulate_counts(np.exp(x @ ENTRY), np.exp(x @ EXIT), start, **SHOCKS, seed=rng)
    return pd.DataFrame(
        {
            "county": np.repeat(np.arange(counties), years),
            "year": np.tile(np.arange(1987, 1987 + years), counties),
            "stores": stores.ravel(),
            "log_pop": log_pop.ravel(),
            "income": income.ravel(),
            "ada": ada.ravel(),
        }
    )


def fit(data, **options):
    """The whole fit, from the frame to clustered errors."""
    formula = "stores ~ log_pop + income + ada"
    keys = {"entity": "county", "time": "year", "heterogeneity": "correlated"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TurnoverWarning)  # the simulated counts are large
        return EntryExit.from_formula(formula, data, **keys, **options).fit()


def plain_loglike(data, params):
    """The appendix's likelihood: a loop over transitions, 20 nodes, log-gamma for every term."""
    previous = data.groupby("county")["stores"].shift().dropna().astype(int)
    rows = data.loc[previous.index]
    x = np.column_stack([np.ones(len(rows)), rows[["log_pop", "income", "ada"]]])
    sigma2_u, sigma2_v, tau = params[8:]
    delta, gammaln = 1 / sigma2_v, special.gammaln
    size = np.exp(gammaln(delta) - gammaln(delta + tau)) / (sigma2_u * sigma2_v**tau)
    nodes, weights = (values[:, None] for values in special.roots_laguerre(20))
    v = sigma2_v * nodes
    log_weights = np.log(weights) + (delta - 1) * np.log(nodes) - gammaln(delta)
    total = 0.0
    rates = np.exp(x @ params[:4]), np.exp(x @ params[4:8])
    for n, before, entry, leave in zip(rows["stores"], previous, *rates, strict=True):
        m = np.arange(min(n, before) + 1)
        mu = leave * v
        q = -np.expm1(-mu)
        odds = entry * sigma2_u * v**tau * q / mu
        ways = gammaln(before + 1) - gammaln(m + 1) - gammaln(before - m + 1)
        ways += gammaln(n - m + size) - gammaln(size) - gammaln(n - m + 1)
        terms = ways - m * mu + (before - m) * np.log(q) + (n - m) * np.log(odds)
        terms += log_weights - (n - m + size) * np.log1p(odds)
        top = terms.max()
        total += top + np.log(np.exp(terms - top).sum())
    return total


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=10, help="size of the larger panel")
    scale = parser.parse_args().scale
    first, _ = timed(lambda: fit(make_data(0.02)))
    data = make_data()
    seconds, results = timed(lambda: fit(data), 3)
    single, _ = timed(lambda: fit(data, n_threads=1))
    plain, plain_llf = timed(lambda: plain_loglike(data, results.params.to_numpy()))
    panel = make_data(scale)
    larger, big = timed(lambda: fit(panel))
    assert results.converged and big.converged

    print(f"{results.nobs:,} transitions, mean count {data['stores'].mean():.1f}")
    print(f"log-likelihood {results.llf:,.2f}; by the plain 20-node rule {plain_llf:,.2f}")
    rows = [
        ["One pass of the plain NumPy likelihood", plain, 1.0, ""],
        [f"Whole fit, {thread_count()} threads", seconds, seconds / plain, "at most 2"],
        ["Whole fit, 1 thread", single, single / plain, ""],
        [f"Whole fit of {scale:g} times the rows", larger, larger / plain, ""],
        ["First small fit, with any compilation", first, first / plain, ""],
    ]
    print(tabulate(rows, ["", "seconds", "plain passes", "target"], floatfmt=".2f"))
    print(
        f"Time at {scale:g} times the rows: {larger / seconds:.1f} times (target: about {scale:g})"
    )


if __name__ == "__main__":
    main()
