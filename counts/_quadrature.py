"""Integrate a transition's probability over the exit shock, with two orders of derivatives.

The variable is t = log v. The default rule is the trapezoid rule on a lattice centred at the mode
of each transition's own integrand, and stretched on the left, where the gamma density has a long
tail. The lattice is searched for further modes as far as the gamma density leaves room for one.

The integrand's first two derivatives integrate to zero. By Poisson's summation formula, their
sums over the lattice are the sine and cosine parts of the rule's leading error, so the step is
halved only when that measured error is too large.
"""

from __future__ import annotations

import math

import numpy as np

from counts._convolution import (
    D_A,
    D_AA,
    D_AB,
    D_AF,
    D_B,
    D_BB,
    D_BF,
    D_F,
    D_FF,
    ENTRANTS,
    LOG_P,
    N_CONDITIONAL,
    conditional,
)
from twopart.base.compiled import kernel

TOLERANCE = 2e-10
DEPTH = 27.0  # nodes this far below the highest, in logs, carry no mass
MAX_NODES = 8192
STEP, WIDEST_STEP = 0.6, 0.36  # in standard deviations at the mode, and in t
STRETCH, STRETCH_SCALE = 0.1, 4.0

# A node's columns, after those of `conditional`. HEIGHT is the log of the integrand on the
# lattice X, with SLOPE and CURVE its derivatives. NEXT links the nodes from left to right.
T, BEYOND, X, HEIGHT, SLOPE, CURVE, NEXT = range(N_CONDITIONAL, N_CONDITIONAL + 7)
N_COLUMNS = N_CONDITIONAL + 7

# A transition's results. Derivatives are in (a, b, f, log sigma2_v, tau); the second ones are the
# lower triangle, row by row.
OUT_LOG_P, OUT_ENTRANTS, OUT_ERROR, OUT_NODES, OUT_FIRST, OUT_SECOND, N_OUT = 0, 1, 2, 3, 4, 9, 24

# n, previous n, a, b, f, delta, tau
Case = tuple[int, int, float, float, float, float, float]


@kernel
def _beyond_linear(t: float) -> float:
    """exp(t) - 1 - t, to full relative precision."""
    if abs(t) > 0.01:
        return math.expm1(t) - t
    return t * t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t / 5040)))))


@kernel
def _evaluate(case: Case, t: float, table: np.ndarray, nodes: np.ndarray, i: int) -> None:
    """Fill node i with the integrand at t, less the gamma density's constant."""
    n, previous, a, b, f, delta, tau = case
    conditional(n, previous, a + tau * t, b + t, f, table, nodes, i)
    beyond = _beyond_linear(t)
    excess = t + beyond
    nodes[i, T] = t
    nodes[i, BEYOND] = beyond
    nodes[i, HEIGHT] = nodes[i, LOG_P] - delta * beyond
    nodes[i, SLOPE] = tau * nodes[i, D_A] + nodes[i, D_B] - delta * excess
    nodes[i, CURVE] = (
        tau * (tau * nodes[i, D_AA] + 2.0 * nodes[i, D_AB])
        + nodes[i, D_BB]
        - delta * (1.0 + excess)
    )


@kernel
def _find_mode(case: Case, table: np.ndarray, nodes: np.ndarray) -> tuple[float, float]:
    """Return a point near a mode and the integrand's width there, by bracketed Newton steps."""
    delta = case[5]
    t, low, high, reach, width = 0.0, -np.inf, np.inf, 1.0, 1.0
    for _ in range(60):
        _evaluate(case, t, table, nodes, np.int64(0))
        slope, curve = nodes[0, SLOPE], nodes[0, CURVE]
        width = 1.0 / math.sqrt(max(-curve, 0.25 * delta * math.exp(t), 1e-2))
        step = slope * width * width
        if not abs(step) > 0.5 * width:
            return t + min(max(step, -0.5), 0.5), width
        if slope > 0.0:
            low = t
        else:
            high = t
        if abs(step) > reach:
            step = math.copysign(reach, step)
            reach *= 1.5
        t = t + step if low < t + step < high else 0.5 * (low + high)
    return t, width


@kernel
def _place(
    case: Case, mode: float, unit: float, x: float, table: np.ndarray, nodes: np.ndarray, i: int
) -> float:
    """Fill node i with the integrand at lattice point x; return dt/dx."""
    bend = STRETCH * math.exp(-x / STRETCH_SCALE)
    rate = 1.0 - STRETCH + bend
    t = mode + unit * ((1.0 - STRETCH) * x + STRETCH_SCALE * (STRETCH - bend))
    _evaluate(case, t, table, nodes, i)
    jacobian, turn = unit * rate, -bend / (STRETCH_SCALE * rate)
    slope = nodes[i, SLOPE] * jacobian
    nodes[i, X] = x
    nodes[i, HEIGHT] += math.log(jacobian)
    nodes[i, SLOPE] = slope + turn
    nodes[i, CURVE] = nodes[i, CURVE] * jacobian**2 + turn * (slope - turn - 1.0 / STRETCH_SCALE)
    return jacobian


