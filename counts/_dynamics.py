"""Running a panel forward: expected counts with and without a policy, and random ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from counts._draws import draw_paths
from counts._moments import run_forward
from counts._objective import Objective
from counts._sample import Transitions
from twopart.base.counterfactual import CONTRAST, changed_frame, contrast, where_notes
from twopart.base.frames import categories_of
from twopart.base.influence import RowValues, Statistic
from twopart.base.linalg import Array, RowMatrix
from twopart.base.sample import Groups, Sample
from twopart.base.surface import Surface
from twopart.base.twins import by_notes, twin_notes

ROWS = (*CONTRAST, "entry", "exit")


def _split(means: Array) -> Array:
    """The contrast, then each rate's share of it, averaged over the two orders of changing them."""
    before, after, entry_only, exit_only = (means[..., j] for j in range(4))
    entry = 0.5 * ((entry_only - before) + (after - exit_only))
    exit = 0.5 * ((exit_only - before) + (after - entry_only))
    return np.concatenate([contrast(means), np.stack([entry, exit], axis=-1)], axis=-1)


class _Paths:
    """Runs expected counts forward. The next count's mean is linear in this one, so it is exact."""

    def __init__(self, transitions: Transitions) -> None:
        self.order, self.first, self.elapsed = transitions.paths()
        self.start = transitions.previous[self.order]
        self.back = np.argsort(self.order)

    def _from(self, surface: Surface, previous: Array) -> Surface:
        return replace(surface, extras={"previous": previous, "elapsed": self.elapsed})

    def run(self, mean: Surface, params: Array, gradients: bool) -> RowValues:
        """The path under the one-step `mean`, in the sample's order."""
        etas, size = mean.etas(params), len(self.order)
        add, plus_one = (self._from(mean, np.full(size, n)).respond(etas)[0] for n in (0.0, 1.0))
        keep = (plus_one - add)[self.order]
        path = run_forward(self.first, self.start, keep, add[self.order])
        if not gradients:
            return RowValues(path[self.back])
        # A parameter moves each step directly, and through the level that the step starts from.
        level = np.where(self.first, self.start, np.roll(path, 1))[self.back]
        direct = mean.gradient(self._from(mean, level).respond(etas)[1], len(params)).dense()
        for column in direct.T:
            column[self.order] = run_forward(self.first, np.zeros(size), keep, column[self.order])
        return RowValues(path[self.back], RowMatrix.from_dense(direct))


def counterfactual(
    mean: Surface,
    sample: Sample,
    transitions: Transitions,
    changes: Mapping[Any, Any],
    by: Any,
    where: Any,
) -> Statistic:
    """The mean of the expected path before and after `changes`, split between the two rates."""
    after = mean.changed(changed_frame(sample, changes, mean.variables, where), list(changes))
    entry_only = replace(mean, indexes=[after.indexes[0], *mean.indexes[1:]])
    exit_only = replace(mean, indexes=[mean.indexes[0], *after.indexes[1:]])
    paths = _Paths(transitions)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        for surface in (mean, after, entry_only, exit_only):
            yield paths.run(surface, params, gradients)

    groups = None if by is None else sample.groups(by, "by")
    # Groups of whole periods trace the path, which is no claim about differing effects.
    periods = Groups("time", *categories_of(transitions.panel.ticks[transitions.rows]))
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
    objective: Objective, steps: Transitions, params: Array, rng: np.random.Generator, bridge: bool
) -> Array:
    """Counts for the panel's rows: drawn, or kept where a path starts, and otherwise NaN.

    A path either bridges a row that is no transition, or starts afresh from that row's count.
    """
    order, first, elapsed = steps.paths() if bridge else (*steps.spells(), steps.elapsed)
    entry, exit = (rate[order] for rate in replace(objective, elapsed=elapsed).rates(params))
    rows, shocks = steps.rows[order], objective.shocks(params)
    counts = np.full(len(steps.panel.counts), np.nan)
    counts[steps.panel.origin[rows[first]]] = steps.previous[order][first]
    counts[rows] = draw_paths(first, steps.previous[order], entry, exit, shocks, rng)[0]
    return counts
