"""From a formula and a Dask data frame to the problem of its pilot sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, cast

import cloudpickle
import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from patsy.mgcv_cubic_splines import TE
from patsy.state import Center, Standardize

from twopart.base.data.conditions import check_query
from twopart.base.data.frames import is_partitioned
from twopart.base.data.groups import column_specs
from twopart.base.data.missing_codes import warn_of_codes
from twopart.base.data.sample import Sample
from twopart.base.design.absorb import Term, split_bar
from twopart.base.design.design import Design
from twopart.base.exceptions import (
    CollinearityError,
    DataError,
    SpecificationError,
    among_some_rows,
    collected_warnings,
    describe_rows,
    warn,
)
from twopart.base.formulas.copying import Copier
from twopart.base.formulas.factors import (
    learn_factor,
    outcome_of,
    transform_plan,
    unboxed,
    with_state,
)
from twopart.base.formulas.formula import Expression, Formula, parse_formula
from twopart.base.formulas.splines import Spline
from twopart.base.saving.unpickling import load_function
from twopart.base.types import Array, Collinear, Column, Condition, Label, is_single
from twopart.dask import pilot as pilots
from twopart.dask.arguments import (
    AS_A_COLUMN,
    RowFunction,
    check_named,
    check_rowwise,
    columns_of,
    is_rowwise,
    probe_of,
    query_of,
    refuse,
    refuse_given,
    selectable,
)
from twopart.dask.passes import Passes
from twopart.dask.pilot import Pilot
from twopart.dask.pilot_rows import PilotPlan, evenly
from twopart.dask.problem import PilotProblem, piloted
from twopart.dask.reading import Reader
from twopart.dask.sums import Key, added
from twopart.demand.inputs import DemandInputs, DemandOptions
from twopart.estimation.two_part import TwoPartProblem
from twopart.families.names import check_family

MOST_POINTS = 1_000_000  # from which knots are found
_SKETCHED = 100_000  # points that stand for a longer column
Lesson = tuple[str, str]  # a term, and one of its transforms
Note = tuple[list[Array], dict[str, object]]  # what a partition tells of it, and its options


def check_transforms(term: Expression) -> None:
    for transform in transform_plan(term)["transforms"].values():
        if type(transform) not in (Center, Standardize, *Spline.KINDS):
            refuse(f"The stateful transform in {term.code!r}", AS_A_COLUMN)


class _TransformSummary:
    """Stands in for a transform, and keeps a summary of one partition's values."""

    def __init__(self, kind: type, term: str, rows: int) -> None:
        self.kind = kind
        self.term = term
        self.undefined = np.zeros(rows, bool)
        self.note: Note = ([], {})

    def memorize_chunk(self, *args: ArrayLike, **kwargs: object) -> None:
        if self.kind is TE:
            transform = TE()
            Spline(transform, self.term, []).memorize_chunk(*args, **kwargs)  # type: ignore[arg-type]
            state = vars(transform)["_tmp"]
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


def _joined(*parts: dict[Lesson, list[Note]] | None) -> dict[Lesson, list[Note]] | None:
    """The partitions' notes, with those on a spline's column made one."""
    joined = added(*parts)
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
    transform = kind()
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
        vars(transform)["_tmp"] = {
            "constraints": options.get("constraints"),
            "count": rows,
            "sum": sums,
        }
    else:
        spline, stand_in = Spline(transform, term, []), _stand_in(*notes[0][0])
        spline.memorize_chunk(stand_in, *options.pop(""), **options)  # type: ignore[misc, arg-type]
    try:
        transform.memorize_finish()
    except (TypeError, ValueError) as error:
        raise SpecificationError(f"The term {term!r} cannot be built: {error}") from None
    return vars(transform)


def _notes(
    reader: Reader,
    terms: Mapping[str, Expression],
    lessons: Sequence[Lesson],
    frame: pd.DataFrame,
) -> dict[Lesson, list[Note]] | None:
    sample = reader.read(frame)[0]
    if sample is None:
        return None
    notes = {}
    for code, name in lessons:
        plan = transform_plan(terms[code])
        factor = with_state(terms[code], sample.frame)
        pupil = _TransformSummary(type(plan["transforms"][name]), code, len(sample))
        factor.run(plan["memorize_code"][name], sample.frame, {**factor.scope(), name: pupil})
        if (bad := pupil.undefined).any():
            raise DataError(
                f"The term {code!r} is undefined in {describe_rows(sample.index, bad)}. Correct "
                "those values, leave the rows out, or change the term.",
                rows=sample.index[bad],
            )
        notes[code, name] = [pupil.note]
    return notes


