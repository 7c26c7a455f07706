"""AGG-LOG: the regression of log mean consumption on log mean price across markets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from twopart.base.data.sample import Groups
from twopart.base.design.absorb import AbsorbedFactor
from twopart.base.design.collinearity import dependent_columns
from twopart.base.exceptions import DataError, listing
from twopart.base.fit import Fit
from twopart.base.inference.uncertainty import Replicated, Variation
from twopart.base.numerics.linalg import group_grams, group_sums
from twopart.base.numerics.matrix import Matrix
from twopart.base.problem import Problem
from twopart.base.types import Array
from twopart.base.vcov.options import Partition
from twopart.base.vcov.sandwich import one_step
from twopart.demand.price import Price

_MOST_LEVELS = 1000


class Aggregate:
    """OLS of log mean(y) on the controls' means and log mean(p), with one row for each market.

    The means are weighted within a market, and each market counts once. `value`, the elasticity, is
    the coefficient of log mean(p). With M markets and k columns, the regressors (M, k) are factored
    as QR with the price last, and `df` is M - k.
    """

    def __init__(self, problem: Problem, price: Price, market: Groups) -> None:
        sample = problem.sample
        self.problem = problem
        self.price = price
        self.market = market
        mass = np.bincount(market.codes, sample.weights)
        self._used = mass > 0  # a bootstrap replicate lacks some markets
        _check_levels(problem)
        sums = problem.sums_by(market, partial(_averaged, price))
        means = {name: totals[self._used] / mass[self._used, None] for name, totals in sums.items()}
        outcome, prices = means["data", ""].T
        for values, name in ((outcome, problem.outcome), (prices, price.column)):
            if (values <= 0).any():
                labels = [market.labels[j] for j in np.flatnonzero(self._used)[values <= 0]]
                raise DataError(
                    f"AGG-LOG takes the log of each market's mean of {name!r}, which is not "
                    f"positive in market {listing(labels)} of {market.name!r}. Merge those markets "
                    "with others, leave them out, or use another method."
                )
        controls, interactions = _controls(problem, price, means)
        x = np.column_stack([*controls.values(), np.log(prices)])
        dropped = self._check(x, list(controls), price)
        self.notes = []
        if dropped:
            names = ", ".join(list(controls)[j] for j in dropped)
            self.notes.append(f"AGG-LOG drops columns that are collinear once averaged: {names}.")
        if offsets := [name for name in controls if name.startswith("offset(")]:
            self.notes.append(
                f"AGG-LOG estimates a coefficient for the market means of {', '.join(offsets)}."
            )
        if interactions:
            self.notes.append(
                f"AGG-LOG leaves out terms that mix the price with other columns: "
                f"{', '.join(sorted(interactions))}."
            )
        # A market that a cluster bootstrap drew twice counts twice.
        repeats = None if sample.draws is None else market.parents(sample.draws)
        root = np.ones(len(x)) if repeats is None else np.sqrt(repeats[self._used])
        self._q, r = np.linalg.qr(np.delete(x, dropped, axis=1) * root[:, None])
        rotated = self._q.T @ (np.log(outcome) * root)
        self._resid = np.log(outcome) * root - self._q @ rotated
        self._unit = 1 / r[-1, -1]
        self.value = float(rotated[-1] * self._unit)
        self.df = len(x) - len(r)
        self._names = [name for j, name in enumerate(controls) if j not in dropped]
        self._triangle = r
        self._slopes = np.linalg.solve(r, rotated)

    def _check(self, x: Array, names: list[str], price: Price) -> list[int]:
        """The controls to drop."""
        dependent = dependent_columns(x)
        dropped = [j for j in dependent if j < len(names)]
        if len(x) <= x.shape[1] - len(dropped):
            raise DataError(
                f"AGG-LOG needs more markets than columns, but {self.market.name!r} has "
                f"{len(x):,} markets for {x.shape[1]:,} columns. Use finer markets, fewer controls "
                "(no market dummies or effects), or another method."
            )
        if len(names) in dependent:
            raise DataError(
                f"Across the markets of {self.market.name!r}, the mean of {price.column!r} is "
                f"collinear with {listing([names[j] for j in dependent[len(names)]])}, so AGG-LOG "
                "cannot be estimated. Use markets whose prices differ, or another method."
            )
        return dropped

    def _row_influence(self, partition: Partition) -> Array:
        """Each row's influence on `value`, (n, 1), for sampling units that split the markets.

        It is the delta method through the market's means of y, p and the controls. A market that
        lies inside one unit is sampled with it, so its residual counts too.
        """
        sample = self.problem.sample
        codes = self.market.codes
        shares = sample.weights / np.bincount(codes, sample.weights)[codes]
        pull = self._q[:, -1] * self._unit
        bread = np.linalg.inv(self._triangle)[:, -1] * self._unit
        slopes = np.outer(self._resid, bread) - np.outer(pull, self._slopes)

        def excess(values: Array, logged: bool = False) -> Array:
            means = np.bincount(codes, shares * values)[codes]
            return values / means - 1 if logged else values - means

        out = pull[codes] * excess(self.problem.endog, logged=True)
        out += slopes[codes, -1] * excess(self.price.nominal(sample.frame), logged=True)
        for j, name in enumerate(self._names[1:], start=1):
            out += slopes[codes, j] * excess(_control(self.problem, name))
        if partition.groups is not None and partition.stage == 1:
            out += (pull * self._resid * self.market.inside(partition.groups))[codes]
        return (shares * out)[:, None]

    def deviations(self, partitions: Sequence[Partition]) -> list[Array]:
        """For each partition, a column D with a row per cluster, such that D'D is the variance.

        For clusters of whole markets D is the exact change in `value` from leaving each out, scaled
        as HC3 is. Otherwise it comes from `_row_influence`.
        """
        out = []
        for partition in partitions:
            units = partition.groups if partition.stage == 1 else None
            if units is None or (codes := self.market.parents(units.codes)) is None:
                out.append(partition.row_deviations(self._row_influence(partition)))
                continue
            count = partition.count
            hessians = -group_grams(self._q, np.ones(len(codes)), codes, count)
            scores = group_sums(self._q, codes, count, self._resid)
            steps = one_step(
                hessians.sum(0), partition.without(hessians), partition.without(scores)
            )
            out.append(
                partition.jackknifed(steps[:, -1:] * self._unit) * np.sqrt(count / (count - 1))
            )
        return out


def _check_levels(problem: Problem) -> None:
    for effects in (e.effects for e in problem.equations.values() if e.effects is not None):
        if effects.count > _MOST_LEVELS:
            raise DataError(
                f"AGG-LOG would need a control for each of {effects.count:,} absorbed levels, and "
                f"takes up to {_MOST_LEVELS:,}. Use another method."
            )


def _averaged(price: Price, problem: Problem) -> dict[tuple[str, str], Matrix]:
    """All that is averaged by market, under its kind and its name."""
    frame = problem.sample.frame
    columns = {("data", ""): Matrix.of(np.column_stack([problem.endog, price.nominal(frame)]))}
    for name, equation in problem.equations.items():
        columns["columns", name] = equation.matrix
        if equation.effects is not None:
            columns["effects", name] = equation.effects.dummies.matrix
        for offset in equation.design.offsets:
            columns["offset", offset] = Matrix.of(equation.design.factors[offset].numbers(frame))
    return columns


def _controls(
    problem: Problem, price: Price, means: Mapping[tuple[str, str], Array]
) -> tuple[dict[str, Array], set[str]]:
    """The market means of the columns without the price, and the names of its interactions."""
    controls = {"Intercept": np.ones(len(means["data", ""]))}
    interactions = set()
    for part, equation in problem.equations.items():
        design = equation.design
        averaged = means["columns", part]
        priced = design.columns_of([price.column])
        others = design.columns_of([v for v in design.variables if v != price.column])
        interactions |= {design.names[j] for j in priced if j in others}
        # Means that are zero but for rounding must not pass for a regressor.
        sizes = np.abs(equation.matrix.take(slice(1000)).dense()).max(axis=0)
        averaged *= np.abs(averaged).max(axis=0) > 1e-12 * sizes
        for j, name in enumerate(design.names):
            if j not in priced and j not in design.constants:
                controls.setdefault(name, averaged[:, j])
        for name in design.offsets:
            factor = design.factors[name]
            if price.column not in factor.variables:
                controls[name] = means["offset", name][:, 0]
            elif len(factor.variables) > 1:
                interactions.add(name)
    for part, equation in problem.equations.items():
        if (effects := equation.effects) is None:
            continue
        averaged = means["effects", part]
        for absorbed, levels in zip(effects.factors, effects.dummies.columns, strict=True):
            names = _level_names(absorbed)
            for name, column in zip(names[1:], averaged[:, levels].T[1:], strict=True):
                controls.setdefault(name, column)
    return controls, interactions


def _control(problem: Problem, name: str) -> Array:
    """The rows of the column that `_controls` calls `name`."""
    for equation in problem.equations.values():
        design = equation.design
        if name in design.names:
            return equation.matrix.column(design.names.index(name))
        if name in design.offsets:
            return design.factors[name].numbers(problem.frame)[:, 0]
    for effects in filter(None, (equation.effects for equation in problem.equations.values())):
        for absorbed, dummies in zip(effects.factors, effects.dummies.factors, strict=True):
            if name in (names := _level_names(absorbed)):
                return 1.0 * (dummies.codes == names.index(name))
    raise KeyError(name)


def _level_names(factor: AbsorbedFactor) -> list[str]:
    return [f"{factor.term.name}[T.{level}]" for level in factor.levels]


def aggregate_variation(aggregate: Aggregate, fit: Fit[Problem]) -> Variation:
    """AGG-LOG under the covariance of `fit`: its survey's, or by whole markets."""
    value = np.array([aggregate.value])
    spec = fit.spec
    if spec is None:
        return Variation(value)
    df = min(aggregate.df, spec.df or aggregate.df)
    if isinstance(fit.uncertainty, Replicated):
        estimator = partial(_reweighted, fit.problem, aggregate.price, aggregate.market)
        replicates = fit.uncertainty.resamples.run(estimator, 1)
        note = f"AGG-LOG's errors are {spec.description}; t with {df:,} degrees of freedom."
        return Variation(value, [replicates.values - value], df, [note, replicates.note])
    whole = spec.clusters and aggregate.market.parents(spec.clusters[0].codes) is not None
    how = ", leaving out one at a time (HC3)" if whole else ""
    note = f"AGG-LOG's errors are {spec.description}{how}; t with {df:,} degrees of freedom."
    return Variation(value, aggregate.deviations(spec.partitions), df, [note])


def _reweighted(problem: Problem, price: Price, market: Groups, draws: Array) -> Array:
    return np.array([Aggregate(problem.reweighted(draws), price, market).value])
