"""The three predictions of a two-part model as functions of its indexes, and draws from it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from twopart._families import Family
from twopart._links import Link
from twopart.base.exceptions import DataError, check_choice, describe_rows
from twopart.base.linalg import Array
from twopart.base.surface import Index, Surface


def surface(
    which: str, indexes: Sequence[Index], frame: pd.DataFrame, link: Link, family: Family, name: str
) -> Surface:
    """`indexes` are part one's, part two's, and the retransformation's if there is one."""
    check_choice("which", which, ("mean", "prob", "conditional"))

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

    scale = "log" if family.log_link else "identity"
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


def draw_amounts(
    mean: Array, index: pd.Index, power: int, dispersion: float, rng: np.random.Generator
) -> Array:
    """Positive draws with the given means and variance dispersion * mean ** power."""
    if (mean <= 0).any():
        raise DataError(
            f"The linear part two predicts no positive amount in {describe_rows(index, mean <= 0)}"
            ", so none can be drawn. Use a family with a log link."
        )
    if power == 3:
        return rng.wald(mean, 1 / dispersion)
    shape = mean ** (2 - power) / dispersion
    return np.maximum(rng.gamma(shape, mean / shape), np.finfo(float).tiny)
