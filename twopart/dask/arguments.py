"""What a model can be given and asked on Dask, and the columns that those arguments read."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np
import pandas as pd

from twopart.base.data.conditions import Query, callers_variables
from twopart.base.data.frames import frame_of, get_column, has_column, is_partitioned, normalize
from twopart.base.exceptions import SpecificationError, collected_warnings
from twopart.base.types import Array, Column, Label, is_single, is_vector

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

RowFunction = Callable[[pd.DataFrame], Column]
_PROBE_ROWS = 40
_MIXED_ROWS = 200
_SINGLES = 12  # rows that are tried alone


def probe_of(data: DataFrame) -> pd.DataFrame:
    """Made-up rows with the columns of `data`, on which the user's expressions can be tried."""
    from dask.dataframe.utils import make_meta, meta_nonempty

    frame = meta_nonempty(make_meta(data)).iloc[np.arange(_PROBE_ROWS) % 2].copy()
    ranks = np.arange(_PROBE_ROWS) * 17 % _PROBE_ROWS + 1
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind in "iuf":
            frame.isetitem(j, pd.array(np.roll(ranks, j), dtype=dtype))
    return frame


def _telling(column: pd.Series) -> Array:
    """A few rows with different values: among them the extremes, and a gap."""
    rows = [0, len(column) // 2, len(column) - 1, column.isna().argmax()]
    if column.dtype.kind in "biuf" and column.notna().any():
        rows += [column.argmin(), column.argmax()]
    return np.unique(rows)


def _mixed(frame: pd.DataFrame) -> pd.DataFrame:
    """New combinations of a few values of each column, so that rows agree in some and not in all.

    No sample of a large panel would hold two rows of one person, which grouping needs to show.
    """
    rng = np.random.default_rng(0)
    index = pd.RangeIndex(_MIXED_ROWS)
    if frame.index.name is not None:
        index = frame.index[rng.choice(_telling(frame.index.to_series()), _MIXED_ROWS)]
    drawn = (
        (name, column.iloc[rng.choice(_telling(column), len(index))])
        for name, column in frame.items()
    )
    return frame_of({name: column.set_axis(index) for name, column in drawn}, index)


def _is_local(function: RowFunction, frame: pd.DataFrame, singles: int) -> bool:
    """Whether some of the rows get the same values alone as among all."""

    def values(rows: Sequence[int]) -> pd.Series:
        with collected_warnings(), np.errstate(all="ignore"):
            result = function(frame.iloc[rows].copy())
        return normalize(pd.Series(list(result) if is_vector(result) else [result] * len(rows)))

    def agrees(rows: Sequence[int]) -> bool:
        try:
            in_subset = values(rows)
        except Exception:
            return False
        theirs = whole.iloc[rows].reset_index(drop=True)
        if not in_subset.isna().equals(theirs.isna()):
            return False
        in_subset, theirs = in_subset.dropna(), theirs.dropna()
        if in_subset.dtype.kind in "biuf" and theirs.dtype.kind in "biuf":
            return bool(np.allclose(in_subset.astype(float), theirs.astype(float), 1e-9, 1e-14))
        return in_subset.astype(str).tolist() == theirs.astype(str).tolist()

    try:
        whole = values(range(len(frame)))
    except Exception:  # the rows may not suit it; a real fault shows when it is used
        return True
    ranked = np.argsort(pd.factorize(whole.astype(str), sort=True)[0], kind="stable").tolist()
    quarter = len(ranked) // 4 + 1
    alone = np.unique(np.linspace(0, len(ranked) - 1, singles).astype(int))
    probes = [ranked[:quarter], ranked[-quarter:], ranked[::-2], *([ranked[j]] for j in alone)]
    return all(map(agrees, probes))


def is_rowwise(function: RowFunction, frame: pd.DataFrame) -> bool:
    """Whether a row's value is free of the other rows, as far as trials on `frame` can show."""
    spaced = frame.iloc[:: len(frame) // 400 + 1]
    return _is_local(function, spaced, 2) and _is_local(function, _mixed(frame), _SINGLES)


IN_MEMORY = "Use a pandas frame, such as data.sample(frac=0.01).compute()."
AS_A_COLUMN = "Compute it as a column of the Dask frame before building the model, and use that."


def refuse(what: str, remedy: str = IN_MEMORY) -> NoReturn:
    raise SpecificationError(f"{what} is not available on a Dask data frame. {remedy}")


def refuse_given(options: Mapping[str, object], remedy: str = IN_MEMORY) -> None:
    """Refuse the first of some options that was given."""
    for name, value in options.items():
        if value is not None:
            refuse(f"{name}=", remedy)


def check_named(spec: Column, role: str) -> None:
    if callable(spec) or not is_single(spec):
        refuse(f"{role}= other than by column names", AS_A_COLUMN)


def query_of(condition: str, role: str) -> Query:
    """A condition string, with the values that its @names have now."""
    query = Query(condition, role, callers_variables(condition, role))
    if any(map(is_partitioned, query.variables.values())):
        refuse(f"A Dask Series in {role}={condition!r}", AS_A_COLUMN)
    return query


class _ColumnRecorder:
    """A frame that notes which columns are taken by name, and allows nothing else."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.__frame = frame
        self.__taken: list[Label] = []

    def __getitem__(self, key: Label | list[Label]) -> pd.Series | pd.DataFrame:
        names = key if isinstance(key, list) else [key]
        if not all(name in self.__frame.columns for name in names):
            raise KeyError(key)
        self.__taken += names
        return self.__frame[key]

    def __getattr__(self, name: str) -> pd.Series | pd.DataFrame:
        if hasattr(pd.DataFrame, name):
            raise AttributeError(name)
        return self[name]

    def __call__(self, function: RowFunction) -> list[Label]:
        function(cast(pd.DataFrame, self))
        return self.__taken


def columns_of(spec: Column, role: str, probe: pd.DataFrame) -> list[Label]:
    """The columns behind a name or a function. One that does more than pick them needs all."""
    if not callable(spec):
        if not is_single(spec):
            refuse(f"{role} as a vector", "Give a function of the frame, as lambda d: d['name'].")
        if not has_column(probe, spec):
            get_column(probe, spec, f"The {role.rstrip('=')} column")
        return [spec] if spec in probe.columns else []
    check_rowwise(spec, role, probe)
    if isinstance(spec, Query):
        named = (re.compile(rf"(?<!\w){re.escape(str(c))}(?!\w)") for c in probe.columns)
        return [
            c
            for c, is_named in zip(probe.columns, named, strict=True)
            if is_named.search(spec.condition)
        ]
    with suppress(Exception), collected_warnings(), np.errstate(all="ignore"):
        return _ColumnRecorder(probe)(spec)
    return list(probe.columns)


def check_rowwise(function: RowFunction, role: str, frame: pd.DataFrame) -> None:
    """Refuse a function under which a row's value depends on the other rows of its partition."""
    if not is_rowwise(function, frame):
        refuse_dependence_on_other_rows(role)


def refuse_dependence_on_other_rows(role: str) -> NoReturn:
    refuse(f"{role} that depends on other rows, as a mean or a quantile does,", AS_A_COLUMN)


if TYPE_CHECKING:
    from dask.dataframe import DataFrame


def _unchanged(partition: pd.DataFrame) -> pd.DataFrame:
    return partition


def selectable(data: DataFrame) -> DataFrame:
    """The same frame, from which columns can safely be selected.

    Dask's optimizer fails when it moves a selection past ``categorize()``. It cannot move one past
    ``map_partitions``, so such a frame is read with all its columns.
    """
    from dask.dataframe.utils import make_meta

    if any(type(step).__name__ == "Categorize" for step in data.expr.walk()):
        return data.map_partitions(_unchanged, meta=make_meta(data))
    return data
