"""The results of `fit_mcmc`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NoReturn, overload

import numpy as np
import pandas as pd

from selection import plots
from selection.base_results import FittedSelection
from selection.mcmc import arviz, chains
from selection.mcmc.fit import LEAST_ESS, MOST_RHAT, Mixing, PosteriorFit, Sampler
from selection.ml.normality import TwoStepComparison
from selection.ml.problem import LikelihoodProblem
from selection.ml.twostep import recast
from selection.priors import Priors
from twopart.base.data.frames import suggestion
from twopart.base.exceptions import ConvergenceWarning, SpecificationError, check_count, warn
from twopart.base.inference.estimates import Estimates, from_draws
from twopart.base.inference.hypotheses import critical_value
from twopart.base.model import Model, problem_of
from twopart.base.numerics.optimize import Optimum
from twopart.base.report.summary import Fact
from twopart.base.report.tables import interval_headers
from twopart.base.results import wrapped
from twopart.base.types import Array, Figure

_PANELS = 12


def mixing_note(fit: PosteriorFit) -> str:
    """What to say of chains that have not converged."""
    rhat = pd.Series(fit.mixing.rhat, fit.problem.names)
    ess = pd.Series(fit.mixing.least_ess, fit.problem.names)
    remedy = "Raise draws and burn" + (", or use sampler='auto'" * (fit.sampler == "gibbs"))
    return (
        f"The chains have not converged: the largest R-hat is {rhat.max():.3f} ({rhat.idxmax()}) "
        f"and the smallest effective sample size {ess.min():.0f} ({ess.idxmin()}), where under "
        f"{MOST_RHAT} and at least {LEAST_ESS} are wanted. {remedy}, and look at plot_trace()."
    )


class PosteriorResults(FittedSelection[PosteriorFit]):
    """A posterior that behaves as statsmodels results.

    `params` and `bse` are posterior means and standard deviations, `conf_int` gives equal-tailed
    credible intervals, and `pvalues` are twice the posterior probability of the other sign.
    `t_test` and `wald_test` treat the posterior as normal. `llf` is at the posterior mean,
    and given any random effects.

    Attributes
    ----------
    rhat, ess_bulk, ess_tail, mcse : Series
        Rank-normalised split R-hat, effective sample sizes, and the Monte Carlo standard error of
        the mean.
    converged : bool
        Whether every R-hat is under 1.01 and every effective size at least 400.
    acceptance : DataFrame
        The share of each kind of Metropolis move that each chain accepted.
    priors : Priors
    sampler : str
    """

    _method = "MCMC"
    _heading = "{}: Posterior"

    @overload
    def __init__(self, model: Model, fit: PosteriorFit, *, use_t: bool = False) -> None: ...

    @overload
    def __init__(
        self,
        model: Model,
        draws: Array,
        *,
        priors: Priors,
        sampler: Sampler,
        burn: int,
        acceptance: pd.DataFrame,
        seed: int,
        notes: Sequence[str],
    ) -> None: ...

    def __init__(self, model: Model, *args: object, **kwargs: object) -> None:
        """Takes a fit, or `draws` of shape (chains, draws, parameters) and how they were made."""
        has_draws = not isinstance(args[0], PosteriorFit) if args else "draws" in kwargs
        build: Callable[..., None] = self._from_draws if has_draws else super().__init__
        build(model, *args, **kwargs)

    def _from_draws(
        self,
        model: Model,
        draws: Array,
        *,
        priors: Priors,
        sampler: Sampler,
        burn: int,
        acceptance: pd.DataFrame,
        seed: int,
        notes: Sequence[str],
    ) -> None:
        problem = recast(problem_of(model), LikelihoodProblem)
        problem.refuse_groupings("A posterior built from draws")
        draws = np.array(draws, dtype=float)
        if draws.ndim != 3 or draws.shape[2] != len(problem.names):
            raise SpecificationError(
                f"draws has the shape {draws.shape}, and must have the shape (chains, draws, "
                f"{len(problem.names)}), with the parameters in the order of model.exog_names."
            )
        mean = draws.mean(axis=(0, 1))
        held = np.array([name == "rho" and problem.fixed_rho is not None for name in problem.names])
        mixing = Mixing.of(draws, held)
        fit = PosteriorFit(
            problem=problem,
            optimum=Optimum(mean, np.nan, mixing.converged, draws.shape[1], held),
            extended=mean,
            notes=tuple(notes),
            chains=draws,
            mixing=mixing,
            priors=priors,
            sampler=sampler,
            burn=burn,
            acceptance=acceptance.to_dict("records"),
            seed=seed,
        )
        super().__init__(model, fit)

    def _named(self, name: str, values: Array) -> pd.Series:
        return pd.Series(values, self._fit.problem.names, name=name, copy=True)

    @property
    def rhat(self) -> pd.Series:
        return self._named("rhat", self._fit.mixing.rhat)

    @property
    def ess_bulk(self) -> pd.Series:
        return self._named("ess_bulk", self._fit.mixing.ess_bulk)

    @property
    def ess_tail(self) -> pd.Series:
        return self._named("ess_tail", self._fit.mixing.ess_tail)

    @property
    def mcse(self) -> pd.Series:
        return self._named("mcse", self._fit.mixing.mcse)

    @property
    def acceptance(self) -> pd.DataFrame:
        return pd.DataFrame(self._fit.acceptance).rename_axis("chain")

    @property
    def priors(self) -> Priors:
        return self._fit.priors

    @property
    def sampler(self) -> Sampler:
        return self._fit.sampler

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters' draws, indexed by chain and draw."""
        index = pd.MultiIndex.from_product(
            map(range, self._fit.chains.shape[:2]), names=["chain", "draw"]
        )
        return pd.DataFrame(self._fit.pooled, index=index, columns=self.model.exog_names, copy=True)

    @property
    def pvalues(self) -> Array:
        """Twice the posterior probability that a parameter has the other sign."""
        draws = self._fit.pooled
        tail = np.minimum((draws < 0).mean(axis=0), (draws > 0).mean(axis=0))
        return np.where(self._fit.optimum.at_bound, np.nan, 2 * tail)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits of the equal-tailed 1 - `alpha` credible intervals."""
        critical_value(alpha, None)
        return np.quantile(self._fit.pooled, [alpha / 2, 1 - alpha / 2], axis=0).T

    def get_robustcov_results(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: a posterior has no other covariance."""
        raise SpecificationError("A posterior has no robust covariance. Use fit(cov_type=...).")

    def bootstrap(self, *args: object, **kwargs: object) -> NoReturn:
        """Not available: the draws already measure the uncertainty."""
        raise SpecificationError(
            "A posterior is not bootstrapped. Use its draws, or fit().bootstrap()."
        )

    def _parameter_estimates(self) -> Estimates:
        notes = [self.cov_kwds["description"], *self._fit.caveats()]
        return from_draws(self._fit.pooled, self.model.exog_names, notes=notes)

    # Summary

    def _facts(self) -> list[Fact]:
        unwanted = ("Covariance Type", "Log-Likelihood", "AIC", "BIC")
        return [
            *(fact for fact in super()._facts() if fact[0] not in unwanted),
            ("Sampler", self.sampler),
            ("Chains", self._fit.chains.shape[0]),
            ("Draws per chain", self._fit.chains.shape[1]),
            ("Burn-in", self._fit.burn),
            ("Largest R-hat", f"{self.rhat.max():.3f}"),
        ]

    def _table(self, alpha: float) -> pd.DataFrame:
        table = pd.DataFrame(
            np.column_stack([self.params, self.bse, self.conf_int(alpha)]),
            index=self.model.exog_names,
            columns=["mean", "sd", *interval_headers(alpha)],
        )
        table["R-hat"] = self.rhat
        table["ESS bulk"] = self.ess_bulk.astype(int)
        table["ESS tail"] = self.ess_tail.astype(int)
        return table

    def _summary_notes(self) -> list[str]:
        notes = super()._summary_notes()
        if not self._fit.problem.weighs_likelihood:
            weighted = (
                "The likelihood is unweighted; averages over people use the sampling weights."
            )
            notes = [
                weighted if note.startswith("The fit uses sampling") else note for note in notes
            ]
        return notes if self.converged else [f"WARNING. {mixing_note(self._fit)}", *notes[1:]]

    # Derived quantities

    def random_effects(self) -> Estimates:
        """The posterior of each group's effect, in rows such as ``outcome.market[3]``."""
        names = [name for grouping in self._fit.problem.groupings for name in grouping.names]
        if not names:
            raise SpecificationError("The model has no random effects. Add one as (1 | market).")
        draws = self._fit.extended_draws[:, len(self.params) :].copy()
        return from_draws(draws, names, title="Random effects")

    def compare_twostep(self) -> Estimates:
        """The posterior means of `Heckman` less the two-step estimates, as for `fit`."""
        return TwoStepComparison(self._fit).differences()

    def _holding(self, rho: float) -> PosteriorFit:
        fit = chains.holding(self._fit, rho)
        if not fit.converged:
            warn(f"At rho = {rho:g}: {mixing_note(fit)}", ConvergenceWarning)
        return fit

    def using_draws(self, count: int | None) -> PosteriorResults:
        """The same posterior, with another limit on the draws that derived quantities evaluate.

        A mean over people that is nearly linear in the parameters uses every draw through its
        expansion. Other quantities are evaluated at `count` evenly spaced draws, 1,000 unless
        set here. None evaluates everything exactly at every draw.
        """
        if count is not None:
            check_count("count", count, 2)
        return wrapped(self._sibling(replace(self._fit, most_draws=count)))

    def _simulation_params(self, rng: np.random.Generator) -> Array:
        return self._fit.extended_draws[rng.integers(len(self._fit.pooled))]

    # Export and plots

    def to_arviz(self, *, log_likelihood: bool = False, thin: int = 1) -> object:
        """The draws for ArviZ: an InferenceData in 0.23, a DataTree in 1.x.

        Parameters
        ----------
        log_likelihood : bool
            Add each row's log-likelihood at each draw, for ``arviz.loo``. That takes 8 bytes times
            rows times draws.
        thin : int
            Keep every `thin`-th draw.
        """
        check_count("thin", thin, 1, self._fit.chains.shape[1])
        draws = self._fit.extended_draws.reshape(*self._fit.chains.shape[:2], -1)
        return arviz.to_arviz(self._fit.problem, draws[:, ::thin], log_likelihood)

    def _chosen(self, names: str | Sequence[str] | None) -> dict[str, Array]:
        known = self.model.exog_names
        if names is None:
            ess = self._named("ess", self._fit.mixing.least_ess)
            worst = ["rho", *ess.drop("rho").nsmallest(_PANELS - 1).index]
            names = [name for name in known if name in worst]
        names = [names] if isinstance(names, str) else names
        for name in names:
            if name not in known:
                raise SpecificationError(
                    f"There is no parameter {name!r}.{suggestion(name, known)}"
                )
        return {name: self._fit.chains[:, :, known.index(name)] for name in names}

    def plot_trace(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draw each chain's path, and return the matplotlib figure.

        By default it shows rho and the 11 other parameters with the smallest effective sizes.
        """
        return plots.traces(self._chosen(names))

    def plot_posterior(
        self, names: str | Sequence[str] | None = None, *, alpha: float = 0.05
    ) -> Figure:
        """Draw histograms with the means and credible intervals, and return the figure.

        By default it shows the parameters of `plot_trace`.
        """
        critical_value(alpha, None)
        return plots.posteriors(self._chosen(names), alpha)
