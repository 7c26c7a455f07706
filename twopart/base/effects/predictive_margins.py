"""Predictive margins: the mean prediction with some columns set, at each point of a grid."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from twopart.base.data.frames import with_columns
from twopart.base.data.limits import check_grid
from twopart.base.data.sample import Sample
from twopart.base.effects.counterfactual import changed_frame, check_used
from twopart.base.effects.derived_columns import by_notes, derived_column_notes
from twopart.base.effects.extrapolation import change_notes, grid_notes
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import SpecificationError, listing
from twopart.base.inference.estimates import Estimates
from twopart.base.report.names import average_of, without_functions
from twopart.base.types import Array, Changes, Column, Columns, Label, is_vector
from twopart.base.vcov.influence import RowValues, Statistic

_KEPT_ROWS = 500_000


def _shown(values: Sequence[Label]) -> list[str]:
    """The values as they stand in names: numbers to six digits, if that tells them apart."""
    plain = without_functions(values)
    short = [f"{v:.6g}" if isinstance(v, float) and abs(v) < 1e6 else str(v) for v in plain]
    return short if len(set(short)) == len(short) else [str(value) for value in plain]


@dataclass(frozen=True)
class Grid:
    """The `axes` hold each column's values, and the `others` are set by functions of the frame.

    `versus` gives the values against which each point is measured.
    """

    axes: Mapping[Label, list[Label]]
    others: Mapping[Label, Column]
    versus: Mapping[Label, Label]

    @classmethod
    def of(cls, at: Changes | None, versus: Changes | None) -> Grid:
        for role, given in (("at", at), ("versus", versus)):
            if given is not None and not isinstance(given, Mapping):
                raise SpecificationError(f"{role} must map columns to values: {{'age': 30}}.")
        check_grid("at", *(at or {}).values())
        axes: dict[Label, list[Label]] = {}
        others: dict[Label, Column] = {}
        for name, values in (at or {}).items():
            if callable(values):
                others[name] = values
                continue
            axes[name] = list(values) if is_vector(values) else [cast(Label, values)]
        for name, axis in axes.items():
            if not axis or any(map(is_vector, axis)) or len(set(axis)) < len(axis):
                raise SpecificationError(
                    f"at= must give {name!r} one or more distinct values. To give each row its "
                    "own, pass a function of the frame."
                )
        base: dict[Label, Column] = dict((versus or {}).items())
        if odd := [n for n, v in base.items() if n not in axes or is_vector(v) or callable(v)]:
            raise SpecificationError(
                f"versus= takes one value for a column that at= sets, and {listing(odd)} is not so."
            )
        return cls(axes, others, cast("dict[Label, Label]", base))

    @property
    def columns(self) -> list[Label]:
        return [*self.axes, *self.others]

    @property
    def points(self) -> list[dict[Label, Label]]:
        """Every combination, the first column varying slowest."""
        combinations = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, values, strict=True)) for values in combinations]

    def names(self, stem: str) -> list[str]:
        pairs = [[f"{name}={v}" for v in _shown(values)] for name, values in self.axes.items()]
        return [f"{stem}[{', '.join(p)}]" if p else stem for p in itertools.product(*pairs)]

    @property
    def reference(self) -> str:
        return ", ".join(f"{name} = {value}" for name, value in self.versus.items())

    def refuse_absorbed(self, factors: Sequence[str], surface: Surface) -> None:
        """`factors` are the absorbed ones, such as state or state:year."""
        parts = {part.strip() for factor in factors for part in re.split("[:^]", factor)}
        for name in self.columns:
            if name in parts and name not in surface.variables:
                raise SpecificationError(
                    f"The effects of {name!r} are absorbed, so it cannot be set. Use by={name!r}, "
                    f"or put C({name}) before the bar."
                )

    def placed(self, out: Estimates, label: str, total: bool) -> Estimates:
        """The margins with each row's point, by which they are drawn."""
        quantity = average_of(label, total)
        if self.versus:
            quantity += f", less that at {self.reference}"
        axes = (
            [(str(name), v) for v in without_functions(values)]
            for name, values in self.axes.items()
        )
        points = list(itertools.product(*axes))
        out.places = [
            replace(place, point=point, quantity=quantity)
            for place, point in zip(out.places, itertools.cycle(points))
        ]
        return out


def predictive_margins(
    surface: Surface, sample: Sample, grid: Grid, by: Columns, total: bool
) -> Statistic:
    """The mean of `surface` over the sample at each point of the grid.

    At the point a it is sum_i w_i f(x_i with the grid's columns set to a) / sum_i w_i.
    """
    check_used(grid.columns, surface.variables)
    change = partial(changed_frame, changes=grid.others, variables=surface.variables)
    others = change(sample)
    start = with_columns(surface.frame, {name: others[name] for name in grid.others})
    # A posterior asks for the same surfaces at every draw, so cache them, up to a limit.
    kept: dict[tuple[Label, ...], Surface] = {}

    def at(point: Mapping[Label, Label]) -> Surface:
        key = tuple(point.values())
        if key in kept:
            return kept[key]
        changed = changed_frame(sample, point, surface.variables)
        frame = with_columns(start, {name: changed[name] for name in point})
        moved = surface.changed(frame, grid.columns)
        if len(kept) * len(sample) < _KEPT_ROWS:
            kept[key] = moved
        return moved

    points = grid.points

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        unshifted = surface.unshifted(params)
        for point in points:
            predicted = at(point).rows(params, unshifted)
            if grid.versus:
                predicted -= at({**point, **grid.versus}).rows(params, unshifted)
            yield predicted

    # An event study's dummies are made from the year and the group, and are meant to move alone.
    factors = {n: [f for d in surface.designs for f in d.factors_of(n)] for n in grid.versus}
    events = [name for name, factor in factors.items() if all(f.is_plain_category for f in factor)]
    moved = [name for name in grid.columns if name not in events]
    derived = derived_column_notes(surface.designs, sample, moved, at(points[-1]).frame)
    groups = None if by is None else sample.groups(by, "by")
    notes = grid_notes(surface.designs, surface.frame, grid.axes)
    notes += [*change_notes(surface.designs, sample, grid.others, others, change), *surface.notes]
    notes += derived or by_notes(surface.designs, grid.columns, by, sample.frame, groups)
    if grid.others:
        notes.append(f"Changed in every row: {', '.join(map(str, grid.others))}.")
    title = f"Predictive margins of {surface.label}"
    stem = "total" if total else "mean"
    if grid.versus:
        title += f", less those at {grid.reference}"
        stem = "difference"
    statistic = Statistic(grid.names(stem), rows, sample.weights, groups, None, title, notes)
    return statistic.totalled(sample, total)
