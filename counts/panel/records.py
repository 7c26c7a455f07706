"""Recorded entries and exits: for single transitions, and as totals over groups of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from counts.panel.transitions import Transitions
from twopart.base.data.frames import as_numbers, get_column, normalize
from twopart.base.data.sample import Sample
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    describe_rows,
    listing,
    warn,
)
from twopart.base.types import Array, Column, Label

Total: TypeAlias = pd.Series | float | None


@dataclass(frozen=True)
class Totals:
    """The known `exits` of groups of transitions, which are told apart by the columns `keys`.

    `codes` gives each transition's group, or the number of groups if it is in none.
    """

    keys: list[Label]
    labels: list[Label]
    codes: Array
    exits: Array

    def __len__(self) -> int:
        return len(self.exits)

    @property
    def covered(self) -> Array:
        return self.codes < len(self)

    @property
    def index(self) -> pd.Index:
        if len(self.keys) > 1:
            return pd.MultiIndex.from_tuples(self.labels, names=self.keys)
        return pd.Index(self.labels, name=self.keys[0] if self.keys else None)

    def sums(self, values: Array) -> Array:
        return np.bincount(self.codes, values, len(self) + 1)[:-1]

    def by_row(self, values: Array, other: float = 0.0) -> Array:
        """Each transition's entry of its group's `values`, or else `other`."""
        return np.append(values, other)[self.codes]


@dataclass(frozen=True)
class Records:
    """Each transition's recorded `entrants` (-1 if none), the totals, and how both were read."""

    entrants: Array | None = None
    totals: Totals | None = None
    notes: tuple[str, ...] = ()

    def covered(self, size: int) -> Array:
        """The transitions that have a record or are part of a total."""
        has_record = np.zeros(size, dtype=bool) if self.entrants is None else self.entrants >= 0
        return has_record if self.totals is None else has_record | self.totals.covered


def read_records(
    sample: Sample,
    steps: Transitions,
    recorded: Mapping[str, Column],
    totals: Mapping[str, Total],
) -> Records:
    """Check and reconcile the records. Both mappings have the keys "entries" and "exits"."""
    entrants, notes = _rows(sample, steps, recorded)
    given = {flow: total for flow, total in totals.items() if total is not None}
    if not given:
        return Records(entrants, None, tuple(notes))
    recorded_totals, more = _totals(sample, steps, entrants, given)
    return Records(entrants, recorded_totals, (*notes, *more))


def _reconciled(entries: Array, exits: Array, change: Array) -> tuple[Array, Array]:
    """The fewest entries consistent with the records, max(entries, exits + change, change, 0).

    Also returns where that exceeds what a record implies. A missing record is NaN.
    """
    least = np.maximum(np.fmax(entries, exits + change), np.maximum(change, 0))
    return least, (least > entries) | (least > exits + change)


def _refuse(rows: Array, index: pd.Index, what: str, values: Array, remedy: str) -> None:
    if rows.any():
        raise DataError(
            f"{what} in {describe_rows(index, rows)}, where it is "
            f"{listing([int(v) if v % 1 == 0 else v for v in values[rows]], 3)}. {remedy}",
            rows=index[rows],
        )


def _check(values: Array, most: Array, index: pd.Index, what: str, flow: str) -> None:
    """Raise for flows that are negative, fractional or above the counts `most`."""
    remedy = "Correct it, or set it to NaN for no record."
    _refuse(values < 0, index, f"{what} is negative", values, remedy)
    _refuse(values % 1 > 0, index, f"{what} is fractional", values, f"Give numbers. {remedy}")
    bound = "the count before" if flow == "exits" else "the count"
    advice = f"Records must leave out the firms that come and go between two counts. {remedy}"
    _refuse(values > most, index, f"{what} is above {bound}", values, advice)


