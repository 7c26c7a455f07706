"""Our records as plain state. Type hints say which class stands where, so files name none.

A record is a dataclass or a NamedTuple, whose fields are saved, or a class with a method `state()`
that returns the keywords of its classmethod `from_state`. Where a hint admits several records (a
union, or a base class and those that inherit from it) the file gives its kind. `names.KINDS` lists
ours, and the kind of any other class is its name in words.

Files depend on those kinds and on the names of fields, and on nothing else. A new field needs a
default, which is what older files get, and a renamed one an entry in `names.FIELDS`.
"""

from __future__ import annotations

import dataclasses
import inspect
import itertools
import operator
import re
import types
import typing
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from twopart.base.saving.names import KINDS, renamed_fields
from twopart.base.saving.values import State, from_later_release

T = TypeVar("T")
Hint = Any


def flatten(value: object, hint: Hint) -> Any:
    """`value` with a `State` for each record in it. A record that is shared gives one `State`."""
    done: dict[int, tuple[State, object]] = {}  # holds each record, so no id is reused

    def visit(value: Any, hint: Hint) -> Any:
        if isinstance(value, Mapping) and {Mapping, dict}.intersection(_classes(hint)):
            value = dict(value)
        kind = type(value)
        if not _is_record(kind) or not _classes(hint):
            return _map_items(visit, value, hint)
        name = None if _classes(hint) == [kind] else _saved_as(kind)
        if _record_for(name, hint) is not kind:
            raise TypeError(
                f"A {kind.__name__} cannot be saved where the hint is {hint}. Name it or a base "
                "class in the hint, and see that no other class there has its name."
            )
        if id(value) not in done:
            hints = _field_hints(kind)
            saved = {new: old for old, new in renamed_fields(kind).items()}
            fields = {
                saved.get(key, key): visit(field, hints[key])
                for key, field in _fields(value).items()
            }
            done[id(value)] = (State(name, fields), value)
        return done[id(value)][0]

    return visit(value, hint)


def build(state: object, hint: type[T]) -> T:
    """The records that `flatten` was given."""
    done: dict[int, object] = {}

    def visit(value: Any, hint: Hint) -> Any:
        if not isinstance(value, State):
            return _map_items(visit, value, hint)
        if id(value) not in done:
            kind = _record_for(value.kind, hint)
            if kind is None:
                raise from_later_release(f"a record of the kind {value.kind!r}")
            hints = _field_hints(kind)
            renamed = renamed_fields(kind)
            saved = {renamed.get(key, key): field for key, field in value.fields.items()}
            if unknown := saved.keys() - hints.keys():
                raise from_later_release(f"the field {min(unknown)!r}")
            fields = {key: visit(field, hints[key]) for key, field in saved.items()}
            done[id(value)] = getattr(kind, "from_state", kind)(**fields)
        return done[id(value)]

    return visit(state, hint)


def changed(value: Any, kind: type[T], change: Callable[[T], T]) -> Any:
    """`value` with `change` applied to each `kind` in it. What holds none is not copied."""
    done: dict[int, object] = {}

    def visit(value: Any, _: Hint = Any) -> Any:
        if id(value) in done:
            return done[id(value)]
        if isinstance(value, kind):
            done[id(value)] = change(value)
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            old = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
            new = visit(old)
            done[id(value)] = value if new is old else dataclasses.replace(value, **new)
        else:
            new = _map_items(visit, value, Any)
            same = new is value or all(map(operator.is_, _items(new), _items(value)))
            return value if same else new
        return done[id(value)]

    return visit(value)


def find(value: object, kind: type[T]) -> list[T]:
    """Each `kind` in the fields of a dataclass, at any depth."""
    matches: list[T] = []

    def note(item: T) -> T:
        matches.append(item)
        return item

    changed(value, kind, note)
    return matches


def _items(container: Any) -> Iterable[object]:
    return container.values() if isinstance(container, Mapping) else container


def _is_record(kind: type) -> bool:
    named_tuple = issubclass(kind, tuple) and bool(getattr(kind, "__annotations__", None))
    return hasattr(kind, "from_state") or dataclasses.is_dataclass(kind) or named_tuple


def _fields(record: Any) -> Mapping[str, object]:
    if hasattr(record, "from_state"):
        return record.state()
    return {name: getattr(record, name) for name in _field_hints(type(record))}


def _field_hints(kind: type) -> dict[str, Hint]:
    maker = getattr(kind, "from_state", kind)
    hints = typing.get_type_hints(maker)
    return {name: hints.get(name, Any) for name in inspect.signature(maker).parameters}


def _options(hint: Hint) -> list[Hint]:
    if isinstance(hint, TypeVar):
        return _options(hint.__bound__ or Any)
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        return [option for member in typing.get_args(hint) for option in _options(member)]
    return [hint]


def _classes(hint: Hint) -> list[type]:
    origins: list[Hint] = [typing.get_origin(option) or option for option in _options(hint)]
    vague = (object, Any, Hashable, types.NoneType)
    return [kind for kind in origins if isinstance(kind, type) and kind not in vague]


def _saved_as(kind: type) -> str:
    listed = (name for name, class_name in KINDS.items() if class_name == kind.__name__)
    return next(listed, re.sub(r"(?<=.)([A-Z])", r" \1", kind.__name__).lower())


def _record_for(name: str | None, hint: Hint) -> type | None:
    """The record of this kind that `hint` admits; without a kind, the first that it names."""
    if name is None:
        return next(filter(_is_record, _classes(hint)), None)
    records = filter(_is_record, _with_heirs(_classes(hint)))
    matches = {k for k in records if k.__name__ == KINDS.get(name) or _saved_as(k) == name}
    return matches.pop() if len(matches) == 1 else None


def _with_heirs(kinds: Iterable[type]) -> Iterable[type]:
    for kind in kinds:
        yield kind
        yield from _with_heirs(type.__subclasses__(kind))


def _map_items(visit: Callable[[Any, Hint], Any], value: Any, hint: Hint) -> Any:
    """A list, tuple or dict with `visit` applied to each item and its hint; else the value."""
    if type(value) in (dict, types.MappingProxyType):
        arguments = _arguments(dict, hint)
        return {key: visit(item, arguments[-1]) for key, item in value.items()}
    if type(value) not in (list, tuple):
        return value
    arguments = _arguments(type(value), hint)
    repeated = len(arguments) == 1 or arguments[-1] is Ellipsis
    hints = itertools.repeat(arguments[0]) if repeated else arguments
    return type(value)(visit(item, h) for item, h in zip(value, hints, strict=not repeated))


def _arguments(container: type, hint: Hint) -> Sequence[Hint]:
    for option in _options(hint):
        origin = typing.get_origin(option)
        if isinstance(origin, type) and issubclass(container, origin):
            return typing.get_args(option) or [Any]
    return [Any]
