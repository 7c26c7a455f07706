"""The scenarios of Jacobi and Sovinsky (2016): legal access, then new prices, and tax revenue."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from selection import _plots, _predictions, _scenarios
from selection._scenarios import Scenario
from selection.prices import PriceMixture
from twopart.base.estimates import Estimates
from twopart.base.exceptions import DataError, SpecificationError, describe_rows, listing
from twopart.base.frames import as_numbers
from twopart.base.influence import RowValues, Statistic


class Legalization(Estimates):
    """The share of people who use the good in each scenario.

    Beside each estimate, ``sd_people`` is the spread of the probability across people, which is
    not uncertainty. `t_test` compares rows: ``t_test("legal = status_quo")``.
    """

    _scenarios: dict[str, str]
    _groups: tuple[str, list[Any]] | None

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        return table.drop(columns=[c for c in table if c in ("z", "t") or c.startswith("P>")])

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw the scenarios as bars with their intervals, and return the matplotlib axes."""
        values = np.column_stack([self.params, self.conf_int(alpha)])
        labels = list(self._scenarios.values())
        return _plots.scenarios(values.reshape(-1, len(labels), 3), labels, self._groups, alpha, ax)


@dataclass(frozen=True)
class Law:
    """Legal access for everyone, with the `changes` that lift the illegality term."""

    model: Any
    price: Any
    changes: dict[Any, Any]
    notes: list[str]

    @classmethod
    def of(cls, model: Any, illegal: Any, stays_illegal: Any, price: Any, purpose: str) -> Law:
        price, sample = _scenarios.price_variable(model, price, purpose), model._sample
        if illegal is None:
            if stays_illegal is not None:
                raise SpecificationError("stays_illegal= needs the illegality term: pass illegal=.")
            return cls(model, price, {}, [])
        variables = model._designs["outcome"].variables
        if illegal not in variables:
            raise SpecificationError(
                f"The outcome's formula does not use {illegal!r}. Pass illegal= the column that "
                f"measures the disutility of illegality, one of {listing(variables, 12)}, or None."
            )
        if stays_illegal is None:
            return cls(model, price, {illegal: 0}, [])
        stays = sample.mask(stays_illegal, "stays_illegal")
        kept = np.where(stays, as_numbers(sample.frame[illegal]), 0.0)
        note = f"Use stays illegal for {stays.sum():,} of {len(stays):,} people."
        return cls(model, price, {illegal: kept}, [note])

    def at(self, prices: PriceMixture | None = None, change: Any = None) -> Scenario:
        changes = self.changes if change is None else {**self.changes, self.price: change}
        return _scenarios.scenario(self.model, "everyone", changes, None, prices)

    def held_fixed(self, state: Scenario) -> list[str]:
        """Warn of regressors that should have moved with the price or the law in `state`."""
        notes = _scenarios.held_fixed(self.model, [self.price])
        return notes or _scenarios.held_fixed(self.model, self.changes, state.frame)

    def raised(self, increase: float) -> Scenario:
        if not (isinstance(increase, int | float | np.number) and -1 < increase < np.inf):
            raise SpecificationError(f"increase={increase!r} must be above -1: 0.25 for 25%.")
        if self.model.prices is not None:
            return self.at(self.model.prices.scaled(1 + increase))
        return self.at(change=self.model._sample.frame[self.price].to_numpy() * (1 + increase))

    def priced(self, value: Any, role: str) -> Scenario:
        """At a mixture, at prices by product or market, or at a number or column of prices."""
        mixture, sample = self.model.prices, self.model._sample
        if isinstance(value, PriceMixture):
            return self.at(value)
        by_row = isinstance(value, pd.Series) and len(value) >= len(sample)
        if isinstance(value, pd.Series) and mixture is not None:  # row labels can pass for markets
            by_row |= value.index.isin([*mixture._markets, *mixture._products]).mean() < 0.5
        if isinstance(value, Mapping | pd.Series) and not by_row:
            if mixture is None:
                raise SpecificationError(
                    f"{role} by product or market needs a model with a PriceMixture. "
                    "Pass a number, "
                    "a column of the data, or a PriceMixture."
                )
            return self.at(mixture.fixed(value))
        return self.at(change=_amounts(self.model, value, role))


def _amounts(model: Any, value: Any, role: str) -> np.ndarray:
    """A number, column name, Series or function of the frame, as an amount for each row."""
    sample = model._sample
    if isinstance(value, int | float | np.number):
        value = np.full(len(sample), float(value))
    amounts = as_numbers(sample.complete(value, role), role)
    if (amounts < 0).any():
        raise DataError(
            f"{role} is negative in {describe_rows(sample.index, amounts < 0)}. It "
            "must be zero or more."
        )
    return amounts


