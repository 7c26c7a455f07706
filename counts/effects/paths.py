"""Running a panel forward: expected counts with and without a policy, and random ones."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from counts.effects.simulated_paths import PathSimulator, drawn_path, expected_path
from counts.likelihood.objective import Objective
from counts.panel.lags import handmade_notes
from counts.panel.panel import Layout
from counts.panel.transitions import Transitions
from counts.process.draws import draw_paths
from counts.process.moments import entrants, rates_over, run_forward, survival
from counts.process.shocks import Heterogeneity, Shocks
from twopart.base.data.frames import categories_of
from twopart.base.data.sample import Groups
from twopart.base.effects.counterfactual import CONTRAST, changed_frame, contrast, where_notes
from twopart.base.effects.derived_columns import by_notes, derived_column_notes
from twopart.base.effects.extrapolation import change_notes
from twopart.base.effects.surface import Surface
from twopart.base.fit import Fit
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.problem import Problem
from twopart.base.types import Array, Changes, Columns, Condition, Seed
from twopart.base.vcov.influence import RowValues, Statistic

ROWS = (*CONTRAST, "entry", "exit")
FEEDBACK_STEPS = 500_000  # simulated for each scenario, within the next two limits on the paths
FEWEST_PATHS = 100
MOST_PATHS = 20_000


@dataclass(frozen=True)
class Feedback:
    """How a counterfactual with feedback is simulated: `draws` paths for each entity."""

    draws: int | None
    seed: Seed


def _split(means: Array) -> Array:
    """The contrast, then the part of the change that comes through each rate.

    `means` is (..., 4): the baseline m0, both rates changed m1, entry alone me and exit alone mx.
    Averaged over the two orders of change, entry's part is ((me - m0) + (m1 - mx)) / 2.
    """
    before, after, entry_only, exit_only = (means[..., j] for j in range(4))
    entry = 0.5 * ((entry_only - before) + (after - exit_only))
    exit = 0.5 * ((exit_only - before) + (after - entry_only))
    return np.concatenate([contrast(means), np.stack([entry, exit], axis=-1)], axis=-1)


def _linear_path(
    mean: Surface, steps: Transitions, shocks: Shocks, params: Array, gradients: bool
) -> RowValues:
    """The expected path m[t] = survival[t] m[t - 1] + entrants[t], (n,), with its gradient.

    The recursion is exact because the one-step `mean` is linear in the previous count.
    """
    order, first, elapsed = steps.paths
    start = steps.previous[order]
    etas = mean.etas(params)
    entry, exit = rates_over(etas[:2], elapsed)[:, order]
    keep = survival(exit, shocks)
    path, level = np.empty((2, len(order)))
    path[order] = run_forward(first, start, keep, entrants(entry, exit, shocks))
    if not gradients:
        return RowValues(path)
    # A parameter moves each step directly, and through the level that the step starts from.
    level[order] = np.where(first, start, np.roll(path[order], 1))
    _, slopes = replace(mean, extras={"previous": level, "elapsed": elapsed}).respond(etas)
    direct = mean.gradient(slopes, len(params)).dense()
    for column in direct.T:
        column[order] = run_forward(first, np.zeros(len(path)), keep, column[order])
    return RowValues(path, _whole(direct))


def _simulated_paths(
    chains: Sequence[PathSimulator], params: Array, shocks: Shocks, draws: int, seed: Seed
) -> Callable[[Array, bool], Iterator[RowValues]]:
    """The chains' expected paths on common random numbers, linearized in the parameters."""
    entropy = int(np.random.default_rng(seed).integers(2**63))
    expected = [expected_path(chain, params, shocks, draws, entropy) for chain in chains]

    def rows(at: Array, gradients: bool) -> Iterator[RowValues]:
        for path, gradient in expected:
            yield RowValues(path + gradient @ (at - params), _whole(gradient))

    return rows


def _whole(gradient: Array) -> RowMatrix:
    return RowMatrix(gradient.shape[1], [Block(slice(None), np.ones(len(gradient)), gradient)])


