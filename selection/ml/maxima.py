"""The maxima of the likelihood, and the profile interval for rho."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import optimize

from selection.data.parameters import BUT_RHO, DF, DF_LIMIT, RHO
from selection.likelihood.unconstrained import Target, first_guess
from selection.ml.profile import (
    LIMIT,
    ProfilePoint,
    maximize_given_rho,
    move,
    origin_of,
    profile_maxima,
    scan,
)
from twopart.base.numerics.optimize import Optimum, maximize
from twopart.base.types import Array

_TOL = 1e-9  # above the rounding of small probabilities; one more Newton step follows
_TIE = 1e-5  # a maximum this close in log-likelihood to the boundary is taken to lie on it
_PLAUSIBLE = 2.0  # a lower maximum near the boundary is reported only within this of the highest


def _ceiling(target: Target) -> Array:
    """The upper bounds of a working point."""
    layout = target.likelihood.layout
    upper = np.append(np.full(layout.size - 1, np.inf), LIMIT)
    if layout.student:
        upper[DF] = math.log(DF_LIMIT)
    return upper


def holding_rho(target: Target, point: Array, maxiter: int) -> Optimum:
    """The maximum with t held where it is in `point`."""

    def objective(rest: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = target(np.append(rest, point[RHO]))
        return value, gradient[BUT_RHO], hessian[BUT_RHO, BUT_RHO]

    upper = _ceiling(target)[BUT_RHO]
    optimum = maximize(objective, point[BUT_RHO], maxiter=maxiter, tol=_TOL, upper=upper)
    held = np.append(optimum.at_bound, True)
    return replace(optimum, params=np.append(optimum.params, point[RHO]), at_bound=held)


def at_rho(target: Target, start: Array, rho: float, maxiter: int) -> Optimum:
    """The maximum with rho held, reached along the profile from the working point `start`."""
    near = move(target, [origin_of(target, start)], math.atanh(rho))
    return holding_rho(target, near.point, maxiter)


def local_maximum(target: Target, start: Array, maxiter: int) -> Optimum:
    """The maximum that Newton's method reaches from `start`, in working coordinates."""
    lower = np.append(np.full(len(start) - 1, -np.inf), -LIMIT)
    optimum = maximize(
        target, start, maxiter=maxiter, tol=_TOL, lower=lower, upper=_ceiling(target)
    )
    if abs(optimum.params[RHO]) > 2 and not optimum.at_bound[RHO] and optimum.iterations < maxiter:
        # Towards |rho| = 1 the likelihood can level off, so that the search stops short.
        here = maximize_given_rho(target, optimum.params)
        if here is not None:
            edge = move(target, [here], math.copysign(LIMIT, here.t), tolerance=1e-7)
            if abs(edge.value - optimum.value) < _TIE:
                return holding_rho(target, edge.point, maxiter)
    return optimum


def _apart(ridge: list[ProfilePoint], lower: Optimum, higher: Optimum) -> bool:
    """Whether the profile likelihood dips between two maxima, so that they are distinct."""
    left, right = sorted((lower.params[RHO], higher.params[RHO]))
    return any(left < p.t < right and p.value < higher.value - 0.05 for p in ridge)


def all_maxima(target: Target, origin: Array, maxiter: int) -> list[Optimum]:
    """Every maximum that a scan of the profile in rho finds, the highest first."""
    ridge = scan(target, origin)
    optima = [
        local_maximum(target, maximum.point, maxiter) for maximum in profile_maxima(target, ridge)
    ]
    for end in (ridge[0], ridge[-1]):
        if end.slope * end.t >= 0 and abs(end.t) == LIMIT:
            optima.append(holding_rho(target, end.point, maxiter))
    highest = max(ridge, key=lambda p: p.value)
    if all(optimum.value < highest.value - 0.01 for optimum in optima):
        optima.append(local_maximum(target, highest.point, maxiter))
    optima.sort(key=lambda optimum: -optimum.value)
    distinct = optima[:1]
    for other in optima[1:]:
        t = other.params[RHO]
        # The profile is nearly flat by the boundary, and its small local maxima are not reported.
        minor = abs(t) > 3.5 or (abs(t) > 2.6 and other.value < optima[0].value - _PLAUSIBLE)
        same = not all(_apart(ridge, other, higher) for higher in distinct)
        if other.converged and not minor and not same:
            distinct.append(other)
    return distinct


def profile_through(target: Target, estimate: Array) -> list[ProfilePoint]:
    """A scan of the profile that includes the estimate and every other local maximum."""
    ridge = scan(target, first_guess(target.likelihood))
    at_estimate = maximize_given_rho(target, estimate)
    return sorted(
        ridge + profile_maxima(target, ridge) + ([at_estimate] if at_estimate else []),
        key=lambda p: p.t,
    )


def interval(target: Target, ridge: list[ProfilePoint], height: float) -> tuple[float, float, bool]:
    """The least and greatest rho whose profile reaches `height`, and whether all between do."""
    inside = [j for j, point in enumerate(ridge) if point.value >= height]

    def excess(t: float) -> float:
        return max(move(target, ridge, t, tolerance=1e-8).value - height, -1e9)

    def endpoint(j: int, direction: int) -> float:
        while 0 <= j + direction < len(ridge):
            if excess(ridge[j + direction].t) < 0:
                if excess(ridge[j].t) <= 0:
                    return math.tanh(ridge[j].t)
                ends = ridge[j].t, ridge[j + direction].t
                return math.tanh(optimize.brentq(excess, *ends, xtol=1e-7))
            j += direction
        return float(direction)

    return endpoint(inside[0], -1), endpoint(inside[-1], 1), len(inside) > inside[-1] - inside[0]
