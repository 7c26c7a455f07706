"""Limits beyond which a request is taken for a mistake, since it would run for hours."""

from __future__ import annotations

import math
from collections.abc import Sequence, Sized
from numbers import Real

import numpy as np

from twopart.base.exceptions import SpecificationError

MOST_REPS = 100_000
MOST_FOLDS = 10_000
MOST_GROUPS = 5_000
MOST_POINTS = 2_000


def check_by(role: str, name: str, labels: Sequence[object], rows: int | None) -> None:
    """Refuse a `by=` that has too many groups or is continuous. Other roles have no limit.

    A column counts as continuous if it has few rows per value. Whole numbers get more room than
    fractions, since they are often ids. `rows` is None for some of the rows of a Dask frame.
    """
    if role != "by":
        return
    count = len(labels)
    numbers = [float(label) for label in labels[: MOST_GROUPS + 1] if isinstance(label, Real)]
    if numbers:
        whole = all(number.is_integer() for number in numbers)
        bounds = (2_000, MOST_GROUPS) if whole else (100, 1_000)
        limit = bounds[1] if rows is None else int(np.clip(rows // 5, *bounds))
        if count > limit and rows is None:
            raise SpecificationError(
                f"by={name!r} looks continuous: it has over {limit:,} values. Cut it into bands at "
                f"points of your choice, as with by=lambda d: pd.cut(d[{name!r}], [0, 10, 20])."
            )
        if count > limit:
            raise SpecificationError(
                f"by={name!r} looks continuous: it has {count:,} values in {rows:,} rows, and the "
                f"limit for such a column is {limit:,} groups. Cut it into bands, as with "
                f"by=pd.qcut(data[{name!r}], 5, duplicates='drop'). If the values are ids, pass "
                f"them as strings, which may form {MOST_GROUPS:,} groups."
            )
    if count > MOST_GROUPS:
        raise SpecificationError(
            f"by={name!r} makes {count:,} groups, and the limit is {MOST_GROUPS:,}. Merge them, "
            "or use a coarser column."
        )


def check_grid(name: str, *axes: object) -> None:
    """Refuse too many combinations of the values on `axes`. Each costs a pass over the rows."""
    lists = [axis for axis in axes if isinstance(axis, Sized) and not isinstance(axis, str)]
    points = math.prod(axis.size if isinstance(axis, np.ndarray) else len(axis) for axis in lists)
    if points > MOST_POINTS:
        raise SpecificationError(
            f"{name}= asks for {points:,} points, and the limit is {MOST_POINTS:,}. Use a coarser "
            "grid, such as np.linspace(low, high, 25)."
        )
