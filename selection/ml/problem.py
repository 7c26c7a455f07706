"""A selection model that is estimated through its likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from selection.data.layout import BUT_RHO, RHO, SIGMA
from selection.data.problem import SelectionProblem
from selection.likelihood.blocks import Likelihood
from selection.likelihood.coordinates import basis_of, likelihood_of
from selection.likelihood.target import Target, to_params, to_working
from selection.ml.maxima import local_maximum
from selection.normal import univariate
from selection.predict import rows
from selection.predict.surfaces import NodeSurface
from twopart.base.design.identification import check_separation
from twopart.base.effects.prediction import Placement
from twopart.base.exceptions import DataError, SpecificationError
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, Label, NewData


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodProblem(SelectionProblem):
    """Parameters are as reported, the likelihood's `own`, or a working point of its `Target`."""

    @cached_property
    def likelihood(self) -> Likelihood:
        return likelihood_of(self, self.nodes)

    @cached_property
    def basis(self) -> Array:
        """The reported parameters are this times the likelihood's own."""
        return basis_of(self, self.layout.size - self.layout.k_coefficients)

    @cached_property
    def inverse_basis(self) -> Array:
        return np.linalg.inv(self.basis)

    def own(self, params: Array) -> Array:
        return self.inverse_basis @ params

    def working(self, params: Array) -> Array:
        own = self.own(params)
        if not self.layout.admits(own):
            raise SpecificationError(
                "start_params must have rho strictly between -1 and 1, sigma positive, and "
                "thresholds positive and increasing."
            )
        return to_working(self.layout, own)

    def reported(self, working: Optimum) -> Optimum:
        return replace(working, params=self.basis @ to_params(self.layout, working.params))

    def loglikeobs(self, params: Array) -> Array:
        return self.likelihood.rows(self.own(params))

    def solve(self, start: Array) -> Optimum:
        """A replicate stays with the maximum that was reported."""
        found = self.reported(local_maximum(Target(self.likelihood), self.working(start), 100))
        self.check_selection(found.params)
        self.check_outcome(found.params)
        return found

    def score_equations(self, extended: Array, at_bound: Array) -> ScoreEquations:
        likelihood = self.likelihood
        own = self.own(extended)
        free = BUT_RHO if at_bound[RHO] else slice(None)
        return ScoreEquations(
            likelihood.scores(own, with_rho=not at_bound[RHO]),
            likelihood.evaluate(own).hessian[free, free],
            self.weights,
            self.basis[:, free],
            lambda codes, count: likelihood.hessians(own, codes, count)[:, free, free],
        )

    def check_selection(self, params: Array) -> None:
        """Refuse perfect prediction of selection, where a search for `params` has stopped."""
        equation = self.equations["selection"]
        gamma = params[self.layout.selection]
        miss = univariate.cdf(np.where(self.selected, -1, 1) * equation.matrix.index(gamma))
        miss *= self.weights > 0
        names = equation.design.names
        check_separation(equation.matrix, miss, gamma, names, self.sample.index, "selection")

    def check_outcome(self, params: Array) -> None:
        """The same for the outcome."""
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
        names = self.designs["outcome"].names
        index = self.sample.index[self.selected]
        check_separation(x, miss, beta, names, index, f"the outcome {self.outcome!r}")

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
