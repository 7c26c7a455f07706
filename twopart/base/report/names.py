"""The names of estimates: what each row is of, how rows are picked, and their reading in words."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from types import MappingProxyType
from typing import TypeAlias

import numpy as np

from twopart.base.exceptions import SpecificationError, listing
from twopart.base.types import Array, Label

Patterns: TypeAlias = str | Sequence[str] | None

# The equations of all families, in the order of a table.
EQUATIONS = ("extensive", "intensive", "selection", "outcome", "entry", "exit", "first")
_WORDS = MappingProxyType(
    {
        "total": "Total",
        "extensive": "Extensive margin",
        "intensive": "Intensive margin",
        "percent_change": "Percent change",
        "linear_change": "Change by the linear formula",
        "status_quo": "Status quo",
        "price_increase": "Price increase",
        "comparison_price": "Comparison price",
        "marginal_cost": "Marginal cost",
        "var_u": "Variance of the entry shock",
        "var_v": "Variance of the exit shock",
        **{
            name: name.capitalize()
            for name in ("change", "baseline", "counterfactual", "mean", "revenue", "quantity")
        },
        **{name: name.capitalize() for name in ("elasticity", "difference", "percent")},
    }
)
_FORMULAS = (
    (r"E\[(.+?) \| \1 > 0\]", r"\1 where positive"),
    (r"\bE\[(.+?)\]", r"\1"),
    (r"\bP\(([^()]+) > 0\)", r"the probability of any \1"),
    (r"\bP\(([^()]+) = ([^()]+)\)", r"the probability that \1 is \2"),
    (r"\bP\(([^()]+) > ([^()]+)\)", r"the probability that \1 is above \2"),
    (r"\bC\((\w+)(?:,[^\[\]]*)?\)\[", r"\1["),
    (r"\[T\.(.*?)\](?=$|[:.\[])", r" = \1"),
    (r"\bnp\.", ""),
    (r"(?<=\S):(?=[^\s\d])", " \N{MULTIPLICATION SIGN} "),
)


@dataclass(frozen=True)
class Place:
    """What one row of some estimates is of.

    Attributes
    ----------
    name
        Its name without the group and the stack's keys.
    keys
        Those of the stacks that hold it, the outermost first.
    by, group
        The `by=` column and the row's value of it.
    point
        Its columns and values in a grid.
    quantity
        What an axis of it measures.
    nobs, outcome
        The number of rows behind it, and the model's outcome.
    """

    name: str
    keys: tuple[str, ...] = ()
    by: str | None = None
    group: Label = None
    point: tuple[tuple[str, Label], ...] = ()
    quantity: str = ""
    nobs: int | None = None
    outcome: str = ""

    @property
    def label(self) -> str:
        """The row's full name."""
        return ".".join([*self.keys, self.name]) + ("" if self.by is None else f"[{self.group}]")


def plain(text: str) -> str:
    """A title or a term with its formulas read out: E[cans] is cans, C(a)[T.b] is a = b."""
    for pattern, reading in _FORMULAS:
        text = re.sub(pattern, reading, text)
    return text


def in_words(name: str) -> str:
    """A row's name for a picture. The user's own names stay as they are."""
    if name in _WORDS:
        return _WORDS[name]
    term, _, margin = name.rpartition(".")
    if margin in ("extensive", "intensive"):
        return f"{plain(term)}, {margin} margin"
    equation, dot, rest = name.partition(".")
    if dot and equation in EQUATIONS:
        return f"{'First stage' if equation == 'first' else equation.capitalize()}: {plain(rest)}"
    if term and margin in ("entry", "exit"):
        return f"{plain(term)}, through {margin}"
    return plain(name)


def average_of(label: str, total: bool = False) -> str:
    """The axis of a prediction's mean or total over the rows."""
    words = plain(label).removeprefix("the ").removeprefix("mean of ")
    if words.startswith("probability"):
        return f"Summed {words}" if total else words[0].upper() + words[1:]
    return f"{'Total' if total else 'Mean'} {words}"


def picked(names: Sequence[Label], keep: Patterns, drop: Patterns) -> Array:
    """The positions of the names that match `keep` and do not match `drop`."""
    texts = [str(name) for name in names]
    chosen = np.ones(len(texts), bool) if keep is None else _matching(texts, keep, "keep")
    if drop is not None:
        chosen &= ~_matching(texts, drop, "drop")
    if len(texts) and not chosen.any():
        raise SpecificationError("keep= and drop= leave no row. Keep more, or drop fewer.")
    return np.flatnonzero(chosen)


def _matching(names: Sequence[str], patterns: str | Sequence[str], role: str) -> Array:
    """A pattern is whole words of a name or, if no name has those, a regular expression."""
    matched = np.zeros(len(names), bool)
    for pattern in map(str, [patterns] if isinstance(patterns, str) else patterns):
        start = r"(?<!\w)" if re.match(r"\w", pattern) else ""
        end = r"(?!\w)" if re.search(r"\w$", pattern) else ""
        hits = [bool(re.search(start + re.escape(pattern) + end, name)) for name in names]
        if not any(hits):
            with suppress(re.error):
                hits = [bool(re.search(pattern, name)) for name in names]
        if not any(hits):
            raise SpecificationError(
                f"{role}={pattern!r} matches no row. The names are {listing(names, 12)}."
            )
        matched |= hits
    return matched


def without_functions(values: Iterable[object]) -> list[object]:
    """Values for names and notes. A function goes by its place, since it prints as its address."""
    return [f"function {j}" if callable(v) else v for j, v in enumerate(values, 1)]
