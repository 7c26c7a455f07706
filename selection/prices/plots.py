"""The plot of price distributions."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from twopart.base.report.axes import axes, legend, legend_label, literal
from twopart.base.types import Array, Axes, Label


def price_distributions(
    draws: Mapping[Label, Array], variable: str, market: str, ax: Axes | None
) -> Axes:
    ax = axes(ax)
    for j, (label, prices) in enumerate(draws.items()):
        color = f"C{j}"
        if np.ptp(prices) <= 1e-9 * prices.max():
            ax.axvline(prices[0], color=color, label=legend_label(label))
            continue
        density, edges = np.histogram(prices, 24, density=True)
        middles = (edges[1:] + edges[:-1]) / 2
        ax.plot(middles, density, color=color, label=legend_label(label))
        ax.fill_between(middles, density, color=color, alpha=0.12, linewidth=0)
    ax.set(
        xlabel=literal(variable), ylabel="Density", ylim=(0, None), title="Prices that people pay"
    )
    legend(ax, market)
    return ax
