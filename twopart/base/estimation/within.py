"""Maximising an index likelihood over its coefficients and its absorbed effects at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from twopart.base.estimation.likelihood import IndexTerms
from twopart.base.numerics.dummy_solver import EffectDummies, reciprocal
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum, newton_step
from twopart.base.numerics.threads import by_row
from twopart.base.types import Array

_TOLERANCE = 1e-12  # as in `maximize`
_DRIFT = 1e-8  # how far the reported parameters' index may be from the one that was maximised
_LARGE = 50_000  # rows from which a Hessian is worth reusing
_STALE = 0.04  # the share by which the rows' curvatures may have moved since


@dataclass(frozen=True)
class Step:
    """A change in the coefficients and the effects."""

    coefficients: Array
    effects: Array


class _NormalEquations:
    """The weighted normal equations of the regressors and the effects, ready to be solved."""

    def __init__(self, x: Matrix, dummies: EffectDummies, hessian_weights: Array) -> None:
        self.x = x
        self.dummies = dummies
        self.hessian_weights = hessian_weights
        self.solve = dummies.solver(hessian_weights)
        sums = dummies.sums(x, hessian_weights)
        self.fits = self.solve(sums)
        explained = sums.T @ self.fits
        self.hessian = (explained + explained.T) / 2 - x.gram(hessian_weights)
        self.concave = newton_step(np.zeros(x.width), self.hessian)[1]

    def is_near(self, hessian_weights: Array) -> bool:
        return bool(
            np.abs(hessian_weights - self.hessian_weights).sum()
            < _STALE * self.hessian_weights.sum()
        )

    def step(self, scores: Array, hessian_weights: Array) -> tuple[Step, Array]:
        """Newton's step, and how it moves each row's index.

        The largest factor's levels have the fewest rows, so their curvature changes most. They are
        always solved at the current `hessian_weights`; the rest may be at an earlier one.
        """
        finest = self.dummies.largest
        level_scores = finest.total(scores)
        inverse = reciprocal(finest.total(hessian_weights))
        scores = scores - hessian_weights * finest.times(level_scores * inverse)
        sums = scores @ self.dummies.matrix
        coefficients = newton_step(scores @ self.x - sums @ self.fits, self.hessian)[0]
        effects = self.solve(sums) - self.fits @ coefficients
        moves = self.x @ coefficients + self.dummies.matrix @ effects
        rest = (level_scores - finest.total(hessian_weights * moves)) * inverse
        effects[self.solve.first] += rest
        return Step(coefficients, effects), moves + finest.times(rest)


@dataclass(frozen=True)
class WithinLikelihood:
    """The weighted sum of `index_terms` at the index x @ coefficients + effects + offset.

    `information` gives minus the expected second derivative, for a likelihood that is not concave
    in every row. No step moves an index further than `reach`.
    """

    index_terms: IndexTerms
    outcome: Array
    x: Matrix
    dummies: EffectDummies
    weights: Array
    offset: Array | float = 0.0
    information: Callable[[Array], Array | None] | None = None
    reach: float = np.inf

    def _index(self, coefficients: Array, effects: Array) -> Array:
        return self.x @ coefficients + self.dummies.matrix @ effects + self.offset

    def _terms(self, index: Array) -> tuple[float, Array, Array]:
        value, scores, curvature = by_row(self.index_terms, self.outcome, index)
        return float(self.weights @ value), self.weights * scores, -self.weights * curvature

    def _normal(self, index: Array, hessian_weights: Array, near: bool) -> _NormalEquations:
        """Newton's equations; or Fisher's, where those of convex rows are not safe."""
        if self.information is None or hessian_weights.min(initial=0.0) >= 0:
            return _NormalEquations(self.x, self.dummies, hessian_weights)
        if near and ((hessian_weights @ self.dummies.matrix) >= 0).all():
            normal = _NormalEquations(self.x, self.dummies, hessian_weights)
            if normal.concave:
                return normal
        expected = self.information(index)
        return _NormalEquations(
            self.x,
            self.dummies,
            np.abs(hessian_weights) if expected is None else self.weights * expected,
        )

    def fitted_to(self, target: Array) -> Step:
        """The coefficients and effects whose index is nearest to `target`, by least squares."""
        normal = _NormalEquations(self.x, self.dummies, self.weights)
        return normal.step(self.weights * (target - self.offset), self.weights)[0]

    def holding(self, coefficients: Array) -> WithinLikelihood:
        """The likelihood of the effects alone."""
        return replace(self, x=self.x.select([]), offset=self.offset + self.x @ coefficients)

    def maximize(self, start: Step | None, maxiter: int) -> tuple[Optimum, Array]:
        """The coefficients and the effects, by steps that are halved when they lose ground."""
        start = start or Step(np.zeros(self.x.width), np.zeros(self.dummies.matrix.width))
        coefficients = start.coefficients
        effects = start.effects
        index = self._index(coefficients, effects)
        gain = np.inf
        normal = None
        age = 0
        with np.errstate(all="ignore"):
            value, scores, hessian_weights = self._terms(index)
            for iteration in range(maxiter + 1):
                if not np.isfinite(value + scores.sum() + hessian_weights.sum()):
                    break
                age += 1
                if (
                    normal is None
                    or len(index) < _LARGE
                    or age > 5
                    or not normal.is_near(hessian_weights)
                ):
                    normal = self._normal(index, hessian_weights, near=gain < 1)
                    age = 0
                step, moves = normal.step(
                    scores, hessian_weights if age else normal.hessian_weights
                )
                gain = float(scores @ moves)
                if gain < _TOLERANCE:
                    coefficients = coefficients + step.coefficients
                    effects = effects + step.effects
                    # The steps have updated the index apart from the parameters that are reported.
                    drift = np.abs(self._index(coefficients, effects) - index - moves).max()
                    agree = drift <= _DRIFT * max(np.abs(index).max(), 1.0)
                    converged = bool(normal.concave and gain > -_TOLERANCE and agree)
                    optimum = self._optimum(coefficients, value, iteration)
                    return replace(optimum, converged=converged), effects
                if iteration == maxiter:
                    break
                least = value - 1e-13 * (abs(value) + 1)
                for length in min(1.0, self.reach / np.abs(moves).max()) * 0.5 ** np.arange(50):
                    value, scores, hessian_weights = self._terms(trial := index + length * moves)
                    if value >= least + 1e-4 * length * gain:
                        break
                else:
                    break
                index = trial
                coefficients = coefficients + length * step.coefficients
                effects = effects + length * step.effects
        return self._optimum(coefficients, value, iteration), effects

    @staticmethod
    def _optimum(coefficients: Array, value: float, iterations: int) -> Optimum:
        return Optimum(coefficients, value, False, iterations, np.zeros(len(coefficients), bool))
