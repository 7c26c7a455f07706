"""Which estimates have no clustered standard error, and the notes that say why.

Along directions that one or two clusters identify (the columns of S, see `cluster_directions`) the
scores cancel within clusters. With Hessian H and M = sum_i s_i s_i', an estimate with gradient j
has the HC0 variance j' H^-1 M H^-T j, called `whole`. The part that clustering misses, `hidden`,
has S (S'HS)^-1 S' in place of H^-1. Their ratio decides whether a standard error is shown.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from twopart.base.data.groups import Groups
from twopart.base.exceptions import listing
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.linalg import CHUNK, unit_scale
from twopart.base.numerics.threads import map_chunks
from twopart.base.types import Array
from twopart.base.vcov.cluster_directions import ClusterSubspace, moved_by
from twopart.base.vcov.influence import Influence, Statistic
from twopart.base.vcov.sandwich import Inference

# Thresholds for the share of an estimate's HC0 variance that clustering misses.
WITHHELD = 0.4  # its standard error would be nearly a quarter too small, or worse
FLAGGED = 0.19  # a tenth too small
_SAMPLE = "An average with covariates='sampled' may have one; or use cov_type='HC0'"


@dataclass(frozen=True)
class FewClusterTerms:
    """The directions of the parameters that one or two clusters identify, under one clustering.

    `terms` are those whose coefficients they move.
    """

    clusters: Groups
    subspaces: Sequence[ClusterSubspace]
    terms: Sequence[str]

    @property
    def reason(self) -> str:
        places = sorted({c for subspace in self.subspaces for c in subspace.clusters})
        where = f"each stand apart in one or two clusters of {self.clusters.name!r}"
        if len(places) <= 2:
            labels = listing(self.clusters.labels[c] for c in places)
            where = f"stand apart only where {self.clusters.name} is {labels}"
        return f"{listing(self.terms)}, whose columns {where}"


@dataclass(frozen=True)
class Withholding:
    """Which estimates get no standard error, and what is said under the table."""

    withheld: Array | None = None
    notes: Sequence[str] = field(default_factory=tuple)

    def __or__(self, other: Withholding) -> Withholding:
        masks = [
            withholding.withheld
            for withholding in (self, other)
            if withholding.withheld is not None
        ]
        return Withholding(np.any(masks, axis=0) if masks else None, [*self.notes, *other.notes])

    def applied(self, cov: Array) -> Array:
        """`cov` with NaN in the rows and columns of those estimates."""
        if self.withheld is None:
            return cov
        return np.where(self.withheld | self.withheld[:, None], np.nan, cov)


@dataclass(frozen=True)
class CancelledVariance:
    """Factors R, with R R' the parameters' HC0 variance (`whole`) or its `hidden` part."""

    whole: Array
    hidden: Array
    reason: str

    def withholding(
        self, whole: Array, hidden: Array, names: Sequence[object] | pd.Index
    ) -> Withholding:
        """`withheld_by_share` for fixed covariates, given those two variances, each (r,)."""
        return withheld_by_share(_ratio(hidden, whole), names, self.reason, _SAMPLE)

    def of(self, jacobian: Array, names: Sequence[object] | pd.Index) -> Withholding:
        """`withholding` from the estimates' derivatives in the parameters."""
        return self.withholding(
            _squares(jacobian @ self.whole), _squares(jacobian @ self.hidden), names
        )

    def of_rows(self, gradient: RowMatrix, names: pd.Index) -> Withholding:
        """`of` for a prediction in each row."""

        def part(rows: slice) -> Array:
            chunk = gradient.take(rows)
            return np.array([_squares(chunk.times(root)) for root in (self.whole, self.hidden)])

        whole, hidden = np.hstack(list(map_chunks(part, len(gradient), CHUNK)))
        return self.withholding(whole, hidden, names)


def withheld_by_share(
    shares: Array, names: Sequence[object] | pd.Index, reason: str, remedy: str
) -> Withholding:
    """Withhold or flag standard errors, by the `shares` (r,) of variance that clustering misses."""
    withheld = shares > WITHHELD
    doubted = (shares > FLAGGED) & ~withheld
    notes = []
    if withheld.any():
        notes.append(
            f"No clustered error exists for {_named(names, withheld)}: it rests on {reason}. "
            f"{remedy}, if the rows are independent."
        )
    if doubted.any():
        notes.append(
            f"The error of {_named(names, doubted)} may be a tenth to a quarter too small: it "
            f"rests in part on {reason}."
        )
    return Withholding(withheld if withheld.any() else None, notes)


def withheld_coefficients(few_clusters: Sequence[FewClusterTerms]) -> Withholding:
    """The coefficients that one or two clusters identify."""
    withholding = Withholding()
    for entry in few_clusters:
        moved = moved_by(entry.subspaces)
        note = (
            "No clustered error exists for the coefficients that show none: "
            f"they rest on {entry.reason}. The others are not affected. To test them, use "
            "cov_type='HC0', if the rows are independent."
        )
        withholding |= Withholding(moved, [note])
    return withholding


def withheld_groups(statistic: Statistic, clusterings: Sequence[Groups]) -> Withholding:
    """The groups that lie inside one cluster, whose sampling variance cannot be estimated."""
    withholding = Withholding()
    groups = statistic.groups
    if groups is None:
        return withholding
    for clusters in clusterings:
        inside = groups.inside(clusters, statistic.weights > 0)
        if inside.any():
            note = (
                f"No clustered error exists where {groups.name} is "
                f"{_named(groups.labels, inside)}: such a group lies inside one cluster of "
                f"{clusters.name!r}. Merge it with others, or take its rows as given with "
                "covariates='fixed'."
            )
            withholding |= Withholding(np.repeat(inside, len(statistic.names)), [note])
    return withholding


