"""Running a panel forward: expected counts with and without a policy, and random ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from counts.likelihood.objective import Objective
from counts.panel.transitions import Transitions
from counts.process.draws import draw_paths
from counts.process.moments import entrants, run_forward, survival
from counts.process.shocks import Heterogeneity, Shocks
from twopart.base.data.frames import categories_of
from twopart.base.data.sample import Groups
from twopart.base.effects.counterfactual import CONTRAST, changed_frame, contrast, where_notes
from twopart.base.effects.surface import Surface
from twopart.base.effects.twins import by_notes, twin_notes
from twopart.base.fit import Fit
from twopart.base.inference.influence import RowValues, Statistic
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.problem import Problem
from twopart.base.types import Array, Changes, Columns, Condition, Seed

ROWS = (*CONTRAST, "entry", "exit")


def _split(means: Array) -> Array:
    """The contrast, then each rate's share of it, averaged over the two orders of changing them."""
    before, after, entry_only, exit_only = (means[..., j] for j in range(4))
    entry = 0.5 * ((entry_only - before) + (after - exit_only))
    exit = 0.5 * ((exit_only - before) + (after - entry_only))
    return np.concatenate([contrast(means), np.stack([entry, exit], axis=-1)], axis=-1)


def _expected_path(
    mean: Surface, steps: Transitions, shocks: Shocks, params: Array, gradients: bool
) -> RowValues:
    """The path under the one-step `mean`. That is linear in the count before, so it is exact."""
    order, first, elapsed = steps.paths
    start = steps.previous[order]
    etas = mean.etas(params)
    entry, exit = (np.exp(np.clip(eta, -300.0, 300.0))[order] * elapsed[order] for eta in etas[:2])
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
    return RowValues(path, RowMatrix(len(params), [Block(slice(None), np.ones(len(path)), direct)]))


def counterfactual(
    fit: Fit[Problem],
    steps: Transitions,
    kind: Heterogeneity,
    changes: Changes,
    by: Columns,
    where: Condition | None,
) -> Statistic:
    """The mean of the expected path before and after `changes`, split between the two rates."""
    mean = fit.surface()
    sample = fit.problem.sample
    after = mean.changed(changed_frame(sample, changes, mean.variables, where), list(changes))
    entry, exit, *scalars = mean.indexes
    new_entry, new_exit, *_ = after.indexes
    entry_only = replace(mean, indexes=[new_entry, exit, *scalars])
    exit_only = replace(mean, indexes=[entry, new_exit, *scalars])

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        shocks = Shocks.of(kind, params[fit.problem.slices["exit"].stop :])
        for surface in (mean, after, entry_only, exit_only):
            yield _expected_path(surface, steps, shocks, params, gradients)

    groups = None if by is None else sample.groups(by, "by")
    # Groups of whole periods trace the path, which is no claim about differing effects.
    periods = Groups("time", *categories_of(steps.panel.ticks[steps.rows]))
    by_time = groups is not None and periods.parents(groups.codes) is not None
    title = f"Dynamic counterfactual for the count: a change in {', '.join(map(str, changes))}"
    notes = [
        "Expected counts are run forward from each entity's first count, and averaged over the "
        "later rows. entry and exit are the parts of the change that come through each rate."
    ]
    notes += where_notes(sample, where)
    twins = twin_notes(mean.designs, sample, list(changes), after.frame)
    notes += twins or by_notes(mean.designs, list(changes), None if by_time else by)
    return Statistic(ROWS, rows, sample.weights, groups, _split, title, notes)


def simulate(
    objective: Objective, steps: Transitions, params: Array, seed: Seed, *, bridge: bool
) -> Array:
    """Counts for the panel's rows: drawn, or kept where a path starts, and otherwise NaN.

    A path either bridges a row that is no transition, or starts afresh from that row's count.
    """
    order, first, elapsed = steps.paths if bridge else (*steps.spells(), steps.elapsed)
    entry, exit = (rate[order] for rate in replace(objective, elapsed=elapsed).rates(params))
    rows = steps.rows[order]
    shocks = objective.shocks(params)
    counts = np.full(len(steps.panel.counts), np.nan)
    counts[steps.panel.origin[rows[first]]] = steps.previous[order][first]
    rng = np.random.default_rng(seed)
    counts[rows], _ = draw_paths(first, steps.previous[order], entry, exit, shocks, rng)
    return counts
