"""The result of MCMC: the chains, their convergence diagnostics, and inference from the draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from selection.likelihood.prior import Priors
from selection.mcmc import convergence, derived, joining
from selection.ml.fit import held_notes
from selection.ml.problem import LikelihoodProblem
from selection.predict.surfaces import NodeSurface, means
from twopart.base.effects.prediction import Placement
from twopart.base.effects.surface import Surface
from twopart.base.fit import Fit
from twopart.base.inference.estimates import Estimates, from_draws
from twopart.base.inference.tracing import described
from twopart.base.inference.uncertainty import Covariance, Uncertainty, standard_errors_note
from twopart.base.types import Array, Covariates
from twopart.base.vcov.influence import Statistic

Sampler = Literal["auto", "gibbs"]
MOST_RHAT = 1.01  # the limits that Vehtari and others (2021) recommend
LEAST_ESS = 400


@dataclass(frozen=True, eq=False)
class Mixing:
    """Each parameter's diagnostics."""

    rhat: Array
    ess_bulk: Array
    ess_tail: Array
    mcse: Array

    @classmethod
    def of(cls, chains: Array, held: Array) -> Mixing:
        """A parameter that is `held` fixed gets the diagnostics of a perfect chain."""
        measures = (convergence.rhat, convergence.ess_bulk, convergence.ess_tail, convergence.mcse)
        columns = chains.transpose(2, 0, 1)
        table = np.array([[measure(column) for measure in measures] for column in columns])
        table[held] = [1.0, columns[0].size, columns[0].size, 0.0]
        return cls(*table.T.copy())

    @property
    def least_ess(self) -> Array:
        return np.minimum(self.ess_bulk, self.ess_tail)

    @property
    def converged(self) -> bool:
        return bool((self.rhat < MOST_RHAT).all() and (self.least_ess >= LEAST_ESS).all())


def _note(draws: Array) -> str:
    return f"Posterior means, deviations and credible intervals from {len(draws):,} draws."


class Posterior(Uncertainty):
    """Inference from posterior `draws`, (draws, parameters).

    `most` and `seed` are `most_draws` and `seed` of `PosteriorFit`.
    """

    def __init__(self, draws: Array, most: int | None, seed: int) -> None:
        super().__init__(draws.mean(axis=0))
        self.draws = draws
        self.most = most
        self.seed = seed

    def covariance(self, size: int) -> Covariance:
        return Covariance(
            np.cov(self.draws[:, :size], rowvar=False),
            "This is a posterior: means, standard deviations and equal-tailed credible intervals, "
            "with rank-normalised R-hat and effective sample sizes.",
        )

    def estimate(self, statistic: Statistic, covariates: Covariates) -> Estimates:
        rng = np.random.default_rng(self.seed) if covariates == "sampled" else None
        draws = derived.statistic_draws(statistic, self.draws, self.most, rng)
        notes = [*statistic.notes, standard_errors_note(_note(draws), covariates)]
        return from_draws(draws, statistic.labels, title=statistic.heading, notes=notes)


@dataclass(frozen=True, eq=False, kw_only=True)
class PosteriorFit(Fit[LikelihoodProblem]):
    """The estimates are posterior means.

    Attributes
    ----------
    chains
        The draws, as (chains, draws, parameters).
    effects
        The draws of any random effects, in the same form.
    acceptance
        Each chain's share of accepted moves, by kind.
    seed
        Fixes the noise by which a population's means differ from the sample's.
    most_draws
        How many draws a derived quantity evaluates exactly; None for all.
    """

    chains: Array
    mixing: Mixing
    priors: Priors
    sampler: Sampler
    burn: int
    acceptance: list[dict[str, float]]
    seed: int
    most_draws: int | None = 1000
    effects: Array | None = None

    @property
    def cov_type(self) -> str:
        return "posterior"

    @property
    def pooled(self) -> Array:
        """The draws of all the chains, one after another."""
        return self.chains.reshape(-1, len(self.params))

    @cached_property
    def extended_draws(self) -> Array:
        """`pooled`, followed by any random effects."""
        if self.effects is None:
            return self.pooled
        return np.hstack([self.pooled, self.effects.reshape(len(self.pooled), -1)])

    @cached_property
    def figures(self) -> Mapping[str, float]:
        return self.kept.figures or self.problem.figures(self.extended)

    def caveats(self) -> list[str]:
        notes = [*super().caveats(), *held_notes(self.problem)]
        if self.effects is not None:
            notes.append("Each group of the sample keeps its own random effect.")
        return notes

    @cached_property
    def uncertainty(self) -> Posterior:
        return Posterior(self.extended_draws, self.most_draws, self.seed)

    def traced(self, out: Estimates, statistic: Statistic, covariates: Covariates) -> Estimates:
        if self.problem.has_rows:
            out.lineage = joining.lineage(
                out, self.problem.sample, self.uncertainty, statistic, covariates
            )
        return described(out, self.problem, statistic)

    def predicted(self, surface: Surface, where: Placement, average: bool) -> Estimates:
        assert isinstance(surface, NodeSurface)
        title = f"Prediction of {surface.label}"
        if average:
            where.require_complete()
            weights = np.ones(len(surface))
            return self.estimate(means([surface], ["mean"], weights, None, title, []), "fixed")
        draws = derived.thinned(self.extended_draws, self.most_draws)
        return derived.PosteriorPrediction(surface, draws, where, title=title, notes=[_note(draws)])
