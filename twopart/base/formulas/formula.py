"""Parsed formulas: their terms, the data columns that they read and the other names they use."""

from __future__ import annotations

import ast
import builtins
import sys
import tokenize
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from twopart.base.data.conditions import check_comparisons
from twopart.base.data.frames import get_column, has_column, suggestion
from twopart.base.data.stata_sas import plain_column, plain_literals, remember
from twopart.base.exceptions import SpecificationError
from twopart.base.formulas import syntax_hints
from twopart.base.formulas.copying import Copier
from twopart.base.formulas.expansion import check_expansion
from twopart.base.formulas.namespace import Namespace
from twopart.base.formulas.offsets import find_offsets
from twopart.base.types import Environment, Label

MOST_CHARACTERS = 50_000


def capture_environment(eval_env: Environment) -> patsy.EvalEnvironment:
    """The names of whoever called the public function that calls this one."""
    if isinstance(eval_env, dict):
        return patsy.EvalEnvironment([eval_env])
    if isinstance(eval_env, int) and eval_env == -1:
        return patsy.EvalEnvironment([{}])
    return patsy.EvalEnvironment.capture(eval_env, reference=2)


@dataclass(frozen=True)
class Expression:
    """One factor of a formula, such as ``np.log(price)``.

    `columns` maps each name in the code to the data column that it reads. `taught` holds the class
    and state of its stateful transforms, if they have already seen the sample.
    """

    code: str
    columns: dict[str, Label]
    namespace: Namespace
    taught: Mapping[str, tuple[type, dict[str, object]]] | None = None


@dataclass(frozen=True)
class Formula:
    """A formula resolved against a data frame. `terms` holds the codes of each term's factors.

    `offsets` names the terms that are offsets. The expression of each is its argument.
    """

    text: str
    outcome: Expression | None
    terms: list[tuple[str, ...]]
    factors: dict[str, Expression]
    offsets: tuple[str, ...] = ()

    @property
    def variables(self) -> list[Label]:
        """The data columns of the right-hand side, in order of appearance."""
        return list(dict.fromkeys(c for f in self.factors.values() for c in f.columns.values()))

    @property
    def outcome_variables(self) -> list[Label]:
        """The data columns of the left-hand side."""
        return list(self.outcome.columns.values()) if self.outcome else []


def parse_formula(
    text: str, frame: pd.DataFrame, env: patsy.EvalEnvironment, *, outcome: bool | None
) -> Formula:
    """Parse `text`, whose left-hand side is required (True), refused (False) or optional (None).

    A vector of the caller's with one value per row is added to `frame` as a column.
    """
    if not isinstance(text, str):
        raise SpecificationError(f"A formula must be a string, not {type(text).__name__}.")
    if len(text) > MOST_CHARACTERS:
        raise SpecificationError(
            f"The formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Write C(column) for a set of dummies, or give the model's constructor a matrix."
        )
    syntax_hints.refuse_bar(text)
    syntax_hints.refuse_foreign_symbols(text)
    try:
        return _parse(text, frame, env, outcome)
    except RecursionError:
        raise SpecificationError(
            "The formula is too long to parse: the limit is about "
            f"{int(0.45 * sys.getrecursionlimit())} terms in one sum. Group them in parentheses, "
            "as in (x1 + ... + x300) + (x301 + ...), write C(column) for a set of dummies, or give "
            "the model's constructor a matrix."
        ) from None


def _parse(
    text: str, frame: pd.DataFrame, env: patsy.EvalEnvironment, outcome: bool | None
) -> Formula:
    try:
        check_expansion(text, frame)
        parsed = patsy.ModelDesc.from_formula(text)
    except (patsy.PatsyError, tokenize.TokenError) as error:
        raise SpecificationError(
            f"The formula {text!r} cannot be read: {error.args[0]}. "
            "Write a column name with spaces or symbols as Q('the name')."
        ) from None
    left = [factor.code for term in parsed.lhs_termlist for factor in term.factors]
    if len(left) > 1 or (outcome and not left):
        raise SpecificationError(f"The formula {text!r} needs one outcome, as in 'y ~ x'.")
    if left and outcome is False:
        raise SpecificationError(
            f"The formula {text!r} takes no outcome. Give its right-hand side alone."
        )
    terms = [tuple(factor.code for factor in term.factors) for term in parsed.rhs_termlist]
    if not terms:
        raise SpecificationError(f"The formula {text!r} has no terms. Write 1 for a constant.")
    offsets = find_offsets(text, terms, env.namespace)
    copier = Copier()
    factors = {c: _resolve(offsets.get(c, c), frame, env, copier) for term in terms for c in term}
    explained = _resolve(left[0], frame, env, copier) if left else None
    return Formula(text, explained, terms, factors, tuple(offsets))


