"""Log-probabilities of transitions, with derivatives in the rates and the shock parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from counts.likelihood import quadrature
from counts.likelihood.convolution import count_table
from counts.process.shocks import NAMES, Shocks, stirling_error
from twopart.base.estimation.likelihood import Indexes
from twopart.base.numerics.derivatives import RowHessian, RowMatrix
from twopart.base.numerics.threads import map_chunks
from twopart.base.types import Array

RATES = ("entry", "exit")
ARGUMENTS = (*RATES, *NAMES)
ENTRY, SIGMA2_U, SIGMA2_V = map(ARGUMENTS.index, ("entry", "sigma2_u", "sigma2_v"))
LAGUERRE_NODES = 20
_TILT = 2e-4  # moves the entrants by this many standard deviations
_ROWS, _COLUMNS = np.tril_indices(5)
_V_TWICE = SIGMA2_V * (SIGMA2_V + 3) // 2  # its place on the diagonal of that triangle


@dataclass(frozen=True)
class Evaluation:
    """The log-probabilities of n transitions, with their derivatives.

    Derivatives are in the `ARGUMENTS`: the logs of the two rates, then the shock parameters.

    Attributes
    ----------
    log_p : ndarray, shape (n,)
    first : ndarray, shape (n, 5)
    second : ndarray, shape (n, 5, 5)
    entrants : ndarray, shape (n,)
        Expected surviving entrants, given both counts.
    error : float
        The largest measured relative error of the adaptive quadrature.
    variance : ndarray, shape (n,)
        That of the entrants, given both counts.
    slopes, slope_derivatives : ndarray, shapes (n, 5) and (n, 5, 5), if they were asked for
        The first derivatives of `entrants`, and the second to a few digits.
    """

    log_p: Array
    first: Array
    second: Array
    entrants: Array
    error: float
    variance: Array
    slopes: Array | None = None
    slope_derivatives: Array | None = None

    def carried(
        self, indexes: Indexes, names: Sequence[str], weights: Array
    ) -> tuple[RowMatrix, RowHessian]:
        """The weighted scores and Hessians in the parameters of some arguments' `indexes`."""
        positions = [ARGUMENTS.index(name) for name in names]
        pairs = combinations_with_replacement(range(len(positions)), 2)
        second = {(i, j): weights * self.second[:, positions[i], positions[j]] for i, j in pairs}
        return indexes.scores([weights * self.first[:, i] for i in positions]), indexes.hessian(
            second
        )

    def pulled(self, pull: Array) -> Evaluation:
        """A copy with the derivatives of log_p + pull * entrants, where `pull` is (n,)."""
        assert self.slopes is not None and self.slope_derivatives is not None
        first = self.first + pull[:, None] * self.slopes
        return replace(
            self, first=first, second=self.second + pull[:, None, None] * self.slope_derivatives
        )

    def entrant_gradient(self, indexes: Indexes, names: Sequence[str]) -> RowMatrix:
        """The derivatives of `entrants` in the same parameters."""
        assert self.slopes is not None
        return indexes.scores([self.slopes[:, ARGUMENTS.index(name)] for name in names])


def _rule(shocks: Shocks, laguerre: bool) -> tuple[Array, tuple[float, float, float]]:
    """Return fixed nodes, if any, and the density's constant with derivatives in log sigma2_v."""
    if not shocks.exit_varies:
        return np.zeros((1, 2)), (0.0, 0.0, 0.0)
    delta = shocks.delta
    error, slope, curve = stirling_error(delta)
    constant = 0.5 * math.log(delta / (2.0 * math.pi)) - error
    first = delta * slope - 0.5
    second = -delta * (slope + delta * curve)
    if not laguerre:
        return np.empty((0, 2)), (constant, first, second)
    points, weights = special.roots_laguerre(LAGUERRE_NODES)
    t = np.log(points / delta)
    rule = np.column_stack([t, np.log(weights / points) + delta * (t + 1.0)])
    return rule, (constant, first, second)


def _chain_rule(shocks: Shocks) -> tuple[Array, Array, Array]:
    """The Jacobian J, (5, 5), of the kernel's (a, b, f, log sigma2_v, tau) in the `ARGUMENTS`.

    Also returns kron(J, J), (25, 25), and the second derivatives C, (5, 25). A kernel gradient g
    and Hessian H become g J and vec(H) kron(J, J) + g C.
    """
    c1 = np.zeros(5)
    c2 = np.zeros((5, 5))
    c1[2:], c2[2:, 2:] = shocks.log_scale_derivatives()
    f = shocks.dispersion
    f_u = math.exp(min(-shocks.log_scale, 300.0))
    unit = np.eye(5)[SIGMA2_U]

    jacobian = np.eye(5)
    curvature = np.zeros((5, 5, 5))
    jacobian[ENTRY] += c1
    jacobian[SIGMA2_U] = f_u * unit - f * c1
    curvature[ENTRY] = c2
    curvature[SIGMA2_U] = f * (np.outer(c1, c1) - c2)
    curvature[SIGMA2_U] -= f_u * (np.outer(unit, c1) + np.outer(c1, unit))
    if shocks.exit_varies:
        jacobian[SIGMA2_V, SIGMA2_V] = 1.0 / shocks.sigma2_v
        curvature[SIGMA2_V, SIGMA2_V, SIGMA2_V] = -1.0 / shocks.sigma2_v**2
    return jacobian, np.kron(jacobian, jacobian), curvature.reshape(5, 25)


