"""From the rows' terms to the derivatives and estimating equations of a likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from twopart.base.exceptions import SpecificationError
from twopart.base.inference.covariance import ScoreEquations
from twopart.base.inference.likelihood import Indexes, RowFunction, Terms
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.threads import by_row
from twopart.base.problem import Equation, Problem
from twopart.base.types import Array


def _flat(function: RowFunction, y: Array, weights: Array, *etas: Array) -> list[Array]:
    value, first, second = function(y, *etas)
    return [weights * values for values in (value, *first, *second.values())]


def row_terms(function: RowFunction, y: Array, etas: Sequence[Array], weights: Array) -> Terms:
    """The weighted terms of all rows, computed chunk by chunk."""
    pairs = function(y[:1], *(eta[:1] for eta in etas)).second
    value, *others = by_row(partial(_flat, function), y, weights, *etas)
    return Terms(value, others[: len(etas)], dict(zip(pairs, others[len(etas) :], strict=True)))


def derivatives(stages: Sequence[Equation], terms: Terms) -> tuple[RowMatrix, Array]:
    """The scores and the Hessian in the reported parameters."""
    indexes = Indexes([stage.matrix for stage in stages])
    return indexes.scores(terms.first), indexes.hessian(terms.second).total()


def score_equations(
    stages: Sequence[Equation], terms: Terms, weights: Array, at_bound: Array
) -> ScoreEquations:
    """The equations in working coordinates, without a last scalar that is on a bound."""
    free = len(stages) - int(at_bound[-1])
    indexes = Indexes([stage.working for stage in stages[:free]])
    hessian = indexes.hessian({pair: v for pair, v in terms.second.items() if max(pair) < free})
    return ScoreEquations(
        indexes.scores(terms.first[:free]),
        hessian.total(),
        weights,
        basis=block_diag(*(stage.transform for stage in stages))[:, ~at_bound],
        hessian_by=hessian.by_group,
    )


def check_scalars(problem: Problem, params: Array, role: str) -> Array:
    """`params`, unless alpha or sigma is outside its range."""
    for name in problem.scalars:
        value = params[problem.position(name)]
        if value < 0 or (value == 0 and name == "sigma"):
            raise SpecificationError(f"{name} must be positive, and is {value:g} in {role}.")
    return params


def in_working(equation: Equation, params: Array | None) -> Array | None:
    """An equation's coefficients in its working coordinates, with any scalars after them."""
    if params is None:
        return None
    width = equation.matrix.width
    return np.append(equation.to_working(params[:width]), params[width:])


def from_working(equation: Equation, params: Array) -> Array:
    width = equation.matrix.width
    return np.append(equation.transform @ params[:width], params[width:])
