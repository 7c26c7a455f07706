"""The estimating equations of stages that hold the residual of a first stage as a regressor.

A stage's regressors W move when the first stage's coefficients do, but only within the span of W
and the first stage's regressors Z. So each stage's sums are taken once, over W and the columns of Z
that it lacks. The rest is linear algebra: the stacked Hessian, and a jackknife that leaves a
cluster out of the first stage exactly before it takes a Newton step in the others.

The coordinates are every stage's own, followed for each dependent stage by the change in what Z
adds to its index, which is -rho times the change in the first stage's coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from twopart.base.estimation.projection import StageColumns
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.types import Array
from twopart.base.vcov.sandwich import ScoreEquations, Without, one_step


@dataclass(frozen=True)
class Dependent:
    """A stage whose last reported coefficient, `rho`, is the residual's.

    Its widened regressors are its own and then `extra` columns of Z, and Z = widened @ `spans`.
    `scalars` are the stages of its family's scalars, which are estimated jointly with it.
    """

    stage: int
    rho: float
    spans: Array
    extra: int
    scalars: Sequence[int] = ()


class Controlled:
    """Turns the equations of the widened stages into those of the model."""

    def __init__(
        self,
        wide: ScoreEquations,
        layout: StageColumns,
        first: int,
        dependents: Sequence[Dependent],
    ) -> None:
        assert wide.basis is not None
        self.wide = wide
        self.basis = wide.basis
        self.layout = layout
        self.first = layout.columns[first]
        self.dependents = dependents
        size = len(wide.hessian)
        extra = [np.r_[layout.regressors[d.stage]][-d.extra :] for d in dependents]
        self.model_columns = np.setdiff1d(np.arange(size), np.concatenate(extra))
        # Rows that give the first stage's reported coefficients, and each stage's rho.
        self.pi = self.basis[layout.reported[first]]
        self.rhos = [self.basis[layout.reported[d.stage].stop - d.extra - 1] for d in dependents]
        # For each dependent stage, what a change in its share of Z is in the wide coordinates.
        self.spans = []
        for d in dependents:
            span = np.zeros((size, len(self.pi)))
            transform = self.basis[layout.reported[d.stage], layout.regressors[d.stage]]
            span[layout.regressors[d.stage]] = np.linalg.solve(transform, d.spans)
            self.spans.append(span)
        self.widening = np.hstack([np.eye(size)[:, self.model_columns], *self.spans])

    def equations(self, pi: Array, auxiliary: int) -> ScoreEquations:
        """`pi` is the first stage's estimate; `auxiliary` coordinates trail the reported ones.

        The basis gives the model's own parameters and then, for each dependent stage, -rho * pi.
        """
        wide = self.wide
        model_columns = self.model_columns
        size = self.widening.shape[1]
        scores = wide.scores.total()
        hessian = np.zeros((size, size))
        hessian[: len(model_columns)] = wide.hessian[model_columns] @ self.widening
        held = np.eye(size)[len(model_columns) :].reshape(len(self.dependents), len(pi), size)
        narrow = np.eye(size)[: len(model_columns)]
        moves_pi = self.pi[:, model_columns] @ narrow
        products = []
        for d, rho, span, share in zip(self.dependents, self.rhos, self.spans, held, strict=True):
            hessian[: len(model_columns)] -= np.outer(rho[model_columns], scores @ span @ moves_pi)
            hessian -= share.T @ (share + d.rho * moves_pi)
            products.append(share - np.outer(pi, rho[model_columns] @ narrow))
        count = self.layout.reported[-1].stop
        kept = self.basis[:count][:, model_columns].any(axis=1)
        basis = [self.basis[:count][kept][:, model_columns] @ narrow, *products]
        if wide.nuisance is not None:
            basis.append(self.widening)
        return replace(
            wide,
            scores=_narrowed(wide.scores, model_columns, size),
            hessian=hessian,
            basis=np.vstack(basis),
            information=None,
            auxiliary=auxiliary + size - len(model_columns),
            leave_out=self.leave_out,
        )

    def leave_out(self, codes: Array, count: int, without: Without) -> Array:
        """The change in every coordinate when each cluster is left out, (count, coordinates)."""
        wide = self.wide
        assert wide.hessian_by is not None
        hessians = without(wide.hessian_by(codes, count))
        scores = without(wide.scores.by_group(codes, count))
        first = self.first
        steps = np.zeros_like(scores)
        steps[:, first] = one_step(
            wide.hessian[first, first], hessians[:, first, first], scores[:, first]
        )
        change = steps @ self.pi.T
        moves = steps.copy()
        shares = []
        for d, rho, span in zip(self.dependents, self.rhos, self.spans, strict=True):
            joint = tuple(self.layout.columns[j] for j in (d.stage, *d.scalars))
            columns = np.intersect1d(self.model_columns, np.r_[joint])
            fitted = change @ span.T
            regressors = np.eye(len(span))[:, columns] - fitted[:, :, None] * rho[columns]
            curvature = regressors.transpose(0, 2, 1) @ hessians
            left = np.einsum("cko,ck->co", regressors, scores)
            left -= d.rho * np.einsum("cok,ck->co", curvature, fitted)
            steps[:, columns] = one_step(
                wide.hessian[np.ix_(columns, columns)], curvature @ regressors, left
            )
            shares.append(-(d.rho + steps @ rho)[:, None] * change)
            moves[:, columns] = steps[:, columns]
        moves += sum(share @ span.T for share, span in zip(shares, self.spans, strict=True))
        for j in range(len(wide.hessian) - wide.auxiliary, len(wide.hessian)):
            left = scores[:, j] + np.einsum("ck,ck->c", hessians[:, j], moves)
            steps[:, j] = -left / hessians[:, j, j]
        return np.hstack([steps[:, self.model_columns], *shares])


def _narrowed(scores: RowMatrix, model_columns: Array, width: int) -> RowMatrix:
    """The columns `model_columns`, as the first of `width`."""
    blocks = []
    for block in scores.blocks:
        columns = np.arange(scores.width)[block.columns]
        kept = np.flatnonzero(np.isin(columns, model_columns))
        place = np.searchsorted(model_columns, columns[kept])
        blocks.append(Block(place, block.factor, block.matrix.select(kept)))
    return RowMatrix(width, blocks)
