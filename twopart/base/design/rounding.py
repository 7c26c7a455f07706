"""How far single precision can move a design's columns.

Stata stores numbers in single precision by default, with seven digits. A column that is a
combination of others, or of absorbed effects, then differs from that combination by rounding, and
a fit would give the rounding a huge coefficient. To tell rounding from variation, each such
variable is moved to the neighbouring single-precision number, and the columns are built again.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from twopart.base.data.frames import with_columns
from twopart.base.design.design import Design, variables_of
from twopart.base.exceptions import DataError, SpecificationError, collected_warnings
from twopart.base.types import Array

_ROWS = 2000  # enough to measure the size of the rounding
_STEPS = 4.0  # in units of the last place; a few operations in single precision stay within it
_EXACT_INTEGERS = 2**24


def last_place(values: Array) -> Array | None:
    """Steps of one unit in the last place, towards the median, if `values` are single precision.

    The values decide and not their type, since files and frames often widen them. Small whole
    numbers are exact in either precision.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        single = values.astype(np.float32)
        whole = (values % 1 == 0) & (np.abs(values) <= _EXACT_INTEGERS)
    if not np.array_equal(single, values) or whole.all():
        return None
    return np.asarray(np.nextafter(single, np.median(single)) - values)


@dataclass(frozen=True, eq=False)
class Rounding:
    """The rounding in the columns of `design`, as they are built from `frame`."""

    design: Design
    frame: pd.DataFrame

    @cached_property
    def _changes(self) -> Array:
        """Rows by columns, one block of rows per variable, scaled to give root mean squares."""
        design = replace(self.design, aliases=None)
        frame = self.frame.iloc[:: len(self.frame) // _ROWS | 1]
        blocks = [np.zeros((0, len(design.names)))]
        for name in variables_of([design]):
            if name not in frame or frame[name].dtype.kind != "f":
                continue
            values = frame[name].to_numpy(float)
            if (step := last_place(values)) is None:
                continue
            # Levels, and terms that read other rows, cannot be built from the moved values.
            with suppress(DataError, SpecificationError), collected_warnings():
                moved = design.rebuild(with_columns(frame, {name: values + step}), [name])
                before = design.rebuild(frame, [name]).dense()
                change = moved.dense() - before
                # A comparison with a threshold can flip, which is no rounding of its column.
                change[np.abs(change) > 1e-3 * np.abs(before).max(axis=0)] = 0.0
                blocks.append(np.zeros((len(frame), len(design.names))))
                blocks[-1][:, design.columns_of([name])] = change
        return np.vstack(blocks) / np.sqrt(len(frame))

    def limit(self, combinations: Array) -> Array:
        """The largest root mean square that rounding gives to each column of X @ `combinations`.

        For the design matrix X (n, k), `combinations` is (k,) or (k, m).
        """
        return np.asarray(_STEPS * np.linalg.norm(self._changes @ combinations, axis=0))
