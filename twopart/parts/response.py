"""The three predictions of a two-part model as functions of its indexes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twopart.base.effects.surface import Index, Scale, Surface
from twopart.base.exceptions import check_choice
from twopart.base.numerics.links import Link
from twopart.base.types import Array
from twopart.demand.elasticity import Which
from twopart.parts.families import Family


def surface(
    which: str, indexes: Sequence[Index], frame: pd.DataFrame, link: Link, family: Family, name: str
) -> Surface:
    """`indexes` are part one's, part two's, and the retransformation's if there is one."""
    check_choice("which", which, Which)

    def prob(etas: list[Array]) -> tuple[Array, list[Array]]:
        cdf, density = link.curve(etas[0])
        return cdf, [density]

    def conditional(etas: list[Array]) -> tuple[Array, list[Array]]:
        if not family.log_link:
            return etas[0], [np.ones(len(etas[0]))]
        amount = np.exp(sum(etas[1:], etas[0]))
        return amount, [amount] * len(etas)

    def mean(etas: list[Array]) -> tuple[Array, list[Array]]:
        cdf, density = link.curve(etas[0])
        amount, slopes = conditional(etas[1:])
        return cdf * amount, [density * amount, *[cdf * slopes[0]] * len(slopes)]

    scale: Scale = "log" if family.log_link else "identity"
    if which == "prob":
        return Surface(indexes[:1], prob, frame, f"P({name} > 0)", scale="logit")
    if which == "conditional":
        label = f"E[{name} | {name} > 0]"
        note = (
            f"which='conditional' averages over non-buyers too: a row where {name} is 0 counts "
            "with the amount predicted if it were positive."
        )
        return Surface(indexes[1:], conditional, frame, label, scale=scale, notes=[note])
    margins = {"extensive": [0], "intensive": range(1, len(indexes))}
    return Surface(indexes, mean, frame, f"E[{name}]", margins=margins, scale=scale)
