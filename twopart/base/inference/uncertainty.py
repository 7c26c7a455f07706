"""How a fit's estimates get their errors: not at all, by linearising, or from replicates.

A posterior is a fourth kind, which the selection models define.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopart.base.exceptions import InferenceWarning, listing, warn
from twopart.base.inference.estimates import Estimates
from twopart.base.numerics.linalg import gram
from twopart.base.types import Array, Covariates
from twopart.base.vcov.bootstrap import (
    Replicates,
    Resamples,
    completed,
    dependence,
    deviations_with_gaps,
    mostly_failed,
)
from twopart.base.vcov.few_clusters import (
    Blind,
    Confinement,
    Gaps,
    Unseen,
    coefficient_gaps,
    effect_gaps,
    group_gaps,
)
from twopart.base.vcov.influence import Influence, Statistic
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import Inference, ScoreEquations, combine


@dataclass(frozen=True)
class Covariance:
    """The covariance of the reported parameters, and what the summary says of it.

    No error exists for the parameters that are `withheld`, whatever `matrix` holds for them.
    """

    matrix: Array
    description: str
    withheld: Array | None = None

    def lacks(self, restrictions: Array) -> Array:
        """Whether each restriction involves a parameter that has no error."""
        if self.withheld is None:
            return np.zeros(len(restrictions), dtype=bool)
        return np.asarray(restrictions[:, self.withheld].any(axis=1))

    @property
    def errors(self) -> Array:
        errors = np.sqrt(np.diag(self.matrix))
        return errors if self.withheld is None else np.where(self.withheld, np.nan, errors)


@dataclass(frozen=True)
class Spread:
    """The uncertainty behind a row's prediction: the parameters move by basis @ N(0, cov)."""

    basis: Array
    cov: Array
    note: str = ""
    df: int | None = None
    unseen: Unseen | None = None


@dataclass(frozen=True)
class Variation:
    """Some estimates, and how far each unit or replicate moves them.

    Fits of the same rows under the same covariance have the same units, so their variations
    can be joined.
    """

    value: Array
    deviations: Sequence[Array] = ()
    df: int | None = None
    notes: Sequence[str] = ()
    withheld: Array | None = None  # the estimates that have no error

    def first(self) -> Variation:
        """The first estimate alone."""
        deviations = [d[:, :1].copy() for d in self.deviations]
        withheld = None if self.withheld is None else self.withheld[:1]
        return replace(self, value=self.value[:1], deviations=deviations, withheld=withheld)


def errors_note(how: str, covariates: Covariates) -> str:
    return how + (" They take the covariates as fixed." if covariates == "fixed" else "")


class Uncertainty:
    """No errors, as in a replicate. `params` are all that was estimated, reported or not."""

    def __init__(self, params: Array) -> None:
        self.params = params

    def covariance(self, size: int) -> Covariance:
        """That of the first `size` parameters, which are the reported ones."""
        return Covariance(np.full((size, size), np.nan), "")

    def spread(self) -> Spread:
        size = len(self.params)
        return Spread(np.eye(size), np.full((size, size), np.nan))

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        """A statistic with its errors."""
        return self.join([self.variation(statistic, covariates)], statistic.labels)

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        """A statistic in a form that can be joined with those of other fits."""
        return Variation(statistic.value(self.params))

    def join(
        self,
        parts: Sequence[Variation],
        names: Sequence[str],
        title: str = "",
        extra: pd.DataFrame | None = None,
    ) -> Estimates:
        """Variations of several fits, with their joint covariance."""
        values = np.concatenate([part.value for part in parts])
        deviations = [np.hstack(d) for d in zip(*(part.deviations for part in parts), strict=True)]
        cov = self._combined(deviations) if deviations else np.full((len(values),) * 2, np.nan)
        masks = [np.zeros(len(p.value), bool) if p.withheld is None else p.withheld for p in parts]
        cov = Gaps(np.concatenate(masks)).applied(cov)
        df = np.array([part.df for part in parts for _ in part.value], dtype=float)
        notes = [note for part in parts for note in part.notes]
        known = None if np.isnan(df).any() else df
        return Estimates(values, cov, names, df=known, title=title, notes=notes, extra=extra)

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return gram(deviations[0])


