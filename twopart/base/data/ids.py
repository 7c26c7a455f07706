"""Ids of markets, entities, clusters and groups that are one thing spelled in two ways."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence

from twopart.base.exceptions import SpecificationWarning, warn

# A space between digits tells "1 11" from "11 1". The others tell nothing.
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)|[\u200b\ufeff]")


def _spelling(label: Hashable) -> Hashable:
    if isinstance(label, numbers.Real):
        return str(label).removesuffix(".0")
    if not isinstance(label, str):
        return label
    spaced = " ".join(unicodedata.normalize("NFKC", label).split())
    return _IDLE_SPACE.sub("", spaced).casefold()


def warn_of_split_ids(name: Hashable, labels: Sequence[Hashable], role: str) -> None:
    """Warn if some of the distinct `labels` differ only in spaces or case, or as 7 and "7"."""
    if not any(isinstance(label, str) for label in labels):
        return
    seen: dict[Hashable, Hashable] = {}
    pairs = []
    for label in labels:
        first = seen.setdefault(_spelling(label), label)
        if first is not label:
            pairs.append((first, label))
    if pairs:
        warn(
            f"The {role} column {name!r} has both {pairs[0][0]!a} and {pairs[0][1]!a}, which count "
            f"as different: its {len(labels):,} ids would be {len(seen):,} without regard to "
            "spaces, case and type. If they are the same, clean the column, as with "
            ".astype('string').str.normalize('NFKC').str.replace(' ', '').str.lower().",
            SpecificationWarning,
        )
