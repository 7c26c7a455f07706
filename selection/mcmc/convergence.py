"""Convergence diagnostics of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

Each function takes the draws of one parameter as a (chains, draws) array.
"""

import math

import numpy as np
from scipy import fft, special, stats

from twopart.base.types import Array


def _split(draws: Array) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Array) -> Array:
    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _scale_reduction(draws: Array) -> float:
    """sqrt((N - 1) / N + variance of the chains' means / mean of their variances), N draws each."""
    length = draws.shape[1]
    within = draws.var(axis=1, ddof=1).mean()
    between = draws.mean(axis=1).var(ddof=1)
    return math.sqrt((length - 1) / length + between / within) if within > 0 else math.inf


def _effective_size(draws: Array) -> float:
    """The number of draws over 1 + 2 (sum of the autocorrelations).

    The sum is cut off by Geyer's (1992) initial monotone sequence.
    """
    length = draws.shape[1]
    if draws.max() == draws.min():
        return float(draws.size)
    padded = fft.next_fast_len(2 * length)
    spectrum = fft.rfft(draws - draws.mean(axis=1, keepdims=True), padded)
    covariance = fft.irfft(np.abs(spectrum) ** 2, padded)[:, :length].mean(axis=0) / length
    within = covariance[0] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[0] + draws.mean(axis=1).var(ddof=1))
    correlation[0] = 1
    count = max((length - 1) // 2, 1)
    pairs = correlation[: 2 * count].reshape(count, 2).sum(axis=1)
    stop = int(np.argmax(pairs <= 0)) if (pairs <= 0).any() else count - 1
    last = correlation[2 * stop] if pairs[stop] >= 0 else max(correlation[2 * stop], 0)
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + last
    return float(draws.size / max(time, 1 / math.log10(draws.size)))


def rhat(draws: Array) -> float:
    """Rank-normalised split R-hat: the worse of those for location and for scale."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return max(_scale_reduction(_normal_scores(x)) for x in (halves, folded))


def ess_bulk(draws: Array) -> float:
    """Effective sample size of the ranks."""
    return _effective_size(_normal_scores(_split(draws)))


def ess_tail(draws: Array) -> float:
    """The smaller of the effective sample sizes of the 5% and 95% quantiles."""
    limits = np.quantile(draws, [0.05, 0.95])
    return min(_effective_size(_split(draws <= limit).astype(float)) for limit in limits)


def mcse(draws: Array) -> float:
    """Monte Carlo standard error of the posterior mean: sd / sqrt(effective sample size)."""
    return float(draws.std(ddof=1) / math.sqrt(_effective_size(_split(draws))))
