"""Survey codes for "refused" and "don't know" that were left in an outcome."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from twopart.base.exceptions import SpecificationWarning, describe_rows, warn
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


def heaped_codes(values: Array) -> list[float]:
    """The values such as 77, 99 or 999 that stand in a heap, detached from the real ones."""
    positive = values[values > 0]
    # Files often store single precision, in which 99.9 is not exact.
    coded = np.isin(positive.astype(np.float32), np.array(_CODES, dtype=np.float32))
    real = positive[~coded]
    if not len(real):
        return []
    found = []
    for code, count in zip(*np.unique(positive[coded], return_counts=True), strict=True):
        neighbours = np.count_nonzero(real > _NEAR * code)
        heap = count >= 3 and neighbours <= min(count / 2, _TAIL * len(real))
        remote = len(real) >= 30 and code > 3 * real.max()
        if heap or remote:
            found.append(float(code))
    return found


def warn_of_heaps(values: Array, name: Hashable, index: pd.Index) -> None:
    """Warn of `heaped_codes` in the outcome `name`, whose rows are labelled by `index`."""
    with np.errstate(over="ignore", invalid="ignore"):
        codes = heaped_codes(np.asarray(values, dtype=float))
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
