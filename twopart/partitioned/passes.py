"""Passes over a Dask data frame, on whatever scheduler is current."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import pandas as pd

from twopart.base.exceptions import DataError
from twopart.partitioned.pieces import Sums, added

if TYPE_CHECKING:
    from dask.dataframe import DataFrame

T = TypeVar("T")
_FAN = 8  # how many sums one task adds


def is_partitioned(data: object) -> bool:
    """Whether `data` is a Dask data frame. It does not import Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def _on_partition(task: Callable[[pd.DataFrame], T], number: int, frame: pd.DataFrame) -> T:
    try:
        return task(frame)
    except DataError as error:
        raise type(error)(
            f"{error} These are the rows of partition {number}; others may have more."
        ) from None


class Passes:
    """The partitions of a frame, which are read again in each pass. `count` counts the passes."""

    def __init__(self, data: DataFrame) -> None:
        self.partitions = data.to_delayed()
        self.count = 0

    def _tasks(self, task: Callable[[pd.DataFrame], object]) -> list[object]:
        from dask.delayed import delayed

        self.count += 1
        shared = delayed(partial(_on_partition, task), pure=False)
        return [shared(number, part) for number, part in enumerate(self.partitions)]

    def each(self, task: Callable[[pd.DataFrame], T]) -> list[T]:
        from dask.base import compute

        return list(compute(*self._tasks(task)))

    def total(self, task: Callable[[pd.DataFrame], Sums]) -> Sums:
        """The sum over the partitions, in an order that no scheduler changes."""
        from dask.base import compute
        from dask.delayed import delayed

        level = self._tasks(task)
        while len(level) > 1:
            level = [delayed(added)(*level[j : j + _FAN]) for j in range(0, len(level), _FAN)]
        return compute(level[0])[0]
