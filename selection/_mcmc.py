"""Running the chains of `fit_mcmc`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import effective_n_jobs

from selection import _estimation, _gibbs, _metropolis
from selection._metropolis import Chain
from selection._transport import Transport
from selection._working import Target
from selection.posterior import PosteriorResults
from selection.priors import Priors
from twopart.base.exceptions import (
    InferenceWarning,
    SeparationError,
    SpecificationError,
    check_choice,
    check_count,
)
from twopart.base.memory import memory_limit
from twopart.base.replication import Seed, progress_bar, replicate

_MOST_CHAINS = 1000
_MOST_ITERATIONS = 10_000_000  # of all the chains together


@dataclass(frozen=True)
class Settings:
    draws: int
    burn: int
    chains: int
    sampler: str
    price_update: str

    def __post_init__(self) -> None:
        check_count("chains", self.chains, 1, _MOST_CHAINS)
        check_count("draws", self.draws, 4, _MOST_ITERATIONS // self.chains)
        check_count("burn", self.burn, 0, _MOST_ITERATIONS // self.chains)
        check_choice("sampler", self.sampler, ("auto", "gibbs"))
        check_choice("price_update", self.price_update, ("posterior", "prior"))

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
        settings, target = self.settings, self.target
        length = settings.draws, settings.burn, rng, self.tick
        if not settings.gibbs:
            return _metropolis.run(target, self.transport, *length)
        assert target.prior is not None
        return _gibbs.run(
            target.likelihood, target.prior, self.transport, settings.price_update, *length
        )


def _check(model: Any, settings: Settings, priors: Priors) -> list[str]:
    """Refuse what cannot be sampled, and return notes on what can."""
    if model._sample.weighted:
        raise SpecificationError(
            "fit_mcmc does not take sampling weights: a weighted likelihood is not the probability "
            "of any data, so its posterior would have the wrong spread. Use fit(), whose errors "
            "allow for weights, or drop them and control for the variables of the survey's design."
        )
    # The draws are held as the chains, stacked, and in the reported coordinates.
    room = int(memory_limit() / (3 * 8 * model.nparams * settings.chains))
    check_count("draws", settings.draws, 4, room)
    if not isinstance(priors, Priors):
        raise SpecificationError(f"priors= must be a Priors, not {type(priors).__name__}.")
    if settings.price_update == "prior" and model.prices is None:
        raise SpecificationError(
            "price_update='prior' needs a model with prices=PriceMixture(...)."
        )
    notes = []
    try:
        _estimation.independent_fit(model)
    except SeparationError as error:
        if priors.scale == Priors().scale and not priors.coefficients:
            raise SeparationError(f"{error} Or bound it with Priors(coefficients=...).") from None
        notes += _estimation.noted(
            f"{error} As it is, the prior alone bounds it.", InferenceWarning
        )
    if settings.price_update == "prior":
        notes.append(
            "Prices were redrawn without regard to the outcome, which shrinks their coefficient."
        )
    return notes + _estimation.check_exclusion(model)


def fit(
    model: Any,
    settings: Settings,
    priors: Priors,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Any:
    notes, rng = _check(model, settings, priors), np.random.default_rng(seed)
    target = Target(
        model._likelihood, priors._resolve(model._likelihood, model.exog_names, model._basis)
    )
    transport, serial = Transport(target), effective_n_jobs(n_jobs) == 1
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
    draws = np.array([chain.draws for chain in chains]) @ model._basis.T
    notes += _estimation.check_nodes(model, draws.mean(axis=(0, 1)))
    return PosteriorResults(
        model,
        draws,
        priors=priors,
        sampler="gibbs" if settings.gibbs else "auto",
        burn=settings.burn,
        acceptance=pd.DataFrame([chain.acceptance for chain in chains]).rename_axis("chain"),
        seed=int(rng.integers(2**63)),
        notes=notes,
    )._announced(disp=False)
