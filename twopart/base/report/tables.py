"""Numbers and tables as text, LaTeX and HTML, with names that stay text in each."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

import numpy as np
import pandas as pd
from tabulate import tabulate, tabulate_formats

from twopart.base.exceptions import check_choice
from twopart.base.report.markup import (
    csv_text,
    escape,
    html_paragraph,
    is_light_markup,
    latex_escape,
    without_math,
)
from twopart.base.types import Array

Cell = str | float | None
_ERRORS = ("std err", "Std.Err.", "sd", "se")
_LIMIT = re.compile(r"\[[\d.e-]+|[\d.]+\]")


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


def _decimals(values: Array, errors: Array) -> int | None:
    """The decimals that show three digits of each standard error, or None if only exponents can.

    `values` are the sizes of all the numbers that will be written so.
    """
    largest = values[np.isfinite(values)].max(initial=0.0)
    errors = errors[np.isfinite(errors) & (errors > 0)]
    needed = 2 - int(np.floor(np.log10(errors.min()))) if len(errors) else 4
    decimals = max(needed, 4 if largest < 1e3 else 2 if largest < 1e6 else 0)
    return decimals if decimals <= 9 and np.log10(largest + 1) + decimals <= 15 else None


def _sizes(column: pd.Series) -> Array:
    return np.abs([value if isinstance(value, float) else np.nan for value in column])


def formats(frames: Sequence[pd.DataFrame]) -> list[str]:
    """One format for each column of frames that stand under one another.

    An estimate, its standard error and its limits share one. Statistics and p-values get three
    decimals.
    """
    names = [str(name) for name in frames[0].columns]
    sizes = [np.concatenate([_sizes(f.iloc[:, j]) for f in frames]) for j in range(len(names))]
    error = next((j for j, name in enumerate(names) if name in _ERRORS), None)
    family = [j for j, name in enumerate(names) if _LIMIT.fullmatch(name)]
    family = [] if error is None else [max(error - 1, 0), error, *family]
    out = []
    for j, name in enumerate(names):
        if name in ("z", "t", "statistic", "pvalue", "fmi") or name.startswith("P>"):
            decimals = 3 if not (sizes[j] >= 1e9).any() else None
        elif name == "df":
            decimals = 1 if not (sizes[j][np.isfinite(sizes[j])] >= 1e9).any() else None
        elif error is not None and j in family:
            real = sizes[error] > np.fmax(1e-9 * sizes[family[0]], 1e-15)  # not mere rounding
            decimals = _decimals(np.concatenate([sizes[k] for k in family]), sizes[error][real])
        else:
            least = 1e-3 * sizes[j][np.isfinite(sizes[j])].max(initial=0.0)
            decimals = _decimals(sizes[j], np.maximum(sizes[j], least))
        out.append(".3e" if decimals is None else f",.{decimals}f")
    return out


def _lost_digits(estimate: Cell, error: Cell, text: str) -> bool:
    """Whether an estimate without a standard error is misstated by its `text`.

    A column's decimals follow its standard errors, which say nothing of such an estimate: a tax of
    0.30 stands beside a revenue in millions.
    """
    if not isinstance(estimate, float) or not 1e-9 < abs(estimate) < np.inf:
        return False
    if isinstance(error, float) and error > 1e-9 * abs(estimate):
        return False
    return abs(float(text.replace(",", "")) / estimate - 1) > 0.005


def cells(frame: pd.DataFrame, corner: str = "", specs: Sequence[str] = ()) -> list[list[str]]:
    """A frame as rows of strings, header first. `specs` are the `formats` of its columns."""

    def cell(value: Cell, spec: str) -> str:
        if not isinstance(value, float) or np.isnan(value):
            return number(value)
        text = format(value, spec)
        return text if text.strip("-0.") else text.removeprefix("-")

    specs = specs or formats([frame])
    error = next((j for j, name in enumerate(frame.columns) if str(name) in _ERRORS), 0)
    body = []
    for label, *row in frame.itertuples(name=None):
        texts = list(map(cell, row, specs))
        if error and _lost_digits(row[error - 1], row[error], texts[error - 1]):
            estimate = row[error - 1]  # which its limits repeat if its standard error is zero
            texts = [number(v) if v == estimate else t for v, t in zip(row, texts, strict=True)]
        body.append([str(label), *texts])
    return [[corner, *map(str, frame.columns)], *body]


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """A table with estimates exp(b) and delta-method standard errors exp(b) se. Tests are kept."""
    out = table.copy()
    estimate, error = table.columns[:2]
    for name in (estimate, *(name for name in table.columns if _LIMIT.fullmatch(name))):
        with np.errstate(over="ignore"):
            out[name] = np.exp(table[name].astype(float))
    pairs = zip(table[error], out[estimate], strict=True)
    out[error] = [se if isinstance(se, str) else se * ratio for se, ratio in pairs]
    return out.rename(columns={estimate: f"exp({estimate})"})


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
    source: tuple[pd.DataFrame, str, Sequence[str]]

    def as_text(self) -> str:
        """Plain text."""
        return _text(*self.source, "simple")

    def as_latex(self) -> str:
        """LaTeX, which needs the booktabs package."""
        return _text(*self.source, "latex_booktabs")

    def as_html(self) -> str:
        """HTML."""
        return _text(*self.source, "html")

    def as_csv(self) -> str:
        """Comma-separated values."""
        frame, title, _ = self.source
        return csv_text([[title], *cells(frame)] if title else cells(frame))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def _text(frame: pd.DataFrame, title: str, notes: Sequence[str], tablefmt: str) -> str:
    align = "l" + "".join(
        "l" if all(isinstance(v, str) for v in column) else "r" for _, column in frame.items()
    )
    above = paragraphs([title] if title else [], tablefmt)
    above += [r"\nopagebreak"] if above and tablefmt.startswith("latex") else []
    return "\n".join([*above, render(cells(frame), tablefmt, align), *paragraphs(notes, tablefmt)])


def report(frame: pd.DataFrame, title: str, notes: Sequence[str], tablefmt: str) -> Printed:
    """A frame with its title above and its notes below, each once."""
    notes = tuple(dict.fromkeys(notes))
    printed = Printed(_text(frame, title, notes, tablefmt))
    printed.source = (frame, title, notes)
    printed.html = printed.as_html() if tablefmt == "simple" else None
    return printed
