"""Choosing the rows of an estimation sample, once, for every equation."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.data.conditions import query, warn_if_idle
from twopart.base.data.frames import (
    UNLABELLED,
    as_frame,
    as_numbers,
    categories_of,
    frame_of,
    get_column,
    has_column,
    is_missing,
    normalize,
)
from twopart.base.data.groups import Groups, column_specs
from twopart.base.data.ids import warn_of_split_ids
from twopart.base.data.limits import check_by
from twopart.base.data.stages import Survey, read_survey
from twopart.base.data.survey import Weighting
from twopart.base.data.transport import as_expected_by, plain_column, remember, zero_notes
from twopart.base.exceptions import DataError, MissingDataError, check_choice, describe_rows
from twopart.base.types import Array, Column, Columns, Condition, Data, Label, Missing, is_single

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


@dataclass(frozen=True)
class Census:
    """What is said of a sample that does not need its rows."""

    nobs: int
    weighted: bool
    dropped: dict[str, int]
    notes: tuple[str, ...] = ()
    surveyed: bool = False
    repeated: bool = False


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
        whole = len(seen) == len(self.source) and _in_order(seen)
        rows = self.source if whole else self.source.iloc[seen]
        columns = {name: rows.iloc[:, j] for j, name in enumerate(rows.columns)}
        if self.context is None:
            columns.update(self.frame.items())
        else:
            columns.update(
                {name: normalize(columns[name]) for name in self.frame if name in columns}
            )
        frame = as_expected_by(function, frame_of(columns, rows.index), self.source)
        value = function(frame if _COPY_ON_WRITE else frame.copy())
        if is_single(value):
            return value
        own = (
            np.arange(len(self)) if self.context is None else np.searchsorted(seen, self.positions)
        )
        return _aligned(value, "function", frame_of({}, rows.index), own)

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
        return normalize(_aligned(spec, role, self.source, self.positions))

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
            return _aligned(spec, role, source, np.arange(len(source)))
        except DataError:
            own = self.column(spec, role).set_axis(self.positions)
        if isinstance(spec, pd.Series) and spec.index.is_unique and source.index.is_unique:
            return spec.reindex(source.index).rename(own.name)
        return own.reindex(range(len(source))).set_axis(source.index)

    def complete(self, spec: Column, role: str) -> pd.Series:
        """`column`, which must have a value in every row."""
        column = self.column(spec, role)
        if (gaps := is_missing(column)).any():
            raise MissingDataError(
                f"The {role} column {column.name!r} is missing in {describe_rows(self.index, gaps)}"
                ". Fill it in, or leave those rows out of the data before building the model."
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
        warn_of_split_ids(column.name, labels, role)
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
            warn_if_idle(column, self.source, role)
        mask = _as_mask(column, role)
        if not mask.any():
            raise DataError(f"{role}= picks no row of the sample. Widen the condition.")
        return mask

    def take(self, rows: Array) -> Sample:
        """Some of the rows, in the given order. The others stay in a survey's design."""
        part = replace(
            self,
            positions=self.positions[rows],
            frame=self.frame.iloc[rows],
            frequencies=None if self.frequencies is None else self.frequencies[rows],
            blocks=self.blocks and replace(self.blocks, codes=self.blocks.codes[rows]),
            survey=self.survey and self.survey.take(rows),
        )
        return part.weighted_by(self.weights[rows])

    def resampled(self, draws: Array) -> Sample:
        """The sample in which each row counts `draws` times."""
        return replace(self.weighted_by(self.weights * draws), weighted=True, draws=draws)

    def weighted_by(self, weights: Array) -> Sample:
        """The sample with other weights, which are on the scale of its own."""
        mean = float(weights.sum() / self.nobs)
        scale = self.scale if self.weighted or self.scale else 1.0
        return replace(self, weights=weights / mean, scale=scale and scale * mean)


