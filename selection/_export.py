"""Handing a posterior to ArviZ."""

from __future__ import annotations

from typing import Any

import numpy as np

from twopart.base.exceptions import DataError
from twopart.base.memory import memory_limit


def _variable(name: str) -> str:
    """In xarray and netCDF a slash separates groups."""
    return name.replace("/", "\N{DIVISION SLASH}")


def _pointwise(model: Any, chains: np.ndarray) -> np.ndarray:
    shape = (*chains.shape[:2], len(model._sample))
    if (size := 8.0 * np.prod(shape, dtype=float)) > memory_limit() / 2:
        raise DataError(
            f"The pointwise log-likelihood would take {size / 1e9:,.1f} GB, which is too much for "
            "this machine. Keep fewer draws with thin=."
        )
    out = np.empty(shape)
    for position in np.ndindex(shape[:2]):
        out[position] = model.loglikeobs(chains[position])
    return out


def to_arviz(model: Any, chains: np.ndarray, log_likelihood: bool) -> Any:
    try:
        import arviz
    except ImportError:
        raise ImportError(
            "to_arviz needs ArviZ. Install it, or install twopart with its 'bayes' extra."
        ) from None
    names = map(_variable, model.exog_names)
    groups = {"posterior": dict(zip(names, chains.transpose(2, 0, 1).copy(), strict=True))}
    dims = {}
    if log_likelihood:
        outcome = _variable(model.endog_names)
        groups["log_likelihood"], dims = {outcome: _pointwise(model, chains)}, {outcome: ["row"]}
    export: Any = arviz.from_dict
    # Each version misreads or refuses the other's arguments.
    return (
        export(**groups, dims=dims)
        if arviz.__version__.startswith("0.")
        else export(groups, dims=dims)
    )