def _warn_if_dated_early(flows: Mapping[str, Array], steps: Transitions, index: pd.Index) -> None:
    """Warn if the records account for the change after their row, and not for the one before."""
    position = np.full(len(steps.panel.counts), -1)
    position[steps.rows] = np.arange(len(steps.rows))
    before = position[steps.panel.origin[steps.rows]]
    entries = flows["entries"]
    exits = flows["exits"]
    known = ~np.isnan(np.fmax(entries, exits))
    both = known & known[before] & (before >= 0)
    change = steps.counts - steps.previous
    dated = _reconciled(entries, exits, change)[1] & both
    moved = _reconciled(entries[before], exits[before], change)[1] & both
    if dated.sum() >= 10 * max(moved.sum(), 1):
        warn(
            f"The records do not add up to the change in {describe_rows(index, dated)}, but those "
            "of the period before do. A record belongs in the row of the later count. If yours are "
            "in that of the earlier, move them with "
            "df.sort_values(time).groupby(entity)[column].shift().",
            SpecificationWarning,
        )


def _rows(
    sample: Sample, steps: Transitions, recorded: Mapping[str, Column]
) -> tuple[Array | None, list[str]]:
    if all(spec is None for spec in recorded.values()):
        return None, []
    flows = {flow: np.full(len(sample), np.nan) for flow in recorded}
    names = {}
    for flow, spec in recorded.items():
        if spec is not None:
            column = sample.column(spec, f"recorded_{flow}")
            if column.notna().any():
                flows[flow] = as_numbers(column, f"The recorded_{flow} column")
            names[flow] = f"The recorded_{flow} column {column.name!r}"
    _warn_if_dated_early(flows, steps, sample.index)  # first, as it explains the errors below
    for flow, name in names.items():
        most = steps.counts if flow == "entries" else steps.previous
        _check(flows[flow], most, sample.index, name, flow)
    entrants, changed = _reconciled(flows["entries"], flows["exits"], steps.counts - steps.previous)
    known = ~np.isnan(entrants)
    if not known.any():
        raise DataError(
            "recorded_exits= and recorded_entries= hold no value for any transition. A record "
            "belongs in the row of the later count; to fit counts alone, leave both out."
        )
    notes = [f"Flows are recorded in {known.sum():,} of {len(sample):,} transitions."]
    if changed.any():
        notes.append(
            f"The records did not add up to the change in the count in {changed.sum():,} of them, "
            "and were reconciled by raising the flow that fell short."
        )
    skips = known & steps.panel.skips(steps.rows)
    if skips.any():
        notes.append(f"In {skips.sum():,} of them the record is taken to cover a whole gap.")
    if (partial := skips & changed).any():
        warn(
            f"The records do not add up across a gap in {describe_rows(sample.index, partial)}. A "
            "record must cover the whole gap; if it covers the last period only, set it to NaN.",
            SpecificationWarning,
        )
    return np.where(known, entrants, -1).astype(np.int64), notes


def _as_series(total: Total, role: str) -> pd.Series:
    """A total with its index checked. One for the whole panel has an unnamed index."""
    if isinstance(total, Real) and not isinstance(total, bool):
        return pd.Series([float(total)], index=["all"], name=role)
    if not isinstance(total, pd.Series) or None in total.index.names:
        raise SpecificationError(
            f"{role}= takes one number for the whole panel, or a Series whose index is named for a "
            "column of the data, such as pd.Series({1995: 120, 1996: 131}).rename_axis('year')."
        )
    if total.index.has_duplicates:
        twice = total.index[total.index.duplicated()].unique()
        raise DataError(f"{role} repeats {listing(twice)}. Give one total for each group.")
    return pd.Series(as_numbers(total.rename(role), "The Series"), total.index, name=role)


def _groups_of(source: pd.DataFrame, keys: Sequence[Label], labels: pd.Index) -> Array:
    """The position among `labels` of each row of the data, or -1."""
    if not keys:
        return np.zeros(len(source), dtype=np.intp)
    columns = [normalize(get_column(source, key, "The totals' index")) for key in keys]
    if len(keys) > 1:
        return labels.get_indexer(pd.MultiIndex.from_arrays(columns))
    return labels.astype(object).get_indexer(pd.Index(columns[0].astype(object)))


