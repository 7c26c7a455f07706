"""What a model of demand adds to a `Problem`: its price, and the markets where that varies."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal, TypeVar

import numpy as np

from twopart.base.data.sample import Groups
from twopart.base.exceptions import InferenceWarning, listing, warn
from twopart.base.inference.options import CovSpec
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.types import Array, CovOptions, CovType
from twopart.demand.price import Price, few_prices_note

_ENOUGH_LEVELS = 10  # a dummy with fewer, such as a region, is nothing to cluster on
Measure = Literal["density", "probability", "quasi"]
D = TypeVar("D", bound="DemandProblem")


@dataclass(frozen=True, eq=False, kw_only=True)
class DemandProblem(Problem):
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
        """What the likelihood gives a positive outcome. Only likelihoods of one kind compare."""
        return "quasi"

    @property
    def nuisance_count(self) -> int:
        """How many parameters the likelihood has beside the reported ones."""
        return 0

    @abstractmethod
    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        """The search, from its own first guess if there is no `start`."""

    def fits_exactly(self, extended: Array) -> bool:
        rows = (self.endog > 0) & (self.weights > 0)
        amounts = self.surface_on(None, self.amount)[0].values(extended)
        return bool(np.allclose(amounts[rows], self.endog[rows], rtol=1e-6, atol=0))

    def mean_price(self, price: Price) -> float:
        return float(self.total(partial(_spent, price)) / self.sample.nobs)

    def default_groups(self) -> Groups | None:
        return self.market

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        spec = Problem.cov_spec(self, cov_type, cov_kwds)
        if (cov_kwds or {}).get("groups") is None:
            for note in self.fine_market_notes(self.market, spec):
                warn(note, InferenceWarning)
        return spec

    def fine_market_notes(self, market: Groups | None, spec: CovSpec | None) -> list[str]:
        """Say so if the errors are clustered by markets that divide the levels of a dummy."""
        if market is None or spec is None or spec.surveyed or len(spec.clusters) != 1:
            return []
        factors = [factor for name in self.equations for factor in self.absorbed_factors(name)]
        dummies = {f.name: f for d in self.designs.values() for f in d.factors.values()}
        glance = slice(None, None, len(market.codes) // 5000 + 1)  # it rules out most dummies
        for factor in dummies.values():
            if factor.rowwise and _ENOUGH_LEVELS <= len(factor.levels or ()) < len(market):
                name = str(factor.variables[0]) if len(factor.variables) == 1 else factor.name
                few = replace(market, codes=market.codes[glance])
                if few.parents(factor.values(self.frame.iloc[glance])) is not None:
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
        if self.price is None or self.market is not None:
            return self.fine_market_notes(self.market, spec)
        return few_prices_note(self.price, self.sample.frame, spec)

    def without_rows(self: D) -> D:
        return replace(Problem.without_rows(self), market=None)


def _spent(price: Price, problem: Problem) -> float:
    return float(problem.weights @ price.nominal(problem.sample.frame))
