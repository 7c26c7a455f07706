"""The three predictions of a two-part model as functions of its indexes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.effects.surface import Index, Response, Scale, Surface
from twopart.base.exceptions import check_choice
from twopart.base.numerics.links import Link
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
