"""Newton's method for log-likelihoods, indifferent to the units of the parameters."""

from __future__ import annotations

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from twopart.base.numerics.linalg import unit_scale
from twopart.base.types import Array


class Direction(NamedTuple):
    """What `newton_step` gives, from an objective that solves its own Newton equations."""

    step: Array
    concave: bool


Objective = Callable[[Array], tuple[float, Array, Array]]
Evaluation = tuple[float, Array, Array | Direction]


@dataclass(frozen=True)
class Optimum:
    """Where a search stopped. `at_bound` marks the parameters that are held on a bound."""

    params: Array
    value: float
    converged: bool
    iterations: int
    at_bound: Array


def may_have_diverged(optimum: Optimum) -> bool:
    """Whether a search has run long enough for a coefficient to be on its way to infinity."""
    return optimum.converged or optimum.iterations >= 15


def newton_step(gradient: Array, hessian: Array) -> tuple[Array, bool]:
    """The step (-H)^-1 g, for g (k,) and H (k, k), and whether H is negative definite.

    If it is not, the rescaled -H takes the absolute values of its eigenvalues, so the step ascends.
    """
    if not len(gradient):
        return gradient, True
    scale = unit_scale(hessian)
    values, vectors = np.linalg.eigh(-hessian / np.outer(scale, scale))
    concave = bool(values[0] > 1e-14)
    if not concave:
        values = np.maximum(np.abs(values), 1e-10)
    return vectors @ (vectors.T @ (gradient / scale) / values) / scale, concave


def maximize(
    objective: Objective,
    start: Array,
    *,
    maxiter: int = 100,
    tol: float = 1e-12,
    lower: Array | None = None,
    upper: Array | None = None,
    callback: Callable[[Array, float], None] | None = None,
    foresee: bool = False,
) -> Optimum:
    """Maximise a log-likelihood, given as params -> (value, gradient, Hessian).

    The search has converged when the Hessian is negative definite and g' (-H)^-1 g < `tol`, that
    is, when the remaining step is under sqrt(tol) standard errors in every direction. The
    objective may return a value that is not finite to reject a point. With `foresee` it does not
    evaluate the last point if quadratic convergence predicts that it meets the criterion.
    """
    search = ascent(start, maxiter, tol, lower, upper, callback, tol * foresee)
    point = next(search)
    while True:
        with np.errstate(all="ignore"):
            evaluation = objective(point)
        try:
            point = search.send(evaluation)
        except StopIteration as end:
            return end.value


def ascent(
    start: Array,
    maxiter: int,
    tol: float,
    lower: Array | None = None,
    upper: Array | None = None,
    callback: Callable[[Array, float], None] | None = None,
    foreseen: float = 0.0,
) -> Generator[Array, Evaluation, Optimum]:
    """The search of `maximize`, which yields each point and is sent its evaluation.

    So several searches can share their passes over the rows. Steps are halved until the Armijo
    condition holds. The gain is g' (-H)^-1 g, and the search ends early if the next one, predicted
    as gain³ / (previous gain)², is under `foreseen`.
    """
    low = np.full(len(start), -np.inf) if lower is None else lower
    high = np.full(len(start), np.inf) if upper is None else upper
    params = np.clip(np.asarray(start, dtype=float), low, high)
    held = np.zeros(len(params), dtype=bool)
    current = _if_finite((yield params))
    if current is None:
        return Optimum(params, -np.inf, False, 0, held)
    before = 0.0
    for iteration in range(maxiter + 1):
        value, gradient, hessian = current
        held = ((params <= low) & (gradient <= 0)) | ((params >= high) & (gradient >= 0))
        if isinstance(hessian, Direction):
            step, concave = hessian
        else:
            step = np.zeros(len(params))
            step[~held], concave = newton_step(gradient[~held], hessian[np.ix_(~held, ~held)])
        gain = float(gradient @ step)
        if gain < tol or (concave and gain < 1e-3 and gain**3 < foreseen * before**2):
            final = np.clip(params + step, low, high) if concave else params
            return Optimum(final, value, concave, iteration, held)
        if iteration == maxiter:
            break
        noise = 1e-13 * (abs(value) + 1)
        for length in 0.5 ** np.arange(50):
            trial = np.clip(params + length * step, low, high)
            current = _if_finite((yield trial))
            wanted = 1e-4 * max(float(gradient @ (trial - params)), 0.0)
            if current is not None and current[0] >= value + wanted - noise:
                break
        else:
            break
        assert current is not None
        params = trial
        before = gain if length == 1 else 0.0
        if callback is not None:
            callback(params, current[0])
    return Optimum(params, value, False, iteration, held)


def converge_from_near(
    objective: Objective,
    gradient: Callable[[Array], Array],
    start: Array,
    hessian: Array,
    *,
    maxiter: int,
    tol: float = 1e-12,
) -> Optimum | None:
    """`maximize` with fewer Hessians, from a good `start` with a rough `hessian`.

    The Hessian is computed again only when it stops shrinking the steps a hundredfold. The result
    is None if the steps do not shrink: the start was not near enough.
    """
    params = start
    value = np.nan
    before = np.inf
    fresh = False
    with np.errstate(all="ignore"):
        for iteration in range(min(maxiter + 1, 8)):
            if fresh:
                value, slope, hessian = objective(params)
            else:
                slope = gradient(params)
            if not (np.isfinite(slope).all() and np.isfinite(hessian).all()):
                return None
            step, concave = newton_step(slope, hessian)
            gain = float(slope @ step)
            if not concave or gain > 0.1 * before:
                return None
            params = params + step
            if iteration > 1 and gain * gain < 0.1 * tol * before:  # what the next step would gain
                return Optimum(params, value, True, iteration, np.zeros(len(params), dtype=bool))
            fresh = not iteration or (not fresh and gain > 1e-4 * before)
            before = gain
    return None


def _if_finite(evaluation: Evaluation) -> Evaluation | None:
    value, gradient, hessian = evaluation
    parts = (value, gradient, hessian.step if isinstance(hessian, Direction) else hessian)
    return evaluation if all(np.isfinite(part).all() for part in parts) else None
