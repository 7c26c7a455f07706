"""The terms ``(1 | group)`` of a formula: a normal effect for each level of a column."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twopart.base.data.frames import categories_of, get_column
from twopart.base.data.ids import check_ids
from twopart.base.design.design import Design
from twopart.base.exceptions import DataError, SpecificationError, listing
from twopart.base.formulas.syntax_hints import formula_level
from twopart.base.numerics.matrix import Matrix, Placed
from twopart.base.numerics.matrix_blocks import Categorical
from twopart.base.types import Array, Label

_TERM = re.compile(r"\(([^()|]*)\|((?:[^()]|\(_*\))*)\)")
_QUOTED = re.compile(r"""Q\(\s*(['"])(.*)\1\s*\)""")
_MOST_LEVELS = 2000


def split_formula(text: str, frame: pd.DataFrame) -> tuple[str, list[Label]]:
    """The formula without its terms (1 | group), and the columns that those name."""
    columns: list[Label] = []
    while isinstance(text, str) and (term := _TERM.search(formula_level(text))):
        before = text[: term.start()].rstrip()
        after = text[term.end() :]
        name = text[term.start(2) : term.end(2)].strip()
        quoted = _QUOTED.fullmatch(name)
        added = before[-1:] in ("", "~", "+") and after.lstrip()[:1] in ("", "+", "-")
        if term[1].strip() != "1" or not added or not (quoted or name.isidentifier()):
            raise SpecificationError(
                f"The term {text[term.start() : term.end()]!r} cannot be fitted. Here random "
                "effects are intercepts for one column, added as + (1 | market). For the cells of "
                "two columns, make a column that names each cell."
            )
        column = quoted[2] if quoted else name
        get_column(frame, column, "The group column")
        columns.append(column)
        text = (before[:-1] if before.endswith("+") else f"{before} 1") + after
    return text, list(dict.fromkeys(columns))


@dataclass(frozen=True)
class Grouping:
    """One term (1 | column) of an equation, with the levels that the sample has."""

    equation: str
    column: Label
    levels: list[Label]

    @classmethod
    def learn(cls, equation: str, column: pd.Series, design: Design) -> Grouping:
        name = column.name
        levels = categories_of(column)[1]
        check_ids(name, levels, "group")
        if not 2 <= len(levels) <= _MOST_LEVELS:
            raise DataError(
                f"(1 | {name}) needs from 2 to {_MOST_LEVELS:,} groups, and {name!r} has "
                f"{len(levels):,}. Use a column that names markets or interviewers, not people."
            )
        dummies = [f.name for f in design.factors_of(name) if f.is_plain_category]
        if twice := [term for term in dummies if term in design.terms]:
            raise SpecificationError(
                f"The {equation} equation has both (1 | {name}) and a dummy for each group, "
                f"{twice[0]}, which leaves the random effect nothing to explain. Keep one."
            )
        return cls(equation, name, levels)

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def parameter(self) -> str:
        """The name of the effects' standard deviation."""
        return f"{self.equation}.sd({self.column})"

    @property
    def names(self) -> list[str]:
        return [f"{self.equation}.{self.column}[{level}]" for level in self.levels]

    def codes(self, frame: pd.DataFrame) -> Array:
        """Each row's level, or the number of levels if its group is missing or new."""
        codes, levels = categories_of(frame[self.column])
        if levels and isinstance(levels[0], str) != isinstance(self.levels[0], str):
            raise DataError(
                f"The group column {self.column!r} holds {listing(levels, 3)}, but the groups "
                f"are {listing(self.levels, 3)}. Give it the same type."
            )
        known = {level: j for j, level in enumerate(self.levels)}
        return np.array([*(known.get(level, len(self)) for level in levels), len(self)])[codes]

    def dummies(self, frame: pd.DataFrame) -> Matrix:
        """The design of the effects. A row whose group is missing or new is zero."""
        block = Categorical(self.codes(frame), len(self))
        return Matrix(len(frame), len(self), (Placed(np.arange(len(self)), block),))
