"""Spellings from R and Stata that mean something else in a formula here, or nothing."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from types import MappingProxyType

import numpy as np
import pandas as pd

from twopart.base.exceptions import SpecificationError, listing

_STRING = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'""")
_DOTTED = re.compile(r"(?<![\w.])(\w+)\. ?([^\W\d][\w.]*)")
_POWER = re.compile(r"([\w.]+(?:\(_*\))?)\s*\^\s*(-?[\w.]+)")

# What can stand anywhere outside quotes, and how it is written here.
_SYMBOLS = (
    (
        r"#",
        "Stata's #. Write a:b for a#b, a*b for a##b, C(g) for i.g, I(age**2) for c.age#c.age, and "
        "age + I(age**2) for c.age##c.age",
    ),
    (r"%\s*in\s*%", "R's %in%. Write a/b for b nested in a, or I(x.isin([1, 2])) for membership"),
    (r"&&", "R's &&. Write I((a > 1) & (b > 1))"),
    (r"!(?!=)", "! for 'not'. Write I(flag == 0)"),
    (r"`", "backticks. Write a column name with spaces or symbols as Q('the name')"),
    (r"\bas\.(factor|character)\(", "R's as.factor(). Write C(x)"),
    (r"\bas\.(numeric|integer)\(", "R's as.numeric(). Write I(x * 1), or convert the column"),
    (
        r"(?<![\w)\].])(?<![)\]] )\.(?![\w.])",
        "R's dot for all other columns. Name them, as with 'y ~ ' + ' + '.join(columns)",
    ),
)
_FUNCTIONS = MappingProxyType(
    {
        **{f: f"np.{f}(x)" for f in ("log", "log2", "log10", "log1p", "exp", "sqrt", "floor")},
        **dict.fromkeys(("factor", "ordered"), "C(x)"),
        **dict.fromkeys(("ns", "s", "rcs"), "cr(x, df=4, constraints='center')"),
        **dict.fromkeys(("ifelse", "cond"), "np.where(x > 0, a, b)"),
        "ln": "np.log(x)",
        "asinh": "np.arcsinh(x)",
        "pmin": "np.minimum(a, b)",
        "pmax": "np.maximum(a, b)",
        "poly": "x + I(x**2), with a term for each power",
        "relevel": "C(x, Treatment('base level'))",
        "interaction": "C(a):C(b)",
        "i": "C(x)",
        "cut": "C(np.digitize(x, [30, 50]))",
        "offset": "it as a term of the right-hand side, as in y ~ x + offset(np.log(months))",
    }
)


def _unquoted(text: str) -> str:
    """`text` with underscores in place of its strings."""
    return _STRING.sub(lambda string: "_" * len(string[0]), text)


def formula_level(text: str) -> str:
    """`text` with underscores in place of what is Python: strings, and the inside of calls."""
    out: list[str] = []
    opened: list[bool] = []  # for each open bracket, whether Python code is inside
    previous = ""
    for character in _unquoted(text):
        if character in ")]}" and opened:
            opened.pop()
        inside = bool(opened) and opened[-1]
        out.append("_" if inside else character)
        if character in "([{":
            call = previous.isalnum() or previous in ("_", ")", "]")
            opened.append(inside or call or character != "(")
        previous = character.strip() or previous
    return "".join(out)


def refuse_bar(text: str) -> None:
    """Refuse the bar of fixest, lme4 and pscl, which Python would take for a bitwise or."""
    if "|" in formula_level(text):
        raise SpecificationError(
            f"The formula {text!r} has a bar, which has no meaning here. Only TwoPart and OnePart "
            "absorb the factors after one; elsewhere write + C(state) in place of | state. There "
            "are no random effects such as (1 | id) here; to cluster the errors, fit with "
            "cov_kwds={'groups': 'id'}. Another equation has its own argument (extensive=, "
            "selection= or exit=). For 'or', write I((a > 1) | (b > 1))."
        )


