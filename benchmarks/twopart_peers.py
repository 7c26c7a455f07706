"""From a formula to a jackknifed UPO on 1,000,000 simulated rows, beside pyfixest and glum.

The peers do less: a clustered logit and a clustered Poisson fit, with no elasticity.
Targets: with state and year dummies at least 2 times as fast as pyfixest, in under 500 MB beyond
the frame; with 20 dense regressors at least 3 times as fast as glum. Needs the `benchmarks` extra.
"""

import argparse
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pyfixest
from glum import GeneralizedLinearRegressor
from tabulate import tabulate
from timing import timed

from twopart import TwoPart

STATES, YEARS = 50, 30


def make_data(controls, n=1_000_000):
    rng = np.random.default_rng(0)
    state, year = rng.integers(STATES, size=n), rng.integers(YEARS, size=n)
    price = rng.uniform(1, 3, STATES)[state] + rng.uniform(0, 1, (STATES, YEARS))[state, year]
    columns = {"state": state, "year": year, "price": price}
    index = 1 - 0.4 * price + rng.normal(0, 0.2, STATES)[state] + rng.normal(0, 0.1, YEARS)[year]
    for j in range(controls):
        columns[f"x{j}"] = rng.normal(size=n)
        index += rng.normal(0, 0.1) * columns[f"x{j}"]
    columns["buys"] = 1.0 * (rng.logistic(size=n) < index)
    columns["y"] = columns["buys"] * rng.gamma(2, np.exp(index) / 2)
    return pd.DataFrame(columns), " + ".join(["price", *(f"x{j}" for j in range(controls))])


def ours(data, right, family="poisson"):
    results = TwoPart.from_formula(f"y ~ {right}", data, family=family, market="state").fit()
    results.elasticity("UPO")
    return results.params[["extensive.price", "intensive.price"]].to_numpy()


def with_pyfixest(data, right):
    vcov = {"CRV1": "state"}
    one = pyfixest.feglm(f"buys ~ {right} | state + year", data, family="logit", vcov=vcov)
    two = pyfixest.fepois(f"y ~ {right} | state + year", data[data.y > 0], vcov=vcov)
    return [one.coef()["price"], two.coef()["price"]]


def with_glum(data, right):
    slopes = []
    for outcome, family, rows in (("buys", "binomial", data), ("y", "poisson", data[data.y > 0])):
        model = GeneralizedLinearRegressor(formula=f"{outcome} ~ {right}", family=family, alpha=0)
        model.fit(rows, store_covariance_matrix=True, clusters=rows.state.to_numpy())
        slopes.append(model.coef_[0])
    return slopes


def compare(label, data, right, dummies, peer, repeats):
    ours(data.head(20_000), right), peer(data.head(20_000), right)
    peer_time, expected = timed(lambda: peer(data, right), repeats)
    our_time, slopes = timed(lambda: ours(data, right + dummies), repeats)
    default_time, _ = timed(lambda: ours(data, right + dummies, None), repeats)
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)
    tracemalloc.start()
    ours(data, right + dummies)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ratios = [peer_time / our_time, peer_time / default_time]
    return [label, peer_time, our_time, *ratios, peak / 1e6]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore")
    rows = [
        compare(
            "dummies, pyfixest", *make_data(8), " + C(state) + C(year)", with_pyfixest, repeats
        ),
        compare("20 dense, glum", *make_data(19), "", with_glum, repeats),
    ]
    headers = ["", "peer, s", "twopart, s", "speed-up", "with the default family", "peak MB"]
    print(tabulate(rows, headers, floatfmt=".2f"))


if __name__ == "__main__":
    main()