def table(
    results: Any,
    law: Law,
    increase: float,
    comparison_price: Any,
    marginal_cost: Any,
    by: Any,
    exact: bool,
    covariates: str,
) -> Legalization:
    model = law.model
    raised = law.raised(increase)
    rows = {
        "status_quo": ("Status quo", _scenarios.scenario(model)),
        "access": ("Access for everyone", _scenarios.scenario(model, "everyone")),
        "legal": ("Legal, current prices", law.at()),
        "price_increase": (f"Legal, prices {100 * increase:+g}%", raised),
    }
    for name, value in (("comparison_price", comparison_price), ("marginal_cost", marginal_cost)):
        if value is not None:
            rows[name] = f"Legal, {name.replace('_', ' ')}", law.priced(value, name)
    payoffs, event = _predictions.describe(model, None)
    labels = {name: label for name, (label, _) in rows.items()}
    notes = [
        "From access on, everyone has access. From legal on, the illegality term is 0. "
        f"price_increase is {100 * increase:+g}%.",
        "sd_people is the spread of the probability across people, not its uncertainty.",
        *law.notes,
        *law.held_fixed(raised),
        *_scenarios.conditioning_notes(model, exact),
    ]
    surfaces = [state.surface(payoffs, exact) for _, state in rows.values()]
    groups = _scenarios.groups_of(model, by)
    title = f"Legalization scenarios: {event}"
    statistic = _scenarios.means(surfaces, list(rows), model.weights, groups, title, notes)
    out = Legalization.__new__(Legalization)
    out.__dict__.update(vars(results._estimate(statistic, covariates)))
    out._scenarios, out._groups = labels, None if groups is None else (groups.name, groups.labels)
    mass, spreads = statistic.sums(np.ones(model.nobs)), []
    for row in statistic.rows(results._extended, False):
        mean, square = (statistic.sums(row.values**power) / mass for power in (1, 2))
        spreads.append(np.sqrt(np.maximum(square - mean**2, 0)))
    out._extra = pd.DataFrame({"sd_people": np.column_stack(spreads).ravel()})
    return out


def _quantities(model: Any, quantity: Any) -> tuple[float, ...]:
    labels = model.categories
    if isinstance(quantity, Mapping | pd.Series):
        given = dict(quantity.items())
        quantity = [given[label] for label in labels] if set(given) == set(labels) else []
    try:
        values = np.asarray(quantity, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(labels),) or not ((values >= 0) & (values < np.inf)).all():
        raise SpecificationError(
            f"quantity must give the units that a person buys, zero or more, in each of the "
            f"{len(labels)} categories {listing(labels, 12)}: as a list, or a dict by category."
        )
    return tuple(values.tolist())


def revenue(
    law: Law,
    quantity: Any,
    tax: Any,
    tax_share: Any,
    population: Any,
    increase: float,
    marginal_cost: Any,
    by: Any,
    exact: bool,
) -> Statistic:
    model, payoffs = law.model, _quantities(law.model, quantity)
    if (tax is None) == (tax_share is None):
        raise SpecificationError(
            "Give either tax=, an amount per unit, or tax_share=, the share of the price paid."
        )
    regimes = {"price_increase": law.raised(increase)}
    if marginal_cost is not None:
        regimes["marginal_cost"] = law.priced(marginal_cost, "marginal_cost")
    role, given = ("tax", tax) if tax_share is None else ("tax_share", tax_share)
    if not isinstance(given, Mapping):
        given = dict.fromkeys(regimes, given)
    elif set(given) != set(regimes):
        raise SpecificationError(f"A dict for {role}= must have the keys {listing(regimes)}.")
    people = _amounts(model, population, "population")
    total_only = isinstance(population, int | float | np.number)
    if total_only:
        people = people * model.weights / model.nobs
    groups = _scenarios.groups_of(model, by)
    codes = np.zeros(model.nobs, int) if groups is None or total_only else groups.codes
    sizes = np.bincount(codes, people)
    if (sizes == 0).any():
        raise DataError("population is zero for a whole group. Give it people, or omit the group.")
    surfaces = []
    for name, state in regimes.items():
        nodes, amount = state.prices(law.price), _amounts(model, given[name], role)
        if tax_share is not None and (amount > 1).any():
            raise SpecificationError(
                "tax_share is the tax's share of the price paid, from 0 to 1: a 25% tax is 0.2."
            )
        takings = nodes.weights * amount * sizes[codes] * (1 if tax_share is None else nodes.prices)
        surface = state.surface(payoffs, exact)
        surfaces.append(replace(surface, extras={**surface.extras, "mass": takings.T}))
    notes = [
        f"Everyone has access. price_increase: current prices {100 * increase:+g}%"
        + ("; marginal_cost: prices at marginal cost." if len(regimes) > 1 else "."),
        f"The population of {sizes.sum():,.0f}, the quantities and the tax are taken as known.",
        *law.notes,
        *law.held_fixed(regimes["price_increase"]),
        *_scenarios.conditioning_notes(model, exact),
    ]
    statistic = _scenarios.means(surfaces, list(regimes), people, groups, "Tax revenue", notes)
    return _as_parts_of_the_total(statistic) if total_only else statistic


def _as_parts_of_the_total(statistic: Statistic) -> Statistic:
    """Each group's part of the whole sample's mean, so that its size counts as an estimate too."""
    groups = statistic.groups
    if groups is None:
        return statistic

    def rows(params: np.ndarray, gradients: bool) -> Iterator[RowValues]:
        whole = list(statistic.rows(params, gradients))
        return (row.scaled(groups.codes == g) for g in range(len(groups)) for row in whole)

    return replace(
        statistic, names=statistic.labels, rows=rows, groups=None, title=statistic.heading
    )
