"""Reading a long-format panel: whose count each row is, when, and which count came before it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from counts.panel.clock import Clock
from twopart.base.data.frames import (
    as_numbers,
    categories_of,
    frame_of,
    get_column,
    is_missing,
    normalize,
)
from twopart.base.data.ids import check_ids
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    describe_rows,
    listing,
)
from twopart.base.formulas.factors import outcome_of
from twopart.base.formulas.formula import Expression
from twopart.base.types import Array, Label

LARGEST_COUNT = 10_000_000


@dataclass(frozen=True)
class Panel:
    """Arrays with one entry for each row of a frame.

    Attributes
    ----------
    counts
        NaN where the row has no count.
    entities
        Codes into `labels`; -1 where the row is not part of the panel.
    ticks
        Time, in periods.
    origin
        The position of the entity's latest earlier row that has a count, or -1.
    """

    counts: Array
    entities: Array
    labels: list[Label]
    ticks: Array
    origin: Array
    clock: Clock

    def steps(self, rows: Array) -> tuple[Array, Array]:
        """The count before each of `rows` and the periods since it; 0 and 1 if there is none."""
        origin = self.origin[rows]
        previous = np.where(origin >= 0, self.counts[origin], 0).astype(np.int64)
        return previous, np.where(origin >= 0, self.ticks[rows] - self.ticks[origin], 1.0)

    @property
    def previous(self) -> Array:
        """The count before each row, or NaN."""
        return np.where(self.origin >= 0, self.counts[self.origin], np.nan)

    @property
    def is_regular(self) -> bool:
        """Whether all times are a whole number of periods apart."""
        ticks = self.ticks[self.entities >= 0]
        return bool(np.allclose(ticks - ticks[0], np.round(ticks - ticks[0]), rtol=0, atol=1e-6))

    def skips(self, rows: Array) -> Array:
        """Whether the transition to each of `rows` passes over a period that the panel has."""
        periods = np.searchsorted(np.unique(self.ticks[self.entities >= 0]), self.ticks)
        return (periods[rows] - periods[self.origin[rows]] > 1) & self.is_regular

    def in_order(self, rows: Array) -> Array:
        """The permutation that sorts `rows` by entity, then time."""
        return np.lexsort((self.ticks[rows], self.entities[rows]))

    def last_rows(self) -> Array:
        """The position of each entity's last count, in the order of the entities."""
        rows = np.flatnonzero(~np.isnan(self.counts))
        rows = rows[self.in_order(rows)]
        return rows[np.diff(self.entities[rows], append=-1) != 0]


