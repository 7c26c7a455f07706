"""Checks of what a control function assumes about the endogenous column, and about new rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from twopart.base.data.frames import quote
from twopart.base.data.once import warn_once
from twopart.base.data.sample import Sample
from twopart.base.design.design import Design
from twopart.base.effects.relations import Term, find_relations, screening_rows
from twopart.base.effects.twins import model_terms
from twopart.base.exceptions import SpecificationError, SpecificationWarning
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.types import Label

_HEAP = 0.2  # the share of rows at a floor from which simulated intervals begin to cover too seldom


@on_serial_blas
def check_controls(column: Label, designs: Sequence[Design], frame: pd.DataFrame) -> None:
    """Refuse a ready-made function of the endogenous column, which would count as exogenous."""
    for made, spelling in _derived_columns(column, model_terms(designs, frame), frame):
        factors = [factor for design in designs for factor in design.factors_of(made)]
        if made != column and all(column in factor.variables for factor in factors):
            continue  # it enters only together with the endogenous column, and so is no control
        remedy = f"In the formula, replace {quote(made)} with {spelling}"
        if made == column:
            remedy += ", and name the endogenous column among those in endogenous="
        raise SpecificationError(
            f"{made!r} equals {spelling}, so a control holds the endogenous part of {column!r}. "
            "The first stage would take it for exogenous, and the estimates would be wrong. "
            f"{remedy}."
        )


def _derived_columns(
    column: Label, terms: Sequence[Term], frame: pd.DataFrame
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
        for form, own in forms:
            if all(
                np.allclose(values[r][on[r]], own[r][on[r]], 1e-6, 0) for r in (rows, slice(None))
            ):
                yield other.column, f"I({form.spelling} * ({quote(other.column)} != 0))"


def heap_notes(column: Label, instruments: Sequence[Label], sample: Sample) -> list[str]:
    """Say so if many rows sit at a floor or a ceiling, whatever their instruments are."""
    values = sample.frame[column].to_numpy(float)
    notes = []
    for name, extreme in (("floor", np.min), ("ceiling", np.max)):
        at = values == extreme(values)
        share = np.average(at, weights=sample.weights)
        if share < _HEAP:
            continue
        beside = np.average(values == extreme(values[~at]), weights=sample.weights)
        # One large market has a single price too, but a single value of its instruments.
        if share > 2 * beside and (sample.frame.loc[at, list(instruments)].nunique() > 1).any():
            notes.append(
                f"{share:.0%} of the rows have {column!r} at a {name} of {extreme(values):.6g}. "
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
    """Whether `new` rows look like a what-if question, and not like other observations.

    They do if they are the rows of `sample` with some columns changed, or if only one of the
    endogenous column and its instruments varies among them.
    """
    varies = new.nunique() > 1
    if len(new) > 2 and varies[column] != varies[list(instruments)].any():
        return True
    if sample.empty or new.empty:
        return False
    if new.index.equals(sample.index):
        old = sample
    elif sample.index.is_unique and new.index.isin(sample.index).all():
        old = sample.loc[new.index]
    else:
        return False
    same = pd.Series({name: _agree(new[name], old[name]) for name in new})
    return bool(not same.all() and ((same & varies).any() or (~same).sum() == 1))


def _agree(new: pd.Series, old: pd.Series) -> bool:
    if new.dtype.kind == old.dtype.kind == "f":
        return bool(np.allclose(new, old, rtol=1e-6, atol=0))
    return bool((new.to_numpy(object) == old.to_numpy(object)).all())
