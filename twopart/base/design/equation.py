"""One linear index: its design, and its matrix on the sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from twopart.base.design.absorb import Effects
from twopart.base.design.collinearity import check_rank, find_aliases
from twopart.base.design.design import Design
from twopart.base.design.rounding import Rounding
from twopart.base.exceptions import (
    CollinearityError,
    check_choice,
)
from twopart.base.numerics.matrix import Matrix
from twopart.base.types import Array, Cached, Collinear, Label


@dataclass(frozen=True, eq=False)
class Equation(Cached):
    """One linear index: its design, and its matrix on the sample.

    If the matrix is badly conditioned, `basis` is what `check_rank` returned for it. Fits and
    covariances are then computed in the `working` coordinates. If it is fitted on some rows only,
    `undetermined` may mark others, whose index would need a column that was omitted.
    """

    design: Design
    matrix: Matrix
    basis: Array | None = None
    undetermined: Array | None = None
    effects: Effects | None = None

    @classmethod
    def checked(
        cls,
        design: Design,
        matrix: Matrix,
        where: str,
        collinear: Collinear = "raise",
        *,
        rows: Array | None = None,
        last: Sequence[Label] = (),
        frame: pd.DataFrame | None = None,
    ) -> Equation:
        """The equation, whose columns that are redundant in `rows` are refused or omitted.

        `where`, `rows` and the columns of the variables `last` are as in `check_rank`. The
        `frame` that the matrix was built from shows which columns are in single precision.
        """
        check_choice("collinear", collinear, Collinear)
        undetermined = None
        rounding = None if frame is None else Rounding(design, frame)
        if collinear == "drop" and (aliases := find_aliases(matrix, design.names, rows, rounding)):
            if not len(aliases.kept):
                raise CollinearityError(f"Every column is zero {where}. Add a constant.")
            if rows is not None and (unpredictable := aliases.undetermined(matrix)).any():
                undetermined = unpredictable
            design = design.omitting(aliases)
            rounding = None
            matrix = matrix.select(aliases.kept).with_offset(matrix.offset)
        remedy = (
            "Remove a term, merge the levels concerned, or build the model with collinear='drop', "
            "which omits redundant columns as Stata and R do."
        )
        columns = design.columns_of(last)
        basis = check_rank(matrix, design.names, where, columns, rows, remedy, rounding)
        return cls(design, matrix, basis, undetermined)

    @classmethod
    def constant(cls, rows: int) -> Equation:
        """An index that is one number."""
        return cls(Design.of_columns(["Intercept"], "Intercept"), Matrix.ones(rows))

    @cached_property
    def working(self) -> Matrix:
        return self.matrix if self.basis is None else self.matrix.rotated(self.basis)

    @property
    def transform(self) -> Array:
        """The reported coefficients are this times the working ones."""
        return np.eye(self.matrix.width) if self.basis is None else self.basis

    def to_working(self, params: Array) -> Array:
        return params if self.basis is None else np.linalg.solve(self.basis, params)

    def without_rows(self) -> Equation:
        effects = self.effects and replace(self.effects.take(np.arange(0)), means=None)
        empty = Matrix.of(np.empty((0, self.matrix.width)))
        return replace(self, matrix=empty, undetermined=None, effects=effects)
