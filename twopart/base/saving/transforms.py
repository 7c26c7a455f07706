"""What patsy's stateful transforms learned from the sample, under names that are not private."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType

import patsy

_CUBIC = {"knots": "_all_knots", "constraints": "_constraints"}
# For each transform, the attribute in which patsy keeps each thing that it learns.
_ATTRIBUTES: Mapping[str, Mapping[str, str]] = MappingProxyType(
    {
        "bs": {"knots": "_all_knots", "degree": "_degree"},
        "cr": _CUBIC,
        "cc": _CUBIC,
        "te": {"constraints": "_constraints"},
        "center": {"sum": "_sum", "count": "_count"},
        "standardize": {"count": "current_n", "mean": "current_mean", "squares": "current_M2"},
    }
)


# A transform that has seen the sample: its class, and the attributes of its instance.
Taught = tuple[type, dict[str, object]]


def _class(name: str) -> type:
    return getattr(patsy, name).__patsy_stateful_transform__


def describe(value: object) -> tuple[str, dict[str, object]] | None:
    """The name and the state of one of patsy's own transforms, or None for anything else."""
    for name, known in _ATTRIBUTES.items():
        if isinstance(value, tuple) and len(value) == 2 and value[0] is _class(name):
            return name, {key: value[1][attribute] for key, attribute in known.items()}
    return None


def build(name: str, learned: Mapping[str, object]) -> Taught:
    """The transform that was described."""
    known = {attribute: learned[key] for key, attribute in _ATTRIBUTES[name].items()}
    return _class(name), vars(_class(name)()) | known
