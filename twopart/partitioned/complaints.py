"""Errors and warnings about rows, gathered from the partitions into one with the whole count."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

_ROWS = re.compile(r"(?:at least )?(\d[\d,]*) rows? \(((?:[^()]|\([^()]*\))*)\)")
_EXAMPLES = 5


@dataclass(frozen=True)
class Complaint:
    """What one partition raised, cut around its `describe_rows` if it has one."""

    kind: type[Exception]
    partition: int
    opening: str
    count: int = 0
    examples: str = ""
    closing: str = ""
    rows: pd.Index | None = None

    @classmethod
    def of(cls, raised: Exception, partition: int = 0) -> Complaint:
        text = str(raised)
        if (found := _ROWS.search(text)) is None:
            return cls(type(raised), partition, text)
        count = int(found[1].replace(",", ""))
        examples = found[2].removesuffix(", ...")
        opening = text[: found.start()]
        closing = text[found.end() :]
        rows = getattr(raised, "rows", None)
        return cls(type(raised), partition, opening, count, examples, closing, rows)


def counts_rows(raised: Exception) -> bool:
    return Complaint.of(raised).count > 0


def merged(complaints: Sequence[Complaint], located: bool) -> str:
    """The first complaint, with the rows of all that are like it.

    A partition stops at its first complaint, so with others the count is a lower bound. If the
    labels can repeat, `located` says where to look for them.
    """
    first = complaints[0]
    if not first.count:
        return first.opening
    alike = [other for other in complaints if other.opening == first.opening]
    total = sum(other.count for other in alike)
    shown = [first]
    for other in alike[1:]:
        if other.count + sum(own.count for own in shown) > _EXAMPLES:
            break
        shown.append(other)
    examples = ", ".join(own.examples for own in shown)
    examples += ", ..." * (total > min(sum(own.count for own in shown), _EXAMPLES))
    count = "at least " * (len(alike) < len(complaints)) + f"{total:,} row{'s' * (total > 1)}"
    where = f" The first is in partition {first.partition}." if located else ""
    return f"{first.opening}{count} ({examples}){first.closing}{where}"


def merged_error(complaints: Sequence[Complaint], located: bool) -> Exception:
    """The exception with the `merged` message, and the labels of the rows that it counts."""
    first, *others = complaints
    error = first.kind(merged(complaints, located))
    if first.rows is not None:
        alike = [own.rows for own in others if own.opening == first.opening]
        vars(error)["rows"] = first.rows.append([rows for rows in alike if rows is not None])
    return error
