"""An endogenous column, by a control function (Rivers and Vuong 1988; Wooldridge 2015).

The first stage is least squares on all rows, and its residual is the last regressor of every other
equation. A prediction holds each row's own residual when the data move: its index is the structural
one, plus rho times the observed column, plus Z @ (-rho * pi) with Z as observed. Those products
follow the other parameters in `extended`. Absorbed effects are the same in all equations, so the
first stage's need no place in the residual: the other equations' own take them up.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from twopart.base.absorbed import Absorbed
from twopart.base.absorbing import AbsorbingProblem
from twopart.base.data.sample import Groups
from twopart.base.design.design import Design, variables_of
from twopart.base.design.factors import Factor
from twopart.base.design.formula import Formula
from twopart.base.design.identification import find_aliases
from twopart.base.design.products import Product
from twopart.base.effects.prediction import Placement
from twopart.base.effects.surface import Held, Index, Surface
from twopart.base.exceptions import (
    CollinearityError,
    SpecificationError,
    SpecificationWarning,
    warn,
)
from twopart.base.inference.control import Controlled, Dependent
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.inference.options import CovSpec
from twopart.base.inference.projection import Stages
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.linalg import inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Equation
from twopart.base.types import Array, CovOptions, CovType, Label, NewData
from twopart.demand.control_checks import check_controls, has_changed_values, heap_notes
from twopart.demand.first_stage import (
    FIRST,
    FirstStage,
    check_residual,
    checked_first,
    endogenous_column,
    learn_first_stage,
    observed_form,
)
from twopart.demand.price import Price
from twopart.demand.problem import DemandProblem, Measure

I = TypeVar("I", bound="InstrumentedProblem")  # noqa: E741

RESIDUAL = "residual"


def structural(equation: Equation) -> Equation:
    """An equation without its residual."""
    design = equation.design
    if RESIDUAL not in design.factors:
        return equation
    factors = {name: factor for name, factor in design.factors.items() if name != RESIDUAL}
    design = replace(
        design, names=design.names[:-1], factors=factors, products=design.products[:-1]
    )
    matrix = equation.matrix.select(np.arange(len(design.names))).with_offset(
        equation.matrix.offset
    )
    return replace(equation, design=design, matrix=matrix)


def _with_residual(equation: Equation, residual: Array) -> Equation:
    design = equation.design
    product = Product(RESIDUAL, (RESIDUAL,), {}, len(design.names), 1)
    design = replace(
        design,
        names=[*design.names, RESIDUAL],
        factors={**design.factors, RESIDUAL: Factor(RESIDUAL, None, {})},
        products=[*design.products, product],
    )
    return replace(
        equation, design=design, matrix=equation.matrix.beside(Matrix.of(residual[:, None]))
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class InstrumentedProblem(AbsorbingProblem, DemandProblem):
    """List it before the family's problem. The last equation is the first stage."""

    first: FirstStage

    @abstractmethod
    def conditioned(self: I) -> I:
        """The problem with its other equations checked, as they now stand."""

    @property
    def measure(self) -> Measure:
        return "quasi"

    @cached_property
    def structural(self) -> dict[str, Equation]:
        """The equations that depend on the first stage, without its residual."""
        own = {name: e for name, e in self.equations.items() if name != FIRST}
        done = {id(e.design): structural(e) for e in own.values()}
        shared = {name: done[id(e.design)] for name, e in own.items()}
        return {
            name: replace(own[name], design=e.design, matrix=e.matrix) for name, e in shared.items()
        }

    def with_structure(self: I, equations: Mapping[str, Equation]) -> I:
        """Other structural equations, with a first stage that follows their form of the column."""
        designs = [equation.design for equation in equations.values()]
        observed = observed_form(self.first.column, designs, self.sample.frame, self.first.logged)
        first = replace(self.first, observed=observed)
        all_equations = {**equations, FIRST: self.equations[FIRST]}
        return replace(self, equations=all_equations, first=first).with_first_stage().conditioned()

    def with_first_stage(self: I) -> I:
        """Solve the first stage under the present weights, and give the others its residual."""
        equation = self.equations[FIRST]
        observed = self.first.observed.matrix(self.sample.frame).column(0)
        effects = None
        if equation.effects is None:
            params = self._regressed(equation, observed)
            fitted = equation.matrix @ params
        else:
            if self.sample.draws is not None:
                equation = checked_first(equation, self.weights > 0)
            part = Absorbed(equation, self.weights > 0)
            rows = part.likelihood(_least_squares, observed[part.rows], self.weights[part.rows])
            step = rows.fitted_to(rows.outcome)
            params = equation.transform @ step.coefficients
            effects = step.effects - part.means @ params
            fitted = equation.matrix @ params + part.effects.crossing.matrix @ effects
        used = self.weights > 0
        check_residual(self.first.column, observed[used], fitted[used])
        first = replace(self.first, effects=effects)
        solved = replace(self, equations={**self.equations, FIRST: equation}, first=first)
        return solved.at_first_stage(params)

    def _regressed(self, equation: Equation, observed: Array) -> Array:
        """Least squares, with zeros for the controls that a replicate leaves redundant."""
        used = self.weights > 0
        names = equation.design.names
        aliases = None if used.all() else find_aliases(equation.matrix, names, used)
        kept = np.arange(len(names))
        if aliases is not None:
            if aliases.relations[list(self.first.columns)].any():
                raise CollinearityError("These rows leave an instrument nothing of its own.")
            kept = aliases.kept
            design = equation.design.without(aliases.omitted)
            equation = checked_first(Equation(design, equation.matrix.select(kept)), used)
        z = equation.working
        params = np.zeros(len(names))
        params[kept] = (
            equation.transform @ inverse(z.gram(self.weights)) @ ((self.weights * observed) @ z)
        )
        return params

    def narrowed(self: I, equations: Mapping[str, Equation]) -> I:
        kept = np.isin(self.designs[FIRST].names, equations[FIRST].design.names)
        first = replace(self.first, params=self.first.params[kept], columns=())
        return replace(self, equations=equations, first=first)

    def at_first_stage(self: I, params: Array) -> I:
        """The problem whose residual is that of the first-stage coefficients `params`."""
        z = self.equations[FIRST]
        residual = self.first.observed.matrix(self.sample.frame).column(0) - z.matrix @ params
        done = {id(e.design): _with_residual(e, residual) for e in self.structural.values()}
        equations = {
            name: replace(e, design=done[id(e.design)].design, matrix=done[id(e.design)].matrix)
            for name, e in self.structural.items()
        }
        first = replace(self.first, params=params)
        return replace(self, equations={**equations, FIRST: z}, first=first)

    def reweighted(self: I, draws: Array) -> I:
        return super().reweighted(draws).with_first_stage()

    @property
    def auxiliary(self) -> int:
        return super().auxiliary + len(self.structural) * len(self.first.params)

    def prefixed(self, equation: str, column: str) -> str:
        """The name of a column's coefficient in an equation."""
        own = self.designs[equation].names
        return self.names[self.slices[equation].start + own.index(column)]

    @property
    def residuals(self) -> list[str]:
        return [self.prefixed(name, RESIDUAL) for name in self.structural]

    def products(self, params: Array) -> list[Array]:
        """-rho * pi, for each dependent equation."""
        pi = params[self.slices[FIRST]]
        return [-params[self.slices[name]][-1] * pi for name in self.structural]

    @cached_property
    def _held(self) -> tuple[tuple[Design, Design], Matrix]:
        z = self.equations[FIRST]
        observed = self.first.observed.matrix(self.frame) if self.has_rows else z.matrix.select([0])
        return (self.first.observed, z.design), observed.beside(z.matrix)

    @cached_property
    def _product_slices(self) -> dict[str, slice]:
        size = len(self.first.params)
        start = len(self.names) + super().auxiliary
        return {
            name: slice(start + j * size, start + (j + 1) * size)
            for j, name in enumerate(self.structural)
        }

    @property
    def coefficient_slices(self) -> list[tuple[str, slice]]:
        products = [(FIRST, own) for own in self._product_slices.values()]
        return [*super().coefficient_slices, *products]

    def index(self, name: str) -> Index:
        index = super().index(name)
        if name not in self.structural:
            return index
        rho = index.columns.stop - 1
        own = self.structural[name]
        held = Held(np.r_[rho, self._product_slices[name]], *self._held)
        columns = slice(index.columns.start, rho)
        return replace(index, columns=columns, matrix=own.matrix, design=own.design, held=held)

    def reported_effects(self, name: str, extended: Array) -> Array:
        """As if the residual were net of the first stage's effects."""
        taken_up = extended[self.slices[name]][-1] * extended[self.effect_slices[FIRST]]
        return super().reported_effects(name, extended) + taken_up

    @property
    def instrument_variables(self) -> list[Label]:
        """The columns of the data that only the first stage reads."""
        controls = variables_of(equation.design for equation in self.structural.values())
        return [name for name in variables_of([self.designs[FIRST]]) if name not in controls]

    def remarks(self, optimum: Optimum, spec: CovSpec | None) -> list[str]:
        heaps = heap_notes(self.first.column, self.instrument_variables, self.sample)
        return [*heaps, *super().remarks(optimum, spec)]

    def surface_on(self, exog: NewData | None, which: str) -> tuple[Surface, Placement]:
        surface, where = super().surface_on(exog, which)
        column = self.first.column
        if exog is None or (self.has_rows and self.sample.draws is not None):
            return surface, where
        if has_changed_values(column, self.instrument_variables, surface.frame, self.frame):
            warn(
                "These rows look like a what-if question. With instruments, a prediction for new "
                "rows computes the first stage's residual again, so it reads a change in "
                f"{column!r}, or in what explains it, as a shock to demand. The response can even "
                "have the wrong sign. For the effect of a change use counterfactual() or "
                "margins(), which hold each row's residual fixed.",
                SpecificationWarning,
            )
        return surface, where

    def cov_spec(self, cov_type: CovType | None, cov_kwds: CovOptions | None) -> CovSpec:
        spec = super().cov_spec(cov_type, cov_kwds)
        if spec.cov_type == "nonrobust":
            raise SpecificationError(
                "cov_type='nonrobust' is not available with instruments, since the stages have no "
                "joint likelihood. Use 'HC0', 'cluster', 'jackknife' or 'bootstrap'."
            )
        return spec

    def derivatives(self, params: Array) -> tuple[RowMatrix, Array]:
        raise SpecificationError(
            "With instruments the stages have no joint likelihood, so there is no score or Hessian."
        )

    def equations_for(self, extended: Array, jackknifed: Sequence[Groups]) -> ScoreEquations:
        found = self.stages(extended)
        z = self.equations[FIRST]
        count = len(self.structural)
        stages = list(found.stages)
        dependents = []
        for j, name in enumerate(self.structural):
            own = self.equations[name].design.names
            extra = [i for i, column in enumerate(z.design.names) if column not in own[:-1]]
            columns = [*own, *(z.design.names[i] for i in extra)]
            spans = np.eye(len(columns))[:, [columns.index(column) for column in z.design.names]]
            stages[j] = replace(
                stages[j],
                matrix=stages[j].matrix.beside(z.matrix.select(extra)),
                transform=block_diag(stages[j].transform, np.eye(len(extra))),
            )
            dependents.append(Dependent(j, extended[self.slices[name]][-1], spans, len(extra)))
        residual = self._held[1].column(0) - self.index(FIRST).unshifted(extended)
        wide = _inserted(replace(found, stages=stages), count, self, residual)
        equations, layout = wide.laid_out(jackknifed, len(self.names) + self.auxiliary)
        controlled = Controlled(equations, layout, count, dependents)
        return controlled.equations(self.first.params, equations.auxiliary)


