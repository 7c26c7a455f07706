"""The rows that a forecast covers, each tied to its entity's last count."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from counts.panel.clock import plain_times
from counts.panel.panel import Layout, Panel
from twopart.base.data.frames import (
    as_frame,
    frame_of,
    get_column,
    has_column,
    is_missing,
    normalize,
    with_columns,
)
from twopart.base.design.design import Design, new_rows, variables_of
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    check_count,
    describe_rows,
    listing,
)
from twopart.base.types import Array, Label, NewData

Exog: TypeAlias = NewData | Literal["last"] | None
MOST_STEPS = 10_000
MOST_ROWS = 10_000_000  # of a future that is made, not given


@dataclass(frozen=True)
class Future:
    """Future rows, in the user's order.

    `order` sorts them by entity and time, and `first` marks each entity's first row in that order.
    `start` is the entity's last count and `elapsed` the periods since the row before. `keys` holds
    the entity and time columns, unless they are the index. `timeline` has the entity, time and
    count of the entities' past rows, then the entity and time of the future ones.
    """

    frame: pd.DataFrame
    order: Array
    first: Array
    start: Array
    elapsed: Array
    keys: dict[Label, pd.Series]
    notes: list[str]
    timeline: pd.DataFrame


@dataclass(frozen=True)
class History:
    """A panel, with the frame that it was read from."""

    layout: Layout
    source: pd.DataFrame
    panel: Panel

    def future(self, exog: Exog, steps: int | None, designs: Sequence[Design]) -> Future:
        """The first `steps` rows of each entity in `exog`, or rows made from the last ones."""
        if steps is not None:
            check_count("steps", steps, 1, MOST_STEPS)
        if isinstance(exog, str) and exog != "last":
            raise SpecificationError(f"exog={exog!r} is unknown. Give a DataFrame, or 'last'.")
        notes: list[str] = []
        made = exog is None or isinstance(exog, str)
        last = isinstance(exog, str)
        lag = self.layout.lag
        if made:
            variables = [variable for variable in variables_of(designs) if variable != lag]
            exog, notes = self._carried_forward(steps or 1, variables, last)
        elif isinstance(exog, np.ndarray | list | tuple):
            frame, complete, index = new_rows(exog, designs)
            exog = frame.reindex(index)
        source = as_frame(exog)
        if not len(source):
            raise DataError("exog has no rows. Give one for each entity and future period.")
        origin = self._origins(source)
        ticks = self._ticks(source, origin)
        order = np.lexsort((ticks, origin))
        self.layout.refuse_repeats(source, order, origin, ticks)
        if steps is not None:
            kept = self._first_rows(origin, order, steps)
            source = source[kept]
            origin = origin[kept]
            ticks = ticks[kept]
            order = np.lexsort((ticks, origin))

        start = self.panel.counts[origin].astype(np.int64)
        if lag is not None:  # right for an entity's first row; the paths give it for the others
            source = with_columns(source, {lag: start.astype(float)})
        frame, complete, index = new_rows(source, designs)
        if not complete.all():
            absent = [v for v in variables_of(designs) if is_missing(get_column(source, v)).any()]
            raise MissingDataError(
                f"The forecast needs {listing(absent)}, which is missing in "
                f"{describe_rows(index, ~complete)}. Give exog with a value in every row.",
                rows=index[~complete],
            )
        first = np.diff(origin[order], prepend=-1) != 0
        before = np.where(first, self.panel.ticks[origin[order]], np.roll(ticks[order], 1))
        elapsed = ticks - before[np.argsort(order)]
        keys = {k: source[k] for k in self.layout.keys if k in source.columns and not made}
        frame, held = self._with_known_periods(frame, designs, last)
        timeline = self._timeline(source, origin, ticks)
        return Future(frame, order, first, start, elapsed, keys, notes + held, timeline)

    def _with_known_periods(
        self, frame: pd.DataFrame, designs: Sequence[Design], allowed: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """Give the periods that have no dummy that of the last one."""
        time = self.layout.time
        factors = [factor for design in designs for factor in design.factors_of(time)]
        dummies = [factor for factor in factors if factor.is_plain_category]
        if not dummies:
            return frame, []
        levels = dummies[0].levels or []
        times = frame[time].astype(object) if isinstance(levels[0], str) else frame[time]
        if not (new := ~times.isin(levels)).any():
            return frame, []
        if not allowed or len(dummies) < len(factors):
            hold = "Pass exog='last' to hold the last period's dummy. To choose another, "
            raise DataError(
                f"{dummies[0].name!r} has no dummy for {listing(frame[time][new].unique())}. "
                f"{hold if len(dummies) == len(factors) else 'To choose one, '}fit the dummies on "
                f"a copy of {time!r}, and set that copy to a known period in exog."
            )
        latest = pd.Series(levels).max()
        note = f"Later periods have the dummy of {latest}; their own effects are not allowed for."
        return with_columns(frame, {time: times.mask(new, latest)}), [note]

    def _timeline(self, source: pd.DataFrame, origin: Array, ticks: Array) -> pd.DataFrame:
        panel = self.panel
        past = np.flatnonzero(np.isin(panel.entities, panel.entities[origin]))
        past = past[~np.isnan(panel.counts[past])]
        times = self.layout.times(self.source)
        if self._is_timed(source):
            ahead = self.layout.times(source)
        else:
            steps = np.rint(ticks - panel.ticks[origin]).astype(int)
            last = times.iloc[origin].reset_index(drop=True)
            ahead = pd.concat(panel.clock.later(t, k) for k, t in last.groupby(steps)).sort_index()
        rows = np.append(past, origin)
        columns = {
            "entity": self.layout.entities(self.source).iloc[rows].to_numpy(),
            "time": pd.concat([plain_times(times.iloc[past]), plain_times(ahead)]).array,
            "count": np.append(panel.counts[past], np.full(len(origin), np.nan)),
        }
        return pd.DataFrame(columns)

    def _is_timed(self, source: pd.DataFrame) -> bool:
        if self.layout.time is None:
            return isinstance(source.index, pd.DatetimeIndex | pd.PeriodIndex)
        return has_column(source, self.layout.time)

    def _origins(self, source: pd.DataFrame) -> Array:
        """The position in the history of the last count of each future row's entity."""
        last = self.panel.last_rows()
        entities = normalize(self.layout.entities(source))
        known = pd.Index(
            [self.panel.labels[code] for code in self.panel.entities[last]], dtype=object
        )
        positions = known.get_indexer(pd.Index(entities.astype(object)))
        if (new := positions < 0).any():
            raise DataError(
                f"There is no count to start from for {entities.name} "
                f"{listing(entities[new].unique())}, in {describe_rows(source.index, new)}"
                " of exog. Ids must match in spaces, case and type. Correct them, remove those "
                "rows, or pass history= with their counts.",
                rows=source.index[new],
            )
        return last[positions]

    def _ticks(self, source: pd.DataFrame, origin: Array) -> Array:
        """The time of each future row. Without one, an entity's rows are its next periods."""
        layout = self.layout
        since = self.panel.ticks[origin]
        if not self._is_timed(source):
            return since + pd.Series(origin).groupby(origin).cumcount().to_numpy() + 1
        times = layout.times(source)
        if (gaps := is_missing(times)).any():
            raise MissingDataError(
                f"The time column {times.name!r} of exog is missing in "
                f"{describe_rows(source.index, gaps)}. Fill it in, or remove the rows.",
                rows=source.index[gaps],
            )
        ticks = self.panel.clock.ticks(times)
        if (past := ticks <= since).any():
            raise DataError(
                f"{times.name!r} is not after the entity's last count in "
                f"{describe_rows(source.index, past)} of exog. Give future rows only, or pass "
                "history= to start from earlier counts.",
                rows=source.index[past],
            )
        return ticks

    def _first_rows(self, origin: Array, order: Array, steps: int) -> Array:
        rank = np.empty(len(order), dtype=int)
        rank[order] = pd.Series(origin[order]).groupby(origin[order]).cumcount()
        if short := sorted(set(origin) - set(origin[rank == steps - 1])):
            labels = [self.panel.labels[code] for code in self.panel.entities[short]]
            whose = (
                "" if self.layout.entity is None else f" for {self.layout.entity} {listing(labels)}"
            )
            raise DataError(
                f"exog has fewer than {steps} rows{whose}. Give one row for each entity and future "
                "period, or lower steps."
            )
        return rank < steps

    def _carried_forward(
        self, steps: int, variables: Sequence[Label], allowed: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """Each entity's last row, repeated as time moves on."""
        layout = self.layout
        last = self.panel.last_rows()
        if steps * len(last) > MOST_ROWS:
            raise SpecificationError(
                f"steps={steps:,} for {len(last):,} entities makes {steps * len(last):,} rows, "
                f"and the limit is {MOST_ROWS:,}. Lower steps, or pass some entities in history=."
            )
        columns = {v: get_column(self.source, v) for v in variables if v not in layout.keys}
        rows = self.panel.entities >= 0
        varying = [
            name
            for name, column in columns.items()
            if column[rows].groupby(self.panel.entities[rows]).nunique().max() > 1
        ]
        if varying and not allowed:
            raise SpecificationError(
                f"The rates depend on {listing(varying)}, which can change over time. Pass the "
                "future values as exog=, or exog='last' to hold each entity's last ones."
            )
        times = layout.times(self.source).iloc[last]
        ahead = pd.concat([self.panel.clock.later(times, step + 1) for step in range(steps)])
        ahead = ahead.iloc[np.arange(len(ahead)).reshape(steps, -1).T.ravel()]
        rows = np.repeat(last, steps)
        keys = (
            [ahead] if layout.entity is None else [layout.entities(self.source).iloc[rows], ahead]
        )
        index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(ahead)
        frame = frame_of({name: column.iloc[rows] for name, column in columns.items()}, index)
        return frame, [f"Held at each entity's last value: {listing(varying)}."] if varying else []
