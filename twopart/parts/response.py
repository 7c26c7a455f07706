"""The three predictions of a two-part model as functions of its indexes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.design.separation import CERTAIN_INDEX
from twopart.base.effects.surface import Index, Response, Scale, Surface
from twopart.base.exceptions import DataError, check_choice
from twopart.base.numerics.links import Link, LinkName
from twopart.base.types import Array
from twopart.demand.elasticity import Which
from twopart.parts.families import Family


@dataclass(frozen=True)
class Margin:
    """The chance of buying, or the amount if one buys, as a function of some indexes."""

    indexes: Sequence[Index]
    response: Response


def chance(index: Index, link: Link) -> Margin:
    def prob(etas: list[Array]) -> tuple[Array, list[Array]]:
        cdf, density = link.curve(etas[0])
        return cdf, [density]

    return Margin([index], prob)


def exponential(etas: list[Array]) -> tuple[Array, list[Array]]:
    amount = np.exp(sum(etas[1:], etas[0]))
    return amount, [amount] * len(etas)


def _linear(etas: list[Array]) -> tuple[Array, list[Array]]:
    return etas[0], [np.ones(len(etas[0]))]


def surface(
    which: str, indexes: Sequence[Index], frame: pd.DataFrame, link: Link, family: Family, name: str
) -> Surface:
    """`indexes` are part one's, part two's, and the retransformation's if there is one."""
    amount = Margin(indexes[1:], exponential if family.log_link else _linear)
    scale: Scale = "log" if family.log_link else "identity"
    return product(which, chance(indexes[0], link), amount, frame, name, scale)


def product(
    which: str, one: Margin, two: Margin, frame: pd.DataFrame, name: str, scale: Scale
) -> Surface:
    """Either margin, or the mean, which is their product."""
    check_choice("which", which, Which)
    split = len(one.indexes)

    def mean(etas: list[Array]) -> tuple[Array, list[Array]]:
        prob, first = one.response(etas[:split])
        amount, second = two.response(etas[split:])
        return prob * amount, [*(s * amount for s in first), *(prob * s for s in second)]

    if which == "prob":
        return Surface(one.indexes, one.response, frame, f"P({name} > 0)", scale="logit")
    if which == "conditional":
        label = f"E[{name} | {name} > 0]"
        note = (
            f"which='conditional' averages over non-buyers too: a row where {name} is 0 counts "
            "with the amount predicted if it were positive."
        )
        return Surface(two.indexes, two.response, frame, label, scale=scale, notes=[note])
    indexes = [*one.indexes, *two.indexes]
    margins = {"extensive": range(split), "intensive": range(split, len(indexes))}
    return Surface(indexes, mean, frame, f"E[{name}]", margins=margins, scale=scale)


def with_limits(surface: Surface, which: str, link: LinkName) -> Surface:
    """A surface whose absorbed effects may put P at exactly 0, or leave an index unidentified.

    Where nobody buys, the amount is not needed, and log P has a slope in the limit: 1, unless the
    link is the probit.
    """

    def respond(
        log: bool,
        etas: list[Array],
        extensive: Array | bool = False,
        intensive: Array | bool = False,
    ) -> tuple[Array, list[Array]]:
        never = np.logical_and(etas[0] < -CERTAIN_INDEX, which != "conditional")
        if log and link == "probit" and never.any():
            raise DataError(
                "In levels where nobody buys, the elasticity of a probit's probability is "
                "infinite. Use link='logit', or a measure of total demand such as PO."
            )
        first = np.where(never, -40.0, etas[0])
        value, slopes = (surface.logged() if log else surface).response([first, *etas[1:]])
        lacking = (extensive & (which != "conditional")) | (intensive & (which != "prob") & ~never)
        factor = np.where(lacking, np.nan, np.where(never, float(log), 1.0))
        return (value + log * (etas[0] - first)) * factor, [slope * factor for slope in slopes]

    return replace(surface, response=partial(respond, False), log_response=partial(respond, True))