def with_instruments(
    kind: type[I],
    problem: DemandProblem,
    instruments: Formula,
    formulas: Sequence[Formula],
    endogenous: Label,
) -> I:
    """`problem`, whose equations came from `formulas`, as a `kind` that has a first stage."""
    frame = problem.sample.frame
    designs = list(problem.designs.values())
    effects, *others = (equation.effects for equation in problem.equations.values())
    if any((own and own.names) != (effects and effects.names) for own in others):
        raise SpecificationError(
            "With instruments both parts must absorb the same factors. Remove the bar from "
            "extensive=, so that it inherits them."
        )
    if any(RESIDUAL in design.names for design in designs):
        raise SpecificationError(
            f"The first stage's residual is called {RESIDUAL!r}, as a regressor is. Rename that."
        )
    column = endogenous_column(endogenous, problem.price, designs, frame)
    check_controls(column, designs, frame)
    logged = problem.price == Price(column, True)
    equation, columns = learn_first_stage(instruments, formulas, column, effects, problem.sample)
    first = FirstStage(column, logged, observed_form(column, designs, frame, logged), columns)
    state = {field.name: getattr(problem, field.name) for field in fields(problem)}
    state["equations"] = {**problem.equations, FIRST: equation}
    staged = kind(**state, first=first).with_first_stage()
    for note in heap_notes(column, staged.instrument_variables, problem.sample):
        warn(note, SpecificationWarning)
    try:
        return staged.conditioned()
    except CollinearityError as error:  # the equations were sound before the residual joined them
        raise CollinearityError(
            f"The instruments cannot identify the effect of {column!r}: given the controls and any "
            "absorbed effects, they or the first stage's residual do not vary in the rows that fit "
            "one of the parts. Absorb coarser factors, use other instruments, or use OnePart, "
            "which fits zeros and positive amounts together."
        ) from error


def _least_squares(y: Array, eta: Array) -> tuple[Array, Array, Array]:
    return -0.5 * (y - eta) ** 2, y - eta, np.full(len(y), -1.0)


def _inserted(found: Stages, place: int, problem: InstrumentedProblem, residual: Array) -> Stages:
    """The stages with the first stage at `place`, between the likelihood and what follows it."""
    weights = problem.weights
    bends = {(i + (i >= place), j + (j >= place)): bend for (i, j), bend in found.bends.items()}
    return replace(
        found,
        stages=[*found.stages[:place], problem.stage(FIRST), *found.stages[place:]],
        slopes=[*found.slopes[:place], weights * residual, *found.slopes[place:]],
        bends={**bends, (place, place): -weights},
        main=place + 1,
    )
