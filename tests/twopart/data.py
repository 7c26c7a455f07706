"""Simulated data and plain, slow twins for the two-part tests."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

FAMILIES = ["nls", "lognormal", "gamma", "poisson", "inverse_gaussian", "linear"]
LINKS = ["logit", "probit", "cloglog"]


def reference(name):
    return json.loads((Path(__file__).parents[1] / "reference" / f"{name}.json").read_text())


def survey(n=1500, seed=0, markets=30):
    rng = np.random.default_rng(seed)
    market = rng.integers(markets, size=n)
    frame = pd.DataFrame(
        {
            "market": market,
            "price": rng.uniform(1, 3, markets)[market] * rng.uniform(0.9, 1.1, n),
            "age": rng.uniform(20, 70, n),
            "female": rng.integers(2, size=n),
            "region": rng.choice(["north", "south", "west"], n),
            "year": rng.integers(12, size=n),
            "w": rng.uniform(0.5, 3, n),
        }
    )
    shock = rng.normal(0, 0.1, markets)[market]
    index = 1.5 - 0.5 * frame.price + 0.01 * frame.age - 0.4 * frame.female + shock
    index += 0.3 * (frame.region == "south")
    frame["y"] = (rng.logistic(size=n) < index) * rng.gamma(3, np.exp(0.7 * index) / 3)
    return frame


def leave_one_out(function, frame, column):
    """The jackknife covariance of `function(frame)`, by refitting without each cluster."""
    whole = np.asarray(function(frame))
    labels = frame[column].unique()
    changes = np.array([np.asarray(function(frame[frame[column] != g])) - whole for g in labels])
    return changes.T @ changes * (len(labels) - 1) / len(labels)


def weight_derivatives(function, frame, column, step=1e-4):
    """The sandwich covariance of `function(frame)`, which reads the weights in column w, from
    numerical derivatives in each cluster's weight."""
    rows = []
    for label in frame[column].unique():
        inside = frame[column] == label
        up, down = (function(frame.assign(w=frame.w * (1 + s * inside))) for s in (step, -step))
        rows.append((np.asarray(up) - np.asarray(down)) / (2 * step))
    rows = np.array(rows)
    return rows.T @ rows * len(rows) / (len(rows) - 1)
