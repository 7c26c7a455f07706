"""The five elasticity methods, each with the model it prescribes, and their joint covariance.

With p the price, E = E[y] and mean() the weighted mean over the rows:

MBM      mean(d log E / d log p)         log price, lognormal part two
PO       mean(p dE/dp) / mean(E)         log price, lognormal part two
UPOL     mean(p dE/dp) / mean(E)         log price, exponential mean in part two
UPO      mean(p) mean(dE/dp) / mean(E)   price level, exponential mean in part two
AGG-LOG  the slope of log mean(y) on log mean(p) across markets
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd

from twopart.base.exceptions import (
    ConvergenceWarning,
    DataError,
    SpecificationError,
    check_choice,
    warn,
)
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates, transformed
from twopart.base.problem import Problem
from twopart.base.types import Array, Columns
from twopart.base.vcov.influence import Statistic
from twopart.base.vcov.options import CovSpec
from twopart.demand.elasticity import (
    QUESTIONS,
    ElasticityOf,
    Which,
    elasticity_of_mean,
    mean_of_elasticities,
)
from twopart.demand.options import Analysis
from twopart.demand.price import Price
from twopart.elasticities.aggregate import Aggregate, aggregate_variation
from twopart.elasticities.refits import Prescription, prescribed_fit
from twopart.estimation.bias_correction import mbm_notes
from twopart.estimation.fit import TwoPartFit
from twopart.estimation.two_part import TwoPartProblem

Method = Literal["MBM", "PO", "UPO", "UPOL", "AGG-LOG"]
METHODS: tuple[Method, ...] = get_args(Method)
_QUESTIONS = {
    "MBM": "MBM averages each person's own elasticity; it is not the response of total demand.",
    "PO": "PO is the response of {} to the same proportional rise in every price.",
    "UPOL": "UPOL is the response of {} to the same proportional rise in every price.",
    "UPO": "UPO is the response of {} to the same absolute rise in every price, such "
    "as an excise tax, scaled by the mean price.",
}
DIFFERENT_QUESTIONS = (
    "UPO is the response to the same absolute rise in every price, and PO and UPOL to the same "
    "proportional rise, so they differ even when both models are right."
)


def method_name(method: str) -> Method:
    name = method.upper().replace("_", "-") if isinstance(method, str) else method
    check_choice("method", name if name in METHODS else method, METHODS)
    return cast(Method, name)


def _statistic(method: Method, fit: Fit[Problem], which: Which, price: Price) -> Statistic:
    if method == "MBM":
        return fit.problem.statistic(partial(mean_of_elasticities, price))
    proportional = method != "UPO"
    return fit.problem.statistic(partial(elasticity_of_mean, which, price, proportional))


class ElasticityMethods:
    """The methods, applied to one analysis."""

    def __init__(self, analysis: Analysis[TwoPartProblem]) -> None:
        self.analysis = analysis
        self.subject = f"of {analysis.problem.outcome} with respect to {analysis.price.label}"

    def _shared_spec(self) -> CovSpec | None:
        """The covariance of the refits, and of all fits together."""
        spec = self.analysis.fit.spec
        lost = spec is not None and spec.bootstrap is not None and spec.bootstrap.entropy is None
        return spec.as_sandwich() if spec is not None and lost else spec

    def _fit(self, method: Method) -> tuple[TwoPartFit, str]:
        """The fit that `method` prescribes, and its specification in words."""
        analysis = self.analysis
        wanted = Prescription.of(method, analysis.problem, analysis.price)
        fit = prescribed_fit(analysis.fit, wanted, self._shared_spec())
        family = fit.problem.family
        if fit is not analysis.fit:
            for note in fit.notes:
                analysis.warn(f"In the refit behind {method}: {note}")
        if method == "MBM":
            analysis.notes += mbm_notes(fit.problem)
        if not fit.converged:
            problem = (
                f"The {family} fit behind {method} did not converge, so {method} is not valid."
            )
            if fit.spec is None:
                raise DataError(problem)
            warn(f"{problem} Try family='gamma'.", ConvergenceWarning)
        form = "log price" if wanted.form == "log" else "price level"
        origin = "as fitted" if fit is analysis.fit else "refitted"
        return fit, f"{fit.problem.specification}, {form}, {origin}"

    @cached_property
    def _market_regression(self) -> Aggregate:
        analysis = self.analysis
        if analysis.problem.first is not None:
            raise SpecificationError(
                "AGG-LOG takes prices as exogenous, so it is not available with instruments."
            )
        if analysis.market is None:
            raise SpecificationError(
                "AGG-LOG compares markets. Pass market='column', naming where prices vary."
            )
        return Aggregate(analysis.problem, analysis.price, analysis.market)

    def _cluster_for_aggregate(self) -> None:
        analysis = self.analysis
        analysis.notes += self._market_regression.notes
        spec = analysis.fit.spec
        if (
            spec is not None
            and not spec.surveyed
            and not all(
                p.groups is not None and analysis.covers_markets([p.groups])
                for p in spec.partitions
            )
        ):
            analysis.cluster_by_market()
            analysis.notes.append(
                "AGG-LOG needs errors clustered by market, so every row has them."
            )

    def one(self, method: Method, by: Columns = None, which: Which = "mean") -> Estimates:
        """One method's elasticity, by margin."""
        analysis = self.analysis
        if which != "mean" and method in ("MBM", "AGG-LOG"):
            raise SpecificationError(
                f"{method} is not defined for which={which!r}. Use PO, UPO, UPOL or no method."
            )
        if method == "AGG-LOG":
            if by is not None:
                raise SpecificationError("AGG-LOG has no subgroups. Fit each with subset= instead.")
            return self._joined([method], ["total"], f"{method} elasticity {self.subject}")[0]
        fit, specification = self._fit(method)
        target = ElasticityOf.of(fit, which, analysis.price)
        subject = target.subject(analysis.problem.outcome)
        title = f"{method} elasticity of {subject} with respect to {analysis.price.label}"
        notes = [_QUESTIONS[method].format(QUESTIONS[which]), f"Specification: {specification}."]
        notes += [] if method == "MBM" else target.notes
        groups = analysis.groups(by)

        def build(refit: Fit[Problem], price: Price) -> Statistic:
            statistic = _statistic(method, refit, which, price)
            return replace(statistic, groups=groups, title=title, notes=notes)

        return analysis.elasticity(fit, build)

    def available(self) -> list[Method]:
        """Every method, less AGG-LOG if the markets do not allow it."""
        if self.analysis.problem.first is not None:
            self.analysis.notes.append("AGG-LOG is left out: it takes prices as exogenous.")
            return list(METHODS[:-1])
        if self.analysis.market is None:
            self.analysis.notes.append("AGG-LOG is left out: it needs market=.")
            return list(METHODS[:-1])
        try:
            _ = self._market_regression
        except DataError as error:
            absorbs = self.analysis.problem.effect_slices  # it is usual then
            say = self.analysis.notes.append if absorbs else self.analysis.warn
            say(f"AGG-LOG is left out. {error}")
            return list(METHODS[:-1])
        return list(METHODS)

    def together(self, methods: Sequence[Method]) -> Estimates:
        """The methods' total elasticities, with their joint covariance."""
        out = self._joined(methods, methods, f"Elasticities {self.subject}")[0]
        if "UPO" in methods and len(methods) > 1:
            out.notes.insert(0, DIFFERENT_QUESTIONS)
        if self.analysis.problem.first is not None:
            ratios = {method: self.one(method).ratio for method in methods}
            out.ratio = ratios[methods[0]]
            out.notes[:0] = [ratio.sentence(method) for method, ratio in ratios.items() if ratio]
        return out

    def _joined(
        self, methods: Sequence[Method], names: Sequence[str], title: str
    ) -> tuple[Estimates, Sequence[str]]:
        analysis = self.analysis
        if "AGG-LOG" in methods:
            self._cluster_for_aggregate()
        analysis.fit = analysis.fit.under(self._shared_spec())
        fits: dict[Method, tuple[TwoPartFit, str]]
        fits = {method: self._fit(method) for method in methods if method != "AGG-LOG"}
        asked = ((fit, _statistic(m, fit, "mean", analysis.price)) for m, (fit, _) in fits.items())
        variations = analysis.fit.variations(asked, analysis.covariates)
        totals = {
            m: (variation.first(), fits[m][1])
            for m, variation in zip(fits, variations, strict=True)
        }
        if "AGG-LOG" in methods:
            aggregate = self._market_regression
            specification = f"log-log OLS on {len(aggregate.market):,} market means"
            totals["AGG-LOG"] = aggregate_variation(aggregate, analysis.fit), specification
        parts, specifications = zip(*(totals[method] for method in methods), strict=True)
        extra = pd.DataFrame({"specification": specifications})
        return analysis.annotated(analysis.fit.joined(parts, names, title, extra)), specifications

    def bias_test(self, first: Method, second: Method) -> Estimates:
        """a - b, 100 (a - b) / b, a and b: a is the elasticity by `first`, and b by `second`."""
        if first == second:
            raise SpecificationError(
                f"A bias test compares two different methods, not {first} twice."
            )
        pair, specifications = self._joined([first, second], [first, second], "")

        def compare(values: Array) -> Array:
            a, b = np.moveaxis(values, -1, 0)
            return np.stack([a - b, 100 * (a - b) / b, a, b], axis=-1)

        notes = [f"percent is the difference as a percentage of {second}."]
        notes += [f"{m}: {s}." for m, s in zip((first, second), specifications, strict=True)]
        if "UPO" in (first, second) and {first, second} & {"PO", "UPOL"}:
            notes.append(DIFFERENT_QUESTIONS)
        return transformed(
            pair,
            compare,
            ["difference", "percent", first, second],
            df=None if pair.df is None else np.array([pair.df.min(), pair.df.min(), *pair.df]),
            title=f"Bias test: {first} - {second}, with respect to {self.analysis.price.label}",
            notes=[*notes, *pair.notes],
        )
