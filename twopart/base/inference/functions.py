"""A user's function of named estimates, as a function of arrays with a derivative."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from twopart.base.exceptions import SpecificationError, listing
from twopart.base.types import Array

Named: TypeAlias = pd.Series | Mapping[str, float] | ArrayLike


def as_series(value: Named, role: str = "statistic") -> pd.Series:
    """What a user's function returned, as named numbers."""
    try:
        if isinstance(value, pd.Series | Mapping):
            return pd.Series(value, dtype=float)
        if value is not None:
            numbers = np.atleast_1d(np.asarray(value, dtype=float))
            names = [role] if np.ndim(value) == 0 else [f"s{j}" for j in range(len(numbers))]
            return pd.Series(numbers, index=names)
    except (TypeError, ValueError):
        pass
    raise SpecificationError(
        f"The {role} returned {type(value).__name__}. Return a dict or Series of numbers, a "
        "vector or a number."
    )


class UserFunction:
    """`function` of the Series `point`, which can then be applied along the last axis of arrays."""

    def __init__(self, function: Callable[[pd.Series], Named], point: pd.Series) -> None:
        if not callable(function):
            raise SpecificationError(
                "transform takes a function, such as lambda p: {'ratio': p['a'] / p['b']}."
            )
        self.function = function
        self.point = point.copy()
        try:
            self.value = self._at(point.to_numpy())
        except KeyError as error:
            raise SpecificationError(
                f"There is no row {error}. The names are {listing(point.index, 12)}."
            ) from None
        self._require(self.value.to_numpy(), "at the estimates")

    def _at(self, values: Array) -> pd.Series:
        with np.errstate(all="ignore"):
            return as_series(
                self.function(pd.Series(values, self.point.index, copy=True)), "function"
            )

    def _require(self, values: Array, where: str) -> Array:
        bad = ~np.isfinite(values).reshape(-1, len(self.value)).all(axis=0)
        if bad.any():
            raise SpecificationError(
                f"The function gives no finite {listing(self.value.index[bad])} {where}. Look for "
                "a division by zero, or a log or root of what can be negative."
            )
        return values

    def __call__(self, values: Array) -> Array:
        if values.ndim == 1:
            return self._at(values).to_numpy()
        return self._require(np.array([self(row) for row in values]), "in some of the draws")

    def jacobian(self, errors: Array) -> Array:
        """The Jacobian (results, arguments), by four-point central differences.

        The step is a thousandth of each standard error in `errors`, and at least 1e-6 of the value.
        """
        point = self.point.to_numpy()
        steps = np.fmax(1e-3 * errors, 1e-6 * np.abs(point))
        columns = []
        for j, step in enumerate(np.where(steps > 0, steps, 1e-8)):
            move = step * (np.arange(len(point)) == j)
            near, far = (self(point + k * move) - self(point - k * move) for k in (1, 2))
            columns.append((8 * near - far) / (12 * step))
        return self._require(np.array(columns), "beside the estimates").T
