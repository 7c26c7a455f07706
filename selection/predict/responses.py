"""Predictions as functions of the two indexes and the scalars, with their derivatives.

A person is selected if u + eta > 0, and passes the threshold c if y* = v + e > c. Φ2 is the
bivariate normal distribution function. `u` is (people,); `v` and `index` = v - c are (nodes,
people), with a node for each quadrature point of an unobserved price.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from selection.likelihood.normal import strip_derivatives
from selection.normal import bivariate, univariate
from selection.predict import amounts
from selection.prices.nodes import over_nodes
from twopart.base.effects.surface import Scale
from twopart.base.types import Array

Which = Literal["mean", "selection", "conditional", "unselected", "joint", "linear", "mills"]
OF_SELECTION = ("selection", "mills")  # the predictions that do not involve the outcome
Payoffs = tuple[float, ...] | None  # what each category counts for; None for a continuous outcome
# A probability or mean at each node, then its derivatives in u, v and rho if they are wanted.
Parts = list[Array]


def _marginal(index: Array, slopes: bool) -> Parts:
    """P(y* > c) = Φ(index)."""
    zero = np.zeros_like(index)
    return (
        [univariate.cdf(index), zero, univariate.pdf(index), zero]
        if slopes
        else [univariate.cdf(index)]
    )


def _joint(u: Array, index: Array, rho: float, slopes: bool) -> Parts:
    """P(selected, y* > c) = Φ2(u, index; rho)."""
    value = bivariate.cdf(u, index, rho)
    if not slopes:
        return [value]
    by_u, (by_v,), (by_rho,) = strip_derivatives(u, [index], rho, np.zeros_like(index))
    return [value, by_u, by_v, by_rho]


def _given(u: Array, index: Array, rho: float, exact: bool, slopes: bool) -> Parts:
    """P(y* > c | selected) = Φ2(u, index; rho) / Φ(u).

    Leaving sqrt(1 - rho²) out of the probability given eta (`exact=False`) amounts to giving y*
    the variance 1 + rho².
    """
    shrink = 1.0 if exact else 1 / math.sqrt(1 + rho * rho)
    k = index if exact else index * shrink
    r = rho * shrink
    log_share = univariate.log_cdf(u)
    value = bivariate.cdf(u, k, r) * univariate.exp(np.minimum(-log_share, 50))
    if (rare := log_share < math.log(bivariate.SMALL)).any():
        logs = bivariate.log_strip(u[rare], None, k[:, rare], r)
        value[:, rare] = np.exp(logs - log_share[rare])
    if not slopes:
        return [value]
    by_u, (by_k,), (by_r,) = strip_derivatives(u, [k], r, np.tile(-log_share, (len(k), 1)))
    by_rho = by_r if exact else shrink**3 * (by_r - rho * index * by_k)
    return [value, by_u - value * univariate.mills(u), by_k * shrink, by_rho]


@dataclass(frozen=True)
class Response:
    """One prediction. Its indexes are u if it needs it, v at each node, then the scalars.

    `kind` is one of `predict`'s, or "own": given each person's `side`, which is 1 with access,
    -1 without it, and 0 for someone who counts as zero. `mass` weighs the nodes, (people, nodes).
    With `log`, the model is for the log of what is predicted.
    """

    kind: str
    payoffs: Payoffs
    nodes: int = 1
    exact: bool = True
    log: bool = False

    @property
    def uses_selection(self) -> bool:
        return self.kind not in ("mean", "linear")

    @property
    def uses_outcome(self) -> bool:
        return self.kind not in OF_SELECTION

    @property
    def equations(self) -> list[str]:
        return ["selection"] * self.uses_selection + ["outcome"] * self.uses_outcome

    @property
    def is_probability(self) -> bool:
        if self.kind in (*OF_SELECTION, "linear"):
            return self.kind == "selection"
        return self.payoffs is not None and set(self.payoffs) <= {0, 1}

    @property
    def scale(self) -> Scale:
        """The scale on which an interval respects the prediction's range."""
        if self.is_probability:
            return "logit"
        return "log" if self.kind == "mills" or (self.log and self.kind != "linear") else "identity"

    def __call__(self, etas: list[Array], **extras: Array) -> tuple[Array, Parts]:
        return self.evaluate(etas, True, **extras)

    def evaluate(
        self, etas: list[Array], slopes: bool, mass: Array | None = None, side: Array | None = None
    ) -> tuple[Array, Parts]:
        """The prediction, and if `slopes` its derivative in each index."""
        if not self.uses_outcome:
            df = float(etas[1][0]) if len(etas) > 1 else None
            return amounts.of_selection(self.kind, etas[0], df, slopes)
        if self.kind == "unselected":
            side = np.full(len(etas[0]), -1.0)
        first = int(self.uses_selection)
        u = np.array(etas[0])
        v = np.array(etas[first : first + self.nodes])
        scalars = [float(eta[0]) for eta in etas[first + self.nodes :]]
        if self.kind == "linear":
            value = v
            by_u = v
            by_v = np.ones_like(v)
            by_scalars = [0 * v for _ in scalars]
        elif self.payoffs is None:
            value, by_u, by_v, by_scalars = self._continuous(u, v, scalars, side, slopes)
        else:
            value, by_u, by_v, by_scalars = self._discrete(u, v, scalars, side, slopes)

        def mixed(values: Array) -> Array:
            return over_nodes(values) if mass is None else np.einsum("kn,nk->n", values, mass)

        if not slopes:
            return mixed(value), []
        by_node = by_v if mass is None else by_v * mass.T
        return mixed(value), [*[mixed(by_u)] * first, *by_node, *map(mixed, by_scalars)]

    def _continuous(
        self, u: Array, v: Array, scalars: list[float], side: Array | None, slopes: bool
    ) -> amounts.AmountDerivatives:
        sign = np.ones(len(u)) if side is None else side
        if self.log:
            return amounts.exponential(self.kind, u, v, scalars, sign)
        return amounts.level(self.kind, u, v, scalars, sign, slopes)

    def _discrete(
        self, u: Array, v: Array, scalars: list[float], side: Array | None, slopes: bool
    ) -> tuple[Array, Array, Array, Parts]:
        """The expected payoff, a_0 + sum_j (a_j - a_(j-1)) P(y* > c_j), for the `payoffs` a."""
        assert self.payoffs is not None
        lowest = self.payoffs[0]
        *cuts, rho = [0.0, *scalars]
        totals = np.zeros((4 if slopes else 1, *v.shape))
        by_cuts = []
        if lowest and self.kind == "joint":
            totals[0] += lowest * univariate.cdf(u)
            totals[1:2] += lowest * univariate.pdf(u)
        elif lowest:
            totals[0] += lowest if side is None else lowest * np.abs(side)
        for cut, (below, above) in zip(cuts, itertools.pairwise(self.payoffs), strict=True):
            parts = self._passing(u, v - cut, rho, side, slopes) if above != below else []
            for total, part in zip(totals, parts, strict=False):
                total += (above - below) * part
            if slopes:
                by_cuts.append((below - above) * parts[2] if parts else np.zeros_like(v))
        value = np.clip(totals[0], min(0, *self.payoffs), max(0, *self.payoffs), out=totals[0])
        if not slopes:
            return value, value, value, []
        return value, totals[1], totals[2], [*by_cuts[1:], totals[3]]

    def _passing(
        self, u: Array, index: Array, rho: float, side: Array | None, slopes: bool
    ) -> Parts:
        if self.kind == "mean":
            return _marginal(index, slopes)
        if self.kind == "joint":
            return _joint(u, index, rho, slopes)
        if side is None:
            return _given(u, index, rho, self.exact, slopes)
        out = np.zeros((4 if slopes else 1, *index.shape))
        for sign in (1, -1):
            rows = np.flatnonzero(side == sign)
            parts = _given(sign * u[rows], index.take(rows, axis=1), sign * rho, self.exact, slopes)
            for whole, part, factor in zip(out, parts, (1, sign, 1, sign), strict=False):
                whole[:, rows] = part if factor == 1 else -part
        return list(out)
