"""Conditions on the data's columns, and comparisons in them that no row could ever meet."""

from __future__ import annotations

import ast
import numbers
import re
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import pandas as pd

from twopart.base.data.frames import (
    get_column,
    has_column,
    is_iso_date,
    suggestion,
    uncategorized,
    with_columns,
)
from twopart.base.data.stata_sas import READ_CODES, plain_literals, split_levels
from twopart.base.exceptions import PACKAGES, DataError, SpecificationWarning, listing, warn
from twopart.base.types import Array, Column, Label

_TOKEN = re.compile(r"""`([^`]*)`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[&|]""")
_ASKS_FOR_GAPS = re.compile(r"\b(not|is)(na|null)\b|\b(\w+) *== *\3\b")
_WORD = re.compile(r"`[^`]*`|\w+")
_VARIABLE = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|@(\w+)""")
_MATCHING = (ast.Eq, ast.NotEq, ast.In, ast.NotIn)


@dataclass(frozen=True)
class Query:
    """A condition string as a function of the frame, with the values of its @names."""

    condition: str
    role: str
    variables: Mapping[str, object]

    def __call__(self, frame: pd.DataFrame) -> Column:
        return cast(Column, evaluated(self.condition, self.role, self.variables, frame))

    def failing_for_missing(self, frame: pd.DataFrame, holds: Array) -> dict[Label, Array]:
        """For each column, the rows that fail the condition only because they lack its value.

        A comparison with a missing value is false, so 'price < 100' also leaves out every row
        without a price. Those rows would pass with the values of a row in which it `holds`.
        """
        if _ASKS_FOR_GAPS.search(self.condition) or not holds.any():
            return {}
        words = {word.strip("`") for word in _WORD.findall(self.condition)}
        columns = {name: frame[name] for name in frame.columns if name in words}
        gaps = {name: column.isna().to_numpy() & ~holds for name, column in columns.items()}
        gaps = {name: rows for name, rows in gaps.items() if rows.any()}
        if not gaps:
            return {}
        donor = holds.argmax()
        filled = {n: columns[n].mask(rows, columns[n].iloc[donor]) for n, rows in gaps.items()}
        passes = pd.Series(self(with_columns(frame, filled))).to_numpy(bool, na_value=False)
        return {name: rows & passes for name, rows in gaps.items() if (rows & passes).any()}


def callers_variables(code: str, role: str) -> dict[str, object]:
    """What each @name of a condition stands for in the user's code that made the call."""
    caller = sys._getframe()
    while caller.f_back and caller.f_globals.get("__name__", "").split(".")[0] in PACKAGES:
        caller = caller.f_back
    names = [name for name in _VARIABLE.findall(code) if name]
    known = {**caller.f_globals, **caller.f_locals} if names else {}
    if absent := [name for name in names if name not in known]:
        raise DataError(
            f"{role}={code!r} uses @{absent[0]}, but there is no such variable where the call is "
            "made. Define it there, or write its value into the condition."
        )
    return {name: known[name] for name in names}


def query(frame: pd.DataFrame, condition: str, role: str, source: pd.DataFrame) -> object:
    """The value of a pandas condition in `frame`, which has some or all rows of `source`."""
    variables = callers_variables(plain_literals(condition), role)
    check_query(condition, role, variables, source)
    return evaluated(condition, role, variables, frame)


def check_query(
    condition: str, role: str, variables: Mapping[str, object], source: pd.DataFrame
) -> None:
    """`check_comparisons` of those columns in a condition that `source` has."""
    code = plain_literals(condition)

    def written_out(token: re.Match[str]) -> str:
        value = variables.get(token[1])
        plain = isinstance(value, str | int | float | list | tuple)
        return token[0] if token[1] is None else repr(value) if plain else "_variable"

    try:
        literal = _VARIABLE.sub(written_out, code)
        tree = ast.parse(_TOKEN.sub(_as_python, literal).strip(), mode="eval")
    except SyntaxError:
        pass  # pandas may still read it, and otherwise says why not
    else:
        names = {_name(node) for node in ast.walk(tree)}
        columns = {n: get_column(source, n) for n in names if n and has_column(source, n)}
        check_comparisons(tree, columns, f"{role}={condition!r}")


