"""What the three selection models share."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from selection import _coordinates, _data, _estimation, _mcmc, _predictions
from selection._likelihood import Layout, Likelihood
from selection._surfaces import Nodes
from selection.prices import PriceMixture
from selection.priors import Priors
from twopart.base.covariance import Equations
from twopart.base.exceptions import DataError, SpecificationError, check_choice, listing
from twopart.base.formula import capture_environment
from twopart.base.model import Model
from twopart.base.replication import Seed
from twopart.base.sample import Intake


class SelectionModel(Model, GenericLikelihoodModel):
    """A probit for who is selected, and an outcome that is seen only for them."""

    _title: ClassVar[str]
    _by_category: ClassVar[bool] = False  # whether `predict` gives a column per category
    _ignores_price_column = False  # whether the data had a column that a mixture replaces
    _selection_event = "selected"
    _row_attributes = (*Model._row_attributes, "_selected")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_selection: Any,
        *,
        selection: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        data, labelled = _data.from_arrays(endog, exog, exog_selection, selection, weights, missing)
        self._set_up(data, None, labelled)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        selection: str,
        *,
        prices: PriceMixture | None = None,
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> Any:
        """Build the model from two formulas.

        Parameters
        ----------
        formula : str
            The outcome equation, ``"use ~ price + age"``. In unselected rows the outcome is not
            read, and its regressors may be missing.
        data : DataFrame
            Selected and unselected people alike.
        selection : str
            The selection equation, ``"access ~ age + city"``. Without a left-hand side, a row is
            selected if its outcome is not missing.
        prices : PriceMixture, optional
            The distribution of a price that `formula` uses but the data do not record. Not for
            `Heckman`.
        subset : condition string, boolean array or index labels, optional
        weights : column name or array, optional
            Sampling weights. They make the default covariance a sandwich.
        missing : {"drop", "raise"}
            What to do with a row that lacks a regressor which it needs.
        eval_env : int or dict
            Where names in the formulas are looked up, as in patsy.
        """
        env, intake = capture_environment(eval_env), Intake(data, subset=subset, missing=missing)
        model = cls.__new__(cls)
        _data.check_mixture(prices)
        model._ignores_price_column = prices is not None and prices.variable in intake.source
        model._set_up(_data.from_formulas(formula, selection, intake, env, weights, prices), prices)
        model.formula, model.selection_formula = formula, selection
        return model

    def _code(self, data: _data.Data) -> tuple[np.ndarray, list[Any]]:
        """Selected people's outcomes as numbers, and the labels of the categories, if any."""
        raise TypeError("Use ProbitSelection, OrderedProbitSelection or Heckman.")

    def _set_up(self, data: _data.Data, prices: PriceMixture | None, labelled: bool = True) -> None:
        values, self.categories = self._code(data)
        if np.ptp(values) == 0:
            raise DataError(
                f"The outcome {data.outcome.name!r} is {listing(data.outcome[:1])} in all "
                f"{len(values):,} selected rows, so there is nothing to explain. Check its coding."
            )
        if prices is not None and not self.categories:
            raise SpecificationError(
                "Heckman does not take prices=. Use a price column, or group the outcome and use "
                "OrderedProbitSelection."
            )
        endog = np.full(len(data.sample), np.nan)
        endog[data.selected] = values
        self.prices, self._indicator = prices, data.indicator
        self._selection_event = data.event
        self._selected: Any = data.selected
        self.nobs_selected = len(values)
        cuts = [f"cut.{j}" for j in range(1, len(self.categories) - 1)]
        self._attach(
            data.sample,
            pd.Series(endog, name=data.outcome.name),
            data.equations,
            [*(cuts if self.categories else ["sigma"]), "rho"],
            exog="outcome",
            labelled=labelled,
        )
        widths = (len(design.names) for design in self._designs.values())
        self._layout = Layout(next(widths), next(widths), len(self.categories))
        self._basis = _coordinates.find_basis(self)

    @property
    def selected(self) -> Any:
        """Whether each row of the sample is selected."""
        index = self._sample.index
        return self._label(self._selected.copy(), index, name=self._indicator)

    @property
    def exog_selection(self) -> np.ndarray | None:
        """The design matrix of the selection equation."""
        return self._matrices and self._matrices["selection"]

    # An unselected row may lack the outcome's regressors. It then borrows another row's, so
    # that every array is finite, and whatever is computed for it is masked or weighted by zero.

    @cached_property
    def _known(self) -> np.ndarray:
        return np.ones(len(self._sample), bool) & ~np.isnan(self._matrices["outcome"][:, 0])

    @cached_property
    def _filled(self) -> pd.DataFrame:
        return _predictions.filled(self, self._sample.frame, self._known)

    @cached_property
    def _filled_exog(self) -> np.ndarray:
        known, x = self._known, self._matrices["outcome"]
        return x if known.all() else x[_predictions.lenders(known)]

    @cached_property
    def _nodes(self) -> Nodes | None:
        prices = self.prices
        return None if prices is None else Nodes.of(prices, self._filled[prices.market])

    # The likelihood

    @cached_property
    def _likelihood(self) -> Likelihood:
        return _coordinates.likelihood(self, self._nodes)

    @cached_property
    def _inverse_basis(self) -> np.ndarray:
        return np.linalg.inv(self._basis)

    def _own(self, params: Any, role: str = "params") -> np.ndarray:
        """Reported parameters in the likelihood's coordinates."""
        return self._inverse_basis @ self._vector(params, role)

    def loglike(self, params: Any) -> float:
        """The weighted log-likelihood; -inf if rho, sigma or a threshold is out of range."""
        return self._likelihood.evaluate(self._own(params), 0).value

    def loglikeobs(self, params: Any) -> np.ndarray:
        """Each row's weighted log-likelihood."""
        return self._likelihood.rows(self._own(params)) * self.weights

    def nloglikeobs(self, params: Any) -> np.ndarray:
        """Minus `loglikeobs`."""
        return -self.loglikeobs(params)

    def score(self, params: Any) -> np.ndarray:
        """The gradient of `loglike`."""
        return self._likelihood.evaluate(self._own(params), 1).gradient @ self._inverse_basis

    def score_obs(self, params: Any) -> np.ndarray:
        """The gradient of `loglikeobs`, rows by parameters."""
        return _coordinates.scores(self, self._own(params), self._layout.size).times(
            self._inverse_basis
        )

    def hessian(self, params: Any) -> np.ndarray:
        """The Hessian of `loglike`."""
        own = self._likelihood.evaluate(self._own(params)).hessian
        return self._inverse_basis.T @ own @ self._inverse_basis

    def _equations(self, params: np.ndarray, at_bound: np.ndarray) -> Equations:
        own, free = self._own(params), slice(None, -1 if at_bound[-1] else None)
        scores = _coordinates.scores(self, own, len(own[free]))

        def hessian_by(codes: np.ndarray, count: int) -> np.ndarray:
            return _coordinates.hessians_by_group(self, own, codes, count)[:, free, free]

        hessian = self._likelihood.evaluate(own).hessian[free, free]
        return Equations(scores, hessian, self.weights, self._basis[:, free], hessian_by)

    # Estimation

    def fit(
        self,
        start_params: Any = None,
        method: str = "ml",
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        disp: bool = False,
    ) -> Any:
        """Fit by maximum likelihood.

        The likelihood can have several maxima. The profile in rho is scanned, the highest is
        returned, and a warning names any other.

        Parameters
        ----------
        start_params : array, Series or dict, optional
            Skip the scan, and climb from here to the nearest maximum.
        method : {"ml"}
        cov_type : {"nonrobust", "opg", "HC0", "HC1", "robust", "cluster", "bootstrap"}, optional
            By default "nonrobust", or "robust" with sampling weights.
        cov_kwds : dict, optional
            Options of the covariance, such as ``{"groups": "state"}``.
        maxiter : int
        use_t : bool
            Use the t distribution for the coefficients' tests and intervals.
        disp : bool
            Print whether the fit converged.

        Returns
        -------
        SelectionResults
        """
        check_choice("method", method, ("ml",))
        spec = self._cov_spec(cov_type, cov_kwds)
        return _estimation.fit(self, start_params, maxiter, spec, use_t)._announced(disp)

    def _refit(self, start: np.ndarray) -> Any:
        return _estimation.refit(self, start)

    def fit_mcmc(
        self,
        draws: int = 2000,
        burn: int = 500,
        chains: int = 4,
        *,
        seed: Seed = None,
        priors: Priors | None = None,
        sampler: str = "auto",
        price_update: str = "posterior",
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Any:
        """Draw from the posterior, in several chains from dispersed starts.

        Parameters
        ----------
        draws, burn : int
            The iterations that each chain keeps, and those that it discards first. All the chains
            together may keep 10 million, and discard as many.
        chains : int
            At most 1,000.
        seed : int or Generator, optional
            The same seed gives the same draws for any `n_jobs` and any joblib backend.
        priors : Priors, optional
            By default weak ones that do not depend on the regressors' units.
        sampler : {"auto", "gibbs"}
            "gibbs" is the sampler of Jacobi and Sovinsky (2016), which needs far more draws for
            the same accuracy. Both have the same posterior.
        price_update : {"posterior", "prior"}
            With a `PriceMixture`, "posterior" lets each person's outcome inform their price.
            "prior" redraws prices regardless, in the Gibbs sampler. It replicates Jacobi and
            Sovinsky, and shrinks the price coefficient towards zero.
        n_jobs : int, optional
            The number of chains to run at once. The default follows ``joblib.parallel_config``.
        progress : bool, optional
            Show a progress bar. By default only in a terminal or notebook.

        Returns
        -------
        PosteriorResults
        """
        settings = _mcmc.Settings(draws, burn, chains, sampler, price_update)
        return _mcmc.fit(
            self, settings, Priors() if priors is None else priors, seed, n_jobs, progress
        )

    # Prediction

    def _surface(self, which: Any) -> Any:
        return _predictions.on_sample(self, which)

    def _surface_for(self, exog: Any, which: Any) -> tuple[Any, np.ndarray, pd.Index]:
        return _predictions.on_rows(self, exog, which)

    def _predict(self, extended: np.ndarray, exog: Any, which: Any) -> Any:
        return _predictions.predict(self, extended, exog, which)
