"""Numbers with value labels, as `pd.read_stata`, `pd.read_spss` and pyreadstat deliver them."""

from __future__ import annotations

import numbers

import pandas as pd

from twopart.base.exceptions import DataError, SpecificationWarning, describe_rows, listing, warn

READ_CODES = (
    "read the file with convert_categoricals=False (pd.read_stata, pd.read_spss) or "
    "apply_value_formats=False (pyreadstat)"
)
_FEW = 5  # so few numbers beside labels may be meant as categories: 0, 1, 2, "3 or more"
_MANY = 12


def split_levels(column: pd.Series) -> tuple[list[float], list[str]]:
    """The numbers and the labels among a column's declared categories, or else its values."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.dtype.categories.tolist()
    else:
        levels = column.dropna().unique().tolist()
    codes = [float(level) for level in levels if isinstance(level, numbers.Real)]
    return codes, [level for level in levels if isinstance(level, str)]


def is_partly_labelled(column: pd.Series) -> bool:
    """Whether a column mixes numbers with labels."""
    return column.dtype.kind == "O" and all(split_levels(column))


def _problem(column: pd.Series, term: str | None) -> str:
    labels = split_levels(column)[1]
    rows = column.isin(labels).to_numpy()
    where = f" in {describe_rows(column.index, rows)}" if rows.any() else ""
    return (
        f"Column {column.name!r} holds numbers, but some have a label in their place: "
        f"{listing(labels, 3)}{where}. For the numbers, {READ_CODES}, and set any codes for "
        "missing to NaN." + (f" For one dummy per value, write C({term})." if term else "")
    )


def refuse_partly_labelled(column: pd.Series, term: str | None = None) -> None:
    """Refuse such a column where numbers are needed. `term` is its spelling as a regressor."""
    if is_partly_labelled(column):
        labelled = column.isin(split_levels(column)[1])
        raise DataError(_problem(column, term), rows=column.index[labelled])


def check_undeclared_factor(column: pd.Series, term: str) -> None:
    """Question a categorical of numbers that is about to become dummies without C()."""
    codes, labels = split_levels(column)
    if len(codes) > _FEW:
        refuse_partly_labelled(column, term)
    if codes and labels:
        warn(f"{term} is fitted as categories. {_problem(column, term)}", SpecificationWarning)
    elif len(codes) > _MANY and _is_from_a_file(column):
        warn(
            f"Column {column.name!r} is a categorical of {len(codes):,} numbers, so each gets a "
            "dummy. A number that has value labels in its file is read that way. For one slope, "
            f"convert it with .astype(float); to keep the dummies, write C({term}).",
            SpecificationWarning,
        )


def _is_from_a_file(column: pd.Series) -> bool:
    """Stata's categoricals are ordered, and SPSS's hold floats; .astype("category") is neither."""
    dtype = column.dtype
    return isinstance(dtype, pd.CategoricalDtype) and (
        bool(dtype.ordered) or dtype.categories.dtype.kind == "f"
    )
