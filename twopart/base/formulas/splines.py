"""patsy's splines, with limits on their size, and ``bs()`` continued past its boundary knots."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from scipy.interpolate import BSpline

from twopart.base.exceptions import SpecificationError
from twopart.base.types import Array

HIGHEST_DEGREE = 15
MOST_COLUMNS = 500
_ROUNDING = 1e-10  # of the range: so little beyond a boundary is on it


@dataclass(frozen=True)
class Overrun:
    """A spline's argument left its boundary knots; in `rows`, by more than rounding."""

    rows: Array
    lower: float
    upper: float


class Spline:
    """Stands in for one of patsy's spline transforms while a term is evaluated.

    What is saved is patsy's own state. `overruns` gains an entry when ``bs()`` extrapolates.
    """

    KINDS = (BS, CC, CR, TE)

    def __init__(self, inner: BS | CC | CR | TE, term: str, overruns: list[Overrun]) -> None:
        self.inner = inner
        self.term = term
        self.overruns = overruns

    def memorize_chunk(self, *args: ArrayLike, **kwargs: ArrayLike) -> None:
        given = inspect.signature(self.inner.memorize_chunk).bind(*args, **kwargs).arguments
        self._limit("degree", given.get("degree"), HIGHEST_DEGREE)
        self._limit("df", given.get("df"), MOST_COLUMNS)
        self._limit("number of knots", np.size(given.get("knots", ())), MOST_COLUMNS)
        if isinstance(self.inner, TE):
            width = math.prod(math.prod(np.shape(basis)[1:]) for basis in args)
            self._limit("number of columns", width, MOST_COLUMNS)
        self.inner.memorize_chunk(*args, **kwargs)

    def _limit(self, what: str, value: float | None, most: int) -> None:
        if value is not None and value > most:
            raise SpecificationError(
                f"The {what} of the spline {self.term!r} is {value:,}, and the limit is {most}. "
                "Most curves need degree=3 and a df of 4 to 10."
            )

    def transform(self, *args: ArrayLike, **kwargs: ArrayLike) -> Array | pd.DataFrame:
        if not isinstance(self.inner, BS):
            return self.inner.transform(*args, **kwargs)
        given = inspect.signature(self.inner.transform).bind(*args, **kwargs).arguments
        state = vars(self.inner)
        knots = np.asarray(state["_all_knots"], dtype=float)
        x = np.asarray(given["x"], dtype=float).ravel()
        within = np.clip(x, knots[0], knots[-1])
        excess = np.abs(x - within)
        if not (excess > 0).any():
            return self.inner.transform(*args, **kwargs)
        basis = self.inner.transform(**{**given, "x": within})
        breaks = np.unique(knots)
        for rows, piece in ((x < within, breaks[:2]), (x > within, breaks[-2:])):
            continued = _taylor(knots, int(state["_degree"]), piece.mean(), x[rows])
            basis[rows] = continued[:, -basis.shape[1] :]
        self.overruns.append(Overrun(excess > _ROUNDING * np.ptp(knots), knots[0], knots[-1]))
        return pd.DataFrame(basis, index=getattr(given["x"], "index", None))


def _taylor(knots: Array, degree: int, pivot: float, x: Array) -> Array:
    """Continue the B-splines' polynomial pieces around `pivot` to `x`, as R's bs() does.

    B(x) = sum_j B^(j)(pivot) (x - pivot)^j / j! for j = 0, ..., degree, of shape (len(x), splines).
    """
    splines = BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    slopes = [splines(pivot, nu=j) / math.factorial(j) for j in range(degree + 1)]
    return np.vander(x - pivot, degree + 1, increasing=True) @ np.array(slopes)