@kernel
def _ceiling(nodes: np.ndarray, i: int, j: int) -> float:
    """The height that the tangents at neighbouring nodes allow the integrand between them."""
    width = nodes[j, X] - nodes[i, X]
    left, right = nodes[i, HEIGHT], nodes[j, HEIGHT]
    rise, fall = nodes[i, SLOPE] * width, -nodes[j, SLOPE] * width
    if rise > 0.0 and fall > 0.0 and left + rise >= right and right + fall >= left:
        return left + rise * (right + fall - left) / (rise + fall)
    if (right > left and fall > 0.0) or (left > right and rise > 0.0):  # a hidden summit
        return max(left + rise, right + fall)
    return max(left, right)


@kernel
def _adaptive_nodes(
    case: Case, table: np.ndarray, nodes: np.ndarray
) -> tuple[int, float, float, float]:
    """Lay the lattice. Return its size, its step, its relative error and the mode's width."""
    mode, width = _find_mode(case, table, nodes)
    unit = min(STEP * width, WIDEST_STEP)
    _place(case, mode, unit, 0.0, table, nodes, np.int64(0))  # a literal would compile it twice
    nodes[0, NEXT] = -1
    top, first, count = nodes[0, HEIGHT], 0, 1

    # Walk out each way, in lengthening strides where there is no mass.
    for side in (1.0, -1.0):
        last, x, stride, idle = 0, 0.0, 1.0, 0
        while count < MAX_NODES // 2:
            x += side * stride
            jacobian = _place(case, mode, unit, x, table, nodes, count)
            if side > 0.0:
                nodes[last, NEXT], nodes[count, NEXT] = count, -1
            else:
                nodes[count, NEXT], first = last, count
            last, count = count, count + 1
            height, t = nodes[last, HEIGHT], nodes[last, T]
            top = max(top, height)
            if height > top - DEPTH:
                stride, idle = 1.0, 0
                continue
            if side * t > 0.0 and not height - nodes[last, LOG_P] > top - DEPTH:
                break  # even a probability of one would add nothing from here on
            idle += 1
            if (idle == 1 or idle % 2 == 0) and stride * jacobian < 0.5:
                stride *= 2.0

    # Rounding in the log-probability grows with the counts, and bounds what can be measured.
    tolerance = TOLERANCE + 1e-14 * (case[0] + case[1] + abs(top))
    step = 1.0
    while True:
        i, resolved = first, True
        while nodes[i, NEXT] >= 0.0:
            j = int(nodes[i, NEXT])
            ceiling = _ceiling(nodes, i, j)
            if ceiling > top - DEPTH:
                if nodes[j, X] - nodes[i, X] > step:
                    if count == MAX_NODES:
                        return count, step, np.inf, width
                    _place(case, mode, unit, 0.5 * (nodes[i, X] + nodes[j, X]), table, nodes, count)
                    nodes[i, NEXT], nodes[count, NEXT] = count, j
                    top, count = max(top, nodes[count, HEIGHT]), count + 1
                    continue
                resolved &= ceiling < max(nodes[i, HEIGHT], nodes[j, HEIGHT]) + 3.0
            i = j
        mass = sine = cosine = 0.0
        for i in range(count):
            if nodes[i, HEIGHT] > top - DEPTH - 10.0:
                weight = math.exp(nodes[i, HEIGHT] - top)
                mass += weight
                sine += weight * nodes[i, SLOPE]
                cosine += weight * (nodes[i, CURVE] + nodes[i, SLOPE] ** 2)
        period = step / (2.0 * math.pi)
        error = math.hypot(sine * period, cosine * period**2) / mass
        if (resolved and not error > tolerance) or 2 * count > MAX_NODES or step < 1e-6:
            return count, step, error, width
        step *= 0.5


