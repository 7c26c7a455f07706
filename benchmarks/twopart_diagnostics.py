"""Size and power of the specification tests, and analytic errors beside the bootstrap's.

Each simulated sample has 5,000 rows. The right model is a logit with a gamma part two. Each wrong
model breaks the one assumption that a test is for. Target: about 5% under the right model.
"""

import argparse

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tabulate import tabulate

from twopart import TwoPart

ROWS, MARKETS = 5000, 50


def simulate(seed, fault=None, clustered=False):
    rng = np.random.default_rng(seed)
    market = np.arange(ROWS) % MARKETS
    x, price = rng.normal(size=ROWS), rng.uniform(1, 3, ROWS)
    one = 1.5 - 0.5 * price + 0.6 * x + 0.15 * x**2 * (fault == "part one")
    mean = np.exp(1 - 0.3 * price + 0.4 * x + 0.08 * x**2 * (fault == "part two"))
    shape = mean if fault == "variance" else 2.0  # the first is a Poisson-like variance
    amount = rng.gamma(shape, mean / shape)
    if clustered:
        amount *= rng.gamma(25, 1 / 25, MARKETS)[market]
    y = (rng.logistic(size=ROWS) < one) * amount
    return pd.DataFrame({"y": y, "x": x, "price": price, "market": market})


def fit(seed, fault=None, clustered=False, **options):
    data, market = simulate(seed, fault, clustered), "market" if clustered else None
    return TwoPart.from_formula("y ~ price + x", data, market=market, **options).fit()


def pvalues(seed, fault, clustered):
    results = fit(seed, fault, clustered, family="gamma")
    links = results.link_test().pvalues
    return {
        "Modified Park": results.park_test().pvalues["gamma"],
        "Link, part one": links["extensive"],
        "Link, part two": links["intensive"],
        "Hosmer-Lemeshow": results.hosmer_lemeshow().pvalue,
        "Modified Hosmer-Lemeshow": results.hosmer_lemeshow("mean").pvalue,
    }


def derived(results):
    return {
        "UPO": results.elasticity("UPO"),
        "MBM - PO": results.bias_test("MBM", "PO"),
        "effect of x": results.get_margeff("x", covariates="sampled"),
        "counterfactual": results.counterfactual({"price": 3.0}),
        "mean prediction": results.get_prediction(average=True),
        "revenue": results.tax_revenue(
            tax=0.2, increase=0.4, price=2, quantity=1, method="predicted"
        ),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    cases = {
        "right": (None, False),
        "right, clustered": (None, True),
        "wrong variance": ("variance", False),
        "curved part one": ("part one", False),
        "curved part two": ("part two", False),
    }
    rates = {}
    for name, case in cases.items():
        runs = Parallel(args.jobs)(delayed(pvalues)(seed, *case) for seed in range(args.samples))
        rates[name] = 100 * (pd.DataFrame(runs) < 0.05).mean()
    print(f"Rejections at the 5% level, in percent of {args.samples} samples")
    print(tabulate(pd.DataFrame(rates), "keys", floatfmt=".1f"))
    ratios = {}
    for name, options in {
        "nls": {},
        "lognormal, Duan": {"family": "lognormal"},
        "gamma, clustered": {"family": "gamma", "clustered": True},
    }.items():
        results = fit(0, **options)
        resampled = results.bootstrap(
            lambda r: {key: value.estimate for key, value in derived(r).items()},
            reps=args.samples,
            seed=0,
            n_jobs=args.jobs,
        )
        ratios[name] = pd.Series({k: v.se for k, v in derived(results).items()}) / resampled.bse
    print(f"\nAnalytic over bootstrap standard error, {args.samples} replicates")
    print(tabulate(pd.DataFrame(ratios), "keys", floatfmt=".3f"))


if __name__ == "__main__":
    main()
