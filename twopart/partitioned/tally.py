"""A partition's share of some statistics: the sums that their values and errors need."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from twopart.base.estimation.projection import Projecting
from twopart.base.exceptions import DataError, listing
from twopart.base.inference.influence import RowValues, Statistic
from twopart.base.numerics.blocks import Categorical
from twopart.base.numerics.derivatives import Block, RowMatrix
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.types import Array
from twopart.estimation.two_part import TwoPartProblem
from twopart.partitioned.equations import Solution
from twopart.partitioned.pilot import Piece
from twopart.partitioned.sums import Keyed

Question = Callable[[TwoPartProblem], Statistic]
Shares = dict[str, Array | Keyed | None]


@dataclass(frozen=True)
class Asked:
    """A question of one fit. `names` are those that it has in the pilot.

    `centres` are the pilot's means, groups by quantities, around which squares are summed. `solved`
    is how the absorbed effects answer to each group's quantities, once that is known.
    """

    solution: Solution
    question: Question
    names: Sequence[str]
    centres: Array
    solved: Array | None = None

    def quantities(self, problem: TwoPartProblem) -> tuple[Array, Iterator[RowValues]]:
        """The rows' weights, and their quantities."""
        extended = self.solution.extended
        found = problem.where_defined(self.question(problem), extended)
        rows = iter(found.rows(extended, True))
        if list(found.names) == list(self.names):
            return found.weights, rows
        if lacking := [name for name in self.names if name not in found.names]:
            raise DataError(
                f"{listing(lacking)} is not estimable in some rows. Ask for the others."
            )
        pairs = zip(found.names, rows, strict=True)
        return found.weights, (row for name, row in pairs if name in self.names)


@dataclass(frozen=True)
class Tally:
    """What to sum. Each table gives a code for each cell.

    Values are summed by `slots`, which are units within `groups`, and gradients by `sloped`. If the
    units are the rows, `squares` asks for the outer products of their scores and quantities.
    """

    asked: Sequence[Asked]
    groups: Array
    slots: Array
    sloped: Array
    squares: bool

    def __call__(self, piece: Piece) -> tuple[tuple[Shares, ...], Array | None]:
        found = [self._one(own, piece) for own in self.asked]
        shares = tuple(own for own, _ in found)
        if not self.squares:
            return shares, None
        ones = RowMatrix(1, [Block(slice(1), np.ones(len(piece.y)))])
        return shares, RowMatrix.side_by_side(
            [*(rows for _, own in found for rows in own), ones]
        ).gram()

    def _one(self, asked: Asked, piece: Piece) -> tuple[Shares, list[RowMatrix]]:
        """Its sums; and for `squares` the rows' scores, effects, centred quantities and weights."""
        solution = asked.solution
        problem = solution.problem(piece)
        weights, rows = asked.quantities(problem)
        present = piece.present(self.groups)
        codes = present.groups[present.codes]
        size = len(asked.centres)
        slots = piece.present(self.slots)
        sloped = piece.present(self.sloped)
        equations = solution.equations(problem) if solution.projections else None
        effects = None if equations is None else equations.nuisance
        width = len(solution.extended if equations is None else equations.basis)  # type: ignore[arg-type]
        values = []
        slopes = []
        in_effects = []
        centred = []
        for row, centres in zip(rows, asked.centres.T, strict=True):
            values.append(np.bincount(slots.codes, weights * row.values, len(slots)))
            if self.squares:
                centred.append(weights * (row.values - centres[codes]))
            gradient = row.gradient
            if effects is not None:
                in_effects.append(effects.totals(gradient, codes, size, weights))
                gradient = gradient and effects.reduced(gradient)
            slopes.append(
                np.zeros((len(sloped), width))
                if gradient is None
                else gradient.by_group(sloped.codes, len(sloped), weights)
            )
        shares: Shares = {
            "values": slots.keyed(np.column_stack(values)),
            "slopes": sloped.keyed(np.stack(slopes, axis=1)),
            "in effects": np.stack(in_effects, axis=1) if in_effects else None,
            "through effects": None,
        }
        through = []
        if isinstance(effects, Projecting) and asked.solved is not None:
            through = [effects.spread(asked.solved)]
            shares["through effects"] = slots.keyed(through[0].by_group(slots.codes, len(slots)))
        if not self.squares:
            return shares, []
        scores = solution.scores(problem) if equations is None else equations.scores
        return shares, [scores, *through, _by_group([*centred, weights], codes, size)]


def _by_group(columns: Sequence[Array], codes: Array, size: int) -> RowMatrix:
    """Each of the columns once for each group, outside which it is zero."""
    count = len(columns)
    ones = np.ones(len(codes))
    if size == 1:
        return RowMatrix(count, [Block(slice(count), ones, np.column_stack(columns))])
    dummies = Matrix(len(codes), size, (Placed(np.arange(size), Categorical(codes, size)),))
    blocks = [Block(np.arange(size) * count + j, own, dummies) for j, own in enumerate(columns)]
    return RowMatrix(size * count, blocks)
