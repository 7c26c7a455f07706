"""The shocks u and v that multiply the entry and exit rates.

v is gamma with shape delta = 1 / sigma2_v and mean 1. Given v, u is gamma with scale
sigma2_u v^tau and mean c v^tau, where c = 1 / E[v^tau] gives it an overall mean of 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from twopart.base.types import Array

Heterogeneity = Literal["none", "entry", "exit", "independent", "correlated"]
NAMES = ("sigma2_u", "sigma2_v", "tau")
KINDS: dict[Heterogeneity, tuple[str, ...]] = {
    "none": (),
    "entry": ("sigma2_u",),
    "exit": ("sigma2_v",),
    "independent": ("sigma2_u", "sigma2_v"),
    "correlated": NAMES,
}
SMALLEST_VARIANCE = 1e-12  # below this, v is taken to be the constant 1


def stirling_error(x: float) -> tuple[float, float, float]:
    """Return log Gamma(x) less Stirling's formula, and its two derivatives."""
    if x < 30.0:
        return (
            math.lgamma(x) - (x - 0.5) * math.log(x) + x - 0.5 * math.log(2.0 * math.pi),
            float(special.digamma(x)) - math.log(x) + 0.5 / x,
            float(special.polygamma(1, x)) - 1.0 / x - 0.5 / x**2,
        )
    powers = np.arange(1.0, 10.0, 2.0)
    terms = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188]) * x**-powers
    return terms.sum(), -(terms @ powers) / x, terms @ (powers * (powers + 1.0)) / x**2


@dataclass(frozen=True)
class Shocks:
    """The three parameters of the shocks. Those that a kind of heterogeneity omits are zero."""

    sigma2_u: float = 0.0
    sigma2_v: float = 0.0
    tau: float = 0.0

    @classmethod
    def of(cls, kind: Heterogeneity, values: Array) -> Shocks:
        return cls(**dict(zip(KINDS[kind], values.tolist(), strict=True)))

    @property
    def valid(self) -> bool:
        """Whether the parameters describe a distribution."""
        finite = math.isfinite(self.sigma2_u + self.sigma2_v + self.tau)
        return finite and min(self.sigma2_u, self.sigma2_v) >= 0 and self.tau * self.sigma2_v > -1

    @property
    def exit_varies(self) -> bool:
        """Whether v is random."""
        return self.sigma2_v > SMALLEST_VARIANCE

    @property
    def delta(self) -> float:
        """The shape of v. The kernels take 0 for a constant."""
        return 1.0 / self.sigma2_v if self.exit_varies else 0.0

    def log_moment(self, power: float) -> float:
        """Return log E[v^power], without cancellation when sigma2_v is small.

        It is log Gamma(delta + power) - log Gamma(delta) - power log(delta).
        """
        if not self.exit_varies or power == 0.0:
            return 0.0
        delta = self.delta
        if delta + power <= 0.0:
            return math.inf
        return (
            (delta + power - 0.5) * math.log1p(power / delta)
            - power
            + (stirling_error(delta + power)[0] - stirling_error(delta)[0])
        )

    @property
    def log_scale(self) -> float:
        """log c."""
        return -self.log_moment(self.tau)

    @property
    def dispersion(self) -> float:
        """f = sigma2_u / c, one over the shape of u given v."""
        return self.sigma2_u * math.exp(min(-self.log_scale, 300.0))

    def log_scale_derivatives(self) -> tuple[Array, Array]:
        """Return the gradient and Hessian of log c in (sigma2_u, sigma2_v, tau)."""
        gradient = np.zeros(3)
        hessian = np.zeros((3, 3))
        tau = self.tau
        if not self.exit_varies:
            gradient[1] = 0.5 * tau * (1.0 - tau)
            return gradient, hessian
        delta = self.delta
        shape = delta + tau
        log_ratio = math.log1p(tau / delta)
        _, base1, base2 = stirling_error(delta)
        _, shifted1, shifted2 = stirling_error(shape)
        gap = tau / (delta * shape)
        d_delta = (tau / delta - log_ratio) - 0.5 * gap + (base1 - shifted1)
        dd_delta = gap * (0.5 / delta + 0.5 / shape - tau / delta) + (base2 - shifted2)
        gradient[1:] = -(delta**2) * d_delta, 0.5 / shape - log_ratio - shifted1
        hessian[1, 1] = delta**4 * dd_delta + 2.0 * delta**3 * d_delta
        hessian[1, 2] = hessian[2, 1] = -(delta**2) * (gap - 0.5 / shape**2 - shifted2)
        hessian[2, 2] = -1.0 / shape - 0.5 / shape**2 - shifted2
        return gradient, hessian

    @property
    def variance_u(self) -> float:
        """Var(u) = (1 + f) c² E[v^(2 tau)] - 1; infinite unless delta + 2 tau > 0."""
        log_ratio = self.log_moment(2.0 * self.tau) + 2.0 * self.log_scale
        if log_ratio > 700.0:
            return math.inf
        return math.expm1(math.log1p(self.dispersion) + log_ratio)

    @property
    def covariance(self) -> float:
        """Cov(u, v)."""
        return self.tau * self.sigma2_v

    @property
    def correlation(self) -> float:
        """Corr(u, v); zero when either shock is constant."""
        product = self.variance_u * self.sigma2_v
        return self.covariance / math.sqrt(product) if product > 0.0 else 0.0
