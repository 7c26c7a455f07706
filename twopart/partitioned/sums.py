"""What the partitions return, and how it is added up."""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from twopart.base.numerics.linalg import group_sums
from twopart.base.types import Array

T = TypeVar("T")


def added(*parts: T) -> T:
    """Tuples and dicts add item by item, all else by `+`. None is a partition without rows."""
    given = [part for part in parts if part is not None]
    if not given:
        return parts[0]
    if isinstance(first := given[0], dict):
        tables = cast("list[dict[object, object]]", given)
        return cast(T, {key: added(*(table[key] for table in tables)) for key in first})
    if isinstance(first, tuple):
        return cast(T, tuple(map(added, *cast("list[tuple[object, ...]]", given))))
    return functools.reduce(operator.add, given)


@dataclass(frozen=True)
class Keyed:
    """Sums for those of many groups that some rows lie in. `codes` are distinct and sorted."""

    codes: Array
    values: Array

    def __add__(self, other: Keyed) -> Keyed:
        if np.array_equal(self.codes, other.codes):
            return Keyed(self.codes, self.values + other.values)
        own = Present.of(np.concatenate([self.codes, other.codes]))
        return own.sums(np.concatenate([self.values, other.values]))

    def dense(self, count: int) -> Array:
        """A row for each of all `count` groups."""
        out = np.zeros((count, *self.values.shape[1:]))
        out[self.codes] = self.values
        return out


@dataclass(frozen=True)
class Present:
    """The groups that some rows lie in, and each row's `codes` among those."""

    groups: Array
    codes: Array

    @classmethod
    def of(cls, codes: Array) -> Present:
        present = np.bincount(codes) > 0
        return cls(np.flatnonzero(present), (np.cumsum(present) - 1)[codes])

    def __len__(self) -> int:
        return len(self.groups)

    def keyed(self, sums: Array) -> Keyed:
        return Keyed(self.groups, sums)

    def sums(self, values: Array) -> Keyed:
        return self.keyed(group_sums(values, self.codes, len(self)))
