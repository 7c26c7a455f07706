"""Unconstrained ("working") coordinates for optimising and sampling.

Coefficients stay as they are. The increments between thresholds, sigma and df are in logs, and the
last coordinate is t = atanh(rho).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from selection.data.parameters import DF, RHO, SIGMA, Layout
from selection.likelihood.prior import Prior
from selection.likelihood.sample import Likelihood, LogLikelihood
from twopart.base.numerics.linalg import unit_scale
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array

_FIRST_DF = 12.0


def to_working(layout: Layout, params: Array) -> Array:
    point = np.array(params, dtype=float)
    point[layout.scales] = np.log(np.linalg.solve(layout.accumulation, params[layout.scales]))
    point[RHO] = math.atanh(params[RHO])
    return point


def to_params(layout: Layout, point: Array) -> Array:
    params = point.copy()
    if layout.size > layout.k_coefficients + 1:
        params[layout.scales] = layout.accumulation @ np.exp(np.minimum(point[layout.scales], 300))
    if layout.student:
        params[DF] = min(max(params[DF], 1e-3), 1e12)
    params[RHO] = math.tanh(point[RHO])
    return params


def log_sech2(t: float) -> float:
    """log(1 - tanh(t)²)."""
    return -2 * (abs(t) + math.log1p(math.exp(-2 * abs(t))) - math.log(2))


@dataclass(frozen=True)
class Target:
    """The log-likelihood in working coordinates, or with a prior the log posterior density.

    The posterior includes the log Jacobian: log(1 - rho²) plus the coordinates that are in logs.
    """

    likelihood: Likelihood
    prior: Prior | None = None

    def __call__(self, point: Array, order: int = 2) -> LogLikelihood:
        """A point so extreme that the value or the gradient overflows gets -inf."""
        with np.errstate(all="ignore"):
            value, gradient, hessian = self._evaluate(point, order)
        finite = math.isfinite(value) and np.isfinite(gradient).all()
        return LogLikelihood(value if finite else -math.inf, gradient, hessian)

    def _evaluate(self, point: Array, order: int) -> LogLikelihood:
        layout = self.likelihood.layout
        params = to_params(layout, point)
        value, gradient, hessian = self.likelihood.evaluate(params, order)
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return LogLikelihood(-math.inf, gradient, hessian)
        scales = layout.scales
        rho = params[RHO]
        if self.prior is not None:
            density, slope = self.prior.log_density(params)
            value += density + point[scales].sum() + log_sech2(point[RHO])
            if order:
                gradient += slope
            if order == 2:
                hessian += self.prior.hessian(params)
        if order == 0:
            return LogLikelihood(value, gradient, hessian)
        gaps = np.exp(point[scales])
        shrink = (1 - rho) * (1 + rho)
        gradient[scales] = gaps * (gradient[scales] @ layout.accumulation)
        gradient[RHO] *= shrink
        if order == 2:
            jacobian = np.eye(layout.size)
            curvature = np.zeros(layout.size)
            jacobian[scales, scales] = layout.accumulation * gaps
            jacobian[RHO, RHO] = shrink
            curvature[scales] = gradient[scales]
            curvature[RHO] = -2 * rho * gradient[RHO] - (0 if self.prior is None else 2 * shrink)
            hessian = jacobian.T @ hessian @ jacobian + np.diag(curvature)
        if self.prior is not None:
            gradient[scales] += 1
            gradient[RHO] -= 2 * rho
        return LogLikelihood(value, gradient, hessian)


def first_guess(likelihood: Likelihood) -> Array:
    """A working point with rho = 0, from least squares on the normal scores of the outcomes."""
    layout = likelihood.layout
    selected = likelihood.selected
    params = np.zeros(layout.size)
    access = _normal_scores(np.bincount(selected) + np.array([1, layout.categories or 1]) / 2)[1]
    params[layout.selection] = _least_squares(likelihood.selection, access[1 * selected])
    x = likelihood.outcome.mean().take(selected)
    if layout.continuous:
        y = likelihood.endog[selected]
        params[layout.outcome] = beta = _least_squares(x, y)
        params[SIGMA] = math.sqrt(np.mean((y - x.index(beta)) ** 2)) or 1.0
        if layout.student:
            params[DF] = _FIRST_DF
    else:
        category = likelihood.category[selected]
        counts = np.bincount(category, minlength=layout.categories)
        params[layout.scales], scores = _normal_scores(counts + 0.5)
        params[layout.outcome] = _least_squares(x, scores[category])
    return to_working(layout, params)


def _normal_scores(counts: Array) -> tuple[Array, Array]:
    """Free thresholds that match the counts, and each category's one-step working response.

    With c the normal quantiles of the cumulative shares and m_j = E[Z | category j], the thresholds
    are c - c[0] and the responses are m_j / E[m²] - c[0].
    """
    shares = counts / counts.sum()
    limits = special.ndtri(shares.cumsum()[:-1])
    means = -np.diff(np.exp(-(limits**2) / 2), prepend=0, append=0) / shares / math.sqrt(2 * np.pi)
    return limits[1:] - limits[0], means / (shares @ means**2) - limits[0]


def _least_squares(x: Matrix, y: Array) -> Array:
    y = x.less_offset(y)
    gram = x.gram()
    scale = unit_scale(gram)
    return np.linalg.lstsq(gram / np.outer(scale, scale), y @ x / scale, rcond=None)[0] / scale
