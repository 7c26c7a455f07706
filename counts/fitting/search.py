"""Find the maximum of the likelihood, which may lie on a boundary or be one of several.

Each kind of heterogeneity starts from the fits of the kinds nested in it, and is kept only if it
does better than they do. Otherwise its extra parameters stay at zero. Where a small sample shows
signs of several local maxima, the wider kinds are fitted too, since they can converge to a higher
maximum of the narrower one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from counts.fitting.constraints import NEVER
from counts.fitting.recorded import recorded_rate, reweighted_newton
from counts.likelihood.objective import Objective
from counts.likelihood.transition import Evaluation
from counts.process.shocks import KINDS, Heterogeneity, Shocks
from twopart.base.numerics.optimize import Optimum, maximize
from twopart.base.numerics.threads import serial_blas
from twopart.base.types import Array

LIMITS = {"sigma2_u": 1000.0, "sigma2_v": 20.0, "tau": 20.0}  # the search goes no further
LEAST_SHAPE = 0.01  # of v^tau times the density of v, as a share of delta; at 0, E[u] is infinite
SMALL_SAMPLE = 5_000  # up to this many transitions of small counts, every start is tried
PILOT = 2_500  # transitions in the part of a large sample that gives the start
_GAIN = 1e-6  # a wider kind must raise the log-likelihood by this much
_TRIAL_STEPS = 15  # a start that still trails the best after this many steps is dropped
_NESTED: dict[Heterogeneity, tuple[Heterogeneity, ...]] = {
    "none": (),
    "entry": ("none",),
    "exit": ("none",),
    "independent": ("entry", "exit"),
    "correlated": ("independent",),
}


@dataclass(frozen=True)
class Point:
    """Coefficients and shocks; after maximization, also their log-likelihood."""

    coefficients: Array
    shocks: Shocks
    value: float = -np.inf
    converged: bool = False

    def params(self, kind: Heterogeneity) -> Array:
        return np.append(self.coefficients, [getattr(self.shocks, name) for name in KINDS[kind]])

    def interior(self, kind: Heterogeneity) -> bool:
        """Whether Newton's method converged with no shock parameter on a bound."""
        shares = [abs(getattr(self.shocks, name)) / LIMITS[name] for name in KINDS[kind]]
        return self.converged and all(0 < share < 0.999 for share in shares)

    def belongs_to(self, kind: Heterogeneity) -> bool:
        """Whether the point needs no shock parameter beyond those of `kind`."""
        needed = {"sigma2_u"} if self.shocks.sigma2_u > 0 else set()
        if self.shocks.exit_varies:
            needed |= {"sigma2_v", "tau"} if self.shocks.tau else {"sigma2_v"}
        return needed <= set(KINDS[kind])

    def with_shocks(self, **values: float) -> Point:
        return Point(self.coefficients, replace(self.shocks, **values))