def _totals(
    sample: Sample, steps: Transitions, entrants: Array | None, given: Mapping[str, Total]
) -> tuple[Totals, list[str]]:
    roles = " and ".join(f"total_{flow}" for flow in given)
    if sample.weighted or sample.survey is not None or sample.frequencies is not None:
        raise SpecificationError(
            f"{roles} cannot be combined with weights=, freq_weights= or survey=, since a total is "
            "of the panel's own rows. Leave those out, or record rows with recorded_exits=."
        )
    series = {flow: _as_series(total, f"total_{flow}") for flow, total in given.items()}
    if len({tuple(s.index.names) for s in series.values()}) > 1:
        raise SpecificationError(f"{roles} must be indexed by the same columns. Give one of them.")
    table = pd.DataFrame(series).reindex(columns=["entries", "exits"]).dropna(how="all")
    keys = [key for key in table.index.names if key is not None]
    groups = _groups_of(sample.source, keys, table.index)
    used = np.isin(np.arange(len(table)), groups[sample.positions])
    if not used.any():
        raise DataError(
            f"No transition belongs to a group of {roles}, whose labels are {listing(table.index)}"
            f". They must be values of {listing(keys)}, of the same type."
        )
    _refuse_partial_groups(sample, steps, np.append(used, False)[groups], groups, roles)
    codes = np.append(np.where(used, np.cumsum(used) - 1, used.sum()), used.sum())
    index = table.index[used]
    totals = Totals(keys, index.tolist(), codes[groups[sample.positions]], np.zeros(len(index)))

    change = steps.counts - steps.previous
    known = np.full(len(sample), -1) if entrants is None else entrants
    least = totals.sums(np.where(known < 0, np.maximum(change, 0), known))
    most = totals.sums(np.where(known < 0, steps.counts, known))
    net = totals.sums(change)
    entries, exits = table[used].to_numpy().T
    _check(entries, totals.sums(steps.counts), index, "total_entries", "entries")
    _check(exits, totals.sums(steps.previous), index, "total_exits", "exits")
    entering, changed = _reconciled(entries, exits, net)
    stated = np.where(np.isnan(exits), entries, exits)
    remedy = "A total must be of the panel's own transitions. Correct it, or leave it out."
    short = np.fmax(entries, exits + net) < least
    _refuse(short, index, f"{roles} is below what the counts and records show", stated, remedy)
    _refuse(entering > most, index, f"{roles} is above what the records allow", stated, remedy)
    totals = replace(totals, exits=entering - net)

    count = "1 total" if len(totals) == 1 else f"{len(totals):,} totals"
    by = f" by {', '.join(map(str, keys))}" if keys else ""
    notes = [f"The fit uses {count}{by}, over {totals.covered.sum():,} transitions."]
    if changed.any():
        notes.append(
            f"Entries and exits did not add up to the change in {changed.sum():,} of the totals, "
            "and were reconciled by raising the flow that fell short."
        )
    if not used.all():
        notes.append(f"No transition belongs to the total for {listing(table.index[~used])}.")
    return totals, notes


def _refuse_partial_groups(
    sample: Sample, steps: Transitions, totalled: Array, groups: Array, roles: str
) -> None:
    """A total counts flows that the fit does not see if its rows were dropped, and a transition
    across a gap can hold flows of another total. `totalled` and `groups` are by row of the data."""
    panel = steps.panel
    lost = totalled & (panel.origin >= 0) & ~np.isnan(panel.counts)
    lost[sample.positions] = False
    if lost.any():
        raise DataError(
            f"{roles} covers {describe_rows(sample.source.index, lost)} that the fit drops for "
            "missing values. Fill those in, or leave out the totals of their groups.",
            rows=sample.source.index[lost],
        )
    if (outside := totalled & (panel.entities < 0)).any():
        warn(
            f"subset= leaves out {describe_rows(sample.source.index, outside)} of the groups of "
            f"{roles}. A total that counts their flows makes the rates too high. Give the "
            "subset's own totals, and select its rows beforehand to say that they are.",
            SpecificationWarning,
        )
    rows = steps.rows
    across = totalled[rows] & panel.skips(rows) & (groups[rows] != groups[panel.origin[rows]])
    if across.any():
        raise DataError(
            f"The transitions to {describe_rows(sample.index, across)} span gaps, so their flows "
            f"do not belong to one group of {roles}. Leave out the totals of those rows' groups, "
            "or give the rows after each gap a new entity id and take their flows off the totals.",
            rows=sample.index[across],
        )
