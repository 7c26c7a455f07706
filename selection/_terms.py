"""Each selected person's likelihood, and its derivatives in the two indexes and the scalars.

With u = h'g and v = x'b, derivatives are listed by channel: u, v, then the scalar parameters
that the person's likelihood involves. They are those of the likelihood at one price, times that
price's probability, over the whole likelihood. Summed over prices, the first ones are the score.
"""

import math
from typing import NamedTuple

import numpy as np

from selection import _bivariate, _normal
from selection._normal import LOG_ROOT_2PI, exp_scalar, scaled_tail, vector_kernel


class Terms(NamedTuple):
    log: np.ndarray  # (people,)
    first: list[np.ndarray]  # per channel, (nodes, people)
    second: dict[tuple[int, int], np.ndarray]  # per pair of channels i <= j; absent if zero


@vector_kernel
def _edge(u: np.ndarray, e: np.ndarray, r: float, offset: np.ndarray, out: np.ndarray) -> None:
    """Derivatives of Φ2(u, e; r) in u, e and r, each times exp(offset).

    The one in u is φ(u) Φ(x). Where x >= 0 it is stored less φ(u), with a flag in out[3], so
    that the difference between two edges does not cancel.
    """
    scale = 1.0 / math.sqrt((1.0 - r) * (1.0 + r))
    for k in range(e.shape[0]):
        edge, shift = e[k], offset[k]
        by_u, by_e, by_r, flag = out[0, k], out[1, k], out[2, k], out[3, k]
        for i in range(len(u)):
            x = (edge[i] - r * u[i]) * scale
            by_r[i] = exp_scalar(shift[i] - LOG_ROOT_2PI - 0.5 * (u[i] * u[i] + x * x))
        for i in range(len(u)):
            x = (edge[i] - r * u[i]) * scale
            by_u[i] = -math.copysign(scaled_tail(abs(x)), x) * by_r[i]
        for i in range(len(u)):
            flag[i] = 0.5 + math.copysign(0.5, (edge[i] - r * u[i]) * scale)
        for i in range(len(u)):
            x = (u[i] - r * edge[i]) * scale
            tail = scaled_tail(abs(x)) * by_r[i]
            whole = exp_scalar(shift[i] - LOG_ROOT_2PI - 0.5 * edge[i] * edge[i])
            by_e[i] = tail if x < 0 else whole - tail
        for i in range(len(u)):
            by_r[i] *= scale * 0.3989422804014327


