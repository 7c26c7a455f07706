"""Coefficients that the user fixes, and rates that are declared to be zero."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from counts.likelihood.objective import Objective
from counts.likelihood.transition import RATES
from counts.process.shocks import KINDS, NAMES, Heterogeneity
from twopart.base.data.frames import suggestion
from twopart.base.exceptions import DataError, SpecificationError, describe_rows, listing
from twopart.base.types import Array

NEVER = -50.0  # stands for minus infinity in a log rate


def declared_zero(objective: Objective) -> list[Array]:
    """For each rate, the rows in which it is declared to be zero."""
    return [part < 0 for part in objective.moves(-1.0 * (objective.origin == NEVER))]


def fixed_values(
    fixed: Mapping[str, float], names: Sequence[str], objective: Objective, index: pd.Index
) -> dict[str, float]:
    """The user's request, checked. A rate that is zero in every row has all its columns fixed."""
    if not isinstance(fixed, Mapping | pd.Series):
        raise SpecificationError("fixed= must be a dict, such as {'exit.Intercept': -2.3}.")
    coefficients = names[: objective.n_coefficients]
    values = {name: _checked(name, value, coefficients) for name, value in fixed.items()}
    for rate, columns in zip(RATES, objective.indexes.columns, strict=False):
        never = np.zeros(len(index), dtype=bool)
        for j, name in enumerate(names[columns]):
            if values.get(name) == NEVER:
                column = getattr(objective, rate).matrix.column(j)
                if not np.isin(column, (0, 1)).all():
                    raise SpecificationError(
                        f"Only a constant or a dummy can be fixed at -inf, and {name!r} is neither."
                    )
                never |= column == 1
        if never.any():
            _refuse_flows(rate, never, objective, index)
        if never.all():
            check_shocks_identified(objective.kind, "exit" if rate == "entry" else "entry")
            values = dict.fromkeys(names[columns], 0.0) | values
    if len(values) == len(coefficients):
        raise SpecificationError(
            "fixed= leaves no coefficient to estimate. To evaluate given ones, use "
            "fit(start_params, maxiter=0)."
        )
    return values


def _checked(name: str, value: object, coefficients: Sequence[str]) -> float:
    if name in NAMES:
        raise SpecificationError(
            f"fixed= takes coefficients, not {name!r}. Choose the shocks with heterogeneity=."
        )
    if name not in coefficients:
        raise SpecificationError(
            f"fixed= names {name!r}, which is no coefficient.{suggestion(name, coefficients)}"
        )
    if not isinstance(value, Real) or not float(value) < math.inf:
        raise SpecificationError(f"fixed= gives {name!r} as {value!r}. Give a number, or -np.inf.")
    return NEVER if value == -math.inf else float(value)


def _refuse_flows(rate: str, never: Array, objective: Objective, index: pd.Index) -> None:
    """Raise if a rate is declared to be zero in rows that show entries or exits."""
    change = objective.counts - objective.previous
    entries = np.maximum(change, 0)
    if objective.recorded is not None:
        entries = np.maximum(entries, objective.recorded)
    seen = (entries if rate == "entry" else entries - change) > 0
    if (totals := objective.totals) is not None:
        flows = totals.exits + totals.sums(change) * (rate == "entry")
        seen |= totals.by_row((flows > 0) & (totals.sums(~never) == 0)) > 0
    if (seen & never).any():
        raise DataError(
            f"fixed= declares that there is no {rate}, but the counts or records show some in "
            f"{describe_rows(index, seen & never)}. Correct those rows, or estimate the rate.",
            rows=index[seen & never],
        )


def widest_kind(objective: Objective) -> Heterogeneity:
    """A rate that is declared to be zero in every row can have no shock."""
    no_entry, no_exit = (rows.all() for rows in declared_zero(objective))
    return "exit" if no_entry else "entry" if no_exit else "correlated"


def check_shocks_identified(kind: Heterogeneity, widest: Heterogeneity) -> None:
    if not set(KINDS[kind]) <= set(KINDS[widest]):
        raise SpecificationError(
            f"Without any {'entry' if widest == 'exit' else 'exit'}, heterogeneity={kind!r} has a "
            f"shock to nothing. Use 'none' or {widest!r}."
        )


def fixed_notes(fixed: Mapping[str, float]) -> list[str]:
    notes = [f"Fixed, not estimated: {listing(fixed, 8)}."] if fixed else []
    if never := [name for name, value in fixed.items() if value == NEVER]:
        notes.append(f"For {listing(never)}, {NEVER:g} stands for minus infinity: a rate of zero.")
    return notes
