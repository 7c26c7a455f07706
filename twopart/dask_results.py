"""The results of a two-part model of a Dask data frame."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from functools import cached_property
from typing import Concatenate, NoReturn, ParamSpec, TypeVar, cast

import pandas as pd

from twopart.base.exceptions import among_some_rows
from twopart.base.inference.estimates import Estimates
from twopart.base.model import Model, model_of
from twopart.base.results import wrapped
from twopart.base.types import CovOptions, CovType, NewData
from twopart.dask.arguments import refuse
from twopart.dask.predict import LazyPrediction, RowsToPredict
from twopart.dask.problem import Needs, PilotFit, PilotProblem
from twopart.results import TwoPartResults

T = TypeVar("T")
Args = ParamSpec("Args")


def _by_passes(
    method: Callable[Concatenate[TwoPartResults, Args], T],
) -> Callable[Concatenate[PartitionedResults, Args], T]:
    """Wrap an in-memory method to run on a pilot sample that has the columns its arguments name."""
    signature = inspect.signature(method)

    @functools.wraps(method)
    def ask(self: PartitionedResults, /, *args: Args.args, **kwargs: Args.kwargs) -> T:
        fit = self._pilot_fit
        if fit is None:
            return method(self, *args, **kwargs)
        call = signature.bind(self, *args, **kwargs)
        given = {**call.arguments, **call.arguments.get("options", {})}
        needs = Needs(cast(PilotProblem, fit.problem))
        for role in ("by", "market"):
            needs.key(given.get(role), role)
        for role in ("before", "after"):
            needs.tax(given.get(role), role)
        for role in ("changes", "at", "atexog"):
            needs.changes(given.get(role), role, lists=role != "changes")
        if (where := given.get("where")) is not None:
            call.arguments["where"] = needs.condition(where)
        if isinstance(at := given.get("at"), str) and at == "median":
            refuse("at='median'", "Use at='mean', or set the columns with atexog=.")
        if isinstance(at, str) and at == "mean" and not fit.problem.absorbed_count:
            needs.means(fit.surface(given.get("which", "mean")), given.get("atexog"))
        pilot = needs.pilot()
        with among_some_rows(not pilot.is_whole):
            if isinstance(where, str):
                pilot.sample.mask(where)  # a partition does not check the comparisons in it
            fit = fit.on(pilot)
            call.arguments["self"] = TwoPartResults(model_of(type(self.model), fit.problem), fit)
            return method(*call.args, **call.kwargs)

    return ask


def _refused(method: Callable[..., object]) -> Callable[..., NoReturn]:
    @functools.wraps(method)
    def refused(*args: object, **kwargs: object) -> NoReturn:
        refuse(f"{method.__name__}()")

    return refused


class PartitionedResults(TwoPartResults):
    """Results that hold no rows, as after `remove_data`. Some methods make passes over the data.

    Any other method that needs rows raises, so it cannot mistake the pilot sample for the data.
    """

    @classmethod
    def of(cls, model: Model, fit: PilotFit, use_t: bool) -> PartitionedResults:
        _ = fit.covariance  # whose warnings `without_rows` would keep from the user
        results = cls(model, fit.without_rows(), use_t=use_t)
        results._pilot_fit = fit
        return results

    @cached_property
    def _pilot_fit(self) -> PilotFit | None:
        """None once the data are removed. It is never saved."""
        return None

    @property
    def passes(self) -> int:
        """How many passes over the data the model and its results have made."""
        return 0 if self._pilot_fit is None else self._pilot_fit.pilot.passes.count

    def remove_data(self) -> None:
        super().remove_data()
        self._pilot_fit = None

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: object
    ) -> TwoPartResults:
        if (fit := self._pilot_fit) is None:
            return super().get_robustcov_results(cov_type, use_t, **cov_kwds)
        options = {**cast(CovOptions, cov_kwds.pop("cov_kwds", None) or {}), **cov_kwds}
        needs = Needs(cast(PilotProblem, fit.problem))
        needs.covariance(cov_type, options)
        fit = fit.on(needs.pilot())
        if use_t is None:
            use_t = self.use_t and not (fit.spec and fit.spec.uses_t)
        spec = fit.problem.cov_spec(cov_type, cast(CovOptions, options))
        return wrapped(self.of(self.model, fit.under(spec), use_t))

    # Rows

    def _sample(self) -> RowsToPredict:
        if self._pilot_fit is None:
            raise self._fit.problem.census.removed_error()
        return RowsToPredict(self._fit, self._pilot_fit.pilot)

    def predict(self, exog: NewData | None = None, which: str = "mean") -> pd.Series:
        return self._sample().predict(which) if exog is None else super().predict(exog, which)

    def get_prediction(
        self, exog: NewData | None = None, which: str = "mean", *, average: bool = False
    ) -> Estimates:
        if exog is None and average:
            return self._mean_prediction(which=which, average=True)
        if exog is None:
            return cast(Estimates, LazyPrediction(self._sample(), which))
        return super().get_prediction(exog, which, average=average)

    @property
    def resid(self) -> pd.Series:
        return self._sample().resid()

    @property
    def dropped(self) -> pd.Series:
        return self._sample().dropped()

    _mean_prediction = _by_passes(TwoPartResults.get_prediction)
    get_margeff = _by_passes(TwoPartResults.get_margeff)
    margins = _by_passes(TwoPartResults.margins)
    counterfactual = _by_passes(TwoPartResults.counterfactual)
    elasticity = _by_passes(TwoPartResults.elasticity)
    elasticities = _by_passes(TwoPartResults.elasticities)
    bias_test = _by_passes(TwoPartResults.bias_test)
    incremental_elasticity = _by_passes(TwoPartResults.incremental_elasticity)
    arc_elasticity = _by_passes(TwoPartResults.arc_elasticity)
    demand_curve = _by_passes(TwoPartResults.demand_curve)
    plot_demand = _by_passes(TwoPartResults.plot_demand)
    tax_revenue = _by_passes(TwoPartResults.tax_revenue)
    tax_reform = _by_passes(TwoPartResults.tax_reform)
    revenue_curve = _by_passes(TwoPartResults.revenue_curve)

    alpha_test = _refused(TwoPartResults.alpha_test)
    bias_corrected = _refused(TwoPartResults.bias_corrected)
    bootstrap = _refused(TwoPartResults.bootstrap)
    compare_families = _refused(TwoPartResults.compare_families)
    compare_lr_test = _refused(TwoPartResults.compare_lr_test)
    diagnostics = _refused(TwoPartResults.diagnostics)
    hosmer_lemeshow = _refused(TwoPartResults.hosmer_lemeshow)
    link_test = _refused(TwoPartResults.link_test)
    park_test = _refused(TwoPartResults.park_test)
    plot_calibration = _refused(TwoPartResults.plot_calibration)
    simulate = _refused(TwoPartResults.simulate)
