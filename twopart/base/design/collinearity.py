"""Checks that the data can identify an equation: collinearity and separation."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from twopart.base.design.aliases import Aliases
from twopart.base.design.design import Design
from twopart.base.design.rounding import Rounding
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
_NEARLY_COLLINEAR = 1e-3  # the same, below which single precision may be all that is left
_ENOUGH_ROWS = 50_000  # a part of a design this large nearly always shows its full rank
CERTAIN = 1e-7  # a fitted probability this close to the outcome carries no information


def _qr_factor(x: Matrix) -> Array:
    """R (k, k) of the QR decomposition of `x` (n, k), built a block of rows at a time."""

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
    return {} if _is_well_conditioned(x) else _dependent(*_relations(_qr_factor(x), len(x)))


def _dependent(omitted: Array, relations: Array) -> dict[int, list[int]]:
    return {
        j: [k for k in np.flatnonzero(relation).tolist() if k != j]
        for j, relation in zip(omitted.tolist(), relations.T, strict=True)
    }


def _relations(r: Array, rows: int, rounding: Rounding | None = None) -> tuple[Array, Array]:
    """The positions (m,) of the columns that earlier ones span, and a null-space basis (k, m).

    `r` (k, k) is the QR factor of a design with `rows` rows. The method is Gram-Schmidt. A residual
    that the data's own `rounding` could explain counts as zero.
    """
    lengths = np.linalg.norm(r, axis=0)
    lengths[lengths == 0] = 1.0
    r = r / lengths
    kept: list[int] = []
    omitted: list[int] = []
    relations = np.eye(r.shape[1])
    directions = np.empty(r.shape, order="F")
    triangle = np.zeros((r.shape[1],) * 2, order="F")  # of the kept columns
    for j, column in enumerate(r.T):
        count = len(kept)
        basis = directions[:, :count]
        along = basis.T @ column
        rest = column - basis @ along
        rest -= basis @ (basis.T @ rest)
        size = np.linalg.norm(rest)
        if size < _NEARLY_COLLINEAR:
            leading = triangle[:count, :count]
            shares = solve_triangular(leading, along) if count else along
            relations[kept, j] = -shares
            limit = 0.0
            if size > _COLLINEAR and rounding is not None:
                limit = float(rounding.limit(relations[:, j] / lengths)) * np.sqrt(rows)
            if size <= max(_COLLINEAR, limit):
                noise = 0.0
                if size > _COLLINEAR:  # the rounding gives every column a small share
                    noise = (
                        2 * size * np.linalg.norm(solve_triangular(leading, np.eye(count)), axis=1)
                    )
                relations[kept, j] *= np.abs(shares) > np.maximum(1e-7, noise)
                omitted.append(j)
                continue
        directions[:, count] = rest / size
        triangle[: count + 1, count] = np.append(along, size)
        kept.append(j)
    return np.array(omitted, np.intp), relations[:, omitted] * lengths[omitted] / lengths[:, None]


def find_aliases(
    x: Matrix, names: Sequence[str], rows: Array | None = None, rounding: Rounding | None = None
) -> Aliases | None:
    """The columns that are redundant in the mask `rows`, the last ones first, if any are."""
    x = x if rows is None else x.take(rows)
    if _is_well_conditioned(x):
        return None
    omitted, relations = _relations(_qr_factor(x), len(x), rounding)
    return Aliases.of(list(names), x, omitted, relations) if len(omitted) else None


def check_rank(
    x: Matrix | Array,
    names: Sequence[str],
    where: str,
    last: Sequence[int] | Array = (),
    rows: Array | None = None,
    remedy: str = "Remove one of the columns from the formula, or merge the levels concerned.",
    rounding: Rounding | None = None,
) -> Array | None:
    """Refuse collinear columns. `where` names the equation, or the mask `rows`: "in part two".

    Returns None if `x` is well conditioned. Otherwise (year and its square, say) returns the
    (k, k) matrix T that makes x @ T orthogonal, in whose coordinates a fit keeps its accuracy. T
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
    r = _qr_factor(x)
    problems = [
        f"{names[j]!r} is a linear combination of {listing([names[k] for k in others], 8)}"
        if others
        else f"{names[j]!r} is zero in every row"
        for j, others in _dependent(*_relations(r, len(x), rounding)).items()
    ]
    if problems:
        raise CollinearityError(
            f"Columns are collinear {where}: {'; '.join(problems[:4])}"
            f"{f'; and {len(problems) - 4} more' if len(problems) > 4 else ''}. "
            f"{remedy}"
        )
    return _basis(r / np.sqrt(len(x)), np.setdiff1d(x.dummies, last), np.asarray(last, int))


