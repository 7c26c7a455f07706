"""From one partition to the rows of the sample that it holds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from typing import TypeVar

import pandas as pd

from twopart.base.data.complete_cases import Intake
from twopart.base.data.dropped_outcomes import DroppedOutcomes
from twopart.base.data.frames import with_columns
from twopart.base.data.groups import Groups
from twopart.base.data.sample import Sample
from twopart.base.design.equation import Equation
from twopart.base.estimation.family import Family
from twopart.base.exceptions import DataError
from twopart.base.formulas.factors import outcome_of
from twopart.base.formulas.formula import Expression
from twopart.base.types import Array, Columns, Label, Missing
from twopart.dask.arguments import RowFunction
from twopart.demand.inputs import dropped_outcomes
from twopart.estimation.checks import as_amounts, check_counts
from twopart.estimation.two_part import TwoPartProblem

P = TypeVar("P", bound=TwoPartProblem)
R = TypeVar("R")


def recast(record: object, kind: type[R], **more: object) -> R:
    """The fields that `kind` shares with a dataclass, as a `kind`."""
    values = {f.name: getattr(record, f.name) for f in fields(kind) if hasattr(record, f.name)}  # type: ignore[arg-type]
    return kind(**{**values, **more})


@dataclass(frozen=True)
class Reader:
    """Which rows are in the sample. `categories` are those of the whole frame, once known."""

    outcome: Expression
    required: Sequence[Label]
    subset: RowFunction | None
    weights: Label
    missing: Missing
    family: Family | None
    categories: Mapping[Label, pd.CategoricalDtype] = field(default_factory=dict)

    def read(self, frame: pd.DataFrame) -> tuple[Sample | None, pd.Series]:
        """The sample, or None if it has no rows here; and the reasons for those dropped."""
        if not len(frame):
            return None, pd.Series([], frame.index, object, "reason")
        others = {
            name: frame[name]
            .astype("category")
            .cat.set_categories(levels.categories, levels.ordered)
            for name, levels in self.categories.items()
            if name in frame
        }
        frame = with_columns(frame, others) if others else frame
        intake = Intake(frame, subset=self.subset, missing=self.missing)
        intake.require(self.required)
        try:
            sample = intake.finish(self.weights)
        except DataError as error:
            if intake.keep.any() or not str(error).startswith("No rows"):
                raise
            return None, intake.dropped()
        return sample, sample.dropped

    def dropped_outcomes(self, frame: pd.DataFrame) -> DroppedOutcomes:
        """The outcomes of the rows that `read` drops for missing values."""
        intake = Intake(frame, subset=self.subset)
        intake.require(self.required)
        with suppress(DataError):  # a partition may have no rows left
            intake.finish(self.weights)
        return dropped_outcomes(intake, self.outcome)

    def amounts(self, sample: Sample) -> Array:
        outcome = outcome_of(self.outcome, sample.frame)
        y = as_amounts(outcome)
        if self.family is not None:
            check_counts(self.family, y, str(outcome.name), sample.index)
        return y


def given_weights(sample: Sample) -> Array:
    """The weights before they were scaled."""
    return sample.weights * (sample.scale or 1.0)


@dataclass(frozen=True, kw_only=True)
class PartSample(Sample):
    """One partition's rows, under the weights that they have in the whole sample."""

    overview: pd.DataFrame

    @property
    def is_part(self) -> bool:
        return True

    @property
    def outline(self) -> pd.DataFrame:
        return self.overview

    def groups(self, spec: Columns, role: str) -> Groups:
        """A partition lacks some groups, so its rows get theirs from their cells instead."""
        return Groups.single(len(self))


def problem_on(template: P, sample: Sample, y: Array) -> P:
    """A problem with other rows, whose designs and bases stay as they are."""
    matrices = {
        # Part two may omit columns that rows without a purchase would need.
        key: replace(design, aliases=None).matrix(sample.frame)
        for key, design in {id(d): d for d in template.designs.values()}.items()
    }

    def moved(equation: Equation) -> Equation:
        effects = equation.effects
        if effects is not None:
            effects = replace(effects.on(sample.frame), means=effects.means)
        undetermined = equation.undetermined
        if undetermined is not None:
            undetermined = equation.design.undetermined(sample.frame)
        matrix = matrices[id(equation.design)]
        return replace(equation, matrix=matrix, effects=effects, undetermined=undetermined)

    equations = {name: moved(equation) for name, equation in template.equations.items()}
    return replace(template, rows=sample, endog=y, equations=equations, market=None)
