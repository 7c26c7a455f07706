"""Specification tests of a two-part fit: modified Park, Pregibon link and Hosmer-Lemeshow.

Their standard errors allow for the estimation of the model, and follow its clustering.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import stats

from twopart.base.data.limits import MOST_GROUPS
from twopart.base.data.sample import Groups
from twopart.base.design.collinearity import dependent_columns
from twopart.base.design.separation import CERTAIN_INDEX
from twopart.base.effects.surface import Surface
from twopart.base.estimation.likelihood import IndexTerms
from twopart.base.exceptions import DataError, SpecificationError, check_choice, check_count
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.hypotheses import joint_test
from twopart.base.numerics.linalg import gram, inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.report.tables import Printed, report
from twopart.base.types import Array
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.estimation.fit import TwoPartFit
from twopart.families.glm import Gamma

Part = Literal["extensive", "intensive"]
Calibrated = Literal["prob", "mean"]
POWERS = {"nls": 0, "poisson": 1, "gamma": 2, "inverse_gaussian": 3}


def _robust(fit: TwoPartFit, statistic: Statistic) -> Estimates:
    """A test's statistic with sandwich standard errors, which are valid under misspecification."""
    return fit.under(fit.spec and fit.spec.as_sandwich()).estimate(
        replace(statistic, guarded=False)
    )


@dataclass(frozen=True)
class _Auxiliary:
    """A regression whose data are functions of a fitted value, in the rows `used`."""

    fitted: RowValues
    used: Array
    index_terms: IndexTerms
    data: Callable[[Array], tuple[Array, Array]]  # fitted value -> outcome, regressors
    step: Array | float

    def last_coefficient(self, optimum: Optimum, weights: Array, name: str) -> RowValues:
        """The last coefficient plus each row's influence on it, (n,).

        The influence is the last entry of (-H / sum(w))^-1 z s, with H the auxiliary Hessian, z the
        row's regressors and s its score in the index. Its gradient in the model's parameters,
        through the fitted value, corrects for the generated regressors.
        """
        if not optimum.converged:
            raise DataError(f"The auxiliary regression of the {name} did not converge.")
        value = self.fitted.values[self.used]
        y, z = self.data(value)
        curvature = self.index_terms(y, z @ optimum.params)[2]
        direction = inverse(-gram(z, weights[self.used] * curvature))[-1] * weights.sum()

        def influence(at: Array) -> Array:
            y, z = self.data(at)
            return self.index_terms(y, z @ optimum.params)[1] * (z @ direction)

        values, slope = np.zeros((2, len(weights)))
        values[self.used] = influence(value)
        slope[self.used] = (influence(value + self.step) - influence(value - self.step)) / (
            2 * self.step
        )
        return RowValues(values + optimum.params[-1], self.fitted.scaled(slope).gradient)


def park_test(fit: TwoPartFit) -> Estimates:
    """The modified Park test: the power in Var(y | y > 0) = c m^power, with m = E[y | y > 0].

    It is the coefficient on log(m) in a log-link gamma regression of (y - m)², in the positive
    rows.
    """
    name = "Park test"
    used = np.flatnonzero(fit.problem.estimators["intensive"].used)
    weights = fit.problem.weights
    fitted = fit.surface("conditional").rows(fit.extended)
    fitted = fitted.without(np.isnan(fitted.values))
    mean = fitted.values[used]
    y = fit.problem.endog[used]
    if (mean <= 0).any():
        raise DataError(f"The {name} needs positive fitted amounts. Use a family with a log link.")
    if np.ptp(mean) <= 1e-12 * mean.max():
        raise DataError(f"The {name} needs fitted amounts that vary. Add regressors.")
    centre = np.average(np.log(mean), weights=weights[used])

    def data(at: Array) -> tuple[Array, Array]:
        squares = np.maximum((y - at) ** 2, 1e-24 * at**2)
        return squares, np.column_stack([np.ones(len(at)), np.log(at) - centre])

    optimum = Gamma().maximize(*data(mean), weights[used], None, 100)
    auxiliary = _Auxiliary(fitted, used, Gamma().index_terms, data, 1e-5 * mean)
    power = auxiliary.last_coefficient(optimum, weights, name)
    statistic = Statistic(
        ["power", *POWERS],
        lambda *_: [power],
        weights,
        combine=lambda means: means - np.array([0, *POWERS.values()]),
        title="Modified Park test: Var(y | y > 0) is proportional to mean ** power",
        notes=["Each family's row is the power less that family's own: 0, 1, 2 and 3."],
    )
    return _robust(fit, statistic)


