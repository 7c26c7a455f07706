"""What the user may ask of a Dask data frame, judged before any of it is read."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import NoReturn, cast

import numpy as np
import pandas as pd

from twopart.base.data.conditions import Query, callers_variables
from twopart.base.data.frames import get_column, has_column, is_partitioned
from twopart.base.exceptions import SpecificationError, collected_warnings
from twopart.base.types import Column, Label, is_single
from twopart.partitioned.probing import RowFunction, is_rowwise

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


class _Spy:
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
            c for c, own in zip(probe.columns, named, strict=True) if own.search(spec.condition)
        ]
    with suppress(Exception), collected_warnings(), np.errstate(all="ignore"):
        return _Spy(probe)(spec)
    return list(probe.columns)


def check_rowwise(function: RowFunction, role: str, frame: pd.DataFrame) -> None:
    """Refuse a function under which a row's value depends on the other rows of its partition."""
    if not is_rowwise(function, frame):
        refuse_dependence_on_other_rows(role)


def refuse_dependence_on_other_rows(role: str) -> NoReturn:
    refuse(f"{role} that depends on other rows, as a mean or a quantile does,", AS_A_COLUMN)
