"""Where estimates came from, so that they can later be joined with others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from twopart.base.data.sample import Sample
from twopart.base.types import Array
from twopart.base.vcov.options import CovSpec

Kind = Literal["linear", "bootstrap", "posterior"]
Map = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Source:
    """Some estimates as one fit gave them. Nothing is computed until they are stacked.

    Attributes
    ----------
    deviations
        Gives units by estimates, for each partition of `spec`; or replicates by estimates, if
        `spec` has replicates. For a posterior it gives the rows' direct influence, if they count.
    draws
        Gives the bootstrap or posterior draws under their numbers, without that direct influence.
    chains, seed
        The posterior's parameter draws, by which it is told from another, and its seed.
    """

    kind: Kind
    cov: Array
    sample: Sample
    spec: CovSpec | None
    deviations: Callable[[], Sequence[Array]] = tuple
    draws: Callable[[], pd.DataFrame] = pd.DataFrame
    chains: Array = field(default_factory=partial(np.empty, 0))
    seed: int = 0

    def __len__(self) -> int:
        return len(self.cov)


@dataclass(frozen=True, eq=False)
class Lineage:
    """Estimates as a `function` of their `sources`, which stand side by side on the last axis.

    The function is linear unless the sources have draws. A lineage holds rows, so a copy shares
    it and a pickle has None in its place.
    """

    sources: tuple[Source, ...]
    function: Map = np.asarray

    @property
    def kind(self) -> Kind:
        return self.sources[0].kind

    def then(self, function: Map) -> Lineage:
        return Lineage(self.sources, lambda values: function(self.function(values)))

    def __deepcopy__(self, memo: dict[int, object]) -> Lineage:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return type(None), ()


def merged(lineages: Sequence[Lineage]) -> Lineage:
    """The lineage of several estimates in a row, with each source once."""
    sources = tuple(dict.fromkeys(source for each in lineages for source in each.sources))
    ends = np.cumsum([len(source) for source in sources])
    columns = {s: np.arange(end - len(s), end) for s, end in zip(sources, ends, strict=True)}
    positions = [np.concatenate([columns[source] for source in each.sources]) for each in lineages]

    def function(values: Array) -> Array:
        parts = [each.function(values[..., j]) for each, j in zip(lineages, positions, strict=True)]
        return np.concatenate(parts, axis=-1)

    return Lineage(sources, function)


def alignment(given: Array, wanted: Array) -> Array:
    """A with A' `given` A = `wanted`, all (r, r), nearest the identity whatever the units.

    With W = wanted^(-1/2), A = W (W given W)^(-1/2) W^-1. Deviations times A keep their
    correlations with others, and get the covariance `wanted`. Estimates that have no variance get
    no deviations.
    """
    size = len(wanted)
    used = (np.diag(wanted) > 0) & np.isfinite(np.diag(given))
    block = np.ix_(used, used)
    scale = np.sqrt(np.diag(wanted)[used])
    have = given[block] / np.outer(scale, scale)
    want = wanted[block] / np.outer(scale, scale)
    out = np.zeros((size, size))
    if np.allclose(have, want, rtol=0, atol=1e-9):
        out[block] = np.eye(len(scale))
        return out
    roots, vectors = _roots(want)
    whiten = vectors / roots
    shrink, axes = _roots(whiten.T @ have @ whiten)
    out[block] = whiten @ (axes / shrink) @ axes.T @ (vectors * roots).T * scale / scale[:, None]
    return out


def _roots(matrix: Array) -> tuple[Array, Array]:
    """The square roots of the positive eigenvalues, and their vectors."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > 1e-12 * values.max(initial=0.0)
    return np.sqrt(values[kept]), vectors[:, kept]
