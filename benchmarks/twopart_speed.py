"""Time and memory of a two-part fit on 1,000,000 rows and 20 regressors, beside statsmodels.

Targets: formula to clustered UPO elasticity at least 2.5 times as fast as statsmodels' Logit plus
GLM with clustered errors; peak memory under 4 design matrices beyond the input frame; and all
marginal effects with errors in at most 3 times the fit.
"""

import argparse
import tracemalloc

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from tabulate import tabulate
from timing import timed

from twopart import TwoPart

CONTINUOUS, DUMMIES, MARKETS = 14, 5, 50
CONTROLS = [f"x{j}" for j in range(CONTINUOUS)] + [f"d{j}" for j in range(DUMMIES)]
RIGHT = " + ".join(["price", *CONTROLS])


def make_data(scale=1):
    n, rng = int(1_000_000 * scale), np.random.default_rng(0)
    market = rng.integers(MARKETS, size=n)
    columns = {"market": market, "price": rng.uniform(1, 3, MARKETS)[market]}
    index = 0.8 - 0.4 * columns["price"]
    for name in CONTROLS:
        columns[name] = rng.normal(size=n) if name[0] == "x" else 1.0 * (rng.random(n) < 0.4)
        index = index + rng.normal(0, 0.1) * columns[name]
    positive = rng.logistic(size=n) < index
    columns["y"] = positive * rng.gamma(2, np.exp(index) / 2)
    return pd.DataFrame(columns)


def fit(data):
    return TwoPart.from_formula(f"y ~ {RIGHT}", data, market="market").fit()


def ours(data):
    return fit(data).elasticity("UPO")


def peer(data):
    data = data.assign(positive=(data.y > 0) * 1.0)
    buyers = data[data.y > 0]
    one = smf.logit(f"positive ~ {RIGHT}", data).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": data.market}
    )
    family = sm.families.Gaussian(sm.families.links.Log())
    two = smf.glm(f"y ~ {RIGHT}", buyers, family=family).fit(
        cov_type="cluster", cov_kwds={"groups": buyers.market}
    )
    return np.concatenate([one.params, two.params]), one.bse, two.bse


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    data = make_data()
    peer_time, (peer_params, *_) = timed(lambda: peer(data), repeats)
    our_time, _ = timed(lambda: ours(data), repeats)
    fit_time, results = timed(lambda: fit(data), repeats)
    effects_time, _ = timed(lambda: results.get_margeff(), repeats)
    np.testing.assert_allclose(results.params, peer_params, atol=1e-5)
    tracemalloc.start()
    ours(data)
    designs = tracemalloc.get_traced_memory()[1] / results.model.exog.nbytes
    rows = [
        ["statsmodels Logit + GLM, clustered", f"{peer_time:.2f} s", ""],
        ["twopart, formula to UPO", f"{our_time:.2f} s", ""],
        ["speed-up", f"{peer_time / our_time:.1f}", "at least 2.5"],
        ["peak memory, in design matrices", f"{designs:.2f}", "under 4"],
        ["twopart, formula to fit", f"{fit_time:.2f} s", ""],
        ["all 20 marginal effects", f"{effects_time:.2f} s", ""],
        ["marginal effects over fit", f"{effects_time / fit_time:.2f}", "at most 3"],
    ]
    print(tabulate(rows, ["", "measured", "target"], disable_numparse=True))


if __name__ == "__main__":
    main()
