"""The objects of pandas 2 and 3, rebuilt from their pickles through public constructors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from twopart.base.exceptions import SavingWarning, warn
from twopart.base.saving import columns, frames
from twopart.base.saving.columns import Column
from twopart.base.saving.legacy import arrow
from twopart.base.saving.legacy.stubs import Stub, UnreadableError
from twopart.base.saving.scalars import describe_zone

_BACKED = "__pyx_unpickle_NDArrayBacked"
_SCALARS = ("NA", "NaT", "Interval", "Period", "Timestamp", "Timedelta", "DateOffset")


def is_internal(module: str, name: str) -> bool:
    """Whether a name is one of pandas' containers, whose pickles differ between its releases."""
    if module.split(".")[0] != "pandas" or name in _SCALARS or "sparse" in (module + name).lower():
        return False
    return not module.startswith(("pandas._libs.tslibs", "pandas.tseries"))


def read(stub: Stub) -> object:
    """A frame, Series, index or column."""
    if stub.name == "DataFrame":
        return _frame(stub.state)
    if stub.name == "Series":
        axes, (values,), *_ = stub.state["_mgr"].state
        name = stub.state.get("_name", stub.state.get("name"))
        return frames.series(_column(values), _index(axes[0]), name, _attrs(stub.state))
    return _index(stub) if stub.name.startswith("_new_") else _column(stub)


def _attrs(state: dict[str, Any]) -> dict[Any, object]:
    return {k: v for k, v in state.get("attrs", {}).items() if not isinstance(v, Stub)}


def _frame(state: dict[str, Any]) -> pd.DataFrame:
    blocks, axes = state["_mgr"].args[:2]
    names = _index(axes[0])
    columns = {}
    for block in blocks:
        stored, placement = block.args[:2]
        for row, position in enumerate(np.arange(len(names))[placement]):
            try:
                columns[position] = _column(stored, row)
            except UnreadableError as error:
                warn(
                    f"Column {names[position]!r} is left out of the loaded data: {error}. "
                    "Install that and load again if you need the column.",
                    SavingWarning,
                )
    kept = sorted(columns)
    names = names if len(kept) == len(names) else names[kept]
    return frames.frame([columns[j] for j in kept], names, _index(axes[1]), _attrs(state))


def _index(stub: Stub | np.ndarray) -> pd.Index:
    if not isinstance(stub, Stub) or not stub.name.startswith("_new_"):
        return frames.index(_column(stub), None)
    parts = stub.args[1]
    if "start" in parts:
        return pd.RangeIndex(**parts)
    if "levels" in parts:
        levels = [_index(level) for level in parts["levels"]]
        return frames.multi_index(levels, parts["codes"], parts["names"])
    if "left" in parts:
        sides = [_index(parts[side]) for side in ("left", "right")]
        return pd.IntervalIndex.from_arrays(*sides, parts["closed"], parts["name"])
    return frames.index(_column(parts["data"]), parts["name"])


def _column(stored: Stub | Column, row: int = 0) -> Column:
    """One column. A block of several has one in each row."""
    if not isinstance(stored, Stub):
        values = stored[row] if stored.ndim == 2 else stored
        if values.dtype == object and (absent := [v for v in values if isinstance(v, Stub)]):
            raise UnreadableError(f"its values need {absent[0].module}")
        return values
    state = stored.state
    if stored.name == _BACKED:
        return _typed(_column(state[1], row), state[0])
    if isinstance(state, dict) and "_mask" in state:
        return columns.nullable(state["_data"], state["_mask"])
    if stored.name == "__pyx_unpickle_IntervalMixin":
        sides = [_index(state[0][side]) for side in ("_left", "_right")]
        return pd.arrays.IntervalArray.from_arrays(*sides, state[0]["_dtype"].state["closed"])
    if stored.name.startswith("Arrow"):
        return _arrow(stored)
    raise UnreadableError(f"its values need {stored.module}")


def _typed(values: np.ndarray, dtype: Stub | np.dtype) -> Column:
    if not isinstance(dtype, Stub):
        return values
    match dtype.name:
        case "CategoricalDtype":
            categories = _index(dtype.state["categories"])
            return pd.Categorical.from_codes(values, categories, bool(dtype.state["ordered"]))
        case "DatetimeTZDtype":
            return columns.zoned(values, describe_zone(dtype.state["tz"]))
        case "PeriodDtype":
            return columns.periods(values, dtype.args[0])
        case "StringDtype":
            return columns.text(values, _uses_na(dtype), in_arrow=False)
    return values


def _uses_na(dtype: Stub) -> bool:
    if dtype.args:
        return dtype.args[-1] is pd.NA
    return dtype.state["storage"] != "pyarrow_numpy"


def _arrow(stored: Stub) -> Column:
    array = stored.state.get("_pa_array", stored.state.get("_data"))
    values = arrow.read(array) if isinstance(array, Stub) else pd.arrays.ArrowExtensionArray(array)
    dtype = stored.state["_dtype"]
    if dtype.name != "StringDtype":
        return values
    texts = pd.Series(values).to_numpy(object, na_value=None)
    return columns.text(texts, _uses_na(dtype), in_arrow=True)
