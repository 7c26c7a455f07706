"""Whether a fit of part two can be trusted, judged on arrays.

Least squares on an exponential mean weights each row by that mean, so a few large amounts can rule
it. Poisson's quasi-likelihood estimates the same mean, and is the yardstick. No measure here
depends on the units of y, the coding of x or the covariance that the user asked for.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from twopart.base.data.sample import Sample
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.threads import by_row
from twopart.base.types import Array
from twopart.families.glm import LeastSquares, Poisson

# docs/validation.md has the fits on either side of these limits.
MEAN_LIMIT = 0.1  # how far least squares may miss the mean of the positive amounts, as a share
ERROR_LIMIT = 3.0  # how many times Poisson's its standard errors may be
_CLOSE_CALL = 1.75  # beyond this ratio, Poisson is fitted to all the rows and not to a part
PREDICTION_LIMIT = 1.25  # the factor by which any family may miss the mean outcome


@dataclass(frozen=True)
class Verdict:
    """What `fit` must tell the user of the family. `replaced` says that Poisson took over."""

    problem: str = ""
    replaced: bool = False

    @property
    def notes(self) -> list[str]:
        if not self.problem:
            return []
        if self.replaced:
            return [
                f"Part two uses family='poisson', because least squares is ruled by a few large "
                f"amounts: {self.problem}. Both estimate the same mean. To choose for yourself, "
                "give family='poisson', 'gamma' or 'nls'."
            ]
        return [
            f"family='nls' is ruled by a few large amounts: {self.problem}. Use family='poisson' "
            "or 'gamma', which estimate the same mean."
        ]


Sums = dict[str, Array]
Evidence = Callable[[Array, Matrix, Array, Array | float], Sums]


class Whole(NamedTuple):
    """The positive rows of all the partitions: sums over them, and Poisson's coefficients."""

    total: Callable[[Evidence], Sums]
    poisson: Callable[[], Array]


def evidence(
    params: Array, pilot: Array, y: Array, x: Matrix, weights: Array, repeats: Array | float
) -> Sums:
    """The sums that judge least squares at `params` beside a Poisson fit at `pilot`."""
    sums = {}
    with np.errstate(over="ignore", invalid="ignore"):
        indexes = {"nls": x.index(params), "poisson": x.index(pilot)}
        for name, family in (("nls", LeastSquares()), ("poisson", Poisson())):
            slope, curvature = by_row(family.index_terms, y, indexes[name])[1:]
            sums[f"{name} bread"] = x.gram(-weights * curvature)
            sums[f"{name} meat"] = x.gram((weights * slope) ** 2 / repeats)
        sums["means"] = np.array([weights.sum(), weights @ y, weights @ np.exp(indexes["nls"])])
        sums["squares"] = np.array([weights @ slope**2, weights @ y**2])
    return sums


def _poisson(y: Array, x: Matrix, weights: Array) -> Array:
    return Poisson().maximize(y, x, weights, None, 25).params


def _rough_poisson(y: Array, x: Matrix, weights: Array) -> Array | None:
    """Poisson's coefficients from a part of the rows, if they are many."""
    poisson = Poisson()
    rough = poisson.likelihood(y, x, weights).pilot(poisson.starting_values)
    return None if rough is None else rough[0]


def mean_ratio(y: Array, x: Matrix, weights: Array, params: Array) -> float:
    """The mean fitted amount over the mean amount."""
    with np.errstate(over="ignore"):
        return float(weights @ np.exp(x.index(params)) / (weights @ y))


def error_ratio(y: Array, x: Matrix, weights: Array, params: Array) -> float:
    """The robust standard errors of least squares at `params`, over those of a Poisson fit.

    Each is the root of the mean variance of the rows' log means, weighted by Poisson's means.
    """
    return _error_ratio(evidence(params, _poisson(y, x, weights), y, x, weights, 1.0))


def _error_ratio(sums: Sums) -> float:
    if sums["squares"][0] < 1e-10 * sums["squares"][1]:
        return 1.0  # an exact fit, whose standard errors are rounding

    def variance(name: str) -> float:
        inverse = pseudo_inverse(sums[f"{name} bread"])
        return np.sum(inverse @ sums[f"{name} meat"] @ inverse * sums["poisson bread"])

    return float(np.sqrt(variance("nls") / variance("poisson")))


def least_squares_problem(
    y: Array,
    x: Matrix,
    weights: Array,
    params: Array,
    converged: bool,
    repeats: Array | float = 1.0,
    whole: Whole | None = None,
) -> str:
    """What is wrong with least squares on the positive amounts `y`, or "" if it is sound.

    If these rows only stand for those of some partitions, `whole` has those.
    """
    if not converged:
        return "it does not converge"

    def withheld_by_share(yardstick: Array) -> Sums:
        task = partial(evidence, params, yardstick)
        return task(y, x, weights, repeats) if whole is None else whole.total(task)

    rough = _rough_poisson(y, x, weights)
    sums = withheld_by_share(_poisson(y, x, weights) if rough is None else rough)
    mass, observed, fitted = sums["means"]
    # Without a constant no family need match the mean, and Poisson would be no remedy.
    if not abs(fitted / observed - 1) <= MEAN_LIMIT:
        poisson = _poisson(y, x, weights)
        if abs(mean_ratio(y, x, weights, poisson) - 1) <= MEAN_LIMIT / 2:
            return (
                f"its mean positive amount is {fitted / mass:.4g} for an observed "
                f"{observed / mass:.4g}"
            )
    ratio = _error_ratio(sums)
    if ratio > _CLOSE_CALL and (rough is not None or whole is not None):
        ratio = _error_ratio(
            withheld_by_share(_poisson(y, x, weights) if whole is None else whole.poisson())
        )
    return f"its errors are {ratio:.1f} times Poisson's" if ratio > ERROR_LIMIT else ""


def mean_sums(y: Array, predicted: Array, sample: Sample) -> Array:
    """Weighted sums of 1, y and the prediction; and of 1, y and y² under the squared weights."""
    weights = sample.weights
    squared = weights**2 if sample.frequencies is None else weights**2 / sample.frequencies
    plain = [weights.sum(), weights @ y, weights @ predicted]
    return np.array([*plain, squared.sum(), squared @ y, squared @ y**2])


def missed_mean_notes(sums: Array, model: str, remedy: str) -> list[str]:
    """Say so if the mean prediction is far from the mean outcome, and beyond its sampling error."""
    observed, mean = sums[1:3] / sums[0]
    if observed / PREDICTION_LIMIT <= mean <= observed * PREDICTION_LIMIT:
        return []
    variance = sums[3:] @ [observed**2, -2 * observed, 1] / sums[0] ** 2
    if abs(mean - observed) <= 2 * np.sqrt(max(variance, 0)):
        return []
    return [
        f"With {model} the mean prediction is {mean:.4g} for an observed mean of "
        f"{observed:.4g}, so predictions and effects in levels are not reliable. {remedy}."
    ]


def mean_notes(y: Array, predicted: Array, sample: Sample, model: str, remedy: str) -> list[str]:
    """`missed_mean_notes` of rows in memory."""
    return missed_mean_notes(mean_sums(y, predicted, sample), model, remedy)


def family_remedy(family: str) -> str:
    """What to try when a family of part two misses the mean outcome."""
    remedy = "Look for extreme values of the regressors, and log or trim them"
    if family == "lognormal":
        return f"{remedy}; or use retransform='heteroskedastic' or family='poisson'"
    return remedy if family == "poisson" else f"{remedy}; or use family='poisson'"
