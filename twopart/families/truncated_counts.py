"""Counts that are truncated at zero: Poisson, negative binomial and logarithmic.

Before truncation the mean is mu = exp(eta), the variance mu + alpha mu², and the chance of a zero
exp(-t), where t = log(1 + alpha mu) / alpha. Both ends of alpha's range are ordinary points of the
search: it runs in (eta, alpha) from zero, and in (eta + log alpha, 1 / alpha) towards infinity.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from twopart.base.estimation.family import Coordinates, Family, least_squares
from twopart.base.estimation.likelihood import IndexLikelihood, Terms, with_scalar
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum, maximize
from twopart.base.types import Array

AT_INFINITY = -1.0  # an infinite alpha, where only a finite number will do
_SMALL = 0.02  # below this a series replaces a formula that would cancel
_ORDER = 10  # the terms of those series
_TURN = 4.0  # the alpha at which the search changes its coordinates


def _truncation(t: Array) -> tuple[Array, Array, Array]:
    """log(exp(t) - 1) and its two derivatives. The first of those is 1 / P(y > 0)."""
    positive = -np.expm1(-t)
    inverse = 1 / positive
    return t + np.log(positive), inverse, -np.exp(-t) * inverse * inverse


def _near_zero(x: Array, exact: Sequence[Array], series: Sequence[float]) -> Sequence[Array]:
    """A function and its derivatives, which come from its power series where `x` is small."""
    small = np.flatnonzero(x < _SMALL)
    for order, values in enumerate(exact if len(small) else ()):
        values[small] = polyval(x[small], polyder(series, order))
    return exact


def _log_ratio(u: Array) -> Sequence[Array]:
    """log(1 + u) / u and its two derivatives."""
    safe = np.maximum(u, _SMALL)
    shrink = 1 / (1 + safe)
    value = np.log1p(safe) / safe
    slope = (shrink - value) / safe
    series = [(-1) ** k / (k + 1) for k in range(_ORDER)]
    return _near_zero(u, [value, slope, -(shrink * shrink + 2 * slope) / safe], series)


def _log_growth(t: Array) -> Sequence[Array]:
    """log((exp(t) - 1) / t) and its two derivatives."""
    safe = np.maximum(t, _SMALL)
    value, slope, curvature = _truncation(safe)
    series = [0, 1 / 2, 1 / 24, 0, -1 / 2880, 0, 1 / 181440]
    return _near_zero(t, [value - np.log(safe), slope - 1 / safe, curvature + 1 / safe**2], series)


def _by_count(function: Callable[[Array], Sequence[Array]], y: Array) -> Sequence[Array]:
    """Costly functions of the count alone, from a table where the counts repeat."""
    top = y.max(initial=1)
    if top > len(y):
        return function(y)
    places = y.astype(np.intp) - 1
    return [values[places] for values in function(np.arange(1, top + 1))]


def _rising(y: Array, r: float) -> list[Array]:
    """The log of (r + 1) (r + 2) ... (r + y - 1) / y!, and its two derivatives in r."""
    return [
        special.gammaln(y + r) - special.gammaln(1 + r) - special.gammaln(y + 1),
        special.digamma(y + r) - special.digamma(1 + r),
        special.zeta(2, y + r) - special.zeta(2, 1 + r),
    ]


def _spreading(y: Array, alpha: float) -> list[Array]:
    """The log of (1 + alpha) ... (1 + (y - 1) alpha) / y!, and its two derivatives in alpha."""
    out = np.empty((3, len(y)))
    small = alpha * y < _SMALL
    if small.any():
        series = _log_series(y[small])
        out[:, small] = [polyval(alpha, polyder(series, order)) for order in range(3)]
    if not small.all():
        r = 1 / alpha
        steps = y[~small] - 1
        value, slope, curvature = _rising(y[~small], r)
        out[0, ~small] = value - steps * np.log(r)
        out[1, ~small] = r * (steps - r * slope)
        out[2, ~small] = -r * r * (steps - 2 * r * slope - r * r * curvature)
    return list(out)


def _log_series(y: Array) -> Array:
    """`_spreading` in powers of alpha, by Faulhaber's sums of j**k over j < y."""
    bernoulli = special.bernoulli(_ORDER)
    series = [-special.gammaln(y + 1)]
    for k in range(1, _ORDER):
        powers = [math.comb(k + 1, j) * bernoulli[k + 1 - j] for j in range(1, k + 2)]
        series.append((-1) ** (k + 1) / k * polyval(y, [0, *powers]) / (k + 1))
    return np.array(series)


def _poisson_terms(y: Array, eta: Array) -> tuple[Array, Array, Array]:
    mu = np.exp(eta)
    value, inverse, curvature = _truncation(mu)
    (factorial,) = _by_count(lambda counts: [special.gammaln(counts + 1)], y)
    return y * eta - value - factorial, y - mu * inverse, -mu * (inverse + mu * curvature)