def withheld_for_effects(influence: Influence, clusterings: Sequence[Groups]) -> Withholding:
    """Estimates with fixed covariates that rest on absorbed levels inside the clusters."""
    withholding = Withholding()
    inference = influence.inference
    nuisance = inference.equations.nuisance
    if nuisance is None or influence.sampled:
        return withholding
    for clusters in clusterings:
        whole, hidden = nuisance.hidden(influence.in_effects, clusters)
        if hidden.any():
            whole += np.einsum(
                "ij,ij->i", influence.jacobian @ inference.row_sandwich, influence.jacobian
            )
            reason = f"absorbed levels that each lie inside one cluster of {clusters.name!r}"
            withholding |= withheld_by_share(
                _ratio(hidden, whole), influence.statistic.labels, reason, _SAMPLE
            )
    return withholding


class FewClusterCheck:
    """How much of an estimate's variance lies in directions that one or two clusters identify.

    `few_clusters` has an entry for each clustering that has such directions.
    """

    def __init__(self, few_clusters: Sequence[FewClusterTerms], inference: Inference) -> None:
        self.few_clusters = few_clusters
        self.inference = inference
        self.reason = "; and on ".join(entry.reason for entry in few_clusters)
        self._scale = unit_scale(inference.equations.hessian)[:, None]

    @cached_property
    def _to_working(self) -> Array:
        size = len(self.few_clusters[0].subspaces[0].level)
        basis = self.inference.basis[:size] / self._scale.T
        sizes = np.linalg.norm(basis, axis=1).clip(1e-300)
        return np.linalg.pinv(basis / sizes[:, None]) / sizes

    def _moves(self, jacobian: Array, directions: Array, scale: Array) -> bool:
        """Whether `directions` move any result, beyond the rounding of a jacobian like `scale`."""
        working = self._to_working @ directions / self._scale
        sizes = np.abs(scale / self._scale.T).max(axis=1, keepdims=True)
        return bool(
            (np.abs(jacobian @ working) > 1e-8 * sizes * np.abs(working * self._scale).sum(0)).any()
        )

    def _root(self, directions: Array) -> Array:
        """R with R R' = A M A', where A = S (S'HS)^-1 S' and S spans `directions`."""
        scaled = self._to_working @ directions
        scaled = scaled[:, scaled.any(axis=0)]
        if not scaled.size:
            return scaled
        left, sizes, _ = np.linalg.svd(scaled / np.linalg.norm(scaled, axis=0), full_matrices=False)
        span = left[:, sizes > 1e-8] / self._scale
        inference = self.inference
        bread = np.linalg.pinv(span.T @ inference.equations.hessian @ span)
        return span @ bread @ _square_root(span.T @ inference.meat @ span)

    @cached_property
    def _whole(self) -> Array:
        return self.inference.bread @ _square_root(self.inference.meat)

    @cached_property
    def _hidden(self) -> Array:
        subspaces = [subspace for entry in self.few_clusters for subspace in entry.subspaces]
        return self._root(np.hstack([subspace.directions for subspace in subspaces]))

    @cached_property
    def cancelled(self) -> CancelledVariance:
        basis = self.inference.basis
        return CancelledVariance(basis @ self._whole, basis @ self._hidden, self.reason)

    def withholding(self, influence: Influence) -> Withholding:
        names = influence.statistic.labels
        if not influence.sampled:
            whole, hidden = (_squares(influence.jacobian @ r) for r in (self._whole, self._hidden))
            return self.cancelled.withholding(whole, hidden, names)
        hidden = np.max([self._sampled(entry, influence) for entry in self.few_clusters], axis=0)
        if not hidden.any():  # which spares the usual mean a pass over the rows
            return Withholding()
        whole = _squares(influence.jacobian @ self._whole)
        return withheld_by_share(_ratio(hidden, whole), names, self.reason, "Use cov_type='HC0'")

    def _sampled(self, entry: FewClusterTerms, influence: Influence) -> Array:
        """The variance that clustering misses even when the covariates are taken as sampled.

        The variance of a mean across clusters captures the noise in their own intercepts, and in
        their own slopes if most clusters have one. It misses the effect of those coefficients on
        other clusters' rows (`borrowed`), and slopes that few clusters have (`rare`).
        """
        which = [c is entry.clusters for c in self.inference.spec.clusters].index(True)
        varied = {
            c for subspace in entry.subspaces if subspace.others.size for c in subspace.clusters
        }
        common = len(varied) > max(2, len(entry.clusters) / 2)
        jacobian = influence.jacobian
        borrowed = rare = np.zeros(len(influence.value))
        for subspace in entry.subspaces:
            shown = subspace.directions if common else subspace.level
            outside = jacobian - influence.jacobian_within(which, subspace.clusters)
            if self._moves(outside, shown, jacobian):
                borrowed = borrowed + _squares(outside @ self._root(shown))
            if subspace.others.size and not common:
                everything = _squares(jacobian @ self._root(subspace.directions))
                rare = rare + everything - _squares(jacobian @ self._root(shown))
        return borrowed + rare


def _square_root(cov: Array) -> Array:
    scale = unit_scale(cov)
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(values.clip(0))


def _squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->i", matrix, matrix)


def _ratio(part: Array, whole: Array) -> Array:
    return np.divide(part, whole, out=np.zeros(len(whole)), where=whole > 0)


def _named(names: Sequence[object] | pd.Index, chosen: Array) -> str:
    first = np.flatnonzero(chosen)
    more = f" and {len(first) - 4:,} more" if len(first) > 4 else ""
    return listing(names[j] for j in first[:4].tolist()) + more
