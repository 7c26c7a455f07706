"""Each person's log-likelihood under normal errors, and its derivatives.

u = h'g is the selection index and v = x'b the outcome's. Φ2(a, b; r) is the bivariate normal
distribution function, n counts people, and `nodes` the quadrature points of an unobserved price.
Derivatives are computed up to `order` and listed by argument, or "channel": u, v, then the scalar
parameters that the person's likelihood involves.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from selection.normal import bivariate, univariate
from selection.normal.univariate import LOG_ROOT_2PI, exp_scalar, scaled_tail, vector_kernel
from selection.prices.nodes import over_nodes
from twopart.base.estimation.likelihood import Terms
from twopart.base.types import Array

FIXED = -1  # marks the channel of a threshold that is not a parameter
_V = 1  # the channel of v


class NodeTerms(NamedTuple):
    """The log-likelihood, and derivatives of the likelihood at each price: (nodes, people).

    Each is multiplied by that price's probability, and divided by the whole likelihood.
    """

    log: Array
    first: list[Array]
    second: dict[tuple[int, int], Array]  # per pair of channels i <= j


@vector_kernel
def _edge(u: Array, e: Array, r: float, offset: Array, out: Array) -> None:
    """Derivatives of Φ2(u, e; r) in u, e and r, each times exp(offset).

    `u` is (n,), `e` and `offset` are (nodes, n), and `out` is (4, nodes, n). The derivative in u is
    φ(u) Φ(x), with x = (e - r u) / sqrt(1 - r²). Where x >= 0 it is stored less φ(u), with a flag
    in out[3], so that the difference between two limits e does not cancel.
    """
    scale = 1.0 / math.sqrt((1.0 - r) * (1.0 + r))
    for k in range(e.shape[0]):
        edge = e[k]
        shift = offset[k]
        by_u = out[0, k]
        by_e = out[1, k]
        by_r = out[2, k]
        flag = out[3, k]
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


def strip_derivatives(
    u: Array, edges: list[Array], r: float, offset: Array
) -> tuple[Array, list[Array], list[Array]]:
    """Derivatives of Φ2(u, edges[0]; r) - Φ2(u, edges[1]; r), each times exp(offset).

    The second limit in `edges` is optional. Returns the derivative in u, a list of those in each
    limit, and a list of each limit's part of that in r. `u` is (n,) and the rest are (nodes, n).
    """
    parts = np.empty((len(edges), 4, *offset.shape))
    for edge, out in zip(edges, parts, strict=True):
        _edge(u, edge, r, offset, out)
    by_u = parts[0, 0]
    flag = parts[0, 3]
    if len(edges) == 2:
        parts[1] *= -1
        by_u = by_u + parts[1, 0]
        flag = flag + parts[1, 3]
    by_u = by_u + univariate.exp((offset + univariate.log_pdf(u)) * flag) * flag
    return by_u, list(parts[:, 1]), list(parts[:, 2])


def _log_sum(logs: Array) -> Array:
    if len(logs) == 1:
        return logs[0]
    top = np.maximum(logs.max(axis=0), -1e300)
    return top + univariate.log(univariate.exp(logs - top).sum(axis=0))


def _log_mixed_strip(u: Array, edges: list[Array], r: float, weights: Array) -> Array:
    """log sum_k weights[k] (Φ2(u, edges[0][k]; r) - Φ2(u, edges[1][k]; r)), over the nodes k."""
    upper = edges[0]
    lower = edges[1] if len(edges) == 2 else None
    if len(weights) == 1:
        return bivariate.log_strip(u, lower, upper, r)[0]
    mass = over_nodes(bivariate.strip(u, lower, upper, r), weights)
    out = univariate.log(mass)
    small = mass < bivariate.SMALL
    if small.any():
        bottom = None if lower is None else lower[:, small]
        logs = bivariate.log_strip(u[small], bottom, upper[:, small], r)
        out[small] = _log_sum(logs + univariate.log(weights[:, small]))
    return out


def ordered(
    u: Array, v: Array, weights: Array, cuts: list[float], top: bool, rho: float, order: int
) -> NodeTerms:
    """Log-likelihood terms of selected people in one category. Channels: u, v, `cuts`, rho.

    At each node L = Φ2(u, upper - v; -rho) - Φ2(u, lower - v; -rho), and in the `top` category L =
    Φ2(u, v - lower; rho). `cuts` holds the category's finite thresholds, the upper one first. `u`
    is (n,); `v` and the nodes' probabilities `weights` are (nodes, n).
    """
    sign = -1.0 if top else 1.0
    r = -sign * rho
    edges = [v - cut if top else cut - v for cut in cuts]
    log = _log_mixed_strip(u, edges, r, weights)
    if order == 0:
        return NodeTerms(log, [], {})
    offset = -log[None, :] if len(weights) == 1 else univariate.log(weights) - log
    by_u, by_edge, by_r = strip_derivatives(u, edges, r, offset)
    density = _add(by_r)
    first = [by_u, -sign * _add(by_edge), *(sign * a for a in by_edge), -sign * density]
    if order == 1:
        return NodeTerms(log, first, {})
    last = len(first) - 1
    inverse = 1 / ((1 - r) * (1 + r))
    second = {(0, 0): -u * by_u - r * density, (0, 1): -sign * density}
    for j, (e, slope, d) in enumerate(zip(edges, by_edge, by_r, strict=True), start=2):
        from_u = (u - r * e) * inverse
        from_e = (e - r * u) * inverse
        curve = -e * slope - r * d
        with_rho = d * from_e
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
    return NodeTerms(log, first, second)


def _add(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else arrays[0] + arrays[1]


def mixed(by_node: NodeTerms, prices: Array, channels: Sequence[int]) -> Terms:
    """The terms with the price integrated out, and a further channel for each price coefficient.

    With L = sum_k w_k L_k over the nodes, the score is s = sum_k w_k dL_k / L and the Hessian is
    sum_k w_k d²L_k / L - s s'. `prices` is (price columns, nodes, people). `FIXED` channels get no
    second derivatives.
    """
    log, slopes, curvatures = by_node
    if not slopes:
        return Terms(log, [], {})
    first = [*map(over_nodes, slopes), *(over_nodes(x, slopes[_V]) for x in prices)]
    second = {pair: over_nodes(curvature) for pair, curvature in curvatures.items()}
    if not curvatures:
        return Terms(log, first, second)
    for j, x in enumerate(prices, start=len(slopes)):
        for i in range(len(slopes)):
            second[i, j] = over_nodes(x, curvatures[min(i, _V), max(i, _V)])
        for i, other in enumerate(prices[: j - len(slopes) + 1], start=len(slopes)):
            second[i, j] = over_nodes(x * other, curvatures[_V, _V])
    used = [j for j, index in enumerate(channels) if index != FIXED]
    pairs = itertools.combinations_with_replacement(used, 2)
    return Terms(
        log, first, {(i, j): second.get((i, j), 0) - first[i] * first[j] for i, j in pairs}
    )


def unselected(u: Array, order: int) -> Terms:
    """log Φ(-u), for people who are not selected. `u` is (n,), and is the one channel."""
    log = univariate.log_cdf(-u)
    if order == 0:
        return Terms(log, [], {})
    mills = univariate.exp(univariate.log_pdf(u) - log)
    return Terms(log, [-mills], {(0, 0): mills * (u - mills)} if order == 2 else {})


def continuous(u: Array, errors: Array, sigma: float, rho: float, order: int) -> Terms:
    """Log-likelihood terms of selected people in Heckman's model. Channels: u, v, sigma, rho.

    log L = log Φ((u + rho z) / sqrt(1 - rho²)) + log φ(z) - log sigma, where z = errors / sigma.
    `u` and `errors` = y - v are (n,).
    """
    s = math.sqrt((1 - rho) * (1 + rho))
    z = errors / sigma
    w = (u + rho * z) / s
    log_cdf = univariate.log_cdf(w)
    log = (log_cdf + univariate.log_pdf(z)) - math.log(sigma)
    if order == 0:
        return Terms(log, [], {})
    mills = univariate.exp(univariate.log_pdf(w) - log_cdf)
    w_rho = (z + rho * u) / s**3
    by_z = mills * (rho / s) - z
    first = [mills / s, -by_z / sigma, -(by_z * z + 1) / sigma, mills * w_rho]
    if order == 1:
        return Terms(log, first, {})
    curvature = -mills * (w + mills)
    uz = curvature * (rho / s**2)
    zz = curvature * (rho / s) ** 2 - 1
    z_rho = curvature * w_rho * (rho / s) + mills / s**3
    second = {
        (0, 0): curvature / s**2,
        (0, 1): -uz / sigma,
        (0, 2): -uz * z / sigma,
        (0, 3): curvature * w_rho / s + mills * (rho / s**3),
        (1, 1): zz / sigma**2,
        (1, 2): (zz * z + by_z) / sigma**2,
        (1, 3): -z_rho / sigma,
        (2, 2): ((zz * z + 2 * by_z) * z + 1) / sigma**2,
        (2, 3): -z_rho * z / sigma,
        (3, 3): curvature * w_rho**2 + mills * (u / s**3 + 3 * rho * w_rho / s**2),
    }
    return Terms(log, first, second)