def counterfactual(
    fit: Fit[Problem],
    steps: Transitions,
    layout: Layout,
    kind: Heterogeneity,
    changes: Changes,
    by: Columns,
    where: Condition | None,
    feedback: Feedback | None,
) -> Statistic:
    """The mean of the expected path before and after `changes`, split between the two rates."""
    mean = fit.surface()
    sample = fit.problem.sample
    after = mean.changed(changed_frame(sample, changes, mean.variables, where), list(changes))
    entry, exit, *scalars = mean.indexes
    new_entry, new_exit, *_ = after.indexes
    entry_only = replace(mean, indexes=[new_entry, exit, *scalars])
    exit_only = replace(mean, indexes=[entry, new_exit, *scalars])

    def shocks(params: Array) -> Shocks:
        return Shocks.of(kind, params[fit.problem.slices["exit"].stop :])

    def exact(params: Array, gradients: bool) -> Iterator[RowValues]:
        for surface in (mean, after, entry_only, exit_only):
            yield _linear_path(surface, steps, shocks(params), params, gradients)

    rows: Callable[[Array, bool], Iterator[RowValues]] = exact
    reading = handmade_notes(layout)
    if layout.lag is not None and feedback is None:
        reading.append(
            f"Control reading: {layout.lag} stays at its observed value in the rates, as a "
            "stand-in for lasting differences between entities. feedback=True lets it follow the "
            "path."
        )
    elif layout.lag is not None and feedback is not None:
        draws = feedback.draws or min(max(FEEDBACK_STEPS // len(sample), FEWEST_PATHS), MOST_PATHS)
        order, first, elapsed = steps.paths
        runs = order, first, steps.previous[order], elapsed
        old = mean.frame
        new = after.frame
        pairs = (old, old), (new, new), (new, old), (old, new)
        chains = [PathSimulator(mean, frames, layout.lag, *runs) for frames in pairs]
        rows = _simulated_paths(chains, fit.params, shocks(fit.params), draws, feedback.seed)
        reading.append(
            f"Feedback reading: {layout.lag} follows the path, in {draws:,} simulations of each "
            "entity. That overstates the effect if the lag stands in for lasting differences "
            "between entities; feedback=False holds it at its observed value."
        )

    groups = None if by is None else sample.groups(by, "by")
    # Groups of whole periods trace the path, which is no claim about differing effects.
    periods = Groups("time", *categories_of(steps.panel.ticks[steps.rows]))
    by_time = groups is not None and periods.parents(groups.codes) is not None
    title = f"Dynamic counterfactual for the count: a change in {', '.join(map(str, changes))}"
    notes = [
        "Expected counts are run forward from each entity's first count through its "
        "later rows. entry and exit are the parts of the change that come through each rate."
    ]
    notes += [*reading, *where_notes(sample, where)]
    derived = derived_column_notes(mean.designs, sample, list(changes), after.frame)
    notes += change_notes(mean.designs, sample, changes, after.frame)
    if derived or not by_time:
        notes += derived or by_notes(mean.designs, list(changes), by, sample.frame, groups)
    return Statistic(ROWS, rows, sample.weights, groups, _split, title, notes)


def simulate(
    objective: Objective,
    steps: Transitions,
    mean: Surface,
    lag: str | None,
    params: Array,
    seed: Seed,
    *,
    bridge: bool,
) -> Array:
    """Counts for the panel's rows: drawn, or kept where a path starts, and otherwise NaN.

    With `bridge`, a path runs on across a row that is not in the sample; without it, the path
    restarts from that row's observed count. `mean` holds the transitions' covariates, of which
    `lag` follows the path.
    """
    order, first, elapsed = steps.paths if bridge else (*steps.spells(), steps.elapsed)
    rows = steps.rows[order]
    start = steps.previous[order]
    shocks = objective.shocks(params)
    counts = np.full(len(steps.panel.counts), np.nan)
    counts[steps.panel.origin[rows[first]]] = start[first]
    rng = np.random.default_rng(seed)
    if lag is None:
        entry, exit = (rate[order] for rate in replace(objective, elapsed=elapsed).rates(params))
        counts[rows], _ = draw_paths(first, start, entry, exit, shocks, rng)
    else:
        chain = PathSimulator(mean, (mean.frame, mean.frame), lag, order, first, start, elapsed)
        counts[steps.rows] = drawn_path(chain, params, shocks, rng)
    return counts
