"""A tax reform: price, prevalence, consumption and revenue under two systems of taxes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from twopart.base.data.sample import Groups, Sample
from twopart.base.effects.surface import Surface
from twopart.base.exceptions import (
    DataError,
    ExtrapolationWarning,
    SpecificationError,
    describe_rows,
    listing,
    warn,
)
from twopart.base.inference.estimates import Estimates, transformed, with_covariance
from twopart.base.problem import Problem
from twopart.base.types import Array, Columns, Label
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.demand.options import Analysis
from twopart.demand.passthrough import PriceResponse, TaxSlope
from twopart.demand.price import Price
from twopart.tax.reform_results import MEASURES, QUANTITIES, TaxReform, is_summed
from twopart.tax.revenue import check_number
from twopart.tax.system import PriceShift, Schedule, Tax, rates_differ

Population: TypeAlias = float | Mapping[Label, float] | pd.Series | None
_OUTSIDE_LIMIT = 0.1  # warn if more than this share of new prices is outside the observed range
_SUMMED = 3  # consumption, excise and VAT add up over people, and come last among a regime's rows


@dataclass(frozen=True)
class _Regime:
    """The taxes and retail prices in each row, and the model's predictions at those prices."""

    schedule: Schedule
    prices: Array
    mean: Surface
    prob: Surface | None

    def rows(self, params: Array) -> Iterator[RowValues]:
        """The price, the chance of buying if the model has one, consumption, excise and VAT."""
        yield RowValues(self.prices)
        if self.prob is not None:
            yield self.prob.rows(params)
        bought = self.mean.rows(params)
        yield bought
        yield bought.scaled(self.schedule.excise(self.prices))
        yield bought.scaled(self.schedule.vat(self.prices))


@dataclass(frozen=True)
class _EstimatedRegime(_Regime):
    """A regime under estimated pass-through, whose prices depend on the parameters.

    Its surfaces are at today's prices, and `response` moves them to the new ones.
    """

    response: PriceResponse

    def rows(self, params: Array) -> Iterator[RowValues]:
        response = self.response
        prices = response.prices(params)
        yield response.through(params, RowValues(prices), 1.0)
        if self.prob is not None:
            yield response.predicted(self.prob, params)
        bought = response.predicted(self.mean, params)
        yield bought
        for levy in (self.schedule.excise, self.schedule.vat):
            per_price = levy(prices + 1) - levy(prices)
            yield response.through(params, bought.scaled(levy(prices)), bought.values * per_price)


@dataclass(frozen=True)
class _Reform:
    """The two systems of taxes, and how far prices follow. `params` are the fit's."""

    price: Price
    before: Tax
    after: Tax
    passthrough: float | TaxSlope
    params: Array

    def _priced(
        self, sample: Sample
    ) -> tuple[Schedule, Schedule, Array, Array, PriceResponse | None]:
        """Both schedules and both prices in each row, and any estimated pass-through."""
        price = self.price
        old = Schedule.of(self.before, sample, "before")
        new = Schedule.of(self.after, sample, "after")
        today = price.nominal(sample.frame)
        if (excess := old.exceeds(today)).any():
            raise DataError(
                f"The tax before the reform is larger than the price {price.label!r} in "
                f"{describe_rows(sample.index, excess)}. The price must include the tax, and "
                "specific= must be in the price's units.",
                rows=sample.index[excess],
            )
        shift = PriceShift.between(old, new, today)
        response = None
        if isinstance(self.passthrough, TaxSlope):
            # The coefficient on the specific tax already includes the VAT on that tax.
            response = PriceResponse(self.passthrough, price, today, shift.full / old.gross_up)
            prices = response.prices(self.params)
        else:
            prices = shift.prices(self.passthrough)
        if (excess := new.exceeds(prices)).any():
            shown = "'estimated'" if response else f"{self.passthrough:g}"
            raise DataError(
                f"With passthrough={shown} the tax after the reform is larger than the new "
                f"price in {describe_rows(sample.index, excess)}, so sellers would pay to sell. "
                "Bring passthrough nearer to 1, or make a smaller change.",
                rows=sample.index[excess],
            )
        return old, new, today, prices, response

    def reach(self, low: float, high: float, problem: Problem) -> tuple[float, list[float], float]:
        """Check the new prices for extrapolation, and for tax rates that depend on the price.

        Returns the weight of those whose new price is outside a range, the lowest and the highest
        new price, and the weight of those that would have another tax rate at their new price.
        """
        sample = problem.sample
        prices = self._priced(sample)[3]
        outside = problem.weights @ ((prices > high) | (prices < low))
        with np.errstate(all="ignore"):
            repriced = replace(sample, frame=self.price.with_prices(sample.frame, prices))
        other_rate = problem.weights @ rates_differ(self.after, sample, repriced)
        return float(outside), [prices.min(), prices.max()], float(other_rate)

    def quantities(self, sized: bool, problem: Problem) -> Statistic:
        """Both regimes' rows; if `sized`, after a column of ones."""
        old, new, today, prices, response = self._priced(problem.sample)
        mean = problem.surface("mean")
        prob = problem.surface("prob") if mean.margins else None
        baseline = _Regime(old, today, mean, prob)
        if response is None:
            moved = None if prob is None else self.price.moved(prob, prices)
            reform = _Regime(new, prices, self.price.moved(mean, prices), moved)
        else:
            reform = _EstimatedRegime(new, prices, mean, prob, response)

        def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
            if sized:
                yield RowValues(np.ones(len(prices)))
            yield from baseline.rows(params)
            yield from reform.rows(params)

        return Statistic((), rows, problem.weights)


