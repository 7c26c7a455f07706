"""Checks that the data can identify an equation: collinearity and separation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from twopart.base.design.aliases import Aliases
from twopart.base.design.design import Design
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    SeparationError,
    describe_rows,
    listing,
)
from twopart.base.numerics.linalg import unit_scale
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.threads import map_chunks
from twopart.base.types import Array

_COLLINEAR = 1e-10  # share of a column's length that the columns before it leave unexplained
_ENOUGH_ROWS = 50_000  # a part of a design this large nearly always shows its full rank
CERTAIN = 1e-7  # a fitted probability this close to the outcome carries no information


def _triangle(x: Matrix) -> Array:
    """R of the QR decomposition, built a few rows at a time."""

    def part(rows: slice) -> Array:
        return np.asarray(np.linalg.qr(x.take(rows).dense(), mode="r"))

    r = np.zeros((x.width, x.width))
    for piece in map_chunks(part, len(x), max(8192, 4 * x.width)):
        r = np.asarray(np.linalg.qr(np.vstack([r, piece]), mode="r"))
    return r


def _is_well_conditioned(x: Matrix, least: float = 1e-6) -> bool:
    cross = x.gram()
    scale = unit_scale(cross)
    return not x.width or bool(np.linalg.eigvalsh(cross / np.outer(scale, scale))[0] > least)


def dependent_columns(x: Matrix | Array) -> dict[int, list[int]]:
    """Each column that is a combination of earlier ones, with the columns in that combination."""
    x = Matrix.of(x)
    return {} if _is_well_conditioned(x) else _dependent(_triangle(x))


def _dependent(r: Array) -> dict[int, list[int]]:
    omitted, relations = _relations(r)
    return {
        j: [k for k in np.flatnonzero(relation).tolist() if k != j]
        for j, relation in zip(omitted.tolist(), relations.T, strict=True)
    }


def _relations(r: Array) -> tuple[Array, Array]:
    """The columns that earlier ones span, and for each a combination of columns that is zero."""
    lengths = np.linalg.norm(r, axis=0)
    lengths[lengths == 0] = 1.0
    r = r / lengths
    kept: list[int] = []
    directions = np.empty(r.shape, order="F")
    for j, column in enumerate(r.T):
        basis = directions[:, : len(kept)]
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (size := np.linalg.norm(rest)) > _COLLINEAR:
            directions[:, len(kept)] = rest / size
            kept.append(j)
    omitted = np.delete(np.arange(r.shape[1]), kept)
    relations = np.eye(r.shape[1])[:, omitted]
    if len(omitted) and kept:
        rotated = directions[:, : len(kept)].T @ r
        shares = solve_triangular(rotated[:, kept], rotated[:, omitted])
        earlier = np.less.outer(kept, omitted)
        relations[kept] = np.where(earlier & (np.abs(shares) > 1e-7), -shares, 0.0)
    return omitted, relations * lengths[omitted] / lengths[:, None]


def find_aliases(x: Matrix, names: Sequence[str], rows: Array | None = None) -> Aliases | None:
    """The columns that are redundant in the mask `rows`, the last ones first, if any are."""
    x = x if rows is None else x.take(rows)
    if _is_well_conditioned(x):
        return None
    omitted, relations = _relations(_triangle(x))
    return Aliases.of(list(names), x, omitted, relations) if len(omitted) else None


def check_rank(
    x: Matrix | Array,
    names: Sequence[str],
    where: str,
    last: Sequence[int] | Array = (),
    rows: Array | None = None,
    remedy: str = "Remove one of the columns from the formula, or merge the levels concerned.",
) -> Array | None:
    """Refuse collinear columns. `where` names the equation, or the mask `rows`: "in part two".

    Returns None if `x` is well conditioned. Otherwise (year and its square, say) returns the
    matrix T that makes x @ T orthogonal, in whose coordinates a fit keeps its accuracy. T
    never mixes the columns `last` into the others, and it leaves dummies alone where it can.
    """
    x = Matrix.of(x)
    used = np.arange(len(x)) if rows is None else np.flatnonzero(rows)
    stride = len(used) // _ENOUGH_ROWS | 1
    if stride > 1 and _is_well_conditioned(x.take(used[::stride]), 1e-4):
        return None
    x = x if rows is None else x.take(used)
    if len(x) <= x.shape[1]:
        raise DataError(
            f"There are {len(x):,} rows {where} for {x.shape[1]:,} columns ({listing(names)}). "
            "Use more rows or fewer terms."
        )
    if _is_well_conditioned(x):
        return None
    r = _triangle(x)
    problems = [
        f"{names[j]!r} is a linear combination of {listing([names[k] for k in others], 8)}"
        if others
        else f"{names[j]!r} is zero in every row"
        for j, others in _dependent(r).items()
    ]
    if problems:
        raise CollinearityError(
            f"Columns are collinear {where}: {'; '.join(problems[:4])}"
            f"{f'; and {len(problems) - 4} more' if len(problems) > 4 else ''}. "
            f"{remedy}"
        )
    return _basis(r / np.sqrt(len(x)), np.setdiff1d(x.dummies, last), np.asarray(last, int))


def _basis(r: Array, dummies: Array, last: Array) -> Array:
    """Orthogonalise the columns of a design with the triangle `r`, but for sound `dummies`."""
    if not _is_well_conditioned(Matrix.of(r[:, dummies])):
        dummies = dummies[:0]
    middle = np.setdiff1d(np.arange(len(r)), np.append(dummies, last))
    order = np.concatenate([dummies, middle, last]).astype(int)
    reordered = np.asarray(np.linalg.qr(r[:, order], mode="r"))
    inverse = solve_triangular(reordered, np.diag(np.sign(np.diag(reordered))))
    basis = np.zeros_like(r)
    basis[np.ix_(order, order)] = inverse
    basis[:, dummies] = np.eye(len(r))[:, dummies]
    return basis


def absent_levels(design: Design, frame: pd.DataFrame, rows: Array) -> str | None:
    """Name the levels of a factor that never occur among `rows`, with the rows that hold them."""
    for factor in design.factors.values():
        if factor.levels is not None and factor.rowwise:
            codes = factor.values(frame)
            absent = np.bincount(codes[rows], minlength=len(factor.levels)) == 0
            if absent.any():
                levels = listing([factor.levels[j] for j in np.flatnonzero(absent)])
                where = describe_rows(frame.index, absent[codes])
                return f"Level {levels} of {factor.name!r}, in {where},"
    return None


def check_separation(
    x: Matrix, miss: Array, coefficients: Array, names: Sequence[str], index: pd.Index, outcome: str
) -> None:
    """Refuse a fit in which some coefficients rest only on perfectly predicted rows.

    Call it where the optimiser stopped. `miss` is each row's fitted probability of any outcome
    but its own (0 for a row without weight), and `outcome` says what is predicted.
    """
    certain = miss < CERTAIN
    if not certain.any():
        return
    rest = x.take(~certain)
    if len(rest) > x.shape[1]:
        dependent = dependent_columns(rest)
        involved = sorted({k for j, others in dependent.items() for k in (j, *others)})
    else:
        pull = np.abs(coefficients) * [x.column(j).std() for j in range(x.width)]
        involved = np.flatnonzero(pull >= 0.2 * pull.max()).tolist()
    if involved:
        varying = [names[j] for j in involved if np.ptp(x.column(j)) > 0] or list(names)
        raise SeparationError(
            f"Perfect separation: {listing(varying, 8)} predicts {outcome} without error in "
            f"{describe_rows(index, certain)}, so no finite coefficient exists. Remove the term "
            "from that equation, merge its levels, or leave those rows out and pass "
            "collinear='drop', which omits any column that is then empty."
        )
