"""An endogenous column, by a control function (Rivers and Vuong 1988; Wooldridge 2015).

The first stage is least squares of the column p on the instruments and controls Z, in all rows. Its
residual v = p - Z pi is the last regressor of every other equation, with the coefficient rho.

A prediction holds each row's own residual when the data change. So its index is the structural one,
plus rho p + Z (-rho pi) with p and Z as observed. The products -rho pi follow the other parameters
in `extended`. All equations absorb the same effects, so the first stage's effects need no place in
the residual: each other equation's own effects take them up.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from twopart.base.data.sample import Groups, Sample
from twopart.base.design.collinearity import find_aliases
from twopart.base.design.design import Design, variables_of
from twopart.base.design.equation import Equation
from twopart.base.estimation.fixed_effects import Absorbed, checked_within
from twopart.base.estimation.likelihood import Terms
from twopart.base.estimation.projection import IndexStage, Projected, Stages, split
from twopart.base.estimation.two_step import Controlled, Dependent
from twopart.base.exceptions import CollinearityError
from twopart.base.formulas.factors import Factor
from twopart.base.formulas.products import Product
from twopart.base.numerics.linalg import inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Collinear, Label
from twopart.base.vcov.sandwich import ScoreEquations

FIRST = "first"  # the name of the first stage's equation
RESIDUAL = "residual"


@dataclass(frozen=True, eq=False)
class FirstStage:
    """`observed` builds the outcome from the endogenous `column`, which may be a `logged` price.

    `columns` are the instruments' places among the regressors.
    """

    column: Label
    logged: bool
    observed: Design
    columns: tuple[int, ...]
    params: Array = field(default_factory=lambda: np.empty(0))
    effects: Array | None = None


@dataclass(frozen=True, eq=False)
class ControlFunction:
    """A first stage with all the `equations`, of which the last is its own.

    `frame` holds the sample's columns, and is empty once the rows are removed.
    """

    first: FirstStage
    equations: Mapping[str, Equation]
    frame: pd.DataFrame

    @cached_property
    def structural(self) -> dict[str, Equation]:
        """The equations that depend on the first stage, without its residual."""
        others = {name: e for name, e in self.equations.items() if name != FIRST}
        return _with_columns_of(others, _without_residual)

    @property
    def instrument_variables(self) -> list[Label]:
        """The columns of the data that only the first stage reads."""
        controls = variables_of(equation.design for equation in self.structural.values())
        read = variables_of([self.equations[FIRST].design])
        return [name for name in read if name not in controls]

    @cached_property
    def observed(self) -> Array:
        """The endogenous column p in each row, in the form that the equations hold it."""
        return self.first.observed.matrix(self.frame).column(0) if len(self.frame) else np.empty(0)

    @cached_property
    def held_matrix(self) -> Matrix:
        """p and Z, which stay as observed in a prediction."""
        return Matrix.of(self.observed[:, None]).beside(self.equations[FIRST].matrix)

    def net_instruments(self, weights: Array) -> Array:
        """The instruments less their fit on the controls and effects, with z'Wz = I."""
        stage = IndexStage.of(self.equations[FIRST])
        x = Projected(stage, weights, split(stage.dummies, (), 0)).residuals
        rows = stage.transform[list(self.first.columns)]
        combinations = inverse(x.gram(weights)) @ rows.T
        return x @ (combinations @ np.linalg.inv(np.linalg.cholesky(rows @ combinations)).T)

    def solved(self, sample: Sample) -> ControlFunction:
        """The first stage fitted under the sample's weights, with its residual in the others."""
        equation = self.equations[FIRST]
        used = sample.weights > 0
        effects = None
        if equation.effects is None:
            params = self._least_squares(sample.weights)
            fitted = equation.matrix @ params
        else:
            if sample.draws is not None:
                equation = checked_first(equation, used)
            absorbed = Absorbed(equation, used)
            rows = absorbed.rows
            likelihood = absorbed.likelihood(_squares, self.observed[rows], sample.weights[rows])
            step = likelihood.fitted_to(likelihood.outcome)
            params = equation.transform @ step.params
            effects = step.effects - absorbed.means @ params
            fitted = equation.matrix @ params + absorbed.effects.dummies.matrix @ effects
        _check_residual(self.first.column, self.observed[used], fitted[used])
        first = replace(self.first, effects=effects)
        return replace(self, first=first, equations={**self.equations, FIRST: equation}).at(params)

    def _least_squares(self, weights: Array) -> Array:
        """pi, with zeros for the controls that a replicate leaves redundant."""
        equation = self.equations[FIRST]
        used = weights > 0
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
            equation.transform @ inverse(z.gram(weights)) @ ((weights * self.observed) @ z)
        )
        return params

    def at(self, params: Array) -> ControlFunction:
        """The equations whose residual is that of the first-stage coefficients `params`."""
        z = self.equations[FIRST]
        residual = self.observed - z.matrix @ params
        equations = _with_columns_of(self.structural, lambda e: _with_residual(e, residual))
        first = replace(self.first, params=params)
        return replace(self, first=first, equations={**equations, FIRST: z})

    def score_equations(
        self,
        others: Stages,
        fitted: Array,
        rhos: Sequence[float],
        effects: slice | None,
        jackknifed: Sequence[Groups],
        plain: int,
    ) -> ScoreEquations:
        """The estimating equations of the `others`, stacked with those of the first stage.

        `fitted` is the first stage's index in each row, and `effects` says where its effects lie
        among the parameters. `jackknifed` and `plain` are as in `Stages.laid_out`.
        """
        z = self.equations[FIRST]
        stages = list(others.stages)
        dependents = []
        for j, (name, rho) in enumerate(zip(self.structural, rhos, strict=True)):
            names = self.equations[name].design.names
            extra = [i for i, column in enumerate(z.design.names) if column not in names[:-1]]
            columns = [*names, *(z.design.names[i] for i in extra)]
            spans = np.eye(len(columns))[:, [columns.index(column) for column in z.design.names]]
            stages[j] = replace(
                stages[j],
                matrix=stages[j].matrix.beside(z.matrix.select(extra)),
                transform=block_diag(stages[j].transform, np.eye(len(extra))),
            )
            dependents.append(Dependent(j, rho, spans, len(extra)))
        place = len(dependents)  # before any scalars, which belong to the last equation
        dependents[-1] = replace(dependents[-1], scalars=range(place + 1, others.main + 1))
        stages.insert(place, IndexStage.of(z, effects))
        scores = list(others.scores)
        scores.insert(place, others.weights * (self.observed - fitted))
        second = {(i + (i >= place), j + (j >= place)): v for (i, j), v in others.second.items()}
        second[place, place] = -others.weights
        wide = replace(others, stages=stages, scores=scores, second=second, main=others.main + 1)
        equations, layout = wide.laid_out(jackknifed, plain)
        two_step = Controlled(equations, layout, place, dependents)
        return two_step.equations(self.first.params, equations.auxiliary)


