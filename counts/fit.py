"""A fitted entry and exit model as a record, whose errors allow for its boundaries."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from counts.fitting.boundary import Boundary, explain
from counts.fitting.search import Search
from counts.problem import EntryExitProblem
from twopart.base.exceptions import BoundaryWarning, InferenceWarning, warn
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates, with_covariance
from twopart.base.inference.influence import Statistic
from twopart.base.inference.uncertainty import Covariance, Spread, Uncertainty, Variation
from twopart.base.numerics.parallel import progress_bar
from twopart.base.types import Array, Covariates


class Widened(Uncertainty):
    """`inner` gives a held parameter no variance, which would make it look exact. This adds the
    `variances` along `directions`; predictions get only those that move a coefficient."""

    def __init__(
        self, inner: Uncertainty, directions: Array, variances: Array, moving: Array
    ) -> None:
        super().__init__(inner.params)
        self.inner = inner
        self.added = directions * variances @ directions.T
        self.directions = directions[:, moving]
        self.variances = variances[moving]

    def covariance(self, size: int) -> Covariance:
        found = self.inner.covariance(size)
        return replace(found, matrix=found.matrix + self.added)

    def spread(self) -> Spread:
        found = self.inner.spread()
        cov = block_diag(found.cov, np.diag(self.variances))
        return replace(found, basis=np.hstack([found.basis, self.directions]), cov=cov)

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        out = self.inner.estimate(statistic, covariates)
        cov = out.cov_params().to_numpy()
        for direction, variance in zip(self.directions.T, self.variances, strict=True):
            step = min(0.01, 1e-3 * np.sqrt(variance))
            up, down = (statistic.value(self.params + move * direction) for move in (step, -step))
            slope = (up - down) / (2 * step)
            cov = cov + variance * np.outer(slope, slope)
        return with_covariance(out, cov)

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        return self.inner.variation(statistic, covariates)


@dataclass(frozen=True, eq=False, kw_only=True)
class EntryExitFit(Fit[EntryExitProblem]):
    """The `notes` explain the `boundary`. A replicate has neither."""

    boundary: Boundary | None = None

    @cached_property
    def uncertainty(self) -> Uncertainty:
        inner = super().uncertainty
        edge = self.boundary
        if edge is None or self.spec is None or not len(edge.variances):
            return inner
        directions = edge.directions.copy()
        if self.replicates is not None:  # the bootstrap has already let the others move with them
            directions[~edge.held, edge.flat.shape[1] :] = 0.0
        moving = np.flatnonzero(directions[: self.problem.slices["exit"].stop].any(axis=0))
        return Widened(inner, directions, edge.variances, moving)

    def caveats(self) -> list[str]:
        own = ["The fit is on a boundary; see its summary."] if self.notes else []
        return [*super().caveats(), *own]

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
    """The point estimates, with a warning of each thing that limits them."""
    with progress_bar(None, "EntryExit", progress, unit=" steps") as bar:

        def report(kind: str, value: float) -> None:
            bar.set_postfix_str(f"{kind}, log-likelihood {value:,.3f}", refresh=False)
            bar.update()

        optimum, edge = problem.maximum(Search(problem.objective, maxiter, report), start)
    notes = explain(edge, problem.objective, optimum.params, problem.names, problem.sample.index)
    for note in notes:
        warn(note, BoundaryWarning)
    if (error := problem.evaluate(optimum.params).error) > 1e-6:
        warn(
            f"The integral over the exit shock has a relative error of up to {error:.1g} at "
            "these estimates. Compare them with those of a simpler kind of heterogeneity.",
            InferenceWarning,
        )
    return replace(EntryExitFit.at(problem, optimum, notes), boundary=edge)
