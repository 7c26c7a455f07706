"""Absorbed factors: what follows the bar in ``y ~ price + x | county + state:year``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from twopart.base.data.frames import has_column, suggestion
from twopart.base.data.ids import check_ids
from twopart.base.exceptions import DataError, SpecificationError, describe_rows, listing
from twopart.base.formulas.syntax_hints import formula_level
from twopart.base.numerics.dummy_solver import EffectDummies
from twopart.base.numerics.matrix_blocks import Categorical
from twopart.base.saving.names import renamed_fields
from twopart.base.types import Array, Label

_DECLARED = re.compile(r"C\((.*)\)", re.S)
_QUOTED = re.compile(r"""Q\(\s*(['"])(.*)\1\s*\)""", re.S)


@dataclass(frozen=True)
class Term:
    """The columns whose cells are the levels. `declared` are those written in C()."""

    columns: tuple[Label, ...]
    declared: tuple[Label, ...] = ()

    @property
    def name(self) -> str:
        return ":".join(map(str, self.columns))


def _pieces(text: str, separators: str) -> list[str]:
    """`text` cut at the separators that stand outside quotes and calls."""
    cuts = [j for j, character in enumerate(formula_level(text)) if character in separators]
    return [text[a + 1 : b].strip() for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def split_bar(text: str, frame: pd.DataFrame) -> tuple[str, tuple[Term, ...] | None]:
    """The formula before its bar, and the terms after it: None without a bar, none for ``| 0``.

    A bar inside parentheses is left where it is, for the formula's parser to refuse.
    """
    plain = formula_level(text) if isinstance(text, str) else ""
    before = plain.partition("|")[0]
    if "|" not in plain or before.count("(") != before.count(")"):
        return text, None
    formula, after, *more = _pieces(text, "|")
    if more or "~" in formula_level(after):
        raise SpecificationError(
            f"The formula {text!r} can have one bar, followed by the factors to absorb. Give "
            "instruments as instruments='tax', and the regressors of part one as extensive=."
        )
    if after == "0":
        return formula, ()
    terms = [_term(piece, frame) for piece in _pieces(after, "+")]
    return formula, tuple({frozenset(term.columns): term for term in terms}.values())


def _term(text: str, frame: pd.DataFrame) -> Term:
    columns = []
    declared = []
    for piece in _pieces(text, ":^"):
        boxed = _DECLARED.fullmatch(piece)
        name = boxed[1].strip() if boxed else piece
        name = quoted[2] if (quoted := _QUOTED.fullmatch(name)) else name
        if not has_column(frame, name):
            remedy = (
                "After the bar, name columns: a + b absorbs both, and a:b their cells. Compute "
                "anything else as a column first, and put trends such as C(state):year before "
                "the bar."
            )
            hint = suggestion(name, frame.columns) if name.isidentifier() else f" {remedy}"
            raise SpecificationError(f"The absorbed factor {name!r} is not in the data.{hint}")
        columns.append(name)
        declared += [name] if boxed else []
    return Term(tuple(dict.fromkeys(columns)), tuple(declared))


@dataclass(frozen=True, eq=False)
class AbsorbedFactor:
    """A term with the levels that it has in the sample."""

    term: Term
    levels: pd.Index

    @classmethod
    def learn(cls, term: Term, frame: pd.DataFrame) -> tuple[AbsorbedFactor, Categorical]:
        """The factor on complete rows, and its dummies there."""
        parts = [_levels(frame[column], column in term.declared) for column in term.columns]
        codes, levels = parts[0]
        if len(parts) > 1:
            for other, labels in parts[1:]:
                codes = pd.factorize(codes * len(labels) + other, sort=True)[0]
            example = np.zeros(codes.max() + 1, int)
            example[codes] = np.arange(len(codes))
            levels = pd.MultiIndex.from_arrays([labels[codes[example]] for codes, labels in parts])
        return cls(term, levels.set_names(list(term.columns))), Categorical(codes, len(levels))

    def factor_dummies(self, frame: pd.DataFrame) -> Categorical:
        """The dummies in other complete rows, whose levels must all have been seen."""
        columns = frame[list(self.term.columns)]
        for level, (_, column) in enumerate(columns.items()):
            if column.dtype.kind == "f" and self.levels.get_level_values(level).dtype.kind in "iu":
                _refuse_rounded(column)
        single = len(self.term.columns) == 1
        keys = pd.Index(columns.iloc[:, 0]) if single else pd.MultiIndex.from_frame(columns)
        codes = self.levels.get_indexer(keys)
        if (unseen := codes < 0).any():
            raise DataError(
                f"The absorbed factor {self.term.name!r} has the level "
                f"{listing(keys[unseen].unique())} in {describe_rows(frame.index, unseen)}. The "
                "sample lacks it, so it has no effect to predict with. Leave those rows out.",
                rows=frame.index[unseen],
            )
        return Categorical(codes, len(self.levels))

    def describe(self, codes: Array) -> str:
        """Name the levels with the given codes."""
        return f"{listing(self.levels[np.unique(codes)])} of {self.term.name!r}"


def _refuse_rounded(column: pd.Series) -> None:
    """Floats beyond 2**53 cannot be matched to levels that were fitted as exact integers."""
    if (rounded := (column.abs() >= 2**53).to_numpy()).any():
        raise DataError(
            f"The absorbed factor {column.name!r} was fitted as integers, but here it holds floats "
            f"beyond 2**53 in {describe_rows(column.index, rounded)}, so the last digits of those "
            "ids are lost. Read the column again as integers, with dtype_backend='numpy_nullable'.",
            rows=column.index[rounded],
        )


def _levels(column: pd.Series, declared: bool) -> tuple[Array, pd.Index]:
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:  # labels of several types have no order
        codes, levels = pd.factorize(column)
    levels = pd.Index(levels.to_numpy() if isinstance(levels, pd.CategoricalIndex) else levels)
    if levels.dtype.kind == "f" and not declared and (levels % 1 != 0).any():
        raise SpecificationError(
            f"The bar absorbs factors, but {column.name!r} holds fractions, such as "
            f"{listing(levels[levels % 1 != 0][:3])}. For regressors of part one, as after pscl's "
            f"bar, use extensive=. If its values are levels, write C({column.name})."
        )
    if levels.dtype.kind not in "biumM":
        check_ids(column.name, levels.tolist(), "absorbed")
    return codes, levels


@dataclass(frozen=True, eq=False)
class Effects:
    """An equation's absorbed factors, with their dummies in the sample.

    `means` (levels, k) holds the least-squares coefficients of the k regressors X on the dummies D.
    X - D @ means is far better conditioned than X.
    """

    factors: tuple[AbsorbedFactor, ...]
    dummies: EffectDummies
    means: Array | None = None

    def __setstate__(self, state: dict[str, object]) -> None:
        """A model that was pickled without results has its fields under their saved names."""
        renamed = renamed_fields(Effects)
        vars(self).update({renamed.get(name, name): value for name, value in state.items()})

    @classmethod
    def learn(cls, terms: Sequence[Term], frame: pd.DataFrame) -> Effects:
        factors, factor_dummies = zip(
            *(AbsorbedFactor.learn(term, frame) for term in terms), strict=True
        )
        return cls(factors, EffectDummies(factor_dummies))

    @property
    def variables(self) -> list[Label]:
        return list(dict.fromkeys(c for factor in self.factors for c in factor.term.columns))

    @property
    def names(self) -> list[str]:
        return [factor.term.name for factor in self.factors]

    @property
    def count(self) -> int:
        return sum(len(factor.levels) for factor in self.factors)

    def on(self, frame: pd.DataFrame) -> Effects:
        return Effects(
            self.factors, EffectDummies([factor.factor_dummies(frame) for factor in self.factors])
        )

    def take(self, rows: Array) -> Effects:
        return replace(self, dummies=self.dummies.take(rows))
