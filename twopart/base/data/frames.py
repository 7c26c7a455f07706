"""Data frames and columns as people hold them, brought to a few plain types and aligned."""

from __future__ import annotations

import difflib
import numbers
import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from twopart.base.data.stata_sas import (
    make_plain,
    plain_column,
    refuse_partly_labelled,
    split_levels,
)
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    describe_rows,
    listing,
    warn,
)
from twopart.base.types import Array, Label, NewData

if TYPE_CHECKING:
    import polars

COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
UNLABELLED = "twopart.unlabelled"  # in a frame's attrs: its index is ours, not the user's

_MINUS = r"\-\u2212\u2013"
_CURRENCY = r"$¢£¥\u20a0-\u20bf"
# A sign can follow a number that has decimals or thousands: 1.50-, 1,200 CR. "65+" is a category.
_NUMBER = re.compile(
    rf"[(<>+{_MINUS}{_CURRENCY}\s]*[.,]?\d[\d.,'\s]*([eE][+-]?\d+)?[%{_CURRENCY})\s]*"
    rf"|[{_CURRENCY}\s]*[\d.,'\s]*[.,]\d+[%{_CURRENCY}\s]*([+{_MINUS}]|CR|DR)\s*"
)
_TRAILING_MINUS = re.compile(rf"[{_CURRENCY}\s]*[\d.,'\s]*\d[%{_CURRENCY}\s]*[{_MINUS}]\s*")
_MOST_BANDS = 12  # so few values such as "18-", "25-" may name bands by their lower limits
_MOVE_MINUS = (
    r" First move each trailing minus to the front, with .str.replace(r'^(.*)-\s*$', r'-\1', "
    "regex=True)."
)
_CORRECT_CELLS = (
    "Read the file with decimal=, thousands= and na_values=, or correct those cells and convert "
    "the column with pd.to_numeric."
)
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?Z?)?)?")
_MISSING_MARK = re.compile(r"\s*(\.[a-z]?|\.\.+|-+|\?|na|n/a|#n/a|nan|null|none|missing)\s*", re.I)


def as_frame(data: NewData) -> pd.DataFrame:
    """`data` as a pandas frame that can be given new columns without touching the original.

    Bytes become text, and SAS's misread zeros become 0.
    """
    if isinstance(data, pd.DataFrame):
        return make_plain(data.copy(deep=False))
    frame = make_plain(_converted(data))
    labelled = isinstance(data, Mapping) and any(isinstance(v, pd.Series) for v in data.values())
    frame.attrs[UNLABELLED] = not labelled
    return frame


