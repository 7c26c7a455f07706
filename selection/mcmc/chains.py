"""Running the chains of `fit_mcmc`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from joblib import effective_n_jobs

from selection.data.parameters import RHO
from selection.likelihood.prior import Priors, outcome_spread, resolve
from selection.likelihood.unconstrained import Target, first_guess
from selection.mcmc import gibbs, metropolis
from selection.mcmc.fit import Mixing, PosteriorFit, Sampler
from selection.mcmc.gibbs import PriceUpdate
from selection.mcmc.markets import check_markets
from selection.mcmc.metropolis import Chain
from selection.mcmc.random_effects import GroupedTransport
from selection.mcmc.transport import Map, Transport
from selection.ml.fit import check_exclusion, check_nodes, held_notes, independent_fit, noted
from selection.ml.normality import check_normality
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
from twopart.base.types import Array, Seed

_MOST_CHAINS = 1000
_MOST_ITERATIONS = 10_000_000  # of all the chains together
_REDRAWN = "Prices were redrawn without regard to the outcome, which shrinks their coefficient."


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
    transport: Map
    settings: Settings
    tick: Callable[[], object]

    def __call__(self, _: int, rng: np.random.Generator) -> Chain:
        settings = self.settings
        length = settings.draws, settings.burn, rng, self.tick
        if not settings.gibbs:
            return metropolis.run(self.transport, *length)
        return gibbs.run(self.transport, settings.price_update, *length)


def _check(problem: LikelihoodProblem, settings: Settings, priors: Priors) -> list[str]:
    """Refuse what cannot be sampled, and return notes on what can."""
    if problem.census.surveyed:
        raise SpecificationError(
            "fit_mcmc does not take survey=: a posterior cannot follow a design. Use fit(), whose "
            "errors are design-based, or give the model weights= and pass weights='average'."
        )
    if problem.census.repeated:
        raise SpecificationError(
            "fit_mcmc does not take freq_weights. Repeat the rows instead, as in "
            "data.loc[data.index.repeat(data['count'])].reset_index(drop=True)."
        )
    if problem.sample.weighted and problem.weighs_likelihood:
        raise SpecificationError(
            "fit_mcmc does not take sampling weights: a weighted likelihood is not the probability "
            "of any data, so its posterior would have the wrong spread. Use fit(), whose errors "
            "allow for weights. Or control for the variables of the survey's design and pass "
            "weights='average', which keeps the weights for averages over people."
        )
    if not (problem.sample.weighted or problem.weighs_likelihood):
        raise SpecificationError("weights='average' needs a model that was built with weights=.")
    if settings.gibbs and problem.layout.student:
        raise SpecificationError("sampler='gibbs' does not take errors='t'. Use sampler='auto'.")
    size = len(problem.names) + sum(map(len, problem.groupings))
    # The draws are held as the chains, stacked, and in the reported coordinates.
    room = int(memory_limit() / (3 * 8 * size * settings.chains))
    check_count("draws", settings.draws, 4, room)
    if not isinstance(priors, Priors):
        raise SpecificationError(f"priors= must be a Priors, not {type(priors).__name__}.")
    if settings.price_update == "prior" and problem.prices is None:
        raise SpecificationError(
            "price_update='prior' needs a model with prices=PriceMixture(...)."
        )
    if priors.group_sd != Priors.group_sd and not problem.groupings:
        raise SpecificationError("Priors(group_sd=...) needs a term such as (1 | market).")
    notes = held_notes(problem)
    try:
        independent_fit(problem)
    except SeparationError as error:
        if priors.scale == Priors().scale and not priors.marginals:
            raise SeparationError(f"{error} Or bound it with Priors(coefficients=...).") from None
        notes += noted(f"{error} As it is, the prior alone bounds it.", InferenceWarning)
    if settings.price_update == "prior":
        notes.append(_REDRAWN)
    return notes + check_exclusion(problem)


def _transport(problem: LikelihoodProblem, priors: Priors) -> Map:
    plain = problem.likelihood
    prior = resolve(priors, plain, problem.names, problem.basis)
    if not problem.groupings:
        return Transport(Target(plain, prior), problem.fixed_rho)
    units = {"selection": 1.0, "outcome": outcome_spread(plain)}
    scales = [priors.group_sd * units[grouping.equation] for grouping in problem.groupings]
    return GroupedTransport(problem.grouped, prior, scales, first_guess(plain), problem.fixed_rho)


def _extended(problem: LikelihoodProblem, draws: Array) -> Array:
    """The samplers' draws as reported, followed by any random effects."""
    grouped = problem.grouped
    core = draws[..., grouped.core] @ problem.basis.T
    if problem.fixed_rho is not None:
        core[..., RHO] = problem.fixed_rho
    deviations = draws[..., grouped.likelihood.layout.size :]
    return np.concatenate([core, deviations, *(draws[..., e] for e in grouped.effects)], axis=-1)


def holding(fit: PosteriorFit, rho: float) -> PosteriorFit:
    """The posterior with rho held fixed, from as many draws and under the same priors."""
    update: PriceUpdate = "prior" if _REDRAWN in fit.notes else "posterior"
    settings = Settings(fit.chains.shape[1], fit.burn, len(fit.chains), fit.sampler, update)
    problem = fit.problem.estimated(rho, fit.problem.weighs_likelihood)
    held = sample(problem, settings, fit.priors, fit.seed, None, None)
    return replace(held, most_draws=fit.most_draws)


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
    transport = _transport(problem, priors)
    serial = effective_n_jobs(n_jobs) == 1
    total = settings.chains * (settings.draws + settings.burn)
    # In this process the bar counts iterations; with workers, finished chains.
    with progress_bar(total, "MCMC", progress if serial else False) as bar:
        chains = replicate(
            _Task(transport, settings, bar.update if serial else _silent),
            range(settings.chains),
            seed=rng,
            n_jobs=n_jobs,
            progress=False if serial else progress,
            label="MCMC chains",
        )
    extended = _extended(problem, np.array([chain.draws for chain in chains]))
    size = len(problem.names)
    draws = np.ascontiguousarray(extended[..., :size])
    mean = extended.mean(axis=(0, 1))
    held = np.zeros(size, bool)
    if problem.fixed_rho is not None:
        held[problem.position("rho")] = True
        mean[problem.position("rho")] = problem.fixed_rho
    notes += check_nodes(problem, mean) + check_markets(problem, mean)
    mixing = Mixing.of(draws, held)
    fit = PosteriorFit(
        problem=problem,
        optimum=Optimum(mean[:size], np.nan, mixing.converged, settings.draws, held),
        extended=mean,
        effects=extended[..., size:].copy() if problem.groupings else None,
        notes=tuple(notes),
        chains=draws,
        mixing=mixing,
        priors=priors,
        sampler="gibbs" if settings.gibbs else "auto",
        burn=settings.burn,
        acceptance=[chain.acceptance for chain in chains],
        seed=int(rng.integers(2**63)),
    )
    return replace(fit, notes=(*fit.notes, *check_normality(fit)))
