"""From a user's frame or arrays to the sample and designs of a selection model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from selection.data import outcomes, units
from selection.data.problem import Errors, Kind, S, donor_rows
from selection.data.random_effects import Grouping, split_formula
from selection.prices.distribution import PriceDistribution
from twopart.base.data.complete_cases import Intake
from twopart.base.data.dropped_outcomes import DroppedOutcomes, Wording, dropped_values, reported
from twopart.base.data.frames import (
    categories_of,
    frame_of,
    get_column,
    is_missing,
    normalize,
    with_columns,
)
from twopart.base.data.sample import Sample
from twopart.base.data.survey import Weighting
from twopart.base.design.arrays import gather
from twopart.base.design.collinearity import absent_levels
from twopart.base.design.design import Design
from twopart.base.design.equation import Equation
from twopart.base.exceptions import (
    DataError,
    MissingDataError,
    SpecificationError,
    check_choice,
    describe_rows,
    listing,
)
from twopart.base.formulas.factors import outcome_of, unboxed
from twopart.base.formulas.formula import Formula, parse_formula
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Collinear, Label, Missing


class Left(NamedTuple):
    """The left-hand side of an equation: the columns that it reads, and how to evaluate it."""

    variables: list[Label]
    evaluate: Callable[[pd.DataFrame], pd.Series]


class Right(NamedTuple):
    """The right-hand side: the columns that it reads, how to build its design, and its groups."""

    variables: list[Label]
    learn: Callable[[pd.DataFrame, Array | None], tuple[Design, Matrix]]
    groups: Sequence[Label] = ()


@dataclass(frozen=True)
class Request:
    """A model as the user wrote it, in formulas or in arrays."""

    intake: Intake
    weighting: Weighting
    indicator: Left | None
    selection: Right
    endog: Left
    outcome: Right
    prices: PriceDistribution | None = None
    ignores_price_column: bool = False
    labelled: bool = True
    formula: str | None = None
    selection_formula: str | None = None


def from_formulas(
    formula: str,
    selection: str,
    intake: Intake,
    env: patsy.EvalEnvironment,
    weighting: Weighting,
    prices: PriceDistribution | None,
) -> Request:
    replaced = prices is not None and prices.variable in intake.source
    if prices is not None:
        intake.source[prices.variable] = 1.0
    selection_text, selection_groups = split_formula(selection, intake.source)
    outcome_text, outcome_groups = split_formula(formula, intake.source)
    first = parse_formula(selection_text, intake.source, env, outcome=None)
    second = parse_formula(outcome_text, intake.source, env, outcome=True)
    if prices is not None:
        _check_price(prices.variable, second.variables, [*first.variables, *selection_groups])
        if prices.variable in outcome_groups:
            raise SpecificationError(
                f"An unobserved price has no groups. Write (1 | {prices.market})."
            )

    def left(parsed: Formula) -> Left:
        expression = parsed.outcome
        assert expression is not None
        return Left(parsed.outcome_variables, lambda frame: outcome_of(expression, frame))

    def right(parsed: Formula, groups: list[Label]) -> Right:
        return Right(
            parsed.variables, lambda frame, repeats: Design.learn(parsed, frame, repeats), groups
        )

    return Request(
        intake,
        weighting,
        left(first) if first.outcome else None,
        right(first, selection_groups),
        left(second),
        right(second, outcome_groups),
        prices,
        ignores_price_column=replaced,
        formula=formula,
        selection_formula=selection,
    )


def from_arrays(
    endog: ArrayLike,
    exog: ArrayLike,
    exog_selection: ArrayLike,
    selection: ArrayLike | None,
    weighting: Weighting,
    missing: Missing,
) -> Request:
    if exog is None or exog_selection is None:
        raise SpecificationError("exog and exog_selection must each hold a matrix of regressors.")
    inputs = gather(
        {"endog": endog, "selection": selection, "weights": weighting.weights},
        {"exog": exog, "exog_selection": exog_selection},
    )

    def left(argument: str) -> Left:
        return Left([inputs.vectors[argument]], lambda frame: frame[inputs.vectors[argument]])

    def right(argument: str) -> Right:
        design = inputs.designs[argument]
        return Right(design.variables, lambda frame, _: (design, design.matrix(frame)))

    return Request(
        Intake(inputs.frame, missing=missing),
        replace(weighting, weights=inputs.vectors.get("weights")),
        None if selection is None else left("selection"),
        right("exog_selection"),
        left("endog"),
        right("exog"),
        labelled=inputs.labelled,
    )


def _check_options(kind: Kind, request: Request, errors: Errors, log: bool) -> None:
    check_choice("errors", errors, Errors)
    check_choice("log", log, (False, True))
    if kind != "continuous" and (log or errors != "normal"):
        option = "log=True" if log else f"errors={errors!r}"
        raise SpecificationError(f"{option} is for Heckman, whose outcome is continuous. Omit it.")
    if errors == "t" and (request.selection.groups or request.outcome.groups):
        raise SpecificationError(
            "errors='t' does not take random effects such as (1 | market). Remove them, and allow "
            "for the groups with fit(cov_type='jackknife', cov_kwds={'groups': 'market'})."
        )
    if log and errors == "t":
        raise SpecificationError(
            "log=True predicts the outcome in levels, which has no mean under errors='t'. Write "
            "np.log() on the left for a model of the log itself, or use normal errors."
        )


def build(
    record: type[S],
    kind: Kind,
    request: Request,
    collinear: Collinear = "raise",
    errors: Errors = "normal",
    log: bool = False,
) -> S:
    """The problem that answers `request`, as an instance of `record`."""
    _check_options(kind, request, errors, log)
    prices = request.prices
    sample, selected, indicator, event = _choose_rows(request)
    if prices is not None:
        means = prices.means(sample.frame[prices.market])
        sample = replace(sample, frame=with_columns(sample.frame, {prices.variable: means}))
    column, fillers = _selected_outcome(request.endog, sample.frame, selected, indicator)
    first, h = request.selection.learn(sample.frame, sample.frequencies)
    second, x, known = _outcome_design(request.outcome, sample, selected)
    endog = np.full(len(sample), np.nan)
    endog[selected], categories = outcomes.coded(kind, column, fillers)
    sample = reported(sample, _dropped_notes(request, sample, selected, event, column, categories))
    if log:
        units.refuse_second_log(str(column.name))
        endog[selected] = outcomes.logged(endog[selected], column)
    if prices is not None and kind == "continuous":
        raise SpecificationError(
            "Heckman does not take prices=. Use a price column, or group the outcome and use "
            "OrderedProbitSelection."
        )
    if prices is not None and (offsets := second.offsets_of([prices.variable])):
        raise SpecificationError(
            f"The unobserved price {prices.variable!r} cannot enter {offsets[0].name!r}. Give it a "
            "coefficient, or put a column of market means from prices.summary_frame() there."
        )
    priced = [prices.variable] if prices else []
    among = "in the outcome equation among the selected"
    equations = {
        "selection": Equation.checked(
            first, h, "in the selection equation", collinear, frame=sample.frame
        ),
        "outcome": Equation.checked(
            second, x, among, collinear, rows=selected, last=priced, frame=sample.frame[selected]
        ),
    }
    if (undetermined := equations["outcome"].undetermined) is not None:
        known = known & ~undetermined
        x = equations["outcome"].matrix.scaled(1.0 * known)
        equations["outcome"] = replace(equations["outcome"], matrix=x, undetermined=None)
    cuts = [f"cut.{j}" for j in range(1, len(categories) - 1)]
    scales = ["df", "sigma"] if errors == "t" else ["sigma"]
    groupings = tuple(
        Grouping.learn(name, sample.frame[group], equations[name].design)
        for name, right in (("selection", request.selection), ("outcome", request.outcome))
        for group in right.groups
    )
    deviations = [grouping.parameter for grouping in groupings]
    return record(
        rows=sample,
        outcome=str(column.name),
        endog=endog,
        equations=equations,
        scalars=(*(scales if kind == "continuous" else cuts), "rho", *deviations),
        labelled=request.labelled,
        formula=request.formula,
        kind=kind,
        categories=categories,
        selected=selected,
        known=known,
        nobs_selected=sample.count(selected),
        indicator=indicator,
        event=event,
        selection_formula=request.selection_formula,
        prices=prices,
        ignores_price_column=request.ignores_price_column,
        errors=errors,
        log=log,
        groupings=groupings,
    )


def _rows(frame: pd.DataFrame, variables: list[Label], rows: Array) -> pd.DataFrame:
    part = frame[variables][rows]
    return with_columns(part, {name: normalize(part[name]) for name in variables})


def any_of(masks: Iterable[Array], size: int) -> Array:
    """The rows in which any of the masks holds."""
    return np.any([np.zeros(size, bool), *masks], axis=0)


def _gaps(frame: pd.DataFrame, variables: list[Label]) -> Array:
    return any_of((is_missing(frame[name]) for name in variables), len(frame))


def unknown_regressors(design: Design, frame: pd.DataFrame) -> dict[str, Array]:
    """The rows whose design cannot be built, by reason."""
    reasons = {f"{name!r} is missing": is_missing(frame[name]) for name in design.variables}
    for factor in design.factors.values():
        if (factor.code is None and factor.levels is None) or not factor.rowwise:
            continue
        present = ~_gaps(frame, factor.variables)
        bad = np.zeros(len(frame), bool)
        part = _rows(frame, factor.variables, present)
        if factor.levels is None:
            with suppress(DataError):  # building the design reports it
                bad[present] = ~np.isfinite(factor.numbers(part)).all(axis=1)
            reasons[f"{factor.name!r} is undefined"] = bad
        else:
            codes, levels = categories_of(unboxed(factor.evaluate(part)))
            bad[present] = np.array([*(v not in factor.levels for v in levels), True])[codes]
            reasons[f"{factor.name!r} has a level that no selected person has"] = bad
    if design.aliases is not None:
        rest = ~any_of(reasons.values(), len(frame))
        rest[rest] = design.undetermined(_rows(frame, design.variables, rest))
        reasons["a column that was omitted as collinear among the selected is needed"] = rest
    return {reason: rows for reason, rows in reasons.items() if rows.any()}


def _outcome_design(right: Right, sample: Sample, selected: Array) -> tuple[Design, Matrix, Array]:
    """The design, its matrix, and the rows that have the regressors. Only selected people must."""
    frame = sample.frame
    repeats = sample.frequencies

    def learn(rows: Array) -> tuple[Design, Matrix]:
        frequencies = None if repeats is None else repeats[rows]
        return right.learn(_rows(frame, right.variables, rows), frequencies)

    if not _gaps(frame, right.variables).any():
        with suppress(DataError):
            design, matrix = right.learn(frame, repeats)
            if absent_levels(design, frame, selected) is None:
                return design, matrix, np.ones(len(frame), bool)
    design, _ = learn(selected)
    known = ~any_of(unknown_regressors(design, frame).values(), len(frame))
    design, part = learn(known)
    return design, part.take((known.cumsum() - 1)[donor_rows(known)]).scaled(1.0 * known), known


def _choose_rows(request: Request) -> tuple[Sample, Array, str, str]:
    """The sample, who in it is selected, the indicator's name, and the event in words."""
    intake = request.intake
    indicator = request.indicator
    intake.require([*(indicator.variables if indicator else []), *request.selection.variables])
    intake.require(request.selection.groups)
    intake.include(request.endog.variables)
    selected = np.zeros(len(intake.source), dtype=bool)
    rows = np.flatnonzero(intake.keep)
    if not len(rows):
        intake.finish()  # says why no row is left
    names = (indicator or request.endog).variables
    columns = {name: normalize(get_column(intake.source, name).iloc[rows]) for name in names}
    frame = frame_of(columns, intake.source.index[rows])
    if indicator is None:
        name = event = f"{names[0]} observed"
        selected[rows] = ~_gaps(frame, names)
    else:
        column = indicator.evaluate(frame)
        name = str(column.name)
        selected[rows], labels = outcomes.binary(column, "The selection indicator")
        event = f"{name} = {labels[1]}"
    market = [request.prices.market] if request.prices else []
    needed = [*request.endog.variables, *request.outcome.variables, *market]
    intake.require([*needed, *request.outcome.groups], where=selected)
    sample = intake.finish(request.weighting)
    outcomes.check_selection(selected[sample.positions], name)
    return sample, selected[sample.positions], name, event


