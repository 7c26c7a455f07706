"""Log-probabilities of transitions, with derivatives in the rates and the shock parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from counts import _quadrature as quadrature
from counts._convolution import count_table
from counts._heterogeneity import Shocks, stirling_error
from twopart.base.compiled import map_chunks

LAGUERRE_NODES = 20
_ROWS, _COLUMNS = np.tril_indices(5)


@dataclass(frozen=True)
class Evaluation:
    """One pass over the transitions.

    Derivatives are in (log entry rate, log exit rate, sigma2_u, sigma2_v, tau).

    Attributes
    ----------
    log_p : ndarray, shape (n,)
    first : ndarray, shape (n, 5)
    second : ndarray, shape (n, 5, 5)
    entrants : ndarray, shape (n,)
        Expected surviving entrants, given both counts.
    error : float
        The largest measured relative error of the adaptive quadrature.
    """

    log_p: np.ndarray
    first: np.ndarray
    second: np.ndarray
    entrants: np.ndarray
    error: float


def _rule(shocks: Shocks, laguerre: bool) -> tuple[np.ndarray, tuple[float, float, float]]:
    """Return fixed nodes, if any, and the density's constant with derivatives in log sigma2_v."""
    if not shocks.exit_varies:
        return np.zeros((1, 2)), (0.0, 0.0, 0.0)
    delta = 1.0 / shocks.sigma2_v
    error, slope, curve = stirling_error(delta)
    constant = 0.5 * math.log(delta / (2.0 * math.pi)) - error
    first, second = delta * slope - 0.5, -delta * (slope + delta * curve)
    if not laguerre:
        return np.empty((0, 2)), (constant, first, second)
    points, weights = special.roots_laguerre(LAGUERRE_NODES)
    t = np.log(points / delta)
    rule = np.column_stack([t, np.log(weights / points) + delta * (t + 1.0)])
    return rule, (constant, first, second)


def _to_reported(raw: np.ndarray, shocks: Shocks, first: np.ndarray, second: np.ndarray) -> None:
    """Carry the kernel's derivatives, in (a, b, f, log sigma2_v, tau), to the reported scale."""
    gradient = raw[:, quadrature.OUT_FIRST : quadrature.OUT_SECOND].copy()
    hessian = np.empty((len(raw), 5, 5))
    hessian[:, _ROWS, _COLUMNS] = hessian[:, _COLUMNS, _ROWS] = raw[:, quadrature.OUT_SECOND :]
    c1, c2 = np.zeros(5), np.zeros((5, 5))
    c1[2:], c2[2:, 2:] = shocks.log_scale_derivatives()
    f, f_u, unit = shocks.dispersion, math.exp(min(-shocks.log_scale, 300.0)), np.eye(5)

    jacobian, curvature = np.eye(5), np.zeros((5, 5, 5))
    jacobian[0] += c1
    jacobian[2] = f_u * unit[2] - f * c1
    curvature[0] = c2
    curvature[2] = f * (np.outer(c1, c1) - c2)
    curvature[2] -= f_u * (np.outer(unit[2], c1) + np.outer(c1, unit[2]))
    if shocks.exit_varies:
        jacobian[3, 3] = 1.0 / shocks.sigma2_v
        curvature[3, 3, 3] = -1.0 / shocks.sigma2_v**2
    else:  # log v has mean -sigma2_v / 2 and variance sigma2_v, to first order
        along = np.array([shocks.tau, 1.0])
        slope = gradient[:, :2] @ along
        gradient[:, 3] = 0.5 * (hessian[:, :2, :2] @ along @ along + slope * (slope - 1.0))

    first[:] = gradient @ jacobian
    flat = hessian.reshape(-1, 25) @ np.kron(jacobian, jacobian)
    second[:] = (flat + gradient @ curvature.reshape(5, 25)).reshape(-1, 5, 5)
    if not shocks.exit_varies:  # on the boundary, the information equality stands in
        second[:, 3, :] = second[:, :, 3] = -first[:, [3]] * first


def evaluate(
    counts: np.ndarray,
    previous: np.ndarray,
    log_entry: np.ndarray,
    log_exit: np.ndarray,
    shocks: Shocks,
    *,
    laguerre: bool = False,
    n_threads: int | None = None,
) -> Evaluation:
    """Evaluate every transition from `previous` to `counts`, given its two log rates."""
    counts, previous = (np.require(x, np.int64, ["C", "W"]) for x in (counts, previous))
    a = np.asarray(log_entry, dtype=float) + shocks.log_scale
    b = np.array(log_exit, dtype=float)
    size = len(counts)
    first, second = np.zeros((size, 5)), np.zeros((size, 5, 5))
    log_p, entrants = np.full(size, -np.inf), np.full(size, np.nan)
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return Evaluation(log_p, first, second, entrants, 0.0)

    largest = int(max(counts.max(), previous.max()))
    f, tau = float(shocks.dispersion), float(shocks.tau)
    table = count_table(largest, f)
    rule, constant = _rule(shocks, laguerre)
    delta = 1.0 / shocks.sigma2_v if shocks.exit_varies else 0.0

    def run(start: int, stop: int) -> float:
        part = slice(start, stop)
        raw = np.empty((stop - start, quadrature.N_OUT))
        quadrature.integrate(
            counts[part], previous[part], a[part], b[part], f, delta, tau, table, rule, raw
        )
        raw[:, quadrature.OUT_FIRST + 3] += constant[1]
        raw[:, quadrature.OUT_SECOND + 9] += constant[2]
        log_p[part] = raw[:, quadrature.OUT_LOG_P] + constant[0]
        entrants[part] = raw[:, quadrature.OUT_ENTRANTS]
        with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be absurd
            _to_reported(raw, shocks, first[part], second[part])
        return float(raw[:, quadrature.OUT_ERROR].max())

    # Chunks this small also keep the matrix products off the BLAS threads.
    errors = map_chunks(run, size, chunk=128 if largest > 20_000 else 400, n_threads=n_threads)
    return Evaluation(log_p, first, second, entrants, max(errors))
