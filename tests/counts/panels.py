"""Simulated panels for the tests."""

import numpy as np
import pandas as pd

from counts import EntryExit, simulate_counts

FORMULA = "stores ~ np.log(pop) + ada"
COEFFICIENTS = [0.5, 0.8, -0.3, -1.4, -0.1, 0.25]
SHOCKS = {
    "none": {},
    "entry": {"sigma2_u": 0.4},
    "exit": {"sigma2_v": 0.4},
    "independent": {"sigma2_u": 0.4, "sigma2_v": 0.4},
    "correlated": {"sigma2_u": 0.4, "sigma2_v": 0.4, "tau": -0.4},
}


def make_panel(kind="none", entities=60, periods=8, seed=0, flows=False):
    rng = np.random.default_rng(seed)
    log_pop = rng.normal(1, 0.7, (entities, 1)) + rng.normal(0, 0.1, (entities, periods))
    ada = (np.arange(periods) >= rng.integers(2, periods + 2, (entities, 1))).astype(int)
    x = np.stack([np.ones_like(log_pop), log_pop, ada], axis=-1)
    entry, leave = np.exp(x @ COEFFICIENTS[:3]), np.exp(x @ COEFFICIENTS[3:])
    start = rng.poisson(entry[:, 0] / leave[:, 0] * rng.uniform(0.3, 2, entities))
    county = np.repeat(np.arange(entities), periods)
    stores, exits = simulate_counts(
        entry, leave, start, **SHOCKS[kind], return_exits=True, seed=rng
    )
    entries = exits + np.diff(stores, prepend=0)
    return pd.DataFrame(
        {
            "county": county,
            "state": county // 4,
            "year": np.tile(np.arange(periods) + 1990, entities),
            "stores": stores.ravel(),
            "pop": np.exp(log_pop).ravel(),
            "ada": ada.ravel(),
        }
        | ({"closed": exits.ravel(), "opened": entries.ravel()} if flows else {})
    )


def build(panel, kind="none", formula=FORMULA, **options):
    options = {"entity": "county", "time": "year", "heterogeneity": kind, **options}
    return EntryExit.from_formula(formula, panel, **options)


def fit(panel, kind="none", formula=FORMULA, **options):
    return build(panel, kind, formula, **options).fit()


def assert_same_fit(a, b, rtol=1e-6):
    np.testing.assert_allclose(a.params, b.params, rtol=rtol, atol=1e-8)
    np.testing.assert_allclose(a.bse, b.bse, rtol=rtol)
    np.testing.assert_allclose(a.llf, b.llf, rtol=1e-10)
    assert a.nobs == b.nobs


def jacobian(function, point, step=1e-5):
    point = np.asarray(point, dtype=float)
    moves = np.eye(len(point)) * step
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in moves], -1)