def is_partitioned(data: object) -> bool:
    """Whether `data` is a Dask frame or Series. It does not import Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def _converted(data: NewData) -> pd.DataFrame:
    if is_partitioned(data):
        raise SpecificationError(
            "This is not available on a Dask data frame, which only TwoPart.from_formula and the "
            "predictions of its results take. Give a pandas frame, such as data.compute()."
        )
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.lazy().collect()})
    if hasattr(data, "to_pandas"):
        return as_frame(data.to_pandas())
    if isinstance(data, pd.Series):
        return data.to_frame().T.infer_objects()
    if isinstance(data, Mapping):
        scalars = all(np.ndim(value) == 0 for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if scalars else None)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise DataError(
        f"The data are of type {type(data).__name__}, which has no named columns. "
        "Pass a pandas or polars DataFrame, or a dict of columns."
    )


def _from_polars(column: polars.Series) -> pd.Series | ArrayLike:
    """One polars column, without needing pyarrow."""
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return (
        pd.Series(column.to_list(), dtype=object) if column.dtype.is_nested() else column.to_numpy()
    )


def has_column(frame: pd.DataFrame, name: Label) -> bool:
    """Whether `name` is a column or a named level of the index."""
    if not isinstance(name, Hashable):
        return False
    return name in frame.columns or (name is not None and name in frame.index.names)


def get_column(frame: pd.DataFrame, name: Label, role: str = "The column") -> pd.Series:
    """The column or index level called `name`."""
    if not isinstance(name, Hashable):
        raise SpecificationError(
            f"{role} must be given by one name, not by a {type(name).__name__}. Add the values to "
            "the data as a single column, and name that."
        )
    if not has_column(frame, name):
        raise DataError(f"{role} {name!r} is not in the data.{suggestion(name, frame.columns)}")
    if name not in frame.columns:
        level = frame.index.get_level_values(name)
        return plain_column(pd.Series(level, index=frame.index, name=name))
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(f"The data have {column.shape[1]} columns called {name!r}. Keep one.")
    return column


def suggestion(name: Label, known: Iterable[Label]) -> str:
    """A sentence that offers the nearest of the `known` names."""
    names = [str(k) for k in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    return f" Did you mean {close[0]!r}?" if close else f" Choose from {listing(names, 12)}."


def is_text(column: pd.Series) -> bool:
    """Whether a column holds strings or mixed objects, and is not a declared categorical."""
    return not isinstance(column.dtype, pd.CategoricalDtype) and types.is_string_dtype(column.dtype)


def is_iso_date(value: object) -> bool:
    """Whether `value` is text such as "2020-03-31", "2020-03" or "2020-03-31T12:00:00"."""
    return isinstance(value, str) and bool(_ISO_DATE.fullmatch(value))


def uncategorized(column: pd.Series) -> pd.Series:
    """A categorical of numbers or dates as plain values, and any other column as it is.

    The column by which a Parquet folder is partitioned is read as such a categorical, which pandas
    can neither compare nor compute with.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    levels = column.dtype.categories
    if levels.dtype.kind in "iuf" and np.abs(levels.to_numpy(float)).max(initial=0) < 2**53:
        return column.astype(float)
    if levels.dtype.kind == "M" or all(map(is_iso_date, levels)):
        return column.astype(levels.dtype)
    return column


