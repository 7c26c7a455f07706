"""The plot of use by scenario."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from twopart.base.report.axes import axes, legend, legend_label, literal
from twopart.base.types import Array, Axes, Label


def scenarios(
    values: Array,
    labels: Sequence[str],
    groups: tuple[str, Sequence[Label]] | None,
    amount: str | None,
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """`values` is (groups, scenarios, 3): shares, or means of `amount`, with their limits.

    `groups` is (name, labels).
    """
    ax = axes(ax, (7, min(1.6 + 0.25 * (len(values) + 1) * len(labels), 12)))
    height = 0.8 / len(values)
    rows = np.arange(len(labels))
    scale = 100 if amount is None else 1
    for j, (share, lower, upper) in enumerate(scale * values.transpose(0, 2, 1)):
        position = rows - 0.4 + (j + 0.5) * height
        ax.barh(
            position, share, height * 0.9, alpha=0.75, label=groups and legend_label(groups[1][j])
        )
        ax.hlines(position, lower, upper, color="k", linewidth=1.2)
    ax.set_yticks(rows, labels)
    ax.invert_yaxis()
    measure = "Percent using" if amount is None else f"Mean {literal(amount)}"
    ax.set(xlabel=f"{measure}, with {100 * (1 - alpha):g}% interval", title="Use by scenario")
    if groups:
        legend(ax, groups[0])
    return ax
