"""Plots of prices, profiles, chains and scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from twopart.base.plotting import axes, legend, legend_label, literal, pyplot


def price_distributions(
    draws: Mapping[Any, np.ndarray], variable: Any, market: Any, ax: Any
) -> Any:
    ax = axes(ax)
    for j, (label, prices) in enumerate(draws.items()):
        style = {"color": f"C{j}", "label": legend_label(label)}
        if np.ptp(prices) <= 1e-9 * prices.max():
            ax.axvline(prices[0], **style)
            continue
        density, edges = np.histogram(prices, 24, density=True)
        middles = (edges[1:] + edges[:-1]) / 2
        ax.plot(middles, density, **style)
        ax.fill_between(middles, density, color=style["color"], alpha=0.12, linewidth=0)
    ax.set(
        xlabel=literal(variable), ylabel="Density", ylim=(0, None), title="Prices that people pay"
    )
    legend(ax, market)
    return ax


def profile(
    llf: pd.Series, interval: tuple[float, float], cutoff: float, alpha: float, ax: Any
) -> Any:
    ax, llf = axes(ax), llf.sort_index()
    ax.plot(llf.index, llf.to_numpy(), marker=".")
    ax.axvspan(*interval, alpha=0.15, linewidth=0, label=f"{100 * (1 - alpha):g}% interval")
    ax.axhline(cutoff, color="0.5", linewidth=0.8, linestyle="--")
    ax.set(xlabel="rho", ylabel="Log-likelihood", title="Profile likelihood of rho")
    ax.legend(frameon=False)
    return ax


def _panels(names: Sequence[str], columns: int, width: float) -> tuple[Any, list[Any]]:
    columns = min(columns, len(names))
    rows = -(-len(names) // columns)
    size = (max(width * columns, 5), 0.8 + 1.5 * rows)
    figure, grid = pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    for ax in grid.flat[len(names) :]:
        ax.remove()
    for ax, name in zip(grid.flat, names, strict=False):
        ax.set_title(literal(name), fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[: len(names)])


def traces(chains: Mapping[str, np.ndarray]) -> Any:
    figure, panels = _panels(list(chains), 2, 5)
    for ax, draws in zip(panels, chains.values(), strict=True):
        ax.plot(draws.T, linewidth=0.4, alpha=0.7)
        ax.margins(x=0)
    figure.supxlabel("Draw, with a line for each chain", fontsize="medium")
    return figure


def posteriors(chains: Mapping[str, np.ndarray], alpha: float) -> Any:
    figure, panels = _panels(list(chains), 3, 3.2)
    for ax, draws in zip(panels, chains.values(), strict=True):
        ax.hist(draws.ravel(), 40, density=True, alpha=0.5)
        limits = np.quantile(draws, [alpha / 2, 1 - alpha / 2])
        ax.plot(limits, [0, 0], color="k", linewidth=3, clip_on=False)
        ax.axvline(draws.mean(), color="k", linewidth=0.8)
        ax.set_yticks([])
        ax.locator_params("x", nbins=4)
        ax.spines["left"].set_visible(False)
    label = f"Posterior with its mean and {100 * (1 - alpha):g}% credible interval"
    figure.supxlabel(label, fontsize="medium")
    return figure


def scenarios(
    values: np.ndarray,
    labels: Sequence[str],
    groups: tuple[str, Sequence[Any]] | None,
    alpha: float,
    ax: Any,
) -> Any:
    """`values` is (groups, scenarios, 3): shares with limits. `groups` is (name, labels)."""
    ax = axes(ax, (7, min(1.6 + 0.25 * (len(values) + 1) * len(labels), 12)))
    height, rows = 0.8 / len(values), np.arange(len(labels))
    for j, (share, lower, upper) in enumerate(100 * values.transpose(0, 2, 1)):
        position = rows - 0.4 + (j + 0.5) * height
        ax.barh(
            position, share, height * 0.9, alpha=0.75, label=groups and legend_label(groups[1][j])
        )
        ax.hlines(position, lower, upper, color="k", linewidth=1.2)
    ax.set_yticks(rows, labels)
    ax.invert_yaxis()
    ax.set(xlabel=f"Percent using, with {100 * (1 - alpha):g}% interval", title="Use by scenario")
    if groups:
        legend(ax, groups[0])
    return ax
