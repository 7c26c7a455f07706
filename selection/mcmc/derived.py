"""The posterior of quantities derived from the parameters, without holding rows by draws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from selection.predict.surfaces import NodeSurface
from twopart.base.effects.prediction import Placement, RowEstimates
from twopart.base.inference.hypotheses import critical_value
from twopart.base.numerics.linalg import chunks
from twopart.base.types import Array
from twopart.base.vcov.influence import Statistic

_PROBES = 40
_CURVED = 0.2  # the most that the quadratic term may add, in posterior standard deviations
_REMAINDER = 0.1  # a remainder this share of the standard deviation changes the variance by 1%
_CELLS = 4_000_000  # rows times draws held at once


def thinned(draws: Array, most: int | None) -> Array:
    """At most so many draws, evenly spaced through all the chains."""
    if most is None or len(draws) <= most:
        return draws
    return draws[np.linspace(0, len(draws) - 1, most).round().astype(int)]


def group_codes(statistic: Statistic) -> Array:
    """Each row's group; 0 if there are none."""
    groups = statistic.groups
    return np.zeros(len(statistic.weights), int) if groups is None else groups.codes


def _sampling_noise(
    statistic: Statistic, values: Array, count: int, rng: np.random.Generator
) -> Array:
    """Draws of the sampling error of the weighted means: (draws, groups, means).

    In each group they are normal with covariance sum_i d_i d_i', where d_i is w_i (values_i - mean)
    over the group's total weight. `values` is (rows, means).
    """
    codes = group_codes(statistic)
    noise = rng.standard_normal((count, statistic.size, values.shape[1]))
    noise -= noise.mean(axis=0)
    for group, mass in enumerate(statistic.mass):
        rows = values[codes == group]
        weights = statistic.weights[codes == group]
        centred = rows - np.average(rows, axis=0, weights=weights)
        deviations = centred * weights[:, None] / mass
        variances, vectors = np.linalg.eigh(deviations.T @ deviations)
        noise[:, group] = noise[:, group] @ (vectors * np.sqrt(variances.clip(0))) @ vectors.T
    return noise


class _Means:
    """A statistic's means as a function of parameter vectors: (draws, groups, means)."""

    def __init__(self, statistic: Statistic, centre: Array) -> None:
        self.statistic = statistic
        self.centre = centre
        self.mass = statistic.mass[:, None]
        values = []
        slopes = []
        codes = group_codes(statistic)
        for row in statistic.rows(centre, True):
            values.append(row.values)
            if row.gradient is None:
                slopes.append(np.zeros((statistic.size, len(centre))))
            else:
                slopes.append(row.gradient.by_group(codes, statistic.size, statistic.weights))
        self.values = values
        self.slopes = np.array(slopes)

    def exact(self, draws: Array) -> Array:
        statistic = self.statistic
        sums = [[statistic.sums(row.values) for row in statistic.rows(d, False)] for d in draws]
        return np.transpose(sums, (0, 2, 1)) / self.mass

    def expanded(self, draws: Array) -> Array | None:
        """Each mean's linear expansion plus a multiple of its square, fitted to a few exact draws.

        None unless the square is small and the remainder negligible in every result.
        """
        probes = thinned(np.arange(len(draws)), _PROBES)
        truth = self.exact(draws[probes])
        linear = np.einsum("mgk,dk->dgm", self.slopes, draws - self.centre) / self.mass
        square = linear**2 - (linear[probes] ** 2).mean(axis=0)
        rest = truth - linear[probes]
        level = rest.mean(axis=0)
        size = np.maximum((square[probes] ** 2).sum(axis=0), 1e-300)
        means = level + linear + square * ((rest - level) * square[probes]).sum(axis=0) / size
        exact = self.statistic.results(truth)
        scale = exact.std(axis=0) + 1e-12 * np.abs(exact[0])
        for guess, share in ((level + linear[probes], _CURVED), (means[probes], _REMAINDER)):
            if ((exact - self.statistic.results(guess)).std(axis=0) > share * scale).any():
                return None
        return means


def statistic_draws(
    statistic: Statistic, draws: Array, most: int | None, rng: np.random.Generator | None
) -> Array:
    """Draws of a statistic's results; with `rng`, for the population rather than the sample.

    On a large sample a mean is all but linear in the parameters, and its expansion gives every
    draw. Otherwise `most` draws are evaluated exactly.
    """
    function = _Means(statistic, draws.mean(axis=0))
    means = function.expanded(draws) if most is not None and len(draws) > 2 * _PROBES else None
    if means is None:
        means = function.exact(thinned(draws, most))
    if rng is not None:
        means = means + _sampling_noise(
            statistic, np.column_stack(function.values), len(means), rng
        )
    return statistic.results(means)


class PosteriorPrediction(RowEstimates):
    """The posterior mean, standard deviation and credible interval of each row's prediction.

    The rows' draws are not kept, so an interval at another level computes them again.
    """

    def __init__(
        self,
        surface: NodeSurface,
        draws: Array,
        where: Placement,
        *,
        title: str,
        notes: Sequence[str],
    ) -> None:
        self._surface = surface
        self._parameters = draws
        self._where = where
        self._usual = self._summaries(0.05)
        super().__init__(self._usual[:, 0], np.empty((0, 0)), where.index, title=title, notes=notes)
        self._posterior = True
        self._bse = self._usual[:, 1]

    def _values(self, rows: slice) -> Array:
        part = self._surface.take(rows)
        return np.array([part.values(params) for params in self._parameters])

    def _summaries(self, alpha: float) -> Array:
        """(rows, 5): mean, standard deviation, both limits, and P(the other sign)."""
        out = np.empty((len(self._surface), 5))
        for rows in chunks(len(out), max(_CELLS // len(self._parameters), 1)):
            values = self._values(rows)
            tail = np.minimum((values <= 0).mean(axis=0), (values >= 0).mean(axis=0))
            out[rows, 0] = values.mean(0)
            out[rows, 1] = values.std(0, ddof=1)
            out[rows, 4] = tail
            out[rows, 2:4] = np.quantile(values, [alpha / 2, 1 - alpha / 2], axis=0).T
        return self._where.spread(out)

    @property
    def pvalues(self) -> pd.Series:
        return self._series(np.minimum(2 * self._usual[:, 4], 1.0), "pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Lower and upper limits of the 1 - `alpha` credible intervals, in columns 0 and 1."""
        critical_value(alpha, None)
        summaries = self._usual if alpha == 0.05 else self._summaries(alpha)
        return pd.DataFrame(summaries[:, 2:4], index=self.params.index, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The joint posterior covariance of the predictions, rows by rows."""
        self._require_memory(len(self._parameters))
        values = self._where.spread(self._values(slice(None)).T)
        return pd.DataFrame(np.atleast_2d(np.cov(values)), self.params.index, self.params.index)
