"""Absorbed effects on 1,000,000 simulated rows with 9 regressors, beside pyfixest.

Ours runs from a formula to a jackknifed UPO; pyfixest runs `feglm` and `fepois`, clustered.
Targets: 1.5 times as fast with 3,000 counties and 30 years; no slower with 100,000 households and
5,000 state-period cells; under 1 GB beyond the frame, and linear in the rows. Needs the
`benchmarks` extra.
"""

import argparse
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pyfixest
from tabulate import tabulate
from timing import timed

from twopart import TwoPart

STATES = 50
RIGHT = " + ".join(["price", *(f"x{j}" for j in range(8))])
DESIGNS = {"county + year": (3000, 30), "household + cell": (100_000, 100)}


def make_data(units, periods, n=1_000_000):
    rng = np.random.default_rng(0)
    unit, year = rng.integers(units, size=n), rng.integers(periods, size=n)
    state = unit % STATES
    taste = rng.normal(0, 0.5, units)[unit]
    price = rng.uniform(1, 3, (STATES, periods))[state, year] + 0.2 * taste + rng.normal(0, 0.3, n)
    columns = {"county": unit, "household": unit, "state": state, "year": year}
    columns |= {"cell": state * periods + year, "price": np.abs(price)}
    index = 1 - 0.4 * columns["price"] + taste + rng.normal(0, 0.1, periods)[year]
    for j in range(8):
        columns[f"x{j}"] = rng.normal(size=n)
        index += rng.normal(0, 0.1) * columns[f"x{j}"]
    columns["buys"] = 1.0 * (rng.logistic(size=n) < index)
    columns["y"] = columns["buys"] * rng.gamma(2, np.exp(index) / 2)
    return pd.DataFrame(columns)


def ours(data, effects):
    results = TwoPart.from_formula(f"y ~ {RIGHT} | {effects}", data, market="state").fit()
    assert "jackknife" in str(results.elasticity("UPO"))
    return results.params[["extensive.price", "intensive.price"]].to_numpy()


def peer(data, effects):
    vcov = {"CRV1": "state"}
    one = pyfixest.feglm(f"buys ~ {RIGHT} | {effects}", data, family="logit", vcov=vcov)
    two = pyfixest.fepois(f"y ~ {RIGHT} | {effects}", data[data.y > 0], vcov=vcov)
    return [one.coef()["price"], two.coef()["price"]]


def peak(data, effects):
    tracemalloc.start()
    ours(data, effects)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return megabytes


def compare(effects, repeats, large):
    units, periods = DESIGNS[effects]
    data = make_data(units, periods)
    peer(make_data(100, 5, 5000), effects)
    peer_time, expected = timed(lambda: peer(data, effects), repeats)
    our_time, slopes = timed(lambda: ours(data, effects), repeats)
    np.testing.assert_allclose(slopes, expected, rtol=1e-4)
    row = [effects, peer_time, our_time, peer_time / our_time, peak(data, effects)]
    return [*row, peak(make_data(units, periods, 10_000_000), effects)] if large else row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--large", action="store_true", help="also the memory at 10,000,000 rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = [compare(effects, options.repeats, options.large) for effects in DESIGNS]
    headers = ["", "pyfixest, s", "twopart, s", "speed-up", "peak MB", "at ten times the rows"]
    print(tabulate(rows, headers[: len(rows[0])], floatfmt=".2f"))


if __name__ == "__main__":
    main()
