"""First pass: count the rows, and draw the pilot sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from twopart.base.data.conditions import Query
from twopart.base.data.dropped_outcomes import DroppedOutcomes
from twopart.base.data.frames import categories_of
from twopart.base.data.missing_codes import CodeCounts, is_coded
from twopart.base.data.sample import Sample
from twopart.base.exceptions import DataError, listing
from twopart.base.formulas.factors import learn_factor, unboxed, with_state
from twopart.base.formulas.formula import Expression
from twopart.base.numerics.memory import check_memory
from twopart.base.types import Array, Label
from twopart.dask.arguments import refuse_dependence_on_other_rows
from twopart.dask.reading import Reader, given_weights
from twopart.dask.sums import Key, added, crossed, firsts, key_columns

_EACH = 10  # rows of each kind, for a level or an end
_FEW_VALUES = 1000


def evenly(rows: Array, most: int) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def _some_of_each(rows: Array, codes: Array, cells: Array) -> Array:
    """Some of the `rows` with each code, from as many `cells` as there are."""
    if len(rows) <= _EACH:
        return rows

    def spaced(rows: Array, codes: Array) -> Array:
        order = np.argsort(codes.astype(np.min_scalar_type(codes.max())), kind="stable")
        sizes = np.bincount(codes)
        starts = (np.cumsum(sizes) - sizes)[sizes > 0, None]
        steps = np.outer(sizes[sizes > 0] - 1, np.linspace(0, 1, _EACH)).round().astype(int)
        return rows[order[np.unique(starts + steps)]]

    if not cells.any():
        return spaced(rows, codes)
    distinct = firsts(pd.factorize(codes * (cells.max() + 1) + cells[rows])[0])
    return np.append(spaced(rows, codes), spaced(rows[distinct], codes[distinct]))


def _shown(values: pd.Series, numeric: bool, sides: Array, cells: Array) -> Array:
    if not numeric:
        return _some_of_each(np.arange(len(values)), 3 * categories_of(values)[0] + sides, cells)
    numbers = values.to_numpy()
    top = numbers == numbers.max()
    ends = top | (numbers == numbers.min())
    rows = np.flatnonzero(ends)
    between = ends.argmin()  # which tells a share from a dummy
    return np.append(_some_of_each(rows, 3 * top[rows] + sides[rows], cells), between)


def _kinds(values: pd.Series, numeric: bool) -> Array:
    """Each row's level; or whether its number is the least, the greatest, zero or none of these."""
    if not numeric:
        return categories_of(values)[0]
    numbers = values.to_numpy()
    return np.select([numbers == numbers.min(), numbers == numbers.max(), numbers == 0], [1, 2, 3])


def _values(term: Expression, frame: pd.DataFrame) -> Iterator[tuple[pd.Series, bool]]:
    """The columns of a term, and whether they are numbers. Bad rows get their usual errors."""
    factor = with_state(term, frame)
    value = factor.evaluate(frame)
    plain = unboxed(value)
    if np.shape(plain)[:1] != (len(frame),):
        return
    kind = getattr(getattr(plain, "dtype", None), "kind", "f")
    if np.ndim(plain) > 1 or (plain is value and kind in "iuf"):
        yield from ((pd.Series(column), True) for column in factor.values(frame).T)
        return
    column = pd.Series(plain)
    if (count := column.nunique()) > _FEW_VALUES:
        learn_factor(term, frame)  # it may be numbers that were read as text
        check_memory(0, 0, count, term.code)
    yield column, False


def representative_rows(
    frame: pd.DataFrame,
    y: Array,
    terms: Sequence[Expression],
    price: Label,
    cells: Array,
    products: Sequence[tuple[str, ...]] = (),
) -> Array:
    """For the outcome, each term and each column in one. Zeros, ones and other amounts all show.

    So does each combination of the terms in one of the `products`. If the `price` takes few values,
    each is shown, and so is each outcome that may be a survey's code.
    """
    sides = (y > 0).astype(np.intp) + (y > 1)
    rows = [_shown(pd.Series(y), True, sides, cells), evenly(np.flatnonzero(y > 0), _EACH)]
    coded = np.flatnonzero(y > 0)[is_coded(y[y > 0])]
    rows.append(coded[firsts(pd.factorize(y[coded])[0])])
    kinds: dict[str, list[Array]] = {
        code: [] for product in products if len(product) > 1 for code in product
    }
    for term in terms:
        for values in _values(term, frame):
            rows.append(_shown(*values, sides, cells))
            if term.code in kinds:
                kinds[term.code].append(_kinds(*values))
    for product in (product for product in products if len(product) > 1):
        codes = crossed([sides, *(kind for code in product for kind in kinds[code])], len(y))
        rows.append(_some_of_each(np.arange(len(y)), codes, cells))
    plain = {term.code for term in terms}
    for name in dict.fromkeys(c for term in terms for c in term.columns.values()):
        column = frame[name]
        numeric = column.dtype.kind in "iuf"
        if name not in plain and (numeric or column.nunique() <= _FEW_VALUES):
            rows.append(_shown(column, numeric, sides, cells))
        if name == price and column.iloc[: 2 * _FEW_VALUES].nunique() <= _FEW_VALUES:
            rows.append(firsts(pd.factorize(column)[0])[: _FEW_VALUES + 1])
    return np.unique(np.concatenate(rows))


