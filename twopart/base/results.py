"""What the results of every model share."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from twopart.base.bootstrap import as_series, bootstrap_draws
from twopart.base.clusters import CovSpec
from twopart.base.coefficients import Coefficients
from twopart.base.counterfactual import counterfactual
from twopart.base.covariance import Equations, Inference
from twopart.base.estimates import Estimates
from twopart.base.exceptions import (
    ConvergenceWarning,
    InferenceWarning,
    SpecificationError,
    check_choice,
    collected_warnings,
    listing,
    warn,
)
from twopart.base.identification import confined_terms
from twopart.base.influence import COVARIATES, Influence, Statistic
from twopart.base.linalg import Array
from twopart.base.margins import marginal_effects
from twopart.base.model import without_caches
from twopart.base.optimize import Optimum
from twopart.base.persistence import ResultsWrapper, load
from twopart.base.prediction import Prediction, require_complete
from twopart.base.replication import Seed


class Results(Coefficients):
    """A fitted model: its covariance, predictions, marginal effects and counterfactuals.

    Attributes
    ----------
    converged : bool
        Whether the search ended at a maximum, judged by the scaled gradient and the Hessian.
    cov_type : str
    llf, aic, bic : float
    nobs : int
    """

    def __init__(
        self,
        model: Any,
        optimum: Optimum,
        spec: CovSpec | None,
        *,
        use_t: bool = False,
        notes: Sequence[str] = (),
    ) -> None:
        """`spec=None` gives point estimates only, as in a bootstrap replicate."""
        super().__init__(model, optimum.params)
        self._optimum = optimum
        self._extended = model._extend(optimum.params)
        self._notes = [*notes, *model._sample.notes]
        self._dropped_counts = {k: int(v) for k, v in model._sample.dropped.value_counts().items()}
        self._weighted = model._sample.weighted
        self.converged = bool(optimum.converged)
        self.mle_retvals = {"converged": self.converged, "iterations": optimum.iterations}
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self._set_covariance(spec, use_t)

    def _wrapped(self) -> Any:
        return ResultsWrapper(self)

    def _announced(self, disp: bool, advice: str = "") -> Any:
        """The wrapped results, once the user has heard whether they converged."""
        self._warn_if_not_converged(advice)
        if disp:
            print(f"Converged: {self.converged}. Iterations: {self._optimum.iterations}.")
        return self._wrapped()

    def _warn_if_not_converged(self, advice: str = "") -> None:
        if not self.converged:
            warn(
                f"The fit did not converge in {self._optimum.iterations} iterations, so its "
                f"estimates and errors are not valid. Raise maxiter or give start_params.{advice}",
                ConvergenceWarning,
            )

    # Covariance

    @cached_property
    def _equations(self) -> Equations:
        return self.model._equations(self._extended, self._optimum.at_bound)

    @cached_property
    def _inference(self) -> Inference:
        assert self._spec is not None
        return Inference(self._equations, self._spec, self._draws)

    def _set_covariance(self, spec: CovSpec | None, use_t: bool) -> None:
        k = len(self.params)
        self._spec, self.use_t = spec, use_t
        self._cache: dict[str, Any] = {}
        self._kept: tuple[Array, Array, str] | None = None
        self._draws: Array | None = None
        self.__dict__.pop("_inference", None)
        self.cov_type = "none" if spec is None else spec.cov_type
        self.cov_kwds = {
            "description": "" if spec is None else f"Standard errors are {spec.description}."
        }
        self.df_resid_inference = spec.df if spec is not None and spec.df else self.df_resid
        cov = np.full((k, k), np.nan)
        if spec is not None:
            if spec.bootstrap is not None:
                self._draws, note = bootstrap_draws(
                    self.model, self.params, spec.partitions[0], None, k, **spec.bootstrap
                )
                self.cov_kwds["description"] += f" {note}"
            self.cov_kwds["description"] += self._confined_note(spec)
            basis = self._inference.basis[:k]
            cov = basis @ self._inference.cov @ basis.T
        self.cov_params_default = self.normalized_cov_params = (cov + cov.T) / 2

    def _confined_note(self, spec: CovSpec) -> str:
        """Warn of a cluster's own dummy, whose scores cancel there and leave it no variance."""
        terms = [
            term
            for clusters in spec.clusters
            for name, design in self.model._designs.items()
            for term in confined_terms(design, self.model._matrices[name], clusters.codes)
        ]
        if not terms:
            return ""
        note = (
            f"Columns of {listing(dict.fromkeys(terms))} vary in one cluster only, so their "
            "clustered errors, and those of the intercept and of row-wise predictions, are far too "
            "small. Other slopes are not affected. To test those columns, use cov_type='HC0'."
        )
        warn(note, InferenceWarning)
        return f" {note}"

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Any:
        """The same fit with another covariance. The keywords are those of `cov_kwds`."""
        spec = self.model._cov_spec(
            cov_type, {**(cov_kwds.pop("cov_kwds", None) or {}), **cov_kwds}
        )
        twin = copy.copy(self)
        twin._set_covariance(spec, self.use_t if use_t is None else use_t)
        return twin._wrapped()

    # Derived estimates

    def _estimate(self, statistic: Statistic, covariates: str = "sampled") -> Estimates:
        """A statistic with its standard errors. Posterior results override this one step."""
        check_choice("covariates", covariates, COVARIATES)
        if self._spec is None:
            return self._point_estimates(statistic.value(self._extended), statistic.labels)
        return self._estimate_under(self._inference, statistic, covariates)

    def _estimate_under(
        self, inference: Inference, statistic: Statistic, covariates: str
    ) -> Estimates:
        influence = Influence(statistic, self._extended, inference, covariates == "sampled")
        return Estimates(
            influence.value,
            influence.covariance(),
            statistic.labels,
            df=inference.spec.df,
            title=statistic.heading,
            notes=[*statistic.notes, *self._derived_notes(inference.note, covariates)],
        )

    @staticmethod
    def _point_estimates(values: Array, names: Sequence[str]) -> Estimates:
        return Estimates(values, np.full((len(values), len(values)), np.nan), names)

    def _derived_notes(self, errors: str, covariates: str) -> list[str]:
        given = " They take the covariates as fixed." if covariates == "fixed" else ""
        return [errors + given, *([] if self.converged else ["The fit did not converge."])]

    def _prediction_cov(self) -> tuple[Array, Array, str]:
        """The basis, covariance and note that predictions need, which outlive the data."""
        if self._spec is None:
            k = len(self._extended)
            return np.eye(k), np.full((k, k), np.nan), ""
        if self._kept is None:
            return self._inference.basis, self._inference.derived_cov, self._inference.note
        return self._kept

    def predict(self, exog: Any = None, which: str = "mean") -> Any:
        """Predictions for the sample or for new rows, under their row labels.

        Parameters
        ----------
        exog : DataFrame, optional
            New data with the columns that the formulas use. A row with a missing value gets NaN.
        which : str
            What to predict; the model's documentation lists the choices.
        """
        return self.model._predict(self._extended, exog, which)

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, average: bool = False
    ) -> Estimates:
        """`predict` with standard errors and confidence intervals.

        With `average=True` the result is one row, the mean prediction: weighted and with sampled
        covariates for the estimation sample, and plain and with fixed covariates for `exog`.
        """
        surface, complete, index = self.model._surface_for(exog, which)
        title = f"Prediction of {surface.label}"
        if average and exog is None:
            weights = self.model.weights
            return self._estimate(
                Statistic(
                    ["mean"],
                    lambda p, _: [surface.rows(p)],
                    weights,
                    title=title,
                    notes=surface.notes,
                )
            )
        rows = surface.rows(self._extended)
        assert rows.gradient is not None
        basis, cov, note = self._prediction_cov()
        df = None if self._spec is None else self._spec.df
        labels: dict[str, Any] = {"df": df, "title": title, "notes": [note]}
        if not average:
            return Prediction(
                rows.values,
                rows.gradient,
                basis,
                cov,
                complete,
                index,
                scale=surface.scale,
                **labels,
            )
        require_complete(index, complete)
        slope = rows.gradient.total()[None] @ basis / len(complete)
        return Estimates(rows.values.mean(keepdims=True), slope @ cov @ slope.T, ["mean"], **labels)

    def get_margeff(
        self,
        variables: Any = None,
        *,
        method: str = "dydx",
        at: str = "overall",
        atexog: Mapping[Any, Any] | None = None,
        by: Any = None,
        which: str = "mean",
        split: bool = False,
        covariates: str = "fixed",
    ) -> Estimates:
        """Marginal effects of data variables, through logs, interactions, polynomials and splines.

        Parameters
        ----------
        variables : str or list, optional
            Columns of the data; by default all that the prediction uses. Categorical and 0/1
            columns get the discrete change from their base level.
        method : {"dydx", "eyex", "dyex", "eydx"}
            "ey" takes the log of the prediction and "ex" the log of the variable.
        at : {"overall", "mean", "median"}
            Average the rows' effects, or evaluate one effect with the continuous variables at
            their means or medians and the discrete ones at their shares.
        atexog : dict, optional
            Columns to set first, each to a value or to a list of values.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``name[group]``.
        which : str
            The prediction, as in `predict`.
        split : bool
            Add each margin's share of the effect, as ``name.extensive`` and ``name.intensive``.
        covariates : {"fixed", "sampled"}
            Whether the errors condition on the covariates or count their sampling too.
        """
        check_choice("covariates", covariates, COVARIATES)
        sample = self.model._sample
        statistic = marginal_effects(
            self.model._surface(which),
            sample,
            variables,
            method=method,
            at=at,
            atexog=atexog,
            by=by,
            split=split,
        )
        return self._estimate(statistic, covariates if at == "overall" else "fixed")

    def counterfactual(
        self,
        changes: Mapping[Any, Any],
        *,
        by: Any = None,
        where: Any = None,
        which: str = "mean",
        covariates: str = "sampled",
    ) -> Estimates:
        """The mean prediction with some columns changed, beside the baseline.

        Parameters
        ----------
        changes : dict
            Maps a column of the data to a value, a Series or a function of the frame. The changed
            data go through the formulas again.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``change[group]``.
        where : condition string, boolean Series or function of the frame, optional
            Make the change only in these rows. The means still cover all rows; add `by` to see
            the changed rows alone.
        which : str
            The prediction, as in `predict`.
        covariates : {"sampled", "fixed"}

        Returns
        -------
        Estimates
            Rows change, percent_change, baseline and counterfactual.
        """
        sample = self.model._sample
        statistic = counterfactual(self.model._surface(which), sample, changes, by, where)
        return self._estimate(statistic, covariates)

    def bootstrap(
        self,
        statistic: Callable[[Any], Any] | None = None,
        *,
        reps: int = 500,
        groups: Any = None,
        strata: Any = None,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Bootstrap the parameters or any derived estimate.

        Parameters
        ----------
        statistic : callable, optional
            A function of results, such as ``lambda r: r.elasticity()``, that returns Estimates, a
            Series or numbers. By default the parameters. A replicate has the original rows and
            holds the resample in ``r.model.weights``, so weight any average that you take yourself.
        reps : int
        groups, strata : column name, Series or array, optional
            Resample clusters, within strata. By default those of this fit's covariance, or else the
            model's markets or entities, or else the rows.
        seed : int or Generator, optional
            The same seed gives the same numbers for any `n_jobs` and any joblib backend.
        n_jobs : int, optional
        progress : bool, optional
            Show a progress bar. By default only in a terminal or notebook.

        Returns
        -------
        Estimates
            The original estimates with bootstrap errors and percentile intervals. `draws` holds
            the replicates and `failed` counts those that could not be used.
        """
        if statistic is not None and not callable(statistic):
            raise SpecificationError(
                "The statistic must be a function of the results, such as lambda r: r.params. "
                "Give the number of replicates as reps=."
            )
        spec = self._spec
        options = {"groups": groups, "strata": strata, "reps": reps}
        if groups is None and spec is not None and spec.clusters:
            options["groups"] = spec.clusters
        resolved = self.model._cov_spec("bootstrap", options)
        if groups is None and strata is None and spec is not None and spec.df is not None:
            resolved = spec.as_bootstrap()
        value = None if statistic is None else statistic(self._wrapped())
        point = (
            pd.Series(self.params, self.model.exog_names) if statistic is None else as_series(value)
        )
        draws, note = bootstrap_draws(
            self.model,
            self.params,
            resolved.partitions[0],
            statistic,
            len(point),
            reps=reps,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        notes = [f"Standard errors and percentile intervals are {resolved.description}. {note}"]
        title = value.title if isinstance(value, Estimates) else "Bootstrap"
        out = Estimates._from_draws(
            draws, list(point.index), point.to_numpy(), df=resolved.df, title=title, notes=notes
        )
        out.failed = reps - len(draws)
        return out

    # Rows

    @property
    def fittedvalues(self) -> Any:
        """The predicted mean in each row of the sample."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """The outcome less `fittedvalues`."""
        fitted = self.fittedvalues
        return self.model.endog - fitted

    @property
    def dropped(self) -> pd.Series:
        """The reason for each row that was left out of the sample, under its label."""
        return self.model._sample.dropped.copy()

    # Saving

    load = staticmethod(load)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a file or path; with `remove_data`, discard the rows first."""
        self._wrapped().save(fname, remove_data)

    def remove_data(self) -> None:
        """Discard every row of data. Tables, tests and predictions for new rows still work."""
        if self.model._rows is not None:
            self._before_removal()
        self._spec = self._spec and self._spec.without_rows()
        self.__dict__ = without_caches(self)
        # Other results may share the model, so these get their own.
        self.model = copy.copy(self.model)
        self.model._remove_data()

    def _before_removal(self) -> None:
        """Store what can no longer be computed once the rows are gone."""
        self._llf = self.llf
        with collected_warnings():
            self._kept = self._prediction_cov()

    def __getstate__(self) -> dict[str, Any]:
        return {**without_caches(self), "_cache": {}}
