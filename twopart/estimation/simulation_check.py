"""Whether outcomes drawn from a fitted model resemble those that it was fitted on.

A quasi-likelihood fits the mean whatever the distribution, so a sound fit can still give draws
that are nothing like the data.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from twopart.base.exceptions import DataError, SpecificationWarning, collected_warnings, warn
from twopart.base.problem import Problem
from twopart.base.types import Array

_QUARTILES = {"median": 0.5, "lower quartile": 0.25, "upper quartile": 0.75}
_FACTOR = 2.0  # by which a quartile of the positive amounts may be missed
_ZEROS = 0.1  # by which the share of zeros may be missed
_Z = 4.0  # standard errors: a smaller miss may be chance
_NEGLIGIBLE = 1e-3  # of the mean amount
_MANY = 0.1  # a share of negligible amounts that needs no sample to be doubted


def warn_of_unlike_draws(
    problem: Problem, drawn: Array, redraw: Callable[[np.random.Generator], Array], remedy: str
) -> None:
    """Warn if draws for the estimation sample miss its share of zeros or its quartiles.

    `redraw` draws an outcome for each row of that sample. It gets a generator of its own, so the
    user's draws are not affected. Results without their rows have only those, `drawn`, to judge.
    """
    if problem.has_rows:
        try:
            with collected_warnings():
                sample_draw = np.asarray(redraw(np.random.default_rng(0)))
        except DataError:  # some row of the sample has no prediction
            miss = _negligible_amounts(np.asarray(drawn))
        else:
            known = ~np.isnan(sample_draw)
            miss = _miss(problem.endog[known], sample_draw[known], problem.weights[known])
    else:
        miss = _negligible_amounts(np.asarray(drawn))
    if miss:
        warn(
            f"The simulated values of {problem.outcome!r} are not distributed like real ones: "
            f"{miss}. Quantiles and tail probabilities from these draws are unreliable. {remedy}",
            SpecificationWarning,
        )


def _effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights @ weights))


def _quantile(values: Array, weights: Array, share: float) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(weights[order].cumsum(), share * weights.sum())]])


def _miss(observed: Array, drawn: Array, weights: Array) -> str | None:
    """The first way in which `drawn` differs from `observed` by much, and beyond chance."""
    real, simulated = (np.average(y == 0, weights=weights) for y in (observed, drawn))
    variance = (real * (1 - real) + simulated * (1 - simulated)) / _effective_size(weights)
    if abs(real - simulated) > max(_ZEROS, _Z * np.sqrt(variance)):
        return f"{simulated:.0%} of the model's draws are zero, against {real:.0%} of the sample"
    if not drawn.any():
        return None
    data, draws = ((y[y > 0], weights[y > 0]) for y in (observed, drawn))
    inverse_size = 1 / _effective_size(data[1]) + 1 / _effective_size(draws[1])
    for name, share in _QUARTILES.items():
        real, simulated = _quantile(*data, share), _quantile(*draws, share)
        below = np.average(data[0] < simulated, weights=data[1])
        significant = abs(below - share) > _Z * np.sqrt(share * (1 - share) * inverse_size)
        if significant and not 1 / _FACTOR < simulated / real < _FACTOR:
            return (
                f"the {name} of the positive amounts is {simulated:,.4g} in the model's draws, "
                f"against {real:,.4g} in the sample"
            )
    return None


def _negligible_amounts(drawn: Array) -> str | None:
    amounts = drawn[drawn > 0]
    if len(amounts) < 100 or (share := np.mean(amounts < _NEGLIGIBLE * amounts.mean())) < _MANY:
        return None
    return f"{share:.0%} of the positive amounts are below a thousandth of their mean"
