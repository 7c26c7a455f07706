"""The probability of an event as a function of its index, and the likelihood of binary data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

import numpy as np
from scipy import special

from twopart.base.types import Array

_LOG_ROOT_2PI = 0.5 * np.log(2 * np.pi)


class Link(ABC):
    """A distribution function F, with P(y = 1) = F(eta). All arrays are (n,).

    A row's log-likelihood is y log F + (1 - y) log(1 - F), where y is `positive`.
    """

    @abstractmethod
    def curve(self, eta: Array) -> tuple[Array, Array]:
        """F and its density."""

    @abstractmethod
    def index_terms(self, positive: Array, eta: Array) -> tuple[Array, Array, Array]:
        """Each row's log-likelihood, and its first and second derivatives in the index."""


class Logit(Link):
    """F = 1 / (1 + exp(-eta)). The score is y - F, and its derivative -F (1 - F)."""

    def curve(self, eta: Array) -> tuple[Array, Array]:
        odds_against = np.exp(np.minimum(-eta, 700.0))
        cdf = 1 / (1 + odds_against)
        return cdf, cdf * odds_against * cdf

    def index_terms(self, positive: Array, eta: Array) -> tuple[Array, Array, Array]:
        sign = 2.0 * positive - 1
        z = sign * eta
        small = np.exp(-np.abs(z))
        large = 1 / (1 + small)
        miss = np.where(z > 0, small * large, large)
        return np.minimum(z, 0) - np.log1p(small), sign * miss, -small * large * large


class Probit(Link):
    """F = Phi(eta). The score is q m, and its derivative -m (m + q eta).

    Here q = 2y - 1, and m = phi(q eta) / Phi(q eta) is the inverse Mills ratio.
    """

    def curve(self, eta: Array) -> tuple[Array, Array]:
        return special.ndtr(eta), np.exp(-0.5 * eta * eta - _LOG_ROOT_2PI)

    def index_terms(self, positive: Array, eta: Array) -> tuple[Array, Array, Array]:
        sign = 2.0 * positive - 1
        z = sign * eta
        loglike = special.log_ndtr(z)
        mills = np.exp(-0.5 * z * z - _LOG_ROOT_2PI - loglike)
        return loglike, sign * mills, -mills * (mills + z)


class CLogLog(Link):
    """F = 1 - exp(-r), with r = exp(eta).

    If y = 1 the score is h = r exp(-r) / F, with derivative h (1 - r - h). If y = 0 both are -r.
    """

    def curve(self, eta: Array) -> tuple[Array, Array]:
        rate = np.exp(np.minimum(eta, 700.0))
        return -np.expm1(-rate), rate * np.exp(-rate)

    def index_terms(self, positive: Array, eta: Array) -> tuple[Array, Array, Array]:
        rate = np.exp(np.clip(eta, -700.0, 700.0))
        cdf = -np.expm1(-rate)
        hazard = rate * np.exp(-rate) / cdf
        return (
            np.where(positive, np.log(cdf), -rate),
            np.where(positive, hazard, -rate),
            np.where(positive, hazard * (1 - rate - hazard), -rate),
        )


LinkName = Literal["logit", "probit", "cloglog"]
LINKS: Mapping[str, Link] = {"logit": Logit(), "probit": Probit(), "cloglog": CLogLog()}
