"""The few rows that show what a sample holds: each level, and both ends of each range."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from twopart.base.data.frames import categories_of
from twopart.base.data.heaps import is_coded
from twopart.base.design.factors import learn_factor, unboxed, with_state
from twopart.base.design.formula import Expression
from twopart.base.numerics.memory import check_memory
from twopart.base.types import Array, Label
from twopart.partitioned.cells import crossed, firsts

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
        yield from ((pd.Series(own), True) for own in factor.values(frame).T)
        return
    column = pd.Series(plain)
    if (count := column.nunique()) > _FEW_VALUES:
        learn_factor(term, frame)  # it may be numbers that were read as text
        check_memory(0, 0, count, term.code)
    yield column, False


def witnesses(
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
    kinds: dict[str, list[Array]] = {code: [] for own in products if len(own) > 1 for code in own}
    for term in terms:
        for own in _values(term, frame):
            rows.append(_shown(*own, sides, cells))
            if term.code in kinds:
                kinds[term.code].append(_kinds(*own))
    for product in (own for own in products if len(own) > 1):
        codes = crossed([sides, *(own for code in product for own in kinds[code])], len(y))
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
    found = [np.arange(1)]
    for name in rest.columns[[dtype.kind not in "biufmM" for dtype in rest.dtypes]]:
        found.append(np.flatnonzero(~rest[name].astype(str).duplicated())[:_FEW_VALUES])
    if design:
        found.append(np.flatnonzero(~rest.duplicated(list(dict.fromkeys(design)))))
    return rows[np.unique(np.concatenate(found))]
