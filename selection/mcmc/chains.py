"""Running the chains of `fit_mcmc`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from joblib import effective_n_jobs

from selection.likelihood.prior import Priors, resolve
from selection.likelihood.target import Target
from selection.mcmc import gibbs, metropolis
from selection.mcmc.fit import Mixing, PosteriorFit, Sampler
from selection.mcmc.gibbs import PriceUpdate
from selection.mcmc.metropolis import Chain
from selection.mcmc.transport import Transport
from selection.ml.fit import check_exclusion, check_nodes, independent_fit, noted
from selection.ml.problem import LikelihoodProblem
from twopart.base.exceptions import (
    InferenceWarning,
    SeparationError,
    SpecificationError,
    check_choice,
    check_count,
)
from twopart.base.numerics.memory import memory_limit
from twopart.base.numerics.optimize import Optimum
from twopart.base.numerics.parallel import progress_bar, replicate
from twopart.base.types import Seed

_MOST_CHAINS = 1000
_MOST_ITERATIONS = 10_000_000  # of all the chains together


@dataclass(frozen=True)
class Settings:
    draws: int
    burn: int
    chains: int
    sampler: Sampler
    price_update: PriceUpdate

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 1, _MOST_CHAINS)
        check_count("draws", self.draws, 4, _MOST_ITERATIONS // self.chains)
        check_count("burn", self.burn, 0, _MOST_ITERATIONS // self.chains)
        check_choice("sampler", self.sampler, Sampler)
        check_choice("price_update", self.price_update, PriceUpdate)

    @property
    def gibbs(self) -> bool:
        """Prices redrawn without regard to the outcome have no posterior for "auto" to target."""
        return self.sampler == "gibbs" or self.price_update == "prior"


def _silent() -> None:
    """A worker has no progress bar to advance."""


@dataclass(frozen=True)
class _Task:
    target: Target
    transport: Transport
    settings: Settings
    tick: Callable[[], object]

    def __call__(self, _: int, rng: np.random.Generator) -> Chain:
        settings = self.settings
        target = self.target
        length = settings.draws, settings.burn, rng, self.tick
        if not settings.gibbs:
            return metropolis.run(target, self.transport, *length)
        assert target.prior is not None
        return gibbs.run(
            target.likelihood, target.prior, self.transport, settings.price_update, *length
        )


def _check(problem: LikelihoodProblem, settings: Settings, priors: Priors) -> list[str]:
    """Refuse what cannot be sampled, and return notes on what can."""
    if problem.census.surveyed:
        raise SpecificationError(
            "fit_mcmc does not take survey=: a posterior cannot follow a design. Use fit(), whose "
            "errors are design-based."
        )
    if problem.census.repeated:
        raise SpecificationError(
            "fit_mcmc does not take freq_weights. Repeat the rows instead, as in "
            "data.loc[data.index.repeat(data['count'])].reset_index(drop=True)."
        )
    if problem.sample.weighted:
        raise SpecificationError(
            "fit_mcmc does not take sampling weights: a weighted likelihood is not the probability "
            "of any data, so its posterior would have the wrong spread. Use fit(), whose errors "
            "allow for weights, or drop them and control for the variables of the survey's design."
        )
    # The draws are held as the chains, stacked, and in the reported coordinates.
    room = int(memory_limit() / (3 * 8 * len(problem.names) * settings.chains))
    check_count("draws", settings.draws, 4, room)
    if not isinstance(priors, Priors):
        raise SpecificationError(f"priors= must be a Priors, not {type(priors).__name__}.")
    if settings.price_update == "prior" and problem.prices is None:
        raise SpecificationError(
            "price_update='prior' needs a model with prices=PriceMixture(...)."
        )
    notes = []
    try:
        independent_fit(problem)
    except SeparationError as error:
        if priors.scale == Priors().scale and not priors.coefficients:
            raise SeparationError(f"{error} Or bound it with Priors(coefficients=...).") from None
        notes += noted(f"{error} As it is, the prior alone bounds it.", InferenceWarning)
    if settings.price_update == "prior":
        notes.append(
            "Prices were redrawn without regard to the outcome, which shrinks their coefficient."
        )
    return notes + check_exclusion(problem)


def sample(
    problem: LikelihoodProblem,
    settings: Settings,
    priors: Priors,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> PosteriorFit:
    notes = _check(problem, settings, priors)
    rng = np.random.default_rng(seed)
    target = Target(
        problem.likelihood, resolve(priors, problem.likelihood, problem.names, problem.basis)
    )
    transport = Transport(target)
    serial = effective_n_jobs(n_jobs) == 1
    total = settings.chains * (settings.draws + settings.burn)
    # In this process the bar counts iterations; with workers, finished chains.
    with progress_bar(total, "MCMC", progress if serial else False) as bar:
        chains = replicate(
            _Task(target, transport, settings, bar.update if serial else _silent),
            range(settings.chains),
            seed=rng,
            n_jobs=n_jobs,
            progress=False if serial else progress,
            label="MCMC chains",
        )
    draws = np.array([chain.draws for chain in chains]) @ problem.basis.T
    mean = draws.mean(axis=(0, 1))
    notes += check_nodes(problem, mean)
    mixing = Mixing.of(draws)
    return PosteriorFit(
        problem=problem,
        optimum=Optimum(mean, np.nan, mixing.converged, settings.draws, np.zeros(len(mean), bool)),
        extended=mean,
        notes=tuple(notes),
        chains=draws,
        mixing=mixing,
        priors=priors,
        sampler="gibbs" if settings.gibbs else "auto",
        burn=settings.burn,
        acceptance=[chain.acceptance for chain in chains],
        seed=int(rng.integers(2**63)),
    )
