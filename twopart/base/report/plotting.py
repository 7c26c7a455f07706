"""What the plots share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import textwrap
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from twopart.base.types import Array, Axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GUARD = "\N{ZERO WIDTH SPACE}"


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or install twopart with its 'plot' extra."
        ) from None
    return plt


def axes(ax: Axes | None = None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        ax = pyplot().subplots(figsize=size, layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: object) -> str:
    """A name that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def legend_label(text: object) -> str:
    """A name for an artist's `label=`. matplotlib would skip one that starts with an underscore."""
    label = literal(text)
    return _GUARD + label if label.startswith("_") or not label else label


def legend(ax: Axes, title: object = None) -> None:
    """Draw the legend of artists that were labelled through `legend_label`."""
    drawn = ax.legend(title=None if title is None else literal(title), frameon=False)
    for text in drawn.get_texts():
        text.set_text(text.get_text().removeprefix(_GUARD))


def plot_band(ax: Axes, x: Array, centre: Array, limits: Array, label: str, alpha: float) -> None:
    """A curve inside its pointwise band."""
    (line,) = ax.plot(x, centre, label=legend_label(label))
    band = f"{1 - alpha:.0%} interval"
    ax.fill_between(x, *limits.T, color=line.get_color(), alpha=0.2, linewidth=0, label=band)


def plot_intervals(
    params: pd.Series, limits: pd.DataFrame, title: str, alpha: float, ax: Axes | None
) -> Axes:
    """Estimates one under another, each with its interval."""
    ax = axes(ax, (6.4, min(1.6 + 0.4 * len(params), 12)))
    rows = np.arange(len(params))
    ax.axvline(0, color="0.7", linewidth=0.8)
    ax.hlines(rows, limits[0], limits[1], color="C0")
    ax.plot(params.to_numpy(), rows, "o", color="C0")
    ax.set_yticks(rows, [literal(name) for name in params.index])
    ax.set_ylim(len(params) - 0.5, -0.5)
    ax.set_xlabel(f"Estimate with {1 - alpha:.0%} interval")
    ax.set_title(textwrap.fill(literal(title), 60))
    return ax
