"""The log-likelihood of a sample of transitions, as a function of the model's parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from counts.likelihood.transition import RATES, Evaluation, evaluate
from counts.process.shocks import KINDS, Heterogeneity, Shocks
from twopart.base.inference.likelihood import Indexes
from twopart.base.numerics.derivatives import RowHessian, RowMatrix
from twopart.base.numerics.matrix import Matrix
from twopart.base.problem import Cached, Equation
from twopart.base.types import Array


@dataclass(frozen=True)
class Objective(Cached):
    """Transitions, with the equations of their two log rates.

    Parameters are the entry coefficients, the exit coefficients, then the shock parameters that
    `kind` uses.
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

    @property
    def n_coefficients(self) -> int:
        return self.entry.matrix.width + self.exit.matrix.width

    @cached_property
    def indexes(self) -> Indexes:
        scalars = [Matrix.ones(len(self.counts))] * len(KINDS[self.kind])
        return Indexes([self.entry.matrix, self.exit.matrix, *scalars])

    def take(self, rows: Array) -> Objective:
        """Some of the transitions."""
        vectors = {v: getattr(self, v)[rows] for v in ("counts", "previous", "elapsed", "weights")}
        entry, exit = (replace(e, matrix=e.matrix.take(rows)) for e in (self.entry, self.exit))
        return replace(self, entry=entry, exit=exit, **vectors)

    def conditioned(self) -> tuple[Objective, Array]:
        """The same in working coordinates, and the matrix that maps its coefficients back."""
        entry, exit = (Equation(e.design, e.working) for e in (self.entry, self.exit))
        basis = block_diag(self.entry.transform, self.exit.transform)
        return replace(self, entry=entry, exit=exit), basis

    def unit_moves(self) -> Array:
        """Uncorrelated moves of the coefficients, each of a log rate by 1 in mean square."""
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
        entry, exit = np.exp(np.clip(self.log_rates(params), -300.0, 300.0)) * self.elapsed
        return entry, exit

    def evaluate(self, params: Array) -> Evaluation:
        entry, exit = self.log_rates(params) + np.log(self.elapsed)
        arguments = self.counts, self.previous, entry, exit, self.shocks(params)
        return evaluate(*arguments, laguerre=self.laguerre, n_threads=self.n_threads)

    def derivatives(self, found: Evaluation) -> tuple[RowMatrix, RowHessian]:
        """Each transition's weighted score and Hessian."""
        return found.carried(self.indexes, (*RATES, *KINDS[self.kind]), self.weights)
