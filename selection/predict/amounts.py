"""The mean of a continuous outcome for the selected and the unselected, with its derivatives.

A person is selected if u + eta > 0, and the outcome (or its log) is v + sigma e. The errors eta and
e have correlation rho, and m(u) = E[eta | eta > -u] is the inverse Mills ratio. `u` and `sign` are
(people,), and `v` is (nodes, people).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from selection.normal import student, univariate
from twopart.base.exceptions import DataError
from twopart.base.types import Array


class AmountDerivatives(NamedTuple):
    """A prediction, and its derivatives in u, in v and in each scalar."""

    value: Array
    by_u: Array
    by_v: Array
    by_scalars: list[Array]


class Tail(NamedTuple):
    """Of the selection error eta: P(eta > -u), its density at u, and E[eta | eta > -u]."""

    share: Array
    density: Array
    mills: Array
    hazard: Array  # the density over the share


def tail(u: Array, df: float | None) -> Tail:
    """m(u) is φ(u) / Φ(u); for Student errors with df > 1, (t(u) / T(u)) (df + u²) / (df - 1)."""
    if df is None:
        mills = univariate.mills(u)
        return Tail(univariate.cdf(u), univariate.pdf(u), mills, mills)
    log_pdf = student.log_pdf(u, df)
    log_cdf = student.log_cdf(u, df)
    hazard = np.exp(log_pdf - log_cdf)
    with np.errstate(divide="ignore"):
        return Tail(np.exp(log_cdf), np.exp(log_pdf), hazard * (df + u * u) / (df - 1), hazard)


def _tail_by_df(u: Array, df: float) -> Tail:
    lowest, middle, step = student.neighbours(df)
    pairs = zip(tail(u, 1 / lowest), tail(u, 1 / (middle + step)), strict=True)
    return Tail(*((low - high) / (2 * step * df**2) for low, high in pairs))


def _require_mean(df: float | None) -> None:
    if df is not None and df <= 1:
        raise DataError(
            f"Student errors with df = {df:.2f} have no mean, since df is not above 1. Predict "
            "which='linear', the outcome's median, or look for outliers."
        )


def of_selection(kind: str, u: Array, df: float | None, slopes: bool) -> tuple[Array, list[Array]]:
    """The probability of selection or the Mills ratio, and its derivatives in u and any df."""
    here = tail(u, df)
    by_df = [_tail_by_df(u, df)] if slopes and df is not None else []
    if kind == "selection":
        return here.share, [here.density, *(moved.share for moved in by_df)]
    _require_mean(df)
    return here.mills, [-here.hazard * (u + here.mills), *(moved.mills for moved in by_df)]


def level(
    kind: str, u: Array, v: Array, scalars: list[float], sign: Array, slopes: bool
) -> AmountDerivatives:
    """The mean of v + sigma e. `sign` is 1 if selected, -1 if not, and 0 to count as zero.

    It is v for the `kind` "mean", P(selected) (v + rho sigma m(u)) for "joint", and otherwise v +
    sign rho sigma m(sign u).
    """
    *others, sigma, rho = scalars
    df = others[0] if others else None
    _require_mean(df)
    one = np.ones_like(v)
    if kind == "mean":
        return AmountDerivatives(v, 0 * one, one, [0 * one for _ in scalars])
    here = tail(sign * u, df)
    moved = _tail_by_df(sign * u, df) if slopes and df is not None else None
    by_df = []
    if kind == "joint":
        share = here.share
        eta = share * here.mills
        by_u = (v - rho * sigma * u) * here.density
        if moved is not None:
            by_df = [
                moved.share * (v + rho * sigma * here.mills) + rho * sigma * share * moved.mills
            ]
    else:
        share = np.abs(sign)
        eta = sign * here.mills
        by_u = -rho * sigma * sign * here.hazard * (eta + u) * one
        if moved is not None:
            by_df = [rho * sigma * sign * moved.mills * one]
    by_scalars = [*by_df, rho * eta * one, sigma * eta * one]
    return AmountDerivatives(v * share + rho * sigma * eta, by_u, share * one, by_scalars)


def exponential(
    kind: str, u: Array, v: Array, scalars: list[float], sign: Array
) -> AmountDerivatives:
    """The mean of exp(v + sigma e) under normal errors, with `sign` as in `level`.

    It is exp(v + sigma² / 2) for the `kind` "mean". That is multiplied by Φ(u + rho sigma) for
    "joint", and otherwise by Φ(sign (u + rho sigma)) / Φ(sign u).
    """
    sigma, rho = scalars
    log = v + sigma**2 / 2
    if kind == "mean":
        value = np.exp(log)
        return AmountDerivatives(value, 0 * value, value, [sigma * value, 0 * value])
    moved = sign * (u + rho * sigma)
    log = log + special.log_ndtr(moved)
    pull = sign * univariate.mills(moved)
    by_u = pull
    if kind != "joint":
        log = log - special.log_ndtr(sign * u)
        by_u = pull - sign * univariate.mills(sign * u)
    value = np.exp(log) * np.abs(sign)
    return AmountDerivatives(
        value, value * by_u, value, [value * (sigma + rho * pull), value * sigma * pull]
    )
