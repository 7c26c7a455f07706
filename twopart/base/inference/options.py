"""The sampling design behind a covariance: its units, strata and small-sample factors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from twopart.base.data.limits import MOST_REPS
from twopart.base.data.sample import Groups, Sample, column_specs
from twopart.base.exceptions import (
    DataError,
    InferenceWarning,
    SpecificationError,
    UnknownOptionError,
    check_choice,
    check_count,
    listing,
    warn,
)
from twopart.base.numerics.linalg import group_sums
from twopart.base.numerics.parallel import entropy
from twopart.base.types import Array, Column, Columns, CovOptions

SANDWICHES = ("HC0", "HC1", "robust", "cluster")
COV_TYPES = ("nonrobust", "opg", *SANDWICHES, "bootstrap")
_OPTIONS = {
    "cluster": ("groups", "strata", "use_correction", "bread", "jackknife"),
    "bootstrap": ("groups", "strata", "reps", "seed", "n_jobs", "progress"),
    **dict.fromkeys(("HC0", "HC1", "robust"), ("bread",)),
}


@dataclass(frozen=True)
class Partition:
    """Independent units: clusters, or the rows themselves if `groups` is None.

    `strata` gives each unit's stratum. `factor` multiplies each unit's share of the variance.
    `sign` is -1 for the intersection in two-way clustering.
    """

    count: int
    groups: Groups | None = None
    strata: Array | None = None
    factor: Array | float = 1.0
    sign: int = 1

    @property
    def is_rows(self) -> bool:
        """Whether the units are the rows, without strata."""
        return self.groups is None and self.strata is None

    def _stratum_totals(self, sums: Array) -> tuple[Array, Array]:
        """For each unit, the total of `sums` over its stratum and that stratum's size."""
        strata = np.zeros(self.count, dtype=np.intp) if self.strata is None else self.strata
        sizes = np.bincount(strata)
        shape = (-1,) + (1,) * (sums.ndim - 1)
        return group_sums(sums, strata, len(sizes))[strata], sizes[strata].reshape(shape)

    def deviations(self, sums: Array) -> Array:
        """Units' totals of an influence function, scaled so that D'D is its covariance."""
        if self.strata is not None:
            totals, sizes = self._stratum_totals(sums)
            sums = sums - totals / sizes
        return sums * np.reshape(np.sqrt(self.factor), (-1, 1))

    def without(self, sums: Array) -> Array:
        """The grand total with each unit left out and the rest of its stratum weighted up."""
        totals, sizes = self._stratum_totals(sums)
        return sums.sum(axis=0) - sums + (totals - sums) / (sizes - 1)

    def jackknifed(self, changes: Array) -> Array:
        """Leave-one-out changes in an estimate, scaled and signed as `deviations` are."""
        sizes = self._stratum_totals(changes)[1]
        return -changes * np.sqrt((sizes - 1) / sizes)


@dataclass(frozen=True)
class Bootstrap:
    """The options of a bootstrap. `entropy` fixes its resamples; it is None if they are lost."""

    reps: int
    entropy: tuple[int, ...] | None
    n_jobs: int | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class CovSpec:
    """A covariance type with its options resolved against a sample.

    `df` is the degrees of freedom of clustered derived estimates. `jackknife=None` lets the
    number of clusters decide. `chosen` is False if the type is only the model's default.
    """

    cov_type: str
    partitions: tuple[Partition, ...]
    description: str
    df: int | None = None
    bread: str = "hessian"
    jackknife: bool | None = None
    bootstrap: Bootstrap | None = None
    chosen: bool = True

    @property
    def clusters(self) -> list[Groups]:
        """The one or two variables that are clustered on."""
        return [p.groups for p in self.partitions if p.groups is not None and p.sign > 0]

    @property
    def strata(self) -> Groups | None:
        """Each row's stratum."""
        first = self.partitions[0]
        if first.strata is None:
            return None
        codes = first.strata if first.groups is None else first.strata[first.groups.codes]
        return Groups("strata", codes, list(range(codes.max() + 1)))

    def as_sandwich(self) -> CovSpec:
        """The sandwich on the same units."""
        if self.cov_type in SANDWICHES:
            return self
        cov_type = "HC0" if self.df is None else "cluster"
        description = _describe(cov_type, self.partitions)
        return replace(self, cov_type=cov_type, bootstrap=None, description=description)

    def as_bootstrap(self, options: Bootstrap | None) -> CovSpec:
        """The bootstrap on the same units."""
        description = _describe("bootstrap", self.partitions)
        return replace(self, cov_type="bootstrap", bootstrap=options, description=description)

    def without_rows(self) -> CovSpec:
        return replace(self, partitions=())


