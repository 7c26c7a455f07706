"""Pictures of estimates: one under another, side by side by group or model, or along a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from twopart.base.report.axes import axes, heading, legend, legend_label, level, literal, wrapped
from twopart.base.report.names import Place, in_words, plain
from twopart.base.types import Array, Axes, Label

_MARKERS = "osD^vPX*"  # a series is told by its shape too, for print without colour
_LINES = ("-", "--", "-.", ":")


def plot_rows(
    places: Sequence[Place], values: Array, title: str, alpha: float, ax: Axes | None
) -> Axes:
    """`values` has each row's estimate, lower limit and upper limit."""
    columns = {tuple(name for name, _ in place.point) for place in places}
    if len(columns) == 1 and len({place.point for place in places}) > 1:
        return _along_grid(places, values, alpha, ax)
    rows, series, legend_title = _arranged(places)
    ticks = list(dict.fromkeys(rows))
    kinds = list(dict.fromkeys(series))
    ax = axes(ax, (6.4, min(1.8 + len(ticks) * (0.2 + 0.16 * len(kinds)), 12)))
    ax.axvline(0, color="0.7", linewidth=0.8)
    for j, kind in enumerate(kinds):
        positions = np.flatnonzero(np.array(series) == kind)
        y = np.array([ticks.index(rows[i]) for i in positions]) + _dodge(j, len(kinds))
        ax.hlines(y, values[positions, 1], values[positions, 2], color=f"C{j}")
        label = legend_label(kind) if len(kinds) > 1 else None
        ax.plot(values[positions, 0], y, _MARKERS[j], color=f"C{j}", markersize=5, label=label)
    ax.set_yticks(range(len(ticks)), [literal(tick) for tick in ticks])
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    ax.set_xlabel(f"{literal(_quantity(places))} with {level(alpha)} interval")
    heading(ax, title)
    if len(kinds) > 1:
        legend(ax, legend_title)
    return ax


def _quantity(places: Sequence[Place]) -> str:
    quantities = {place.quantity for place in places}
    return (quantities.pop() if len(quantities) == 1 else "") or "Estimate"


def _dodge(position: int, count: int) -> float:
    return (position - (count - 1) / 2) * min(0.7 / count, 0.22)


def _words(place: Place) -> str:
    name = ", ".join(f"{column} = {value}" for column, value in place.point)
    return ", ".join([*place.keys, name or in_words(place.name)])


def _arranged(places: Sequence[Place]) -> tuple[list[str], list[str], str | None]:
    """Each estimate's line and series, and the title of the legend."""
    title = None
    if all(place.by is not None for place in places):
        series = [str(place.group) for place in places]
        rows = [_words(place) for place in places]
        title = " or ".join(dict.fromkeys(str(place.by) for place in places))
    elif all(place.keys for place in places):
        series = [place.keys[0] for place in places]
        rows = [_grouped(replace(place, keys=place.keys[1:])) for place in places]
    else:
        series = [""] * len(places)
        rows = [_grouped(place) for place in places]
    if len(set(zip(rows, series, strict=True))) < len(places):
        return [place.label for place in places], [""] * len(places), None
    if len(set(series)) == 1 and title is None:
        return rows, series, None
    if 1 < len(set(rows)) < len(places) and len(set(series)) <= len(_MARKERS):
        return rows, series, title
    if len(set(rows)) == 1:
        rows = [f"{title} = {kind}" if title else kind for kind in series]
    else:
        rows = [f"{kind}: {row}" for kind, row in zip(series, rows, strict=True)]
    return rows, [""] * len(places), None


def _grouped(place: Place) -> str:
    return _words(place) + ("" if place.by is None else f", {place.by} = {place.group}")


def _is_scale(values: Sequence[Label]) -> bool:
    return len(values) > 2 and all(isinstance(value, Real) for value in values)


def _along_grid(places: Sequence[Place], values: Array, alpha: float, ax: Axes | None) -> Axes:
    points = [dict(place.point) for place in places]
    seen = {name: list(dict.fromkeys(point[name] for point in points)) for name in points[0]}
    column = max(seen, key=lambda name: (_is_scale(seen[name]), len(seen[name])))
    others = [name for name in seen if name != column and len(seen[name]) > 1]
    series = [
        ", ".join(
            [
                *place.keys,
                *([] if place.by is None else [f"{place.by} = {place.group}"]),
                *(f"{name} = {point[name]}" for name in others),
            ]
        )
        for place, point in zip(places, points, strict=True)
    ]
    kinds = list(dict.fromkeys(series))
    ax = axes(ax)
    if all(place.name.startswith("difference") for place in places):
        ax.axhline(0, color="0.7", linewidth=0.8)
    for j, kind in enumerate(kinds):
        positions = np.flatnonzero(np.array(series) == kind)
        at = [points[i][column] for i in positions]
        colour = f"C{j}"
        marker = _MARKERS[j % len(_MARKERS)]
        label = legend_label(kind) if len(kinds) > 1 else None
        if _is_scale(seen[column]):
            order = np.argsort(np.array(at))
            x = np.array(at, float)[order]
            centre, lower, upper = values[positions][order].T
            style = _LINES[j % len(_LINES)] + (marker if len(x) <= 15 else "")
            ax.plot(x, centre, style, color=colour, markersize=4, label=label)
            ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        else:
            x = np.array([seen[column].index(value) for value in at]) + _dodge(j, len(kinds))
            ax.vlines(x, values[positions, 1], values[positions, 2], color=colour)
            ax.plot(x, values[positions, 0], marker, color=colour, markersize=5, label=label)
    if not _is_scale(seen[column]):
        ax.set_xticks(range(len(seen[column])), [literal(value) for value in seen[column]])
        ax.set_xlim(-0.5, len(seen[column]) - 0.5)
    elif (np.array(seen[column], float) % 1 == 0).all():
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=literal(plain(column)), ylabel=wrapped(_quantity(places), 45))
    fixed = "".join(f", at {name} = {seen[name][0]}" for name in seen if len(seen[name]) == 1)
    heading(ax, f"Predictive margins with {level(alpha)} intervals{fixed}")
    if len(kinds) > 1:
        legend(ax)
    return ax
