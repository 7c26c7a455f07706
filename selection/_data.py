"""From a user's frame or arrays to the sample and designs of a selection model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selection import _outcomes
from selection.prices import PriceMixture
from twopart.base.design import Design
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    describe_rows,
)
from twopart.base.factors import outcome_of, unboxed
from twopart.base.formula import parse_formula
from twopart.base.frames import (
    categories_of,
    frame_of,
    get_column,
    is_missing,
    normalize,
    with_columns,
)
from twopart.base.identification import absent_levels
from twopart.base.inputs import gather
from twopart.base.sample import Intake, Sample

Learner = Callable[[pd.DataFrame], tuple[Design, np.ndarray]]


@dataclass(frozen=True)
class Side:
    """The left-hand side of an equation: the columns that it reads, and how to evaluate it."""

    variables: list[Any]
    evaluate: Callable[[pd.DataFrame], pd.Series]


@dataclass(frozen=True)
class Data:
    """A model's rows. `outcome` holds the selected ones, and `fillers` the others' values.

    The outcome's design matrix is NaN for an unselected person whose regressors are unknown.
    """

    sample: Sample
    selected: np.ndarray
    indicator: str
    event: str
    outcome: pd.Series
    fillers: list[Any]
    equations: dict[str, tuple[Design, np.ndarray]]


def _rows(frame: pd.DataFrame, variables: list[Any], rows: np.ndarray) -> pd.DataFrame:
    part = frame[variables][rows]
    return with_columns(part, {name: normalize(part[name]) for name in variables})


def _gaps(frame: pd.DataFrame, variables: list[Any]) -> np.ndarray:
    return np.any([np.zeros(len(frame), bool), *(is_missing(frame[v]) for v in variables)], axis=0)


def unknown_regressors(design: Design, frame: pd.DataFrame) -> dict[str, np.ndarray]:
    """The rows whose design cannot be built, by reason."""
    reasons = {f"{name!r} is missing": is_missing(frame[name]) for name in design.variables}
    for factor in design.factors.values():
        if (factor.code is None and factor.levels is None) or not factor.rowwise:
            continue
        present, bad = ~_gaps(frame, factor.variables), np.zeros(len(frame), bool)
        part = _rows(frame, factor.variables, present)
        if factor.levels is None:
            with suppress(DataError):  # beyond a spline's knots, which building the design reports
                bad[present] = ~np.isfinite(factor.numbers(part)).all(axis=1)
            reasons[f"{factor.name!r} is undefined"] = bad
        else:
            codes, levels = categories_of(unboxed(factor.evaluate(part)))
            bad[present] = np.array([*(v not in factor.levels for v in levels), True])[codes]
            reasons[f"{factor.name!r} has a level that no selected person has"] = bad
    return {reason: rows for reason, rows in reasons.items() if rows.any()}


def _outcome_design(
    learn: Learner, variables: list[Any], frame: pd.DataFrame, selected: np.ndarray
) -> tuple[Design, np.ndarray]:
    """The design on every row that has the regressors. Only selected people must."""
    if not _gaps(frame, variables).any():
        with suppress(DataError):
            design, matrix = learn(frame)
            if absent_levels(design, frame, selected) is None:
                return design, matrix
    design, _ = learn(_rows(frame, variables, selected))
    known = ~np.any([np.zeros(len(frame), bool), *unknown_regressors(design, frame).values()], 0)
    design, part = learn(_rows(frame, variables, known))
    matrix = np.full((len(frame), part.shape[1]), np.nan)
    matrix[known] = part
    return design, matrix


def _choose_rows(
    intake: Intake, outcome: Side, indicator: Side | None, regressors: list[list[Any]], weights: Any
) -> tuple[Sample, np.ndarray, str, str]:
    """The sample, who in it is selected, the indicator's name, and the event in words."""
    intake.require([*(indicator.variables if indicator else []), *regressors[0]])
    intake.include(outcome.variables)
    selected = np.zeros(len(intake.source), dtype=bool)
    rows = np.flatnonzero(intake.keep)
    if not len(rows):
        intake.finish()  # says why no row is left
    names = (indicator or outcome).variables
    columns = {name: normalize(get_column(intake.source, name).iloc[rows]) for name in names}
    frame = frame_of(columns, intake.source.index[rows])
    if indicator is None:
        name = event = f"{outcome.variables[0]} observed"
        selected[rows] = ~_gaps(frame, outcome.variables)
    else:
        column = indicator.evaluate(frame)
        name = str(column.name)
        selected[rows], labels = _outcomes.binary(column, "The selection indicator")
        event = f"{name} = {labels[1]}"
    intake.require(regressors[1], where=selected)
    sample = intake.finish(weights)
    _outcomes.check_selection(selected[sample.positions], name)
    return sample, selected[sample.positions], name, event


