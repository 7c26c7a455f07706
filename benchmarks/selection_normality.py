"""The size and power of Heckman's test of normality, and how often a fit warns, by simulation."""

import argparse
import warnings

import numpy as np
import pandas as pd
from tabulate import tabulate

from selection import Heckman

ERRORS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "gamma(2)": lambda rng, n: (rng.gamma(2, size=n) - 2) / np.sqrt(2),
    "t(5)": lambda rng, n: rng.standard_t(5, n) / np.sqrt(5 / 3),
}
CASES = [  # the outcome's own error, rows, rho, and the design
    ("normal", 500, 0.0, "plain"),
    ("normal", 500, 0.5, "plain"),
    ("normal", 3000, 0.5, "plain"),
    ("normal", 3000, -0.8, "plain"),
    ("normal", 1000, 0.5, "weights"),
    ("normal", 1000, 0.5, "clusters"),
    ("gamma(2)", 1000, 0.0, "plain"),
    ("t(5)", 1000, 0.5, "plain"),
]


def build(errors: str, rows: int, rho: float, design: str, rng: np.random.Generator):
    x, z, eta = rng.normal(size=(3, rows))
    own = ERRORS[errors](rng, rows)
    town = rng.integers(0, 50, rows)
    options = {}
    if design == "clusters":
        own = np.sqrt(0.8) * own + np.sqrt(0.2) * rng.normal(size=50)[town]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": town}}
    y = np.where(
        0.3 + 0.5 * x + 0.5 * z + eta > 0, x + rho * eta + np.sqrt(1 - rho**2) * own, np.nan
    )
    weights = rng.uniform(0.3, 3, rows) if design == "weights" else None
    data = pd.DataFrame({"x": x, "z": z, "y": y})
    return Heckman.from_formula("y ~ x", data, "~ x + z", weights=weights), options


def warns(model: Heckman, options: dict) -> bool:
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.fit(**options)
    return any("Non-normal" in str(warning.message) for warning in seen)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--samples", type=int, default=600, help="a tenth of which are fitted by ML"
    )
    samples, rows = parser.parse_args().samples, []
    warnings.simplefilter("ignore")
    for number, case in enumerate(CASES):
        rng = np.random.default_rng(number)
        rejected, warned = [], []
        for j in range(samples if case[0] == "normal" else samples // 4):
            model, options = build(*case, rng)
            rejected.append(model.fit(method="twostep", **options).normality_test().pvalue < 0.05)
            if j < samples // 10:
                warned.append(warns(model, options))
        error = np.std(rejected) / np.sqrt(len(rejected))
        rows.append([*case, np.mean(rejected), error, f"{sum(warned)} of {len(warned)}"])
    headers = ["errors", "rows", "rho", "design", "rejected at 5%", "Monte Carlo error", "warned"]
    print(tabulate(rows, headers, floatfmt=".3f"))
    print("\nTarget: 0.03 to 0.08 with normal errors.")


if __name__ == "__main__":
    main()
