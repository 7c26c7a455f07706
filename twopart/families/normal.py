"""A normal outcome that is censored at zero (Tobit) or truncated there (Cragg).

With mean e and scale sigma, each likelihood is concave in a = e tau and tau = sigma ** -k, where k
is 1 for Tobit and 2 for Cragg. The search runs in those, and the chain rule gives the rest.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from twopart.base.estimation.family import Family, least_squares
from twopart.base.estimation.likelihood import IndexLikelihood, Terms, with_scalar
from twopart.base.exceptions import DataError
from twopart.base.numerics.links import LINKS
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array

Builder = Callable[[Array, Matrix, Array], IndexLikelihood]
_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)
_TAIL = -4.0  # below this the moments come from a continued fraction, since their formulas cancel


class NoMaximumError(DataError):
    """Cragg's likelihood rises without end in sigma. `supremum` is the limit of part two's."""

    supremum = np.nan


class Moments(NamedTuple):
    """Of W, which is normal with mean z and variance 1, given that it is positive."""

    mean: Array
    square: Array
    variance: Array
    covariance: Array  # of W and W²
    square_variance: Array


def moments(z: Array) -> Moments:
    """Each is (n,). E[W] = z + phi(z) / Phi(z), and E[W^k] = z E[W^(k-1)] + (k - 1) E[W^(k-2)]."""
    mean = z + np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(z, 30) / np.sqrt(2))
    square = 1 + z * mean
    variance = 1 - (mean - z) * mean
    covariance = mean + z * variance
    result = Moments(mean, square, variance, covariance, 2 * square + z * covariance)
    if len(tail := np.flatnonzero(z < _TAIL)):
        depth = -z[tail]
        ratios = [np.zeros(len(tail))]  # of each raw moment to the one before
        for k in range(50, 0, -1):
            ratios = [k / (ratios[0] + depth), *ratios[:3]]
        m1, m2, m3, m4 = np.cumprod(ratios, axis=0)
        values = (m1, m2, m2 - m1 * m1, m3 - m1 * m2, m4 - m2 * m2)
        for whole, part in zip(result, values, strict=True):
            whole[tail] = part
    return result


def positive_share(indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
    """P(y > 0), and its derivatives in e and sigma."""
    z = indexes[0] / indexes[1]
    cdf, density = LINKS["probit"].curve(z)
    slope = density / indexes[1]
    return cdf, [slope, -z * slope]


class Positives(Protocol):
    """The positive rows, as outcomes, a design and weights. `some` are at hand, if not all."""

    @property
    def some(self) -> tuple[Array, Matrix, Array]: ...

    def total(self, task: Callable[[Array, Matrix, Array], float]) -> float: ...

    def maximize(self, build: Builder, start: Array, maxiter: int) -> Optimum: ...


class _InMemory:
    def __init__(self, y: Array, x: Matrix, weights: Array) -> None:
        self.some = y, x, weights

    def total(self, task: Callable[[Array, Matrix, Array], float]) -> float:
        return task(*self.some)

    def maximize(self, build: Builder, start: Array, maxiter: int) -> Optimum:
        return build(*self.some).maximize(start, maxiter)


class _Normal(Family):
    scalars = ("sigma",)
    log_link = False
    exponent: int

    @property
    def takes_effects(self) -> bool:
        return False  # with few rows in each level, sigma would be biased down without a warning

    @abstractmethod
    def concave(self, y: Array, a: Array, tau: Array) -> Terms:
        """The terms in the coordinates of the search."""

    def terms(self, y: Array, *indexes: Array) -> Terms:
        e, sigma = indexes
        tau = sigma**-self.exponent
        a = e * tau
        value, (in_a, in_tau), second = self.concave(y, a, tau)
        rate = -self.exponent / sigma  # of both a and tau, in sigma
        along = a * in_a + tau * in_tau
        across = a * second[0, 0] + tau * second[0, 1]
        curvature = a * across + tau * (a * second[0, 1] + tau * second[1, 1])
        return Terms(
            value,
            [tau * in_a, rate * along],
            {
                (0, 0): tau * tau * second[0, 0],
                (0, 1): rate * tau * (across + in_a),
                (1, 1): rate * (rate * (curvature + along) - along / sigma),
            },
        )

    def _with_offset(self, data: Array, a: Array, tau: Array) -> Terms:
        """`data` holds the outcome and the offset, whose coefficient in a is tau."""
        y, offset = data.T
        value, (in_a, in_tau), second = self.concave(y, a + tau * offset, tau)
        across = second[0, 1] + offset * second[0, 0]
        curvature = second[1, 1] + offset * (second[0, 1] + across)
        return Terms(
            value, [in_a, in_tau + offset * in_a], {**second, (0, 1): across, (1, 1): curvature}
        )

    def _likelihood(self, y: Array, x: Matrix, weights: Array) -> IndexLikelihood:
        if x.offset is None:
            return with_scalar(self.concave, y, x, weights)
        return with_scalar(self._with_offset, np.column_stack([y, x.offset]), x.linear, weights)

    def _guess(self, rows: IndexLikelihood) -> Array:
        """Least squares."""
        x = rows.indexes.matrices[0]
        y = rows.outcome if rows.outcome.ndim == 1 else rows.outcome[:, 0] - rows.outcome[:, 1]
        slopes = least_squares(y, x, rows.weights)
        sigma = np.sqrt(np.average((y - x @ slopes) ** 2, weights=rows.weights))
        return self._inward(np.append(slopes, sigma or 1.0))

    def _inward(self, params: Array) -> Array:
        return np.append(params[:-1], 1.0) / params[-1] ** self.exponent

    def _outward(self, optimum: Optimum) -> Optimum:
        tau = optimum.params[-1]
        return replace(
            optimum, params=np.append(optimum.params[:-1] / tau, tau ** (-1 / self.exponent))
        )


class CensoredNormal(_Normal):
    """Tobit: a zero has the probability Phi(-e / sigma), and any other y the normal density."""

    description = "a normal outcome censored at zero"
    exponent = 1

    def concave(self, y: Array, a: Array, tau: Array) -> Terms:
        resid = tau * y - a
        value = np.log(tau) - 0.5 * resid * resid - _LOG_ROOT_2PI
        inverse = (y > 0) / tau
        first = [resid, inverse - resid * y]
        curvature = np.full(len(y), -1.0)
        zeros = np.flatnonzero(y == 0)
        value[zeros], resid[zeros], curvature[zeros] = LINKS["probit"].index_terms(
            np.zeros(1, bool), a[zeros]
        )
        return Terms(
            value, first, {(0, 0): curvature, (0, 1): y, (1, 1): -y * y - inverse * inverse}
        )

    def maximize(
        self, y: Array, x: Matrix | Array, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        start = None if start is None else self._inward(start)
        return self._outward(
            self._likelihood(y, Matrix.of(x), weights).maximize(start, maxiter, self._guess)
        )

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        """E[y] = Phi(z) e + sigma phi(z), with z = e / sigma."""
        share, density = LINKS["probit"].curve(indexes[0] / indexes[1])
        return share * indexes[0] + indexes[1] * density, [share, density]

    def variance(self, indexes: Sequence[Array]) -> Array:
        mean, (share, _) = self.mean(indexes)
        return indexes[0] * mean + indexes[1] ** 2 * share - mean**2

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        return np.maximum(rng.normal(indexes[0], indexes[1]), 0.0)

    def distance_from_limit(self, y: Array, indexes: Sequence[Array]) -> Array:
        return np.where(y > 0, 1.0, np.exp(-0.5 * np.minimum(indexes[0] / indexes[1], 0) ** 2))


class TruncatedNormal(_Normal):
    """Cragg: the density of y > 0 is phi((y - e) / sigma) / (sigma Phi(e / sigma))."""

    name = "truncated_normal"
    description = "a normal amount truncated at zero (Cragg)"
    exponent = 2

    def concave(self, y: Array, a: Array, tau: Array) -> Terms:
        variance = 1 / tau
        sigma = np.sqrt(variance)
        z = a * sigma
        w = y / sigma
        truncated = moments(z)
        value = -0.5 * (w - z) ** 2 - special.log_ndtr(z) - _LOG_ROOT_2PI
        tail = np.flatnonzero(z < _TAIL)
        value[tail] = (w * (z - 0.5 * w))[tail] + np.log((truncated.mean - z)[tail])
        return Terms(
            value - np.log(sigma),
            [sigma * (w - truncated.mean), 0.5 * variance * (truncated.square - w * w)],
            {
                (0, 0): -variance * truncated.variance,
                (0, 1): 0.5 * variance * sigma * truncated.covariance,
                (1, 1): -0.25 * variance * variance * truncated.square_variance,
            },
        )

    def maximize(
        self, y: Array, x: Matrix | Array, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        return self.search(_InMemory(y, Matrix.of(x), weights), start, maxiter)

    def search(self, rows: Positives, start: Array | None, maxiter: int) -> Optimum:
        """`maximize`, for rows that need not be in memory."""
        first = self._guess(self._likelihood(*rows.some)) if start is None else self._inward(start)
        if (limit := _exponential_limit(rows)) is not None:
            first = _above(limit, lambda trial: rows.total(partial(self._value, trial)), first)
        return self._outward(rows.maximize(self._likelihood, first, maxiter))

    def _value(self, point: Array, y: Array, x: Matrix, weights: Array) -> float:
        return self._likelihood(y, x, weights)(point)[0]

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        z = indexes[0] / indexes[1]
        truncated = moments(z)
        return indexes[1] * truncated.mean, [
            truncated.variance,
            truncated.mean - z * truncated.variance,
        ]

    def variance(self, indexes: Sequence[Array]) -> Array:
        return indexes[1] ** 2 * moments(indexes[0] / indexes[1]).variance

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        z = indexes[0] / indexes[1]
        below = special.ndtri_exp(special.log_ndtr(z) - rng.standard_exponential(len(z)))
        return np.maximum(indexes[1] * (z - below), np.finfo(float).tiny)


def _exponential(y: Array, a: Array) -> tuple[Array, Array, Array]:
    """The truncated normal at tau = 0, where the rate is -a."""
    return np.log(-a) + a * y, y + 1 / a, -1 / (a * a)


def _at_limit(y: Array, x: Matrix, weights: Array) -> IndexLikelihood:
    return IndexLikelihood.of(_exponential, y, x.linear, weights)


def _limit_score(params: Array, y: Array, x: Matrix, weights: Array) -> float:
    mean = -1 / (x.linear @ params)
    score = mean * mean - 0.5 * y * y + (0 if x.offset is None else x.offset * (y - mean))
    return float(weights @ score)


def _exponential_limit(rows: Positives) -> Optimum | None:
    """The best fit with sigma infinite, if any. By concavity its score in tau settles the rest."""
    y, x, weights = rows.some
    start = least_squares(np.full(len(y), -1 / np.average(y, weights=weights)), x.linear, weights)
    limit = rows.maximize(_at_limit, start, 100)
    if not limit.converged:
        return None
    if rows.total(partial(_limit_score, limit.params)) <= 0:
        raise _no_maximum(limit)
    return limit


def _above(limit: Optimum, value: Callable[[Array], float], first: Array) -> Array:
    """A start that beats the limit, so that no search from it can stall against tau = 0."""
    for trial in (first, *(np.append(limit.params, first[-1] / 4**j) for j in range(25))):
        if value(trial) > limit.value:
            return trial
    raise _no_maximum(limit)


def _no_maximum(limit: Optimum) -> NoMaximumError:
    error = NoMaximumError(
        "Cragg's truncated normal has no maximum on these data. The positive amounts are more "
        "dispersed than an exponential, so the likelihood of part two rises with sigma for ever, "
        f"towards {limit.value:,.2f}, and the coefficients run off with it. Use family='gamma' or "
        "'lognormal'."
    )
    error.supremum = limit.value
    return error
