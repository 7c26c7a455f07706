"""The rows of a binary outcome that absorbed effects predict perfectly (separation).

Form a directed graph with an edge between each row's levels of two factors, one way for a yes and
the other way for a no. A row is separated exactly when its levels lie in different strongly
connected components: the effects can then diverge without lowering any other row's likelihood.
With more factors each pair is tried in turn, until none finds another row. The rows that only three
or more factors separate together are then found by Newton's method, in `_jointly`.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from twopart.base.numerics.dummy_solver import EffectDummies
from twopart.base.types import Array

CERTAIN_INDEX = 500.0  # an index beyond this stands for a probability of exactly 0 or 1
_SUSPECT_INDEX = 4.0  # a row that is predicted this well may be separated
_CLEAR_MOVE = 0.1  # of an index, far above any rounding
_MOST_STEPS = 50
_LENGTHS = 0.5 ** np.arange(20)


@dataclass(frozen=True)
class Separation:
    """`informative` marks the rows that are left to fit.

    Each of `directions` pairs some separated rows with a direction of the effects, (levels,). The
    direction leaves the informative rows' indexes unchanged, and moves those of the separated rows
    at least one unit towards their outcomes.
    """

    informative: Array
    yes: Array
    tied: bool
    directions: list[tuple[Array, Array]]

    def limit(self, dummies: EffectDummies, index: Array) -> Array:
        """What to add to the effects behind `index`, so that every separated row is certain."""
        shift = np.zeros(dummies.matrix.width)
        for rows, direction in reversed(self.directions):
            now = index[rows] + dummies.matrix.take(rows) @ shift
            shift += direction * (
                2 * CERTAIN_INDEX + np.where(self.yes[rows], -now, now).max(initial=0)
            )
        return shift


def find_separation(
    dummies: EffectDummies, yes: Array, used: Array, *, tied: bool = False
) -> Separation:
    """Find the separated rows among those `used`. `yes` and `used` are masks, (n,) for n rows.

    With `tied`, a yes must keep a finite index, as a positive count does.
    """
    informative = used.copy()
    directions = []
    pairs = list(itertools.combinations(range(len(dummies.factors)), 2)) or [(0, 0)]
    unchanged = 0
    for i, j in itertools.cycle(pairs):
        rows = np.flatnonzero(informative)
        separated, direction = _between(dummies, i, j, rows, yes[rows], tied)
        unchanged = 1 if separated.any() else unchanged + 1
        if separated.any():
            informative[rows[separated]] = False
            directions.append((rows[separated], direction))
        if unchanged == len(pairs):
            break
    while len(dummies.factors) > 2 and informative.any():
        rows = np.flatnonzero(informative)
        signs = np.where(yes[rows], 0.0 if tied else 1.0, -1.0)
        if (joint := _jointly(dummies.take(rows), signs)) is None:
            break
        separated, direction = joint
        informative[rows[separated]] = False
        directions.append((rows[separated], direction))
    return Separation(informative, yes, tied, directions)


def _jointly(dummies: EffectDummies, signs: Array) -> tuple[Array, Array] | None:
    """Some separated rows and their direction, or None if there are none.

    `signs` (rows,) is 1 for a yes, -1 for a no, and 0 for a row whose index must stay finite. The
    logit of (1 + signs) / 2 on the dummies D is maximised until a step proves one of the two
    alternatives of Stiemke's theorem. Either some residuals with these signs are orthogonal to D,
    and no row is separated; or some effects move rows towards their outcomes, and none away.
    """
    factor_dummies = dummies.matrix
    outcome = (1 + signs) / 2
    effects = np.zeros(factor_dummies.width)
    index = np.zeros(len(signs))

    def loglike(index: Array) -> float:
        return float(outcome @ index - np.logaddexp(0, index).sum())

    for _ in range(_MOST_STEPS):
        chance = expit(index)
        step = dummies.solver(chance * expit(-index))((outcome - chance) @ factor_dummies)
        moves = factor_dummies @ step
        # A row's residual after the step is its present one times 1 less this.
        if (signs * moves * expit(signs * index)).max() < 0.5:
            return None
        reached = loglike(index)
        length = next((t for t in _LENGTHS if loglike(index + t * moves) >= reached), 0.0)
        effects += length * step
        index += length * moves
        if separated := _separating(dummies, signs, effects, signs * index > _SUSPECT_INDEX):
            return separated
    return None


def _separating(
    dummies: EffectDummies, signs: Array, effects: Array, suspects: Array
) -> tuple[Array, Array] | None:
    """The part of `effects` that moves only `suspects`, if it moves none away from its outcome."""
    factor_dummies = dummies.matrix
    while suspects.any():
        held = 1.0 * ~suspects
        solve = dummies.solver(held)
        for _ in range(2):
            effects = effects - solve((held * (factor_dummies @ effects)) @ factor_dummies)
        moves = signs * (factor_dummies @ effects)
        if (moves[suspects] > _CLEAR_MOVE).all():
            return suspects, effects / moves[suspects].min()
        suspects = suspects & (moves > _CLEAR_MOVE)
    return None


def _between(
    dummies: EffectDummies, i: int, j: int, rows: Array, yes: Array, tied: bool
) -> tuple[Array, Array]:
    """A mask of the `rows` that factors i and j separate, and the direction of the effects.

    If i == j, the factor is paired with a constant.
    """
    size = dummies.matrix.width + 1
    a = dummies.factors[i].codes[rows] + dummies.columns[i].start
    b = dummies.factors[j].codes[rows] + dummies.columns[j].start if i != j else size - 1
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
    # Each edge between components must go down, so a component lies below all that point to it.
    depth = np.zeros(count)
    while (late := depth[heads] <= depth[tails]).any():
        np.maximum.at(depth, heads[late], depth[tails[late]] + 1)
    anchor = component[-1] if i == j else np.bincount(component).argmax()
    height = depth[anchor] - depth[component]
    direction = np.zeros(size - 1)
    direction[dummies.columns[j]] = -height[dummies.columns[j]]
    direction[dummies.columns[i]] = height[dummies.columns[i]]
    return separated, direction
