"""What a model can fit within one or two clusters, about which clustered errors know nothing.

A combination of regressors that is zero outside one cluster has scores that cancel there, so the
sandwich gives it no variance. A cluster's own dummy is one, and so is a level, the base level too,
that lies inside a cluster. In two clusters, as for a law that two states passed, next to none is
left. This module finds those combinations from the designs alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.numerics.blocks import Categorical
from twopart.base.numerics.linalg import group_sums, unit_scale
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.types import Array

_EXACT = 1e-9  # the share of a combination's squares that rounding may leave outside its clusters
_FOLDS = 3  # any two clusters leave one fold untouched
_GLANCE = 10_000  # rows that settle most designs
_FEWEST_FOR_PAIRS = 5  # with fewer clusters, two are no small part of the sample
_MOST_LEVELS = 500  # of an absorbed factor that crosses the clusters, to be spelled out


@dataclass(frozen=True)
class Site:
    """One or two clusters, and the directions of the coefficients that move no row elsewhere.

    The directions are columns. `level` moves all the cluster's rows alike, as its dummy does, and
    has at most one. `others` has the rest.
    """

    clusters: tuple[int, ...]
    level: Array
    others: Array

    @property
    def directions(self) -> Array:
        return np.hstack([self.level, self.others])

    def mapped(self, matrix: Array) -> Site:
        """The site in the coordinates matrix @ coefficients, in which a zero stays exact."""

        def image(directions: Array) -> Array:
            out = matrix @ directions
            return np.where(np.abs(out) > 1e-7 * (np.abs(matrix) @ np.abs(directions)), out, 0.0)

        return Site(self.clusters, image(self.level), image(self.others))


def moved_by(sites: Sequence[Site]) -> Array:
    """A mask of the coefficients that some direction of the sites moves."""
    return np.asarray(np.hstack([site.directions for site in sites]).any(axis=1))


def confined(
    x: Matrix, clusters: Array, absorbed: Sequence[Groups] = (), *, pairs: bool = True
) -> list[Site]:
    """The sites of a design `x` whose rows lie in `clusters`.

    `absorbed` factors count as further dummies: a tax that changes in one state is confined there
    once the states' effects are taken out. Their own coefficients are not among the directions.
    """
    if not x.width:
        return []
    count = int(clusters.max()) + 1
    pairs = pairs and int(np.count_nonzero(np.bincount(clusters))) >= _FEWEST_FOR_PAIRS
    if absorbed:
        return _sites(_with_effects(x, clusters, absorbed), clusters, pairs, x.width) or []
    if (stride := len(x) // _GLANCE | 1) > 1:
        glance = slice(None, None, stride)
        sites = _sites(x.take(glance), clusters[glance], pairs, x.width, full_rank=True)
        if sites is not None and _hold(sites, x, clusters, count):
            return sites
    return _sites(x, clusters, pairs, x.width) or []


def _hold(sites: Sequence[Site], x: Matrix, clusters: Array, count: int) -> bool:
    """Whether sites that were found in some of the rows move no other cluster in the rest."""
    if not sites:
        return True
    irregular = 1 + np.arange(len(x)) * np.sqrt(2.0) % 1  # so that no rows cancel
    sums = x.sums(irregular, clusters, count)
    return all(
        np.abs(np.delete(sums @ site.directions, site.clusters, axis=0)).max(initial=0) < 1e-6
        for site in sites
    )


def _sites(
    x: Matrix, clusters: Array, pairs: bool, width: int, full_rank: bool = False
) -> list[Site] | None:
    """The sites in the first `width` coefficients; None if `full_rank` is asked for in vain."""
    white, silent = _silent(x, clusters)
    if full_rank and white.shape[1] < x.width:
        return None
    if not silent.size:
        return []
    moved = np.abs(x @ silent)
    suspects = np.unique(clusters[(moved > 1e-7 * moved.max(axis=0)).any(axis=1)])
    order = np.argsort(clusters.astype(np.min_scalar_type(clusters.max())), kind="stable")
    ends = np.append(0, np.cumsum(np.bincount(clusters)))
    sites = []
    partial: dict[int, Array] = {}
    for cluster in suspects.tolist():
        part = x.take(order[ends[cluster] : ends[cluster + 1]])
        vectors, shares = _leverage(part.gram(), white)
        whole = shares > 1 - _EXACT
        partial[cluster] = vectors[:, ~whole] * np.sqrt(shares[~whole])
        if whole.any():
            ones = (np.ones(len(part)) @ part) @ white / np.sqrt(len(part))
            level, others = _split(vectors[:, whole], ones)
            sites.append(Site((cluster,), white @ level, white @ others))
    if pairs:
        sites += _paired(partial, white)
    scale = np.linalg.norm(white, axis=1)  # each coefficient's standard deviation
    sites = [
        Site(s.clusters, _cleaned(s.level, scale, width), _cleaned(s.others, scale, width))
        for s in sites
    ]
    return [site for site in sites if site.directions.size]


def _cleaned(directions: Array, scale: Array, width: int) -> Array:
    """The directions in the first `width` coefficients, without what is only rounding."""
    kept = np.where(np.abs(directions) > 1e-6 * scale[:, None], directions, 0.0)[:width]
    return kept[:, kept.any(axis=0)]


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
    return Matrix.of(values - means[finest.codes])


def _silent(x: Matrix, clusters: Array) -> tuple[Array, Array]:
    """A matrix that whitens `x`, and for each fold of clusters a direction that is zero in it.

    The direction mixes all that are, and a fold that has none gives no column.
    """
    grams = x.grams(np.ones(len(x)), clusters % _FOLDS, _FOLDS)
    total = grams.sum(axis=0)
    scale = unit_scale(total)
    values, vectors = np.linalg.eigh(total / np.outer(scale, scale))
    kept = values > 1e-11
    white = vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]
    found = [np.empty((x.width, 0))]
    for shares, own in zip(*np.linalg.eigh(white.T @ grams @ white), strict=True):
        if (null := own[:, shares < _EXACT]).size:
            found.append(white @ null @ np.sqrt(np.arange(2.0, null.shape[1] + 2))[:, None])
    return white, np.hstack(found)


def _leverage(cross: Array, white: Array) -> tuple[Array, Array]:
    """Whitened directions, and the share of each one's squares that a cluster holds."""
    active = np.flatnonzero(np.diag(cross))
    cross = cross[np.ix_(active, active)]
    scale = unit_scale(cross)
    values, vectors = np.linalg.eigh(cross / np.outer(scale, scale))
    kept = values > 1e-12
    root = white[active].T @ (scale[:, None] * vectors[:, kept] * np.sqrt(values[kept]))
    left, singular, _ = np.linalg.svd(root, full_matrices=False)
    return left, singular**2


def _split(vectors: Array, ones: Array) -> tuple[Array, Array]:
    """Orthonormal `vectors` as `ones`, if they span it, and what is orthogonal to that."""
    inside = ones @ vectors
    if inside @ inside < 1 - 1e-7:
        return vectors[:, :0], vectors
    rotated = vectors @ np.linalg.qr(inside[:, None], mode="complete")[0]
    return rotated[:, :1], rotated[:, 1:]


def _paired(roots: dict[int, Array], white: Array) -> list[Site]:
    """The directions that two clusters hold between them, from the roots of their leverages."""
    most = {c: float(root[:, 0] @ root[:, 0]) for c, root in roots.items() if root.size}
    ranked = sorted(most, key=most.__getitem__, reverse=True)
    sites = []
    for place, first in enumerate(ranked):
        for second in ranked[place + 1 :]:
            if most[first] + most[second] < 1 - _EXACT:
                break
            both = np.hstack([roots[first], roots[second]])
            shares, mixes = np.linalg.eigh(both.T @ both)
            if (found := white @ (both @ mixes[:, shares > 1 - _EXACT])).size:
                sites.append(Site((min(first, second), max(first, second)), found[:, :0], found))
    return sites
