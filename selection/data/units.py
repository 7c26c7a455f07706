"""An outcome that the formula itself puts in logs, so that some results depend on its unit."""

from __future__ import annotations

import re

from selection.data.problem import SelectionProblem
from twopart.base.exceptions import SpecificationError, SpecificationWarning, warn

_LOG = re.compile(r"(?:I\(\s*)?(?:\w+\.)?(?:log(?:1p|2|10)?|ln)\(")


def refuse_second_log(outcome: str) -> None:
    if _LOG.match(outcome):
        raise SpecificationError(
            f"log=True takes the log of the outcome, and {outcome!r} is one already. Put the "
            "amount itself on the left."
        )


def unit_notes(problem: SelectionProblem, result: str) -> list[str]:
    """Warn that `result` changes with the outcome's unit, if the formula takes its log."""
    if not (problem.layout.continuous and _LOG.match(problem.outcome)):
        return []
    note = (
        f"The outcome is {problem.outcome}, so {result} depends on the unit in which the amount is "
        "measured. For results in levels, put the amount itself on the left and pass log=True."
    )
    warn(note, SpecificationWarning)
    return [note]
