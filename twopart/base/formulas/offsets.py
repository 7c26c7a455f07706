"""Terms written as ``offset(...)``, which enter an index with a coefficient of one."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping, Sequence

from twopart.base.exceptions import SpecificationError
from twopart.base.formulas.syntax_hints import formula_level


def find_offsets(
    text: str, terms: Sequence[tuple[str, ...]], names: Mapping[str, object]
) -> dict[str, str]:
    """The argument of each offset among `terms`. A function of that name in `names` comes first."""
    written = re.findall(r"(?<![\w.])offset\s*\(", formula_level(text).rpartition("~")[2])
    if not written or callable(names.get("offset")):
        return {}
    calls = [code for term in terms for code in term if re.match(r"offset\s*\(", code)]
    offsets = {code: _argument(code) for code in calls}
    if any(len(term) > 1 and offsets.keys() & term for term in terms):
        raise SpecificationError(
            f"The formula {text!r} has an offset in an interaction. Add it as a term of its own, "
            "with any product inside: + offset(a * b)."
        )
    if len(offsets) != len(written):
        raise SpecificationError(
            f"The formula {text!r} subtracts or repeats an offset, which would have no effect. "
            "Do the arithmetic inside: + offset(-a), or + offset(2 * a)."
        )
    if len(offsets) == len(terms):
        raise SpecificationError(
            f"The formula {text!r} has only an offset, and nothing to estimate. Keep the constant."
        )
    return offsets


def _argument(code: str) -> str:
    match _parsed(code):
        case ast.Call(func=ast.Name(), args=[argument], keywords=[]):
            return ast.get_source_segment(code, argument) or ""
    raise SpecificationError(
        f"The term {code!r} cannot be read. An offset takes one expression, as in "
        "offset(np.log(months)); write a column name with spaces or symbols as Q('the name')."
    )


def _parsed(code: str) -> ast.expr | None:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
