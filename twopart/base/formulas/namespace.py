"""The modules, constants and functions that a formula uses, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

from twopart.base.saving.functions import Frozen, freeze, thaw
from twopart.base.saving.privacy import RowFinder
from twopart.base.saving.scalars import UnstorableError


class Namespace(dict[Any, Any]):
    """Names and their objects. The user's own functions are saved by value.

    Byte code is tied to the version of Python. An entry that cannot be restored becomes
    `Unavailable`, so that the results still open and only the formula's evaluation fails.
    `sealed` is what is saved of an entry that has been searched for rows, whatever it holds later.
    """

    def __init__(self, entries: Mapping[Any, Any] | None = None, /, **named: object) -> None:
        super().__init__(entries or {}, **named)
        self.sealed: dict[Hashable, Frozen] = {}

    @property
    def withheld(self) -> list[Hashable]:
        """The entries that hold rows, and are not saved."""
        return [name for name, saved in self.sealed.items() if saved.form == "withheld"]

    def without_rows(self, finder: RowFinder) -> Namespace:
        """The same entries, of which those that hold rows will not be saved."""
        copied = Namespace(self)
        for name, value in self.items():
            with suppress(UnstorableError):  # it is for `state` to say so
                copied.sealed[name] = self.sealed.get(name) or finder.freeze(value)
        return copied

    def state(self) -> dict[str, dict[Hashable, Frozen]]:
        return {"entries": {name: self._frozen(name) for name in self}}

    @classmethod
    def from_state(cls, entries: Mapping[Hashable, Frozen]) -> Namespace:
        built = cls({name: thaw(saved) for name, saved in entries.items()})
        built.sealed = {name: saved for name, saved in entries.items() if saved.form == "withheld"}
        return built

    def _frozen(self, name: Hashable) -> Frozen:
        try:
            return self.sealed.get(name) or freeze(self[name])
        except UnstorableError as error:
            raise UnstorableError(
                f"The model uses {name!r}, which cannot be saved: {error}. Compute what it gives "
                "as a column of the data, and name that column in the formula."
            ) from None

    def __reduce__(self) -> tuple[object, ...]:
        entries = {name: tuple(vars(self._frozen(name)).values()) for name in self}
        return restore_namespace, (entries,)


def restore_namespace(entries: Mapping[Hashable, tuple[Any, ...]]) -> Namespace:
    """Rebuild a pickled `Namespace`. Pickles refer to this function by name."""
    return Namespace.from_state({name: Frozen(*saved) for name, saved in entries.items()})
