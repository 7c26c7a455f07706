"""The five elasticity methods as whole protocols, and their joint covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from twopart._aggregate import Aggregate
from twopart._elasticity import elasticity_of_mean, mean_of_elasticities
from twopart._price import Price, few_prices_note, find_price
from twopart.base.clusters import CovSpec
from twopart.base.covariance import Inference, combine
from twopart.base.design import Design
from twopart.base.estimates import Estimates
from twopart.base.exceptions import (
    ConvergenceWarning,
    DataError,
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    check_choice,
    warn,
)
from twopart.base.influence import COVARIATES, Influence, Statistic
from twopart.base.linalg import Array
from twopart.base.sample import Groups
from twopart.base.twins import by_notes, twin_notes

if TYPE_CHECKING:
    from twopart.base.results import Results

METHODS = ("MBM", "PO", "UPO", "UPOL", "AGG-LOG")
_SAME_MEAN = ("nls", "gamma", "poisson", "inverse_gaussian")
_QUESTIONS = {
    "MBM": "MBM averages each person's own elasticity; it is not the response of total demand.",
    "PO": "PO is the response of total demand to the same proportional rise in every price.",
    "UPOL": "UPOL is the response of total demand to the same proportional rise in every price.",
    "UPO": "UPO is the response of total demand to the same absolute rise in every price, such "
    "as an excise tax, scaled by the mean price.",
}
DIFFERENT_QUESTIONS = (
    "UPO is the response to the same absolute rise in every price, and PO and UPOL to the same "
    "proportional rise, so they differ even when both models are right."
)


def method_name(method: Any) -> str:
    name = method.upper().replace("_", "-") if isinstance(method, str) else method
    check_choice("method", name if name in METHODS else method, METHODS)
    return name


class Analysis:
    """The price questions that one call asks of a fit, under one covariance specification."""

    def __init__(
        self,
        results: Any,
        price: Any = None,
        log_price: Any = None,
        market: Any = None,
        covariates: str = "sampled",
    ) -> None:
        check_choice("covariates", covariates, COVARIATES)
        self.results, self.model, self.covariates = results, results.model, covariates
        self.sample = self.model._sample
        found = self.model._price
        if price is not None or log_price is not None:
            found = find_price(self.model._designs, self.sample.frame, price, log_price)
        if found is None:
            raise SpecificationError(
                "The model has no numeric column called 'price'. Name the price with "
                "price='column', or with log_price='column' if the data hold its log."
            )
        self.price: Price = found
        self.market = self.model._market if market is None else self.sample.groups(market, "market")
        self.spec: CovSpec | None = results._spec
        self.notes: list[str] = []
        self.price.check(self.sample.frame)
        if self.spec is None:
            self._check_resampling()
        elif market is not None and not (
            self.spec.chosen and self._covers_markets(self.spec.clusters)
        ):
            self._cluster_by_market()
        designs = list(self.model._designs.values())
        for note in self.price.doubts(designs, self.sample):
            self._warn(note)
        self._twins = twin_notes(designs, self.sample, [self.price.column])
        self.notes += self._twins

    def _warn(self, note: str) -> None:
        """Warn, and say the same under the table."""
        if note not in self.notes:
            self.notes.append(note)
            warn(note, SpecificationWarning)

    def _clustering_notes(self) -> list[str]:
        """Say so if the errors, as now specified, ignore that rows share a price."""
        assert self.spec is not None
        if self.market is None:
            return few_prices_note(self.price, self.sample.frame, self.spec)
        if self._covers_markets(self.spec.clusters):
            return []
        return [
            f"The fit's errors are not clustered by {self.market.name}, where prices vary, so "
            "they may be far too small."
        ]

    def _covers_markets(self, clusterings: Sequence[Groups]) -> bool:
        """Whether the clusters of any of them hold whole markets."""
        market = self.market
        return market is not None and any(market.parents(c.codes) is not None for c in clusterings)

    def _check_resampling(self) -> None:
        draws = self.sample.draws
        if self.market is not None and draws is not None and self.market.parents(draws) is None:
            warn(
                f"The bootstrap splits the markets of {self.market.name!r}, so its errors may be "
                f"far too small. Pass groups={self.market.name!r}.",
                InferenceWarning,
            )

    def groups(self, by: Any) -> Groups | None:
        if by is None:
            return None
        groups = self.sample.groups(by, "by")
        if not self._twins:
            self.notes += by_notes(list(self.model._designs.values()), [self.price.column], by)
        return groups

    def step_notes(self) -> list[str]:
        """Name the terms, such as I(price > 5), that a slope in the price does not see."""
        factors = [f for d in self.model._designs.values() for f in d.factors_of(self.price.column)]
        return [f"It holds {factor.name} fixed." for factor in factors if factor.levels is not None]

    def _cluster_by_market(self) -> None:
        """Cluster by market, within the fit's strata if those hold whole markets."""
        assert self.spec is not None
        strata = self.spec.strata
        strata = strata if strata is not None and self._covers_markets([strata]) else None
        self.spec = self.model._cov_spec("cluster", {"groups": self.market, "strata": strata})

    def _inference(self, fit: Results) -> Inference:
        assert self.spec is not None
        if fit is self.results and self.spec is fit._spec:
            return fit._inference
        return Inference(fit._equations, self.spec)

    def estimate(self, statistic: Statistic, fit: Results | None = None) -> Estimates:
        """A statistic of the user's fit, or of a method's own."""
        fit = self.results if fit is None else fit
        if self.spec is None:
            return fit._point_estimates(statistic.value(fit._extended), statistic.labels)
        if fit is not self.results and self.spec.cov_type == "bootstrap":
            self.spec = self.spec.as_sandwich()
        out = fit._estimate_under(self._inference(fit), statistic, self.covariates)
        out.notes += [*self._clustering_notes(), *self.notes]
        return out

    # One method

    def _fit(self, method: str) -> tuple[Results, str]:
        """The fit that `method` prescribes, and its specification in words."""
        model, form = self.model, "level" if method == "UPO" else "log"
        family = model.family if model.family in _SAME_MEAN else "nls"
        family = "lognormal" if method in ("MBM", "PO") else family
        parts, fit = self._parts(form), self.results
        if parts or family != model.family or model.retransform == "heteroskedastic":
            fits, key = self.results._method_cache, (self.price, form, family)
            if key not in fits:
                free = family == "nls" and (model.family != "nls" or model._automatic)
                fits[key] = model._protocol_fit(None if free else family, parts, key)
            fit = fits[key]
            family = fit.model.family
            if family != "lognormal" and self.sample.draws is None:  # its factor cancels
                for note in fit._family_notes():
                    self._warn(f"In the refit behind {method}: {note}")
        if not fit.converged:
            problem = (
                f"The {family} fit behind {method} did not converge, so {method} is not valid."
            )
            if self.spec is None:
                raise DataError(problem)
            warn(f"{problem} Try family='gamma'.", ConvergenceWarning)
        origin = "as fitted" if fit is self.results else "refitted"
        return (
            fit,
            f"{model.link} + {family}, {'log price' if form == 'log' else 'price level'}, {origin}",
        )

    def _parts(self, form: str) -> dict[str, tuple[Design, Array]] | None:
        """Both parts with the price in `form`, or None if the model already has it so."""
        cache, frame = self.results._method_cache, self.sample.frame
        if (self.price, form) not in cache:
            parts, built = {}, {}
            for name, old in self.model._designs.items():
                if id(old) not in built:
                    new, x = self.price.in_form(old, form, frame), self.model._matrices[name]
                    if new is not old:
                        x = x.copy()
                        x[:, new.columns_of([self.price.column])] = new.rebuild(
                            frame, [self.price.column]
                        )
                    built[id(old)] = (new, x)
                parts[name] = built[id(old)]
            same = all(parts[name][0] is old for name, old in self.model._designs.items())
            cache[self.price, form] = None if same else parts
        return cache[self.price, form]

    def _statistic(self, method: str, fit: Results, groups: Groups | None) -> Statistic:
        surface = fit.model._surface("mean")
        if method == "MBM":
            return mean_of_elasticities(surface, self.sample, self.price, groups)
        return elasticity_of_mean(surface, self.sample, self.price, groups, method != "UPO")

    @cached_property
    def _market_regression(self) -> Aggregate:
        if self.market is None:
            raise SpecificationError(
                "AGG-LOG compares markets. Pass market='column', naming where prices vary."
            )
        return Aggregate(self.model, self.price, self.market)

    def _aggregate(self) -> Aggregate:
        """The market regression, with the errors clustered as it needs."""
        aggregate = self._market_regression
        self.notes += aggregate.notes
        if self.spec is not None and not all(
            p.groups is not None and self._covers_markets([p.groups]) for p in self.spec.partitions
        ):
            self._cluster_by_market()
            self.notes.append("AGG-LOG needs errors clustered by market, so every row has them.")
        return aggregate

    def method(self, method: str, by: Any = None) -> Estimates:
        """One method's elasticity, by margin."""
        title = (
            f"{method} elasticity of {self.model.endog_names} with respect to {self.price.label}"
        )
        if method == "AGG-LOG":
            if by is not None:
                raise SpecificationError("AGG-LOG has no subgroups. Fit each with subset= instead.")
            out = self.together([method], ["total"])
            out.title = title
            return out
        fit, specification = self._fit(method)
        notes = [_QUESTIONS[method], f"Specification: {specification}."]
        statistic = self._statistic(method, fit, self.groups(by))
        return self.estimate(replace(statistic, title=title, notes=notes), fit)

    # Several methods

    def available(self) -> list[str]:
        """Every method, less AGG-LOG if the markets do not allow it."""
        if self.market is None:
            self.notes.append("AGG-LOG is left out: it needs market=.")
            return list(METHODS[:-1])
        try:
            _ = self._market_regression
        except DataError as error:
            self.notes.append(f"AGG-LOG is left out. {error}")
            warn(self.notes[-1], SpecificationWarning)
            return list(METHODS[:-1])
        return list(METHODS)

    def together(self, methods: Sequence[str], names: Sequence[str] | None = None) -> Estimates:
        """The methods' total elasticities. Across fits only a sandwich gives a joint covariance."""
        aggregate = self._aggregate() if "AGG-LOG" in methods else None
        self.spec = self.spec and self.spec.as_sandwich()
        rows = [
            self._aggregate_row(aggregate)
            if aggregate and method == "AGG-LOG"
            else self._row(method)
            for method in methods
        ]
        values, names = np.array([row.value for row in rows]), list(names or methods)
        if self.spec is None:
            return self.results._point_estimates(values, names)
        deviations = [np.hstack(parts) for parts in zip(*(r.deviations for r in rows), strict=True)]
        return Estimates(
            values,
            combine(self.spec.partitions, deviations),
            names,
            df=None if self.spec.df is None else np.array([row.df for row in rows]),
            title=f"Elasticities of {self.model.endog_names} with respect to {self.price.label}",
            notes=[
                *(note for row in rows for note in row.notes),
                *self._clustering_notes(),
                *self.notes,
            ],
            extra=pd.DataFrame({"specification": [row.specification for row in rows]}),
        )

    def _row(self, method: str) -> _Row:
        fit, specification = self._fit(method)
        statistic = self._statistic(method, fit, None)
        if self.spec is None:
            return _Row(statistic.value(fit._extended)[0], specification)
        inference = self._inference(fit)
        influence = Influence(statistic, fit._extended, inference, self.covariates == "sampled")
        deviations = [d[:, :1].copy() for d in influence.deviations()]
        notes = fit._derived_notes(inference.note, self.covariates)
        return _Row(influence.value[0], specification, deviations, self.spec.df, notes)

    def _aggregate_row(self, aggregate: Aggregate) -> _Row:
        specification = f"log-log OLS on {len(aggregate.market):,} market means"
        if self.spec is None:
            return _Row(aggregate.value, specification)
        df = min(aggregate.df, self.spec.df or aggregate.df)
        note = (
            f"AGG-LOG's errors are {self.spec.description}, leaving out one at a time (HC3); "
            f"t with {df:,} degrees of freedom."
        )
        return _Row(
            aggregate.value, specification, aggregate.deviations(self.spec.partitions), df, [note]
        )


