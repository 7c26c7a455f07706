"""Covariances of the parameters, and each unit's influence on them.

With n rows and k parameters, H (k, k) is the Hessian and s_g (k,) the sum of the scores in unit g,
a row or a cluster. The sandwich is B (sum_g c_g s_g s_g') B', with bread B = (-H)^-1 and
small-sample factors c_g. In a stratified design, s_g is centred within its stratum.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.exceptions import InferenceWarning, warn
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.linalg import gram, inverse, pseudo_inverse, unit_scale
from twopart.base.numerics.memory import check_dense
from twopart.base.types import Array
from twopart.base.vcov.options import SANDWICHES, CovSpec, Partition

JACKKNIFE_CLUSTERS = 500  # above this the jackknife and the sandwich hardly differ
_JACKKNIFE_CELLS = 3e7  # the most numbers that the clusters' Hessians may hold


Without = Callable[[Array], Array]


class Nuisance(Protocol):
    """How absorbed effects, projected out of the equations, add to an estimate's variance."""

    @property
    def plain(self) -> int:
        """How many parameters precede them."""

    @property
    def nested(self) -> bool:
        """Whether their influence sums to zero in each of the fit's clusters."""

    def reduced(self, gradient: RowMatrix) -> RowMatrix:
        """The gradient in the rows of the equations' basis, with those parameters following."""

    def totals(self, gradient: RowMatrix | None, codes: Array, count: int, weights: Array) -> Array:
        """Each group's weighted gradient in those parameters."""

    def influence(self, totals: Array) -> RowMatrix:
        """Each row's influence, through them, on the estimates with these `totals`."""

    def hidden(self, totals: Array, clusters: Groups) -> tuple[Array, Array]:
        """The variance that they give those estimates, and the part that cancels in `clusters`."""


@dataclass(frozen=True)
class ScoreEquations:
    """The estimating equations of a fit, at its estimate.

    Attributes
    ----------
    scores
        Each row's weighted contribution, (n, k).
    hessian
        The derivative of their sum, (k, k). It need not be symmetric.
    weights
        The sampling weights that are in `scores`, (n,).
    basis
        If the equations are written in working coordinates, the derivative of the parameters with
        respect to those. A parameter that is held on a bound has a row of zeros.
    hessian_by
        (codes, count) -> the Hessian of each group, (count, k, k). It enables the jackknife.
    information
        Gives the inverse of the "nonrobust" covariance, where that is not -hessian.
    auxiliary
        How many trailing coordinates are estimated after the likelihood, such as a smearing factor.
    nuisance
        The absorbed effects, if the equations have them projected out.
    leave_out
        (codes, count, sums by group -> sums without each) -> the jackknife's steps, where they are
        not one Newton step of all the equations.
    meat
        The sum of the outer products of the rows' scores, if `scores` only have the right sums.
    level_scores
        Gives, for each absorbed factor, the sum of each level's scores and its variance.
    """

    scores: RowMatrix
    hessian: Array
    weights: Array
    basis: Array | None = None
    hessian_by: Callable[[Array, int], Array] | None = None
    information: Callable[[], Array] | None = None
    auxiliary: int = 0
    nuisance: Nuisance | None = None
    leave_out: Callable[[Array, int, Without], Array] | None = None
    meat: Array | None = None
    level_scores: Callable[[], list[tuple[Array, Array]]] | None = None

    def holding(self, at_bound: Array) -> ScoreEquations:
        """The same equations, whose basis gains a row of zeros for each parameter `at_bound`."""
        if not at_bound.any():
            return self
        assert self.basis is not None
        held = np.flatnonzero(at_bound)
        return replace(self, basis=np.insert(self.basis, held - np.arange(len(held)), 0.0, axis=0))


def left_out(spec: CovSpec | None) -> list[Groups]:
    """The clusterings for whose jackknife the equations must be laid out."""
    if spec is None or spec.cov_type not in ("cluster", "jackknife") or spec.jackknife is False:
        return []
    few = [c for c in spec.clusters if spec.jackknife or len(c) <= JACKKNIFE_CLUSTERS]
    return spec.clusters if few else []


def one_step(hessian: Array, hessians: Array, scores: Array) -> Array:
    """Newton steps (-H_g)^-1 s_g, (G, k), from `hessians` (G, k, k) and `scores` (G, k).

    The full-sample `hessian` sets the scale. A direction in which H_g is singular (a left-out
    market's own dummy) gets no step.
    """
    scale = unit_scale(hessian)
    symmetric = np.where(hessian.T != 0, hessian, 0.0)  # without the one-sided auxiliary blocks
    values, vectors = np.linalg.eigh(-symmetric / np.outer(scale, scale))
    root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-14)) / scale[:, None]
    system = root.T @ -hessians @ root
    transposed = system.transpose(0, 2, 1)
    damped = system @ transposed + 1e-11 * np.eye(len(scale))
    return (transposed @ np.linalg.solve(damped, (scores @ root)[:, :, None]))[:, :, 0] @ root.T


