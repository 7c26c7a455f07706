"""How well a fitted `EntryExit` model describes its counts."""

from __future__ import annotations

import numpy as np
import pandas as pd

from counts import plots
from counts.effects import diagnostics
from counts.effects.elasticities import shock_moments
from counts.fit import EntryExitFit
from counts.fitting import nested
from counts.fitting.fixed import widest_kind
from counts.likelihood.objective import Objective
from counts.process.shocks import Heterogeneity
from twopart.base.data.frames import as_frame, has_column
from twopart.base.exceptions import (
    InferenceWarning,
    check_choice,
    check_count,
    warn,
)
from twopart.base.inference.estimates import Estimates
from twopart.base.results import Results
from twopart.base.types import (
    Axes,
    Data,
    Seed,
)


class FitChecks(Results[EntryExitFit]):
    """Tests of the heterogeneity, residuals, scores and calibration."""

    @property
    def _has_totals(self) -> bool:
        """Whether the fit used totals, which it remembers without its rows."""
        return bool(self._fit.figures.get("n_totals"))

    # Heterogeneity

    def heterogeneity_moments(self) -> Estimates:
        """The variances of the entry shock u and exit shock v, their covariance and correlation."""
        problem = self._fit.problem
        moments = shock_moments(self._fit, problem.heterogeneity, problem.shocks(self.params))
        if not self._has_totals:
            moments.notes.append("To test a variance, use heterogeneity_test().")
        return moments

    def _comparison(self) -> nested.Comparison:
        fit = self._fit
        problem = fit.problem
        lagged = problem.layout.lag is not None or bool(problem.layout.handmade)
        return nested.Comparison(
            problem.objective, fit.params, problem.transitions, fit.spec, problem.census, lagged
        )

    def heterogeneity_test(
        self,
        other: Heterogeneity | None = None,
        *,
        method: nested.TestMethod | None = None,
        reps: int = 199,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> nested.HeterogeneityTest:
        """Test this fit's kind of heterogeneity against a narrower or a wider one.

        Parameters
        ----------
        other : str, optional
            The other kind, which is fitted to the same sample. By default "independent" for a fit
            with "none" or "correlated", and otherwise "none". A rate that ``fixed=`` declares to be
            zero has no shock to test.
        method : {"lr", "score", "bootstrap"}, optional
            "lr", the default, takes the transitions as independent given the counts. "score", the
            default with weights, is robust in the same way as the fit's covariance. "bootstrap"
            simulates the likelihood ratio under the null, and is the only test of "none" or
            "entry" against "correlated".
        reps, seed, n_jobs, progress
            For the bootstrap.

        Examples
        --------
        >>> print(results.heterogeneity_test("entry").pvalue < 0.05)  # the panel has no shocks
        False
        """
        problem = self._fit.problem
        pair = nested.pair_of(problem.heterogeneity, other, widest_kind(problem.objective))
        method = method or ("score" if problem.census.weighted else "lr")
        check_choice("method", method, nested.TestMethod)
        if method == "bootstrap":
            return self._comparison().bootstrap(*pair, reps, seed, n_jobs, progress)
        return self._comparison().test(*pair, method)

    def heterogeneity_tests(self, *, method: nested.Asymptotic | None = None) -> pd.DataFrame:
        """`heterogeneity_test` between all five kinds, by "lr" or "score", a row for each pair."""
        method = method or ("score" if self._fit.problem.census.weighted else "lr")
        check_choice("method", method, nested.Asymptotic)
        comparison = self._comparison()
        pairs = nested.pairs_within(widest_kind(comparison.objective))
        tests = [comparison.test(*pair, method) for pair in pairs]
        rows = [(t.statistic, t.pvalue, t.distribution, " ".join(t.notes)) for t in tests]
        index = pd.MultiIndex.from_tuples(pairs, names=["null", "alternative"])
        return pd.DataFrame(rows, index, ["statistic", "pvalue", "distribution", "note"])

    # Diagnostics

    @property
    def resid_pearson(self) -> pd.Series:
        """`resid` over the standard deviation of the count, given the one before."""
        problem = self._fit.problem
        return problem.placement().labelled(
            diagnostics.pearson_residuals(problem.objective, self.params)
        )

    def _objective_for(self, data: Data | None) -> Objective:
        problem = self._fit.problem
        if data is None:
            return problem.objective.counts_alone()
        if problem.census.weighted and not has_column(as_frame(data), problem.weights_column):
            warn(
                "The fit is weighted, but this score is not. Name a weights column when you build "
                "the model, and include it in the data.",
                InferenceWarning,
            )
        objective, *_ = problem.on_panel(data, counted=True)
        return objective

    def log_score(self, data: Data | None = None) -> float:
        """The mean of -log P(count | the count before), in the sample or in a panel `data`."""
        objective = self._objective_for(data)
        return -float(np.average(objective.evaluate(self.params).log_p, weights=objective.weights))

    def ranked_probability_score(self, data: Data | None = None, *, seed: Seed = 0) -> float:
        """The mean ranked probability score, one step ahead, in the sample or in a panel `data`.

        Lower is better. Distributions of counts above 5,000 are simulated, with `seed`.
        """
        objective = self._objective_for(data)
        _, _, scores = diagnostics.assess(objective, self.params, seed)
        return float(np.average(scores, weights=objective.weights))

    def pit(self, bins: int = 10, data: Data | None = None, *, seed: Seed = 0) -> pd.Series:
        """The heights of the PIT histogram: 1 if calibrated, U-shaped if counts are too dispersed.

        It is the non-randomised transform of Czado, Gneiting and Held (2009). `data` and `seed`
        are as in `ranked_probability_score`.
        """
        check_count("bins", bins, 2, diagnostics.MOST_BINS)
        objective = self._objective_for(data)
        below, at_most, _ = diagnostics.assess(objective, self.params, seed)
        return diagnostics.pit_histogram(below, at_most, objective.weights, bins)

    def plot_pit(self, bins: int = 10, data: Data | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw the `pit` histogram, and return the matplotlib axes."""
        return plots.plot_pit(self.pit(bins, data), ax)
