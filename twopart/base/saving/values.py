"""Plain values to a payload and back: numbers, text, containers, arrays and pandas' objects.

What JSON lacks is written as ``{tag: [parts]}``. Arrays, pandas' objects and records stand once in
a table and are referred to by number, so what was shared comes back shared. Equal buffers are
stored once.
"""

from __future__ import annotations

import datetime as dt
import json
import math
import zlib
from collections.abc import Hashable
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from twopart.base.exceptions import FormatError, SavingWarning, warn
from twopart.base.saving import columns, container, frames, scalars
from twopart.base.saving.container import Json
from twopart.base.saving.scalars import Builders, Parts, UnstorableError


@dataclass(frozen=True, eq=False)
class State:
    """The fields of a record. `kind` tells it from the others that could stand in its place."""

    kind: str | None
    fields: dict[str, Any]


_SHARED = (np.ndarray, ExtensionArray, pd.Index, pd.Series, pd.DataFrame, State)
_EQUAL_IS_SAME = (str, bytes, int, dt.date)


def dumps(version: int, value: object) -> bytes:
    """The payload of a value. What a frame cannot store is left out of it with a warning."""
    writer = _Writer()
    root = writer.write(value)
    for loss in dict.fromkeys(writer.losses):
        warn(loss, SavingWarning)
    return container.pack(version, {"root": root, "shared": writer.shared}, writer.buffers)


def loads(version: int, payload: bytes) -> Any:
    """The value in a payload."""
    document, buffers = container.unpack(version, payload)
    return _Reader(document["shared"], buffers).read(document["root"])


def is_plain(value: object) -> bool:
    """Whether `dumps` would keep all of a value."""
    writer = _Writer()
    try:
        writer.write(value)
    except UnstorableError:
        return False
    return not writer.losses


class _Writer:
    def __init__(self) -> None:
        self.shared: list[Json] = []
        self.buffers: list[memoryview] = []
        self.losses: list[str] = []
        self._numbers: dict[int, tuple[int, object]] = {}  # holds each object, so no id is reused
        self._by_checksum: dict[int, int] = {}
        self._open: set[int] = set()

    def write(self, value: Any) -> Json:
        kind = type(value)
        if value is None or kind in (bool, int, str) or (kind is float and math.isfinite(value)):
            return value
        if id(value) in self._numbers:
            return {"shared": self._numbers[id(value)][0]}
        if id(value) in self._open:
            raise UnstorableError(f"a {kind.__name__} that contains itself cannot be stored")
        self._open.add(id(value))
        try:
            node = self._node(value)
        finally:
            self._open.remove(id(value))
        if not isinstance(value, _SHARED):
            return node
        self._numbers[id(value)] = (len(self.shared), value)
        self.shared.append(node)
        return {"shared": len(self.shared) - 1}

    def _node(self, value: Any) -> Json:
        if type(value) is list:
            return [self.write(item) for item in value]
        if type(value) is bytes:
            return {"bytes": self._buffer(value)}
        if isinstance(value, State):
            fields = {name: self._field(name, field) for name, field in value.fields.items()}
            return {"record": [value.kind, fields]}
        if type(value) is np.ndarray or isinstance(value, np.memmap):
            return self._array(np.asarray(value))
        tag, parts = self._describe(value)
        return {tag: self.write(parts)}

    def _field(self, name: str, value: object) -> Json:
        try:
            return self.write(value)
        except UnstorableError as error:
            raise UnstorableError(f"{name}: {error}") from None

    def _describe(self, value: Any) -> Parts:
        if type(value) in (tuple, set, frozenset):
            return type(value).__name__, [list(value)]
        if type(value) is dict:
            return "dict", [list(value), list(value.values())]
        match value:
            case pd.DataFrame():
                return self._frame(value)
            case pd.Series():
                labels = self._labels(value.index)
                return "series", [columns.column_of(value), labels, value.name, self._attrs(value)]
            case pd.Index():
                return frames.describe_index(value)
            case ExtensionArray():
                return columns.describe(value)
        return scalars.describe(value)

    def _frame(self, frame: pd.DataFrame) -> Parts:
        kept = {}
        for position, (name, column) in enumerate(frame.items()):
            values = columns.column_of(column)
            remedy = "To keep it, convert it to numbers or text before building the model."
            if self._stores(values, f"Column {name!r} is left out of the saved data", remedy):
                kept[position] = values
        names = frame.columns if len(kept) == frame.shape[1] else frame.columns[list(kept)]
        labels = [self._labels(names), self._labels(frame.index)]
        return "frame", [list(kept.values()), *labels, self._attrs(frame)]

    def _labels(self, labels: pd.Index) -> pd.Index:
        remedy = "Use numbers, text or dates as labels."
        if self._stores(labels, "The data's labels are saved as text", remedy):
            return labels
        return pd.Index([str(label) for label in labels], dtype=object)

    def _attrs(self, owner: pd.DataFrame | pd.Series) -> dict[Hashable, object]:
        remedy = "Delete it from the frame's attrs before building the model."
        return {
            key: value
            for key, value in owner.attrs.items()
            if self._stores([key, value], f"attrs[{key!r}] is left out of the saved data", remedy)
        }

    def _stores(self, value: object, loss: str, remedy: str) -> bool:
        try:
            self.write(value)
        except UnstorableError as error:
            self.losses.append(f"{loss}: {error}. {remedy}")
            return False
        return True

    def _array(self, array: np.ndarray) -> Json:
        if array.dtype == object:
            return self._objects(array)
        if array.size > 1 and 0 in array.strides:  # broadcast, and so free
            compact = array[tuple(slice(None if stride else 1) for stride in array.strides)]
            if compact.size < array.size:
                return {"repeated": self.write([compact, list(array.shape)])}
        if array.dtype.char == "g":  # extended floats differ between processors
            high = np.asarray(array, dtype=float)
            low = np.subtract(array, high, out=np.zeros_like(array), where=np.isfinite(high))
            return {"extended": self.write([high, low.astype(float)])}
        if array.dtype.kind not in "biufcmMSU" or array.dtype.char == "G":
            raise UnstorableError(f"the type {array.dtype} cannot be stored")
        order: Any = "F" if array.flags.f_contiguous and array.ndim > 1 else "C"
        raw = array.ravel(order).view(np.uint8)
        return {"array": [self._buffer(raw.data), array.dtype.str, list(array.shape), order]}

    def _objects(self, array: np.ndarray) -> Json:
        """A code for each element, and the JSON of the distinct ones."""
        known: dict[object, int] = {}
        distinct: list[Json] = []
        codes = []
        for item in array.flat:
            key = item if type(item) in _EQUAL_IS_SAME else (id(item),)
            code = known.setdefault(key, len(known))
            if code == len(distinct):
                distinct.append(self.write(item))
            codes.append(code)
        coded = np.array(codes, dtype=np.min_scalar_type(len(known))).reshape(array.shape)
        return {"objects": [self._buffer(json.dumps(distinct).encode()), self._array(coded)]}

    def _buffer(self, data: bytes | memoryview) -> int:
        view = memoryview(data)
        number = self._by_checksum.setdefault(zlib.crc32(view), len(self.buffers))
        if number < len(self.buffers) and np.array_equal(self.buffers[number], view):
            return number
        self.buffers.append(view)
        return len(self.buffers) - 1


