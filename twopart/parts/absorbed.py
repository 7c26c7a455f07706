"""The two-part model with absorbed effects in either part or both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from twopart.base.absorbed import Absorbed, checked_within
from twopart.base.absorbing import AbsorbingProblem
from twopart.base.design.separation import find_separation
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import DataError, describe_rows, listing
from twopart.base.inference.projection import Stages
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.links import LINKS
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Equation
from twopart.base.types import Array, Collinear
from twopart.parts import response
from twopart.parts.families import FAMILIES, Family, FamilyName
from twopart.parts.fitting import scaled_weights
from twopart.parts.likelihood import Likelihood
from twopart.parts.problem import TwoPartProblem

A = TypeVar("A", bound="AbsorbedTwoPart")


def fit_amounts(
    part: Absorbed,
    family: Family,
    y: Array,
    weights: Array,
    start: Array | None,
    maxiter: int,
    *,
    held: bool = False,
) -> tuple[Optimum, Array]:
    """Quasi-maximum likelihood with effects. `y` and `weights` are those of all rows."""
    amounts = y[part.rows]
    own = weights[part.rows]
    if family.pilot is None:
        target = family.linearized(amounts, np.average(amounts, weights=own))
    else:
        pilot, effects = fit_amounts(part, FAMILIES[family.pilot], y, weights, start, 25, held=held)
        start = pilot.params
        target = part.equation.matrix.index(start)[part.rows] + part.crossing.matrix @ effects
    reach = 5.0 if family.log_link else np.inf
    scaled = scaled_weights(family, amounts, own)
    likelihood = part.likelihood(family.pieces, amounts, scaled, family.information, reach)
    return part.maximize(likelihood, target, start, maxiter, held=held)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedTwoPart(AbsorbingProblem, TwoPartProblem):
    """Levels where nobody or everybody buys leave part one's fit, and stay in every mean."""

    @property
    def default_family(self) -> FamilyName:
        return "poisson" if self.parts["intensive"].effects else "nls"

    @cached_property
    def absorbed(self) -> Mapping[str, Absorbed]:
        one, two = self.parts.values()
        used = self.weights > 0
        parts = {}
        if one.effects is not None:
            separation = find_separation(one.effects.crossing, self.endog > 0, used)
            parts["extensive"] = Absorbed(one, used, separation)
        if two.effects is not None:
            parts["intensive"] = Absorbed(two, used & (self.endog > 0))
        return parts

    @property
    def auxiliary(self) -> int:
        return int(self.retransform is not None)

    def checked(self: A, collinear: Collinear = "raise") -> A:
        """The problem with its equations conditioned, unless the data do not identify them."""
        buyers = f"among the rows with a positive outcome {self.outcome!r}"
        mixed = "in the levels where some buy and some do not"
        equations = dict(self.equations)
        for name, equation in self.parts.items():
            where = buyers if name == "intensive" else mixed
            if name in self.absorbed:
                equations[name] = checked_within(self.absorbed[name], where, collinear, self.frame)
            else:
                rows = (self.weights > 0) & ((self.endog > 0) | (name == "extensive"))
                where = buyers if name == "intensive" else "in the sample"
                found = Equation.checked(
                    equation.design, equation.matrix, where, collinear, rows=rows, frame=self.frame
                )
                undetermined = (
                    equation.undetermined if found.undetermined is None else found.undetermined
                )
                equations[name] = replace(found, undetermined=undetermined)
        checked = replace(self, equations=equations)
        parts = self.absorbed.items()
        vars(checked)["absorbed"] = {
            name: replace(p, equation=equations[name]) for name, p in parts
        }
        return checked

    def with_parts(self, parts: Mapping[str, Equation]) -> AbsorbedTwoPart:
        return replace(self, equations=parts).checked()

    # Fitting

    def fit_absorbed(
        self, name: str, start: Array | None, maxiter: int, held: bool
    ) -> tuple[Optimum, Array]:
        part = self.absorbed[name]
        if name == "intensive":
            family = FAMILIES[self.family]
            return fit_amounts(part, family, self.endog, self.weights, start, maxiter, held=held)
        pieces = LINKS[self.link].pieces
        binary = part.likelihood(pieces, self.endog[part.rows] > 0, self.weights[part.rows])
        found, effects = part.maximize(binary, None, start, maxiter, held=held)
        event = f"whether {self.outcome!r} is positive"
        part.check_separation(binary, found, effects, self.frame, event)
        return found, effects

    def fit_one(self, start: Array | None, maxiter: int) -> Optimum:
        if "extensive" in self.absorbed:
            return self.solve_absorbed("extensive", start, maxiter)
        return super().fit_one(start, maxiter)

    def fit_two(self, start: Array | None, maxiter: int) -> Optimum:
        if "intensive" in self.absorbed:
            return self.solve_absorbed("intensive", start, maxiter)
        return super().fit_two(start, maxiter)

    def check_resample(self) -> None:
        self.checked()

    def _given(self, effects: Mapping[str, Array]) -> Likelihood:
        """The likelihood in which the effects are known."""
        one, two = (
            _with_offset(e, effects[name]) if name in effects else e
            for name, e in self.parts.items()
        )
        counted = "intensive" in effects and not self.sample.is_part
        spent = self.absorbed["intensive"].rank if counted else 0
        return replace(self.likelihood, one=one, two=two, absorbed=spent)

    def likelihood_at(self, params: Array) -> Likelihood:
        return self._given(self.effects_at(params))

    def extend(self, params: Array) -> Array:
        return np.concatenate([super().extend(params), *self.effects_at(params).values()])

    def stages(self, extended: Array) -> Stages:
        likelihood = self._given({name: extended[own] for name, own in self.effect_slices.items()})
        smearing = extended[len(self.names) :][: self.retransform is not None]
        params = np.append(extended[: self.slices["intensive"].stop], smearing)
        found = likelihood.stages(params, [self.index(n).unshifted(extended) for n in self.parts])
        return replace(found, stages=[*map(self.stage, self.parts), *found.stages[2:]])

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The effects follow along, so an index moves as its regressors less their fit."""
        likelihood = self.likelihood_at(params)
        blocks = self.stages(self.extend(params)).equations().scores.blocks
        moved = []
        for equation, block, own in zip(
            (likelihood.one, likelihood.two), blocks, self.slices.values(), strict=False
        ):
            x = Matrix.of(block.matrix @ np.linalg.inv(equation.transform))
            offset = equation.matrix.index(params[own]) - x @ params[own]
            moved.append(replace(equation, matrix=x.with_offset(offset)))
        return replace(likelihood, one=moved[0], two=moved[1]).derivatives(params)

    # Predictions

    @cached_property
    def unidentified(self) -> DataError | None:
        if "intensive" not in self.absorbed:
            return None
        lacking = self.undefined["intensive"] & (self.weights > 0)
        if (one := self.absorbed.get("extensive")) is not None:
            lacking &= one.informative
        if not lacking.any():
            return None
        two = self.absorbed["intensive"]
        crossing = two.effects.crossing
        reasons = []
        for factor, own, place in zip(
            two.effects.factors, crossing.factors, crossing.columns, strict=True
        ):
            codes = own.codes[lacking]
            if (unsold := ~two.known.fitted[place][codes]).any():
                reasons.append(f"nobody buys in {factor.describe(codes[unsold])}")
        if (crossing.matrix @ (1.0 * ~two.known.fitted) == 0)[lacking].any():
            reasons.append(f"no purchases link their levels of {listing(two.effects.names)}")
        return DataError(
            f"In {describe_rows(self.sample.index, lacking)} the chance of a purchase is above "
            f"zero, but no purchases tell the amount ({'; '.join(reasons)}), so mean demand "
            "is not identified. Absorb the same factors in both parts, absorb coarser ones, or "
            "leave those rows out.",
            rows=self.sample.index[lacking],
        )

    def unidentified_rows(self) -> Array | bool:
        lacking = super().unidentified_rows()
        if (one := self.absorbed.get("extensive")) is None:
            return lacking
        never = one.effects.crossing.matrix @ (1.0 * (one.known.limits < 0)) > 0
        return self.undefined["extensive"] | (lacking & ~never)

    def _surface(self, which: str) -> Surface:
        surface = super()._surface(which)
        if not self.effect_slices:
            return surface
        return response.with_limits(replace(surface, extras=self.undefined), which, self.link)


def _with_offset(equation: Equation, effects: Array) -> Equation:
    assert equation.effects is not None
    offset = equation.effects.crossing.matrix @ effects
    x = equation.matrix
    return replace(
        equation, matrix=x.with_offset(offset if x.offset is None else offset + x.offset)
    )
