"""The coefficient table of a fitted model, and tests on it."""

from __future__ import annotations

import copy
from collections.abc import Sequence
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

from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.fit import Fit
from twopart.base.inference.hypotheses import critical_value, restrictions, two_sided, wald
from twopart.base.model import Model
from twopart.base.problem import Problem
from twopart.base.report.summary import Block, Fact, Summary, Summary2
from twopart.base.report.tables import interval_headers
from twopart.base.types import Array, Hypothesis

FEW_CLUSTERS = 50
F_co = TypeVar("F_co", bound=Fit[Problem], covariant=True)


class Coefficients(LikelihoodModelResults, Generic[F_co]):
    """The part of `Results` that needs only the estimates and their covariance.

    A family shapes the summary through `_title`, `_facts`, `_block_title`, `_table` and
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

    @property
    def llf(self) -> float:
        """The log-likelihood; with sampling weights, the weighted pseudo-likelihood."""
        return self._fit.figures["llf"]

    @property
    def _comparable_llf(self) -> float:
        """`llf`, or NaN under a survey design, where no information criterion is valid."""
        return np.nan if self._fit.problem.census.surveyed else self.llf

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return -2 * self._comparable_llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(-2 * self._comparable_llf + np.log(self.nobs) * len(self.params))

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
        if cov_p is None and (lacking := self._fit.covariance.lacks(r)).any():
            for name in ("sd", "statistic", "tvalue", "pvalue"):
                values = getattr(test, name)
                setattr(test, name, np.where(lacking.reshape(np.shape(values)), np.nan, values))
        return test

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly. The result does not depend on the regressors' units."""
        r, q = restrictions(r_matrix, self.model.exog_names)
        difference = r @ self._tested(r) - q
        if invcov is None:
            cov = self.cov_params_default if cov_p is None else np.asarray(cov_p)
            lacking = cov_p is None and self._fit.covariance.lacks(r).any()
            value, rank = wald(difference, r @ cov @ r.T * (np.nan if lacking else 1.0))
        else:
            value = float(difference @ np.asarray(invcov) @ difference)
            rank = len(q)
        rank = df_constraints or rank
        statistic = value if scalar else np.array([[value]])
        if self.use_t if use_f is None else use_f:
            return ContrastResults(
                F=statistic / rank, df_denom=self.df_resid_inference, df_num=rank
            )
        return ContrastResults(
            chi2=statistic,
            df_denom=rank,
            statistic=statistic,
            distribution="chi2",
            distargs=(rank,),
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A joint test of each term of each equation.

        Each string in `combine_terms` adds one test of all the terms, in every equation, whose
        names contain it.
        """
        identity = np.eye(len(self.params))
        terms = {
            self._fit.problem.prefix(equation) + term: identity[self._fit.problem.slices[equation]][
                columns
            ]
            for equation, design in self._fit.problem.designs.items()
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
        rows = []
        for _, r in tests:
            test = self.wald_test(r)
            df = [int(test.df_num), test.df_denom] if self.use_t else [int(test.df_denom)]
            rows.append([test.statistic, float(test.pvalue), *df])
        columns = ["statistic", "pvalue", "df_constraint", *(["df_denom"] if self.use_t else [])]
        table = pd.DataFrame(rows, index=[name for name, _ in tests], columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        """Compare every pair of levels of a factor, such as ``"intensive.C(region)"``."""
        factors = {
            self._fit.problem.prefix(equation) + p.term: (
                self._fit.problem.slices[equation].start + p.start,
                design,
                p,
            )
            for equation, design in self._fit.problem.designs.items()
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

    # Tables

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

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The regression table, with a block per equation. It has `as_latex` and `as_html`."""
        facts, table = self._labelled(yname, xname, alpha)
        if self._fit.optimum.at_bound.any():
            table = table.astype(object)
            table.iloc[np.flatnonzero(self._fit.optimum.at_bound), 1] = "on bound"
        blocks: list[Block] = []
        end = 0
        for equation, rows in self._fit.problem.slices.items():
            block = table.iloc[rows]
            end = rows.stop
            names = [name.removeprefix(f"{equation}.") for name in block.index]
            blocks.append((self._block_title(equation), block.set_axis(names)))
        if end < len(table):
            blocks.append((self._block_title(""), table.iloc[end:]))
        return Summary(title or self._title, facts, blocks, self._summary_notes())

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str | None = None,
    ) -> Summary2:
        """The regression table in one block; ``tables[1]`` is the coefficients as a DataFrame."""
        facts, table = self._labelled(yname, xname, alpha)
        table = table.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        return Summary2(title or self._title, facts, table, self._summary_notes(), float_format)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
