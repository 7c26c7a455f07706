"""The scenarios of Jacobi and Sovinsky (2016): legal access, then new prices, and tax revenue."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias, overload

import numpy as np
import pandas as pd

from selection.data.problem import SelectionProblem
from selection.policy import plots, scenarios
from selection.policy.scenarios import Quantities, Scenario
from selection.predict.rows import describe
from selection.predict.surfaces import means
from selection.prices import PriceMixture
from selection.prices.mixture import ByKey, distribution_of, mixture_of
from twopart.base.data.frames import as_numbers
from twopart.base.data.sample import Groups
from twopart.base.exceptions import DataError, SpecificationError, describe_rows, listing
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates
from twopart.base.types import Array, Axes, Column, Columns, Condition, Covariates, Label
from twopart.base.vcov.influence import RowValues, Statistic

PriceSetting: TypeAlias = ByKey | Column | PriceMixture
Taxes: TypeAlias = Column | Mapping[str, Column]


class Legalization(Estimates):
    """The share of people who use the good in each scenario; for `Heckman`, the mean amount.

    Beside each estimate, ``sd_people`` is the spread of the probability across people, which is
    not uncertainty. `t_test` compares rows: ``t_test("legal = status_quo")``.
    """

    _amount: str | None = None  # the name of a continuous outcome
    _captions: list[str] | None = None
    _groups: tuple[str, Sequence[Label]] | None = None

    @overload
    def __init__(
        self,
        params: Array,
        cov: Array,
        names: Sequence[Label] | pd.Index,
        *,
        df: Array | float | None = None,
        title: str = "",
        notes: Sequence[str] = (),
        extra: pd.DataFrame | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self,
        shares: Estimates,
        spreads: Array,
        captions: list[str],
        groups: Groups | None,
        amount: str | None = None,
    ) -> None: ...

    def __init__(self, *args: object, **kwargs: object) -> None:
        """Takes the arguments of `Estimates`, or the estimated `shares` with their captions."""
        from_shares = isinstance(args[0], Estimates) if args else "shares" in kwargs
        build: Callable[..., None] = self._from_shares if from_shares else super().__init__
        build(*args, **kwargs)

    def _from_shares(
        self,
        shares: Estimates,
        spreads: Array,
        captions: list[str],
        groups: Groups | None,
        amount: str | None = None,
    ) -> None:
        super().__init__(
            shares.params.to_numpy(),
            shares.cov_params().to_numpy(),
            shares.params.index,
            df=shares.df,
            title=shares.title,
            notes=shares.notes,
            extra=pd.DataFrame({"sd_people": spreads}),
        )
        self.draws = shares.draws
        self.lineage = shares.lineage
        self.places = shares.places
        self.nobs = shares.nobs
        self._posterior = shares.draws is not None
        self.is_share = shares.is_share
        self._amount = amount
        self._captions = captions
        self._groups = None if groups is None else (groups.name, groups.labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_scenarios" in state:  # as release 0.1.0 pickled it
            state["_captions"] = list(state.pop("_scenarios").values())
        self.__dict__ = state

    def _table(self, alpha: float) -> pd.DataFrame:
        table = super()._table(alpha)
        return table.drop(columns=[c for c in table if c in ("z", "t") or c.startswith("P>")])

    def plot(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Axes:
        """Draw the scenarios as bars with their intervals, and return the matplotlib axes."""
        values = np.column_stack([self.params, self.conf_int(alpha)])
        captions = self._captions or [str(name) for name in self.params.index]
        values = values.reshape(-1, len(captions), 3)
        return plots.scenarios(values, captions, self._groups, self._amount, alpha, ax)


@dataclass(frozen=True)
class LegalRegime:
    """Legal access for everyone, with the `changes` that lift the illegality term."""

    problem: SelectionProblem
    price: Label
    changes: dict[Label, Column]
    notes: list[str]

    @classmethod
    def of(
        cls,
        problem: SelectionProblem,
        illegal: Label,
        stays_illegal: Condition | None,
        price: Label,
        purpose: str,
    ) -> LegalRegime:
        price = scenarios.price_variable(problem, price, purpose)
        sample = problem.sample
        if illegal is None:
            if stays_illegal is not None:
                raise SpecificationError("stays_illegal= needs the illegality term: pass illegal=.")
            return cls(problem, price, {}, [])
        variables = problem.designs["outcome"].variables
        if illegal not in variables:
            raise SpecificationError(
                f"The outcome's formula does not use {illegal!r}. Pass illegal= the column that "
                f"measures the disutility of illegality, one of {listing(variables, 12)}, or None."
            )
        if stays_illegal is None:
            return cls(problem, price, {illegal: 0}, [])
        stays = sample.mask(stays_illegal, "stays_illegal")
        kept = np.where(stays, as_numbers(sample.frame[illegal]), 0.0)
        note = f"Use stays illegal for {stays.sum():,} of {len(stays):,} people."
        return cls(problem, price, {illegal: kept}, [note])

    def at(self, prices: PriceMixture | None = None, change: Column = None) -> Scenario:
        changes = self.changes if change is None else {**self.changes, self.price: change}
        return scenarios.scenario(self.problem, "everyone", changes, None, distribution_of(prices))

    def held_fixed(self, state: Scenario) -> list[str]:
        """Warn of regressors that should have moved with the price or legality in `state`."""
        notes = scenarios.held_fixed(self.problem, [self.price])
        return notes or scenarios.held_fixed(self.problem, self.changes, state.frame)

    def raised(self, increase: float) -> Scenario:
        if not (isinstance(increase, int | float | np.number) and -1 < increase < np.inf):
            raise SpecificationError(f"increase={increase!r} must be above -1: 0.25 for 25%.")
        if self.problem.prices is not None:
            return self.at(mixture_of(self.problem.prices).scaled(1 + increase))
        return self.at(change=self.problem.sample.frame[self.price].to_numpy() * (1 + increase))

    def priced(self, value: PriceSetting, role: str) -> Scenario:
        """At a mixture, at prices by product or market, or at a number or column of prices."""
        mixture = self.problem.prices
        sample = self.problem.sample
        if isinstance(value, PriceMixture):
            return self.at(value)
        by_row = isinstance(value, pd.Series) and len(value) >= len(sample)
        if isinstance(value, pd.Series) and mixture is not None:  # row labels can pass for markets
            by_row |= value.index.isin([*mixture.markets, *mixture.products]).mean() < 0.5
        if isinstance(value, Mapping | pd.Series) and not by_row:
            if mixture is None:
                raise SpecificationError(
                    f"{role} by product or market needs a model with a PriceMixture. Pass a "
                    "number, a column of the data, or a PriceMixture."
                )
            return self.at(mixture_of(mixture).fixed(value))
        return self.at(change=_amounts(self.problem, value, role))


def _amounts(problem: SelectionProblem, value: Column, role: str) -> Array:
    """A number, column name, Series or function of the frame, as an amount for each row."""
    sample = problem.sample
    if isinstance(value, int | float | np.number):
        value = np.full(len(sample), float(value))
    amounts = as_numbers(sample.complete(value, role), role)
    if (amounts < 0).any():
        raise DataError(
            f"{role} is negative in {describe_rows(sample.index, amounts < 0)}. It "
            "must be zero or more.",
            rows=sample.index[amounts < 0],
        )
    return amounts


def table(
    fit: Fit[SelectionProblem],
    law: LegalRegime,
    increase: float,
    comparison_price: PriceSetting,
    marginal_cost: PriceSetting,
    by: Columns,
    exact: bool,
    covariates: Covariates,
    category: Label,
) -> Legalization:
    problem = law.problem
    raised = law.raised(increase)
    rows = {
        "status_quo": ("Status quo", scenarios.scenario(problem)),
        "access": ("Access for everyone", scenarios.scenario(problem, "everyone")),
        "legal": ("Legal, current prices", law.at()),
        "price_increase": (f"Legal, prices {100 * increase:+g}%", raised),
    }
    for name, value in (("comparison_price", comparison_price), ("marginal_cost", marginal_cost)):
        if value is not None:
            rows[name] = f"Legal, {name.replace('_', ' ')}", law.priced(value, name)
    payoffs, event = describe(problem, category)
    each = "mean" if problem.log else "probability"
    legal = "From legal on, the illegality term is 0"
    if not law.changes:
        legal = "With no illegality term, legal is the same"
    notes = [
        f"From access on, everyone has access. {legal}. price_increase is {100 * increase:+g}%.",
        f"sd_people is the spread of the {each} across people, not its uncertainty.",
        *law.notes,
        *law.held_fixed(raised),
        *scenarios.conditioning_notes(problem, exact),
    ]
    surfaces = [state.surface(payoffs, exact) for _, state in rows.values()]
    groups = scenarios.groups_of(problem, by)
    title = f"Legalization scenarios: {event}"
    statistic = means(surfaces, list(rows), problem.weights, groups, title, notes)
    mass = statistic.sums(np.ones(len(problem.sample)))
    spreads = []
    for row in statistic.rows(fit.extended, False):
        mean, square = (statistic.sums(row.values**power) / mass for power in (1, 2))
        spreads.append(np.sqrt(np.maximum(square - mean**2, 0)))
    captions = [caption for caption, _ in rows.values()]
    shares = fit.estimate(statistic, covariates)
    amount = problem.outcome if problem.log else None
    return Legalization(shares, np.column_stack(spreads).ravel(), captions, groups, amount)


def revenue(
    law: LegalRegime,
    quantity: Quantities | None,
    tax: Taxes,
    tax_share: Taxes,
    population: Column,
    increase: float,
    marginal_cost: PriceSetting,
    by: Columns,
    exact: bool,
    category: Label,
) -> Statistic:
    """Revenue in each regime: the sum over people of population weight * E[tax * quantity]."""
    problem = law.problem
    payoffs = scenarios.quantities(problem, quantity)
    if category is not None:
        chosen = describe(problem, category)[0]
        payoffs = tuple(np.multiply(payoffs or (), chosen or ()).tolist())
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
    people = _amounts(problem, population, "population")
    total_only = isinstance(population, int | float | np.number)
    if total_only:
        people = people * problem.weights / problem.sample.nobs
    groups = scenarios.groups_of(problem, by)
    codes = np.zeros(len(problem.sample), int) if groups is None or total_only else groups.codes
    sizes = np.bincount(codes, people)
    if (sizes == 0).any():
        raise DataError("population is zero for a whole group. Give it people, or omit the group.")
    surfaces = []
    for name, state in regimes.items():
        nodes = state.prices(law.price)
        amount = _amounts(problem, given[name], role)
        if tax_share is not None and (amount > 1).any():
            raise SpecificationError(
                "tax_share is the tax's share of the price paid, from 0 to 1: a 25% tax is 0.2."
            )
        revenue_weights = (
            nodes.weights * amount * sizes[codes] * (1 if tax_share is None else nodes.prices)
        )
        surface = state.surface(payoffs, exact)
        surfaces.append(replace(surface, extras={**surface.extras, "mass": revenue_weights.T}))
    given_units = "" if problem.log else ", the quantities"
    notes = [
        f"Everyone has access. price_increase: current prices {100 * increase:+g}%"
        + ("; marginal_cost: prices at marginal cost." if len(regimes) > 1 else "."),
        f"The population of {sizes.sum():,.0f}{given_units} and the tax are taken as known.",
        *law.notes,
        *law.held_fixed(regimes["price_increase"]),
        *scenarios.conditioning_notes(problem, exact),
    ]
    title = "Tax revenue" + ("" if category is None else f" from category {category}")
    statistic = replace(means(surfaces, list(regimes), people, groups, title, notes), shares=())
    return _as_parts_of_the_total(statistic) if total_only else statistic


def _as_parts_of_the_total(statistic: Statistic) -> Statistic:
    """Each group's part of the whole sample's mean, so that its size counts as an estimate too."""
    groups = statistic.groups
    if groups is None:
        return statistic

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        whole = list(statistic.rows(params, gradients))
        return (row.scaled(groups.codes == g) for g in range(len(groups)) for row in whole)

    return replace(
        statistic, names=statistic.labels, rows=rows, groups=None, title=statistic.heading
    )
