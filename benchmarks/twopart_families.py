"""The negative binomial hurdle and Tobit on 1,000,000 simulated rows with 20 regressors.

Targets: the hurdle is at least 5 times as fast as statsmodels' HurdleCountModel, and Tobit takes at
most twice the default TwoPart. Each time runs from the frame to the standard errors. statsmodels'
part one is a Poisson's zero, so ours has the cloglog link, which is the same model.
To finish within a minute the hurdles race on the first 100,000 rows; --peer-rows sets that.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from statsmodels.discrete.truncated_model import HurdleCountModel
from tabulate import tabulate

from twopart import Tobit, TwoPart

COLUMNS = [f"x{j}" for j in range(20)]
RIGHT = " + ".join(COLUMNS)


def make_data(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, len(COLUMNS)))
    index = x @ rng.normal(0, 0.1, len(COLUMNS))
    frame = pd.DataFrame(x, columns=COLUMNS)
    frame["visits"] = rng.negative_binomial(1.5, 1.5 / (1.5 + np.exp(1 + index)))
    frame["spend"] = np.maximum(0.3 + index + rng.normal(size=n), 0)
    return frame


def our_hurdle(data):
    model = TwoPart.from_formula(
        f"visits ~ {RIGHT}", data, family="truncated_negbin", link="cloglog"
    )
    return model.fit()


def their_hurdle(data):
    x = np.column_stack([np.ones(len(data)), data[COLUMNS]])
    model = HurdleCountModel(data.visits.to_numpy(), x, dist="negbin", zerodist="poisson")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(maxiter=200, disp=0)


def measured(task, repeats):
    """The least wall and CPU times of a fit with its errors, and the results."""
    times = []
    for _ in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        results = task()
        assert np.isfinite(results.bse).all()
        times.append([time.perf_counter(), time.process_time()] - start)
    return np.min(times, axis=0), results


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--peer-rows", type=int, default=100_000, help="for the race of hurdles")
    options = parser.parse_args()
    data = make_data(options.rows)
    some = data[: options.peer_rows]
    whole, _ = measured(lambda: our_hurdle(data), 1)
    tobit, _ = measured(lambda: Tobit.from_formula(f"spend ~ {RIGHT}", data).fit(), 2)
    default, _ = measured(lambda: TwoPart.from_formula(f"spend ~ {RIGHT}", data).fit(), 2)
    ours, hurdle = measured(lambda: our_hurdle(some), 2)
    theirs, peer = measured(lambda: their_hurdle(some), 1)
    rows = [
        ["Tobit, s", len(data), *tobit],
        ["Default TwoPart, s", len(data), *default],
        ["Ratio (target: at most 2)", len(data), *tobit / default],
        ["Negative binomial hurdle, s", len(data), *whole],
        ["Negative binomial hurdle, s", len(some), *ours],
        ["statsmodels' HurdleCountModel, s", len(some), *theirs],
        ["Ratio (target: at least 5)", len(some), *theirs / ours],
    ]
    print(tabulate(rows, ["", "rows", "wall", "CPU"], floatfmt=".2f", intfmt=","))
    print(f"Log-likelihoods of the hurdles: {hurdle.llf:,.2f} and statsmodels' {peer.llf:,.2f}.")


if __name__ == "__main__":
    main()
