"""The rows that a model is fitted on, and the columns and groups that a user names in them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from twopart.base.data.conditions import query, warn_if_always_true
from twopart.base.data.frames import (
    COPY_ON_WRITE,
    aligned,
    categories_of,
    frame_of,
    get_column,
    has_column,
    in_order,
    is_missing,
    normalize,
)
from twopart.base.data.groups import Groups, column_specs
from twopart.base.data.ids import check_ids
from twopart.base.data.limits import check_by
from twopart.base.data.stata_sas import as_expected_by
from twopart.base.data.survey import Survey
from twopart.base.exceptions import (
    DataError,
    DataRemovedError,
    MissingDataError,
    describe_rows,
)
from twopart.base.types import Array, Column, Columns, Condition, Label, is_single

T = TypeVar("T")


@dataclass(frozen=True)
class Census:
    """A sample's counts and notes, which are kept when its rows are removed."""

    nobs: int
    weighted: bool
    dropped: dict[str, int]
    notes: tuple[str, ...] = ()
    surveyed: bool = False
    repeated: bool = False
    partitioned: bool = False  # the rows were those of a Dask frame

    def removed_error(self) -> DataRemovedError:
        """The error for whatever needs the rows."""
        if self.partitioned:
            return DataRemovedError(
                "This needs the estimation sample in memory, and the model was built on a Dask "
                "data frame. Build it on a pandas frame, such as data.sample(frac=0.01).compute(). "
                "If these results were saved, fitting again on Dask restores their passes."
            )
        return DataRemovedError(
            "This needs the estimation sample, which remove_data() discarded. Compute it "
            "before removing the data, or pass new rows to predict() or get_prediction()."
        )


