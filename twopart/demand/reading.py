"""What the constructors of all the models of demand share: from the user's data to designs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from twopart.base.data.sample import Groups, Intake, Sample
from twopart.base.data.survey import Weighting
from twopart.base.design.arrays import gather
from twopart.base.design.design import Design, variables_of
from twopart.base.design.factors import outcome_of
from twopart.base.design.formula import parse_formula
from twopart.base.problem import Equation
from twopart.base.types import Array, Columns, Condition, Data, Label, Missing, is_single
from twopart.demand.price import Price, find_price


class Fields(TypedDict):
    """The fields that every problem of demand has."""

    rows: Sample
    outcome: str
    endog: Array
    equations: Mapping[str, Equation]
    labelled: bool
    formula: str | None
    price: Price | None
    market: Groups | None
    mean_amount: float


@dataclass(frozen=True)
class Request:
    """The options that every model of demand takes."""

    price: Label
    log_price: Label
    market: Columns
    weighting: Weighting
    missing: Missing

    def arrays(self, endog: ArrayLike, exog: ArrayLike, **others: ArrayLike | None) -> Reading:
        """An equation for `exog`, and one for each of `others`, which default to it."""
        inputs = gather({"endog": endog}, {"exog": exog, **others})
        intake = Intake(inputs.frame, missing=self.missing)
        outcome = inputs.vectors["endog"]
        sample = self._sample(intake, [outcome, *variables_of(inputs.designs.values())])
        built = {name: Equation(d, d.matrix(sample.frame)) for name, d in inputs.designs.items()}
        equations = [built.get(name, built["exog"]) for name in ("exog", *others)]
        return Reading(self, sample, sample.frame[outcome], equations, inputs.labelled)

    def formulas(
        self,
        formula: str,
        others: Sequence[str | None],
        data: Data,
        subset: Condition | None,
        env: patsy.EvalEnvironment,
    ) -> Reading:
        """An equation for `formula`, and one for each of `others`, which default to it."""
        intake = Intake(data, subset=subset, missing=self.missing)
        main = parse_formula(formula, intake.source, env, outcome=True)
        rest = [
            main if text is None else parse_formula(text, intake.source, env, outcome=False)
            for text in others
        ]
        variables = [name for parsed in (main, *rest) for name in parsed.variables]
        sample = self._sample(intake, [*main.outcome_variables, *variables])
        equations = [Equation(*Design.learn(main, sample.frame, sample.frequencies))]
        for parsed in rest:
            same = parsed.terms == main.terms
            equations.append(
                equations[0]
                if same
                else Equation(*Design.learn(parsed, sample.frame, sample.frequencies))
            )
        assert main.outcome is not None
        return Reading(
            self, sample, outcome_of(main.outcome, sample.frame), equations, True, formula
        )

    def _sample(self, intake: Intake, variables: Sequence[Label]) -> Sample:
        intake.require(variables)
        if self.market is not None and is_single(self.market):
            intake.require([self.market])
        return intake.finish(self.weighting)


@dataclass(frozen=True)
class Reading:
    """The sample, with an outcome and equations that no model has checked yet."""

    request: Request
    sample: Sample
    outcome: pd.Series
    equations: Sequence[Equation]
    labelled: bool
    formula: str | None = None

    def fields(self, y: Array, equations: Mapping[str, Equation]) -> Fields:
        """Those of a problem with the checked outcome and equations."""
        request = self.request
        designs = {name: equation.design for name, equation in equations.items()}
        market = request.market
        return Fields(
            rows=self.sample,
            outcome=str(self.outcome.name),
            endog=y,
            equations=equations,
            labelled=self.labelled,
            formula=self.formula,
            price=find_price(designs, self.sample.frame, request.price, request.log_price),
            market=None if market is None else self.sample.groups(market, "market"),
            mean_amount=float(y.sum() / np.count_nonzero(y)),
        )
