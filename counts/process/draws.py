"""Random draws of the shocks and of the counts."""

from __future__ import annotations

import numpy as np
from scipy import special

from counts.process.shocks import Shocks
from twopart.base.types import Array


def draw_shocks(shocks: Shocks, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw (u, v), each (size,), from the gamma distributions in `process.shocks`."""
    v = np.ones(size)
    if shocks.exit_varies:
        v = np.maximum(rng.gamma(1.0 / shocks.sigma2_v, shocks.sigma2_v, size), 1e-300)
    u = np.exp(shocks.log_scale + shocks.tau * np.log(v))
    if shocks.dispersion > 0.0:
        u *= rng.gamma(1.0 / shocks.dispersion, shocks.dispersion, size)
    return u, v


def draw_period(
    entry: Array, exit: Array, shocks: Shocks, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each transition's survival probability and its number of surviving entrants.

    With mu = exit v, they are exp(-mu) and Poisson(entry u (1 - exp(-mu)) / mu), each (n,).
    """
    u, v = draw_shocks(shocks, len(entry), rng)
    mu = exit * v
    return np.exp(-mu), rng.poisson(np.minimum(entry * u * special.exprel(-mu), 1e15))


def draw_paths(
    first: Array,
    start: Array,
    entry: Array,
    exit: Array,
    shocks: Shocks,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Draw consecutive counts and their entrants; a run begins from start[i] wherever first[i]."""
    stay, entrants = draw_period(entry, exit, shocks, rng)
    counts = np.empty(len(entry), dtype=np.int64)
    continues = np.append(~first[1:], False)
    rows = np.flatnonzero(first)
    level = start[rows].astype(np.int64)
    while len(rows):
        counts[rows] = rng.binomial(level, stay[rows]) + entrants[rows]
        rows = rows[continues[rows]]
        level = counts[rows]
        rows = rows + 1
    return counts, entrants
