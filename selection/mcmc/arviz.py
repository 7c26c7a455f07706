"""Handing a posterior to ArviZ."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from selection.data.problem import SelectionProblem
from twopart.base.exceptions import DataError
from twopart.base.numerics.memory import memory_limit
from twopart.base.types import Array


def _variable(name: str) -> str:
    """In xarray and netCDF a slash separates groups."""
    return name.replace("/", "\N{DIVISION SLASH}")


def _pointwise(problem: SelectionProblem, chains: Array) -> Array:
    shape = (*chains.shape[:2], len(problem.sample))
    if (size := 8.0 * np.prod(shape, dtype=float)) > memory_limit() / 2:
        raise DataError(
            f"The pointwise log-likelihood would take {size / 1e9:,.1f} GB, which is too much for "
            "this machine. Keep fewer draws with thin=."
        )
    out = np.empty(shape)
    for position in np.ndindex(shape[:2]):
        out[position] = problem.loglikeobs(chains[position])
    return out


def to_arviz(problem: SelectionProblem, chains: Array, log_likelihood: bool) -> object:
    """`chains` are of the extended parameters."""
    try:
        import arviz
    except ImportError:
        raise ImportError(
            "to_arviz needs ArviZ. Install it, or install twopart with its 'bayes' extra."
        ) from None
    names = map(_variable, problem.names)
    groups = {"posterior": dict(zip(names, chains.transpose(2, 0, 1).copy(), strict=False))}
    dims = {}
    coords = {}
    for grouping, part in zip(problem.groupings, problem.grouping_slices, strict=True):
        name = _variable(f"{grouping.equation}.effect({grouping.column})")
        dimension = _variable(str(grouping.column))
        groups["posterior"][name] = chains[..., part].copy()
        dims[name] = [dimension]
        coords[dimension] = grouping.levels
    if log_likelihood:
        outcome = _variable(problem.outcome)
        groups["log_likelihood"] = {outcome: _pointwise(problem, chains)}
        dims[outcome] = ["row"]
    export: Callable[..., object] = arviz.from_dict
    # Each version misreads or refuses the other's arguments.
    return (
        export(**groups, dims=dims, coords=coords)
        if arviz.__version__.startswith("0.")
        else export(groups, dims=dims, coords=coords)
    )
