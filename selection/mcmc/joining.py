"""What `stack` needs to combine posterior estimates: their draws, and each row's influence."""

from __future__ import annotations

from functools import partial
from typing import Protocol

import numpy as np
import pandas as pd

from selection.mcmc import derived
from twopart.base.data.sample import Sample
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.lineage import Lineage, Source
from twopart.base.types import Array, Covariates
from twopart.base.vcov.influence import Statistic, complex_step


class Drawn(Protocol):
    """A posterior's uncertainty."""

    params: Array
    draws: Array
    most: int | None
    seed: int


def lineage(
    out: Estimates, sample: Sample, posterior: Drawn, statistic: Statistic, covariates: Covariates
) -> Lineage:
    cov = out.cov_params().to_numpy()
    sampled = covariates == "sampled"
    direct = partial(_direct, statistic, posterior.params) if sampled else tuple
    assert out.draws is not None
    draws = partial(_numbered, posterior, statistic, None if sampled else out.draws.to_numpy())
    source = Source("posterior", cov, sample, None, direct, draws, posterior.draws, posterior.seed)
    return Lineage((source,))


def _numbered(posterior: Drawn, statistic: Statistic, values: Array | None) -> pd.DataFrame:
    if values is None:
        values = derived.statistic_draws(statistic, posterior.draws, posterior.most, None)
    return pd.DataFrame(values, derived.thinned(np.arange(len(posterior.draws)), len(values)))


def _direct(statistic: Statistic, params: Array) -> list[Array]:
    """Each row's influence on the results through the means, at the posterior mean."""
    values = np.column_stack([row.values for row in statistic.rows(params, False)])
    codes = derived.group_codes(statistic)
    mass = statistic.mass
    means = np.column_stack([statistic.sums(column) for column in values.T]) / mass[:, None]
    slopes = complex_step(lambda flat: statistic.results(flat.reshape(means.shape)), means.ravel())
    slopes = slopes.reshape(-1, *means.shape)
    centres = means * (mass / statistic.sums(np.ones(len(values))))[:, None]
    moves = (values - centres[codes]) * (statistic.weights / mass[codes])[:, None]
    out = np.empty((len(values), len(slopes)))
    for group in range(len(means)):
        out[codes == group] = moves[codes == group] @ slopes[:, group].T
    return [out]
