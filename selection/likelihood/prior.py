"""Priors as the user states them, and as arrays in a likelihood's coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from selection.data.parameters import DF, RHO, SIGMA, Layout
from selection.likelihood.sample import Likelihood
from twopart.base.exceptions import SpecificationError
from twopart.base.types import Array

_SIGMA_LOG_SD = 3.0


def _check_normal(name: str, pair: tuple[float, float]) -> None:
    try:
        mean, sd = pair
        valid = math.isfinite(mean) and 0 < sd < math.inf
    except (TypeError, ValueError):
        valid = False
    if not valid:
        raise SpecificationError(
            f"The prior for {name} must be a pair of finite numbers whose second, the standard "
            f"deviation, is positive. Got {pair!r}."
        )


def _checked_covariance(cov: pd.DataFrame | Mapping[str, Mapping[str, float]]) -> pd.DataFrame:
    try:
        table = pd.DataFrame(cov, dtype=float)
        table = table.loc[table.columns] if set(table.index) == set(table.columns) else table
        named = table.index.equals(table.columns) and all(isinstance(c, str) for c in table)
        if named and np.isfinite(table.to_numpy()).all() and np.allclose(table, table.T, atol=0):
            np.linalg.cholesky(table)
            return table
    except (TypeError, ValueError):
        pass
    raise SpecificationError(
        "Priors(cov=...) must be a symmetric, positive definite DataFrame with the coefficients' "
        "names on both axes, such as part of another fit's cov_params()."
    )


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Prior distributions, independent across the two equations unless `cov` joins them.

    Parameters
    ----------
    scale : float
        Each equation's coefficients are normal with mean 0 and covariance
        ``scale**2 * inv(X'X / n)``. That is the same weak prior whatever the units and origins of
        the regressors: a standardised regressor unrelated to the rest gets a standard deviation
        of `scale`. Heckman's outcome is first standardised too. With an offset, the mean is
        the coefficients that come nearest to cancelling it.
    coefficients : mapping of str to (float, float)
        The mean and standard deviation of an independent normal prior for any coefficient, in its
        own units and by its name in ``params``: ``{"outcome.price": (-0.4, 0.1)}``.
    mean : Series or dict, optional
    cov : DataFrame, optional
        A joint normal prior for any coefficients of either equation, by name. `cov` names them on
        both axes, and `mean` is 0 if it is omitted.
    rho : (float, float)
        The mean and standard deviation of a normal truncated to (-1, 1). The default is almost
        uniform.
    sigma : (float, float), optional
        For `Heckman`, the median of a lognormal prior and the standard deviation of its log. The
        default is the outcome's standard deviation, and 3.
    cut_sd : float, optional
        Makes the thresholds ordered half-normals of this scale. By default they are flat.
    df : (float, float)
        For ``errors="t"``, the median of a lognormal prior and the standard deviation of its log.
    group_sd : float
        The scale of the half-normal prior for the standard deviation of each ``(1 | group)``. In
        Heckman's outcome it is in standard deviations of the outcome.

    Examples
    --------
    >>> from selection import Priors
    >>> priors = Priors(coefficients={"outcome.price": (-0.4, 0.1)}, rho=(0, 0.5))
    >>> priors.marginals
    {'outcome.price': (-0.4, 0.1)}
    """

    scale: float = 10.0
    coefficients: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    rho: tuple[float, float] = (0.0, 10.0)
    sigma: tuple[float, float] | None = None
    cut_sd: float | None = None
    mean: Mapping[str, float] = field(default_factory=dict)
    cov: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    df: tuple[float, float] = (15.0, 1.0)
    group_sd: float = 1.0

    def __post_init__(self) -> None:
        scales = {"scale": self.scale, "cut_sd": self.cut_sd, "group_sd": self.group_sd}
        for name, value in scales.items():
            if value is not None and not 0 < value < math.inf:
                raise SpecificationError(
                    f"Priors({name}=...) must be positive and finite, not {value!r}."
                )
        for name, pair in {**self.coefficients, "rho": self.rho}.items():
            _check_normal(name, pair)
        for name, lognormal in (("sigma", self.sigma), ("df", self.df)):
            if lognormal is not None:
                _check_normal(name, lognormal)
                if lognormal[0] <= 0:
                    raise SpecificationError(
                        f"The prior median of {name} must be positive, not {lognormal[0]}."
                    )
        self._settle_joint()

    def _settle_joint(self) -> None:
        """Check `mean` and `cov`, and keep them as plain dicts."""
        cov = _checked_covariance(self.cov)
        mean = pd.Series(self.mean if len(self.mean) else dict.fromkeys(cov, 0.0), dtype=float)
        if set(mean.index) != set(cov) or not np.isfinite(mean).all():
            raise SpecificationError(
                "Priors(mean=...) must give a finite number by name for each coefficient of cov=, "
                f"which are {list(cov)}, and for no other."
            )
        if twice := [name for name in cov if name in self.coefficients]:
            raise SpecificationError(
                f"Priors has {twice} in both coefficients= and cov=. Keep one."
            )
        object.__setattr__(self, "mean", mean.to_dict())
        object.__setattr__(self, "cov", cov.to_dict())

    @property
    def marginals(self) -> dict[str, tuple[float, float]]:
        """The mean and standard deviation of each coefficient that has a prior of its own."""
        joint = {name: (self.mean[name], math.sqrt(row[name])) for name, row in self.cov.items()}
        return {**self.coefficients, **joint}


