"""Coverage of nominal 95% intervals for the five elasticities and all ten bias tests.

Each simulated sample has 4,200 rows in 35 markets. A method's target is its own limit, taken from
one sample 500 times as large with markets of the same size. Target: 92% to 98%.

The designs are the dissertation's "log" and "nominal", and "steady": the nominal design with
amounts of gamma shape 2 and, where prices vary by market, a demand shock in each market. The
nominal design's own gamma shape falls to 0.002, so that its amounts span hundreds of orders of
magnitude. That suits UPO and UPOL, for which it was made, but not methods that take logs of y.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tabulate import tabulate

from twopart import TwoPart, simulate_demand

METHODS = ("MBM", "PO", "UPO", "UPOL", "AGG-LOG")
ROWS, MARKETS = 4200, 35


def fit(design, price_by, seed, scale=1):
    rng, markets = np.random.default_rng(seed), MARKETS * scale
    options = {"design": "log", "intercept": 1} if design == "log" else {"intercept": 3}
    data = simulate_demand(ROWS * scale, markets=markets, price_by=price_by, seed=rng, **options)
    if design == "steady":
        shock = rng.gamma(25, 1 / 25, markets)[data.market] if price_by == "market" else 1
        data["y"] = (data.y > 0) * shock * rng.gamma(2, np.exp(1 - data.price - data.x) / 2)
    # AGG-LOG is undefined in the rare market where no one buys.
    data = data[data.groupby("market").y.transform("max") > 1e-300]
    market = "market" if price_by == "market" else None
    return TwoPart.from_formula("y ~ price + x", data, family="nls", market=market).fit()


def holds(joint, truth):
    """Whether each method's interval, and that of each bias test, holds its target."""
    names = list(joint.params.index)
    unit = dict(zip(names, np.eye(len(names)), strict=True))
    rows = unit | {f"{a} - {b}": unit[a] - unit[b] for a, b in itertools.combinations(names, 2)}
    return {k: joint.t_test((r, r @ truth[names])).pvalue > 0.05 for k, r in rows.items()}


def covered(design, price_by, seed, truth):
    results = fit(design, price_by, seed)
    out = holds(results.elasticities(market="market"), truth)
    if price_by == "row":  # only AGG-LOG is told about the markets
        return out | holds(results.elasticities(), truth)
    for label, other in {
        "no jackknife": results.get_robustcov_results("cluster", jackknife=False),
        "not clustered": results.get_robustcov_results("HC0"),
    }.items():
        pair = other.elasticities(["UPO", "UPOL"])
        out[f"(UPO - UPOL, {label})"] = holds(pair, truth)["UPO - UPOL"]
    return out


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    table = {}
    for design, price_by in itertools.product(("log", "steady", "nominal"), ("row", "market")):
        truth = fit(design, price_by, 0, scale=500).elasticities(market="market").params
        runs = Parallel(args.jobs)(
            delayed(covered)(design, price_by, seed, truth) for seed in range(1, args.samples + 1)
        )
        table[f"{design}, {price_by}"] = 100 * pd.DataFrame(runs).mean()
    frame = pd.DataFrame(table).reindex(list(table.values())[-1].index)
    print(f"Percent of {args.samples} samples; the target is 92 to 98.")
    print(tabulate(frame, "keys", "github", floatfmt=".1f").replace("nan", "   "))


if __name__ == "__main__":
    main()