def combine(partitions: Sequence[Partition], deviations: Sequence[Array]) -> Array:
    """The sum of sign * D'D over the partitions: V_1 + V_2 - V_12 under two-way clustering."""
    cov = sum(p.sign * gram(d) for p, d in zip(partitions, deviations, strict=True))
    return np.asarray(cov)


def repaired(cov: Array) -> Array:
    """A two-way covariance with no negative variance (Cameron, Gelbach and Miller 2011).

    If any variance is negative, the rescaled matrix's negative eigenvalues are set to zero.
    """
    if not (np.diag(cov) < 0).any():
        return cov
    warn(
        "Two-way clustering gave a negative variance, so the negative eigenvalues of the "
        "covariance were set to zero. Compare with one-way clustering on the coarser column.",
        InferenceWarning,
    )
    scale = np.outer(unit_scale(cov), unit_scale(cov))
    values, vectors = np.linalg.eigh(cov / scale)
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale


def rebased(cov: Array, leading: Array) -> Array:
    """`cov` with its leading block replaced, and the regression of the rest on it kept.

    That is V + A (leading - V_11) A', with A = [I; V_21 V_11^-1].
    """
    k = len(leading)
    slopes = np.vstack([np.eye(k), cov[k:, :k] @ pseudo_inverse(cov[:k, :k])])
    out = cov + slopes @ (leading - cov[:k, :k]) @ slopes.T
    out[:k, :k] = leading
    return out


