"""Price elasticities of a two-part surface, as functions of means over the rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from twopart.base.data.sample import Groups, Sample
from twopart.base.effects.margins import discrete_change
from twopart.base.effects.surface import Slopes, Surface
from twopart.base.exceptions import SpecificationError
from twopart.base.inference.influence import RowValues, Statistic
from twopart.base.types import Array
from twopart.demand.price import Price

MARGINS = ("total", "extensive", "intensive")


def _margins(extensive: Array, intensive: Array) -> Array:
    return np.stack([extensive + intensive, extensive, intensive], axis=-1)


def mean_of_elasticities(
    surface: Surface, sample: Sample, price: Price, groups: Groups | None
) -> Statistic:
    """MBM: the mean over the rows of d log E[y] / d log p."""
    logged = surface.logged()
    direction = price.direction(surface, True, sample.frame)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        slopes = Slopes(logged, params, gradients)
        for margin in surface.margins.values():
            yield slopes.along(direction, margin)

    return Statistic(
        MARGINS, rows, sample.weights, groups, lambda m: _margins(m[..., 0], m[..., 1])
    )


def elasticity_of_mean(
    surface: Surface, sample: Sample, price: Price, groups: Groups | None, proportional: bool
) -> Statistic:
    """The response of total demand to the same proportional or absolute rise in every price.

    Proportional: mean(p dE/dp) / mean(E). Absolute: mean(p) mean(dE/dp) / mean(E).
    """
    direction = price.direction(surface, proportional, sample.frame)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        slopes = Slopes(surface, params, gradients)
        for margin in surface.margins.values():
            yield slopes.along(direction, margin)
        yield slopes.level
        if not proportional:
            yield RowValues(price.nominal(sample.frame))

    def combine(means: Array) -> Array:
        scale = (1 if proportional else means[..., 3]) / means[..., 2]
        return _margins(means[..., 0] * scale, means[..., 1] * scale)

    return Statistic(MARGINS, rows, sample.weights, groups, combine)


def finite_elasticity(
    surface: Surface,
    sample: Sample,
    price: Price,
    groups: Groups | None,
    increase: float | None,
    percent: float | None,
    arc: bool,
) -> Statistic:
    """The relative change in mean demand over that in the mean price.

    The incremental elasticity measures both from their starting values, the arc from midpoints.
    """
    size = percent if increase is None else increase
    if (increase is None) == (percent is None) or not size or not np.isfinite(size):
        raise SpecificationError(
            "Give one nonzero price change: increase= in the price's units, or percent=."
        )
    old = price.nominal(sample.frame)
    new = old * (1 + size / 100) if increase is None else old + size
    moved = price.moved(surface, new)

    def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
        unshifted = surface.unshifted(params)
        yield from discrete_change(surface, moved, params, unshifted, split=True)
        yield from (surface.rows(params, unshifted), RowValues(old), RowValues(new - old))

    def combine(means: Array) -> Array:
        change, extensive, intensive, demand, level, rise = np.moveaxis(means, -1, 0)
        scale = (level + arc * rise / 2) / rise / (demand + arc * change / 2)
        return _margins(extensive * scale, intensive * scale)

    what = f"{size:g}%" if increase is None else f"{size:g}"
    kind = "Arc" if arc else "Incremental"
    title = f"{kind} elasticity for a change of {what} in {price.label}, in every row"
    return Statistic(MARGINS, rows, sample.weights, groups, combine, title)
