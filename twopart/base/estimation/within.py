"""Newton's method for one equation's coefficients, scalars and absorbed effects at once.

The index is X b + D a + offset, where X is (n, k) and D holds the dummies of L levels. Let s be the
rows' scores in the index, and H the diagonal matrix of their Hessian weights, which are minus the
second derivatives. Newton's step solves the weighted normal equations

    [X'HX  X'HD] [db]   [X's]
    [D'HX  D'HD] [da] = [D's].

With F = (D'HD)^-1 D'HX, the Frisch-Waugh-Lovell theorem gives

    db = (X'HX - X'HD F)^-1 (X's - F'D's),    da = (D'HD)^-1 D's - F db.

A family's m scalars, such as sigma, follow b, and add m rows and columns to X'HX and m to D'HX.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from twopart.base.estimation.likelihood import RowFunction, Terms, row_terms
from twopart.base.numerics.dummy_solver import EffectDummies, reciprocal
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum, newton_step
from twopart.base.types import Array

_TOLERANCE = 1e-12  # as in `maximize`
_DRIFT = 1e-8  # how far the reported parameters' index may be from the one that was maximized
_LARGE = 50_000  # rows from which a Hessian is worth reusing
_STALE = 0.04  # the share by which the Hessian weights may have moved since


class Step(NamedTuple):
    """A point, or a change in it: the coefficients and scalars (k + m), and the effects (L)."""

    params: Array
    effects: Array


class Derivatives(NamedTuple):
    """The weighted log-likelihood, and its derivatives at one point.

    `scores` and `hessian_weights` are (n,), and `scalar_scores` is (m,). `cross` (n, m) is minus
    the second derivative in the index and each scalar, and `scalar_block` (m, m) in two scalars.
    """

    value: float
    scores: Array
    hessian_weights: Array
    scalar_scores: Array
    cross: Array
    scalar_block: Array

    @classmethod
    def at(
        cls, function: RowFunction, y: Array, weights: Array, index: Array, scalars: Array
    ) -> Derivatives:
        """The value is NaN unless every scalar is positive."""
        value, first, second = row_terms(function, y, [index, *_repeated(scalars, y)])
        cross = np.zeros((len(y), len(scalars)))
        block = np.zeros((len(scalars), len(scalars)))
        for pair, values in second.items():
            low, high = sorted(pair)
            if low:
                block[low - 1, high - 1] = block[high - 1, low - 1] = -weights @ values
            elif high:
                cross[:, high - 1] = -weights * values
        total = float(weights @ value) if (scalars > 0).all() else np.nan
        in_scalars = np.array([weights @ scores for scores in first[1:]])
        return cls(total, weights * first[0], -weights * second[0, 0], in_scalars, cross, block)

    def sums(self, x: Matrix, dummies: EffectDummies) -> tuple[Array, Array]:
        """X'HX and D'HX, with the scalars' rows and columns. Those of several partitions add up."""
        gram, by_level = x.gram(self.hessian_weights), dummies.sums(x, self.hessian_weights)
        if not len(self.scalar_scores):
            return gram, by_level
        across = np.array([column @ x for column in self.cross.T])
        gram = np.block([[gram, across.T], [across, self.scalar_block]])
        return gram, np.column_stack([by_level, *(c @ dummies.matrix for c in self.cross.T)])


class NormalEquations:
    """The module's equations, from `gram` = X'HX, `by_level` = D'HX and the `hessian_weights`."""

    def __init__(
        self, dummies: EffectDummies, gram: Array, by_level: Array, hessian_weights: Array
    ) -> None:
        self.by_level = by_level
        self.hessian_weights = hessian_weights
        self.solve = dummies.solver(hessian_weights)  # multiplies by (D'HD)^-1
        self.fits = self.solve(by_level)  # F
        explained = by_level.T @ self.fits
        self.hessian = (explained + explained.T) / 2 - gram
        self.concave = newton_step(np.zeros(len(gram)), self.hessian)[1]

    def step(self, gradient: Array, level_scores: Array) -> Step:
        """db and da, from the `gradient` X's and the `level_scores` D's."""
        params = newton_step(gradient - level_scores @ self.fits, self.hessian)[0]
        return Step(params, self.solve(level_scores) - self.fits @ params)


