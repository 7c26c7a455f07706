"""What the mean prediction would be if some columns of the data were different."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.data.frames import as_numbers, is_missing, normalize, suggestion, with_columns
from twopart.base.data.sample import Sample
from twopart.base.effects.derived_columns import by_notes, derived_column_notes
from twopart.base.effects.extrapolation import change_notes
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    describe_rows,
    listing,
)
from twopart.base.types import Array, Changes, Columns, Condition, Label, is_single
from twopart.base.vcov.influence import RowValues, Statistic

CONTRAST = ("change", "percent_change", "baseline", "counterfactual")


def contrast(means: Array) -> Array:
    """The rows of `CONTRAST` from the baseline and counterfactual means on the last axis."""
    before = means[..., 0]
    after = means[..., 1]
    return np.stack([after - before, 100 * (after - before) / before, before, after], axis=-1)


def check_used(names: Sequence[Label], variables: Sequence[Label]) -> None:
    """Refuse columns that the prediction does not depend on."""
    for name in names:
        if name not in variables:
            raise SpecificationError(
                f"The model does not use the column {name!r} in this prediction, so changing it "
                f"would have no effect.{suggestion(name, variables)}"
            )


def check_movable(surface: Surface, names: Iterable[Label]) -> None:
    """Refuse to change a column of an absorbed factor."""
    for name in names:
        if name in surface.absorbed:
            raise SpecificationError(
                f"{name!r} is absorbed, so it cannot be changed: its effects may be infinite, and "
                f"are not all comparable. Write C({name}) before the bar to estimate them."
            )


def changed_frame(
    sample: Sample, changes: Changes, variables: Sequence[Label], where: Condition | None = None
) -> pd.DataFrame:
    """The sample's frame after `changes`, made only in the rows that `where` picks.

    A change is a value, a Series, an array or a function of the unchanged frame.
    """
    if not isinstance(changes, Mapping):
        raise SpecificationError("The changes must be a dict, such as {'price': 10}.")
    check_used(list(changes), variables)
    rows = sample.mask(where)
    columns = {}
    for name, change in changes.items():
        old = sample.frame[name]
        value = sample.apply(change) if callable(change) else change
        if is_single(value):
            new = pd.Series(value, index=sample.index, dtype=object if value is None else None)
        else:
            new = sample.column(value, f"new {name}")
        new = normalize(new.rename(name))
        if (gaps := is_missing(new) & rows & ~is_missing(old)).any():
            raise MissingDataError(
                f"The change to {name!r} is missing in {describe_rows(sample.index, gaps)}. Give "
                "every row a value, or use where= to change only some rows.",
                rows=sample.index[gaps],
            )
        if old.dtype.kind in "biuf":
            as_numbers(new[rows], "The new value of")
        if not rows.all():
            kind = None if old.dtype.kind in "biuf" and new.dtype.kind in "biuf" else object
            mixed = np.where(rows, new.to_numpy(kind), old.to_numpy(kind))
            new = normalize(pd.Series(mixed, name=name))
        columns[name] = like(old, new)
    return with_columns(sample.frame, columns)


def like(old: pd.Series, new: pd.Series) -> pd.Series:
    """New values in the type of the column that they replace, so that expressions still work."""
    if old.dtype.kind == "b" and new.isin([0, 1]).all():
        return new.astype(bool)
    if old.dtype.kind in "iuf" and new.dtype.kind == "b":
        return new.astype(old.dtype)
    if isinstance(old.dtype, pd.CategoricalDtype):
        if isinstance(new.dtype, pd.IntervalDtype):  # pandas 2.2 does not find these among levels
            new = new.astype(object)
        if (unseen := ~new.isin(old.cat.categories) & new.notna()).any():
            raise DataError(
                f"{old.name!r} has no level {listing(new[unseen].unique())}, which is asked for in "
                f"{describe_rows(old.index, unseen)}. Use one of "
                f"{listing(old.dropna().unique(), 12)}.",
                rows=old.index[unseen],
            )
        return new.astype(old.dtype)
    return new


def where_notes(sample: Sample, where: Condition | None) -> list[str]:
    """Say how many rows a partial change reaches."""
    if where is None:
        return []
    count = f"{sample.count(sample.mask(where)):,} of {sample.nobs:,}"
    return [f"The change is made in {count} rows; the means include the unchanged rows."]


def counterfactual(
    surface: Surface, sample: Sample, changes: Changes, by: Columns, where: Condition | None
) -> Statistic:
    """The weighted means m0 and m1 of `surface` before and after `changes`.

    The results are m1 - m0, 100 (m1 - m0) / m0, m0 and m1.
    """
    check_movable(surface, changes if isinstance(changes, Mapping) else ())
    change = partial(changed_frame, changes=changes, variables=surface.variables, where=where)
    after = surface.changed(change(sample), list(changes))

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        unshifted = surface.unshifted(params)
        yield surface.rows(params, unshifted)
        yield after.rows(params, unshifted)

    groups = None if by is None else sample.groups(by, "by")
    title = f"Counterfactual for {surface.label}: a change in {', '.join(map(str, changes))}"
    derived = derived_column_notes(surface.designs, sample, list(changes), after.frame)
    notes = [*where_notes(sample, where), *surface.notes]
    notes += change_notes(surface.designs, sample, changes, after.frame, change)
    notes += derived or by_notes(surface.designs, list(changes), by, sample.frame, groups)
    return Statistic(CONTRAST, rows, sample.weights, groups, contrast, title, notes)
