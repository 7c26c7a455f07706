"""The profile of a log-likelihood or log posterior in t = atanh(rho).

The profile at t is the maximum over the other parameters. Given rho that maximum is taken to be
unique, so every local maximum of the whole function is a local maximum of the profile.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from selection.data.parameters import BUT_RHO, DF, RHO
from selection.likelihood.unconstrained import Target
from twopart.base.types import Array

RHO_LIMIT = 0.99999
LIMIT = math.atanh(RHO_LIMIT)
_STEEP = math.log(100)  # far above this log df the likelihood is too flat to leave
_GRID = (0.35, 0.7, 1.1, 1.6, 2.2, 2.9, 3.8)
_EDGE = (4.5, 5.3, LIMIT)  # visited only while the profile is near its maximum


@dataclass(frozen=True)
class ProfilePoint:
    """A point of the profile: the maximum over the other parameters, b, at one t.

    With H the Hessian, `tangent` is db/dt = -H_bb⁻¹ H_bt. `slope` and `curvature` are the profile's
    first and second derivatives, the latter H_tt + H_tb tangent.
    """

    point: Array
    value: float
    slope: float
    curvature: float
    tangent: Array
    root: Array  # lower Cholesky factor of minus the Hessian of everything else
    converged: bool

    @property
    def t(self) -> float:
        return float(self.point[RHO])

    def towards(self, t: float) -> Array:
        """Extrapolate the maximizer to t. It is nearly linear in arcsin(rho)."""
        turn = math.atan(math.sinh(t)) - math.atan(math.sinh(self.t))
        return np.append(self.point[BUT_RHO] + self.tangent * (turn * math.cosh(self.t)), t)


def root_of(information: Array) -> Array:
    """Cholesky factor, with the diagonal inflated as far as it takes."""
    diagonal = np.diag(np.maximum(np.abs(np.diag(information)), 1e-100))
    for ridge in (0.0, *np.logspace(-12, 12, 13)):
        try:
            return np.linalg.cholesky(information + ridge * diagonal)
        except np.linalg.LinAlgError:
            continue
    return np.sqrt(diagonal)


def maximize_given_rho(
    target: Target,
    start: Array,
    *,
    tolerance: float = 1e-3,
    best: float = -math.inf,
    maxiter: int = 60,
) -> ProfilePoint | None:
    """Maximize by Newton's method with t held fixed; None if the start has no likelihood.

    It stops when the predicted gain is at most `tolerance`, or more where the profile is far below
    `best` and only its shape matters. That last step is taken without evaluating it.
    """
    point = start
    current = target(start)
    if not (math.isfinite(current.value) and np.isfinite(current.hessian).all()):
        return None
    for iteration in itertools.count():
        value, gradient, hessian = current
        root = root_of(-hessian[BUT_RHO, BUT_RHO])
        step, tangent = linalg.cho_solve(
            (root, True),
            np.column_stack([gradient[BUT_RHO], hessian[BUT_RHO, RHO]]),
            check_finite=False,
        ).T
        gain = 0.5 * float(gradient[BUT_RHO] @ step)
        if gain <= max(tolerance, 0.02 * (best - value)):
            slope = gradient[RHO] + hessian[RHO, BUT_RHO] @ step
            curvature = hessian[RHO, RHO] + hessian[RHO, BUT_RHO] @ tangent
            point = point + np.append(step, 0)
            return ProfilePoint(point, value + gain, slope, curvature, tangent, root, True)
        for length in 0.4 ** np.arange(25 if iteration < maxiter else 0):
            trial = point + length * np.append(step, 0)
            current = target(trial)
            if current.value > value and np.isfinite(current.hessian).all():
                point = trial
                break
        else:
            break
    curvature = hessian[RHO, RHO] + hessian[RHO, BUT_RHO] @ tangent
    return ProfilePoint(point, value, gradient[RHO], curvature, tangent, root, gain < 1e-6)


def move(
    target: Target,
    known: list[ProfilePoint],
    t: float,
    *,
    tolerance: float = 1e-3,
    best: float = -math.inf,
) -> ProfilePoint:
    """The profile's point at t, starting from the nearest known one."""
    near = min(known, key=lambda p: abs(p.t - t))
    while abs(t - near.t) > 1.0:
        near = move(target, [near], near.t + math.copysign(0.7, t - near.t), best=best)
    for start in (near.towards(t), np.append(near.point[BUT_RHO], t)):
        if target.likelihood.layout.student:
            start[DF] = min(start[DF], _STEEP)
        settled = maximize_given_rho(target, start, tolerance=tolerance, best=best)
        if settled is not None:
            return settled
    nowhere = np.append(near.point[BUT_RHO], t)
    return ProfilePoint(nowhere, -math.inf, near.t - t, 0.0, 0 * near.tangent, near.root, False)


def origin_of(target: Target, start: Array) -> ProfilePoint:
    """The profile's point at the t of `start`."""
    origin = maximize_given_rho(target, start, tolerance=1e-4)
    if origin is None:
        raise FloatingPointError("The likelihood overflows. Rescale the largest variables.")
    return origin


def scan(target: Target, start: Array) -> list[ProfilePoint]:
    """Points of the profile across the whole range of rho, in order; `start` has t = 0."""
    origin = origin_of(target, start)
    points = [origin]
    best = origin.value
    for sign in (1, -1) if origin.slope > 0 else (-1, 1):
        last = origin
        for size in (*_GRID, *_EDGE):
            if size in _EDGE and last.value + 4 * max(sign * last.slope, 0) < best - 8:
                break
            last = move(target, [last], sign * size, best=best)
            if not math.isfinite(last.value):
                break
            points.append(last)
            best = max(best, last.value)
    return sorted(points, key=lambda p: p.t)


def profile_maxima(target: Target, points: list[ProfilePoint]) -> list[ProfilePoint]:
    """A point close to each maximum that lies between two points of a scan."""
    return [
        _profile_maximum(target, left, right)
        for left, right in itertools.pairwise(points)
        if left.slope > 0 >= right.slope
    ]


def _profile_maximum(target: Target, left: ProfilePoint, right: ProfilePoint) -> ProfilePoint:
    """Newton's method on the profile's derivative, kept inside the bracket."""
    here = max(left, right, key=lambda p: p.value)
    for _ in range(30):
        t = here.t - here.slope / here.curvature if here.curvature < 0 else math.inf
        if not left.t <= t <= right.t:
            t = (left.t + right.t) / 2
        here = move(target, [left, right], t)
        if abs(here.slope) < -0.01 * here.curvature or right.t - left.t < 1e-4:
            break
        left, right = (here, right) if here.slope > 0 else (left, here)
    return here
