"""The three predictions of a two-part model as functions of its indexes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from twopart.base.design.separation import CERTAIN_INDEX
from twopart.base.effects.surface import Index, Response, Scale, Surface
from twopart.base.estimation.fixed_effects import Absorbed
from twopart.base.exceptions import DataError, check_choice, listing
from twopart.base.numerics.links import LinkName
from twopart.base.types import Array
from twopart.demand.elasticity import Which


@dataclass(frozen=True)
class Margin:
    """The chance of buying, or the amount if one buys, as a function of some indexes."""

    indexes: Sequence[Index]
    response: Response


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
        absent = (extensive & (which != "conditional")) | (intensive & (which != "prob") & ~never)
        factor = np.where(absent, np.nan, np.where(never, float(log), 1.0))
        return (value + log * (etas[0] - first)) * factor, [slope * factor for slope in slopes]

    return replace(surface, response=partial(respond, False), log_response=partial(respond, True))


def why_no_amount(two: Absorbed, rows: Array) -> str:
    """Why part two's absorbed effects give no index in the mask `rows`."""
    dummies = two.effects.dummies
    reasons = []
    for factor, levels, place in zip(
        two.effects.factors, dummies.factors, dummies.columns, strict=True
    ):
        codes = levels.codes[rows]
        if (unsold := ~two.known.fitted[place][codes]).any():
            reasons.append(f"nobody buys in {factor.describe(codes[unsold])}")
    if (dummies.matrix @ (1.0 * ~two.known.fitted) == 0)[rows].any():
        reasons.append(f"no purchases link their levels of {listing(two.effects.names)}")
    return "; ".join(reasons)
