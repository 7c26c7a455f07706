"""The demand curve and the calibration plot."""

from __future__ import annotations

import pandas as pd

from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import critical_value
from twopart.base.report.plotting import axes, legend, literal, plot_band
from twopart.base.types import Axes


def plot_demand(curve: Estimates, label: str, price: str, alpha: float, ax: Axes | None) -> Axes:
    ax = axes(ax)
    prices = curve.params.index.to_numpy(float)
    plot_band(
        ax, prices, curve.params.to_numpy(), curve.conf_int(alpha).to_numpy(), "Demand", alpha
    )
    ax.set(xlabel=literal(price), ylabel=literal(f"Mean of {label}"))
    legend(ax)
    return ax


def plot_calibration(
    table: pd.DataFrame, df: float | None, label: str, alpha: float, ax: Axes | None
) -> Axes:
    ax = axes(ax, (5.0, 4.8))
    ends = [table.predicted.min(), table.predicted.max()]
    ax.plot(ends, ends, color="0.6", linewidth=1, label="Perfect calibration")
    half = critical_value(alpha, df) * table.se
    points = f"{len(table)} groups, with {1 - alpha:.0%} intervals"
    ax.errorbar(table.predicted, table.observed, half, fmt="o", markersize=4, label=points)
    ax.set(xlabel=literal(f"Predicted {label}"), ylabel="Observed")
    legend(ax)
    return ax
