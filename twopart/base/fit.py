"""`Fit`: a problem with its estimates and their uncertainty, as one record."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from twopart.base.data.groups import Groups
from twopart.base.effects.prediction import Placement, Prediction
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import (
    DataError,
    check_choice,
    collected_warnings,
    describe_rows,
)
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.tracing import traced, traced_join
from twopart.base.inference.uncertainty import (
    Covariance,
    Linearised,
    Replicated,
    Spread,
    Uncertainty,
    Variation,
)
from twopart.base.inference.weak_instruments import (
    UNMEASURED,
    effective_f,
    is_concentrated,
    weak_notes,
)
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.problem import Problem
from twopart.base.refit import solve_present
from twopart.base.types import Array, Cached, Covariates, NewData
from twopart.base.vcov.bootstrap import Replicates, Resamples, dependence
from twopart.base.vcov.few_clusters import FewClusterTerms, Withholding
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import Inference, ScoreEquations, left_out

P_co = TypeVar("P_co", bound=Problem, covariant=True)
F = TypeVar("F", bound="Fit[Problem]")

_MOST_PREDICTIONS = 1000  # that get standard errors at once, if effects are absorbed


@dataclass(frozen=True)
class Kept:
    """Answers that are stored, not computed again: because the rows are gone, or were saved."""

    covariance: Covariance | None = None
    spread: Spread | None = None
    figures: Mapping[str, float] | None = None
    remarks: Sequence[str] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Cached, Generic[P_co]):
    """A solved problem. Without a `spec` it has point estimates only, as a replicate does.

    `extended` are the reported parameters, followed by any that are estimated after them.
    `notes` go under the summary. `replicates` are those of `extended`, if it is refitted.
    `origin` is the fit of the whole sample, if this is a replicate or a fold of it. If that lacks a
    level, `null_direction` is a step from `extended` to another solution that fits as well.
    """

    problem: P_co
    optimum: Optimum
    extended: Array
    notes: tuple[str, ...] = ()
    spec: CovSpec | None = None
    replicates: Replicates | None = None
    origin: Fit[Problem] | None = None
    null_direction: Array | None = None
    kept: Kept = field(default_factory=Kept)

    @classmethod
    def at(cls: type[F], problem: Problem, optimum: Optimum, notes: Sequence[str] = ()) -> F:
        extended = problem.extend(optimum.params)
        kind = problem.fit_class(cls)
        return kind(problem=problem, optimum=optimum, extended=extended, notes=tuple(notes))

    @property
    def params(self) -> Array:
        return self.optimum.params

    @property
    def converged(self) -> bool:
        return bool(self.optimum.converged)

    @property
    def cov_type(self) -> str:
        return "none" if self.spec is None else self.spec.cov_type

    @property
    def df(self) -> int | None:
        """The degrees of freedom of clustered standard errors."""
        return None if self.spec is None else self.spec.df

    @cached_property
    def figures(self) -> Mapping[str, float]:
        if self.kept.figures:
            return self.kept.figures
        self.problem.recall(self.extended)
        figures = self.problem.figures(self.params)
        if len(self.problem.instruments):
            figures["first_stage_f"] = self.first_stage_f
        return figures

    @cached_property
    def remarks(self) -> Sequence[str]:
        if self.kept.remarks is not None:
            return self.kept.remarks
        return [*self._jackknife_notes(), *self.problem.remarks(self.optimum, self.spec)]

    @cached_property
    def related(self) -> dict[Hashable, Fit[Problem] | None]:
        """Other fits of the same rows that have been needed, by any key; None is this one."""
        return {}

    # Other fits

    def refit(self: F, draws: Array) -> F:
        """The point estimates when each row counts `draws` times."""
        problem = self.problem.reweighted(draws)
        start = np.append(self.params, self.extended[len(self.params) :])
        optimum, extended, null_direction = solve_present(problem, start)
        kind = type(self)
        return kind(
            problem=problem,
            optimum=optimum,
            extended=extended,
            origin=self,
            null_direction=null_direction,
        )

    def shifted(self: F) -> F:
        """An equally good solution, along `null_direction`. What changes is not identified."""
        assert self.null_direction is not None
        optimum = replace(
            self.optimum, params=self.params + self.null_direction[: len(self.params)]
        )
        copied = replace(self, optimum=optimum, extended=self.extended + self.null_direction)
        vars(copied)["related"] = self.related
        return copied

    def replicate(self: F, spec: CovSpec, statistic: Callable[[F], Array], size: int) -> Replicates:
        """A function of the refit in each resample of `spec`."""
        assert spec.bootstrap is not None
        resamples = Resamples(spec.partitions[0], spec.bootstrap)
        replicates = resamples.run(partial(_of_refit, self, statistic), 2 * size)
        values, null_changes = np.hsplit(replicates.values, 2)
        null_changes = np.nan_to_num(null_changes)
        return replace(
            replicates, values=values, null_changes=null_changes if null_changes.any() else None
        )

    def under(self: F, spec: CovSpec | None) -> F:
        """The same estimates with another covariance."""
        if spec is self.spec:
            return self
        replicates = None
        if spec is not None and spec.bootstrap is not None:
            replicates = self.replicate(spec, _extended, len(self.extended))
        copied = replace(self, spec=spec, replicates=replicates, kept=Kept())
        vars(copied)["related"] = self.related
        if "equations" in vars(self) and not self.problem.effect_slices:  # else they need clusters
            vars(copied)["equations"] = self.equations
        return copied

    def without_rows(self: F) -> F:
        """Tables, tests and predictions for new rows need only what this keeps."""
        if not self.problem.has_rows:
            return self
        with collected_warnings():
            kept = Kept(self.covariance, self.spread, self.figures, self.remarks)
        spec = self.spec and self.spec.without_rows()
        problem = self.problem.without_rows()
        return replace(self, problem=problem, spec=spec, origin=None, kept=kept)

    # Uncertainty

    @cached_property
    def equations(self) -> ScoreEquations:
        return self.problem.score_equations(
            self.extended, self.optimum.at_bound, left_out(self.spec)
        )

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.spec is None:
            return Uncertainty(self.extended)
        if self.replicates is None:
            equations = self.equations
            if self.spec.cov_type == "jackknife" and equations.hessian_by is None:
                equations = replace(equations, hessian_by=self._hessians_by_weights)
            return Linearised(self.extended, equations, self.spec, None, self.few_clusters)
        size = len(self.params)
        return Replicated(
            self.extended, self.equations, self.spec, self.replicates, size, self.few_clusters
        )

    def _hessians_by_weights(self, codes: Array, count: int) -> Array:
        """Each group's Hessian, (count, k, k), from the problem in which only it has weight."""
        shares = np.bincount(codes, self.problem.weights, count) / self.problem.sample.nobs
        alone = (self.problem.reweighted(1.0 * (codes == group)) for group in range(count))
        hessians = [p.score_equations(self.extended, self.optimum.at_bound).hessian for p in alone]
        return np.array(hessians) * shares[:, None, None]

    def _jackknife_notes(self) -> list[str]:
        """A note if the table's standard errors differ from the jackknife's by over 10%."""
        if self.spec is None or self.cov_type != "cluster" or not self.spec.clusters:
            return []
        plain = Inference(self.equations, self.spec)
        if not self.converged or not all(map(plain.has_few, self.spec.partitions)):
            return []
        with collected_warnings():
            other = self.under(self.spec.as_jackknife()).covariance.errors
        reported = self.covariance.errors
        usable = np.flatnonzero((reported > 0) & (other > 0) & ~self.optimum.at_bound)
        excess = other[usable] / reported[usable] - 1
        if not (far := np.abs(excess) > 0.1).any():
            return []
        worst = np.abs(excess).argmax()
        return [
            f"The jackknife's errors differ from these by over a tenth for {far.sum():,} of "
            f"{len(usable):,} coefficients, and most for {self.problem.names[usable[worst]]} "
            f"({excess[worst]:+.0%}). cov_type='jackknife' gives the table those errors, which are "
            "safer with few or unequal clusters."
        ]

    @cached_property
    @on_serial_blas
    def covariance(self) -> Covariance:
        if self.kept.covariance is not None:
            return self.kept.covariance
        covariance = self.uncertainty.covariance(len(self.params))
        lacks = self.replicates.unidentified_note(self.problem.names) if self.replicates else ""
        return replace(covariance, description=covariance.description + lacks)

    @property
    def spread(self) -> Spread:
        if not self.problem.effect_slices:
            return self.kept.spread or self.uncertainty.spread()
        note = (
            "With absorbed effects each prediction's error takes a pass over the sample. So there "
            f"are none for over {_MOST_PREDICTIONS:,} rows at a time, or without the rows in "
            "memory."
        )
        return Spread(np.zeros((len(self.extended), 1)), np.full((1, 1), np.nan), note, self.df)

    @cached_property
    def few_clusters(self) -> list[FewClusterTerms]:
        """The coefficients identified by only one or two clusters, for each clustering with any."""
        if self.spec is None:
            return []
        pairs = self.spec.partitions[0].strata is None  # two PSUs do measure their stratum
        by_clustering = [
            self.problem.few_cluster_terms(clusters, pairs) for clusters in self.spec.clusters
        ]
        return [entry for entry in by_clustering if entry.subspaces]

    # Instruments

    @cached_property
    def instrument_in_few_clusters(self) -> bool:
        """Whether an instrument's coefficient rests on one or two clusters.

        Its clustered variance is then near zero by construction, which would make F huge.
        """
        instruments = self.problem.instruments
        if self.spec is None or not len(instruments):
            return False
        withheld = self.covariance.withheld
        if withheld is not None and withheld[instruments].any():
            return True
        if self.kept.figures is not None:
            return bool(np.isnan(self.kept.figures["first_stage_f"]))
        first_stage = (p for p in self.spec.partitions if p.sign > 0 and p.stage == 1)
        units = [p for p in first_stage if p.groups is not None or p.replicates is not None]
        weights = self.problem.weights
        return bool(units) and is_concentrated(self.problem.net_instruments(), weights, units)

    @cached_property
    def first_stage_f(self) -> float:
        """The instruments' effective F, from the sandwich or the replicates; NaN without any."""
        positions = self.problem.instruments
        if self.spec is None or not len(positions) or self.instrument_in_few_clusters:
            return np.nan
        if self.kept.figures is not None:
            return self.kept.figures["first_stage_f"]
        equations = self.equations
        cov = self.covariance.matrix[np.ix_(positions, positions)]
        if self.replicates is None:
            assert equations.basis is not None
            rows = equations.basis[positions]
            cov = rows @ Inference(equations, self.spec).sandwich @ rows.T
        return effective_f(self.params[positions], cov, equations, positions)

    def weak_instrument_notes(self) -> list[str]:
        """Say so if there are instruments, and they are weak or their strength is unknown."""
        return [UNMEASURED] if self.instrument_in_few_clusters else weak_notes(self.first_stage_f)

    # Derived estimates

    def surface(self, which: str = "mean") -> Surface:
        return self.problem.surface(which)

    def caveats(self) -> list[str]:
        """What is said under every estimate that is derived from this fit."""
        return ["The fit did not converge."] * (not self.converged) + self.weak_instrument_notes()

    @on_serial_blas
    def estimate(self, statistic: Statistic, covariates: Covariates = "sampled") -> Estimates:
        """A statistic with its standard errors."""
        return self._estimate(self.problem.where_defined(statistic, self.extended), covariates)

    def _estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        check_choice("covariates", covariates, Covariates)
        out = self.uncertainty.estimate(statistic, covariates)
        out.notes += self.caveats()
        out.is_share = statistic.is_share
        return self.traced(out, statistic, covariates)

    def traced(self, out: Estimates, statistic: Statistic, covariates: Covariates) -> Estimates:
        """The estimates of a statistic, with what `stack` needs to join them to others."""
        return traced(out, self, statistic, covariates)

    def variation(self, statistic: Statistic, covariates: Covariates = "sampled") -> Variation:
        """A statistic that `uncertainty.join` can set beside those of other fits."""
        statistic = self.problem.where_defined(statistic, self.extended)
        variation = self.uncertainty.variation(statistic, covariates)
        return replace(variation, notes=[*variation.notes, *self.caveats()])

    def variations(
        self, asked: Iterable[tuple[Fit[Problem], Statistic]], covariates: Covariates
    ) -> Iterator[Variation]:
        """The `variation` of each of some fits of these rows, under this covariance."""
        return (fit.variation(statistic, covariates) for fit, statistic in asked)

    def joined(
        self, parts: Sequence[Variation], names: Sequence[str], title: str, extra: pd.DataFrame
    ) -> Estimates:
        """Some `variations` with their joint covariance."""
        return traced_join(self.uncertainty.join(parts, names, title, extra), self, parts)

    def prediction(self, exog: NewData | None, which: str, average: bool) -> Estimates:
        """Each row's prediction with its standard error, or their mean."""
        if average and exog is None:
            return self.estimate(self.problem.statistic(partial(_mean_prediction, which)))
        return self.predicted(*self.problem.surface_on(exog, which), average)

    def predicted(self, surface: Surface, where: Placement, average: bool) -> Estimates:
        """Predictions, or their unweighted mean, with standard errors for fixed covariates.

        By the delta method the variance is g' V g, for the gradient g and parameter covariance V.
        """
        absorbs = self.problem.has_rows and self.problem.effect_slices
        if absorbs and (average or len(surface) <= _MOST_PREDICTIONS):
            return self._predicted_with_effects(surface, where, average)
        title = f"Prediction of {surface.label}"
        rows = surface.rows(self.extended)
        errors = self.spread
        if not average:
            return Prediction(rows, errors, where, scale=surface.scale, title=title)
        where.require_complete()
        assert rows.gradient is not None
        slope = rows.gradient.total()[None] @ errors.basis / len(surface)
        withholding = Withholding()
        if errors.cancelled is not None:
            withholding = errors.cancelled.of(rows.gradient.total()[None], ["mean"])
        cov = withholding.applied(slope @ errors.cov @ slope.T)
        value = rows.values.mean(keepdims=True)
        notes = [errors.note, *withholding.notes]
        out = Estimates(value, cov, ["mean"], df=errors.df, title=title, notes=notes)
        out.is_share = surface.scale == "logit"
        mean = Statistic(["mean"], lambda p, _: [surface.rows(p)], np.ones(len(surface)))
        return self.traced(out, mean, "fixed")

    @on_serial_blas
    def _predicted_with_effects(
        self, surface: Surface, where: Placement, average: bool
    ) -> Estimates:
        """The standard errors count the estimated effects, which takes a pass over the sample."""
        size = len(surface)
        title = f"Prediction of {surface.label}"
        values = surface.values(self.extended)
        undefined = np.isnan(values)
        if average:
            where.require_complete()
            if undefined.any():
                raise DataError(
                    "The absorbed effects give no prediction in "
                    f"{describe_rows(where.index, undefined)}. Leave them out before averaging.",
                    rows=where.index[undefined],
                )
        each = None if average else Groups("row", np.arange(size), range(size))

        def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
            yield surface.rows(params).without(undefined)

        out = self._estimate(Statistic(["mean"], rows, np.ones(size), each, title=title), "fixed")
        if average:
            return out
        unit = RowMatrix(size, [Block(slice(size), np.where(undefined, np.nan, 1.0), np.eye(size))])
        errors = Spread(np.eye(size), out.cov_params().to_numpy(), " ".join(out.notes), self.df)
        return Prediction(RowValues(values, unit), errors, where, scale=surface.scale, title=title)


def _mean_prediction(which: str, problem: Problem) -> Statistic:
    surface = problem.surface(which)
    title = f"Prediction of {surface.label}"
    return Statistic(
        ["mean"], lambda p, _: [surface.rows(p)], problem.weights, title=title, notes=surface.notes
    )


def _extended(fit: Fit[Problem]) -> Array:
    return fit.extended


def _of_refit(fit: F, statistic: Callable[[F], Array], draws: Array) -> Array | str:
    """The statistic of a refit, followed by each entry's change along the null-space direction.

    A nonzero change means that the replicate does not identify the entry.
    """
    refit = fit.refit(draws)
    if not refit.converged:
        return "the fit did not converge"
    if refit.null_direction is None:
        values = statistic(refit)
        return np.append(values, np.zeros(len(values)))
    with np.errstate(invalid="ignore"):  # the mean of a group that is absent
        values = statistic(refit)
        null_changes = dependence(values, statistic(refit.shifted()))
    return np.append(np.where(np.isnan(values), 0.0, values), null_changes)
