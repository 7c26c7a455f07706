"""Columns that were omitted as redundant, and the rows that can be predicted without them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.design.absorb import AbsorbedFactor
from twopart.base.exceptions import CollinearityError, describe_rows, listing
from twopart.base.numerics.dummy_solver import EffectDummies
from twopart.base.numerics.matrix import Matrix
from twopart.base.numerics.threads import map_chunks
from twopart.base.types import Array

_ROWS = 8192
_ROUNDING = 1e-9  # of the terms of a relation, by which it may miss
_DIFFERENCING = 1e-5  # the same for numerical derivatives


@dataclass(frozen=True)
class Aliases:
    """The relations among the columns `names`, for each of which one column is `omitted`.

    With k columns and r relations, `relations` (k, r) spans the null space of the design matrix,
    `omitted` and `slack` are (r,), and `effects` is (levels, r). In the rows that an equation was
    fitted on, ``matrix @ relations`` is zero to within `slack`. A row that breaks a relation has an
    index that depends on which column was omitted. With absorbed `factors` the product is not zero,
    but the sum of the `effects` of the row's levels.
    """

    names: list[str]
    omitted: Array
    relations: Array
    slack: Array
    factors: tuple[AbsorbedFactor, ...] = ()
    effects: Array | None = None

    @classmethod
    def of(cls, names: list[str], x: Matrix, omitted: Array, relations: Array) -> Aliases:
        def misses(rows: slice) -> Array:
            return np.asarray(np.abs(x.linear.take(rows) @ relations).max(axis=0, initial=0))

        slack = 10 * np.max([np.zeros(len(omitted)), *map_chunks(misses, len(x), _ROWS)], axis=0)
        return cls(names, omitted, relations, slack)

    @property
    def kept(self) -> Array:
        return np.delete(np.arange(len(self.names)), self.omitted)

    def involving(self, columns: Array) -> Aliases:
        """The relations that hold any of `columns`."""
        involved = self.relations[columns].any(axis=0)
        effects = None if self.effects is None else self.effects[:, involved]
        omitted = self.omitted[involved]
        return Aliases(
            self.names,
            omitted,
            self.relations[:, involved],
            self.slack[involved],
            self.factors,
            effects,
        )

    def less_effects(self, x: Matrix, frame: pd.DataFrame) -> Matrix:
        """All the columns, with the omitted ones net of the effects in their relations."""
        if self.effects is None or not len(self.omitted):
            return x
        dummies = EffectDummies([factor.factor_dummies(frame) for factor in self.factors])
        explained = Matrix.of(dummies.spread(-self.effects, len(x)).dense())
        return Matrix(len(x), x.width, x.blocks + explained.placed(self.omitted, x.width).blocks)

    def _broken(self, x: Matrix, slopes: bool) -> Array:
        """Whether each of n rows violates each relation, (n, r)."""
        size = x.magnitudes() @ np.abs(self.relations)
        allowed = _DIFFERENCING * size if slopes else _ROUNDING * size + self.slack
        return np.asarray(np.abs(x.linear @ self.relations) > allowed)

    def undetermined(self, x: Matrix, slopes: bool = False) -> Array:
        """Whether each row of all the columns, or of their `slopes`, breaks a relation."""
        if not len(x) or not len(self.omitted):
            return np.zeros(len(x), bool)
        parts = map_chunks(
            lambda rows: self._broken(x.take(rows), slopes).any(axis=1), len(x), _ROWS
        )
        return np.concatenate(list(parts))

    def check(self, x: Matrix, index: pd.Index, slopes: bool = False) -> None:
        """Refuse rows that break a relation."""
        if not (rows := self.undetermined(x, slopes)).any():
            return
        broken = self._broken(x.take(np.flatnonzero(rows)[:_ROWS]), slopes).any(axis=0)
        raise CollinearityError(
            f"The {'slope' if slopes else 'prediction'} in {describe_rows(index, rows)} is not "
            f"estimable: it needs a coefficient for "
            f"{listing([self.names[j] for j in self.omitted[broken]])}, which collinear='drop' "
            "omitted. Keep to the combinations of values that the model was fitted on (where= "
            "confines a counterfactual), or refit without the terms that made it redundant.",
            rows=index[rows],
        )
