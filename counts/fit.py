"""Estimating an entry and exit model, and a covariance that allows for boundaries and totals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from counts.effects.turnover import TurnoverWarning
from counts.fitting.boundary import Boundary, equations, explain, extreme_rates
from counts.fitting.search import Search
from counts.problem import EntryExitProblem
from twopart.base.exceptions import BoundaryWarning, InferenceWarning, SpecificationError, warn
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates, with_covariance
from twopart.base.inference.uncertainty import Covariance, Spread, Uncertainty, Variation
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.parallel import progress_bar
from twopart.base.types import Array, Covariates
from twopart.base.vcov.influence import Statistic
from twopart.base.vcov.options import SANDWICHES

_UNJOINABLE = (
    "Part of this estimate's variance comes from {}, and cannot be joined with other estimates, as "
    "stack() would. Report it alone, or use by= for the groups of one fit."
)


class AugmentedUncertainty(Uncertainty):
    """The covariance of `inner` plus D diag(`variances`) D', where `directions` D is (k, r).

    `inner` gives no variance to a parameter held on a boundary, and its sandwich omits the variance
    of recorded totals. Predictions use only the directions in `moving`, which change a coefficient.
    """

    def __init__(
        self, inner: Uncertainty, directions: Array, variances: Array, moving: Array
    ) -> None:
        super().__init__(inner.params)
        self.inner = inner
        self.added = directions * variances @ directions.T
        self.directions = directions[:, moving]
        self.variances = variances[moving]

    def covariance(self, size: int) -> Covariance:
        covariance = self.inner.covariance(size)
        return replace(covariance, matrix=covariance.matrix + self.added)

    def spread(self) -> Spread:
        spread = self.inner.spread()
        cov = block_diag(spread.cov, np.diag(self.variances))
        return replace(spread, basis=np.hstack([spread.basis, self.directions]), cov=cov)

    def _added(self, statistic: Statistic) -> Array:
        """D, such that D'D is added to the statistic's covariance."""
        rows = np.empty((len(self.variances), len(statistic.labels)))
        for row, direction, variance in zip(rows, self.directions.T, self.variances, strict=True):
            step = min(0.01, 1e-3 * np.sqrt(variance))
            up, down = (statistic.value(self.params + move * direction) for move in (step, -step))
            row[:] = np.sqrt(variance) * (up - down) / (2 * step)
        return rows

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        out = self.inner.estimate(statistic, covariates)
        added = self._added(statistic)
        return with_covariance(out, out.cov_params().to_numpy() + added.T @ added)

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        """The added variance belongs to no row or cluster, so it cannot be stacked across fits."""
        variance = self.inner.estimate(statistic, covariates).bse.to_numpy() ** 2
        if (np.square(self._added(statistic)).sum(axis=0) > 1e-4 * variance).any():
            raise SpecificationError(_UNJOINABLE.format("a parameter on its boundary"))
        return self.inner.variation(statistic, covariates)

    def join(
        self,
        parts: Sequence[Variation],
        names: Sequence[str],
        title: str = "",
        extra: pd.DataFrame | None = None,
    ) -> Estimates:
        return self.inner.join(parts, names, title, extra)


@dataclass(frozen=True, eq=False, kw_only=True)
class EntryExitFit(Fit[EntryExitProblem]):
    """The `notes` explain the `boundary`. A replicate has neither."""

    boundary: Boundary | None = None

    @cached_property
    def uncertainty(self) -> Uncertainty:
        inner = super().uncertainty
        edge = self.boundary
        if edge is None or self.spec is None:
            return inner
        directions = edge.directions.copy()
        if self.replicates is not None:  # the bootstrap has already let the others move with them
            directions[~edge.held, edge.flat.shape[1] :] = 0.0
        of_totals = self._directions_of_totals()
        directions = np.hstack([directions, of_totals])
        variances = np.append(edge.variances, np.ones(of_totals.shape[1]))
        moving = np.flatnonzero(directions[: self.problem.slices["exit"].stop].any(axis=0))
        return (
            AugmentedUncertainty(inner, directions, variances, moving) if len(variances) else inner
        )

    def _directions_of_totals(self) -> Array:
        """A root of the covariance that the totals add, H^-1 T'T H^-1; see `Objective.carried`."""
        problem = self.problem
        if problem.records.totals is None or self.cov_type not in SANDWICHES:
            return np.empty((len(self.params), 0))
        evaluation = problem.evaluate(self.params)
        fitted, slopes = equations(problem.objective, evaluation, self.optimum.at_bound)
        root = np.asarray(np.linalg.qr(slopes, mode="r"))  # no more rows than parameters
        assert fitted.basis is not None
        return fitted.basis @ pseudo_inverse(-self.equations.hessian) @ root.T

    def variation(self, statistic: Statistic, covariates: Covariates = "sampled") -> Variation:
        if self.problem.records.totals is not None:  # whatever the covariance type
            raise SpecificationError(_UNJOINABLE.format("total_exits= or total_entries="))
        return super().variation(statistic, covariates)

    def _jackknife_notes(self) -> list[str]:
        return super()._jackknife_notes() if self.problem.records.totals is None else []

    def caveats(self) -> list[str]:
        boundary_notes = ["The fit is on a boundary; see its summary."] if self.notes else []
        return [*super().caveats(), *boundary_notes]

    def samples_entities(self) -> bool:
        """Whether the covariance has clusters that hold whole entities."""
        entities = self.problem.default_groups()
        if self.spec is None or entities is None:
            return False
        if self.spec.surveyed and not self.spec.clusters:  # replicate weights
            return True
        return any(entities.parents(cluster.codes) is not None for cluster in self.spec.clusters)


def estimate(
    problem: EntryExitProblem, start: Array | None, maxiter: int, progress: bool | None
) -> EntryExitFit:
    """The point estimates, with warnings of boundaries, weak identification and quadrature."""
    with progress_bar(None, "EntryExit", progress, unit=" steps") as bar:

        def report(kind: str, value: float) -> None:
            bar.set_postfix_str(f"{kind}, log-likelihood {value:,.3f}", refresh=False)
            bar.update()

        search = Search(problem.objective, maxiter, report)
        params = search.run(problem.heterogeneity, start)
    if search.spread is not None:
        problem = replace(problem, spread=search.spread)
    optimum, edge = problem.examined(params, search.iterations)
    notes = explain(edge, problem.objective, optimum.params, problem.names, problem.sample.index)
    for note in notes:
        warn(note, BoundaryWarning)
    memoryless = extreme_rates(problem.objective, optimum.params)["survival"].any() and notes
    if optimum.converged and not memoryless:  # which the boundary's warning has said
        for doubt in problem.identification_notes(optimum.params):
            warn(doubt, TurnoverWarning)
    if (error := problem.evaluate(optimum.params).error) > 1e-6:
        warn(
            f"The integral over the exit shock has a relative error of up to {error:.1g} at "
            "these estimates. Compare them with those of a simpler kind of heterogeneity.",
            InferenceWarning,
        )
    return replace(EntryExitFit.at(problem, optimum, notes), boundary=edge)
