"""`EntryExit`: entry and exit rates from a panel of counts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike
from pandas.api.types import is_scalar
from statsmodels.base.model import GenericLikelihoodModel

from counts.fit import estimate
from counts.fitting.constraints import fixed_values
from counts.likelihood.transition import RATES
from counts.panel import lags
from counts.panel.panel import Layout
from counts.panel.records import Total, read_records
from counts.panel.transitions import Transitions, choose_transitions
from counts.problem import EntryExitProblem, Quadrature
from counts.process.shocks import KINDS, Heterogeneity
from counts.results import EntryExitResults
from twopart.base.convergence import verified
from twopart.base.data.complete_cases import Intake
from twopart.base.data.sample import Sample
from twopart.base.data.survey import SurveyDesign, Weighting
from twopart.base.design.arrays import gather
from twopart.base.design.design import Design, variables_of
from twopart.base.design.equation import Equation
from twopart.base.exceptions import (
    SpecificationError,
    SpecificationWarning,
    check_choice,
    check_count,
    warn,
)
from twopart.base.formulas.formula import Expression, capture_environment, parse_formula
from twopart.base.formulas.namespace import Namespace
from twopart.base.model import Model, model_of
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.threads import thread_count
from twopart.base.results import announced
from twopart.base.types import (
    Array,
    Collinear,
    Column,
    Condition,
    CovOptions,
    CovType,
    Data,
    Environment,
    Label,
    Missing,
    Params,
)


class EntryExit(Model[EntryExitProblem], GenericLikelihoodModel):
    """Entry and exit rates, inferred from counts that are seen once a period (Prieger 2004).

    Firms arrive at the rate exp(x'alpha) u and each leaves at the rate exp(z'beta) v, where u and
    v are gamma shocks with mean one, drawn afresh for each entity and period. An observation is a
    transition from one count to the next, with the covariates of the row that it arrives at.

    Parameters
    ----------
    endog : array_like
        The counts, one row per entity and time, in any order.
    exog : array_like
        The regressors of the entry rate. No constant is added.
    exog_exit : array_like, optional
        The regressors of the exit rate; by default `exog`.
    entity : array_like, optional
        Whose count each row is. Leave it out for a single series.
    time : array_like, optional
        Numbers, such as years with or without decimals; pandas periods; or dates. A single series
        may leave it out, and then follows an index of dates or periods, or else its rows' order.
    heterogeneity : {"none", "entry", "exit", "independent", "correlated"}
        Which shocks vary: neither, u (sigma2_u), v (sigma2_v), both, or both with dependence (tau).
    quadrature : {"adaptive", "laguerre"}
        How v is integrated out. "laguerre" is the 20-point rule of Prieger's appendix, which is
        there for replication: it can be far off.
    recorded_exits, recorded_entries : array_like, optional
        The flows since the entity's previous count, NaN where there is no record. They must leave
        out firms that come and go between two counts. Which rows have a record may depend on the
        covariates and the previous count, but not on the flows.
    total_exits, total_entries : Series or float, optional
        The same flows, added up over groups of the panel's transitions. The index is named for the
        column, or columns, that define the groups; one number is the total of the whole panel.
    weights : array_like, optional
        Sampling weights. A transition takes the weight of the row that it arrives at.
    freq_weights : array_like, optional
        How many identical entities each stands for, the same in all its rows.
    survey : SurveyDesign, optional
        The weights with their strata and PSUs, which by default are the entities.
    missing : {"drop", "raise"}
        A row without a count leaves a gap. A row without a covariate is no observation, but its
        count still starts the next transition. Both are dropped by default; the summary counts
        them and ``results.dropped`` lists them.
    collinear : {"raise", "drop"}
        "drop" omits redundant columns, the last first, and lists them in `omitted`.
    n_threads : int, optional
        By default every core. The results do not depend on it.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from counts import EntryExit, simulate_counts
    >>> firms = simulate_counts(entry_rate=np.full(500, 2.0), exit_rate=0.2, start=10, seed=1)
    >>> simulated = pd.DataFrame({"firms": firms, "month": range(500)})
    >>> results = EntryExit.from_formula("firms ~ 1", simulated, time="month").fit()
    >>> print(np.exp(results.params).round(1).tolist())  # the rates of entry and exit
    [2.0, 0.2]
    """

    _exog_equation = "entry"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        exog_exit: ArrayLike | None = None,
        *,
        entity: ArrayLike | None = None,
        time: ArrayLike | None = None,
        heterogeneity: Heterogeneity = "none",
        quadrature: Quadrature = "adaptive",
        recorded_exits: ArrayLike | None = None,
        recorded_entries: ArrayLike | None = None,
        total_exits: Total = None,
        total_entries: Total = None,
        weights: ArrayLike | None = None,
        freq_weights: ArrayLike | None = None,
        survey: SurveyDesign | None = None,
        missing: Missing = "drop",
        collinear: Collinear = "raise",
        n_threads: int | None = None,
    ) -> None:
        options = _Options(heterogeneity, quadrature, n_threads)
        inputs = gather(
            {"endog": endog, "entity": entity, "time": time, "weights": weights}
            | {"recorded_exits": recorded_exits, "recorded_entries": recorded_entries},
            {"exog": exog, "exog_exit": exog_exit},
        )
        names = inputs.vectors
        outcome = Expression("y", {"y": names["endog"]}, Namespace())
        layout = Layout(outcome, str(names["endog"]), names.get("entity"), names.get("time"))
        designs = [inputs.designs["exog"], inputs.designs.get("exog_exit", inputs.designs["exog"])]
        intake = Intake(inputs.frame, missing=missing)
        sample, layout, steps = choose_transitions(
            intake,
            layout,
            variables_of(designs),
            Weighting(names.get("weights"), freq_weights, survey),
        )
        entry, exit = (
            _rate(d, d.matrix(sample.frame), r, collinear, sample)
            for d, r in zip(designs, RATES, strict=True)
        )
        recorded = {"entries": names.get("recorded_entries"), "exits": names.get("recorded_exits")}
        totals = {"entries": total_entries, "exits": total_exits}
        records = read_records(sample, steps, recorded, totals)
        problem = options.problem(sample, layout, steps, entry, exit)
        self._attach(replace(problem, labelled=inputs.labelled, records=records))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        exit: str | None = None,
        entity: Label = None,
        time: Label = None,
        heterogeneity: Heterogeneity = "none",
        quadrature: Quadrature = "adaptive",
        recorded_exits: Column = None,
        recorded_entries: Column = None,
        total_exits: Total = None,
        total_entries: Total = None,
        subset: Condition | None = None,
        weights: Column = None,
        freq_weights: Column = None,
        survey: SurveyDesign | None = None,
        missing: Missing = "drop",
        collinear: Collinear = "raise",
        n_threads: int | None = None,
        eval_env: Environment = 0,
    ) -> EntryExit:
        """Build the model from a long-format panel, in any row order.

        Parameters
        ----------
        formula : str
            The count and the entry rate, as in ``"stores ~ np.log(pop) + ada"``. In either
            rate, ``lag(stores)`` is the entity's previous count, as in ``np.log1p(lag(stores))``.
        data : DataFrame
        exit : str, optional
            The right-hand side of the exit rate; by default that of `formula`.
        entity, time : str, optional
            Columns or index levels. Across a gap of k periods both rates are multiplied by k.
        subset : condition string, boolean Series or index labels, optional
            Rows outside it are ignored altogether, even as the start of a transition.
        recorded_exits, recorded_entries, weights, freq_weights : column name or array_like
        survey : SurveyDesign, optional
        eval_env : int or dict
            Where to look up the formulas' other names; by default in the caller.
        heterogeneity, quadrature, total_exits, total_entries, missing, collinear, n_threads
            See `EntryExit`.
        """
        env = lags.with_lag(capture_environment(eval_env))
        options = _Options(heterogeneity, quadrature, n_threads)
        intake = Intake(data, subset=subset, missing=missing)
        first = parse_formula(formula, intake.source, env, outcome=True)
        second = first if exit is None else parse_formula(exit, intake.source, env, outcome=False)
        assert first.outcome is not None
        if not first.outcome_variables:
            raise SpecificationError(f"The count in {formula!r} must come from the data's columns.")
        code = first.outcome.code
        columns = first.outcome_variables
        name = str(columns[0]) if code.startswith("Q(") and len(columns) == 1 else code
        outcome = first.outcome
        first, second = (lags.bind_lags(parsed, outcome) for parsed in (first, second))
        variables = [*first.variables, *second.variables]
        lag = lags.lag_name(outcome)
        layout = Layout(outcome, name, entity, time, lag=lag if lag in variables else None)
        weighting = Weighting(weights, freq_weights, survey)
        sample, layout, steps = choose_transitions(intake, layout, variables, weighting)
        entry = leaving = _rate(
            *Design.learn(first, sample.frame, sample.frequencies), "entry", collinear, sample
        )
        if second.terms != first.terms:
            leaving = _rate(
                *Design.learn(second, sample.frame, sample.frequencies), "exit", collinear, sample
            )
        problem = options.problem(sample, layout, steps, entry, leaving)
        given = freq_weights if weighting.sampling is None else weighting.sampling
        column = given if isinstance(given, Hashable) and is_scalar(given) else None
        recorded = {"entries": recorded_entries, "exits": recorded_exits}
        totals = {"entries": total_entries, "exits": total_exits}
        records = read_records(sample, steps, recorded, totals)
        problem = replace(problem, formula=formula, weights_column=column, records=records)
        return model_of(cls, problem)

    def _attach(self, problem: EntryExitProblem) -> None:
        super()._attach(problem)
        designs = problem.designs.items()
        constants = {f"{rate}.{d.names[j]}" for rate, d in designs for j in d.constants}
        self.df_model -= len(problem.fixed.keys() - constants)
        self.df_resid += len(problem.fixed)

    @property
    def heterogeneity(self) -> Heterogeneity:
        return self._problem.heterogeneity

    @property
    def quadrature(self) -> Quadrature:
        return self._problem.quadrature

    @property
    def n_threads(self) -> int | None:
        return self._problem.n_threads

    @property
    def exog_exit(self) -> Array | None:
        """The design of the exit rate, one row per transition; `exog` is that of the entry rate."""
        return self._problem.equations["exit"].matrix.dense() if self._problem.has_rows else None

    def loglike(self, params: Params) -> float:
        """The weighted log-likelihood, less half the squared z of any totals."""
        return self._problem.loglike(self._problem.vector(params))

    def score_obs(self, params: Params) -> Array:
        """The analytic gradient of `loglikeobs`, transitions by parameters. A transition also has
        its share of the gradient of a total's term, whose variance a fitted model holds fixed."""
        scores, _ = self._problem.derivatives(params)
        return scores.dense()

    def hessian(self, params: Params) -> Array:
        """The analytic Hessian, (k, k). At sigma2_v = 0, that row is from the scores' products."""
        _, hessian = self._problem.derivatives(params)
        return hessian

    def fit(
        self,
        start_params: Params | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        cov_type: CovType | None = None,
        cov_kwds: CovOptions | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        progress: bool | None = None,
        disp: bool = False,
    ) -> EntryExitResults:
        """Maximise the likelihood by Newton's method.

        Parameters
        ----------
        start_params : array_like, Series or dict, optional
            The only starting values to use. By default the fit tries several starts.
        fixed : dict, optional
            Coefficients to hold at given values. ``{"exit.Intercept": -np.inf}`` declares that
            there are no exits, and so holds the rest of that rate too.
        cov_type : str, optional
            "cluster" (the default for a panel, by entity), "nonrobust" (the default for a single
            series), "opg", "HC0", "HC1", "robust", "jackknife" or "bootstrap" (by entity); "survey"
            under a design.
        cov_kwds : dict, optional
            ``groups`` for a coarser cluster, and ``bread="opg"`` for the BHHH bread of Prieger's
            appendix. Also ``strata``, ``use_correction``, ``jackknife``, ``reps``, ``seed`` and
            ``n_jobs``.
        maxiter : int
            The most Newton steps from any one start.
        use_t : bool
            Use the t distribution in the coefficient table.
        progress : bool, optional
            Show the steps. By default only in a terminal or notebook, after two seconds.
        disp : bool
            Print whether the fit converged.
        """
        check_count("maxiter", maxiter, 0)
        problem = self._problem
        if fixed is not None:
            problem = replace(problem, fixed={})
            values = fixed_values(fixed, problem.names, problem.objective, problem.sample.index)
            problem = replace(problem, fixed=values)
        spec = problem.cov_spec(cov_type, cov_kwds)
        start = None if start_params is None else problem.admissible(start_params, "start_params")
        fit = verified(estimate(problem, start, maxiter, progress).under(spec))
        model = self if fit.problem is self._problem else model_of(type(self), fit.problem)
        results = EntryExitResults(model, fit, use_t=use_t)
        return announced(results, disp, " A simpler kind of heterogeneity is easier to fit.")