def _selected_outcome(
    side: Side, frame: pd.DataFrame, selected: np.ndarray, indicator: str
) -> tuple[pd.Series, list[Any]]:
    rows = _rows(frame, side.variables, selected)
    gaps = _gaps(rows, side.variables)
    if not gaps.any():
        outcome = side.evaluate(rows)
        gaps = is_missing(outcome)
    if gaps.any():
        raise MissingDataError(
            f"The outcome {side.variables[0]!r} is missing or undefined in "
            f"{describe_rows(rows.index, gaps)} that {indicator!r} marks as selected. Fill it in, "
            "mark those rows as not selected, or leave them out with subset=. Dropping only "
            "selected people distorts the selection equation, so it is not done for you."
        )
    others = frame[side.variables[0]][~selected] if side.variables else outcome[:0]
    return outcome, others.dropna().unique()[:2].tolist()


def _check_prices(prices: Any, outcome: list[Any], selection: list[Any]) -> None:
    if prices.variable not in outcome:
        raise SpecificationError(
            f"The outcome's formula does not use {prices.variable!r}, the variable of the "
            "PriceMixture. Add it to the formula, or give PriceMixture the name that it has there."
        )
    if prices.variable in selection:
        raise SpecificationError(
            f"The unobserved price {prices.variable!r} can enter only the outcome's formula. For "
            "selection, use a column of market means from prices.summary_frame()."
        )


def mean_prices(prices: PriceMixture, markets: pd.Series) -> np.ndarray:
    """Each person's expected price, which stands in the frame for the unobserved one."""
    present, out = ~is_missing(markets), np.full(len(markets), np.nan)
    out[present] = prices.summary_frame()["mean"].to_numpy()[prices._codes(markets[present])]
    return out


def check_mixture(prices: Any) -> None:
    if prices is not None and not isinstance(prices, PriceMixture):
        raise SpecificationError(
            f"prices= must be a PriceMixture, not {type(prices).__name__}. Wrap a table of "
            "markets and products as PriceMixture(table)."
        )


def from_formulas(
    formula: str,
    selection: str,
    intake: Intake,
    env: Any,
    weights: Any,
    prices: PriceMixture | None,
) -> Data:
    if prices is not None:
        intake.source[prices.variable] = 1.0
    first = parse_formula(selection, intake.source, env, outcome=None)
    second = parse_formula(formula, intake.source, env, outcome=True)
    needed = second.variables
    if prices is not None:
        _check_prices(prices, needed, first.variables)
        needed = [*needed, prices.market]

    def side(parsed: Any) -> Side:
        return Side(parsed.outcome_variables, lambda frame: outcome_of(parsed.outcome, frame))

    sample, selected, name, event = _choose_rows(
        intake,
        side(second),
        side(first) if first.outcome else None,
        [first.variables, needed],
        weights,
    )
    if prices is not None:
        means = mean_prices(prices, sample.frame[prices.market])
        sample = replace(sample, frame=with_columns(sample.frame, {prices.variable: means}))
    outcome, fillers = _selected_outcome(side(second), sample.frame, selected, name)
    equations = {
        "selection": Design.learn(first, sample.frame),
        "outcome": _outcome_design(
            lambda frame: Design.learn(second, frame), second.variables, sample.frame, selected
        ),
    }
    return Data(sample, selected, name, event, outcome, fillers, equations)


def from_arrays(
    endog: Any, exog: Any, exog_selection: Any, selection: Any, weights: Any, missing: str
) -> tuple[Data, bool]:
    """The data, and whether they came with pandas labels."""
    if exog is None or exog_selection is None:
        raise SpecificationError("exog and exog_selection must each hold a matrix of regressors.")
    inputs = gather(
        {"endog": endog, "selection": selection, "weights": weights},
        {"exog": exog, "exog_selection": exog_selection},
    )
    first, second = inputs.designs["exog_selection"], inputs.designs["exog"]

    def side(argument: str) -> Side:
        return Side([inputs.vectors[argument]], lambda frame: frame[inputs.vectors[argument]])

    sample, selected, name, event = _choose_rows(
        Intake(inputs.frame, missing=missing),
        side("endog"),
        None if selection is None else side("selection"),
        [first.variables, second.variables],
        inputs.vectors.get("weights"),
    )
    outcome, fillers = _selected_outcome(side("endog"), sample.frame, selected, name)
    equations = {
        "selection": (first, first.matrix(sample.frame)),
        "outcome": _outcome_design(
            lambda frame: (second, second.matrix(frame)), second.variables, sample.frame, selected
        ),
    }
    return Data(sample, selected, name, event, outcome, fillers, equations), inputs.labelled
