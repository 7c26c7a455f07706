"""Fitting a rank-deficient replicate or fold, such as one whose rows lack a level of a factor.

The redundant columns are left out of the search, and their coefficients keep their starting values.
That is one of many equally good solutions. Whatever changes along a direction in the null space of
the design is not identified, and must not be reported.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from twopart.base.design.aliases import Aliases
from twopart.base.design.collinearity import find_aliases
from twopart.base.design.equation import Equation
from twopart.base.estimation.fixed_effects import Absorbed, aliases_within, checked_within
from twopart.base.exceptions import CollinearityError
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.optimize import Optimum
from twopart.base.problem import Problem
from twopart.base.types import Array

_NULL_STEP = 0.1  # the largest change in an index, as a share of its mean size or of 1


class Solution(NamedTuple):
    """`null_direction` leads from `extended` to an equally good solution, if there is one."""

    optimum: Optimum
    extended: Array
    null_direction: Array | None = None


def _fitted_rows(problem: Problem, equation: str) -> Array:
    rows = problem.informative(equation)
    return problem.weights != 0 if rows is None else (problem.weights != 0) & rows


def redundant_columns(problem: Problem) -> dict[str, Aliases]:
    """The equations that have redundant columns in the rows with weight."""
    if problem.weights.all():
        return {}
    by_equation = {}
    for name, equation in problem.equations.items():
        rows = _fitted_rows(problem, name)
        if equation.effects is None:
            by_equation[name] = find_aliases(equation.matrix, equation.design.names, rows)
        else:
            by_equation[name] = aliases_within(Absorbed(equation, rows))
    return {name: aliases for name, aliases in by_equation.items() if aliases is not None}


def unpredictable_rows(problem: Problem) -> Array:
    """A mask of the rows whose prediction the rows with positive weight do not identify."""
    rows = np.zeros(len(problem.sample), bool) | problem.unidentified_rows()
    for name, aliases in redundant_columns(problem).items():
        x = aliases.less_effects(problem.equations[name].matrix, problem.frame)
        rows |= aliases.undetermined(x)
    return rows


def _reduced(problem: Problem, redundant: dict[str, Aliases]) -> Problem:
    equations = dict(problem.equations)
    for name, aliases in redundant.items():
        whole = equations[name]
        if not len(aliases.kept) and whole.effects is None:
            raise CollinearityError(f"No row is left for the {name} equation.")
        design = whole.design.without(aliases.omitted)
        matrix = whole.matrix.select(aliases.kept).with_offset(whole.matrix.offset)
        where = f"in the {name} equation"
        rows = _fitted_rows(problem, name)
        if whole.effects is None:
            equations[name] = Equation.checked(
                design, matrix, where, rows=rows, last=problem.unmixed
            )
        else:
            narrow = Equation(design, matrix, effects=whole.effects)
            equations[name] = checked_within(Absorbed(narrow, rows), where)
    return problem.narrowed(equations)


def _null_step(x: Matrix, coefficients: Array, relations: Array) -> Array:
    """Weights s (r,) for a small step `relations` @ s in the null space; `relations` is (k, r).

    The weights are irregular, so that no contrast of coefficients cancels by accident.
    """
    reach = np.array([np.abs(x.linear @ relation).max() for relation in relations.T])
    shares = (2 + np.sin(np.arange(len(reach)) ** 2)) / np.where(reach, reach, 1)
    size = max(1.0, float(np.abs(x.index(coefficients)).mean()))
    furthest = np.abs(x.linear @ (relations @ shares)).max() or 1.0
    return np.asarray(_NULL_STEP * size / furthest * shares)


def solve_present(problem: Problem, start: Array | None) -> Solution:
    """Solve a reweighted problem from `start`, the whole sample's extended estimates.

    It may be None if the problem finds a start of its own.
    """
    if not problem.effect_slices:
        return _solve_without(problem, redundant_columns(problem), start)
    try:
        return _solve_without(problem, {}, start)
    except CollinearityError:  # looking first would cost every replicate a fit on the effects
        return _solve_without(problem, redundant_columns(problem), start)


def _solve_without(
    problem: Problem, redundant: dict[str, Aliases], start: Array | None
) -> Solution:
    size = len(problem.names)
    runs = [(name, run) for name, run in problem.coefficient_slices if name in redundant]
    length = max([size, *(run.stop for _, run in runs)])
    kept = np.ones(length, bool)
    held = np.zeros(length)
    for name, positions in runs:
        kept[positions][redundant[name].omitted] = False
        if start is not None:
            held[positions] = redundant[name].relations @ start[positions][redundant[name].omitted]
    reduced = _reduced(problem, redundant) if redundant else problem
    near = None if start is None else (start[:size] - held[:size])[kept[:size]]
    optimum = reduced.solve(cast(Array, near))
    if not redundant:
        return Solution(optimum, problem.extend(optimum.params))
    extended = _widened(reduced.extend(optimum.params), kept)
    extended[:length] += held
    null_direction = np.zeros(len(extended))
    for name, positions in runs:
        aliases = redundant[name]
        shares = _null_step(problem.equations[name].matrix, extended[positions], aliases.relations)
        null_direction[positions] = aliases.relations @ shares
        if aliases.effects is not None and positions == problem.slices[name]:
            effects = problem.effect_slices[name]
            null_direction[effects] = -aliases.effects @ shares
            extended[effects] -= aliases.effects @ held[positions][aliases.omitted]
    at_bound = _widened(optimum.at_bound, kept[:size])
    params = _widened(optimum.params, kept[:size]) + held[:size]
    return Solution(replace(optimum, params=params, at_bound=at_bound), extended, null_direction)


def _widened(values: Array, kept: Array) -> Array:
    """`values` with zeros put in where a position was not `kept`."""
    lost = np.flatnonzero(~kept)
    return np.insert(values, lost - np.arange(len(lost)), 0)