class Linearised(Uncertainty):
    """Errors from each unit's influence, through the estimating equations."""

    def __init__(
        self,
        params: Array,
        equations: ScoreEquations,
        spec: CovSpec,
        replicated: Array | None = None,
        confinements: Sequence[Confinement] = (),
    ) -> None:
        super().__init__(params)
        self.spec = spec
        self.inference = Inference(equations, spec, replicated)
        self.confinements = confinements
        self.blind = Blind(confinements, self.inference) if confinements else None

    def covariance(self, size: int) -> Covariance:
        basis = self.inference.basis[:size]
        cov = basis @ self.inference.cov @ basis.T
        plain = f"Standard errors are {self.spec.description}."
        gaps = coefficient_gaps(self.confinements)
        notes = [self.inference.note if self.spec.uses_t else plain, *gaps.notes]
        return Covariance((cov + cov.T) / 2, " ".join(notes), gaps.withheld)

    def spread(self) -> Spread:
        inference = self.inference
        unseen = self.blind.unseen if self._sees_blind() and self.blind else None
        return Spread(inference.basis, inference.derived_cov, inference.note, self.spec.df, unseen)

    def _sees_blind(self) -> bool:
        return self.blind is not None and bool(np.isfinite(self.inference.bread).all())

    def _influence(
        self, statistic: Statistic, inference: Inference, covariates: Covariates
    ) -> tuple[Influence, Gaps]:
        """The statistic's influence, and which of its results have no clustered error."""
        sampled = covariates == "sampled"
        blind = self.blind if statistic.guarded and self._sees_blind() else None
        influence = Influence(statistic, self.params, inference, sampled, blind is not None)
        gaps = Gaps() if blind is None else blind.gaps(influence)
        if sampled and statistic.guarded:
            gaps |= group_gaps(statistic, self.spec.clusters)
        elif statistic.guarded:
            gaps |= effect_gaps(influence, self.spec.clusters)
        return influence, gaps

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        influence, gaps = self._influence(statistic, self.inference, covariates)
        return Estimates(
            influence.value,
            gaps.applied(influence.covariance()),
            statistic.labels,
            df=self.spec.df,
            title=statistic.heading,
            notes=[*statistic.notes, errors_note(self.inference.note, covariates), *gaps.notes],
        )

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        """Across fits only a sandwich gives a joint covariance, whatever this fit's type."""
        inference = self.inference
        if (sandwich := self.spec.as_sandwich()) is not self.spec:
            inference = Inference(inference.equations, sandwich)
        influence, gaps = self._influence(statistic, inference, covariates)
        notes = [errors_note(inference.note, covariates), *gaps.notes]
        deviations = influence.deviations()
        return Variation(influence.value, deviations, self.spec.df, notes, gaps.withheld)

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return combine(self.spec.partitions, deviations)


