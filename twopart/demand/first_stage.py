"""The first stage of a control function: its formula, its outcome and its checks."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from twopart.base.data.frames import suggestion
from twopart.base.data.sample import Sample
from twopart.base.design.absorb import Effects
from twopart.base.design.design import Design, variables_of
from twopart.base.design.equation import Equation
from twopart.base.estimation.control_function import (
    FIRST,
    RESIDUAL,
    ControlFunction,
    FirstStage,
    checked_first,
)
from twopart.base.estimation.fixed_effects import learn_equation
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    SpecificationError,
    SpecificationWarning,
    listing,
    warn,
)
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.formula import Formula
from twopart.base.formulas.products import Product
from twopart.base.types import Label, is_single
from twopart.demand.iv_checks import check_controls, mass_point_notes
from twopart.demand.price import Price


class Instruments(NamedTuple):
    """The excluded instruments, the formulas of the equations, and the column that they are for."""

    excluded: Formula
    formulas: Sequence[Formula]
    endogenous: Label


def control_function(
    instruments: Instruments, equations: Mapping[str, Equation], price: Price | None, sample: Sample
) -> ControlFunction:
    """The first stage for some `equations`, checked and fitted."""
    frame = sample.frame
    designs = [equation.design for equation in equations.values()]
    effects, *others = (equation.effects for equation in equations.values())
    if any((other and other.names) != (effects and effects.names) for other in others):
        raise SpecificationError(
            "With instruments both parts must absorb the same factors. Remove the bar from "
            "extensive=, so that it inherits them."
        )
    if any(RESIDUAL in design.names for design in designs):
        raise SpecificationError(
            f"The first stage's residual is called {RESIDUAL!r}, as a regressor is. Rename that."
        )
    excluded, formulas, endogenous = instruments
    column = endogenous_column(endogenous, price, designs, frame)
    check_controls(column, designs, effects.variables if effects else [], frame)
    logged = price == Price(column, True)
    equation, columns = learn_first_stage(excluded, formulas, column, effects, sample)
    first = FirstStage(column, logged, observed_form(column, designs, frame, logged), columns)
    control = ControlFunction(first, {**equations, FIRST: equation}, frame).solved(sample)
    for note in mass_point_notes(column, control.instrument_variables, sample):
        warn(note, SpecificationWarning)
    return control


def endogenous_column(
    named: Label, price: Price | None, designs: Sequence[Design], frame: pd.DataFrame
) -> Label:
    """The column that the user named, or else the price. It must be continuous."""
    if named is None and price is None:
        raise SpecificationError(
            "instruments= needs to know what is endogenous. Name the price with price= or "
            "log_price=, or another column with endogenous=."
        )
    column = price.column if named is None and price is not None else named
    variables = variables_of(designs)
    if not is_single(column) or column not in variables:
        raise SpecificationError(
            f"endogenous= must name one column that the model uses, and {column!r} is not one."
            + suggestion(str(column), variables)
        )
    values = frame[column]
    factors = [factor for design in designs for factor in design.factors_of(column)]
    numeric = values.dtype.kind in "iuf" and any(factor.levels is None for factor in factors)
    if not numeric or (values[:1000].nunique() <= 2 and values.nunique() <= 2):
        raise SpecificationError(
            f"The endogenous column {column!r} is binary or categorical. A control function needs "
            "a continuous one: the residual of a discrete column cannot be independent of the "
            "instruments, so the estimates would be inconsistent. Model its selection instead."
        )
    return column


def observed_form(
    column: Label, designs: Sequence[Design], frame: pd.DataFrame, logged: bool
) -> Design:
    """The endogenous column in the form in which the equations hold it."""
    factors = {f.name: f for design in designs for f in design.factors_of(column)}
    price = Price(column, logged)
    forms = {price.form_of(factor, frame) for factor in factors.values()}
    if len(forms) == 1 and (form := forms.pop()) is not None:
        factor = price.factor(form)
    elif (
        all(re.search(rf"log(2|10)?\({re.escape(str(column))}\)", name) for name in factors)
        and not logged
    ):
        factor = price.factor("log")
    else:
        factor = Factor.of_column(column)
    return Design(
        [factor.name], {factor.name: factor}, [Product(factor.name, (factor.name,), {}, 0, 1)]
    )


def learn_first_stage(
    instruments: Formula,
    formulas: Sequence[Formula],
    column: Label,
    effects: Effects | None,
    sample: Sample,
) -> tuple[Equation, tuple[int, ...]]:
    """The first-stage equation, and the positions of the excluded instruments among its columns.

    Its regressors are a constant, the instruments, and every term of `formulas` with the factors
    that read the endogenous `column` taken out.
    """
    frame = sample.frame
    factors = {
        factor.code: factor for f in (*formulas, instruments) for factor in f.factors.values()
    }
    # What is an offset in the other equations is an ordinary control here.
    given = [tuple(f.factors[code].code for code in term) for f in formulas for term in f.terms]

    def reads(term: tuple[str, ...]) -> set[Label]:
        return {name for code in term for name in factors[code].columns.values()}

    # What the endogenous column is multiplied by is a control too.
    apart = [tuple(code for code in term if column not in reads((code,))) for term in given]
    controls = [term for term in apart if term]
    excluded = [term for term in instruments.terms if term]
    if not excluded or instruments.offsets:
        raise SpecificationError(
            f"instruments={instruments.text!r} must name columns, and no offset."
        )
    taken = {column, *(name for formula in formulas for name in formula.outcome_variables)}
    for term in excluded:
        _check_instrument(":".join(term), reads(term), [reads(t) for t in controls], taken, frame)
    terms = list({frozenset(term): term for term in [(), *controls, *excluded]}.values())
    used = {code: factors[code] for term in terms for code in term}
    formula = replace(instruments, terms=terms, factors=used, offsets=())
    whole = learn_equation(formula, effects, sample)
    excluded_terms = {frozenset(term) for term in excluded}
    named = {":".join(term) for term in terms if frozenset(term) in excluded_terms}
    names = whole.design.names
    columns = [j for term, js in whole.design.terms.items() if term in named for j in js]
    equation = checked_first(whole, np.ones(len(frame), bool), "drop", frame)
    if (aliases := equation.design.aliases) and (
        redundant := [names[j] for j in columns if aliases.relations[j].any()]
    ):
        raise CollinearityError(
            f"The instrument {listing(redundant)} adds nothing to the controls, the absorbed "
            "effects and the other instruments. Use one that varies apart from them."
        )
    return equation, tuple(equation.design.names.index(names[j]) for j in columns)


def _check_instrument(
    name: str,
    reads: set[Label],
    controls: Sequence[set[Label]],
    taken: set[Label],
    frame: pd.DataFrame,
) -> None:
    if shared := reads & taken:
        raise SpecificationError(
            f"The instrument {name!r} uses {listing(shared)}, which is the endogenous column or "
            "the outcome. An instrument must be another column, such as a tax."
        )
    if reads in controls:
        raise SpecificationError(
            f"The instrument {name!r} is also a control. An instrument may affect the outcome only "
            "through the endogenous column, so remove it from the formula or choose another."
        )
    if all((frame[column] == frame[column].iloc[0]).all() for column in reads):
        raise DataError(
            f"The instrument {name!r} does not vary in the sample, so it says nothing of the "
            "endogenous column. Use a wider sample or another instrument."
        )
