"""The fit of a pilot problem, whose equations and statistics are those of all the partitions."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, TypeVar, cast

import pandas as pd

from twopart.base.exceptions import check_choice
from twopart.base.fit import Fit
from twopart.base.inference.covariance import ScoreEquations, left_out
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.influence import Statistic
from twopart.base.inference.options import CovSpec
from twopart.base.inference.tracing import described
from twopart.base.inference.uncertainty import Linearised, Variation
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.problem import Problem
from twopart.base.types import Array, Covariates
from twopart.estimation.two_part import TwoPartProblem
from twopart.partitioned.condensing import Portable, Wanted, condensed
from twopart.partitioned.effects import on_rows
from twopart.partitioned.equations import Layout, Solution, needs_hessians, totals
from twopart.partitioned.pilot import Pilot, pilot_of
from twopart.partitioned.reading import recast
from twopart.partitioned.requests import refuse

F = TypeVar("F", bound="PilotFit")


class Piloted(Protocol):
    """What a fit asks of its pilot problem, beyond what any problem has."""

    @property
    def signature(self) -> Hashable: ...

    def solution(self, extended: Array, at_bound: Array) -> Solution: ...

    def on(self, pilot: Pilot) -> TwoPartProblem: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotFit(Fit[TwoPartProblem]):
    """Nothing here is computed from the pilot's rows as if they were the sample."""

    @property
    def pilot(self) -> Pilot:
        return pilot_of(self.problem)

    @property
    def _piloted(self) -> Piloted:
        return cast(Piloted, self.problem)

    @property
    def _key(self) -> Hashable:
        """What the sums of its equations depend on. Their codes are the same in every pilot."""
        assert self.spec is not None
        units = tuple((own.name, len(own)) for own in self.spec.clusters)
        strata = self.spec.partitions[0].strata is not None and self.spec.partitions[0].strata_name
        projected = bool(self.problem.effect_slices and left_out(self.spec))
        return self._piloted.signature, self.extended.tobytes(), units, strata, projected

    @cached_property
    def layout(self) -> Layout:
        spec = self.spec
        assert spec is not None
        solution = self._piloted.solution(self.extended, self.optimum.at_bound)
        key = "layout", self._key, bool(self.problem.effect_slices) and self.pilot
        return self.pilot.passes.once(
            key, lambda: Layout.of(self.pilot, self.problem, solution, spec)
        )

    @cached_property
    def equations(self) -> ScoreEquations:
        spec = self.spec
        assert spec is not None
        layout = self.layout
        meat = not spec.clusters or bool(self.confinements) or layout.effects is not None
        wanted = needs_hessians(layout.shape, spec), meat, spec.cov_type == "nonrobust"
        found = self.pilot.passes.once(
            ("equations", self._key, wanted), lambda: totals(self.pilot, layout, spec, meat)
        )
        return found.laid_on(layout.shape, spec, self.problem.weights)

    def under(self: F, spec: CovSpec | None) -> F:
        twin = super().under(spec)
        if twin is not self:
            vars(twin).pop("equations", None)
        return twin

    def on(self: F, pilot: Pilot) -> F:
        """The same fit on a pilot that shows more."""
        if pilot is self.pilot:
            return self
        assert self.spec is not None
        cells = self.pilot.cells
        rows = cells.first[cells.codes(pilot.sample)]
        partitions = tuple(
            p if p.groups is None else replace(p, groups=on_rows([p.groups], rows)[0])
            for p in self.spec.partitions
        )
        spec = replace(self.spec, partitions=partitions)
        return replace(self, problem=self._piloted.on(pilot), spec=spec)

    def without_rows(self) -> Fit[TwoPartProblem]:  # type: ignore[override]
        """An ordinary fit, which knows nothing of the partitions."""
        return recast(super().without_rows(), Fit)

    def _wanted(self, statistic: Statistic) -> Wanted:
        portable = statistic.rows
        if not isinstance(portable, Portable):
            refuse(statistic.title or "This statistic")
        statistic = self.problem.where_defined(statistic, self.extended)
        return Wanted(statistic, portable, self.layout, self.equations, self.confinements)

    def _condensed(
        self, asked: Iterable[tuple[Fit[Problem], Statistic]], covariates: Covariates, joint: bool
    ) -> list[tuple[Statistic, Linearised]]:
        assert self.spec is not None
        wanted = [cast(PilotFit, fit)._wanted(statistic) for fit, statistic in asked]
        if not wanted:
            return []
        return condensed(self.pilot, wanted, self.spec, covariates == "sampled", joint)

    @on_serial_blas
    def estimate(self, statistic: Statistic, covariates: Covariates = "sampled") -> Estimates:
        if covariates == "fixed" and len(statistic.weights) == statistic.size:
            # With one row to a group, as at the means, it depends on the parameters alone.
            return Fit.estimate(self, statistic, covariates)
        check_choice("covariates", covariates, Covariates)
        ((own, errors),) = self._condensed([(self, statistic)], covariates, joint=False)
        out = errors.estimate(own, covariates)
        out.notes += self.caveats()
        out.is_share = statistic.is_share
        return self.traced(out, statistic, covariates)

    def traced(self, out: Estimates, statistic: Statistic, covariates: Covariates) -> Estimates:
        return described(out, self.problem, statistic)

    def variation(self, statistic: Statistic, covariates: Covariates = "sampled") -> Variation:
        return next(self.variations([(self, statistic)], covariates))

    def variations(
        self, asked: Iterable[tuple[Fit[Problem], Statistic]], covariates: Covariates
    ) -> Iterator[Variation]:
        asked = list(asked)
        found = self._condensed(asked, covariates, joint=True)
        for (fit, _), (statistic, errors) in zip(asked, found, strict=True):
            own = errors.variation(statistic, covariates)
            yield replace(own, notes=[*own.notes, *fit.caveats()])

    def joined(
        self, parts: Sequence[Variation], names: Sequence[str], title: str, extra: pd.DataFrame
    ) -> Estimates:
        return described(self.uncertainty.join(parts, names, title, extra), self.problem)