def _towards_zero(y: Array, eta: Array, alpha: Array) -> Terms:
    """The negative binomial in eta and alpha, which is Poisson at alpha = 0."""
    mu = np.exp(eta)
    u = alpha * mu
    ratio, ratio1, ratio2 = _log_ratio(u)
    value, inverse, curvature = _truncation(mu * ratio)
    of_count, of_count1, of_count2 = _by_count(
        lambda counts: _spreading(counts, alpha[0] if len(y) else 0.0), y
    )
    shrink = 1 / (1 + u)
    t_eta = mu * shrink
    t_alpha = mu * mu * ratio1
    return Terms(
        of_count + y * (eta - u * ratio) - value,
        [y * shrink - inverse * t_eta, of_count1 - y * t_eta - inverse * t_alpha],
        {
            (0, 0): -shrink * (y * u * shrink + inverse * t_eta) - curvature * t_eta * t_eta,
            (0, 1): t_eta * (inverse * t_eta - y * shrink - curvature * t_alpha),
            (1, 1): of_count2
            + y * t_eta**2
            - curvature * t_alpha**2
            - inverse * mu * mu * mu * ratio2,
        },
    )


def _towards_infinity(y: Array, xi: Array, r: Array) -> Terms:
    """The same in xi = eta + log alpha and r = 1 / alpha, which is logarithmic at r = 0."""
    theta = special.expit(xi)
    rest = special.expit(-xi)
    soft = np.logaddexp(0, xi)
    growth, growth1, growth2 = _log_growth(r * soft)
    of_count, of_count1, of_count2 = _by_count(lambda counts: _rising(counts, r[0]), y)
    pull = 1 / soft + r * growth1
    return Terms(
        of_count + y * (xi - soft) - np.log(soft) - growth,
        [y * rest - theta * pull, of_count1 - soft * growth1],
        {
            (0, 0): theta * (theta * (1 / soft**2 - r * r * growth2) - rest * (y + pull)),
            (0, 1): -theta * (growth1 + r * soft * growth2),
            (1, 1): of_count2 - soft * soft * growth2,
        },
    )


def _after_first_event(mu: Array, alpha: Array, rng: np.random.Generator) -> Array:
    """Positive counts, exactly: the time of the first event, and then the events after it."""
    hazard = -np.log1p(rng.random(len(mu)) * np.expm1(-mu * _log_ratio(alpha * mu)[0]))
    spent = hazard * special.exprel(alpha * hazard)
    frailty = rng.gamma(1 / alpha + 1, alpha) if alpha.any() else 1.0
    return 1.0 + rng.poisson(np.maximum(mu - spent, 0) * frailty / (1 + alpha * spent))


class TruncatedCount(Family):
    """A count of 1 or more. Its index runs to minus infinity where every count is 1."""

    measure = "probability"
    limit_event = "that a positive {} is exactly 1"

    @property
    def takes_effects(self) -> bool:
        return False  # a level whose counts are all 1 would need an effect of minus infinity

    def distance_from_limit(self, y: Array, indexes: Sequence[Array]) -> Array:
        return np.where(y == 1, self.mean(indexes)[0] - 1, 1.0)


class TruncatedPoisson(TruncatedCount):
    """P(y) = mu**y / (y! (exp(mu) - 1)), with mu = exp(index)."""

    name = "truncated_poisson"
    description = "a Poisson count truncated at zero"

    def terms(self, y: Array, *indexes: Array) -> Terms:
        return Terms.of_one_index(*_poisson_terms(y, indexes[0]))

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        mu = np.exp(np.maximum(indexes[0], -200))
        _, inverse, curvature = _truncation(mu)
        return mu * inverse, [mu * (inverse + mu * curvature)]

    def variance(self, indexes: Sequence[Array]) -> Array:
        return self.mean(indexes)[1][0]

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        return _after_first_event(np.exp(indexes[0]), np.zeros(len(indexes[0])), rng)