def _table(population_sizes: Array, means: Array) -> Array:
    """Both regimes' means, (..., group, quantity), as the rows of the table.

    The last axis holds the baseline's quantities, then the reform's. Consumption and taxes are
    multiplied by `population_sizes`, and revenue = excise + VAT. Each quantity then gets its
    baseline, reform, change and 100 change / baseline.
    """
    regimes = []
    for regime_means in np.split(means, 2, axis=-1):
        summed = regime_means[..., -_SUMMED:] * population_sizes[..., None]
        revenue = summed[..., 1:].sum(axis=-1, keepdims=True)
        regimes.append(np.concatenate([regime_means[..., :-_SUMMED], summed, revenue], axis=-1))
    baseline, reform = regimes
    change = reform - baseline
    levied = baseline.real != 0
    percent = 100 * change * levied / np.where(levied, baseline, 1)
    table = np.stack([baseline, reform, change, percent], axis=-1)
    return table.reshape(*table.shape[:-2], -1)


def _heads(population: Population, groups: Groups | None) -> Array:
    """The number of people in each group, or in all."""
    if not isinstance(population, Mapping | pd.Series):
        sizes = {"population": 1.0 if population is None else population}
    elif groups is None:
        raise SpecificationError("population has a size for each group, so give by= too.")
    else:
        given = {_key(label): size for label, size in population.items()}
        if absent := [g for g in groups.labels if g not in given and str(g) not in given]:
            raise SpecificationError(
                f"population has no size for {listing(absent)} of {groups.name!r}. Give one for "
                "every group, or one number for all."
            )
        sizes = {f"population[{g!r}]": given.get(g, given.get(str(g))) for g in groups.labels}
    for name, size in sizes.items():
        check_number(name, size)
        if size <= 0:
            raise SpecificationError(f"{name}={size!r} must be positive.")
    return np.array(list(sizes.values()), dtype=float)


