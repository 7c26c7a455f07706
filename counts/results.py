"""The results of `EntryExit`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from counts import _diagnostics as diagnostics
from counts import _dynamics as dynamics
from counts import _effects as effects
from counts import _nested as nested
from counts import _plots as plots
from counts._fitted import Fitted
from counts._future import History
from counts._heterogeneity import KINDS
from counts._objective import Objective
from counts.forecast import Forecast
from twopart.base.estimates import Estimates
from twopart.base.exceptions import (
    InferenceWarning,
    SpecificationError,
    check_choice,
    check_count,
    warn,
)
from twopart.base.frames import as_frame, has_column
from twopart.base.replication import Seed
from twopart.base.sample import Groups


class EntryExitResults(Fitted):
    """A fitted `EntryExit` model. `nobs` counts transitions.

    Row-wise results have one entry per transition, under the label of the row that it arrives at.
    `predict`, `get_prediction` and `get_margeff` take ``which``:

    - "mean": the expected count, given the one before;
    - "entries", "exits": the expected flows since that count, so mean = before + entries - exits;
    - "entry_rate", "exit_rate": arrivals per period, and the hazard of exit per period;
    - "survival": the chance that an incumbent lasts one period;
    - "steady_state": the long-run mean count at the row's rates.

    For "mean" and "exits", new data must be a panel with counts; each entity's first row gets NaN.
    """

    _title: ClassVar[str] = "Entry and exit from counts"

    def flows(self) -> pd.DataFrame:
        """Expected entries and exits in each transition, given the counts at both its ends.

        entries - exits is the observed change. A firm that comes and goes between two counts is
        in neither column.
        """
        steps = self.model._objective
        entries = self.model._evaluate(self.params).entrants
        exits = np.maximum(entries - (steps.counts - steps.previous), 0.0)
        return pd.DataFrame({"entries": entries, "exits": exits}, index=self.model._sample.index)

    def elasticity(
        self,
        variables: Any = None,
        *,
        method: str = "eyex",
        by: Any = None,
        covariates: str = "sampled",
    ) -> Estimates:
        """The mean elasticity of each rate, in rows such as ``entry.pop`` and ``exit.pop``.

        Parameters
        ----------
        variables : str or list, optional
            Columns of the data; by default all. A categorical or 0/1 column gets the change in
            the log of the rate.
        method : {"eyex", "eydx"}
            Use "eydx" for a semi-elasticity, or for a column that already holds a log.
        by : column name, Series or list of them, optional
        covariates : {"sampled", "fixed"}
        """
        sample = self.model._sample
        rates = {rate: self.model._surface(f"{rate}_rate") for rate in ("entry", "exit")}
        statistic = effects.rate_elasticities(rates, sample, variables, method, by)
        return self._estimate(statistic, covariates)

    def counterfactual(
        self,
        changes: Mapping[Any, Any],
        *,
        by: Any = None,
        where: Any = None,
        which: str = "mean",
        covariates: str | None = None,
    ) -> Estimates:
        """Run the expected counts forward from each entity's first, with and without a change.

        Parameters
        ----------
        changes : dict
            Maps a column of the data to a value, a Series or a function of the frame.
        by : column name, Series or list of them, optional
            Repeat the rows for each group. The time column gives the path, as ``change[1995]``.
        where : condition string, boolean Series or function of the frame, optional
            Make the change only in these rows. Its effect carries into the entity's later rows.
        which : str
            Any prediction but "mean", such as "steady_state", is compared row by row instead.
        covariates : {"sampled", "fixed"}, optional
            Whether the errors count the sampling of entities, with their covariates and first
            counts. By default they do if the covariance is clustered on whole entities.

        Returns
        -------
        Estimates
            Rows change, percent_change, baseline and counterfactual, as means over the
            transitions; then entry and exit, the parts of the change that come through each rate.
        """
        model, sample = self.model, self.model._sample
        if covariates is None:
            covariates = "sampled" if self._samples_entities() else "fixed"
        elif covariates == "sampled" and self._spec is not None and not self._samples_entities():
            warn(
                "The rows of an entity's path are dependent, and this covariance treats them as "
                "independent. Cluster by entity, or pass covariates='fixed'.",
                InferenceWarning,
            )
        if which != "mean":
            return super().counterfactual(
                changes, by=by, where=where, which=which, covariates=covariates
            )
        mean = model._surface("mean")
        statistic = dynamics.counterfactual(mean, sample, model._transitions, changes, by, where)
        return self._estimate(statistic, covariates)

    def forecast(
        self,
        steps: int | None = None,
        exog: Any = None,
        *,
        history: Any = None,
        method: str = "auto",
        draws: int = 20_000,
        seed: Seed = 0,
    ) -> Forecast:
        """The distributions of future counts, from each entity's last one.

        Parameters
        ----------
        steps : int, optional
            The number of future rows for each entity; by default all in `exog`, or else one.
        exog : DataFrame or "last", optional
            Future rows, with the entity, the time and the covariates. Without the time, an
            entity's rows are its next periods. "last" holds the covariates at their last values.
            It can be left out if no covariate but the time changes within an entity.
        history : DataFrame, optional
            A panel whose last counts to start from, in place of the estimation data.
        method : {"auto", "exact", "simulate"}
            "auto" computes the distributions exactly, and simulates for counts above 5,000.
        draws, seed
            The number of simulated paths, and their seed.
        """
        model, layout = self.model, self.model._layout
        if history is None:
            past = History(layout, model._sample.source, model._transitions.panel)
        else:
            past = History(layout, as_frame(history), layout.read(as_frame(history))[1])
        future = past.future(exog, steps, list(model._designs.values()))
        entry, exit = (
            np.exp(design.matrix(future.frame) @ self.params[model._slices[rate]]) * future.elapsed
            for rate, design in model._designs.items()
        )
        options = {"method": method, "draws": draws, "seed": seed, "n_threads": model.n_threads}
        return Forecast(future, entry, exit, self._shocks, **options)

    def simulate(self, exog: Any = None, *, seed: Seed = None) -> Any:
        """Draw a new panel of counts from the fitted model, forward from each entity's first.

        Parameters
        ----------
        exog : DataFrame, optional
            Another panel, which needs only each entity's first count. By default the rows that the
            fit used. The counts that a path starts from are returned as they are.
        seed : int or Generator, optional
        """
        model, rng = self.model, np.random.default_rng(seed)
        if exog is None:
            objective, steps, index = (
                model._objective,
                model._transitions,
                model._sample.source.index,
            )
        else:
            (objective, steps), index = model._read(exog, counted=False), as_frame(exog).index
        counts = dynamics.simulate(objective, steps, self.params, rng, bridge=exog is not None)
        if exog is None:
            index = index[~np.isnan(counts)]
            counts = counts[~np.isnan(counts)]
        whole = counts if np.isnan(counts).any() else counts.astype(np.int64)
        return model._label(whole, index, exog, model.endog_names)

    # Heterogeneity

    def heterogeneity_moments(self) -> Estimates:
        """The variances of the entry shock u and exit shock v, their covariance and correlation."""
        names, values, slopes = effects.shock_moments(self.model.heterogeneity, self._shocks)
        cov = self.cov_params_default[-slopes.shape[1] :, -slopes.shape[1] :]
        notes = [self.cov_kwds["description"], "To test a variance, use heterogeneity_test()."]
        if np.isinf(self._shocks.variance_u):
            notes.insert(
                0, "Var(u) is infinite, as tau <= -0.5 / sigma2_v; there is no correlation."
            )
        if self._optimum.at_bound[-slopes.shape[1] :].any():
            notes.insert(
                0, "A shock parameter is on its boundary, so the errors are a rough guide."
            )
        title = "Moments of the shocks to the entry rate (u) and exit rate (v)"
        return Estimates(values, slopes @ cov @ slopes.T, names, title=title, notes=notes)

    def _comparison(self) -> nested.Comparison:
        model = self.model
        return nested.Comparison(model._objective, self.params, model._transitions, self._spec)

    def heterogeneity_test(
        self,
        other: str | None = None,
        *,
        method: str | None = None,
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
            with "none" or "correlated", and otherwise "none".
        method : {"lr", "score", "bootstrap"}, optional
            "lr", the default, takes the transitions as independent given the counts. "score", the
            default with weights, is robust in the same way as the fit's covariance. "bootstrap"
            simulates the likelihood ratio under the null, and is the only test of "none" or
            "entry" against "correlated".
        reps, seed, n_jobs, progress
            For the bootstrap.
        """
        own = self.model.heterogeneity
        other = other or ("independent" if own in ("none", "correlated") else "none")
        check_choice("other", other, KINDS)
        null, alternative = sorted((own, other), key=lambda kind: len(KINDS[kind]))
        if not set(KINDS[null]) < set(KINDS[alternative]):
            raise SpecificationError(
                f"Neither of {own!r} and {other!r} is a special case of the other. Compare their "
                "aic, or test each against 'independent'."
            )
        method = method or ("score" if self._weighted else "lr")
        resampling = {"reps": reps, "seed": seed, "n_jobs": n_jobs, "progress": progress}
        return self._comparison().test(null, alternative, method, **resampling)

    def heterogeneity_tests(self, *, method: str | None = None) -> pd.DataFrame:
        """`heterogeneity_test` between all five kinds, by "lr" or "score", a row for each pair."""
        method = method or ("score" if self._weighted else "lr")
        check_choice("method", method, ("lr", "score"))
        comparison = self._comparison()
        tests = [comparison.test(*pair, method) for pair in nested.PAIRS]
        rows = [(t.statistic, t.pvalue, t.distribution, " ".join(t.notes)) for t in tests]
        index = pd.MultiIndex.from_tuples(nested.PAIRS, names=["null", "alternative"])
        return pd.DataFrame(rows, index, ["statistic", "pvalue", "distribution", "note"])

    # Diagnostics

    @property
    def resid_pearson(self) -> Any:
        """`resid` over the standard deviation of the count, given the one before."""
        values = diagnostics.pearson_residuals(self.model._objective, self.params)
        return self.model._label(values, self.model._sample.index)

    def _objective_for(self, data: Any) -> Objective:
        model = self.model
        if data is None:
            return model._objective
        if self._weighted and not has_column(as_frame(data), model._weights_column):
            warn(
                "The fit is weighted, but this score is not. Name a weights column when you build "
                "the model, and include it in the data.",
                InferenceWarning,
            )
        return model._read(data, counted=True)[0]

    def log_score(self, data: Any = None) -> float:
        """The mean of -log P(count | the count before), in the sample or in a panel `data`."""
        objective = self._objective_for(data)
        return -float(np.average(objective.evaluate(self.params).log_p, weights=objective.weights))

    def ranked_probability_score(self, data: Any = None, *, seed: Seed = 0) -> float:
        """The mean ranked probability score, one step ahead, in the sample or in a panel `data`.

        Lower is better. Distributions of counts above 5,000 are simulated, with `seed`.
        """
        objective = self._objective_for(data)
        scores = diagnostics.assess(objective, self.params, seed)[:, 2]
        return float(np.average(scores, weights=objective.weights))

    def pit(self, bins: int = 10, data: Any = None, *, seed: Seed = 0) -> pd.Series:
        """The heights of the PIT histogram: 1 if calibrated, U-shaped if counts are too dispersed.

        It is the non-randomised transform of Czado, Gneiting and Held (2009). `data` and `seed`
        are as in `ranked_probability_score`.
        """
        check_count("bins", bins, 2, diagnostics.MOST_BINS)
        objective = self._objective_for(data)
        below, at_most, _ = diagnostics.assess(objective, self.params, seed).T
        return diagnostics.pit_histogram(below, at_most, objective.weights, bins)

    # Plots

    def _times(self) -> Groups:
        sample = self.model._sample
        times = self.model._layout.times(sample.source).iloc[sample.positions]
        return replace(sample.groups(times.array, "time"), name=str(times.name))

    def plot_flows(self, *, ax: Any = None) -> Any:
        """Draw the mean of `flows` in each period, and return the matplotlib axes."""
        flows, name = self.flows().to_numpy(), self.model.endog_names
        return plots.plot_flows(flows, self.model.weights, self._times(), name, ax)

    def plot_counterfactual(
        self,
        changes: Mapping[Any, Any],
        *,
        where: Any = None,
        show: str = "paths",
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw `counterfactual` by period, for the sample's own entities, and return the axes.

        ``show="paths"`` draws both paths; ``show="change"`` their difference and its two parts.
        """
        times = self._times()
        paths = self.counterfactual(changes, by=times, where=where, covariates="fixed")
        return plots.plot_paths(
            paths, dynamics.ROWS, times, self.model.endog_names, show, alpha, ax
        )

    def plot_pit(self, bins: int = 10, data: Any = None, *, ax: Any = None) -> Any:
        """Draw the `pit` histogram, and return the matplotlib axes."""
        return plots.plot_pit(self.pit(bins, data), ax)