class Replicated(Linearised):
    """Errors from refits under other weights.

    Statistics of several fits are recomputed in each replicate, which all the fits share. So is a
    single one under a survey's replicates; or, unless the covariates are fixed, if one lacks a
    level or the clusters are too few to relate the covariates' noise to the parameters'.
    Otherwise it is linear in the parameters, with their replicated covariance.
    """

    def __init__(
        self,
        params: Array,
        equations: ScoreEquations,
        spec: CovSpec,
        replicates: Replicates,
        size: int,
        confinements: Sequence[Confinement] = (),
    ) -> None:
        """`replicates` are of all the `params`, and the first `size` of those are reported."""
        assert spec.bootstrap is not None
        self.resamples = Resamples(spec.partitions[0], spec.bootstrap)
        self.replicates = replicates
        self._surveyed = spec.cov_type == "survey"
        self._changes = replicates.values - params
        if replicates.nudges is not None:
            own = slice(equations.nuisance and equations.nuisance.plain)  # not the absorbed effects
            gaps = replicates.nudges[:, own] != 0
            self._changes[:, own] = completed(self._changes[:, own], gaps, equations)
        changes = self._changes[:, : None if self._surveyed else size]
        super().__init__(params, equations, spec, self.resamples.deviations(changes), confinements)

    def covariance(self, size: int) -> Covariance:
        found = super().covariance(size)
        return replace(found, description=f"{found.description} {self.replicates.note}")

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        few = self.spec.df is not None and self.spec.df < 1.25 * self.inference.size
        linear = covariates == "fixed" or (self.replicates.nudges is None and not few)
        if linear and not self._surveyed:
            return super().estimate(statistic, covariates)
        found = self.variation(statistic, covariates)
        found = replace(found, notes=[*statistic.notes, *found.notes])
        out = self.join([found], statistic.labels, statistic.heading)
        lost = ~np.isfinite(found.deviations[0]) & np.isfinite(found.value)
        out.failed = int(lost.any(axis=1).sum())
        return out

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        notes = [errors_note(self.inference.note, covariates), self.replicates.note]
        if covariates == "fixed" and self.inference.equations.nuisance is not None:
            # A replicate has no effect for a level that it lacks, so its change is linearised.
            influence, gaps = self._influence(statistic, self.inference, covariates)
            rows = influence.through_estimates()
            numbers = range(len(self.resamples))
            changes = np.array([(self.resamples.draws(number) - 1) @ rows for number in numbers])
            notes += gaps.notes
            return Variation(influence.value, [changes], self.spec.df, notes, gaps.withheld)
        if self._surveyed and covariates == "fixed":
            influence = Influence(statistic, self.params, self.inference, sampled=False)
            steps = self.inference.working(self._changes)
            return Variation(influence.value, [steps @ influence.jacobian.T], self.spec.df, notes)
        value = statistic.value(self.params)
        values = np.full((len(self.resamples), len(value)), np.nan)
        fitted = np.isfinite(self.replicates.values).all(axis=1)
        for number in np.flatnonzero(fitted).tolist():
            values[number] = self._recomputed(statistic, covariates, number)
        if (lost := ~np.isfinite(values[fitted]) & np.isfinite(value)).any():
            notes.append(
                f"{listing(np.array(statistic.labels)[lost.any(axis=0)])} is undefined in "
                f"{lost.any(axis=1).sum():,} replicates, as when a group has no weight there. "
                "Leaving them out can understate the errors; merge the small groups."
            )
            warn(notes[-1], InferenceWarning)
        gaps = group_gaps(statistic, self.spec.clusters if covariates == "sampled" else [])
        if self.blind is not None:
            gaps = self._influence(statistic, self.inference, covariates)[1]
        return Variation(
            value, [values - value], self.spec.df, [*notes, *gaps.notes], gaps.withheld
        )

    def _recomputed(self, statistic: Statistic, covariates: Covariates, number: int) -> Array:
        """The statistic in one replicate, with NaN for what that does not identify."""
        if covariates == "fixed":
            return statistic.value(self.params + self._changes[number])
        own = replace(statistic, weights=statistic.weights * self.resamples.draws(number))
        params = self.replicates.values[number]
        value = own.value(params)
        nudges = self.replicates.nudges
        if nudges is None or not nudges[number].any():
            return value
        return np.where(dependence(value, own.value(params + nudges[number])), np.nan, value)

    def _combined(self, deviations: Sequence[Array]) -> Array:
        if self.replicates.nudges is not None and not (
            self._surveyed or mostly_failed(deviations[0])
        ):
            return gram(deviations_with_gaps(deviations[0]))
        return gram(self.resamples.deviations(deviations[0]))
