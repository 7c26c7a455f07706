"""The models of one equation, Tobit and the one-part GLM, as records."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from twopart.base.design.identification import check_separation
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.inference.likelihood import Indexes, Terms
from twopart.base.inference.projection import Stage, Stages
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import by_row
from twopart.base.problem import Equation
from twopart.base.types import Array, Params
from twopart.demand.elasticity import Which
from twopart.demand.problem import DemandProblem, Measure
from twopart.parts import response
from twopart.parts.checks import check_positive
from twopart.parts.families import FAMILIES, Family, family_of_power
from twopart.parts.fitting import fit_positive
from twopart.sisters.equations import (
    check_scalars,
    derivatives,
    from_working,
    in_working,
    row_terms,
    score_equations,
)
from twopart.sisters.normal import CensoredNormal, TruncatedNormal, positive_share

OUTCOME = "outcome"


@dataclass(frozen=True, eq=False, kw_only=True)
class SingleProblem(DemandProblem):
    """The equation is `OUTCOME`, and its coefficients have plain names.

    `mean_amount` is the mean of the positive outcomes.
    """

    mean_amount: float

    @abstractmethod
    def terms(self, params: Array) -> Terms:
        """The weighted terms of every row."""

    @abstractmethod
    def maximize(
        self, y: Array, x: Matrix, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        """The search, in working coordinates, on the rows that have weight."""

    @property
    def equation(self) -> Equation:
        return self.equations[OUTCOME]

    @property
    def _stages(self) -> list[Equation]:
        return [self.equation, *(Equation.constant(len(self.endog)) for _ in self.scalars)]

    def prefix(self, equation: str) -> str:
        return "" if equation == OUTCOME else super().prefix(equation)

    def vector(self, params: Params, role: str = "params") -> Array:
        return check_scalars(self, super().vector(params, role), role)

    def loglikeobs(self, params: Array) -> Array:
        return self.terms(params).value

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The scores and the Hessian of `loglikeobs`."""
        return derivatives(self._stages, self.terms(params))

    def score_equations(self, extended: Array, at_bound: Array) -> ScoreEquations:
        return score_equations(self._stages, self.terms(extended), self.weights, at_bound)

    def figures(self, params: Array) -> dict[str, float]:
        return {**super().figures(params), "nobs_positive": self.sample.count(self.endog > 0)}

    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        equation = self.equation
        rows = slice(None) if self.weights.all() else np.flatnonzero(self.weights)
        y = self.endog[rows]
        if self.sample.draws is not None:  # a resample can lose a level, or every positive outcome
            check_positive(y, self.outcome)
            Equation.checked(equation.design, equation.matrix.take(rows), "in the resample")
        x = equation.working.take(rows)
        found = self.maximize(y, x, self.weights[rows], in_working(equation, start), maxiter)
        params = from_working(equation, found.params)
        if found.converged or found.iterations >= 15:
            self._check_separation(params)
        return replace(found, params=params)

    @abstractmethod
    def shortfall(self, params: Array) -> Array:
        """How far each row's prediction is from a certain zero, on a scale of 0 to about 1."""

    @property
    def zero_event(self) -> str:
        return f"that {self.outcome!r} is zero"

    def _check_separation(self, params: Array) -> None:
        """The index runs to minus infinity in rows that a column marks out, if all are zero."""
        x = self.equation.matrix
        miss = np.where(self.endog > 0, 1.0, self.shortfall(params)) * (self.weights > 0)
        design = self.equation.design
        check_separation(x, miss, params[: x.width], design, self.frame, self.zero_event)


