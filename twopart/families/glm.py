"""Generalized linear models, fitted by quasi-likelihood (McCullagh and Nelder 1989).

The mean is m = exp(index), unless the family is linear, and the variance is the dispersion times
m ** power. A row's term is minus half its deviance. The coefficients maximize the sum of the terms
whatever the dispersion is, and are consistent if only the mean is right. Every array is (n,).
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import optimize, special

from twopart.base.estimation.family import Family
from twopart.base.estimation.likelihood import Terms
from twopart.base.numerics.threads import by_row
from twopart.base.types import Array

_LOG_2PI = np.log(2 * np.pi)


def _log(y: Array) -> Array:
    """A log that is finite at zero, for terms that y multiplies."""
    return np.log(np.maximum(y, np.finfo(float).tiny))


class GLM(Family):
    """A quasi-likelihood. `is_consistent` if it estimates the exponential mean of y itself."""

    quasi = True
    is_concave = True
    limit = "zero"
    power: float = 0
    is_consistent = True

    @abstractmethod
    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        """Minus half of each row's deviance, and its first and second derivatives in the index."""

    def terms(self, y: Array, *indexes: Array) -> Terms:
        return Terms.of_one_index(*self.index_terms(y, indexes[0]))

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        """A second index is the log of a smearing factor."""
        mean = np.exp(sum(indexes[1:], indexes[0]))
        return mean, [mean] * len(indexes)

    def variance(self, indexes: Sequence[Array]) -> Array:
        return self.mean(indexes)[0] ** self.power

    def pearson(self, y: Array, indexes: Sequence[Array]) -> Array:
        mean = np.exp(indexes[0])
        return (y - mean) / mean ** (self.power / 2)

    def information(self, index: Array) -> Array:
        return np.exp((2 - self.power) * index)

    def precision(self, mean_term: float) -> float | None:
        return 0.5 / max(-mean_term, 1e-150)

    def normalizer(self, precision: float) -> tuple[float, float, float]:
        return 0.5 * (np.log(precision) - _LOG_2PI), 0.5 / precision, -0.5 / precision**2

    def search_weights(self, y: Array, weights: Array) -> Array:
        """The weights over the dispersion of a model with a constant alone."""
        mean = np.average(y, weights=weights)
        constant = np.broadcast_to(np.log(mean) if self.log_link else mean, len(y))
        score, curvature = by_row(self.index_terms, y, constant)[1:]
        dispersion = (weights @ score**2) / -(weights @ curvature)
        return weights / dispersion if dispersion > 0 else weights

    def distance_from_limit(self, y: Array, indexes: Sequence[Array]) -> Array | None:
        """For a zero, its mean over the mean amount, to the power that its deviance has."""
        if y.all():
            return None
        log_ratio = np.minimum(indexes[0] - np.log(y[y > 0].mean()), 0)
        return np.where(y > 0, 1.0, np.exp(log_ratio * max(2 - self.power, 1)))


class Poisson(GLM):
    """Variance m. A row's term is y log(m / y) + y - m, and its score y - m."""

    name = "poisson"
    description = "Poisson quasi-likelihood"
    measure = "quasi"
    power = 1

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(index)
        return y * (index - _log(y)) + y - mean, y - mean, -mean

    def precision(self, mean_term: float) -> None:
        return None

    def carrier(self, y: Array) -> Array:
        return y * _log(y) - y - special.gammaln(y + 1)


class LeastSquares(GLM):
    """Constant variance. A row's term is -(y - m)² / 2, and its score (y - m) m."""

    name = "nls"
    description = "nonlinear least squares"
    is_concave = False

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        mean = np.exp(index)
        resid = y - mean
        return -0.5 * resid * resid, resid * mean, (resid - mean) * mean

    def starting_family(self) -> Family:
        return Poisson()


