"""The one mechanism that gives every derived estimate its standard error.

A derived estimate is a smooth function of weighted means of row-wise quantities that depend on
the parameters. A unit (a row or a cluster) influences it directly, through the means, and through
the parameters. With few clusters both paths are followed by a one-step jackknife.

For n rows, k parameters and r results, the estimate is f(m), m = sum_i w_i q_i / sum_i w_i. With
C = df/dm, J = C dm/dparams (r, k), the Hessian H and the weighted score s_i, row i's influence is

    C w_i (q_i - m) / sum_i w_i + J (-H)^-1 s_i.

The covariance is the sum of the outer products of its totals by unit. With fixed covariates the
first term is dropped, which leaves the delta method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from twopart.base.data.sample import Groups, Sample
from twopart.base.exceptions import SpecificationError
from twopart.base.numerics.derivatives import RowMatrix
from twopart.base.numerics.linalg import gram, group_grams, group_sums
from twopart.base.numerics.memory import check_estimates
from twopart.base.types import Array
from twopart.base.vcov.sandwich import Inference, combine, rebased


@dataclass(frozen=True)
class RowValues:
    """A quantity for each row, (n,), and its gradient in the parameters, (n, k)."""

    values: Array
    gradient: RowMatrix | None = None

    def __sub__(self, other: RowValues) -> RowValues:
        assert self.gradient is not None and other.gradient is not None
        return RowValues(self.values - other.values, self.gradient - other.gradient)

    def without(self, rows: Array) -> RowValues:
        """Zero in the rows of a mask, whatever stood there."""
        gradient = self.gradient
        if gradient is not None:
            blocks = [b.with_factor(np.where(rows, 0.0, b.factor)) for b in gradient.blocks]
            gradient = RowMatrix(gradient.width, blocks)
        return RowValues(np.where(rows, 0.0, self.values), gradient)

    def scaled(self, factor: Array | float) -> RowValues:
        gradient = None if self.gradient is None else self.gradient.scaled(factor)
        return RowValues(self.values * factor, gradient)


@dataclass(frozen=True)
class Statistic:
    """A function of weighted means.

    Attributes
    ----------
    names
        The results, before they are repeated for each group.
    rows
        (params, whether gradients are wanted) -> the quantities to average, one after another.
    weights
        Each row's weight in the means.
    groups
        If given, the statistic is computed within each group.
    combine
        The means along the last axis -> the results along the last axis. It is differentiated
        by a complex step, so use only arithmetic, exp and log. Default: the means themselves.
    total
        If given, the means are replaced by sums, in which a unit of weight counts this much.
    guarded
        Whether to withhold a clustered standard error that rests on one or two clusters.
        A specification test opts out.
    shares
        Those of the `names` whose intervals must stay between 0 and 1.
    """

    names: Sequence[str]
    rows: Callable[[Array, bool], Iterable[RowValues]]
    weights: Array
    groups: Groups | None = None
    combine: Callable[[Array], Array] | None = None
    title: str = ""
    notes: Sequence[str] = field(default_factory=tuple)
    total: float | None = None
    guarded: bool = True
    shares: Sequence[str] = field(default=(), kw_only=True)

    @property
    def is_share(self) -> Array:
        """For each label, whether it is one of the `shares`."""
        return np.tile([name in self.shares for name in self.names], self.size)

    def without(self, undefined: Array) -> Statistic:
        """The statistic over the rows that are not `undefined`."""

        def rows(params: Array, gradients: bool) -> Iterator[RowValues]:
            return (row.without(undefined) for row in self.rows(params, gradients))

        return replace(self, rows=rows, weights=self.weights * ~undefined)

    def totalled(self, sample: Sample, total: bool = True) -> Statistic:
        """If `total`, the statistic of population totals, by the weights as they were given."""
        if not total:
            return self
        scale = sample.scale or (None if sample.weighted else 1.0)
        if scale is None:
            raise SpecificationError(
                "total=True needs the weights as they were given, which these saved results do "
                "not hold. Fit the model again."
            )
        sizes = self.mass * scale
        people = f"{sizes.sum():,.0f}"
        if self.groups is not None and self.size <= 12:
            pairs = zip(self.groups.labels, sizes, strict=True)
            people += " (" + "; ".join(f"{label}: {size:,.0f}" for label, size in pairs) + ")"
        note = (
            f"These are totals over the rows used, which stand for a population of {people}. "
            "Dropped rows add nothing."
        )
        title = f"{self.title}, in totals"
        return replace(self, total=scale, shares=(), title=title, notes=[*self.notes, note])

    @property
    def mass(self) -> Array:
        """What each group's `sums` are divided by."""
        if self.total is not None:
            return np.full(self.size, 1 / self.total)
        return self.sums(np.ones(len(self.weights)))

    @property
    def labels(self) -> list[str]:
        """The names, group by group, as name[group]."""
        if self.groups is None:
            return list(self.names)
        return [f"{name}[{label}]" for label in self.groups.labels for name in self.names]

    @property
    def heading(self) -> str:
        """The title, with what the rows are grouped by."""
        return self.title if self.groups is None else f"{self.title}, by {self.groups.name}"

    @property
    def size(self) -> int:
        """The number of groups."""
        return 1 if self.groups is None else len(self.groups)

    def sums(self, values: Array) -> Array:
        """The weighted sum of `values` in each group."""
        if self.groups is None:
            return np.array([self.weights @ values])
        return group_sums(values, self.groups.codes, self.size, self.weights)

    def results(self, means: Array) -> Array:
        """Means by (..., group, quantity) -> results by (..., label)."""
        with np.errstate(all="ignore"):
            out = means if self.combine is None else self.combine(means)
        return out.reshape(*out.shape[:-2], -1)

    def value(self, params: Array) -> Array:
        """The statistic alone, as for one posterior or bootstrap draw."""
        sums = np.column_stack([self.sums(row.values) for row in self.rows(params, False)])
        with np.errstate(invalid="ignore"):
            return self.results(sums / self.mass[:, None])


