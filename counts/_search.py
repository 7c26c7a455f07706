"""Find the maximum of the likelihood, which may lie on a boundary or be one of several.

Each kind of heterogeneity starts from the fits of the kinds nested in it, and is kept only if it
does better than they do. Otherwise its extra parameters stay at zero.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from counts._heterogeneity import KINDS, Shocks
from counts._objective import Objective
from twopart.base.linalg import Array
from twopart.base.optimize import maximize

LIMITS = {"sigma2_u": 1000.0, "sigma2_v": 20.0, "tau": 20.0}  # the search goes no further
LEAST_SHAPE = 0.01  # of v^tau times the density of v, as a share of delta; at 0, E[u] is infinite
SMALL_SAMPLE = 5_000  # up to this many transitions of small counts, every start is tried
PILOT = 2_500  # transitions in the part of a large sample that gives the start
_GAIN = 1e-6  # a wider kind must raise the log-likelihood by this much
_TRIAL_STEPS = 15  # an ascent that is still behind after this many is given up
_NESTED = {
    "none": (),
    "entry": ("none",),
    "exit": ("none",),
    "independent": ("entry", "exit"),
    "correlated": ("independent",),
}


@dataclass(frozen=True)
class Point:
    """Coefficients and shocks; after an ascent, also their log-likelihood."""

    coefficients: Array
    shocks: Shocks
    value: float = -np.inf
    converged: bool = False

    def params(self, kind: str) -> Array:
        return np.append(self.coefficients, [getattr(self.shocks, name) for name in KINDS[kind]])

    def interior(self, kind: str) -> bool:
        """Whether the ascent converged with no shock parameter on a bound."""
        shares = [abs(getattr(self.shocks, name)) / LIMITS[name] for name in KINDS[kind]]
        return self.converged and all(0 < share < 0.999 for share in shares)

    def with_shocks(self, **values: float) -> Point:
        return Point(self.coefficients, replace(self.shocks, **values))


class Search:
    """One search. `iterations` counts the Newton steps of all its ascents."""

    def __init__(
        self, objective: Objective, maxiter: int, report: Callable[[str, float], None] | None = None
    ) -> None:
        self.objective, self.basis = objective.whitened()
        if not objective.weights.all():  # a bootstrap replicate
            self.objective = self.objective.take(np.flatnonzero(objective.weights))
        self.maxiter, self.report = maxiter, report
        self.iterations = 0
        self._fits: dict[str, Point] = {}
        size = objective.counts + objective.previous
        self._cost = 1.0 + float(np.sqrt(size).mean()) / 50.0  # of a transition, roughly
        self._small = len(size) * self._cost <= SMALL_SAMPLE
        self._knee = 1.0 / (1.0 + 0.05 * size.mean())  # about where a variance starts to matter
        # The log-likelihood's rounding error grows with the counts; a gain below it cannot be seen.
        self._tolerance = 1e-8 + 5e-14 * float(np.linalg.norm(size))

    def run(self, kind: str, start: Array | None = None) -> Array:
        """The best parameters of one kind, from `start` or else from starts of its own."""
        laguerre = self.objective.laguerre and "sigma2_v" in KINDS[kind]
        if start is None:
            best = self._fit(kind)
        else:
            coefficients = np.linalg.solve(self.basis, start[: len(self.basis)])
            best = Point(coefficients, replace(self.objective, kind=kind).shocks(start))
        if start is not None or laguerre:
            best = self._ascend(kind, best, laguerre)
        if not best.shocks.exit_varies:
            best = best.with_shocks(sigma2_v=0.0, tau=0.0)
        return replace(best, coefficients=self.basis @ best.coefficients).params(kind)

    def _fit(self, kind: str) -> Point:
        if kind not in self._fits:
            self._fits[kind] = self._quick(kind) or self._thorough(kind)
        return self._fits[kind]

    def _quick(self, kind: str) -> Point | None:
        """In a large sample, climb from the fit to a part of it, and keep an interior summit."""
        size = len(self.objective.counts)
        if self._small or kind == "none":
            return None
        # Multiples of the golden ratio spread evenly without falling in step with the panel.
        share = max(PILOT / self._cost, 300.0) / size
        rows = np.flatnonzero(np.arange(size) * 0.6180339887498949 % 1.0 < share)
        pilot = copy.copy(self)
        pilot.objective, pilot.report = self.objective.take(rows), None
        start = self._guess(0.3).with_shocks(**{v: 0.2 for v in KINDS[kind] if v != "tau"})
        rough = pilot._ascend(kind, start, maxiter=_TRIAL_STEPS)
        moved = self.objective.log_rates(rough.coefficients - start.coefficients)
        if rough.interior(kind) and np.abs(moved).max() < 6.0:  # a rare dummy can run away
            start = rough
        found = self._ascend(kind, start)
        return found if found.interior(kind) else None

    def _thorough(self, kind: str) -> Point:
        nested = max((self._fit(k) for k in _NESTED[kind]), key=lambda p: p.value, default=None)
        best = None
        for start in self._starts(kind):
            rival = max((p.value for p in (best, nested) if p is not None), default=-np.inf)
            found = self._ascend(kind, start, maxiter=_TRIAL_STEPS)
            if not found.converged and found.value > rival - 0.01 and self.maxiter > _TRIAL_STEPS:
                found = self._ascend(kind, found, maxiter=self.maxiter - _TRIAL_STEPS)
            if best is None or found.value + _GAIN * found.converged > best.value + _GAIN:
                best = found
        assert best is not None
        if nested is None or best.value > nested.value + _GAIN:
            return best
        if best.value < nested.value - _GAIN:  # a lower summit: try from the nested fit itself
            best = self._ascend(kind, nested)
        return best if best.value > nested.value + _GAIN else nested

    def _starts(self, kind: str) -> list[Point]:
        if kind == "none":
            return [self._guess(1.0), self._guess(0.1)][: 1 + self._small]
        if kind == "entry":
            return [self._guess(turnover).with_shocks(sigma2_u=0.3) for turnover in (0.5, 0.05)]
        if kind == "exit":
            return [self._guess(turnover).with_shocks(sigma2_v=0.3) for turnover in (0.5, 0.05)]
        if kind == "independent":
            fresh = self._guess(0.2).with_shocks(sigma2_u=0.3, sigma2_v=0.3)
            return [self._split_variance(self._fit("entry")), fresh]
        nested = self._fit("independent")
        if nested.interior("independent"):
            return [nested, nested.with_shocks(tau=1.0)]
        middle = self._split_variance(nested)
        return [
            middle.with_shocks(tau=tau) for tau in (1.0, -0.3 / max(middle.shocks.sigma2_v, 0.3))
        ]

    def _split_variance(self, point: Point) -> Point:
        """The point with its overdispersion shared between the two shocks."""
        total = point.shocks.sigma2_u + point.shocks.sigma2_v
        share = float(np.clip(0.5 * total, 0.1 * self._knee, 1.0))
        return point.with_shocks(sigma2_u=share, sigma2_v=share)

    def _guess(self, turnover: float) -> Point:
        """Rates under which Poisson noise explains the share `turnover` of the squared changes."""
        o = self.objective
        size, change = (o.counts + o.previous) * o.elapsed, o.counts - o.previous
        rate = turnover * np.clip((o.weights @ change**2.0) / (o.weights @ size), 1e-3, 1.0)
        rate = min(rate, 2.0 / o.elapsed.mean())
        entry = o.x @ o.x.T.dot(np.log(0.5 + 0.5 * (o.counts + o.previous))) / len(o.x)
        needed = max(o.weights @ (change + rate * size / 2), o.weights @ np.maximum(change, 0), 0.1)
        entry += np.log(needed / (o.weights @ (np.exp(entry) * o.elapsed)))
        coefficients = np.append(entry @ o.x / len(o.x), np.log(rate) * o.z.mean(axis=0))
        return Point(coefficients, Shocks())

    def _ascend(
        self, kind: str, start: Point, laguerre: bool = False, maxiter: int | None = None
    ) -> Point:
        """Newton's method, with each variance on the scale log(1 + variance / knee)."""
        objective = replace(self.objective, kind=kind, laguerre=laguerre)
        n, knee, weights = objective.n_coefficients, self._knee, objective.weights
        variance = np.array([False] * n + [name != "tau" for name in KINDS[kind]])
        upper = np.array([np.inf] * n + [LIMITS[name] for name in KINDS[kind]])
        upper[variance] = np.log1p(upper[variance] / knee)
        accepted = start.params(kind)
        accepted[variance] = np.log1p(accepted[variance] / knee)

        def natural(y: Array) -> Array:
            params = y.copy()
            params[variance] = knee * np.expm1(y[variance])
            return params

        def function(y: Array) -> tuple[float, Array, Array]:
            params, move = natural(y), y - accepted
            shocks = objective.shocks(params)
            too_far = max(np.linalg.norm(move[:n]), np.abs(move[variance]).max(initial=0.0)) > 3.0
            if too_far or 1.0 + shocks.tau * shocks.sigma2_v < LEAST_SHAPE:
                return -np.inf, y, y  # refused without the cost of a pass
            found = objective.evaluate(params)
            slope = np.where(variance, params + knee, 1.0)
            gradient = objective.rows(found.first).total(weights) * slope
            hessian = objective.hessian(found) * np.outer(slope, slope)
            return float(weights @ found.log_p), gradient, hessian + np.diag(gradient * variance)

        def accept(y: Array, value: float) -> None:
            accepted[:] = y
            self.iterations += 1
            if self.report is not None:
                self.report(kind, value)

        optimum = maximize(
            function,
            accepted.copy(),
            maxiter=min(self.maxiter, maxiter or self.maxiter),
            tol=self._tolerance,
            lower=np.where(variance, 0.0, -upper),
            upper=upper,
            callback=accept,
        )
        params = natural(optimum.params)
        return Point(params[:n], objective.shocks(params), optimum.value, optimum.converged)
