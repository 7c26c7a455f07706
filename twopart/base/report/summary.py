"""The regression table: a header, a block per equation and notes."""

from __future__ import annotations

import copy
import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, islice, repeat, zip_longest

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from twopart.base.report.markup import csv_text, latex_escape, without_math
from twopart.base.report.tables import (
    cells,
    formats,
    latex_tabular,
    number,
    paragraphs,
    render,
)

Cells = list[list[str]]
Block = tuple[str, pd.DataFrame]
Fact = tuple[str, str | float]


def _paired(facts: Sequence[Fact]) -> Cells:
    """The facts in two columns."""
    pairs = [[f"{name}:", number(value)] for name, value in facts]
    half = (len(pairs) + 1) // 2
    return [a + b for a, b in zip_longest(pairs[:half], pairs[half:], fillvalue=["", ""])]


@dataclass(frozen=True)
class _Section:
    """Blocks with the same columns, each under its own header if they have one."""

    blocks: list[Cells]
    header: bool

    @property
    def rows(self) -> Cells:
        return [row for block in self.blocks for row in block]

    @property
    def align(self) -> str:
        width = len(self.rows[0])
        return "l" + "r" * (width - 1) if self.header else ("lr" * width)[:width]

    def text(self, width: int) -> list[str]:
        body = iter(_padded(self.rows, self.align, width))
        lines = []
        for block in self.blocks:
            head, *rest = islice(body, len(block))
            lines += ["=" * width, head, *["-" * width] * self.header, *rest]
        return lines

    def html(self) -> str:
        if not self.header:
            return render(self.rows, "html", self.align, header=False)
        lines = ["<table>"]
        for block in self.blocks:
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
        return without_math("\n".join([*lines, "</table>"]))


class _Rendering:
    """Text, LaTeX and HTML of the tables as they stand, with any edits that the user has made.

    statsmodels' own renderers do not escape names.
    """

    title: str
    notes: list[str]

    def _parts(self) -> list[tuple[Cells, bool]]:
        """Each table's cells, and whether its first row is a header."""
        raise NotImplementedError

    def _sections(self) -> list[_Section]:
        parts = [part for part in self._parts() if part[0]]
        runs = groupby(parts, lambda part: (part[1], len(part[0][0])))
        return [_Section([rows for rows, _ in run], header) for (header, _), run in runs]

    def as_text(self) -> str:
        """Plain text."""
        sections = self._sections()
        width = max([78, *(len(section.text(0)[1]) for section in sections)])
        lines = [(self.title or "").center(width)]
        lines += [line for section in sections for line in section.text(width)]
        lines += ["=" * width, *paragraphs(self.notes, "simple", width)]
        return "\n".join(line.rstrip() for line in lines)

    def as_latex(self, label: str = "") -> str:
        """LaTeX, which needs the booktabs package."""
        title = rf"\textbf{{{latex_escape(self.title or '')}}}"
        parts = [r"\begin{center}", title + (rf"\label{{{label}}}" if label else "")]
        for section in self._sections():
            parts += [r"\par\medskip", latex_tabular(section.blocks, section.align, section.header)]
        return "\n".join([*parts, r"\end{center}", *paragraphs(self.notes, "latex")])

    def as_html(self) -> str:
        """HTML."""
        title = without_math(f"<p><strong>{html.escape(self.title or '')}</strong></p>")
        tables = [section.html() for section in self._sections()]
        return "\n".join([title, *tables, *paragraphs(self.notes, "html")])

    def as_csv(self) -> str:
        """Comma-separated values."""
        return csv_text([[self.title], *(row for part in self._sections() for row in part.rows)])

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
        copied = copy.deepcopy(self)
        copied.title = escape(self.title or "")
        for row in copied:
            for cell in row:
                if isinstance(cell.data, str):
                    cell.data = escape(cell.data)
        return copied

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
        self.title = title
        self.notes = list(dict.fromkeys(notes))
        specs = formats([frame for _, frame in blocks]) if blocks else []
        shown = [cells(frame, name, specs) for name, frame in blocks]
        self.tables = [_Table(_paired(facts), title=title)]
        self.tables += [_Table(rows[1:], headers=rows[0]) for rows in shown]

    def _parts(self) -> list[tuple[Cells, bool]]:
        return [
            ([[str(cell.data) for cell in row] for row in table], table[0][-1].datatype == "header")
            for table in self.tables
            if len(table)
        ]


class Summary2(_Rendering, summary2.Summary):
    """What `summary2()` returns. `tables` holds the header and the coefficients as DataFrames.

    Edits to them, and whatever `add_df`, `add_dict` and `add_text` add, show in every format.
    """

    def __init__(
        self,
        title: str,
        facts: Sequence[Fact],
        table: pd.DataFrame,
        notes: Sequence[str],
        float_format: str | None = None,
    ) -> None:
        summary2.Summary.__init__(self)
        self.title = title
        self.extra_txt = list(dict.fromkeys(notes))
        self.add_df(pd.DataFrame(_paired(facts)), index=False, header=False)
        self.add_df(table, float_format=float_format)

    @property
    def notes(self) -> list[str]:  # type: ignore[override]
        return self.extra_txt

    def _parts(self) -> list[tuple[Cells, bool]]:
        parts = []
        usual = {"index": True, "header": True, "float_format": None}
        for frame, settings in zip(self.tables, chain(self.settings, repeat(usual)), strict=False):
            if form := settings["float_format"]:
                frame = frame.map(partial(_formatted, str(form)))
            rows = [row[not settings["index"] :] for row in cells(frame)]
            parts.append((rows[not settings["header"] :], bool(settings["header"])))
        return parts


def _formatted(form: str, value: object) -> object:
    return form % value if isinstance(value, float) else value