class Gamma(GLM):
    """Variance m². A row's term is log(y / m) + 1 - y / m, and its score y / m - 1."""

    name = "gamma"
    description = "gamma quasi-likelihood"
    power = 2

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        log_ratio = np.log(y) - index
        ratio = np.exp(log_ratio)
        return log_ratio + 1 - ratio, ratio - 1, -ratio

    def precision(self, mean_term: float) -> float | None:
        """The shape k, which solves log k - digamma(k) = -mean_term."""
        if -mean_term < 1e-8:  # the normal limit, where that equation cancels to noise
            return super().precision(mean_term)
        return optimize.brentq(
            lambda shape: np.log(shape) - special.digamma(shape) + mean_term,
            -0.4 / mean_term,
            -1.1 / mean_term,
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


class InverseGaussian(GLM):
    """Variance m³. A row's term is -(y / m - 1)² / (2 y), and its score (y - m) / m²."""

    name = "inverse_gaussian"
    description = "inverse Gaussian quasi-likelihood"
    is_concave = False
    power = 3

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        inverse = np.exp(-index)
        ratio = y * inverse
        return -0.5 * (ratio - 1) ** 2 / y, (ratio - 1) * inverse, (1 - 2 * ratio) * inverse

    def starting_family(self) -> Family:
        return Gamma()

    def carrier(self, y: Array) -> Array:
        return -1.5 * np.log(y)

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        return rng.wald(np.exp(indexes[0]), 1 / dispersion)


class Tweedie(GLM):
    """Any power from 0 to 2, for outcomes with zeros. It has a deviance, but no likelihood.

    The score is (y - m) m ** (1 - power). The power 1 has Poisson's likelihood.
    """

    def __init__(self, power: float) -> None:
        self.power = power
        self.is_concave = power >= 1
        self._special = {0.0: LeastSquares(), 1.0: Poisson()}.get(power)

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        if self._special is not None:
            return self._special.index_terms(y, index)
        low = 1 - self.power
        high = 2 - self.power
        tilted = y * np.exp(low * index)
        expected = np.exp(high * index)
        gap = index - np.log(np.where(y > 0, y, 1.0))
        value = y**high * gap * (special.exprel(low * gap) - special.exprel(high * gap))
        at_zero = -expected / high if high else -index
        return np.where(y > 0, value, at_zero), tilted - expected, low * tilted - high * expected

    def starting_family(self) -> Family | None:
        return None if self.power == 1 else Poisson()

    def precision(self, mean_term: float) -> None:
        return None

    def carrier(self, y: Array) -> Array | float:
        return Poisson().carrier(y) if self.power == 1 else 0.0

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        """A Poisson number of gamma amounts; or one gamma amount, at a power that has no zeros."""
        power = self.power
        if not 1 <= power < 2:
            return super().draw(indexes, rng, dispersion)
        mean = np.exp(indexes[0])
        events = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        if power == 1:
            return dispersion * events
        scale = dispersion * (power - 1) * mean ** (power - 1)
        return rng.gamma(events * (2 - power) / (power - 1), scale)


class LogNormal(GLM):
    """Least squares on log y. A smearing factor returns its predictions to levels."""

    name = "lognormal"
    description = "least squares on log y"
    power = 2
    is_consistent = False

    def starting_index(self, y: Array, mean: Array | float) -> Array:
        return np.log(y)

    def pearson(self, y: Array, indexes: Sequence[Array]) -> Array:
        return self.starting_index(y, 0.0) - indexes[0]

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        resid = self.pearson(y, [index])
        return -0.5 * resid * resid, resid, np.full(len(y), -1.0)

    def carrier(self, y: Array) -> Array:
        return -np.log(y)


class Linear(GLM):
    """The mean is the index itself. A row's term is -(y - m)² / 2, and its score y - m."""

    name = "linear"
    description = "least squares, linear mean"
    log_link = False
    is_consistent = False

    def index_terms(self, y: Array, index: Array) -> tuple[Array, Array, Array]:
        resid = y - index
        return -0.5 * resid * resid, resid, np.full(len(y), -1.0)

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        return indexes[0], [np.ones(len(indexes[0]))]

    def pearson(self, y: Array, indexes: Sequence[Array]) -> Array:
        return y - indexes[0]

    def information(self, index: Array) -> Array:
        return np.ones(len(index))
