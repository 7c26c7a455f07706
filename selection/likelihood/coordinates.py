"""The likelihood of a problem, in coordinates in which its designs are well conditioned."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from selection.data.problem import SelectionProblem
from selection.likelihood.sample import Likelihood
from selection.prices.nodes import Nodes, PricedDesign
from twopart.base.data.frames import with_columns
from twopart.base.types import Array


def basis_of(problem: SelectionProblem, scalars: int) -> Array:
    """The matrix B for which the reported parameters are B @ the likelihood's parameters."""
    return linalg.block_diag(*(e.transform for e in problem.equations.values()), np.eye(scalars))


def _priced_design(problem: SelectionProblem, nodes: Nodes | None) -> PricedDesign:
    """The outcome's design at each price node, in the well-conditioned basis.

    The basis adds other columns to the price's and never the reverse, so only the price's columns
    vary over the nodes.
    """
    equation = problem.equations["outcome"]
    if nodes is None:
        return PricedDesign.plain(equation.working)
    price = nodes.variable
    width = equation.matrix.width
    columns = equation.design.columns_of([price])
    others = np.setdiff1d(np.arange(width), columns)
    transform = equation.transform[np.ix_(columns, columns)]
    rest = equation.matrix.select(others) @ equation.transform[np.ix_(others, columns)]
    frames = (with_columns(problem.filled.frame, {price: level}) for level in nodes.prices)
    values = [equation.design.rebuild(frame, [price]) @ transform + rest for frame in frames]
    fixed = (
        equation.working.select(others).placed(others, width).with_offset(equation.matrix.offset)
    )
    return PricedDesign(fixed, columns, np.transpose(values, (2, 0, 1)), nodes.weights)


def likelihood_of(problem: SelectionProblem, nodes: Nodes | None) -> Likelihood:
    weighted = problem.sample.weighted or problem.census.repeated
    return Likelihood(
        problem.selected,
        problem.endog,
        problem.equations["selection"].working,
        _priced_design(problem, nodes),
        problem.layout.categories,
        problem.weights if weighted and problem.weighs_likelihood else None,
        problem.layout.student,
    )