def strip_slopes(
    u: np.ndarray, edges: list[np.ndarray], r: float, offset: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
    """Derivatives of Φ2(u, edges[0]; r) - Φ2(u, edges[1]; r), each times exp(offset).

    The second edge is optional. Returns the one in u, and per edge those in it and in r.
    """
    parts = np.empty((len(edges), 4, *offset.shape))
    for edge, out in zip(edges, parts, strict=True):
        _edge(u, edge, r, offset, out)
    by_u, flag = parts[0, 0], parts[0, 3]
    if len(edges) == 2:
        parts[1] *= -1
        by_u, flag = by_u + parts[1, 0], flag + parts[1, 3]
    by_u = by_u + _normal.exp((offset + _normal.log_pdf(u)) * flag) * flag
    return by_u, list(parts[:, 1]), list(parts[:, 2])


def _log_sum(logs: np.ndarray) -> np.ndarray:
    if len(logs) == 1:
        return logs[0]
    top = np.maximum(logs.max(axis=0), -1e300)
    return top + _normal.log(_normal.exp(logs - top).sum(axis=0))


def _log_mixed_strip(
    u: np.ndarray, edges: list[np.ndarray], r: float, weights: np.ndarray
) -> np.ndarray:
    upper, lower = edges[0], edges[1] if len(edges) == 2 else None
    if len(weights) == 1:
        return _bivariate.log_strip(u, lower, upper, r)[0]
    mass = np.einsum("kn,kn->n", _bivariate.strip(u, lower, upper, r), weights)
    out = _normal.log(mass)
    small = mass < _bivariate.SMALL
    if small.any():
        bottom = None if lower is None else lower[:, small]
        logs = _bivariate.log_strip(u[small], bottom, upper[:, small], r)
        out[small] = _log_sum(logs + _normal.log(weights[:, small]))
    return out


def ordered(
    u: np.ndarray,
    v: np.ndarray,
    weights: np.ndarray,
    cuts: list[float],
    top: bool,
    rho: float,
    order: int,
) -> Terms:
    """Terms of people in one category. Channels: u, v, each of `cuts`, rho.

    `cuts` holds the category's finite thresholds, the upper one first. The top category is
    reflected so that it too has an upper limit.
    """
    sign = -1.0 if top else 1.0
    r = -sign * rho
    edges = [v - cut if top else cut - v for cut in cuts]
    log = _log_mixed_strip(u, edges, r, weights)
    if order == 0:
        return Terms(log, [], {})
    offset = -log[None, :] if len(weights) == 1 else _normal.log(weights) - log
    by_u, by_edge, by_r = strip_slopes(u, edges, r, offset)
    density = _add(by_r)
    first = [by_u, -sign * _add(by_edge), *(sign * a for a in by_edge), -sign * density]
    if order == 1:
        return Terms(log, first, {})
    last, inverse = len(first) - 1, 1 / ((1 - r) * (1 + r))
    second = {(0, 0): -u * by_u - r * density, (0, 1): -sign * density}
    for j, (e, slope, d) in enumerate(zip(edges, by_edge, by_r, strict=True), start=2):
        from_u, from_e = (u - r * e) * inverse, (e - r * u) * inverse
        curve, with_rho = -e * slope - r * d, d * from_e
        for pair, value in {
            (0, j): sign * d,
            (0, last): sign * d * from_u,
            (1, 1): curve,
            (1, j): -curve,
            (1, last): -with_rho,
            (j, j): curve,
            (j, last): with_rho,
            (last, last): d * (r * inverse + from_u * from_e),
        }.items():
            second[pair] = second[pair] + value if pair in second else value
    return Terms(log, first, second)


def _add(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else arrays[0] + arrays[1]


def continuous(
    u: np.ndarray, v: np.ndarray, y: np.ndarray, sigma: float, rho: float, order: int
) -> Terms:
    """Terms of Heckman's model, which has one node. Channels: u, v, sigma, rho."""
    s = math.sqrt((1 - rho) * (1 + rho))
    z = (y - v) / sigma
    w = (u + rho * z) / s
    log_cdf = _normal.log_cdf(w)
    log = (log_cdf + _normal.log_pdf(z))[0] - math.log(sigma)
    if order == 0:
        return Terms(log, [], {})
    mills = _normal.exp(_normal.log_pdf(w) - log_cdf)
    w_rho = (z + rho * u) / s**3
    by_z = mills * (rho / s) - z
    first = [mills / s, -by_z / sigma, -(by_z * z + 1) / sigma, mills * w_rho]
    if order == 1:
        return Terms(log, first, {})
    bend = -mills * (w + mills)
    uz = bend * (rho / s**2)
    zz = bend * (rho / s) ** 2 - 1
    z_rho = bend * w_rho * (rho / s) + mills / s**3
    of_log = {
        (0, 0): bend / s**2,
        (0, 1): -uz / sigma,
        (0, 2): -uz * z / sigma,
        (0, 3): bend * w_rho / s + mills * (rho / s**3),
        (1, 1): zz / sigma**2,
        (1, 2): (zz * z + by_z) / sigma**2,
        (1, 3): -z_rho / sigma,
        (2, 2): ((zz * z + 2 * by_z) * z + 1) / sigma**2,
        (2, 3): -z_rho * z / sigma,
        (3, 3): bend * w_rho**2 + mills * (u / s**3 + 3 * rho * w_rho / s**2),
    }
    return Terms(log, first, {(i, j): a + first[i] * first[j] for (i, j), a in of_log.items()})