def _to_reported(
    raw: Array, shocks: Shocks, chain: tuple[Array, ...], first: Array, second: Array
) -> None:
    """Apply `_chain_rule` to the kernel's output, filling `first` and `second` in place."""
    jacobian, squared, curvature = chain
    gradient = raw[:, quadrature.OUT_FIRST : quadrature.OUT_SECOND].copy()
    hessian = np.empty((len(raw), 5, 5))
    hessian[:, _ROWS, _COLUMNS] = hessian[:, _COLUMNS, _ROWS] = raw[:, quadrature.OUT_SECOND :]
    if not shocks.exit_varies:  # log v has mean -sigma2_v / 2 and variance sigma2_v, to first order
        along = np.array([shocks.tau, 1.0])
        slope = gradient[:, :2] @ along
        gradient[:, SIGMA2_V] = 0.5 * (hessian[:, :2, :2] @ along @ along + slope * (slope - 1.0))
    first[:] = gradient @ jacobian
    second[:] = (hessian.reshape(-1, 25) @ squared + gradient @ curvature).reshape(-1, 5, 5)
    if not shocks.exit_varies:  # on the boundary, use the outer product of the scores
        second[:, SIGMA2_V, :] = second[:, :, SIGMA2_V] = -first[:, [SIGMA2_V]] * first


def evaluate(
    counts: Array,
    previous: Array,
    log_entry: Array,
    log_exit: Array,
    shocks: Shocks,
    *,
    recorded: Array | None = None,
    with_slopes: bool = False,
    laguerre: bool = False,
    n_threads: int | None = None,
) -> Evaluation:
    """Evaluate every transition from `previous` to `counts`, given its two log rates.

    All arrays are (n,). `recorded` holds the entrants, or -1 where they are not known. See
    `convolution` and `quadrature` for the formulas.
    """
    counts, previous = (np.require(x, np.int64, ["C", "W"]) for x in (counts, previous))
    a = np.asarray(log_entry, dtype=float) + shocks.log_scale
    b = np.array(log_exit, dtype=float)
    size = len(counts)
    first = np.zeros((size, 5))
    second = np.zeros((size, 5, 5))
    log_p = np.full(size, -np.inf)
    entrants = np.full(size, np.nan)
    variance = np.zeros(size)
    slopes = np.zeros((size, 5)) if with_slopes else None
    slope_derivatives = np.zeros((size, 5, 5)) if with_slopes else None
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return Evaluation(log_p, first, second, entrants, 0.0, variance, slopes, slope_derivatives)
    known = np.require(np.full(size, -1) if recorded is None else recorded, np.int64, ["C", "W"])

    largest = int(max(counts.max(), previous.max()))
    f = float(shocks.dispersion)
    shape = f, shocks.delta, float(shocks.tau)
    table = count_table(largest, f)
    rule, (constant, slope, curve) = _rule(shocks, laguerre)
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be absurd
        chain = _chain_rule(shocks)

    def integrate(part: slice, tilt: Array, first: Array, second: Array) -> Array:
        raw = np.empty((len(tilt), quadrature.N_OUT))
        data = counts[part], previous[part], known[part], tilt
        quadrature.integrate(*data, a[part], b[part], *shape, table, rule, raw)
        raw[:, quadrature.OUT_FIRST + SIGMA2_V] += slope
        raw[:, quadrature.OUT_SECOND + _V_TWICE] += curve
        with np.errstate(over="ignore", invalid="ignore"):
            _to_reported(raw, shocks, chain, first, second)
        return raw

    def run(part: slice) -> float:
        raw = integrate(part, np.zeros(part.stop - part.start), first[part], second[part])
        log_p[part] = raw[:, quadrature.OUT_LOG_P] + constant
        entrants[part] = raw[:, quadrature.OUT_ENTRANTS]
        variance[part] = raw[:, quadrature.OUT_VARIANCE]
        if slopes is not None and slope_derivatives is not None:
            tilt = _TILT / np.sqrt(1.0 + variance[part])
            integrate(part, tilt, slopes[part], slope_derivatives[part])
            with np.errstate(over="ignore", invalid="ignore"):
                slope_derivatives[part] = (slope_derivatives[part] - second[part]) / tilt[
                    :, None, None
                ]
                exact = raw[:, quadrature.OUT_SLOPES : quadrature.OUT_FIRST].copy()
                if not shocks.exit_varies:  # the kernel has no derivative in sigma2_v at zero
                    tilted = (slopes[part] - first[part])[:, SIGMA2_V] / tilt
                    exact[:, SIGMA2_V] += tilted - exact @ chain[0][:, SIGMA2_V]
                slopes[part] = exact @ chain[0]
        return float(raw[:, quadrature.OUT_ERROR].max())

    # Chunks this small also keep the matrix products off the BLAS threads.
    errors = map_chunks(run, size, chunk=128 if largest > 20_000 else 400, n_threads=n_threads)
    return Evaluation(
        log_p, first, second, entrants, max(errors), variance, slopes, slope_derivatives
    )
