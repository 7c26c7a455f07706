"""What a model of demand adds to a `Problem`: its price, and the markets where that varies."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

from twopart.base.data.sample import Groups
from twopart.base.inference.options import CovSpec
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.types import CovType
from twopart.demand.price import Price, few_prices_note

D = TypeVar("D", bound="DemandProblem")


@dataclass(frozen=True, eq=False, kw_only=True)
class DemandProblem(Problem):
    """A problem whose surface "mean" is demand."""

    default_cov_type: ClassVar[CovType] = "HC0"

    price: Price | None = None
    market: Groups | None = None

    @property
    @abstractmethod
    def specification(self) -> str:
        """The model in a few words, such as "logit + gamma"."""

    def default_groups(self) -> Groups | None:
        return self.market

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        if self.price is None or self.market is not None:
            return []
        return few_prices_note(self.price, self.sample.frame, spec)

    def without_rows(self: D) -> D:
        return replace(Problem.without_rows(self), market=None)