def _key(label: Label) -> Label:
    """The cells of several columns are labelled "a, b"."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else label


def _group_totals(analysis: Analysis, per_head: Statistic, population: float) -> Estimates:
    """Totals by group, with each group's share of `population` estimated from the sample.

    The first quantity in `per_head` is a column of ones, whose sums give the groups' sizes.
    """
    groups = per_head.groups
    assert groups is not None

    def combine(sums: Array) -> Array:
        size = sums[..., :1]
        return np.concatenate([size, _table(size[..., 0], sums[..., 1:] / size)], axis=-1)

    def scaled(values: Array) -> Array:
        table = values.reshape(*values.shape[:-1], len(groups), -1)
        factor = population / table[..., :1].sum(axis=-2, keepdims=True)
        return (table[..., 1:] * np.where(summed, factor, 1)).reshape(*values.shape[:-1], -1)

    summed = [is_summed(name) for name in per_head.names]
    names = ["size", *per_head.names]
    estimates = analysis.estimate(replace(per_head, names=names, combine=combine, total=1.0))
    return transformed(
        estimates, scaled, per_head.labels, title=estimates.title, notes=estimates.notes
    )


def _fills_a_cluster(analysis: Analysis, groups: Groups) -> bool:
    """Whether a group lies within one cluster, so that its size has no standard error."""
    spec = analysis.fit.spec
    for clusters in [] if spec is None else spec.clusters:
        if pd.Series(clusters.codes).groupby(groups.codes).nunique().min() == 1:
            return True
    return False


def _price_notes(analysis: Analysis, reform: _Reform) -> list[str]:
    """Say so if the new prices would call for other tax rates, or leave the observed range."""
    today = analysis.price.nominal(analysis.sample.frame)
    reach = partial(reform.reach, today.min(), today.max())
    outside, prices, other_rate = analysis.problem.total(reach)
    notes = []
    if other_rate:
        notes.append(
            f"A new rate is a function of {analysis.price.column}, and is taken at today's price. "
            f"For {100 * other_rate / analysis.sample.nobs:.3g}% of people it would differ at the "
            "price after the reform, so these results do not hold for a tax that is set on that "
            "price. For a share of it, give ad_valorem= with base='retail'."
        )
    if not outside:
        return notes
    share = outside / analysis.sample.nobs
    note = (
        f"For {100 * share:.3g}% of people the new {analysis.price.label} leaves the range of the "
        f"observed prices ({today.min():.4g} to {today.max():.4g}; the new ones run from "
        f"{min(prices):.4g} to {max(prices):.4g}). Demand there rests on the model's functional "
        "form alone."
    )
    if share > _OUTSIDE_LIMIT:
        warn(note, ExtrapolationWarning)
    return [*notes, note]


def _unit_note(population: Population, quantities: Sequence[str]) -> str:
    per = "per head, non-buyers included"
    if isinstance(population, Mapping | pd.Series):
        per = "totals for the given size of each group"
    elif population is not None:
        per = f"totals for a population of {population:,.0f}"
    prevalence = (
        "prevalence is the share who buy"
        if "prevalence" in quantities
        else "a one-part model has no prevalence"
    )
    return (
        f"price is the mean over people, and {prevalence}. revenue is excise plus vat. Those "
        f"and consumption are {per}."
    )


def _tidied(out: Estimates) -> Estimates:
    """Set the percentage change of a new tax to NaN, and variances that are only rounding to 0."""
    table = out.params.to_numpy().reshape(-1, len(MEASURES))
    undefined = np.zeros(table.shape, dtype=bool)
    undefined[:, -1] = (table[:, 0] == 0) & (table[:, 1] != 0)
    blank = np.where(undefined.ravel(), np.nan, 1.0)
    cov = out.cov_params().to_numpy()
    exact = np.abs(np.diag(cov)) < (1e-10 * table.ravel()) ** 2
    out = with_covariance(out, cov * np.outer(blank * ~exact, blank * ~exact))
    out.params = out.params * blank
    if undefined.any():
        out.notes = [*out.notes, "percent is undefined for a tax that raises nothing today."]
    return out


def tax_reform(
    analysis: Analysis,
    before: Tax,
    after: Tax,
    passthrough: float | TaxSlope,
    by: Columns,
    population: Population,
) -> TaxReform:
    if isinstance(passthrough, TaxSlope):
        passed = passthrough.note
    else:
        check_number("passthrough", passthrough)
        if passthrough < 0:
            raise SpecificationError(f"passthrough={passthrough!r} must be zero or more.")
        passed = f"Pass-through {passthrough:g}, taken as known."
    groups = analysis.groups(by)
    population_sizes = _heads(population, groups)
    reform = _Reform(analysis.price, before, after, passthrough, analysis.fit.extended)
    has_prevalence = bool(analysis.fit.surface().margins)
    quantities = [q for q in QUANTITIES if q != "prevalence" or has_prevalence]
    notes = [
        f"Before: {before}. After: {after}. {passed}",
        _unit_note(population, quantities),
        *_price_notes(analysis, reform),
    ]
    shared = groups is not None and population is not None and len(population_sizes) < len(groups)
    if shared and groups is not None and _fills_a_cluster(analysis, groups):
        mass = np.bincount(groups.codes, analysis.sample.weights)
        population_sizes = population_sizes[0] * mass / mass.sum()
        notes.append("Each group's share of the population is the sample's, and is taken as known.")
        shared = False
    statistic = replace(
        analysis.problem.statistic(partial(reform.quantities, shared)),
        names=[f"{quantity}.{measure}" for quantity in quantities for measure in MEASURES],
        groups=groups,
        combine=partial(_table, population_sizes),
        title=f"Tax reform for {analysis.problem.outcome}, through {analysis.price.label}",
        notes=notes,
    )
    out = (
        _group_totals(analysis, statistic, population_sizes[0])
        if shared
        else analysis.estimate(statistic)
    )
    return TaxReform(_tidied(out), quantities, groups, per_head=population is None)