class TruncatedNegbin(TruncatedCount):
    """The negative binomial with variance mu + alpha mu², given that it is positive.

    Where alpha is infinite, the index is logit(theta) of the logarithmic series.
    """

    name = "truncated_negbin"
    description = "a negative binomial count truncated at zero"
    scalars = ("alpha",)

    def admits(self, scalars: Array) -> Array:
        return scalars >= 0

    def at_infinity(self) -> Family:
        return Logarithmic()

    def boundary_notes(self, scalars: Array) -> list[str]:
        if scalars[0] != 0:
            return []
        return [
            "alpha is on its bound, 0: the positive counts are no more dispersed than a "
            "truncated Poisson, which is what part two reports. The errors take the bound as "
            "given. family='truncated_poisson' is the same fit."
        ]

    def terms(self, y: Array, *indexes: Array) -> Terms:
        if not _at_limit(indexes):
            return _towards_zero(y, *indexes)
        zeros = np.zeros(len(y))
        value, first, second = _towards_infinity(y, indexes[0], zeros)
        return Terms(value, [first[0], zeros], {(0, 0): second[0, 0]})

    def maximize(
        self, y: Array, x: Matrix | Array, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        x = Matrix.of(x)
        constant = _constant(x, weights)
        if start is None:
            start = np.append(TruncatedPoisson().maximize(y, x, weights, None, 25).params, 0.5)
        near = with_scalar(_towards_zero, y, x, weights)
        if constant is None:  # no intercept can follow alpha out
            return _maximize_bounded(near, start, maxiter, np.inf)
        steps = 0
        if start[-1] < _TURN:
            optimum = _maximize_bounded(near, start, maxiter, _TURN)
            if optimum.params[-1] < _TURN:
                return optimum
            start = optimum.params
            steps = optimum.iterations
        far = with_scalar(_towards_infinity, y, x, weights)
        optimum = _maximize_bounded(far, _inverted(start, constant), maxiter - steps, 1.0)
        params = _inverted(optimum.params, constant)
        if params[-1] == 1:  # from a start that was far too large
            steps += optimum.iterations
            optimum = _maximize_bounded(near, params, maxiter - steps, np.inf)
            params = optimum.params
        return replace(optimum, params=params, iterations=optimum.iterations + steps)

    def coordinates(self, x: Matrix, weights: Array, near: Array) -> Coordinates:
        constant = _constant(x, weights)
        if near[-1] < _TURN or constant is None:
            return super().coordinates(x, weights, near)
        return Coordinates(_towards_infinity, partial(_inverted, constant=constant))

    def mean(self, indexes: Sequence[Array]) -> tuple[Array, list[Array]]:
        mu = np.exp(np.maximum(indexes[0], -200))
        if _at_limit(indexes):
            mean = mu / np.log1p(mu)
            return mean, [mean * (1 - mean / (1 + mu)), np.zeros(len(mean))]
        u = indexes[1] * mu
        ratio, ratio1, _ = _log_ratio(u)
        _, inverse, curvature = _truncation(mu * ratio)
        pull = mu * mu * curvature
        return mu * inverse, [mu * inverse + pull / (1 + u), pull * mu * ratio1]

    def variance(self, indexes: Sequence[Array]) -> Array:
        odds = np.exp(indexes[0]) * (1.0 if _at_limit(indexes) else indexes[1])
        return self.mean(indexes)[1][0] * (1 + odds)

    def draw(
        self, indexes: Sequence[Array], rng: np.random.Generator, dispersion: float = 1.0
    ) -> Array:
        if _at_limit(indexes):
            return rng.logseries(special.expit(indexes[0])).astype(float)
        return _after_first_event(np.exp(indexes[0]), indexes[1], rng)


class Logarithmic(TruncatedNegbin):
    """The logarithmic series: the truncated negative binomial with alpha held at infinity."""

    def maximize(
        self, y: Array, x: Matrix | Array, weights: Array, start: Array | None, maxiter: int
    ) -> Optimum:
        x = Matrix.of(x)
        slopes = least_squares(np.log(y), x, weights) if start is None else start[:-1]
        likelihood = with_scalar(_towards_infinity, y, x, weights)
        optimum = _maximize_bounded(likelihood, np.append(slopes, 0.0), maxiter, 0.0)
        return replace(optimum, params=np.append(optimum.params[:-1], np.inf))

    def boundary_notes(self, scalars: Array) -> list[str]:
        return [
            "alpha is on its bound, infinity: the positive counts are more dispersed than any "
            "truncated negative binomial. Part two is its limit, the logarithmic series with "
            "logit(theta) = x'b, whose intercept is the count's plus log(alpha). Slopes, "
            "predictions and effects are finite, and their errors take the bound as given."
        ]


def _constant(x: Matrix, weights: Array) -> Array | None:
    """The coefficients whose index is 1 in every row, if there are any."""
    coefficients = least_squares(np.ones(len(x)), x.linear, weights)
    return coefficients if np.abs(x.linear @ coefficients - 1).max() <= 1e-7 else None


def _at_limit(indexes: Sequence[Array]) -> bool:
    return len(indexes[1]) > 0 and indexes[1][0] in (np.inf, AT_INFINITY)


def _maximize_bounded(
    likelihood: IndexLikelihood, start: Array, maxiter: int, most: float
) -> Optimum:
    """A search in which the last parameter stays between 0 and `most`."""
    free = np.full(len(start) - 1, np.inf)
    lower = np.append(-free, 0.0)
    return maximize(likelihood, start, maxiter=maxiter, lower=lower, upper=np.append(free, most))


def _inverted(params: Array, constant: Array) -> Array:
    """From either coordinates to the other. At the limit the coefficients are those of xi."""
    if params[-1] in (0, np.inf):
        return np.append(params[:-1], 0.0 if params[-1] else np.inf)
    return np.append(params[:-1] + constant * np.log(params[-1]), 1 / params[-1])
