"""The first stage of a control function: its formula, its outcome and its checks."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from twopart.base.absorbed import Absorbed, checked_within, learn_equation
from twopart.base.data.frames import suggestion
from twopart.base.data.sample import Sample
from twopart.base.design.absorb import Effects
from twopart.base.design.design import Design, variables_of
from twopart.base.design.factors import Factor
from twopart.base.design.formula import Formula
from twopart.base.design.products import Product
from twopart.base.exceptions import CollinearityError, DataError, SpecificationError, listing
from twopart.base.problem import Equation
from twopart.base.types import Array, Collinear, Label, is_single
from twopart.demand.price import Price

FIRST = "first"


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`observed` builds the outcome from the endogenous `column`, which may be a `logged` price.

    `columns` are the instruments' places among the regressors.
    """

    column: Label
    logged: bool
    observed: Design
    columns: tuple[int, ...]
    params: Array = field(default_factory=lambda: np.empty(0))
    effects: Array | None = None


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
    """The regression on the instruments and every control, and the instruments' columns in it."""
    frame = sample.frame
    factors = {own.code: own for f in (*formulas, instruments) for own in f.factors.values()}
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
    own = {frozenset(term) for term in excluded}
    named = {":".join(term) for term in terms if frozenset(term) in own}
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
    if own := reads & taken:
        raise SpecificationError(
            f"The instrument {name!r} uses {listing(own)}, which is the endogenous column or the "
            "outcome. An instrument must be another column, such as a tax."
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


def check_residual(column: Label, observed: Array, fitted: Array) -> None:
    """A residual that is only rounding would get a coefficient, and spoil all the others."""
    if np.linalg.norm(observed - fitted) <= 1e-9 * np.linalg.norm(observed):
        raise CollinearityError(
            f"The instruments, the controls and any absorbed effects give {column!r} exactly, so "
            "the first stage has no residual. If they are exogenous then so is that column: leave "
            "out instruments=."
        )


def checked_first(
    equation: Equation,
    used: Array,
    collinear: Collinear = "raise",
    frame: pd.DataFrame | None = None,
) -> Equation:
    """The equation with its conditioning in the rows `used`."""
    where = "in the first stage"
    if equation.effects is not None:
        return checked_within(Absorbed(equation, used), where, collinear, frame)
    return Equation.checked(
        equation.design, equation.matrix, where, collinear, rows=used, frame=frame
    )
