"""The independent units behind a covariance, and how their sums become a variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.data.survey import Lonely, ReplicateWeights, Stage
from twopart.base.exceptions import DataError, listing
from twopart.base.numerics.linalg import group_sums
from twopart.base.types import Array


@dataclass(frozen=True)
class Partition:
    """Independent units: clusters, or the rows themselves if `groups` is None.

    Methods take a value for each of the `count` units that hold rows of the sample, and give one
    for each of the design's `size` units, or for each replicate. So the deviations of fits to
    different parts of one survey line up.

    Attributes
    ----------
    strata
        The stratum of each of the design's units.
    factor
        The small-sample factor of each unit's share of a sandwich.
    sign
        -1 for the intersection in two-way clustering.
    places
        Where the sample's units stand among the design's.
    share
        Multiplies each unit's variance: the finite-population correction and the rule for
        strata with a single unit.
    copies
        How many identical units each stands for, under frequency weights.
    stage
        2 for the units that were drawn within the primary ones.
    replicates
        A survey's replicate weights, which then stand for its units.
    """

    count: int
    groups: Groups | None = None
    strata: Array | None = None
    factor: Array | float = 1.0
    sign: int = 1
    places: Array | None = None
    share: Array | float = 1.0
    copies: Array | None = None
    stage: int = 1
    strata_name: str = "strata"
    replicates: ReplicateWeights | None = None

    @property
    def is_rows(self) -> bool:
        """Whether the units are the rows, without strata."""
        return self.groups is None and self.strata is None and self.replicates is None

    @property
    def size(self) -> int:
        return self.count if self.strata is None else len(self.strata)

    @property
    def observed(self) -> int:
        """How many units hold rows of the sample, with their copies."""
        return self.count if self.copies is None else int(self.copies.sum())

    def held(self, values: Array) -> Array:
        """A value for each of the design's units -> those of the sample's units."""
        return values if self.places is None else values[self.places]

    def to_rows(self, values: Array) -> Array:
        """A value for each of the sample's units -> one for each row."""
        return values if self.groups is None else values[self.groups.codes]

    def _sizes(self) -> Array:
        """The number of units in each unit's stratum."""
        if self.strata is None:
            return np.full(self.count, self.observed)
        return np.bincount(self.strata)[self.strata]

    def _centred(self, sums: Array) -> Array:
        """One copy of each unit, less its stratum's mean; if it is alone there, the grand mean."""
        if self.strata is None:
            each = sums if self.copies is None else sums / _along(self.copies, sums)
            return each - sums.sum(axis=0) / self.observed
        if self.places is not None:
            padded = np.zeros((self.size, *sums.shape[1:]))
            padded[self.places] = sums
            sums = padded
        sizes = np.bincount(self.strata)
        means = group_sums(sums, self.strata, len(sizes)) / _along(sizes.clip(1), sums)
        if (sizes == 1).any():
            means[sizes == 1] = sums.sum(axis=0) / sizes[np.unique(self.held(self.strata))].sum()
        return sums - means[self.strata]

    def deviations(self, sums: Array, *, centre: bool = False) -> Array:
        """Units' totals of an influence function, scaled so that D'D is its covariance.

        `sums` is (count, r) for r estimates, and D_g = sqrt(factor * share) * (sums_g - stratum
        mean). Without strata the sums are taken to add to zero, and are centred only if `centre` is
        set.
        """
        if self.replicates is not None:
            return self.replicates.deviations(self.replicates.factors @ sums - sums.sum(axis=0))
        scale = self.factor * self.share
        if centre or self.strata is not None:
            sums = self._centred(sums)
            scale = scale if self.copies is None else scale * self.copies
        elif self.copies is not None:
            scale = scale / self.copies
        return sums * np.reshape(np.sqrt(scale), (-1, 1))

    def row_deviations(self, influence: Array, *, centre: bool = False) -> Array:
        """`deviations` from the rows' weighted influences, (rows, estimates)."""
        if self.groups is not None:
            influence = group_sums(influence, self.groups.codes, self.count)
        return self.deviations(influence, centre=centre)

    def without(self, sums: Array) -> Array:
        """The grand total with each unit left out and the rest of its stratum weighted up.

        For unit g in a stratum of m units: total - m / (m - 1) * (sums_g - stratum mean).
        """
        out = self._centred(sums)
        out *= -_along(_inflation(self._sizes()), sums)
        out += sums.sum(axis=0)
        return out

    def jackknifed(self, changes: Array) -> Array:
        """D_g = -sqrt(share * (m - 1) / m) * changes_g, in a stratum of m units.

        `changes` (size, r) are the leave-one-out estimates less the full-sample estimate.
        """
        scale = self.share / _inflation(self._sizes()) * (1 if self.copies is None else self.copies)
        return np.where(scale[:, None] > 0, -changes, 0.0) * np.sqrt(scale)[:, None]


