"""Integrate a transition's probability over the exit shock, with two orders of derivatives.

With t = log v and C = delta^delta exp(-delta) / Gamma(delta), the probability is C times the
integral of P(n | previous; a + tau t, b + t, f) exp(-delta (e^t - 1 - t)) dt; see `convolution`.
The default rule is the trapezoid rule on a lattice centred at the mode of each transition's own
integrand, and stretched on the left, where the gamma density has a long tail. The lattice is
searched for further modes as far as the gamma density leaves room for one.

The integrand's first two derivatives integrate to zero. By Poisson's summation formula, their
sums over the lattice are the sine and cosine parts of the rule's leading error, so the step is
halved only when that measured error is too large.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from counts.likelihood import convolution as cv
from twopart.base.numerics.jit import kernel
from twopart.base.types import Array

TOLERANCE = 2e-10
DEPTH = 27.0  # nodes this far below the highest, in logs, carry no mass
MAX_NODES = 8192
STEP = 0.6  # in standard deviations at the mode
WIDEST_STEP = 0.36  # in t
STRETCH = 0.1
STRETCH_SCALE = 4.0

# A node's columns, after those of `conditional`. HEIGHT is the log of the integrand on the
# lattice X, with SLOPE and CURVE its derivatives. NEXT links the nodes from left to right.
T, BEYOND, X, HEIGHT, SLOPE, CURVE, NEXT = range(cv.N_CONDITIONAL, cv.N_CONDITIONAL + 7)
N_COLUMNS = cv.N_CONDITIONAL + 7

# A transition's results. Derivatives are in (a, b, f, log sigma2_v, tau); the second ones are the
# lower triangle, row by row. VARIANCE and SLOPES are those of the entrants and of their mean.
OUT_LOG_P, OUT_ENTRANTS, OUT_ERROR, OUT_VARIANCE, OUT_SLOPES = range(5)
OUT_FIRST = OUT_SLOPES + 5
OUT_SECOND = OUT_FIRST + 5
N_OUT = OUT_SECOND + 15


class Case(NamedTuple):
    """One transition to the count n. delta is 1 / sigma2_v; for the rest see `convolution`."""

    n: int
    previous: int
    recorded: int
    tilt: float
    a: float
    b: float
    f: float
    delta: float
    tau: float


@kernel
def _beyond_linear(t: float) -> float:
    """exp(t) - 1 - t, to full relative precision."""
    if abs(t) > 0.01:
        return math.expm1(t) - t
    return t * t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t * (1 / 720 + t / 5040)))))


@kernel
def _evaluate(case: Case, t: float, table: Array, nodes: Array, i: int) -> None:
    """Fill node i with the integrand at t, less the gamma density's constant."""
    n, previous, recorded, tilt, a, b, f, delta, tau = case
    cv.conditional(n, previous, recorded, tilt, a + tau * t, b + t, f, table, nodes, i)
    beyond = _beyond_linear(t)
    excess = t + beyond
    nodes[i, T] = t
    nodes[i, BEYOND] = beyond
    nodes[i, HEIGHT] = nodes[i, cv.LOG_P] - delta * beyond
    nodes[i, SLOPE] = tau * nodes[i, cv.D_A] + nodes[i, cv.D_B] - delta * excess
    nodes[i, CURVE] = (
        tau * (tau * nodes[i, cv.D_AA] + 2.0 * nodes[i, cv.D_AB])
        + nodes[i, cv.D_BB]
        - delta * (1.0 + excess)
    )


@kernel
def _find_mode(case: Case, table: Array, nodes: Array) -> tuple[float, float]:
    """Return a point near a mode and the integrand's width there, by bracketed Newton steps."""
    t = 0.0
    low = -np.inf
    high = np.inf
    reach = width = 1.0
    for _ in range(60):
        _evaluate(case, t, table, nodes, int(np.int64(0)))
        slope = nodes[0, SLOPE]
        curve = nodes[0, CURVE]
        width = 1.0 / math.sqrt(max(-curve, 0.25 * case.delta * math.exp(t), 1e-2))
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
    case: Case, mode: float, unit: float, x: float, table: Array, nodes: Array, i: int
) -> float:
    """Fill node i with the integrand at lattice point x; return dt/dx."""
    decay = STRETCH * math.exp(-x / STRETCH_SCALE)
    rate = 1.0 - STRETCH + decay
    t = mode + unit * ((1.0 - STRETCH) * x + STRETCH_SCALE * (STRETCH - decay))
    _evaluate(case, t, table, nodes, i)
    jacobian = unit * rate
    turn = -decay / (STRETCH_SCALE * rate)
    slope = nodes[i, SLOPE] * jacobian
    nodes[i, X] = x
    nodes[i, HEIGHT] += math.log(jacobian)
    nodes[i, SLOPE] = slope + turn
    nodes[i, CURVE] = nodes[i, CURVE] * jacobian**2 + turn * (slope - turn - 1.0 / STRETCH_SCALE)
    return jacobian


