"""What a model of demand adds to a `Problem`: its price, and the markets where that varies."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, TypeVar

import numpy as np

from twopart.base.data.sample import Groups
from twopart.base.design.equation import Equation
from twopart.base.effects.prediction import Placement
from twopart.base.effects.surface import Surface
from twopart.base.estimation.control_function import FIRST, ControlFunction
from twopart.base.estimation.family import Measure
from twopart.base.exceptions import CollinearityError, InferenceWarning, listing, warn
from twopart.base.index_problem import IndexProblem
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.types import Array, CovOptions, CovType, NewData
from twopart.base.vcov.options import CovSpec
from twopart.demand.first_stage import Instruments, control_function, observed_form
from twopart.demand.iv_checks import mass_point_notes, warn_of_changed_values
from twopart.demand.price import Price, few_prices_note

_ENOUGH_LEVELS = 10  # a dummy with fewer, such as a region, is nothing to cluster on
D = TypeVar("D", bound="DemandProblem")


@dataclass(frozen=True, eq=False, kw_only=True)
class DemandProblem(IndexProblem):
    """A problem whose surface "mean" is demand."""

    default_cov_type: ClassVar[CovType] = "HC0"
    amount: ClassVar[str] = "conditional"  # the prediction of a positive outcome

    price: Price | None = None
    market: Groups | None = None

    @property
    @abstractmethod
    def specification(self) -> str:
        """The model in a few words, such as "logit + gamma"."""

    @property
    def measure(self) -> Measure:
        """Whether the likelihood of a positive outcome is a density, a probability or quasi.

        Only likelihoods of one kind can be compared.
        """
        return "quasi"

    @property
    def nuisance_count(self) -> int:
        """How many parameters the likelihood has beside the reported ones."""
        return 0

    def fits_exactly(self, extended: Array) -> bool:
        rows = (self.endog > 0) & (self.weights > 0)
        amounts = self.surface_on(None, self.amount)[0].values(extended)
        return bool(np.allclose(amounts[rows], self.endog[rows], rtol=1e-6, atol=0))

    def mean_price(self, price: Price) -> float:
        return float(self.total(partial(_spent, price)) / self.sample.nobs)

    def default_groups(self) -> Groups | None:
        return self.market

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        spec = super().cov_spec(cov_type, cov_kwds)
        if (cov_kwds or {}).get("groups") is None:
            for note in self.fine_market_notes(self.market, spec):
                warn(note, InferenceWarning)
        return spec

    def fine_market_notes(self, market: Groups | None, spec: CovSpec | None) -> list[str]:
        """A note if the clusters are finer than a factor in the model.

        With state dummies and clusters of state-years, say, standard errors are usually too small.
        """
        if market is None or spec is None or spec.surveyed or len(spec.clusters) != 1:
            return []
        factors = [factor for name in self.equations for factor in self.absorbed_factors(name)]
        dummies = {f.name: f for d in self.designs.values() for f in d.factors.values()}
        subsample = slice(None, None, len(market.codes) // 5000 + 1)  # it rules out most dummies
        for factor in dummies.values():
            if factor.rowwise and _ENOUGH_LEVELS <= len(factor.levels or ()) < len(market):
                name = str(factor.variables[0]) if len(factor.variables) == 1 else factor.name
                few = replace(market, codes=market.codes[subsample])
                if few.parents(factor.values(self.frame.iloc[subsample])) is not None:
                    factors.append(Groups(name, factor.values(self.frame), factor.levels or ()))
        coarser = {
            factor.name: len(factor)
            for factor in factors
            if _ENOUGH_LEVELS <= len(factor) < len(market) and market.inside(factor).all()
        }
        if not coarser or not market.matches(spec.clusters[0]):
            return []
        return [
            f"The markets of {market.name!r} are finer than the model's effects of "
            f"{listing(coarser)}. Prices and tastes persist within a place, so errors clustered by "
            "these markets can be far too small. Cluster on the place, as in "
            f"cov_kwds={{'groups': {max(coarser, key=coarser.__getitem__)!r}}}, and keep market=."
        ]

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        notes = super().remarks(optimum, spec)
        if self.first is not None:
            notes[:0] = mass_point_notes(
                self.first.column, self.control.instrument_variables, self.sample
            )
        if self.price is None or self.market is not None:
            return notes + self.fine_market_notes(self.market, spec)
        return notes + few_prices_note(self.price, self.sample.frame, spec)

    @property
    def structural(self) -> Mapping[str, Equation]:
        """The equations as the user's formulas give them, without any first stage or residual."""
        return self.equations if self.first is None else self.control.structural

    def with_structural(self: D, equations: Mapping[str, Equation]) -> D:
        """The same rows with other structural equations.

        A first stage follows the form, level or log, in which they hold the endogenous column.
        """
        if self.first is None:
            return replace(self, equations=equations).checked()
        designs = [equation.design for equation in equations.values()]
        observed = observed_form(self.first.column, designs, self.frame, self.first.logged)
        first = replace(self.first, observed=observed)
        control = ControlFunction(first, {**equations, FIRST: self.equations[FIRST]}, self.frame)
        return self.with_control(control.solved(self.sample)).checked()

    def with_instruments(self: D, instruments: Instruments) -> D:
        """The problem with a first stage, whose residual enters every equation."""
        control = control_function(instruments, self.equations, self.price, self.sample)
        try:
            return self.with_control(control).checked()
        except CollinearityError as error:  # the equations were sound before the residual joined
            raise CollinearityError(
                f"The instruments cannot identify the effect of {control.first.column!r}: given "
                "the controls and any absorbed effects, they or the first stage's residual do not "
                "vary in the rows that fit one of the parts. Absorb coarser factors, use other "
                "instruments, or use OnePart, which fits zeros and positive amounts together."
            ) from error

    def parameter_name(self, equation: str, column: str) -> str:
        """The name of a column's coefficient in an equation."""
        return self.prefix(equation) + column

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        surface, where = super().surface_on(exog, which)
        is_replicate = self.has_rows and self.sample.draws is not None
        if self.first is not None and exog is not None and not is_replicate:
            instruments = self.control.instrument_variables
            warn_of_changed_values(self.first.column, instruments, surface.frame, self.frame)
        return surface, where

    def without_rows(self: D) -> D:
        return replace(super().without_rows(), market=None)


def _spent(price: Price, problem: Problem) -> float:
    return float(problem.weights @ price.nominal(problem.sample.frame))
