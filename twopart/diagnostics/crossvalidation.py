"""Comparing models by how well they predict rows that they were not fitted on."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.data.limits import MOST_FOLDS
from twopart.base.data.sample import Groups, Sample
from twopart.base.exceptions import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    check_count,
    describe_rows,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.problem import P, Problem
from twopart.base.refit import solve_present, unpredictable_rows
from twopart.base.types import Array, Columns, Seed
from twopart.base.vcov.bootstrap import MOST_COPIES
from twopart.base.vcov.sandwich import combine
from twopart.demand.problem import DemandProblem
from twopart.estimation.fit import TwoPartFit
from twopart.families.names import FamilyName, check_family, quasi_families


def assign_folds(units: Array, folds: int, seed: Seed) -> Array:
    """A fold for each row, the same for all rows of a unit."""
    check_count("folds", folds, 2, MOST_FOLDS)
    count = units.max() + 1
    if count < folds:
        raise DataError(f"There are {count} clusters for {folds} folds. Lower folds=.")
    return (np.random.default_rng(seed).permutation(count) % folds)[units]


@dataclass(frozen=True)
class _FoldShares:
    """The assignment of rows to folds, as three arrays with one entry per (row, fold) pair.

    A row has a share in several folds only if it has a frequency weight.
    """

    rows: Array
    folds: Array
    shares: Array


def _assign_folds(sample: Sample, units: Groups | None, folds: int, seed: Seed) -> _FoldShares:
    """Assign whole `units` to folds at random or, without them, each repetition of each row."""
    rows = np.arange(len(sample))
    copies = sample.frequencies
    if units is not None or copies is None:
        codes = rows if units is None else units.codes
        return _FoldShares(rows, assign_folds(codes, folds, seed), np.ones(len(rows)))
    if sample.nobs > MOST_COPIES:
        check_count("folds", folds, 2, MOST_FOLDS)
        dealt = np.random.default_rng(seed).multinomial(copies.astype(int), [1 / folds] * folds)
    else:
        fold_of = assign_folds(np.arange(sample.nobs), folds, seed)
        cells = np.repeat(rows, copies.astype(int)) * folds + fold_of
        dealt = np.bincount(cells, minlength=len(rows) * folds).reshape(-1, folds)
    rows, fold_of = np.nonzero(dealt)
    return _FoldShares(rows, fold_of, dealt[rows, fold_of] / copies[rows])


def _training(problem: P, fold_shares: _FoldShares) -> Iterator[tuple[Array, P]]:
    """For each fold, a mask of its (row, fold) pairs, and the problem without them."""
    for fold in range(fold_shares.folds.max() + 1):
        held_out = fold_shares.folds == fold
        gone = np.bincount(
            fold_shares.rows[held_out], fold_shares.shares[held_out], len(problem.endog)
        )
        yield held_out, problem.reweighted(1 - gone)


def _choose_folds(
    problems: Sequence[Problem], units: Groups | None, asked: bool, folds: int, seed: Seed
) -> tuple[_FoldShares, Array]:
    """The folds, and a mask of the pairs left unscored because no other fold has their level.

    Clusters that have dummies of their own cannot be held out whole, so their rows are split up,
    unless the user `asked` for those groups.
    """
    sample = problems[0].sample
    fold_shares = _assign_folds(sample, units, folds, seed)
    unscored = np.zeros(len(fold_shares.rows), bool)
    for problem in problems:
        for held_out, rest in _training(problem, fold_shares):
            unscored |= held_out & unpredictable_rows(rest)[fold_shares.rows]
    if unscored.mean() <= 0.5:
        return fold_shares, unscored
    index = sample.index[fold_shares.rows]
    where = describe_rows(index, unscored)
    if units is None:
        raise DataError(
            f"The other folds lack the levels of {where}, which is too many to leave unscored. "
            "Raise folds=, or merge the rare levels.",
            rows=index[unscored],
        )
    if asked:
        raise SpecificationError(
            f"Folds of whole groups of {units.name!r} hold out whole levels of the model, so "
            f"{where} could not be predicted. Leave out groups=, or remove those dummies.",
            rows=index[unscored],
        )
    return _choose_folds(problems, None, False, folds, seed)


def _held_out_errors(problem: DemandProblem, fold_shares: _FoldShares, label: str) -> Array:
    """The outcome less its prediction from the other folds; NaN if a fit does not converge."""
    errors = np.empty(len(fold_shares.rows))
    for fold, (held_out, rest) in enumerate(_training(problem, fold_shares)):
        rows = fold_shares.rows[held_out]
        try:
            optimum, extended, _ = solve_present(rest, None)
        except DataError as error:
            raise DataError(
                f"The model cannot be fitted without fold {fold + 1}; rare levels cause this. "
                f"{error}",
                rows=error.rows,
            ) from None
        if not optimum.converged:
            warn(
                f"{label} did not converge in a fold, so it has no score.",
                ConvergenceWarning,
            )
            return np.full(len(errors), np.nan)
        errors[held_out] = (problem.endog - rest.surface("mean").values(extended))[rows]
    return errors


def _standard_error(
    fit: Fit[DemandProblem], units: Groups | None, fold_shares: _FoldShares, influence: Array
) -> float:
    """The standard error of a weighted mean, given each (row, fold) pair's `influence`.

    It is sqrt(G / (G - 1) sum(u²)), with u the influence summed in each of G clusters or
    observations. Under a survey design it is the design's.
    """
    sample = fit.problem.sample
    if units is not None:  # a row may have shares in several folds
        influence = np.bincount(fold_shares.rows, influence, len(sample))
    if fit.spec is not None and fit.spec.surveyed:
        partitions = fit.spec.partitions
        deviations = [partition.row_deviations(influence[:, None]) for partition in partitions]
        return float(np.sqrt(combine(partitions, deviations)[0, 0]))
    count = sample.nobs if units is None else len(units)
    if units is not None:
        influence = np.bincount(units.codes, influence)
    elif sample.frequencies is not None:
        influence = influence / np.sqrt(sample.frequencies[fold_shares.rows] * fold_shares.shares)
    return float(np.sqrt(influence @ influence * count / (count - 1)))


def _units(fits: Sequence[Fit[DemandProblem]]) -> Groups | None:
    """The coarsest of the fits' clusters or markets, which must hold the others whole."""
    units = []
    for fit in fits:
        clusters = [] if fit.spec is None else fit.spec.clusters
        units.append(min(clusters, key=len) if clusters else fit.problem.market)
    groupings = [grouping for grouping in units if grouping is not None]
    coarsest = min(groupings, key=len, default=None)
    for other in groupings:
        if coarsest is not None and other.parents(coarsest.codes) is None:
            raise SpecificationError(
                f"The fits are clustered by {coarsest.name!r} and by {other.name!r}, which cut "
                "across each other. Say which to hold out with groups=."
            )
    return coarsest


