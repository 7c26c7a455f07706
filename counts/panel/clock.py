"""Time columns as numbers of periods."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.data.frames import is_iso_date, normalize, unreadable_cells
from twopart.base.exceptions import DataError, SpecificationWarning, describe_rows, listing, warn
from twopart.base.types import Array

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_DAYS = {"week": 7, "day": 1}
_QUARTER = re.compile(r"\d{4}-?Q[1-4]")
# Calendar codes: what makes them whole, the place of the year in that, and the most within a year.
_CODES = (
    ("YYYYQ", 1, 10, 4),
    ("YYYYMM", 1, 100, 12),
    ("YYYYMMDD", 1, 10_000, 1231),
    ("YYYY.Q", 10, 10, 4),
    ("YYYY.MM", 100, 100, 12),
)


@dataclass(frozen=True)
class Clock:
    """How the values of a time column count periods.

    Numbers count themselves, and periods count their own frequency. For dates the period is the
    longest of a year, quarter, month, week and day that divides every interval between them.
    """

    unit: str = "period"
    frequency: str | None = None  # of a column of pandas periods

    @classmethod
    def learn(cls, column: pd.Series) -> Clock:
        """The clock of a time column without missing values."""
        column = plain_times(column)
        if isinstance(column.dtype, pd.PeriodDtype):
            return cls(frequency=pd.PeriodIndex(column).freqstr)
        if column.dtype.kind != "M":
            _warn_if_calendar_codes(column)
            return cls()
        days = np.unique(_calendar(column, "D"))
        months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
        # Dates that wander within their month (the last trading day, say) are still monthly.
        monthly = (np.diff(months) > 0).all() and (np.diff(days) >= 25).all()
        monthly &= len(days) < 3 or (np.diff(days) != 28).any()  # every four weeks is not
        steps, units = (np.diff(months), _MONTHS) if monthly else (np.diff(days), _DAYS)
        return cls(next(unit for unit, size in units.items() if not (steps % size).any()))

    def ticks(self, column: pd.Series) -> Array:
        """Each time as a number whose differences are in periods."""
        column = plain_times(column)
        frequency = None
        if isinstance(column.dtype, pd.PeriodDtype):
            frequency = pd.PeriodIndex(column).freqstr
        if frequency != self.frequency or (column.dtype.kind == "M") != (self.unit != "period"):
            raise DataError(
                f"The time column {column.name!r} has type {column.dtype}, unlike the one that the "
                "model was fitted on. Give times of the same type."
            )
        if frequency is not None:
            periods = pd.PeriodIndex(column)
            return periods.asi8 / periods.freq.n
        if self.unit != "period":
            unit, sizes = ("M", _MONTHS) if self.unit in _MONTHS else ("D", _DAYS)
            whole, part = np.divmod(_calendar(column, unit), sizes[self.unit])
            # A fraction with few bits keeps the differences exact.
            return whole + np.round(part / sizes[self.unit] * 2**30) / 2**30
        values = column.to_numpy(float)
        if (odd := ~np.isfinite(values)).any():
            raise DataError(
                f"The time column {column.name!r} is infinite in "
                f"{describe_rows(column.index, odd)}. Correct it, or remove the rows.",
                rows=column.index[odd],
            )
        return values

    def later(self, column: pd.Series, periods: int) -> pd.Series:
        """The times that come `periods` after those in `column`."""
        column = plain_times(column)
        if self.unit in _DAYS:
            return column + pd.DateOffset(days=periods * _DAYS[self.unit])
        if self.unit not in _MONTHS:
            return column + periods
        months = periods * _MONTHS[self.unit]
        at_end = column.dt.is_month_end.all()
        return column + (pd.offsets.MonthEnd(months) if at_end else pd.DateOffset(months=months))


def plain_times(column: pd.Series) -> pd.Series:
    """The column as numbers, periods or dates.

    Text is read only where it has one meaning: ISO dates, and quarters such as "2020Q1".
    """
    labelled = isinstance(column.dtype, pd.CategoricalDtype)
    if labelled:
        column = column.astype(object)
    column = normalize(column)
    if column.dtype == object:
        values = column.unique()
        if all(isinstance(value, datetime.date | np.datetime64) for value in values):
            return pd.to_datetime(column)
        if all(map(is_iso_date, values)):
            return _from_iso(column)
        if all(isinstance(value, str) and _QUARTER.fullmatch(value) for value in values):
            return pd.Series(pd.PeriodIndex(column, freq="Q"), column.index, name=column.name)
        column = column.infer_objects()
    if column.dtype.kind in "biufM" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    remedy = "Convert it with pd.to_numeric, pd.to_datetime or pd.PeriodIndex."
    if labelled:
        remedy += " If these are value labels, read the file with convert_categoricals=False."
    dates = column.map(lambda v: is_iso_date(v) or isinstance(v, datetime.date)).to_numpy(bool)
    numbers = ~unreadable_cells(column)
    # The cells to correct are those unlike most. If all are alike, the column needs converting.
    odd = ~max(dates, numbers, key=np.count_nonzero)
    odd |= not odd.any()
    raise DataError(
        f"The time column {column.name!r} holds {listing(column[odd].unique()[:3])}, which do not "
        f"count periods, in {describe_rows(column.index, odd)}. {remedy}",
        rows=column.index[odd],
    )


def _from_iso(column: pd.Series) -> pd.Series:
    dates = pd.to_datetime(column.str.removesuffix("Z"), format="ISO8601", errors="coerce")
    if (impossible := dates.isna().to_numpy()).any():
        raise DataError(
            f"The time column {column.name!r} holds {listing(column[impossible].unique()[:3])}, "
            f"which is no date, in {describe_rows(column.index, impossible)}. Correct it. For a "
            "fiscal year such as '2019-20', give the number of its first year.",
            rows=column.index[impossible],
        )
    if len(months := column.unique()) > 1 and all(_is_fiscal_year(text) for text in months):
        raise DataError(
            f"The time column {column.name!r} holds {listing(months[:3])}, which could be months "
            "or fiscal years. Convert it with pd.to_datetime, or with .str[:4].astype(int)."
        )
    return dates


def _is_fiscal_year(text: str) -> bool:
    """Whether a year and month, such as "2010-11", also reads as two successive years."""
    return len(text) == len("2010-11") and (int(text[:4]) + 1) % 100 == int(text[5:])


def _warn_if_calendar_codes(column: pd.Series) -> None:
    """Numbers such as 201912 and 202001 are a month apart, and would be read as 89 periods."""
    times = np.unique(column.to_numpy(float))
    for code, scale, size, parts in _CODES:
        values = np.round(times * scale, 1)
        with np.errstate(invalid="ignore"):
            years, rest = np.divmod(values, size)
        plausible = (years >= 1800) & (years <= 2200) & np.isin(rest, range(1, parts + 1))
        if plausible.all() and len(values) > 2 and np.diff(values).max() > 1:
            warn(
                f"The time column {column.name!r} looks like {code} codes, but is read as a count "
                "of periods, with long gaps between the years. If it holds such codes, convert it "
                "to dates or pandas periods.",
                SpecificationWarning,
            )


def _calendar(column: pd.Series, unit: str) -> Array:
    """Whole days or months since 1970, on the local calendar."""
    return column.dt.tz_localize(None).to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)
