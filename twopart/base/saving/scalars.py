"""Single values that JSON lacks, such as dates and decimals, as a tag and simpler parts."""

from __future__ import annotations

import datetime as dt
import enum
import pkgutil
from collections.abc import Callable, Mapping
from decimal import Decimal
from fractions import Fraction
from types import MappingProxyType
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from twopart.base.exceptions import DataError, SavingWarning, warn

# A tag, and the arguments from which that tag's builder makes the value again.
Parts = tuple[str, list[Any]]
Builders = Mapping[str, Callable[..., object]]


class UnstorableError(DataError):
    """A value has no plain form."""


def unstorable(value: object) -> UnstorableError:
    """The error for a value of a type that has no plain form."""
    return UnstorableError(f"a value of type {type(value).__name__} cannot be stored")


def describe_zone(zone: dt.tzinfo | None) -> str | float | None:
    """A time zone's name, or its fixed offset in seconds, whichever library made it."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    if "zoneinfo/" in repr(zone):  # dateutil knows only the file that it read
        return repr(zone).rpartition("zoneinfo/")[2].rstrip("')")
    raise unstorable(zone)


def build_zone(zone: str | float | None) -> dt.tzinfo | None:
    """The zone, from the library that the installed pandas prefers."""
    if isinstance(zone, str):
        return pd.DatetimeTZDtype(tz=zone).tz
    return None if zone is None else dt.timezone(dt.timedelta(seconds=zone))


def describe(value: object) -> Parts:
    """The parts of a single value."""
    if value is pd.NA:
        return "NA", []
    if value is pd.NaT:
        return "NaT", []
    match value:
        case enum.Enum():
            return "member", [type(value).__module__, type(value).__qualname__, value.name]
        case np.generic():
            return "scalar", [np.asarray(value)]
        case float():
            return "float", [repr(float(value))]
        case complex():
            return "complex", [value.real, value.imag]
        case Decimal():
            return "decimal", [str(value)]
        case Fraction():
            return "fraction", [value.numerator, value.denominator]
        case UUID():
            return "uuid", [value.hex]
        case range() | slice():
            return type(value).__name__, [value.start, value.stop, value.step]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
    return _describe_time(value)


def _describe_time(value: object) -> Parts:
    match value:
        case pd.Timestamp():
            return "timestamp", [int(value.asm8.view("i8")), value.unit, describe_zone(value.tz)]
        case pd.Timedelta():
            return "duration", [int(value.asm8.view("i8")), value.unit]
        case dt.datetime():
            return "datetime", [value.isoformat(), describe_zone(value.tzinfo)]
        case dt.date():
            return "date", [value.isoformat()]
        case dt.time():
            return "time", [value.isoformat()]
        case dt.timedelta():
            return "timedelta", [value.days, value.seconds, value.microseconds]
    raise unstorable(value)


def _timestamp(count: int, unit: Any, zone: str | float | None) -> pd.Timestamp:
    moment = pd.Timestamp(np.datetime64(count, unit))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(build_zone(zone))


def _datetime(text: str, zone: str | float | None) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment if zone is None else moment.astimezone(build_zone(zone))


def _member(module: str, kind: str, name: str) -> object:
    try:
        return pkgutil.resolve_name(f"{module}:{kind}")[name]
    except (ImportError, AttributeError, KeyError, ValueError):
        warn(
            f"The enumeration {module}.{kind} is not defined here, so its members are read as "
            "their names. Define it before loading to get the members.",
            SavingWarning,
        )
        return name


BUILDERS: Builders = MappingProxyType(
    {
        "NA": lambda: pd.NA,
        "NaT": lambda: pd.NaT,
        "member": _member,
        "scalar": lambda array: array[()],
        "float": float,
        "complex": complex,
        "decimal": Decimal,
        "fraction": Fraction,
        "uuid": UUID,
        "range": range,
        "slice": slice,
        "interval": pd.Interval,
        "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
        "timestamp": _timestamp,
        "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
        "datetime": _datetime,
        "date": dt.date.fromisoformat,
        "time": dt.time.fromisoformat,
        "timedelta": dt.timedelta,
    }
)