def _rate(
    design: Design, matrix: Matrix, name: str, collinear: Collinear, sample: Sample
) -> Equation:
    for factor in design.factors.values():
        if not factor.rowwise:
            raise SpecificationError(
                f"The term {factor.name!r} depends on other rows, but formulas do not see each "
                "entity's first row. Compute lags, differences and the like as a column first."
            )
    return Equation.checked(design, matrix, f"in the {name} rate", collinear, frame=sample.frame)


@dataclass(frozen=True)
class _Options:
    """What both constructors take, checked before any data are read."""

    heterogeneity: Heterogeneity
    quadrature: Quadrature
    n_threads: int | None

    def __post_init__(self) -> None:
        check_choice("heterogeneity", self.heterogeneity, Heterogeneity)
        check_choice("quadrature", self.quadrature, Quadrature)
        thread_count(self.n_threads)

    def problem(
        self, sample: Sample, layout: Layout, steps: Transitions, entry: Equation, exit: Equation
    ) -> EntryExitProblem:
        covariates = [v for v in variables_of([entry.design, exit.design]) if v != layout.lag]
        covariates = [v for v in covariates if v not in layout.keys]
        layout = replace(
            layout, handmade=lags.handmade_lags(sample.frame, covariates, steps.previous)
        )
        for note in lags.handmade_notes(layout):
            warn(note, SpecificationWarning)
        problem = EntryExitProblem(
            rows=sample,
            outcome=layout.name,
            endog=steps.counts,
            equations={"entry": entry, "exit": exit},
            scalars=KINDS[self.heterogeneity],
            layout=layout,
            steps=steps,
            **vars(self),
        )
        if len(sample) <= len(problem.names):
            raise SpecificationError(
                f"There are {len(sample)} transitions for {len(problem.names)} parameters. Use "
                "more periods or fewer terms."
            )
        return problem