@dataclass(frozen=True, eq=False, kw_only=True)
class TobitProblem(SingleProblem):
    """The outcome is the larger of zero and a normal variable."""

    scalars: tuple[str, ...] = ("sigma",)

    @property
    def specification(self) -> str:
        return "Tobit"

    @property
    def measure(self) -> Measure:
        return "density"

    def _etas(self, params: Array) -> list[Array]:
        return Indexes([stage.matrix for stage in self._stages]).values(params)

    def terms(self, params: Array) -> Terms:
        return row_terms(CensoredNormal().terms, self.endog, self._etas(params), self.weights)

    def maximize(
        self, y: Array, x: Matrix, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        return CensoredNormal().maximize(y, x, weights, start, maxiter)

    def shortfall(self, params: Array) -> Array:
        z = self.equation.matrix.index(params[:-1]) / params[-1]
        return np.exp(-0.5 * np.minimum(z, 0) ** 2)

    def surface(self, which: str) -> Surface:
        """Both margins have the same index, which splits effects as McDonald and Moffitt do."""
        indexes = [replace(self.index(OUTCOME), unit=0.1 * self.mean_amount), self.index("sigma")]
        one = response.Margin(indexes, positive_share)
        two = response.Margin(indexes, TruncatedNormal().mean)
        return response.product(which, one, two, self.frame, self.outcome, "log")


@dataclass(frozen=True, eq=False, kw_only=True)
class OnePartProblem(SingleProblem):
    """The mean is the exponential of the index, and the variance goes as its `power`."""

    amount: ClassVar[str] = "mean"

    power: float

    @property
    def specification(self) -> str:
        return f"one-part GLM with variance power {self.power:g}"

    @property
    def family(self) -> Family:
        return family_of_power(self.power)

    def eta(self, params: Array) -> Array:
        return self.equation.matrix.index(params[self.slices[OUTCOME]])

    def _in_fit(self, eta: Array) -> tuple[Array, Array]:
        """Each row's index and weight. A row that is not fitted has no weight, and a tame index."""
        informative = self.informative(OUTCOME)
        weights = self.weights if informative is None else self.weights * informative
        return np.where(weights > 0, eta, np.log(self.mean_amount)), weights

    def terms(self, params: Array) -> Terms:
        """Minus half the deviance, but for power 1 the whole of Poisson's likelihood."""
        eta, weights = self._in_fit(self.eta(params))
        value, slope, bend = by_row(self.family.pieces, self.endog, eta)
        if self.family is FAMILIES["poisson"]:
            value = value + self.family.carrier(self.endog)
        return Terms(weights * value, [weights * slope], {(0, 0): weights * bend})

    def _dispersion(self, eta: Array, weights: Array) -> float:
        """Pearson's estimate, corrected for degrees of freedom."""
        count = self.sample.count(weights > 0)
        spare = max(count - self.equation.matrix.width - self.absorbed_count, 1)
        squares = self.family.pearson(self.endog, eta) ** 2
        return max(float(np.average(squares, weights=weights)) * count / spare, 1e-150)

    def figures(self, params: Array) -> dict[str, float]:
        dispersion = self._dispersion(*self._in_fit(self.eta(params)))
        return {**super().figures(params), "dispersion": dispersion}

    def stages(self, extended: Array) -> Stages:
        """Conventional errors use expected information and Pearson's dispersion, as GLMs do."""
        eta, weights = self._in_fit(self.index(OUTCOME).unshifted(extended))
        scaled = weights / self._dispersion(eta, weights)
        slope, bend = by_row(self.family.pieces, self.endog, eta)[1:]
        return Stages(
            [Stage(self.equation.working.linear, self.equation.transform)],
            [scaled * slope],
            {(0, 0): scaled * bend},
            self.weights,
            1,
            lambda: [scaled * self.family.information(eta)],
        )

    def score_equations(self, extended: Array, at_bound: Array) -> ScoreEquations:
        return self.stages(extended).equations()

    def maximize(
        self, y: Array, x: Matrix, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        return fit_positive(self.family, y, x, weights, start, maxiter)

    def shortfall(self, params: Array) -> Array:
        return self.above_zero(self.equation.matrix.index(params))

    def above_zero(self, eta: Array) -> Array:
        """The mean as a share of the mean amount, or the higher power that the deviance has."""
        return np.exp(np.minimum(eta - np.log(self.mean_amount), 0) * max(2 - self.power, 1))

    def surface(self, which: str) -> Surface:
        check_choice("which", which, Which)
        if which != "mean":
            raise SpecificationError(
                "A one-part model says nothing of who buys, so it has neither which='prob' nor "
                "which='conditional'. Use TwoPart for the two margins."
            )
        label = f"E[{self.outcome}]"
        return Surface([self.index(OUTCOME)], response.exponential, self.frame, label, scale="log")
