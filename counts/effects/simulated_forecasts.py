"""Forecasts by simulation: for rates that follow the count, and for uncertain parameters."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import special

from counts.effects.simulated_paths import EXPLODED, PathSimulator, Period
from counts.fitting.boundary import UNINFORMED
from counts.fitting.search import LIMITS
from counts.process import moments
from counts.process.draws import draw_period
from counts.process.predictive import Distribution
from counts.process.shocks import KINDS, Heterogeneity, Shocks
from twopart.base.inference.uncertainty import Spread
from twopart.base.types import Array

SHOCK_DRAWS = 40  # the paths share this many draws of the shock parameters
_SCREENED = 2_000  # rows in which the parameters' share of the variance is measured


@dataclass(frozen=True)
class Simulated:
    """The moments and the distribution of each future count."""

    mean: Array
    variance: Array
    distributions: list[Distribution]


def covariance_root(spread: Spread) -> Array:
    """R, (k, r), such that the estimation error of the k parameters is R @ N(0, I).

    R R' is their covariance, without the unidentified directions, such as the level of an infinite
    exit rate.
    """
    informed = np.diag(spread.cov) != UNINFORMED
    cov = spread.cov[np.ix_(informed, informed)]
    scale = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return spread.basis[:, informed] * scale @ (vectors * np.sqrt(np.maximum(values, 0.0)))


def _collected(levels: Array) -> Iterator[Distribution]:
    for row in levels:
        counts, times = np.unique(row, return_counts=True)
        yield Distribution(counts, times / len(row))


def simulate_future(
    chain: PathSimulator,
    params: Array,
    kind: Heterogeneity,
    root: Array | None,
    paths: int,
    rng: np.random.Generator,
) -> Simulated:
    """Simulate `paths` paths of each entity. Given `root`, each path draws its own parameters.

    With fixed parameters, the mean is that of the one-step means over the paths, and the variance
    is E[one-step variance] + Var(one-step mean). Otherwise both are the draws' sample moments.
    """
    shocks = Shocks.of(kind, params[len(params) - len(KINDS[kind]) :])
    errors = None if root is None else _ParameterDraws.draw(root, kind, shocks, paths, rng)
    mean, variance = np.empty((2, len(chain.order)))
    distributions: dict[int, Distribution] = {}

    def advance(step: Period) -> Array:
        if errors is None:
            rates = step.rates(params)
            entry, exit = (rate[step.states] for rate in rates)
            levels = _next(step.levels, entry, exit, shocks, rng)
            alone = np.ones(len(step.counts), dtype=bool)
            centre, spread = moments.path_moments(alone, step.counts, *rates, shocks)
            mean[step.rows] = step.average(centre)
            apart = centre - mean[step.rows][step.owners]
            variance[step.rows] = step.average(spread + apart**2)
        else:
            levels = errors.advance(step, params, shocks, rng)
            mean[step.rows] = levels.mean(axis=1)
            variance[step.rows] = levels.var(axis=1)
        distributions.update(zip(step.rows.tolist(), _collected(levels), strict=True))
        return levels

    chain.walk(paths, advance)
    return Simulated(mean, variance, [distributions[row] for row in range(len(mean))])


def _next(
    levels: Array, entry: Array, exit: Array, shocks: Shocks, rng: np.random.Generator
) -> Array:
    stay, entrants = draw_period(entry.ravel(), exit.ravel(), shocks, rng)
    return (rng.binomial(levels.ravel(), stay) + entrants).reshape(levels.shape)


@dataclass(frozen=True)
class _ParameterDraws:
    """Draws of the estimation error: `moves` is (k, paths), and `blocks` of paths share shocks.

    A draw is applied linearly to survival and to the square root of the expected count. When counts
    are weakly autocorrelated, the two log rates have large estimation errors that cancel in these
    quantities, but would not cancel if each rate were exponentiated.
    """

    moves: Array
    blocks: list[tuple[slice, Shocks]]

    @classmethod
    def draw(
        cls, root: Array, kind: Heterogeneity, shocks: Shocks, paths: int, rng: np.random.Generator
    ) -> _ParameterDraws:
        names = KINDS[kind]
        z = rng.standard_normal((root.shape[1], paths))
        if not names:
            return cls(root @ z, [(slice(None), shocks)])
        # Rotated so that only the first few normals move the shock parameters.
        root = root @ np.linalg.qr(root[-len(names) :].T, mode="complete")[0]
        count = min(SHOCK_DRAWS, paths)
        grid = special.ndtri((np.arange(count) + 0.5) / count)
        edges = np.arange(count + 1) * paths // count
        for row in z[: len(names)]:
            row[:] = np.repeat(rng.permutation(grid), np.diff(edges))
        moves = root @ z
        blocks = [
            (slice(start, stop), _moved(shocks, names, moves[-len(names) :, start]))
            for start, stop in pairwise(edges)
        ]
        return cls(moves, blocks)

    def advance(
        self, step: Period, params: Array, shocks: Shocks, rng: np.random.Generator
    ) -> Array:
        """The next counts, each path under its own parameters."""
        etas = step.mean.etas(params)
        mean, slopes = step.mean.respond(etas)
        one_more = {**step.mean.extras, "previous": step.counts + 1}
        stay_slopes = replace(step.mean, extras=one_more).respond(etas)[1] - slopes
        change, stay = np.zeros((2, *step.levels.shape))
        for move, slope, stay_slope in zip(self._indexes(step), slopes, stay_slopes, strict=True):
            change += slope[step.states] * move
            stay += stay_slope[step.states] * move
        stay += moments.survival(step.rates(params)[1], shocks)[step.states]
        stay = np.clip(stay, 1e-12, 1.0 - 1e-12)
        size = np.sqrt(np.maximum(mean, 1e-300))[step.states]
        target = np.clip(size + 0.5 * change / size, 0.0, EXPLODED) ** 2
        # A mean below the survivors' can be reached only through fewer survivors.
        stay = np.clip(target / np.maximum(step.levels, 1e-3), 1e-12, stay)
        entrants = np.maximum(target - step.levels * stay, 0.0)
        levels = np.empty_like(step.levels)
        for paths, block_shocks in self.blocks:
            rates = moments.rates_for(entrants[:, paths], stay[:, paths], block_shocks)
            levels[:, paths] = _next(step.levels[:, paths], *rates, block_shocks, rng)
        return levels

    def _indexes(self, step: Period) -> Iterator[Array]:
        """The estimation error in each of the mean's linear indexes, (entities, paths)."""
        anchors = step.states[:, 0]
        for index in step.mean.indexes:
            moves = self.moves[index.columns]
            out = index.matrix.linear.take(anchors) @ moves
            for j in index.design.columns_of([step.lag]) if index.design else ():
                column = index.matrix.column(j)
                out = out + (column[step.states] - column[anchors, None]) * moves[j]
            yield out


