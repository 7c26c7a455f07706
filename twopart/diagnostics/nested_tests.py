"""Tests of a model inside a larger one: Tobit in Cragg's, and Poisson in the negative binomial.

A likelihood ratio needs independent, unweighted rows. Otherwise each is a Wald test.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from twopart.base.design.equation import Equation
from twopart.base.exceptions import DataError, SpecificationError
from twopart.base.fit import Fit
from twopart.base.inference.hypotheses import joint_test, wald
from twopart.base.report.tables import Printed, report
from twopart.estimation.one_equation import TobitProblem
from twopart.estimation.two_part import ONE, TWO, TwoPartProblem
from twopart.families.normal import NoMaximumError


@dataclass(frozen=True, repr=False)
class NestedTest:
    """A test of a model against a larger one. A small p-value favours the larger.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The number of restrictions.
    kind : str
        "LR" or "Wald".
    distribution : str
        "chi2", or "F" with clustered or design-based standard errors.
    """

    title: str
    kind: str
    statistic: float
    df: int
    pvalue: float
    distribution: str = "chi2"
    notes: tuple[str, ...] = ()

    def summary(self, *, tablefmt: str = "simple") -> Printed:
        """The test, in any format of tabulate."""
        columns = {self.distribution: self.statistic, "df": self.df, "pvalue": self.pvalue}
        return report(pd.DataFrame(columns, [self.kind]), self.title, list(self.notes), tablefmt)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary().html


def _has_likelihood(fit: Fit) -> bool:
    """Whether the rows are independent and have no sampling weights."""
    return not fit.problem.sample.weighted and fit.df is None


def _solved(problem: TwoPartProblem) -> Fit[TwoPartProblem]:
    return _converged(Fit.at(problem, problem.solve(None)))


def _converged(fit: Fit) -> Fit:
    if not fit.converged:
        raise DataError(
            f"The fit of {fit.problem.specification} did not converge, so there is no test."
        )
    return fit


def _wald(
    title: str, value: float, rank: int, df: int | None, share: float, note: str
) -> NestedTest:
    """A Wald test whose p-value is multiplied by `share`: 1/2 on a boundary, otherwise 1."""
    if df is not None and rank > df:
        raise DataError(
            f"The test has {rank} restrictions, but the clusters leave only {df} degrees of "
            "freedom. Use fewer terms."
        )
    test = joint_test(value, rank, df, use_f=df is not None)
    pvalue = share * float(test.pvalue)
    return NestedTest(title, "Wald", test.statistic, rank, pvalue, test.distribution, (note,))


def _cragg(tobit: TobitProblem) -> TwoPartProblem:
    if tobit.equation.design.offsets:
        raise SpecificationError(
            "With an offset() Tobit is not a special case of Cragg's model, so there is no test. "
            "Enter the offset as a regressor."
        )
    problem = TwoPartProblem(
        rows=tobit.rows,
        outcome=tobit.outcome,
        endog=tobit.endog,
        equations=dict.fromkeys((ONE, TWO), Equation(tobit.equation.design, tobit.equation.matrix)),
        link="probit",
        family="linear",
        retransform=None,
        mean_amount=tobit.mean_amount,
    )
    return problem.with_family("truncated_normal").checked()


def cragg_test(tobit: Fit[TobitProblem]) -> NestedTest:
    """Test Tobit's k restrictions gamma = beta / sigma in Cragg's model.

    gamma are the probit's k coefficients, and beta and sigma the truncated normal's. The statistic
    is 2 (llf of Cragg - llf of Tobit), or the Wald statistic by the delta method.
    """
    title = "Tobit against Cragg's model (probit + truncated_normal)"
    problem = _cragg(_converged(tobit).problem)
    width = tobit.problem.equation.matrix.width
    if not _has_likelihood(tobit):
        cragg = _solved(problem).under(tobit.spec)
        one, two, sigma = np.split(cragg.params, [width, 2 * width])
        jacobian = np.column_stack([np.eye(width), -np.eye(width) / sigma, two / sigma**2])
        value, rank = wald(one - two / sigma, jacobian @ cragg.covariance.matrix @ jacobian.T)
        return _wald(title, value, rank, tobit.df, 1.0, cragg.covariance.description)
    try:
        llf = _solved(problem).figures["llf"]
        note = f"Cragg's log-likelihood is {llf:,.2f}."
    except NoMaximumError as error:
        binary = problem.estimators[ONE]
        indexes = binary.indexes(binary.maximize(None, 100)[0].params)
        llf = float(binary.loglikeobs(indexes).sum()) + error.supremum
        note = f"The test uses the supremum of Cragg's log-likelihood, {llf:,.2f}. {error}"
    ratio = max(2 * (llf - tobit.figures["llf"]), 0.0)
    return NestedTest(title, "LR", ratio, width, float(stats.chi2.sf(ratio, width)), notes=(note,))


def alpha_test(fit: Fit[TwoPartProblem]) -> NestedTest:
    """Test alpha = 0 by the likelihood ratio, or by alpha² / Var(alpha).

    The null is on the boundary, so the p-value is half the usual one.
    """
    if fit.problem.family != "truncated_negbin":
        raise SpecificationError(
            f"alpha_test is for family='truncated_negbin'; {fit.problem.family!r} has no alpha."
        )
    title = "The truncated Poisson (alpha = 0) against the truncated negative binomial"
    note = "Zero is the edge of alpha's range, so the tail is halved."
    alpha = _converged(fit).params[-1]
    kind = "LR" if _has_likelihood(fit) else "Wald"
    if alpha == 0:
        return NestedTest(title, kind, 0.0, 1, 1.0, notes=("The estimate of alpha is 0.",))
    if kind == "LR":
        poisson = _solved(fit.problem.with_family("truncated_poisson"))
        ratio = max(2 * (fit.figures["llf"] - poisson.figures["llf"]), 0.0)
        return NestedTest(title, kind, ratio, 1, float(stats.chi2.sf(ratio, 1)) / 2, notes=(note,))
    if alpha == np.inf:
        raise DataError(
            "alpha is infinite, so it has no Wald test, and weights or clusters rule out the "
            "likelihood ratio. Set the two families side by side with compare()."
        )
    value = float(alpha**2 / fit.covariance.matrix[-1, -1])
    return _wald(title, value, 1, fit.df, 0.5, f"{note} {fit.covariance.description}")