def complex_step(function: Callable[[Array], Array], point: Array) -> Array:
    """The Jacobian of an analytic function of the last axis: (..., results, arguments).

    Column j is Im f(x + i h e_j) / h, for a tiny h.
    """
    steps = 1e-30 * np.where(point == 0, 1.0, np.abs(point))
    columns = []
    with np.errstate(all="ignore"):
        for j in range(point.shape[-1]):
            moved = point.astype(complex)
            moved[..., j] += 1j * steps[..., j]
            columns.append(function(moved).imag / steps[..., j, None])
    return np.stack(columns, axis=-1)


class Influence:
    """A statistic at a fit's estimate, and how each unit moves it.

    With `sampled=False` the rows are taken as given, and only the parameters vary. `by_cluster`
    keeps what `jacobian_within` needs.
    """

    def __init__(
        self,
        statistic: Statistic,
        params: Array,
        inference: Inference,
        sampled: bool,
        by_cluster: bool = False,
    ) -> None:
        check_estimates(len(statistic.names) * statistic.size)
        self.statistic = statistic
        self.inference = inference
        self.sampled = sampled
        self._by_cluster = by_cluster
        self._uncentred = statistic.total is not None  # the rows' shares of it do not sum to zero
        n = len(statistic.weights)
        self._codes = np.zeros(n, np.intp) if statistic.groups is None else statistic.groups.codes
        self._mass = statistic.mass
        # For each partition and quantity: each unit's sums, and for the jackknife its gradients.
        self._direct: list[list[Array]] = [[] for _ in inference.spec.partitions]
        self._gradients: list[list[Array]] = [[] for _ in inference.spec.partitions]
        self._nuisance = inference.equations.nuisance
        clustered = all(p.groups is not None and p.stage == 1 for p in inference.spec.partitions)
        self._cancels = sampled and clustered and bool(self._nuisance and self._nuisance.nested)
        self._totals: list[Array] = []
        means, slopes = zip(*map(self._absorb, statistic.rows(params, True)), strict=True)
        self._means = np.stack(means, axis=1)
        self._slopes = np.stack(slopes, axis=1)
        self.value = statistic.results(self._means)
        if statistic.combine is None:
            self._chain = np.tile(np.eye(len(means)), (statistic.size, 1, 1))
        else:
            self._chain = complex_step(statistic.combine, self._means)
        self.jacobian = (self._chain @ self._slopes).reshape(len(self.value), -1)

    def _cells(self, which: int) -> tuple[Array, int]:
        """A code for each row's cluster and group, and the number of such cells."""
        partition = self.inference.spec.partitions[which]
        size = self.statistic.size
        assert partition.groups is not None
        return partition.groups.codes * size + self._codes, partition.count * size

    def _absorb(self, row: RowValues) -> tuple[Array, Array]:
        """Reduce one quantity to its means and their gradients, and keep each unit's sums."""
        statistic = self.statistic
        inference = self.inference
        weights = statistic.weights
        size = statistic.size
        mean = statistic.sums(row.values) / self._mass
        total = None
        if (nuisance := self._nuisance) is not None:
            if not self._cancels:
                totals = nuisance.totals(row.gradient, self._codes, size, weights)
                self._totals.append(totals / self._mass[:, None])
            row = RowValues(row.values, row.gradient and nuisance.reduced(row.gradient))
        for which, partition in enumerate(inference.spec.partitions if self.sampled else ()):
            centred = row.values - mean[self._codes] if statistic.total is None else row.values
            if partition.groups is None:
                self._direct[which].append(weights * centred)
                continue
            cells, count = self._cells(which)
            self._direct[which].append(group_sums(centred, cells, count, weights).reshape(-1, size))
            if inference.is_jackknifed(partition) or (
                self._by_cluster and partition.sign > 0 and partition.stage == 1
            ):
                gradient = self._gradient(row, cells, count).reshape(-1, size, inference.size)
                self._gradients[which].append(gradient)
                total = gradient.sum(axis=0)
        if total is None:
            total = self._gradient(row, self._codes, size)
        return mean, total / self._mass[:, None]

    def _gradient(self, row: RowValues, codes: Array, count: int) -> Array:
        if row.gradient is None:
            return np.zeros((count, self.inference.size))
        return row.gradient.by_group(codes, count, self.statistic.weights) @ self.inference.basis

    def jacobian_within(self, which: int, clusters: Sequence[int]) -> Array:
        """The part of `jacobian` that comes from the rows of some clusters of a partition."""
        slopes = np.stack([g[list(clusters)].sum(axis=0) for g in self._gradients[which]], axis=1)
        return (self._chain @ (slopes / self._mass[:, None, None])).reshape(len(self.value), -1)

    def _row_influence(self, which: int) -> Array:
        """Each row's direct influence on the results of its own group."""
        direct = np.stack(self._direct[which], axis=-1)
        chain = self._chain / self._mass[:, None, None]
        out = np.empty((len(direct), chain.shape[1]))
        for group in range(len(chain)):
            rows = slice(None) if len(chain) == 1 else self._codes == group
            out[rows] = direct[rows] @ chain[group].T
        return out

    def _direct_influence(self, which: int) -> Array:
        """Each unit's influence on all the results, other than through the parameters."""
        if self.inference.spec.partitions[which].groups is None:
            by_row = self._row_influence(which)
            out = np.zeros((len(by_row), self.statistic.size, by_row.shape[1]))
            out[np.arange(len(by_row)), self._codes] = by_row
            return out.reshape(len(by_row), -1)
        direct = np.stack(self._direct[which], axis=-1) / self._mass[:, None]
        return np.einsum("ugm,grm->ugr", direct, self._chain).reshape(len(direct), -1)

    @cached_property
    def in_effects(self) -> Array:
        """The gradient of the results in the absorbed effects."""
        return (self._chain @ np.stack(self._totals, axis=1)).reshape(len(self.value), -1)

    def _through_effects(self, which: int) -> Array:
        """Each unit's influence on all the results, through the absorbed effects."""
        assert self._nuisance is not None
        rows = self._nuisance.influence(self.in_effects)
        groups = self.inference.spec.partitions[which].groups
        return rows.dense() if groups is None else rows.by_group(groups.codes, len(groups))

    def through_estimates(self) -> Array:
        """Each row's influence on all the results, through the parameters and the effects."""
        assert self._nuisance is not None
        rows = self.inference.equations.scores.times((self.jacobian @ self.inference.bread).T)
        return rows + self._nuisance.influence(self.in_effects).dense()

    def _jackknife(self, which: int) -> Array:
        """The change in the statistic when each cluster is left out, (clusters, r).

        The means are taken over the other clusters, with q_i linearised in the parameters' step.
        """
        partition = self.inference.spec.partitions[which]
        steps = self.inference.steps(which)
        if not self.sampled:
            return steps @ self.jacobian.T
        moved = partition.without(np.stack(self._direct[which], axis=-1))
        gradients = partition.without(np.stack(self._gradients[which], axis=2))
        moved += np.einsum("ugmk,uk->ugm", gradients, steps)
        if self.statistic.total is not None:
            return self.statistic.results(moved / self._mass[:, None]) - self.value
        cells, count = self._cells(which)
        mass = np.bincount(cells, self.statistic.weights, count).reshape(partition.count, -1)
        mass = partition.without(mass)[:, :, None]
        # A group that lies wholly in the left-out cluster keeps its rows.
        change = np.einsum("gmk,uk->ugm", self._slopes, steps)
        np.divide(moved, mass, out=change, where=mass > 1e-10 * self._mass[:, None])
        return self.statistic.results(self._means + change) - self.value

    def deviations(self) -> list[Array]:
        """For each partition, the scaled influences (units, r), which `combine` takes."""
        out = []
        for which, partition in enumerate(self.inference.spec.partitions):
            if self.inference.is_jackknifed(partition):
                out.append(partition.jackknifed(self._jackknife(which)))
                continue
            influence = self.inference.influence(which, self.jacobian)
            if self.sampled:
                influence += self._direct_influence(which)
            out.append(partition.deviations(influence, centre=self._uncentred))
        if self._nuisance is not None and not self._cancels:
            for which, partition in enumerate(self.inference.spec.partitions):
                out[which] += partition.deviations(self._through_effects(which))
        return out

    def covariance(self) -> Array:
        """The (r, r) covariance of the results under the fit's covariance type."""
        inference = self.inference
        plain = self._nuisance is None or self._cancels
        if plain and not self.sampled:
            return self.jacobian @ inference.derived_cov @ self.jacobian.T
        partitions = inference.spec.partitions
        if plain and partitions[0].is_rows:
            joint = self._joint_by_row() * partitions[0].factor
        elif inference.assumed is None:
            return combine(partitions, self.deviations())
        else:
            direct = self._direct_influence(0) if self.sampled else np.zeros(1)
            paths = [inference.influence(0, np.eye(inference.size))]
            paths.append(direct if plain else direct + self._through_effects(0))
            joint = gram(partitions[0].deviations(np.hstack(paths), centre=self._uncentred))
        if inference.assumed is not None:
            joint = rebased(joint, inference.assumed)
        total = np.hstack([self.jacobian, np.eye(len(self.value))])
        cov = total @ joint @ total.T
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))  # the two paths can cancel exactly
        return cov

    def _joint_by_row(self) -> Array:
        """The sandwich of the parameters and direct influences, in memory linear in the rows."""
        inference = self.inference
        size = self.statistic.size
        by_row = self._row_influence(0)
        rows = inference.spec.partitions[0]
        each = np.ones(len(by_row)) if rows.copies is None else 1 / rows.copies
        scores = inference.equations.scores
        cross = np.stack([scores.by_group(self._codes, size, c * each) for c in by_row.T], axis=1)
        cross = cross.reshape(len(self.value), -1) @ inference.bread.T
        within = block_diag(*group_grams(by_row, each, self._codes, size))
        if self._uncentred:
            totals = group_sums(by_row, self._codes, size).ravel()
            within -= np.outer(totals, totals) / rows.observed
        return np.block([[inference.row_sandwich, cross.T], [cross, within]])
