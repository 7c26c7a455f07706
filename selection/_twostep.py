"""Heckman's (1979) two steps: a probit, then least squares with the inverse Mills ratio."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from selection import _coordinates, _estimation, _normal
from selection._fitted import FittedSelection
from selection._model import SelectionModel
from twopart.base.clusters import CovSpec
from twopart.base.covariance import Equations
from twopart.base.exceptions import BoundaryWarning, SpecificationError, check_count
from twopart.base.identification import check_rank
from twopart.base.linalg import Block, RowMatrix, gram, inverse
from twopart.base.optimize import Optimum, maximize


def _renamed(model: Any, kind: type[SelectionModel], names: list[str]) -> Any:
    """The same rows and designs under another class, with other parameters."""
    twin = kind.__new__(kind)
    twin.__dict__.update(model.__getstate__(), data=copy.copy(model.data), nparams=len(names))
    twin.data._cache = {}
    twin.data.xnames = names
    return twin


class _TwoStepModel(SelectionModel):
    """Heckman's model with the parameters that two steps report: lambda comes before sigma."""

    _title = "Heckman Selection Model"

    _origin: type[SelectionModel]

    def _heckman(self) -> Any:
        return _renamed(self, self._origin, [n for n in self.exog_names if n != "lambda"])

    def fit(self, *args: Any, **kwargs: Any) -> Any:
        return self._heckman().fit(*args, **kwargs)

    def fit_mcmc(self, *args: Any, **kwargs: Any) -> Any:
        return self._heckman().fit_mcmc(*args, **kwargs)

    def _own(self, params: Any, role: str = "params") -> np.ndarray:
        return self._inverse_basis @ np.delete(self._vector(params, role), -3)

    def _cov_spec(self, cov_type: str | None, cov_kwds: Mapping[str, Any] | None) -> CovSpec:
        spec = super()._cov_spec(cov_type, cov_kwds)
        if "opg" in (spec.cov_type, spec.bread):
            raise SpecificationError(
                "The outer product of the scores needs a likelihood, which two steps do not have. "
                "Use cov_type='nonrobust' or 'robust', or method='ml'."
            )
        if spec.cov_type == "nonrobust":
            return replace(spec, description="Heckman's, corrected for the estimated first step")
        return spec

    def _estimate(self, maxiter: int) -> Optimum:
        h, design = _coordinates.arrays(self, None)
        w, selected, sign = self.weights, self._selected, np.where(self._selected, 1.0, -1.0)

        def probit(gamma: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            u = sign * (h @ gamma)
            mills = _normal.mills(u)
            return w @ _normal.log_cdf(u), (w * sign * mills) @ h, -gram(h, w * mills * (mills + u))

        first = maximize(probit, np.zeros(h.shape[1]), maxiter=maxiter)
        part = self._layout.selection
        _estimation.refuse_separation(self, self._basis[part, part] @ first.params, outcome=False)
        u, w, y = (h @ first.params)[selected], w[selected], self.endog[selected]
        mills, root = _normal.mills(u), np.sqrt(w)
        x = np.column_stack([design.fixed.T[selected], mills])
        names = [*self._designs["outcome"].names, "the inverse Mills ratio"]
        check_rank(x * root[:, None], names, "in the second step")
        scale = np.sqrt(w @ x**2)
        second = np.linalg.lstsq(x * root[:, None] / scale, y * root, rcond=None)[0] / scale
        slope = second[-1]
        variance = np.average((y - x @ second) ** 2 + slope**2 * mills * (mills + u), weights=w)
        sigma = max(math.sqrt(variance), abs(slope))
        params = self._full_basis @ np.concatenate([first.params, second, [sigma, slope / sigma]])
        at_bound = np.append(np.zeros(len(params) - 1, bool), sigma == abs(slope))
        return Optimum(params, math.nan, first.converged, first.iterations, at_bound)

    @property
    def _full_basis(self) -> np.ndarray:
        return linalg.block_diag(self._basis, 1.0)

    def _refit(self, start: np.ndarray) -> Any:
        return TwoStepResults(self, self._estimate(100), None)._wrapped()

    def _equations(self, params: np.ndarray, at_bound: np.ndarray) -> Equations:
        """The probit's score, the normal equations, and the definitions of sigma and rho."""
        own, (slope, sigma, rho) = self._own(params), params[-3:]
        h, design = _coordinates.arrays(self, None)
        g, b, size = self._layout.selection, slice(h.shape[1], len(params) - 2), len(params)
        sign, ws = np.where(self._selected, 1.0, -1.0), self.weights * self._selected
        u = sign * (h @ own[g])
        mills = _normal.mills(u)
        delta = mills * (mills + u)
        x = np.column_stack([design.fixed.T, mills])
        error = np.nan_to_num(self.endog - x @ np.append(own[self._layout.outcome], slope))
        cross, coupling = gram(x, ws), slope * gram(x, ws * delta, h)

        hessian = np.zeros((size, size))
        hessian[g, g], hessian[b, b] = -gram(h, self.weights * delta), -cross
        hessian[b, g] = coupling
        hessian[-3, g] -= (ws * delta * error) @ h
        blocks = [Block(g, self.weights * sign * mills, h), Block(b, ws * error, x)]
        if at_bound[-1]:  # sigma = |lambda|
            hessian[-2, -3:-1], hessian[-1, -1] = (rho, -1.0), -1.0
        else:
            bend = mills * (1 - delta) - delta * (mills + u)
            hessian[-2, g] = (ws * slope * (2 * error * delta + slope * bend)) @ h
            hessian[-2, -3:-1] = 2 * slope * (ws @ delta), -2 * sigma * ws.sum()
            hessian[-1, -3:] = 1.0, -rho, -sigma
            blocks.append(
                Block(slice(size - 2, size - 1), ws * (error**2 + slope**2 * delta - sigma**2))
            )

        bread = inverse(cross)
        carry = np.vstack([np.eye(h.shape[1]), bread @ coupling])
        conventional = carry @ inverse(-hessian[g, g]) @ carry.T
        conventional[b, b] += bread @ gram(x, ws * (sigma**2 - slope**2 * delta)) @ bread
        scores = RowMatrix(size, blocks)
        information = inverse(conventional)
        return Equations(
            scores, hessian, self.weights, self._full_basis, information=information, auxiliary=2
        )


class TwoStepResults(FittedSelection):
    """Heckman's two-step estimates. They have no likelihood, so `llf`, `aic` and `bic` are NaN.

    The errors of sigma and rho come from the estimating equations of both steps.
    """

    _method = "Two-step"
    _llf = math.nan

    def test_rho(self) -> ContrastResults:
        """The Wald test of rho = 0, which is that of lambda = 0."""
        return self.wald_test("lambda = 0", use_f=False)

    def _facts(self) -> list[tuple[str, Any]]:
        return [
            fact for fact in super()._facts() if fact[0] not in ("Log-Likelihood", "AIC", "BIC")
        ]


def fit(
    model: Any, cov_type: str | None, cov_kwds: Mapping[str, Any] | None, maxiter: int, use_t: bool
) -> Any:
    check_count("maxiter", maxiter, 0)
    twin = _renamed(model, _TwoStepModel, [*model.exog_names[:-2], "lambda", "sigma", "rho"])
    twin._origin = type(model)
    spec, optimum = twin._cov_spec(cov_type, cov_kwds), twin._estimate(maxiter)
    _estimation.refuse_separation(twin, optimum.params)
    notes = _estimation.check_exclusion(twin)
    if optimum.at_bound[-1]:
        notes += _estimation.noted(
            f"rho is at the boundary: the two-step estimate lies outside (-1, 1), so it is set to "
            f"{optimum.params[-1]:.0f} and sigma to |lambda|, as Stata does. The "
            "errors take it as known, so they are too small. Use method='ml', and "
            "look for a stronger exclusion restriction.",
            BoundaryWarning,
        )
    results = TwoStepResults(twin, optimum, spec, use_t=use_t, notes=notes)
    return results