def _aligned(values: pd.Series, role: str, source: pd.DataFrame, positions: Array) -> pd.Series:
    """A vector's values for the rows `positions` of `source`."""
    index = source.index
    kept = index if len(positions) == len(index) and _in_order(positions) else index[positions]
    if isinstance(values, pd.Series):
        series = values.rename(role) if values.name is None else values
        if series.index.equals(index):
            return series.iloc[positions]
        if series.index.equals(kept):
            return series
        if source.attrs.get(UNLABELLED) and len(series) == len(index):
            return series.set_axis(index).iloc[positions]
        if series.index.is_unique and index.is_unique and kept.isin(series.index).all():
            return series.reindex(kept)
        raise DataError(
            f"The index of the {role} Series {series.name!r} does not match that of the data. Give "
            "it the data's index, or pass .to_numpy() to match rows by position."
        )
    values = values.to_numpy() if hasattr(values, "to_numpy") else values
    if np.ndim(values) != 1 or len(values) not in (len(index), len(kept)):
        raise DataError(
            f"{role} has shape {np.shape(values)}, but the data have {len(index):,} rows. "
            "Give one value per row, or the name of a column."
        )
    series = pd.Series(values, name=role)
    return (series.iloc[positions] if len(series) == len(index) else series).set_axis(kept)


def _in_order(positions: Array) -> bool:
    return bool((np.diff(positions) > 0).all())


def _as_mask(column: pd.Series, role: str) -> Array:
    if column.dtype.kind not in "biuf" or not column.isin([0, 1]).all():
        raise DataError(
            f"{role}= must be True or False in every row, and {column.name!r} is not. "
            "Give a condition, such as df['age'] >= 21."
        )
    return column.to_numpy(bool)