def outsiders(frame: pd.DataFrame, inside: Array, design: Sequence[Label]) -> Array:
    """Rows outside the sample that show its text's other values, and the units of a `design`."""
    rows = np.delete(np.arange(len(frame)), inside)
    if not len(rows):
        return rows
    rest = frame.iloc[rows].reset_index(drop=True)
    positions = [np.arange(1)]
    for name in rest.columns[[dtype.kind not in "biufmM" for dtype in rest.dtypes]]:
        positions.append(np.flatnonzero(~rest[name].astype(str).duplicated())[:_FEW_VALUES])
    if design:
        positions.append(np.flatnonzero(~rest.duplicated(list(dict.fromkeys(design)))))
    return rows[np.unique(np.concatenate(positions))]


MOST_CELLS = 5_000_000
Picker = Callable[[Sample, Array], Array]  # (rows, their outcomes) -> those that the pilot needs


@dataclass(frozen=True)
class FirstPass:
    """Some raw `rows` of some partitions, and what is known of all their rows.

    `cell_totals` has a line for each of the rows. It says how many rows one that was drawn evenly
    stands for, and has the weight and the count of each cell's buyers, and of its other rows, at
    one of those. `amount` is the outcome's total.
    """

    rows: pd.DataFrame
    cell_totals: Array
    dropped: Counter[str]
    amount: float
    notes: tuple[str, ...] = ()
    code_counts: CodeCounts | None = None
    dropped_outcomes: DroppedOutcomes = field(default_factory=DroppedOutcomes)


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames under one another, with the categories of all."""
    kinds = {}
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            categories = (frame[name].astype("category").cat.categories for frame in frames)
            levels = dict.fromkeys(level for levels in categories for level in levels)
            kinds[name] = pd.CategoricalDtype(list(levels), dtype.ordered)
    full = [frame for frame in frames if len(frame)] or frames[:1]
    return pd.concat([frame.astype(kinds) for frame in full])


@dataclass(frozen=True)
class PilotPlan:
    """What the pilot must show. Each partition also gives `quota` rows, drawn evenly."""

    reader: Reader
    terms: Sequence[Expression]
    products: Sequence[tuple[str, ...]]
    price: Label
    keys: Sequence[Key]
    quota: int
    pickers: Sequence[Picker] = ()

    def first_pass(self, frame: pd.DataFrame) -> FirstPass:
        sample, dropped = self.reader.read(frame)
        y = np.empty(0) if sample is None else self.reader.amounts(sample)
        lost = Counter(dropped.value_counts().to_dict())
        first_pass = FirstPass(frame, np.zeros((len(frame), 3)), lost, float(y.sum()))
        if lost or isinstance(self.reader.subset, Query):
            first_pass = replace(first_pass, dropped_outcomes=self.reader.dropped_outcomes(frame))
        if sample is None:
            return self._thinned(first_pass, None, y)
        rows = sample.positions
        for picker in self.pickers:
            first_pass.cell_totals[rows[picker(sample, y)], 0] = 1
        drawn = evenly(rows, self.quota)
        first_pass.cell_totals[drawn, 0] = len(rows) / len(drawn)
        first_pass.cell_totals[rows, 1] = given_weights(sample)
        first_pass.cell_totals[rows, 2] = 1
        first_pass = replace(first_pass, notes=sample.notes, code_counts=CodeCounts.of(y))
        return self._thinned(first_pass, sample, y)

    def joined(self, *parts: FirstPass) -> FirstPass:
        combined = FirstPass(
            _stacked([first_pass.rows for first_pass in parts]),
            np.concatenate([first_pass.cell_totals for first_pass in parts]),
            sum((first_pass.dropped for first_pass in parts), Counter()),
            added(*(first_pass.amount for first_pass in parts)),
            next((first_pass.notes for first_pass in parts if first_pass.notes), ()),
            added(*(first_pass.code_counts for first_pass in parts)),
            added(*(first_pass.dropped_outcomes for first_pass in parts)),
        )
        sample = self.reader.read(combined.rows)[0]
        # The rows now have other neighbors, which must not have moved any out of the sample.
        counted = np.flatnonzero(combined.cell_totals.any(axis=1))
        if not np.isin(counted, [] if sample is None else sample.positions).all():
            refuse_dependence_on_other_rows("subset=")
        y = np.empty(0) if sample is None else self.reader.amounts(sample)
        return self._thinned(combined, sample, y)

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

    def _thinned(self, first_pass: FirstPass, sample: Sample | None, y: Array) -> FirstPass:
        """Only the rows that were drawn, and those that show something."""
        frame = first_pass.rows
        cell_totals = first_pass.cell_totals
        inside = np.arange(0) if sample is None else sample.positions
        units = [key.spec for key in self.keys]
        stratified = any(key.role == "strata" for key in self.keys)
        design = [name for name in frame.columns if stratified and name in units]
        kept = [np.flatnonzero(cell_totals[:, 0]), outsiders(frame, inside, design)]
        if sample is not None:
            cells = self.cells(sample)
            codes = 2 * cells + (y > 0)
            first = firsts(codes)
            totals = [np.bincount(codes, cell_totals[inside, j])[codes[first]] for j in (1, 2)]
            cell_totals[:, 1:] = 0
            cell_totals[inside[first], 1:] = np.column_stack(totals)
            kept += [
                inside[first],
                inside[
                    representative_rows(
                        sample.frame, y, self.terms, self.price, cells, self.products
                    )
                ],
            ]
        rows = np.unique(np.concatenate(kept))
        return replace(first_pass, rows=frame.iloc[rows].copy(), cell_totals=cell_totals[rows])
