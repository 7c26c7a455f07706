"""The Gibbs sampler of Jacobi and Sovinsky (2016, online appendix A1 and A3).

A person is selected if u + eta > 0, and has the latent outcome y* = v + sigma e, where u = h'g, v =
x'b, and eta and e are standard normal with correlation rho. s is sqrt(1 - rho²). The designs `h`
and `x` are stored transposed, as (columns, people).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from scipy import linalg

from selection.data.parameters import BUT_RHO, RHO, SIGMA
from selection.mcmc.metropolis import AcceptanceRates, Chain
from selection.mcmc.transport import Map
from selection.normal import univariate
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array

_DF = 10.0  # of the tailored Student-t proposals (Chib and Greenberg, 1998)


PriceUpdate = Literal["posterior", "prior"]


def _by_column(matrix: Matrix) -> Array:
    return np.array(matrix.dense().T, order="C")


def _offset(matrix: Matrix) -> Array | float:
    return 0.0 if matrix.offset is None else matrix.offset


class _Gibbs:
    """The chain's state. Names ending in 0 are of unselected people; the rest of selected ones."""

    def __init__(self, transport: Map, rng: np.random.Generator) -> None:
        likelihood = transport.target.likelihood
        prior = transport.target.prior
        assert prior is not None
        outer, z = transport.dispersed(rng)
        start = transport.draw_of(transport.frame(outer).place(z), outer)
        self.transport = transport
        self.layout = likelihood.layout
        self.prior = replace(prior, precision=prior.precision.copy())
        self.params = params = start[: self.layout.size]
        self.deviations = start[self.layout.size :]
        self.rng = rng
        self.tally = AcceptanceRates()
        members = likelihood.members
        self.h0 = _by_column(likelihood.selection.take(~likelihood.selected))
        self.h = _by_column(likelihood.selection.take(members))
        self.y = likelihood.endog[members]
        self.category = likelihood.category[members]
        self.design = likelihood.outcome.take(members)
        self.x = _by_column(self.design.mean())
        self.u0_offset = _offset(likelihood.selection.take(~likelihood.selected))
        self.u_offset = _offset(likelihood.selection.take(members))
        self.v_offset = _offset(self.design.fixed)
        self.hh0 = self.h0 @ self.h0.T
        self.hh = self.h @ self.h.T
        self.xx = self.x @ self.x.T
        self.u0 = params[self.layout.selection] @ self.h0 + self.u0_offset
        self.u = params[self.layout.selection] @ self.h + self.u_offset
        self.v = params[self.layout.outcome] @ self.x + self.v_offset
        self.eta = self._truncated(-self.u, np.inf)
        self.eta0 = self._truncated(-np.inf, -self.u0)
        self.latent = self.y.astype(float)
        if not self.layout.continuous:
            self.draw_use()

    @property
    def rho(self) -> float:
        return float(self.params[RHO])

    @property
    def s(self) -> float:
        return math.sqrt((1 - self.rho) * (1 + self.rho))

    @property
    def sigma(self) -> float:
        return self.layout.sigma(self.params)

    def _truncated(self, lower: Array | float, upper: Array | float) -> Array:
        lower, upper = np.broadcast_arrays(lower, upper)
        return univariate.truncated(lower, upper, np.maximum(self.rng.random(len(lower)), 1e-17))

    def _limits(self, params: Array, mean: Array) -> tuple[Array, Array]:
        """Each person's two thresholds, standardised given eta: (threshold - mean) / s."""
        limits = self.layout.limits(params)
        return (limits[self.category] - mean) / self.s, (limits[self.category + 1] - mean) / self.s

    def draw_prices(self, given_outcome: bool) -> None:
        """Draw each person's price node by its weight, times P(category | eta) if `given_outcome`.

        In that case y* is integrated out, and must be drawn next.
        """
        design = self.design
        beta = self.params[self.layout.outcome]
        mass = design.weights
        if given_outcome:
            mean = design.index(beta, design.fixed.index(beta)) + self.rho * self.eta
            logs = univariate.log_interval(*self._limits(self.params, mean))
            mass = mass * univariate.exp(logs - logs.max(axis=0))
        cumulative = mass.cumsum(axis=0)
        node = (cumulative[:-1] < self.rng.random(len(self.y)) * cumulative[-1]).sum(axis=0)
        self.x[design.columns] = design.values[:, node, np.arange(len(node))]
        self.xx[:, design.columns] = cross = self.x @ self.x[design.columns].T
        self.xx[design.columns] = cross.T
        self.v = beta @ self.x + self.v_offset

    def draw_access(self) -> None:
        """Draw eta: N(rho e, s²) above -u for the selected, and N(0, 1) below -u for the rest."""
        self.eta0 = self._truncated(-np.inf, -self.u0)
        mean = self.rho * (self.latent - self.v) / self.sigma
        self.eta = mean + self.s * self._truncated((-self.u - mean) / self.s, np.inf)

    def draw_use(self) -> None:
        """Draw y* from N(v + rho eta, s²), truncated to the person's category."""
        mean = self.v + self.rho * self.eta
        self.latent = mean + self.s * self._truncated(*self._limits(self.params, mean))

    def _regression(self, part: slice, gram: Array, moment: Array) -> Array:
        """Draw the coefficients `part` from N(A⁻¹ (moment + P m), A⁻¹), where A = gram + P.

        m and P are their prior mean and precision, given the other parameters.
        """
        precision = self.prior.precision[part, part]
        root = np.linalg.cholesky(precision + gram)
        others = self.params - self.prior.mean
        others[part] = 0
        moment = moment + precision @ self.prior.mean[part] - self.prior.precision[part] @ others
        half = linalg.solve_triangular(root, moment, lower=True, check_finite=False)
        half += self.rng.standard_normal(len(half))
        self.params[part] = linalg.solve_triangular(root.T, half, check_finite=False)
        return self.params[part]

    def draw_coefficients(self) -> None:
        """Draw g and then b, each by a normal regression given the other equation's error."""
        rho = self.rho
        variance = self.s**2
        sigma = self.sigma
        access = self.u + self.eta
        response = access - self.u_offset - rho * (self.latent - self.v) / sigma
        gamma = self._regression(
            self.layout.selection,
            self.hh0 + self.hh / variance,
            self.h0 @ (self.u0 - self.u0_offset + self.eta0) + self.h @ response / variance,
        )
        self.u0 = gamma @ self.h0 + self.u0_offset
        self.u = gamma @ self.h + self.u_offset
        self.eta = access - self.u
        response = self.latent - self.v_offset - rho * sigma * self.eta
        variance = variance * sigma**2
        beta = self._regression(
            self.layout.outcome, self.xx / variance, self.x @ response / variance
        )
        self.v = beta @ self.x + self.v_offset

    def _tailored(
        self,
        move: str,
        part: slice,
        log_likelihood: Callable[[Array], float],
        mode: Array,
        information: Array,
    ) -> None:
        """A Metropolis-Hastings step whose proposal is Student-t at the conditional mode."""
        root = np.linalg.cholesky(information)

        def log_weight(params: Array) -> float:
            if not self.layout.admits(params):
                return -math.inf
            distance = (params[part] - mode) @ root
            proposal = -(_DF + len(mode)) / 2 * math.log1p(distance @ distance / _DF)
            return log_likelihood(params) + self.prior.log_density(params)[0] - proposal

        noise = self.rng.standard_normal(len(mode)) / math.sqrt(self.rng.chisquare(_DF) / _DF)
        trial = self.params.copy()
        trial[part] = mode + np.linalg.solve(root.T, noise)
        if self.tally.accepts(move, log_weight(trial) - log_weight(self.params), self.rng):
            self.params = trial

    def draw_rho_and_sigma(self) -> None:
        """Metropolis-Hastings steps on the bivariate normal likelihood of eta and y* - v."""
        error = self.latent - self.v
        size = len(self.v)
        aa = self.eta @ self.eta
        ae = self.eta @ error
        ee = error @ error

        def log_likelihood(params: Array) -> float:
            rho = params[RHO]
            sigma = self.layout.sigma(params)
            variance = (1 - rho) * (1 + rho)
            square = aa - 2 * rho * ae / sigma + ee / sigma**2
            return -size * math.log(sigma**2 * variance) / 2 - square / (2 * variance)

        squares = aa + ee / self.sigma**2
        cross = ae / self.sigma
        roots = np.clip(
            np.roots([size, -cross, squares - size, -cross]).real, -1 + 1e-12, 1 - 1e-12
        )
        mode = max(roots, key=lambda r: log_likelihood(np.append(self.params[BUT_RHO], r)))
        information = (3 * size * mode**2 - 2 * cross * mode + squares - size) / (1 - mode**2) ** 2
        if self.transport.proposals[0].deviation:  # or else rho is held
            self._tailored(
                "rho",
                slice(RHO, None),
                log_likelihood,
                np.array([mode]),
                np.array([[max(information, 1)]]),
            )
        if self.layout.continuous:
            cross = self.rho * ae / self.s**2
            squares = ee / self.s**2
            mode = (math.sqrt(cross**2 + 4 * size * squares) - cross) / (2 * size)
            information = (size + squares / mode**2) / mode**2
            self._tailored(
                "sigma",
                slice(SIGMA, RHO),
                log_likelihood,
                np.array([mode]),
                np.array([[information]]),
            )

    def draw_thresholds(self) -> None:
        """A Metropolis-Hastings step on the likelihood of the categories given eta.

        y* is integrated out, and must be drawn before anything conditions on it.
        """
        mean = self.v + self.rho * self.eta
        part = self.layout.scales

        def log_likelihood(params: Array) -> float:
            return float(univariate.log_interval(*self._limits(params, mean)).sum())

        mode = self.params.copy()
        for _ in range(100):
            gradient, information = self._threshold_derivatives(mode, mean)
            step = np.zeros(len(mode))
            step[part] = np.linalg.solve(information, gradient)
            if not np.isfinite(step).all():
                return
            while not self.layout.admits(mode + step):
                step /= 2
            mode += step
            if not gradient @ step[part] > 1e-8:
                break
        self._tailored("thresholds", part, log_likelihood, mode[part], information)

    def _threshold_derivatives(self, params: Array, mean: Array) -> tuple[Array, Array]:
        """The gradient and information of sum log(Φ(upper) - Φ(lower)) in the free thresholds."""
        lower, upper = self._limits(params, mean)
        log = univariate.log_interval(lower, upper)
        below, above = (univariate.exp(univariate.log_pdf(x) - log) for x in (lower, upper))
        lower = np.maximum(lower, -1e10)
        upper = np.minimum(upper, 1e10)

        def by_category(values: Array) -> Array:
            return np.bincount(self.category, values, self.layout.categories)

        gradient = by_category(above)[1:-1] - by_category(below)[2:]
        diagonal = (
            by_category(above * (above + upper))[1:-1] + by_category(below * (below - lower))[2:]
        )
        shared = np.diag(by_category(above * below)[2:-1], 1)
        return gradient / self.s, (np.diag(diagonal) - shared - shared.T) / self.s**2

    def draw_deviations(self) -> None:
        """A Metropolis-Hastings step for the standard deviation of each grouping's G effects a.

        The proposed variance is a'a / chi²(G - 1), the posterior under a flat prior on the standard
        deviation. The acceptance ratio is that of the half-normal prior.
        """
        transport = self.transport
        for j, (positions, scale) in enumerate(
            zip(transport.effects, transport.scales, strict=True)
        ):
            effects = self.params[positions]
            variance = effects @ effects / self.rng.chisquare(len(effects) - 1)
            ratio = (self.deviations[j] ** 2 - variance) / (2 * scale**2)
            if self.tally.accepts("sd", ratio, self.rng):
                self.deviations[j] = math.sqrt(variance)
            self.prior.precision[positions, positions] = self.deviations[j] ** -2.0

    def sweep(self, price_update: PriceUpdate) -> None:
        priced = self.design.nodes > 1
        if priced and price_update == "prior":
            self.draw_prices(given_outcome=False)
        self.draw_access()
        if self.layout.k_cuts:
            self.draw_thresholds()
        if priced and price_update == "posterior":
            self.draw_prices(given_outcome=True)
        if not self.layout.continuous:
            self.draw_use()
        self.draw_deviations()
        self.draw_coefficients()
        self.draw_rho_and_sigma()


def run(
    transport: Map,
    price_update: PriceUpdate,
    draws: int,
    burn: int,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Chain:
    """One chain. The transport map supplies the posterior and a start, and nothing else."""
    chain = _Gibbs(transport, rng)
    out = np.empty((draws, len(chain.params) + len(chain.deviations)))
    for i in range(-burn, draws):
        if i == 0:
            chain.tally = AcceptanceRates()
        chain.sweep(price_update)
        if i >= 0:
            out[i] = np.append(chain.params, chain.deviations)
        tick()
    return Chain(out, chain.tally.rates())