def _moved(shocks: Shocks, names: tuple[str, ...], moves: Array) -> Shocks:
    """The shock parameters plus `moves`, within their bounds.

    tau * sigma2_v is kept above min(its estimate, -0.25), to limit the tail of u.
    """
    values = {
        name: float(np.clip(getattr(shocks, name) + move, -LIMITS[name], LIMITS[name]))
        for name, move in zip(names, moves, strict=True)
    }
    sigma2_u, sigma2_v = (max(values.get(name, 0.0), 0.0) for name in ("sigma2_u", "sigma2_v"))
    least = min(shocks.covariance, -0.25) / max(sigma2_v, 1e-300)
    return Shocks(sigma2_u, sigma2_v, max(values.get("tau", 0.0), least))


def parameter_shares(
    chain: PathSimulator, params: Array, shocks: Shocks, root: Array, variance: Array
) -> Array:
    """g' R R' g / `variance` in a subsample of runs: what estimation error adds to a forecast.

    g is the gradient of the expected count, with any lag held at the last count, and R is `root`.
    """
    runs = np.cumsum(chain.first) - 1
    chosen = runs % -(-len(runs) // _SCREENED) == 0
    rows = chain.order[chosen]
    first = chain.first[chosen]
    start = chain.start[chosen]
    mean = chain.on(chain.frames[0], rows, start)
    etas = mean.etas(params)
    entry, exit = moments.rates_over(etas[:2], chain.elapsed[rows])
    keep = moments.survival(exit, shocks)
    path = moments.run_forward(first, start, keep, moments.entrants(entry, exit, shocks))
    extras = {**mean.extras, "previous": np.where(first, start, np.roll(path, 1))}
    _, slopes = replace(mean, extras=extras).respond(etas)
    direct = mean.gradient(slopes, len(params)).times(root)
    carried = [moments.run_forward(first, np.zeros(len(rows)), keep, d) for d in direct.T]
    return np.square(carried).sum(axis=0) / np.maximum(variance[rows], 1e-6)
