"""Names for the kinds of values that the public functions take."""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import cached_property
from typing import (
    TYPE_CHECKING,
    Any,
    BinaryIO,
    Literal,
    Protocol,
    TypeAlias,
    TypedDict,
    TypeGuard,
    cast,
)

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.figure import Figure as Figure
else:  # matplotlib is loaded only to draw
    Axes = Figure = object


class ForeignFrame(Protocol):
    """A polars frame, or any other that converts itself."""

    def to_pandas(self) -> pd.DataFrame: ...


Array: TypeAlias = NDArray[Any]
Rows: TypeAlias = slice | Array
Seed: TypeAlias = int | np.random.Generator | None

Label: TypeAlias = Hashable  # the name of a column, or one level of it
Data: TypeAlias = pd.DataFrame | ForeignFrame | Mapping[str, ArrayLike]
NewData: TypeAlias = Data | pd.Series | ArrayLike
RowValue: TypeAlias = pd.Series | ArrayLike | Callable[[pd.DataFrame], pd.Series | ArrayLike]
Column: TypeAlias = Label | RowValue  # a column's name, its values, or a function of the frame
Columns: TypeAlias = Column | Sequence[Column] | pd.DataFrame
Condition: TypeAlias = str | RowValue
Changes: TypeAlias = Mapping[str, Column] | Mapping[Label, Column]
Params: TypeAlias = ArrayLike | pd.Series | Mapping[str, float]
Hypothesis: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
File: TypeAlias = str | os.PathLike[str] | BinaryIO
Environment: TypeAlias = int | dict[str, object] | patsy.EvalEnvironment

Collinear = Literal["raise", "drop"]
Missing = Literal["drop", "raise", "none"]
Covariates = Literal["sampled", "fixed"]
CovType = Literal[
    "nonrobust", "opg", "HC0", "HC1", "robust", "cluster", "jackknife", "survey", "bootstrap"
]
Bread = Literal["hessian", "opg"]
EffectMethod = Literal["dydx", "eyex", "dyex", "eydx"]
EffectPlace = Literal["overall", "mean", "median"]


def is_vector(value: object) -> TypeGuard[Collection[Label]]:
    """Whether a value holds several names or numbers, and is not one itself."""
    return isinstance(value, range) or np.ndim(cast(ArrayLike, value)) > 0  # NumPy lists a range


def is_single(value: object) -> TypeGuard[Label]:
    return not is_vector(value)


class CovOptions(TypedDict, total=False):
    """The keys of `cov_kwds`."""

    groups: Columns | None
    strata: Column | None
    use_correction: bool
    bread: Bread
    jackknife: bool | None
    reps: int
    seed: Seed
    n_jobs: int | None
    progress: bool | None


class Cached:
    """Pickles and copies leave out whatever a `functools.cached_property` can rebuild."""

    def __getstate__(self) -> dict[str, object]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
