"""What a formula captured from the user's program: modules, constants and functions.

Constants are plain values. Anything else is the only pickle in a file; the arrays and frames that
it refers to are kept outside that pickle, so that they open under any pandas.
"""

from __future__ import annotations

import importlib
import io
import pickle
import sys
import sysconfig
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from types import CodeType, ModuleType
from typing import Any, Literal

import cloudpickle
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from twopart.base.exceptions import PACKAGES
from twopart.base.saving import transforms
from twopart.base.saving.scalars import UnstorableError
from twopart.base.saving.unpickling import Unpickler
from twopart.base.saving.values import is_plain

_KEPT_OUTSIDE = (np.ndarray, np.generic, ExtensionArray, pd.Index, pd.Series, pd.DataFrame)


@dataclass(frozen=True)
class Frozen:
    """A captured object as plain state.

    `content` is a module's name, the value, what a transform of patsy's learned, a pickle, or the
    reason why the object was withheld. `python` is the version that the pickle's byte code needs,
    and `tables` what it refers to.
    """

    form: Literal["module", "value", "transform", "pickle", "withheld"]
    content: Any
    python: tuple[int, int] | None = None
    tables: list[Any] = field(default_factory=list)


@dataclass(frozen=True)
class Unavailable:
    """Stands in for a saved object that this process could not restore."""

    reason: str
    saved: Frozen


def freeze(value: object) -> Frozen:
    """The state of an object. The user's own functions and classes are saved by value."""
    if isinstance(value, Unavailable):
        return value.saved
    if isinstance(value, ModuleType):
        return Frozen("module", value.__name__)
    if (learned := transforms.describe(value)) is not None:
        return Frozen("transform", learned)
    if is_plain(value):
        return Frozen("value", value)
    tables: dict[int, Any] = {}
    python = None

    def set_aside(part: object) -> int | None:
        nonlocal python
        if isinstance(part, CodeType):
            python = sys.version_info[:2]
        if not isinstance(part, _KEPT_OUTSIDE) or not is_plain(part):
            return None
        tables[id(part)] = part
        return list(tables).index(id(part))

    blob = pickled(value, set_aside)
    return Frozen("pickle", blob, python, list(tables.values()))


def thaw(saved: Frozen) -> Any:
    """The object, or `Unavailable`, so that results still open and only the formula fails."""
    if saved.form == "value":
        return saved.content
    if saved.form == "transform":
        return transforms.build(*saved.content)
    if saved.form == "withheld":
        return Unavailable(saved.content, saved)
    if saved.python not in (None, sys.version_info[:2]):
        return Unavailable("it was saved under Python {}.{}".format(*saved.python or ()), saved)
    try:
        if saved.form == "module":
            return importlib.import_module(saved.content)
        return _FunctionUnpickler(saved).load()
    except Exception as error:  # the user's code runs here
        return Unavailable(str(error), saved)


def pickled(value: object, replace: Callable[[object], object]) -> bytes:
    """Pickle by value. `replace` sees each object reached, and returns a substitute or None."""
    file = io.BytesIO()
    owner = value[0] if isinstance(value, tuple) and value else value  # a transform's class
    owner = owner.func if isinstance(owner, partial) else owner
    module = sys.modules.get(getattr(owner, "__module__", None) or "")
    by_value = _is_users(module)
    if by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file, replace).dump(value)
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise UnstorableError(str(error)) from error
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def is_library(module_globals: Mapping[str, object]) -> bool:
    """Whether the module with these globals is Python's, ours or installed, and not the user's."""
    package = str(module_globals.get("__name__")).partition(".")[0]
    path = str(module_globals.get("__file__"))
    installed = path.startswith(sysconfig.get_path("stdlib")) or "-packages" in path
    return package != "__main__" and (
        installed or package in (*PACKAGES, *sys.builtin_module_names)
    )


def _is_users(module: ModuleType | None) -> bool:
    """Whether a module is a file of the user's, which another process may not be able to import."""
    if module is None or getattr(module, "__file__", None) is None or is_library(vars(module)):
        return False
    return module.__name__ not in ("__main__", *cloudpickle.list_registry_pickle_by_value())


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, replace: Callable[[object], object]) -> None:
        self._replace = replace
        super().__init__(file, protocol=4)

    def persistent_id(self, part: object) -> object:
        return self._replace(part)


class _FunctionUnpickler(Unpickler):
    def __init__(self, saved: Frozen) -> None:
        self._tables = saved.tables
        super().__init__(io.BytesIO(saved.content))

    def persistent_load(self, number: int) -> object:
        return self._tables[number]
