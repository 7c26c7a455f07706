"""`TaxReform`: the estimates of a reform, and their plot by group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from twopart.base.data.sample import Groups
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.inference.estimates import Estimates
from twopart.base.report.axes import literal, pyplot
from twopart.base.types import Axes

QUANTITIES = {
    "price": "Price",
    "prevalence": "Share who buy",
    "consumption": "Consumption",
    "excise": "Excise paid",
    "vat": "VAT paid",
    "revenue": "Tax paid",
}
MEASURES = {
    "baseline": "Before the reform",
    "reform": "After the reform",
    "change": "Change",
    "percent": "Change (%)",
}
_PANELS = ("prevalence.percent", "consumption.percent", "revenue.change")


def is_summed(row: str) -> bool:
    """Whether a row adds up over people, and so grows with the population."""
    quantity, measure = row.split(".")
    return measure != "percent" and quantity not in ("price", "prevalence")


class TaxReform(Estimates):
    """What `tax_reform` returns: `Estimates` whose `plot` sets the groups side by side."""

    def __init__(
        self, estimates: Estimates, quantities: Sequence[str], by: Groups | None, *, per_head: bool
    ) -> None:
        vars(self).update(vars(estimates))
        self._rows = [f"{quantity}.{measure}" for quantity in quantities for measure in MEASURES]
        self._by = None if by is None else by.name
        self._groups = ["Everyone"] if by is None else [str(label) for label in by.labels]
        self._per_head = per_head

    def plot(
        self,
        alpha: float = 0.05,
        *,
        ax: Axes | None = None,
        rows: str | Sequence[str] | None = None,
    ) -> Axes:
        """Draw a panel for each of `rows`, with a line for each group; return the first axes.

        By default the panels are prevalence.percent, consumption.percent and revenue.change. A
        given `ax` holds one panel, by default the last of those.
        """
        if rows is None:
            rows = [row for row in _PANELS if row in self._rows] if ax is None else _PANELS[-1]
        rows = [rows] if isinstance(rows, str) else list(rows)
        for row in rows:
            check_choice("rows", row, self._rows)
        if not rows or (ax is not None and len(rows) > 1):
            raise SpecificationError("rows must name at least one row, and only one with ax=.")
        panels = self._new_panels(len(rows), alpha) if ax is None else [ax]
        for panel, row in zip(panels, rows, strict=True):
            self._draw(panel, row, alpha)
        panels[0].set_yticks(range(len(self._groups)), [literal(g) for g in self._groups])
        panels[0].set_ylim(len(self._groups) - 0.5, -0.5)
        panels[0].set_ylabel(literal(self._by or ""))
        return panels[0]

    def _new_panels(self, count: int, alpha: float) -> list[Axes]:
        size = (1.2 + 2.5 * count, min(1.6 + 0.3 * len(self._groups), 14))
        figure, grid = pyplot().subplots(
            1, count, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )
        figure.suptitle(f"Effects of the tax reform, with {100 * (1 - alpha):g}% intervals")
        for panel in grid[0]:
            panel.spines[["top", "right"]].set_visible(False)
        return list(grid[0])

    def _draw(self, ax: Axes, row: str, alpha: float) -> None:
        positions = slice(self._rows.index(row), None, len(self._rows))
        lines = np.arange(len(self._groups))
        quantity, measure = row.split(".")
        if measure in ("change", "percent"):
            ax.axvline(0, color="0.7", linewidth=0.8)
        ax.hlines(lines, *self.conf_int(alpha).to_numpy()[positions].T, color="C0")
        ax.plot(self.params.to_numpy()[positions], lines, "o", color="C0")
        label = MEASURES[measure]
        if is_summed(row):
            label += " per head" if self._per_head else " in total"
        ax.set_title(QUANTITIES[quantity], fontsize="medium")
        ax.set_xlabel(label)
        ax.locator_params(axis="x", nbins=4)
        ax.ticklabel_format(axis="x", scilimits=(-4, 5), useMathText=True)
