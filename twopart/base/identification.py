"""Checks that the data can identify an equation: collinearity and separation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from twopart.base.design import Design
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    SeparationError,
    describe_rows,
    listing,
)
from twopart.base.linalg import Array, chunks, gram, unit_scale
from twopart.base.threads import serial_blas

_COLLINEAR = 1e-10  # share of a column's length that the columns before it leave unexplained
_CERTAIN = 1e-7  # a fitted probability this close to the outcome carries no information


def _triangle(x: Array) -> Array:
    """R of the QR decomposition, built a few rows at a time."""
    r = np.zeros((x.shape[1], x.shape[1]))
    with serial_blas(x.shape[1]):
        for rows in chunks(len(x), max(8192, 4 * x.shape[1])):
            r = np.asarray(np.linalg.qr(np.vstack([r, x[rows]]), mode="r"))
    return r


def _is_well_conditioned(x: Array) -> bool:
    cross = gram(x)
    scale = unit_scale(cross)
    return bool(np.linalg.eigvalsh(cross / np.outer(scale, scale))[0] > 1e-6)


def dependent_columns(x: Array) -> dict[int, list[int]]:
    """Each column that is a combination of earlier ones, with the columns in that combination."""
    if _is_well_conditioned(x):
        return {}
    r = _triangle(x)
    r /= np.maximum(np.linalg.norm(r, axis=0), np.finfo(float).tiny)
    kept: list[int] = []
    basis = np.empty((len(r), 0))
    dependent = {}
    for j, column in enumerate(r.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (size := np.linalg.norm(rest)) > _COLLINEAR:
            kept.append(j)
            basis = np.column_stack([basis, rest / size])
        else:
            shares = np.linalg.lstsq(r[:, kept], column, rcond=None)[0]
            dependent[j] = [k for k, share in zip(kept, shares, strict=True) if abs(share) > 1e-7]
    return dependent


def check_rank(x: Array, names: Sequence[str], where: str) -> Array | None:
    """Refuse collinear columns. `where` says which rows or equation `x` is: "in part two".

    Returns None if `x` is well conditioned. Otherwise (year and its square, say) returns the
    matrix T that makes x @ T orthogonal, in whose coordinates a fit keeps its accuracy.
    """
    if len(x) <= x.shape[1]:
        raise DataError(
            f"There are {len(x):,} rows {where} for {x.shape[1]:,} columns ({listing(names)}). "
            "Use more rows or fewer terms."
        )
    if _is_well_conditioned(x):
        return None
    problems = [
        f"{names[j]!r} is a linear combination of {listing([names[k] for k in others], 8)}"
        if others
        else f"{names[j]!r} is zero in every row"
        for j, others in dependent_columns(x).items()
    ]
    if problems:
        raise CollinearityError(
            f"Columns are collinear {where}: {'; '.join(problems[:4])}"
            f"{f'; and {len(problems) - 4} more' if len(problems) > 4 else ''}. "
            "Remove one of the columns from the formula, or merge the levels concerned."
        )
    return solve_triangular(_triangle(x), np.eye(x.shape[1])) * np.sqrt(len(x))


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
    x: Array, miss: Array, coefficients: Array, names: Sequence[str], index: pd.Index, outcome: str
) -> None:
    """Refuse a fit in which some coefficients rest only on perfectly predicted rows.

    Call it where the optimiser stopped. `miss` is each row's fitted probability of any outcome
    but its own (0 for a row without weight), and `outcome` says what is predicted.
    """
    certain = miss < _CERTAIN
    if not certain.any():
        return
    rest = x[~certain]
    if len(rest) > x.shape[1]:
        dependent = dependent_columns(rest)
        involved = sorted({k for j, others in dependent.items() for k in (j, *others)})
    else:
        pull = np.abs(coefficients) * x.std(axis=0)
        involved = np.flatnonzero(pull >= 0.2 * pull.max()).tolist()
    if involved:
        varying = [names[j] for j in involved if np.ptp(x[:, j]) > 0] or list(names)
        raise SeparationError(
            f"Perfect separation: {listing(varying, 8)} predicts {outcome} without error in "
            f"{describe_rows(index, certain)}, so no finite coefficient exists. Remove the column "
            "from that equation, merge its levels, or leave those rows out."
        )


def confined_terms(design: Design, x: Array, clusters: Array) -> list[str]:
    """The terms with a column that is zero outside one cluster, such as that cluster's dummy."""

    def confined(column: Array, codes: Array) -> bool:
        inside = codes[np.abs(column) > 0]
        return not len(inside) or bool((inside == inside[0]).all())

    few = slice(None, None, len(x) // 500 + 1)  # a quick look settles most columns
    return [
        term
        for term, columns in design.terms.items()
        if any(confined(x[few, j], clusters[few]) and confined(x[:, j], clusters) for j in columns)
    ]