def _basis(r: Array, dummies: Array, last: Array) -> Array:
    """T (k, k) that orthogonalises a design with the QR factor `r`: the inverse of R, reordered.

    The `dummies` are left as they are if they are well conditioned.
    """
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


def absent_levels(design: Design, frame: pd.DataFrame, rows: Array) -> tuple[str, pd.Index] | None:
    """Name the levels of a factor that never occur among `rows`, and give their own rows."""
    for factor in design.factors.values():
        if factor.levels is not None and factor.rowwise:
            codes = factor.values(frame)
            absent = np.bincount(codes[rows], minlength=len(factor.levels)) == 0
            if absent.any():
                levels = listing([factor.levels[j] for j in np.flatnonzero(absent)])
                where = describe_rows(frame.index, absent[codes])
                return f"Level {levels} of {factor.name!r}, in {where},", frame.index[absent[codes]]
    return None


def check_separation(
    x: Matrix, miss: Array, coefficients: Array, design: Design, frame: pd.DataFrame, outcome: str
) -> None:
    """Refuse a fit in which some coefficients rest only on perfectly predicted rows.

    Call it where the optimiser stopped. `miss` is each row's fitted probability of any outcome
    but its own (0 for a row without weight), and `outcome` says what is predicted. `frame` holds
    the data of the same rows.
    """
    certain = miss < CERTAIN
    if not certain.any():
        return
    rest = x.take(~certain)
    if len(rest) <= x.width:
        pull = np.abs(coefficients) * [x.column(j).std() for j in range(x.width)]
        raise separation_error(x, pull >= 0.2 * pull.max(), certain, design, frame, outcome)
    if aliases := find_aliases(rest, design.names):
        # Other rows may be near certainty by their own regressors, without being separated.
        rows = certain & aliases.undetermined(x)
        involved = np.asarray(aliases.relations.any(axis=1))
        raise separation_error(x, involved, rows if rows.any() else certain, design, frame, outcome)


def separation_error(
    x: Matrix, involved: Array, rows: Array, design: Design, frame: pd.DataFrame, outcome: str
) -> SeparationError:
    """The error for the separated `rows`, which a combination of the `involved` columns marks."""
    columns = [j for j in np.flatnonzero(involved).tolist() if np.ptp(x.column(j)) > 0]
    culprit = listing([design.names[j] for j in columns] or design.names, 8)
    # A base level has no column: the constant less all the other levels' dummies marks it.
    if any(x.column(j)[~rows].any() for j in columns):
        culprit = _levels_of(rows, involved, design, frame) or culprit
    return SeparationError(
        f"Perfect separation: {culprit} predicts {outcome} without error in "
        f"{describe_rows(frame.index, rows)}, so no finite coefficient exists. Remove the term "
        "from that equation, merge its levels, or leave those rows out and pass "
        "collinear='drop', which omits any column that is then empty.",
        rows=frame.index[rows],
    )


def _levels_of(rows: Array, involved: Array, design: Design, frame: pd.DataFrame) -> str | None:
    """Name the levels, or the cells of an interaction, that hold exactly these `rows`."""
    for product in design.products:
        factors = [design.factors[name] for name in product.factors]
        if not involved[product.start : product.start + product.width].any() or not factors:
            continue
        if any(factor.levels is None or not factor.rowwise for factor in factors):
            continue
        with suppress(DataError):  # some rows need not have their regressors
            labels = [np.array(f.levels, dtype=object)[f.values(frame)] for f in factors]
            cells = pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])
            if np.array_equal(cells.isin(cells[rows]), rows):
                kind = "cell" if len(labels) > 1 else "level"
                return f"{kind} {listing(cells[rows].unique(), 8)} of {product.term!r}"
    return None
