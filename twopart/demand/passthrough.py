"""Pass-through that is estimated: the first stage's slope on the instrument that is the tax."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from twopart.base.effects.surface import Slopes, Surface
from twopart.base.estimation.control_function import FIRST
from twopart.base.exceptions import SpecificationError, listing
from twopart.base.fit import Fit
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.types import Array, Label
from twopart.base.vcov.influence import RowValues
from twopart.demand.price import Price
from twopart.demand.problem import DemandProblem

Passthrough: TypeAlias = float | Literal["estimated"]


def is_estimated(passthrough: Passthrough) -> bool:
    return isinstance(passthrough, str) and passthrough == "estimated"


@dataclass(frozen=True)
class TaxSlope:
    """The `position` among the parameters of pi, the first-stage coefficient of the tax.

    `in_logs` says that the first stage's outcome is the log price.
    """

    tax: str
    position: int
    in_logs: bool

    @classmethod
    def of(cls, fit: Fit[DemandProblem], price: Price, tax: Label) -> TaxSlope:
        problem = fit.problem
        if problem.first is None or problem.first.column != price.column:
            raise SpecificationError(
                "passthrough='estimated' needs a first stage of the price on the tax. Build the "
                "model with instruments='tax', or give the pass-through as a number."
            )
        design = problem.designs[FIRST]
        plain = {
            design.factors[name].variables[0]: name
            for name in (design.names[j] for j in problem.first.columns)
            if name in design.factors and design.factors[name].code is None
        }
        if tax is None and (len(problem.first.columns) == 1 or "tax" in plain):
            tax = "tax" if "tax" in plain else next(iter(plain), None)
        if tax not in plain or len(design.columns_of([tax])) > 1:
            raise SpecificationError(
                "passthrough='estimated' needs the tax to be an instrument as it is, in the "
                "price's units and in no other term. Name it with tax_column=; the plain "
                f"instruments are {listing(plain) or 'none'}."
            )
        (observed,) = problem.first.observed.factors.values()
        position = problem.slices[FIRST].start + design.names.index(plain[tax])
        return cls(plain[tax], position, price.form_of(observed, problem.frame) == "log")

    @property
    def note(self) -> str:
        return (
            f"The pass-through is the first stage's slope on {self.tax}, which must be the tax in "
            "the price's units. The errors count its estimation."
        )


@dataclass(frozen=True)
class PriceResponse:
    """How prices follow a `rise` in the tax, with each row's first-stage residual held.

    The new price is p + pi rise, or p exp(pi rise) if the first stage is in logs. p is `today`,
    (n,) for n rows, and pi is the coefficient that `slope` locates.
    """

    slope: TaxSlope
    price: Price
    today: Array
    rise: Array | float

    def prices(self, params: Array) -> Array:
        move = params[self.slope.position] * self.rise
        return self.today * np.exp(move) if self.slope.in_logs else self.today + move

    def speed(self, params: Array) -> Array:
        """d prices / d pi, (n,)."""
        return self.rise * (self.prices(params) if self.slope.in_logs else np.ones(len(self.today)))

    def through(self, params: Array, row: RowValues, derivative: Array | float) -> RowValues:
        """`row`, with `derivative` * d prices / d pi added to its gradient (the chain rule)."""
        position = slice(self.slope.position, self.slope.position + 1)
        added = RowMatrix(len(params), [Block(position, derivative * self.speed(params))])
        return RowValues(row.values, added if row.gradient is None else row.gradient + added)

    def predicted(self, surface: Surface, params: Array) -> RowValues:
        """A prediction at the new prices."""
        moved = self.price.moved(surface, self.prices(params))
        slopes = Slopes(moved, params, False)
        derivative = slopes.along(self.price.direction(moved, False, surface.frame)).values
        return self.through(params, slopes.level, derivative)
