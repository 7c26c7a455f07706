"""Teaching patsy's stateful transforms, such as center() and bs(), on all the partitions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from patsy.mgcv_cubic_splines import TE
from patsy.state import Center, Standardize

from twopart.base.design.factors import syllabus, with_state
from twopart.base.design.formula import Expression
from twopart.base.design.splines import Spline
from twopart.base.exceptions import DataError, SpecificationError, describe_rows
from twopart.base.types import Array, Label
from twopart.partitioned.passes import Passes
from twopart.partitioned.reading import Reader
from twopart.partitioned.requests import AS_A_COLUMN, refuse
from twopart.partitioned.sums import added

MOST_POINTS = 1_000_000  # from which knots are found
_SKETCHED = 100_000  # points that stand for a longer column
Lesson = tuple[str, str]  # a term, and one of its transforms
Note = tuple[list[Array], dict[str, object]]  # what a partition tells of it, and its options


def check_transforms(term: Expression) -> None:
    for transform in syllabus(term)["transforms"].values():
        if type(transform) not in (Center, Standardize, *Spline.KINDS):
            refuse(f"The stateful transform in {term.code!r}", AS_A_COLUMN)


class _Pupil:
    """Stands in for a transform, and keeps a summary of what one partition would teach it."""

    def __init__(self, kind: type, term: str, rows: int) -> None:
        self.kind = kind
        self.term = term
        self.undefined = np.zeros(rows, bool)
        self.note: Note = ([], {})

    def memorize_chunk(self, *args: ArrayLike, **kwargs: object) -> None:
        if self.kind is TE:
            own = TE()
            Spline(own, self.term, []).memorize_chunk(*args, **kwargs)  # type: ignore[arg-type]
            state = vars(own)["_tmp"]
            self.note = ([state.get("count", 0), state.get("sum", 0)], kwargs)
            return
        x = np.asarray(args[0] if args else kwargs.pop("x"), dtype=float).reshape(
            len(self.undefined), -1
        )
        self.undefined = np.asarray(~np.isfinite(x).all(axis=1))
        if self.kind in (Center, Standardize):
            self.note = ([np.array(len(x)), x.mean(axis=0), x.var(axis=0)], {})
        else:
            self.note = (_sketch(x.ravel(), np.ones(x.size, int)), {"": args[1:], **kwargs})


def _sketch(x: Array, repeats: Array) -> list[Array]:
    """The distinct values with their counts; or, of too many rows, the middles of equal shares."""
    values, codes = np.unique(x, return_inverse=True)
    counts = np.bincount(codes, repeats).astype(int)
    ends = np.cumsum(counts)
    if ends[-1] <= MOST_POINTS or len(values) <= _SKETCHED:
        return [values, counts]
    edges = np.r_[0, np.linspace(1, ends[-1] - 1, _SKETCHED - 1).round().astype(int), ends[-1]]
    middles = (edges[:-1] + edges[1:] - 1) // 2
    return [values[np.searchsorted(ends, middles, side="right")], np.diff(edges)]


def _joined(*found: dict[Lesson, list[Note]] | None) -> dict[Lesson, list[Note]] | None:
    """The partitions' notes, with those on a spline's column made one."""
    joined = added(*found)
    for notes in (joined or {}).values():
        if "" in notes[0][1]:
            columns = (np.concatenate([note[0][j] for note in notes]) for j in (0, 1))
            notes[:] = [(_sketch(*columns), notes[0][1])]
    return joined


def _stand_in(values: Array, counts: Array) -> Array:
    """A column with the sketched values and quantiles: the whole of it, if that is short."""
    if counts.sum() <= MOST_POINTS:
        return np.repeat(values, counts)
    values, codes = np.unique(values, return_inverse=True)
    ends = np.cumsum(np.bincount(codes, counts))
    repeats = np.diff(np.round(ends * MOST_POINTS / ends[-1]), prepend=0).astype(int)
    if len(values) < MOST_POINTS // 100:  # cr() takes its knots from the distinct values
        repeats = repeats.clip(1)
    repeats[[0, -1]] = repeats[[0, -1]].clip(1)
    return np.repeat(values, repeats)


def _taught(kind: type, term: str, notes: Sequence[Note]) -> dict[str, object]:
    """The state of a transform that has seen all the rows."""
    own = kind()
    options = dict(notes[0][1])
    if kind in (Center, Standardize):
        counts, means, variances = (np.array([note[0][j] for note in notes]) for j in range(3))
        total = int(counts.sum())
        mean = counts @ means / total
        squares = counts @ (variances + (means - mean) ** 2)
        if kind is Center:
            return {"_sum": mean * total, "_count": total}
        return {"current_n": total, "current_mean": mean, "current_M2": squares}
    if kind is TE:
        rows, sums = (sum(note[0][j] for note in notes) for j in (0, 1))
        vars(own)["_tmp"] = {
            "constraints": options.get("constraints"),
            "count": rows,
            "sum": sums,
        }
    else:
        Spline(own, term, []).memorize_chunk(_stand_in(*notes[0][0]), *options.pop(""), **options)  # type: ignore[misc, arg-type]
    try:
        own.memorize_finish()
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"The term {term!r} cannot be built: {error}") from None
    return vars(own)


def _notes(
    reader: Reader,
    terms: Mapping[str, Expression],
    lessons: Sequence[Lesson],
    frame: pd.DataFrame,
) -> dict[Lesson, list[Note]] | None:
    sample = reader.read(frame)[0]
    if sample is None:
        return None
    found = {}
    for code, name in lessons:
        plan = syllabus(terms[code])
        factor = with_state(terms[code], sample.frame)
        pupil = _Pupil(type(plan["transforms"][name]), code, len(sample))
        factor.run(plan["memorize_code"][name], sample.frame, {**factor.scope(), name: pupil})
        if (bad := pupil.undefined).any():
            raise DataError(
                f"The term {code!r} is undefined in {describe_rows(sample.index, bad)}. Correct "
                "those values, leave the rows out, or change the term.",
                rows=sample.index[bad],
            )
        found[code, name] = [pupil.note]
    return found


def teach(
    passes: Passes, columns: Sequence[Label], reader: Reader, terms: Mapping[str, Expression]
) -> dict[str, Expression]:
    """The terms with their transforms taught, in a pass for each depth to which those nest."""
    plans = {code: syllabus(term) for code, term in terms.items()}
    taught = {code: replace(term, taught={}) for code, term in terms.items()}
    for depth in range(max((len(plan["pass_bins"]) for plan in plans.values()), default=0)):
        lessons = [
            (code, name)
            for code, plan in plans.items()
            for names in plan["pass_bins"][depth : depth + 1]
            for name in names
        ]
        notes = passes.total(columns, partial(_notes, reader, taught, lessons), _joined)
        for (code, name), own in (notes or {}).items():
            kind = type(plans[code]["transforms"][name])
            known = {**(taught[code].taught or {}), name: (kind, _taught(kind, code, own))}
            taught[code] = replace(taught[code], taught=known)
    return taught
