"""What the constructors of all the models of demand share: from the user's data to designs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from twopart.base.data.complete_cases import Intake
from twopart.base.data.dropped_outcomes import DroppedOutcomes, Wording, dropped_values, reported
from twopart.base.data.sample import Sample
from twopart.base.data.survey import SurveyDesign, Weighting
from twopart.base.design.absorb import Effects, split_bar
from twopart.base.design.arrays import gather
from twopart.base.design.design import variables_of
from twopart.base.design.equation import Equation
from twopart.base.estimation.fixed_effects import learn_equation
from twopart.base.exceptions import DataError, SpecificationError, listing
from twopart.base.formulas.factors import outcome_of
from twopart.base.formulas.formula import Expression, parse_formula
from twopart.base.types import (
    Array,
    Collinear,
    Column,
    Columns,
    Condition,
    Data,
    Label,
    Missing,
    is_single,
)
from twopart.demand.first_stage import Instruments
from twopart.demand.price import find_price
from twopart.demand.problem import DemandProblem

_MISSING_OUTCOMES = 0.2  # above this share of the rows, missing outcomes may really be zeros
P = TypeVar("P", bound=DemandProblem)


@dataclass(frozen=True)
class DemandOptions:
    """The options that every model of demand takes."""

    price: Label
    log_price: Label
    market: Columns
    weights: Column
    freq_weights: Column
    survey: SurveyDesign | None
    missing: Missing
    collinear: Collinear

    def arrays(self, endog: ArrayLike, exog: ArrayLike, **others: ArrayLike | None) -> DemandInputs:
        """An equation for `exog`, and one for each of `others`, which default to it."""
        inputs = gather({"endog": endog}, {"exog": exog, **others})
        intake = Intake(inputs.frame, missing=self.missing)
        outcome = inputs.vectors["endog"]
        sample = self._sample(intake, [outcome, *variables_of(inputs.designs.values())])
        built = {name: Equation(d, d.matrix(sample.frame)) for name, d in inputs.designs.items()}
        equations = [built.get(name, built["exog"]) for name in ("exog", *others)]
        values = dropped_values(intake, [outcome], lambda frame: frame[outcome])
        dropped = DroppedOutcomes.count(intake, values)
        return DemandInputs(
            self, sample, sample.frame[outcome], equations, inputs.labelled, dropped=dropped
        )

    def formulas(
        self,
        formula: str,
        others: Sequence[str | None],
        data: Data,
        subset: Condition | None,
        env: patsy.EvalEnvironment,
        *,
        instruments: str | None = None,
        endogenous: Label = None,
        taught: Mapping[str, Expression] | None = None,
    ) -> DemandInputs:
        """An equation for `formula`, and one for each of `others`, which default to it.

        Each absorbs the factors after its bar, or without a bar those of `formula`. `taught`
        replaces the factors whose stateful transforms have seen more rows than `data`.
        """
        if instruments is None and endogenous is not None:
            raise SpecificationError("endogenous= needs instruments=, such as instruments='tax'.")
        intake = Intake(data, subset=subset, missing=self.missing)
        text, bar = split_bar(formula, intake.source)
        main = parse_formula(text, intake.source, env, outcome=True)
        parsed = [main]
        bars = [bar or ()]
        for other in others:
            text, bar = ("", None) if other is None else split_bar(other, intake.source)
            parsed.append(
                main if other is None else parse_formula(text, intake.source, env, outcome=False)
            )
            bars.append(bars[0] if bar is None else bar)
        for parsed_formula in parsed:
            parsed_formula.factors.update(
                {k: e for k, e in (taught or {}).items() if k in parsed_formula.factors}
            )
        variables = [*main.outcome_variables, *(name for each in parsed for name in each.variables)]
        variables += [column for terms in bars for term in terms for column in term.columns]
        excluded = None
        if instruments is not None:
            right = parse_formula(instruments, intake.source, env, outcome=False)
            excluded = Instruments(right, parsed, endogenous)
            variables += right.variables
        sample = self._sample(intake, variables)
        effects = {terms: Effects.learn(terms, sample.frame) for terms in set(bars) if terms}
        equations = [learn_equation(main, effects.get(bars[0]), sample)]
        for parsed_formula, terms in zip(parsed[1:], bars[1:], strict=True):
            same = parsed_formula.terms == main.terms and terms == bars[0]
            equations.append(
                equations[0] if same else learn_equation(parsed_formula, effects.get(terms), sample)
            )
        assert main.outcome is not None
        outcome = outcome_of(main.outcome, sample.frame)
        dropped = dropped_outcomes(intake, main.outcome)
        return DemandInputs(self, sample, outcome, equations, True, formula, excluded, dropped)

    def _sample(self, intake: Intake, variables: Sequence[Label]) -> Sample:
        intake.require(variables)
        if self.market is not None and is_single(self.market):
            intake.require([self.market])
        return intake.finish(Weighting(self.weights, self.freq_weights, self.survey))


def dropped_outcomes(intake: Intake, outcome: Expression) -> DroppedOutcomes:
    """The zeros and the positive amounts that a finished `intake` dropped for missing values."""
    values = dropped_values(intake, list(outcome.columns.values()), partial(outcome_of, outcome))
    return DroppedOutcomes.count(intake, values)


def dropped_notes(
    dropped: DroppedOutcomes, sample: Sample, y: Array, name: Label
) -> tuple[str, ...]:
    """A note if missing values have removed mainly the non-buyers, or mainly the buyers."""
    positives = sample.count(y > 0)
    notes = dropped.notes(sample.nobs - positives, positives, Wording.of_amount(name))
    # Non-buyers have no price either. An outcome that is missing alone is ordinary nonresponse.
    unknown = sum(count for columns, count in dropped.unknown.items() if len(columns) > 1)
    if notes or not y.all() or unknown < _MISSING_OUTCOMES * (sample.nobs + unknown):
        return notes
    columns = listing(next(key for key, _ in dropped.unknown.most_common() if len(key) > 1))
    return (
        f"The outcome {name!r} is never zero, and {unknown:,} rows in which it is missing were "
        f"dropped (they lack {columns}). If those are the non-buyers, the estimates describe "
        "buyers only, not total demand: set the outcome to 0 there. Otherwise leave those rows "
        "out with subset=.",
    )


@dataclass(frozen=True)
class DemandInputs:
    """The sample, with an outcome and equations that no model has checked yet."""

    options: DemandOptions
    sample: Sample
    outcome: pd.Series
    equations: Sequence[Equation]
    labelled: bool
    formula: str | None = None
    instruments: Instruments | None = None
    dropped: DroppedOutcomes = field(default_factory=DroppedOutcomes)

    @property
    def absorbs(self) -> bool:
        return any(equation.effects is not None for equation in self.equations)

    def refuse_dropped_zeros(self) -> None:
        """For a model that needs zeros: say so if missing values have removed every one."""
        outcome = self.outcome
        if self.dropped.zeros and outcome.dtype.kind in "biuf" and (outcome > 0).all():
            columns = dict.fromkeys(name for key in self.dropped.zeros for name in key)
            raise DataError(
                f"The outcome {outcome.name!r} is positive in all the rows that are left, because "
                f"the {self.dropped.zeros.total():,} in which it is zero were dropped for missing "
                f"values of {listing(columns)}. The model needs those zeros. "
                f"{Wording.of_amount(outcome.name).remedy}"
            )

    def problem(self, make: Callable[..., P], y: Array, equations: Mapping[str, Equation]) -> P:
        """The problem that `make` builds on the checked outcome `y` (n,) and the `equations`."""
        options = self.options
        designs = {name: equation.design for name, equation in equations.items()}
        market = options.market
        notes = dropped_notes(self.dropped, self.sample, y, self.outcome.name)
        return make(
            rows=reported(self.sample, notes),
            outcome=str(self.outcome.name),
            endog=y,
            equations=equations,
            labelled=self.labelled,
            formula=self.formula,
            price=find_price(designs, self.sample.frame, options.price, options.log_price),
            market=None if market is None else self.sample.groups(market, "market"),
            mean_amount=float(y.sum() / np.count_nonzero(y)),
        )
