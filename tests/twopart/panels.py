"""A simulated state panel with a tax, and what the tests of effects and instruments share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

CASES = json.loads((Path(__file__).parents[1] / "reference/effects-instruments.json").read_text())[
    "cases"
]


def state_panel(n=1800, seed=0):
    rng = np.random.default_rng(seed)
    state, year = rng.integers(12, size=n), rng.integers(4, size=n)
    data = pd.DataFrame(
        {"state": state, "year": year, "county": 2 * state + rng.integers(2, size=n)}
    )
    data[["x", "freight"]] = rng.normal(size=(n, 2))
    data["w"], data["months"] = rng.uniform(0.5, 2, (2, n))
    data["k"] = rng.choice(list("abc"), n)
    data["tax"] = rng.uniform(1, 2, (12, 4))[state, year]
    shock = rng.normal(0, 0.2, n)
    data["price"] = 1 + data.tax + 0.1 * data.x + 0.1 * data.freight + shock
    index = 1.5 - 0.5 * data.price + 0.3 * data.x + rng.normal(0, 0.3, 24)[data.county] + shock
    return data.assign(y=(rng.logistic(size=n) < index) * rng.gamma(2, np.exp(index) / 2))


def assert_matches(found, expected, rtol=1e-6):
    """Compare a Series with a reference's dict, by name."""
    assert_allclose(found[list(expected)], list(expected.values()), rtol=rtol)
