"""Predictive distributions of the count, one or more transitions ahead."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from counts.process.draws import draw_period
from counts.process.moments import path_moments
from counts.process.propagation import propagate
from counts.process.shocks import Shocks
from twopart.base.exceptions import SpecificationError, check_choice, check_count
from twopart.base.numerics.threads import map_chunks
from twopart.base.types import Array, Seed

T = TypeVar("T")
Method = Literal["auto", "exact", "simulate"]

LARGEST_EXACT = 5_000  # "auto" simulates a run whose mean goes above this
EXACT_LIMIT = 1_000_000  # "exact" refuses one
MOST_DRAWS = 10_000_000
LOST_MASS = 1e-9


@dataclass(frozen=True)
class Distribution:
    """The probabilities of an increasing array of counts. Others have none worth keeping."""

    counts: Array
    probabilities: Array

    def cdf(self, counts: Array) -> Array:
        """P(count <= counts)."""
        below = np.concatenate([[0.0], np.minimum(np.cumsum(self.probabilities), 1.0)])
        return below[np.searchsorted(self.counts, counts, side="right")]

    def pmf(self, counts: Array) -> Array:
        """P(count == counts)."""
        at = np.minimum(np.searchsorted(self.counts, counts), len(self.counts) - 1)
        return np.where(self.counts[at] == counts, self.probabilities[at], 0.0)

    def quantile(self, q: float) -> int:
        """The smallest count whose cumulative probability reaches q."""
        at = np.searchsorted(np.cumsum(self.probabilities), q)
        return int(self.counts[min(int(at), len(self.counts) - 1)])

    def ranked_probability_score(self, observed: int) -> float:
        """The sum over counts k of (P(count <= k) - [observed <= k])²."""
        steps = np.union1d(self.counts, [observed])
        return float((self.cdf(steps[:-1]) - (steps[:-1] >= observed)) ** 2 @ np.diff(steps))


def _exact_run(
    start: int, entry: Array, exit: Array, reach: Array, shocks: Shocks
) -> list[Distribution]:
    """Propagate one run, widening the support if more than LOST_MASS lies beyond it."""
    shape = (float(shocks.dispersion), shocks.delta, float(shocks.tau))
    log_entry, log_exit = np.log(np.maximum([entry, exit], 1e-300))
    before = np.zeros(start + 1)
    before[start] = 1.0
    run = []
    for a, b, size in zip(log_entry + shocks.log_scale, log_exit, reach.tolist(), strict=True):
        # A negative tau gives a power tail. One step costs in proportion to the support, and a
        # further step to its square, so a longer run follows that tail less far.
        widest = 16 * size if len(entry) == 1 else max(size, min(4 * size, 1500))
        for support in sorted({size, widest}):
            after = propagate(before, support, a, b, *shape)
            if before.sum() - after.sum() < LOST_MASS:
                break
        kept = np.flatnonzero(after > 1e-16)
        run.append(Distribution(kept, after[kept]))
        before = after
    return run


def _simulated_run(
    start: int, entry: Array, exit: Array, shocks: Shocks, draws: int, seed: list[int]
) -> list[Distribution]:
    rng = np.random.default_rng(seed)
    level = np.full(draws, start)
    run = []
    for rates in zip(entry, exit, strict=True):
        stay, entrants = draw_period(np.full(draws, rates[0]), rates[1], shocks, rng)
        level = rng.binomial(level, stay) + entrants
        counts, times = np.unique(level, return_counts=True)
        run.append(Distribution(counts, times / draws))
    return run


@dataclass(frozen=True)
class Options:
    """How distributions are computed."""

    method: Method = "auto"
    draws: int = 20_000
    seed: Seed = 0
    n_threads: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, Method)
        check_count("draws", self.draws, 1, MOST_DRAWS)


def map_distributions(
    use: Callable[[int, Distribution], T],
    first: Array,
    start: Array,
    entry: Array,
    exit: Array,
    shocks: Shocks,
    options: Options,
) -> tuple[list[T], Array]:
    """Call `use(i, distribution)` for each transition; also return which ones were simulated.

    A run of consecutive transitions begins from the count start[i] wherever first[i].
    """
    method = options.method
    mean, variance = path_moments(first, start, entry, exit, shocks)
    spread = np.sqrt(np.fmin(np.abs(variance), (mean + 1.0) ** 2))
    reach = (np.minimum(mean + 30.0 * spread, 1e15) + 40.0).astype(np.int64)
    edges = np.append(np.flatnonzero(first), len(first))
    highest = np.maximum.reduceat(np.maximum(mean, start * first), edges[:-1])
    if method == "exact" and highest.max() > EXACT_LIMIT:
        raise SpecificationError(
            f"method='exact' takes counts up to {EXACT_LIMIT:,}, and these reach "
            f"{highest.max():,.0f}. Use method='auto' or 'simulate'."
        )
    large = highest > LARGEST_EXACT
    simulated = large if method == "auto" else np.full(len(large), method == "simulate")
    entropy = int(np.random.default_rng(options.seed).integers(2**63)) if simulated.any() else 0

    def work(runs: slice) -> list[T]:
        used = []
        for r in range(runs.start, runs.stop):
            rows = slice(edges[r], edges[r + 1])
            count = int(start[edges[r]])
            if simulated[r]:
                run = _simulated_run(
                    count, entry[rows], exit[rows], shocks, options.draws, [entropy, r]
                )
            else:
                run = _exact_run(count, entry[rows], exit[rows], reach[rows], shocks)
            used += [use(i, distribution) for i, distribution in enumerate(run, edges[r])]
        return used

    chunks = map_chunks(work, len(large), chunk=32, n_threads=options.n_threads)
    return [item for chunk in chunks for item in chunk], np.repeat(simulated, np.diff(edges))
