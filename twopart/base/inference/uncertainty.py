"""How a fit's estimates get standard errors: not at all, by linearising, or from replicates.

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
    dependence,
    imputed,
    incomplete_deviations,
    mostly_failed,
)
from twopart.base.vcov.few_clusters import (
    CancelledVariance,
    FewClusterCheck,
    FewClusterTerms,
    Withholding,
    withheld_coefficients,
    withheld_for_effects,
    withheld_groups,
)
from twopart.base.vcov.influence import Influence, Statistic
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import Inference, ScoreEquations, combine


@dataclass(frozen=True)
class Covariance:
    """The covariance of the reported parameters, and what the summary says of it.

    The parameters that are `withheld` have no standard error, whatever `matrix` holds for them.
    """

    matrix: Array
    description: str
    withheld: Array | None = None

    def lacks(self, restrictions: Array) -> Array:
        """Whether each restriction involves a parameter that has no standard error."""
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
    cancelled: CancelledVariance | None = None


@dataclass(frozen=True)
class Variation:
    """Some estimates, and how far each unit or replicate moves them.

    `value` is (r,), and `deviations` has a (units or replicates, r) array for each partition. Fits
    of the same rows under the same covariance have the same units, so these can be joined.
    """

    value: Array
    deviations: Sequence[Array] = ()
    df: int | None = None
    notes: Sequence[str] = ()
    withheld: Array | None = None  # the estimates that have no standard error

    def first(self) -> Variation:
        """The first estimate alone."""
        deviations = [d[:, :1].copy() for d in self.deviations]
        withheld = None if self.withheld is None else self.withheld[:1]
        return replace(self, value=self.value[:1], deviations=deviations, withheld=withheld)


def standard_errors_note(how: str, covariates: Covariates) -> str:
    return how + (" They take the covariates as fixed." if covariates == "fixed" else "")


class Uncertainty:
    """No standard errors, as in a replicate. `params` are all the estimates, reported or not."""

    def __init__(self, params: Array) -> None:
        self.params = params

    def covariance(self, size: int) -> Covariance:
        """That of the first `size` parameters, which are the reported ones."""
        return Covariance(np.full((size, size), np.nan), "")

    def spread(self) -> Spread:
        size = len(self.params)
        return Spread(np.eye(size), np.full((size, size), np.nan))

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        """A statistic with its standard errors."""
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
        cov = Withholding(np.concatenate(masks)).applied(cov)
        df = np.array([part.df for part in parts for _ in part.value], dtype=float)
        notes = [note for part in parts for note in part.notes]
        known = None if np.isnan(df).any() else df
        return Estimates(values, cov, names, df=known, title=title, notes=notes, extra=extra)

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return gram(deviations[0])


class Linearised(Uncertainty):
    """Standard errors from each unit's influence, through the estimating equations."""

    def __init__(
        self,
        params: Array,
        equations: ScoreEquations,
        spec: CovSpec,
        replicated: Array | None = None,
        few_clusters: Sequence[FewClusterTerms] = (),
    ) -> None:
        super().__init__(params)
        self.spec = spec
        self.inference = Inference(equations, spec, replicated)
        self.few_clusters = few_clusters
        self.check = FewClusterCheck(few_clusters, self.inference) if few_clusters else None

    def covariance(self, size: int) -> Covariance:
        basis = self.inference.basis[:size]
        cov = basis @ self.inference.cov @ basis.T
        plain = f"Standard errors are {self.spec.description}."
        withholding = withheld_coefficients(self.few_clusters)
        notes = [self.inference.note if self.spec.uses_t else plain, *withholding.notes]
        return Covariance((cov + cov.T) / 2, " ".join(notes), withholding.withheld)

    def spread(self) -> Spread:
        inference = self.inference
        cancelled = self.check.cancelled if self._can_check() and self.check else None
        return Spread(
            inference.basis, inference.derived_cov, inference.note, self.spec.df, cancelled
        )

    def _can_check(self) -> bool:
        return self.check is not None and bool(np.isfinite(self.inference.bread).all())

    def _influence(
        self, statistic: Statistic, inference: Inference, covariates: Covariates
    ) -> tuple[Influence, Withholding]:
        """The statistic's influence, and which of its results have no clustered standard error."""
        sampled = covariates == "sampled"
        check = self.check if statistic.guarded and self._can_check() else None
        influence = Influence(statistic, self.params, inference, sampled, check is not None)
        withholding = Withholding() if check is None else check.withholding(influence)
        if sampled and statistic.guarded:
            withholding |= withheld_groups(statistic, self.spec.clusters)
        elif statistic.guarded:
            withholding |= withheld_for_effects(influence, self.spec.clusters)
        return influence, withholding

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        influence, withholding = self._influence(statistic, self.inference, covariates)
        return Estimates(
            influence.value,
            withholding.applied(influence.covariance()),
            statistic.labels,
            df=self.spec.df,
            title=statistic.heading,
            notes=[
                *statistic.notes,
                standard_errors_note(self.inference.note, covariates),
                *withholding.notes,
            ],
        )

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        """Across fits only a sandwich gives a joint covariance, whatever this fit's type."""
        inference = self.inference
        if (sandwich := self.spec.as_sandwich()) is not self.spec:
            inference = Inference(inference.equations, sandwich)
        influence, withholding = self._influence(statistic, inference, covariates)
        notes = [standard_errors_note(inference.note, covariates), *withholding.notes]
        deviations = influence.deviations()
        return Variation(influence.value, deviations, self.spec.df, notes, withholding.withheld)

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return combine(self.spec.partitions, deviations)