_BUILDERS: Builders = MappingProxyType(
    {
        **scalars.BUILDERS,
        **columns.BUILDERS,
        **frames.BUILDERS,
        "repeated": np.broadcast_to,
        "tuple": tuple,
        "set": set,
        "frozenset": frozenset,
        "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
        "extended": lambda high, low: np.asarray(high.astype(np.longdouble) + low),
    }
)


class _Reader:
    def __init__(self, shared: list[Json], buffers: list[memoryview]) -> None:
        self._shared = shared
        self._buffers = buffers
        self._built: dict[int, object] = {}

    def read(self, node: Json) -> Any:
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((tag, parts),) = node.items()
        match tag:
            case "shared":
                if parts not in self._built:
                    self._built[parts] = self.read(self._shared[parts])
                return self._built[parts]
            case "bytes":
                return bytes(self._buffers[parts])
            case "record":
                kind, fields = parts
                return State(kind, {name: self.read(field) for name, field in fields.items()})
            case "array":
                number, dtype, shape, order = parts
                stored = np.ndarray(shape, dtype, self._buffers[number], order=order)
                return stored.astype(stored.dtype.newbyteorder("="))
            case "objects":
                distinct = self.read(json.loads(bytes(self._buffers[parts[0]])))
                codes = self.read(parts[1])
                table = np.fromiter(distinct, dtype=object, count=len(distinct))
                return table[codes.ravel()].reshape(codes.shape)
        if tag not in _BUILDERS:
            raise from_later_release(f"a value of the kind {tag!r}")
        return _BUILDERS[tag](*self.read(parts))


def from_later_release(what: str) -> FormatError:
    """The error for a sound file that holds something unknown."""
    return FormatError(
        f"The file holds {what}, so it was saved by a newer release. Upgrade twopart."
    )
