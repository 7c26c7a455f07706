"""The models of one equation: Tobit, and the one-part generalized linear model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from twopart.base.design.equation import Equation
from twopart.base.effects.surface import Surface
from twopart.base.estimation.estimator import Estimator
from twopart.base.estimation.family import Family, Measure
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.types import Array
from twopart.demand.elasticity import Which
from twopart.demand.problem import DemandProblem
from twopart.estimation import predictions
from twopart.estimation.checks import check_positive
from twopart.families.glm import Tweedie
from twopart.families.normal import CensoredNormal, TruncatedNormal, positive_share

OUTCOME = "outcome"


@dataclass(frozen=True, eq=False, kw_only=True)
class OneEquationProblem(DemandProblem):
    """The equation is `OUTCOME`, and its coefficients have plain names.

    `mean_amount` is the mean of the positive outcomes.
    """

    mean_amount: float

    @property
    def equation(self) -> Equation:
        return self.equations[OUTCOME]

    def estimator(self, name: str) -> Estimator:
        where = "in the levels where some buy" if self.equation.effects else "in the sample"
        family = self.families[name]
        return Estimator(self.equation, family, self.endog, self.sample, self.outcome, where)

    def prefix(self, equation: str) -> str:
        return "" if equation == OUTCOME else super().prefix(equation)

    def check_resample(self) -> None:
        check_positive(self.endog[self.weights > 0], self.outcome)
        super().check_resample()

    def figures(self, params: Array) -> dict[str, float]:
        return {**super().figures(params), "nobs_positive": self.sample.count(self.endog > 0)}


@dataclass(frozen=True, eq=False, kw_only=True)
class TobitProblem(OneEquationProblem):
    """y = max(0, x'b + sigma e), with e standard normal (Tobin 1958)."""

    scalars: tuple[str, ...] = ("sigma",)

    @cached_property
    def families(self) -> dict[str, Family]:
        return {OUTCOME: CensoredNormal()}

    @property
    def specification(self) -> str:
        return "Tobit"

    @property
    def measure(self) -> Measure:
        return "density"

    def surface(self, which: str) -> Surface:
        """Both margins have the same index, which splits effects as McDonald and Moffitt do."""
        indexes = [replace(self.index(OUTCOME), unit=0.1 * self.mean_amount), self.index("sigma")]
        one = predictions.Margin(indexes, positive_share)
        two = predictions.Margin(indexes, TruncatedNormal().mean)
        return predictions.product(which, one, two, self.frame, self.outcome, "log")


@dataclass(frozen=True, eq=False, kw_only=True)
class OnePartProblem(OneEquationProblem):
    """E[y] = exp(x'b), with a variance in proportion to E[y] ** power.

    Absorbed levels where nobody buys leave the fit, and stay in every mean with a prediction of 0.
    """

    amount: ClassVar[str] = "mean"

    power: float

    @cached_property
    def families(self) -> dict[str, Family]:
        return {OUTCOME: Tweedie(self.power)}

    @property
    def specification(self) -> str:
        return f"one-part GLM with variance power {self.power:g}"

    def figures(self, params: Array) -> dict[str, float]:
        dispersion = self.estimators[OUTCOME].dispersion(self.indexes_at(params)[OUTCOME])
        return {**super().figures(params), "dispersion": dispersion}

    def surface(self, which: str) -> Surface:
        check_choice("which", which, Which)
        if which != "mean":
            raise SpecificationError(
                "A one-part model says nothing of who buys, so it has neither which='prob' nor "
                "which='conditional'. Use TwoPart for the two margins."
            )
        mean = self.families[OUTCOME].mean
        surface = Surface(
            [self.index(OUTCOME)], mean, self.frame, f"E[{self.outcome}]", scale="log"
        )
        if not self.effect_slices:
            return surface
        return replace(surface, extras=self.undefined, response=_mean, log_response=_log_mean)


def _log_mean(indexes: list[Array], **undefined: Array) -> tuple[Array, list[Array]]:
    """The index, which is NaN in the rows whose absorbed levels the sample does not link."""
    known = np.where(undefined[OUTCOME], np.nan, 1.0)
    return indexes[0] * known, [known]


def _mean(indexes: list[Array], **undefined: Array) -> tuple[Array, list[Array]]:
    mean = np.exp(_log_mean(indexes, **undefined)[0])
    return mean, [mean]
