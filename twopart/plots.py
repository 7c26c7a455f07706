"""Several models' estimates side by side, the demand curve and the calibration plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from twopart.base.exceptions import SpecificationError
from twopart.base.inference.estimates import Estimable, Estimates, estimates_of
from twopart.base.inference.hypotheses import critical_value
from twopart.base.report.axes import axes, legend, level, literal, plot_band
from twopart.base.report.names import Patterns, average_of, picked, plain
from twopart.base.report.plots import plot_rows
from twopart.base.report.table_packages import equation_rank
from twopart.base.types import Axes


def plot_estimates(
    estimates: Mapping[str, Estimable],
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Draw several Estimates, or the parameters of several results, side by side.

    They need no joint covariance. `keep` and `drop` pick rows, as in `Estimates.select`. It
    returns the matplotlib axes.
    """
    if not isinstance(estimates, Mapping) or not estimates:
        raise SpecificationError("plot_estimates takes a dict, such as {'men': a, 'women': b}.")
    places = []
    names = []
    values = []
    titles = set()
    for key, value in estimates.items():
        plotted = estimates_of(value, repr(key))
        places += [replace(place, keys=(str(key), *place.keys)) for place in plotted.places]
        names += list(plotted.params.index)
        values.append(np.column_stack([plotted.params, value.conf_int(alpha)]))
        titles.add(plotted.title)
    rows = picked(names, keep, drop).tolist()
    if titles == {"Parameters"}:
        rows.sort(key=lambda j: equation_rank(names[j]))
    title = titles.pop() if len(titles) == 1 else ""
    return plot_rows([places[j] for j in rows], np.vstack(values)[rows], title, alpha, ax)


def plot_demand(curve: Estimates, label: str, price: str, alpha: float, ax: Axes | None) -> Axes:
    ax = axes(ax)
    prices = curve.params.index.to_numpy(float)
    plot_band(
        ax, prices, curve.params.to_numpy(), curve.conf_int(alpha).to_numpy(), "Demand", alpha
    )
    ax.set(xlabel=literal(plain(price)), ylabel=literal(average_of(label)))
    legend(ax)
    return ax


def plot_calibration(
    table: pd.DataFrame, df: float | None, label: str, alpha: float, ax: Axes | None
) -> Axes:
    ax = axes(ax, (5.0, 4.8))
    ends = [table.predicted.min(), table.predicted.max()]
    ax.plot(ends, ends, color="0.6", linewidth=1, label="Perfect calibration")
    half = critical_value(alpha, df) * table.se
    points = f"{len(table)} groups, with {level(alpha)} intervals"
    ax.errorbar(table.predicted, table.observed, half, fmt="o", markersize=4, label=points)
    quantity = literal(average_of(label))
    ax.set(xlabel=f"{quantity}, predicted", ylabel=f"{quantity}, observed")
    legend(ax)
    return ax
