"""Forecasts of the counts, with their whole predictive distributions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike

from counts import plots
from counts.effects.simulated_forecasts import (
    Simulated,
    covariance_root,
    parameter_shares,
    simulate_future,
)
from counts.effects.simulated_paths import PathSimulator
from counts.fit import EntryExitFit
from counts.panel.future import Future
from counts.panel.lags import handmade_notes
from counts.process.moments import path_moments, rates_over
from counts.process.predictive import Distribution, Method, Options, map_distributions
from counts.process.shocks import Shocks
from twopart.base.exceptions import (
    DataError,
    InferenceWarning,
    SpecificationError,
    SpecificationWarning,
    warn,
)
from twopart.base.report.tables import Printed, report
from twopart.base.types import Array, Axes, Label, Seed

_LARGEST_TABLE = 5e7
_MOST_PATHS = 20_000
_FEWEST_PATHS = 2_000
_MOST_STEPS = 20_000_000  # simulated by default, if the fewest paths allow
_MATERIAL = 0.3  # this much more variance takes a 90% interval to 85%


class Forecast:
    """The distribution of each future count, given each entity's last one.

    The fitted parameters are taken as true, unless `parameter_uncertainty` was asked for. Then, and
    beyond one step of a model with ``lag()``, everything comes from simulated paths. Otherwise the
    mean and variance are in closed form, and the distributions are computed when first needed.

    Attributes
    ----------
    mean, variance : Series
        One entry per entity and future period.
    """

    # Release 0.1.0 pickled none of these.
    _simulated: Simulated | None = None
    _timeline: pd.DataFrame | None = None
    _labels = ("time", "the count")
    _uncertain = False

    def __init__(
        self,
        future: Future,
        entry: Array,
        exit: Array,
        shocks: Shocks,
        options: Options,
        *,
        simulated: Simulated | None = None,
        uncertain: bool = False,
        labels: tuple[str, str] = _labels,
    ) -> None:
        order = future.order
        self._back = np.argsort(order)
        self._runs = (future.first, future.start[order], entry[order], exit[order], shocks)
        self._options = options
        self._keys = future.keys
        self._notes = future.notes
        self._simulated = simulated
        self._timeline = future.timeline
        self._labels = labels
        self._uncertain = uncertain
        if simulated is None:
            mean, variance = (values[self._back] for values in path_moments(*self._runs))
        else:
            mean = simulated.mean
            variance = simulated.variance
        self.mean = pd.Series(mean, index=future.frame.index, name="mean")
        self.variance = pd.Series(variance, index=future.frame.index, name="variance")

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(state["_options"], dict):  # as release 0.1.0 pickled it
            state["_options"] = Options(**state["_options"])
        self.__dict__ = state

    @cached_property
    def _computed(self) -> tuple[list[Distribution], bool]:
        if self._simulated is not None:
            return self._simulated.distributions, True
        distributions, simulated = map_distributions(lambda _, d: d, *self._runs, self._options)
        return [distributions[i] for i in self._back], bool(simulated.any())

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

    def plot(
        self, entity: Label | Sequence[Label] = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Axes:
        """Draw past counts, then the mean inside its prediction interval, and return the axes.

        `entity` is one entity or a list of them; by default the first four.
        """
        if self._timeline is None:
            raise DataError("This forecast was saved without its past counts. Make it again.")
        bands = np.column_stack([self.mean, self.conf_int(alpha)])
        return plots.plot_forecast(self._timeline, bands, entity, self._labels, alpha, ax)

    def __len__(self) -> int:
        return len(self.mean)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.mean, dtype=dtype)

    def _preview(self) -> Printed:
        taken = "drawn with each path" if self._uncertain else "taken as true"
        notes = [*self._notes, f"The fitted parameters are {taken}."]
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


def forecast(
    fit: EntryExitFit,
    future: Future,
    uncertain: bool,
    method: Method,
    draws: int | None,
    seed: Seed,
) -> Forecast:
    """The forecast of the rows `future`, with a warning if ignored estimation error is large."""
    problem = fit.problem
    layout = problem.layout
    params = fit.params
    shocks = problem.shocks(params)
    options = Options(method, _MOST_PATHS if draws is None else draws, seed, problem.n_threads)
    runs = future.order, future.first, future.start[future.order], future.elapsed
    chain = PathSimulator(problem.surface("mean"), (future.frame, future.frame), layout.lag, *runs)
    entry, exit = rates_over(chain.mean.on(future.frame).etas(params)[:2], future.elapsed)
    spread = fit.spread
    root = covariance_root(spread) if np.isfinite(spread.cov).all() else None
    if uncertain and root is None:
        raise SpecificationError(
            "parameter_uncertainty=True needs the parameters' covariance, which this fit lacks. "
            "Within a bootstrap, leave it out."
        )
    simulated = None
    if uncertain or (layout.lag is not None and not future.first.all()):
        if method == "exact":
            cause = "parameter_uncertainty=True" if uncertain else f"several steps of {layout.lag}"
            raise SpecificationError(f"method='exact' cannot allow for {cause}. Use 'auto'.")
        if draws is None:
            affordable = max(_MOST_STEPS // len(entry), _FEWEST_PATHS)
            options = replace(options, draws=min(affordable, _MOST_PATHS))
        rng = np.random.default_rng(seed)
        used = root if uncertain else None
        simulated = simulate_future(chain, params, problem.heterogeneity, used, options.draws, rng)
    for note in handmade_notes(layout) if not future.first.all() else ():
        warn(note, SpecificationWarning)
    notes = list(future.notes)  # shared with the forecast, whose variance decides on one more
    labels = str(layout.time or "time"), problem.outcome
    given = replace(future, notes=notes), entry, exit, shocks, options
    out = Forecast(*given, simulated=simulated, uncertain=uncertain, labels=labels)
    if root is not None and not uncertain:
        shares = parameter_shares(chain, params, shocks, root, out.variance.to_numpy())
        if np.mean(shares > _MATERIAL) >= 0.1:
            notes.append(
                "The errors of the estimates would multiply the variance of these forecasts by up "
                f"to {1 + shares.max():,.1f}, so their intervals are too narrow. Pass "
                "parameter_uncertainty=True."
            )
            warn(notes[-1], InferenceWarning)
    return out
