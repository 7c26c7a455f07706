"""Base classes for the models and results with one equation: Tobit and the one-part model."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from twopart.base.convergence import verified
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import InferenceWarning, SpecificationWarning, check_count, warn
from twopart.base.fit import Fit
from twopart.base.model import Model
from twopart.base.report.summary import Fact
from twopart.base.results import announced
from twopart.base.types import Array, CovOptions, CovType, NewData, Params, Seed
from twopart.demand_results import DemandResults
from twopart.estimation.one_equation import OUTCOME, OneEquationProblem
from twopart.estimation.simulation_check import warn_of_unlike_draws

S = TypeVar("S", bound=OneEquationProblem)
R = TypeVar("R", bound="SingleResults")


class SingleResults(DemandResults[S]):
    """The results of a model with one equation."""

    _draws_remedy = "Fit TwoPart, and use its simulate(method='residuals')."

    @property
    def nobs_positive(self) -> int:
        """The rows whose outcome is above zero."""
        return int(self._fit.figures["nobs_positive"])

    def _facts(self) -> list[Fact]:
        facts = super()._facts()
        facts.insert(2, ("Positive outcomes", self.nobs_positive))
        return facts

    def _block_title(self, equation: str) -> str:
        return "" if equation == OUTCOME else super()._block_title(equation)

    def simulate(self, exog: NewData | None = None, *, seed: Seed = None) -> pd.Series:
        """Draw one outcome for each row of the sample, or of new data, from the fitted model.

        It warns if the model's draws miss the sample's share of zeros or its quartiles by much.
        """
        problem = self._fit.problem
        surface, where = problem.surface_on(exog, "mean")
        drawn = self._draw(surface, np.random.default_rng(seed))
        warn_of_unlike_draws(
            problem, drawn, lambda rng: self._draw(self._fit.surface(), rng), self._draws_remedy
        )
        return where.labelled(drawn, problem.outcome)

    @abstractmethod
    def _draw(self, mean: Surface, rng: np.random.Generator) -> Array:
        """An outcome for each row of the surface."""


class SingleModel(Model[S], Generic[S, R]):
    """A model with one equation."""

    _exog_equation = OUTCOME
    _results: type[R]

    def score_obs(self, params: Params) -> Array:
        """The derivatives of `loglikeobs`, (n, k) for n rows and k parameters."""
        return self._problem.derivatives(self._problem.vector(params))[0].dense()

    def hessian(self, params: Params) -> Array:
        """The second derivatives of `loglike`, (k, k) for k parameters."""
        return self._problem.derivatives(self._problem.vector(params))[1]

    def _misfit_notes(self, fit: Fit[S]) -> list[str]:
        """Warnings about the ways in which the model fits the data badly."""
        return []

    def fit(
        self,
        start_params: Params | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: CovOptions | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        disp: bool = False,
    ) -> R:
        """Fit by Newton's method. The arguments and defaults are those of `TwoPart.fit`."""
        check_count("maxiter", maxiter, 0)
        problem = self._problem
        spec = problem.cov_spec(cov_type, cov_kwds)
        start = None if start_params is None else problem.vector(start_params, "start_params")
        fit: Fit[S] = Fit.at(problem, problem.solve(start, maxiter))
        if fit.converged and (notes := self._misfit_notes(fit)):
            fit = replace(fit, notes=(*fit.notes, *notes))
            for note in notes:
                warn(note, SpecificationWarning)
        fit = verified(fit.under(spec))
        results = self._results(self, fit, use_t=use_t)
        for note in fit.weak_instrument_notes():
            warn(note, InferenceWarning)
        return announced(results, disp)