@kernel
def _ceiling(nodes: Array, i: int, j: int) -> float:
    """The height that the tangents at neighbouring nodes allow the integrand between them."""
    width = nodes[j, X] - nodes[i, X]
    left = nodes[i, HEIGHT]
    right = nodes[j, HEIGHT]
    rise = nodes[i, SLOPE] * width
    fall = -nodes[j, SLOPE] * width
    if rise > 0.0 and fall > 0.0 and left + rise >= right and right + fall >= left:
        return left + rise * (right + fall - left) / (rise + fall)
    if (right > left and fall > 0.0) or (left > right and rise > 0.0):  # a mode between them
        return max(left + rise, right + fall)
    return max(left, right)


@kernel
def _adaptive_nodes(case: Case, table: Array, nodes: Array) -> tuple[int, float, float, float]:
    """Place the nodes. Return their number, the step, the relative error and the mode's width."""
    mode, width = _find_mode(case, table, nodes)
    unit = min(STEP * width, WIDEST_STEP)
    _place(case, mode, unit, 0.0, table, nodes, int(np.int64(0)))  # a literal compiles it again
    nodes[0, NEXT] = -1
    top = nodes[0, HEIGHT]
    first = 0
    count = 1

    # Walk out each way, in lengthening strides where there is no mass.
    for side in (1.0, -1.0):
        last = idle = 0
        x = 0.0
        stride = 1.0
        while count < MAX_NODES // 2:
            x += side * stride
            jacobian = _place(case, mode, unit, x, table, nodes, count)
            if side > 0.0:
                nodes[last, NEXT] = count
                nodes[count, NEXT] = -1
            else:
                nodes[count, NEXT] = last
                first = count
            last = count
            count += 1
            height = nodes[last, HEIGHT]
            t = nodes[last, T]
            top = max(top, height)
            if height > top - DEPTH:
                stride = 1.0
                idle = 0
                continue
            if side * t > 0.0 and not height - nodes[last, cv.LOG_P] > top - DEPTH:
                break  # even a probability of one would add nothing from here on
            idle += 1
            if (idle == 1 or idle % 2 == 0) and stride * jacobian < 0.5:
                stride *= 2.0

    # Rounding in the log-probability grows with the counts, and bounds what can be measured.
    tolerance = TOLERANCE + 1e-14 * (case.n + case.previous + abs(top))
    step = 1.0
    while True:
        i = first
        resolved = True
        while nodes[i, NEXT] >= 0.0:
            j = int(nodes[i, NEXT])
            ceiling = _ceiling(nodes, i, j)
            if ceiling > top - DEPTH:
                if nodes[j, X] - nodes[i, X] > step:
                    if count == MAX_NODES:
                        return count, step, np.inf, width
                    _place(case, mode, unit, 0.5 * (nodes[i, X] + nodes[j, X]), table, nodes, count)
                    nodes[i, NEXT] = count
                    nodes[count, NEXT] = j
                    top = max(top, nodes[count, HEIGHT])
                    count += 1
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
    case: Case, nodes: Array, count: int, drift: float, laguerre: bool, out: Array
) -> None:
    """Sum the nodes into one transition's results, less the gamma density's constant.

    By Louis's identity, the score is E[s] and the Hessian E[h] + Var(s), where s and h are those of
    the log integrand and nodes are weighted by the integrand. When log sigma2_v changes, Laguerre
    nodes shift with it. Adaptive nodes are taken to scale as sigma2_v ** drift, which leaves the
    integral as it is and, with a drift of one half, keeps the derivatives accurate as sigma2_v goes
    to zero.
    """
    delta = case.delta
    tau = case.tau
    best = 0
    for i in range(count):
        if nodes[i, HEIGHT] > nodes[best, HEIGHT]:
            best = i
    top = nodes[best, HEIGHT]
    a0 = nodes[best, cv.D_A]
    b0 = nodes[best, cv.D_B]
    f0 = nodes[best, cv.D_F]
    k0 = nodes[best, cv.ENTRANTS]
    mass = ma = mb = mf = ms = mt = mk = kk = ka = kb = kf = ks = kt = 0.0
    aa = ba = bb = fa = fb = ff = sa = sb = sf = ss = ta = tb = tf = ts = tt = 0.0
    for i in range(count):
        if not nodes[i, HEIGHT] > top - DEPTH - 10.0:
            continue
        w = math.exp(nodes[i, HEIGHT] - top)
        t = nodes[i, T]
        beyond = nodes[i, BEYOND]
        excess = t + beyond
        if laguerre:
            t_s = 1.0
            t_ss = 0.0
            prior_s = -delta * t
            prior_ss = delta * (t - 1.0)
        else:
            t_s = drift * t
            t_ss = drift * drift * t
            prior_s = drift - delta * (excess * t_s - beyond)
            prior_ss = delta * (excess * (2 * t_s - t_ss) - beyond - (1 + excess) * t_s * t_s)
        d_a = nodes[i, cv.D_A]
        d_aa = nodes[i, cv.D_AA]
        d_ab = nodes[i, cv.D_AB]
        d_af = nodes[i, cv.D_AF]
        d_t = tau * d_a + nodes[i, cv.D_B]
        d_ta = tau * d_aa + d_ab
        d_tb = tau * d_ab + nodes[i, cv.D_BB]
        ga = d_a - a0
        gb = nodes[i, cv.D_B] - b0
        gf = nodes[i, cv.D_F] - f0
        gs = d_t * t_s + prior_s
        gt = d_a * t
        k = nodes[i, cv.ENTRANTS] - k0
        k_a = nodes[i, cv.K_A]
        mass += w
        mk += w * k
        kk += w * (k * k + nodes[i, cv.K_VARIANCE])
        ka += w * (k * ga + k_a)
        kb += w * (k * gb + nodes[i, cv.K_B])
        kf += w * (k * gf + nodes[i, cv.K_F])
        ks += w * (k * gs + t_s * (tau * k_a + nodes[i, cv.K_B]))
        kt += w * (k * gt + t * k_a)
        ma += w * ga
        mb += w * gb
        mf += w * gf
        ms += w * gs
        mt += w * gt
        aa += w * (ga * ga + d_aa)
        ba += w * (gb * ga + d_ab)
        bb += w * (gb * gb + nodes[i, cv.D_BB])
        fa += w * (gf * ga + d_af)
        fb += w * (gf * gb + nodes[i, cv.D_BF])
        ff += w * (gf * gf + nodes[i, cv.D_FF])
        sa += w * (gs * ga + t_s * d_ta)
        sb += w * (gs * gb + t_s * d_tb)
        sf += w * (gs * gf + t_s * (tau * d_af + nodes[i, cv.D_BF]))
        ss += w * (gs * gs + t_s * t_s * (tau * d_ta + d_tb) + t_ss * d_t + prior_ss)
        ta += w * (gt * ga + t * d_aa)
        tb += w * (gt * gb + t * d_ab)
        tf += w * (gt * gf + t * d_af)
        ts += w * (gt * gs + t_s * (t * d_ta + d_a))
        tt += w * (gt * gt + t * t * d_aa)

    out[OUT_LOG_P] = top + math.log(mass)
    out[OUT_ENTRANTS] = k0 + mk / mass
    out[OUT_VARIANCE] = max(kk / mass - (mk / mass) ** 2, 0.0)
    slopes = (ka, kb, kf, ks, kt)
    first = (ma / mass, mb / mass, mf / mass, ms / mass, mt / mass)
    second = (aa, ba, bb, fa, fb, ff, sa, sb, sf, ss, ta, tb, tf, ts, tt)
    origin = (a0, b0, f0, 0.0, 0.0)
    cell = 0
    for row in range(5):
        out[OUT_FIRST + row] = origin[row] + first[row]
        out[OUT_SLOPES + row] = (slopes[row] - mk * first[row]) / mass
        for column in range(row + 1):
            out[OUT_SECOND + cell] = second[cell] / mass - first[row] * first[column]
            cell += 1


