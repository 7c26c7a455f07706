"""A selection model's rows and designs, as one record."""

from __future__ import annotations

import itertools
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from selection.data.parameters import Layout
from selection.data.random_effects import Grouping
from selection.prices.distribution import PriceDistribution
from selection.prices.nodes import Nodes
from twopart.base.data.frames import normalize, with_columns
from twopart.base.data.sample import Sample
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import SpecificationError
from twopart.base.numerics.matrix import Matrix
from twopart.base.problem import Problem
from twopart.base.types import Array, Label

Kind = Literal["binary", "ordered", "continuous"]
Errors = Literal["normal", "t"]
S = TypeVar("S", bound="SelectionProblem")


@dataclass(frozen=True, eq=False, kw_only=True)
class SelectionProblem(Problem):
    """The equations are "selection" and "outcome". An estimator adds how they are solved.

    An unselected row may lack the outcome's regressors. It is then not `known`, and its row of
    the outcome's matrix is zero. For predictions it borrows another row's regressors, so that
    every array is finite, and whatever is computed for it is masked or weighted by zero.

    Attributes
    ----------
    endog
        The amount, or the position among `categories`; NaN where a row is not `selected`.
    indicator, event
        The name of the selection indicator, and in words the event that it is modelled for.
    ignores_price_column
        Whether the data had a column that `prices` replaces.
    log
        Whether `endog` is the log of the outcome, which is predicted in levels.
    fixed_rho
        The value at which rho is held, if it is not estimated.
    weighs_likelihood
        False if the sample's weights enter averages only.
    groupings
        The random effects. Their standard deviations follow rho among the parameters, and the
        effects themselves follow those among the extended ones.
    """

    kind: Kind
    categories: list[Label]
    selected: Array
    known: Array
    nobs_selected: int
    indicator: str
    event: str
    selection_formula: str | None = None
    prices: PriceDistribution | None = None
    ignores_price_column: bool = False
    errors: Errors = "normal"
    log: bool = False
    fixed_rho: float | None = None
    weighs_likelihood: bool = True
    groupings: tuple[Grouping, ...] = ()

    @abstractmethod
    def surface(self, which: str, category: Label = None) -> Surface:
        """The prediction `which`, for one category or else for any but the lowest."""

    @cached_property
    def layout(self) -> Layout:
        first, second = self.matrices.values()
        return Layout(first.width, second.width, len(self.categories), self.errors == "t")

    @cached_property
    def grouping_slices(self) -> list[slice]:
        """Where each grouping's effects lie among the extended parameters."""
        ends = itertools.accumulate(map(len, self.groupings), initial=len(self.names))
        return [slice(start, stop) for start, stop in itertools.pairwise(ends)]

    @property
    def held(self) -> dict[str, float]:
        return {} if self.fixed_rho is None else {"rho": self.fixed_rho}

    def refuse_groupings(self, method: str) -> None:
        if self.groupings:
            column = self.groupings[-1].column
            raise SpecificationError(
                f"{method} does not take random effects such as (1 | {column}). Use fit_mcmc(), or "
                "remove the term and allow for the groups with fit(cov_type='jackknife', "
                f"cov_kwds={{'groups': {column!r}}})."
            )

    def refuse_moving(self, names: Iterable[Label], regressors: Sequence[Label]) -> None:
        """Refuse to change a column that only says which random effect or prices a person has."""
        roles = {g.column: f"the groups of (1 | {g.column})" for g in self.groupings}
        if self.prices is not None:
            roles[self.prices.market] = "the markets of the PriceMixture"
        for name in names:
            if name in roles and name not in regressors:
                raise SpecificationError(
                    f"{name!r} names {roles[name]}, and each person stays in their own. Use "
                    f"by={name!r} for each one's people. To put everyone in one, set the column "
                    "in a copy of the data and pass that to get_prediction(..., average=True)."
                )

    def extend(self, params: Array) -> Array:
        self.refuse_groupings("A prediction from params alone")
        return params

    @property
    def matrices(self) -> dict[str, Matrix]:
        return {name: equation.matrix for name, equation in self.equations.items()}

    @cached_property
    def filled(self) -> Sample:
        """The sample with borrowed regressors."""
        return replace(self.sample, frame=self.fill(self.sample.frame, self.known))

    @cached_property
    def filled_matrices(self) -> dict[str, Matrix]:
        if self.known.all():
            return self.matrices
        return {**self.matrices, "outcome": self.matrices["outcome"].take(donor_rows(self.known))}

    @cached_property
    def nodes(self) -> Nodes | None:
        prices = self.prices
        return None if prices is None else Nodes.of(prices, self.filled.frame[prices.market])

    def informative(self, equation: str) -> Array | None:
        return self.selected if equation == "outcome" else None

    @property
    def unmixed(self) -> list[Label]:
        return [self.prices.variable] if self.prices else []

    def fill(self, frame: pd.DataFrame, known: Array) -> pd.DataFrame:
        """The frame with borrowed values for the outcome's regressors where they are not known."""
        if known.all():
            return frame
        names = [*self.designs["outcome"].variables, *([self.prices.market] if self.prices else [])]
        rows = donor_rows(known)
        return with_columns(frame, {name: normalize(frame[name].iloc[rows]) for name in names})

    def without_rows(self: S) -> S:
        nobody = np.empty(0, dtype=bool)
        return replace(Problem.without_rows(self), selected=nobody, known=nobody)


def donor_rows(known: Array) -> Array:
    """For each row, itself if its regressors are known, and otherwise the first row whose are."""
    return np.where(known, np.arange(len(known)), np.argmax(known))


def copies(sample: Sample) -> Array:
    """How many identical people each row stands for."""
    return np.ones(len(sample)) if sample.frequencies is None else sample.frequencies
