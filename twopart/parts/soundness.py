"""Whether a fit of part two can be trusted, judged on arrays.

Least squares on an exponential mean weights each row by that mean, so a few large amounts can rule
it. Poisson's quasi-likelihood estimates the same mean, and is the yardstick. No measure here
depends on the units of y, the coding of x or the covariance that the user asked for.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from twopart.base.data.sample import Sample
from twopart.base.numerics.linalg import pseudo_inverse
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.threads import by_row
from twopart.base.types import Array
from twopart.parts.families import FAMILIES, Family
from twopart.parts.fitting import first_guess, fit_positive, scaled_likelihood

# docs/validation.md has the fits on either side of these limits.
MEAN_LIMIT = 0.1  # how far least squares may miss the mean of the positive amounts, as a share
ERROR_LIMIT = 3.0  # how many times Poisson's its errors may be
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


def _sandwich(
    family: Family, y: Array, x: Matrix, weights: Array, params: Array, repeats: Array | float
) -> tuple[Array, Array]:
    """The robust covariance of the coefficients, and minus the Hessian."""
    slope, curvature = by_row(family.pieces, y, x.index(params))[1:]
    bread = x.gram(-weights * curvature)
    inverse = pseudo_inverse(bread)
    return inverse @ x.gram((weights * slope) ** 2 / repeats) @ inverse, bread


def mean_ratio(y: Array, x: Matrix, weights: Array, params: Array) -> float:
    """The mean fitted amount over the mean amount."""
    with np.errstate(over="ignore"):
        return float(weights @ np.exp(x.index(params)) / (weights @ y))


def error_ratio(
    y: Array, x: Matrix, weights: Array, params: Array, repeats: Array | float = 1.0
) -> float:
    """The robust errors of least squares at `params`, over those of a Poisson fit.

    Each is the root of the mean variance of the rows' log means, weighted by Poisson's means.
    """
    poisson = FAMILIES["poisson"]
    rough = scaled_likelihood(poisson, y, x, weights).pilot(partial(first_guess, poisson))
    pilot = fit_positive(poisson, y, x, weights, None, 25).params if rough is None else rough[0]
    if weights @ (y - np.exp(x.index(pilot))) ** 2 < 1e-10 * (weights @ y**2):
        return 1.0  # an exact fit, whose errors are rounding
    yardstick, metric = _sandwich(poisson, y, x, weights, pilot, repeats)
    own = _sandwich(FAMILIES["nls"], y, x, weights, params, repeats)[0]
    return float(np.sqrt(np.sum(own * metric) / np.sum(yardstick * metric)))


def least_squares_problem(
    y: Array,
    x: Matrix,
    weights: Array,
    params: Array,
    converged: bool,
    repeats: Array | float = 1.0,
) -> str:
    """What is wrong with least squares on the positive amounts `y`, or "" if it is sound."""
    if not converged:
        return "it does not converge"
    ratio = mean_ratio(y, x, weights, params)
    # Without a constant no family need match the mean, and Poisson would be no remedy.
    if not abs(ratio - 1) <= MEAN_LIMIT:
        poisson = fit_positive(FAMILIES["poisson"], y, x, weights, None, 25).params
        if abs(mean_ratio(y, x, weights, poisson) - 1) <= MEAN_LIMIT / 2:
            mean = np.average(y, weights=weights)
            return f"its mean positive amount is {ratio * mean:.4g} for an observed {mean:.4g}"
    ratio = error_ratio(y, x, weights, params, repeats)
    return f"its errors are {ratio:.1f} times Poisson's" if ratio > ERROR_LIMIT else ""


def mean_notes(y: Array, predicted: Array, sample: Sample, model: str, remedy: str) -> list[str]:
    """Say so if the mean prediction is far from the mean outcome, and beyond its sampling error."""
    frequencies = sample.frequencies
    shares = sample.weights / sample.weights.sum()
    observed = shares @ y
    mean = shares @ predicted
    if observed / PREDICTION_LIMIT <= mean <= observed * PREDICTION_LIMIT:
        return []
    spread = shares * (y - observed) / (1 if frequencies is None else np.sqrt(frequencies))
    if abs(mean - observed) <= 2 * np.linalg.norm(spread):
        return []
    return [
        f"With {model} the mean prediction is {mean:.4g} for an observed mean of "
        f"{observed:.4g}, so predictions and effects in levels are not reliable. {remedy}."
    ]


def family_remedy(family: str) -> str:
    """What to try when a family of part two misses the mean outcome."""
    remedy = "Look for extreme values of the regressors, and log or trim them"
    if family == "lognormal":
        return f"{remedy}; or use retransform='heteroskedastic' or family='poisson'"
    return remedy if family == "poisson" else f"{remedy}; or use family='poisson'"
