"""Carry a whole distribution of the count through one transition."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from twopart.base.numerics.jit import kernel
from twopart.base.types import Array

POINTS, WEIGHTS = special.roots_sh_legendre(8)
NEGLIGIBLE = 1e-14  # probabilities below this are dropped


@kernel
def _thin(
    before: Array,
    low: int,
    high: int,
    mu: float,
    floor: float,
    row: Array,
    out: Array,
) -> tuple[int, int]:
    """Write the distribution of survivors of before[low:high] to `out`; return where it lies.

    Of N incumbents, Binomial(N, exp(-mu)) survive. The range written is half-open.
    """
    stay = math.exp(-mu)
    leave = -math.expm1(-mu)
    # The binomial for the lowest count, indexed by exits, is built outward from its mode.
    first = last = min(int((low + 1) * leave), low)
    row[first] = total = 1.0
    while last < low and row[last] > floor:
        row[last + 1] = row[last] * ((low - last) * leave / ((last + 1) * stay))
        last += 1
        total += row[last]
    while first > 0 and row[first] > floor:
        row[first - 1] = row[first] * (first * stay / ((low - first + 1) * leave))
        first -= 1
        total += row[first]

    bottom = top = low - last
    for count in range(low, high):
        while top <= count - first:
            out[top] = 0.0
            top += 1
        weight = before[count] / total
        above = 0.0
        for exits in range(last, first - 1, -1):  # use this binomial; Pascal's rule gives the next
            value = row[np.uint64(exits)]
            out[np.uint64(count - exits)] += weight * value
            row[np.uint64(exits + 1)] = above * stay + value * leave
            above = value
        row[first] = above * stay
        if row[last + 1] > floor:
            last += 1
        if row[first] < floor and first < last:
            first += 1
    return bottom, top


@kernel
def _arrivals(mean: float, f: float, floor: float, size: int, out: Array) -> tuple[int, int]:
    """Write the NegBin(mean, f) probabilities below `size` to `out`; return their range."""
    odds = mean / (1.0 + mean * f)
    first = last = int(min(max(mean * (1.0 - f), 0.0), size - 1.0))
    log_mode = -mean if f == 0.0 else -math.log1p(mean * f) / f
    if first > 0:
        log_mode += first * math.log(odds) - math.lgamma(first + 1.0)
        if f > 1e-5:
            log_mode += first * math.log(f) + math.lgamma(first + 1.0 / f) - math.lgamma(1.0 / f)
        elif f > 0.0:
            for k in range(first):
                log_mode += math.log1p(k * f)
    out[first] = math.exp(log_mode)
    while last < size - 1 and out[last] > floor:
        out[last + 1] = out[last] * (odds * (1.0 + last * f) / (last + 1.0))
        last += 1
    while first > 0 and out[first] > floor:
        out[first - 1] = out[first] * (first / (odds * (1.0 + (first - 1) * f)))
        first -= 1
    return first, last + 1


@kernel
def _panel_width(
    t: float, count: int, a: float, b: float, f: float, delta: float, tau: float
) -> float:
    """A width in t = log v over which neither the density nor the distribution changes much."""
    mu = math.exp(min(b + t, 100.0))
    mean = math.exp(min(a + tau * t, 100.0)) / max(mu, 1.0)
    pull = max(abs(tau), abs(tau - min(mu, 1.0)))
    information = delta * math.exp(t) + (count + 1) * min(mu, 0.65)
    information += pull**2 * (1.0 + min(mean / (1.0 + mean * f), 1e4))
    return min(2.5 / math.sqrt(information), 8.0 / (delta * abs(math.expm1(t))), 1.0 + 0.4 * abs(t))


@kernel
def propagate(
    before: Array, size: int, a: float, b: float, f: float, delta: float, tau: float
) -> Array:
    """Return P(next count = 0, ..., size - 1), given the probabilities of the present count.

    a, b and f are as in `likelihood.convolution`; delta is 1 / sigma2_v, or 0 when v is constant.
    The exit shock is integrated by Gauss-Legendre panels, each as wide as the local scale allows.
    """
    low = 0
    high = len(before)
    while before[low] < NEGLIGIBLE and low < high - 1:
        low += 1
    while before[high - 1] < NEGLIGIBLE and low < high - 1:
        high -= 1

    nodes = [0.0]
    masses = [1.0 if delta == 0.0 else 0.0]
    for side in (1.0, -1.0):
        edge = 0.0
        while delta > 0.0 and delta * (edge - math.expm1(edge)) > -30.0:
            width = _panel_width(edge, high, a, b, f, delta, tau)
            width = min(width, _panel_width(edge + side * width, high, a, b, f, delta, tau))
            for i in range(len(POINTS)):
                t = edge + side * width * POINTS[i]
                nodes.append(t)
                masses.append(width * WEIGHTS[i] * math.exp(delta * (t - math.expm1(t))))
            edge += side * width
    total = sum(masses)

    after = np.zeros(size)
    arrivals = np.empty(size)
    row = np.empty(high + 2)
    survivors = np.empty(high + 2)
    for i in range(len(nodes)):
        t = nodes[i]
        mass = masses[i] / total
        if mass < NEGLIGIBLE:
            continue
        floor = 1e-2 * NEGLIGIBLE / mass
        mu = max(math.exp(min(b + t, 100.0)), 1e-300)
        mean = math.exp(min(a + tau * t, 100.0)) * (-math.expm1(-mu) / mu)
        bottom, top = _thin(before, low, high, mu, floor, row, survivors)
        first, last = _arrivals(mean, f, floor, size, arrivals)
        for stayed in range(bottom, min(top, size)):
            weight = mass * survivors[stayed]
            if weight > 1e-2 * NEGLIGIBLE:
                for k in range(first, min(last, size - stayed)):
                    after[np.uint64(stayed + k)] += weight * arrivals[np.uint64(k)]
    return after