def _squared_index(fit: TwoPartFit, part: Part) -> RowValues:
    estimator = fit.problem.estimators[part]
    surface = fit.surface()
    weights = fit.problem.weights
    name = f"link test of the {part} part"
    index = surface.indexes[part == "intensive"]
    linear = Surface([index], lambda etas: (etas[0], [np.ones(len(etas[0]))]), surface.frame)
    fitted = linear.rows(fit.extended)
    used = np.flatnonzero(estimator.used)
    if part == "extensive":
        used = used[np.abs(fitted.values[used]) < CERTAIN_INDEX]
    eta = fitted.values[used]
    x = estimator.equation.working.take(used)
    if np.ptp(eta) == 0 or x.width in dependent_columns(
        x.beside(Matrix.of((eta[:, None] - eta.mean()) ** 2))
    ):
        raise DataError(f"The {name} has nothing to test: the regressors span the squared index.")
    y = estimator.y[used]
    centre = eta.mean()

    def data(at: Array) -> tuple[Array, Array]:
        return y, np.vander(at - centre, 3, increasing=True)

    start = np.array([centre, 1.0, 0.0])
    optimum = estimator.family.maximize(*data(eta), weights[used], start, 100)
    return _Auxiliary(
        fitted, used, estimator.family.index_terms, data, 1e-5 * eta.std()
    ).last_coefficient(optimum, weights, name)


def link_test(fit: TwoPartFit, part: Part | None) -> Estimates:
    """Pregibon's test: refit a part on its own index and that index squared."""
    check_choice("part", part, (None, "extensive", "intensive"))
    parts: list[Part] = ["extensive", "intensive"] if part is None else [part]
    if "intensive" in parts and not fit.problem.families["intensive"].quasi:
        raise SpecificationError(
            f"The link test of part two is not available for family={fit.problem.family!r}. Give "
            "part='extensive', and check the mean with hosmer_lemeshow('mean')."
        )
    rows = [_squared_index(fit, name) for name in parts]
    title = "Pregibon link test: the coefficient of the squared index"
    return _robust(fit, Statistic(parts, lambda *_: rows, fit.problem.weights, title=title))


@dataclass(frozen=True, repr=False)
class CalibrationTest:
    """A Hosmer-Lemeshow test.

    Attributes
    ----------
    statistic, pvalue : float
    df : int
        The degrees of freedom of the chi-squared statistic, or the numerator's for F.
    distribution : str
        "chi2", or "F" with clustered standard errors.
    table : DataFrame
        For each group of predictions: rows, predicted, observed, their difference and its se.
    """

    title: str
    statistic: float
    df: int
    pvalue: float
    distribution: str
    table: pd.DataFrame

    def summary(self, *, tablefmt: str = "simple") -> Printed:
        """The groups and the test, in any format of tabulate."""
        result = f"{self.distribution}({self.df}) = {self.statistic:.3f}, p = {self.pvalue:.4f}."
        return report(self.table, self.title, [result], tablefmt)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str | None:
        return self.summary().html


