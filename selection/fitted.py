"""What every fitted selection model offers, however it was estimated."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from selection.hypotheses import NamedTest
from selection.ml.normality import Comparison
from selection.ml.problem import LikelihoodProblem
from selection.predict import effects, rows
from selection.predict.responses import Which
from selection.questions import F_co, PolicyQuestions
from selection.sensitivity import Sensitivity, as_estimates, checked_grid
from twopart.base.effects.grid import Grid
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.report.summary import Fact
from twopart.base.results import Numbers, wrapped
from twopart.base.types import (
    Array,
    Changes,
    Columns,
    Covariates,
    EffectMethod,
    EffectPlace,
    Label,
    NewData,
    Seed,
)

R = TypeVar("R", bound="FittedSelection")
_TITLES = {
    "binary": "Probit with Selection",
    "ordered": "Ordered Probit with Selection",
    "continuous": "Heckman Selection Model",
}


class FittedSelection(PolicyQuestions[F_co]):
    """Predictions, marginal effects, counterfactuals, policy questions and simulation.

    Questions about prices are for probit and ordered models, and except for `offsetting_price`
    also for `Heckman` with ``log=True``.
    """

    _method: ClassVar[str]
    _heading: ClassVar[str] = "{} Results"

    @property
    def nobs_selected(self) -> int:
        """The number of selected rows."""
        return self._fit.problem.nobs_selected

    @property
    def _title(self) -> str:  # type: ignore[override]
        return self._heading.format(_TITLES[self._fit.problem.kind])

    def _facts(self) -> list[Fact]:
        facts = super()._facts()
        facts[1:1] = [("Selection", self._fit.problem.indicator), ("Method", self._method)]
        facts.insert(4, ("Selected", self.nobs_selected))
        return facts

    def _summary_notes(self) -> list[str]:
        problem = self._fit.problem
        outcome = problem.outcome
        subject = f"the mean of log({outcome})" if problem.log else rows.describe(problem)[1]
        notes = [*super()._summary_notes(), f"selection: P({problem.event}). outcome: {subject}."]
        if problem.log:
            notes.append(f"The fit is to the log; predictions and effects are of {outcome} itself.")
        if problem.layout.student:
            notes.append(
                "The errors are bivariate Student, with df degrees of freedom and scale sigma."
            )
        if problem.groupings:
            counts = ", ".join(f"{g.parameter} of {len(g):,} groups" for g in problem.groupings)
            notes.append(f"Normal random effects: {counts}. random_effects() lists them.")
        if problem.layout.k_cuts:
            order = " < ".join(map(str, problem.categories))
            notes.append(f"Categories: {order}. The first threshold is 0.")
        if (prices := problem.prices) is not None:
            notes.append(f"{prices.variable} is unobserved, and distributed by {prices.market}.")
            if problem.ignores_price_column:
                notes[-1] += " The data's own column of that name is not used."
        return notes

    def normality_test(self) -> ContrastResults:
        """Test that the errors of `Heckman` have the skewness and kurtosis of normal ones.

        It is a conditional moment test (Pagan and Vella, 1989) at the two-step estimate, so a
        false peak of the likelihood cannot hide a failure. It allows for weights and clusters.

        Returns
        -------
        ContrastResults
            With `statistic` (chi-squared on 2 degrees of freedom) and `pvalue`.
        """
        return NamedTest("Test of normality", Comparison(self._fit).normality, 2)

    def _holding(self, rho: float) -> Fit[LikelihoodProblem]:
        """The same fit with rho held."""
        raise SpecificationError("Two steps cannot hold rho. Use fit(method='ml').sensitivity().")

    def sensitivity(
        self: R, statistic: Callable[[R], Numbers] | None = None, rho: ArrayLike | None = None
    ) -> Sensitivity:
        """Fit again with rho held at each of several values, and trace an estimate over them.

        Parameters
        ----------
        statistic : callable, optional
            A function of results, such as ``lambda r: r.counterfactual(access="everyone")``. By
            default the outcome's coefficients. Only Estimates come with intervals.
        rho : list of float, optional
            By default -0.8 to 0.8 in steps of 0.2.

        Returns
        -------
        Sensitivity

        Examples
        --------
        >>> trace = results.sensitivity(lambda r: r.elasticity("everyone"), rho=[0, 0.3, 0.6])
        >>> ax = trace.plot()
        """
        if statistic is not None and not callable(statistic):
            raise SpecificationError(
                "The statistic must be a function of the results, such as lambda r: "
                "r.counterfactual(access='everyone'). Give the values of rho as rho=."
            )
        estimates = {}
        llf = []
        for value in checked_grid(rho):
            held = self._sibling(self._holding(value), self.use_t)
            found = held._outcome_coefficients() if statistic is None else statistic(wrapped(held))
            estimates[value] = as_estimates(found)
            llf.append(held.llf)
        return Sensitivity(estimates, llf, self.cov_type == "posterior")

    def _outcome_coefficients(self) -> Estimates:
        return self._parameter_estimates().select(r"^outcome\.")

    def predict(  # type: ignore[override]
        self, exog: NewData | None = None, which: Which = "mean", *, category: Label = None
    ) -> pd.Series | pd.DataFrame:
        """Predictions for the sample or for new rows, under their row labels.

        Parameters
        ----------
        exog : DataFrame, optional
            New data. A row that lacks a regressor gets NaN. With a `PriceMixture` it needs the
            market, and the price is integrated out; or a price, if the estimation data had none.
        which : {"mean", "selection", "conditional", "unselected", "joint", "linear", "mills"}
            The outcome's mean or probability if everyone were selected; the probability of
            selection; the outcome given selection, or given none; the outcome with the unselected
            counted as zero; the index x'b; or the inverse Mills ratio, which is the mean selection
            error given selection.
        category : optional
            Predict the probability of this category alone.

        Returns
        -------
        Series or DataFrame
            An ordered model has a column of probabilities per category. Posterior results predict
            at the posterior mean, and their `get_prediction` averages over the draws.

        Examples
        --------
        >>> chances = results.predict(survey.head(), which="conditional")
        """
        return self._fit.problem.predict(self._fit.extended, exog, which, category)

    @property
    def fittedvalues(self) -> pd.Series:
        """The mean outcome if everyone were selected; for categories, of the codes 0, 1, ...."""
        problem = self._fit.problem
        surface = problem.surface("mean")
        if not problem.layout.continuous:
            surface = surface.paying(range(len(problem.categories)))
        values = np.where(problem.known, surface.values(self._fit.extended), np.nan)
        return problem.placement().labelled(values)

    @property
    def resid(self) -> pd.Series:
        """The outcome less `fittedvalues`, both in levels."""
        problem = self._fit.problem
        fitted = self.fittedvalues
        return (np.exp(problem.endog) if problem.log else problem.endog) - fitted

    def get_prediction(  # type: ignore[override]
        self,
        exog: NewData | None = None,
        which: Which = "mean",
        *,
        average: bool = False,
        category: Label = None,
    ) -> Estimates:
        """`predict` with standard errors and intervals.

        An ordered model predicts the probability of `category`, by default of any but the lowest.
        With `average=True` the result is one row, the mean prediction.
        """
        problem = self._fit.problem
        if not average or exog is not None:
            return self._fit.predicted(*problem.surface_on(exog, which, category), average)
        return self._fit.estimate(effects.average(problem, which, category))

    def get_margeff(  # type: ignore[override]
        self,
        variables: Label | Sequence[Label] = None,
        *,
        method: EffectMethod = "dydx",
        at: EffectPlace = "overall",
        atexog: Changes | None = None,
        by: Columns = None,
        which: Which = "mean",
        split: bool = False,
        category: Label = None,
        covariates: Covariates = "fixed",
    ) -> Estimates:
        """Marginal effects of data variables, through both equations and all their terms.

        Parameters
        ----------
        variables : str or list, optional
            By default all that the prediction uses. Categorical and 0/1 columns get discrete
            changes. For an unobserved price, the effect is that of shifting its distribution.
        method : {"dydx", "eyex", "dyex", "eydx"}
        at : {"overall", "mean", "median"}
        atexog : dict, optional
            Columns to set first, each to a value or to a list of values.
        by : column name, Series or list of them, optional
        which : str
            The prediction, as in `predict`.
        split : bool
            Add the part of each effect that runs through the selection equation, as
            ``name.extensive``, and through the outcome's, as ``name.intensive``. It needs a
            prediction that has both: "joint" or "conditional".
        category : optional
            The category whose probability is meant; by default any but the lowest.
        covariates : {"fixed", "sampled"}
            Whether the errors condition on the covariates or count their sampling too.

        Examples
        --------
        >>> effects = results.get_margeff("age", which="joint", split=True)
        >>> list(effects.params.index)
        ['age', 'age.extensive', 'age.intensive']
        """
        check_choice("covariates", covariates, Covariates)
        statistic = effects.marginal(
            self._fit.problem, which, category, variables, method, at, atexog, by, split
        )
        return self._fit.estimate(statistic, covariates if at == "overall" else "fixed")

    def margins(  # type: ignore[override]
        self,
        at: Changes | None = None,
        *,
        by: Columns = None,
        which: Which = "mean",
        total: bool = False,
        versus: Changes | None = None,
        category: Label = None,
        covariates: Covariates = "sampled",
    ) -> Estimates:
        """Predictive margins over a grid, as for every model; `category` is as in `get_margeff`.

        An unobserved price that `at` sets to a value has no spread. The column of a random
        effect, or of a `PriceMixture`'s markets, goes in `by` and not in `at`.

        Examples
        --------
        >>> demand = results.margins({"price": [4, 6, 8]}, by="male")
        """
        grid = Grid.of(at, versus)
        statistic, label = effects.margins(self._fit.problem, which, category, grid, by, total)
        return grid.placed(self._fit.estimate(statistic, covariates), label, total)

    def _simulation_params(self, rng: np.random.Generator) -> Array:
        return self._fit.extended

    def simulate(self, exog: NewData | None = None, *, seed: Seed = None) -> pd.DataFrame:
        """Draw the selection indicator and the outcome for each row of the sample, or of `exog`.

        The outcome is missing where the row is not selected or lacks a regressor. Posterior
        results first draw the parameters, so the data come from the posterior predictive.
        """
        rng = np.random.default_rng(seed)
        return rows.simulate(self._fit.problem, self._simulation_params(rng), exog, rng)
