"""Eighty replicate weights on 100,000 simulated rows, in single fits. Target: at most 30.

Both run from the formula to the coefficient table, in one process.
"""

import argparse
import time

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from tabulate import tabulate

from twopart import SurveyDesign, TwoPart

REPLICATES = [f"w{r}" for r in range(80)]
FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(8)) + " + C(region)"


def make_data(n=100_000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 8))
    data = pd.DataFrame(x).add_prefix("x").assign(region=rng.integers(9, size=n))
    index = 0.5 + x @ rng.normal(0, 0.2, 8) + 0.05 * data.region
    data["y"] = (rng.logistic(size=n) < index) * rng.gamma(2, np.exp(index))
    data["w"] = rng.lognormal(4, 0.5, n)
    signs = hadamard(128)[1:, :80][rng.integers(127, size=n)] * rng.choice([-1, 1], (n, 1))
    return data, signs


def seconds(run, repeats, clock):
    times = []
    for _ in range(repeats):
        start = clock()
        run()
        times.append(clock() - start)
    return min(times)


def compare(data, family, design, repeats, clock):
    def fit(**options):
        return TwoPart.from_formula(FORMULA, data, family=family, **options).fit()

    single = seconds(lambda: fit(weights="w"), 3 * repeats, clock)
    replicated = seconds(lambda: fit(survey=design), repeats, clock)
    return [family or "default", design.method, single, replicated, replicated / single]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--cpu", action="store_true", help="time the processor, not the clock")
    options = parser.parse_args()
    clock = time.process_time if options.cpu else time.perf_counter
    data, signs = make_data()
    rows = []
    for method, spread, more in (("fay", 0.5, {"rho": 0.5}), ("brr", 1.0, {})):
        weights = pd.DataFrame(data[["w"]].to_numpy() * (1 + spread * signs), columns=REPLICATES)
        design = SurveyDesign(weights="w", replicates=REPLICATES, method=method, **more)
        rows += [
            compare(data.join(weights), family, design, options.repeats, clock)
            for family in ("gamma", "poisson", None)
        ]
    print(tabulate(rows, ["family", "weights", "one fit, s", "80, s", "ratio"], floatfmt=".2f"))


if __name__ == "__main__":
    main()
