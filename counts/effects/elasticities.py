"""Derived estimates: elasticities of the two rates, and the moments of the shocks."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from counts.process.shocks import KINDS, Heterogeneity, Shocks
from twopart.base.data.sample import Sample
from twopart.base.effects.counterfactual import check_used
from twopart.base.effects.marginal_effects import classify, marginal_effects
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import SpecificationError, check_choice, listing
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.problem import Problem
from twopart.base.types import Array, Columns, Label
from twopart.base.vcov.influence import RowValues, Statistic

ElasticityMethod = Literal["eyex", "eydx"]


def _column_notes(columns: Sequence[Label], method: ElasticityMethod) -> list[str]:
    """Say which columns the elasticities are for, and in what units."""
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
    rates: Mapping[str, Surface],
    sample: Sample,
    variables: Label | Sequence[Label],
    method: ElasticityMethod,
    by: Columns,
) -> Statistic:
    """The mean of d log(rate) / d log(x), or of d log(rate) / dx for "eydx", for each rate."""
    check_choice("method", method, ElasticityMethod)
    used = list(dict.fromkeys(v for surface in rates.values() for v in surface.variables))
    wanted = pd.Index(variables if is_list_like(variables) else [variables]).tolist()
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
    notes = [
        note if all(note in other.notes for other in parts.values()) else f"For {rate}: {note}"
        for rate, part in parts.items()
        for note in part.notes
    ]
    names = [f"{rate}.{name}" for rate, part in parts.items() for name in part.names]
    notes = [*_column_notes(continuous, method), *dict.fromkeys(notes)]
    return replace(first, names=names, rows=rows, title=title, notes=notes)


def shock_moments(fit: Fit[Problem], kind: Heterogeneity, shocks: Shocks) -> Estimates:
    """Var(u), Var(v), Cov(u, v) and Corr(u, v), where they are finite.

    Their covariance is J V J' (the delta method), with V that of the shock parameters and the
    Jacobian J by finite differences.
    """
    if kind == "none":
        raise SpecificationError(
            "This fit has no heterogeneity. Refit with heterogeneity='entry', 'exit', "
            "'independent' or 'correlated'."
        )
    moments = {"var_u": "variance_u"} if "sigma2_u" in KINDS[kind] else {}
    moments |= {"var_v": "sigma2_v"} if "sigma2_v" in KINDS[kind] else {}
    moments |= {"covariance": "covariance"} if "tau" in KINDS[kind] else {}
    shock_params = slice(-len(KINDS[kind]), None)
    notes = []
    if fit.optimum.at_bound[shock_params].any():
        notes.append("A shock parameter is on its boundary, so the errors are a rough guide.")
    if np.isinf(shocks.variance_u):
        del moments["var_u"]
        notes.append("Var(u) is infinite, as tau <= -0.5 / sigma2_v; there is no correlation.")
    elif "covariance" in moments and shocks.variance_u * shocks.sigma2_v != 0:
        moments["correlation"] = "correlation"
    notes += [fit.covariance.description, *fit.caveats()]

    def values(at: Shocks) -> Array:
        return np.array([getattr(at, attribute) for attribute in moments.values()])

    jacobian = np.zeros((len(moments), len(KINDS[kind])))
    for j, name in enumerate(KINDS[kind]):
        centre = getattr(shocks, name)
        step = 1e-6 * (1.0 if name == "tau" else centre or 0.01)
        ends = (centre + step, centre - step if centre or name == "tau" else 0.0)
        up, down = (values(replace(shocks, **{name: end})) for end in ends)
        jacobian[:, j] = (up - down) / (ends[0] - ends[1])
    cov = jacobian @ fit.covariance.matrix[shock_params, shock_params] @ jacobian.T
    title = "Moments of the shocks to the entry rate (u) and exit rate (v)"
    return Estimates(values(shocks), cov, list(moments), title=title, notes=notes)
