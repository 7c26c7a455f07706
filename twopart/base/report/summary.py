"""The regression table: a header, a block per equation and notes."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Sequence
from itertools import zip_longest

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from twopart.base.report.markup import csv_text, latex_escape, without_math
from twopart.base.report.tables import (
    cells,
    common_decimals,
    latex_tabular,
    number,
    paragraphs,
    render,
)

Block = tuple[str, pd.DataFrame]
Fact = tuple[str, str | float]


class _Rendering:
    """Text, LaTeX and HTML of one table. statsmodels' own renderers do not escape names."""

    def _store(
        self,
        title: str,
        facts: Sequence[Fact],
        blocks: Sequence[Block],
        notes: Sequence[str],
    ) -> None:
        pairs = [[f"{name}:", number(value)] for name, value in facts]
        half = (len(pairs) + 1) // 2
        self.title = title
        self.notes = list(notes)
        self._facts = [
            a + b for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])
        ]
        decimals = common_decimals([frame for _, frame in blocks])
        self._blocks = [cells(frame, name, decimals) for name, frame in blocks]
        self._align = "l" + "r" * blocks[0][1].shape[1]

    def as_text(self) -> str:
        """Plain text."""
        body = _padded([row for block in self._blocks for row in block], self._align, 0)
        width = max(78, len(body[0]), len(_padded(self._facts, "lrlr", 0)[0]))
        body = _padded([row for block in self._blocks for row in block], self._align, width)
        lines = [
            self.title.center(width).rstrip(),
            "=" * width,
            *_padded(self._facts, "lrlr", width),
        ]
        for block in self._blocks:
            head, *rest = body[: len(block)]
            body = body[len(block) :]
            lines += ["=" * width, head, "-" * width, *rest]
        lines += ["=" * width, *paragraphs(self.notes, "simple", width)]
        return "\n".join(line.rstrip() for line in lines)

    def as_latex(self, label: str = "") -> str:
        """LaTeX, which needs the booktabs package."""
        parts = [
            r"\begin{center}",
            rf"\textbf{{{latex_escape(self.title)}}}" + (rf"\label{{{label}}}" if label else ""),
            r"\par\medskip",
            latex_tabular([self._facts], "lrlr", header=False),
            r"\par\medskip",
            latex_tabular(self._blocks, self._align),
            r"\end{center}",
        ]
        return "\n".join([*parts, *paragraphs(self.notes, "latex")])

    def as_html(self) -> str:
        """HTML."""
        title = without_math(f"<p><strong>{html.escape(self.title)}</strong></p>")
        facts = render(self._facts, "html", "lrlr", header=False)
        lines = ["<table>"]
        for block in self._blocks:
            for position, row in enumerate(block):
                tag = "td" if position else "th"
                lines.append(
                    "<tr>"
                    + "".join(
                        f'<{tag} style="text-align: {"right" if j else "left"};">'
                        f"{html.escape(cell)}</{tag}>"
                        for j, cell in enumerate(row)
                    )
                    + "</tr>"
                )
        body = without_math("\n".join([*lines, "</table>"]))
        return "\n".join([title, facts, body, *paragraphs(self.notes, "html")])

    def as_csv(self) -> str:
        """Comma-separated values."""
        return csv_text([[self.title], *self._facts, *(r for b in self._blocks for r in b)])

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add notes below the table."""
        self.notes.extend(etext)

    def add_text(self, string: str) -> None:
        """Add one note below the table."""
        self.notes.append(string)

    def __str__(self) -> str:
        return self.as_text()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex()


def _padded(rows: list[list[str]], align: str, width: int) -> list[str]:
    """Aligned lines, widened to `width` after the left-aligned columns."""
    sizes = [max(len(row[j]) for row in rows) for j in range(len(align))]
    spare = max(0, width - sum(sizes) - 3 * (len(sizes) - 1))
    stretchy = [j for j, side in enumerate(align) if side == "l"]
    for position, j in enumerate(stretchy):
        sizes[j] += (spare + position) // len(stretchy)
    return [
        "   ".join(
            cell.ljust(size) if side == "l" else cell.rjust(size)
            for cell, size, side in zip(row, sizes, align, strict=True)
        )
        for row in rows
    ]


class _Table(SimpleTable):
    """A SimpleTable whose cells stay text in every format."""

    def _escaped(self, escape: Callable[[str], str]) -> _Table:
        twin = copy.deepcopy(self)
        twin.title = escape(self.title or "")
        for row in twin:
            for cell in row:
                if isinstance(cell.data, str):
                    cell.data = escape(cell.data)
        return twin

    def as_html(self, **fmt_dict: object) -> str:
        """HTML."""
        return without_math(SimpleTable.as_html(self._escaped(html.escape), **fmt_dict))

    def as_latex_tabular(self, center: bool = True, **fmt_dict: object) -> str:
        """LaTeX, which needs the booktabs package."""
        options = {"replacements": {}, **fmt_dict}
        return SimpleTable.as_latex_tabular(self._escaped(latex_escape), center, **options)

    def as_csv(self, **fmt_dict: object) -> str:
        """Comma-separated values, or separated by `colsep`."""
        rows = [[self.title], *self.data] if self.title else self.data
        delimiter = str(fmt_dict.get("colsep", ",")).strip(" ") or " "
        return csv_text(rows, delimiter).replace("\r\n", "\n").removesuffix("\n")


class Summary(_Rendering, summary.Summary):
    """What `summary()` returns. `tables` holds the header and each block as a SimpleTable."""

    def __init__(
        self,
        title: str,
        facts: Sequence[Fact],
        blocks: Sequence[Block],
        notes: Sequence[str],
    ) -> None:
        summary.Summary.__init__(self)
        self._store(title, facts, blocks, notes)
        self.tables = [_Table(self._facts, title=title)] + [
            _Table(block[1:], headers=block[0]) for block in self._blocks
        ]


class Summary2(_Rendering, summary2.Summary):
    """What `summary2()` returns. `tables` holds the header and the coefficients as DataFrames."""

    def __init__(
        self,
        title: str,
        facts: Sequence[Fact],
        table: pd.DataFrame,
        notes: Sequence[str],
        float_format: str | None = None,
    ) -> None:
        summary2.Summary.__init__(self)
        shown = table if float_format is None else table.map(lambda v: float_format % v)
        self._store(title, facts, [("", shown)], notes)
        self.add_df(pd.DataFrame(self._facts), index=False, header=False)
        self.add_df(table)