def refuse_foreign_symbols(text: str) -> None:
    """Refuse the operators of R and Stata, each with its spelling here."""
    for pattern, advice in _SYMBOLS:
        if re.search(pattern, _unquoted(text)):
            raise SpecificationError(f"The formula {text!r} uses {advice}.")
    level = formula_level(text)
    if "^" in level:
        power = _POWER.search(level)
        example = text[power.start() : power.end()].replace("^", "**") if power else "age**2"
        raise SpecificationError(
            f"The formula {text!r} uses ^, which is not a power in Python. Write I({example}) for "
            "a power, or (a + b)**2 for main effects and their interactions."
        )


def refuse_dotted_names(code: str, frame: pd.DataFrame, names: Mapping[str, object]) -> None:
    """Refuse Stata's prefixes, as in i.region, and dotted columns. `names` are the caller's."""
    for dotted in _DOTTED.finditer(_unquoted(code)):
        prefix, name = dotted.groups()
        owner = frame[prefix] if prefix in frame.columns else names.get(prefix)
        if prefix == "np" or (owner is not None and hasattr(owner, name.partition(".")[0])):
            continue
        if dotted[0] in frame.columns:
            raise SpecificationError(f"The column {dotted[0]!r} has a dot. Write Q({dotted[0]!r}).")
        if name in frame.columns and (spelling := _for_prefix(prefix, name)):
            raise SpecificationError(f"{dotted[0]!r} is Stata's notation. {spelling}.")


def _for_prefix(prefix: str, name: str) -> str | None:
    if prefix in ("i", "ibn"):
        return f"Write C({name})"
    if prefix == "c":
        return f"Write {name} alone, and I({name}**2) for its square"
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return f"Write C({name}, Treatment({base[1]}))"
    if level := re.fullmatch(r"i?(\d+)", prefix):
        return f"Write I({name} == {level[1]})"
    if re.fullmatch(r"[LFDlfd]\d*", prefix):
        return f"Make lags, leads and differences as columns: df.groupby('id')[{name!r}].shift()"
    return None


def refuse_foreign_function(name: str) -> None:
    """Refuse a function of R or Stata that the caller has not defined."""
    if name in _FUNCTIONS:
        raise SpecificationError(
            f"The formula uses {name!r}, which is not a function here. Write {_FUNCTIONS[name]}."
        )


def refuse_bitwise(code: str, evaluate: Callable[[str], object]) -> None:
    """Refuse ^ and | on anything but flags, and & or | that would be done before a comparison."""
    if not re.search(r"[\^|&]", _unquoted(code)):
        return
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Compare):
            _refuse_loose_comparison(node, code)
        if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.BitXor | ast.BitOr):
            continue
        for operand in (node.right, node.left):
            if not len(others := _beyond_flags(ast.unparse(operand), evaluate)):
                continue
            if isinstance(node.op, ast.BitXor):
                power = re.sub(r" *\^ *", "**", code)
                raise SpecificationError(
                    f"In the term {code!r}, ^ is Python's exclusive or, not a power. Write {power}."
                )
            raise SpecificationError(
                f"In the term {code!r}, | would combine the bits of {ast.unparse(operand)}, which "
                f"is {listing(others, 3)}. For 'or', join conditions: I((a > 0) | (b > 0))."
            )


def _beyond_flags(code: str, evaluate: Callable[[str], object]) -> np.ndarray:
    """The values of an operand other than 0 and 1."""
    try:
        values = np.asarray(evaluate(code), dtype=float)
    except (TypeError, ValueError):  # not numbers; if that is a fault, the whole term reports it
        return np.empty(0)
    return np.setdiff1d(values[~np.isnan(values)], [0, 1])


def _refuse_loose_comparison(node: ast.Compare, code: str) -> None:
    written = ast.get_source_segment(code, node) or ""
    depth = 0
    for character in _unquoted(written):
        depth += (character in "([{") - (character in ")]}")
        if character in "&|" and not depth:
            raise SpecificationError(
                f"In the term {code!r}, Python would do the {character} before the comparison. Put "
                f"each comparison in parentheses, as in I((a > 1) {character} (b > 1))."
            )
