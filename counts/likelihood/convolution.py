"""The probability of one transition given the exit shock, with its derivatives.

The new count is binomial survivors plus negative binomial entrants. Successive terms of that
convolution have a rational ratio, so it is summed outward from its largest term, in time that
grows as the square root of the count; where the terms are smooth and widely spread, a few dozen of
them give the sum. A recorded number of entrants leaves one term. Derivatives are moments of the
number of entrants under the same terms (Louis, 1982). They are taken in three arguments:

a   the log of the entry rate, b   the log of the exit rate,
f   the dispersion of the entrants, one over their size; 0 makes them Poisson.

With mu = exp(b), the entrants who last until the count have mean m = exp(a) (1 - exp(-mu)) / mu:

    P(n | previous) = sum over k of Binomial(n - k; previous, exp(-mu)) NegBin(k; m, f),

for k from max(0, n - previous) to n. `fall` is previous - n, and `table` is from `count_table`.
"""

from __future__ import annotations

import math

import numpy as np

from twopart.base.numerics.jit import kernel
from twopart.base.types import Array

NEGLIGIBLE = 1e-14
WIDE = 25.0  # terms with this standard deviation are summed in strides
STRIDE = 0.7  # in standard deviations; the error is about exp(-2 pi² / STRIDE²)
Moments = tuple[float, float, float, float, float, float, float]
FAST = {"contract"}  # fused multiply-add, and no other liberty with floating point

# Columns of the table of terms that depend on the count alone.
LOG_FACTORIAL, RISING, RISING_F, RISING_FF = range(4)
# What `conditional` writes: the log-probability, its derivatives and the mean number of entrants.
LOG_P, D_A, D_B, D_F, D_AA, D_AB, D_BB, D_AF, D_BF, D_FF, ENTRANTS = range(11)
# Then that number's variance, and the derivatives of its mean.
K_VARIANCE, K_A, K_B, K_F = range(11, 15)
N_CONDITIONAL = 15


@kernel
def count_table(largest: int, dispersion: float) -> Array:
    """(largest + 1, 4): log k!, the sum over j < k of log(1 + j f), and two derivatives in f."""
    table = np.zeros((largest + 1, 4))
    lost = np.zeros(4)
    term = np.zeros(4)
    for j in range(largest):
        slope = j / (1.0 + j * dispersion)
        term[LOG_FACTORIAL] = math.log(j + 1.0)
        term[RISING] = math.log1p(j * dispersion)
        term[RISING_F] = slope
        term[RISING_FF] = -slope * slope
        for column in range(4):  # compensated, since a million terms may be added
            step = term[column] - lost[column]
            table[j + 1, column] = table[j, column] + step
            lost[column] = (table[j + 1, column] - table[j, column]) - step
    return table


@kernel(fastmath=FAST)
def _add(sums: Moments, term: float, k: float, g: float, curve: float) -> Moments:
    s0, sk, skk, sg, sgg, skg, sc = sums
    tk = term * k
    tg = term * g
    return s0 + term, sk + tk, skk + tk * k, sg + tg, sgg + tg * g, skg + tk * g, sc + term * curve


@kernel(fastmath=FAST)
def _sum_outward(
    n: int,
    fall: int,
    odds: float,
    f: float,
    table: Array,
    low: int,
    mode: int,
    high: int,
    centre: int,
) -> Moments:
    """Sum the terms for low..high entrants, relative to the term at their mode.

    Returns the sums of 1, k, k², g, g², kg and g', where k and g = RISING_F are measured from
    their values at `centre`.
    """
    origin = table[centre, RISING_F]
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    stayers = float(n)
    leavers = fall + 1.0
    offset = float(centre)
    k = float(mode)
    term = 1.0
    for row in range(np.uint64(mode), np.uint64(high + 1)):
        sums = _add(sums, term, k - offset, table[row, RISING_F] - origin, table[row, RISING_FF])
        term *= odds * (stayers - k) * (1.0 + k * f) / ((k + 1.0) * (leavers + k))
        if not term > NEGLIGIBLE:
            break
        k += 1.0
    k = float(mode)
    term = 1.0
    for signed in range(mode - 1, low - 1, -1):
        k -= 1.0
        term *= (k + 1.0) * (leavers + k) / (odds * (stayers - k) * (1.0 + k * f))
        if not term > NEGLIGIBLE:
            break
        at = np.uint64(signed)  # spares the check for a negative index
        sums = _add(sums, term, k - offset, table[at, RISING_F] - origin, table[at, RISING_FF])
    return sums


