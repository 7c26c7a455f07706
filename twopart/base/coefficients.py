"""The coefficient table of a fitted model."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from twopart.base.contrasts import Contrasts, F_co
from twopart.base.exceptions import SpecificationError
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.parameters import Parameters
from twopart.base.inference.tracing import parameters
from twopart.base.report.figures import plot_rows
from twopart.base.report.names import Patterns, Place, picked
from twopart.base.report.summary import Block, Fact, Summary, Summary2
from twopart.base.report.tables import exponentiated, interval_headers
from twopart.base.types import Axes

FEW_CLUSTERS = 50


class Coefficients(Contrasts[F_co]):
    """The part of `Results` that reports the parameters.

    A family shapes the summary through `_title`, `_facts`, `_block_title`, `_table`, `_ratios` and
    `_summary_notes`.
    """

    _title: str = "Results"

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
        slices[""] = slice(max(own.stop for own in slices.values()), len(table))
        blocks = {}
        for name, own in slices.items():
            block = table.iloc[shown[(shown >= own.start) & (shown < own.stop)]]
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
        found, notes = self._blocks(table, keep, drop, eform)
        blocks: list[Block] = []
        for equation, block in found.items():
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
        """The parameters as `Estimates`, with the table's errors; under clusters they use t."""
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
