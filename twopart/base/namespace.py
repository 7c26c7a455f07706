"""The modules, constants and functions that a formula uses, in a form that can be saved."""

from __future__ import annotations

import importlib
import pickle
import pickletools
import sys
import sysconfig
from types import ModuleType
from typing import Any

import cloudpickle

from twopart.base.exceptions import PACKAGES


class Unavailable:
    """Stands in for a saved object that this process could not restore."""

    def __init__(self, reason: str, saved: tuple[Any, ...]) -> None:
        self.reason = reason
        self.saved = saved


class Namespace(dict[str, Any]):
    """Names and their objects. The user's own functions are saved by value.

    Byte code is tied to the version of Python. An entry that cannot be restored becomes
    `Unavailable`, so that the results still open and only the formula's evaluation fails.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return restore_namespace, ({name: _freeze(value) for name, value in self.items()},)


def restore_namespace(frozen: dict[str, tuple[Any, ...]]) -> Namespace:
    """Rebuild a pickled `Namespace`. Saved files refer to this function by name."""
    return Namespace({name: _thaw(saved) for name, saved in frozen.items()})


def _is_users(module: ModuleType | None) -> bool:
    """Whether a module is a file of the user's, which another process may not be able to import."""
    path = getattr(module, "__file__", None)
    if module is None or path is None or module.__name__.split(".")[0] in (*PACKAGES, "__main__"):
        return False
    installed = path.startswith(sysconfig.get_path("stdlib")) or "-packages" in path
    return not installed and module.__name__ not in cloudpickle.list_registry_pickle_by_value()


def _freeze(value: Any) -> tuple[Any, ...]:
    if isinstance(value, Unavailable):
        return value.saved
    if isinstance(value, ModuleType):
        return ("module", value.__name__)
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    by_value = _is_users(module)
    if by_value:
        cloudpickle.register_pickle_by_value(module)
    try:
        blob = cloudpickle.dumps(value, protocol=4)
    finally:
        if by_value:
            cloudpickle.unregister_pickle_by_value(module)
    has_code = any(argument == "CodeType" for _, argument, _ in pickletools.genops(blob))
    return ("pickle", blob, sys.version_info[:2] if has_code else None)


def _thaw(saved: tuple[Any, ...]) -> Any:
    try:
        if saved[0] == "module":
            return importlib.import_module(saved[1])
        _, blob, python = saved
        if python is not None and python != sys.version_info[:2]:
            return Unavailable(f"it was saved under Python {python[0]}.{python[1]}", saved)
        return pickle.loads(blob)
    except (ImportError, AttributeError) as error:
        return Unavailable(str(error), saved)