@kernel
def _log_coefficient(n: int, fall: int, k: int, table: Array) -> float:
    """The log of the part of the term for k entrants that is free of both rates."""
    return (
        table[n + fall, LOG_FACTORIAL]
        - table[n - k, LOG_FACTORIAL]
        - table[fall + k, LOG_FACTORIAL]
        - table[k, LOG_FACTORIAL]
        + table[k, RISING]
    )


@kernel
def _sum_strided(
    n: int, fall: int, log_odds: float, table: Array, low: int, mode: int, stride: int
) -> Moments:
    """The sums of `_sum_outward` from every `stride`-th term, by the trapezoid rule."""
    top = _log_coefficient(n, fall, mode, table)
    origin = table[mode, RISING_F]
    sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for step in (stride, -stride):
        k = mode + min(step, 0)
        while low <= k <= n:
            term = math.exp((_log_coefficient(n, fall, k, table) - top) + (k - mode) * log_odds)
            if not term > NEGLIGIBLE:
                break
            g = table[k, RISING_F] - origin
            sums = _add(sums, stride * term, float(k - mode), g, table[k, RISING_FF])
            k += step
    return sums


@kernel
def _entrant_moments(
    n: int, fall: int, log_odds: float, f: float, table: Array
) -> tuple[int, Moments]:
    """Return the likeliest number of entrants and the sums of `_sum_outward` around it."""
    low = max(0, -fall)
    odds = math.exp(min(max(log_odds, -200.0), 200.0))
    # The terms rise between the roots of c2 k² + c1 k + c0.
    c2 = 1.0 + odds * f
    c1 = fall + 2.0 + odds * (1.0 - n * f)
    c0 = fall + 1.0 - odds * n
    discriminant = c1 * c1 - 4.0 * c2 * c0
    mode = low
    trough = low - 1
    if discriminant > 0.0:
        half = -0.5 * (c1 + math.copysign(math.sqrt(discriminant), c1))
        first = half / c2
        second = c0 / half
        mode = math.ceil(min(max(first, second, float(low)), float(n)))
        if f > 1.0 and min(first, second) > low:
            trough = min(int(min(first, second, float(n))), mode - 1)
    if trough < low:
        room = min(mode - low, n - mode)
        if room > 12.0 * WIDE:
            curvature = 1.0 / (n - mode) + 1.0 / mode + 1.0 / (fall + mode) - f / (1.0 + mode * f)
            width = 1.0 / math.sqrt(max(curvature, 1e-300))
            if WIDE < width < room / 12.0:
                return mode, _sum_strided(n, fall, log_odds, table, low, mode, int(STRIDE * width))
        return mode, _sum_outward(n, fall, odds, f, table, low, mode, n, mode)

    # Entrants this dispersed have a second mode, at the fewest possible.
    lead = _log_coefficient(n, fall, mode, table) - _log_coefficient(n, fall, low, table)
    lead += (mode - low) * log_odds
    centre = mode if lead > 0.0 else low
    x = _sum_outward(n, fall, odds, f, table, trough + 1, mode, n, centre)
    y = _sum_outward(n, fall, odds, f, table, low, low, trough, centre)
    p = math.exp(min(lead, 0.0))
    q = math.exp(min(-lead, 0.0))
    return centre, (
        p * x[0] + q * y[0],
        p * x[1] + q * y[1],
        p * x[2] + q * y[2],
        p * x[3] + q * y[3],
        p * x[4] + q * y[4],
        p * x[5] + q * y[5],
        p * x[6] + q * y[6],
    )


