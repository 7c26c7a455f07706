"""The pass that counts the sample and brings the pilot's rows home."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from twopart.base.data.conditions import Query
from twopart.base.data.dropped import DroppedOutcomes
from twopart.base.data.heaps import Heaps
from twopart.base.data.sample import Sample
from twopart.base.design.formula import Expression
from twopart.base.exceptions import DataError, listing
from twopart.base.types import Array, Label
from twopart.partitioned.cells import Key, crossed, firsts, key_columns
from twopart.partitioned.reading import Reader, given_weights
from twopart.partitioned.requests import refuse_dependence_on_other_rows
from twopart.partitioned.sums import added
from twopart.partitioned.witnesses import evenly, outsiders, witnesses

MOST_CELLS = 5_000_000
Picker = Callable[[Sample, Array], Array]  # (rows, their outcomes) -> those that the pilot needs


@dataclass(frozen=True)
class Glance:
    """Some raw `rows` of some partitions, and what is known of all their rows.

    The `ledger` has a line for each of the rows. It says how many rows one that was drawn evenly
    stands for, and has the weight and the count of each cell's buyers, and of its other rows, at
    one of those. `amount` is the outcome's total.
    """

    rows: pd.DataFrame
    ledger: Array
    dropped: Counter[str]
    amount: float
    notes: tuple[str, ...] = ()
    heaps: Heaps | None = None
    dropped_outcomes: DroppedOutcomes = field(default_factory=DroppedOutcomes)


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames under one another, with the categories of all."""
    kinds = {}
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            own = (frame[name].astype("category").cat.categories for frame in frames)
            levels = dict.fromkeys(level for levels in own for level in levels)
            kinds[name] = pd.CategoricalDtype(list(levels), dtype.ordered)
    full = [frame for frame in frames if len(frame)] or frames[:1]
    return pd.concat([frame.astype(kinds) for frame in full])


@dataclass(frozen=True)
class Scout:
    """What the pilot must show. Each partition also gives `quota` rows, drawn evenly."""

    reader: Reader
    terms: Sequence[Expression]
    products: Sequence[tuple[str, ...]]
    price: Label
    keys: Sequence[Key]
    quota: int
    pickers: Sequence[Picker] = ()

    def glance(self, frame: pd.DataFrame) -> Glance:
        sample, dropped = self.reader.read(frame)
        y = np.empty(0) if sample is None else self.reader.amounts(sample)
        lost = Counter(dropped.value_counts().to_dict())
        found = Glance(frame, np.zeros((len(frame), 3)), lost, float(y.sum()))
        if lost or isinstance(self.reader.subset, Query):
            found = replace(found, dropped_outcomes=self.reader.dropped_outcomes(frame))
        if sample is None:
            return self._thinned(found, None, y)
        rows = sample.positions
        for picker in self.pickers:
            found.ledger[rows[picker(sample, y)], 0] = 1
        drawn = evenly(rows, self.quota)
        found.ledger[drawn, 0] = len(rows) / len(drawn)
        found.ledger[rows, 1] = given_weights(sample)
        found.ledger[rows, 2] = 1
        found = replace(found, notes=sample.notes, heaps=Heaps.of(y))
        return self._thinned(found, sample, y)

    def joined(self, *glances: Glance) -> Glance:
        found = Glance(
            _stacked([glance.rows for glance in glances]),
            np.concatenate([glance.ledger for glance in glances]),
            sum((glance.dropped for glance in glances), Counter()),
            added(*(glance.amount for glance in glances)),
            next((glance.notes for glance in glances if glance.notes), ()),
            added(*(glance.heaps for glance in glances)),
            added(*(glance.dropped_outcomes for glance in glances)),
        )
        sample = self.reader.read(found.rows)[0]
        # The rows now have other neighbors, which must not have moved any out of the sample.
        counted = np.flatnonzero(found.ledger.any(axis=1))
        if not np.isin(counted, [] if sample is None else sample.positions).all():
            refuse_dependence_on_other_rows("subset=")
        y = np.empty(0) if sample is None else self.reader.amounts(sample)
        return self._thinned(found, sample, y)

    def cells(self, sample: Sample) -> Array:
        cells = crossed(key_columns(sample, self.keys), len(sample))
        if cells.max() >= MOST_CELLS:
            names = listing(
                key.spec if isinstance(key.spec, str) else key.role for key in self.keys
            )
            raise DataError(
                f"On a Dask data frame a row for each combination of {names} must fit in memory, "
                f"and there are over {MOST_CELLS:,}. Use coarser clusters, effects or groups."
            )
        return cells

    def _thinned(self, glance: Glance, sample: Sample | None, y: Array) -> Glance:
        """Only the rows that were drawn, and those that show something."""
        frame = glance.rows
        ledger = glance.ledger
        inside = np.arange(0) if sample is None else sample.positions
        units = [key.spec for key in self.keys]
        stratified = any(key.role == "strata" for key in self.keys)
        design = [name for name in frame.columns if stratified and name in units]
        kept = [np.flatnonzero(ledger[:, 0]), outsiders(frame, inside, design)]
        if sample is not None:
            cells = self.cells(sample)
            codes = 2 * cells + (y > 0)
            first = firsts(codes)
            totals = [np.bincount(codes, ledger[inside, j])[codes[first]] for j in (1, 2)]
            ledger[:, 1:] = 0
            ledger[inside[first], 1:] = np.column_stack(totals)
            kept += [
                inside[first],
                inside[witnesses(sample.frame, y, self.terms, self.price, cells, self.products)],
            ]
        rows = np.unique(np.concatenate(kept))
        return replace(glance, rows=frame.iloc[rows].copy(), ledger=ledger[rows])
