"""Simulated paths of the count, with the rates recomputed from the previous count each period."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from counts.process.draws import draw_shocks
from counts.process.moments import rates_over
from counts.process.quantiles import binomial_quantiles, poisson_quantiles
from counts.process.shocks import Shocks
from twopart.base.data.frames import with_columns
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import SpecificationError, describe_rows
from twopart.base.types import Array

AT_ONCE = 500_000  # paths
EXPLODED = 1e12


@dataclass(frozen=True)
class Period:
    """One period of some entities' paths.

    `levels` are the previous counts, (entities, paths), and `rows` the entities' rows. A state is
    an entity at one count. `mean` is the expected next count on the states, `states` gives each
    path's state, `owners` each state's entity, and `shares` the part of its entity's paths that are
    in it. `before` are the entities' rows one period earlier, if there are any.
    """

    rows: Array
    before: Array | None
    levels: Array
    mean: Surface
    states: Array
    owners: Array
    shares: Array
    lag: str | None

    @property
    def counts(self) -> Array:
        """Each state's count."""
        return self.mean.extras["previous"]

    def rates(self, params: Array) -> tuple[Array, Array]:
        """Both rates in each state, over the whole transition."""
        entry, exit = rates_over(self.mean.etas(params)[:2], self.mean.extras["elapsed"])
        return entry, exit

    def average(self, values: Array) -> Array:
        """Each entity's mean over its paths of something that depends on the state."""
        return np.bincount(self.owners, self.shares * values, len(self.rows))

    def drawn(self, params: Array, shocks: Shocks, rng: np.random.Generator) -> Array:
        """The next counts, (entities, paths), by inverting the binomial and Poisson cdfs.

        The draws from `rng` do not depend on the rates or counts, so scenarios can share them.
        """
        entry, exit = (rate[self.states.ravel()] for rate in self.rates(params))
        u, v = draw_shocks(shocks, len(entry), rng)
        uniforms = rng.uniform(1e-15, 1.0 - 1e-15, (2, len(entry)))
        entering = np.minimum(entry * u * special.exprel(-exit * v), 10 * EXPLODED)
        stayed = binomial_quantiles(uniforms[0], self.levels.ravel(), np.exp(-exit * v))
        return (stayed + poisson_quantiles(uniforms[1], entering)).reshape(self.levels.shape)


