"""The two-part model."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twopart.base.absorbed import learn_equation
from twopart.base.data.sample import Intake, Sample
from twopart.base.data.survey import SurveyDesign, Weighting
from twopart.base.design.absorb import Effects, split_bar
from twopart.base.design.arrays import gather
from twopart.base.design.design import variables_of
from twopart.base.design.factors import outcome_of
from twopart.base.design.formula import capture_environment, parse_formula
from twopart.base.exceptions import (
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    check_count,
    warn,
)
from twopart.base.model import Model, model_of
from twopart.base.numerics.links import LinkName
from twopart.base.problem import Equation
from twopart.base.results import announced
from twopart.base.types import (
    Array,
    Collinear,
    Column,
    Columns,
    Condition,
    CovOptions,
    CovType,
    Data,
    Environment,
    Label,
    Missing,
    Params,
    is_single,
)
from twopart.demand.endogeneity import weakness
from twopart.demand.price import find_price
from twopart.parts.absorbed import AbsorbedTwoPart
from twopart.parts.checks import checked_equations, checked_outcome
from twopart.parts.estimation import estimate, family_notes
from twopart.parts.families import FamilyName
from twopart.parts.instrumented import instrumented
from twopart.parts.problem import TwoPartProblem
from twopart.parts.retransform import Retransform
from twopart.results import TwoPartResults
from twopart.sisters.estimation import estimate_truncated
from twopart.sisters.problem import LAWS, TruncatedProblem, with_family


class TwoPart(Model[TwoPartProblem]):
    """A model of whether an outcome is positive (part one) and of how large it is then (part two).

    Parameters are named ``extensive.*`` and ``intensive.*``. Most users want `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome: zero or positive.
    exog : array_like
        The regressors of part two. No constant is added.
    exog_extensive : array_like, optional
        The regressors of part one; by default `exog`.
    link, family, retransform, price, log_price, market, weights, freq_weights, survey, collinear
        As in `from_formula`. `price` and `log_price` name a column of the regressors; those of a
        bare array are const, x1, x2, ...
    missing : {"none", "raise", "drop"}
        Missing values are an error unless this is "drop".
    """

    _exog_equation = "intensive"

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        exog_extensive: ArrayLike | None = None,
        *,
        link: LinkName = "logit",
        family: FamilyName | None = None,
        retransform: Retransform | None = None,
        price: Label = None,
        log_price: Label = None,
        market: Columns = None,
        weights: Column = None,
        freq_weights: Column = None,
        survey: SurveyDesign | None = None,
        missing: Missing = "none",
        collinear: Collinear = "raise",
    ) -> None:
        options = _Options(link, family, retransform, price, log_price, market, collinear)
        inputs = gather({"endog": endog}, {"exog": exog, "exog_extensive": exog_extensive})
        intake = Intake(inputs.frame, missing=missing)
        intake.require([inputs.vectors["endog"], *variables_of(inputs.designs.values())])
        sample = options.finish(intake, Weighting(weights, freq_weights, survey))
        built = {name: Equation(d, d.matrix(sample.frame)) for name, d in inputs.designs.items()}
        two = built["exog"]
        outcome = sample.frame[inputs.vectors["endog"]]
        problem = options.problem(sample, outcome, built.get("exog_extensive", two), two)
        self._attach(replace(_with_law(problem), labelled=inputs.labelled))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        extensive: str | None = None,
        instruments: str | None = None,
        endogenous: Label = None,
        link: LinkName = "logit",
        family: FamilyName | None = None,
        retransform: Retransform | None = None,
        price: Label = None,
        log_price: Label = None,
        market: Columns = None,
        subset: Condition | None = None,
        weights: Column = None,
        freq_weights: Column = None,
        survey: SurveyDesign | None = None,
        missing: Missing = "drop",
        collinear: Collinear = "raise",
        eval_env: Environment = 0,
    ) -> TwoPart:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            The outcome in levels and the regressors of part two: ``"drinks ~ price + age"``.
            Factors after a bar are absorbed, as in ``"drinks ~ price | county + state:year"``.
        data : DataFrame
            pandas or polars. It is never changed.
        extensive : str, optional
            The right-hand side of part one; by default the same. It absorbs the same factors unless
            it has a bar of its own, and ``"price | 0"`` absorbs none.
        instruments : str, optional
            A right-hand side of columns that move the price, and demand only through it. The
            residual of a first stage then enters both parts.
        endogenous : str, optional
            The continuous column that the instruments are for; by default the price.
        link : {"logit", "probit", "cloglog"}
        family : str, optional
            How part two is estimated. "nls", "lognormal", "gamma", "poisson" and "inverse_gaussian"
            have an exponential mean, and "linear" a linear one. "truncated_poisson" and
            "truncated_negbin" are count hurdles, and "truncated_normal" is Cragg's model. By
            default "nls", unless a few large amounts rule it: then `fit` warns and uses "poisson",
            as ``results.model.family`` says. With absorbed effects the default is "poisson".
        retransform : {"duan", "normal", "heteroskedastic"}, optional
            How a lognormal fit returns to levels; by default "duan".
        price, log_price : str, optional
            The column with the nominal price, or with its log. By default a column called price,
            if the formula uses one.
        market : str or array_like, optional
            Where prices vary. AGG-LOG needs it, and errors are clustered on it by default.
        subset : array_like, optional
            A boolean per row, or row labels.
        weights : str or array_like, optional
            Sampling weights. They are scaled to mean 1 and enter the fit and every average.
        freq_weights : column name or array, optional
            How many identical rows each stands for.
        survey : SurveyDesign, optional
            The weights with their strata and PSUs, or replicate weights. Errors are design-based.
        missing : {"drop", "raise"}
            Dropped rows are counted in the summary and listed in ``results.dropped``.
        collinear : {"raise", "drop"}
            "drop" omits redundant columns, the last first, and lists them in `omitted`.
        eval_env : int or dict
            Where the formula finds your functions: how many callers up, or a namespace.
        """
        env = capture_environment(eval_env)
        options = _Options(link, family, retransform, price, log_price, market, collinear)
        intake = Intake(data, subset=subset, missing=missing)
        text, two_terms = split_bar(formula, intake.source)
        second = parse_formula(text, intake.source, env, outcome=True)
        first = second
        one_terms = None
        if extensive is not None:
            text, one_terms = split_bar(extensive, intake.source)
            first = parse_formula(text, intake.source, env, outcome=False)
        two_terms = two_terms or ()
        one_terms = two_terms if one_terms is None else one_terms
        absorbed = [column for term in (*two_terms, *one_terms) for column in term.columns]
        excluded = None
        if instruments is not None:
            excluded = parse_formula(instruments, intake.source, env, outcome=False)
            absorbed += excluded.variables
        intake.require([*second.outcome_variables, *second.variables, *first.variables, *absorbed])
        sample = options.finish(intake, Weighting(weights, freq_weights, survey))
        effects = {
            terms: Effects.learn(terms, sample.frame) for terms in {one_terms, two_terms} if terms
        }
        two = learn_equation(second, effects.get(two_terms), sample)
        same = first.terms == second.terms and one_terms == two_terms
        one = two if same else learn_equation(first, effects.get(one_terms), sample)
        assert second.outcome is not None
        problem = options.problem(
            sample, outcome_of(second.outcome, sample.frame), one, two, formula
        )
        if excluded is not None:
            problem = instrumented(problem, excluded, [second, first], endogenous)
        elif endogenous is not None:
            raise SpecificationError("endogenous= needs instruments=, such as instruments='tax'.")
        return model_of(cls, _with_law(problem))

    @property
    def link(self) -> LinkName:
        return self._problem.link

    @property
    def family(self) -> FamilyName:
        return self._problem.family

    @property
    def retransform(self) -> Retransform | None:
        return self._problem.retransform

    @property
    def exog_extensive(self) -> Array:
        """The design matrix of part one. `exog` is that of part two, for all rows."""
        return self._problem.likelihood.one.matrix.dense()

    def score_obs(self, params: Params) -> Array:
        """The derivatives of `loglikeobs`, rows by parameters."""
        return self._problem.derivatives(self._problem.vector(params))[0].dense()

    def hessian(self, params: Params) -> Array:
        """The second derivatives of `loglike`."""
        return self._problem.derivatives(self._problem.vector(params))[1]

    def fit(
        self,
        start_params: Params | None = None,
        *,
        cov_type: CovType | None = None,
        cov_kwds: CovOptions | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        disp: bool = False,
    ) -> TwoPartResults:
        """Fit both parts by Newton's method.

        Parameters
        ----------
        start_params : array_like or Series, optional
        cov_type : str, optional
            "nonrobust", "opg", "HC0", "HC1", "robust", "cluster", "jackknife", "survey" or
            "bootstrap". By default "survey" under a design, "cluster" if there is a market or
            `groups`, and otherwise "HC0".
        cov_kwds : dict, optional
            `groups`, `strata`, `use_correction`, `bread` and `jackknife`; for the bootstrap
            `groups`, `strata`, `reps`, `seed`, `n_jobs` and `progress`.
        maxiter : int
            The most iterations for each part.
        use_t : bool
            Use the t distribution in the coefficient table.
        disp : bool
            Print whether the fit converged.
        """
        check_count("maxiter", maxiter, 0)
        problem = self._problem
        spec = problem.cov_spec(cov_type, cov_kwds)
        start = None if start_params is None else problem.vector(start_params, "start_params")
        if isinstance(problem, TruncatedProblem):
            fit = estimate_truncated(problem, start, maxiter)
        else:
            fit = estimate(problem, start, maxiter)
        notes = family_notes(fit)
        fit = replace(fit, notes=(*fit.notes, *notes))
        for note in notes:
            warn(note, SpecificationWarning)
        model = self if fit.problem is problem else model_of(type(self), fit.problem)
        fit = fit.under(spec)
        results = TwoPartResults(model, fit, use_t=use_t)
        for note in weakness(fit):
            warn(note, InferenceWarning)
        return announced(results, disp, " With heavy tails, family='gamma' is steadier than 'nls'.")


@dataclass(frozen=True)
class _Options:
    """What both constructors take, checked before any data are read."""

    link: LinkName
    family: FamilyName | None
    retransform: Retransform | None
    price: Label
    log_price: Label
    market: Columns
    collinear: Collinear

    def __post_init__(self) -> None:
        check_choice("link", self.link, LinkName)
        if self.family is not None:
            check_choice("family", self.family, FamilyName)
        if self.retransform is not None:
            check_choice("retransform", self.retransform, Retransform)
        if self.retransform not in (None, "duan") and self.family != "lognormal":
            raise SpecificationError(
                f"retransform={self.retransform!r} applies to family='lognormal'; "
                f"{self.family or 'nls'!r} already estimates the mean in levels."
            )

    def finish(self, intake: Intake, weighting: Weighting) -> Sample:
        if self.market is not None and is_single(self.market):
            intake.require([self.market])
        return intake.finish(weighting)

    def problem(
        self,
        sample: Sample,
        outcome: pd.Series,
        one: Equation,
        two: Equation,
        formula: str | None = None,
    ) -> TwoPartProblem:
        y = checked_outcome(outcome)
        equations = {"extensive": one, "intensive": two}
        absorbs = one.effects is not None or two.effects is not None
        if not absorbs:
            left, right = ((e.design, e.matrix) for e in (one, two))
            equations = checked_equations(
                left, right, sample.frame, y, str(outcome.name), self.collinear
            )
        elif self.retransform == "heteroskedastic":
            raise SpecificationError(
                "retransform='heteroskedastic' is not available with absorbed effects. Use "
                "family='poisson', which needs no retransformation."
            )
        designs = {name: equation.design for name, equation in equations.items()}
        kind = AbsorbedTwoPart if absorbs else TwoPartProblem
        problem = kind(
            rows=sample,
            outcome=str(outcome.name),
            endog=y,
            formula=formula,
            equations=equations,
            link=self.link,
            family=self.family or ("poisson" if two.effects else "nls"),
            automatic=self.family is None,
            retransform=(self.retransform or "duan") if self.family == "lognormal" else None,
            mean_amount=float(y.sum() / np.count_nonzero(y)),
            price=find_price(designs, sample.frame, self.price, self.log_price),
            market=None if self.market is None else sample.groups(self.market, "market"),
        )
        return problem.checked(self.collinear) if isinstance(problem, AbsorbedTwoPart) else problem


def _with_law(problem: TwoPartProblem) -> TwoPartProblem:
    return with_family(problem, problem.family) if problem.family in LAWS else problem
