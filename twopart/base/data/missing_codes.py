"""Survey codes for "refused" and "don't know" that were left in an outcome."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.exceptions import SpecificationWarning, describe_rows, is_among_some_rows, warn
from twopart.base.types import Array

_CODES = sorted(
    {
        *(int(digit * width) for digit in "789" for width in range(2, 10)),
        *(int("5" * width) for width in range(3, 7)),
        *(10**width - short for width in range(2, 10) for short in (2, 3, 4)),
        *(99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
    }
)
_NEAR = 0.85  # of a code: a real value above this is its neighbour
_TAIL = 0.02  # the share of the positive values that may be neighbours


def is_coded(values: Array) -> Array:
    """Whether each value is a usual missing-value code, compared in single precision.

    Files often store single precision, in which 99.9 is not exact.
    """
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(_CODES, dtype=np.float32))


@dataclass(frozen=True)
class CodeCounts:
    """How often each code occurs. Those of several sets of rows add up.

    `above` counts the `real` positive values that are each code's neighbours.
    """

    counts: Counter[float]
    above: Array
    real: int
    largest: float

    @classmethod
    def of(cls, values: Array) -> CodeCounts:
        positive = values[values > 0]
        coded = is_coded(positive)
        real = positive[~coded]
        floors = _NEAR * np.array(_CODES)
        bands = np.bincount(np.searchsorted(floors, real), minlength=len(floors) + 1)
        above = len(real) - np.cumsum(bands)[:-1]
        return cls(Counter(positive[coded].tolist()), above, len(real), real.max(initial=0.0))

    def __add__(self, other: CodeCounts) -> CodeCounts:
        sums = self.counts + other.counts, self.above + other.above, self.real + other.real
        return CodeCounts(*sums, max(self.largest, other.largest))

    def codes(self) -> list[float]:
        codes = []
        for code, count in sorted(self.counts.items()) if self.real else ():
            neighbours = self.above[np.abs(np.array(_CODES) - code).argmin()]
            heap = count >= 3 and neighbours <= min(count / 2, _TAIL * self.real)
            if heap or (self.real >= 30 and code > 3 * self.largest):
                codes.append(float(code))
        return codes


def missing_value_codes(values: Array) -> list[float]:
    """The values, such as 77, 99 or 999, that look like codes and lie apart from the real ones."""
    return CodeCounts.of(values).codes() if is_coded(values[values > 0]).any() else []


def warn_of_missing_codes(values: Array, name: Hashable, index: pd.Index) -> None:
    """Warn of `missing_value_codes` in the outcome `name`, whose rows are labelled by `index`.

    It does nothing on a part of the data, where a code cannot be told from a real value.
    """
    if not is_among_some_rows():
        with np.errstate(invalid="ignore"):
            warn_of_codes(missing_value_codes(np.asarray(values, dtype=float)), values, name, index)


def warn_of_codes(codes: list[float], values: Array, name: Hashable, index: pd.Index) -> None:
    if not codes:
        return
    rows = np.isin(values, codes)
    shown = ", ".join(str(int(code)) if code.is_integer() else repr(code) for code in codes)
    warn(
        f"The outcome {name!r} is {shown} in {describe_rows(index, rows)}, far from its other "
        "values. Surveys use such codes for 'refused', 'don't know', 'none' or 'this or more', and "
        "here they are fitted as real values. If they are codes, follow the codebook, as with "
        f".replace([{shown}], np.nan).",
        SpecificationWarning,
    )
