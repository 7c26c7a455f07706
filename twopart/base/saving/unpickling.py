"""Reading cloudpickle's output without changing the user's classes.

cloudpickle writes a class of the user's by value. Read back in the same process, it replaces the
methods of the original class with copies, which no longer see the program's global variables. Every
later model would then use the values that those had when the class was written.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Mapping
from functools import partial

_MARK = "__defined_by_pickle__"
_ClassState = tuple[Mapping[str, object], object]  # a class's attributes come first


class Unpickler(pickle.Unpickler):
    """Leaves a class as it is if this process defined it."""

    def find_class(self, module: str, name: str) -> object:
        loaded = super().find_class(module, name)
        if module.startswith("cloudpickle") and name == "_class_setstate":
            return partial(_define_class, loaded)
        return loaded


def _define_class(
    set_state: Callable[[type, _ClassState], object], kind: type, state: _ClassState
) -> None:
    is_defined = state[0].keys() - {_MARK} <= vars(kind).keys()  # a new class has no attributes
    if _MARK in vars(kind) or not is_defined:
        setattr(kind, _MARK, True)
        set_state(kind, state)


def load_function(pickled: bytes) -> Callable[..., object]:
    """The function that ``cloudpickle.dumps`` wrote."""
    return Unpickler(io.BytesIO(pickled)).load()
