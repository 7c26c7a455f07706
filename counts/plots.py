"""Plots of flows, counterfactual paths, forecasts and the PIT histogram."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from counts.effects.paths import ROWS
from twopart.base.data.sample import Groups
from twopart.base.exceptions import DataError, check_choice, listing
from twopart.base.inference.estimates import Estimates
from twopart.base.report.axes import axes, legend, legend_label, level, literal, plot_band
from twopart.base.types import Array, Axes, Label, is_vector

Show = Literal["paths", "change"]
_SHOWN = 4  # entities, in a forecast's plot


def _time_axis(ax: Axes, times: Sequence[Label] | pd.Series, name: str) -> Array:
    """Label the horizontal axis, and return the times as values that matplotlib can place."""
    index = pd.Index(times)
    ax.set_xlabel(literal(name))
    if index.dtype.kind in "iuf" and np.ptp(index.to_numpy()) >= 2:
        ax.locator_params(axis="x", integer=True)
    return np.asarray(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)


def _means(values: Array, weights: Array, times: Groups) -> Array:
    return np.bincount(times.codes, weights * values) / np.bincount(times.codes, weights)


def plot_flows(
    flows: pd.DataFrame,
    margins: Array,
    weights: Array,
    times: Groups,
    name: str,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Mean entries and exits over time, each within its `margins`, above the net change."""
    ax = axes(ax)
    x = _time_axis(ax, times.labels, times.name)
    entries, exits = (_means(flow, weights, times) for flow in flows.to_numpy().T)
    marker = "o" if len(x) <= 30 else None
    ax.axhline(0, color="0.8", linewidth=0.8)
    for flow, label in ((entries, "Entries"), (exits, "Exits")):
        (line,) = ax.plot(x, flow, marker=marker, markersize=4, label=label)
        low = np.maximum(flow - margins, 0.0)
        ax.fill_between(x, low, flow + margins, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.plot(x, entries - exits, color="0.4", linestyle=":", label="Net change")
    title = f"Entries and exits, with {level(alpha)} intervals"
    ax.set(ylabel=f"Mean flow of {literal(name)}", title=title)
    legend(ax)
    return ax


def plot_paths(
    paths: Estimates,
    observed: Array,
    weights: Array,
    times: Groups,
    name: str,
    show: Show,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """A counterfactual by time, whose rows are repeated for each of `times`."""
    check_choice("show", show, Show)
    ax = axes(ax)
    x = _time_axis(ax, times.labels, times.name)
    values = dict(zip(ROWS, paths.params.to_numpy().reshape(len(x), -1).T, strict=True))
    limits = paths.conf_int(alpha).to_numpy().reshape(len(x), -1, 2)
    for row in ("baseline", "counterfactual") if show == "paths" else ("change",):
        plot_band(ax, x, values[row], limits[:, ROWS.index(row)], row.capitalize(), alpha)
    if show == "change":
        ax.axhline(0, color="0.8", linewidth=0.8)
        ax.plot(x, values["entry"], linestyle="--", label="Through entry")
        ax.plot(x, values["exit"], linestyle=":", label="Through exit")
    else:
        ax.scatter(x, _means(observed, weights, times), s=14, c="0.2", zorder=3, label="Observed")
    title = "Expected paths" if show == "paths" else "Counterfactual less baseline"
    ax.set(ylabel=f"Mean {literal(name)}", title=title)
    legend(ax)
    return ax


def plot_forecast(
    timeline: pd.DataFrame,
    bands: Array,
    entity: Label | Sequence[Label],
    labels: tuple[str, str],
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Past counts and forecasts. `bands` holds the mean and limits of the timeline's last rows."""
    known = pd.unique(timeline["entity"].iloc[-len(bands) :]).tolist()
    chosen = list(entity) if is_vector(entity) else [entity]
    if entity is None:
        chosen = known[:_SHOWN]
    if unknown := [label for label in chosen if label not in known]:
        raise DataError(f"There is no forecast for {listing(unknown)}. Use {listing(known)}.")
    ax = axes(ax)
    x = _time_axis(ax, timeline["time"], labels[0])
    counts = timeline["count"].to_numpy()
    values = np.vstack([np.repeat(counts[: -len(bands), None], 3, axis=1), bands])
    for label in chosen:
        rows = np.flatnonzero(timeline["entity"].isin([label]))
        rows = rows[np.argsort(x[rows])]
        past = rows[~np.isnan(counts[rows])]
        ahead = rows[len(past) - 1 :]
        name = legend_label(label) if len(known) > 1 else "Observed"
        marker = "o" if len(past) <= 30 else None
        (line,) = ax.plot(x[past], counts[past], marker=marker, markersize=4, label=name)
        colour = line.get_color()
        ax.plot(x[ahead], values[ahead, 0], color=colour, linestyle="--")
        ax.fill_between(x[ahead], *values[ahead, 1:].T, color=colour, alpha=0.2, linewidth=0)
    title = f"Forecast with {level(alpha)} prediction interval"
    if entity is None and len(known) > _SHOWN:
        title += f": {_SHOWN} of {len(known):,} entities"
    ax.set(ylabel=literal(labels[1]), title=title)
    if len(known) > 1:
        legend(ax)
    return ax


def plot_pit(heights: pd.Series, ax: Axes | None) -> Axes:
    """The PIT histogram against the flat line of a calibrated model."""
    ax = axes(ax)
    bins = pd.IntervalIndex(heights.index)
    ax.bar(bins.mid, heights.to_numpy(), width=bins.length, edgecolor="white")
    ax.axhline(1, color="0.2", linestyle="--", linewidth=1)
    ax.set(xlim=(0, 1), xlabel="Probability integral transform", ylabel="Density")
    ax.set_title("PIT histogram: flat if the model is calibrated")
    return ax
