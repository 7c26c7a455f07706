"""Columns as Stata, SPSS and SAS files give them: value labels, bytes and misread zeros."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Hashable, Iterable

import numpy as np
import pandas as pd
from pandas.api import types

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
    """Warn of, or refuse, a categorical of numbers that is about to become dummies without C()."""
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


SAS_ZERO = 5.397605346934028e-79  # 16**-65, which is how eight zero bytes are misread
# Its multiples lie in the first range, and those of its powers in the others. Real values reach
# them only through the `_TAIL`, as p-values do.
_MULTIPLES = ((1e-90, 1e-66), (1e-168, 1e-144), (1e-246, 1e-222), (0.0, 1e-300))
_TAIL = (1e-66, 1e-30)

# Keys of a frame's attrs, for the names of the columns that held each.
_ZEROS = "twopart.sas_zeros"
_BYTES = "twopart.sas_bytes"

_LITERAL = re.compile(r"""(\b[bB])?("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')""")


def plain_value(value: object) -> object:
    """Text for bytes, 0 for `SAS_ZERO`, and any other value as it is."""
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:  # Latin-1 reads any bytes, and keeps different labels apart
            return value.decode("latin-1")
    return 0.0 if isinstance(value, float) and value == SAS_ZERO else value


def _misread_zeros(column: pd.Series) -> list[object]:
    """The distinct values of a float column that are `SAS_ZERO`, or were computed from it.

    A product such as days * drinks is 1e-78 where it should be 0.
    """
    values = column.to_numpy(float, na_value=np.nan)
    small = values[(values < _TAIL[1]) & (values > -_TAIL[1]) & (values != 0)]
    sizes = np.abs(small)
    misread = small == SAS_ZERO
    if not (sizes >= _TAIL[0]).any():
        for low, high in _MULTIPLES:
            misread |= (low < sizes) & (sizes < high)
    return pd.unique(small[misread]).tolist()


def _misread(column: pd.Series) -> list[object]:
    """The distinct values of a column that are bytes or misread zeros."""
    dtype = column.dtype
    if dtype.kind == "f":
        wide = getattr(dtype, "itemsize", 8) >= 8
        return _misread_zeros(column) if wide else []
    if isinstance(dtype, pd.CategoricalDtype):
        return _misread(pd.Series(dtype.categories))
    if dtype.kind not in "OS" or types.infer_dtype(column, skipna=True) == "string":
        return []
    try:
        values = column.dropna().unique()
    except (TypeError, NotImplementedError):  # containers, which are refused if they are used
        return []
    floats = pd.Series([value for value in values if isinstance(value, float)], dtype=float)
    return [*(value for value in values if isinstance(value, bytes)), *_misread_zeros(floats)]


def plain_column(column: pd.Series) -> pd.Series:
    """Text for bytes and 0 for misread zeros. A column that needs no change is returned itself."""
    if not (misread := _misread(column)):
        return column
    if column.dtype.kind == "f":
        return column.mask(column.isin(misread).to_numpy(bool), 0.0)
    table = {value: plain_value(value) if isinstance(value, bytes) else 0.0 for value in misread}
    values = [table.get(value, value) for value in column.astype(object)]
    dtype: object = object
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = dict.fromkeys(table.get(level, level) for level in column.dtype.categories)
        kept = [level for level in levels if str(level).strip()]  # a blank is missing
        values = [value if str(value).strip() else None for value in values]
        dtype = pd.CategoricalDtype(kept, column.dtype.ordered)
    return pd.Series(values, index=column.index, name=column.name, dtype=dtype)


def remember(frame: pd.DataFrame, column: pd.Series) -> None:
    """Record in a private frame what was misread in a column that is used with it."""
    for key in {_BYTES if isinstance(value, bytes) else _ZEROS for value in _misread(column)}:
        frame.attrs[key] = (*frame.attrs.get(key, ()), column.name)


def make_plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Replace the misread columns of a private frame, and remember which they were."""
    for position, (_, column) in enumerate(list(frame.items())):
        if (plain := plain_column(column)) is not column:
            frame.isetitem(position, plain)
            remember(frame, column)
    return frame


def zero_notes(frame: pd.DataFrame, used: Iterable[Hashable]) -> tuple[str, ...]:
    """The summary's note on the zeros of `frame`. It names the `used` columns first."""
    names = dict.fromkeys(frame.attrs.get(_ZEROS, ()))
    if not names:
        return ()
    ordered = dict.fromkeys([*(name for name in used if name in names), *names])
    return (
        "The value 5.4e-79, which pd.read_sas gives for 0, and any multiple of it, is 0 in "
        f"{listing(ordered)}.",
    )


def plain_literals(code: str) -> str:
    """Code in which b'NY' is 'NY', so that it still matches a column that held bytes."""

    def as_text(literal: re.Match[str]) -> str:
        if not literal[1] or not literal[2].isascii():
            return literal[0]
        raw = literal[2][1:-1].encode().decode("unicode_escape").encode("latin-1")
        return repr(plain_value(raw))

    return _LITERAL.sub(as_text, code)


def as_expected_by(
    function: Callable[..., object], frame: pd.DataFrame, source: pd.DataFrame
) -> pd.DataFrame:
    """`frame`, with the bytes of `source` back for a user's function that is written for bytes."""
    code = getattr(function, "__code__", None)
    names = [name for name in source.attrs.get(_BYTES, ()) if name in frame.columns]
    if code is None or not names:
        return frame
    constants = [v for c in code.co_consts for v in (c if isinstance(c, tuple) else [c])]
    if "decode" not in code.co_names and not any(isinstance(c, bytes) for c in constants):
        return frame
    out = frame.copy(deep=False)
    for name in names:
        out[name] = frame[name].map(lambda v: v.encode() if isinstance(v, str) else v)
    return out
