"""A selection model that is estimated through its likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import TypeVar

import numpy as np
import pandas as pd

from selection.data.parameters import SIGMA
from selection.data.problem import SelectionProblem
from selection.likelihood.coordinates import basis_of, likelihood_of
from selection.likelihood.random_effects import GroupedLikelihood
from selection.likelihood.sample import Likelihood
from selection.likelihood.unconstrained import Target, to_params, to_working
from selection.ml.maxima import holding_rho, local_maximum
from selection.ml.profile import RHO_LIMIT
from selection.normal import univariate
from selection.predict import rows
from selection.predict.surfaces import NodeSurface
from twopart.base.data.sample import Groups
from twopart.base.design.collinearity import check_separation
from twopart.base.effects.prediction import Placement
from twopart.base.exceptions import DataError, SpecificationError
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, Label, NewData
from twopart.base.vcov.sandwich import ScoreEquations

L = TypeVar("L", bound="LikelihoodProblem")


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodProblem(SelectionProblem):
    """A selection model with its likelihood.

    Parameters come in three forms: as reported; in the well-conditioned basis of the likelihood
    (`for_likelihood`); and in the unconstrained coordinates of its `Target` (`working`).
    """

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self, self.nodes)

    @cached_property
    def grouped(self) -> GroupedLikelihood:
        return GroupedLikelihood.of(self, self.likelihood)

    @cached_property
    def basis(self) -> Array:
        """The reported parameters are this times the likelihood's own."""
        return basis_of(self, self.layout.size - self.layout.k_coefficients)

    @cached_property
    def inverse_basis(self) -> Array:
        return np.linalg.inv(self.basis)

    def for_likelihood(self, params: Array) -> Array:
        return self.inverse_basis @ params[: self.layout.size]

    def with_effects(self, extended: Array) -> Array:
        """The parameters of the `grouped` likelihood."""
        return self.grouped.embedded(
            np.append(self.for_likelihood(extended), extended[len(self.names) :])
        )

    def working(self, params: Array) -> Array:
        likelihood_params = self.for_likelihood(params)
        if not self.layout.admits(likelihood_params):
            raise SpecificationError(
                "start_params must have rho strictly between -1 and 1, sigma and df positive, and "
                "thresholds positive and increasing."
            )
        return to_working(self.layout, likelihood_params)

    def reported(self, working: Optimum) -> Optimum:
        return replace(working, params=self.basis @ to_params(self.layout, working.params))

    def estimated(self: L, rho: float | None = None, weighs_likelihood: bool = True) -> L:
        """The problem with rho held or free, and its weights in the likelihood or not."""
        if rho is not None and not (isinstance(rho, Real) and abs(rho) <= RHO_LIMIT):
            raise SpecificationError(f"rho={rho!r} must be a number between ±{RHO_LIMIT}.")
        if (rho, weighs_likelihood) == (self.fixed_rho, self.weighs_likelihood):
            return self
        held = None if rho is None else float(rho)
        return replace(self, fixed_rho=held, weighs_likelihood=weighs_likelihood)

    def loglikeobs(self, params: Array) -> Array:
        """With random effects, `params` are the extended ones, and the likelihood is given them."""
        if len(params) == len(self.names):
            self.refuse_groupings("The likelihood")
        return self.grouped.likelihood.rows(self.with_effects(params))

    def solve(self, start: Array) -> Optimum:
        """The local maximum from `start`, so that a replicate tracks the one that was reported."""
        search = local_maximum if self.fixed_rho is None else holding_rho
        optimum = self.reported(search(Target(self.likelihood), self.working(start), 100))
        self.check_selection(optimum.params)
        self.check_outcome(optimum.params)
        return optimum

    def score_equations(
        self, extended: Array, at_bound: Array, jackknifed: Sequence[Groups] = ()
    ) -> ScoreEquations:
        likelihood = self.likelihood
        likelihood_params = self.for_likelihood(extended)
        free = np.flatnonzero(~at_bound)
        return ScoreEquations(
            likelihood.scores(likelihood_params, at_bound),
            likelihood.evaluate(likelihood_params).hessian[np.ix_(free, free)],
            self.weights,
            self.basis[:, free],
            lambda codes, count: likelihood.hessians(likelihood_params, codes, count)[
                :, free[:, None], free
            ],
        )

    def check_selection(self, params: Array) -> None:
        """Refuse perfect prediction of selection, where a search for `params` has stopped."""
        equation = self.equations["selection"]
        gamma = params[self.layout.selection]
        miss = univariate.cdf(np.where(self.selected, -1, 1) * equation.matrix.index(gamma))
        miss *= self.weights > 0
        check_separation(equation.matrix, miss, gamma, equation.design, self.frame, "selection")

    def check_outcome(self, params: Array) -> None:
        """Refuse perfect prediction of the outcome."""
        if self.layout.continuous:
            if params[SIGMA] < 1e-7 * np.nanstd(self.endog):
                raise DataError(
                    f"The regressors fit the outcome {self.outcome!r} exactly, so sigma is zero. "
                    "Remove the regressor that repeats the outcome."
                )
            return
        x = self.matrices["outcome"].take(self.selected)
        beta = params[self.layout.outcome]
        limits = self.layout.limits(params)
        y = self.endog[self.selected].astype(int)
        v = x.index(beta)
        miss = univariate.cdf(limits[y] - v) + univariate.cdf(v - limits[y + 1])
        miss *= self.weights[self.selected] > 0
        event = f"the outcome {self.outcome!r}"
        check_separation(x, miss, beta, self.designs["outcome"], self.frame[self.selected], event)

    def surface(self, which: str, category: Label = None) -> NodeSurface:
        return rows.on_sample(self, which, category)

    def surface_on(
        self, exog: NewData | None, which: str, category: Label = None
    ) -> tuple[NodeSurface, Placement]:
        return rows.on_rows(self, exog, which, category)

    def predict(
        self, extended: Array, exog: NewData | None, which: str, category: Label = None
    ) -> pd.Series | pd.DataFrame | Array:
        return rows.predict(self, extended, exog, which, category)
