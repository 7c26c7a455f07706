"""Notes on answers that set a column outside the range that the sample shows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from twopart.base.data.sample import Sample
from twopart.base.design.design import Design
from twopart.base.exceptions import ExtrapolationWarning, warn
from twopart.base.types import Label

_NOTED_SHARE = 0.05  # of the changed rows; any rise in a price takes the dearest few outside
_WARNED_SHARE = 0.5
_WARNED_DISTANCE = 0.1  # their mean distance from the range, over its width


def _ranges(
    designs: Sequence[Design], frame: pd.DataFrame, names: Iterable[Label]
) -> Iterator[tuple[Label, float, float]]:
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


def change_notes(
    designs: Sequence[Design], sample: Sample, moved: Iterable[Label], after: pd.DataFrame
) -> list[str]:
    """Name the columns that a change takes outside their range, and warn if it goes far.

    `after` is the sample's frame after the change. A replicate or a partition is not checked again.
    """
    if sample.draws is not None or sample.is_part:
        return []
    notes = []
    for name, low, high in _ranges(designs, sample.frame, moved):
        old, new = (frame[name].to_numpy(float) for frame in (sample.frame, after))
        changed = (new != old) & np.isfinite(new + old) & (sample.weights > 0)
        if not changed.any():
            continue
        new = new[changed]
        distance = np.abs(new - new.clip(low, high)) / (high - low)
        weights = sample.weights[changed]
        share = np.average(distance > 1e-6, weights=weights)
        far = share > _WARNED_SHARE or np.average(distance, weights=weights) > _WARNED_DISTANCE
        if far or share > _NOTED_SHARE:
            notes.append(
                f"{'Most' if share > _WARNED_SHARE else 'Some'} new values of {name} lie outside "
                f"the observed range ({low:.4g} to {high:.4g}; the new ones run from "
                f"{new.min():.4g} to {new.max():.4g}). Predictions there rest on the model's "
                "functional form alone."
            )
        if far:
            warn(notes[-1], ExtrapolationWarning)
    return notes
