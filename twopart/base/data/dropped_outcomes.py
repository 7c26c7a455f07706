"""Whether the rows dropped for missing values are nearly all zeros, or nearly all positive.

Dropping incomplete rows is harmless if a value is missing whatever the outcome. A price that is
recorded only where somebody buys selects the sample on the outcome instead.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats

from twopart.base.data.complete_cases import Intake
from twopart.base.data.frames import as_numbers, frame_of, get_column, is_missing, normalize
from twopart.base.data.sample import Sample
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    collected_warnings,
    listing,
    warn,
)
from twopart.base.types import Array, Label

_NEARLY_ALL = 0.9  # of the dropped rows have one outcome
_RARER = 0.25  # the other outcome's share among them, at most, relative to that in the sample
_SIGNIFICANCE = 1e-3  # of Fisher's exact test
_SHIFT = 0.02  # the least relative change in the share of positive outcomes that is reported


@dataclass(frozen=True)
class Wording:
    """How a message speaks of the two outcomes, and what it advises."""

    zero: str
    positive: str
    remedy: str = "Fill in the missing values, or leave the incomplete column out of the model."

    @classmethod
    def of_amount(cls, name: Label) -> Wording:
        return cls(
            f"{name!r} is zero",
            f"{name!r} is positive",
            "Fill in the missing values (for a price, use that of a wider area), or leave the "
            "incomplete column out of the model.",
        )


@dataclass(frozen=True)
class DroppedOutcomes:
    """Counts of the rows dropped for missing values. Those of several sets of rows add up.

    The keys of `zeros`, `positives` and `unknown` are the columns that the rows lack.
    """

    zeros: Counter[tuple[Label, ...]] = field(default_factory=Counter)
    positives: Counter[tuple[Label, ...]] = field(default_factory=Counter)
    unknown: Counter[tuple[Label, ...]] = field(default_factory=Counter)

    @classmethod
    def count(cls, intake: Intake, outcome: Array, among: Array | None = None) -> DroppedOutcomes:
        """The counts for a finished `intake`.

        `outcome` has a value for each row of its source, which is NaN or negative if unknown.
        `among` marks the only rows to count.
        """
        counted = cls()
        dropped = intake.incomplete() if among is None else intake.incomplete() & among
        if not dropped.any():
            return counted
        names = list(intake.gaps)
        gaps = pd.DataFrame({j: intake.gaps[name][dropped] for j, name in enumerate(names)})
        patterns = gaps.groupby(list(gaps.columns), sort=False).ngroup().to_numpy()
        keys = [tuple(names[j] for j in np.flatnonzero(r)) for r in gaps.drop_duplicates().values]
        y = outcome[dropped]
        frequencies = intake.multiplicities()[dropped]
        for counter, rows in zip(vars(counted).values(), (y == 0, y > 0, ~(y >= 0)), strict=True):
            totals = np.bincount(patterns, frequencies * rows)
            counter.update({key: int(n) for key, n in zip(keys, totals, strict=True) if n})
        return counted

    def __add__(self, other: DroppedOutcomes) -> DroppedOutcomes:
        return DroppedOutcomes(
            self.zeros + other.zeros, self.positives + other.positives, self.unknown + other.unknown
        )

    def notes(self, zeros: int, positives: int, wording: Wording) -> tuple[str, ...]:
        """A note if the dropped rows are one-sided, beside a sample of so many of each outcome.

        Each column is judged alone, since values missing at random in another could hide the
        pattern, and then all of them together. The note is about whichever moves the share of
        positive outcomes most.
        """
        names = list(dict.fromkeys(name for key in self.zeros + self.positives for name in key))
        share = positives / (zeros + positives)
        largest = 0.0
        notes: tuple[str, ...] = ()
        for columns in [*([name] for name in names), names]:
            lost_zeros, lost_positives = (
                sum(n for key, n in counter.items() if set(key) & set(columns))
                for counter in (self.zeros, self.positives)
            )
            if _is_one_sided(lost_zeros, lost_positives, zeros, positives):
                most, outcome = lost_zeros, wording.zero
            elif _is_one_sided(lost_positives, lost_zeros, positives, zeros):
                most, outcome = lost_positives, wording.positive
            else:
                continue
            lost = lost_zeros + lost_positives
            restored = (positives + lost_positives) / (zeros + positives + lost)
            if (shift := abs(share / restored - 1)) >= _SHIFT and shift > largest:
                largest = shift
                subject = listing(columns) if len(columns) == 1 else f"one of {listing(columns)}"
                how_many = "all" if most == lost else f"{most:,}"
                notes = (
                    f"{lost:,} rows with a known outcome were dropped because {subject} is "
                    f"missing, and {outcome} in {how_many} of them. The sample is therefore "
                    f"selected on the outcome, which can bias every estimate: {wording.positive} "
                    f"in {share:.1%} of its rows, but in {restored:.1%} with the dropped ones. "
                    f"{wording.remedy}",
                )
        return notes


def _is_one_sided(lost: int, lost_others: int, kept: int, kept_others: int) -> bool:
    """Whether the dropped rows are nearly all of one kind, as the kept ones are not.

    `lost` and `kept` count the rows of that kind. The test is Fisher's exact test, one-sided.
    """
    dropped = lost + lost_others
    if not dropped or lost < _NEARLY_ALL * dropped:
        return False
    if lost_others / dropped > _RARER * kept_others / (kept + kept_others):
        return False
    rows = dropped + kept + kept_others
    chance = stats.hypergeom.cdf(lost_others, rows, lost_others + kept_others, dropped)
    return bool(chance < _SIGNIFICANCE)


def reported(sample: Sample, notes: Sequence[str]) -> Sample:
    """Warn of `notes`, and return the sample with them among those of its summary."""
    for note in notes:
        warn(note, SpecificationWarning)
    new = [note for note in notes if note not in sample.notes]
    return replace(sample, notes=(*sample.notes, *new)) if new else sample


def dropped_values(
    intake: Intake, variables: Sequence[Label], evaluate: Callable[[pd.DataFrame], pd.Series]
) -> Array:
    """A function of `variables` in the rows dropped for missing values, and otherwise NaN.

    Those rows are not fitted, so a value that cannot be read there is NaN and does not raise.
    """
    source = intake.source
    values = np.full(len(source), np.nan)
    rows = np.flatnonzero(intake.incomplete())
    columns = {name: get_column(source, name) for name in variables}
    for column in columns.values():
        rows = rows[~is_missing(column.iloc[rows])]
    if not len(rows):
        return values
    try:
        with collected_warnings():
            plain = {name: normalize(column.iloc[rows]) for name, column in columns.items()}
            outcome = evaluate(frame_of(plain, source.index[rows]))
            values[rows] = as_numbers(outcome.replace([np.inf, -np.inf], np.nan))
    except (DataError, SpecificationError):
        pass
    return values