class Search:
    """Maximization from several starting values.

    `iterations` counts the Newton steps from all of them. `spread` holds the variances that the
    last run gave to any totals.
    """

    def __init__(
        self,
        objective: Objective,
        maxiter: int = 100,
        report: Callable[[str, float], None] = lambda kind, value: None,
    ) -> None:
        self.objective, self.basis = replace(objective, spread=None).conditioned()
        self._origin = objective.origin
        self._free = ~objective.is_fixed
        self._unit = self.objective.unit_moves()
        if not objective.weights.all():  # a bootstrap replicate
            self.objective = self.objective.take(np.flatnonzero(objective.weights))
        self.maxiter = maxiter
        self.report = report
        self.iterations = 0
        self.spread: Array | None = None
        self._fits: dict[Heterogeneity, Point] = {}
        self._multimodal = False
        self._recorded_rate = recorded_rate(self.objective)
        size = objective.counts + objective.previous
        self._cost = 1.0 + float(np.sqrt(size).mean()) / 50.0  # of a transition, roughly
        self._small = len(size) * self._cost <= SMALL_SAMPLE
        self._variance_scale = 1.0 / (
            1.0 + 0.05 * size.mean()
        )  # about where a variance starts to matter
        # The log-likelihood's rounding error grows with the counts; a gain below it cannot be seen.
        self._tolerance = 1e-8 + 5e-14 * float(np.linalg.norm(size))

    def run(self, kind: Heterogeneity, start: Array | None = None, widen: bool = True) -> Array:
        """The best parameters of one kind, from `start` or else from starts of its own. Without
        `widen`, only the wider kinds that have been fitted already are consulted."""
        laguerre = self.objective.laguerre and "sigma2_v" in KINDS[kind]
        with serial_blas():  # once, which spares every product from setting it
            if start is None:
                best = self._highest(kind, widen)
            else:
                coefficients, shocks = np.split(start, [len(self.basis)])
                working = np.linalg.solve(self.basis[self._free], coefficients[self._free])
                best = Point(working, Shocks.of(kind, shocks))
            if start is not None or laguerre or self.objective.totals is not None:
                best = self._ascend(kind, best, laguerre=laguerre)
        if not best.shocks.exit_varies:
            best = best.with_shocks(sigma2_v=0.0, tau=0.0)
        coefficients = self._origin + self.basis @ best.coefficients
        return replace(best, coefficients=coefficients).params(kind)

    def _highest(self, kind: Heterogeneity, widen: bool) -> Point:
        """The kind's own fit, or a higher fit of another kind that lies in its parameter space."""
        optimum = self._fit(kind)
        if widen and self._multimodal and self._small and NEVER not in self._origin:
            self._fit("correlated")
        points = [optimum, *(p for p in self._fits.values() if p.belongs_to(kind))]
        rival = max(points, key=lambda p: p.value)
        return rival if rival.value > optimum.value + _GAIN else optimum

    def _fit(self, kind: Heterogeneity) -> Point:
        if kind not in self._fits:
            self._fits[kind] = self._from_pilot(kind) or self._multistart(kind)
        return self._fits[kind]

    def _from_pilot(self, kind: Heterogeneity) -> Point | None:
        """In a large sample, start from a pilot sample's fit, and keep an interior maximum."""
        size = len(self.objective.counts)
        if self._small or kind == "none":
            return None
        # Multiples of the golden ratio spread evenly without falling in step with the panel.
        share = max(PILOT / self._cost, 300.0) / size
        lots = np.arange(size) * 0.6180339887498949 % 1.0
        if (recorded := self.objective.recorded) is not None:  # most informative, and cheapest
            lots[recorded >= 0] *= min(share * (recorded >= 0).sum() / PILOT, 1.0)
        rows = np.flatnonzero(lots < share)
        start = self._guess(0.3).with_shocks(**{v: 0.2 for v in KINDS[kind] if v != "tau"})
        if self.objective.totals is None:  # totals do not apply to a subsample
            rough = self._ascend(kind, start, _TRIAL_STEPS, pilot=rows)
            moved = self.objective.moves(rough.coefficients - start.coefficients)
            if rough.interior(kind) and np.abs(moved).max() < 6.0:  # a rare dummy can diverge
                start = rough
        best = self._ascend(kind, start)
        if self.objective.totals is not None and best.shocks.tau < 0:
            # Either sign of tau makes entry vary, and with totals each can have a local maximum.
            other = self._ascend(kind, start.with_shocks(tau=1.0))
            best = other if other.value > best.value + _GAIN else best
        return best if best.interior(kind) else None

    def _multistart(self, kind: Heterogeneity) -> Point:
        """The best maximum over all the starts, or the nested fit if none improves on it."""
        nested = max((self._fit(k) for k in _NESTED[kind]), key=lambda p: p.value, default=None)
        best = None
        for start in self._starts(kind):
            rival = max((p.value for p in (best, nested) if p is not None), default=-np.inf)
            leader = self._ascend(kind, start, maxiter=_TRIAL_STEPS)
            if not leader.converged and leader.value > rival - 0.01 and self.maxiter > _TRIAL_STEPS:
                leader = self._ascend(kind, leader, maxiter=self.maxiter - _TRIAL_STEPS)
            self._multimodal |= self._is_extreme(leader)
            if best is not None and best.converged and leader.converged:
                self._multimodal |= abs(leader.value - best.value) > 0.01
            if best is None or leader.value + _GAIN * leader.converged > best.value + _GAIN:
                best = leader
        assert best is not None
        if nested is None or best.value > nested.value + _GAIN:
            return best
        if best.value < nested.value - _GAIN:  # a lower maximum: restart from the nested fit
            best = self._ascend(kind, nested)
        return best if best.value > nested.value + _GAIN else nested

    def _is_extreme(self, point: Point) -> bool:
        """Whether some exit rates are nearly zero or infinite. With covariates in that rate, each
        choice of those rows can give a local maximum."""
        _, exit = self.objective.rates(point.coefficients)
        return self.objective.exit.matrix.width > 1 and (exit.min() < 1e-6 or exit.max() > 20.0)

    def _starts(self, kind: Heterogeneity) -> list[Point]:
        several = self._recorded_rate is None  # records leave no doubt about the turnover
        if kind == "none":
            return [self._guess(1.0), self._guess(0.1)][: 1 + (self._small and several)]
        if kind in ("entry", "exit"):
            variance = dict.fromkeys(KINDS[kind], 0.3)
            turnovers = (0.5, 0.05)[: 1 + several]
            return [self._guess(turnover).with_shocks(**variance) for turnover in turnovers]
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
        share = float(np.clip(0.5 * total, 0.1 * self._variance_scale, 1.0))
        return point.with_shocks(sigma2_u=share, sigma2_v=share)

    def _guess(self, turnover: float) -> Point:
        """Starting values: rates that fit the records or, without records, under which Poisson
        variation explains the share `turnover` of the squared changes.
        """
        o = self.objective
        size = (o.counts + o.previous) * o.elapsed
        change = o.counts - o.previous
        rate = turnover * np.clip((o.weights @ change**2.0) / (o.weights @ size), 1e-3, 1.0)
        rate = self._recorded_rate or min(rate, 2.0 / o.elapsed.mean())
        known = np.array(o.log_rates(np.zeros(o.n_coefficients)))  # offsets, fixed coefficients
        known[known < NEVER / 2] = 0.0
        x = o.entry.matrix.linear
        z = o.exit.matrix.linear
        regress = self._unit @ self._unit.T / len(x)  # the inverse of X'X, for each rate
        level = np.log(0.5 + 0.5 * (o.counts + o.previous))
        entry = known[0] + x @ (regress[: x.width, : x.width] @ ((level - known[0]) @ x))
        needed = max(o.weights @ (change + rate * size / 2), o.weights @ np.maximum(change, 0), 0.1)
        entry = entry + np.log(needed / (o.weights @ (np.exp(entry) * o.elapsed)))
        moments = np.append((entry - known[0]) @ x, (np.log(rate) - known[1]) @ z)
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
        knee = self._variance_scale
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

        latest: dict[bytes, Evaluation] = {}

        def evaluated(y: Array) -> Evaluation:
            evaluation = latest.get(y.tobytes()) or objective.evaluate(natural(y))
            latest.clear()
            latest[y.tobytes()] = evaluation
            return evaluation

        def function(held: Objective, y: Array) -> tuple[float, Array, Array]:
            params = natural(y)
            move = y - accepted
            shocks = objective.shocks(params)
            too_far = max(np.linalg.norm(move[:n]), np.abs(move[variance]).max(initial=0.0)) > 3.0
            if too_far or 1.0 + shocks.tau * shocks.sigma2_v < LEAST_SHAPE:
                return -np.inf, y, y  # rejected without evaluating the likelihood
            evaluation = evaluated(y)
            scores, curvature = held.derivatives(evaluation)
            jacobian = basis * np.where(variance, params + knee, 1.0)
            gradient = scores.total() @ jacobian
            hessian = jacobian.T @ curvature @ jacobian + np.diag(gradient * variance)
            return held.value(evaluation), gradient, hessian

        def accept(y: Array, value: float) -> None:
            accepted[:] = y
            if pilot is None:
                self.iterations += 1
                self.report(kind, value)

        def ascend(held: Objective, steps: int) -> Optimum:
            return maximize(
                partial(function, held),
                accepted.copy(),
                maxiter=steps,
                tol=self._tolerance,
                lower=np.where(variance, 0.0, -upper),
                upper=upper,
                callback=accept,
            )

        left = min(self.maxiter, maxiter or self.maxiter)
        if objective.totals is None:
            optimum = ascend(objective, left)
        else:
            optimum, self.spread = reweighted_newton(
                objective, ascend, lambda: evaluated(accepted), left
            )
        params = natural(optimum.params)
        return Point(params[:n], objective.shocks(params), optimum.value, optimum.converged)