def evaluated(
    condition: str, role: str, variables: Mapping[str, object], frame: pd.DataFrame
) -> object:
    """`query` without its checks, given the values of the condition's @names."""
    code = plain_literals(condition)

    def value(rows: pd.DataFrame) -> object:
        return rows.eval(code, engine="python", local_dict=variables, global_dict={})

    try:
        try:
            return value(frame)
        except TypeError:
            categoricals = frame.select_dtypes("category").items()
            return value(with_columns(frame, {k: uncategorized(v) for k, v in categoricals}))
    except (NameError, SyntaxError, TypeError, KeyError) as error:
        remedy = "Write a condition on the data's columns, such as 'age >= 21'."
        if "Unordered Categoricals" in str(error):
            remedy = "List the categories, as in \"region in ['east', 'west']\"."
        raise DataError(f"{role}={condition!r} cannot be evaluated: {error}. {remedy}") from None


def _as_python(token: re.Match[str]) -> str:
    if token[1] is not None:
        return f"Q({token[1]!r})"
    return {"&": " and ", "|": " or "}.get(token[0], token[0])


def _name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
        case ast.Name(id=name):
            return name
    return None


def _comparisons(tree: ast.AST) -> Iterator[tuple[ast.expr, ast.expr, bool]]:
    """Each pair of compared things, and whether the test is for equality rather than order."""
    for node in ast.walk(tree):
        match node:
            case ast.Compare(left=first, ops=tests, comparators=others):
                for left, test, right in zip([first, *others], tests, others, strict=False):
                    yield left, right, isinstance(test, _MATCHING)
                    yield right, left, isinstance(test, _MATCHING)
            case ast.Call(func=ast.Attribute(value=left, attr="isin" | "eq" | "ne"), args=[right]):
                yield left, right, True


def check_comparisons(tree: ast.AST, columns: Mapping[str, pd.Series], what: str) -> None:
    """Refuse a comparison of labels with a code, of codes with a label, or with no category."""
    for subject, other, matching in _comparisons(tree):
        column = columns.get(_name(subject) or "")
        if column is None:
            continue
        try:
            literal = ast.literal_eval(other)
        except (ValueError, TypeError):
            continue
        for value in literal if isinstance(literal, list | tuple | set) else [literal]:
            _check_value(column, value, matching, f"{what} compares {column.name!r} with {value!r}")


def _check_value(column: pd.Series, value: object, matching: bool, opening: str) -> None:
    is_label = isinstance(value, str) and bool(value.strip())
    if column.dtype.kind in "biuf" and is_label:
        examples = listing(column.dropna().unique()[:3])
        raise DataError(
            f"{opening}, but the column holds numbers{examples and ', such as '}{examples}. "
            "Compare it with a number, without quotes."
        )
    if column.dtype.kind not in "OU" or not (is_label or isinstance(value, numbers.Real)):
        return
    codes, labels = split_levels(column)
    if value in codes or value in labels or not (labels or (codes and is_label)):
        return
    if not matching and all(map(is_iso_date, [value, *labels])):
        return  # dates have an order, whether or not this one occurs
    if not is_label:
        raise DataError(
            f"{opening}, but the column has labels in place of codes: {listing(labels, 12)}. "
            f"Compare it with a label, in quotes, or {READ_CODES}."
        )
    message = f"{opening}, which is none of its values.{suggestion(value, [*labels, *codes])}"
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise DataError(message)
    if matching:  # text declares no levels, so this one may just be absent from these rows
        warn(message, SpecificationWarning)


def warn_if_always_true(mask: object, source: pd.DataFrame, role: str) -> None:
    """Warn if a mask from a labelled column is true in every row, as when compared with a code."""
    if not isinstance(mask, pd.Series) or mask.dtype.kind != "b" or not mask.all():
        return
    column = source.get(mask.name)
    if not isinstance(column, pd.Series) or not isinstance(column.dtype, pd.CategoricalDtype):
        return
    if labels := split_levels(column)[1]:
        warn(
            f"{role}= is true in every row. It comes from {mask.name!r}, which has labels in place "
            f"of codes: {listing(labels, 12)}. Compare it with a label, or leave {role}= out.",
            SpecificationWarning,
        )
