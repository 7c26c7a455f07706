"""The families of part two, by the names that ``family=`` takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal, get_args

from twopart.base.estimation.family import Family
from twopart.base.exceptions import check_choice
from twopart.families import glm, normal, truncated_counts

FamilyName = Literal[
    "nls",
    "lognormal",
    "gamma",
    "poisson",
    "inverse_gaussian",
    "linear",
    "truncated_poisson",
    "truncated_negbin",
    "truncated_normal",
]
_MODULES = (glm, truncated_counts, normal)  # importing one defines its families


def _named(kinds: Sequence[type[Family]]) -> Iterator[type[Family]]:
    for kind in kinds:
        if vars(kind).get("name"):
            yield kind
        yield from _named(kind.__subclasses__())


def families() -> dict[str, Family]:
    """An instance of every subclass of `Family` that has a `name` of its own."""
    by_name = {kind.name: kind() for kind in _named(Family.__subclasses__())}
    return {name: by_name[name] for name in (*get_args(FamilyName), *by_name)}


def quasi_families() -> list[FamilyName]:
    """The built-in families that need only the mean to be right."""
    by_name = families()
    return [name for name in get_args(FamilyName) if by_name[name].quasi]


def check_family(name: str) -> Family:
    """The family of this name. An unknown one is refused."""
    known = families()
    check_choice("family", name, list(known))
    return known[name]