def resolve(
    sample: Sample,
    n_params: int,
    cov_type: str | None,
    cov_kwds: CovOptions | None,
    *,
    default: str,
    default_groups: Groups | None = None,
) -> CovSpec:
    """Check a covariance request. `default` and `default_groups` are the model's own."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise SpecificationError("cov_kwds must be a dict, such as {'groups': 'state'}.")
    given = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    options = cast(CovOptions, given)
    chosen = cov_type is not None or "groups" in options or "strata" in options
    if cov_type is None:
        cov_type = "robust" if default == "nonrobust" and sample.weighted else default
        if chosen or default_groups is not None:
            cov_type = "cluster"
    spellings = {name.lower(): name for name in COV_TYPES}
    cov_type = spellings.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, COV_TYPES)
    allowed = _OPTIONS.get(cov_type, ())
    if unknown := [key for key in options if key not in allowed]:
        raise UnknownOptionError(
            f"cov_type={cov_type!r} does not use {listing(unknown)}. It takes "
            f"{listing(allowed, 9) or 'no options'}; for clusters pass cov_type='cluster'."
        )
    bread = options.get("bread", "hessian")
    check_choice("bread", bread, ("hessian", "opg"))
    correct = bool(options.get("use_correction", True))
    groups = options.get("groups", default_groups if "groups" in allowed else None)
    n = len(sample)
    df = None
    if groups is not None or "strata" in options:
        partitions, df = _clustered(sample, groups, options.get("strata"), correct)
        own = default_groups if "groups" not in options else None
        if own is not None and partitions[0].count > len(own):
            warn(
                f"The strata cut across {own.name!r}, so its {len(own):,} clusters became "
                f"{partitions[0].count:,} and the errors may be too small. Use strata that hold "
                "whole clusters.",
                InferenceWarning,
            )
    elif cov_type == "cluster":
        raise SpecificationError(
            "cov_type='cluster' needs the clusters. Pass cov_kwds={'groups': 'column name'}."
        )
    else:
        lost = {"HC1": n_params, "robust": 1}.get(cov_type, 0)
        partitions = (Partition(n, factor=n / (n - lost)),)
    bootstrap = None
    description = _describe(cov_type, partitions)
    if cov_type == "bootstrap":
        if len(partitions) > 1:
            raise SpecificationError(
                "The bootstrap resamples one kind of cluster. Give one column, or use "
                "cov_type='cluster' for two-way errors."
            )
        reps = options.get("reps", 500)
        check_count("reps", reps, 2, MOST_REPS)
        seeds = entropy(options.get("seed"))
        bootstrap = Bootstrap(reps, seeds, options.get("n_jobs"), options.get("progress"))
    elif bread == "opg":
        description += ", with the outer product of the scores as bread"
    jackknife = options.get("jackknife", None if correct and bread == "hessian" else False)
    return CovSpec(cov_type, partitions, description, df, bread, jackknife, bootstrap, chosen)


def _clustered(
    sample: Sample, groups: Columns | Groups, strata: Column | Groups, correct: bool
) -> tuple[tuple[Partition, ...], int]:
    ways = [] if groups is None else [sample.groups(g, "groups") for g in column_specs(groups)]
    if len(ways) > 2 or (len(ways) == 2 and strata is not None):
        raise SpecificationError(
            "Clustering takes one or two columns, and strata go with one. Combine or drop the rest."
        )
    for way in ways:
        if len(way) < 2:
            raise DataError(
                f"Column {way.name!r} has only one cluster ({listing(way.labels)}), and clustered "
                "errors need at least two. Cluster on a finer column, or use cov_type='HC0'."
            )
    if strata is not None:
        partition = _stratified(ways[0] if ways else None, sample.groups(strata, "strata"), correct)
        return (partition,), partition.count - len(np.unique(np.asarray(partition.strata)))
    df = min(len(way) for way in ways) - 1
    if len(ways) == 2:
        ways.append(ways[0].crossed(ways[1]))
    return tuple(
        Partition(len(way), way, None, len(way) / (len(way) - 1) if correct else 1.0, sign)
        for way, sign in zip(ways, (1, 1, -1), strict=False)
    ), df


def _stratified(clusters: Groups | None, strata: Groups, correct: bool) -> Partition:
    """Clusters within strata. An id that recurs in two strata is two clusters, as in Stata."""
    parents = strata.codes
    if clusters is not None:
        if clusters.parents(strata.codes) is None:
            clusters = replace(strata.crossed(clusters), name=clusters.name)
        parents = np.asarray(clusters.parents(strata.codes))
    sizes = np.bincount(parents)
    if (sizes < 2).any():
        lonely = [strata.labels[j] for j in np.flatnonzero(sizes < 2).tolist()]
        raise DataError(
            f"Stratum {listing(lonely)} of column {strata.name!r} holds only one cluster, so its "
            "variance cannot be estimated. Merge it with a similar stratum."
        )
    factor = (sizes / (sizes - 1))[parents] if correct else 1.0
    return Partition(len(parents), clusters, parents, factor)


def _describe(cov_type: str, partitions: tuple[Partition, ...]) -> str:
    units = " and ".join(
        "row" if p.groups is None else f"{p.groups.name} ({p.count:,} clusters)"
        for p in partitions[:2]
    )
    if partitions[0].strata is not None:
        units += f" within {len(np.unique(partitions[0].strata)):,} strata"
    return {
        "nonrobust": "conventional, which assumes that the model is right",
        "opg": "from the outer product of the scores, which assumes that the model is right",
        "cluster": f"clustered by {units}",
        "bootstrap": f"bootstrapped by {units}",
    }.get(cov_type, f"robust to heteroskedasticity ({cov_type})")
