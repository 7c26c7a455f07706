"""How a fit's estimates get their errors: not at all, by linearising, or from replicates.

A posterior is a fourth kind, which the selection models define.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopart.base.inference.covariance import Inference, ScoreEquations, combine
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.influence import Influence, Statistic
from twopart.base.inference.options import CovSpec
from twopart.base.inference.resampling import Replicates, Resamples
from twopart.base.numerics.linalg import gram
from twopart.base.types import Array, Covariates


@dataclass(frozen=True)
class Covariance:
    """The covariance of the reported parameters, and what the summary says of it."""

    matrix: Array
    description: str


@dataclass(frozen=True)
class Spread:
    """The uncertainty behind a row's prediction: the parameters move by basis @ N(0, cov)."""

    basis: Array
    cov: Array
    note: str = ""
    df: int | None = None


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

    def first(self) -> Variation:
        """The first estimate alone."""
        deviations = [d[:, :1].copy() for d in self.deviations]
        return replace(self, value=self.value[:1], deviations=deviations)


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
        df = np.array([part.df for part in parts for _ in part.value], dtype=float)
        notes = [note for part in parts for note in part.notes]
        known = None if np.isnan(df).any() else df
        return Estimates(values, cov, names, df=known, title=title, notes=notes, extra=extra)

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return gram(deviations[0])


class Linearised(Uncertainty):
    """Errors from each unit's influence, through the estimating equations."""

    def __init__(
        self, params: Array, equations: ScoreEquations, spec: CovSpec, draws: Array | None = None
    ) -> None:
        super().__init__(params)
        self.spec = spec
        self.inference = Inference(equations, spec, draws)

    def covariance(self, size: int) -> Covariance:
        basis = self.inference.basis[:size]
        cov = basis @ self.inference.cov @ basis.T
        return Covariance((cov + cov.T) / 2, f"Standard errors are {self.spec.description}.")

    def spread(self) -> Spread:
        inference = self.inference
        return Spread(inference.basis, inference.derived_cov, inference.note, self.spec.df)

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        influence = Influence(statistic, self.params, self.inference, covariates == "sampled")
        return Estimates(
            influence.value,
            influence.covariance(),
            statistic.labels,
            df=self.spec.df,
            title=statistic.heading,
            notes=[*statistic.notes, errors_note(self.inference.note, covariates)],
        )

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        """Across fits only a sandwich gives a joint covariance, whatever this fit's type."""
        inference = self.inference
        if (sandwich := self.spec.as_sandwich()) is not self.spec:
            inference = Inference(inference.equations, sandwich)
        influence = Influence(statistic, self.params, inference, covariates == "sampled")
        note = errors_note(inference.note, covariates)
        return Variation(influence.value, influence.deviations(), self.spec.df, [note])

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return combine(self.spec.partitions, deviations)


class Replicated(Linearised):
    """Errors from refits under other weights.

    A single statistic is linear in the parameters, with their bootstrap covariance. Statistics of
    several fits are recomputed in each replicate, which all the fits share.
    """

    def __init__(
        self,
        params: Array,
        equations: ScoreEquations,
        spec: CovSpec,
        replicates: Replicates,
        size: int,
    ) -> None:
        """`replicates` are of all the `params`, and the first `size` of those are reported."""
        super().__init__(params, equations, spec, replicates.usable[:, :size])
        assert spec.bootstrap is not None
        self.resamples = Resamples(spec.partitions[0], spec.bootstrap)
        self.replicates = replicates

    def covariance(self, size: int) -> Covariance:
        found = super().covariance(size)
        return replace(found, description=f"{found.description} {self.replicates.note}")

    def variation(self, statistic: Statistic, covariates: Covariates) -> Variation:
        value = statistic.value(self.params)
        values = np.full((len(self.resamples), len(value)), np.nan)
        for number, params in enumerate(self.replicates.values):
            if np.isfinite(params).all():
                draws = self.resamples.draws(number) if covariates == "sampled" else 1.0
                values[number] = replace(statistic, weights=statistic.weights * draws).value(params)
        note = errors_note(self.inference.note, covariates)
        return Variation(value, [values], self.spec.df, [note, self.replicates.note])

    def _combined(self, deviations: Sequence[Array]) -> Array:
        return gram(self.resamples.deviations(Replicates(deviations[0], "").usable))
