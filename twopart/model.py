"""The two-part model."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from twopart import _response
from twopart._checks import check_levels, checked_bases, checked_outcome
from twopart._families import FAMILIES
from twopart._likelihood import Likelihood, Regressors
from twopart._links import LINKS
from twopart._price import find_price
from twopart._retransform import RETRANSFORMS
from twopart._soundness import Verdict, least_squares_problem
from twopart.base.covariance import Equations
from twopart.base.design import Design, variables_of
from twopart.base.exceptions import SeparationError, SpecificationError, check_choice, check_count
from twopart.base.factors import outcome_of
from twopart.base.formula import capture_environment, parse_formula
from twopart.base.identification import check_separation
from twopart.base.inputs import gather
from twopart.base.linalg import Array
from twopart.base.model import Model
from twopart.base.optimize import Optimum
from twopart.base.sample import Groups, Intake, Sample
from twopart.base.surface import Index, Surface
from twopart.results import TwoPartResults


class TwoPart(Model):
    """A model of whether an outcome is positive (part one) and of how large it is then (part two).

    Parameters are named ``extensive.*`` and ``intensive.*``. Most users want `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome: zero or positive.
    exog : array_like
        The regressors of part two. No constant is added.
    exog_extensive : array_like, optional
        The regressors of part one; by default `exog`.
    link, family, retransform, price, log_price, market, weights
        As in `from_formula`. `price` and `log_price` name a column of the regressors; those of a
        bare array are const, x1, x2, ...
    missing : {"none", "raise", "drop"}
        Missing values are an error unless this is "drop".
    """

    _default_cov_type: ClassVar[str] = "HC0"
    _row_attributes = (*Model._row_attributes, "_market", "_whole")
    _automatic = False  # whether Poisson may replace least squares
    _verdict = Verdict()
    _whole: TwoPart | None = None  # the model of which this is a replicate or a fold
    _refit_families: tuple[tuple[Hashable, str], ...] = ()

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_extensive: Any = None,
        *,
        link: str = "logit",
        family: str | None = None,
        retransform: str | None = None,
        price: Any = None,
        log_price: Any = None,
        market: Any = None,
        weights: Any = None,
        missing: str = "none",
    ) -> None:
        self._choose(link, family, retransform)
        inputs = gather({"endog": endog}, {"exog": exog, "exog_extensive": exog_extensive})
        intake = Intake(inputs.frame, missing=missing)
        intake.require([inputs.vectors["endog"], *variables_of(inputs.designs.values())])
        sample = _finish(intake, weights, market)
        built = {name: (d, d.matrix(sample.frame)) for name, d in inputs.designs.items()}
        one, two = built.get("exog_extensive", built["exog"]), built["exog"]
        self._set_up(sample, sample.frame[inputs.vectors["endog"]], one, two, inputs.labelled)
        self._set_price(price, log_price, market)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        extensive: str | None = None,
        link: str = "logit",
        family: str | None = None,
        retransform: str | None = None,
        price: Any = None,
        log_price: Any = None,
        market: Any = None,
        subset: Any = None,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> TwoPart:
        """Build the model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            The outcome in levels and the regressors of part two: ``"drinks ~ price + age"``.
        data : DataFrame
            pandas or polars. It is never changed.
        extensive : str, optional
            The right-hand side of part one; by default the same.
        link : {"logit", "probit", "cloglog"}
        family : {"nls", "lognormal", "gamma", "poisson", "inverse_gaussian", "linear"}, optional
            How part two is estimated. All but "linear" have an exponential mean. By default "nls",
            unless a few large amounts rule it: then `fit` warns and uses "poisson", as
            ``results.model.family`` says.
        retransform : {"duan", "normal", "heteroskedastic"}, optional
            How a lognormal fit returns to levels; by default "duan".
        price, log_price : str, optional
            The column with the nominal price, or with its log. By default a column called price,
            if the formula uses one.
        market : str or array_like, optional
            Where prices vary. AGG-LOG needs it, and errors are clustered on it by default.
        subset : array_like, optional
            A boolean per row, or row labels.
        weights : str or array_like, optional
            Sampling weights. They are scaled to mean 1 and enter the fit and every average.
        missing : {"drop", "raise"}
            Dropped rows are counted in the summary and listed in ``results.dropped``.
        eval_env : int or dict
            Where the formula finds your functions: how many callers up, or a namespace.
        """
        env = capture_environment(eval_env)
        self = cls.__new__(cls)
        self._choose(link, family, retransform)
        intake = Intake(data, subset=subset, missing=missing)
        second = parse_formula(formula, intake.source, env, outcome=True)
        first = second
        if extensive is not None:
            first = parse_formula(extensive, intake.source, env, outcome=False)
        intake.require([*second.outcome_variables, *second.variables, *first.variables])
        sample = _finish(intake, weights, market)
        two = Design.learn(second, sample.frame)
        one = two if first.terms == second.terms else Design.learn(first, sample.frame)
        assert second.outcome is not None
        self._set_up(sample, outcome_of(second.outcome, sample.frame), one, two, True)
        self._set_price(price, log_price, market)
        self.formula = formula
        return self

    def _choose(self, link: str, family: str | None, retransform: str | None) -> None:
        self._automatic = family is None
        self._verdict = Verdict()
        family = "nls" if family is None else family
        check_choice("link", link, LINKS)
        check_choice("family", family, FAMILIES)
        if retransform is not None:
            check_choice("retransform", retransform, RETRANSFORMS)
        if retransform not in (None, "duan") and family != "lognormal":
            raise SpecificationError(
                f"retransform={retransform!r} applies to family='lognormal'; {family!r} already "
                "estimates the mean in levels."
            )
        self.link, self.family = link, family
        self.retransform = (retransform or "duan") if family == "lognormal" else None

    def _set_up(
        self,
        sample: Sample,
        outcome: pd.Series,
        one: tuple[Design, Array],
        two: tuple[Design, Array],
        labelled: bool,
    ) -> None:
        y = checked_outcome(outcome)
        self._bases = checked_bases(one, two, sample.frame, y, str(outcome.name))
        endog = pd.Series(y, name=outcome.name, copy=False)
        equations = {"extensive": one, "intensive": two}
        self._attach(sample, endog, equations, exog="intensive", labelled=labelled)
        self._mean_amount = float(y[y > 0].mean())

    def _set_price(self, price: Any, log_price: Any, market: Any) -> None:
        self._price = find_price(self._designs, self._sample.frame, price, log_price)
        self._market = None if market is None else self._sample.groups(market, "market")

    def _variant(
        self, family: str | None, parts: Mapping[str, tuple[Design, Array]] | None = None
    ) -> TwoPart:
        """The model on the same rows with another family, and perhaps other designs."""
        twin = copy.copy(self)
        twin._choose(self.link, family, None)
        if parts is not None:
            outcome = pd.Series(self.endog, self._sample.index, name=self.endog_names, copy=False)
            twin._set_up(
                self._sample, outcome, parts["extensive"], parts["intensive"], self._labelled
            )
        return twin

    @property
    def exog_extensive(self) -> Array:
        """The design matrix of part one. `exog` is that of part two, for all rows."""
        return self._likelihood.one.x

    @cached_property
    def _likelihood(self) -> Likelihood:
        weights = self.weights
        one, two = map(Regressors, self._matrices.values(), self._bases)
        return Likelihood(
            self.endog, weights, one, two, LINKS[self.link], FAMILIES[self.family], self.retransform
        )

    def loglikeobs(self, params: Any) -> Array:
        """Each row's weighted log-likelihood, with part two's dispersion concentrated out."""
        return np.add(*self._likelihood.loglike_parts(self._vector(params)))

    def score_obs(self, params: Any) -> Array:
        """The derivatives of `loglikeobs`, rows by parameters."""
        return self._likelihood.derivatives(self._vector(params))[0].dense()

    def hessian(self, params: Any) -> Array:
        """The second derivatives of `loglike`."""
        return self._likelihood.derivatives(self._vector(params))[1]

    def fit(
        self,
        start_params: Any = None,
        *,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 100,
        use_t: bool = False,
        disp: bool = False,
    ) -> TwoPartResults:
        """Fit both parts by Newton's method.

        Parameters
        ----------
        start_params : array_like or Series, optional
        cov_type : {"nonrobust", "opg", "HC0", "HC1", "robust", "cluster", "bootstrap"}, optional
            By default "cluster" if there is a market or `groups`, and otherwise "HC0".
        cov_kwds : dict, optional
            `groups`, `strata`, `use_correction`, `bread` and `jackknife`; for the bootstrap
            `groups`, `strata`, `reps`, `seed`, `n_jobs` and `progress`.
        maxiter : int
            The most iterations for each part.
        use_t : bool
            Use the t distribution in the coefficient table.
        disp : bool
            Print whether the fit converged.
        """
        check_count("maxiter", maxiter, 0)
        spec = self._cov_spec(cov_type, cov_kwds)
        start = None if start_params is None else self._vector(start_params, "start_params")
        model, optimum = self._judged(self._maximize(start, maxiter), maxiter)
        results = TwoPartResults(model, optimum, spec, use_t=use_t)
        return results._announced(disp, " With heavy tails, family='gamma' is steadier than 'nls'.")

    def _judged(self, optimum: Optimum, maxiter: int = 100) -> tuple[TwoPart, Optimum]:
        """This fit; or if it is unsound least squares, a copy that says so or that is Poisson's."""
        stopped_early = not optimum.converged and maxiter < 100
        if self.family != "nls" or stopped_early:
            return self, optimum
        likelihood = self._likelihood
        first, second = (optimum.params[part] for part in self._slices.values())
        start = likelihood.two.to_working(second)
        assert start is not None
        converged = optimum.converged or likelihood.fit_two(second, 0).converged
        problem = least_squares_problem(*likelihood.positives(), start, converged)
        if not problem or not (converged or self._automatic):
            return self, optimum
        model = self._variant("poisson" if self._automatic else "nls")
        model._verdict = Verdict(problem, replaced=self._automatic)
        if self._automatic:
            optimum = model._maximize(None, maxiter, first)
        return model, optimum

    def _protocol_fit(
        self, family: str | None, parts: Mapping[str, tuple[Design, Array]] | None, key: Hashable
    ) -> TwoPartResults:
        """The refit `key` behind a method. A replicate takes the whole sample's family for it."""
        if self._whole is not None:
            if family is None and key not in dict(self._whole._refit_families):
                self._whole._protocol_fit(None, parts, key)
            family = family or dict(self._whole._refit_families)[key]
            return self._variant(family, parts)._refit(None)._results
        variant = self._variant(family, parts)
        model, optimum = variant._judged(variant._maximize(None))
        if family is None:
            self._refit_families = tuple({**dict(self._refit_families), key: model.family}.items())
        return TwoPartResults(model, optimum, None)

    def _resampled(self, draws: Array) -> TwoPart:
        twin = super()._resampled(draws)
        twin._whole = self._whole or self
        return twin

    def _maximize(
        self, start: Array | None, maxiter: int = 100, start_one: Array | None = None
    ) -> Optimum:
        likelihood, sample = self._likelihood, self._sample
        starts = [None if start is None else start[part] for part in self._slices.values()]
        if sample.draws is not None:  # a resample can lose a level, or every positive outcome
            used = sample.draws > 0
            one, two = ((self._designs[n], x[used]) for n, x in self._matrices.items())
            checked_bases(one, two, sample.frame[used], self.endog[used], self.endog_names)
        first = likelihood.fit_one(starts[0] if start_one is None else start_one, maxiter)
        if first.converged or first.iterations >= 15:
            self._check_separation(first.params)
        second = likelihood.fit_two(starts[1], maxiter)
        return Optimum(
            np.concatenate([first.params, second.params]),
            np.nan,
            first.converged and second.converged,
            max(first.iterations, second.iterations),
            np.zeros(self.nparams, dtype=bool),
        )

    def _check_separation(self, params: Array) -> None:
        x, sample = self.exog_extensive, self._sample
        eta = x @ params
        if np.abs(eta).max() < 2.5:  # no link is near certainty here
            return
        miss = -np.expm1(LINKS[self.link].pieces(self.endog > 0, eta)[0]) * (sample.weights > 0)
        one, two = self._designs.values()
        outcome = f"whether {self.endog_names!r} is positive"
        try:
            check_separation(x, miss, params, one.names, sample.index, outcome)
        except SeparationError:
            check_levels(one, two, sample.frame, self.endog, self.endog_names)
            raise

    def _refit(self, start: Array | None) -> Any:
        return TwoPartResults(self, self._maximize(start), None)._wrapped()

    def _default_groups(self) -> Groups | None:
        return self._market

    def _extend(self, params: Array) -> Array:
        return params if self.retransform is None else self._likelihood.extend(params)

    def _equations(self, params: Array, at_bound: Array) -> Equations:
        return self._likelihood.equations(params)

    def _surface(self, which: str) -> Surface:
        family, matrices = FAMILIES[self.family], self._matrices or {}
        units = {"intensive": 1.0 if family.log_link else 1e-3 * self._mean_amount}
        indexes = [
            Index(self._slices[name], design, matrices.get(name), unit=units.get(name, 1.0))
            for name, design in self._designs.items()
        ]
        k, two = self.nparams, indexes[1]
        if self.retransform == "heteroskedastic":
            indexes.append(Index(slice(k, 2 * k - two.columns.start), two.design, two.matrix))
        elif self.retransform is not None:
            indexes.append(Index(slice(k, k + 1)))
        frame = pd.DataFrame() if self._rows is None else self._rows.frame
        return _response.surface(which, indexes, frame, LINKS[self.link], family, self.endog_names)


def _finish(intake: Intake, weights: Any, market: Any) -> Sample:
    if market is not None and np.ndim(market) == 0:
        intake.require([market])
    return intake.finish(weights)
