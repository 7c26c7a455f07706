"""The array interface: `endog` and `exog` turned into a frame and designs of plain columns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twopart.base.data.frames import UNLABELLED, as_frame, frame_of, normalize
from twopart.base.design.design import Design
from twopart.base.exceptions import DataError
from twopart.base.types import Array, Column, Label

Given: TypeAlias = pd.Series | pd.DataFrame | Array


@dataclass(frozen=True)
class Inputs:
    """Arrays gathered in one frame.

    `vectors` gives the column that holds each one-dimensional argument and `designs` the design
    of each matrix, by argument name. `labelled` says whether any argument was a pandas object.
    """

    frame: pd.DataFrame
    vectors: dict[str, Label]
    designs: dict[str, Design]
    labelled: bool


def gather(
    vectors: Mapping[str, ArrayLike | Column], matrices: Mapping[str, ArrayLike | Column]
) -> Inputs:
    """Name and check the arguments of a model's constructor. Those that are None are skipped.

    Unnamed columns are const, x1, x2, ... in the first matrix. In a later one they take the name
    of an equal column before them, or else z1, z2, ...
    """
    given = {k: _pandas(v) for k, v in {**vectors, **matrices}.items() if v is not None}
    originals = [*vectors.values(), *matrices.values()]
    index = _common_index(given)
    columns: dict[Label, pd.Series] = {}
    designs: dict[str, Design] = {}
    for argument in (a for a in matrices if a in given):
        designs[argument] = _add_matrix(given[argument], argument, columns, "z" if designs else "x")
    if "exog" in designs:
        designs = {k: replace(d, exog_names=designs["exog"].names) for k, d in designs.items()}
    names = {}
    for argument in (a for a in vectors if a in given):
        value = given[argument]
        if np.ndim(value) == 2 and np.shape(value)[1] == 1:
            value = value.iloc[:, 0] if isinstance(value, pd.DataFrame) else np.ravel(value)
        if np.ndim(value) != 1:
            raise DataError(f"{argument} has shape {np.shape(value)}. Give one value per row.")
        series = value if isinstance(value, pd.Series) else pd.Series(value)
        name = series.name if series.name is not None else "y" if argument == "endog" else argument
        while name in columns and not _same(columns[name], series):
            name = f"{name}_"
        columns[name] = series
        names[argument] = name
    labelled = any(isinstance(v, pd.Series | pd.DataFrame) for v in given.values())
    frame = frame_of(columns, index)
    frame.attrs[UNLABELLED] = not any(isinstance(v, pd.Series | pd.DataFrame) for v in originals)
    return Inputs(frame, names, designs, labelled)


def _pandas(value: ArrayLike | Column) -> Given:
    if isinstance(value, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray):
        return value
    if hasattr(value, "columns"):
        return as_frame(value)
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    return np.array(value)


def _common_index(given: dict[str, Given]) -> pd.Index:
    lengths = {name: len(value) if np.ndim(value) else 0 for name, value in given.items()}
    if len(set(lengths.values())) > 1:
        raise DataError(f"The arguments differ in length ({lengths}). Give each one row per case.")
    indexes = {k: v.index for k, v in given.items() if isinstance(v, pd.Series | pd.DataFrame)}
    first = next(iter(indexes.values()), pd.RangeIndex(max(lengths.values())))
    if not all(index.equals(first) for index in indexes.values()):
        raise DataError(
            f"The indexes of {', '.join(indexes)} differ, so their rows may not match. Take them "
            "from one frame, or pass arrays to match rows by position."
        )
    return first


def _same(a: pd.Series, b: pd.Series) -> bool:
    a = normalize(a)
    b = normalize(b)
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        return np.array_equal(a.to_numpy(float), b.to_numpy(float), equal_nan=True)
    return bool(a.array.equals(b.array))


def _add_matrix(
    value: Given, argument: str, columns: dict[Label, pd.Series], prefix: str
) -> Design:
    if np.ndim(value) > 2:
        raise DataError(f"{argument} has shape {np.shape(value)}. Give rows by columns.")
    named = isinstance(value, pd.DataFrame) or getattr(value, "name", None) is not None
    frame = pd.DataFrame(value)
    if frame.columns.has_duplicates or not frame.shape[1]:
        raise DataError(f"{argument} needs columns with distinct names, not {list(frame.columns)}.")
    earlier = dict(columns)
    constant = None
    names: list[Label] = []
    for label, column in frame.items():
        plain = normalize(column)
        ones = constant is None and plain.dtype.kind in "iuf" and (plain.dropna() == 1).all()
        if not named:
            equal = (k for k, other in earlier.items() if k not in names and _same(other, column))
            number = len(names) + (constant is None)
            label = "const" if ones else next(equal, f"{prefix}{number}")
            while label in earlier and not ones and not _same(earlier[label], column):
                label = f"{label}_"
        if ones:
            constant = label
        elif label in earlier and not _same(earlier[label], column):
            raise DataError(
                f"Column {label!r} of {argument} differs from the column of that name in the other "
                "equation. Rename one of them."
            )
        columns.setdefault(label, column)
        names.append(label)
    return Design.of_columns(names, constant)
