"""What every fitted selection model offers, however it was estimated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from selection import _predictions, _scenarios
from selection._policy import PolicyResults
from selection._predictions import Which
from selection.prices import PriceMixture
from twopart.base.estimates import Estimates
from twopart.base.exceptions import (
    BoundaryWarning,
    MissingDataError,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    describe_rows,
    listing,
    warn,
)
from twopart.base.influence import Statistic
from twopart.base.margins import marginal_effects
from twopart.base.replication import Seed


class FittedSelection(PolicyResults):
    """Predictions, marginal effects, counterfactuals and simulation.

    Attributes
    ----------
    nobs_selected : int
    """

    _method: ClassVar[str]

    @property
    def nobs_selected(self) -> int:
        return self.model.nobs_selected

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{self.model._title} Results"

    def _facts(self) -> list[tuple[str, Any]]:
        outcome, nobs, *rest = super()._facts()
        selection = ("Selection", self.model._indicator)
        return [
            outcome,
            selection,
            ("Method", self._method),
            nobs,
            ("Selected", self.nobs_selected),
            *rest,
        ]

    def _summary_notes(self) -> list[str]:
        notes, labels, prices = super()._summary_notes(), self.model.categories, self.model.prices
        outcome = _predictions.describe(self.model, None)[1]
        events = f"selection: P({self.model._selection_event}). outcome: {outcome}."
        notes.append(events)
        if len(labels) > 2:
            notes.append(f"Categories: {' < '.join(map(str, labels))}. The first threshold is 0.")
        if prices is not None:
            notes.append(f"{prices.variable} is unobserved, and distributed by {prices.market}.")
            if self.model._ignores_price_column:
                notes[-1] += " The data's own column of that name is not used."
        return notes

    def _boundary_notes(self) -> list[str]:
        """Warn that a derived estimate's errors condition on rho, if it is on its bound."""
        if self._spec is None or not self._optimum.at_bound[-1]:
            return []
        note = (
            "rho is at the boundary, and these errors take it as known, so the intervals are too "
            "narrow. Use fit_mcmc() for intervals that allow for its uncertainty."
        )
        warn(note, BoundaryWarning)
        return [note]

    def _derived_notes(self, errors: str, covariates: str) -> list[str]:
        return [*super()._derived_notes(errors, covariates), *self._boundary_notes()]

    def predict(self, exog: Any = None, which: str = "mean", *, category: Any = None) -> Any:
        """Predictions for the sample or for new rows, under their row labels.

        Parameters
        ----------
        exog : DataFrame, optional
            New data. A row that lacks a regressor gets NaN. With a `PriceMixture` it needs the
            market, and the price is integrated out; or a price, if the estimation data had none.
        which : {"mean", "selection", "conditional", "joint", "linear"}
            The outcome's mean or probability if everyone were selected; the probability of
            selection; the outcome given selection; the outcome with the unselected counted as
            zero; or the index x'b.
        category : optional
            Predict the probability of this category alone.

        Returns
        -------
        Series or DataFrame
            An ordered model has a column of probabilities per category. Posterior results predict
            at the posterior mean, and their `get_prediction` averages over the draws.
        """
        return self.model._predict(self._extended, exog, Which(which, category))

    @property
    def fittedvalues(self) -> Any:
        """The mean outcome if everyone were selected; for categories, of the codes 0, 1, ...."""
        model = self.model
        surface = model._surface("mean")
        if model.categories:
            surface = surface.paying(range(len(model.categories)))
        values = np.where(model._known, surface.values(self._extended), np.nan)
        return model._label(values, model._sample.index)

    def _averaged(self, which: Which) -> tuple[Any, Any, list[str]]:
        """The surface and the sample over which to average it, with a note if rows are left out."""
        model, sample = self.model, self.model._sample
        surface, usable = model._surface(which), _predictions.usable(model, which)
        if usable.all():
            return surface, sample, []
        note = (
            f"The average leaves out {describe_rows(sample.index, ~usable)}: unselected people "
            "whose regressors of the outcome are missing or undefined. Fill those in "
            "to cover everyone."
        )
        warn(note, SpecificationWarning)
        return (
            surface,
            replace(sample, frame=model._filled, weights=sample.weights * usable),
            [note],
        )

    def get_prediction(
        self, exog: Any = None, which: str = "mean", *, average: bool = False, category: Any = None
    ) -> Estimates:
        """`predict` with standard errors and intervals.

        An ordered model predicts the probability of `category`, by default of any but the lowest.
        With `average=True` the result is one row, the mean prediction.
        """
        chosen: Any = Which(which, category)
        if not average or exog is not None:
            return self._row_predictions(exog, chosen, average)
        surface, sample, notes = self._averaged(chosen)
        title = f"Prediction of {surface.label}"
        return self._estimate(
            _scenarios.means([surface], ["mean"], sample.weights, None, title, notes)
        )

    def _row_predictions(self, exog: Any, which: Any, average: bool) -> Estimates:
        prediction = super().get_prediction(exog, which, average=average)
        prediction.notes += self._boundary_notes()
        return prediction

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
        category: Any = None,
        covariates: str = "fixed",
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
        """
        check_choice("covariates", covariates, ("fixed", "sampled"))
        surface, sample, notes = self._averaged(Which(which, category))
        if split and not surface.margins:
            raise SpecificationError(
                f"split=True needs two margins, and which={which!r} depends on one equation only. "
                "Use which='joint' or 'conditional'."
            )
        prices = self.model.prices
        if prices is not None and isinstance(atexog, Mapping) and prices.variable in atexog:
            surface = _predictions.on_sample(self.model, Which(which, category), certain=True)
        if notes and by is not None:
            groups = sample.groups(by, "by")
            if (empty := np.bincount(groups.codes, sample.weights) == 0).any():
                raise MissingDataError(
                    f"No one in group {listing(np.array(groups.labels)[empty])} of "
                    f"{groups.name!r} has the outcome's regressors. Fill them in, or "
                    "use other groups."
                )
        statistic = marginal_effects(
            surface, sample, variables, method=method, at=at, atexog=atexog, by=by, split=split
        )
        if split:
            notes.append("extensive: through the selection equation. intensive: the outcome's.")
        statistic = replace(statistic, notes=[*statistic.notes, *notes])
        return self._estimate(statistic, covariates if at == "overall" else "fixed")

    def counterfactual(
        self,
        changes: Mapping[Any, Any] | None = None,
        *,
        access: str = "observed",
        prices: PriceMixture | None = None,
        by: Any = None,
        where: Any = None,
        which: str | None = None,
        category: Any = None,
        conditional_scale: bool = True,
        covariates: str = "sampled",
    ) -> Estimates:
        """The share of users (for `Heckman`, the mean outcome) in a scenario, and at present.

        People without access count as zero. The baseline is always the status quo.

        Parameters
        ----------
        changes : dict, optional
            Maps a column to a value, a Series or a function of the frame. A change to an
            unobserved price is made at every price that the person might pay.
        access : {"observed", "everyone", "predicted"}
            Leave access as it is, or give it to everyone. Either way each person's prediction is
            conditional on the access that they were seen to have. With "predicted", access
            follows the selection equation, and so responds to the changes.
        prices : PriceMixture, optional
            Everyone's prices in the scenario, such as ``prices.scaled(1.25)``.
        by : column name, Series or list of them, optional
            Repeat the rows for each group, as ``change[group]``.
        where : condition string, boolean column, Series or function, optional
            Make `changes` only in these rows. `access` and `prices` apply to all.
        which : str, optional
            Average this prediction of `predict` instead, before and after `changes`. It says who
            counts as selected, so it takes no `access`. "joint" is ``access="predicted"``.
        category : optional
            Average the probability of this category, instead of any but the lowest.
        conditional_scale : bool
            False leaves sqrt(1 - rho²) out of the conditional probability, as Jacobi and Sovinsky
            (2016) do. The status quo then no longer matches observed use.
        covariates : {"sampled", "fixed"}
            Whether the errors are for the population or for the people in the sample.

        Returns
        -------
        Estimates
            Rows change, percent_change, baseline and counterfactual.
        """
        check_choice("access", access, (*_scenarios.ACCESS, "predicted"))
        statistic: Statistic
        if which is not None and access != "observed" and (access, which) != ("predicted", "joint"):
            raise SpecificationError(
                f"which={which!r} and access={access!r} both say who counts as selected. Give one."
            )
        if access != "predicted" and which is None:
            statistic = _scenarios.counterfactual(
                self.model, changes, access, prices, by, where, category, conditional_scale
            )
        elif prices is not None or not conditional_scale:
            raise SpecificationError(
                f"{f'which={which!r}' if which else f'access={access!r}'} takes neither prices= "
                "nor conditional_scale=. To shift the price, put it among the changes."
            )
        else:
            statistic = _scenarios.of_prediction(
                self.model,
                Which("joint" if which is None else which, category),
                changes or {},
                by,
                where,
            )
        return self._estimate(statistic, covariates)

    def _simulation_params(self, rng: np.random.Generator) -> np.ndarray:
        return self._extended

    def simulate(self, exog: Any = None, *, seed: Seed = None) -> pd.DataFrame:
        """Draw the selection indicator and the outcome for each row of the sample, or of `exog`.

        The outcome is missing where the row is not selected or lacks a regressor. Posterior
        results first draw the parameters, so the data come from the posterior predictive.
        """
        rng = np.random.default_rng(seed)
        return _predictions.simulate(self.model, self._simulation_params(rng), exog, rng)
