"""Heckman's (1979) two steps: a probit, then least squares with the inverse Mills ratio.

u = h'g is the selection index, m = φ(u) / Φ(u), and delta = m (m + u). Among the selected, y is
regressed on X = [x, m], with residuals e, and lambda is the coefficient of m. Then sigma² = mean(e²
+ lambda² delta) and rho = lambda / sigma.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from selection.data.parameters import RHO, SIGMA
from selection.data.problem import S, SelectionProblem
from selection.likelihood.coordinates import basis_of
from selection.ml.fit import SelectionFit, check_exclusion, noted
from selection.ml.problem import LikelihoodProblem
from selection.normal import univariate
from twopart.base.data.sample import Groups
from twopart.base.design.collinearity import check_rank
from twopart.base.estimation.likelihood import IndexLikelihood
from twopart.base.exceptions import BoundaryWarning, SpecificationError
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.linalg import inverse
from twopart.base.numerics.links import LINKS
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, CovOptions, CovType
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import ScoreEquations

LAMBDA = -3  # rho times sigma


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoStepProblem(LikelihoodProblem):
    """Heckman's model with the parameters that two steps report: lambda comes before sigma."""

    def for_likelihood(self, params: Array) -> Array:
        return super().for_likelihood(np.delete(params, LAMBDA))

    def figures(self, params: Array) -> dict[str, float]:
        return {"llf": math.nan}

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        spec = super().cov_spec(cov_type, cov_kwds)
        if "opg" in (spec.cov_type, spec.bread):
            raise SpecificationError(
                "The outer product of the scores needs a likelihood, which two steps do not have. "
                "Use cov_type='nonrobust' or 'robust', or method='ml'."
            )
        if spec.cov_type == "nonrobust":
            return replace(spec, description="Heckman's, corrected for the estimated first step")
        return spec

    def solve(self, start: Array | None = None, maxiter: int = 100) -> Optimum:
        """The estimate is unique, so `start` is not used."""
        selection, outcome = self.equations.values()
        selected = self.selected
        h = selection.working
        probit = IndexLikelihood.of(LINKS["probit"].index_terms, selected, h, self.weights)
        first = probit.maximize(None, maxiter)
        self.check_selection(selection.transform @ first.params)
        u = h.index(first.params)[selected]
        w = self.weights[selected]
        y = outcome.matrix.less_offset(self.endog)[selected]
        mills = univariate.mills(u)
        root = np.sqrt(w)
        x = np.column_stack([outcome.working.take(selected).dense(), mills])
        names = [*outcome.design.names, "the inverse Mills ratio"]
        check_rank(x * root[:, None], names, "in the second step")
        scale = np.sqrt(w @ x**2)
        second = np.linalg.lstsq(x * root[:, None] / scale, y * root, rcond=None)[0] / scale
        slope = second[-1]
        variance = np.average((y - x @ second) ** 2 + slope**2 * mills * (mills + u), weights=w)
        sigma = max(math.sqrt(variance), abs(slope))
        likelihood_params = np.concatenate([first.params, second, [sigma, slope / sigma]])
        at_bound = np.zeros(len(likelihood_params), bool)
        at_bound[RHO] = sigma == abs(slope)
        params = basis_of(self, len(self.scalars)) @ likelihood_params
        return Optimum(params, math.nan, first.converged, first.iterations, at_bound)

    def score_equations(
        self, extended: Array, at_bound: Array, jackknifed: Sequence[Groups] = ()
    ) -> ScoreEquations:
        """The probit's score, the normal equations, and the definitions of sigma and rho."""
        likelihood_params = self.for_likelihood(extended)
        slope, sigma, rho = extended[LAMBDA:]
        size = len(extended)
        h, outcome = (equation.working for equation in self.equations.values())
        g = self.layout.selection
        b = slice(h.width, size + SIGMA)
        sign = np.where(self.selected, 1.0, -1.0)
        ws = self.weights * self.selected
        u = sign * h.index(likelihood_params[g])
        mills = univariate.mills(u)
        delta = mills * (mills + u)
        x = outcome.linear.beside(Matrix.of(mills[:, None]))
        y = outcome.less_offset(self.endog)
        error = np.nan_to_num(y - x @ np.append(likelihood_params[self.layout.outcome], slope))
        cross = x.gram(ws)
        coupling = slope * x.gram(ws * delta, h)

        hessian = np.zeros((size, size))
        hessian[g, g] = -h.gram(self.weights * delta)
        hessian[b, b] = -cross
        hessian[b, g] = coupling
        hessian[LAMBDA, g] -= (ws * delta * error) @ h
        blocks = [Block(g, self.weights * sign * mills, h), Block(b, ws * error, x)]
        if at_bound[RHO]:  # sigma = |lambda|
            hessian[SIGMA, [LAMBDA, SIGMA]] = [rho, -1.0]
            hessian[RHO, RHO] = -1.0
        else:
            curvature = mills * (1 - delta) - delta * (mills + u)
            hessian[SIGMA, g] = (ws * slope * (2 * error * delta + slope * curvature)) @ h
            hessian[SIGMA, [LAMBDA, SIGMA]] = [2 * slope * (ws @ delta), -2 * sigma * ws.sum()]
            hessian[RHO, [LAMBDA, SIGMA, RHO]] = [1.0, -rho, -sigma]
            variance = ws * (error**2 + slope**2 * delta - sigma**2)
            blocks.append(Block(slice(size + SIGMA, size + RHO), variance))

        def information() -> Array:
            """The inverse of Heckman's covariance of g, b and lambda.

            With V the probit's covariance, C = lambda X' diag(delta) h and weights left out, the
            block of (b, lambda) is (X'X)⁻¹ (X' diag(sigma² - lambda² delta) X + C V C') (X'X)⁻¹.
            """
            bread = inverse(cross)
            carry = np.vstack([np.eye(h.width), bread @ coupling])
            conventional = carry @ inverse(-hessian[g, g]) @ carry.T
            conventional[b, b] += bread @ x.gram(ws * (sigma**2 - slope**2 * delta)) @ bread
            return inverse(conventional)

        basis = basis_of(self, len(self.scalars))
        scores = RowMatrix(size, blocks)
        return ScoreEquations(
            scores, hessian, self.weights, basis, information=information, auxiliary=2
        )


def recast(problem: SelectionProblem, record: type[S]) -> S:
    """Heckman's problem for the other estimator, or as it is."""
    if type(problem) is record:
        return problem
    scalars = ("lambda", "sigma", "rho") if record is TwoStepProblem else ("sigma", "rho")
    state = {field.name: getattr(problem, field.name) for field in fields(problem)}
    return replace(record(**state), scalars=scalars)


def two_steps(problem: TwoStepProblem, maxiter: int) -> SelectionFit:
    optimum = problem.solve(maxiter=maxiter)
    problem.check_outcome(optimum.params)
    notes = check_exclusion(problem)
    if optimum.at_bound[RHO]:
        notes += noted(
            "rho is at the boundary: the two-step estimate lies outside (-1, 1), so it is set to "
            f"{optimum.params[RHO]:.0f} and sigma to |lambda|, as Stata does. The errors take it "
            "as known, so they are too small. Use method='ml', and look for a stronger exclusion "
            "restriction.",
            BoundaryWarning,
        )
    return SelectionFit.at(problem, optimum, notes)
