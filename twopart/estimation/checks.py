"""What the data must satisfy before a two-part model is fitted."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
import pandas as pd

from twopart.base.data.frames import as_numbers
from twopart.base.data.missing_codes import warn_of_missing_codes
from twopart.base.design.collinearity import absent_levels
from twopart.base.design.design import Design
from twopart.base.estimation.family import Family
from twopart.base.exceptions import (
    DataError,
    SeparationError,
    SpecificationError,
    describe_rows,
    is_among_some_rows,
    listing,
)
from twopart.base.types import Array, Label


def as_amounts(outcome: pd.Series) -> Array:
    """The outcome as numbers that are never negative."""
    name = outcome.name
    if outcome.dtype.kind == "f" and (undefined := ~(outcome.to_numpy() > -np.inf)).any():
        raise DataError(
            f"The outcome {name!r} is infinite or undefined in "
            f"{describe_rows(outcome.index, undefined)}. Give the outcome in levels, zeros "
            "included; family='lognormal' takes the log.",
            rows=outcome.index[undefined],
        )
    if outcome.dtype.kind not in "biuf":
        _refuse_yes_no(outcome)
    y = as_numbers(outcome, "The outcome")
    if (y < 0).any():
        raise DataError(
            f"The outcome {name!r} is negative in {describe_rows(outcome.index, y < 0)}, and "
            "the model needs zeros and positive amounts. If those are codes for missing, set "
            "them to NaN; otherwise correct them or leave the rows out.",
            rows=outcome.index[y < 0],
        )
    return y


def checked_amounts(outcome: pd.Series) -> Array:
    """`as_amounts`, unless they are all zero or look like answers to a question."""
    y = as_amounts(outcome)
    if outcome.dtype.kind in "biuf":
        _refuse_yes_no(outcome)
    check_positive(y, outcome.name)
    warn_of_missing_codes(y, outcome.name, outcome.index)
    return y


def _all_rows(y: Array) -> str:
    return "all rows" if is_among_some_rows() else f"all {len(y):,} rows"


def check_positive(y: Array, name: Label) -> None:
    if not y.any():
        raise DataError(
            f"The outcome {name!r} is zero in {_all_rows(y)}, so nothing can be fitted. "
            "Check the column, or use a sample with some positive outcomes."
        )


def checked_outcome(outcome: pd.Series) -> Array:
    """`checked_amounts`, with zeros and with varied positive values."""
    name = outcome.name
    y = checked_amounts(outcome)
    if y.all():
        raise DataError(
            f"The outcome {name!r} is positive in {_all_rows(y)}, so part one has nothing to "
            "explain. If the zeros are stored as missing, fill them in; otherwise use a one-part "
            "model, such as OnePart or statsmodels' GLM."
        )
    if np.ptp(y[y > 0]) == 0:
        raise DataError(
            f"Every positive value of the outcome {name!r} is {y.max():g}, so part two has nothing "
            "to explain. Use a binary model, such as statsmodels' Logit."
        )
    return y


def _refuse_yes_no(outcome: pd.Series) -> None:
    """Refuse answers such as Yes and No, or their usual codes 1 and 2."""
    if outcome.dtype.kind in "biuf":
        if outcome.min() != 1 or outcome.max() != 2 or not outcome.isin([1, 2]).all():
            return
        answers = [1, 2]
    else:
        answers = list(outcome.dropna().unique())
        words = {str(answer).strip().lower() for answer in answers}
        if len(answers) != 2 and not words >= {"yes", "no"}:
            return
    raise DataError(
        f"The outcome {outcome.name!r} takes only the values {listing(answers)}, but the "
        "model needs an amount: 0 for non-users, and how much for the others. For a yes/no "
        "outcome use a binary model, such as statsmodels' Logit or selection.ProbitSelection, "
        "with yes coded 1 and no coded 0."
    )


def check_levels(
    one: Design, two: Design, frame: pd.DataFrame, y: Array, name: str, *, can_absorb: bool
) -> None:
    """Refuse a factor level that has no positive outcome, or in part one no zero."""
    absorb = "absorb the factor as in 'y ~ x | county', " if can_absorb else ""
    remedy = f"Merge it with another level, leave its rows out, {absorb}or remove the factor from"
    if absent := absent_levels(two, frame, y > 0):
        level, labels = absent
        raise DataError(
            f"{level} has no positive outcome {name!r}, so part two cannot estimate its effect. "
            f"{remedy} the formula.",
            rows=labels,
        ) from None
    for rows, what in ((y > 0, "no positive outcome"), (y == 0, "no zero outcome")):
        if absent := absent_levels(one, frame, rows):
            level, labels = absent
            raise SeparationError(
                f"Perfect separation: {level[0].lower()}{level[1:]} has {what} {name!r}, so no "
                f"finite coefficient exists. {remedy} part one with extensive=.",
                rows=labels,
            ) from None


def refuse_effects(model: str, other: str) -> NoReturn:
    raise SpecificationError(
        f"{model} takes neither absorbed effects nor instruments. Write + C(state) in place of "
        f"| state, or use {other}, which takes both."
    )


def check_counts(family: Family, y: Array, name: str, index: pd.Index) -> None:
    """Refuse fractions under a family of counts."""
    if family.measure == "probability" and (broken := y % 1 != 0).any():
        raise DataError(
            f"The outcome {name!r} is not a whole number in {describe_rows(index, broken)}, and "
            f"family={family.name!r} is for counts. Correct those rows, or use family='poisson' or "
            "'gamma', which take any amount.",
            rows=index[broken],
        )
