"""Price elasticities of a model's predictions, as functions of means over the rows.

p is a row's price, E its prediction and mean() the weighted mean over the rows. The extensive and
intensive margins are the parts of a change that come through P(y > 0) and E[y | y > 0].
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from twopart.base.data.sample import Sample
from twopart.base.effects.counterfactual import check_used
from twopart.base.effects.extrapolation import change_notes
from twopart.base.effects.marginal_effects import discrete_change
from twopart.base.effects.surface import Slopes, Surface
from twopart.base.exceptions import SpecificationError, check_choice
from twopart.base.fit import Fit
from twopart.base.problem import Problem
from twopart.base.types import Array
from twopart.base.vcov.influence import RowValues, Statistic
from twopart.demand.price import Price

Which = Literal["mean", "prob", "conditional"]
MARGINS = ("total", "extensive", "intensive")
EXTENSIVE_NOTE = (
    "The extensive row weights each person by consumption. For the elasticity of prevalence, give "
    "which='prob'."
)
QUESTIONS = {
    "mean": "total demand",
    "prob": "the share who buy",
    "conditional": "the mean amount among those who buy",
}


@dataclass(frozen=True)
class ElasticityOf:
    """What an elasticity is of: the mean of `surface`, over the mean of `per` if there is one."""

    which: Which
    surface: Surface
    per: Surface | None = None

    @classmethod
    def of(cls, fit: Fit[Problem] | Problem, which: Which, price: Price) -> ElasticityOf:
        check_choice("which", which, Which)
        if which == "mean":
            return cls(which, fit.surface("mean"))
        prob = fit.surface("prob")
        if which == "prob":
            check_used([price.column], prob.variables)
            return cls(which, prob)
        return cls(which, replace(fit.surface("mean"), margins={}), prob)

    @property
    def surfaces(self) -> list[Surface]:
        return [self.surface] if self.per is None else [self.surface, self.per]

    @property
    def names(self) -> tuple[str, ...]:
        return MARGINS if self.surface.margins else MARGINS[:1]

    def subject(self, outcome: str) -> str:
        """What the title calls it."""
        if self.which == "prob":
            return f"the prevalence of {outcome}"
        return outcome if self.which == "mean" else f"{outcome} among buyers"

    @property
    def notes(self) -> list[str]:
        if self.per is not None:
            return [
                "The mean amount among buyers is total demand over the share who buy, so it also "
                "moves when light or heavy buyers quit."
            ]
        return [EXTENSIVE_NOTE] if self.surface.margins else []


def _margins(extensive: Array, intensive: Array) -> Array:
    return np.stack([extensive + intensive, extensive, intensive], axis=-1)


def mean_of_elasticities(price: Price, problem: Problem) -> Statistic:
    """MBM: mean(d log E / d log p), in total and by margin."""
    sample = problem.sample
    surface = problem.surface("mean")
    logged = surface.logged()
    direction = price.direction(surface, True, sample.outline)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        slopes = Slopes(logged, params, gradients)
        for margin in surface.margins.values():
            yield slopes.along(direction, margin)

    return Statistic(MARGINS, rows, sample.weights, None, lambda m: _margins(m[..., 0], m[..., 1]))


def _with_total(parts: Array) -> Array:
    """The margins along the last axis, after their sum; or the one part that is the total."""
    return parts if parts.shape[-1] == 1 else _margins(parts[..., 0], parts[..., 1])


def elasticity_of_mean(
    which: Which, price: Price, proportional: bool, problem: Problem
) -> Statistic:
    """The response of a mean to the same proportional or absolute rise in every price.

    Proportional (PO, UPOL): mean(p dE/dp) / mean(E). Absolute (UPO): mean(p) mean(dE/dp) / mean(E).
    The elasticity of a ratio of two means is the numerator's less the denominator's.
    """
    sample = problem.sample
    target = ElasticityOf.of(problem, which, price)
    surfaces = target.surfaces
    directions = [price.direction(surface, proportional, sample.outline) for surface in surfaces]
    count = len(target.surface.margins) or 1

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        for surface, direction in zip(surfaces, directions, strict=True):
            slopes = Slopes(surface, params, gradients)
            for margin in surface.margins.values() if surface.margins else [None]:
                yield slopes.along(direction, margin)
            yield slopes.level
        if not proportional:
            yield RowValues(price.nominal(sample.frame))

    def combine(means: Array) -> Array:
        # In the order of `rows`: each margin's derivative, E, the same of any denominator, and p.
        parts = means[..., :count] / means[..., count, None]
        if target.per is not None:
            parts = parts - means[..., 2:3] / means[..., 3:4]
        return _with_total(parts if proportional else parts * means[..., -1:])

    return Statistic(target.names, rows, sample.weights, None, combine)


def finite_elasticity(
    which: Which,
    price: Price,
    increase: float | None,
    percent: float | None,
    arc: bool,
    problem: Problem,
) -> Statistic:
    """The elasticity for a finite change dP in the mean price P, which changes the mean Q by dQ.

    Incremental: (dQ / Q) / (dP / P). Arc: (dQ / (Q + dQ / 2)) / (dP / (P + dP / 2)).
    """
    sample = problem.sample
    target = ElasticityOf.of(problem, which, price)
    size = percent if increase is None else increase
    if (increase is None) == (percent is None) or not size or not np.isfinite(size):
        raise SpecificationError(
            "Give one nonzero price change: increase= in the price's units, or percent=."
        )

    def raised(prices: Array) -> Array:
        return prices * (1 + size / 100) if increase is None else prices + size

    def change(rows: Sample) -> pd.DataFrame:
        return price.with_prices(rows.frame, raised(price.nominal(rows.frame)))

    old = price.nominal(sample.frame)
    new = raised(old)
    surfaces = target.surfaces
    moved = [price.moved(surface, new) for surface in surfaces]
    split = bool(target.surface.margins)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        yield from (RowValues(old), RowValues(new - old))
        for before, after in zip(surfaces, moved, strict=True):
            unshifted = before.unshifted(params)
            yield before.rows(params, unshifted)
            yield from discrete_change(before, after, params, unshifted, split)

    def combine(means: Array) -> Array:
        level, rise, demand, change, *others = np.moveaxis(means, -1, 0)
        if target.per is not None:
            buyers, joiners = others
            change = (demand + change) / (buyers + joiners) - demand / buyers
            demand = demand / buyers
        scale = (level + arc * rise / 2) / rise / (demand + arc * change / 2)
        return _with_total(np.stack(others if split else [change], axis=-1) * scale[..., None])

    what = f"{size:g}%" if increase is None else f"{size:g}"
    kind = "Arc" if arc else "Incremental"
    of = "" if target.which == "mean" else f" of {QUESTIONS[target.which]}"
    title = f"{kind} elasticity{of} for a change of {what} in {price.label}, in every row"
    outside = change_notes(target.surface.designs, sample, [price.column], moved[0].frame, change)
    notes = [*target.notes, *outside]
    return Statistic(target.names, rows, sample.weights, None, combine, title, notes)
