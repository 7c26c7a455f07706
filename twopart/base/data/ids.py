"""Ids of markets, entities, clusters and levels that spelling has split or rounding has merged."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Hashable, Sequence

import numpy as np

from twopart.base.data.warn_once import warn_once
from twopart.base.exceptions import SpecificationWarning, warn

# A space between digits tells "1 11" from "11 1". The others tell nothing.
_IDLE_SPACE = re.compile(r"(?<!\d) | (?!\d)|[\u200b\ufeff]")
_ENOUGH_IDS = 10  # to tell single precision from chance


def check_ids(name: Hashable, labels: Sequence[Hashable], role: str) -> None:
    """Warn if the distinct `labels` of a column may be more, or fewer, than its true ids."""
    warn_of_split_ids(name, labels, role)
    warn_of_rounded_ids(name, labels)


def warn_of_rounded_ids(name: Hashable, labels: Sequence[Hashable]) -> None:
    """Warn of ids stored as floats that are too large to tell neighbouring whole numbers apart.

    That is from 2**53 in double precision, and from 2**24 in single. Columns are in double
    precision by now, so single precision shows as ids that all happen to fit it. Codes that all
    end in zeros fit it too, and are exempt.
    """
    ids = np.abs([label for label in labels if isinstance(label, float)])
    ids = ids[np.isfinite(ids) & (ids >= 2**24)]
    if (ids >= 2**53).any():
        storage = "floats, which are exact only up to 2**53"
    elif len(ids) >= _ENOUGH_IDS and (ids.astype(np.float32) == ids).all() and (ids % 10).any():
        storage = "single-precision floats, which are exact only up to 2**24"
    else:
        return
    warn_once(
        f"rounded ids in {name!r}",
        f"The ids in {name!r} reach {ids.max():.0f} and have been stored as {storage}. Different "
        "ids may have been rounded to one value, and would then count as one group. Converting "
        "the column now cannot separate them: read it again as text, or as nullable integers "
        "(dtype_backend='numpy_nullable'), since one missing id turns plain integers into floats.",
        SpecificationWarning,
    )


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
