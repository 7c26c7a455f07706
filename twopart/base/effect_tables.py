"""The estimates of absorbed effects, as a table for each factor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twopart.base.estimation.fixed_effects import SAME, Known
from twopart.base.exceptions import SpecificationWarning, warn
from twopart.base.index_problem import IndexProblem
from twopart.base.types import Array


def effect_tables(
    problem: IndexProblem, extended: Array, components: bool
) -> dict[str, pd.DataFrame]:
    """For each factor, its levels' effects in each equation that absorbs it."""
    columns: dict[str, dict[str, pd.Series]] = {}
    unlinked: dict[str, int] = {}
    for name, known in problem.known.items():
        effects = problem.equations[name].effects
        assert effects is not None
        places = effects.dummies.columns
        values = _normalised(problem.reported_effects(name, extended), places, known)
        for factor, positions in zip(effects.factors, places, strict=True):
            table = columns.setdefault(factor.term.name, {})
            table[name] = pd.Series(values[positions], factor.levels)
            codes = _components(known.null[positions], known.fitted[positions])
            if components:
                numbers = pd.Series(codes + 1, factor.levels, dtype="Int64")
                table[f"{name}.component"] = numbers.where(codes >= 0)
            elif (count := codes.max() + 1) > unlinked.get(factor.term.name, 1):
                unlinked[factor.term.name] = count
    if unlinked:
        counts = ", ".join(f"{count:,} of {factor!r}" for factor, count in unlinked.items())
        warn(
            f"The rows do not link all levels to each other: there are separate components "
            f"({counts}), as when one factor is nested in another. The effects of two levels can "
            "be compared only within a component. fixed_effects(components=True) numbers them. "
            "Coefficients and predictions are not affected.",
            SpecificationWarning,
        )
    return {factor: pd.DataFrame(table) for factor, table in columns.items()}


def _components(null: Array, fitted: Array) -> Array:
    """A code for each level of one factor, in order of appearance, and -1 if it is not `fitted`.

    `null` (levels,) is a generic vector in the null space of the dummies. The difference of two
    effects is identified if their entries in it are equal.
    """
    ordered = np.sort(null[fitted])
    starts = ordered[np.diff(ordered, prepend=-np.inf) > SAME]
    codes = np.full(len(null), -1)
    codes[fitted] = pd.factorize(np.searchsorted(starts, null[fitted], "right"))[0]
    return codes


def _normalised(values: Array, places: Sequence[slice], known: Known) -> Array:
    """The effects, infinite if separated, and each later factor's less its first finite level."""
    limits = np.where(known.limits == 0, np.nan, np.copysign(np.inf, known.limits))
    values = np.where(known.fitted, values, limits)
    first, *others = places
    if len(others) == 1:  # a component's levels then share one value of `null`, up to its sign
        (second,) = others
        fitted = known.fitted[second]
        bases = pd.Series(values[second][fitted], known.null[second][fitted])
        bases = bases[~bases.index.duplicated()]
        values[second] -= bases.reindex(known.null[second], fill_value=0.0).to_numpy()
        values[first] += bases.reindex(-known.null[first], fill_value=0.0).to_numpy()
        return values
    for positions in others:
        finite = values[positions][np.isfinite(values[positions])]
        base = finite[0] if len(finite) else 0.0
        values[positions] -= base
        values[first] += base
    return values
