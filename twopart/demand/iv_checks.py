"""Checks of what a control function assumes about the endogenous column, and about new rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.data.frames import quote
from twopart.base.data.sample import Sample
from twopart.base.data.warn_once import warn_once
from twopart.base.design.design import Design
from twopart.base.effects.derived_columns import model_terms
from twopart.base.effects.relations import ColumnTerm, find_relations, screening_rows
from twopart.base.exceptions import SpecificationError, SpecificationWarning, warn
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.types import Array, Label

_ROWS = 20_000  # enough to see that one column is a function of another
_MASS_POINT_SHARE = (
    0.2  # with a larger share of rows at a price floor, intervals undercover in simulations
)


@on_serial_blas
def check_controls(
    column: Label, designs: Sequence[Design], absorbed: Sequence[Label], frame: pd.DataFrame
) -> None:
    """Refuse a ready-made function of the endogenous column, which would count as exogenous.

    A control that only looks like one, as a rounded or a piecewise function does, gets a warning.
    `absorbed` are the columns of the absorbed factors.
    """
    factors = [factor for design in designs for factor in design.factors.values()]
    controls = {name for f in factors if column not in f.variables for name in f.variables}
    terms = model_terms(designs, frame)
    harm = "The first stage would take it for exogenous, and the estimates would be wrong."
    for made, spelling in _derived_columns(column, _widened(terms, absorbed, frame), frame):
        if made == column:
            raise SpecificationError(
                f"{made!r} equals {spelling}, so a control holds its endogenous part. {harm} Write "
                f"the control that is computed from it in the formula, as in I({quote(made)} / x)."
            )
        if made in controls:
            raise SpecificationError(
                f"{made!r} equals {spelling}, so it is as endogenous as {column!r}. {harm} In the "
                f"formula, replace {quote(made)} with {spelling}."
            )
    rows = frame.iloc[:: len(frame) // _ROWS | 1]
    for term in terms:
        if (
            term.plain
            and term.column in controls
            and _is_function_of(term.read(rows), rows[column])
        ):
            warn(
                f"{term.column!r} is nearly a function of the endogenous column {column!r}. If it "
                f"is computed from that, write the expression in the formula. {harm}",
                SpecificationWarning,
            )


def _widened(
    terms: list[ColumnTerm], absorbed: Sequence[Label], frame: pd.DataFrame
) -> list[ColumnTerm]:
    """`terms`, plus other likely factors of a product: their logs and numeric absorbed columns."""
    spelled = {term.spelling for term in terms}
    logs = [
        ColumnTerm(t.column, f"np.log({t.spelling})", partial(_log, t), plain=False)
        for t in terms
        if t.plain and f"np.log({t.spelling})" not in spelled and t.read(frame).min() > 0
    ]
    numbers = [
        ColumnTerm(name, quote(name), partial(_numbers, name), plain=False)
        for name in absorbed
        if frame[name].dtype.kind in "biuf" and quote(name) not in spelled
    ]
    return [*terms, *logs, *numbers]


def _log(term: ColumnTerm, frame: pd.DataFrame) -> Array:
    return np.log(term.read(frame))


def _numbers(name: Label, frame: pd.DataFrame) -> Array:
    return frame[name].to_numpy(float)


def _is_function_of(values: Array, column: pd.Series) -> bool:
    """Whether `values` (n,) lie on a cubic in the column, or change smoothly along it.

    Smooth means mean(diff(v)^2) / var(v) < 0.02, with v the values in the order of the column.
    """
    x, first = np.unique(column.to_numpy(float), return_index=True)
    if len(x) < 20 or not np.ptp(values[first]):
        return False
    cubic = np.polynomial.Polynomial.fit(column, values, 3)
    if np.var(values - cubic(column.to_numpy(float))) < 1e-5 * np.var(values):
        return True
    # The ratio of von Neumann (1941), which is near 2 for values that ignore the order.
    return len(x) >= 500 and np.mean(np.diff(values[first]) ** 2) < 0.02 * np.var(values[first])


def _derived_columns(
    column: Label, terms: Sequence[ColumnTerm], frame: pd.DataFrame
) -> Iterator[tuple[Label, str]]:
    """Columns that are made from `column`, or that it is made from, and how a formula says it."""
    others = [term for term in terms if term.plain and term.column != column]
    rows = screening_rows([term.read(frame) for term in terms if term.plain])
    if not others or len(rows) < 10:
        return
    for relation in find_relations(terms, frame, rows, [column]):
        if column in (relation.made.column, *(source.column for source in relation.sources)):
            yield relation.made.column, relation.spelling
    # Its product with a dummy that is not itself a regressor.
    forms = [(term, term.read(frame)) for term in terms if term.column == column]
    for other in others:
        values = other.read(frame)
        on = values != 0
        if len(np.unique(values[rows])) < 5:
            continue
        for form, columns in forms:
            if all(
                np.allclose(values[r][on[r]], columns[r][on[r]], 1e-6, 0)
                for r in (rows, slice(None))
            ):
                yield other.column, f"I({form.spelling} * ({quote(other.column)} != 0))"


def mass_point_notes(column: Label, instruments: Sequence[Label], sample: Sample) -> list[str]:
    """A note if many rows have the endogenous column at a floor or ceiling (a mass point).

    A mass point counts only if the instruments vary among its rows. The floor may differ by year or
    place if the other values are continuous.
    """
    values, codes = np.unique(sample.frame[column].to_numpy(np.float32), return_inverse=True)
    shares = np.bincount(codes, sample.weights) / sample.weights.sum()
    heaps = shares >= max(0.005, 10 / len(codes))
    if shares[heaps].sum() < _MASS_POINT_SHARE:
        return []
    # One market has a single price too, but also a single value of its instruments.
    rows = heaps[codes]
    spread = sample.frame.loc[rows, list(instruments)].groupby(codes[rows]).nunique()
    heaps[spread.index] = (spread > 1).any(axis=1)
    is_continuous = np.count_nonzero(~heaps) > 0.25 * np.count_nonzero(~rows) > 0
    notes = []
    for name, order in (("floor", slice(None)), ("ceiling", slice(None, None, -1))):
        share, heap, value = shares[order], heaps[order], values[order]
        if is_continuous:
            beyond = np.cumsum(share * ~heap) / (share @ ~heap)
            at = heap & (beyond < 0.25)
        else:
            following = np.append(share[1:], 0.0)
            at = heap & (np.cumsum(share) - share < 0.02) & (share > 2 * following)
        if share[at].sum() >= _MASS_POINT_SHARE:
            limits = " to ".join(f"{v:.6g}" for v in dict.fromkeys(np.sort(value[at])[[0, -1]]))
            notes.append(
                f"{share[at].sum():.0%} of the rows have {column!r} at a {name} of {limits}. "
                "There the first stage's residual does not measure the shock to demand, so the "
                "estimates are biased and the intervals cover too seldom. Compare with a fit on "
                f"the places or periods where the {name} does not bind."
            )
    return notes


def warn_of_changed_values(
    column: Label, instruments: Sequence[Label], new: pd.DataFrame, sample: pd.DataFrame
) -> None:
    """Warn if a prediction for the `new` rows looks like a what-if question."""
    if _has_changed_values(column, instruments, new, sample):
        warn_once(
            "what-if prediction",
            "These rows look like a what-if question. With instruments, a prediction for new "
            "rows computes the first stage's residual again, so it reads a change in "
            f"{column!r}, or in what explains it, as a shock to demand. The response can even "
            "have the wrong sign. For the effect of a change use counterfactual() or "
            "margins(), which hold each row's residual fixed.",
            SpecificationWarning,
        )


def _has_changed_values(
    column: Label, instruments: Sequence[Label], new: pd.DataFrame, sample: pd.DataFrame
) -> bool:
    """Whether `new` rows are a grid of prices or the sample's rows edited, and not new data."""
    others = [name for name in new if name != column]
    if len(new) > 1 and _is_grid(column, instruments, new):
        return True
    if sample.empty or new.empty:
        return False
    # Match rows to the sample on all their other columns, if those determine the price.
    seen = sample[column].groupby(_keys(sample[others])).agg(["min", "max", "size"])
    if seen["size"][seen["min"] < seen["max"]].sum() < 0.05 * len(sample):
        prices = seen["min"].reindex(_keys(new[others])).to_numpy()
        if np.mean(np.isfinite(prices) & ~np.isclose(new[column], prices, 1e-6, 0)) > 0.25:
            return True
    # Match rows by their index labels. New data differ in both the price and the instruments.
    if not new.index.equals(sample.index):
        if not sample.index.is_unique or not (shared := new.index.isin(sample.index)).any():
            return False
        new = new[shared]
        sample = sample.loc[new.index]
    same = {name: np.array_equal(_keys(new[[name]]), _keys(sample[[name]])) for name in new}
    return not all(same.values()) and (same[column] or all(same[name] for name in instruments))


def _is_grid(column: Label, instruments: Sequence[Label], new: pd.DataFrame) -> bool:
    """Whether one price is set for all rows, or several are tried with all else the same."""
    instruments_vary = (new[list(instruments)].nunique() > 1).any()
    if new[column].nunique() == 1:
        return bool(instruments_vary and len(new) > 2)
    tried = new[column].groupby(_keys(new.drop(columns=[column]))).nunique()
    return bool(not instruments_vary and tried.min() > 1)


def _keys(frame: pd.DataFrame) -> Array:
    """A hash of each row, in which numbers count to single precision."""
    numbers = {name: np.float32 for name in frame if frame[name].dtype.kind in "biuf"}
    return pd.util.hash_pandas_object(frame.astype(numbers), index=False).to_numpy()
