"""Escapes that keep a name as text in each markup language and in a spreadsheet."""

from __future__ import annotations

import csv
import html
import io
import re
from collections.abc import Callable, Iterable
from types import MappingProxyType

_NUMBER = re.compile(r" *[-+]?((\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?%?|inf) *")
_LONE_UNDERSCORE = r"(?<![^\W_])_|_(?![^\W_])"  # one inside a word marks nothing
_NO_MATH = "tex2jax_ignore mathjax_ignore"  # the classes that MathJax 2 and 3 skip
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}
_ORG = {
    "|": "vert",
    "*": "ast",
    "_": "under",
    "/": "slash",
    "=": "equal",
    "+": "plus",
    "~": "tilde",
    "^": "asciicirc",
    "$": "dollar",
    "\\": "backslash",
}


def _one_line(text: str) -> str:
    return re.sub(r"[\t\n\v\f\r\x85\u2028\u2029]+", " ", text)


def _entity(match: re.Match[str]) -> str:
    return f"&#{ord(match[0])};"


def latex_escape(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _one_line(text))
    # After a line break LaTeX would read a leading [ or * as an option of the break.
    return "{}" + escaped if escaped.startswith(("[", "*")) else escaped


def _markdown(text: str) -> str:
    """Entities stand where some dialect would print a backslash or take it for mathematics."""
    text = re.sub(r"&(?=#?\w+;)", "&amp;", text).replace("<", "&lt;")
    text = re.sub(rf"[\\`*|$]|{_LONE_UNDERSCORE}", r"\\\g<0>", text)
    text = re.sub(r"[~^](?=\S)|(?<=\])\(|^\[(?=.*\]:)|^>", _entity, text)
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=#|[-+](?:[- ]|$)))", r"\1\\", text)


def _rst(text: str) -> str:
    text = re.sub(rf"[\\`*|]|{_LONE_UNDERSCORE}|(?<=:):$", r"\\\g<0>", text)
    # A cell is a document of its own, which could open a list; an escaped space prints nothing.
    return "\\ " + text if re.match(r"[^\w\[]|\w+[.)]( |$)", text) else text


def _wiki(text: str) -> str:
    """The wikis give a meaning to most punctuation, and all read HTML's entities."""
    marks = r"""[&<>|*\[\]{}~^`'"\\#@!+=%?$(:;]|(?<!\w)-|-(?!\w)|^\.|\.(?= )|,(?=,)|/(?=/)"""
    return re.sub(f"{marks}|{_LONE_UNDERSCORE}", _entity, text)


def _org(text: str) -> str:
    text = "".join(rf"\{_ORG[c]}{{}}" if c in _ORG else c for c in text)
    return re.sub(r"^(?=[-#:])|(?<=\[)(?=\[|fn:)|(?<=<)|(?<=@)(?=@)", "\N{ZERO WIDTH SPACE}", text)


def _spreadsheet(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    risky = re.match(r'[\t\r]|[\s"]*[=@+-]', text) and not _NUMBER.fullmatch(text)
    return "'" + text if risky else text


_ESCAPES: MappingProxyType[str, Callable[[str], str]] = MappingProxyType(
    {
        **dict.fromkeys(("github", "pipe", "colon_grid"), _markdown),
        **dict.fromkeys(("mediawiki", "moinmoin", "jira", "youtrack", "textile"), _wiki),
        "asciidoc": _wiki,
        "rst": _rst,
        "orgtbl": _org,
        "tsv": _spreadsheet,
    }
)


def is_light_markup(tablefmt: str) -> bool:
    """Whether `escape` has work to do in a format of tabulate. HTML and LaTeX go their own way."""
    return tablefmt in _ESCAPES


def escape(text: str, tablefmt: str) -> str:
    """A cell or a paragraph in a light markup. Numbers and plain formats are left alone."""
    if not is_light_markup(tablefmt) or _NUMBER.fullmatch(text):
        return text
    return _ESCAPES[tablefmt](_one_line(text).strip())


def html_paragraph(text: str) -> str:
    return without_math(f"<p>{html.escape(text)}</p>")


def without_math(page: str) -> str:
    """Mark the tables and paragraphs of escaped HTML so that a notebook typesets nothing there."""
    if "$" not in page and "\\" not in page:
        return page
    page = re.sub(r'<(table|p) class="', rf'<\1 class="{_NO_MATH} ', page)
    return re.sub(r"<(table|p)>", rf'<\1 class="{_NO_MATH}">', page)


def csv_text(rows: Iterable[Iterable[object]], delimiter: str = ",") -> str:
    """Rows as comma-separated values in which no cell is a formula."""
    out = io.StringIO()
    safe = ([_spreadsheet(str(cell)) for cell in row] for row in rows)
    csv.writer(out, delimiter=delimiter).writerows(safe)
    return out.getvalue()