@kernel
def _no_entrants(mean: float, f: float, log_spread: float) -> tuple[float, float, float]:
    """Return -log(1 + mean f) / f, the log-probability of no entrants, and its derivatives in f."""
    x = mean * f
    if x < 0.02:
        first = second = 0.0
        for j in range(9, -1, -1):
            first = (j + 1.0) / (j + 2.0) - x * first
            second = (j + 1.0) * (j + 2.0) / (j + 3.0) - x * second
        return -mean * (1.0 / (1.0 + x) + x * first), mean**2 * first, -(mean**3) * second
    damped = mean / (1.0 + x)
    first = (log_spread / f - damped) / f
    return -log_spread / f, first, (damped * damped - 2.0 * first) / f


@kernel
def conditional(
    n: int,
    previous: int,
    recorded: int,
    tilt: float,
    a: float,
    b: float,
    f: float,
    table: Array,
    out: Array,
    i: int,
) -> None:
    """Write the log-probability of going from `previous` to `n`, and the rest, to row i of out.

    Unless it is negative, `recorded` is the number of entrants on the way. Each entrant multiplies
    a term by exp(tilt), so that derivatives in `tilt` are those of the entrants' mean.
    """
    b = min(b, 100.0)
    mu = math.exp(b)
    # stay = (1 - exp(-mu)) / mu is the chance that an entrant lasts until the count.
    if mu < 1e-3:
        log_stay = mu * (mu / 24.0 - 0.5) - mu**4 / 2880.0
        stay_b = mu * (mu / 12.0 - 0.5) - mu**4 / 720.0
        stay_bb = mu * (mu / 6.0 - 0.5) - mu**4 / 180.0
    else:
        leave = -math.expm1(-mu)
        log_stay = math.log(leave) - b
        ratio = mu * (1.0 - leave) / leave
        stay_b = ratio - 1.0
        stay_bb = ratio * (1.0 - mu - ratio)
    log_leave = b + log_stay
    leave_b = 1.0 + stay_b

    log_mean = min(a + log_stay, 100.0)
    mean = math.exp(log_mean)
    log_spread = math.log1p(mean * f)
    shrink = 1.0 / (1.0 + mean * f)
    damped = mean * shrink
    none, none_f, none_ff = _no_entrants(mean, f, log_spread)

    fall = previous - n
    log_odds = log_mean - log_spread + log_leave + mu + tilt
    if recorded < 0:
        centre, sums = _entrant_moments(n, fall, log_odds, f, table)
    else:
        centre = recorded
        sums = (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, table[recorded, RISING_FF])
    s0, sk, skk, sg, sgg, skg, sc = sums
    scale = 1.0 / s0
    dk = sk * scale
    dg = sg * scale
    var_k = skk * scale - dk * dk
    var_g = sgg * scale - dg * dg
    cov = skg * scale - dk * dg
    k = centre + dk
    stayed = (n - centre) - dk
    left = (fall + centre) + dk

    out[i, LOG_P] = (
        _log_coefficient(n, fall, centre, table)
        + centre * (log_mean - log_spread + tilt)
        + none
        + (fall + centre) * log_leave
        - (n - centre) * mu
        + math.log(s0)
    )
    d_a = (k - mean) * shrink
    curve = -damped * shrink * (1.0 + k * f)
    odds_b = shrink * stay_b + leave_b + mu
    cov_f = cov - damped * var_k
    out[i, D_A] = d_a
    out[i, D_B] = d_a * stay_b + left * leave_b - stayed * mu
    out[i, D_F] = table[centre, RISING_F] + dg - k * damped + none_f
    out[i, D_AA] = curve + shrink * shrink * var_k
    out[i, D_AB] = curve * stay_b + shrink * odds_b * var_k
    out[i, D_BB] = curve * stay_b**2 + (d_a + left) * stay_bb - stayed * mu + odds_b**2 * var_k
    out[i, D_AF] = -d_a * damped + shrink * cov_f
    out[i, D_BF] = -d_a * damped * stay_b + odds_b * cov_f
    out[i, D_FF] = sc * scale + k * damped**2 + none_ff + var_g - damped * (cov + cov_f)
    out[i, ENTRANTS] = k
    out[i, K_VARIANCE] = var_k
    out[i, K_A] = shrink * var_k
    out[i, K_B] = odds_b * var_k
    out[i, K_F] = cov_f
