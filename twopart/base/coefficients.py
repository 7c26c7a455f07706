"""The coefficients of a fitted model: their table, their covariance and Wald tests."""

from __future__ import annotations

import copy
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from twopart.base.exceptions import (
    InferenceWarning,
    SpecificationError,
    check_choice,
    listing,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import (
    JointTest,
    TooManyRestrictionsError,
    check_testable,
    critical_value,
    joint_test,
    restrictions,
    two_sided,
    wald,
)
from twopart.base.inference.parameters import Parameters
from twopart.base.inference.tracing import parameters
from twopart.base.model import Model
from twopart.base.problem import Problem
from twopart.base.report.names import Patterns, Place, picked
from twopart.base.report.plots import plot_rows
from twopart.base.report.summary import Block, Fact, Summary, Summary2
from twopart.base.report.tables import exponentiated, interval_headers
from twopart.base.types import Array, Axes, Hypothesis

F_co = TypeVar("F_co", bound=Fit[Problem], covariant=True)


FEW_CLUSTERS = 50


class Coefficients(LikelihoodModelResults, Generic[F_co]):
    """The part of `Results` that reports the parameters.

    A family shapes the summary through `_title`, `_facts`, `_block_title`, `_table`, `_ratios` and
    `_summary_notes`.
    """

    _title: str = "Results"

    model: Model

    def __init__(self, model: Model, fit: F_co, *, use_t: bool = False) -> None:
        super().__init__(model, fit.params)
        self._fit = fit
        self.use_t = use_t or (fit.spec is not None and fit.spec.uses_t)
        self.converged = fit.converged
        self.mle_retvals = {"converged": fit.converged, "iterations": fit.optimum.iterations}
        self.nobs = model.nobs
        self.df_model = model.df_model
        self.df_resid = model.df_resid
        self.df_resid_inference = fit.df or self.df_resid
        self.cov_type = fit.cov_type
        self.cov_kwds = {"description": fit.covariance.description}
        self.cov_params_default = self.normalized_cov_params = fit.covariance.matrix

    def initialize(self, model: Model, params: Array, **kwargs: object) -> None:
        """statsmodels calls this once, as the results are built."""
        if "params" in vars(self):
            raise SpecificationError(
                "Results cannot be given other parameters. Use model.predict(params) or "
                "model.loglike(params), or fit again with start_params."
            )
        super().initialize(model, params, **kwargs)

    @property
    def llf(self) -> float:
        """The log-likelihood; with sampling weights, the weighted pseudo-likelihood."""
        return self._fit.figures["llf"]

    @property
    def _comparable_llf(self) -> float:
        """`llf`, or NaN under a survey design, where no information criterion is valid."""
        return np.nan if self._fit.problem.census.surveyed else self.llf

    @property
    def _estimated(self) -> int:
        problem = self._fit.problem
        return len(self.params) + problem.absorbed_count - len(problem.held)

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 llf + 2 k, for k estimated parameters and absorbed effects."""
        return -2 * self._comparable_llf + 2 * self._estimated

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, -2 llf + k log(nobs), with k as in `aic`."""
        return float(-2 * self._comparable_llf + np.log(self.nobs) * self._estimated)

    @property
    def _df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    @property
    def bse(self) -> Array:
        """Standard errors. A parameter on a bound has none, and the others condition on it."""
        return np.where(self._fit.optimum.at_bound, np.nan, self._fit.covariance.errors)

    @property
    def tvalues(self) -> Array:
        """The estimates over their standard errors."""
        return self.params / np.where(self.bse > 0, self.bse, np.nan)

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return two_sided(self.tvalues, self._df)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits of the 1 - `alpha` intervals."""
        half = critical_value(alpha, self._df) * self.bse
        return np.column_stack([self.params - half, self.params + half])

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Array:
        """The covariance of the parameters, of some `column`s, or of `r_matrix` times them."""
        if scale not in (None, 1):
            raise SpecificationError("The covariance takes no scale. Multiply the result instead.")
        cov_p = None if cov_p is None else np.asarray(cov_p)
        return super().cov_params(r_matrix, column, None, cov_p, other)

    # Tests

    def _tested(self, r: Array) -> Array:
        """The estimates in a hypothesis. One that is infinite must not spoil tests of others."""
        return np.where(r.any(axis=0), self.params, 0.0)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, such as ``"extensive.age = intensive.age"``."""
        r, q = restrictions(r_matrix, self.model.exog_names)
        finite = copy.copy(self)
        finite.params = self._tested(r)
        test = super(Coefficients, finite).t_test((r, q), cov_p=cov_p, use_t=use_t)
        if cov_p is None and (absent := self._fit.covariance.lacks(r)).any():
            for name in ("sd", "statistic", "tvalue", "pvalue"):
                values = getattr(test, name)
                setattr(test, name, np.where(absent.reshape(np.shape(values)), np.nan, values))
        return test

    @property
    def _uses_f(self) -> bool:
        return self.use_t or self._fit.df is not None

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> JointTest:
        """Test linear hypotheses jointly. The result does not depend on the regressors' units.

        For q restrictions R b = c and covariance V, W = (R b - c)' (R V R')^-1 (R b - c).
        Under clusters or a design with d degrees of freedom, q restrictions get the adjusted F,
        W (d - q + 1) / (q d) on q and d - q + 1. ``use_f=False`` gives the chi-squared W.
        """
        r, q = restrictions(r_matrix, self.model.exog_names)
        df = self._fit.df
        use_f = self._uses_f if use_f is None else use_f
        check_testable(r, df if use_f else None)
        difference = r @ self._tested(r) - q
        if invcov is None:
            cov = self.cov_params_default if cov_p is None else np.asarray(cov_p)
            absent = cov_p is None and self._fit.covariance.lacks(r).any()
            value, rank = wald(difference, r @ cov @ r.T * (np.nan if absent else 1.0))
        else:
            value = float(difference @ np.asarray(invcov) @ difference)
            rank = len(q)
        rank = df_constraints or rank
        statistic = value if scalar else np.array([[value]])
        if use_f and df is None:
            return JointTest(F=statistic / rank, df_denom=self.df_resid, df_num=rank)
        return joint_test(statistic, rank, df, use_f=use_f)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
        *,
        use_f: bool | None = None,
    ) -> WaldTestResults:
        """A joint test of each term of each equation.

        Each string in `combine_terms` adds one test of all the terms, in every equation, whose
        names contain it. `use_f` is as in `wald_test`. A term with more columns than the clusters
        can test gets no statistic, with a warning.
        """
        problem = self._fit.problem
        identity = np.eye(len(self.params))
        terms = {
            problem.prefix(equation) + term: identity[problem.slices[equation]][columns]
            for equation, design in problem.designs.items()
            for term, columns in design.terms.items()
        }
        tests: list[tuple[str, Hypothesis]] = [
            (name, r) for name, r in terms.items() if len(r) > 1 or not skip_single
        ]
        for text in combine_terms or ():
            matching = [r for name, r in terms.items() if text in name]
            if not matching:
                raise SpecificationError(f"No term contains {text!r}. The terms are {list(terms)}.")
            tests.append((text, np.vstack(matching)))
        tests += extra_constraints or []
        use_f = self._uses_f if use_f is None else use_f
        rows = []
        untested = []
        for name, r in tests:
            try:
                test = self.wald_test(r, use_f=use_f)
            except TooManyRestrictionsError:
                untested.append(name)
                rows.append(
                    [np.nan, np.nan, len(restrictions(r, self.model.exog_names)[0]), np.nan]
                )
                continue
            df = [int(test.df_num), test.df_denom] if use_f else [int(test.df_denom)]
            rows.append([test.statistic, float(test.pvalue), *df])
        if untested:
            warn(
                f"There is no test of {listing(untested)}: the restrictions outnumber the "
                f"{self._fit.df} degrees of freedom of the clusters. Test fewer with wald_test().",
                InferenceWarning,
            )
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if use_f else [])]
        table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=columns)
        return WaldTestResults(None, "F" if use_f else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a factor, such as ``"intensive.C(region)"``."""
        problem = self._fit.problem
        factors = {
            problem.prefix(equation) + p.term: (problem.slices[equation].start + p.start, design, p)
            for equation, design in problem.designs.items()
            for p in design.products
            if len(p.factors) == 1 and p.contrasts and p.term == p.factors[0]
        }
        check_choice("term_name", term_name, factors)
        start, design, product = factors[term_name]
        if product.omitted:
            raise SpecificationError(
                f"Columns of {term_name!r} were omitted as collinear, so its levels cannot all be "
                "compared. Refit without the terms that made them redundant."
            )
        known = design.factors[product.term].levels or []
        levels = list(known if factor_labels is None else factor_labels)
        first, second = np.triu_indices(len(levels), 1)
        coding = product.contrasts[product.term]
        r = np.zeros((len(first), len(self.params)))
        r[:, start : start + product.width] = coding[second] - coding[first]
        labels = [f"{levels[b]}-{levels[a]}" for a, b in zip(first, second, strict=True)]
        frame = t_test_multi(self, r, method=method, alpha=alpha, contrast_names=labels)
        return MultiCompResult(
            result_frame=frame,
            contrasts=r,
            term=term_name,
            contrast_labels=labels,
            term_encoding_matrix=coding,
        )

    def _facts(self) -> list[Fact]:
        """The header of the summary, which is laid out in two columns."""
        criteria: list[Fact] = [("AIC", f"{self.aic:,.2f}"), ("BIC", f"{self.bic:,.2f}")]
        return [
            ("Dep. Variable", self.model.endog_names),
            ("No. Observations", self.nobs),
            ("Rows dropped", sum(self._fit.problem.census.dropped.values())),
            ("Converged", self.converged),
            ("Covariance Type", self.cov_type),
            ("Log-Likelihood", f"{self.llf:,.2f}"),
            *([("Design df", self._fit.df)] if self._fit.problem.census.surveyed else criteria),
        ]

    def _block_title(self, equation: str) -> str:
        """The heading of an equation's block, or of the scalars' block if `equation` is empty."""
        return equation

    def _table(self, alpha: float) -> pd.DataFrame:
        letter = "t" if self.use_t else "z"
        return pd.DataFrame(
            np.column_stack(
                [self.params, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
            ),
            index=self.model.exog_names,
            columns=["coef", "std err", letter, f"P>|{letter}|", *interval_headers(alpha)],
        )

    def _summary_notes(self) -> list[str]:
        notes = [self.cov_kwds["description"]]
        if not self.converged:
            notes.insert(0, "THE FIT DID NOT CONVERGE: these estimates and errors are not valid.")
        notes += self._fit.problem.design_notes
        census = self._fit.problem.census
        df = self._fit.df
        if df is not None and df < FEW_CLUSTERS and self.cov_type not in ("jackknife", "survey"):
            notes.append(
                "With so few clusters, the errors of the coefficients tend to be too small."
            )
        if census.weighted:
            naive = self.cov_type in ("nonrobust", "opg")
            warning = " This covariance type is not valid for them." if naive else ""
            notes.append(f"The fit uses sampling weights, scaled to mean 1.{warning}")
        if census.repeated:
            notes.append("The fit uses frequency weights: each row counts as that many.")
        if census.dropped:
            reasons = "; ".join(f"{why}: {n:,}" for why, n in list(census.dropped.items())[:6])
            more = "; ..." if len(census.dropped) > 6 else ""
            total = sum(census.dropped.values())
            rows = "1 row was" if total == 1 else f"{total:,} rows were"
            notes.append(f"{rows} dropped ({reasons}{more}); `dropped` lists them.")
        return [
            note for note in (*notes, *self._fit.notes, *census.notes, *self._fit.remarks) if note
        ]

    def _labelled(
        self, yname: str | None, xname: Sequence[str] | None, alpha: float
    ) -> tuple[list[Fact], pd.DataFrame]:
        facts = self._facts()
        table = self._table(alpha)
        if yname is not None:
            facts[0] = (facts[0][0], yname)
        return facts, table if xname is None else table.set_axis(list(xname))

    def _ratios(self) -> Collection[str]:
        """The equations whose coefficients are logs of ratios: of odds, of means or of rates."""
        return ()

    def _blocks(
        self, table: pd.DataFrame, keep: Patterns, drop: Patterns, eform: bool
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """The rows of each equation that are wanted, then the scalars'; and the notes."""
        notes = self._summary_notes()
        slices = dict(self._fit.problem.slices)
        ratios = [name for name in slices if name in self._ratios()] if eform else []
        if eform and not ratios:
            raise SpecificationError(
                "eform=True needs a logit or a log link, and this model has neither. Use "
                "get_margeff() for effects that can be read."
            )
        if ratios:
            notes.append(
                f"Exponentiated: {', '.join(ratios)}. Their errors are by the delta method, and "
                "their tests are of a ratio of 1."
            )
        shown = picked(list(table.index), keep, drop)
        if hidden := len(table) - len(shown):
            notes.append(f"Not shown: {hidden:,} of the {len(table):,} parameters.")
        slices[""] = slice(max(block.stop for block in slices.values()), len(table))
        blocks = {}
        for name, positions in slices.items():
            block = table.iloc[shown[(shown >= positions.start) & (shown < positions.stop)]]
            if len(block):
                blocks[name] = exponentiated(block) if name in ratios else block
        return blocks, notes

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
        eform: bool = False,
    ) -> Summary:
        """The regression table, with a block per equation. It has `as_latex` and `as_html`.

        Parameters
        ----------
        keep, drop : str or list, optional
            Show only, or leave out, the parameters whose names have these whole words, such as
            "price", "C(state)" or "intensive". Where none has, it is a regular expression.
        eform : bool
            Show odds ratios for a logit, and ratios of means or rates for a log link.
        """
        facts, table = self._labelled(yname, xname, alpha)
        if self._fit.optimum.at_bound.any():
            table = table.astype(object)
            for j in np.flatnonzero(self._fit.optimum.at_bound):
                fixed = self.model.exog_names[j] in self._fit.problem.held
                table.iloc[j, 1] = "fixed" if fixed else "on bound"
        shown_blocks, notes = self._blocks(table, keep, drop, eform)
        blocks: list[Block] = []
        for equation, block in shown_blocks.items():
            names = [name.removeprefix(f"{equation}.") for name in block.index]
            blocks.append((self._block_title(equation), block.set_axis(names)))
        return Summary(title or self._title, facts, blocks, notes)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
        *,
        keep: Patterns = None,
        drop: Patterns = None,
        eform: bool = False,
    ) -> Summary2:
        """The regression table in one block; ``tables[1]`` is the coefficients as a DataFrame."""
        facts, table = self._labelled(yname, xname, alpha)
        table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        blocks, notes = self._blocks(table, keep, drop, eform)
        headers = {tuple(block.columns) for block in blocks.values()}
        columns = list(headers.pop()) if len(headers) == 1 else table.columns
        if blocks:
            table = pd.concat([block.set_axis(columns, axis=1) for block in blocks.values()])
        return Summary2(title or self._title, facts, table, notes, float_format)

    def plot_coefficients(
        self,
        keep: Patterns = None,
        drop: Patterns = None,
        *,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the coefficients with the equations side by side, and return the matplotlib axes.

        `keep` and `drop` are as in `summary`. By default the constants are left out, and so are
        parameters of no equation.
        """
        problem = self._fit.problem
        if not problem.names:
            raise SpecificationError(
                "The model has absorbed effects alone, and no coefficient to draw. Add a "
                "regressor, or see fixed_effects()."
            )
        places = [
            Place(column, keys=(self._block_title(name),), quantity="Coefficient")
            for name, design in problem.designs.items()
            for column in design.names
        ]
        places += [Place(name, keys=("Other",), quantity="Coefficient") for name in problem.scalars]
        rows = picked(problem.names, keep, drop).tolist()
        if keep is None:
            rows = [
                j for j in rows if places[j].name not in ("Intercept", *problem.scalars)
            ] or rows
        values = np.column_stack([self.params, self.conf_int(alpha)])[rows]
        title = f"Coefficients for {problem.outcome}"
        return plot_rows([places[j] for j in rows], values, title, alpha, ax)

    def _specification(self) -> list[str]:
        """The model apart from its regressors."""
        problem = self._fit.problem
        absorbed = [
            f"{name}: effects of {', '.join(sorted(equation.effects.names))}"
            for name, equation in problem.equations.items()
            if equation.effects is not None
        ]
        return [self._title, *map(self._block_title, problem.slices), *absorbed]

    def _parameter_estimates(self) -> Estimates:
        cov = self.cov_params_default.copy()
        cov[np.isnan(self.bse)] = cov[:, np.isnan(self.bse)] = np.nan
        notes = [self.cov_kwds["description"], *self._fit.caveats()]
        return Estimates(
            self.params, cov, self.model.exog_names, df=self._fit.df or self._df, notes=notes
        )

    def to_estimates(self) -> Estimates:
        """The parameters as `Estimates`, with the table's standard errors; t under clusters."""
        fit = self._fit
        out = self._parameter_estimates()
        out.title = "Parameters"
        if fit.spec is not None and fit.cov_type == "cluster" and fit.problem.has_rows:
            fit = fit.under(replace(fit.spec, jackknife=False))
        out = fit.traced(out, parameters(self.model.exog_names), "fixed")
        return Parameters(out, self._specification(), fit.problem.designs)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
