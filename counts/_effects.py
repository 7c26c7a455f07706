"""Derived estimates: elasticities of the two rates, and the moments of the shocks."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from counts._heterogeneity import KINDS, Shocks
from twopart.base.counterfactual import check_used
from twopart.base.exceptions import SpecificationError, check_choice, listing
from twopart.base.influence import RowValues, Statistic
from twopart.base.linalg import Array
from twopart.base.margins import classify, marginal_effects
from twopart.base.sample import Sample
from twopart.base.surface import Surface

_MOMENTS = {
    "none": {},
    "entry": {"var_u": "variance_u"},
    "exit": {"var_v": "sigma2_v"},
    "independent": {"var_u": "variance_u", "var_v": "sigma2_v"},
    "correlated": {
        "var_u": "variance_u",
        "var_v": "sigma2_v",
        "covariance": "covariance",
        "correlation": "correlation",
    },
}


def _column_notes(columns: Sequence[Hashable], method: str) -> list[str]:
    """Say which columns the slopes are for, and in what units."""
    if not columns:
        return []
    names = listing(dict.fromkeys(columns), 12)
    if method == "eydx":
        return [f"Each slope is d log(rate) / dx, where x is the data's column: {names}."]
    return [
        f"Each elasticity is d log(rate) / d log(x), where x is the data's column: {names}. For a "
        "column that already holds a log, use method='eydx'."
    ]


def rate_elasticities(
    rates: Mapping[str, Surface], sample: Sample, variables: Any, method: str, by: Any
) -> Statistic:
    """The mean elasticity of each rate in each of its variables."""
    check_choice("method", method, ("eyex", "eydx"))
    used = list(dict.fromkeys(v for surface in rates.values() for v in surface.variables))
    wanted = [variables] if np.ndim(variables) == 0 else list(variables)
    if variables is not None:
        check_used(wanted, used)
    parts = {}
    continuous = []
    for rate, surface in rates.items():
        kinds = {v: classify(v, surface) for v in surface.variables}
        sloped = [v for v, kind in kinds.items() if not kind.flat]
        chosen = sloped if variables is None else [v for v in wanted if v in surface.variables]
        if chosen:
            parts[rate] = marginal_effects(surface, sample, chosen, method=method, by=by)
            continuous += [v for v in chosen if kinds[v].levels is None]
    if not parts:
        raise SpecificationError(
            "Neither rate depends on a variable with a slope, so there is no elasticity. For a "
            "finite change use counterfactual()."
        )

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        return itertools.chain(*(part.rows(params, gradients) for part in parts.values()))

    first = next(iter(parts.values()))
    title = "Elasticities" if method == "eyex" else "Semi-elasticities"
    title += " of the rates, averaged over the sample"
    notes = [note for part in parts.values() for note in part.notes]
    return replace(
        first,
        names=[f"{rate}.{name}" for rate, part in parts.items() for name in part.names],
        rows=rows,
        title=title,
        notes=[*_column_notes(continuous, method), *dict.fromkeys(notes)],
    )


def shock_moments(kind: str, shocks: Shocks) -> tuple[list[str], Array, Array]:
    """The names and values of the finite moments, and their Jacobian in the shock parameters."""
    moments = dict(_MOMENTS[kind])
    if not moments:
        raise SpecificationError(
            "This fit has no heterogeneity. Refit with heterogeneity='entry', 'exit', "
            "'independent' or 'correlated'."
        )
    if np.isinf(shocks.variance_u):
        del moments["var_u"], moments["correlation"]
    elif shocks.variance_u * shocks.sigma2_v == 0:
        moments.pop("correlation", None)

    def values(at: Shocks) -> Array:
        return np.array([getattr(at, attribute) for attribute in moments.values()])

    jacobian = np.zeros((len(moments), len(KINDS[kind])))
    for j, name in enumerate(KINDS[kind]):
        centre = getattr(shocks, name)
        step = 1e-6 * (1.0 if name == "tau" else centre or 0.01)
        ends = (centre + step, centre - step if centre or name == "tau" else 0.0)
        up, down = (values(replace(shocks, **{name: end})) for end in ends)
        jacobian[:, j] = (up - down) / (ends[0] - ends[1])
    return list(moments), values(shocks), jacobian