def is_missing(column: pd.Series) -> Array:
    """Where a column has no value. Blank text counts: it is Stata's missing string."""
    if is_text(column):
        codes, values = _factorize(column)
        blank = [isinstance(value, str | bytes) and not value.strip() for value in values]
        return np.array([*blank, True])[codes]
    if column.dtype.kind == "f" and not isinstance(column.dtype, np.dtype):
        # Arrow and nullable floats can hold NaN beside NA
        return np.isnan(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def _factorize(column: pd.Series) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(column)
    except TypeError:
        raise DataError(
            f"Column {column.name!r} holds lists or other containers. Give it one value per row."
        ) from None


def normalize(column: pd.Series) -> pd.Series:
    """The same values as float64, int64, bool, dates, a categorical or Python objects.

    Integers and booleans with missing values become floats, so normalise after dropping incomplete
    rows. Integers that a float would round, as long ids are, stay nullable integers.
    """
    column = plain_column(column)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return column.astype(object).astype("category")
    if dtype.kind == "c":
        raise DataError(f"Column {column.name!r} holds complex numbers. Use real ones.")
    if dtype.kind in "biuf":
        plain = {"b": np.bool_, "f": np.float64}.get(dtype.kind, np.int64)
        if dtype == plain:
            return column
        gaps = dtype.kind == "f" or column.isna().any()
        values = column.to_numpy(float, na_value=np.nan) if gaps else column.to_numpy(plain)
        if gaps and dtype.kind in "iu" and (np.abs(values) >= 2**53).any():
            return column
        return pd.Series(values, index=column.index, name=column.name, copy=False)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "M":
        return pd.to_datetime(column.astype(object))
    if dtype.kind != "O" or isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column
    return _from_objects(column)


def _from_objects(column: pd.Series) -> pd.Series:
    codes, uniques = _factorize(column)
    values = [np.nan if isinstance(v, str) and not v.strip() else v for v in uniques]
    present = [v for v in values if v is not np.nan]
    complete = len(present) == len(values) and bool((codes >= 0).all())
    dtype: type = object
    if all(isinstance(v, numbers.Real | Decimal | np.bool_) for v in present):
        dtype = float
        if complete and all(isinstance(v, bool | np.bool_) for v in present):
            dtype = bool
        elif complete and _are_integers(present):
            dtype = np.int64
        elif _are_integers(present) and any(abs(v) >= 2**53 for v in present):
            ids = pd.array([None if v is np.nan else int(v) for v in [*values, np.nan]], "Int64")
            return pd.Series(ids[codes], index=column.index, name=column.name)
    table = pd.Series([*values, 0 if complete else np.nan], dtype=object).to_numpy(dtype)
    return pd.Series(table[codes], index=column.index, name=column.name, dtype=dtype, copy=False)


def _are_integers(values: Sequence[float | Decimal]) -> bool:
    """Whether int64 holds them. Decimals count only as ids that a float would round."""
    whole = all(
        isinstance(v, numbers.Integral)
        or (isinstance(v, Decimal) and v.is_finite() and v == v.to_integral_value())
        for v in values
    )
    largest = max((abs(int(v)) for v in values), default=0) if whole else 0
    decimals = any(isinstance(v, Decimal) for v in values)
    return whole and largest < 2**63 and (largest >= 2**53 or not decimals)


def unreadable_cells(column: pd.Series) -> Array:
    """Where a column of text or mixed objects has a value that does not spell a number."""
    return (pd.to_numeric(column, errors="coerce").isna() & column.notna()).to_numpy()


def refuse_numeric_text(column: pd.Series, *, regressor: bool = True) -> None:
    """Refuse text that is mostly numbers, such as "1,5" or "$3.20" with "." for missing."""
    if not is_text(column):
        return
    counts = column.value_counts()
    counts = counts[[not _MISSING_MARK.fullmatch(str(value)) for value in counts.index]]
    numeric = np.array([bool(_NUMBER.fullmatch(str(value))) for value in counts.index], dtype=bool)
    signed = np.array([bool(_TRAILING_MINUS.fullmatch(str(v))) for v in counts.index], dtype=bool)
    if numeric.any() or signed.sum() > _MOST_BANDS:
        numeric |= signed
    if counts.empty or max(numeric.mean(), counts[numeric].sum() / counts.sum()) <= 0.5:
        return
    unreadable = unreadable_cells(column)
    shown = unreadable if unreadable.any() else column.notna().to_numpy()
    raise DataError(
        f"Column {column.name!r} is text that looks like numbers, such as "
        f"{listing(column[shown].unique()[:3])}, in {describe_rows(column.index, shown)}. "
        + (_CORRECT_CELLS if unreadable.any() else "Convert it with pd.to_numeric.")
        + (_MOVE_MINUS if signed.any() else "")
        + (f" If the values are categories, write C({quote(column.name)})." if regressor else ""),
        rows=column.index[shown],
    )


def refuse_non_numbers(column: pd.Series, *, regressor: bool = True) -> None:
    """Say why a column that should hold numbers does not, if value labels or text explain it."""
    if column.dtype.kind == "O":
        labels = split_levels(column)[1]
        if not all(_NUMBER.fullmatch(v) or _MISSING_MARK.fullmatch(v) for v in labels):
            refuse_partly_labelled(column, quote(column.name) if regressor else None)
    refuse_numeric_text(column, regressor=regressor)


def warn_of_look_alikes(name: str, levels: Iterable[Label]) -> None:
    """Warn of levels that differ only in spaces, case or how an accent is encoded."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str)):
        key = " ".join(unicodedata.normalize("NFKC", level).split())
        first = seen.setdefault(key.casefold() if len(key) > 2 else key, level)
        if first != level:
            warn(
                f"{name!r} has both {first!a} and {level!a}, which are fitted as different levels. "
                "If they are one, clean the column, as with .str.strip().str.lower().",
                SpecificationWarning,
            )
            return


def as_numbers(column: pd.Series, role: str = "Column") -> Array:
    """A column as floats, with NaN where it is missing. Text and infinities are refused."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
        refuse_partly_labelled(column)  # "none" may be the label of 0, not a missing-value marker
    column = normalize(column)
    if column.dtype.kind not in "biuf":
        refuse_non_numbers(column, regressor=False)
        bad = column.notna().to_numpy()
        if column.dtype.kind == "O" and (unreadable := unreadable_cells(column)).any():
            bad = unreadable
        raise DataError(
            f"{role} {column.name!r} must be numeric, but holds "
            f"{listing(column[bad].unique()[:3])} in {describe_rows(column.index, bad)}. Recode "
            "it as numbers.",
            rows=column.index[bad],
        )
    values = column.to_numpy(float)
    if np.isinf(values).any():
        raise DataError(
            f"{role} {column.name!r} is infinite in {describe_rows(column.index, np.isinf(values))}"
            ". Correct those values, or set them to NaN to have the rows dropped.",
            rows=column.index[np.isinf(values)],
        )
    return values


def categories_of(values: pd.Series | Array) -> tuple[Array, list[Label]]:
    """Codes (-1 if missing) and the levels that occur, in declared or else sorted order."""
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        used = series.cat.remove_unused_categories()
        return used.cat.codes.to_numpy(np.intp), used.cat.categories.tolist()
    codes, uniques = _factorize(series)
    levels = uniques.tolist()
    try:
        order = sorted(range(len(levels)), key=lambda j: levels[j])
    except TypeError:
        order = sorted(range(len(levels)), key=lambda j: str(levels[j]))
    rank = np.append(np.argsort(order), -1).astype(np.intp)
    return rank[codes], [levels[j] for j in order]


def quote(name: Label) -> str:
    """A column name as it is written in a formula."""
    return name if isinstance(name, str) and name.isidentifier() else f"Q({name!r})"


def with_columns(
    frame: pd.DataFrame, columns: Mapping[Label, pd.Series | ArrayLike]
) -> pd.DataFrame:
    """A frame that shares the memory of `frame` except for the given columns, set by position."""
    out = frame.copy(deep=False)
    for name, values in columns.items():
        if isinstance(values, pd.Series):
            values = pd.Series(values.array, index=frame.index, dtype=values.dtype, copy=False)
        out[name] = values
    return out


def frame_of(columns: Mapping[Label, pd.Series], index: pd.Index) -> pd.DataFrame:
    """Columns of equal length under one index, matched by position and not copied."""
    plain = {name: column.reset_index(drop=True) for name, column in columns.items()}
    out = pd.DataFrame(plain, index=pd.RangeIndex(len(index)), copy=False)
    out.index = index
    return out


def aligned(values: pd.Series, role: str, source: pd.DataFrame, positions: Array) -> pd.Series:
    """A vector's values for the rows `positions` of `source`."""
    index = source.index
    kept = index if len(positions) == len(index) and in_order(positions) else index[positions]
    if isinstance(values, pd.Series):
        series = values.rename(role) if values.name is None else values
        if series.index.equals(index):
            return series.iloc[positions]
        if series.index.equals(kept):
            return series
        if source.attrs.get(UNLABELLED) and len(series) == len(index):
            return series.set_axis(index).iloc[positions]
        if series.index.is_unique and index.is_unique and kept.isin(series.index).all():
            return series.reindex(kept)
        raise DataError(
            f"The index of the {role} Series {series.name!r} does not match that of the data. Give "
            "it the data's index, or pass .to_numpy() to match rows by position."
        )
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    if np.ndim(values) != 1 or len(values) not in (len(index), len(kept)):
        raise DataError(
            f"{role} has shape {np.shape(values)}, but the data have {len(index):,} rows. "
            "Give one value per row, or the name of a column."
        )
    series = pd.Series(values, name=role)
    return (series.iloc[positions] if len(series) == len(index) else series).set_axis(kept)


def in_order(positions: Array) -> bool:
    return bool((np.diff(positions) > 0).all())
