"""The one-part model with absorbed effects, with instruments, or with both."""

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
from twopart.base.inference.projection import Stages
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Equation
from twopart.base.types import Array, Collinear
from twopart.demand.first_stage import FIRST
from twopart.demand.instruments import InstrumentedProblem
from twopart.parts.absorbed import fit_amounts
from twopart.sisters.equations import derivatives
from twopart.sisters.single import OUTCOME, OnePartProblem

A = TypeVar("A", bound="AbsorbedOnePart")


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedOnePart(AbsorbingProblem, OnePartProblem):
    """Levels where nobody buys leave the fit, and stay in every mean with a prediction of zero."""

    @cached_property
    def absorbed(self) -> Mapping[str, Absorbed]:
        effects = self.equation.effects
        if effects is None:
            return {}
        used = self.weights > 0
        separation = find_separation(effects.crossing, self.endog > 0, used, tied=True)
        return {OUTCOME: Absorbed(self.equation, used, separation)}

    def checked(self: A, collinear: Collinear = "raise") -> A:
        """The problem with its equation conditioned, unless the data do not identify it."""
        own = self.equation
        if self.absorbed:
            own = checked_within(
                self.absorbed[OUTCOME], "in the levels where some buy", collinear, self.frame
            )
        else:
            used = self.weights > 0
            own = Equation.checked(
                own.design, own.matrix, "in the sample", collinear, rows=used, frame=self.frame
            )
        checked = replace(self, equations={**self.equations, OUTCOME: own})
        parts = self.absorbed.items()
        vars(checked)["absorbed"] = {name: replace(part, equation=own) for name, part in parts}
        return checked

    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        start = None if start is None else start[self.slices[OUTCOME]]
        if not self.absorbed:
            return super().solve(start, maxiter)
        if self.sample.draws is not None:
            self.checked()
        return self.solve_absorbed(OUTCOME, start, maxiter)

    def fit_absorbed(
        self, name: str, start: Array | None, maxiter: int, held: bool
    ) -> tuple[Optimum, Array]:
        part = self.absorbed[name]
        y = self.endog
        found, effects = fit_amounts(part, self.family, y, self.weights, start, maxiter, held=held)

        def certainty(own: Array, eta: Array) -> tuple[Array, Array, Array]:
            """A log-probability that is near 0 only for a zero whose index has run off."""
            return -np.where(own > 0, 1.0, self.above_zero(eta)), eta, eta

        if not held:
            rows = part.likelihood(certainty, y[part.rows], self.weights[part.rows])
            part.check_separation(rows, found, effects, self.frame, self.zero_event)
        return found, effects

    def eta(self, params: Array) -> Array:
        eta = super().eta(params)
        if not self.absorbed:
            return eta
        return (
            eta + self.absorbed[OUTCOME].effects.crossing.matrix @ self.effects_at(params)[OUTCOME]
        )

    def extend(self, params: Array) -> Array:
        return np.concatenate([params, *self.effects_at(params).values()])

    def stages(self, extended: Array) -> Stages:
        self.recall(extended)
        return replace(OnePartProblem.stages(self, extended), stages=[self.stage(OUTCOME)])

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The effects follow along, so the index moves as its regressors less their fit."""
        (block,) = self.stages(self.extend(params)).equations().scores.blocks
        x = Matrix.of(block.matrix @ np.linalg.inv(self.equation.transform))
        return derivatives([replace(self.equation, matrix=x)], self.terms(params))

    def surface(self, which: str) -> Surface:
        surface = super().surface(which)
        if not self.effect_slices:
            return surface
        return replace(surface, extras=self.undefined, response=_mean, log_response=_log_mean)


def _log_mean(etas: list[Array], **undefined: Array) -> tuple[Array, list[Array]]:
    known = np.where(undefined[OUTCOME], np.nan, 1.0)
    return etas[0] * known, [known]


def _mean(etas: list[Array], **undefined: Array) -> tuple[Array, list[Array]]:
    mean = np.exp(_log_mean(etas, **undefined)[0])
    return mean, [mean]


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedOnePart(InstrumentedProblem, AbsorbedOnePart):
    """The residual of a first stage is the last regressor."""

    def conditioned(self) -> InstrumentedOnePart:
        return self.checked()

    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        found = AbsorbedOnePart.solve(self, start, maxiter)
        params = np.concatenate([found.params, self.first.params])
        return replace(found, params=params, at_bound=np.zeros(len(params), dtype=bool))

    def eta(self, params: Array) -> Array:
        if not np.array_equal(params[self.slices[FIRST]], self.first.params):
            return self.at_first_stage(params[self.slices[FIRST]]).eta(params)
        return super().eta(params)

    def extend(self, params: Array) -> Array:
        effects = super().extend(params)[len(params) :]
        own = [] if self.first.effects is None else [self.first.effects]
        return np.concatenate([params, *self.products(params), effects, *own])
