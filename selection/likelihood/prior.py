"""Priors as the user states them, and as arrays in a likelihood's coordinates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from selection.data.layout import RHO, SIGMA, Layout
from selection.likelihood.blocks import Likelihood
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


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Prior distributions, independent across the two equations and the scalars.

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
    rho : (float, float)
        The mean and standard deviation of a normal truncated to (-1, 1). The default is almost
        uniform.
    sigma : (float, float), optional
        For `Heckman`, the median of a lognormal prior and the standard deviation of its log. The
        default is the outcome's standard deviation, and 3.
    cut_sd : float, optional
        Makes the thresholds ordered half-normals of this scale. By default they are flat.
    """

    scale: float = 10.0
    coefficients: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    rho: tuple[float, float] = (0.0, 10.0)
    sigma: tuple[float, float] | None = None
    cut_sd: float | None = None

    def __post_init__(self) -> None:
        for name, value in (("scale", self.scale), ("cut_sd", self.cut_sd)):
            if value is not None and not 0 < value < math.inf:
                raise SpecificationError(
                    f"Priors({name}=...) must be positive and finite, not {value!r}."
                )
        for name, pair in {**self.coefficients, "rho": self.rho}.items():
            _check_normal(name, pair)
        if self.sigma is not None:
            _check_normal("sigma", self.sigma)
            if self.sigma[0] <= 0:
                raise SpecificationError(
                    f"The prior median of sigma must be positive, not {self.sigma[0]}."
                )


@dataclass(frozen=True)
class Prior:
    """Normal in every parameter but sigma, which is lognormal, within the model's constraints.

    A flat direction has zero precision. For sigma, `mean` and `precision` refer to its log.
    """

    layout: Layout
    mean: Array
    precision: Array

    def _deviation(self, params: Array) -> Array:
        deviation = params - self.mean
        if self.layout.continuous:
            deviation[SIGMA] = math.log(params[SIGMA]) - self.mean[SIGMA]
        return deviation

    def log_density(self, params: Array) -> tuple[float, Array]:
        """The log density, up to a constant, and its gradient."""
        deviation = self._deviation(params)
        gradient = -(self.precision @ deviation)
        value = 0.5 * float(deviation @ gradient)
        if self.layout.continuous:
            value -= math.log(params[SIGMA])
            gradient[SIGMA] = (gradient[SIGMA] - 1) / params[SIGMA]
        return value, gradient

    def hessian(self, params: Array) -> Array:
        hessian = -self.precision
        if self.layout.continuous:
            precision = self.precision[SIGMA, SIGMA]
            hessian[SIGMA, SIGMA] = (precision * (self._deviation(params)[SIGMA] - 1) + 1) / params[
                SIGMA
            ] ** 2
        return hessian


def resolve(
    priors: Priors, likelihood: Likelihood, names: Sequence[str], basis: Array | None = None
) -> Prior:
    """The prior of a likelihood whose parameters, times `basis`, are called `names`."""
    layout = likelihood.layout
    known = list(names[: layout.k_coefficients])
    if unknown := [name for name in priors.coefficients if name not in known]:
        raise SpecificationError(
            f"Priors names {unknown}, but the model's coefficients are {known}."
        )
    if priors.sigma is not None and not layout.continuous:
        raise SpecificationError("Priors(sigma=...) is for Heckman: this model has no sigma.")
    if priors.cut_sd is not None and not layout.k_cuts:
        raise SpecificationError(
            "Priors(cut_sd=...) needs an outcome with three or more categories."
        )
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
    for name, (centre, sd) in priors.coefficients.items():
        # Integrate the coefficient out, so that the others keep their own joint prior.
        row = basis[known.index(name)]
        along = np.linalg.inv(basis)[:, known.index(name)]
        pull = precision @ along
        precision += np.outer(row, row) / sd**2 - np.outer(pull, pull) / (along @ pull)
        mean += along * (centre - row @ mean)
    mean[RHO] = priors.rho[0]
    precision[RHO, RHO] = priors.rho[1] ** -2.0
    return Prior(layout, mean, precision)
