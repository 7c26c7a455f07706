"""What a problem and its fit add when some of their equations absorb effects.

The effects follow all other parameters in `extended`, so that predictions, replicates and saved
results treat them as any other. A surface's extras mark, for each such equation, the rows whose
index the sample does not identify, and it predicts NaN wherever it needs one of those.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from twopart.base.absorbed import Absorbed, Known
from twopart.base.data.sample import Groups
from twopart.base.effects.prediction import Placement, Prediction
from twopart.base.effects.surface import EffectTerm, Index, Surface
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    describe_rows,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.covariance import JACKKNIFE_CLUSTERS, ScoreEquations
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.influence import RowValues, Statistic
from twopart.base.inference.options import CovSpec
from twopart.base.inference.projection import Stage, Stages
from twopart.base.inference.uncertainty import Spread, Variation
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.types import Array, Covariates, CovOptions, CovType, NewData

A = TypeVar("A", bound="AbsorbingProblem")
A_co = TypeVar("A_co", bound="AbsorbingProblem", covariant=True)
F = TypeVar("F", bound="AbsorbingFit[AbsorbingProblem]")

_MOST_PREDICTIONS = 1000  # with errors, each of which takes a pass over the sample


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbingProblem(Problem):
    """Once the rows are removed, the fields remember `known` and `absorbed_count`."""

    remembered: Mapping[str, Known] | None = None
    remembered_count: int = 0

    @property
    @abstractmethod
    def absorbed(self) -> Mapping[str, Absorbed]:
        """The equations that have effects, with the rows that each is fitted on. Cache it."""

    @abstractmethod
    def stages(self, extended: Array) -> Stages:
        """Each row's estimating equations at their solution."""

    @abstractmethod
    def fit_absorbed(
        self, name: str, start: Array | None, maxiter: int, held: bool
    ) -> tuple[Optimum, Array]:
        """One of them, with its effects. With `held`, the coefficients stay at `start`."""

    @cached_property
    def _found(self) -> dict[tuple[str, bytes], Array]:
        """The effects that go with some coefficients."""
        return {}

    def solve_absorbed(
        self, name: str, start: Array | None, maxiter: int, held: bool = False
    ) -> Optimum:
        found, effects = self.fit_absorbed(name, start, maxiter, held)
        if len(self._found) > 8:
            self._found.clear()
        self._found[name, found.params.tobytes()] = effects
        return found

    def effects_at(self, params: Array) -> dict[str, Array]:
        """The effects that fit best, given the coefficients."""
        found = {}
        for name in self.absorbed:
            own = params[self.slices[name]]
            if (name, own.tobytes()) not in self._found:
                self.solve_absorbed(name, own, 100, held=True)
            found[name] = self._found[name, own.tobytes()]
        return found

    def recall(self, extended: Array) -> None:
        """Spare `effects_at` its search at a fit's own coefficients."""
        for name, own in self.effect_slices.items():
            self._found[name, extended[self.slices[name]].tobytes()] = extended[own]

    @property
    def auxiliary(self) -> int:
        """How many parameters stand between the reported ones and the effects."""
        return 0

    @property
    def unidentified(self) -> DataError | None:
        """Why no mean over the rows can be estimated, if that is so."""
        return None

    @cached_property
    def effect_slices(self) -> dict[str, slice]:
        slices = {}
        start = len(self.names) + self.auxiliary
        for name, equation in self.equations.items():
            if equation.effects is not None:
                slices[name] = slice(start, start + equation.effects.count)
                start = slices[name].stop
        return slices

    @cached_property
    def known(self) -> Mapping[str, Known]:
        return (
            self.remembered
            if self.remembered is not None
            else {name: part.known for name, part in self.absorbed.items()}
        )

    def index(self, name: str) -> Index:
        index = super().index(name)
        effects = self.equations[name].effects if name in self.equations else None
        if effects is None:
            return index
        return replace(index, effects=EffectTerm(name, self.effect_slices[name], effects))

    @cached_property
    def undefined(self) -> dict[str, Array]:
        """For each equation with effects, the sample's rows whose index is not identified."""
        return self._undefined([self.index(name) for name in self.known])

    def _undefined(self, indexes: Sequence[Index]) -> dict[str, Array]:
        terms = [index.effects for index in indexes if index.effects is not None]
        return {t.equation: ~self.known[t.equation].has_index(t.effects.crossing) for t in terms}

    def unidentified_rows(self) -> Array | bool:
        return np.any([np.zeros(len(self.endog), bool), *self.undefined.values()], axis=0)

    def where_defined(self, statistic: Statistic, extended: Array) -> Statistic:
        """The statistic over the rows that have its prediction."""
        if not any(rows.any() for rows in self.undefined.values()):
            return statistic
        undefined = np.isnan(next(iter(statistic.rows(extended, False))).values)
        if not undefined.any():
            return statistic
        found = statistic.without(undefined)
        if self.sample.is_part or not (lost := undefined & (statistic.weights > 0)).any():
            return found
        if self.unidentified:
            raise copy.copy(self.unidentified)
        note = (
            f"The means cover the {self.sample.count(found.weights > 0):,} rows that have this "
            f"prediction. The other {self.sample.count(lost):,} are in levels with no positive "
            "outcome."
        )
        return replace(found, notes=[*found.notes, note])

    def absorbed_factors(self, equation: str) -> list[Groups]:
        effects = self.equations[equation].effects
        if effects is None:
            return []
        pairs = zip(effects.names, effects.crossing.factors, strict=True)
        return [Groups(name, own.codes, range(own.width)) for name, own in pairs]

    def informative(self, equation: str) -> Array | None:
        part = self.absorbed.get(equation)
        return super().informative(equation) if part is None else part.informative

    def reported_effects(self, name: str, extended: Array) -> Array:
        return extended[self.effect_slices[name]]

    def stage(self, name: str) -> Stage:
        equation = self.equations[name]
        crossing = None if equation.effects is None else equation.effects.crossing
        return Stage(
            equation.working.linear, equation.transform, crossing, self.effect_slices.get(name)
        )

    def score_equations(self, extended: Array, at_bound: Array) -> ScoreEquations:
        return self.equations_for(extended, ())

    def equations_for(self, extended: Array, jackknifed: Sequence[Groups]) -> ScoreEquations:
        """The estimating equations, in a form from which these clusters can be left out."""
        return self.stages(extended).equations(jackknifed)

    @property
    def absorbed_count(self) -> int:
        return (
            self.remembered_count
            if not self.has_rows
            else sum(part.rank for part in self.absorbed.values())
        )

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        notes = [note for name, part in self.absorbed.items() for note in self.describe(name, part)]
        notes += [str(self.unidentified)] if self.unidentified else []
        return [*notes, *super().remarks(optimum, spec)]

    def describe(self, name: str, part: Absorbed) -> list[str]:
        """A line for each factor of an equation."""
        lines = []
        for factor, dummies in zip(part.effects.names, part.effects.crossing.factors, strict=True):
            positive = dummies.total(1.0 * (self.endog > 0))
            counts = {
                "no": positive == 0,
                "only": positive == dummies.total(np.ones(len(self.endog))),
            }
            kinds = list(counts)[: 1 + (part.separation is not None and not part.separation.tied)]
            special = "".join(
                f", {counts[kind].sum():,} with {kind} positive outcomes"
                for kind in kinds
                if counts[kind].any()
            )
            lines.append(f"{name} absorbs {factor}: {dummies.width:,} levels{special}.")
        if left := self.sample.count(part.used & ~part.informative):
            lines.append(
                f"The effects predict {left:,} rows of {name} without error. Those leave its fit, "
                "and stay in every mean."
            )
        return lines

    def without_rows(self: A) -> A:
        return replace(
            super().without_rows(), remembered=self.known, remembered_count=self.absorbed_count
        )

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        spec = super().cov_spec(cov_type, cov_kwds)
        if "opg" in (spec.cov_type, spec.bread):
            raise SpecificationError(
                "The outer product of the scores is not available with absorbed effects or "
                "instruments. Use another cov_type or bread."
            )
        few = spec.clusters and all(len(own) <= JACKKNIFE_CLUSTERS for own in spec.clusters)
        if cov_type is None and spec.cov_type == "cluster" and spec.jackknife is not False and few:
            return spec.as_jackknife()
        return spec

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        surface, where = super().surface_on(exog, which)
        if exog is None or not self.effect_slices:
            return surface, where
        return replace(surface, extras=self._undefined(surface.indexes)), where

    def predict(self, extended: Array, exog: NewData | None, which: str) -> pd.Series | Array:
        surface, where = self.surface_on(exog, which)
        values = surface.values(extended)
        if which != "conditional" and np.isnan(values).any():
            rows = describe_rows(where.index[where.complete], np.isnan(values))
            if not self.has_rows or self.sample.draws is None:
                warn(
                    f"The sample does not link the absorbed levels of {rows} to each other, so "
                    "their prediction is NaN.",
                    SpecificationWarning,
                )
        return where.labelled(values)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbingFit(Fit[A_co]):
    """Errors count the estimated effects, and means cover the rows that have a prediction."""

    @cached_property
    def figures(self) -> Mapping[str, float]:
        self.problem.recall(self.extended)
        return super().figures

    @cached_property
    def equations(self) -> ScoreEquations:
        return self.problem.equations_for(self.extended, left_out(self.spec))

    def under(self: F, spec: CovSpec | None) -> F:
        twin = super().under(spec)
        if twin is not self and self.problem.effect_slices:
            vars(twin).pop("equations", None)  # they depend on the clusters
        return twin

    @property
    def spread(self) -> Spread:
        if not self.problem.effect_slices:
            return super().spread
        note = (
            "With absorbed effects each prediction's error takes a pass over the sample. So there "
            f"are none for over {_MOST_PREDICTIONS:,} rows at a time, or without the rows in "
            "memory."
        )
        return Spread(np.zeros((len(self.extended), 1)), np.full((1, 1), np.nan), note, self.df)

    def estimate(self, statistic: Statistic, covariates: Covariates = "sampled") -> Estimates:
        return super().estimate(self.problem.where_defined(statistic, self.extended), covariates)

    def variation(self, statistic: Statistic, covariates: Covariates = "sampled") -> Variation:
        return super().variation(self.problem.where_defined(statistic, self.extended), covariates)

    def predicted(self, surface: Surface, where: Placement, average: bool) -> Estimates:
        size = len(surface)
        absorbs = self.problem.has_rows and self.problem.effect_slices
        if not absorbs or (not average and size > _MOST_PREDICTIONS):
            return super().predicted(surface, where, average)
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

        out = super().estimate(Statistic(["mean"], rows, np.ones(size), each, title=title), "fixed")
        if average:
            return out
        unit = RowMatrix(size, [Block(slice(size), np.where(undefined, np.nan, 1.0), np.eye(size))])
        errors = Spread(np.eye(size), out.cov_params().to_numpy(), " ".join(out.notes), self.df)
        return Prediction(RowValues(values, unit), errors, where, scale=surface.scale, title=title)


def left_out(spec: CovSpec | None) -> list[Groups]:
    """The clusterings for whose jackknife the equations must be laid out."""
    if spec is None or spec.cov_type not in ("cluster", "jackknife") or spec.jackknife is False:
        return []
    few = [c for c in spec.clusters if spec.jackknife or len(c) <= JACKKNIFE_CLUSTERS]
    return spec.clusters if few else []