def _names(code: str) -> tuple[list[str], list[str], set[str]]:
    """The free names in `code`, those written as Q("..."), and those only ever called."""
    try:
        nodes = list(ast.walk(ast.parse(code, mode="eval")))
    except SyntaxError:
        raise SpecificationError(
            f"The term {code!r} cannot be read. Write a column name with spaces or symbols as "
            f"Q({code!r}), and join terms with +."
        ) from None
    calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    names = [n for n in nodes if isinstance(n, ast.Name)]
    bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
    bound |= {n.id for n in names if isinstance(n.ctx, ast.Store)}
    quoted = [
        cast(str, call.args[0].value)
        for call in calls
        if getattr(call.func, "id", "") == "Q" and call.args
        if isinstance(call.args[0], ast.Constant)
    ]
    functions = {id(call.func) for call in calls}
    called = {n.id for n in names} - {n.id for n in names if id(n) not in functions}
    return [n.id for n in names if n.id not in bound], quoted, called


def _resolve(
    code: str, frame: pd.DataFrame, env: patsy.EvalEnvironment, copier: Copier
) -> Expression:
    syntax_hints.refuse_dotted_names(code, frame, env.namespace)
    free, quoted, called = _names(code)
    # Python normalises the accents in identifiers, so match the columns in that form too.
    spelled = {unicodedata.normalize("NFKC", c): c for c in frame.columns if isinstance(c, str)}
    columns: dict[str, Label] = {}
    namespace = Namespace()
    for name in [*free, *quoted]:
        column = name if has_column(frame, name) else spelled.get(name)
        if column is None and name in quoted:
            column = spelled.get(unicodedata.normalize("NFKC", str(name)))
        if column is not None and name not in called:
            columns[name] = column
        elif (
            name in called
            and hasattr(patsy.builtins, name)
            and not callable(env.namespace.get(name))
        ):
            continue
        elif name in env.namespace and name not in quoted:
            if _adopt(name, env.namespace[name], frame):
                columns[name] = name
            else:
                namespace[name] = copier.copy(env.namespace[name])
        elif name == "np":
            namespace[name] = np
        elif name == code or not (hasattr(patsy.builtins, name) or hasattr(builtins, name)):
            if name in called:
                syntax_hints.refuse_foreign_function(name)
            raise SpecificationError(
                f"The formula uses {name!r}, which is neither a column of the data nor a name "
                f"defined where the model is built.{suggestion(name, frame.columns)}"
            )
    read = {name: get_column(frame, column) for name, column in columns.items()}
    check_comparisons(ast.parse(plain_literals(code), mode="eval"), read, f"The term {code!r}")
    return Expression(code, columns, namespace)


def _adopt(name: str, value: object, frame: pd.DataFrame) -> bool:
    """Make a column of a caller's vector, so that it loses the same rows as the data."""
    if not isinstance(value, pd.DataFrame | pd.Series | np.ndarray) or not value.ndim:
        return False
    if len(value) != len(frame):
        return False
    if value.ndim > 1 or (isinstance(value, pd.Series) and not value.index.equals(frame.index)):
        raise SpecificationError(
            f"The formula reads rows from {name!r}, which is outside the data and cannot be "
            "matched to them. Add what it needs to the data as columns, and name those."
        )
    frame[name] = value.array.copy() if isinstance(value, pd.Series) else value.copy()
    remember(frame, frame[name])
    frame[name] = plain_column(frame[name])
    return True