class CrossValidation:
    """One set of folds, for any models of the rows that `fits` share."""

    def __init__(
        self, fits: Sequence[Fit[DemandProblem]], folds: int, groups: Columns, seed: Seed
    ) -> None:
        self.fit = max(fits, key=lambda fit: fit.spec is not None and fit.spec.surveyed)
        sample = self.fit.problem.sample
        self.units = _units(fits) if groups is None else sample.groups(groups, "groups")
        problems = [fit.problem for fit in fits]
        asked = groups is not None
        self.fold_shares, self.unscored = _choose_folds(problems, self.units, asked, folds, seed)
        weights = sample.weights[self.fold_shares.rows] * self.fold_shares.shares * ~self.unscored
        self.shares = weights / weights.sum()

    def errors(self, problem: DemandProblem, label: str) -> Array:
        return np.where(self.unscored, 0.0, _held_out_errors(problem, self.fold_shares, label))

    def scores(self, errors: Mapping[str, Array]) -> pd.DataFrame:
        """A row for each model, from its out-of-fold prediction `errors` e.

        With weighted means, rmse = sqrt(mean(e²)), mae = mean(|e|) and excess_mse = mean(e² - b²),
        where b are the errors of the best model. excess_se is the standard error of excess_mse.
        """
        shares = self.shares
        best = min(errors.values(), key=lambda e: np.nan_to_num(shares @ e**2, nan=np.inf))
        rows = {}
        for name, error in errors.items():
            excess = error**2 - best**2
            influence = shares * (excess - shares @ excess)
            rows[name] = {
                "rmse": np.sqrt(shares @ error**2),
                "mae": shares @ np.abs(error),
                "mean_error": shares @ error,
                "excess_mse": shares @ excess,
                "excess_se": _standard_error(self.fit, self.units, self.fold_shares, influence),
            }
        table = pd.DataFrame.from_dict(rows, orient="index")
        if self.unscored.any():
            frequencies = self.fit.problem.sample.frequencies
            copies = 1 if frequencies is None else frequencies[self.fold_shares.rows]
            table["unscored"] = round((copies * self.fold_shares.shares) @ self.unscored)
        return table


def compare_families(
    fit: TwoPartFit,
    families: FamilyName | Sequence[FamilyName] | None,
    folds: int,
    groups: Columns,
    seed: Seed,
) -> pd.DataFrame:
    problem = fit.problem
    names: list[FamilyName] = list(
        quasi_families()
        if families is None
        else [families]
        if isinstance(families, str)
        else families
    )
    if not names:
        raise SpecificationError("families is empty. Name at least one, or leave it out.")
    for name in names:
        check_family(name)
    validation = CrossValidation([fit], folds, groups, seed)
    errors: dict[str, Array] = {
        name: validation.errors(
            problem if name == problem.family else problem.with_family(name), f"family={name!r}"
        )
        for name in names
    }
    return validation.scores(errors).rename_axis("family").sort_values("rmse")
