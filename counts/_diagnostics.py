"""How well the one-step predictive distributions fit the counts (Czado, Gneiting and Held 2009)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from counts import _moments as moments
from counts._objective import Objective
from counts._predictive import Distribution, map_distributions
from twopart.base.exceptions import InferenceWarning, warn
from twopart.base.linalg import Array

MOST_BINS = 1_000


def pearson_residuals(objective: Objective, params: Array) -> Array:
    """Each count less its conditional mean, over its conditional standard deviation."""
    alone = np.ones(len(objective.counts), dtype=bool)
    rates, shocks = objective.rates(params), objective.shocks(params)
    mean, variance = moments.path_moments(alone, objective.previous, *rates, shocks)
    if np.isinf(shocks.variance_u):
        warn(
            "The fitted count has an infinite variance, since tau <= -0.5 / sigma2_v, so it has no "
            "Pearson residuals. Judge the fit by pit() and log_score().",
            InferenceWarning,
        )
        return np.full(len(mean), np.nan)
    return (objective.counts - mean) / np.sqrt(np.maximum(variance, 1e-300))


def assess(objective: Objective, params: Array, seed: Any) -> Array:
    """For each transition: P(below its count), P(at most it), its ranked probability score."""
    counts = objective.counts

    def use(i: int, distribution: Distribution) -> tuple[float, float, float]:
        below, at_most = distribution.cdf(np.array([counts[i] - 1, counts[i]]))
        return below, at_most, distribution.ranked_probability_score(counts[i])

    found, _ = map_distributions(
        use,
        np.ones(len(counts), dtype=bool),
        objective.previous,
        *objective.rates(params),
        objective.shocks(params),
        seed=seed,
        n_threads=objective.n_threads,
    )
    return np.array(found)


def pit_histogram(below: Array, at_most: Array, weights: Array, bins: int) -> pd.Series:
    """The density of the non-randomised probability integral transform in equal bins."""
    edges = np.linspace(0.0, 1.0, bins + 1)
    width = np.maximum(at_most - below, 1e-300)
    inner = [np.average(np.clip((u - below) / width, 0, 1), weights=weights) for u in edges[1:-1]]
    heights = np.diff([0.0, *inner, 1.0]) * bins
    return pd.Series(heights, index=pd.IntervalIndex.from_breaks(edges.round(12)), name="density")
