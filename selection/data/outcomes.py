"""Turning the selection indicator and the outcome, as users hold them, into numbers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from selection.data import answers
from selection.data.problem import Kind
from twopart.base.data.frames import (
    as_numbers,
    categories_of,
    normalize,
    quote,
    refuse_numeric_text,
)
from twopart.base.data.missing_codes import warn_of_missing_codes
from twopart.base.exceptions import DataError, describe_rows, listing
from twopart.base.types import Array, Label

_MOST_FRACTIONS = 20  # more distinct fractional values than this are a measurement
_MOST_CATEGORIES = 500


def _is_ordered(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)


def _numbers(column: pd.Series, role: str) -> Array:
    plain = normalize(column.astype(object)) if column.dtype.kind == "O" else column
    if plain.dtype.kind == "O":
        refuse_numeric_text(plain, regressor=False)
        raise DataError(
            f"{role} {column.name!r} holds text without an order ({listing(plain.unique())}). Say "
            "which way it runs with pd.Categorical(values, categories=[lowest, ..., highest], "
            "ordered=True), or recode it as numbers."
        )
    return as_numbers(plain, role)


def _yes_or_no(column: pd.Series) -> tuple[Array, list[Label]] | None:
    """Labels that say yes or no as 1 and 0, whatever their order. None for any other column."""
    if column.dtype.kind != "O":
        return None
    codes, levels = categories_of(column)
    if not _is_ordered(column) and not any(isinstance(level, str | bytes) for level in levels):
        return None
    meanings = [answers.meaning(level) for level in levels]
    if None in meanings:
        return None
    labels = [levels[meanings.index(m)] if m in meanings else int(m) for m in (False, True)]
    return np.array(meanings, dtype=np.intp)[codes], labels


def binary(column: pd.Series, role: str, remedy: str = "") -> tuple[Array, list[Label]]:
    """A complete column as 0 and 1, with what each stands for. `remedy` is for more categories."""
    if (is_yes := _yes_or_no(column)) is not None:
        return is_yes
    codes, levels = categories_of(column)
    if _is_ordered(column) and len(levels) < 2:
        codes = column.cat.codes.to_numpy(np.intp)
        levels = column.cat.categories.tolist()
    advice = answers.recoding(column.name, levels)
    if len(levels) > 2:
        advice += f", and set any non-answers aside with subset={remedy}"
    if _is_ordered(column):
        if len(levels) != 2:
            raise DataError(
                f"{role} {column.name!r} must have two categories, but has {listing(levels)}. "
                f"Merge them into two: {advice}."
            )
        answers.question_order(column.name, levels, role)
        return codes, levels
    if any(isinstance(level, str | bytes) for level in levels):
        raise DataError(
            f"{role} {column.name!r} holds text without an order ({listing(levels)}), and not "
            f"just yes and no. Say which is the event: {advice}."
        )
    values = _numbers(column, role)
    if (other := (values != 0) & (values != 1)).any():
        raise DataError(
            f"{role} {column.name!r} must be 0 or 1, but is {listing(np.unique(values[other]))} in "
            f"{describe_rows(column.index, other)}. Recode it as 0/1 or True/False: {advice}.",
            rows=column.index[other],
        )
    return values.astype(np.intp), [0, 1]


def continuous(column: pd.Series) -> Array:
    """Selected people's amounts."""
    values = as_numbers(column, "The outcome")
    warn_of_missing_codes(values, column.name, column.index)
    if np.isin(values, (1, 2)).all() and np.ptp(values):
        answers.question_order(column.name, [1, 2], "The outcome")
    return values


def logged(values: Array, column: pd.Series) -> Array:
    """The logs of selected people's amounts."""
    if (values <= 0).any():
        raise DataError(
            f"log=True needs a positive outcome, but {column.name!r} is zero or less in "
            f"{describe_rows(column.index, values <= 0)} among the selected. If those people "
            "have none of it, select on the amount: "
            f"selection='I({quote(column.name)} > 0) ~ ...'.",
            rows=column.index[values <= 0],
        )
    return np.log(values)


def ordered(column: pd.Series, fillers: list[Label]) -> tuple[Array, list[Label]]:
    """Selected people's categories from 0 up, with their labels.

    `fillers` are the values that the column has in the other rows.
    """
    if (is_yes := _yes_or_no(column)) is not None:
        return is_yes
    if _is_ordered(column):
        codes, levels = categories_of(column)
        numbers = [level if isinstance(level, int | float) else np.nan for level in levels]
        warn_of_missing_codes(np.array(numbers, dtype=float)[codes], column.name, column.index)
        declared = column.cat.categories.tolist()
        placeholder = fillers if fillers in (declared[:1], declared[-1:]) else []
        empty = [level for level in declared if level not in [*levels, *placeholder]]
        remedy = "Remove it with .cat.remove_categories()"
    else:
        values = _numbers(column, "The outcome")
        warn_of_missing_codes(values, column.name, column.index)
        whole = (values == np.round(values)).all()
        codes, levels = categories_of(values.astype(np.int64) if whole else values)
        if not whole and len(levels) > _MOST_FRACTIONS:
            raise DataError(
                f"The outcome {column.name!r} takes {len(levels):,} values, such as "
                f"{listing(levels, 3)}. Group them with pd.cut, or use Heckman."
            )
        if len(levels) > _MOST_CATEGORIES:
            raise DataError(
                f"The outcome {column.name!r} takes {len(levels):,} values, and the limit is "
                f"{_MOST_CATEGORIES} categories. Group them with pd.cut, or use Heckman."
            )
        steps = np.array(levels)
        gaps = np.diff(steps)
        counted = whole and (gaps.min(initial=2) == 1 or levels == [0, 2])
        empty = (steps[:-1][gaps > 1] + 1).tolist() if counted else []
        remedy = "Renumber the others, or pass pd.Categorical(values, ordered=True)"
    if empty and len(levels) > 1:
        raise DataError(
            f"Category {listing(empty)} of the outcome {column.name!r} is empty among the selected "
            f"rows, so its threshold cannot be estimated. {remedy}, to fit the "
            "categories that occur."
        )
    answers.question_order(column.name, levels, "The outcome")
    return codes, levels


def coded(kind: Kind, column: pd.Series, fillers: list[Label]) -> tuple[Array, list[Label]]:
    """Selected people's outcomes as numbers, and the labels of the categories, if any."""
    labels: list[Label] = []
    if kind == "continuous":
        values = continuous(column)
    elif kind == "ordered":
        values, labels = ordered(column, fillers)
    else:
        values, labels = binary(column, "The outcome", "; or use OrderedProbitSelection")
    if np.ptp(values) == 0:
        raise DataError(
            f"The outcome {column.name!r} is {listing(column[:1])} in all {len(values):,} selected "
            "rows, so there is nothing to explain. Check its coding."
        )
    return values, labels


def check_selection(selected: Array, name: str) -> None:
    if selected.all():
        raise DataError(
            f"Everyone is selected: {name!r} holds in all {len(selected):,} rows, so selection "
            "cannot be modelled. Keep the unselected rows in the data (dropna() removes them, "
            "since their outcome is missing), or fit an ordinary probit or regression."
        )
    if not selected.any():
        raise DataError(
            f"No one is selected: {name!r} holds in none of the {len(selected):,} rows, so the "
            "outcome is never seen. Check how it is coded, and whether a regressor of the outcome "
            "is missing in every selected row."
        )
