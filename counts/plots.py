"""Plots of flows, counterfactual paths and the PIT histogram."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from counts.effects.paths import ROWS
from twopart.base.data.sample import Groups
from twopart.base.exceptions import check_choice
from twopart.base.inference.estimates import Estimates
from twopart.base.report.plotting import axes, legend, literal, plot_band
from twopart.base.types import Array, Axes

Show = Literal["paths", "change"]


def _time_axis(ax: Axes, times: Groups) -> Array:
    """Label the horizontal axis, and return the times as values that matplotlib can place."""
    index = pd.Index(times.labels)
    ax.set_xlabel(literal(times.name))
    if index.dtype.kind in "iuf":
        ax.locator_params(axis="x", integer=True)
    return np.asarray(index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)


def plot_flows(
    flows: pd.DataFrame, weights: Array, times: Groups, name: str, ax: Axes | None
) -> Axes:
    """Mean entries and exits over time, above the net change."""
    ax = axes(ax)
    x = _time_axis(ax, times)
    mass = np.bincount(times.codes, weights)
    entries, exits = (
        np.bincount(times.codes, weights * flow) / mass for flow in flows.to_numpy().T
    )
    marker = "o" if len(x) <= 30 else None
    ax.axhline(0, color="0.8", linewidth=0.8)
    ax.plot(x, entries, marker=marker, markersize=4, label="Entries")
    ax.plot(x, exits, marker=marker, markersize=4, label="Exits")
    ax.plot(x, entries - exits, color="0.4", linestyle=":", label="Net change")
    ax.set(ylabel=f"Mean flow of {literal(name)}", title="Inferred entries and exits")
    legend(ax)
    return ax


def plot_paths(
    paths: Estimates, times: Groups, name: str, show: Show, alpha: float, ax: Axes | None
) -> Axes:
    """A counterfactual by time, whose rows are repeated for each of `times`."""
    check_choice("show", show, Show)
    ax = axes(ax)
    x = _time_axis(ax, times)
    values = dict(zip(ROWS, paths.params.to_numpy().reshape(len(x), -1).T, strict=True))
    limits = paths.conf_int(alpha).to_numpy().reshape(len(x), -1, 2)
    for row in ("baseline", "counterfactual") if show == "paths" else ("change",):
        plot_band(ax, x, values[row], limits[:, ROWS.index(row)], row.capitalize(), alpha)
    if show == "change":
        ax.axhline(0, color="0.8", linewidth=0.8)
        ax.plot(x, values["entry"], linestyle="--", label="Through entry")
        ax.plot(x, values["exit"], linestyle=":", label="Through exit")
    title = "Expected paths" if show == "paths" else "Counterfactual less baseline"
    ax.set(ylabel=f"Mean {literal(name)}", title=title)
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
