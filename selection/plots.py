"""Plots over rho, and of chains."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from twopart.base.report.axes import axes, legend, literal, plot_band, pyplot
from twopart.base.report.names import in_words
from twopart.base.types import Array, Axes, Figure


def profile(
    llf: pd.Series, interval: tuple[float, float], cutoff: float, alpha: float, ax: Axes | None
) -> Axes:
    ax = axes(ax)
    llf = llf.sort_index()
    ax.plot(llf.index, llf.to_numpy(), marker=".")
    ax.axvspan(*interval, alpha=0.15, linewidth=0, label=f"{100 * (1 - alpha):g}% interval")
    ax.axhline(cutoff, color="0.5", linewidth=0.8, linestyle="--")
    ax.set(
        xlabel="Correlation of the errors (rho)",
        ylabel="Log-likelihood",
        title="Profile likelihood of rho",
    )
    legend(ax)
    return ax


def sensitivity(rho: Array, values: Array, name: str, alpha: float, ax: Axes | None) -> Axes:
    """`values` has a row for each rho: the estimate and its limits."""
    ax = axes(ax)
    plot_band(ax, rho, values[:, 0], values[:, 1:], name, alpha)
    ax.set(xlabel="rho, held fixed", ylabel=literal(name), title="Sensitivity to rho")
    legend(ax)
    return ax


def _panels(names: Sequence[str], columns: int, width: float) -> tuple[Figure, list[Axes]]:
    columns = min(columns, len(names))
    rows = -(-len(names) // columns)
    size = (max(width * columns, 5), 0.8 + 1.5 * rows)
    figure, grid = pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    for ax in grid.flat[len(names) :]:
        ax.remove()
    for ax, name in zip(grid.flat, names, strict=False):
        ax.set_title(literal(in_words(name)), fontsize="medium")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[: len(names)])


def traces(chains: Mapping[str, Array]) -> Figure:
    figure, panels = _panels(list(chains), 2, 5)
    for ax, draws in zip(panels, chains.values(), strict=True):
        ax.plot(draws.T, linewidth=0.4, alpha=0.7)
        ax.margins(x=0)
    figure.supxlabel("Draw, with a line for each chain", fontsize="medium")
    return figure


def posteriors(chains: Mapping[str, Array], alpha: float) -> Figure:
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
