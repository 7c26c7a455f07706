"""`IndexProblem`: equations that each have an `Estimator`, perhaps behind a first stage.

The extended parameters, from which predictions are made, come in this order:

1. each equation's coefficients, the first stage's last, and then the families' scalars;
2. whatever is estimated after those, such as a smearing factor;
3. with instruments, -rho * pi for each structural equation;
4. each equation's absorbed effects.

So predictions, replicates and saved results treat the effects as any other parameters.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from twopart.base.data.sample import Groups
from twopart.base.design.equation import Equation
from twopart.base.effects.prediction import Placement
from twopart.base.effects.surface import EffectTerm, Held, Index, Surface
from twopart.base.estimation.control_function import FIRST, ControlFunction, FirstStage
from twopart.base.estimation.estimator import Estimator
from twopart.base.estimation.family import Family
from twopart.base.estimation.fixed_effects import Absorbed, Known
from twopart.base.estimation.projection import IndexStage, Stages
from twopart.base.exceptions import (
    DataError,
    SpecificationError,
    SpecificationWarning,
    describe_rows,
    warn,
)
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.types import Array, Collinear, CovOptions, CovType, NewData, Params
from twopart.base.vcov.influence import Statistic
from twopart.base.vcov.options import CovSpec
from twopart.base.vcov.sandwich import JACKKNIFE_CLUSTERS, ScoreEquations

I = TypeVar("I", bound="IndexProblem")  # noqa: E741


@dataclass(frozen=True, eq=False, kw_only=True)
class IndexProblem(Problem):
    """A model defines `families`, `estimator` and `surface`. Only the last family has scalars.

    `first` is the first stage, if there are instruments. Once the rows are removed, `remembered`
    and `remembered_count` keep `known` and `absorbed_count`.
    """

    first: FirstStage | None = None
    remembered: Mapping[str, Known] | None = None
    remembered_count: int = 0

    @property
    @abstractmethod
    def families(self) -> Mapping[str, Family]:
        """The family of each equation but the first stage."""

    @abstractmethod
    def estimator(self, name: str) -> Estimator:
        """An equation with its family, its outcome and its rows."""

    @cached_property
    def estimators(self) -> dict[str, Estimator]:
        return {name: self.estimator(name) for name in self.families}

    def checked(self: I, collinear: Collinear = "raise") -> I:
        """The problem with well-conditioned equations, unless the data do not identify them."""
        return self.with_estimators({n: e.checked(collinear) for n, e in self.estimators.items()})

    def with_estimators(self: I, estimators: Mapping[str, Estimator]) -> I:
        equations = {name: estimator.equation for name, estimator in estimators.items()}
        other = replace(self, equations={**self.equations, **equations})
        vars(other)["estimators"] = estimators
        return other

    def informative(self, equation: str) -> Array | None:
        if equation == FIRST:
            return None
        estimator = self.estimators[equation]
        return estimator.among if estimator.absorbed is None else estimator.absorbed.informative

    def without_rows(self: I) -> I:
        remembered = self.known if self.effect_slices else None
        return replace(
            super().without_rows(), remembered=remembered, remembered_count=self.absorbed_count
        )

    # The parameters

    def params_of(self, name: str, params: Array) -> Array:
        """An equation's coefficients, followed by its family's scalars."""
        scalars = [self.position(scalar) for scalar in self.families[name].scalars]
        return np.append(params[self.slices[name]], params[scalars])

    def is_finite(self, params: Array) -> bool:
        coefficients, scalars = np.split(params, [len(params) - len(self.scalars)])
        infinite = np.isposinf(scalars) & self._last_family.admits(scalars)
        return bool(np.isfinite(coefficients).all() and (np.isfinite(scalars) | infinite).all())

    @property
    def _last_family(self) -> Family:
        return list(self.families.values())[-1]

    def vector(self, params: Params, role: str = "params") -> Array:
        vector = super().vector(params, role)
        scalars = vector[len(vector) - len(self.scalars) :]
        for j in np.flatnonzero(~self._last_family.admits(scalars)):
            raise SpecificationError(
                f"{self.scalars[j]} must be positive, and is {scalars[j]:g} in {role}."
            )
        return vector

    @property
    def n_later(self) -> int:
        """How many parameters are estimated after the reported ones, as a smearing factor is."""
        return 0

    def later_params(self, params: Array) -> Array:
        """Those parameters."""
        return np.empty(0)

    @cached_property
    def product_slices(self) -> dict[str, slice]:
        """Where -rho * pi lies among the extended parameters, for each structural equation."""
        if self.first is None:
            return {}
        size = len(self.first.params)
        starts = len(self.names) + self.n_later + size * np.arange(len(self.families))
        return {
            name: slice(j, j + size) for name, j in zip(self.families, starts.tolist(), strict=True)
        }

    @property
    def _n_plain(self) -> int:
        """How many of the extended parameters precede the absorbed effects."""
        products = sum(
            positions.stop - positions.start for positions in self.product_slices.values()
        )
        return len(self.names) + self.n_later + products

    @cached_property
    def effect_slices(self) -> dict[str, slice]:
        slices = {}
        start = self._n_plain
        for name, equation in self.equations.items():
            if equation.effects is not None:
                slices[name] = slice(start, start + equation.effects.count)
                start = slices[name].stop
        return slices

    @property
    def coefficient_slices(self) -> list[tuple[str, slice]]:
        return [
            *super().coefficient_slices,
            *((FIRST, positions) for positions in self.product_slices.values()),
        ]

    def extend(self, params: Array) -> Array:
        problem = self._at(params)
        parts = [params, problem.later_params(params)]
        parts += [
            -self._rho(name, params) * params[self.slices[FIRST]] for name in self.product_slices
        ]
        parts += problem.effects_at(params).values()
        if self.first is not None and self.first.effects is not None:
            parts.append(self.first.effects)
        return np.concatenate(parts)

    def index(self, name: str) -> Index:
        index = super().index(name)
        if name in self.effect_slices:
            effects = self.equations[name].effects
            assert effects is not None
            index = replace(index, effects=EffectTerm(name, self.effect_slices[name], effects))
        if name not in self.product_slices:
            return index
        control = self.control
        rho = index.columns.stop - 1
        designs = control.first.observed, self.designs[FIRST]
        return replace(
            index,
            columns=slice(index.columns.start, rho),
            matrix=control.structural[name].matrix,
            design=control.structural[name].design,
            held=Held(np.r_[rho, self.product_slices[name]], designs, control.held_matrix),
        )

    # The search

    def solve(self, start: Array | None, maxiter: int = 100) -> Optimum:
        """Maximize each equation's likelihood. Without a `start`, each finds its own."""
        starts = {n: None if start is None else self.params_of(n, start) for n in self.families}
        return self.solve_from(starts, maxiter)

    def solve_from(self, starts: Mapping[str, Array | None], maxiter: int) -> Optimum:
        """`solve`, with a start for some equations and None for the others."""
        if self.sample.draws is not None and not self.sample.draws.all():
            self.check_resample()
        optima = self.maximize(starts, maxiter)
        params = np.concatenate([optimum.params for optimum in optima])
        coefficients, scalars = np.split(params, [len(params) - len(self.scalars)])
        first = np.empty(0) if self.first is None else self.first.params
        params = np.concatenate([coefficients, first, scalars])
        at_bound = np.zeros(len(params), dtype=bool)
        at_bound[len(params) - len(scalars) :] = np.isin(scalars, (0, np.inf))
        converged = all(optimum.converged for optimum in optima)
        return Optimum(
            params, np.nan, converged, max(optimum.iterations for optimum in optima), at_bound
        )

    def maximize(self, starts: Mapping[str, Array | None], maxiter: int) -> list[Optimum]:
        """The maximum of each equation in `starts`."""
        optima = []
        for name, start in starts.items():
            optimum, effects = self.estimators[name].maximize(start, maxiter)
            if effects is not None:
                self._remember(name, optimum.params, effects)
            optima.append(optimum)
        return optima

    def check_resample(self) -> None:
        """Refuse a resample that does not identify the model, as when it has lost a level."""
        self.checked()

    # The likelihood and the estimating equations

    def indexes_at(self, params: Array) -> dict[str, list[Array]]:
        """Each estimator's indexes, with the absorbed effects that fit best at `params`."""
        problem = self._at(params)
        effects = problem.effects_at(params)
        return {
            name: estimator.indexes(self.params_of(name, params), effects.get(name))
            for name, estimator in problem.estimators.items()
        }

    def loglikeobs(self, params: Array) -> Array:
        indexes = self.indexes_at(params)
        return np.sum(
            [self.estimators[name].loglikeobs(values) for name, values in indexes.items()], 0
        )

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        """The scores (rows by parameters) and the Hessian of `loglikeobs`."""
        if self.first is not None:
            raise SpecificationError(
                "With instruments the stages have no joint likelihood, so there is no score or "
                "Hessian."
            )
        indexes = self.indexes_at(params)
        by_equation = [
            self.estimators[name].derivatives(values) for name, values in indexes.items()
        ]
        scores, hessians = zip(*by_equation, strict=True)
        return RowMatrix.side_by_side(scores), block_diag(*hessians)

    def stages(self, extended: Array, at_bound: Array | None = None) -> Stages:
        """Each row's estimating equations, at the indexes that predictions use.

        A scalar that is `at_bound` has none.
        """
        stages: list[IndexStage] = []
        first: list[Array] = []
        second = {}
        information = []
        for name, estimator in self.estimators.items():
            scalars = estimator.family.scalars
            indexes = [
                self.index(index_name).unshifted(extended) for index_name in (name, *scalars)
            ]
            terms, expected = estimator.estimating_terms(indexes)
            information.append(expected)
            free = [0]
            for j, scalar in enumerate(scalars, 1):
                free += [j] * (at_bound is None or not at_bound[self.position(scalar)])
            place = {j: len(stages) + k for k, j in enumerate(free)}
            stages.append(IndexStage.of(estimator.equation, self.effect_slices.get(name)))
            stages += [IndexStage.of(Equation.constant(len(self.endog)))] * (len(free) - 1)
            first += [terms.first[j] for j in free]
            for (i, j), values in terms.second.items():
                if i in place and j in place:
                    second[place[i], place[j]] = second[place[j], place[i]] = values
        conventional = None if self.scalars else lambda: [compute() for compute in information]
        return Stages(stages, first, second, self.weights, len(stages), conventional)

    def score_equations(
        self, extended: Array, at_bound: Array, jackknifed: Sequence[Groups] = ()
    ) -> ScoreEquations:
        stages = self.stages(extended, at_bound)
        if self.first is not None:
            return self.control.score_equations(
                stages,
                self.index(FIRST).unshifted(extended),
                [self._rho(name, extended) for name in self.families],
                self.effect_slices.get(FIRST),
                jackknifed,
                self._n_plain,
            )
        return stages.equations(jackknifed if self.effect_slices else ()).holding(at_bound)

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        spec = super().cov_spec(cov_type, cov_kwds)
        if self.first is None and not self.effect_slices:
            return spec
        if "opg" in (spec.cov_type, spec.bread):
            raise SpecificationError(
                "The outer product of the scores is not available with absorbed effects or "
                "instruments. Use another cov_type or bread."
            )
        if self.first is not None and spec.cov_type == "nonrobust":
            raise SpecificationError(
                "cov_type='nonrobust' is not available with instruments, since the stages have no "
                "joint likelihood. Use 'HC0', 'cluster', 'jackknife' or 'bootstrap'."
            )
        few = spec.clusters and all(
            len(clusters) <= JACKKNIFE_CLUSTERS for clusters in spec.clusters
        )
        if cov_type is None and spec.cov_type == "cluster" and spec.jackknife is not False and few:
            return spec.as_jackknife()
        return spec

    # Instruments

    @cached_property
    def control(self) -> ControlFunction:
        """The first stage with the equations that hold its residual. Only if there is one."""
        assert self.first is not None
        return ControlFunction(self.first, self.equations, self.frame)

    def with_control(self: I, control: ControlFunction) -> I:
        return replace(self, first=control.first, equations=control.equations)

    def _at(self: I, params: Array) -> I:
        """The problem whose residual is that of the first stage's coefficients in `params`."""
        if self.first is None or np.array_equal(params[self.slices[FIRST]], self.first.params):
            return self
        return self.with_control(self.control.at(params[self.slices[FIRST]]))

    def _rho(self, name: str, params: Array) -> float:
        return float(params[self.slices[name]][-1])

    @property
    def instruments(self) -> Array:
        if self.first is None:
            return super().instruments
        return self.slices[FIRST].start + np.array(self.first.columns, np.intp)

    def net_instruments(self) -> Array:
        return self.control.net_instruments(self.weights)

    def reweighted(self: I, draws: Array) -> I:
        problem = super().reweighted(draws)
        if self.first is None:
            return problem
        return problem.with_control(self.control.solved(problem.sample))

    def narrowed(self: I, equations: Mapping[str, Equation]) -> I:
        first = self.first
        if first is not None:
            kept = np.isin(self.designs[FIRST].names, equations[FIRST].design.names)
            first = replace(first, params=first.params[kept], columns=())
        return replace(self, equations=equations, first=first)

    # Absorbed effects

    @cached_property
    def absorbed(self) -> dict[str, Absorbed]:
        """The structural equations that have effects, with the rows that each is fitted on."""
        by_equation = {
            n: self.estimators[n].absorbed for n in self.families if n in self.effect_slices
        }
        return {name: absorbed for name, absorbed in by_equation.items() if absorbed is not None}

    @cached_property
    def known(self) -> Mapping[str, Known]:
        """For each of those, the combinations of levels that have an index."""
        if self.remembered is not None:
            return self.remembered
        return {name: equation.known for name, equation in self.absorbed.items()}

    @property
    def absorbed_count(self) -> int:
        if not self.has_rows:
            return self.remembered_count
        return sum(equation.rank for equation in self.absorbed.values())

    def absorbed_factors(self, equation: str) -> list[Groups]:
        effects = self.equations[equation].effects
        if effects is None:
            return []
        pairs = zip(effects.names, effects.dummies.factors, strict=True)
        return [Groups(name, factor.codes, range(factor.width)) for name, factor in pairs]

    @cached_property
    def _effects(self) -> dict[tuple[str, bytes], Array]:
        """The effects that were found for an equation's parameters."""
        return {}

    def _remember(self, name: str, params: Array, effects: Array) -> None:
        if len(self._effects) > 8:
            self._effects.clear()
        self._effects[name, params.tobytes()] = effects

    def recall(self, extended: Array) -> None:
        for name in self.families.keys() & self.effect_slices.keys():
            self._remember(name, self.params_of(name, extended), extended[self.effect_slices[name]])

    def effects_at(self, params: Array) -> dict[str, Array]:
        """Each structural equation's effects that fit best, given the parameters."""
        effects = {}
        for name in (name for name in self.families if name in self.effect_slices):
            coefficients = self.params_of(name, params)
            if (name, coefficients.tobytes()) not in self._effects:
                self._remember(name, coefficients, self.estimators[name].effects_at(coefficients))
            effects[name] = self._effects[name, coefficients.tobytes()]
        return effects

    def reported_effects(self, name: str, extended: Array) -> Array:
        """An equation's effects, as if any residual were net of the first stage's effects."""
        effects = extended[self.effect_slices[name]]
        if self.first is None:
            return effects
        return effects + self._rho(name, extended) * extended[self.effect_slices[FIRST]]

    @cached_property
    def undefined(self) -> dict[str, Array]:
        """For each equation with effects, a mask of the rows whose index is not identified."""
        return self._undefined([self.index(name) for name in self.known])

    def _undefined(self, indexes: Sequence[Index]) -> dict[str, Array]:
        terms = [index.effects for index in indexes if index.effects is not None]
        return {t.equation: ~self.known[t.equation].has_index(t.effects.dummies) for t in terms}

    def unidentified_rows(self) -> Array | bool:
        return np.any([np.zeros(len(self.endog), bool), *self.undefined.values()], axis=0)

    @property
    def unidentified(self) -> DataError | None:
        """Why no mean over the rows can be estimated, if that is so."""
        return None

    def where_defined(self, statistic: Statistic, extended: Array) -> Statistic:
        if not any(rows.any() for rows in self.undefined.values()):
            return statistic
        undefined = np.isnan(next(iter(statistic.rows(extended, False))).values)
        if not undefined.any():
            return statistic
        defined = statistic.without(undefined)
        if self.sample.is_part or not (lost := undefined & (statistic.weights > 0)).any():
            return defined
        if self.unidentified:
            raise copy.copy(self.unidentified)
        note = (
            f"The means cover the {self.sample.count(defined.weights > 0):,} rows that have this "
            f"prediction. The other {self.sample.count(lost):,} are in levels with no positive "
            "outcome."
        )
        return replace(defined, notes=[*defined.notes, note])

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        parts = self.absorbed.items()
        notes = [
            note
            for name, absorbed in parts
            for note in absorbed.notes(name, self.endog, self.sample)
        ]
        return [*notes, str(self.unidentified)] if self.unidentified else notes

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        surface, where = super().surface_on(exog, which)
        if exog is None or not self.effect_slices:
            return surface, where
        return replace(surface, extras=self._undefined(surface.indexes)), where

    def predict(self, extended: Array, exog: NewData | None, which: str) -> pd.Series | Array:
        surface, where = self.surface_on(exog, which)
        values = surface.values(extended)
        is_replicate = self.has_rows and self.sample.draws is not None
        if (
            self.effect_slices
            and which != "conditional"
            and not is_replicate
            and np.isnan(values).any()
        ):
            rows = describe_rows(where.index[where.complete], np.isnan(values))
            warn(
                f"The sample does not link the absorbed levels of {rows} to each other, so their "
                "prediction is NaN.",
                SpecificationWarning,
            )
        return where.labelled(values)