@dataclass(frozen=True)
class Layout:
    """Which columns hold the count, the entity and the time. It holds no rows.

    Without a time column, a single series follows an index of dates or periods, or else the order
    of its rows. `lag` names the column of previous counts that the formulas read, if they do.
    `handmade` are the user's own columns that hold that count.
    """

    outcome: Expression
    name: str
    entity: Label
    time: Label
    clock: Clock | None = None
    lag: str | None = None
    handmade: tuple[Label, ...] = ()

    def __post_init__(self) -> None:
        for role, value in (("entity", self.entity), ("time", self.time)):
            if is_list_like(value):
                raise SpecificationError(
                    f"{role}= takes the name of one column. Add the values to the data as a column."
                )
        if self.entity is not None and self.time is None:
            raise SpecificationError(
                "A panel needs its time column to put each entity's counts in order. Pass time=."
            )

    @property
    def keys(self) -> list[Label]:
        return [key for key in (self.entity, self.time) if key is not None]

    @property
    def columns(self) -> list[Label]:
        """What data need in order to be read as a panel."""
        return [*self.outcome.columns.values(), *self.keys]

    def notes(self) -> list[str]:
        """What a period is, where the user may not know."""
        assert self.clock is not None
        if self.clock.unit != "period":
            return [f"Rates are per {self.clock.unit}."]
        timed = self.time is not None or self.clock.frequency is not None
        return [] if timed else ["The rows are taken as consecutive periods."]

    def times(self, frame: pd.DataFrame) -> pd.Series:
        if self.time is not None:
            return get_column(frame, self.time, "The time column")
        if isinstance(frame.index, pd.MultiIndex):
            raise SpecificationError(
                f"The data are indexed by {listing(frame.index.names)}, which looks like a panel. "
                "Name the levels with entity= and time=."
            )
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
        values = frame.index if dated else np.arange(len(frame))
        return pd.Series(values, index=frame.index, name="time")

    def entities(self, frame: pd.DataFrame) -> pd.Series:
        if self.entity is None:
            return pd.Series(0, index=frame.index, name="entity")
        return get_column(frame, self.entity, "The entity column")

    def _counts(self, frame: pd.DataFrame, wanted: Array) -> Array:
        columns = {
            c: get_column(frame, c, "The count column") for c in self.outcome.columns.values()
        }
        present = wanted & ~np.any([is_missing(column) for column in columns.values()], axis=0)
        index = frame.index[present]
        rows = frame_of({name: normalize(c[present]) for name, c in columns.items()}, index)
        values = as_numbers(outcome_of(self.outcome, rows).rename(self.name), "The count")
        for bad, problem, remedy in (
            (values < 0, "negative", "If that is a code for missing, set it to NaN."),
            (values % 1 > 0, "fractional", "Use the numbers themselves, not rates or averages."),
            (values > LARGEST_COUNT, f"above {LARGEST_COUNT:,}", "Split the largest entities."),
        ):
            if bad.any():
                raise DataError(
                    f"The count {self.name!r} is {problem} in {describe_rows(index, bad)}, where "
                    f"it is {listing(np.unique(values[bad]), 3)}. {remedy}",
                    rows=index[bad],
                )
        counts = np.full(len(frame), np.nan)
        counts[present] = values
        return counts

    def read(self, frame: pd.DataFrame, wanted: Array | None = None) -> Panel:
        """Check and link the rows in `wanted`. A layout without a clock learns one from them."""
        rows = np.ones(len(frame), dtype=bool) if wanted is None else wanted.copy()
        entities = self.entities(frame)
        times = self.times(frame)
        counts = self._counts(frame, rows)
        for role, column in (("entity", entities), ("time", times)):
            gaps = is_missing(column)
            if (lost := gaps & ~np.isnan(counts)).any():
                raise MissingDataError(
                    f"The {role} column {column.name!r} is missing in "
                    f"{describe_rows(frame.index, lost)}, so those counts cannot be placed in the "
                    "panel. Fill it in, or remove the rows.",
                    rows=frame.index[lost],
                )
            rows &= ~gaps
        clock = self.clock or Clock.learn(times[rows])
        codes = np.full(len(frame), -1)
        ticks = np.full(len(frame), np.nan)
        codes[rows], labels = categories_of(normalize(entities[rows]))
        check_ids(entities.name, labels, "entity")
        ticks[rows] = clock.ticks(times[rows])

        order = np.flatnonzero(rows)[np.lexsort((ticks[rows], codes[rows]))]
        self.refuse_repeats(frame, order, codes, ticks)
        latest = np.where(np.isnan(counts[order]), -1, np.arange(len(order)))
        before = np.maximum.accumulate(np.append(-1, latest))[:-1]
        origin = np.full(len(frame), -1)
        origin[order] = np.where(
            (before >= 0) & (codes[order[before]] == codes[order]), order[before], -1
        )
        return Panel(counts, codes, labels, ticks, origin, clock)

    def refuse_repeats(self, frame: pd.DataFrame, order: Array, codes: Array, ticks: Array) -> None:
        """Refuse two rows for one entity and time. `order` sorts the rows by both."""
        twice = np.flatnonzero((np.diff(codes[order]) == 0) & (np.diff(ticks[order]) == 0))
        if not len(twice):
            return
        repeated = np.zeros(len(frame), dtype=bool)
        repeated[order[twice]] = repeated[order[twice + 1]] = True
        columns = [*([] if self.entity is None else [self.entities(frame)]), self.times(frame)]
        example = " and ".join(f"{c.name} = {c.iloc[order[twice[0]]]}" for c in columns)
        remedy = (
            "If the data hold several series, name the column that tells them apart in entity=."
            if self.entity is None
            else "Remove or add up the repeats, or use an entity column that tells them apart."
        )
        if columns[-1].iloc[order[twice[0] : twice[0] + 2]].nunique() > 1:
            remedy = "The two dates fall in one period; for a finer one, use pandas periods."
        raise DataError(
            f"An entity and time are repeated in {describe_rows(frame.index, repeated)}; the first "
            f"is {example}. {remedy}",
            rows=frame.index[repeated],
        )
