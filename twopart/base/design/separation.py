"""The rows of a binary outcome that absorbed effects predict without error.

Draw an arrow between each row's levels of two factors, one way for a yes and the other way for a
no. A row is separated exactly when its levels lie in different strongly connected components: the
effects can then be pushed apart for ever at no cost to any other row. With more factors each pair
is tried in turn, until none finds another row.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from twopart.base.numerics.crossing import Crossing
from twopart.base.types import Array

CERTAIN_INDEX = 500.0  # an index beyond this stands for a probability of exactly 0 or 1


@dataclass(frozen=True)
class Separation:
    """`informative` marks the rows that are left to fit.

    Each of `pushes` is a direction of the effects that leaves those rows' indexes alone, and moves
    its own rows' at least one unit towards their outcomes.
    """

    informative: Array
    yes: Array
    tied: bool
    pushes: list[tuple[Array, Array]]

    def limit(self, crossing: Crossing, index: Array) -> Array:
        """What to add to the effects behind `index`, so that every separated row is certain."""
        shift = np.zeros(crossing.matrix.width)
        for rows, direction in reversed(self.pushes):
            now = index[rows] + crossing.matrix.take(rows) @ shift
            shift += direction * (
                2 * CERTAIN_INDEX + np.where(self.yes[rows], -now, now).max(initial=0)
            )
        return shift


def find_separation(
    crossing: Crossing, yes: Array, used: Array, *, tied: bool = False
) -> Separation:
    """Among the rows `used`. With `tied`, a yes has a finite index, as a positive count does."""
    informative = used.copy()
    pushes = []
    pairs = list(itertools.combinations(range(len(crossing.factors)), 2)) or [(0, 0)]
    unchanged = 0
    for i, j in itertools.cycle(pairs):
        rows = np.flatnonzero(informative)
        separated, direction = _between(crossing, i, j, rows, yes[rows], tied)
        unchanged = 1 if separated.any() else unchanged + 1
        if separated.any():
            informative[rows[separated]] = False
            pushes.append((rows[separated], direction))
        if unchanged == len(pairs):
            break
    return Separation(informative, yes, tied, pushes)


def _between(
    crossing: Crossing, i: int, j: int, rows: Array, yes: Array, tied: bool
) -> tuple[Array, Array]:
    """The `rows` that two factors separate, and the direction. One alone faces a constant."""
    size = crossing.matrix.width + 1
    a = crossing.factors[i].codes[rows] + crossing.columns[i].start
    b = crossing.factors[j].codes[rows] + crossing.columns[j].start if i != j else size - 1
    tails = np.where(yes, a, b)
    heads = np.where(yes, b, a)
    graph = sparse.csr_matrix((np.ones(len(rows), bool), (tails, heads)), shape=(size, size))
    if tied:
        graph += sparse.csr_matrix(
            (np.ones(yes.sum(), bool), (heads[yes], tails[yes])), graph.shape
        )
    count, component = connected_components(graph, connection="strong")
    tails = component[tails]
    heads = component[heads]
    separated = tails != heads
    tails = tails[separated]
    heads = heads[separated]
    # Each arrow between components must go down, so a component lies below all that point to it.
    depth = np.zeros(count)
    while (late := depth[heads] <= depth[tails]).any():
        np.maximum.at(depth, heads[late], depth[tails[late]] + 1)
    anchor = component[-1] if i == j else np.bincount(component).argmax()
    height = depth[anchor] - depth[component]
    direction = np.zeros(size - 1)
    direction[crossing.columns[j]] = -height[crossing.columns[j]]
    direction[crossing.columns[i]] = height[crossing.columns[i]]
    return separated, direction
