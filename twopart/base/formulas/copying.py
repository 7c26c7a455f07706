"""Private copies of the objects that a formula names, so that later edits do not reach a model.

Arrays, frames, containers, and the user's own functions and instances are copied; a function with
the globals, closure and defaults that it reads. Modules, classes and other libraries' objects are
shared, and `Checksum` notices when a change in one of those alters a term.
"""

from __future__ import annotations

import copy
import dis
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, SimpleNamespace
from typing import TypeVar, cast

import numpy as np
import pandas as pd

from twopart.base.data.frames import COPY_ON_WRITE
from twopart.base.saving.functions import is_library

T = TypeVar("T")
_SCALARS = (int, float, str, bytes, np.number, type(None))
# A function that calls one of these is shared, since its code does not show which globals it reads.
_READ_ANY_GLOBAL = ("globals", "eval", "exec", "query")
_MODULE_NAMES = ("__builtins__", "__name__", "__package__", "__file__", "__spec__")


class _Globals(dict[str, object]):
    """Copied globals. A name that only a string mentions, as in a formula, comes from `live`."""

    def __init__(self, live: dict[str, object]) -> None:
        super().__init__({name: live[name] for name in _MODULE_NAMES if name in live})
        self.live = live

    def __missing__(self, name: str) -> object:
        return self.live[name]


class Copier:
    """Copies objects. One that is reached twice, or that refers to itself, is copied once."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[object, object]] = {}  # holds the original: no id is reused
        self._globals: dict[int, _Globals] = {}

    def copy(self, value: T) -> T:
        """A copy of `value`, or the value itself if it is of a kind that is shared."""
        if isinstance(value, _SCALARS):
            return value
        if id(value) not in self._copies:
            self._remember(value, self._new_copy(value))
        return cast(T, self._copies[id(value)][1])

    def _remember(self, original: object, copied: T) -> T:
        self._copies[id(original)] = (original, copied)
        return copied

    def _new_copy(self, value: object) -> object:
        if isinstance(value, pd.DataFrame | pd.Series):
            return value.copy(deep=not COPY_ON_WRITE)
        if type(value) is np.ndarray:
            return value.copy(order="K")
        if type(value) is tuple:
            return tuple(map(self.copy, value))
        if type(value) is partial:
            return partial(
                self.copy(value.func), *self.copy(value.args), **self.copy(value.keywords)
            )
        if isinstance(value, FunctionType):
            return self._function(value)
        if hasattr(value, "cache_info") and isinstance(
            inner := getattr(value, "__wrapped__", None), FunctionType
        ):
            # A cache would answer for the old values with the old globals, and for others not.
            is_recursive = inner.__name__ in (*inner.__code__.co_names, *inner.__code__.co_freevars)
            return value if is_recursive or is_library(inner.__globals__) else self.copy(inner)
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if isinstance(value, BuiltinMethodType):  # such as the `get` of a dict
            owner = self.copy(value.__self__)
            return value if owner is value.__self__ else getattr(owner, value.__name__)
        if isinstance(value, dict | list | set | SimpleNamespace) or _is_users_instance(value):
            return self._container(value)
        return value

    def _container(self, original: object) -> object:
        try:
            copied = self._remember(original, copy.copy(original))
            if copied is original:  # such as the member of an Enum
                return original
            if isinstance(copied, dict):
                for key, item in list(copied.items()):
                    copied[key] = self.copy(item)
            elif isinstance(copied, list):
                copied[:] = map(self.copy, copied)
            attributes = getattr(copied, "__dict__", {})
            attributes.update({name: self.copy(item) for name, item in attributes.items()})
        except Exception:  # the user's class refuses to be copied, so it is shared
            return original
        return copied

    def _function(self, original: FunctionType) -> FunctionType:
        live = original.__globals__
        if is_library(live):
            return original
        instructions = list(_instructions(original.__code__))
        if any(i.opcode in dis.hasname and i.argval in _READ_ANY_GLOBAL for i in instructions):
            return original
        names = {i.argval for i in instructions if i.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        namespace = self._globals.setdefault(id(live), _Globals(live))
        cells = original.__closure__ or ()
        new_cells = [cell for cell in cells if id(cell) not in self._copies]
        for cell in new_cells:
            self._remember(cell, CellType())
        closure = tuple(map(self.copy, cells))
        copied = FunctionType(original.__code__, namespace, original.__name__, None, closure)
        self._remember(original, copied)
        for cell in new_cells:
            with suppress(ValueError):  # the variable has no value yet
                self.copy(cell).cell_contents = self.copy(cell.cell_contents)
        namespace.update({name: self.copy(live[name]) for name in names if name in live})
        for name in ("__defaults__", "__kwdefaults__", "__dict__", "__qualname__", "__module__"):
            setattr(copied, name, self.copy(getattr(original, name)))
        return copied


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function, and of the functions defined inside it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_users_instance(value: object) -> bool:
    """One with a finalizer is left out, since its copy would close what the two share."""
    module = sys.modules.get(type(value).__module__)
    return not (module is None or is_library(vars(module)) or hasattr(type(value), "__del__"))
