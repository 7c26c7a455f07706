"""Comparing families by how well they predict rows that they were not fitted on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twopart.base.data.limits import MOST_FOLDS
from twopart.base.exceptions import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    check_choice,
    check_count,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.types import Array, Columns, Seed
from twopart.parts.estimation import TwoPartFit
from twopart.parts.families import FAMILIES, FamilyName
from twopart.parts.problem import TwoPartProblem


def assign_folds(units: Array, folds: int, seed: Seed) -> Array:
    """A fold for each row, the same for all rows of a unit."""
    check_count("folds", folds, 2, MOST_FOLDS)
    count = units.max() + 1
    if count < folds:
        raise DataError(f"There are {count} clusters for {folds} folds. Lower folds=.")
    return (np.random.default_rng(seed).permutation(count) % folds)[units]


def _held_out_errors(problem: TwoPartProblem, fold_of: Array) -> Array:
    """The outcome less its prediction from the other folds; NaN if a fit does not converge."""
    errors = np.empty(len(fold_of))
    for fold in range(fold_of.max() + 1):
        held_out = fold_of == fold
        try:
            rest = problem.reweighted((~held_out).astype(float))
            fit: TwoPartFit = Fit.at(rest, rest.solve(None))
        except DataError as error:
            raise DataError(
                f"The model cannot be fitted without fold {fold + 1}; dummies for the clusters "
                f"themselves, or rare levels, cause this. {error}"
            ) from None
        if not fit.converged:
            warn(
                f"family={problem.family!r} did not converge in a fold, so it has no score.",
                ConvergenceWarning,
            )
            return np.full(len(fold_of), np.nan)
        errors[held_out] = (problem.endog - fit.surface().values(fit.extended))[held_out]
    return errors


def compare_families(
    fit: TwoPartFit,
    families: FamilyName | Sequence[FamilyName] | None,
    folds: int,
    groups: Columns,
    seed: Seed,
) -> pd.DataFrame:
    problem = fit.problem
    sample = problem.sample
    names: list[FamilyName] = list(
        FAMILIES if families is None else [families] if isinstance(families, str) else families
    )
    if not names:
        raise SpecificationError("families is empty. Name at least one, or leave it out.")
    for name in names:
        check_choice("family", name, FAMILIES)
    clusters = [] if fit.spec is None else fit.spec.clusters
    grouping = min(clusters, key=len) if clusters else problem.market
    grouping = grouping if groups is None else sample.groups(groups, "groups")
    units = np.arange(len(sample)) if grouping is None else grouping.codes
    fold_of = assign_folds(units, folds, seed)
    shares = sample.weights / len(sample)
    errors = {
        name: _held_out_errors(
            problem if name == problem.family else problem.with_family(name), fold_of
        )
        for name in names
    }
    best = min(errors.values(), key=lambda e: np.nan_to_num(shares @ e**2, nan=np.inf))
    rows = {}
    for name, error in errors.items():
        excess = error**2 - best**2
        spread = np.bincount(units, shares * (excess - shares @ excess))
        rows[name] = {
            "rmse": np.sqrt(shares @ error**2),
            "mae": shares @ np.abs(error),
            "mean_error": shares @ error,
            "excess_mse": shares @ excess,
            "excess_se": np.sqrt(spread @ spread * len(spread) / (len(spread) - 1)),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("family").sort_values("rmse")
