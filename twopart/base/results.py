"""What the results of every model share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import stats

from twopart.base import lr_tests
from twopart.base.coefficients import Coefficients, F_co
from twopart.base.convergence import UNSOLVED
from twopart.base.effects.counterfactual import counterfactual
from twopart.base.effects.marginal_effects import marginal_effects
from twopart.base.effects.predictive_margins import Grid, predictive_margins
from twopart.base.exceptions import (
    ConvergenceWarning,
    SpecificationError,
    check_choice,
    collected_warnings,
    listing,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates, from_draws, with_covariance
from twopart.base.inference.functions import Named, as_series
from twopart.base.inference.tracing import traced_bootstrap
from twopart.base.lr_tests import UndefinedError
from twopart.base.model import Model, model_of
from twopart.base.persistence import ResultsWrapper, load
from twopart.base.problem import Problem
from twopart.base.snapshot import without_rows
from twopart.base.types import (
    Array,
    Changes,
    Column,
    Columns,
    Condition,
    Covariates,
    CovOptions,
    CovType,
    EffectMethod,
    EffectPlace,
    File,
    Label,
    NewData,
    Seed,
)
from twopart.base.vcov.bootstrap import mostly_failed
from twopart.base.vcov.few_clusters import Withholding
from twopart.base.vcov.influence import Statistic

R = TypeVar("R", bound="Results")
Numbers: TypeAlias = Estimates | Named


class Results(Coefficients[F_co]):
    """A fitted model: its covariance, predictions, marginal effects and counterfactuals.

    Attributes
    ----------
    converged : bool
        Whether the search ended at a maximum, judged by the scaled gradient and the Hessian.
    cov_type : str
    llf, aic, bic : float
    nobs : int
    """

    def _sibling(self: R, fit: Fit[Problem], use_t: bool = False) -> R:
        """Results of the same class for another fit."""
        same = fit.problem is self._fit.problem
        model = self.model if same else model_of(type(self.model), fit.problem)
        return type(self)(model, fit, use_t=use_t)

    def get_robustcov_results(
        self: R, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: object
    ) -> R:
        """The same fit with another covariance. The keywords are those of `cov_kwds`."""
        nested = cast(CovOptions, cov_kwds.pop("cov_kwds", None) or {})
        spec = self._fit.problem.cov_spec(cov_type, cast(CovOptions, {**nested, **cov_kwds}))
        if use_t is None:
            use_t = self.use_t and not (self._fit.spec and self._fit.spec.uses_t)
        return wrapped(self._sibling(self._fit.under(spec), use_t))

    def predict(self, exog: NewData | None = None, which: str = "mean") -> pd.Series:
        """Predictions for the sample or for new rows, under their row labels.

        Parameters
        ----------
        exog : DataFrame, optional
            New data with the columns that the formulas use. A row with a missing value gets NaN.
        which : str
            What to predict; the model's documentation lists the choices.
        """
        return self._fit.problem.predict(self._fit.extended, exog, which)

    def get_prediction(
        self, exog: NewData | None = None, which: str = "mean", *, average: bool = False
    ) -> Estimates:
        """`predict` with standard errors and confidence intervals.

        With `average=True` the result is one row, the mean prediction: weighted and with sampled
        covariates for the estimation sample, and plain and with fixed covariates for `exog`.
        """
        return self._fit.prediction(exog, which, average)

    def get_margeff(
        self,
        variables: Label | Sequence[Label] = None,
        *,
        method: EffectMethod = "dydx",
        at: EffectPlace = "overall",
        atexog: Changes | None = None,
        by: Columns = None,
        which: str = "mean",
        split: bool = False,
        covariates: Covariates = "fixed",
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
            Whether the standard errors condition on the covariates or count their sampling too.
        """
        check_choice("covariates", covariates, Covariates)

        def effects(problem: Problem) -> Statistic:
            sample = problem.sample
            surface = problem.surface(which)
            return marginal_effects(
                surface, sample, variables, method=method, at=at, atexog=atexog, by=by, split=split
            )

        if at != "overall":
            return self._fit.estimate(effects(self._fit.problem), "fixed")
        return self._fit.estimate(self._fit.problem.statistic(effects), covariates)

    def margins(
        self,
        at: Changes | None = None,
        *,
        by: Columns = None,
        which: str = "mean",
        total: bool = False,
        versus: Changes | None = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Predictive margins: the mean prediction with some columns set, over a grid.

        Parameters
        ----------
        at : dict, optional
            Maps columns of the data to a value, a list of values or a function of the frame. There
            is a row for each combination, the first column varying slowest, such as
            ``mean[race=a, age=20]``. Without it there is one row, for the data as they are.
        by : column name, Series or list of them, optional
            Average within each group.
        which : str
            The prediction, as in `predict`.
        total : bool
            Give population totals, by the weights as they were before scaling.
        versus : dict, optional
            A reference value for columns of `at`. Each row is then a ``difference`` from the same
            row at that value, as in an event study with ``versus={"event": -1}``.
        covariates : {"sampled", "fixed"}
        """
        grid = Grid.of(at, versus)
        surface = self._fit.surface(which)
        equations = self._fit.problem.equations.values()
        absorbed = [name for e in equations if e.effects is not None for name in e.effects.names]
        grid.refuse_absorbed(absorbed, surface)

        def means(problem: Problem) -> Statistic:
            return predictive_margins(problem.surface(which), problem.sample, grid, by, total)

        statistic = self._fit.problem.statistic(means)
        return grid.placed(self._fit.estimate(statistic, covariates), surface.label, total)

    def counterfactual(
        self,
        changes: Changes,
        *,
        by: Columns = None,
        where: Condition | None = None,
        which: str = "mean",
        total: bool = False,
        covariates: Covariates = "sampled",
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
        total : bool
            Give population totals in place of means, by the weights as they were given.
        covariates : {"sampled", "fixed"}

        Returns
        -------
        Estimates
            Rows change, percent_change, baseline and counterfactual.
        """

        def contrast(problem: Problem) -> Statistic:
            sample = problem.sample
            statistic = counterfactual(problem.surface(which), sample, changes, by, where)
            return statistic.totalled(sample, total)

        return self._fit.estimate(self._fit.problem.statistic(contrast), covariates)

    def bootstrap(
        self: R,
        statistic: Callable[[R], Numbers] | None = None,
        *,
        reps: int = 500,
        groups: Columns = None,
        strata: Column = None,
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
            The original estimates with bootstrap standard errors and percentile intervals. `draws`
            holds the replicates and `failed` counts those that could not be used. A replicate that
            lacks a level has NaN for what it does not identify, and counts for the rest. If over
            half of the replicates fail, there are no standard errors or intervals.
        """
        if statistic is not None and not callable(statistic):
            raise SpecificationError(
                "The statistic must be a function of the results, such as lambda r: r.params. "
                "Give the number of replicates as reps=."
            )
        fit = self._fit
        options: CovOptions = {"groups": groups, "strata": strata, "reps": reps}
        options |= {"seed": seed, "n_jobs": n_jobs, "progress": progress}
        if groups is None and fit.spec is not None and fit.spec.clusters and not fit.spec.surveyed:
            options["groups"] = fit.spec.clusters
        spec = fit.problem.cov_spec("bootstrap", options)
        if groups is None and strata is None and fit.spec is not None and fit.spec.df is not None:
            spec = fit.spec.as_bootstrap(spec.bootstrap)
        value = pd.Series(self.params, self.model.exog_names)
        if statistic is not None:
            value = statistic(wrapped(self))
        point = _as_series(value)
        undefined = ~np.isfinite(point.to_numpy())
        of_refit = partial(_statistic_of, type(self), type(self.model), statistic, undefined)
        replicates = fit.replicate(spec, of_refit, len(point))
        note = f"Standard errors and percentile intervals are {spec.description}. {replicates.note}"
        note += replicates.unidentified_note(list(point.index))
        out = from_draws(
            np.where(undefined, np.nan, replicates.identified),
            list(point.index),
            point.to_numpy(),
            df=spec.df,
            title=value.title if isinstance(value, Estimates) else "Bootstrap",
            notes=[note],
            gaps=replicates.null_changes is not None,
        )
        out.failed = reps - len(replicates.usable)
        if mostly_failed(replicates.values):
            out = with_covariance(out, np.full((len(point),) * 2, np.nan))
        elif groups is None and fit.spec is not None and fit.spec.clusters:
            out = _withhold_unestimable(out, fit, value if statistic else None)
        return traced_bootstrap(out, fit.problem, spec, replicates, value)

    # Rows

    @property
    def fittedvalues(self) -> pd.Series:
        """The predicted mean in each row of the sample."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`."""
        fitted = self.fittedvalues
        return self.model.endog - fitted

    @property
    def dropped(self) -> pd.Series:
        """The reason for each row that was left out of the sample, under its label."""
        return self._fit.problem.sample.dropped.copy()

    @property
    def omitted(self) -> list[str]:
        """The columns that ``collinear="drop"`` left out, as ``equation.column``."""
        return self._fit.problem.omitted

    # Saving

    load = staticmethod(load)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file or path; with `remove_data`, without the rows."""
        wrapped(self).save(fname, remove_data)

    def remove_data(self) -> None:
        """Discard every row of data. Tables, tests and predictions for new rows still work."""
        self.model, self._fit = without_rows(self, self._fit)

    def _fit_constants(self) -> tuple[float, int]:
        """The log-likelihood of the model without regressors, and its number of parameters."""
        raise UndefinedError(
            "This model has no llnull. Fit it with constants alone, and use compare_lr_test()."
        )

    def _require_maximum(self, what: str) -> None:
        lr_tests.require_maximum(self._fit, what)

    def _require_ratio(self, what: str) -> None:
        self._require_maximum(what)
        if self._fit.problem.census.weighted and self._fit.origin is None:
            raise UndefinedError(
                f"{what} is not valid with sampling weights or a survey design. Use wald_test()."
            )

    @cached_property
    def _null(self) -> tuple[float, int]:
        self._require_maximum("llnull")
        with collected_warnings():
            return self._fit_constants()

    @property
    def llnull(self) -> float:
        """The log-likelihood with only a constant, and any offset, in each equation.

        It absorbs no effects.
        A selection model then has rho = 0, since constants alone do not identify it.
        """
        return self._null[0]

    @property
    def prsquared(self) -> float:
        """McFadden's 1 - llf / llnull. For a continuous outcome it depends on the units."""
        return 1 - self.llf / self.llnull

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic, 2 (llf - llnull). There is none with sampling weights."""
        self._require_ratio("llr")
        if self._fit.problem.absorbed_count:
            raise UndefinedError(
                "llr would test the absorbed effects too, where chi-squared does not hold. Use "
                "wald_test(), or compare_lr_test() with a fit that absorbs the same effects."
            )
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-squared p-value of `llr`."""
        statistic = self.llr
        self._warn_if_overstated([])
        return float(stats.chi2.sf(statistic, len(self.params) - self._null[1]))

    def _warn_if_overstated(self, tested: list[int]) -> None:
        """Warn if a likelihood-ratio test overstates the evidence against some parameters.

        `tested` holds their positions. If it is empty, they are all coefficients but the constants.
        """
        problem = self._fit.problem
        slopes = [
            problem.slices[name].start + j
            for name, design in problem.designs.items()
            for j in range(len(design.names))
            if j not in design.constants
        ]
        if problem.has_rows and (tested := tested or slopes):
            lr_tests.warn_if_overstated(self._fit, self.model.hessian(self.params), tested)

    def compare_lr_test(self, restricted: Results[F_co]) -> tuple[float, float, int]:
        """Test this fit against one of the same rows with fewer regressors.

        It returns the likelihood-ratio statistic, its p-value and the degrees of freedom, and
        warns if the fit's covariance shows that the likelihood overstates the precision.
        """
        if not isinstance(getattr(restricted, "model", None), type(self.model)):
            raise SpecificationError(f"Give the results of another {type(self.model).__name__}.")
        if odd := set(self._specification()).symmetric_difference(restricted._specification()):
            raise SpecificationError(
                f"The models differ ({listing(sorted(odd))}). Give both the same link, family and "
                "absorbed effects."
            )
        for results in (self, restricted):
            results._require_ratio("A likelihood-ratio test")
        lr_tests.check_nested(self._fit, restricted._fit)
        kept = set(restricted.model.exog_names)
        self._warn_if_overstated(
            [j for j, name in enumerate(self.model.exog_names) if name not in kept]
        )
        statistic = max(2 * (self.llf - restricted.llf), 0.0)
        df = self._fit.problem.n_free - restricted._fit.problem.n_free
        return statistic, float(stats.chi2.sf(statistic, df)), df


def fit_of(results: Results[F_co]) -> F_co:
    """The record behind some results, wrapped or not."""
    return results._fit


def wrapped(results: R) -> R:
    """The results as users get them, with names on their arrays."""
    return cast(R, ResultsWrapper(results))


def announced(results: R, disp: bool, advice: str = "") -> R:
    """Warn if the fit did not converge, and return the wrapped results."""
    iterations = results.mle_retvals["iterations"]
    if UNSOLVED in fit_of(results).notes:
        warn(UNSOLVED, ConvergenceWarning)
    elif not results.converged:
        warn(
            f"The fit did not converge in {iterations} iterations, so its "
            f"estimates and errors are not valid. Raise maxiter or give start_params.{advice}",
            ConvergenceWarning,
        )
    if disp:
        print(f"Converged: {results.converged}. Iterations: {iterations}.")
    return wrapped(results)


def _withhold_unestimable(drawn: Estimates, fit: Fit[Problem], value: Numbers | None) -> Estimates:
    """Give no bootstrap standard error where the clustered one cannot be estimated."""
    withheld = fit.covariance.withheld if value is None else None
    if isinstance(value, Estimates):
        withheld = (value.bse.isna() & value.params.notna()).to_numpy()
    if withheld is None or not withheld.any():
        return drawn
    drawn.notes.append(
        "No clustered error exists for the rows that show none; see their own table."
    )
    return with_covariance(drawn, Withholding(withheld).applied(drawn.cov_params().to_numpy()))


def _statistic_of(
    kind: type[R],
    model: type[Model],
    statistic: Callable[[R], Numbers] | None,
    undefined: Array,
    fit: Fit[Problem],
) -> Array:
    """A row that is `undefined` in the whole sample does not make a replicate fail."""
    values = fit.params
    if statistic is not None:
        values = _as_series(statistic(wrapped(kind(model_of(model, fit.problem), fit)))).to_numpy()
    hidden = len(values) == len(undefined) and not undefined.all()
    return np.where(undefined, 0.0, values) if hidden else values


def _as_series(value: Numbers) -> pd.Series:
    return value.params if isinstance(value, Estimates) else as_series(value)
