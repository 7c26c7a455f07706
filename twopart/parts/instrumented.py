"""The two-part model with the residual of a first stage in both parts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from twopart.base.design.formula import Formula
from twopart.base.exceptions import SpecificationError
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Equation
from twopart.base.types import Array, Label
from twopart.demand.first_stage import FIRST
from twopart.demand.instruments import InstrumentedProblem, with_instruments
from twopart.parts.absorbed import AbsorbedTwoPart
from twopart.parts.likelihood import Likelihood
from twopart.parts.problem import TwoPartProblem


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedTwoPart(InstrumentedProblem, AbsorbedTwoPart):
    """Either both parts absorb the same effects, or neither absorbs any."""

    @property
    def parts_to_vary(self) -> Mapping[str, Equation]:
        return self.structural

    def with_parts(self, parts: Mapping[str, Equation]) -> InstrumentedTwoPart:
        return self.with_structure(parts)

    def conditioned(self) -> InstrumentedTwoPart:
        return self.checked()

    def solve_parts(self, one: Array | None, two: Array | None, maxiter: int) -> Optimum:
        found = super().solve_parts(one, two, maxiter)
        return replace(found, params=np.concatenate([found.params, self.first.params]))

    def likelihood_at(self, params: Array) -> Likelihood:
        if not np.array_equal(params[self.slices[FIRST]], self.first.params):
            return self.at_first_stage(params[self.slices[FIRST]]).likelihood_at(params)
        return super().likelihood_at(params)

    def extend(self, params: Array) -> Array:
        whole = super().extend(params)
        plain = len(params) + (self.retransform is not None)
        own = [] if self.first.effects is None else [self.first.effects]
        return np.concatenate([whole[:plain], *self.products(params), whole[plain:], *own])


def instrumented(
    problem: TwoPartProblem, instruments: Formula, formulas: Sequence[Formula], endogenous: Label
) -> InstrumentedTwoPart:
    """A problem with a first stage added."""
    if problem.retransform == "heteroskedastic":
        raise SpecificationError(
            "retransform='heteroskedastic' is not available with instruments. Use 'duan', or "
            "family='poisson', which needs no retransformation."
        )
    return with_instruments(InstrumentedTwoPart, problem, instruments, formulas, endogenous)
