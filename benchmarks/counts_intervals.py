"""Coverage in simulation: of the exit level with records or totals, and of forecasts.

python benchmarks/counts_intervals.py exits --kind entry --samples 600
python benchmarks/counts_intervals.py forecasts --samples 400
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

from counts import EntryExit, simulate_counts

SHOCKS = {
    "entry": {"sigma2_u": 0.3},
    "correlated": {"sigma2_u": 0.3, "sigma2_v": 0.3, "tau": 0.5},
}
COEFFICIENTS = [0.4, 0.9, -1.9, -0.1]
ENTITIES = 100
PERIODS = 6
STEPS = 5


def exits(kind, rng):
    """Whether 95% intervals cover the log exit rate at the mean size. Fits start at the truth."""
    size = rng.normal(0, 0.7, (ENTITIES, 1)) * np.ones(PERIODS)
    a, b, c, d = COEFFICIENTS
    entry, exit = np.exp([a + b * size, c + d * size])
    start = rng.poisson(entry[:, 0] / exit[:, 0])
    counts, closed = simulate_counts(
        entry, exit, start, **SHOCKS[kind], return_exits=True, seed=rng
    )
    index = pd.MultiIndex.from_product([range(ENTITIES), range(PERIODS)], names=["id", "year"])
    panel = pd.DataFrame({"n": counts.ravel(), "x": closed.ravel(), "size": size.ravel()}, index)
    designs = {
        "a tenth of the rows": {"recorded_exits": panel["x"].where(rng.random(len(panel)) < 0.1)},
        "yearly totals": {"total_exits": panel["x"].groupby("year").sum()},
    }
    found = {}
    for name, records in designs.items():
        keys = {"entity": "id", "time": "year", "heterogeneity": kind}
        model = EntryExit.from_formula("n ~ size", panel, **keys, **records)
        results = model.fit([*COEFFICIENTS, *SHOCKS[kind].values()])
        low, high = results.conf_int().loc["exit.Intercept"]
        found[name] = low <= c <= high
        found[f"{name}, converged"] = results.converged
    return found


def forecasts(kind, rng):
    """Whether 90% intervals cover the count five periods after a series of 20."""
    t = np.arange(20 + STEPS)
    series = {
        "trend": ("n ~ t", simulate_counts(20 * np.exp(0.05 * t), 0.4, 45, seed=rng)),
        "no memory": ("n ~ 1", rng.poisson(20, len(t))),
    }
    found = {}
    for name, (formula, n) in series.items():
        past = pd.DataFrame({"n": n, "t": t})[:-STEPS]
        results = EntryExit.from_formula(formula, past, exit="1", time="t").fit()
        for uncertain in (False, True):
            with warnings.catch_warnings(record=True) as raised:
                warnings.simplefilter("always")
                options = {"parameter_uncertainty": uncertain, "draws": 2000, "seed": rng}
                low, high = results.forecast(STEPS, **options).conf_int(0.1).iloc[-1]
            found[f"{name}, parameter_uncertainty={uncertain}"] = low <= n[-1] <= high
            if not uncertain:
                found[f"{name}, warned"] = bool(raised)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["exits", "forecasts"])
    parser.add_argument("--kind", choices=SHOCKS, default="entry")
    parser.add_argument("--samples", type=int, default=400)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ModelWarning)
    study = {"exits": exits, "forecasts": forecasts}[args.study]
    rows = [study(args.kind, np.random.default_rng(seed)) for seed in range(args.samples)]
    shares = pd.DataFrame(rows).mean()
    errors = np.sqrt(shares * (1 - shares) / args.samples)
    print(f"{args.samples} simulated samples")
    print((100 * pd.DataFrame({"percent": shares, "Monte Carlo error": errors})).round(1))


if __name__ == "__main__":
    main()
