"""The results of an entry and exit model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from counts import plots
from counts.effects import diagnostics, paths, turnover
from counts.effects.elasticities import ElasticityMethod, rate_elasticities, shock_moments
from counts.fit import EntryExitFit
from counts.fitting import heterogeneity_tests
from counts.fitting.constraints import NEVER, widest_kind
from counts.fitting.search import Search
from counts.forecast import Forecast, forecast
from counts.likelihood.objective import Objective
from counts.likelihood.transition import RATES
from counts.panel.future import Exog, History
from counts.panel.lags import handmade_notes
from counts.process.predictive import MOST_DRAWS, Method
from counts.process.shocks import Heterogeneity
from twopart.base.data.frames import as_frame, has_column
from twopart.base.data.sample import Groups
from twopart.base.effects.prediction import Placement
from twopart.base.exceptions import (
    DataRemovedError,
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    check_count,
    warn,
)
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import critical_value
from twopart.base.lr_tests import UndefinedError, constants_only
from twopart.base.report.summary import Fact
from twopart.base.results import Results
from twopart.base.types import (
    Array,
    Axes,
    Changes,
    Columns,
    Condition,
    Covariates,
    Data,
    Label,
    Seed,
)


class EntryExitResults(Results[EntryExitFit]):
    """A fitted `EntryExit` model. `nobs` counts transitions.

    Row-wise results have one entry per transition, under the label of the row that it arrives at.
    `predict`, `get_prediction` and `get_margeff` take ``which``:

    - "mean": the expected count, given the one before;
    - "entries", "exits": the expected flows since that count, so mean = before + entries - exits;
    - "entry_rate", "exit_rate": arrivals per period, and the hazard of exit per period;
    - "survival": the chance that an incumbent lasts one period;
    - "steady_state": the long-run mean count at the row's rates.

    For "mean" and "exits", new data must be a panel with counts; each entity's first row gets NaN.
    A rate with ``lag(count)`` needs such a panel too, or else a column of that name.

    Examples
    --------
    The examples of the methods use these `results`. In the simulated panel, entry is proportional
    to `pop`, and a `fee` doubles the exit rate.

    >>> import numpy as np
    >>> import pandas as pd
    >>> from counts import EntryExit, simulate_counts
    >>> year, county = np.meshgrid(range(2000, 2010), range(400))
    >>> pop, fee = 1 + county % 5, (year >= 2005) * (county % 2)
    >>> stores = simulate_counts(pop, 0.2 * 2**fee, start=5 * pop[:, 0], seed=0)
    >>> columns = {"county": county, "year": year, "pop": pop, "fee": fee, "stores": stores}
    >>> panel = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    >>> options = {"exit": "fee", "entity": "county", "time": "year"}
    >>> results = EntryExit.from_formula("stores ~ np.log(pop)", panel, **options).fit()
    >>> results.margins({"fee": [0, 1]}, which="exit_rate").params.round(1).tolist()
    [0.2, 0.4]
    """

    _title = "Entry and exit from counts"

    @property
    def bse(self) -> Array:
        """Standard errors. A variance of zero shows the one that it would have if it were free,
        and what the data cannot determine shows a huge one."""
        return self._fit.covariance.errors

    def _criterion(self, penalty: float) -> float:
        if self._has_totals:
            return np.nan
        return float(-2 * self._comparable_llf + penalty * self._fit.problem.n_free)

    @property
    def aic(self) -> float:
        """Akaike's information criterion. A fit with totals has none."""
        return self._criterion(2)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion. A fit with totals has none."""
        return self._criterion(np.log(self.nobs))

    @property
    def turnover_share(self) -> float:
        """Roughly, the share of the counts' noise that is turnover: expected entries and exits
        over the squared residuals. Below 0.5, counts alone cannot separate entry from exit."""
        if "turnover_share" not in self._fit.figures:
            raise DataRemovedError("These results were saved without it or their rows. Refit.")
        return self._fit.figures["turnover_share"]

    def check_totals(self) -> pd.DataFrame:
        """Each recorded total of exits, the total that the counts imply, its sd, and the z of the
        difference. A large z is a sign against the model."""
        problem = self._fit.problem
        if problem.objective.totals is None:
            raise SpecificationError("This fit has no totals. Build it with total_exits=.")
        return turnover.totals_table(problem.objective, problem.evaluate(self.params))

    def flows(self) -> pd.DataFrame:
        """Expected entries and exits in each transition, given the counts at both its ends.

        A recorded row shows its reconciled record, and the rows of a total add up to it.
        entries - exits is the observed change. A firm that comes and goes between two counts is
        in neither column.

        Examples
        --------
        >>> results.flows().mean().round(1).to_dict()
        {'entries': 2.5, 'exits': 2.9}
        """
        problem = self._fit.problem
        entries, exits = turnover.flows(problem.objective, problem.evaluate(self.params))
        return pd.DataFrame({"entries": entries, "exits": exits}, index=problem.sample.index)

    def elasticity(
        self,
        variables: Label | Sequence[Label] = None,
        *,
        method: ElasticityMethod = "eyex",
        by: Columns = None,
        covariates: Covariates = "sampled",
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

        Examples
        --------
        >>> results.elasticity().params.round(1).to_dict()
        {'entry.pop': 1.0, 'exit.fee': 0.7}
        """
        fit = self._fit
        rates = {rate: fit.surface(f"{rate}_rate") for rate in RATES}
        statistic = rate_elasticities(rates, fit.problem.sample, variables, method, by)
        return fit.estimate(statistic, covariates)

    def counterfactual(
        self,
        changes: Changes,
        *,
        by: Columns = None,
        where: Condition | None = None,
        which: str = "mean",
        total: bool = False,
        covariates: Covariates | None = None,
        feedback: bool = False,
        draws: int | None = None,
        seed: Seed = 0,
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
        total : bool
            Give sums over the transitions in place of means, by the weights as they were given.
        covariates : {"sampled", "fixed"}, optional
            Whether the standard errors allow for the sampling of entities, with their covariates
            and first counts. By default they do if the covariance is clustered on whole entities.
        feedback : bool
            What ``lag(count)`` means. By default it is a control for lasting differences, and
            stays at its observed value. With True it is a cause, and follows the simulated path.
        draws, seed
            The number of simulated paths of each entity under feedback, and their seed.

        Returns
        -------
        Estimates
            Rows change, percent_change, baseline and counterfactual, as means over the
            transitions; then entry and exit, the parts of the change that come through each rate.

        Examples
        --------
        >>> path = results.counterfactual({"fee": 0}, by="year")
        >>> print(path.params["change[2009]"].round(1))  # more stores in a county without the fee
        3.4
        """
        fit = self._fit
        if covariates is None:
            covariates = "sampled" if fit.samples_entities() else "fixed"
        elif covariates == "sampled" and fit.spec is not None and not fit.samples_entities():
            warn(
                "The rows of an entity's path are dependent, and this covariance treats them as "
                "independent. Cluster by entity, or pass covariates='fixed'.",
                InferenceWarning,
            )
        layout = fit.problem.layout
        if draws is not None:
            check_count("draws", draws, 2, MOST_DRAWS)
        if feedback and layout.handmade:
            raise SpecificationError(f"feedback=True needs lag(). {handmade_notes(layout)[0]}")
        if feedback and layout.lag and which != "mean":
            raise SpecificationError(
                f"feedback=True follows the path of which='mean', not {which!r}. For the long run "
                "under feedback, use forecast() with many steps."
            )
        if which != "mean":
            return super().counterfactual(
                changes, by=by, where=where, which=which, total=total, covariates=covariates
            )
        steps = fit.problem.transitions
        kind = fit.problem.heterogeneity
        reading = paths.Feedback(draws, seed) if feedback else None
        path = paths.counterfactual(fit, steps, layout, kind, changes, by, where, reading)
        return fit.estimate(path.totalled(fit.problem.sample, total), covariates)

    def forecast(
        self,
        steps: int | None = None,
        exog: Exog = None,
        *,
        history: Data | None = None,
        parameter_uncertainty: bool = False,
        method: Method = "auto",
        draws: int | None = None,
        seed: Seed = 0,
    ) -> Forecast:
        """The distributions of future counts, from each entity's last one.

        Parameters
        ----------
        steps : int, optional
            The number of future rows for each entity; by default all in `exog`, or else one.
        exog : DataFrame or "last", optional
            Future rows, with the entity, the time and the covariates. Without the time, an
            entity's rows are its next periods. "last" holds the covariates at their last values,
            and period dummies at the last period's. ``lag(count)`` always follows the forecast.
            It can be left out if no covariate but the time changes within an entity.
        history : DataFrame, optional
            A panel whose last counts to start from, in place of the estimation data.
        parameter_uncertainty : bool
            Allow for estimation error in the parameters. Without it, a warning says if it matters.
        method : {"auto", "exact", "simulate"}
            "auto" computes the distributions exactly, but simulates for counts above 5,000, for
            parameter uncertainty and for more than one step of ``lag(count)``.
        draws, seed
            The number of simulated paths, and their seed. By default 20,000, or as few as 2,000
            for the last two purposes in a large panel.

        Examples
        --------
        >>> ahead = results.forecast(3, "last").summary_frame()
        >>> ahead.loc[(4, 2012), ["median", "lower", "upper"]].tolist()  # county 4
        [28, 20, 37]
        """
        problem = self._fit.problem
        source = problem.sample.source if history is None else as_frame(history)
        panel = problem.transitions.panel if history is None else problem.layout.read(source)
        designs = list(problem.designs.values())
        future = History(problem.layout, source, panel).future(exog, steps, designs)
        return forecast(self._fit, future, parameter_uncertainty, method, draws, seed)

    def simulate(self, exog: Data | None = None, *, seed: Seed = None) -> pd.Series | Array:
        """Draw a new panel of counts from the fitted model, forward from each entity's first.

        Parameters
        ----------
        exog : DataFrame, optional
            Another panel, which needs only each entity's first count. By default the rows that the
            fit used. The counts that a path starts from are returned as they are.
        seed : int or Generator, optional
        """
        problem = self._fit.problem
        for note in handmade_notes(problem.layout):
            warn(note, SpecificationWarning)
        mean = problem.surface("mean")
        options = problem.layout.lag, self.params, seed
        if exog is None:
            rows = problem.objective, problem.transitions, mean
            counts = paths.simulate(*rows, *options, bridge=False)
            index = problem.sample.source.index[~np.isnan(counts)]
            where = Placement(index, np.ones(len(index), dtype=bool), not problem.labelled)
        else:
            objective, steps, frame = problem.on_panel(exog, counted=False)
            counts = paths.simulate(objective, steps, mean.on(frame), *options, bridge=True)
            where = Placement(as_frame(exog).index, ~np.isnan(counts), isinstance(exog, np.ndarray))
        return where.labelled(counts[~np.isnan(counts)].astype(np.int64), problem.outcome)

    # Plots

    def _times(self) -> Groups:
        sample = self._fit.problem.sample
        times = self._fit.problem.layout.times(sample.source).iloc[sample.positions]
        return replace(sample.groups(times.array, "time"), name=str(times.name))

    def plot_flows(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Draw the mean of `flows` in each period, and return the matplotlib axes.

        The bands are for the sample's own flows, if the model is right. They allow for estimation
        error and unobserved turnover, and shrink to zero where the flows are recorded.
        """
        fit = self._fit
        times = self._times()
        copies = fit.problem.sample.frequencies
        errors = turnover.flow_standard_errors(
            fit.problem.objective, fit.params, fit.spread, times, copies
        )
        margins = critical_value(alpha, fit.df) * errors
        model = self.model
        return plots.plot_flows(
            self.flows(), margins, model.weights, times, model.endog_names, alpha, ax
        )

    def plot_counterfactual(
        self,
        changes: Changes,
        *,
        where: Condition | None = None,
        feedback: bool = False,
        show: plots.Show = "paths",
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw `counterfactual` by period, for the sample's own entities, and return the axes.

        ``show="paths"`` draws both paths and the observed counts; ``show="change"`` the paths'
        difference and its two parts.
        """
        times = self._times()
        estimates = self.counterfactual(
            changes, by=times, where=where, covariates="fixed", feedback=feedback
        )
        problem = self._fit.problem
        observed = problem.endog, problem.weights, times
        ax = plots.plot_paths(estimates, *observed, problem.outcome, show, alpha, ax)
        if problem.layout.lag is not None:
            reading = "with feedback" if feedback else "with the lag as a control"
            ax.set_title(f"{ax.get_title()}, {reading}")
        return ax

    # Summary

    def _facts(self) -> list[Fact]:
        name, _, *rest = super()._facts()
        kind = ("Heterogeneity", self._fit.problem.heterogeneity)
        entities = ("No. Entities", int(self._fit.figures["n_entities"]))
        if np.isnan(self.aic):
            rest = [fact for fact in rest if fact[0] not in ("AIC", "BIC")]
        return [name, kind, entities, ("No. Transitions", self.nobs), *rest]

    def _block_title(self, equation: str) -> str:
        return f"Log {equation} rate" if equation else "Heterogeneity"

    def _ratios(self) -> Sequence[str]:
        return RATES

    def _fit_constants(self) -> tuple[float, int]:
        if self._fit.problem.fixed or self._has_totals:
            raise UndefinedError(
                "A fit with fixed= or total_exits= has no llnull. Use wald_test()."
            )
        null = constants_only(self._fit.problem)
        return null.loglike(Search(null.objective).run(null.heterogeneity)), len(null.names)

    def compare_lr_test(self, restricted: EntryExitResults) -> tuple[float, float, int]:
        """The likelihood ratio against a fit with fewer terms, or with ``fixed=`` coefficients."""
        if isinstance(getattr(restricted, "_fit", None), EntryExitFit):
            fits = self._fit, restricted._fit
            zeros = [{n for n, v in fit.problem.fixed.items() if v == NEVER} for fit in fits]
            recorded = [fit.figures.get("n_recorded", 0) for fit in fits]
            if any(fit.figures.get("n_totals") for fit in fits) or zeros[0] != zeros[1]:
                raise UndefinedError(
                    "The likelihood ratio is not chi-squared with total_exits=, or against a rate "
                    "that is fixed at zero. Use wald_test()."
                )
            if recorded[0] != recorded[1]:
                raise SpecificationError("The fits have different records. Give both the same.")
        return super().compare_lr_test(restricted)

    def _summary_notes(self) -> list[str]:
        problem = self._fit.problem
        notes = super()._summary_notes()
        if problem.scalars:
            remedy = "" if self._has_totals else "; use heterogeneity_test()"
            notes.append(f"The z test of a variance ignores its boundary at zero{remedy}.")
        if "tau" in problem.scalars and 0 < self.tvalues[problem.position("sigma2_v")] < 2:
            notes.append(
                "sigma2_v is within two standard errors of zero, so tau is weakly identified."
            )
        if problem.quadrature == "laguerre" and "sigma2_v" in problem.scalars:
            notes.append("The 20-point Laguerre rule can be far off; compare with the default.")
        return notes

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

    def _comparison(self) -> heterogeneity_tests.NestedFits:
        fit = self._fit
        problem = fit.problem
        lagged = problem.layout.lag is not None or bool(problem.layout.handmade)
        return heterogeneity_tests.NestedFits(
            problem.objective, fit.params, problem.transitions, fit.spec, problem.census, lagged
        )

    def heterogeneity_test(
        self,
        other: Heterogeneity | None = None,
        *,
        method: heterogeneity_tests.TestMethod | None = None,
        reps: int = 199,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> heterogeneity_tests.HeterogeneityTest:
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
        pair = heterogeneity_tests.pair_of(
            problem.heterogeneity, other, widest_kind(problem.objective)
        )
        method = method or ("score" if problem.census.weighted else "lr")
        check_choice("method", method, heterogeneity_tests.TestMethod)
        if method == "bootstrap":
            return self._comparison().bootstrap(*pair, reps, seed, n_jobs, progress)
        return self._comparison().test(*pair, method)

    def heterogeneity_tests(
        self, *, method: heterogeneity_tests.Asymptotic | None = None
    ) -> pd.DataFrame:
        """`heterogeneity_test` between all five kinds, by "lr" or "score", a row for each pair."""
        method = method or ("score" if self._fit.problem.census.weighted else "lr")
        check_choice("method", method, heterogeneity_tests.Asymptotic)
        comparison = self._comparison()
        pairs = heterogeneity_tests.pairs_within(widest_kind(comparison.objective))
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
        """The mean of -log P(count | previous count), in the sample or in a panel `data`."""
        objective = self._objective_for(data)
        return -float(np.average(objective.evaluate(self.params).log_p, weights=objective.weights))

    def ranked_probability_score(self, data: Data | None = None, *, seed: Seed = 0) -> float:
        """The mean ranked probability score, one step ahead, in the sample or in a panel `data`.

        It is the sum over k of (P(count <= k) - [observed <= k])². Lower is better. Distributions
        of counts above 5,000 are simulated, with `seed`.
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