class Intake:
    """Builds a `Sample`: say which columns are required, then `finish`.

    `source` is the caller's data as a private pandas frame; pass it to `parse_formula`.
    """

    def __init__(
        self, data: Data, *, subset: Condition | None = None, missing: Missing = "drop"
    ) -> None:
        check_choice("missing", missing, Missing)
        self.source = as_frame(data)
        self.missing = missing
        self.keep = self._subset(subset)
        self._columns: dict[Label, pd.Series] = {}
        self._reasons: list[tuple[str, Array]] = []
        self._wanted = self.keep.copy()

    def _subset(self, subset: Condition | None) -> Array:
        index = self.source.index
        if subset is None:
            return np.ones(len(index), dtype=bool)
        if isinstance(subset, str):
            subset = query(self.source, subset, "subset", self.source)
        else:
            if callable(subset):
                subset = subset(as_expected_by(subset, self.source.copy(), self.source))
            warn_if_idle(subset, self.source, "subset")
        if normalize(pd.Series(subset).dropna()).dtype.kind == "b":
            column = _aligned(subset, "subset", self.source, np.arange(len(index)))
            return normalize(column).fillna(0).to_numpy(bool, copy=True)
        labels = pd.Index(subset)
        if not labels.isin(index).all() or labels.has_duplicates:
            raise DataError(
                "subset= must be a boolean per row, or distinct labels of the data's index. "
                "Give a condition, such as df['age'] >= 21."
            )
        return np.array(index.isin(labels))

    def include(self, names: Iterable[Label]) -> None:
        """Carry columns into the sample's frame, gaps and all."""
        for name in names:
            self._columns.setdefault(name, get_column(self.source, name))

    def require(self, names: Iterable[Label], where: Array | None = None) -> None:
        """Carry columns, and drop the rows (among `where`) in which one of them is missing."""
        for name in dict.fromkeys(names):
            self.include([name])
            self._drop_gaps(self._columns[name], where)

    def _drop_gaps(self, column: pd.Series, where: Array | None = None) -> None:
        gaps = is_missing(column) & self._wanted
        if where is not None:
            gaps &= where
        if gaps.any() and self.missing != "drop":
            raise MissingDataError(
                f"Column {column.name!r} is missing in {describe_rows(self.source.index, gaps)}. "
                "Fill it in, or pass missing='drop' to leave those rows out."
            )
        self.drop(gaps, f"missing {column.name}")

    def drop(self, rows: Array, reason: str) -> None:
        """Drop the rows of `source` where `rows` holds, and record why."""
        rows = rows & self._wanted
        if rows.any() and all(reason != known for known, _ in self._reasons):
            self._reasons.append((reason, rows))
        elif rows.any():
            self._reasons = [(r, m | rows if r == reason else m) for r, m in self._reasons]
        self.keep &= ~rows

    def vector(self, spec: Column, role: str) -> pd.Series:
        """A column name, Series or array, for all the rows of `source`."""
        if is_single(spec):
            return get_column(self.source, spec, f"The {role} column")
        column = _aligned(spec, role, self.source, np.arange(len(self.source)))
        remember(self.source, column)
        return plain_column(column)

    def _weights(self, spec: Column, role: str, zero: str) -> pd.Series:
        column = self.vector(spec, role)
        self._drop_gaps(column)
        weights = np.zeros(len(column))
        weights[self.keep] = as_numbers(column[self.keep], f"The {role} column")
        if (weights < 0).any():
            raise DataError(
                f"The {role} column {column.name!r} is negative in "
                f"{describe_rows(column.index, weights < 0)}. Weights must be zero or more."
            )
        self.drop(self.keep & (weights == 0), zero)
        return pd.Series(weights, column.index, name=column.name)

    def _frequencies(self, spec: Column) -> Array:
        column = self._weights(spec, "freq_weights", "zero frequency")
        if (broken := column.to_numpy() % 1 != 0).any():
            raise DataError(
                f"The freq_weights column {column.name!r} is not a whole number in "
                f"{describe_rows(column.index, broken)}. Frequencies count identical rows; give "
                "sampling weights as weights=."
            )
        return column.to_numpy()

    def finish(self, weighting: Weighting | Column = None) -> Sample:
        """The sample under a `Weighting`, or plain sampling weights.

        Rows with a missing or zero weight are dropped too.
        """
        how = weighting if isinstance(weighting, Weighting) else Weighting(weighting)
        raw = np.ones(len(self.source))
        if how.sampling is not None:
            raw = self._weights(how.sampling, "weights", "zero weight").to_numpy()
        frequencies = None if how.freq_weights is None else self._frequencies(how.freq_weights)
        if not self.keep.any():
            lost = "; ".join(f"{reason}: {rows.sum():,}" for reason, rows in self._reasons)
            raise DataError(
                f"No rows are left of {len(self.source):,} ({lost or 'none are in the subset'}). "
                "Remove the empty columns from the model, or widen the subset."
            )
        positions = np.flatnonzero(self.keep)
        whole = len(positions) == len(self.source)
        columns = {}
        for name, column in self._columns.items():
            if not whole:
                column = column.iloc[positions]
            elif not _COPY_ON_WRITE:  # later edits to the user's frame must not reach the model
                column = column.copy()
            columns[name] = normalize(column)
        frame = frame_of(columns, self.source.index if whole else self.source.index[positions])
        raw = (raw if frequencies is None else raw * frequencies)[positions]
        sample = Sample(
            self.source,
            positions,
            frame,
            raw,
            how.sampling is not None or how.survey is not None,
            self._dropped(),
            notes=zero_notes(self.source, columns),
            scale=1.0,
            frequencies=None if frequencies is None else frequencies[positions],
            survey=None if how.survey is None else read_survey(how.survey, self.vector, self.keep),
            dropped_frequencies=self._dropped_frequencies(how.freq_weights),
        )
        return sample.weighted_by(raw)

    def _dropped_frequencies(self, spec: Column) -> Array | None:
        """A dropped row whose frequency is missing, or is no count, counts once."""
        if spec is None:
            return None
        column = self.vector(spec, "freq_weights")[self._wanted & ~self.keep]
        counts = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(counts) & (counts >= 0), counts, 1.0)

    def _dropped(self) -> pd.Series:
        lost = np.flatnonzero(self._wanted & ~self.keep)
        reasons = np.full(len(lost), "", dtype=object)
        for reason, rows in self._reasons:
            reasons[rows[lost]] += f", {reason}"
        text = [reason[2:] for reason in reasons]
        return pd.Series(text, index=self.source.index[lost], name="reason", dtype=object)
