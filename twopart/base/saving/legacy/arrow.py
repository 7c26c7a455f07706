"""Pickled Arrow arrays, read from their buffers where pyarrow is not installed."""

from __future__ import annotations

import datetime as dt
import itertools
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from twopart.base.saving import columns, frames
from twopart.base.saving.columns import Column
from twopart.base.saving.legacy.stubs import Stub, UnreadableError

_FLOATS = {"halffloat": "f2", "float": "f4", "double": "f8"}


def read(array: Stub) -> Column:
    """The values, in the types that `columns.without_arrow` gives."""
    if array.name == "chunked_array":
        chunks = [frames.series(read(chunk), None, None, {}) for chunk in array.args[0]]
        return columns.column_of(pd.concat(chunks)) if chunks else np.empty(0, dtype=object)
    return _read(*array.args[0])


def _read(
    kind: Stub,
    length: int,
    _nulls: int,
    offset: int,
    stubs: list[Stub | None],
    _children: object,
    dictionary: tuple[Any, ...] | None,
) -> Column:
    valid, *buffers = (b"" if stub is None else bytes(stub.args[0]) for stub in stubs)
    name = kind.args[0] if kind.name == "type_for_alias" else kind.name
    rows = slice(offset, offset + length)
    missing = ~_bits(valid)[rows] if valid else np.full(length, name == "null")

    def numbers(dtype: str, extra: int = 0) -> np.ndarray:
        return np.frombuffer(buffers[0], dtype, rows.stop + extra)[offset:].copy()

    def objects(values: list[Any]) -> np.ndarray:
        return np.where(missing, np.array(None), np.fromiter(values, dtype=object, count=length))

    if name == "null":
        return objects([None] * length)
    if name == "bool":
        return columns.nullable(_bits(buffers[0])[rows], missing)
    if name in _FLOATS or name.startswith(("int", "uint")):
        return columns.nullable(numbers(_FLOATS.get(name, name)), missing)
    if name in ("string", "large_string", "binary", "large_binary"):
        ends = numbers("i8" if name.startswith("large") else "i4", extra=1).tolist()
        pieces = [buffers[1][start:stop] for start, stop in itertools.pairwise(ends)]
        if name.endswith("binary"):
            return objects(pieces)
        return columns.text(objects([p.decode() for p in pieces]), uses_na=True, in_arrow=False)
    if name in ("timestamp", "duration") or name.startswith("duration["):
        unit = kind.args[0].removeprefix("duration[").rstrip("]")
        times = numbers(f"{'M' if name == 'timestamp' else 'm'}8[{unit}]")
        times[missing] = "NaT"
        zone = kind.args[1] if name == "timestamp" else None
        return columns.zoned(times, zone) if zone else times
    if name == "date32[day]":
        days = np.where(missing, 0, numbers("i4")).tolist()
        return objects([dt.date(1970, 1, 1) + dt.timedelta(day) for day in days])
    if name == "decimal128":
        words = [int.from_bytes(w.tobytes(), "little", signed=True) for w in numbers("V16")]
        return objects([Decimal(f"{word}E{-kind.args[1]}") for word in words])
    if name == "dictionary" and dictionary is not None:
        codes = np.where(missing, -1, numbers(kind.args[0].args[0]).astype(np.int64))
        return pd.Categorical.from_codes(codes, list(_read(*dictionary)), kind.args[2])
    raise UnreadableError(f"Arrow's type {name} needs pyarrow")


def _bits(buffer: bytes) -> np.ndarray:
    return np.unpackbits(np.frombuffer(buffer, np.uint8), bitorder="little").astype(bool)