def teach(
    passes: Passes, columns: Sequence[Label], reader: Reader, terms: Mapping[str, Expression]
) -> dict[str, Expression]:
    """The terms with their transforms taught, in a pass for each depth to which those nest."""
    plans = {code: transform_plan(term) for code, term in terms.items()}
    taught = {code: replace(term, taught={}) for code, term in terms.items()}
    for depth in range(max((len(plan["pass_bins"]) for plan in plans.values()), default=0)):
        lessons = [
            (code, name)
            for code, plan in plans.items()
            for names in plan["pass_bins"][depth : depth + 1]
            for name in names
        ]
        notes = passes.total(columns, partial(_notes, reader, taught, lessons), _joined)
        for (code, name), lesson_notes in (notes or {}).items():
            kind = type(plans[code]["transforms"][name])
            known = {**(taught[code].taught or {}), name: (kind, _taught(kind, code, lesson_notes))}
            taught[code] = replace(taught[code], taught=known)
    return taught


if TYPE_CHECKING:
    from dask.dataframe import DataFrame

_BREAKING = 200  # rows that a partition gives against the pilot's collinearity


@dataclass(frozen=True)
class FormulaCall:
    """The arguments of `from_formula`. `make` builds the problem in memory.

    `check_absorbing` refuses the options that take no absorbed effects.
    """

    formula: str
    extensive: str | None
    subset: Condition | None
    options: DemandOptions
    env: patsy.EvalEnvironment
    family: str | None
    make: Callable[[DemandInputs], TwoPartProblem]
    check_absorbing: Callable[[], None]


def _assigned(data: DataFrame, spec: Column, role: str) -> tuple[DataFrame, Column]:
    """A Dask Series becomes a column."""
    if not is_partitioned(spec):
        return data, spec
    name = f"{role}: {getattr(spec, 'name', None)}"
    return data.assign(**{name: spec}), name


def _parsed(call: FormulaCall, probe: pd.DataFrame) -> tuple[list[Formula], list[Term]]:
    """The formulas, and all the terms that they absorb."""
    empty = pd.DataFrame(columns=probe.columns, index=probe.index[:0], dtype=object)
    formulas: list[Formula] = []
    absorbed: list[Term] = []
    for text in (call.formula, call.extensive):
        if text is not None:
            text, bar = split_bar(text, empty)
            formulas.append(parse_formula(text, empty, call.env, outcome=not formulas))
            absorbed += bar or ()
    if absorbed:
        call.check_absorbing()
    return formulas, absorbed


def _check_term(term: Expression, probe: pd.DataFrame) -> None:
    check_transforms(term)
    for name, value in term.namespace.items():
        if is_partitioned(value) or (name == term.code and not is_single(value)):
            refuse(f"The vector {name!r} in a formula", AS_A_COLUMN)
    rowwise = True
    with suppress(ValueError), collected_warnings():  # the made-up rows may not suit it
        rowwise = learn_factor(term, probe)[0].rowwise
    if not rowwise:
        _refuse_term(term.code)


def _check_values(term: Expression, frame: pd.DataFrame) -> None:
    """Try a term again on real values, among which rows can share a person or a place."""
    with collected_warnings():
        factor = with_state(term, frame)

    def values(rows: pd.DataFrame) -> Array:
        values = np.asarray(unboxed(factor.evaluate(rows)))
        return values if values.ndim == 1 else values @ np.sqrt(np.arange(values.shape[1]) + 1)

    if factor.code is not None and not is_rowwise(values, frame[factor.variables]):
        _refuse_term(term.code)


def _refuse_term(name: str) -> None:
    remedy = f"Use center() or standardize(). Or {AS_A_COLUMN[0].lower()}{AS_A_COLUMN[1:]}"
    refuse(f"The term {name!r}, in which a row's value depends on the other rows,", remedy)


def _breaking(designs: Sequence[Design], sample: Sample, y: Array) -> Array:
    """Rows in which the columns that the pilot found redundant are not."""
    rows = [np.arange(0)]
    for design in designs:
        broken = design.undetermined(sample.frame)
        rows += [evenly(np.flatnonzero(broken & side), _BREAKING) for side in (y > 0, y == 0)]
    return np.concatenate(rows)


def _problem(
    call: FormulaCall, pilot: Pilot, taught: Mapping[str, Expression], collinear: Collinear
) -> TwoPartProblem:
    inputs = replace(call.options, collinear=collinear).formulas(
        call.formula, [call.extensive], pilot.rows, call.subset, call.env, taught=taught
    )
    for factor in (f for e in inputs.equations for f in e.design.factors.values()):
        if not factor.rowwise:
            _refuse_term(factor.name)
    if adopted := inputs.sample.source.columns.difference(pilot.rows.columns).tolist():
        refuse(f"The vector {adopted[0]!r} in a formula", AS_A_COLUMN)
    inputs = replace(inputs, dropped=pilot.first_pass.dropped_outcomes)
    problem = call.make(replace(inputs, sample=pilot.sample))
    return replace(problem, mean_amount=pilot.first_pass.amount / pilot.sample.count(pilot.y > 0))