def _dropped_notes(
    request: Request,
    sample: Sample,
    selected: Array,
    event: str,
    outcome: pd.Series,
    categories: Sequence[Label],
) -> tuple[str, ...]:
    """A note if missing values have removed mainly one side of the outcome, or else of selection.

    `outcome` is that of the sample's selected rows. Its two sides are the lowest of its
    `categories` and the rest; a continuous outcome has none.
    """
    intake = request.intake
    if not intake.gaps:
        return ()
    left = request.endog
    if (indicator := request.indicator) is None:
        is_selected = 1.0 * ~any_of(
            (is_missing(get_column(intake.source, name)) for name in left.variables),
            len(intake.source),
        )
    else:

        def coded(frame: pd.DataFrame) -> pd.Series:
            return pd.Series(outcomes.binary(indicator.evaluate(frame), "The indicator")[0])

        is_selected = dropped_values(intake, indicator.variables, coded)
    notes: tuple[str, ...] = ()
    if len(categories):
        lowest = categories[0]
        above = selected.copy()
        above[selected] = outcome.astype(object) != lowest
        values = dropped_values(
            intake, left.variables, lambda frame: left.evaluate(frame).astype(object) != lowest
        )
        name = f"{outcome.name!r} is"
        notes = DroppedOutcomes.count(intake, values, among=is_selected == 1).notes(
            sample.count(selected & ~above),
            sample.count(above),
            Wording(f"{name} {listing([lowest])}", f"{name} above {listing([lowest])}"),
        )
    wording = Wording(
        f"the selection ({event}) fails",
        f"the selection ({event}) holds",
        "Fill in the missing values, or leave an incomplete regressor out of the model. Rows whose "
        "outcome is missing can instead be counted as not selected.",
    )
    return notes or DroppedOutcomes.count(intake, is_selected).notes(
        sample.count(~selected), sample.count(selected), wording
    )


def _selected_outcome(
    left: Left, frame: pd.DataFrame, selected: Array, indicator: str
) -> tuple[pd.Series, list[Label]]:
    """The selected rows' outcome, and the first values that fill its column in the others."""
    rows = _rows(frame, left.variables, selected)
    outcome = left.evaluate(rows)
    if (gaps := is_missing(outcome)).any():
        raise MissingDataError(
            f"The outcome {outcome.name!r} is undefined in "
            f"{describe_rows(rows.index, gaps)} that {indicator!r} marks as selected. Correct it, "
            "mark those rows as not selected, or leave them out with subset=.",
            rows=rows.index[gaps],
        )
    others = frame[left.variables[0]][~selected] if left.variables else outcome[:0]
    return outcome, others.dropna().unique()[:2].tolist()


def _check_price(price: str, outcome: list[Label], selection: list[Label]) -> None:
    if price not in outcome:
        raise SpecificationError(
            f"The outcome's formula does not use {price!r}, the variable of the "
            "PriceMixture. Add it to the formula, or give PriceMixture the name that it has there."
        )
    if price in selection:
        raise SpecificationError(
            f"The unobserved price {price!r} can enter only the outcome's formula. For "
            "selection, use a column of market means from prices.summary_frame()."
        )
