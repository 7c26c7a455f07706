"""The derivative of a formula's factor with respect to a data column."""

from __future__ import annotations

import numpy as np
import pandas as pd

from twopart.base.data.frames import with_columns
from twopart.base.exceptions import DataError, describe_rows
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.splines import Overrun
from twopart.base.types import Array, Label

_FIRST_STEP = 1e-5  # of the variable's range
_SHRINK = 20.0
_ROUNDS = 4


def factor_derivative(
    factor: Factor, frame: pd.DataFrame, variable: Label, span: tuple[float, float]
) -> Array:
    """Central differences, with a step that shrinks in the rows where the factor is curved.

    The result is (f(x + h) - f(x - h)) / (2 h), of shape (rows, factor.width). `span` is the
    variable's range in the sample. At a kink the two slopes are averaged; a jump has no slope of
    its own, so the slope beside it is used.
    """
    if factor.code is None:
        return np.ones((len(frame), 1))
    if factor.code == f"np.log({variable})" and factor.namespace.get("np") is np:
        return 1 / frame[variable].to_numpy(float)[:, None]
    factor.require_rowwise()
    widest = _FIRST_STEP * ((span[1] - span[0]) or abs(span[1]) or 1.0)
    size = np.abs(frame[variable].to_numpy(float))  # logs and roots curve sharply near zero
    step = np.where(size > 0, np.clip(1e-4 * size, 1e-4 * widest, widest), widest)
    out = np.empty((len(frame), factor.width))
    rows = np.arange(len(frame))
    part = frame
    typical = None
    previous = None
    for remaining in reversed(range(_ROUNDS + 1)):
        ahead, behind = _one_sided(factor, part, variable, step, span)
        slope = np.where(
            np.isfinite(ahead), np.where(np.isfinite(behind), (ahead + behind) / 2, ahead), behind
        )
        if typical is None:
            sample = np.abs(np.nan_to_num(slope[:: max(1, len(slope) // 1000)]))
            typical = np.array([np.median(c[c > 0]) if c.any() else 0.0 for c in sample.T])
        out[rows] = slope
        rough = ~(np.abs(ahead - behind) <= 1e-3 * (np.abs(slope) + typical)).all(axis=1)
        if not rough.any():
            return out
        if remaining:
            rows = rows[rough]
            previous = slope[rough]
            step = step[rough] / _SHRINK
            part = frame.iloc[rows]
    assert previous is not None
    exploding = np.abs(slope) > 2 * np.abs(previous) + typical
    gentler = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
    jump = exploding & (np.abs(gentler) < 1e-3 * np.abs(slope))
    out[rows] = np.where(jump, gentler, slope)
    bad = rough & ((exploding & ~jump) | ~np.isfinite(slope)).any(axis=1)
    if bad.any():
        raise DataError(
            f"The term {factor.name!r} has no finite slope in {variable!r} in "
            f"{describe_rows(part.index, bad)}. Use counterfactual() for a finite change.",
            rows=part.index[bad],
        )
    return out


def _one_sided(
    factor: Factor, frame: pd.DataFrame, variable: Label, step: Array, span: tuple[float, float]
) -> tuple[Array, Array]:
    x = frame[variable].to_numpy(float)
    here = factor.numbers(frame)
    slopes = []
    for moved in (x + step, x - step):
        overruns: list[Overrun] = []
        there = factor.numbers(with_columns(frame, {variable: moved}), overruns)
        if overruns:  # within the sample's range, a spline's slope is taken from the inside
            leaving = (np.clip(x, *span) == x) & (np.clip(moved, *span) != moved)
            moved = np.where(leaving, x, moved)
            there = np.where(leaving[:, None], here, there)
        with np.errstate(all="ignore"):
            slopes.append((there - here) / (moved - x)[:, None])
    return slopes[0], slopes[1]
