"""What the labels of a survey's answers mean: which is yes, and which is no."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np

from twopart.base.data.frames import quote
from twopart.base.exceptions import SpecificationWarning, warn

_CODE = r"(?:[(\[]?\d+[)\].:=\s-]+)?"  # agencies put the code first: "1. Yes", "(2) No"
_YES = re.compile(_CODE + r"(?:(?:yes|true|sí|si|sim|oui|ja)\b.*|y|t)|1(?:\.0*)?")
_NO = re.compile(
    _CODE + r"(?:(?:no|false|não|nao|non|nein|nee|nej)\s*(?:[,.:;(].*)?|n|f)|0(?:\.0*)?"
)
_NEGATIVE = re.compile(
    _CODE + r"(?:no\b|not\b|non|never|without|un(?:insured|employed)|.*(?:\bnot|n't|\bnever)\b).*"
)


def _text(label: Hashable) -> str:
    if isinstance(label, bytes):
        label = label.decode("latin-1")
    return str(label).strip().casefold()


def meaning(label: Hashable) -> bool | None:
    """True for a plain yes, False for a plain no, and None for any other label."""
    if _YES.fullmatch(_text(label)):
        return True
    return False if _NO.fullmatch(_text(label)) else None


def _is_negative(label: Hashable) -> bool:
    return meaning(label) is False or bool(_NEGATIVE.fullmatch(_text(label)))


def _is_coded_one_two(labels: Sequence[Hashable]) -> bool:
    return [_text(label).removesuffix(".0") for label in labels] == ["1", "2"]


def _runs_down(labels: Sequence[Hashable]) -> bool:
    """Whether a yes is the lowest of some labels, or a no is among the higher ones."""
    lowest, *higher = labels
    if isinstance(lowest, str | bytes) and not _text(lowest)[-1:].isdigit() and meaning(lowest):
        return bool(higher)
    worded = [label for label in higher if not _text(label)[-1:].isdigit()]
    return not _is_negative(lowest) and any(map(_is_negative, worded))


def recoding(name: Hashable, labels: Sequence[Hashable]) -> str:
    """How to make an indicator of a column that has these values."""
    yes = next((label for label in labels if meaning(label)), labels[0])
    yes = yes.item() if isinstance(yes, np.generic) else yes
    shown = f"{yes:g}" if isinstance(yes, float) else repr(yes)
    return f"if {shown} means yes, write I({quote(name)} == {shown})"


def question_order(name: Hashable, labels: Sequence[Hashable], role: str) -> None:
    """Warn if categories, given from the lowest up, seem to run from yes to no."""
    lowest = labels[0]
    highest = labels[-1]
    if _is_coded_one_two(labels):
        message = (
            f"{role} {name!r} is coded 1 and 2, and 2 is taken as the higher. Surveys often code "
            f"1 = Yes and 2 = No, which reverses every sign. Say which is meant: "
            f"{recoding(name, labels)}."
        )
    elif _runs_down(labels):
        message = (
            f"{role} {name!r} runs from {lowest!r} up to {highest!r}, so {lowest!r} is taken as no "
            "and a positive coefficient means a move away from it. If that is backwards, reorder "
            "the categories with .cat.reorder_categories([lowest, ..., highest]), and set answers "
            'such as "Don\'t know" aside with subset=.'
        )
    else:
        return
    warn(message, SpecificationWarning)