@dataclass(frozen=True)
class WithinLikelihood:
    """The weighted sum of the terms that `function` gives at the index X b + D a + offset.

    `information` gives minus the expected second derivative, for a likelihood that is not concave
    in every row. No step moves an index further than `reach`.
    """

    function: RowFunction
    outcome: Array
    x: Matrix
    dummies: EffectDummies
    weights: Array
    offset: Array | float = 0.0
    information: Callable[[Array], Array | None] | None = None
    reach: float = np.inf

    def _linear(self, point: Step) -> Array:
        return self.x @ point.params[: self.x.width] + self.dummies.matrix @ point.effects

    def _derivatives(self, index: Array, params: Array) -> Derivatives:
        scalars = params[self.x.width :]
        return Derivatives.at(self.function, self.outcome, self.weights, index, scalars)

    def _equations(self, rows: Derivatives) -> NormalEquations:
        return NormalEquations(self.dummies, *rows.sums(self.x, self.dummies), rows.hessian_weights)

    def _safe_equations(self, index: Array, rows: Derivatives, near: bool) -> NormalEquations:
        """Newton's equations; or those of Fisher scoring, if some Hessian weights are negative."""
        observed = rows.hessian_weights
        if self.information is None or observed.min(initial=0.0) >= 0:
            return self._equations(rows)
        if near and ((observed @ self.dummies.matrix) >= 0).all():
            equations = self._equations(rows)
            if equations.concave:
                return equations
        return self._equations(scoring(rows, self.weights, self.information(index)))

    def _step(
        self, equations: NormalEquations, rows: Derivatives, hessian_weights: Array
    ) -> tuple[Step, Array]:
        """Newton's step, and how it moves each row's index.

        The `equations` may be those of an earlier iteration. The factor with the most levels has
        the fewest rows in each, so its Hessian changes most. Its levels are therefore solved at the
        current `hessian_weights`, before the joint step and again after it.
        """
        finest, levels, width = self.dummies.largest, equations.solve.first, self.x.width
        level_scores = finest.total(rows.scores)
        inverse = reciprocal(finest.total(hessian_weights))
        before = finest.times(level_scores * inverse)
        scores = rows.scores - hessian_weights * before
        gradient = np.append(scores @ self.x, rows.scalar_scores - before @ rows.cross)
        step = equations.step(gradient, scores @ self.dummies.matrix)
        moves = self._linear(step)
        level_scores -= equations.by_level[levels, width:] @ step.params[width:]
        after = (level_scores - finest.total(hessian_weights * moves)) * inverse
        step.effects[levels] += after
        return step, moves + finest.times(after)

    def fitted_to(self, target: Array) -> Step:
        """The coefficients and effects whose index is nearest to `target`, by least squares."""
        scores = self.weights * (target - self.offset)
        no_scalars = np.empty(0), np.empty((len(target), 0)), np.empty((0, 0))
        rows = Derivatives(0.0, scores, self.weights, *no_scalars)
        return self._step(self._equations(rows), rows, self.weights)[0]

    def holding(self, params: Array) -> WithinLikelihood:
        """The likelihood of the effects alone, given the coefficients and scalars."""
        coefficients, scalars = np.split(params, [self.x.width])
        function = partial(_given, self.function, scalars)
        offset = self.offset + self.x @ coefficients
        return replace(self, function=function, x=self.x.select([]), offset=offset)

    def maximize(self, start: Step, maxiter: int) -> tuple[Optimum, Array]:
        """The maximum and its effects. A step is halved until the likelihood rises."""
        params, effects = start
        width = self.x.width
        index = self._linear(start) + self.offset
        reusable = len(index) >= _LARGE and len(params) == width
        gain = np.inf  # twice the rise that the step predicts
        equations = None
        age = 0
        converged = False
        with np.errstate(all="ignore"):
            rows = self._derivatives(index, params)
            for iteration in range(maxiter + 1):
                current = rows.hessian_weights
                if not np.isfinite(rows.value + rows.scores.sum() + current.sum()):
                    break
                age += 1
                if not (equations and reusable and age <= 5 and _is_near(equations, current)):
                    equations = self._safe_equations(index, rows, near=gain < 1)
                    current, age = equations.hessian_weights, 0
                step, moves = self._step(equations, rows, current)
                gain = float(rows.scores @ moves + rows.scalar_scores @ step.params[width:])
                if gain < _TOLERANCE:
                    params, effects = params + step.params, effects + step.effects
                    # The steps have updated the index apart from the parameters that are reported.
                    reported = self._linear(Step(params, effects)) + self.offset
                    drift = np.abs(reported - index - moves).max()
                    agree = drift <= _DRIFT * max(np.abs(index).max(), 1.0)
                    converged = bool(equations.concave and gain > -_TOLERANCE and agree)
                    break
                if iteration == maxiter:
                    break
                least = rows.value - 1e-13 * (abs(rows.value) + 1)
                for length in min(1.0, self.reach / np.abs(moves).max()) * 0.5 ** np.arange(50):
                    trial = index + length * moves
                    rows = self._derivatives(trial, params + length * step.params)
                    if rows.value >= least + 1e-4 * length * gain:
                        break
                else:
                    break
                index = trial
                params, effects = params + length * step.params, effects + length * step.effects
        at_bound = np.zeros(len(params), bool)
        return Optimum(params, rows.value, converged, iteration, at_bound), effects


def scoring(rows: Derivatives, weights: Array, expected: Array | None) -> Derivatives:
    """The derivatives with the `expected` information as Hessian weights, or else their sizes."""
    positive = np.abs(rows.hessian_weights) if expected is None else weights * expected
    return Derivatives(rows.value, rows.scores, positive, *rows[3:])


def _is_near(equations: NormalEquations, hessian_weights: Array) -> bool:
    earlier = equations.hessian_weights
    return bool(np.abs(hessian_weights - earlier).sum() < _STALE * earlier.sum())


def _repeated(scalars: Array, y: Array) -> list[Array]:
    return [np.full(len(y), scalar) for scalar in scalars]


def _given(function: RowFunction, scalars: Array, y: Array, index: Array) -> Terms:
    value, first, second = function(y, index, *_repeated(scalars, y))
    return Terms.of_one_index(value, first[0], second[0, 0])