@dataclass(frozen=True)
class _Row:
    value: float
    specification: str
    deviations: Sequence[Array] = ()
    df: int | None = None
    notes: Sequence[str] = ()


def bias_test(analysis: Analysis, first: str, second: str) -> Estimates:
    """The difference between two methods, also as a percentage of the second."""
    if first == second:
        raise SpecificationError(f"A bias test compares two different methods, not {first} twice.")
    pair = analysis.together([first, second])

    def compare(values: Array) -> Array:
        a, b = values[..., 0], values[..., 1]
        return np.stack([a - b, 100 * (a - b) / b, a, b], axis=-1)

    notes = [f"percent is the difference as a percentage of {second}."]
    if pair._extra is not None:
        notes += [
            f"{m}: {s}." for m, s in zip((first, second), pair._extra.iloc[:, 0], strict=True)
        ]
    if "UPO" in (first, second) and {first, second} & {"PO", "UPOL"}:
        notes.append(DIFFERENT_QUESTIONS)
    return pair._transformed(
        compare,
        ["difference", "percent", first, second],
        df=None if pair.df is None else np.array([pair.df.min(), pair.df.min(), *pair.df]),
        title=f"Bias test: {first} - {second}, with respect to {analysis.price.label}",
        notes=[*notes, *pair.notes],
    )