class Replicated(Linearised):
    """Standard errors from refits under other weights.

    Statistics of several fits are recomputed in each replicate, which all the fits share. A
    statistic of one fit uses the parameters' replicated covariance and its own linearisation, with
    two exceptions: under a survey's replicate weights, and, for sampled covariates, if a replicate
    is rank-deficient or the clusters are too few to estimate the covariance between the covariates'
    means and the parameters. It is then evaluated replicate by replicate too.
    """

    def __init__(
        self,
        params: Array,
        equations: ScoreEquations,
        spec: CovSpec,
        replicates: Replicates,
        size: int,
        few_clusters: Sequence[FewClusterTerms] = (),
    ) -> None:
        """`replicates` are of all the `params`, and the first `size` of those are reported."""
        assert spec.bootstrap is not None
        self.resamples = Resamples(spec.partitions[0], spec.bootstrap)
        self.replicates = replicates
        self._surveyed = spec.cov_type == "survey"
        self._changes = replicates.values - params
        if replicates.null_changes is not None:
            plain = slice(
                equations.nuisance and equations.nuisance.plain
            )  # not the absorbed effects
            unidentified = replicates.null_changes[:, plain] != 0
            self._changes[:, plain] = imputed(self._changes[:, plain], unidentified, equations)
        changes = self._changes[:, : None if self._surveyed else size]
        super().__init__(params, equations, spec, self.resamples.deviations(changes), few_clusters)

    def covariance(self, size: int) -> Covariance:
        covariance = super().covariance(size)
        return replace(covariance, description=f"{covariance.description} {self.replicates.note}")

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        few = self.spec.df is not None and self.spec.df < 1.25 * self.inference.size
        linear = covariates == "fixed" or (self.replicates.null_changes is None and not few)
        if linear and not self._surveyed:
            return super().estimate(statistic, covariates)
        variation = self.variation(statistic, covariates)
        variation = replace(variation, notes=[*statistic.notes, *variation.notes])
        out = self.join([variation], statistic.labels, statistic.heading)
        lost = ~np.isfinite(variation.deviations[0]) & np.isfinite(variation.value)
        out.failed = int(lost.any(axis=1).sum())
        return out

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        notes = [standard_errors_note(self.inference.note, covariates), self.replicates.note]
        if covariates == "fixed" and self.inference.equations.nuisance is not None:
            # A replicate has no effect for a level that it lacks, so its change is linearised.
            influence, withholding = self._influence(statistic, self.inference, covariates)
            rows = influence.through_estimates()
            numbers = range(len(self.resamples))
            changes = np.array([(self.resamples.draws(number) - 1) @ rows for number in numbers])
            notes += withholding.notes
            return Variation(influence.value, [changes], self.spec.df, notes, withholding.withheld)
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
        withholding = withheld_groups(
            statistic, self.spec.clusters if covariates == "sampled" else []
        )
        if self.check is not None:
            withholding = self._influence(statistic, self.inference, covariates)[1]
        return Variation(
            value,
            [values - value],
            self.spec.df,
            [*notes, *withholding.notes],
            withholding.withheld,
        )

    def _recomputed(self, statistic: Statistic, covariates: Covariates, number: int) -> Array:
        """The statistic in one replicate, with NaN for what that does not identify."""
        if covariates == "fixed":
            return statistic.value(self.params + self._changes[number])
        reweighted = replace(statistic, weights=statistic.weights * self.resamples.draws(number))
        params = self.replicates.values[number]
        value = reweighted.value(params)
        null_changes = self.replicates.null_changes
        if null_changes is None or not null_changes[number].any():
            return value
        return np.where(
            dependence(value, reweighted.value(params + null_changes[number])), np.nan, value
        )

    def _combined(self, deviations: Sequence[Array]) -> Array:
        if self.replicates.null_changes is not None and not (
            self._surveyed or mostly_failed(deviations[0])
        ):
            return gram(incomplete_deviations(deviations[0]))
        return gram(self.resamples.deviations(deviations[0]))
