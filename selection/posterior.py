"""The results of `fit_mcmc`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from selection import _derived, _diagnostics, _export, _plots, _scenarios
from selection._fitted import FittedSelection
from selection.priors import Priors
from twopart.base.estimates import Estimates
from twopart.base.exceptions import (
    ConvergenceWarning,
    SpecificationError,
    check_choice,
    check_count,
    warn,
)
from twopart.base.frames import suggestion
from twopart.base.hypotheses import critical_value
from twopart.base.influence import COVARIATES, Statistic
from twopart.base.optimize import Optimum
from twopart.base.prediction import require_complete
from twopart.base.tables import interval_headers

_RHAT, _ESS = 1.01, 400  # the limits that Vehtari and others (2021) recommend
_PANELS = 12


class PosteriorResults(FittedSelection):
    """A posterior that behaves as statsmodels results.

    `params` and `bse` are posterior means and standard deviations, `conf_int` gives equal-tailed
    credible intervals, and `pvalues` are twice the posterior probability of the other sign.
    `t_test` and `wald_test` treat the posterior as normal. `llf` is at the posterior mean.

    Attributes
    ----------
    rhat, ess_bulk, ess_tail, mcse : Series
        Rank-normalised split R-hat, effective sample sizes, and the Monte Carlo error of the mean.
    converged : bool
        Whether every R-hat is under 1.01 and every effective size at least 400.
    acceptance : DataFrame
        The share of each kind of Metropolis move that each chain accepted.
    priors : Priors
    sampler : str
    """

    _method = "MCMC"

    def __init__(
        self,
        model: Any,
        draws: np.ndarray,
        *,
        priors: Priors,
        sampler: str,
        burn: int,
        acceptance: pd.DataFrame,
        seed: int,
        notes: Sequence[str],
    ) -> None:
        """`draws` is (chains, draws, parameters); `seed` fixes the noise of population means."""

        def each(diagnostic: Callable[[np.ndarray], float]) -> pd.Series:
            values = [diagnostic(column) for column in draws.transpose(2, 0, 1)]
            return pd.Series(values, index=model.exog_names, name=diagnostic.__name__)

        self._chains, self._burn, self._seed = draws, burn, seed
        self._most_draws: int | None = 1000
        self.priors, self.sampler, self.acceptance = priors, sampler, acceptance
        self.rhat, self.mcse = each(_diagnostics.rhat), each(_diagnostics.mcse)
        self.ess_bulk, self.ess_tail = each(_diagnostics.ess_bulk), each(_diagnostics.ess_tail)
        mixed = bool((self.rhat < _RHAT).all() and (self._least_ess >= _ESS).all())
        mean, free = self._pooled.mean(axis=0), np.zeros(draws.shape[2], dtype=bool)
        super().__init__(
            model, Optimum(mean, np.nan, mixed, draws.shape[1], free), None, notes=notes
        )
        self.cov_type = "posterior"
        self.cov_kwds = {
            "description": "This is a posterior: means, standard deviations and equal-tailed "
            "credible intervals, with rank-normalised R-hat and effective sample sizes."
        }
        self.cov_params_default = self.normalized_cov_params = np.cov(self._pooled, rowvar=False)

    @property
    def _pooled(self) -> np.ndarray:
        return self._chains.reshape(-1, self._chains.shape[2])

    @property
    def _least_ess(self) -> pd.Series:
        return self.ess_bulk.combine(self.ess_tail, min)

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters' draws, indexed by chain and draw."""
        index = pd.MultiIndex.from_product(
            map(range, self._chains.shape[:2]), names=["chain", "draw"]
        )
        return pd.DataFrame(self._pooled, index=index, columns=self.model.exog_names, copy=True)

    @property
    def pvalues(self) -> np.ndarray:
        """Twice the posterior probability that a parameter has the other sign."""
        return 2 * np.minimum((self._pooled < 0).mean(axis=0), (self._pooled > 0).mean(axis=0))

    def conf_int(self, alpha: float = 0.05) -> np.ndarray:
        """Lower and upper limits of the equal-tailed 1 - `alpha` credible intervals."""
        critical_value(alpha, None)
        return np.quantile(self._pooled, [alpha / 2, 1 - alpha / 2], axis=0).T

    def get_robustcov_results(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: a posterior has no other covariance."""
        raise SpecificationError("A posterior has no robust covariance. Use fit(cov_type=...).")

    def bootstrap(self, *args: Any, **kwargs: Any) -> Any:
        """Not available: the draws already measure the uncertainty."""
        raise SpecificationError(
            "A posterior is not bootstrapped. Use its draws, or fit().bootstrap()."
        )

    # Summary

    def _mixing(self) -> str:
        remedy = "Raise draws and burn" + (", or use sampler='auto'" * (self.sampler == "gibbs"))
        return (
            f"The chains have not converged: the largest R-hat is {self.rhat.max():.3f} "
            f"({self.rhat.idxmax()}) and the smallest effective sample size "
            f"{self._least_ess.min():.0f} "
            f"({self._least_ess.idxmin()}), where under {_RHAT} and at least {_ESS} are wanted. "
            f"{remedy}, and look at plot_trace()."
        )

    def _warn_if_not_converged(self, advice: str = "") -> None:
        if not self.converged:
            warn(self._mixing(), ConvergenceWarning)

    @property
    def _title(self) -> str:  # type: ignore[override]
        return f"{self.model._title}: Posterior"

    def _facts(self) -> list[tuple[str, Any]]:
        unwanted = ("Covariance Type", "Log-Likelihood", "AIC", "BIC")
        return [
            *(fact for fact in super()._facts() if fact[0] not in unwanted),
            ("Sampler", self.sampler),
            ("Chains", self._chains.shape[0]),
            ("Draws per chain", self._chains.shape[1]),
            ("Burn-in", self._burn),
            ("Largest R-hat", f"{self.rhat.max():.3f}"),
        ]

    def _table(self, alpha: float) -> pd.DataFrame:
        table = pd.DataFrame(
            np.column_stack([self.params, self.bse, self.conf_int(alpha)]),
            index=self.model.exog_names,
            columns=["mean", "sd", *interval_headers(alpha)],
        )
        table["R-hat"] = self.rhat
        table["ESS bulk"], table["ESS tail"] = self.ess_bulk.astype(int), self.ess_tail.astype(int)
        return table

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        return notes if self.converged else [f"WARNING. {self._mixing()}", *notes[1:]]

    # Derived quantities

    def using_draws(self, count: int | None) -> Any:
        """The same posterior, with another limit on the draws that derived quantities evaluate.

        A mean over people that is nearly linear in the parameters uses every draw through its
        expansion. Other quantities are evaluated at `count` evenly spaced draws, 1,000 unless
        set here. None evaluates everything exactly at every draw.
        """
        if count is not None:
            check_count("count", count, 2)
        twin = type(self).__new__(type(self))
        twin.__dict__.update(self.__getstate__(), _most_draws=count)
        return twin._wrapped()

    def _estimate(self, statistic: Statistic, covariates: str = "sampled") -> Estimates:
        check_choice("covariates", covariates, COVARIATES)
        rng = np.random.default_rng(self._seed) if covariates == "sampled" else None
        draws = _derived.statistic_draws(statistic, self._pooled, self._most_draws, rng)
        errors = f"Posterior means, deviations and credible intervals from {len(draws):,} draws."
        notes = [*statistic.notes, *self._derived_notes(errors, covariates)]
        return Estimates._from_draws(draws, statistic.labels, title=statistic.heading, notes=notes)

    def _row_predictions(self, exog: Any, which: Any, average: bool) -> Estimates:
        surface, complete, index = self.model._surface_for(exog, which)
        title = f"Prediction of {surface.label}"
        if not average:
            draws = _derived.thinned(self._pooled, self._most_draws)
            notes = [
                f"Posterior means, deviations and credible intervals from {len(draws):,} draws."
            ]
            return _derived.PosteriorPrediction(
                surface, draws, complete, index, title=title, notes=notes
            )
        require_complete(index, complete)
        statistic = _scenarios.means([surface], ["mean"], np.ones(len(surface)), None, title, [])
        return self._estimate(statistic, "fixed")

    def _simulation_params(self, rng: np.random.Generator) -> np.ndarray:
        return self._pooled[rng.integers(len(self._pooled))]

    # Export and plots

    def to_arviz(self, *, log_likelihood: bool = False, thin: int = 1) -> Any:
        """The draws for ArviZ: an InferenceData in 0.23, a DataTree in 1.x.

        Parameters
        ----------
        log_likelihood : bool
            Add each row's log-likelihood at each draw, for ``arviz.loo``. That takes 8 bytes times
            rows times draws.
        thin : int
            Keep every `thin`-th draw.
        """
        check_count("thin", thin, 1, self._chains.shape[1])
        return _export.to_arviz(self.model, self._chains[:, ::thin], log_likelihood)

    def _chosen(self, names: str | Sequence[str] | None) -> dict[str, np.ndarray]:
        known = self.model.exog_names
        if names is None:
            worst = ["rho", *self._least_ess.drop("rho").nsmallest(_PANELS - 1).index]
            names = [name for name in known if name in worst]
        names = [names] if isinstance(names, str) else names
        for name in names:
            if name not in known:
                raise SpecificationError(
                    f"There is no parameter {name!r}.{suggestion(name, known)}"
                )
        return {name: self._chains[:, :, known.index(name)] for name in names}

    def plot_trace(self, names: str | Sequence[str] | None = None) -> Any:
        """Draw each chain's path, and return the matplotlib figure.

        By default it shows rho and the 11 other parameters with the smallest effective sizes.
        """
        return _plots.traces(self._chosen(names))

    def plot_posterior(
        self, names: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> Any:
        """Draw histograms with the means and credible intervals, and return the figure.

        By default it shows the parameters of `plot_trace`.
        """
        critical_value(alpha, None)
        return _plots.posteriors(self._chosen(names), alpha)