@dataclass(frozen=True)
class Sample:
    """The rows that a model is fitted on.

    `frame` has the model's columns, normalised, under the user's row labels, and `positions` says
    where its rows stand in `source`. `weights` sum to `nobs`. `dropped` gives the reason for each
    row that was lost. In a bootstrap replicate `draws` counts how often each row was drawn, and
    is already part of `weights`. `context` gives the positions of the rows that the user's
    functions and conditions see, if those are more than the sample: the whole of a panel.
    `notes` tell the summary how the data were read.

    `weighted` says that there are sampling weights, which were `scale` times `weights` as given.
    `frequencies` count the identical rows that each stands for, and are part of `weights` too.
    `dropped_frequencies` count the same for the rows of `dropped`.
    Where whole `blocks` of rows are repeated, as a panel's entities are, each copy is a cluster.
    """

    source: pd.DataFrame
    positions: Array
    frame: pd.DataFrame
    weights: Array
    weighted: bool
    dropped: pd.Series
    draws: Array | None = None
    context: Array | None = None
    notes: tuple[str, ...] = ()
    scale: float | None = None
    frequencies: Array | None = None
    blocks: Groups | None = None
    survey: Survey | None = None
    dropped_frequencies: Array | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def nobs(self) -> int:
        return len(self) if self.frequencies is None else int(self.frequencies.sum())

    def count(self, mask: Array) -> int:
        """How many observations the rows of `mask` stand for."""
        return int(mask.sum() if self.frequencies is None else self.frequencies[mask].sum())

    @property
    def index(self) -> pd.Index:
        return self.frame.index

    @property
    def is_part(self) -> bool:
        """Whether this is one partition of a larger sample, which has been checked as a whole."""
        return False

    @property
    def is_whole(self) -> bool:
        """False if these rows are only a pilot sample of partitioned data."""
        return True

    def total(self, task: Callable[[Sample], T]) -> T:
        """The sum of `task` over the partitions of the rows, as in `Problem.total`."""
        return task(self)

    @property
    def outline(self) -> pd.DataFrame:
        """Rows that show every level and each column's range in the whole sample."""
        return self.frame

    def centres(self, names: Sequence[Label], at: str, groups: Groups) -> dict[Label, Array]:
        """For each column, the weighted "mean" or "median" of each row's group."""
        return {n: groups.centres(self.frame[n].to_numpy(float), at, self.weights) for n in names}

    def census(self) -> Census:
        counts = self.dropped.value_counts()
        if self.dropped_frequencies is not None:
            counts = pd.Series(self.dropped_frequencies).groupby(self.dropped.to_numpy()).sum()
            counts = counts[counts > 0].sort_values(ascending=False, kind="stable")
        dropped = {why: int(count) for why, count in counts.items()}
        kinds = self.survey is not None, self.frequencies is not None
        return Census(self.nobs, self.weighted, dropped, self.notes, *kinds)

    def apply(self, function: Callable[[pd.DataFrame], Column]) -> pd.Series | Label:
        """A user's function of a private frame with all their columns, for the sample's rows."""
        seen = self.positions if self.context is None else self.context
        whole = len(seen) == len(self.source) and in_order(seen)
        rows = self.source if whole else self.source.iloc[seen]
        columns = {name: rows.iloc[:, j] for j, name in enumerate(rows.columns)}
        if self.context is None:
            columns.update(self.frame.items())
        else:
            columns.update(
                {name: normalize(columns[name]) for name in self.frame if name in columns}
            )
        frame = as_expected_by(function, frame_of(columns, rows.index), self.source)
        value = function(frame if COPY_ON_WRITE else frame.copy())
        if is_single(value):
            return value
        given = (
            np.arange(len(self)) if self.context is None else np.searchsorted(seen, self.positions)
        )
        return aligned(value, "function", frame_of({}, rows.index), given)

    def column(self, spec: Column, role: str) -> pd.Series:
        """A column name, Series, array or function of the frame, for the rows of the sample.

        A Series is matched by label, unless the data came without labels. An array is as long as
        the data or as the sample.
        """
        if callable(spec):
            spec = self.apply(spec)
        if is_single(spec):
            if spec in self.frame.columns:
                return self.frame[spec]
            return normalize(
                get_column(self.source, spec, f"The {role} column").iloc[self.positions]
            )
        return normalize(aligned(spec, role, self.source, self.positions))

    def everywhere(self, spec: Column | Groups, role: str) -> pd.Series:
        """`column` for all the rows of `source`, and missing in those that it does not reach."""
        source = self.source
        if isinstance(spec, Groups):
            if has_column(source, spec.name):
                column = get_column(source, spec.name)
                codes, labels = pd.factorize(column.iloc[self.positions])
                if codes.min() >= 0 and spec.matches(Groups("", codes, list(labels))):
                    return column
            spec = pd.Series(spec.codes, self.index, name=spec.name)
        elif callable(spec):
            spec = spec(as_expected_by(spec, source.copy(), source))
        if is_single(spec):
            return get_column(source, spec, f"The {role} column")
        try:
            return aligned(spec, role, source, np.arange(len(source)))
        except DataError:
            values = self.column(spec, role).set_axis(self.positions)
        if isinstance(spec, pd.Series) and spec.index.is_unique and source.index.is_unique:
            return spec.reindex(source.index).rename(values.name)
        return values.reindex(range(len(source))).set_axis(source.index)

    def complete(self, spec: Column, role: str) -> pd.Series:
        """`column`, which must have a value in every row."""
        column = self.column(spec, role)
        if (gaps := is_missing(column)).any():
            raise MissingDataError(
                f"The {role} column {column.name!r} is missing in {describe_rows(self.index, gaps)}"
                ". Fill it in, or leave those rows out of the data before building the model.",
                rows=self.index[gaps],
            )
        return column

    def groups(self, spec: Columns, role: str) -> Groups:
        """The partition by one column, or by the cells of several."""
        first, *others = (self._groups(part, role) for part in column_specs(spec))
        for other in others:
            first = first.crossed(other)
            check_by(role, first.name, first.labels, len(self))
        return first

    def _groups(self, spec: Column, role: str) -> Groups:
        if isinstance(spec, Groups):
            return spec
        column = self.complete(spec, role)
        codes, labels = categories_of(column)
        check_by(role, str(column.name), labels, len(self))
        check_ids(column.name, labels, role)
        return Groups(str(column.name), codes, labels)

    def mask(self, where: Condition | None, role: str = "where") -> Array:
        """The rows picked by a query string, boolean column, Series, array or function."""
        if where is None:
            return np.ones(len(self), dtype=bool)
        if isinstance(where, str) and where not in self.source.columns:
            where = self.apply(partial(query, condition=where, role=role, source=self.source))
            column = self.complete(where, role)
        else:
            column = self.complete(where, role)
            warn_if_always_true(column, self.source, role)
        mask = _as_mask(column, role)
        if not mask.any() and not self.is_part:
            raise DataError(f"{role}= picks no row of the sample. Widen the condition.")
        return mask

    def resampled(self, draws: Array) -> Sample:
        """The sample in which each row counts `draws` times."""
        return replace(self.weighted_by(self.weights * draws), weighted=True, draws=draws)

    def weighted_by(self, weights: Array) -> Sample:
        """The sample with other weights, which are on the scale of its own."""
        mean = float(weights.sum() / self.nobs)
        scale = self.scale if self.weighted or self.scale else 1.0
        return replace(self, weights=weights / mean, scale=scale and scale * mean)


def _as_mask(column: pd.Series, role: str) -> Array:
    if column.dtype.kind not in "biuf" or not column.isin([0, 1]).all():
        raise DataError(
            f"{role}= must be True or False in every row, and {column.name!r} is not. "
            "Give a condition, such as df['age'] >= 21."
        )
    return column.to_numpy(bool)