@kernel
def integrate(
    counts: Array,
    previous: Array,
    recorded: Array,
    tilt: Array,
    a: Array,
    b: Array,
    f: float,
    delta: float,
    tau: float,
    table: Array,
    rule: Array,
    out: Array,
) -> None:
    """Fill `out`, (transitions, N_OUT), with each transition's integral and its derivatives.

    `rule` holds fixed nodes t and their log-weights in two columns; without rows, the nodes adapt.
    """
    nodes = np.empty((MAX_NODES, N_COLUMNS))
    fixed = len(rule) > 0
    for row in range(len(counts)):
        data = counts[row], previous[row], recorded[row], tilt[row]
        case = Case(*data, a[row], b[row], f, delta, tau)
        if fixed:
            count = len(rule)
            step = 1.0
            error = drift = 0.0
            for i in range(count):
                _evaluate(case, rule[i, 0], table, nodes, i)
                nodes[i, HEIGHT] = nodes[i, cv.LOG_P] + rule[i, 1]
        else:
            count, step, error, width = _adaptive_nodes(case, table, nodes)
            drift = 0.5 if delta * width * width > 0.5 and delta > 10.0 else 0.0
        _combine(case, nodes, count, drift, fixed, out[row])
        out[row, OUT_LOG_P] += math.log(step)
        out[row, OUT_ERROR] = error
