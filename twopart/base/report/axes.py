"""What the plots share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import math
import textwrap
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from twopart.base.report.names import plain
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


def wrapped(text: object, width: int) -> str:
    return textwrap.fill(literal(text), width)


def heading(ax: Axes, title: str) -> None:
    ax.set_title(wrapped(plain(title), 56), fontsize="medium")


def level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def legend(ax: Axes, title: object = None) -> None:
    """Draw the legend of artists that were labelled through `legend_label`, clear of the data.

    It goes under the axes if the figure makes room there. Otherwise the axes make room inside.
    """
    entries = ax.get_legend_handles_labels()
    handles = {label: handle for handle, label in reversed(list(zip(*entries, strict=True)))}
    labels = list(dict.fromkeys(entries[1]))
    letters = ax.bbox.width / ax.figure.dpi * 13
    columns = int(np.clip(letters // (max(map(len, labels), default=0) + 6), 1, len(labels) or 1))
    drawn = ax.legend(
        [handles[label] for label in labels],
        labels,
        title=None if title is None else literal(title),
        frameon=False,
        loc="upper center",
        ncols=math.ceil(len(labels) / math.ceil(len(labels) / columns)) if labels else 1,
    )
    for text in drawn.get_texts():
        text.set_text(text.get_text().removeprefix(_GUARD))
    if ax.figure.figure.get_layout_engine() is not None:
        from matplotlib.transforms import ScaledTranslation

        below = ScaledTranslation(0, -0.48, ax.figure.dpi_scale_trans)
        drawn.set_bbox_to_anchor((0.5, 0), ax.transAxes + below)
        return
    share = min((drawn.get_window_extent().height + 12) / ax.bbox.height, 0.7)
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, bottom + (top - bottom) / (1 - share))


def plot_band(ax: Axes, x: Array, centre: Array, limits: Array, label: str, alpha: float) -> None:
    """A curve inside its pointwise band."""
    (line,) = ax.plot(x, centre, label=legend_label(label))
    band = f"{level(alpha)} interval"
    ax.fill_between(x, *limits.T, color=line.get_color(), alpha=0.2, linewidth=0, label=band)
