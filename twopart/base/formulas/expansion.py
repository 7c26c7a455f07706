"""What a formula's operators expand to: powers that vanish, and more terms than can be fitted."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from twopart.base.exceptions import SpecificationError

MOST_TERMS = 10_000
HIGHEST_ORDER = 10

Terms = set[frozenset[str]]


def check_expansion(text: str, frame: pd.DataFrame) -> None:
    """Refuse ``age**2`` and ``age:age``, which patsy reads as ``age``, and absurd interactions."""
    for side in parse_formula(text).args:
        _terms(side, frame)


def _terms(node: ParseNode, frame: pd.DataFrame) -> Terms:
    if node.type == "PYTHON_EXPR":
        return {frozenset([node.token.extra])}
    if not node.args:
        return set()
    left = _terms(node.args[0], frame)
    if len(node.args) == 1:
        return left if node.type == "+" else set()
    if node.type == "**":
        return _power(left, node, frame)
    right = _terms(node.args[1], frame)
    if node.type == "-":
        return left - right
    if node.type == "+":
        return _limited(left | right)
    if node.type == "/":
        return _limited(left | _crossed({_factors(left)}, right))
    if min(len(left), len(right)) == 1:  # (a + b)*(a + b) is a way to ask for a*b
        _refuse_lost_power(_factors(left) & _factors(right), node, "2", frame)
    product = _crossed(left, right)
    return product if node.type == ":" else _limited(left | right | product)


def _factors(terms: Terms) -> frozenset[str]:
    return frozenset().union(*terms)


def _power(base: Terms, node: ParseNode, frame: pd.DataFrame) -> Terms:
    exponent = node.args[1].origin.relevant_code()
    if len(base) == 1 and exponent != "1":
        _refuse_lost_power(_factors(base), node, exponent, frame)
    terms = base
    for _ in range(min(int(exponent), len(base)) - 1 if exponent.isdecimal() else 0):
        terms = _crossed(terms, base)
    return terms


def _crossed(left: Terms, right: Terms) -> Terms:
    product: Terms = set()
    for term in left:
        product.update(term | other for other in right)
        _limited(product)
    if (order := max(map(len, product), default=0)) > HIGHEST_ORDER:
        raise SpecificationError(
            f"The formula has an interaction of {order} or more variables, and the limit is "
            f"{HIGHEST_ORDER}. Lower the order: (a + b + c)**2 gives the pairs."
        )
    return product


def _limited(terms: Terms) -> Terms:
    if len(terms) > MOST_TERMS:
        raise SpecificationError(
            f"The formula expands to more terms than the limit of {MOST_TERMS:,}. Lower the order "
            "of its interactions: (a + b + c)**2 gives the pairs."
        )
    return terms


def _refuse_lost_power(
    codes: Iterable[str], node: ParseNode, exponent: str, frame: pd.DataFrame
) -> None:
    for code in sorted(codes):
        if not _is_own_power(code, frame):
            raise SpecificationError(
                f"In a formula, {node.origin.relevant_code()!r} gives no power: {code} crossed "
                f"with itself is {code}. Write I({code}**{exponent}) for the power, as in "
                f"'{code} + I({code}**{exponent})'."
            )


def _is_own_power(code: str, frame: pd.DataFrame) -> bool:
    """Whether a factor is categories or a dummy, which lose nothing when crossed with itself."""
    column = frame.get(code)
    if not isinstance(column, pd.Series):
        return code.startswith("C(")
    values = column.dropna().infer_objects()
    return values.dtype.kind not in "iuf" or bool(values.isin([0, 1]).all())
