"""Recording the fit and the rows behind estimates, so that `stack` can join them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np

from twopart.base.data.sample import Sample
from twopart.base.inference.estimates import Estimates
from twopart.base.inference.lineage import Lineage, Source, alignment
from twopart.base.inference.uncertainty import Covariance, Replicated, Uncertainty, Variation
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.linalg import gram, pseudo_inverse
from twopart.base.report.names import Place
from twopart.base.types import Array, Covariates
from twopart.base.vcov.bootstrap import Replicates
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.base.vcov.options import CovSpec


class Counted(Protocol):
    @property
    def nobs(self) -> int: ...


class ProblemLike(Protocol):
    """What tracing reads of a `Problem`."""

    @property
    def outcome(self) -> str: ...
    @property
    def has_rows(self) -> bool: ...
    @property
    def sample(self) -> Sample: ...
    @property
    def census(self) -> Counted: ...


class Solved(Protocol):
    """What tracing reads of a `Fit`."""

    @property
    def problem(self) -> ProblemLike: ...
    @property
    def spec(self) -> CovSpec | None: ...
    @property
    def covariance(self) -> Covariance: ...
    @property
    def uncertainty(self) -> Uncertainty: ...
    def variation(self, statistic: Statistic, covariates: Covariates = ...) -> Variation: ...


def parameters(names: Sequence[str]) -> Statistic:
    """The leading parameters themselves, as a statistic of one row that is taken as fixed."""

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        for j in range(len(names)):
            gradient = RowMatrix(len(params), [Block(slice(j, j + 1), np.ones(1))])
            yield RowValues(params[j : j + 1], gradient)

    return Statistic(names, rows, np.ones(1), guarded=False)


def described(
    out: Estimates, problem: ProblemLike, statistic: Statistic | None = None
) -> Estimates:
    """`out` with its outcome, its number of rows and what each of its rows is of."""
    nobs = out.nobs = problem.census.nobs
    names = out.params.index if statistic is None else statistic.names
    places = [Place(str(name), nobs=nobs, outcome=problem.outcome) for name in names]
    if statistic is not None and (groups := statistic.groups) is not None:
        whole = problem.has_rows and len(groups.codes) == len(problem.sample)
        repeats = problem.sample.frequencies if whole else None
        counts = np.bincount(groups.codes, repeats, len(groups)).astype(int).tolist()
        places = [
            replace(place, by=groups.name, group=label, nobs=count if whole else None)
            for label, count in zip(groups.labels, counts, strict=True)
            for place in places
        ]
    out.places = places
    return out


def traced(out: Estimates, fit: Solved, statistic: Statistic, covariates: Covariates) -> Estimates:
    """The estimates `out` of a statistic, with a `Lineage` that recomputes their influences."""
    if fit.spec is not None and fit.problem.has_rows:
        deviations = partial(_deviations, fit, statistic, covariates)
        cov = out.cov_params().to_numpy()
        out.lineage = Lineage((Source("linear", cov, fit.problem.sample, fit.spec, deviations),))
    return described(out, fit.problem, statistic)


def traced_join(out: Estimates, fit: Solved, parts: Sequence[Variation]) -> Estimates:
    """The same for variations that were joined under the covariance of `fit`."""
    if fit.spec is not None:
        deviations = partial(_of_parts, fit, parts)
        cov = out.cov_params().to_numpy()
        out.lineage = Lineage((Source("linear", cov, fit.problem.sample, fit.spec, deviations),))
    return described(out, fit.problem)


def traced_bootstrap(
    out: Estimates, problem: ProblemLike, spec: CovSpec, replicates: Replicates, original: object
) -> Estimates:
    """The same for the bootstrap of what a user's statistic returned, the `original`."""
    assert out.draws is not None
    draws = out.draws.set_axis(np.flatnonzero(np.isfinite(replicates.values).all(axis=1)))
    cov = out.cov_params().to_numpy()
    out.lineage = Lineage((Source("bootstrap", cov, problem.sample, spec, draws=draws.copy),))
    described(out, problem)
    if isinstance(original, Estimates):
        out.places = original.places
    return out


def _of_parts(fit: Solved, parts: Sequence[Variation]) -> list[Array]:
    joined = [np.hstack(d) for d in zip(*(part.deviations for part in parts), strict=True)]
    uncertainty = getattr(fit.uncertainty, "inner", fit.uncertainty)
    if not isinstance(uncertainty, Replicated):
        return joined
    resamples = uncertainty.resamples
    if resamples.partition.replicates is not None:
        return [resamples.deviations(joined[0])]
    changes = np.where(np.isfinite(joined[0]).any(axis=0), joined[0], 0.0)
    usable = np.isfinite(changes).all(axis=1)
    deviations = np.zeros_like(changes)
    deviations[usable] = resamples.deviations(changes[usable])
    return [deviations]


def _deviations(fit: Solved, statistic: Statistic, covariates: Covariates) -> list[Array]:
    deviations = _of_parts(fit, [fit.variation(statistic, covariates)])
    if fit.spec is None or fit.spec.cov_type not in ("nonrobust", "opg"):
        return deviations
    # The part that runs through the parameters gets the covariance that the model assumes, so
    # that the estimates of one fit have the same joint covariance as if asked for together.
    assumed = fit.covariance.matrix
    (parameter_deviations,) = fit.variation(parameters([""] * len(assumed)), "fixed").deviations
    sandwich = gram(parameter_deviations)
    slopes = pseudo_inverse(sandwich) @ gram(parameter_deviations, z=deviations[0])
    return [
        deviations[0]
        + parameter_deviations @ ((alignment(sandwich, assumed) - np.eye(len(assumed))) @ slopes)
    ]
