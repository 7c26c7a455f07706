"""The log-likelihood of a sample of transitions, as a function of the model's parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from counts._heterogeneity import KINDS, NAMES, Shocks
from counts._likelihood import Evaluation, evaluate
from twopart.base.linalg import Array, Block, RowMatrix, gram, group_grams


def _whitening(design: Array) -> Array:
    """The matrix that gives a design orthogonal columns of mean square one."""
    if not design.shape[1]:
        return np.zeros((0, 0))
    return np.linalg.inv(np.linalg.qr(design, mode="r")) * np.sqrt(len(design))


@dataclass(frozen=True)
class Objective:
    """Transitions, with the designs `x` and `z` of their entry and exit rates.

    Parameters are the entry coefficients, the exit coefficients, then the shock parameters that
    `kind` uses.
    """

    counts: Array
    previous: Array
    elapsed: Array
    x: Array
    z: Array
    weights: Array
    kind: str
    laguerre: bool = False
    n_threads: int | None = None

    @property
    def n_coefficients(self) -> int:
        return self.x.shape[1] + self.z.shape[1]

    def take(self, rows: Array) -> Objective:
        """Some of the transitions."""
        names = ("counts", "previous", "elapsed", "x", "z", "weights")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def whitened(self) -> tuple[Objective, Array]:
        """The same with orthonormal designs, and the matrix that maps its coefficients back."""
        x, z = _whitening(self.x), _whitening(self.z)
        return replace(self, x=self.x @ x, z=self.z @ z), block_diag(x, z)

    def shocks(self, params: Array) -> Shocks:
        values = params[self.n_coefficients :].tolist()
        return Shocks(**dict(zip(KINDS[self.kind], values, strict=True)))

    def log_rates(self, params: Array) -> tuple[Array, Array]:
        """The logs of both rates per period."""
        split = self.x.shape[1]
        return self.x @ params[:split], self.z @ params[split : self.n_coefficients]

    def rates(self, params: Array) -> tuple[Array, Array]:
        """Both rates over the whole of each transition."""
        entry, exit = np.exp(np.clip(self.log_rates(params), -300.0, 300.0)) * self.elapsed
        return entry, exit

    def evaluate(self, params: Array) -> Evaluation:
        log_entry, log_exit = self.log_rates(params)
        offset = np.log(self.elapsed)
        return evaluate(
            self.counts,
            self.previous,
            log_entry + offset,
            log_exit + offset,
            self.shocks(params),
            laguerre=self.laguerre,
            n_threads=self.n_threads,
        )

    def _layout(self) -> list[tuple[int, slice, Array | None]]:
        """For each argument of the transition likelihood: its parameters and their design."""
        split, end = self.x.shape[1], self.n_coefficients
        layout: list[tuple[int, slice, Array | None]] = [
            (0, slice(0, split), self.x),
            (1, slice(split, end), self.z),
        ]
        for j, name in enumerate(KINDS[self.kind], end):
            layout.append((2 + NAMES.index(name), slice(j, j + 1), None))
        return layout

    def rows(self, first: Array) -> RowMatrix:
        """Carry derivatives in the two log rates and three shock parameters to the parameters."""
        blocks = [Block(columns, first[:, i], matrix) for i, columns, matrix in self._layout()]
        return RowMatrix(self.n_coefficients + len(KINDS[self.kind]), blocks)

    def hessian(self, found: Evaluation) -> Array:
        """The weighted sum of the transitions' Hessians."""
        return self._assemble(found, gram, ())

    def hessians(self, found: Evaluation, codes: Array, count: int) -> Array:
        """`hessian` within each of `count` groups."""
        return self._assemble(found, lambda x, w, z: group_grams(x, w, codes, count, z), (count,))

    def _assemble(
        self, found: Evaluation, product: Callable[..., Array], stack: tuple[int, ...]
    ) -> Array:
        layout, ones = self._layout(), np.ones((len(self.counts), 1))
        total = np.empty(stack + (layout[-1][1].stop,) * 2)
        for position, (i, rows, left) in enumerate(layout):
            for j, columns, right in layout[: position + 1]:
                block = product(
                    ones if left is None else left,
                    self.weights * found.second[:, i, j],
                    ones if right is None else right,
                )
                total[..., rows, columns], total[..., columns, rows] = block, block.swapaxes(-1, -2)
        return total
