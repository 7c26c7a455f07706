"""Forecasts of the counts, with their whole predictive distributions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from counts.panel.future import Future
from counts.process.moments import path_moments
from counts.process.predictive import Distribution, Options, map_distributions
from counts.process.shocks import Shocks
from twopart.base.exceptions import DataError, SpecificationError
from twopart.base.report.tables import Printed, report
from twopart.base.types import Array

_LARGEST_TABLE = 5e7


class Forecast:
    """The distribution of each future count, given each entity's last one.

    The distributions take the fitted parameters as true. They are computed when first needed; the
    mean and variance are in closed form.

    Attributes
    ----------
    mean, variance : Series
        One entry per entity and future period.
    """

    def __init__(
        self, future: Future, entry: Array, exit: Array, shocks: Shocks, options: Options
    ) -> None:
        order = future.order
        self._back = np.argsort(order)
        self._runs = (future.first, future.start[order], entry[order], exit[order], shocks)
        self._options = options
        self._keys = future.keys
        self._notes = future.notes
        mean, variance = (values[self._back] for values in path_moments(*self._runs))
        self.mean = pd.Series(mean, index=future.frame.index, name="mean")
        self.variance = pd.Series(variance, index=future.frame.index, name="variance")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["_options"], dict):  # as release 0.1.0 pickled it
            state["_options"] = Options(**state["_options"])
        self.__dict__ = state

    @cached_property
    def _computed(self) -> tuple[list[Distribution], bool]:
        found, simulated = map_distributions(lambda _, d: d, *self._runs, self._options)
        return [found[i] for i in self._back], bool(simulated.any())

    def _table(
        self, counts: ArrayLike | None, function: Callable[[Distribution, Array], Array]
    ) -> pd.DataFrame:
        distributions, _ = self._computed
        if counts is None:
            largest = max(d.quantile(1 - 1e-10) for d in distributions)
            if largest * len(self) > _LARGEST_TABLE:
                raise DataError(
                    f"A table of {len(self):,} forecasts by {largest:,} counts is too large. Pass "
                    "the counts that you need, or use quantile()."
                )
            counts = np.arange(largest + 1)
        counts = np.atleast_1d(counts)
        rows = [function(distribution, counts) for distribution in distributions]
        return pd.DataFrame(rows, index=self.mean.index, columns=pd.Index(counts, name="count"))

    def pmf(self, counts: ArrayLike | None = None) -> pd.DataFrame:
        """P(count = k), with a column for each k in `counts`; by default for all from zero."""
        return self._table(counts, Distribution.pmf)

    def cdf(self, counts: ArrayLike | None = None) -> pd.DataFrame:
        """P(count <= k), with a column for each k in `counts`; by default for all from zero."""
        return self._table(counts, Distribution.cdf)

    def quantile(self, q: float = 0.5) -> pd.Series:
        """The smallest count whose cumulative probability reaches `q`."""
        if not 0 < q < 1:
            raise SpecificationError(f"q={q!r} must lie between 0 and 1.")
        distributions, _ = self._computed
        values = [distribution.quantile(q) for distribution in distributions]
        return pd.Series(values, index=self.mean.index, name=q)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed prediction intervals of at least 1 - `alpha`, in columns 0 and 1."""
        if not 0 < alpha < 1:
            raise SpecificationError(f"alpha={alpha!r} must lie between 0 and 1.")
        limits = [self.quantile(q).to_numpy() for q in (alpha / 2, 1 - alpha / 2)]
        return pd.DataFrame(np.column_stack(limits), index=self.mean.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The entity and time, unless they are the index; then mean, sd, median, lower, upper."""
        lower, upper = self.conf_int(alpha).to_numpy().T
        columns = {
            **{name: column.array for name, column in self._keys.items()},
            "mean": self.mean.to_numpy(),
            "sd": np.sqrt(self.variance.to_numpy()),
            "median": self.quantile().to_numpy(),
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, index=self.mean.index)

    def __len__(self) -> int:
        return len(self.mean)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.mean, dtype=dtype)

    def _preview(self) -> Printed:
        notes = [*self._notes, "The fitted parameters are taken as true."]
        if len(self) > 100:
            table = pd.concat([self.mean, np.sqrt(self.variance).rename("sd")], axis=1).head(20)
            notes.insert(0, f"The first 20 of {len(self):,} rows; summary_frame() has them all.")
        else:
            table = self.summary_frame()
            table[list(self._keys)] = table[list(self._keys)].astype(str)
            _, simulated = self._computed
            how = f", from {self._options.draws:,} simulated paths" if simulated else ""
            notes.insert(0, f"lower and upper bound a 95% prediction interval{how}.")
        labels = [", ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in table.index]
        return report(table.set_axis(labels), "Forecast of the count", notes, "simple")

    def __repr__(self) -> str:
        return str(self._preview())

    def _repr_html_(self) -> str | None:
        return self._preview().html