def _identified(call: FormulaCall, pilot: Pilot, taught: Mapping[str, Expression]) -> Pilot:
    """A pilot in which columns are collinear only if they are so in all the rows."""
    omitted: list[str] = []
    while not pilot.is_whole:
        with collected_warnings():
            loose = _problem(call, pilot, taught, "drop")
        if loose.omitted in ([], omitted):
            break
        omitted = loose.omitted
        pilot = pilot.picking(partial(_breaking, list(loose.designs.values())))
    return pilot


def _announced(call: FormulaCall, pilot: Pilot, taught: Mapping[str, Expression]) -> TwoPartProblem:
    """The problem, with its warnings unless it omits columns and may have to be built again."""
    with collected_warnings() as heard:
        problem = _problem(call, pilot, taught, call.options.collinear)
    for warning in [] if problem.omitted else heard:
        warn(str(warning), type(warning))
    return problem


def pilot_problem(call: FormulaCall, frame: object, progress: bool | None) -> PilotProblem:
    """One pass; more for stateful transforms, or a pilot that is too small or collinear."""
    if getattr(frame, "ndim", 2) != 2:
        raise DataError("data is a Dask Series. Give the frame that has the formula's columns.")
    options = call.options
    refuse_given({"freq_weights": options.freq_weights})
    refuse_given(
        {"survey": options.survey}, "Give weights=, and cov_kwds={'groups': ..., 'strata': ...}."
    )
    data = selectable(cast("DataFrame", frame)).copy()
    data, weights = _assigned(data, options.weights, "weights")
    data, subset = _assigned(data, call.subset, "subset")
    label = data.index.name
    texts = f"{call.formula} {call.extensive or ''}"
    if isinstance(label, str) and label not in data.columns and label in texts:
        data = data.assign(**{label: data.index})
    probe = probe_of(data)
    rule = cast("RowFunction | None", subset)
    if is_partitioned(call.subset):
        rule = subset = itemgetter(subset)
    elif isinstance(subset, str):
        rule = query_of(subset, "subset")
        check_query(subset, "subset", rule.variables, probe.select_dtypes("number").head(0))
    elif subset is not None and not callable(subset):
        refuse("subset= as a vector", "Give a condition: 'age >= 21', or data['age'] >= 21.")
    if rule is not None:  # it keeps the values that its names have now
        rule = cast(RowFunction, load_function(cloudpickle.dumps(Copier().copy(rule))))
    check_named(weights, "weights")
    options = replace(options, weights=weights)
    call = replace(call, options=options, subset=cast("Condition | None", subset))

    formulas, absorbed = _parsed(call, probe)
    outcome = formulas[0].outcome
    assert outcome is not None
    terms = {code: term for formula in formulas for code, term in formula.factors.items()}
    for term in terms.values():
        _check_term(term, probe)
    check_rowwise(partial(outcome_of, outcome), "An outcome", probe)
    markets = [] if options.market is None else column_specs(options.market)
    for spec in markets:
        check_named(spec, "market")
    keys = [Key(spec, "market") for spec in markets]
    keys += [Key(column, "absorbed") for term in absorbed for column in term.columns]
    required: list[Label] = [*outcome.columns.values(), *(v for f in formulas for v in f.variables)]
    required += [column for term in absorbed for column in term.columns]
    specs = [
        *((market, "market=") for market in markets),
        *((name, "model's") for name in required),
    ]
    required += [options.market] if markets and is_single(options.market) else []
    specs += [
        (spec, role)
        for spec, role in ((weights, "weights="), (rule, "subset="))
        if spec is not None
    ]
    columns = list(dict.fromkeys(c for spec, role in specs for c in columns_of(spec, role, probe)))

    passes = Passes(data, progress)
    family = None if call.family is None else check_family(call.family)
    reader = Reader(outcome, required, rule, cast(Label, weights), options.missing, family)
    taught = teach(passes, columns, reader, terms)
    price = next(name for name in (options.price, options.log_price, "price") if name is not None)
    quota = pilots.PILOT_ROWS // len(passes.partitions(columns)) + 1
    products = list({frozenset(term): term for f in formulas for term in f.terms}.values())
    plan = PilotPlan(reader, list(taught.values()), products, price, keys, quota)
    pilot = Pilot(passes, columns, plan).filled()
    if rule is not None:
        check_rowwise(rule, "subset=", pilot.rows)
    check_rowwise(partial(outcome_of, outcome), "An outcome", pilot.sample.frame)
    for term in taught.values():
        _check_values(term, pilot.sample.frame)
    with among_some_rows(not pilot.is_whole):
        if not pilot.is_whole and (code_counts := pilot.first_pass.code_counts):
            name = outcome_of(outcome, pilot.sample.frame).name
            warn_of_codes(code_counts.codes(), pilot.y, name, pilot.sample.index)
        with suppress(CollinearityError):
            if not (problem := _announced(call, pilot, taught)).omitted:
                return piloted(problem)
        return piloted(
            _problem(call, _identified(call, pilot, taught), taught, call.options.collinear)
        )
