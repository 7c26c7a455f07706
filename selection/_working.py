"""Unconstrained coordinates for optimising and sampling.

Coefficients stay as they are. The gaps between thresholds, and sigma, are in logs, and the last
coordinate is atanh(rho).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from selection._likelihood import UNSELECTED, Evaluation, Layout, Likelihood
from selection._prior import Prior


def to_working(layout: Layout, params: np.ndarray) -> np.ndarray:
    point = np.array(params, dtype=float)
    point[layout.scales] = np.log(np.diff(layout.thresholds(params)))
    point[-1] = math.atanh(params[-1])
    return point


def to_params(layout: Layout, point: np.ndarray) -> np.ndarray:
    params = point.copy()
    if layout.size > layout.k_coefficients + 1:
        params[layout.scales] = np.exp(np.minimum(point[layout.scales], 300)).cumsum()
    params[-1] = math.tanh(point[-1])
    return params


def log_sech2(t: float) -> float:
    """log(1 - tanh(t)²)."""
    return -2 * (abs(t) + math.log1p(math.exp(-2 * abs(t))) - math.log(2))


@dataclass(frozen=True)
class Target:
    """The log-likelihood in working coordinates, or with a prior the log posterior density."""

    likelihood: Likelihood
    prior: Prior | None = None

    def __call__(self, point: np.ndarray, order: int = 2) -> Evaluation:
        layout = self.likelihood.layout
        params = to_params(layout, point)
        with np.errstate(all="ignore"):  # a wild trial point gets -inf, and is turned down
            value, gradient, hessian = self.likelihood.evaluate(params, order)
            if not (math.isfinite(value) and np.isfinite(gradient).all()):
                return Evaluation(-math.inf, gradient, hessian)
        scales, rho = layout.scales, params[-1]
        if self.prior is not None:
            density, slope = self.prior.log_density(params)
            value += density + point[scales].sum() + log_sech2(point[-1])
            if order:
                gradient += slope
            if order == 2:
                hessian += self.prior.hessian(params)
        if order == 0:
            return Evaluation(value, gradient, hessian)
        gaps, shrink = np.exp(point[scales]), (1 - rho) * (1 + rho)
        gradient[scales] = gaps * gradient[scales][::-1].cumsum()[::-1]
        gradient[-1] *= shrink
        if order == 2:
            jacobian, bend = np.eye(layout.size), np.zeros(layout.size)
            jacobian[scales, scales] = np.tril(np.tile(gaps, (len(gaps), 1)))
            jacobian[-1, -1] = shrink
            bend[scales] = gradient[scales]
            bend[-1] = -2 * rho * gradient[-1] - (0 if self.prior is None else 2 * shrink)
            hessian = jacobian.T @ hessian @ jacobian + np.diag(bend)
        if self.prior is not None:
            gradient[scales] += 1
            gradient[-1] -= 2 * rho
        return Evaluation(value, gradient, hessian)


def first_guess(likelihood: Likelihood) -> np.ndarray:
    """A working point with rho = 0, from least squares on the normal scores of the outcomes."""
    layout = likelihood.layout
    counts = np.full(max(layout.categories, 1) + 1, 0.5)
    for block in likelihood.blocks:
        counts[block.category - UNSELECTED] += len(block.rows)
    params = np.zeros(layout.size)
    access = _normal_scores(np.array([counts[0], counts[1:].sum()]))[1]
    params[layout.selection] = _least_squares(
        [(b.selection, access[int(b.category != UNSELECTED)]) for b in likelihood.blocks]
    )
    blocks = likelihood.selected_blocks
    if layout.categories:
        params[layout.scales], scores = _normal_scores(counts[1:])
        pairs = [(b.outcome.mean(), scores[b.category]) for b in blocks]
        params[layout.outcome] = _least_squares(pairs)
    else:
        params[layout.outcome] = beta = _least_squares([(b.outcome.fixed, b.endog) for b in blocks])
        residuals = np.concatenate([b.endog - beta @ b.outcome.fixed for b in blocks])
        params[-2] = math.sqrt(np.mean(residuals**2)) or 1.0
    return to_working(layout, params)


def _normal_scores(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Free thresholds that match the counts, and each category's one-step working response."""
    shares = counts / counts.sum()
    limits = special.ndtri(shares.cumsum()[:-1])
    means = -np.diff(np.exp(-(limits**2) / 2), prepend=0, append=0) / shares / math.sqrt(2 * np.pi)
    return limits[1:] - limits[0], means / (shares @ means**2) - limits[0]


def _least_squares(pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    gram = np.sum([x @ x.T for x, _ in pairs], axis=0)
    moment = np.sum([x @ np.broadcast_to(y, x.shape[1]) for x, y in pairs], axis=0)
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return np.linalg.lstsq(gram / np.outer(scale, scale), moment / scale, rcond=None)[0] / scale
