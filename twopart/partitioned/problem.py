"""The two-part problems on a pilot, which turn to the partitions for every sum over the rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NoReturn, TypeVar, cast

import numpy as np

from twopart.base.data.groups import Groups
from twopart.base.exceptions import ConvergenceWarning, collected_warnings, warn
from twopart.base.inference.influence import Statistic
from twopart.base.inference.options import CovSpec
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.types import Array, CovOptions, CovType
from twopart.demand.price import Price
from twopart.estimation.two_part import TWO, TwoPartProblem
from twopart.families import smearing
from twopart.families.normal import TruncatedNormal
from twopart.partitioned import climbing
from twopart.partitioned.climbing import Search, climb
from twopart.partitioned.condensing import Portable
from twopart.partitioned.effects import within
from twopart.partitioned.equations import Solution
from twopart.partitioned.fit import PilotFit
from twopart.partitioned.pilot import Piece, Pilot, pilot_of
from twopart.partitioned.reading import problem_on, recast
from twopart.partitioned.requests import refuse
from twopart.partitioned.starts import start_of
from twopart.partitioned.sums import Keyed

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)
S = TypeVar("S", bound="PilotProblem")
_ROUND = 8  # Newton steps, after which the search of a truncated law is reconsidered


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

    def solution(self, extended: Array, at_bound: Array) -> Solution:
        scales = self.estimators[TWO].summarize(self.sums(self._params(extended))[1:])[1]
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

    @property
    def _start(self) -> Array:
        return self._once("start", partial(start_of, self.pilot, self.plain))

    def _search(self, name: str, given: Array | None) -> Search:
        start = self.params_of(name, self._start) if given is None else given
        if name not in self.absorbed:
            return climbing.search(self.plain, name, start)
        effects = self._start[self.effect_slices[name]]
        if given is not None:
            effects = self.plain.estimators[name].effects_at(given)
        return within(self.pilot, self.plain, name, start, effects)

    def _newton(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        """Newton's method for all the equations of `starts`, which share each pass."""

        def run() -> list[Optimum]:
            searches = [self._search(name, start) for name, start in starts.items()]
            found = climb(self.pilot, self.template, searches, maxiter)
            return [self._without_effects(*pair) for pair in zip(starts, found, strict=True)]

        key = tuple((name, own is not None and own.tobytes()) for name, own in starts.items())
        return self._once((key, maxiter), run)

    def _without_effects(self, name: str, found: Optimum) -> Optimum:
        """A search ends with any effects after the coefficients. They are kept for `effects_at`."""
        if name not in self.absorbed:
            return found
        params, effects = np.split(found.params, [self.equations[name].matrix.width])
        self._once((name, params.tobytes()), effects.copy)
        return replace(found, params=params)

    def maximize(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        """The pilot may be on the wrong side of a scalar's bound, so a slow search starts anew."""
        family = self.families[TWO]
        if not family.scalars:
            return self._newton(starts, maxiter)
        found = dict(zip(starts, self._newton(starts, min(maxiter, _ROUND)), strict=True))
        for name, own in found.items():
            for spent in range(_ROUND, maxiter, _ROUND):
                if own.converged or own.iterations < spent:
                    break
                if name == TWO and isinstance(family, TruncatedNormal):
                    own = self._cragg(family, own.params, maxiter - spent)
                    break
                (own,) = self._newton({name: own.params}, min(maxiter - spent, _ROUND))
                own = replace(own, iterations=spent + own.iterations)
            found[name] = own
        return list(found.values())

    def _cragg(self, family: TruncatedNormal, start: Array, maxiter: int) -> Optimum:
        two = self.plain.estimators[TWO]
        rows = climbing.AllPositives(self.pilot, self.template, two.data())
        found = family.search(rows, two.to_working(start), maxiter)
        params = two.from_working(found.params)
        return replace(found, params=params, iterations=_ROUND + found.iterations)

    def effects_at(self, params: Array) -> dict[str, Array]:
        unknown = partial(refuse, "Finding the effects for other coefficients")
        own = {name: params[self.slices[name]].tobytes() for name in self.absorbed}
        return {name: self._once((name, key), unknown) for name, key in own.items()}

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
            search = climbing.smearing(self.plain, params, start)
            (found,) = climb(self.pilot, self.template, [search], 100)
            if not found.converged:
                warn(smearing.UNCONVERGED, ConvergenceWarning)
            return found.params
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
    found = recast(problem, PilotProblem)
    vars(found)["plain"] = problem
    return found
