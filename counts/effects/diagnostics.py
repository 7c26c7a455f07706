"""How well the one-step predictive distributions fit the counts (Czado, Gneiting and Held 2009)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from counts.fitting.heterogeneity_tests import mixture_pvalue
from counts.fitting.search import Search
from counts.likelihood.objective import Objective
from counts.process import moments
from counts.process.predictive import Distribution, Options, map_distributions
from twopart.base.exceptions import InferenceWarning, warn
from twopart.base.types import Array, Seed

MOST_BINS = 1_000


def pearson_residuals(objective: Objective, params: Array) -> Array:
    """(y - E[y | previous]) / sd(y | previous) for each of the n transitions, (n,)."""
    alone = np.ones(len(objective.counts), dtype=bool)
    rates = objective.rates(params)
    shocks = objective.shocks(params)
    mean, variance = moments.path_moments(alone, objective.previous, *rates, shocks)
    if np.isinf(shocks.variance_u):
        warn(
            "The fitted count has an infinite variance, since tau <= -0.5 / sigma2_v, so it has no "
            "Pearson residuals. Judge the fit by pit() and log_score().",
            InferenceWarning,
        )
        return np.full(len(mean), np.nan)
    return (objective.counts - mean) / np.sqrt(np.maximum(variance, 1e-300))


def assess(objective: Objective, params: Array, seed: Seed) -> Array:
    """F(y - 1), F(y) and the ranked probability score, (3, n); F is the predictive cdf."""
    counts = objective.counts

    def use(i: int, distribution: Distribution) -> tuple[float, float, float]:
        below, at_most = distribution.cdf(np.array([counts[i] - 1, counts[i]]))
        return below, at_most, distribution.ranked_probability_score(counts[i])

    runs = np.ones(len(counts), dtype=bool), objective.previous, *objective.rates(params)
    options = Options(seed=seed, n_threads=objective.n_threads)
    assessed, _ = map_distributions(use, *runs, objective.shocks(params), options)
    return np.array(assessed).T


def overdispersion_notes(objective: Objective, params: Array) -> list[str]:
    """A note if a likelihood-ratio test at 1% prefers entry shocks to no heterogeneity."""
    wider = replace(objective, kind="entry")
    better = Search(wider, 30).run("entry", np.append(params, 0.05))
    ratio = (
        2 * objective.weights @ (wider.evaluate(better).log_p - objective.evaluate(params).log_p)
    )
    if not mixture_pvalue(ratio, {0: 0.5, 1: 0.5}) < 0.01:
        return []
    squares = objective.weights @ pearson_residuals(objective, params) ** 2
    dispersion = squares / (objective.weights.sum() - len(params))
    return [
        "The counts are overdispersed: entry shocks would raise twice the log-likelihood by "
        f"{ratio:,.1f}, and the Pearson dispersion is {dispersion:,.2f}. {_harm(objective)} Try "
        "heterogeneity='entry' or 'independent', and see heterogeneity_tests()."
    ]


def _harm(objective: Objective) -> str:
    """What overdispersion does to a fit. It moves the rates only if turnover is inferred."""
    recorded = np.zeros(1, bool) if objective.recorded is None else objective.recorded >= 0
    held = np.split(objective.is_fixed, [objective.entry.matrix.width])
    if recorded.all() or any(rate.all() for rate in held):
        return "This fit's forecast intervals are likely to be too narrow."
    where = "Where the flows are not recorded, this" if recorded.any() else "This"
    return (
        f"{where} fit reads the excess variance as turnover, which tends to overstate both rates."
    )


def pit_histogram(below: Array, at_most: Array, weights: Array, bins: int) -> pd.Series:
    """The density of the non-randomised probability integral transform in equal bins.

    Its cdf at u is the weighted mean of clip((u - F(y - 1)) / (F(y) - F(y - 1)), 0, 1). `below` and
    `at_most` are F(y - 1) and F(y), each (n,).
    """
    edges = np.linspace(0.0, 1.0, bins + 1)
    width = np.maximum(at_most - below, 1e-300)
    inner = [np.average(np.clip((u - below) / width, 0, 1), weights=weights) for u in edges[1:-1]]
    heights = np.diff([0.0, *inner, 1.0]) * bins
    return pd.Series(heights, index=pd.IntervalIndex.from_breaks(edges.round(12)), name="density")
