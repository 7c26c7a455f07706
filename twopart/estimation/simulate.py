"""Simulated outcomes from a fitted two-part model."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from twopart.base.exceptions import DataError, describe_rows
from twopart.base.types import Array, NewData
from twopart.estimation.fit import TwoPartFit
from twopart.estimation.two_part import TWO

DrawMethod = Literal["parametric", "residuals"]
USE_RESIDUALS = (
    "simulate(method='residuals') keeps the predicted means, and takes the shape of the "
    "distribution from the estimation sample, which the results must still hold."
)


def draw_ratios(
    observed: Array, fitted: Array, weights: Array, size: int, rng: np.random.Generator
) -> Array:
    """`size` draws from the sample's ratios `observed` / `fitted`, in proportion to `weights`.

    The ratios are scaled to a mean of 1, so that a prediction times a draw has the predicted mean.
    """
    usable = fitted > 0
    ratios = observed[usable] / fitted[usable]
    shares = weights[usable] / weights[usable].sum()
    return rng.choice(ratios / (shares @ ratios), size, p=shares)


def draw_outcomes(
    fit: TwoPartFit,
    exog: NewData | None,
    rng: np.random.Generator,
    method: DrawMethod = "parametric",
) -> pd.Series | Array:
    """One outcome for each row of `exog`, or of the sample."""
    problem = fit.problem
    surface, where = problem.surface_on(exog, "mean")
    prob, mean = (
        np.asarray(problem.predict(fit.extended, exog, which))[where.complete]
        for which in ("prob", "conditional")
    )
    if np.isnan(prob).any() or np.isnan(mean[prob > 0]).any():
        raise DataError("The absorbed effects give some rows no prediction, so none can be drawn.")
    family = problem.families[TWO]
    indexes = surface.etas(fit.extended)[1:]
    if np.isnan(mean).any():  # where nobody buys, any amount will do
        mean = np.where(prob > 0, mean, 1.0)
        indexes[0] = np.where(prob > 0, indexes[0], 0.0 if family.log_link else 1.0)
    dispersion = fit.figures["dispersion"]
    if method == "residuals":
        _refuse_non_positive(mean, where.index[where.complete])
        fitted = fit.surface("conditional").values(fit.extended)
        buys = problem.endog > 0
        sample = problem.endog[buys], fitted[buys], problem.weights[buys]
        amounts = mean * draw_ratios(*sample, len(mean), rng)
    elif problem.retransform == "normal":
        amounts = mean * rng.lognormal(-dispersion / 2, np.sqrt(dispersion), len(mean))
    elif problem.retransform is not None:
        rows = problem.estimators[TWO].rows
        ratios = (problem.endog / fit.surface("conditional").values(fit.extended))[rows]
        shares = problem.weights[rows] / problem.weights[rows].sum()
        amounts = mean * rng.choice(ratios, len(mean), p=shares)
    else:
        _refuse_non_positive(mean, where.index[where.complete])
        amounts = family.draw(indexes, rng, dispersion)
    return where.labelled(np.where(rng.random(len(prob)) < prob, amounts, 0.0), problem.outcome)


def _refuse_non_positive(mean: Array, index: pd.Index) -> None:
    if (mean <= 0).any():
        raise DataError(
            f"The linear part two predicts no positive amount in {describe_rows(index, mean <= 0)}"
            ", so none can be drawn. Use a family with a log link.",
            rows=index[mean <= 0],
        )
