"""A format-1 payload as inert records. No class of ours is imported by its old name."""

from __future__ import annotations

import datetime as dt
import io
import pickle
from collections.abc import Callable, Mapping
from typing import Any, ClassVar
from zoneinfo import ZoneInfo

import pandas as pd

from twopart.base.exceptions import PACKAGES, FormatError
from twopart.base.saving.container import damaged
from twopart.base.saving.functions import Frozen
from twopart.base.saving.legacy import frames
from twopart.base.saving.legacy.stubs import Stub, UnreadableError, stub_class

Builders = Mapping[str, Callable[..., object]]


class Old(dict[str, Any]):
    """The attributes of an object of release 0.1.0, whose class was `kind` in `package`.

    `subclass` names the user's own class, if the object was of one that inherited from ours.
    """

    package: ClassVar[str]
    kind: ClassVar[str]
    subclass: ClassVar[str | None]

    def __setstate__(self, state: Mapping[str, object]) -> None:
        self.update(state)


def old_class(package: str, kind: str, subclass: str | None = None) -> type[Old]:
    """What stands in for a class of release 0.1.0."""
    return type(kind, (Old,), {"package": package, "kind": kind, "subclass": subclass})


def old_class_of(kind: type) -> type[Old] | None:
    """What stands in for a class of today's, if it is ours or inherits from one of ours."""
    for base in kind.__mro__:
        if (package := base.__module__.partition(".")[0]) in PACKAGES:
            subclass = None if base is kind else f"{kind.__module__}:{kind.__qualname__}"
            return old_class(package, base.__name__, subclass)
    return None


def read(payload: bytes, builders: Builders) -> Any:
    """What was pickled, with an `Old` for each object of ours or of statsmodels.

    Where `builders` has the name of its class, an object is instead made from its attributes.
    """
    try:
        return _Converter(builders).convert(_Unpickler(io.BytesIO(payload)).load())
    except UnreadableError as error:
        raise FormatError(f"The file cannot be opened here: {error}. Install that.") from None
    except Warning:
        raise
    except Exception as error:  # format 1 has no checksum, so damage can raise anything
        raise damaged(f"{type(error).__name__}: {error}") from error


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> object:
        package = module.partition(".")[0]
        if name == "restore_namespace" or frames.is_internal(module, name):
            return stub_class(module, name)
        if package in (*PACKAGES, "statsmodels"):
            return old_class(package, name)
        if name.endswith("_nat_unpickle"):  # pandas 3 renamed it
            return lambda *_: pd.NaT
        try:
            loaded = super().find_class(module, name)
        except (ImportError, AttributeError):
            return _without_pytz(name) if module == "pytz" else stub_class(module, name)
        return (isinstance(loaded, type) and old_class_of(loaded)) or loaded


def _without_pytz(name: str) -> object:
    if name == "_UTC":
        return lambda: dt.timezone.utc
    if name == "FixedOffset":
        return lambda minutes: dt.timezone(dt.timedelta(minutes=minutes))
    return lambda zone, *_: ZoneInfo(zone)


class _Converter:
    def __init__(self, builders: Builders) -> None:
        self._builders = builders
        self._done: dict[int, object] = {}

    def convert(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(self.convert(item) for item in value)
        if type(value) is dict:
            return {key: self.convert(item) for key, item in value.items()}
        if not isinstance(value, Stub | Old):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = self._built(value)
        return self._done[id(value)]

    def _built(self, value: Stub | Old) -> object:
        if isinstance(value, Old):
            built = self._done[id(value)] = type(value)()  # an attribute may refer back to it
            built.update(self.convert(dict(value)))
            return self._builders[value.kind](**built) if value.kind in self._builders else built
        if value.name != "restore_namespace":
            return frames.read(value)
        entries = {name: Frozen(*saved) for name, saved in value.args[0].items()}
        return self._builders.get("Namespace", dict)(entries)
