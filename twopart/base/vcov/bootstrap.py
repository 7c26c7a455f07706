"""The bootstrap and a survey's replicates: refits under other weights.

A replicate is the same rows with weights that count how often each was drawn. That equals
refitting on the resampled rows, and keeps the levels, knots and row labels of the original fit.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from twopart.base.exceptions import DataError, InferenceWarning, listing, warn
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.parallel import replicate
from twopart.base.types import Array, Label
from twopart.base.vcov.options import Bootstrap, Partition
from twopart.base.vcov.sandwich import ScoreEquations

# Up to here repeated rows are drawn one by one, so a seed gives what it would on the long data.
MOST_COPIES = 1_000_000

# How much each row counts -> the estimates, or the reason for having none.
Estimator = Callable[[Array], Array | str]


def draw_counts(partition: Partition, rng: np.random.Generator) -> Array:
    """How often each row is drawn.

    Within a stratum of n units, n - 1 are drawn and weighted by n / (n - 1) (Rao and Wu 1988).
    Drawing n would halve the variance of a design with two clusters per stratum. With a
    sampling fraction f, such a weight w becomes 1 + sqrt(1 - f) * (w - 1).
    """
    if partition.strata is None:
        return partition.to_rows(_draw_units(partition, rng))
    sizes = np.bincount(partition.strata)
    owner = np.repeat(np.arange(len(sizes)), (sizes - 1).clip(0))
    picks = (np.cumsum(sizes) - sizes)[owner] + rng.integers(sizes[owner])
    drawn = np.bincount(
        np.argsort(partition.strata, kind="stable")[picks], minlength=partition.size
    )
    pull = np.sqrt(partition.share)
    counts = 1 - pull + pull * drawn * (sizes / (sizes - 1).clip(1))[partition.strata]
    return partition.to_rows(partition.held(counts))


def _draw_units(partition: Partition, rng: np.random.Generator) -> Array:
    """How often each unit is drawn, or on average each of its copies."""
    n = partition.observed
    copies = partition.copies
    if copies is not None and n > MOST_COPIES:
        return rng.multinomial(n, copies / n) / copies
    counts = np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
    if copies is None:
        return counts
    return np.add.reduceat(counts, (np.cumsum(copies) - copies).astype(np.intp)) / copies


def mostly_failed(values: Array) -> bool:
    """Whether over half of some replicates (rows) are NaN throughout.

    The rest are then a selected few, which need not even surround the estimate.
    """
    return bool(values.size and np.isnan(values).all(axis=1).mean() > 0.5)


@dataclass(frozen=True)
class Resamples:
    """A bootstrap's or a survey's replicates, which are the same for every fit of the rows."""

    partition: Partition
    options: Bootstrap

    def __len__(self) -> int:
        return self.options.reps

    def draws(self, number: int) -> Array:
        """How much each row counts in one replicate."""
        if self.partition.replicates is not None:
            return self.partition.replicates.factors[number]
        seed = np.random.SeedSequence(self.options.entropy, spawn_key=(number,))
        return draw_counts(self.partition, np.random.default_rng(seed))

    def deviations(self, changes: Array) -> Array:
        """Replicates less the estimate, NaN if they failed -> D, with D'D their covariance.

        `changes` is (replicates, estimates). For a bootstrap with B usable replicates, D = (changes
        - their mean) / sqrt(B - 1).
        """
        if mostly_failed(changes):
            return np.full_like(changes, np.nan)
        if self.partition.replicates is not None:
            return self.partition.replicates.deviations(changes)
        usable = Replicates(changes, "").usable
        if 2 * len(usable) < len(changes):
            return np.full_like(changes, np.nan)
        return (usable - usable.mean(axis=0)) / np.sqrt(len(usable) - 1)

    def run(self, estimator: Estimator, size: int) -> Replicates:
        """Apply `estimator`, which gives `size` numbers, to every replicate."""
        kind = "bootstrap" if self.partition.replicates is None else "survey"
        done = replicate(
            partial(_attempt, self, estimator, size),
            range(len(self)),
            seed=0,
            n_jobs=self.options.n_jobs,
            progress=self.options.progress,
            label=kind.capitalize(),
        )
        values = np.array([np.full(size, np.nan) if isinstance(v, str) else v for v in done])
        failures = Counter(value for value in done if isinstance(value, str))
        note = f"{len(self):,} {kind} replicates, of which {failures.total():,} failed"
        if failures:
            note += " (" + "; ".join(f"{why}: {n}" for why, n in failures.most_common()) + ")"
        remedy = "Rare levels and few clusters cause this; merge the levels or simplify the model."
        if len(self) - failures.total() < 2:
            raise DataError(f"{note}. {remedy}")
        if mostly_failed(values):
            note += ". The rest are not typical, so no standard error or interval is given"
            warn(f"{note}. {remedy}", InferenceWarning)
        elif failures:
            warn(
                f"{note}. Leaving them out can understate the standard errors. {remedy}",
                InferenceWarning,
            )
        return Replicates(values, note + ".")


@dataclass(frozen=True)
class Replicates:
    """An estimate in each replicate, NaN in those that failed, and a sentence that counts them.

    `values` and `null_changes` are (replicates, estimates). A replicate that misses a level is
    rank-deficient: `null_changes` is how far each estimate moves along a null-space direction of
    its design, and is nonzero where the replicate does not identify the estimate.
    """

    values: Array
    note: str
    null_changes: Array | None = None

    @property
    def usable(self) -> Array:
        return self.values[np.isfinite(self.values).all(axis=1)]

    @property
    def identified(self) -> Array:
        """The usable replicates, with NaN for what each does not identify."""
        if self.null_changes is None:
            return self.usable
        return np.where(self.null_changes, np.nan, self.values)[
            np.isfinite(self.values).all(axis=1)
        ]

    def unidentified_note(self, names: Sequence[Label]) -> str:
        """Count the rank-deficient replicates, and name the estimates concerned."""
        if self.null_changes is None:
            return ""
        concerned = list(compress(names, np.ravel(self.null_changes.any(axis=0))))
        return (
            f" {self.null_changes.any(axis=1).sum():,} lack a level, and count only for what they "
            f"identify: not always for {listing(concerned, 3)}."
        )


def _attempt(
    resamples: Resamples, estimator: Estimator, size: int, number: int, _: np.random.Generator
) -> Array | str:
    try:
        values = estimator(resamples.draws(number))
    except (DataError, np.linalg.LinAlgError) as error:
        return type(error).__name__
    if isinstance(values, str) or (len(values) == size and np.isfinite(values).all()):
        return values
    return "the statistic was undefined"


_ROUNDING = 1e-7


def dependence(values: Array, shifted: Array) -> Array:
    """How far estimates move between two solutions that fit equally well: 0 if identified."""
    same = np.isclose(shifted, values, rtol=_ROUNDING, atol=1e-13)
    return np.where(same, 0.0, np.nan_to_num(shifted - values, nan=1.0))


def imputed(changes: Array, unidentified: Array, equations: ScoreEquations) -> Array:
    """Replicates' changes in the parameters, with the unidentified entries imputed.

    `changes` and the mask `unidentified` of those entries are (replicates, parameters). Let a be
    the parameters that every replicate identifies, b the others, and V = (-H)^-1. Then change_b =
    V_ba V_aa^-1 change_a + residual. The residual is set to 0 where unidentified, and elsewhere
    multiplied by sqrt(fitted replicates / those that identify it), to keep its variance.
    """
    some = np.asarray(unidentified.any(axis=0))
    hessian = np.where(equations.hessian.T != 0, equations.hessian, 0.0)  # without later stages
    basis = np.eye(len(hessian)) if equations.basis is None else equations.basis[: len(some)]
    cov = basis @ pseudo_inverse(-hessian) @ basis.T
    slopes = pseudo_inverse(cov[np.ix_(~some, ~some)]) @ cov[np.ix_(~some, some)]
    following = changes[:, ~some] @ slopes
    fitted = np.asarray(np.isfinite(changes).all(axis=1))
    known = ~unidentified[:, some] & fitted[:, None]
    inflation = np.sqrt(fitted.sum() / known.sum(axis=0).clip(1))
    out = changes.copy()
    out[:, some] = following + known * inflation * (changes[:, some] - following)
    return out


def incomplete_deviations(changes: Array) -> Array:
    """D, for which D'D holds each estimate's variance over the replicates that have it."""
    known = np.isfinite(changes)
    count = known.sum(axis=0)
    values = np.where(known, changes, 0.0)
    centred = known * (values - values.sum(axis=0) / count.clip(1))
    return np.asarray(centred / np.sqrt(np.where(count > 1, count - 1, np.nan)))
