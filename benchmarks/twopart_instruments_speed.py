"""An instrumented fit with its elasticity and robust set, against the plain one.

The data are 1,000,000 simulated rows with 9 regressors in 50 states. Target: at most twice as long.
"""

import argparse

import numpy as np
import pandas as pd
from tabulate import tabulate
from timing import timed

from twopart import TwoPart

CONTROLS = [f"x{j}" for j in range(8)]


def make_data(n=1_000_000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 8)), columns=CONTROLS)
    data["state"] = rng.integers(50, size=n)
    data["tax"] = rng.uniform(1, 3, 50)[data.state]
    shock = rng.normal(0, 0.3, n)
    data["price"] = 2 + data.tax + shock
    index = 2 - 0.4 * data.price + 0.5 * shock + data[CONTROLS] @ rng.normal(0, 0.1, 8)
    return data.assign(y=(rng.logistic(size=n) < index) * rng.gamma(2, np.exp(index) / 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    data = make_data()

    def seconds(**options):
        def task():
            model = TwoPart.from_formula(f"y ~ price + {' + '.join(CONTROLS)}", data, **options)
            return model.fit().elasticity("UPO")

        return timed(task, repeats)[0]

    rows = []
    for family in (None, "poisson", "gamma"):
        plain = seconds(family=family, market="state")
        instrumented = seconds(family=family, market="state", instruments="tax")
        rows.append([family or "default", plain, instrumented, instrumented / plain])
    print(tabulate(rows, ["family", "plain, s", "instrumented, s", "ratio"], floatfmt=".2f"))


if __name__ == "__main__":
    main()
