"""Find the maximum of the likelihood, which may lie on a boundary or be one of several.

Each kind of heterogeneity starts from the fits of the kinds nested in it, and is kept only if it
does better than they do. Otherwise its extra parameters stay at zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from counts.likelihood.objective import Objective
from counts.process.shocks import KINDS, Heterogeneity, Shocks
from twopart.base.numerics.optimize import maximize
from twopart.base.numerics.threads import serial_blas
from twopart.base.types import Array

LIMITS = {"sigma2_u": 1000.0, "sigma2_v": 20.0, "tau": 20.0}  # the search goes no further
LEAST_SHAPE = 0.01  # of v^tau times the density of v, as a share of delta; at 0, E[u] is infinite
SMALL_SAMPLE = 5_000  # up to this many transitions of small counts, every start is tried
PILOT = 2_500  # transitions in the part of a large sample that gives the start
_GAIN = 1e-6  # a wider kind must raise the log-likelihood by this much
_TRIAL_STEPS = 15  # an ascent that is still behind after this many is given up
_NESTED: dict[Heterogeneity, tuple[Heterogeneity, ...]] = {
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

    def params(self, kind: Heterogeneity) -> Array:
        return np.append(self.coefficients, [getattr(self.shocks, name) for name in KINDS[kind]])

    def interior(self, kind: Heterogeneity) -> bool:
        """Whether the ascent converged with no shock parameter on a bound."""
        shares = [abs(getattr(self.shocks, name)) / LIMITS[name] for name in KINDS[kind]]
        return self.converged and all(0 < share < 0.999 for share in shares)

    def with_shocks(self, **values: float) -> Point:
        return Point(self.coefficients, replace(self.shocks, **values))


class Search:
    """One search. `iterations` counts the Newton steps of all its ascents."""

    def __init__(
        self,
        objective: Objective,
        maxiter: int = 100,
        report: Callable[[str, float], None] = lambda kind, value: None,
    ) -> None:
        self.objective, self.basis = objective.conditioned()
        self._unit = self.objective.unit_moves()
        if not objective.weights.all():  # a bootstrap replicate
            self.objective = self.objective.take(np.flatnonzero(objective.weights))
        self.maxiter = maxiter
        self.report = report
        self.iterations = 0
        self._fits: dict[Heterogeneity, Point] = {}
        size = objective.counts + objective.previous
        self._cost = 1.0 + float(np.sqrt(size).mean()) / 50.0  # of a transition, roughly
        self._small = len(size) * self._cost <= SMALL_SAMPLE
        self._knee = 1.0 / (1.0 + 0.05 * size.mean())  # about where a variance starts to matter
        # The log-likelihood's rounding error grows with the counts; a gain below it cannot be seen.
        self._tolerance = 1e-8 + 5e-14 * float(np.linalg.norm(size))

    def run(self, kind: Heterogeneity, start: Array | None = None) -> Array:
        """The best parameters of one kind, from `start` or else from starts of its own."""
        laguerre = self.objective.laguerre and "sigma2_v" in KINDS[kind]
        with serial_blas():  # once, which spares every product from setting it
            if start is None:
                best = self._fit(kind)
            else:
                coefficients, shocks = np.split(start, [len(self.basis)])
                best = Point(np.linalg.solve(self.basis, coefficients), Shocks.of(kind, shocks))
            if start is not None or laguerre:
                best = self._ascend(kind, best, laguerre=laguerre)
        if not best.shocks.exit_varies:
            best = best.with_shocks(sigma2_v=0.0, tau=0.0)
        return replace(best, coefficients=self.basis @ best.coefficients).params(kind)

    def _fit(self, kind: Heterogeneity) -> Point:
        if kind not in self._fits:
            self._fits[kind] = self._quick(kind) or self._thorough(kind)
        return self._fits[kind]

    def _quick(self, kind: Heterogeneity) -> Point | None:
        """In a large sample, climb from the fit to a part of it, and keep an interior summit."""
        size = len(self.objective.counts)
        if self._small or kind == "none":
            return None
        # Multiples of the golden ratio spread evenly without falling in step with the panel.
        share = max(PILOT / self._cost, 300.0) / size
        rows = np.flatnonzero(np.arange(size) * 0.6180339887498949 % 1.0 < share)
        start = self._guess(0.3).with_shocks(**{v: 0.2 for v in KINDS[kind] if v != "tau"})
        rough = self._ascend(kind, start, _TRIAL_STEPS, pilot=rows)
        moved = self.objective.moves(rough.coefficients - start.coefficients)
        if rough.interior(kind) and np.abs(moved).max() < 6.0:  # a rare dummy can run away
            start = rough
        found = self._ascend(kind, start)
        return found if found.interior(kind) else None

    def _thorough(self, kind: Heterogeneity) -> Point:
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

    def _starts(self, kind: Heterogeneity) -> list[Point]:
        if kind == "none":
            return [self._guess(1.0), self._guess(0.1)][: 1 + self._small]
        if kind in ("entry", "exit"):
            variance = dict.fromkeys(KINDS[kind], 0.3)
            return [self._guess(turnover).with_shocks(**variance) for turnover in (0.5, 0.05)]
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
        size = (o.counts + o.previous) * o.elapsed
        change = o.counts - o.previous
        rate = turnover * np.clip((o.weights @ change**2.0) / (o.weights @ size), 1e-3, 1.0)
        rate = min(rate, 2.0 / o.elapsed.mean())
        x = o.entry.matrix
        z = o.exit.matrix
        regress = self._unit @ self._unit.T / len(x)  # the inverse of the designs' grams
        level = np.log(0.5 + 0.5 * (o.counts + o.previous))
        entry = x.index(regress[: x.width, : x.width] @ (x.less_offset(level) @ x))
        needed = max(o.weights @ (change + rate * size / 2), o.weights @ np.maximum(change, 0), 0.1)
        entry = entry + np.log(needed / (o.weights @ (np.exp(entry) * o.elapsed)))
        exit = np.full(len(z), np.log(rate))
        moments = np.append(x.less_offset(entry) @ x, z.less_offset(exit) @ z)
        return Point(regress @ moments, Shocks())

    def _ascend(
        self,
        kind: Heterogeneity,
        start: Point,
        maxiter: int | None = None,
        laguerre: bool = False,
        pilot: Array | None = None,
    ) -> Point:
        """Newton's method, on all the rows or those of a `pilot`. It moves the coefficients in
        units of the log rates, and each variance on the scale log(1 + variance / knee)."""
        objective = replace(self.objective, kind=kind, laguerre=laguerre)
        objective = objective if pilot is None else objective.take(pilot)
        n = objective.n_coefficients
        knee = self._knee
        variance = np.array([False] * n + [name != "tau" for name in KINDS[kind]])
        basis = block_diag(self._unit, np.eye(len(KINDS[kind])))
        upper = np.array([np.inf] * n + [LIMITS[name] for name in KINDS[kind]])
        upper[variance] = np.log1p(upper[variance] / knee)
        accepted = np.linalg.solve(basis, start.params(kind))
        accepted[variance] = np.log1p(accepted[variance] / knee)

        def natural(y: Array) -> Array:
            params = basis @ y
            params[variance] = knee * np.expm1(y[variance])
            return params

        def function(y: Array) -> tuple[float, Array, Array]:
            params = natural(y)
            move = y - accepted
            shocks = objective.shocks(params)
            too_far = max(np.linalg.norm(move[:n]), np.abs(move[variance]).max(initial=0.0)) > 3.0
            if too_far or 1.0 + shocks.tau * shocks.sigma2_v < LEAST_SHAPE:
                return -np.inf, y, y  # refused without the cost of a pass
            found = objective.evaluate(params)
            scores, hessians = objective.derivatives(found)
            jacobian = basis * np.where(variance, params + knee, 1.0)
            gradient = scores.total() @ jacobian
            hessian = jacobian.T @ hessians.total() @ jacobian + np.diag(gradient * variance)
            return float(objective.weights @ found.log_p), gradient, hessian

        def accept(y: Array, value: float) -> None:
            accepted[:] = y
            if pilot is None:
                self.iterations += 1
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
