"""The problem and the fit of a pilot sample, which get every sum from the partitions."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NoReturn, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from twopart.base.data.frames import is_partitioned
from twopart.base.data.groups import Groups, column_specs
from twopart.base.effects.marginal_effects import classify
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import ConvergenceWarning, check_choice, collected_warnings, warn
from twopart.base.fit import Fit
from twopart.base.formulas.factors import Factor, unboxed
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.tracing import described
from twopart.base.inference.uncertainty import Linearised, Variation
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.threads import on_serial_blas
from twopart.base.problem import Problem
from twopart.base.types import (
    Array,
    Column,
    Columns,
    Covariates,
    CovOptions,
    CovType,
    Label,
    is_single,
)
from twopart.base.vcov.influence import Statistic
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import ScoreEquations, left_out
from twopart.dask import newton
from twopart.dask.arguments import (
    check_named,
    check_rowwise,
    columns_of,
    probe_of,
    query_of,
    refuse,
)
from twopart.dask.fixed_effects import on_rows, within
from twopart.dask.newton import PartitionedSearch, maximize_together, start_of
from twopart.dask.pilot import Piece, Pilot, pilot_of
from twopart.dask.reading import problem_on, recast
from twopart.dask.scores import EquationShape, SharedSolution, needs_hessians, totals
from twopart.dask.statistics import Portable, Wanted, condensed
from twopart.dask.sums import Key, Keyed
from twopart.demand.price import Price
from twopart.estimation.two_part import TWO, TwoPartProblem
from twopart.families import smearing
from twopart.families.normal import TruncatedNormal
from twopart.tax.system import Tax

F = TypeVar("F", bound="PilotFit")


class Piloted(Protocol):
    """What a fit asks of its pilot problem, beyond what any problem has."""

    @property
    def signature(self) -> Hashable: ...

    def solution(self, extended: Array, at_bound: Array) -> SharedSolution: ...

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
        units = tuple((clusters.name, len(clusters)) for clusters in self.spec.clusters)
        strata = self.spec.partitions[0].strata is not None and self.spec.partitions[0].strata_name
        projected = bool(self.problem.effect_slices and left_out(self.spec))
        return self._piloted.signature, self.extended.tobytes(), units, strata, projected

    @cached_property
    def layout(self) -> EquationShape:
        spec = self.spec
        assert spec is not None
        solution = self._piloted.solution(self.extended, self.optimum.at_bound)
        key = "layout", self._key, bool(self.problem.effect_slices) and self.pilot
        return self.pilot.passes.once(
            key, lambda: EquationShape.of(self.pilot, self.problem, solution, spec)
        )

    @cached_property
    def equations(self) -> ScoreEquations:
        spec = self.spec
        assert spec is not None
        layout = self.layout
        meat = not spec.clusters or bool(self.few_clusters) or layout.effects is not None
        wanted = needs_hessians(layout.shape, spec), meat, spec.cov_type == "nonrobust"
        equations = self.pilot.passes.once(
            ("equations", self._key, wanted), lambda: totals(self.pilot, layout, spec, meat)
        )
        return equations.laid_on(layout.shape, spec, self.problem.weights)

    def under(self: F, spec: CovSpec | None) -> F:
        copied = super().under(spec)
        if copied is not self:
            vars(copied).pop("equations", None)
        return copied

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
        return Wanted(statistic, portable, self.layout, self.equations, self.few_clusters)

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
        ((condensed_statistic, errors),) = self._condensed(
            [(self, statistic)], covariates, joint=False
        )
        out = errors.estimate(condensed_statistic, covariates)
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
        results = self._condensed(asked, covariates, joint=True)
        for (fit, _), (statistic, errors) in zip(asked, results, strict=True):
            variation = errors.variation(statistic, covariates)
            yield replace(variation, notes=[*variation.notes, *fit.caveats()])

    def joined(
        self, parts: Sequence[Variation], names: Sequence[str], title: str, extra: pd.DataFrame
    ) -> Estimates:
        return described(self.uncertainty.join(parts, names, title, extra), self.problem)


T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
S = TypeVar("S", bound="PilotProblem")
_ROUND = 8  # Newton steps, after which the search of a family with scalars is reconsidered


def _on_piece(template: TwoPartProblem, task: Callable[[TwoPartProblem], T], piece: Piece) -> T:
    return task(problem_on(template, piece.sample, piece.y))


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotProblem(TwoPartProblem):
    """The pilot has a buyer and a non-buyer of each cell, so effects separate the same rows."""

    @property
    def pilot(self) -> Pilot:
        return pilot_of(self)

    @cached_property
    def plain(self) -> TwoPartProblem:
        """The pilot's rows as a problem of their own."""
        return recast(self, TwoPartProblem)

    @cached_property
    def template(self) -> TwoPartProblem:
        return self.plain.without_rows()

    @property
    def signature(self) -> Hashable:
        """What tells it from the other problems of the same model."""
        return self.link, self.family, self.retransform, *self.names

    def on(self: S, pilot: Pilot) -> S:
        """The same problem on a pilot that shows more."""
        if pilot is self.pilot:
            return self
        cells = self.pilot.cells
        market = self.market
        if market is not None:
            market = replace(market, codes=market.codes[cells.first][cells.codes(pilot.sample)])
        sample = replace(pilot.sample, notes=self.sample.notes)
        return replace(problem_on(self, sample, pilot.y), market=market)

    def without_rows(self: S) -> S:
        """An ordinary problem, which knows nothing of the partitions."""
        return cast(S, self.template)

    def fit_class(self, usual: type[T]) -> type[T]:
        return cast(type[T], PilotFit)

    # Sums

    @property
    def holds_all_rows(self) -> bool:
        return False

    def total(self: S, task: Callable[[S], T]) -> T:
        return self.pilot.total(partial(_on_piece, self.template, task))  # type: ignore[arg-type]

    def _once(self, what: Hashable, compute: Callable[[], T]) -> T:
        return self.pilot.passes.once((what, self.signature), compute)

    def sums_by(
        self: S, groups: Groups, columns: Callable[[S], Mapping[K, Matrix]]
    ) -> dict[K, Array]:
        table = self.pilot.by_cell(groups.codes)
        template = self.template

        def sums(piece: Piece) -> dict[K, Keyed]:
            present = piece.present(table)
            part = cast(S, problem_on(template, piece.sample, piece.y))
            totals = part.sums_by(Groups("", present.codes, range(len(present))), columns)
            return {name: present.keyed(values) for name, values in totals.items()}

        return {name: keyed.dense(len(groups)) for name, keyed in self.pilot.total(sums).items()}

    def statistic(self: S, question: Callable[[S], Statistic]) -> Statistic:
        with self.pilot.rehearsal(lambda: self.total(lambda part: question(part).size)):
            statistic = question(self)
        build = cast(Callable[[TwoPartProblem], Statistic], question)
        return replace(statistic, rows=Portable(build, statistic.names, statistic.rows))

    def mean_price(self, price: Price) -> float:
        return self.pilot.passes.once(price, partial(super().mean_price, price))

    def _figure_sums(self, extended: Array) -> tuple[Array, Array | None]:
        """`sums` and `mean_sums`, which share a pass."""
        params = self._params(extended)
        defined = self.equations["intensive"].undetermined is None

        def both(part: TwoPartProblem) -> tuple[Array, Array | None]:
            part.recall(extended)
            return part.sums(params), part.mean_sums(extended) if defined else None

        return self._once(("figures", extended.tobytes()), partial(self.total, both))

    def _params(self, extended: Array) -> Array:
        params = extended[: len(self.names)]
        return np.append(params[:-1], np.inf) if self.logarithmic else params

    def sums(self, params: Array) -> Array:
        return self._figure_sums(self.extend(params))[0]

    def mean_sums(self, extended: Array) -> Array:
        return cast(Array, self._figure_sums(extended)[1])

    def solution(self, extended: Array, at_bound: Array) -> SharedSolution:
        scales = self.estimators[TWO].summarize(self.sums(self._params(extended))[1:])[1]
        return SharedSolution(self.template, extended, at_bound, scales)

    def loglikeobs(self, params: Array) -> NoReturn:
        refuse("Each row's log-likelihood")

    def reweighted(self, draws: Array) -> NoReturn:
        refuse("Resampling")

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        if (cov_kwds or {}).get("strata") is None:
            return super().cov_spec(cov_type, cov_kwds)
        # The pilot's frequencies count rows, and are not the user's, which strata would refuse.
        plain = replace(self.plain, rows=replace(self.sample, frequencies=None))
        return plain.cov_spec(cov_type, cov_kwds)

    # Fitting

    @property
    def _start(self) -> Array:
        return self._once("start", partial(start_of, self.pilot, self.plain))

    def _search(self, name: str, given: Array | None) -> PartitionedSearch:
        start = self.params_of(name, self._start) if given is None else given
        if name not in self.absorbed:
            return newton.search(self.plain, name, start)
        effects = self._start[self.effect_slices[name]]
        if given is not None:
            effects = self.plain.estimators[name].effects_at(given)
        return within(self.pilot, self.plain, name, start, effects)

    def _newton(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        """Newton's method for all the equations of `starts`, which share each pass."""

        def run() -> list[Optimum]:
            searches = [self._search(name, start) for name, start in starts.items()]
            optima = maximize_together(self.pilot, self.template, searches, maxiter)
            return [self._without_effects(*pair) for pair in zip(starts, optima, strict=True)]

        key = tuple((name, start is not None and start.tobytes()) for name, start in starts.items())
        return self._once((key, maxiter), run)

    def _without_effects(self, name: str, optimum: Optimum) -> Optimum:
        """A search ends with any effects after the coefficients. They are kept for `effects_at`."""
        if name not in self.absorbed:
            return optimum
        size = self.equations[name].matrix.width + len(self.families[name].scalars)
        params, effects = np.split(optimum.params, [size])
        self._once((name, params.tobytes()), effects.copy)
        return replace(optimum, params=params)

    def maximize(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        """The pilot may be on the wrong side of a scalar's bound, so a slow search starts anew."""
        family = self.families[TWO]
        if not family.scalars:
            return self._newton(starts, maxiter)
        optima = dict(zip(starts, self._newton(starts, min(maxiter, _ROUND)), strict=True))
        for name, optimum in optima.items():
            for spent in range(_ROUND, maxiter, _ROUND):
                if optimum.converged or optimum.iterations < spent:
                    break
                if name == TWO and isinstance(family, TruncatedNormal):
                    optimum = self._cragg(family, optimum.params, maxiter - spent)
                    break
                (optimum,) = self._newton({name: optimum.params}, min(maxiter - spent, _ROUND))
                optimum = replace(optimum, iterations=spent + optimum.iterations)
            optima[name] = optimum
        return list(optima.values())

    def _cragg(self, family: TruncatedNormal, start: Array, maxiter: int) -> Optimum:
        two = self.plain.estimators[TWO]
        rows = newton.AllPositives(self.pilot, self.template, two.data())
        optimum = family.search(rows, two.to_working(start), maxiter)
        params = two.from_working(optimum.params)
        return replace(optimum, params=params, iterations=_ROUND + optimum.iterations)

    def effects_at(self, params: Array) -> dict[str, Array]:
        unknown = partial(refuse, "Finding the effects for other coefficients")
        keys = {name: self.params_of(name, params).tobytes() for name in self.absorbed}
        return {name: self._once((name, key), unknown) for name, key in keys.items()}

    def later_params(self, params: Array) -> Array:
        if self.retransform is None:
            return np.empty(0)
        return self._once(("smearing", params.tobytes()), partial(self._smearing_factor, params))

    def _smearing_factor(self, params: Array) -> Array:
        kind = self.retransform
        assert kind is not None
        if kind == "heteroskedastic":
            with collected_warnings():
                start = self.plain.later_params(params)
            search = newton.smearing(self.plain, params, start)
            (optimum,) = maximize_together(self.pilot, self.template, [search], 100)
            if not optimum.converged:
                warn(smearing.UNCONVERGED, ConvergenceWarning)
            return optimum.params
        inflation = self.estimators[TWO].inflation
        extended = np.concatenate([params, [0.0], *self.effects_at(params).values()])

        def sums(part: TwoPartProblem) -> Array:
            part.recall(extended)
            y, x, weights = part.estimators[TWO].data()
            if not len(y):
                return np.zeros(2)
            (factor,) = smearing.estimate(kind, part.log_residuals(params), x, weights, inflation)
            return weights.sum() * np.array([1, np.exp(factor) if kind == "duan" else factor])

        mass, total = self.total(sums)
        return np.array([np.log(total / mass) if kind == "duan" else total / mass])


def piloted(problem: TwoPartProblem) -> PilotProblem:
    """A problem whose rows are a pilot's, as one that stands for all the partitions."""
    pilot_problem = recast(problem, PilotProblem)
    vars(pilot_problem)["plain"] = problem
    return pilot_problem


@dataclass(frozen=True)
class _Steps:
    """A factor's value, by which the rows are counted."""

    name: str
    factor: Factor

    def __call__(self, frame: pd.DataFrame) -> Column:
        return unboxed(self.factor.evaluate(frame))


class Needs:
    """Collects what a call needs. Whatever cannot be had is refused here, before any pass."""

    def __init__(self, problem: PilotProblem) -> None:
        self.problem = problem
        self._probe = probe_of(problem.pilot.passes.data)
        self._columns: list[Label] = []
        self._keys: list[Key] = []
        self._specs: list[tuple[Column, str]] = []

    def column(self, spec: Column, role: str) -> None:
        self._columns += columns_of(spec, f"{role}=", self._probe)
        self._specs.append((spec, role))

    def key(self, specs: Columns, role: str) -> None:
        for spec in [] if specs is None else column_specs(specs):
            if role not in ("by", "where"):
                check_named(spec, role)
            self.column(spec, role)
            self._keys.append(Key(spec, role))

    def condition(self, where: Column) -> Column:
        """`where` in a form that a partition can evaluate."""
        if isinstance(where, str) and where not in self._probe.columns:
            where = query_of(where, "where")
        if where is not None:
            self.key([where], "where")
        return where

    def changes(self, changes: object, role: str, lists: bool) -> None:
        """A dict of new values. With `lists`, a vector is several values and not one a row."""
        for change in changes.values() if isinstance(changes, Mapping) else ():
            if callable(change) or is_partitioned(change) or not (lists or is_single(change)):
                self.column(change, role)
            elif isinstance(change, list | tuple):
                for function in filter(callable, change):
                    self.column(function, role)

    def tax(self, tax: object, role: str) -> None:
        for rate in (tax.specific, tax.ad_valorem, tax.vat) if isinstance(tax, Tax) else ():
            if isinstance(rate, str) or callable(rate) or not is_single(rate):
                self.column(rate, role)

    def covariance(self, cov_type: object, cov_kwds: object) -> None:
        kind = str(cov_type).lower()
        options = cast(CovOptions, cov_kwds if isinstance(cov_kwds, Mapping) else {})
        others = "Use a sandwich: 'HC0', 'cluster' or 'jackknife'."
        if kind in ("bootstrap", "opg"):
            refuse(f"cov_type={cov_type!r}", others)
        if options.get("bread") == "opg":
            refuse("bread='opg'", "Leave it out.")
        if kind == "nonrobust" and self.problem.absorbed_count:
            refuse("cov_type='nonrobust' with absorbed effects", others)
        groups = options.get("groups")
        strata = options.get("strata")
        if strata is not None and groups is None and self.problem.market is None:
            refuse("strata without clusters", "Name the clusters too, as groups.")
        self.key(groups, "groups")
        self.key(strata, "strata")

    def means(self, surface: Surface, atexog: object) -> None:
        """For effects at the means, where all that is not continuous stands at its shares."""
        remedy = "Set the continuous columns to numbers with atexog=, and leave at='overall'."
        if isinstance(atexog, Mapping) and any(map(callable, atexog.values())):
            refuse("at='mean' with a function in atexog", remedy)
        if self.problem.omitted:
            refuse("at='mean' with omitted columns", remedy)
        for kind in (classify(name, surface) for name in surface.variables):
            if kind.levels is not None:
                self._keys.append(Key(kind.name, "discrete"))
            for factor in (
                f for d in surface.designs for f in d.factors_of(kind.name) if kind.flat
            ):
                if len(factor.variables) > 1 or factor.width > 1:
                    refuse(f"at='mean' with the term {factor.name!r}", remedy)
                self._keys.append(Key(_Steps(factor.name, factor), "discrete"))

    def pilot(self) -> Pilot:
        """A pilot that shows it all."""
        with collected_warnings():
            pilot = self.problem.pilot.showing(self._columns, self._keys)
        for spec, role in self._specs:
            if callable(spec):
                check_rowwise(spec, f"{role}=", pilot.rows.iloc[pilot.sample.positions])
        return pilot