def _quantile_groups(values: Array, weights: Array, count: int) -> Groups:
    """Groups of about equal weight by size of `values`. Ties stay together."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    cuts = values[order][np.searchsorted(shares, np.arange(1, count) / count - 1e-12)]
    inside = np.clip(values, values[weights > 0].min(), values[weights > 0].max())
    labels, codes = np.unique(np.searchsorted(cuts, inside), return_inverse=True)
    return Groups("group", codes, list(range(1, len(labels) + 1)))


def calibration(
    fit: TwoPartFit, which: Calibrated, count: int
) -> tuple[pd.DataFrame, Estimates, Array]:
    """Observed and predicted means in G quantile groups of the prediction.

    Returns their table, the G mean residuals with their covariance, and the standard errors, (G,),
    that those would have if the parameters were known.
    """
    check_choice("which", which, Calibrated)
    check_count("groups", count, 3, MOST_GROUPS)
    fitted = fit.surface(which).rows(fit.extended)
    # Rows that absorbed effects predict perfectly test nothing.
    certain = (fitted.values == 0) | ((fitted.values == 1) & (which == "prob"))
    weights = fit.problem.weights * ~(certain & (fit.problem.absorbed_count > 0))
    if np.isnan(fitted.values[weights > 0]).any():
        raise DataError("The absorbed effects leave some rows without a mean; see the summary.")
    observed = fit.problem.endog if which == "mean" else (fit.problem.endog > 0).astype(float)
    resid = RowValues(observed - fitted.values, fitted.scaled(-1.0).gradient)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        yield resid

    groups = _quantile_groups(fitted.values, weights, count)
    statistic = Statistic(["residual"], rows, weights, groups)
    residuals = _robust(fit, statistic)
    mass = statistic.mass
    frequencies = fit.problem.sample.frequencies
    counted = ((weights > 0) | ~certain) * (1.0 if frequencies is None else frequencies)
    table = pd.DataFrame(
        {
            "rows": np.bincount(groups.codes, counted).astype(int),
            "predicted": statistic.sums(fitted.values) / mass,
            "observed": statistic.sums(observed) / mass,
            "difference": residuals.params.to_numpy(),
            "se": residuals.bse.to_numpy(),
        },
        index=pd.Index(groups.labels, name="group"),
    )
    each = weights if frequencies is None else weights / frequencies
    return table, residuals, np.sqrt(statistic.sums(each * resid.values**2)) / mass


def hosmer_lemeshow(fit: TwoPartFit, which: Calibrated, count: int) -> CalibrationTest:
    """Test that the mean residual is zero in every quantile group of the predictions.

    For probabilities in independent, unweighted rows, the statistic is sum(n d² / (p (1 - p))) on G
    - 2 degrees of freedom, with n, p and d each group's size, mean prediction and mean residual.
    Otherwise it is the Wald statistic d' V^- d, with V^- a generalized inverse of d's covariance,
    in its F form under clustering.
    """
    table, residuals, naive = calibration(fit, which, count)
    name = "Hosmer-Lemeshow test of part one"
    if which == "mean":
        name = "Modified Hosmer-Lemeshow test of the mean"
    # A combination of residuals that the fit forces to zero has no variance, and tests nothing.
    values, vectors = np.linalg.eigh(residuals.cov_params().to_numpy() / np.outer(naive, naive))
    kept = values > 1e-3
    if len(table) < 3 or not kept.any():
        raise DataError(f"The {name} has too few distinct predictions to test. Add regressors.")
    test = CalibrationTest(name, np.nan, int(kept.sum()), np.nan, "chi2", table)
    if which == "prob" and residuals.df is None and not fit.problem.sample.weighted:
        variance = table.predicted * (1 - table.predicted) / table.rows
        test = replace(
            test, statistic=float((table.difference**2 / variance).sum()), df=len(table) - 2
        )
    else:
        rotated = vectors[:, kept].T @ (residuals.params.to_numpy() / naive)
        test = replace(test, statistic=float(rotated @ (rotated / values[kept])))
    if residuals.df is None:
        return replace(test, pvalue=float(stats.chi2.sf(test.statistic, test.df)))
    units = residuals.df[0]
    if units < len(table):
        raise DataError(
            f"The {name} needs more clusters than its {len(table)} groups. Lower groups=."
        )
    f = joint_test(test.statistic, test.df, units, use_f=True)
    return replace(test, statistic=f.statistic, pvalue=float(f.pvalue), distribution="F")
