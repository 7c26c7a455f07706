"""The bootstrap by row or cluster, within strata.

A replicate is the same rows with weights that count how often each was drawn. That equals
refitting on the resampled rows, and keeps the levels, knots and row labels of the original fit.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from twopart.base.clusters import Partition
from twopart.base.estimates import Estimates
from twopart.base.exceptions import DataError, InferenceWarning, SpecificationError, warn
from twopart.base.linalg import Array
from twopart.base.replication import Seed, replicate


def draw_counts(partition: Partition, rng: np.random.Generator) -> Array:
    """How often each row is drawn.

    Within a stratum of n units, n - 1 are drawn and weighted by n / (n - 1) (Rao and Wu 1988).
    Drawing n would halve the variance of a design with two clusters per stratum.
    """
    n = partition.count
    if partition.strata is None:
        counts = np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
    else:
        sizes = np.bincount(partition.strata)
        owner = np.repeat(np.arange(len(sizes)), sizes - 1)
        picks = (np.cumsum(sizes) - sizes)[owner] + rng.integers(sizes[owner])
        drawn = np.bincount(np.argsort(partition.strata, kind="stable")[picks], minlength=n)
        counts = drawn * (sizes / (sizes - 1))[partition.strata]
    return counts if partition.groups is None else counts[partition.groups.codes]


def as_series(value: Any) -> pd.Series:
    """What a user's statistic returned, as named numbers."""
    if isinstance(value, Estimates):
        return value.params
    try:
        if isinstance(value, pd.Series | dict):
            return pd.Series(value, dtype=float)
        numbers = np.atleast_1d(np.asarray(value, dtype=float))
        names = ["statistic"] if np.ndim(value) == 0 else [f"s{j}" for j in range(len(numbers))]
        return pd.Series(numbers, index=names)
    except (TypeError, ValueError):
        raise SpecificationError(
            f"The statistic returned {type(value).__name__}. Return Estimates, a Series, a vector "
            "or a number."
        ) from None


@dataclass(frozen=True)
class _Replicate:
    """Refit on one resample. Returns the statistic, or the reason for having none."""

    model: Any
    start: Array
    partition: Partition
    statistic: Callable[[Any], Any] | None
    size: int

    def __call__(self, _: Any, rng: np.random.Generator) -> Array | str:
        try:
            results = self.model._resampled(draw_counts(self.partition, rng))._refit(self.start)
            if not results.converged:
                return "the fit did not converge"
            value = results.params if self.statistic is None else self.statistic(results)
            values = as_series(value).to_numpy()
        except (DataError, np.linalg.LinAlgError) as error:
            return type(error).__name__
        if len(values) != self.size or not np.isfinite(values).all():
            return "the statistic was undefined"
        return values


def bootstrap_draws(
    model: Any,
    start: Array,
    partition: Partition,
    statistic: Callable[[Any], Any] | None,
    size: int,
    *,
    reps: int,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> tuple[Array, str]:
    """The replicates that succeeded, and a sentence that counts them and the failures."""
    task = _Replicate(model, start, partition, statistic, size)
    done = replicate(
        task, range(reps), seed=seed, n_jobs=n_jobs, progress=progress, label="Bootstrap"
    )
    draws = np.array([value for value in done if not isinstance(value, str)])
    failures = Counter(value for value in done if isinstance(value, str))
    note = f"{reps:,} bootstrap replicates, of which {reps - len(draws):,} failed"
    if failures:
        note += " (" + "; ".join(f"{why}: {n}" for why, n in failures.most_common()) + ")"
    remedy = "Rare levels and few clusters cause this; merge the levels or simplify the model."
    if len(draws) < 2:
        raise DataError(f"{note}. {remedy}")
    if failures:
        warn(f"{note}. Leaving them out can understate the errors. {remedy}", InferenceWarning)
    return draws, note + "."
