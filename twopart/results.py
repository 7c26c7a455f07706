"""The results of a two-part model."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from twopart import _advice, _diagnostics, _plots, _validation
from twopart._advice import Diagnostics
from twopart._demand_methods import DemandMethods
from twopart._diagnostics import CalibrationTest
from twopart._families import FAMILIES
from twopart._price import few_prices_note
from twopart._response import draw_amounts
from twopart._retransform import RETRANSFORMS
from twopart._soundness import mean_notes
from twopart.base.clusters import CovSpec
from twopart.base.estimates import Estimates
from twopart.base.exceptions import SpecificationWarning, warn
from twopart.base.optimize import Optimum
from twopart.base.prediction import spread
from twopart.base.replication import Seed


class TwoPartResults(DemandMethods):
    """What `TwoPart.fit` returns.

    `predict` and its relatives take ``which="mean"``, ``"prob"`` for P(y > 0) and
    ``"conditional"`` for E[y | y > 0].

    Attributes
    ----------
    nobs_positive : int
        The rows of part two.
    llf_extensive, llf_intensive : float
        The two parts of `llf`.
    dispersion : float
        Pearson's estimate for part two; for "lognormal" the residual variance of log y.
    """

    _title: ClassVar[str] = "Two-Part Model Results"

    def __init__(
        self, model: Any, optimum: Optimum, spec: CovSpec | None, *, use_t: bool = False
    ) -> None:
        super().__init__(model, optimum, spec, use_t=use_t)
        self.nobs_positive = int((model.endog > 0).sum())
        self._parts: tuple[float, float, float] | None = None

    def _misfit_notes(self) -> list[str]:
        """Say so if least squares is unsound, or else if the predictions miss the mean outcome."""
        model = self.model
        if model._verdict.problem and not model._verdict.replaced:
            return model._verdict.notes
        if not self.converged:
            return []
        with np.errstate(over="ignore", invalid="ignore"):
            return mean_notes(model.endog, np.asarray(self.predict()), model.weights, model.family)

    def _family_notes(self) -> list[str]:
        return list(dict.fromkeys([*self.model._verdict.notes, *self._misfit_notes()]))

    def _announced(self, disp: bool, advice: str = "") -> Any:
        for note in self._family_notes():
            self._notes.append(note)
            warn(note, SpecificationWarning)
        return super()._announced(disp, advice)

    def _fit_statistics(self) -> tuple[float, float, float]:
        if self._parts is None:
            likelihood = self.model._likelihood
            one, two = (float(part.sum()) for part in likelihood.loglike_parts(self.params))
            self._parts = one, two, likelihood.dispersion(self.params)
        return self._parts

    @property
    def llf_extensive(self) -> float:
        return self._fit_statistics()[0]

    @property
    def llf_intensive(self) -> float:
        return self._fit_statistics()[1]

    @property
    def dispersion(self) -> float:
        return self._fit_statistics()[2]

    def _before_removal(self) -> None:
        super()._before_removal()
        self._fit_statistics()
        self._notes = [*self._notes, *self._few_prices()]

    def _few_prices(self) -> list[str]:
        model = self.model
        if model._rows is None or model._price is None or model._market is not None:
            return []
        return few_prices_note(model._price, model._sample.frame, self._spec)

    def _facts(self) -> list[tuple[str, Any]]:
        facts = super()._facts()
        facts.insert(2, ("Positive outcomes", self.nobs_positive))
        facts.insert(6, ("Dispersion", self.dispersion))
        return facts

    def _block_title(self, equation: str) -> str:
        return f"{equation} ({self.model.link if equation == 'extensive' else self.model.family})"

    def _summary_notes(self) -> list[str]:
        name, family = self.model.endog_names, FAMILIES[self.model.family]
        about = (
            f"extensive: P({name} > 0). intensive: {name} where positive, by {family.description}."
        )
        if self.model.retransform is not None:
            about += f" Predictions return to levels by {RETRANSFORMS[self.model.retransform]}."
        return [about, *super()._summary_notes(), *self._few_prices()]

    def simulate(self, exog: Any = None, *, seed: Seed = None) -> Any:
        """Draw one outcome for each row of the sample, or of new data, from the fitted model.

        Positive amounts have the predicted mean and the family's variance. They are inverse
        Gaussian for that family and gamma for the others; a lognormal fit draws normal errors
        with ``retransform="normal"`` and resamples its own residuals otherwise.
        """
        model, rng = self.model, np.random.default_rng(seed)
        surface, complete, index = model._surface_for(exog, "mean")
        prob, mean = (
            np.asarray(self.predict(exog, which))[complete] for which in ("prob", "conditional")
        )
        if model.retransform == "normal":
            variance = self.dispersion
            amounts = mean * rng.lognormal(-variance / 2, np.sqrt(variance), len(mean))
        elif model.retransform is not None:
            rows = model._likelihood.rows
            ratios = (model.endog / np.asarray(self.predict(which="conditional")))[rows]
            shares = model.weights[rows] / model.weights[rows].sum()
            amounts = mean * rng.choice(ratios, len(mean), p=shares)
        else:
            power = FAMILIES[model.family].power
            amounts = draw_amounts(mean, surface.frame.index, power, self.dispersion, rng)
        drawn = np.where(rng.random(len(prob)) < prob, amounts, 0.0)
        return model._label(spread(drawn, complete), index, exog, model.endog_names)

    def park_test(self) -> Estimates:
        """The modified Park test of how the variance of positive outcomes grows with their mean.

        The first row is the estimated power. Each other row tests one family's power.
        """
        return _diagnostics.park_test(self)

    def link_test(self, part: str | None = None) -> Estimates:
        """Pregibon's link test of the "extensive" part, the "intensive" part, or both."""
        return _diagnostics.link_test(self, part)

    def hosmer_lemeshow(self, which: str = "prob", *, groups: int = 10) -> CalibrationTest:
        """The Hosmer-Lemeshow test of part one; with ``which="mean"``, its modified form.

        Part one of an unweighted, unclustered fit gets the classical statistic. Otherwise it is a
        Wald test that the mean residual is zero in each of the quantile `groups`.
        """
        return _diagnostics.hosmer_lemeshow(self, which, groups)

    def compare_families(
        self,
        families: Sequence[str] | None = None,
        *,
        folds: int = 5,
        groups: Any = None,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Cross-validate the predicted mean under each family, best first.

        Rows of one cluster stay in one fold: by default this fit's clusters or markets, or else
        `groups`. The columns are rmse, mae, mean_error (observed less predicted), and excess_mse
        over the best family with its approximate standard error, excess_se.
        """
        return _validation.compare_families(self, families, folds, groups, seed)

    def diagnostics(self, alpha: float = 0.05, *, folds: int = 5, seed: Seed = 0) -> Diagnostics:
        """Every specification check in one DataFrame, with what each suggests at level `alpha`."""
        return _advice.diagnostics(self, alpha, folds, seed)

    def plot_calibration(
        self, which: str = "mean", *, groups: int = 10, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw observed against predicted "mean" or "prob" by decile, and return the axes."""
        table = _diagnostics.calibration(self, which, groups)[0]
        df = None if self._spec is None else self._spec.df
        return _plots.plot_calibration(table, df, self.model._surface(which).label, alpha, ax)