class Inference:
    """One covariance specification applied to one fit.

    Matrices are in the equations' working coordinates unless they say otherwise. `replicated` are
    the scaled deviations of refitted parameters, for the types that have them.
    """

    def __init__(
        self, equations: ScoreEquations, spec: CovSpec, replicated: Array | None = None
    ) -> None:
        self.equations = equations
        self.spec = spec
        self.replicated = replicated
        self.size = len(equations.hessian)
        self.basis = np.eye(self.size) if equations.basis is None else equations.basis
        self._main = slice(self.size - equations.auxiliary)
        self._steps: dict[int, Array] = {}

    @cached_property
    def _outer_product(self) -> Array:
        """The sum of w_i s_i s_i' over the rows, for unweighted scores s_i."""
        weights = self.equations.weights
        root = np.divide(1, np.sqrt(weights), out=np.zeros(len(weights)), where=weights > 0)
        return self.equations.scores.scaled(root).gram()[self._main, self._main]

    @cached_property
    def bread(self) -> Array:
        """(-H)^-1, or with bread="opg" the outer product in place of the likelihood's block."""
        information = -self.equations.hessian
        if self.spec.bread == "opg":
            information[self._main, self._main] = self._outer_product
        return _inverse_or_nan(information)

    @cached_property
    def _score_sums(self) -> list[Array | None]:
        return [
            None if p.groups is None else self.equations.scores.by_group(p.groups.codes, p.count)
            for p in self.spec.partitions
        ]

    @cached_property
    def assumed(self) -> Array | None:
        """The covariance of the likelihood's parameters, for the types that are no sandwich."""
        if self.replicated is not None:
            return gram(self.working(self.replicated))
        if self.spec.cov_type in SANDWICHES:
            return None
        if self.spec.cov_type == "opg":
            return _inverse_or_nan(self._outer_product)
        if self.equations.information is not None:
            return _inverse_or_nan(self.equations.information())
        return _inverse_or_nan(-self.equations.hessian[self._main, self._main])

    def working(self, changes: Array) -> Array:
        """Replicates' changes in the parameters, in working coordinates.

        A survey's replicates serve for every coordinate, and a bootstrap for the likelihood's.
        """
        coordinates = slice(None) if self.spec.cov_type == "survey" else self._main
        if self.equations.nuisance is not None:
            changes = changes[:, : self.equations.nuisance.plain]
        basis = self.basis[: changes.shape[1], coordinates]
        free = basis.any(axis=1)
        if free.sum() > basis.shape[1]:  # some combination of the parameters is held
            return changes @ np.linalg.pinv(basis).T
        return np.linalg.solve(basis[free], changes.T[free]).T

    def is_jackknifed(self, partition: Partition) -> bool:
        """Whether derived estimates leave out each unit of `partition` in turn."""
        if self.spec.cov_type not in ("cluster", "jackknife") or self.spec.jackknife is False:
            return False
        if partition.groups is None or partition.stage > 1 or self.equations.hessian_by is None:
            return False
        return self.spec.jackknife is True or self.has_few(partition)

    def has_few(self, partition: Partition) -> bool:
        """Whether the units are few enough for the jackknife to matter, and to be cheap."""
        cells = partition.size * self.size**2
        return partition.observed <= JACKKNIFE_CLUSTERS and cells <= _JACKKNIFE_CELLS

    def steps(self, which: int) -> Array:
        """One Newton step from the estimate without each cluster of partition number `which`.

        Row g of the (G, k) result is (-H_(g))^-1 s_(g), where (g) marks sums without cluster g.
        """
        if which not in self._steps:
            partition = self.spec.partitions[which]
            sums = self._score_sums[which]
            assert partition.groups is not None and self.equations.hessian_by and sums is not None
            check_dense(partition.size, 4 * self.size**2)
            codes = partition.groups.codes
            if self.equations.leave_out is not None:
                steps = self.equations.leave_out(codes, partition.count, partition.without)
            else:
                hessians = partition.without(self.equations.hessian_by(codes, partition.count))
                steps = one_step(self.equations.hessian, hessians, partition.without(sums))
            self._steps[which] = steps
        return self._steps[which]

    def influence(self, which: int, jacobian: Array) -> Array:
        """J B s_g for each unit, (units, r), for a `jacobian` J (r, k). No small-sample factor."""
        direction = (jacobian @ self.bread).T
        sums = self._score_sums[which]
        return self.equations.scores.times(direction) if sums is None else sums @ direction

    @cached_property
    def meat(self) -> Array:
        """The sum of the outer products of the observations' scores."""
        if self.equations.meat is not None:
            return self.equations.meat
        first = self.spec.partitions[0]
        if first.copies is None:
            return self.equations.scores.gram()
        return self.equations.scores.scaled(first.to_rows(first.copies) ** -0.5).gram()

    @cached_property
    def row_sandwich(self) -> Array:
        """HC0: B (sum_i s_i s_i') B'."""
        return self.bread @ self.meat @ self.bread.T

    def _covariance(self, jackknife: bool) -> Array:
        assumed = self.assumed
        if assumed is not None and len(assumed) == self.size:
            return assumed
        cov = np.zeros((self.size, self.size))
        for which, partition in enumerate(self.spec.partitions):
            if partition.is_rows:
                cov += self.row_sandwich * partition.factor
                continue
            if jackknife and self.is_jackknifed(partition):
                deviations = partition.jackknifed(self.steps(which))
            else:
                deviations = partition.deviations(self.influence(which, np.eye(self.size)))
            cov += partition.sign * gram(deviations)
        cov = (cov + cov.T) / 2 if jackknife else repaired((cov + cov.T) / 2)
        return cov if assumed is None else rebased(cov, assumed)

    @cached_property
    def cov(self) -> Array:
        """The covariance that is reported for the parameters."""
        if self.spec.cov_type == "jackknife":
            return repaired(self.derived_cov)
        return self._covariance(jackknife=False)

    @property
    def sandwich(self) -> Array:
        """`cov` without any jackknife."""
        return self._covariance(jackknife=False)

    @cached_property
    def derived_cov(self) -> Array:
        """The covariance behind derived estimates: `cov`, or the jackknife's with few clusters."""
        jackknife = self.jackknifed or self.spec.cov_type == "jackknife"
        return self._covariance(jackknife=True) if jackknife else self.cov

    @property
    def jackknifed(self) -> bool:
        return any(self.is_jackknifed(p) for p in self.spec.partitions)

    @property
    def note(self) -> str:
        """How the standard errors of a derived estimate were computed, as a sentence."""
        how = ", by a one-step jackknife" if self.jackknifed and not self.spec.uses_t else ""
        tests = "" if self.spec.df is None else f"; t with {self.spec.df:,} degrees of freedom"
        return f"Standard errors are {self.spec.description}{how}{tests}."


def _inverse_or_nan(information: Array) -> Array:
    """The inverse, or NaN with a warning where a fit stopped at a point that is no maximum."""
    if np.isfinite(information).all() and (np.diag(information) > 0).all():
        try:
            result = inverse(information)
            if (np.diag(result) > 0).all():
                return result
        except np.linalg.LinAlgError:
            pass
    warn(
        "The information matrix is not positive definite, so there are no standard errors. "
        "The fit has not reached a maximum, or the data do not identify every parameter.",
        InferenceWarning,
    )
    return np.full_like(information, np.nan)