@kernel
def _combine(
    case: Case, nodes: np.ndarray, count: int, drift: float, laguerre: bool, out: np.ndarray
) -> None:
    """Sum the nodes into one transition's results, less the gamma density's constant.

    When log sigma2_v changes, Laguerre nodes shift with it. Adaptive nodes are taken to scale as
    sigma2_v ** drift, which leaves the integral as it is and, with a drift of one half, keeps the
    derivatives accurate as sigma2_v goes to zero.
    """
    delta, tau = case[5], case[6]
    best = 0
    for i in range(count):
        if nodes[i, HEIGHT] > nodes[best, HEIGHT]:
            best = i
    top, a0, b0, f0 = nodes[best, HEIGHT], nodes[best, D_A], nodes[best, D_B], nodes[best, D_F]
    mass = entrants = ma = mb = mf = ms = mt = 0.0
    aa = ba = bb = fa = fb = ff = sa = sb = sf = ss = ta = tb = tf = ts = tt = 0.0
    for i in range(count):
        if not nodes[i, HEIGHT] > top - DEPTH - 10.0:
            continue
        w = math.exp(nodes[i, HEIGHT] - top)
        t, beyond = nodes[i, T], nodes[i, BEYOND]
        excess = t + beyond
        if laguerre:
            t_s, t_ss, prior_s = 1.0, 0.0, -delta * t
            prior_ss = delta * (t - 1.0)
        else:
            t_s, t_ss = drift * t, drift * drift * t
            prior_s = drift - delta * (excess * t_s - beyond)
            prior_ss = delta * (excess * (2 * t_s - t_ss) - beyond - (1 + excess) * t_s * t_s)
        d_a, d_aa, d_ab, d_af = nodes[i, D_A], nodes[i, D_AA], nodes[i, D_AB], nodes[i, D_AF]
        d_t = tau * d_a + nodes[i, D_B]
        d_ta, d_tb = tau * d_aa + d_ab, tau * d_ab + nodes[i, D_BB]
        ga, gb, gf = d_a - a0, nodes[i, D_B] - b0, nodes[i, D_F] - f0
        gs, gt = d_t * t_s + prior_s, d_a * t
        mass += w
        entrants += w * nodes[i, ENTRANTS]
        ma, mb, mf, ms, mt = ma + w * ga, mb + w * gb, mf + w * gf, ms + w * gs, mt + w * gt
        aa += w * (ga * ga + d_aa)
        ba += w * (gb * ga + d_ab)
        bb += w * (gb * gb + nodes[i, D_BB])
        fa += w * (gf * ga + d_af)
        fb += w * (gf * gb + nodes[i, D_BF])
        ff += w * (gf * gf + nodes[i, D_FF])
        sa += w * (gs * ga + t_s * d_ta)
        sb += w * (gs * gb + t_s * d_tb)
        sf += w * (gs * gf + t_s * (tau * d_af + nodes[i, D_BF]))
        ss += w * (gs * gs + t_s * t_s * (tau * d_ta + d_tb) + t_ss * d_t + prior_ss)
        ta += w * (gt * ga + t * d_aa)
        tb += w * (gt * gb + t * d_ab)
        tf += w * (gt * gf + t * d_af)
        ts += w * (gt * gs + t_s * (t * d_ta + d_a))
        tt += w * (gt * gt + t * t * d_aa)

    out[OUT_LOG_P] = top + math.log(mass)
    out[OUT_ENTRANTS] = entrants / mass
    first = (ma / mass, mb / mass, mf / mass, ms / mass, mt / mass)
    second = (aa, ba, bb, fa, fb, ff, sa, sb, sf, ss, ta, tb, tf, ts, tt)
    origin = (a0, b0, f0, 0.0, 0.0)
    cell = 0
    for row in range(5):
        out[OUT_FIRST + row] = origin[row] + first[row]
        for column in range(row + 1):
            out[OUT_SECOND + cell] = second[cell] / mass - first[row] * first[column]
            cell += 1


@kernel
def integrate(
    counts: np.ndarray,
    previous: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    f: float,
    delta: float,
    tau: float,
    table: np.ndarray,
    rule: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill one row of `out` for each transition.

    `rule` holds fixed nodes t and their log-weights in two columns; without rows, the nodes adapt.
    """
    nodes = np.empty((MAX_NODES, N_COLUMNS))
    fixed = len(rule) > 0
    for row in range(len(counts)):
        case = (counts[row], previous[row], a[row], b[row], f, delta, tau)
        if fixed:
            count, step, error, drift = len(rule), 1.0, 0.0, 0.0
            for i in range(count):
                _evaluate(case, rule[i, 0], table, nodes, i)
                nodes[i, HEIGHT] = nodes[i, LOG_P] + rule[i, 1]
        else:
            count, step, error, width = _adaptive_nodes(case, table, nodes)
            drift = 0.5 if delta * width * width > 0.5 and delta > 10.0 else 0.0
        _combine(case, nodes, count, drift, fixed, out[row])
        out[row, OUT_LOG_P] += math.log(step)
        out[row, OUT_ERROR] = error
        out[row, OUT_NODES] = count
