"""The two-part problems on a pilot, which turn to the partitions for every sum over the rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, NoReturn, TypeVar, cast

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.exceptions import ConvergenceWarning, collected_warnings, warn
from twopart.base.inference.influence import Statistic
from twopart.base.inference.options import CovSpec
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, CovOptions, CovType
from twopart.demand.price import Price
from twopart.partitioned import climbing
from twopart.partitioned.climbing import Search, climb
from twopart.partitioned.condensing import Portable
from twopart.partitioned.effects import within
from twopart.partitioned.equations import Solution
from twopart.partitioned.fit import AbsorbingPilotFit, PilotFit
from twopart.partitioned.pilot import Piece, Pilot, pilot_of
from twopart.partitioned.reading import problem_on, recast
from twopart.partitioned.requests import refuse
from twopart.partitioned.starts import start_of
from twopart.partitioned.sums import Keyed
from twopart.parts import retransform
from twopart.parts.absorbed import AbsorbedTwoPart
from twopart.parts.problem import TwoPartProblem
from twopart.sisters.equations import from_working, in_working
from twopart.sisters.normal import TruncatedNormal
from twopart.sisters.problem import TruncatedProblem

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
S = TypeVar("S", bound="PilotProblem")
_ROUND = 8  # Newton steps, after which the search of a truncated law is reconsidered


def _on_piece(template: TwoPartProblem, task: Callable[[TwoPartProblem], T], piece: Piece) -> T:
    return task(problem_on(template, piece.sample, piece.y))


def _with_effects(part: TwoPartProblem, extended: Array) -> TwoPartProblem:
    if isinstance(part, AbsorbedTwoPart):
        part.recall(extended)
    return part


@dataclass(frozen=True, eq=False, kw_only=True)
class PilotProblem(TwoPartProblem):
    """`usual` is the class of the same problem in memory."""

    usual: ClassVar[type[TwoPartProblem]] = TwoPartProblem

    @property
    def pilot(self) -> Pilot:
        return pilot_of(self)

    @cached_property
    def plain(self) -> TwoPartProblem:
        """The pilot's rows as a problem of their own."""
        return recast(self, self.usual)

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
            own = piece.present(table)
            part = cast(S, problem_on(template, piece.sample, piece.y))
            found = part.sums_by(Groups("", own.codes, range(len(own))), columns)
            return {name: own.keyed(values) for name, values in found.items()}

        return {name: own.dense(len(groups)) for name, own in self.pilot.total(sums).items()}

    def statistic(self: S, question: Callable[[S], Statistic]) -> Statistic:
        with self.pilot.rehearsal(lambda: self.total(lambda part: question(part).size)):
            found = question(self)
        own = cast(Callable[[TwoPartProblem], Statistic], question)
        return replace(found, rows=Portable(own, found.names, found.rows))

    def mean_price(self, price: Price) -> float:
        return self.pilot.passes.once(price, partial(super().mean_price, price))

    def _figure_sums(self, extended: Array) -> tuple[Array, Array | None]:
        """`tallies` and `mean_sums`, which share a pass."""
        params = self._params(extended)
        defined = self.equations["intensive"].undetermined is None

        def both(part: TwoPartProblem) -> tuple[Array, Array | None]:
            part = _with_effects(part, extended)
            return part.tallies(params), part.mean_sums(extended) if defined else None

        return self._once(("figures", extended.tobytes()), partial(self.total, both))

    def _params(self, extended: Array) -> Array:
        return extended[: len(self.names)]

    def tallies(self, params: Array) -> Array:
        return self._figure_sums(self.extend(params))[0]

    def mean_sums(self, extended: Array) -> Array:
        return cast(Array, self._figure_sums(extended)[1])

    def solution(self, extended: Array, at_bound: Array) -> Solution:
        params = self._params(extended)
        scales = self.likelihood_at(params).scales_of(self.tallies(params))
        return Solution(self.template, extended, at_bound, scales)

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

    def _search(self, name: str, given: Array | None) -> Search:
        start = self._start[self.slices[name]] if given is None else given
        return (climbing.part_one if name == "extensive" else climbing.part_two)(self.plain, start)

    @property
    def _start(self) -> Array:
        return self._once("start", partial(start_of, self.pilot, self.plain))

    def _climb(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        def run() -> list[Optimum]:
            searches = [self._search(name, start) for name, start in starts.items()]
            return climb(self.pilot, self.template, searches, maxiter)

        key = tuple((name, own is not None and own.tobytes()) for name, own in starts.items())
        return self._once((key, maxiter), run)

    def fit_parts(self, one: Array | None, two: Array | None, maxiter: int) -> list[Optimum]:
        return self._climb({"extensive": one, "intensive": two}, maxiter)

    def fit_two(self, start: Array | None, maxiter: int) -> Optimum:
        return self._climb({"intensive": start}, maxiter)[0]

    def extend(self, params: Array) -> Array:
        effects = list(self._effects(params).values())
        if self.retransform is None:
            return np.concatenate([params, *effects])
        factor = self._once(("smearing", params.tobytes()), partial(self._smeared, params))
        return np.concatenate([params, factor, *effects])

    def _effects(self, params: Array) -> dict[str, Array]:
        return {}

    def _smeared(self, params: Array) -> Array:
        """The parameters of the retransformation."""
        kind = self.retransform
        assert kind is not None
        if kind == "heteroskedastic":
            with collected_warnings():
                start = self.plain.extend(params)[len(params) :]
            search = climbing.smearing(self.plain, params, start)
            (found,) = climb(self.pilot, self.template, [search], 100)
            if not found.converged:
                warn(retransform.UNCONVERGED, ConvergenceWarning)
            return found.params
        inflation = self.likelihood_at(params).inflation
        extended = np.concatenate([params, [0.0], *self._effects(params).values()])

        def sums(part: TwoPartProblem) -> Array:
            own = _with_effects(part, extended).likelihood_at(params)
            y, x, weights = own.positives()
            if not len(y):
                return np.zeros(2)
            resid = np.log(y) - own.etas(params)[1]
            (factor,) = retransform.estimate(kind, resid, x, weights, inflation)
            return weights.sum() * np.array([1, np.exp(factor) if kind == "duan" else factor])

        mass, total = self.total(sums)
        return np.array([np.log(total / mass) if kind == "duan" else total / mass])


@dataclass(frozen=True, eq=False, kw_only=True)
class TruncatedPilot(PilotProblem, TruncatedProblem):
    usual: ClassVar[type[TwoPartProblem]] = TruncatedProblem

    def _search(self, name: str, given: Array | None) -> Search:
        if name == "extensive":
            return super()._search(name, given)
        start = self._start[self.slices[name].start :] if given is None else given
        return climbing.truncated(cast(TruncatedProblem, self.plain), start)

    def _climb(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        """The pilot may be on the wrong side of a bound, so a slow search changes coordinates."""
        found = dict(zip(starts, super()._climb(starts, min(maxiter, _ROUND)), strict=True))
        for name, own in found.items():
            for spent in range(_ROUND, maxiter, _ROUND):
                if own.converged or own.iterations < spent:
                    break
                if name == "intensive" and isinstance(self.law, TruncatedNormal):
                    own = self._cragg(self.law, own.params, maxiter - spent)
                    break
                (own,) = super()._climb({name: own.params}, min(maxiter - spent, _ROUND))
                own = replace(own, iterations=spent + own.iterations)
            found[name] = own
        return list(found.values())

    def _cragg(self, law: TruncatedNormal, start: Array, maxiter: int) -> Optimum:
        two = self.equations["intensive"]
        rows = climbing.AllPositives(self.pilot, self.template, self.plain.likelihood.positives())
        found = law.search(rows, in_working(two, start), maxiter)
        params = from_working(two, found.params)
        return replace(found, params=params, iterations=_ROUND + found.iterations)

    def extend(self, params: Array) -> Array:
        return TruncatedProblem.extend(self, params)

    def _params(self, extended: Array) -> Array:
        return np.append(extended[:-1], np.inf) if self.logarithmic else extended

    def solution(self, extended: Array, at_bound: Array) -> Solution:
        return Solution(self.template, extended, at_bound, None)


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedPilot(PilotProblem, AbsorbedTwoPart):
    """The pilot has a buyer and a non-buyer of each cell, so its separation is the sample's."""

    usual: ClassVar[type[TwoPartProblem]] = AbsorbedTwoPart

    def fit_class(self, usual: type[T]) -> type[T]:
        return cast(type[T], AbsorbingPilotFit)

    def _search(self, name: str, given: Array | None) -> Search:
        if name not in self.absorbed:
            return super()._search(name, given)
        plain = cast(AbsorbedTwoPart, self.plain)
        start = self._start[self.slices[name]]
        effects = self._start[self.effect_slices[name]]
        if given is not None:
            start = given
            effects = plain.fit_absorbed(name, given, 100, held=True)[1]
        return within(self.pilot, plain, name, start, effects)

    def _climb(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        found = []
        for name, own in zip(starts, super()._climb(starts, maxiter), strict=True):
            params, effects = np.split(own.params, [self.equations[name].matrix.width])
            self._once((name, params.tobytes()), effects.copy)
            found.append(replace(own, params=params))
        return found

    def _effects(self, params: Array) -> dict[str, Array]:
        unknown = partial(refuse, "Finding the effects for other coefficients")
        own = {name: params[self.slices[name]].tobytes() for name in self.absorbed}
        return {name: self._once((name, key), unknown) for name, key in own.items()}

    def effects_at(self, params: Array) -> dict[str, Array]:
        return self._effects(params)


def piloted(problem: TwoPartProblem) -> PilotProblem:
    """A problem whose rows are a pilot's, as one that stands for all the partitions."""
    kinds = (AbsorbedPilot, TruncatedPilot, PilotProblem)
    found = recast(problem, next(kind for kind in kinds if isinstance(problem, kind.usual)))
    vars(found)["plain"] = problem
    return found
