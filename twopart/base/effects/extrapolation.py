"""Notes on predictions that set a column outside its range in the sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from twopart.base.data.sample import Sample
from twopart.base.design.design import Design
from twopart.base.exceptions import ExtrapolationWarning, warn
from twopart.base.types import Array, Label

Range = tuple[Label, float, float]  # a column, and its lowest and highest value
_NOTED_SHARE = 0.05  # of the changed rows; any rise in a price takes the highest few outside
_WARNED_SHARE = 0.5
_WARNED_DISTANCE = 0.1  # their mean distance from the range, over its width


def _ranges(
    designs: Sequence[Design], frame: pd.DataFrame, names: Iterable[Label]
) -> Iterator[Range]:
    """The range of each numeric column that has a coefficient. An offset's is not estimated."""
    for name in names:
        estimated = any(design.holding([name]) for design in designs)
        if estimated and name in frame and frame[name].dtype.kind in "iuf":
            low, high = frame[name].min(), frame[name].max()
            if low < high:
                yield name, float(low), float(high)


def grid_notes(
    designs: Sequence[Design], frame: pd.DataFrame, grid: Mapping[Label, Sequence[object]]
) -> list[str]:
    """Name the columns for which the user lists a value outside the range."""
    notes = []
    for name, low, high in _ranges(designs, frame, grid):
        numbers = pd.to_numeric(pd.Series(grid[name]), errors="coerce")
        if ((numbers < low) | (numbers > high)).any():
            notes.append(f"Some values of {name} lie outside those seen ({low:g} to {high:g}).")
    return notes


def _excess(
    ranges: Sequence[Range], after: pd.DataFrame, sample: Sample
) -> dict[Label, tuple[Array, list[float]]]:
    """For each column, sums over the changed rows, and their lowest and highest new value.

    The sums are of the weights, of those outside the range, and of the distances from it.
    """
    excess = {}
    for name, low, high in ranges:
        old, new = (frame[name].to_numpy(float) for frame in (sample.frame, after))
        changed = (new != old) & np.isfinite(new + old)
        new = new[changed]
        distance = np.abs(new - new.clip(low, high)) / (high - low)
        sums = np.array([np.ones(len(new)), distance > 1e-6, distance]) @ sample.weights[changed]
        excess[name] = sums, [new.min(), new.max()] if len(new) else []
    return excess


def change_notes(
    designs: Sequence[Design],
    sample: Sample,
    moved: Iterable[Label],
    after: pd.DataFrame,
    change: Callable[[Sample], pd.DataFrame] | None = None,
) -> list[str]:
    """Name the columns that a change takes outside their range, and warn if it goes far.

    `after` is the sample's frame after the change, and `change` gives the same for a partition of
    a Dask frame. A replicate or a partition is not checked again.
    """
    if sample.draws is not None or sample.is_part:
        return []
    ranges = list(_ranges(designs, sample.frame, moved))
    excess = _excess(ranges, after, sample)
    if change is not None and not sample.is_whole and any(sums[1] for sums, _ in excess.values()):
        excess = sample.total(lambda part: _excess(ranges, change(part), part))
    notes = []
    for name, low, high in ranges:
        (weight, outside, distance), new = excess[name]
        most = outside > _WARNED_SHARE * weight
        far = most or distance > _WARNED_DISTANCE * weight
        if far or outside > _NOTED_SHARE * weight:
            notes.append(
                f"{'Most' if most else 'Some'} new values of {name} lie outside the observed range "
                f"({low:.4g} to {high:.4g}; the new ones run from {min(new):.4g} to "
                f"{max(new):.4g}). Predictions there rest on the model's functional form alone."
            )
        if far:
            warn(notes[-1], ExtrapolationWarning)
    return notes