@dataclass(frozen=True)
class Prior:
    """Normal in every parameter but sigma and df, which are lognormal, within the constraints.

    A flat direction has zero precision. For sigma and df, `mean` and `precision` refer to the log.
    """

    layout: Layout
    mean: Array
    precision: Array

    @property
    def _lognormal(self) -> list[int]:
        return [SIGMA] * self.layout.continuous + [DF] * self.layout.student

    def _deviation(self, params: Array) -> Array:
        deviation = params - self.mean
        for j in self._lognormal:
            deviation[j] = math.log(params[j]) - self.mean[j]
        return deviation

    def log_density(self, params: Array) -> tuple[float, Array]:
        """The log density, up to a constant, and its gradient (k,).

        It is -d' precision d / 2 with d = params - mean. A lognormal parameter enters d in logs,
        and subtracts its log as the Jacobian.
        """
        deviation = self._deviation(params)
        gradient = -(self.precision @ deviation)
        value = 0.5 * float(deviation @ gradient)
        for j in self._lognormal:
            value -= math.log(params[j])
            gradient[j] = (gradient[j] - 1) / params[j]
        return value, gradient

    def hessian(self, params: Array) -> Array:
        hessian = -self.precision
        for j in self._lognormal:
            pull = self.precision[j, j] * (self._deviation(params)[j] - 1)
            hessian[j, j] = (pull + 1) / params[j] ** 2
        return hessian


def outcome_spread(likelihood: Likelihood) -> float:
    """The standard deviation of a continuous outcome, less any offset; otherwise 1."""
    if not likelihood.layout.continuous:
        return 1.0
    return float(likelihood.outcome.fixed.less_offset(likelihood.endog)[likelihood.selected].std())


def resolve(
    priors: Priors, likelihood: Likelihood, names: Sequence[str], basis: Array | None = None
) -> Prior:
    """The prior of a likelihood whose parameters, times `basis`, are called `names`."""
    layout = likelihood.layout
    known = list(names[: layout.k_coefficients])
    if unknown := [name for name in priors.marginals if name not in known]:
        raise SpecificationError(
            f"Priors names {unknown}, but the model's coefficients are {known}."
        )
    if priors.sigma is not None and not layout.continuous:
        raise SpecificationError("Priors(sigma=...) is for Heckman: this model has no sigma.")
    if priors.cut_sd is not None and not layout.k_cuts:
        raise SpecificationError(
            "Priors(cut_sd=...) needs an outcome with three or more categories."
        )
    if priors.df != Priors.df and not layout.student:
        raise SpecificationError("Priors(df=...) is for Heckman with errors='t'.")
    mean = np.zeros(layout.size)
    precision = np.zeros((layout.size, layout.size))
    gram = likelihood.selection.gram() / likelihood.nobs
    precision[layout.selection, layout.selection] = gram / priors.scale**2
    x = likelihood.outcome.mean().take(likelihood.selected)
    mean[layout.selection] = likelihood.selection.neutral()
    mean[layout.outcome] = x.neutral()
    gram = x.gram() / len(x)
    spread = 1.0
    if not layout.continuous:
        cuts = layout.scales
        np.fill_diagonal(precision[cuts, cuts], priors.cut_sd**-2.0 if priors.cut_sd else 0.0)
    else:
        y = likelihood.endog[likelihood.selected]
        mean[layout.outcome] += np.linalg.solve(gram, np.full(len(x), y.mean() / len(x)) @ x)
        spread = math.sqrt(np.mean((y - x.index(mean[layout.outcome])) ** 2))
        median, log_sd = priors.sigma or (spread, _SIGMA_LOG_SD)
        mean[SIGMA] = math.log(median)
        precision[SIGMA, SIGMA] = log_sd**-2.0
    precision[layout.outcome, layout.outcome] = gram / (priors.scale * spread) ** 2
    basis = np.eye(layout.size) if basis is None else basis
    for name, (centre, sd) in priors.marginals.items():
        # Integrate the coefficient out, so that the others keep their own joint prior.
        row = basis[known.index(name)]
        along = np.linalg.inv(basis)[:, known.index(name)]
        pull = precision @ along
        precision += np.outer(row, row) / sd**2 - np.outer(pull, pull) / (along @ pull)
        mean += along * (centre - row @ mean)
    if priors.cov:  # so far its coefficients are independent
        cov = pd.DataFrame(priors.cov).loc[list(priors.cov)].to_numpy()
        rows = basis[[known.index(name) for name in priors.cov]]
        precision += rows.T @ (np.linalg.inv(cov) - np.diag(1 / np.diag(cov))) @ rows
    if layout.student:
        mean[DF] = math.log(priors.df[0])
        precision[DF, DF] = priors.df[1] ** -2.0
    mean[RHO] = priors.rho[0]
    precision[RHO, RHO] = priors.rho[1] ** -2.0
    return Prior(layout, mean, precision)
