"""The log-likelihood of a sample of transitions, as a function of the model's parameters.

There are n transitions, k parameters and G recorded totals.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.linalg import block_diag

from counts.likelihood.transition import RATES, Evaluation, evaluate
from counts.panel.records import Totals
from counts.process.moments import rates_over
from counts.process.shocks import KINDS, Heterogeneity, Shocks
from twopart.base.design.collinearity import check_rank
from twopart.base.design.equation import Equation
from twopart.base.estimation.likelihood import Indexes
from twopart.base.numerics.derivatives import RowHessian, RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Cached

ROUNDING = 0.25  # added to a total's variance, so that it is finite without hidden turnover


def without_columns(rate: Equation, held: Array) -> Equation:
    """The equation of the columns that are not `held`."""
    if not held.any():
        return rate
    matrix = rate.matrix.select(np.flatnonzero(~held))
    names = list(compress(rate.design.names, ~held))
    return Equation(rate.design, matrix, check_rank(matrix, names, "off the boundary"))


@dataclass(frozen=True)
class Objective(Cached):
    """Transitions, with the equations of their two log rates.

    Parameters are the entry coefficients, the exit coefficients, then the shock parameters that
    `kind` uses. `recorded` holds the known entrants, and -1 elsewhere. `totals` of exits enter as
    normal deviations from what the counts imply, with variances that `spread`, (G,), fixes if it is
    given. `fixed` gives the values of the coefficients, by position, that are not estimated.
    """

    counts: Array
    previous: Array
    elapsed: Array
    entry: Equation
    exit: Equation
    weights: Array
    kind: Heterogeneity
    laguerre: bool = False
    n_threads: int | None = None
    recorded: Array | None = None
    totals: Totals | None = None
    spread: Array | None = None
    fixed: Mapping[int, float] = field(default_factory=dict)

    @property
    def arguments(self) -> tuple[str, ...]:
        return *RATES, *KINDS[self.kind]

    @property
    def is_fixed(self) -> Array:
        """For each coefficient."""
        return np.isin(np.arange(self.n_coefficients), list(self.fixed))

    @property
    def origin(self) -> Array:
        """The coefficients with the free ones at zero."""
        return np.array([self.fixed.get(j, 0.0) for j in range(self.n_coefficients)])

    @property
    def n_coefficients(self) -> int:
        return self.entry.matrix.width + self.exit.matrix.width

    @cached_property
    def indexes(self) -> Indexes:
        scalars = [Matrix.ones(len(self.counts))] * len(KINDS[self.kind])
        return Indexes([self.entry.matrix, self.exit.matrix, *scalars])

    def take(self, rows: Array) -> Objective:
        """Some of the transitions, without the totals."""
        vectors = {v: getattr(self, v)[rows] for v in ("counts", "previous", "elapsed", "weights")}
        entry, exit = (replace(e, matrix=e.matrix.take(rows)) for e in (self.entry, self.exit))
        recorded = None if self.recorded is None else self.recorded[rows]
        return replace(self, entry=entry, exit=exit, recorded=recorded, totals=None, **vectors)

    def counts_alone(self) -> Objective:
        return replace(self, recorded=None, totals=None)

    def conditioned(self) -> tuple[Objective, Array]:
        """The objective in well-conditioned coordinates z of the free coefficients, and the matrix
        B such that the coefficients are `origin` + B z.
        """
        fixed = np.split(self.is_fixed, [self.entry.matrix.width])
        free = list(map(without_columns, (self.entry, self.exit), fixed))
        matrices = [e.working for e in free]
        if self.fixed:
            matrices = list(map(Matrix.with_offset, matrices, self.log_rates(self.origin)))
        entry, exit = (Equation(e.design, x) for e, x in zip(free, matrices, strict=True))
        basis = np.eye(self.n_coefficients)[:, ~self.is_fixed]
        working = replace(self, entry=entry, exit=exit, fixed={})
        return working, basis @ block_diag(*(e.transform for e in free))

    def unit_moves(self) -> Array:
        """U with U' (X'X / n) U = I, where X is block diagonal in the two rates' designs."""
        grams = (e.matrix.gram() / len(self.counts) for e in (self.entry, self.exit))
        return np.linalg.inv(np.linalg.cholesky(block_diag(*grams)).T)

    def shocks(self, params: Array) -> Shocks:
        return Shocks.of(self.kind, params[self.n_coefficients :])

    def log_rates(self, params: Array) -> list[Array]:
        """The logs of both rates per period."""
        return Indexes([self.entry.matrix, self.exit.matrix]).values(params)

    def moves(self, step: Array) -> list[Array]:
        """How far a step in the coefficients moves both log rates."""
        return Indexes([self.entry.matrix.linear, self.exit.matrix.linear]).values(step)

    def rates(self, params: Array) -> tuple[Array, Array]:
        """Both rates over the whole of each transition."""
        entry, exit = rates_over(self.log_rates(params), self.elapsed)
        return entry, exit

    def evaluate(self, params: Array, with_slopes: bool = False) -> Evaluation:
        entry, exit = self.log_rates(params) + np.log(self.elapsed)
        return evaluate(
            self.counts,
            self.previous,
            entry,
            exit,
            self.shocks(params),
            recorded=self.recorded,
            with_slopes=with_slopes or self.totals is not None,
            laguerre=self.laguerre,
            n_threads=self.n_threads,
        )

    def exits(self, evaluation: Evaluation) -> Array:
        """Each transition's expected exits, given its counts and its record."""
        return np.maximum(evaluation.entrants - (self.counts - self.previous), 0.0)

    def misses(self, evaluation: Evaluation) -> tuple[Array, Array]:
        """Each total's residual r = total - sum(w E[exits | counts]), and its variance; both (G,).

        The variance is sum(w Var(entrants | counts)) + ROUNDING, unless `spread` fixes it.
        """
        totals = self.totals
        if totals is None:
            return np.empty(0), np.empty(0)
        variance = totals.sums(self.weights * evaluation.variance) + ROUNDING
        miss = totals.exits - totals.sums(self.weights * self.exits(evaluation))
        return miss, variance if self.spread is None else self.spread

    def value(self, evaluation: Evaluation) -> float:
        """sum(w log_p) - sum(r² / variance) / 2, with the totals' residuals r from `misses`."""
        miss, variance = self.misses(evaluation)
        return float(self.weights @ evaluation.log_p - 0.5 * miss @ (miss / variance))

    def carried(
        self, evaluation: Evaluation, indexes: Indexes, names: Sequence[str]
    ) -> tuple[RowMatrix, RowHessian, Array]:
        """The derivatives of `value` in the coefficients of `indexes`, by the chain rule.

        Returns each transition's score and Hessian, with its share of a total's term, and T. Row g
        of T is the gradient of total g's expected exits over its standard deviation. The full
        Hessian is the sum of the transitions' less T'T. The totals' variances are taken as
        constant.
        """
        totals = self.totals
        if totals is None:
            return *evaluation.carried(indexes, names, self.weights), np.empty((0, indexes.width))
        miss, variance = self.misses(evaluation)
        pulled = evaluation.pulled(totals.by_row(miss / variance))
        gradient = evaluation.entrant_gradient(indexes, names)
        slopes = gradient.by_group(totals.codes, len(totals) + 1, self.weights)[:-1]
        return *pulled.carried(indexes, names, self.weights), slopes / np.sqrt(variance)[:, None]

    def derivatives(self, evaluation: Evaluation) -> tuple[RowMatrix, Array]:
        """Each transition's weighted score, (n, k), and the full Hessian, (k, k)."""
        scores, hessians, slopes = self.carried(evaluation, self.indexes, self.arguments)
        return scores, hessians.total() - slopes.T @ slopes
