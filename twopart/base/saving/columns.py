"""pandas' own column types as NumPy arrays, through its public interface only.

Where a type is not to be had (``str`` before pandas 3, Arrow's without pyarrow) the same values
come back in the nearest one.
"""

from __future__ import annotations

from types import MappingProxyType, ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from twopart.base.saving.scalars import (
    Builders,
    Parts,
    UnstorableError,
    build_zone,
    describe_zone,
)

if TYPE_CHECKING:
    import pyarrow as pa

Column: TypeAlias = np.ndarray | ExtensionArray

_MASKED = (pd.arrays.BooleanArray, pd.arrays.IntegerArray, pd.arrays.FloatingArray)


def installed_arrow() -> ModuleType | None:
    """pyarrow, if it can be imported."""
    try:
        import pyarrow
    except ImportError:
        return None
    return pyarrow


def column_of(values: pd.Series | pd.Index) -> Column:
    """The values without their labels, in their own type."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def describe(column: ExtensionArray) -> Parts:
    """The parts of a column."""
    dtype = column.dtype
    if isinstance(column, _MASKED):
        zero = dtype.numpy_dtype.type(0)
        return "nullable", [column.to_numpy(dtype.numpy_dtype, na_value=zero), column.isna()]
    match dtype:
        case pd.CategoricalDtype():
            return "categorical", [column.codes, dtype.categories, bool(dtype.ordered)]
        case pd.StringDtype():
            texts = column.to_numpy(object, na_value=None)
            return "text", [texts, dtype.na_value is pd.NA, dtype.storage != "python"]
        case pd.DatetimeTZDtype():
            return "zoned", [np.asarray(column.tz_convert(None)), describe_zone(dtype.tz)]
        case pd.PeriodDtype():
            return "periods", [column.view("i8"), dtype.name]
        case pd.IntervalDtype():
            return "intervals", [column.left, column.right, column.closed]
        case pd.SparseDtype():
            return "sparse", [column.to_dense(), dtype.fill_value]
        case pd.ArrowDtype():
            return _describe_arrow(column)
    if isinstance(dtype, np.dtype) or isinstance(column, pd.arrays.NumpyExtensionArray):
        return "wrapped", [np.asarray(column)]
    raise UnstorableError(f"the type {dtype} cannot be stored")


def nullable(values: np.ndarray, missing: np.ndarray) -> ExtensionArray:
    """Booleans, integers or floats with gaps."""
    kinds = {"b": pd.arrays.BooleanArray, "f": pd.arrays.FloatingArray}
    if values.dtype == np.float16:
        values = values.astype(np.float32)
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def text(values: np.ndarray, uses_na: bool, in_arrow: bool) -> Column:
    """Strings whose gaps are pd.NA or else NaN."""
    storage = "pyarrow" if in_arrow and installed_arrow() else "python"
    if uses_na:
        return pd.array(values, dtype=pd.StringDtype(storage))
    if int(pd.__version__.split(".")[0]) >= 3:
        return pd.array(values, dtype=pd.StringDtype(storage, na_value=np.nan))
    return np.where(pd.isna(values), np.nan, values)


def zoned(instants: np.ndarray, zone: str | float | None) -> ExtensionArray:
    """Times in a zone, from those in UTC."""
    return pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(build_zone(zone)).array


def periods(ordinals: np.ndarray, dtype: str) -> ExtensionArray:
    """Periods from their numbers and a type such as ``period[M]``."""
    return pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(dtype))


def _describe_arrow(column: ExtensionArray) -> Parts:
    import pyarrow as pa

    array = pa.chunked_array(column.__arrow_array__()).combine_chunks()
    schema = pa.schema([("", array.type)]).serialize().to_pybytes()  # Arrow's stable format
    return "arrow", [without_arrow(array), schema]


def without_arrow(array: pa.Array) -> Column:
    """An Arrow array in the nearest type that needs no pyarrow."""
    import pyarrow as pa

    kind = array.type
    if pa.types.is_boolean(kind) or pa.types.is_integer(kind) or pa.types.is_floating(kind):
        filled = array.fill_null(pa.scalar(0).cast(kind)) if array.null_count else array
        return nullable(np.array(filled), np.array(array.is_null()))
    if pa.types.is_timestamp(kind) and kind.tz:
        return array.to_pandas().array
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return np.array(array)
    if pa.types.is_dictionary(kind):
        return array.to_pandas().array
    if isinstance(kind, pa.BaseExtensionType):
        raise UnstorableError(f"the type {kind} cannot be stored")
    values = np.fromiter(array.to_pylist(), dtype=object, count=len(array))
    is_text = pa.types.is_string(kind) or pa.types.is_large_string(kind)
    return text(values, uses_na=True, in_arrow=False) if is_text else values


def _arrow(plain: Column, schema: bytes) -> Column:
    pa = installed_arrow()
    if pa is None:
        return plain
    kind = pa.ipc.read_schema(pa.py_buffer(schema)).field(0).type
    if plain.dtype == object:
        return pd.arrays.ArrowExtensionArray(pa.array(plain.tolist(), kind))
    return pd.arrays.ArrowExtensionArray(pa.array(pd.Series(plain)).cast(kind))


BUILDERS: Builders = MappingProxyType(
    {
        "nullable": nullable,
        "categorical": pd.Categorical.from_codes,
        "text": text,
        "zoned": zoned,
        "periods": periods,
        "intervals": pd.arrays.IntervalArray.from_arrays,
        "sparse": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
        "arrow": _arrow,
        "wrapped": lambda values: pd.array(values, dtype=values.dtype),
    }
)
