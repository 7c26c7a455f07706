"""Coefficients identified by one or two clusters, which have no clustered standard error.

A combination of regressors that is zero outside one cluster has scores that cancel there, so the
sandwich gives it no variance. A cluster's own dummy is one, and so is a level, the base level too,
that lies inside a cluster. In two clusters, as for a law that two states passed, next to none is
left. This module finds those combinations from the designs alone: for X (n, k), the directions v
with X_g v = 0 in every cluster g but one or two.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.numerics.linalg import group_sums, unit_scale
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Categorical
from twopart.base.types import Array

_EXACT = 1e-9  # the share of a combination's squares that rounding may leave outside its clusters
_FOLDS = 3  # any two clusters leave one fold untouched
_FIRST_ROWS = 10_000  # a subsample that is checked first, and suffices for most designs
_FEWEST_FOR_PAIRS = 5  # with fewer clusters, two are no small part of the sample
_MOST_LEVELS = 500  # of an absorbed factor that crosses the clusters, to expand into dummies


@dataclass(frozen=True)
class ClusterSubspace:
    """One or two clusters, and the directions of the coefficients that move no row elsewhere.

    The directions are columns. `level` (k, 0 or 1) moves all the cluster's rows alike, as its dummy
    does. `others` (k, any) has the rest.
    """

    clusters: tuple[int, ...]
    level: Array
    others: Array

    @property
    def directions(self) -> Array:
        return np.hstack([self.level, self.others])

    def mapped(self, matrix: Array) -> ClusterSubspace:
        """The subspace in the coordinates matrix @ coefficients, in which a zero stays exact."""

        def image(directions: Array) -> Array:
            out = matrix @ directions
            return np.where(np.abs(out) > 1e-7 * (np.abs(matrix) @ np.abs(directions)), out, 0.0)

        return ClusterSubspace(self.clusters, image(self.level), image(self.others))


def moved_by(subspaces: Sequence[ClusterSubspace]) -> Array:
    """A mask of the coefficients that some direction of the subspaces moves."""
    return np.asarray(np.hstack([subspace.directions for subspace in subspaces]).any(axis=1))


def cluster_subspaces(
    x: Matrix,
    clusters: Array,
    absorbed: Sequence[Groups] = (),
    *,
    mask: Array | None = None,
    pairs: bool = True,
) -> list[ClusterSubspace]:
    """The subspaces of a design `x` (n, k) with cluster codes (n,), among the rows of `mask`.

    `absorbed` factors count as further dummies: net of state effects, a tax that changes in one
    state is zero in all others. The factors' own coefficients are not among the directions.
    """
    if not x.width:
        return []
    rows = np.arange(len(x)) if mask is None else np.flatnonzero(mask)
    pairs = pairs and int(clusters.max()) + 1 >= _FEWEST_FOR_PAIRS

    def among(rows: Array) -> tuple[list[ClusterSubspace], bool]:
        factors = [replace(factor, codes=factor.codes[rows]) for factor in absorbed]
        full = _with_effects(x.take(rows), clusters[rows], factors)
        whitener, null_spaces, free = _null_spaces(full, clusters[rows])
        subspaces = _subspaces(full, clusters[rows], whitener, null_spaces, pairs)
        return _cleaned(subspaces, whitener, x.width), not free[: x.width].any()

    if len(rows) >= 2 * _FIRST_ROWS:
        subspaces, identified = among(_first_rows(rows, absorbed))
        if identified and (not subspaces or (not absorbed and _hold(subspaces, x, clusters, mask))):
            return subspaces
    return among(rows)[0]


def _first_rows(rows: Array, absorbed: Sequence[Groups]) -> Array:
    """A few of the rows, with several in each level of the finest factor that they touch."""
    if absorbed:
        finest = max(absorbed, key=len)
        rows = rows[finest.codes[rows] % (len(finest) // _MOST_LEVELS | 1) == 0]
    return rows[:: len(rows) // _FIRST_ROWS | 1]


def _hold(
    subspaces: Sequence[ClusterSubspace], x: Matrix, clusters: Array, mask: Array | None
) -> bool:
    """Whether subspaces found in a subsample still move no other cluster in the full sample."""
    columns = np.flatnonzero(moved_by(subspaces))
    irregular = np.linspace(1.0, 2.0, len(x)) ** 2  # so that no rows cancel
    weights = irregular if mask is None else irregular * mask
    sums = x.select(columns).sums(weights, clusters, int(clusters.max()) + 1)
    elsewhere = (np.delete(sums @ s.directions[columns], s.clusters, axis=0) for s in subspaces)
    return all(np.abs(moves).max(initial=0) < 1e-6 for moves in elsewhere)


def _subspaces(
    x: Matrix, clusters: Array, whitener: Array, null_spaces: Sequence[Array], pairs: bool
) -> list[ClusterSubspace]:
    """The subspaces, given the `null_spaces` of X in each fold of the clusters."""
    if not any(directions.size for directions in null_spaces):
        return []
    sizes = np.bincount(clusters)
    mixed = [
        directions @ np.sqrt(np.arange(2.0, directions.shape[1] + 2))
        for directions in null_spaces
        if directions.size
    ]
    moved = np.abs(x @ np.column_stack(mixed))
    candidates = np.unique(clusters[(moved > 1e-7 * moved.max(axis=0)).any(axis=1)])
    ones = x.sums(np.ones(len(x)), clusters, len(sizes))[candidates] @ whitener
    ones /= np.sqrt(sizes[candidates, None])
    spanned = np.einsum("ij,ij->i", ones, ones) > 1 - 1e-7
    levels = [
        whitener @ unit[:, None][:, : int(has)] for unit, has in zip(ones, spanned, strict=True)
    ]
    folds = candidates[spanned] % _FOLDS
    if all(
        directions.shape[1] == (folds != fold).sum() for fold, directions in enumerate(null_spaces)
    ):
        # The clusters' own dummies account for everything.
        return [
            ClusterSubspace((c,), v, v[:, :0])
            for c, v in zip(candidates.tolist(), levels, strict=True)
        ]
    order = np.argsort(clusters.astype(np.min_scalar_type(len(sizes))), kind="stable")
    starts = np.cumsum(sizes) - sizes
    subspaces = []
    partial: dict[int, Array] = {}
    for cluster, level, constant in zip(candidates.tolist(), levels, ones, strict=True):
        part = x.take(order[starts[cluster] :][: sizes[cluster]])
        vectors, shares = _leverage(part.gram(), whitener)
        whole = shares > 1 - _EXACT
        partial[cluster] = vectors[:, ~whole] * np.sqrt(shares[~whole])
        others = vectors[:, whole]
        if level.size and others.size:
            others = others @ np.linalg.qr((constant @ others)[:, None], mode="complete")[0][:, 1:]
        subspaces.append(ClusterSubspace((cluster,), level, whitener @ others))
    return subspaces + _paired(partial, whitener) if pairs else subspaces


def _cleaned(
    subspaces: Sequence[ClusterSubspace], whitener: Array, width: int
) -> list[ClusterSubspace]:
    """The subspaces in the first `width` coefficients, without what is only rounding."""
    noise = 1e-6 * np.linalg.norm(
        whitener, axis=1, keepdims=True
    )  # of each one's standard deviation

    def clean(directions: Array) -> Array:
        kept = np.where(np.abs(directions) > noise, directions, 0.0)[:width]
        return kept[:, kept.any(axis=0)]

    cleaned = [
        ClusterSubspace(subspace.clusters, clean(subspace.level), clean(subspace.others))
        for subspace in subspaces
    ]
    return [subspace for subspace in cleaned if subspace.directions.size]


def _with_effects(x: Matrix, clusters: Array, absorbed: Sequence[Groups]) -> Matrix:
    """`x` with dummies for the factors, less its means in the finest that lies within clusters."""
    nested = [factor for factor in absorbed if factor.parents(clusters) is not None]
    finest = max(nested, key=len, default=None)
    for factor in absorbed:
        if factor is not finest and len(factor) <= _MOST_LEVELS:
            dummies = Categorical(factor.codes, len(factor), None)
            x = x.beside(Matrix(len(x), len(factor), (Placed(np.arange(len(factor)), dummies),)))
    if finest is None:
        return x
    values = x.dense()
    sizes = np.bincount(finest.codes, minlength=len(finest)).clip(1)
    means = group_sums(values, finest.codes, len(finest)) / sizes[:, None]
    within = values - means[finest.codes]
    within *= np.linalg.norm(within, axis=0) > 1e-11 * np.linalg.norm(values, axis=0)
    return Matrix.of(within)


def _null_spaces(x: Matrix, clusters: Array) -> tuple[Array, list[Array], Array]:
    """W with W'X'XW = I, the null space of X in each fold, and a mask of unidentified columns."""
    grams = x.grams(np.ones(len(x)), clusters % _FOLDS, _FOLDS)
    total = grams.sum(axis=0)
    scale = unit_scale(total)
    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    kept = values > 1e-11
    whitener = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    folds = zip(*np.linalg.eigh(whitener.T @ grams @ whitener), strict=True)
    null_spaces = [whitener @ vectors[:, shares < _EXACT] for shares, vectors in folds]
    return whitener, null_spaces, np.linalg.norm(vectors[:, ~kept], axis=1) > 1e-6


def _leverage(cross: Array, whitener: Array) -> tuple[Array, Array]:
    """Eigenvectors and eigenvalues of a cluster's leverage W' X_g'X_g W; `cross` is X_g'X_g."""
    active = np.flatnonzero(np.diag(cross))
    cross = cross[np.ix_(active, active)]
    scale = unit_scale(cross)
    values, vectors = np.linalg.eigh(cross / np.outer(scale, scale))
    kept = values > 1e-12
    root = whitener[active].T @ (scale[:, None] * vectors[:, kept] * np.sqrt(values[kept]))
    left, singular, _ = np.linalg.svd(root, full_matrices=False)
    return left, singular**2


def _paired(roots: dict[int, Array], whitener: Array) -> list[ClusterSubspace]:
    """The directions in which two clusters' leverages sum to 1. A leverage is root @ root.T."""
    most = {c: float(root[:, 0] @ root[:, 0]) for c, root in roots.items() if root.size}
    ranked = sorted(most, key=most.__getitem__, reverse=True)
    subspaces = []
    for place, first in enumerate(ranked):
        for second in ranked[place + 1 :]:
            if most[first] + most[second] < 1 - _EXACT:
                break
            both = np.hstack([roots[first], roots[second]])
            shares, mixes = np.linalg.eigh(both.T @ both)
            if (directions := whitener @ (both @ mixes[:, shares > 1 - _EXACT])).size:
                subspaces.append(
                    ClusterSubspace(
                        (min(first, second), max(first, second)), directions[:, :0], directions
                    )
                )
    return subspaces