def checked_first(
    equation: Equation,
    used: Array,
    collinear: Collinear = "raise",
    frame: pd.DataFrame | None = None,
) -> Equation:
    """The first stage's equation, well conditioned in the rows of the mask `used`."""
    where = "in the first stage"
    if equation.effects is not None:
        return checked_within(Absorbed(equation, used), where, collinear, frame)
    design, x = equation.design, equation.matrix
    return Equation.checked(design, x, where, collinear, rows=used, frame=frame)


def _check_residual(column: Label, observed: Array, fitted: Array) -> None:
    """A residual that is only rounding would get a coefficient, and spoil all the others."""
    if np.linalg.norm(observed - fitted) <= 1e-9 * np.linalg.norm(observed):
        raise CollinearityError(
            f"The instruments, the controls and any absorbed effects give {column!r} exactly, so "
            "the first stage has no residual. If they are exogenous then so is that column: leave "
            "out instruments=."
        )


def _with_columns_of(
    equations: Mapping[str, Equation], change: Callable[[Equation], Equation]
) -> dict[str, Equation]:
    """Each equation with the design and matrix of its `change`. Shared designs stay shared."""
    changed = {key: change(e) for key, e in {id(e.design): e for e in equations.values()}.items()}
    pairs = {name: (e, changed[id(e.design)]) for name, e in equations.items()}
    return {name: replace(e, design=to.design, matrix=to.matrix) for name, (e, to) in pairs.items()}


def _without_residual(equation: Equation) -> Equation:
    design = equation.design
    if RESIDUAL not in design.factors:
        return equation
    factors = {name: factor for name, factor in design.factors.items() if name != RESIDUAL}
    products = design.products[:-1]
    design = replace(design, names=design.names[:-1], factors=factors, products=products)
    x = equation.matrix
    return Equation(design, x.select(np.arange(len(design.names))).with_offset(x.offset))


def _with_residual(equation: Equation, residual: Array) -> Equation:
    design = equation.design
    design = replace(
        design,
        names=[*design.names, RESIDUAL],
        factors={**design.factors, RESIDUAL: Factor(RESIDUAL, None, {})},
        products=[*design.products, Product(RESIDUAL, (RESIDUAL,), {}, len(design.names), 1)],
    )
    return Equation(design, equation.matrix.beside(Matrix.of(residual[:, None])))


def _squares(y: Array, index: Array) -> Terms:
    return Terms.of_one_index(-0.5 * (y - index) ** 2, y - index, np.full(len(y), -1.0))
