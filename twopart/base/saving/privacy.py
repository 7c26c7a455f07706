"""Finding rows of data in what a formula captured, so that `remove_data` can withhold it.

Everything that saving the object would write is looked at: globals, closures, defaults, partials
and bound objects. Constants and short lookup tables pass. A doubtful object counts as rows, since
the user can hand it to `load` but cannot call a file back.
"""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from types import CodeType, FunctionType, ModuleType

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from twopart.base.saving import transforms
from twopart.base.saving.functions import Frozen, Unavailable, freeze, pickled

_LONGEST_TABLE = 200  # anything this long counts as rows, as does half the length of the sample
_SHORTEST_LIMIT = 20
_CHARACTERS_PER_ROW = 10
_ROWS_PER_PERSON = 10  # text whose values recur less than this often identifies people
_OTHER_FRAMES = ("polars", "pyarrow", "dask", "xarray")
_WITHHELD = Frozen("withheld", "it holds rows of data, which remove_data() leaves out of the file")


class _RowsFound(Exception):
    """Ends the search."""


class RowFinder:
    """Recognises the rows of `data`, of which a model used `nobs`, and any other long table."""

    def __init__(self, data: pd.DataFrame, nobs: int) -> None:
        self._data = data
        self._limit = min(max(nobs // 2, _SHORTEST_LIMIT), _LONGEST_TABLE, nobs)

    def freeze(self, value: object) -> Frozen:
        """The state of a captured object, or a note in its place if it holds rows."""
        return _WITHHELD if self.holds_rows(value) else freeze(value)

    def holds_rows(self, value: object) -> bool:
        """Whether saving `value` could write rows."""
        if isinstance(value, Unavailable):  # a pickle that does not open cannot be searched
            return value.saved.form == "pickle"
        if isinstance(value, ModuleType) or transforms.describe(value):  # knots are no rows
            return False
        docstrings = set()

        def look(part: object) -> object:
            if isinstance(part, FunctionType | type):
                docstrings.add(id(part.__doc__))
            elif isinstance(part, CodeType) or id(part) in docstrings:
                return 0
            elif self._is_rows(part):
                raise _RowsFound
            return _spelled_out(part)

        try:
            pickled(value, look)
        except _RowsFound:
            return True
        return False

    def _is_rows(self, part: object) -> bool:
        if isinstance(part, str | bytes | bytearray):
            return len(part) >= _CHARACTERS_PER_ROW * _LONGEST_TABLE
        if type(part).__module__.split(".")[0] in _OTHER_FRAMES:
            return hasattr(type(part), "__getitem__")
        if isinstance(part, np.ndarray):
            return max(part.shape, default=0) >= self._limit
        if not isinstance(part, Collection):
            return False
        if len(part) >= self._limit or self._is_excerpt(part):
            return True
        if not isinstance(part, list | tuple | set | frozenset | dict):
            return False
        items = [*part, *part.values()] if isinstance(part, dict) else part
        return any(isinstance(item, str) and item in self._identifiers for item in items)

    def _is_excerpt(self, part: object) -> bool:
        """Whether a short table is a few of the data's rows, going by its names."""
        names = set(self._data.columns)
        if isinstance(part, pd.DataFrame):
            shared = names.intersection(part.columns)
            return len(shared) >= min(2, part.shape[1]) and not self._is_by_group(part.index)
        if isinstance(part, pd.Series) and part.name in names:
            return not self._is_by_group(part.index)
        return isinstance(part, pd.Series | dict) and bool(names) and names <= set(part.keys())

    def _is_by_group(self, labels: pd.Index) -> bool:
        """Whether labels are the values of columns that many rows share, as after `groupby`."""
        keys = list(labels.names)
        if not labels.is_unique or any(list(self._data.columns).count(key) != 1 for key in keys):
            return False
        return len(self._data[keys].drop_duplicates()) * _ROWS_PER_PERSON <= len(self._data)

    @cached_property
    def _identifiers(self) -> set[str]:
        """The values of the text columns and row labels that tell people apart."""
        index = self._data.index
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        identifiers: set[str] = set()
        for column in [*levels, *(column for _, column in self._data.items())]:
            if column.dtype.kind in "OU":
                texts = [value for value in column.tolist() if isinstance(value, str)]
                distinct = set(texts)
                if len(distinct) * _ROWS_PER_PERSON > len(texts):
                    identifiers |= distinct
        return identifiers - {""}


def _spelled_out(part: object) -> list[object] | None:
    """Text that an array packs into bytes, as a list to search in its place."""
    if isinstance(part, np.ndarray) and part.dtype.kind in "UVT":
        return [part.tolist()]
    if isinstance(part, ExtensionArray) and not isinstance(part, pd.Categorical):
        return [list(part)]
    return None
