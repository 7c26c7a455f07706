"""Bias and coverage of EntryExit on simulated panels, and the size of its boundary tests.

python benchmarks/counts_coverage.py --kind correlated --samples 400
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tabulate import tabulate

from counts import EntryExit, simulate_counts
from twopart.base.exceptions import BoundaryWarning

ENTRY, EXIT = np.array([0.7, 0.9, -0.2]), np.array([-1.8, -0.1, 0.2])
SHOCKS = {
    "none": {},
    "entry": {"sigma2_u": 0.3},
    "exit": {"sigma2_v": 0.3},
    "independent": {"sigma2_u": 0.3, "sigma2_v": 0.3},
    "correlated": {"sigma2_u": 0.3, "sigma2_v": 0.3, "tau": 0.4},
}
WIDER = {"none": ("entry", "exit", "independent"), "independent": ("correlated",)}
YEARS = 11


def covariates(counties, rng):
    """The design by county and year, and first counts that lie around the steady state."""
    log_pop = rng.normal(0, 0.8, (counties, 1)) + rng.normal(0, 0.1, (counties, YEARS))
    ada = np.arange(YEARS) >= rng.integers(2, YEARS + 3, (counties, 1))
    x = np.stack([np.ones_like(log_pop), log_pop, ada], axis=-1)
    return x, rng.poisson(np.exp(x[:, 0] @ (ENTRY - EXIT)) * rng.uniform(0.5, 1.5, counties))


def true_change(kind, rng):
    """The population's mean change in the count without the policy, by simulating both worlds."""
    total = 0.0
    for _ in range(10):
        x, start = covariates(100_000, rng)
        for sign, design in ((-1, x), (1, x * [1, 1, 0])):
            rates = np.exp(design @ ENTRY), np.exp(design @ EXIT)
            total += sign * simulate_counts(*rates, start, **SHOCKS[kind], seed=rng)[:, 1:].mean()
    return total / 10


def one_sample(kind, counties, tests, seed):
    rng = np.random.default_rng(seed)
    x, start = covariates(counties, rng)
    stores = simulate_counts(np.exp(x @ ENTRY), np.exp(x @ EXIT), start, **SHOCKS[kind], seed=rng)
    county, year = np.divmod(np.arange(stores.size), YEARS)
    columns = {"stores": stores.ravel(), "log_pop": x[..., 1].ravel(), "ada": x[..., 2].ravel()}
    panel = pd.DataFrame({"county": county, "year": year, **columns})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        results = EntryExit.from_formula(
            "stores ~ log_pop + ada", panel, entity="county", time="year", heterogeneity=kind
        ).fit()
    if tests:
        return {
            f"{kind} against {other}, {method}": results.heterogeneity_test(
                other, method=method
            ).pvalue
            for other in WIDER[kind]
            for method in ("lr", "score")
        }
    change = results.counterfactual({"ada": 0})
    table = pd.concat([results.params, results.bse, results.conf_int()], axis=1)
    table.loc["counterfactual change"] = [change.estimate, change.se, *change.conf_int().iloc[0]]
    return table, results.converged


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=SHOCKS, default="correlated")
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--counties", type=int, default=520)
    parser.add_argument("--tests", action="store_true", help=f"sizes, for a kind in {list(WIDER)}")
    parser.add_argument("--jobs", type=int, default=1)
    args = parser.parse_args()
    jobs = (
        delayed(one_sample)(args.kind, args.counties, args.tests, s) for s in range(args.samples)
    )
    runs = Parallel(args.jobs)(jobs)
    margin = 1.96 * np.sqrt(0.05 * 0.95 / args.samples)
    print(f"{args.samples} samples of {args.counties} counties, heterogeneity={args.kind!r}")
    if args.tests:
        sizes = (pd.DataFrame(runs) < 0.05).mean()
        print(tabulate(sizes.items(), ["test", "rejected at 5%"], floatfmt=".3f"))
        print(f"Target: 0.05, give or take {margin:.3f}")
        return
    change = true_change(args.kind, np.random.default_rng(10**6))
    truth = np.array([*ENTRY, *EXIT, *SHOCKS[args.kind].values(), change])
    estimate, se, lower, upper = np.array([table for table, _ in runs]).transpose(2, 0, 1)
    summary = {
        "truth": truth,
        "mean": estimate.mean(axis=0),
        "sd": estimate.std(axis=0, ddof=1),
        "mean se": se.mean(axis=0),
        "coverage": ((lower <= truth) & (truth <= upper)).mean(axis=0),
    }
    print(tabulate(pd.DataFrame(summary, index=runs[0][0].index), "keys", floatfmt=".3f"))
    print(f"Converged: {sum(done for _, done in runs)}. Target: 0.95, give or take {margin:.3f}")


if __name__ == "__main__":
    main()
