"""Whether a price column is on the scale, level or log, that the user says it is."""

from __future__ import annotations

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from twopart.base.types import Array

_PRICE = "(price|pric|prc|cost|fare)"
# ln_p, lnp, log(p), price_log, logprice, lprice, lrprice; but not list_price or lager.
_LOG_NAME = re.compile(
    rf"(^|[^a-z])(ln|log)([^a-z]|$)|^ln|^log(?!i|ger|ging)|{_PRICE}(ln|log)$|^l_?r?({_PRICE}|p(?![a-z]))"
)
_LEVEL_NAME = re.compile(rf"(real|unit|retail)?_?{_PRICE}s?")
_LARGEST_LOG = 20.0  # of a typical price: half a billion
_WIDEST_LOG = 14.0  # of the highest price over the lowest: a million


def _partner(values: Array, others: pd.DataFrame) -> Hashable | None:
    """The first numeric column of `others` that equals `values`, if they vary enough to tell."""
    if not np.isfinite(values).all() or len(np.unique(values)) < 3:
        return None
    for name, column in others.items():
        if column.dtype.kind in "iuf":
            numbers = column.to_numpy(float, na_value=np.nan)
            if np.allclose(numbers, values, rtol=1e-5, atol=1e-6 * min(1.0, np.abs(values).max())):
                return name
    return None


def scale_notes(column: Hashable, logged: bool, values: Array, others: pd.DataFrame) -> list[str]:
    """A note if a price level looks like a log, or the reverse.

    `values` are some of the prices, and `others` the same rows of all the user's columns.
    """
    name = str(column).lower()
    with np.errstate(all="ignore"):
        as_log_of = _partner(np.exp(values), others)
        as_level_of = _partner(np.log(values), others)
    too_large = np.median(values) > _LARGEST_LOG or np.ptp(values) > _WIDEST_LOG
    reason = ""
    if logged and as_log_of is None:
        if as_level_of is not None:
            reason = f"{as_level_of!r} is its log"
        elif too_large:
            reason = f"it reaches {values.max():.4g}, which would be a price of e to that power"
        elif _LEVEL_NAME.fullmatch(name) and values.min() > 0:
            reason = "its name says so (rename it if it is a log)"
    elif not logged and as_level_of is None:
        if as_log_of is not None:
            reason = f"it is the log of {as_log_of!r}"
        elif _LOG_NAME.search(name) and not too_large:
            reason = "its name says so (rename it if it is a level)"
    if not reason:
        return []
    given, meant = ("log_price", "price") if logged else ("price", "log_price")
    return [
        f"{given}={column!r} looks like a {'level' if logged else 'log'}: {reason}. If so, this "
        f"result is wrong: give {meant}={column!r} instead."
    ]
