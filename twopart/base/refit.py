"""Solving a replicate or a fold whose rows lack a level, and so leave some coefficients free.

The search goes without the columns that are redundant there. Their coefficients stay at the start,
which is one of many equal solutions. Whatever changes when the solution is nudged to another is
not identified, and must not be reported.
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

_NUDGE = 0.1  # the most by which it moves an index, as a share of that index's size or of 1


class Solution(NamedTuple):
    """`nudge` is a step from `extended` to an equal solution, if there is more than one."""

    optimum: Optimum
    extended: Array
    nudge: Array | None = None


def _fitted_rows(problem: Problem, equation: str) -> Array:
    rows = problem.informative(equation)
    return problem.weights != 0 if rows is None else (problem.weights != 0) & rows


def lacking(problem: Problem) -> dict[str, Aliases]:
    """The equations that have redundant columns in the rows with weight."""
    if problem.weights.all():
        return {}
    found = {}
    for name, equation in problem.equations.items():
        rows = _fitted_rows(problem, name)
        if equation.effects is None:
            found[name] = find_aliases(equation.matrix, equation.design.names, rows)
        else:
            found[name] = aliases_within(Absorbed(equation, rows))
    return {name: aliases for name, aliases in found.items() if aliases is not None}


def unseen_rows(problem: Problem) -> Array:
    """The rows that cannot be predicted from those with weight."""
    rows = np.zeros(len(problem.sample), bool) | problem.unidentified_rows()
    for name, aliases in lacking(problem).items():
        x = aliases.less_effects(problem.equations[name].matrix, problem.frame)
        rows |= aliases.undetermined(x)
    return rows


def _reduced(problem: Problem, found: dict[str, Aliases]) -> Problem:
    equations = dict(problem.equations)
    for name, aliases in found.items():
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


def _nudge(x: Matrix, coefficients: Array, relations: Array) -> Array:
    """How far to go along each relation: a small step, in shares that no contrast cancels."""
    reach = np.array([np.abs(x.linear @ relation).max() for relation in relations.T])
    shares = (2 + np.sin(np.arange(len(reach)) ** 2)) / np.where(reach, reach, 1)
    size = max(1.0, float(np.abs(x.index(coefficients)).mean()))
    furthest = np.abs(x.linear @ (relations @ shares)).max() or 1.0
    return np.asarray(_NUDGE * size / furthest * shares)


def solve_present(problem: Problem, start: Array | None) -> Solution:
    """Solve a reweighted problem from `start`, the whole sample's extended estimates.

    It may be None if the problem finds a start of its own.
    """
    if not problem.effect_slices:
        return _solve_without(problem, lacking(problem), start)
    try:
        return _solve_without(problem, {}, start)
    except CollinearityError:  # looking first would cost every replicate a fit on the effects
        return _solve_without(problem, lacking(problem), start)


def _solve_without(problem: Problem, found: dict[str, Aliases], start: Array | None) -> Solution:
    size = len(problem.names)
    runs = [(name, own) for name, own in problem.coefficient_slices if name in found]
    length = max([size, *(own.stop for _, own in runs)])
    kept = np.ones(length, bool)
    held = np.zeros(length)
    for name, own in runs:
        kept[own][found[name].omitted] = False
        if start is not None:
            held[own] = found[name].relations @ start[own][found[name].omitted]
    reduced = _reduced(problem, found) if found else problem
    near = None if start is None else (start[:size] - held[:size])[kept[:size]]
    optimum = reduced.solve(cast(Array, near))
    if not found:
        return Solution(optimum, problem.extend(optimum.params))
    extended = _widened(reduced.extend(optimum.params), kept)
    extended[:length] += held
    nudge = np.zeros(len(extended))
    for name, own in runs:
        aliases = found[name]
        shares = _nudge(problem.equations[name].matrix, extended[own], aliases.relations)
        nudge[own] = aliases.relations @ shares
        if aliases.effects is not None and own == problem.slices[name]:
            effects = problem.effect_slices[name]
            nudge[effects] = -aliases.effects @ shares
            extended[effects] -= aliases.effects @ held[own][aliases.omitted]
    at_bound = _widened(optimum.at_bound, kept[:size])
    params = _widened(optimum.params, kept[:size]) + held[:size]
    return Solution(replace(optimum, params=params, at_bound=at_bound), extended, nudge)


def _widened(values: Array, kept: Array) -> Array:
    """`values` with zeros put in where a position was not `kept`."""
    lost = np.flatnonzero(~kept)
    return np.insert(values, lost - np.arange(len(lost)), 0)