def _along(values: Array, like: Array) -> Array:
    return values.reshape((-1,) + (1,) * (like.ndim - 1))


def _inflation(sizes: Array) -> Array:
    """n / (n - 1), and 1 for a unit that is alone."""
    return sizes / (sizes - 1).clip(1)


def of_stages(stages: Sequence[Stage], lonely: Lonely, correct: bool) -> tuple[Partition, ...]:
    """A partition for each stage. The second's variance is scaled by the first's sampling rate."""
    first = _of_stage(stages[0], lonely, correct, np.ones(len(stages[0].strata)))
    if first.count < 2:
        raise DataError(
            f"The sample lies in only one cluster of {stages[0].name!r}, and clustered errors need "
            "at least two. Widen the subset, or cluster on a finer column."
        )
    if len(stages) == 1:
        return (first,)
    reach = stages[0].fractions[stages[0].strata.codes]
    return first, replace(_of_stage(stages[1], lonely, correct, reach), stage=2)


def _of_stage(stage: Stage, lonely: Lonely, correct: bool, reach: Array) -> Partition:
    strata = stage.strata
    places = stage.units
    groups = None
    if stage.labels is not None:
        present = np.bincount(stage.units, minlength=len(stage.labels)) > 0
        places = np.flatnonzero(present)
        labels = [stage.labels[j] for j in places.tolist()]
        groups = Groups(stage.name, (np.cumsum(present) - 1)[stage.units], labels)
    sizes = np.bincount(strata.codes, minlength=len(strata))
    touched = np.bincount(strata.codes[places], minlength=len(strata)) > 0
    share = reach * (1 - stage.fractions) * touched
    alone = (sizes == 1) & (share > 0)
    if alone.any() and (lonely == "raise" or (lonely != "adjust" and alone[touched].all())):
        labels = [strata.labels[j] for j in np.flatnonzero(alone).tolist()]
        rule = ", or give SurveyDesign(lonely=...) 'adjust', 'average' or 'certainty'"
        raise DataError(
            f"Stratum {listing(labels)} of column {strata.name or stage.name!r} holds only one "
            "cluster, so its variance cannot be estimated. Merge it with a similar stratum"
            f"{rule if lonely == 'raise' else ''}."
        )
    if lonely != "adjust":
        share[alone] = 0.0
    if lonely == "average":
        share *= touched.sum() / (touched & ~alone).sum()
    return Partition(
        len(places),
        groups,
        strata.codes,
        _inflation(sizes)[strata.codes] if correct else 1.0,
        places=places,
        share=share[strata.codes],
        strata_name=strata.name,
    )


def design_df(partition: Partition) -> int:
    """The units less the strata that hold rows, or the rank of the replicate weights less 1."""
    if partition.replicates is not None:
        factors = partition.replicates.factors
        values = np.linalg.eigvalsh(factors @ factors.T)
        return max(int((values > 1e-12 * values[-1]).sum()) - 1, 1)
    assert partition.strata is not None
    return max(partition.count - len(np.unique(partition.held(partition.strata))), 1)
