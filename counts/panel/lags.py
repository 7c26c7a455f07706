"""The previous count as a covariate: ``lag(count)`` in a formula, and lags made by hand."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import patsy

from counts.panel.panel import Layout
from twopart.base.data.frames import as_frame, has_column, quote, with_columns
from twopart.base.exceptions import SpecificationError
from twopart.base.formulas.formula import Expression, Formula
from twopart.base.formulas.namespace import Namespace
from twopart.base.types import Array, Label, NewData

# In a term, the count's name is bound to a column of previous counts, so lag() is the identity.
_LAG = np.positive


def with_lag(env: patsy.EvalEnvironment) -> patsy.EvalEnvironment:
    """The caller's names, and lag."""
    return env.with_outer_namespace({"lag": _LAG})


def lag_name(outcome: Expression) -> str:
    return f"lag({outcome.code})"


def bind_lags(formula: Formula, outcome: Expression) -> Formula:
    """The formula with each ``lag(count)`` reading the column `lag_name`."""
    factors = {code: _bound(factor, outcome) for code, factor in formula.factors.items()}
    return replace(formula, factors=factors)


def _name_of(node: ast.AST) -> str | None:
    """The column that a node names, bare or as Q("...")."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return node.id if isinstance(node, ast.Name) else None


def _bound(factor: Expression, outcome: Expression) -> Expression:
    nodes = list(ast.walk(ast.parse(factor.code, mode="eval")))
    calls = [n for n in nodes if isinstance(n, ast.Call) and ast.unparse(n.func) == "lag"]
    count = _name_of(ast.parse(outcome.code, mode="eval").body)
    of_count = [
        c for c in calls if count and not c.keywords and list(map(_name_of, c.args)) == [count]
    ]
    users = factor.namespace.get("lag")
    if not calls or (not of_count and callable(users) and users is not _LAG):
        return factor
    if count is None:
        raise SpecificationError(
            f"lag() needs a count that is one column, not {outcome.code!r}. Add it to the data."
        )
    if len(of_count) < len(calls):
        raise SpecificationError(
            f"In the term {factor.code!r}, lag() takes only the count, as in {lag_name(outcome)}, "
            "and gives the one before. Compute other lags as a column first, with "
            "df.sort_values(time).groupby(entity)[column].shift()."
        )
    if sum(_name_of(node) == count for node in nodes) > len(of_count):
        raise SpecificationError(
            f"The term {factor.code!r} uses the count itself, which the rates are to explain. Use "
            f"only {lag_name(outcome)}."
        )
    columns = {name: column for name, column in factor.columns.items() if name != "lag"}
    columns[count] = lag_name(outcome)
    return Expression(factor.code, columns, Namespace(factor.namespace, lag=_LAG))


def supplied(data: NewData, layout: Layout) -> pd.DataFrame:
    """New data with the previous counts: from a column of their own, or else from the panel."""
    source = as_frame(data)
    if has_column(source, layout.lag):
        return source
    if not all(has_column(source, name) for name in layout.columns):
        raise SpecificationError(
            f"The rate depends on {layout.lag}, so the new data must be a panel with the columns "
            f"{layout.columns}, or hold the count before in a column named {layout.lag!r}."
        )
    return with_columns(source, {layout.lag: layout.read(source).previous})


def handmade_lags(
    frame: pd.DataFrame, variables: Iterable[Label], previous: Array
) -> tuple[Label, ...]:
    """The columns that hold the previous count, or its log, square root or arcsinh."""
    some = previous > 0
    counts = previous[some].astype(float)
    if len(counts) < 5:
        return ()
    scales = [counts, np.log(counts), np.log1p(counts), np.sqrt(counts), np.arcsinh(counts)]
    lags = []
    for name in (v for v in variables if frame[v].dtype.kind in "iuf"):
        column = frame[name].to_numpy(float)
        values = column[some]
        same = min(np.mean(values == counts), np.mean(column == previous)) >= 0.9
        varied = np.ptp(values) > 0 and len(np.unique(counts)) > 2
        if same or (varied and np.corrcoef(values, scales)[0, 1:].max() > 1 - 1e-9):
            lags.append(name)
    return tuple(lags)


def handmade_notes(layout: Layout) -> list[str]:
    return [
        f"{name!r} looks like a lag of the count {layout.name!r}, made by hand. The fit is valid, "
        "but forecasts, simulations and counterfactuals do not update it. Use from_formula, and "
        f"write lag({quote(layout.name)}) in its place."
        for name in layout.handmade
    ]
