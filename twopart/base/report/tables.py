"""Numbers and tables as text, LaTeX and HTML, with names that stay text in each."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from tabulate import tabulate, tabulate_formats

from twopart.base.exceptions import check_choice
from twopart.base.report.markup import (
    escape,
    html_paragraph,
    is_light_markup,
    latex_escape,
    without_math,
)

Cell = str | float | None
_ERRORS = ("std err", "Std.Err.", "sd", "se")


def number(value: Cell) -> str:
    """At least three significant digits, whatever the units."""
    if isinstance(value, str | bool | np.bool_) or value is None:
        return "" if value is None else str(value)
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    size = abs(value)
    if np.isnan(value):
        return ""
    if size == 0 or 0.01 <= size < 1e3:
        return f"{value + 0.0:.4f}"
    if 1e-4 <= size < 0.01:
        return f"{value:.6f}"
    if 1e3 <= size < 1e13:
        return f"{value:,.{2 if size < 1e6 else 0}f}"
    return f"{value:.3e}"


def _needed_decimals(frame: pd.DataFrame) -> list[int | None]:
    """For each row, the decimals that show three digits of its error; None if that is over six."""
    errors: Iterable[float] = next(
        (frame[name] for name in _ERRORS if name in frame), [np.nan] * len(frame)
    )
    usable = (isinstance(e, float) and 1e-4 <= e < 1e3 for e in errors)
    return [
        2 - int(np.floor(np.log10(e))) if ok else None for e, ok in zip(errors, usable, strict=True)
    ]


def common_decimals(frames: Sequence[pd.DataFrame]) -> int:
    """The decimals that the rows of ordinary size share, so that their columns line up."""
    return max([4, *(d for frame in frames for d in _needed_decimals(frame) if d is not None)])


def cells(frame: pd.DataFrame, corner: str = "", decimals: int | None = None) -> list[list[str]]:
    """A frame as rows of strings, header first. Test statistics and p-values get 3 decimals."""
    decimals = decimals or common_decimals([frame])

    def cell(name: str, value: Cell, ordinary: bool) -> str:
        if not isinstance(value, float) or not abs(value) < 1e4:
            return number(value)
        if name in ("z", "t", "statistic", "pvalue") or name.startswith("P>"):
            return f"{value:.3f}"
        return f"{value + 0.0:.{decimals}f}" if ordinary else number(value)

    names = [str(name) for name in frame.columns]
    body = [
        [str(label), *(cell(n, v, needed is not None) for n, v in zip(names, row, strict=True))]
        for (label, *row), needed in zip(
            frame.itertuples(name=None), _needed_decimals(frame), strict=True
        )
    ]
    return [[corner, *names], *body]


def interval_headers(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def render(rows: list[list[str]], tablefmt: str, align: str, header: bool = True) -> str:
    """Rows of strings in a tabulate format. `align` has an l or an r for each column."""
    check_choice("tablefmt", tablefmt, tabulate_formats)
    if tablefmt.startswith("latex"):
        booktabs = tablefmt == "latex_booktabs"
        return latex_tabular([rows], align, header, booktabs, long=tablefmt == "latex_longtable")
    rows = [[escape(cell, tablefmt) for cell in row] for row in rows]
    table = tabulate(
        rows[header:],
        rows[0] if header else (),
        tablefmt="html" if "html" in tablefmt else tablefmt,
        disable_numparse=True,
        colalign=["left" if side == "l" else "right" for side in align],
    )
    return without_math(table) if "html" in tablefmt else table


def latex_tabular(
    blocks: Sequence[list[list[str]]],
    align: str,
    header: bool = True,
    booktabs: bool = True,
    long: bool = False,
) -> str:
    """One tabular of blocks with the same columns, each under its own header."""
    top, middle, bottom = (
        (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else [r"\hline"] * 3
    )
    environment = "longtable" if long else "tabular"
    lines = [rf"\begin{{{environment}}}{{{align}}}"]
    for position, rows in enumerate(blocks):
        lines.append(middle if position else top)
        for number_, row in enumerate(rows):
            lines.append(" & ".join(map(latex_escape, row)) + r" \\")
            if header and number_ == 0:
                lines += [middle, r"\endhead"] if long else [middle]
    return "\n".join([*lines, bottom, rf"\end{{{environment}}}"])


def paragraphs(texts: Sequence[str], tablefmt: str, width: int = 88) -> list[str]:
    """Titles or notes in the markup that goes with a table format."""
    if "html" in tablefmt:
        return [html_paragraph(text) for text in texts]
    if tablefmt.startswith("latex"):
        return [f"\n\\noindent {latex_escape(text)}\n" for text in texts]
    if tablefmt == "tsv":
        return [escape(text, tablefmt) for text in texts]
    if is_light_markup(tablefmt):
        return [f"\n{escape(text, tablefmt)}\n" for text in texts]
    return [textwrap.fill(text, width, break_on_hyphens=False) for text in texts]


class Printed(str):
    """A rendered table: a string that shows as it prints, and as HTML in a notebook."""

    html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def report(frame: pd.DataFrame, title: str, notes: Sequence[str], tablefmt: str) -> Printed:
    """A frame with its title above and its notes below."""
    align = "l" + "".join(
        "l" if all(isinstance(v, str) for v in column) else "r" for _, column in frame.items()
    )

    def text(form: str) -> str:
        above = paragraphs([title] if title else [], form)
        return "\n".join([*above, render(cells(frame), form, align), *paragraphs(notes, form)])

    printed = Printed(text(tablefmt))
    printed.html = text("html") if tablefmt == "simple" else None
    return printed
