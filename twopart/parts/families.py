"""Part two: the positive outcomes, as a function of their index.

A row's log-likelihood is precision * fit + a(precision) + b(y), where `fit` is minus half its
deviance. The coefficients maximise the sum of `fit` whatever the precision is.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy import optimize, special

from twopart.base.types import Array

_LOG_2PI = np.log(2 * np.pi)


def _log(y: Array) -> Array:
    """A log that is finite at zero, for terms that y multiplies."""
    return np.log(np.maximum(y, np.finfo(float).tiny))


class Family(ABC):
    """`power` is the exponent of the mean in the variance. `pilot` is fitted first, for a start."""

    description: str
    power: float = 0
    log_link = True
    pilot: FamilyName | None = None

    @abstractmethod
    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's fit, and its first and second derivatives in the index."""

    def linearized(self, y: Array, mean: Array | float) -> Array:
        """The outcome on the scale of the index, on which least squares gives a start."""
        return np.log((y + mean) / 2)

    def pearson(self, y: Array, eta: Array) -> Array:
        """Residuals whose variance is the dispersion."""
        mean = np.exp(eta)
        return (y - mean) / mean ** (self.power / 2)

    def information(self, eta: Array) -> Array:
        """Minus the expected second derivative of each row's fit."""
        return np.exp((2 - self.power) * eta) if self.log_link else np.ones(len(eta))

    def precision(self, misfit: float) -> float:
        """The maximum-likelihood precision, given the mean of -fit."""
        return 0.5 / misfit

    def normalizer(self, precision: float) -> tuple[float, float, float]:
        """a(precision) and its first two derivatives."""
        return 0.5 * (np.log(precision) - _LOG_2PI), 0.5 / precision, -0.5 / precision**2

    def carrier(self, y: Array) -> Array:
        """b(y), which puts the likelihood on the scale of y."""
        return np.zeros(len(y))


class LeastSquares(Family):
    description = "nonlinear least squares"
    pilot = "poisson"

    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta)
        resid = y - mean
        return -0.5 * resid * resid, resid * mean, (resid - mean) * mean


class Poisson(Family):
    description = "Poisson quasi-likelihood"
    power = 1

    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(eta)
        return y * (eta - _log(y)) + y - mean, y - mean, -mean

    def precision(self, misfit: float) -> float:
        return 1.0

    def normalizer(self, precision: float) -> tuple[float, float, float]:
        return 0.0, 0.0, -np.inf  # infinite curvature pins the precision

    def carrier(self, y: Array) -> Array:
        return y * _log(y) - y - special.gammaln(y + 1)


class Gamma(Family):
    description = "gamma quasi-likelihood"
    power = 2

    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        log_ratio = np.log(y) - eta
        ratio = np.exp(log_ratio)
        return log_ratio + 1 - ratio, ratio - 1, -ratio

    def precision(self, misfit: float) -> float:
        if misfit < 1e-8:  # the normal limit, where the equation below cancels to noise
            return 0.5 / misfit
        return optimize.brentq(
            lambda shape: np.log(shape) - special.digamma(shape) - misfit,
            0.4 / misfit,
            1.1 / misfit,
            xtol=1e-300,
            rtol=1e-15,
        )

    def normalizer(self, precision: float) -> tuple[float, float, float]:
        return (
            precision * (np.log(precision) - 1) - special.gammaln(precision),
            np.log(precision) - special.digamma(precision),
            1 / precision - float(special.polygamma(1, precision)),
        )

    def carrier(self, y: Array) -> Array:
        return -np.log(y)


class InverseGaussian(Family):
    description = "inverse Gaussian quasi-likelihood"
    power = 3
    pilot = "gamma"

    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        inverse = np.exp(-eta)
        ratio = y * inverse
        return -0.5 * (ratio - 1) ** 2 / y, (ratio - 1) * inverse, (1 - 2 * ratio) * inverse

    def carrier(self, y: Array) -> Array:
        return -1.5 * np.log(y)


class Tweedie(Family):
    """Any power up to 2, for outcomes with zeros. It has no likelihood, only a deviance."""

    description = "Tweedie quasi-likelihood"
    pilot = "poisson"

    def __init__(self, power: float) -> None:
        self.power = power

    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        low = 1 - self.power
        high = 2 - self.power
        tilted = y * np.exp(low * eta)
        expected = np.exp(high * eta)
        gap = eta - np.log(np.where(y > 0, y, 1.0))
        fit = y**high * gap * (special.exprel(low * gap) - special.exprel(high * gap))
        at_zero = -expected / high if high else -eta
        return np.where(y > 0, fit, at_zero), tilted - expected, low * tilted - high * expected


class Linear(Family):
    description = "least squares, linear mean"
    log_link = False

    def linearized(self, y: Array, mean: Array | float) -> Array:
        return y

    def pearson(self, y: Array, eta: Array) -> Array:
        return self.linearized(y, 0.0) - eta

    def pieces(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        resid = self.pearson(y, eta)
        return -0.5 * resid * resid, resid, np.full(len(y), -1.0)


class LogNormal(Linear):
    description = "least squares on log y"
    power = 2
    log_link = True

    def linearized(self, y: Array, mean: Array | float) -> Array:
        return np.log(y)

    def carrier(self, y: Array) -> Array:
        return -np.log(y)


FamilyName = Literal[
    "nls",
    "lognormal",
    "gamma",
    "poisson",
    "inverse_gaussian",
    "linear",
    "truncated_poisson",
    "truncated_negbin",
    "truncated_normal",
]
# Those that need only the mean to be right. The truncated ones are whole laws, in `sisters`.
FAMILIES: Mapping[FamilyName, Family] = {
    "nls": LeastSquares(),
    "lognormal": LogNormal(),
    "gamma": Gamma(),
    "poisson": Poisson(),
    "inverse_gaussian": InverseGaussian(),
    "linear": Linear(),
}


def family_of_power(power: float) -> Family:
    """The exponential mean with a variance of mean ** power, for outcomes that may be zero."""
    if power in (0, 1):
        return FAMILIES["poisson" if power else "nls"]
    return Tweedie(power)