@dataclass(frozen=True)
class PathSimulator:
    """Rows that follow one another in runs.

    `mean` is the one-step mean on any rows. `frames` hold the covariates of the entry rate and of
    the exit rate, whose column `lag` follows the paths. `order` sorts the rows by run and time; in
    that order, `first` marks where a run begins and `start` is its count. `elapsed` is by row.
    """

    mean: Surface
    frames: tuple[pd.DataFrame, pd.DataFrame]
    lag: str | None
    order: Array
    first: Array
    start: Array
    elapsed: Array

    def walk(self, paths: int, advance: Callable[[Period], Array]) -> None:
        """Run `paths` paths of each entity, with `advance` giving the counts after each step."""
        continues = np.append(~self.first[1:], False)
        for at in self._batches(paths):
            levels = np.repeat(self.start[at, None].astype(np.int64), paths, axis=1)
            before = None
            while len(at):
                rows = self.order[at]
                levels = advance(self._step(rows, before, levels))
                self._refuse_explosions(rows, levels)
                more = continues[at]
                before = rows[more]
                levels = levels[more]
                at = at[more] + 1

    def _batches(self, paths: int) -> Iterator[Array]:
        starts = np.flatnonzero(self.first)
        size = max(AT_ONCE // paths, 1)
        return (starts[i : i + size] for i in range(0, len(starts), size))

    def _step(self, rows: Array, before: Array | None, levels: Array) -> Period:
        states, owners, counts, shares = _states(levels)
        entry = self.on(self.frames[0], rows[owners], counts)
        if self.frames[1] is not self.frames[0]:
            exit = self.on(self.frames[1], rows[owners], counts)
            entry = replace(entry, indexes=[entry.indexes[0], *exit.indexes[1:]])
        return Period(rows, before, levels, entry, states, owners, shares, self.lag)

    def on(self, frame: pd.DataFrame, rows: Array, counts: Array) -> Surface:
        """The mean in some rows of a frame, after the given counts."""
        frame = frame.iloc[rows]
        if self.lag is not None:
            frame = with_columns(frame, {self.lag: counts.astype(float)})
        extras = {"previous": counts, "elapsed": self.elapsed[rows]}
        return replace(self.mean.on(frame), extras=extras)

    def _refuse_explosions(self, rows: Array, levels: Array) -> None:
        if (exploded := levels.max(axis=1) > EXPLODED).any():
            remedy = "Run fewer periods"
            if self.lag is not None:
                remedy += f", or write np.log1p({self.lag}), with a coefficient below 1 for entry"
            raise SpecificationError(
                f"Simulated counts explode in {describe_rows(self.frames[0].index[rows], exploded)}"
                f": the fitted entry rate grows without limit. {remedy}.",
                rows=self.frames[0].index[rows][exploded],
            )


def _states(levels: Array) -> tuple[Array, Array, Array, Array]:
    """Each path's state, and each state's entity, count and share of the entity's paths."""
    entities, paths = levels.shape
    low = levels.min(axis=1)
    widths = levels.max(axis=1) - low + 1
    if widths.sum() > levels.size:  # few paths share a count, so each is a state of its own
        owners = np.repeat(np.arange(entities), paths)
        states = np.arange(levels.size).reshape(levels.shape)
        return states, owners, levels.ravel(), np.full(levels.size, 1.0 / paths)
    offsets = np.cumsum(widths) - widths - low
    cells = levels + offsets[:, None]
    visits = np.bincount(cells.ravel())
    visited = np.flatnonzero(visits)
    owners = np.repeat(np.arange(entities), widths)[visited]
    states = (np.cumsum(visits > 0) - 1)[cells]
    return states, owners, visited - offsets[owners], visits[visited] / paths


def expected_path(
    chain: PathSimulator, params: Array, shocks: Shocks, paths: int, seed: int
) -> tuple[Array, Array]:
    """The mean count m in each row, (n,), and its gradient in the parameters, (n, k).

    With g the one-step mean and N the simulated previous count, used as a control variate,

        m[t] = mean(g(N)) + b (m[t - 1] - mean(N)),    b = Cov(g(N), N) / Var(N),

    so only the nonlinear part of g has simulation error. The gradient is mean(dg / dparams) plus b
    times the previous gradient.
    """
    path = np.empty(len(chain.order))
    gradient = np.empty((len(path), len(params)))
    rng = np.random.default_rng(seed)

    def advance(step: Period) -> Array:
        one = step.mean.rows(params)
        assert one.gradient is not None
        path[step.rows] = step.average(one.values)
        gradient[step.rows] = one.gradient.by_group(step.owners, len(step.rows), step.shares)
        if step.before is not None:
            level = step.average(step.counts)
            centred = step.counts - level[step.owners]
            variance = step.average(centred**2)
            slope = np.exp(-step.average(step.rates(params)[1]))  # where all the paths agree
            np.divide(step.average(centred * one.values), variance, slope, where=variance > 1e-9)
            path[step.rows] += slope * (path[step.before] - level)
            gradient[step.rows] += slope[:, None] * gradient[step.before]
        return step.drawn(params, shocks, rng)

    chain.walk(paths, advance)
    return path, gradient


def drawn_path(
    chain: PathSimulator, params: Array, shocks: Shocks, rng: np.random.Generator
) -> Array:
    """One simulated count for each row."""
    counts = np.empty(len(chain.order), dtype=np.int64)

    def advance(step: Period) -> Array:
        levels = step.drawn(params, shocks, rng)
        counts[step.rows] = levels[:, 0]
        return levels

    chain.walk(1, advance)
    return counts
