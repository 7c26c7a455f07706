"""Choosing the rows of an estimation sample, once, for every equation."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from twopart.base.data.conditions import Query, callers_variables, query, warn_if_always_true
from twopart.base.data.frames import (
    COPY_ON_WRITE,
    aligned,
    as_frame,
    as_numbers,
    frame_of,
    get_column,
    is_missing,
    normalize,
)
from twopart.base.data.sample import Sample
from twopart.base.data.stata_sas import as_expected_by, plain_column, remember, zero_notes
from twopart.base.data.survey import Weighting, read_survey
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    check_choice,
    describe_rows,
)
from twopart.base.types import Array, Column, Condition, Data, Label, Missing, is_single


class Intake:
    """Builds a `Sample`: say which columns are required, then `finish`.

    `source` is the caller's data as a private pandas frame; pass it to `parse_formula`.
    `gaps` marks the rows that each column's missing values have dropped, or have made fail a
    condition string.
    """

    def __init__(
        self, data: Data, *, subset: Condition | None = None, missing: Missing = "drop"
    ) -> None:
        check_choice("missing", missing, Missing)
        self.source = as_frame(data)
        self.missing = missing
        self.keep = self._subset(subset)
        if isinstance(subset, str):
            subset = Query(subset, "subset", callers_variables(subset, "subset"))
        self.gaps: dict[Label, Array] = {}
        if isinstance(subset, Query):
            self.gaps = subset.failing_for_missing(self.source, self.keep)
        self._weighting = Weighting()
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
            warn_if_always_true(subset, self.source, "subset")
        if normalize(pd.Series(subset).dropna()).dtype.kind == "b":
            column = aligned(subset, "subset", self.source, np.arange(len(index)))
            return normalize(column).fillna(0).to_numpy(bool, copy=True)
        labels = pd.Index(subset)
        if not labels.isin(index).all() or labels.has_duplicates:
            raise DataError(
                "subset= must be a boolean per row, or distinct labels of the data's index. "
                "Give a condition, such as df['age'] >= 21."
            )
        return np.array(index.isin(labels))

    def include(self, names: Iterable[Label]) -> None:
        """Add columns to the sample's frame, keeping the rows in which they are missing."""
        for name in names:
            self._columns.setdefault(name, get_column(self.source, name))

    def require(self, names: Iterable[Label], where: Array | None = None) -> None:
        """Carry columns, and drop the rows (among `where`) in which one of them is missing."""
        for name in dict.fromkeys(names):
            self.include([name])
            self._drop_gaps(self._columns[name], where)

    def _drop_gaps(self, column: pd.Series, where: Array | None = None) -> None:
        if not (gaps := is_missing(column)).any():
            return
        gaps = gaps & self._wanted
        if where is not None:
            gaps &= where
        if gaps.any() and self.missing != "drop":
            raise MissingDataError(
                f"Column {column.name!r} is missing in {describe_rows(self.source.index, gaps)}. "
                "Fill it in, or pass missing='drop' to leave those rows out.",
                rows=self.source.index[gaps],
            )
        if gaps.any():
            self.gaps[column.name] = gaps | self.gaps.get(column.name, False)
        self.drop(gaps, f"missing {column.name}")

    def incomplete(self) -> Array:
        """The rows of `source` that were dropped for a missing value."""
        return np.any([np.zeros(len(self.source), bool), *self.gaps.values()], axis=0)

    def multiplicities(self) -> Array:
        """After `finish`, how many observations each row of `source` stands for, dropped or not.

        That is its frequency, or 0 if its sampling weight is zero.
        """
        how = self._weighting
        counts = np.ones(len(self.source))
        if how.freq_weights is not None:
            counts = self._weights_or_ones(how.freq_weights, "freq_weights")
        if how.sampling is not None:
            counts = counts * (self._weights_or_ones(how.sampling, "weights") > 0)
        return counts

    def _weights_or_ones(self, spec: Column, role: str) -> Array:
        """Weights for all the rows, with 1 where a dropped row has none that can be used."""
        column = pd.to_numeric(self.vector(spec, role), errors="coerce")
        weights = column.to_numpy(float, na_value=np.nan)
        return np.where(np.isfinite(weights) & (weights >= 0), weights, 1.0)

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
        column = aligned(spec, role, self.source, np.arange(len(self.source)))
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
                f"{describe_rows(column.index, weights < 0)}. Weights must be zero or more.",
                rows=column.index[weights < 0],
            )
        self.drop(self.keep & (weights == 0), zero)
        return pd.Series(weights, column.index, name=column.name)

    def _frequencies(self, spec: Column) -> Array:
        column = self._weights(spec, "freq_weights", "zero frequency")
        if (broken := column.to_numpy() % 1 != 0).any():
            raise DataError(
                f"The freq_weights column {column.name!r} is not a whole number in "
                f"{describe_rows(column.index, broken)}. Frequencies count identical rows; give "
                "sampling weights as weights=.",
                rows=column.index[broken],
            )
        return column.to_numpy()

    def finish(self, weighting: Weighting | Column = None) -> Sample:
        """The sample under a `Weighting`, or plain sampling weights.

        Rows with a missing or zero weight are dropped too.
        """
        how = weighting if isinstance(weighting, Weighting) else Weighting(weighting)
        self._weighting = how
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
            elif not COPY_ON_WRITE:  # later edits to the user's frame must not reach the model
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
            self.dropped(),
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
        return self._weights_or_ones(spec, "freq_weights")[self._wanted & ~self.keep]

    def dropped(self) -> pd.Series:
        """The reason for each row that is lost so far."""
        lost = np.flatnonzero(self._wanted & ~self.keep)
        reasons = np.full(len(lost), "", dtype=object)
        for reason, rows in self._reasons:
            reasons[rows[lost]] += f", {reason}"
        text = [reason[2:] for reason in reasons]
        return pd.Series(text, index=self.source.index[lost], name="reason", dtype=object)
